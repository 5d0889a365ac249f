"""Opens anyone's forecast from files, stores or Datasets, in the standard layout."""

import os
from collections.abc import Sequence

import xarray as xr

from xdef._conventions import times
from xdef._conventions.forecast_times import with_single_init_as_scalar
from xdef._conventions.forecasts import Forecast, for_merging, is_forecast, of_files
from xdef._conventions.time_coordinates import REFERENCE
from xdef._io.merging import merge
from xdef._io.sources import open_forecast_files

Openable = xr.Dataset | str | os.PathLike[str] | Sequence[xr.Dataset | str | os.PathLike[str]]


def open_forecast(source: Openable | xr.DataArray) -> xr.Dataset:
    """Open anyone's forecast lazily, over ``([init,] [member,] lead, ..., latitude, longitude)``.

    It may be GRIB, or in the layout of cfgrib, WeatherBench 2, climpred, earth2studio or CF.
    Names, units and grid stay as they are. Running totals become totals over one period.
    Members of earlier runs are aligned by valid time, and a hindcast starts at its ``hdate``.
    ``init`` is a scalar where there is one initial time.

    Args:
        source: Whatever `xdef.open_dataset` opens. Several files are joined by variable, initial
            time, lead and member.

    Returns:
        The forecast, with the coordinate ``valid_time``, ready for ``.defens.score`` and the rest.

    Examples:
        >>> sim = xdef.open_dataset("speedy-sample")
        >>> fc = sim.isel(time=0).defens.rollout(steps=2, members=3, model="speedy")
        >>> xdef.open_forecast(fc.defens.to_weatherbench())["surface_pressure"].dims
        ('member', 'lead', 'latitude', 'longitude')
    """
    return read_forecast(source).ds


def read_forecast(source: Openable | xr.DataArray | Forecast) -> Forecast:
    """Open a forecast as `open_forecast` does, and keep its recognised grid and fields with it."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "forecast")
    if isinstance(source, xr.Dataset | Forecast):
        return Forecast.of(source)
    files = [(origin, _with_scalars_restored(ds)) for origin, ds in open_forecast_files(source)]
    if len(files) > 1:
        files = [(origin, for_merging(ds)) for origin, ds in files]
    merged = merge(files, forecast=True) if len(files) > 1 else files[0][1]
    forecast = of_files([ds for _, ds in files], merged)
    if "xdef_version" in forecast.ds.attrs:  # a rollout keeps the dimensions that it was saved with
        return forecast
    return forecast.with_data(with_single_init_as_scalar(forecast.ds))


def _with_scalars_restored(ds: xr.Dataset) -> xr.Dataset:
    """Undo what ``to_cdo`` does to the initial time and the member, which it makes attributes."""
    is_exported = REFERENCE in ds.attrs and "time" in ds.indexes and REFERENCE not in ds.variables
    if not is_exported or is_forecast(ds):
        return ds
    ds = ds.copy()
    start = times.date_like(ds.attrs.pop(REFERENCE), REFERENCE, ds.indexes["time"])
    ds = ds.assign_coords({REFERENCE: start})
    if "realization" in ds.attrs and "realization" not in ds.variables:
        ds = ds.assign_coords(realization=ds.attrs.pop("realization"))
    return ds
