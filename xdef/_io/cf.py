"""Adds the attributes and encoding that make a forecast follow the CF conventions in a file."""

from collections.abc import Sequence
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import coordinates, times
from xdef._conventions.time_coordinates import holds_times
from xdef._core.files import replacing

CONVENTIONS = "CF-1.11"  # 64-bit integers need at least 1.9
_SECONDS_PER_UNIT = {"hours": 3600, "minutes": 60, "seconds": 1}


def described(forecast: xr.Dataset) -> xr.Dataset:
    """Add CF's global attributes, and encode the times in units that cftime can read.

    The history holds no date, so that the same request always gives the same file.
    """
    attrs = forecast.attrs
    history = "An ensemble forecast"
    if {"xdef_version", "model", "perturber"} <= attrs.keys():
        history = (
            f"xdef {attrs['xdef_version']}: an ensemble of the model {attrs['model']}, "
            f"with the perturber {attrs['perturber']}"
        )
    forecast = forecast.assign_attrs(Conventions=CONVENTIONS, history=attrs.get("history", history))
    return with_time_units(forecast)


def for_file(forecast: xr.Dataset) -> xr.Dataset:
    """Do what `described` does, and add any units and standard names that the axes lack."""
    forecast = described(forecast.drop_encoding())
    horizontal = coordinates.Horizontal.find(forecast)
    for axis, units in (
        (horizontal.latitude, "degrees_north"),
        (horizontal.longitude, "degrees_east"),
    ):
        attrs = forecast.variables[axis.name].attrs
        if attrs.get("units", "degree") in ("degree", "degrees"):
            attrs["units"] = units
    for name, array in forecast.items():
        if array.attrs.get("standard_name") == "unknown":  # as cfgrib writes
            del forecast.variables[name].attrs["standard_name"]
        if pressure := coordinates.pressure_axis(array):
            level, hpa = forecast.variables[pressure[0]], pressure[1]
            level.attrs.setdefault("units", "hPa" if np.allclose(level.values, hpa) else "Pa")
            level.attrs.setdefault("standard_name", "air_pressure")
    for name in forecast.coords:
        forecast.variables[name].encoding["_FillValue"] = None  # CF allows no missing coordinate
    return forecast


def write_netcdf(ds: xr.Dataset, path: Path, unlimited: Sequence[str] = ()) -> None:
    """Write a netCDF 4 file, which appears under its name only once it is complete."""
    with replacing(path) as scratch, dask.config.set(scheduler="synchronous"):
        try:
            ds.to_netcdf(scratch, engine="netcdf4", unlimited_dims=unlimited)
        except RuntimeError as error:  # the netCDF library reports a full disk in this way
            if "NetCDF" not in str(error):
                raise
            raise OSError(str(error)) from error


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
    unit = next(
        (unit for unit, size in _SECONDS_PER_UNIT.items() if not (seconds % size).any()), "seconds"
    )
    encoding = {
        "units": f"{unit} since {times.label(day)[:10]} 00:00:00",
        "calendar": getattr(day, "calendar", "proleptic_gregorian"),
        "dtype": "float64",
        "_FillValue": None,
    }
    for name in indexes:
        ds.variables[name].encoding = dict(encoding)
    return ds
