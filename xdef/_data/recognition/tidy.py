"""Gives a Dataset one time axis called ``time``."""

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError, listing
from xdef._data.recognition import times

_WEATHERBENCH = ("time", "prediction_timedelta")


def _holds_times(array: xr.DataArray) -> bool:
    if array.dtype.kind == "O" and array.size:
        return hasattr(array.values.flat[0], "calendar")
    return array.dtype.kind == "M"


def _leads(ds: xr.Dataset) -> list[str]:
    return [str(name) for name in ds.coords if ds[name].dtype.kind == "m"]


def name_time(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` with its valid time called ``time``. An archive of forecasts is left as it is."""
    promoted = [name for name in ("valid_time", "time") if name in ds.data_vars]
    ds = ds.set_coords(promoted)
    found = [str(name) for name in ds.coords if _holds_times(ds[name])]
    found = [name for name in found if not name.lower().endswith(("bnds", "bounds"))]
    if not found:
        return ds
    preferred = ("valid_time", "time")
    name = min(found, key=lambda n: ((*preferred, n.lower()).index(n.lower()), n not in ds.dims))
    valid = ds[name]
    # A lone time beside a lead is where a forecast began, unless it says that it is the valid time.
    stated = name == "valid_time" or valid.attrs.get("standard_name") == "time" or len(found) > 1
    if len(leads := _leads(ds)) == 1 and not (stated and (name, *leads) != _WEATHERBENCH):
        valid = valid + ds[leads[0]]
    if valid.ndim > 1:
        single = [dim for dim in valid.dims if valid.sizes[dim] == 1][: valid.ndim - 1]
        if len(single) < valid.ndim - 1:
            return ds
        ds, valid = ds.squeeze(single), valid.squeeze(single)
    if name == "time" and not _leads(ds) and valid.dims in ((), ("time",)):
        return ds
    values, attrs = valid.values, {"standard_name": "time"}
    ds = ds.drop_vars({name, "time", *valid.dims, *_leads(ds)}, errors="ignore")
    if valid.ndim and valid.dims != ("time",):
        ds = ds.rename_dims({valid.dims[0]: "time"})
    return ds.assign_coords(time=(("time",) * valid.ndim, values, attrs))


def tidy(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` with a ``time`` dimension, sorted and unique, where it has a time at all.

    Of repeated times the first is kept. Where ERA5 comes split by ``expver``, the final data is
    taken, and the preliminary where that is missing.
    """
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"Expected an xarray Dataset, not {type(ds).__name__}.")
    ds = name_time(ds)
    if ("expver" in ds.dims or "time" not in ds.dims) and ds.nbytes > 2**28:
        ds = ds.chunk()  # or the steps below would read every variable of a lazily opened store
    if "expver" in ds.dims:
        ds = ds.sortby("expver") if "expver" in ds.coords else ds
        versions = [ds.isel(expver=index, drop=True) for index in range(ds.sizes["expver"])]
        ds = versions[0]
        for version in versions[1:]:
            ds = ds.fillna(version).assign_attrs(ds.attrs)
    if "time" not in ds.coords:
        return ds
    if not _holds_times(ds["time"]):
        raise InputError(
            f"The time axis holds {ds['time'].dtype} values and not dates. "
            "Decode it, for instance with xr.decode_cf."
        )
    if any(name in ds.dims for name in _leads(ds)):
        raise InputError(
            f"The data is an archive of forecasts over time and {listing(_leads(ds))}. "
            "Select one initial time or one lead first."
        )
    if "time" not in ds.dims:
        ds = ds.expand_dims("time")
    index = times.as_index(ds["time"].values)
    if index.is_monotonic_increasing and index.is_unique:
        return ds
    keep = np.flatnonzero(~index.duplicated() & ~index.isna())
    return ds.isel(time=keep[index[keep].argsort()])


def time_index(ds: xr.Dataset | xr.DataArray) -> pd.Index:
    """The times of a tidy Dataset."""
    if "time" not in ds.coords or ds["time"].size == 0:
        raise InputError(
            "The data has no time, which the sun's position needs. "
            "Give it one: ds.assign_coords(time=np.datetime64('2021-04-19T00:00'))."
        )
    return times.as_index(ds["time"].values)
