"""Puts a Dataset on one axis of valid times, called ``time``.

Initial states, training data and truth all pass through `standardise_times`. Its stages are also
used alone, and each includes the one before: `with_time_coordinates`, `name_valid_time`, which is
all that `open_dataset` does, and `on_time_axis`, which does not sort.
"""

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, reduced_grids, times
from xdef._conventions.interval_metadata import record_intervals
from xdef._conventions.time_coordinates import (
    REFERENCE,
    TimeCoordinates,
    holds_times,
    leads,
    seconds,
)
from xdef._conventions.variables import resolve
from xdef._core.errors import InputError, listing, warn


def with_time_coordinates(ds: xr.Dataset) -> tuple[xr.Dataset, TimeCoordinates | None]:
    """Find the times of ``ds``, and take the steps that must come before any other.

    A reduced grid is made regular, and intervals are recorded while the metadata is complete.
    """
    _warn_of_scanning(ds)
    ds = reduced_grids.regular(ds)
    ds = ds.set_coords(
        [name for name in ("valid_time", "time", "datetime") if name in ds.data_vars]
    )
    found = TimeCoordinates.find(ds)
    return (ds if found is None else record_intervals(ds, found)), found


def _warn_of_scanning(ds: xr.Dataset) -> None:
    """Warn of GRIB scanning modes that cfgrib ignores: it always fills rows from the west."""
    east = ds.indexes.get("longitude")
    for name, array in ds.items():
        westward = array.attrs.get("GRIB_iScansNegatively") == 1
        mirrored = westward and east is not None and east[0] < east[-1]
        if "filter_by_keys" in array.encoding and (
            mirrored or array.attrs.get("GRIB_jPointsAreConsecutive") == 1
        ):
            warn(
                f"{name} was stored from east to west or by columns, and cfgrib puts such values "
                "at the wrong places. Open its file with xdef.open_dataset."
            )
            return


def name_valid_time(ds: xr.Dataset) -> xr.Dataset:
    """Rename the valid time to ``time``. An archive of overlapping forecasts is unchanged."""
    ds, found = with_time_coordinates(ds)
    if found is None:
        return ds
    is_named = found.spellings <= {"time", REFERENCE} and found.name == "time"
    if is_named and found.valid.dims in ((), ("time",)):
        same = found.valid.equals(ds["time"].variable)
        return ds if same else ds.assign_coords(time=found.valid)
    unit_dims = [dim for dim, size in found.valid.sizes.items() if size == 1][
        : found.valid.ndim - 1
    ]
    dims = [dim for dim in found.valid.dims if dim not in unit_dims]
    if len(dims) > 1 and not found.is_one_series:
        return ds
    ds = ds.drop_vars({found.name, "time", *leads(ds), *found.valid.dims}, errors="ignore")
    ds = ds.assign_coords(_valid=found.valid.to_base_variable())
    if found.reference is not None:
        reference = found.reference.to_base_variable().set_dims(found.valid.sizes)
        ds = ds.assign_coords({REFERENCE: (reference.dims, reference.values)})
    ds = ds.squeeze(unit_dims)
    if len(dims) > 1:
        ds = _lazy(ds).stack(_time=dims, create_index=False).transpose("_time", ...)
    valid = ds["_valid"].variable
    ds = ds.drop_vars("_valid")
    if valid.ndim and valid.dims != ("time",):
        ds = ds.rename_dims({valid.dims[0]: "time"})
    return ds.assign_coords(time=(("time",) * valid.ndim, valid.values, {"standard_name": "time"}))


def _lazy(ds: xr.Dataset) -> xr.Dataset:
    """Put a large Dataset on dask, without which reshaping would read all of a lazy store."""
    return ds.chunk() if ds.nbytes > 2**28 else ds


def on_time_axis(ds: xr.Dataset) -> xr.Dataset:
    """Return ``ds`` with a dimension ``time``, unsorted. Data with no time stays without.

    Where ERA5 comes split by ``expver``, the final data is taken, and the preliminary data
    fills its gaps.
    """
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"Expected an xarray Dataset, not {type(ds).__name__}.")
    ds = name_valid_time(ds)
    if "expver" in ds.dims or "time" not in ds.dims:
        ds = _lazy(ds)
    if "expver" in ds.dims:
        ds = ds.sortby("expver") if "expver" in ds.coords else ds
        versions = [ds.isel(expver=index, drop=True) for index in range(ds.sizes["expver"])]
        ds = versions[0]
        for version in versions[1:]:
            ds = ds.fillna(version).assign_attrs(ds.attrs)
    if "time" not in ds.coords:
        return ds
    if any(name in ds.dims for name in leads(ds)) and TimeCoordinates.find(ds):
        raise InputError(
            f"The data is an archive of forecasts over time and {listing(leads(ds))}. "
            "Select one initial time or one lead first."
        )
    if not holds_times(ds["time"]):
        raise InputError(
            f"The time axis holds {ds['time'].dtype} values and not dates. "
            "Decode it, for instance with xr.decode_cf."
        )
    return ds if "time" in ds.dims else ds.expand_dims("time")


def standardise_times(ds: xr.Dataset) -> xr.Dataset:
    """Return ``ds`` with a sorted, unique dimension ``time``. Data with no time stays without.

    Where a time is repeated, the newest forecast is kept, or else the first entry. If the data
    holds only precipitation and other fluxes, its times move to the ends of their intervals.
    """
    ds = on_time_axis(ds)
    if "time" not in ds.coords:
        return ds
    fields = [array for array in ds.values() if "time" in array.dims and array.ndim > 2]
    rain = [array for array in fields if intervals.is_precipitation(array)]
    if len(rain) == 1 and all(each is rain[0] or _is_other_flux(each) for each in fields):
        ds = intervals.stamped_at_ends(ds, rain[0].name)
    index = times.as_index(ds["time"].values)
    if index.is_monotonic_increasing and index.is_unique:
        return ds
    order = np.arange(len(index))
    if REFERENCE in ds.coords and ds[REFERENCE].dims == ("time",):
        order = np.argsort(-seconds(ds[REFERENCE].values), kind="stable")
    keep = order[~index[order].duplicated() & ~index[order].isna()]
    return ds.isel(time=keep[index[keep].argsort()])


def _is_other_flux(array: xr.DataArray) -> bool:
    """Whether ``array`` is a total or a mean of something that is in no model's state."""
    standard = resolve(str(array.name), array.attrs, on_pressure_levels=True).if_standardised
    return intervals.cell_method(array.attrs) in ("sum", "mean") and standard.variable is None


def time_index(ds: xr.Dataset | xr.DataArray) -> pd.Index:
    """Return the times of a Dataset that has been through `standardise_times`."""
    if "time" not in ds.coords or ds["time"].size == 0:
        raise InputError(
            "The data has no time, which the sun's position needs. "
            "Give it one: ds.assign_coords(time=np.datetime64('2021-04-19T00:00'))."
        )
    return times.as_index(ds["time"].values)
