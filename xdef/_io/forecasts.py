"""Puts anyone's forecast in the layout of a rollout."""

import os
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, forecast_variables, intervals
from xdef._conventions.forecast_variables import is_duration
from xdef._conventions.forecasts import by_lead, totals_between_leads
from xdef._conventions.intervals import is_precipitation
from xdef._conventions.places import space_of, with_stations
from xdef._conventions.time_coordinates import Clock, later
from xdef._conventions.variables import accumulation_hours
from xdef._core.errors import InputError
from xdef._io.merging import merge
from xdef._io.sources import forecast_parts

Openable = xr.Dataset | str | os.PathLike[str] | Sequence[xr.Dataset | str | os.PathLike[str]]

_TIMES = ("init", "lead")
# climpred's units of lead, beyond those of CF.
_DAYS_IN = {"pentads": 5, "weeks": 7}
_OF_NO_FIXED_LENGTH = ("months", "seasons", "years")


def open_forecast(source: Openable | xr.DataArray) -> xr.Dataset:
    """Open anyone's forecast lazily, over ``([init,] [member,] lead, ..., latitude, longitude)``.

    It may be GRIB, or in the layout of cfgrib, WeatherBench 2, climpred, earth2studio or CF.
    Names, units and grid stay as they are. Running totals of precipitation become totals since
    the lead before. ``init`` is a scalar where there is one initial time.

    Args:
        source: Whatever `xdef.open_dataset` opens. Several files are joined by variable, initial
            time, lead and member.

    Examples:
        >>> sim = xdef.open_dataset("speedy-sample")
        >>> fc = sim.isel(time=0).defens.rollout(steps=2, members=3, model="speedy")
        >>> xdef.open_forecast(fc.defens.to_weatherbench())["surface_pressure"].dims
        ('member', 'lead', 'latitude', 'longitude')
    """
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "forecast")
    if isinstance(source, xr.Dataset):
        return as_forecast(source)
    parts = forecast_parts(source)
    if len(parts) == 1:
        forecast = as_forecast(parts[0][1])
    else:
        forecast = as_forecast(merge([(name, _respelled(ds)) for name, ds in parts], forecast=True))
    return forecast if "xdef_version" in forecast.attrs else _with_lone_init_as_scalar(forecast)


def as_forecast(ds: xr.Dataset) -> xr.Dataset:
    """``ds`` with ``init``, ``lead``, ``valid_time`` and any ``member``. Ours stay as they are."""
    forecast_variables.require_plain_leads(ds)
    ds = _with_stated_periods(with_stations(_with_member(_respelled(ds))))
    unsettled = [name for name, array in ds.items() if _needs_totals(array)]
    if _has_our_times(ds) and not unsettled:
        return _in_order(ds)
    clock = Clock.find(ds)
    if clock is None or (clock.reference is None and clock.offsets is None):
        raise InputError(
            "This Dataset is not a forecast: it does not say when it began. Give it an init and a "
            "lead, a step beside its time, or a forecast_reference_time."
        )
    keeps_init = "init" in ds.dims
    ds = by_lead(ds)
    if unsettled:
        totals = totals_between_leads(ds[unsettled])
        spent = [each for name in unsettled for each in intervals.interval_coordinates(ds[name])]
        ds = ds.drop_vars(spent).assign({name: totals[name].variable for name in unsettled})
    return _in_order(ds if keeps_init else _with_lone_init_as_scalar(ds))


def is_forecast(ds: xr.Dataset) -> bool:
    """Whether ``ds`` has leads, where analyses and observations have only times."""
    return _has_our_times(ds) or any(
        coord.dtype.kind == "m" or name == "lead" for name, coord in ds.coords.items()
    )


def over_init_and_lead(forecast: xr.Dataset) -> xr.Dataset:
    """With both as dimensions, of the valid times too. A perturbed state is at lead zero."""
    valid = forecast["valid_time"].variable
    if "lead" not in forecast.coords:
        forecast = forecast.assign_coords(lead=np.timedelta64(0, "ns"))
    if "init" not in forecast.coords:
        starts = later(valid, -forecast["lead"].variable.to_base_variable())
        forecast = forecast.assign_coords(init=starts.isel(lead=0, missing_dims="ignore"))
    forecast = forecast.expand_dims([dim for dim in _TIMES if dim not in forecast.dims])
    sizes = {dim: forecast.sizes[dim] for dim in _TIMES}
    return forecast.assign_coords(valid_time=valid.compute().set_dims(sizes))


def _has_our_times(ds: xr.Dataset) -> bool:
    if "valid_time" not in ds.coords or "time" in ds.coords or set(_TIMES).isdisjoint(ds.coords):
        return False
    in_time = "lead" not in ds.coords or ds["lead"].dtype.kind == "m"
    return in_time and set(ds["valid_time"].dims) == set(_TIMES) & set(ds.dims)


def _respelled(ds: xr.Dataset) -> xr.Dataset:
    return _with_lead_in_days(_split_by_variable(_in_single_precision(ds)))


def _in_single_precision(ds: xr.Dataset) -> xr.Dataset:
    """In half precision, the sum of two geopotentials is infinite."""
    halves = [name for name, array in ds.items() if array.dtype == "float16"]
    return ds.assign({name: ds[name].astype("float32") for name in halves}) if halves else ds


def _split_by_variable(ds: xr.Dataset) -> xr.Dataset:
    """earth2studio stacks its variables along a dimension."""
    if len(ds) != 1 or "variable" not in ds.dims:
        return ds
    (stacked,) = ds.values()
    split = stacked.drop_attrs(deep=False).to_dataset("variable")
    return split.rename({name: str(name) for name in split}).assign_attrs(ds.attrs)


def _with_member(ds: xr.Dataset) -> xr.Dataset:
    if "member" in ds.dims:
        return ds
    dim = coordinates.member_dimension(ds) or (
        "sample" if "sample" in ds.dims else None
    )  # GenCast's
    return ds if dim is None else ds.drop_vars("member", errors="ignore").rename({dim: "member"})


def _with_stated_periods(ds: xr.Dataset) -> xr.Dataset:
    """Totals get the period in their names. Beside those, WeatherBench 2's running one goes."""
    totals = [name for name, array in ds.items() if is_precipitation(array)]
    named = {name: hours for name in totals if (hours := accumulation_hours(str(name)))}
    unstated = [name for name in totals if intervals.PERIOD not in ds[name].attrs]
    if not named or not unstated:
        return ds
    ds = ds.drop_vars([name for name in unstated if name == "total_precipitation"])
    stated = {name: {intervals.PERIOD: f"{named[name]}h"} for name in unstated if name in named}
    return ds.assign({name: ds[name].assign_attrs(attrs) for name, attrs in stated.items()})


def _needs_totals(array: xr.DataArray) -> bool:
    settled = is_duration(array.attrs.get(intervals.PERIOD))
    return is_precipitation(array) and (not settled or bool(intervals.interval_coordinates(array)))


def _with_lead_in_days(ds: xr.Dataset) -> xr.Dataset:
    if "lead" not in ds.coords or ds["lead"].dtype.kind == "m":
        return ds
    units = str(ds["lead"].attrs.get("units", "")).lower()
    if not units or units in _OF_NO_FIXED_LENGTH:
        raise InputError(
            f"The lead is in {units or 'no stated units'}. Give it as timedeltas, or with the "
            "attribute units set to hours or days."
        )
    if units not in _DAYS_IN:
        return ds
    return ds.assign_coords(lead=(ds["lead"] * _DAYS_IN[units]).assign_attrs(units="days"))


def _with_lone_init_as_scalar(ds: xr.Dataset) -> xr.Dataset:
    return ds.squeeze("init") if ds.sizes.get("init") == 1 else ds


def _in_order(ds: xr.Dataset) -> xr.Dataset:
    return ds.transpose("init", "member", "lead", ..., *space_of(ds).dims, missing_dims="ignore")
