"""Adds the attributes and encoding with which a result follows the CF conventions in a file.

Every Dataset that xdef returns or writes passes through `with_metadata`, so one that a user saves
with ``to_netcdf`` follows CF as a stored one does. No value, dimension or stated unit is changed.
"""

import datetime
import re
from collections.abc import Hashable, Sequence
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import coordinates, places, post_processing, times
from xdef._conventions.contents import Contents
from xdef._conventions.time_coordinates import holds_times
from xdef._core.files import replacing
from xdef._core.version import __version__

CONVENTIONS = "CF-1.11"  # 64-bit integers need at least 1.9
LEAD_BOUNDS = "lead_bounds"

_SECONDS_PER_UNIT = {"hours": 3600, "minutes": 60, "seconds": 1}
_POSITION_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
_STANDARD_NAMES = {"init": "forecast_reference_time", "lead": "forecast_period", "time": "time"}


def with_metadata(data: xr.Dataset | Contents, title: str | None = None) -> xr.Dataset:
    """Return a Dataset with what CF asks for. Call this last, since it sets the encoding too.

    Args:
        data: A forecast, observations or scores. `Contents` save recognising them again.
        title: What the Dataset is, such as ``"Scores"``. By default it keeps its title, and one
            without a title is called a forecast.
    """
    ds = (data.ds if isinstance(data, Contents) else data).copy()
    # The history holds no date, so that the same request always gives the same file.
    history = f"xdef {ds.attrs.get('xdef_version', __version__)}"
    if {"model", "perturber"} <= ds.attrs.keys():
        history += (
            f": an ensemble of the model {ds.attrs['model']}, "
            f"with the perturber {ds.attrs['perturber']}"
        )
    ds.attrs["Conventions"] = CONVENTIONS
    ds.attrs["title"] = title or ds.attrs.get("title") or "Forecast"
    ds.attrs.setdefault("history", history)
    ds = _with_encoded_lead_bounds(ds)
    _describe_variables(ds, data)
    _describe_coordinates(ds)
    return with_time_units(ds)


def _describe_variables(ds: xr.Dataset, data: xr.Dataset | Contents) -> None:
    """Give each data variable a long name, unless it has one or a standard name."""
    unnamed = []
    for name in ds.data_vars:
        attrs = ds.variables[name].attrs
        if attrs.get("standard_name") == "unknown":  # as cfgrib writes
            del attrs["standard_name"]
        if "temperature" in str(attrs.get("standard_name")):
            scale = "difference" if post_processing.is_anomaly(attrs) else "on_scale"
            attrs["units_metadata"] = f"temperature: {scale}"
        if not {"long_name", "standard_name"} & attrs.keys() and name not in _bounds(ds):
            unnamed.append(name)
    words = _names_in_words(data) if unnamed else {}
    for name in unnamed:
        ds.variables[name].attrs["long_name"] = words.get(name, str(name))


def _names_in_words(data: xr.Dataset | Contents) -> dict[Hashable, str]:
    """Name the standardised variables of a grid or of stations, as in "2 m temperature"."""
    if isinstance(data, xr.Dataset):
        positions = places.position_names(data).values()
        if len(positions) < 2 or not all(data[name].ndim == 1 for name in positions):
            return {}
        data = Contents.of(places.with_stations(data))
    return {
        field.name: re.sub(r"^(\d+)m", r"\1 m", field.variable.name).replace("_", " ")
        for field in data.fields
        if field.variable is not None and field.variable.standardised
    }


def _describe_coordinates(ds: xr.Dataset) -> None:
    for axis, name in places.position_names(ds).items():
        attrs = ds.variables[name].attrs
        attrs["standard_name"] = axis
        if attrs.get("units", "degree") in ("degree", "degrees"):
            attrs["units"] = _POSITION_UNITS[axis]
    for array in {tuple(array.coords): array for array in ds.values()}.values():
        if pressure := coordinates.pressure_axis(array):
            level, hpa = ds.variables[pressure[0]], pressure[1]
            level.attrs.setdefault("units", "hPa" if np.allclose(level.values, hpa) else "Pa")
            level.attrs.setdefault("standard_name", "air_pressure")
    for name in ds.coords.keys() - _bounds(ds):
        _describe_coordinate(str(name), ds.variables[name])
    for variable in ds.variables.values():
        for metadata in (variable.attrs, variable.encoding):
            if "bounds" in metadata and metadata["bounds"] not in ds.variables:
                del metadata["bounds"]  # xarray drops the bounds when variables are selected


def _describe_coordinate(name: str, coord: xr.Variable) -> None:
    attrs, is_text = coord.attrs, coord.dtype.kind in "US" or _holds_text_objects(coord)
    if is_text:
        # CF wants numbers in a coordinate variable, and takes a character array for labels.
        coord.encoding = {"dtype": "S1"}
    elif name == "member":
        attrs.setdefault("standard_name", "realization")
    elif name in _STANDARD_NAMES and coord.dtype.kind in "mMO":
        attrs.setdefault("standard_name", _STANDARD_NAMES[name])
    if attrs.get("standard_name") == "realization" and not is_text:
        attrs.setdefault("units", "1")
    if attrs.get("standard_name") == "time" and coord.dtype.kind == "M":
        attrs.setdefault("units_metadata", "leap_seconds: none")
    if "standard_name" not in attrs:
        attrs.setdefault("long_name", name.replace("_", " "))
    if coord.dims == (name,) or not coord.ndim:
        coord.encoding["_FillValue"] = None  # an axis may have no missing value


def _holds_text_objects(coord: xr.Variable) -> bool:
    return coord.dtype.kind == "O" and coord.size > 0 and isinstance(coord.values.flat[0], str)


def _bounds(ds: xr.Dataset) -> set[Hashable]:
    """Return the names of the variables that hold the bounds of a coordinate."""
    names = (v.attrs.get("bounds", v.encoding.get("bounds")) for v in ds.variables.values())
    return {name for name in names if name in ds.variables}


def without_bounds(ds: xr.Dataset) -> xr.Dataset:
    """Drop the bounds of all coordinates, and the attributes that name them."""
    ds = ds.drop_vars(_bounds(ds) | {LEAD_BOUNDS}, errors="ignore").copy()
    for variable in ds.variables.values():
        variable.attrs.pop("bounds", None)
        variable.encoding.pop("bounds", None)
    return ds


def with_lead_bounds(ds: xr.Dataset, window: datetime.timedelta) -> xr.Dataset:
    """State in CF's way that each value is over the ``window`` that ends at its lead."""
    leads = ds["lead"].values
    edges = np.stack([leads - np.timedelta64(window), leads], -1).astype(leads.dtype)
    return _with_encoded_lead_bounds(
        ds.assign_coords({LEAD_BOUNDS: ((*ds["lead"].dims, "bounds"), edges)})
    )


def _with_encoded_lead_bounds(ds: xr.Dataset) -> xr.Dataset:
    """Encode the leads and their bounds in one unit, since in CF bounds have none of their own."""
    if not {LEAD_BOUNDS, "lead"} <= ds.coords.keys() or ds[LEAD_BOUNDS].dtype.kind != "m":
        return ds
    ds, seconds = ds.copy(), ds[LEAD_BOUNDS].values / np.timedelta64(1, "s")
    encoding = {"units": _whole_unit(seconds), "dtype": "int64"}
    ds.variables[LEAD_BOUNDS].encoding = dict(encoding)
    ds.variables["lead"].encoding = encoding | {"bounds": LEAD_BOUNDS}
    ds.variables["lead"].attrs.pop("bounds", None)
    return ds


def with_time_units(ds: xr.Dataset) -> xr.Dataset:
    """Encode all dates as whole hours, minutes or seconds since the first day.

    By default xarray encodes a single date in nanoseconds, which cftime and cdo cannot read.
    """
    names = [name for name, coord in ds.coords.items() if holds_times(coord)]
    complete = [name for name in names if ds[name].size and ds[name].notnull().all()]
    if not (indexes := {name: times.as_index(ds[name].values.ravel()) for name in complete}):
        return ds
    ds = ds.copy()
    first = min(index.min() for index in indexes.values())
    day = first.replace(hour=0, minute=0, second=0, microsecond=0)
    seconds = np.concatenate(
        [pd.to_timedelta(index - day).total_seconds() for index in indexes.values()]
    )
    encoding = {
        "units": f"{_whole_unit(seconds)} since {times.label(day)[:10]} 00:00:00",
        "calendar": getattr(day, "calendar", "proleptic_gregorian"),
        "dtype": "float64",
        "_FillValue": None,
    }
    for name in indexes:
        bounds = {key: value for key, value in ds[name].encoding.items() if key == "bounds"}
        ds.variables[name].encoding = encoding | bounds
    return ds


def _whole_unit(seconds: np.ndarray) -> str:
    """Return the longest unit of time in which all of ``seconds`` are whole numbers."""
    whole = (unit for unit, size in _SECONDS_PER_UNIT.items() if not (seconds % size).any())
    return next(whole, "seconds")


def write_netcdf(ds: xr.Dataset, path: Path, unlimited: Sequence[str] = ()) -> None:
    """Write a netCDF 4 file, which appears under its name only once it is complete."""
    with replacing(path) as scratch, dask.config.set(scheduler="synchronous"):
        try:
            ds.to_netcdf(scratch, engine="netcdf4", unlimited_dims=unlimited)
        except RuntimeError as error:  # the netCDF library reports a full disk in this way
            if "NetCDF" not in str(error):
                raise
            raise OSError(str(error)) from error
