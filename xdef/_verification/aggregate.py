"""Totals, means and extremes of a forecast over windows of lead time."""

import datetime
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import post_processing, times
from xdef._conventions.accumulation import PERIOD_ATTRIBUTE
from xdef._conventions.fields import Field
from xdef._conventions.forecast_variables import forecast_fields, period_of
from xdef._conventions.post_processing import Window
from xdef._conventions.units import is_rate
from xdef._conventions.variables import PRECIPITATION
from xdef._core.errors import InputError, unknown
from xdef._io.forecasts import as_forecast
from xdef._packing.regrid import streamed
from xdef._verification.bootstrap import Duration


def aggregate(forecast: xr.Dataset, period: Duration, method: str) -> xr.Dataset:
    if method not in post_processing.METHODS:
        raise unknown("method", method, post_processing.METHODS)
    forecast = as_forecast(forecast)
    if "lead" not in forecast.dims:
        raise InputError("The forecast has one lead, so there is nothing to aggregate.")
    leads = pd.TimedeltaIndex(forecast["lead"].values)
    window = _window(leads, times.duration(period, "period"), method)
    positions = _positions(leads, window)
    held = forecast_fields(forecast)
    forecast = streamed(forecast[list(held)])

    def combined(variable: xr.Variable) -> xr.Variable:
        return window.combine(variable.isel(lead=each) for each in positions)

    result = forecast.isel(lead=positions[0])
    for name, (field, *_) in held.items():
        variable = combined(forecast[name].variable)
        variable.attrs = _described(field, window)
        result[name] = variable
        for step in post_processing.steps_of(variable.attrs):
            if isinstance(step, post_processing.Anomaly):
                result.coords[step.coordinate] = combined(forecast[step.coordinate].variable)
    return result


def _window(leads: pd.TimedeltaIndex, period: datetime.timedelta, method: str) -> Window:
    every = times.spacing(leads) or leads[0].to_pytimedelta()
    if not every or period < every or period % every:
        raise InputError(
            f"period must be a whole number of the forecast's steps of {every / times.HOUR:g} h, "
            f"not {period / times.HOUR:g} h."
        )
    return Window(method, period / times.HOUR, every / times.HOUR)


def _positions(leads: pd.TimedeltaIndex, window: Window) -> np.ndarray:
    """Those of the leads of each whole window, over ``(offset, window)``."""
    ends = leads[
        (leads > pd.Timedelta(0)) & (leads % (window.hours * times.HOUR) == pd.Timedelta(0))
    ]
    positions = np.array([leads.get_indexer(ends - offset) for offset in window.offsets])
    if not (whole := (positions >= 0).all(0)).any():
        raise InputError(
            f"The leads, {leads.min() / times.HOUR:g} to {leads.max() / times.HOUR:g} h, "
            f"fill no window of {window.hours:g} h. Windows are counted from the initial time."
        )
    return positions[:, whole]


def _described(field: Field, window: Window) -> dict[Hashable, object]:
    attrs: dict[Hashable, object] = dict(field.attrs.items())
    if post_processing.is_anomaly(attrs) and window.method in ("min", "max"):
        raise InputError(
            f"{field.name} is an anomaly. Take the {window.method} first, and then its anomaly."
        )
    is_total = field.channel.variable == PRECIPITATION and not is_rate(field.units)
    if is_total and window.method == "sum":
        if (own := period_of([field]) / times.HOUR) != window.every:
            raise InputError(
                f"{field.name} holds {own:g} h totals at leads {window.every:g} h apart, so their "
                f"sum is no {window.hours:g} h total. Keep a lead for each {own:g} h."
            )
        attrs[PERIOD_ATTRIBUTE] = f"{window.hours:g}h"
    word = post_processing.METHODS[window.method][0]
    if not (is_total and window.method == "sum"):
        name = attrs.get("long_name", field.channel.variable.replace("_", " "))
        attrs["long_name"] = f"{name}, {window.hours:g} h {word}"
    method = f"lead: {word} (interval: {window.every:g} hours)"
    attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} {method}".strip()
    return post_processing.with_step(attrs, window)
