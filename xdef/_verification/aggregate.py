"""Totals, means and extremes of a forecast over windows of lead time: ``fc.defens.aggregate``.

Windows are counted from the initial time and labelled by their ends. Each variable records its
window as a post-processing step, so that verification treats the truth alike.
"""

import datetime
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, post_processing, times
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import DEFAULT_PERIOD, Forecast
from xdef._conventions.post_processing import Window
from xdef._core.errors import InputError, unknown


def aggregate(ds: xr.Dataset, period: times.Duration, method: str) -> xr.Dataset:
    """Reduce each member over windows of length ``period``."""
    if method not in post_processing.METHODS:
        raise unknown("method", method, post_processing.METHODS)
    forecast = Forecast.of(ds)
    if "lead" not in forecast.ds.dims:
        raise InputError("The forecast has one lead, so there is nothing to aggregate.")
    leads = pd.TimedeltaIndex(forecast.ds["lead"].values)
    window = _window(leads, times.duration(period, "period"), method)
    indices = _lead_indices(leads, window)
    ds = forecast.without_constants().streamed().ds

    def reduced(name: Hashable) -> xr.Variable:
        return window.combine(ds[name].variable.isel(lead=leads) for leads in indices)

    result = ds.isel(lead=indices[0])
    for name, (field, *_) in forecast.variables.items():
        variable = reduced(name)
        variable.attrs = _attributes(field, window)
        result[name] = variable
        if climatology := post_processing.climatology_coordinate(variable.attrs):
            result.coords[climatology] = reduced(climatology)
    return result


def _window(leads: pd.TimedeltaIndex, period: datetime.timedelta, method: str) -> Window:
    every = times.spacing(leads) or leads[0].to_pytimedelta()
    if not every or period < every or period % every:
        raise InputError(
            f"period must be a whole number of the forecast's steps of {every / times.HOUR:g} h, "
            f"not {period / times.HOUR:g} h."
        )
    return Window(method, period / times.HOUR, every / times.HOUR)


def _lead_indices(leads: pd.TimedeltaIndex, window: Window) -> np.ndarray:
    """Return the indices of the leads in each complete window, over ``(offset, window)``."""
    ends = leads[
        (leads > pd.Timedelta(0)) & (leads % (window.hours * times.HOUR) == pd.Timedelta(0))
    ]
    indices = np.array([leads.get_indexer(ends - offset) for offset in window.offsets])
    if not (whole := (indices >= 0).all(0)).any():
        raise InputError(
            f"The leads, {leads.min() / times.HOUR:g} to {leads.max() / times.HOUR:g} h, "
            f"fill no window of {window.hours:g} h. Windows are counted from the initial time."
        )
    return indices[:, whole]


def _attributes(field: Field, window: Window) -> dict[Hashable, object]:
    """Return the attributes of the aggregated variable, or refuse a window that is meaningless."""
    attrs: dict[Hashable, object] = dict(field.attrs.items())
    if post_processing.is_anomaly(attrs) and window.method in ("min", "max"):
        raise InputError(
            f"{field.name} is an anomaly. Take the {window.method} first, and then its anomaly."
        )
    word = post_processing.METHODS[window.method][0]
    if field.method == window.method == "sum":
        if (hours := (field.period or DEFAULT_PERIOD) / times.HOUR) != window.every:
            raise InputError(
                f"{field.name} holds {hours:g} h totals at leads {window.every:g} h apart, so "
                f"their sum is no {window.hours:g} h total. Keep a lead for each {hours:g} h."
            )
        attrs = intervals.with_period(attrs, window.hours * times.HOUR)
    else:
        name = attrs.get("long_name", field.channel.variable.replace("_", " "))
        attrs["long_name"] = f"{name}, {window.hours:g} h {word}"
    method = f"lead: {word} (interval: {window.every:g} hours)"
    attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} {method}".strip()
    return post_processing.with_step(attrs, window)
