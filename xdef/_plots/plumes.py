"""The ensemble through time, at a place or averaged over an area."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xdef._conventions import times
from xdef._conventions.places import Stations, degrees_apart, described
from xdef._core.errors import InputError, finite_number
from xdef._plots.charts import Chart, mark_hours
from xdef._plots.field import ForecastField
from xdef._plots.page import Keywords, Style, place, region_in_words
from xdef._plots.styles import MEAN, MEMBER, TRUTH

Reduction = Callable[[xr.DataArray], xr.DataArray]
_FARTHEST_STATION = 0.5  # degrees from the place that was asked for
_BANDS = {"10 to 90%": ((0.1, 0.9), 0.18), "25 to 75%": ((0.25, 0.75), 0.3)}  # and their opacity


def domain_average(field: ForecastField, truth: Any, region: Any, style: Style) -> Figure:
    field = field.where_scored(truth)
    weights = field.weights(region)

    def average(array: xr.DataArray) -> xr.DataArray:
        return array.astype(float).weighted(weights).mean(field.space.dims)

    where = "average of the stations" if isinstance(field.space, Stations) else "domain average"
    return _single(field, average, truth, f"{where}{region_in_words(region)}", style)


def plume(
    field: ForecastField, latitude: float, longitude: float, truth: Any, style: Style
) -> Figure:
    field = _at_any_stations(field, truth)
    pick, where = _nearest(field, latitude, longitude)
    return _single(field, pick, truth, where, style)


def _single(
    field: ForecastField, reduce: Reduction, truth: Any, where: str, style: Style
) -> Figure:
    series = _series(field, reduce, truth)
    chart = Chart(style, size=(7.5, 4.2))
    (axes,) = chart.panels
    _draw(chart, axes, field, *series)
    short = field.quantity if len(field.quantity) < 40 else "Value"  # the title has it in full
    chart.label(axes, "Valid time (UTC)", field.display.labelled(short))
    _legend_below(chart)
    chart.heading(f"{field.name}, {where}\n{field.when}")
    return chart.figure


def meteogram(
    fields: list[ForecastField], latitude: float, longitude: float, truth: Any, style: Style
) -> Figure:
    fields = [_at_any_stations(field, truth) for field in fields]
    pick, where = _nearest(fields[0], latitude, longitude)
    every_series = [_series(field, pick, truth) for field in fields]
    chart = Chart(style, len(fields), size=(7.5, 1.3 + 1.65 * len(fields)))
    for axes, field, series in zip(chart.panels, fields, every_series, strict=True):
        is_last = axes is chart.panels[-1]
        if chart.is_ours and not is_last:
            axes.sharex(chart.panels[-1])
            axes.tick_params(labelbottom=False)
        _draw(chart, axes, field, *series)
        chart.label(axes, "Valid time (UTC)" if is_last else "", field.display.symbol)
        chart.caption(axes, field.name)
    _legend_below(chart)
    chart.heading(f"{where[0].upper()}{where[1:]}, {fields[0].when}")
    return chart.figure


def _at_any_stations(field: ForecastField, truth: Any) -> ForecastField:
    moved = field.where_scored(truth)
    return moved if isinstance(moved.space, Stations) else field


def _nearest(field: ForecastField, latitude: float, longitude: float) -> tuple[Reduction, str]:
    latitude, longitude = finite_number("latitude", latitude), finite_number("longitude", longitude)
    own = field.space
    across = degrees_apart(own.longitude.values, longitude)
    if isinstance(own, Stations):
        apart = np.hypot(own.latitude.values - latitude, across * np.cos(np.deg2rad(latitude)))
        if apart.min() > _FARTHEST_STATION:
            raise InputError(f"No station is near {place(latitude, longitude)}: {described(own)}.")
        index = int(apart.argmin())
        position = place(float(own.latitude[index]), float(own.longitude[index]))
        return lambda array: array.isel(station=index), f"station {own.names[index]} at {position}"
    south, north = own.grid.latitude_edges[[0, -1]]
    west, east = own.grid.longitude_edges[[0, -1]]
    if not south <= latitude <= north or (longitude - west) % 360 > east - west:
        raise InputError(
            f"Latitude {latitude:g}, longitude {longitude:g} is outside the grid {own.grid}."
        )
    row = int(np.abs(own.latitude.values - latitude).argmin())
    column = int(across.argmin())
    point = dict(zip(own.dims, (row, column), strict=True))
    where = f"grid point {place(float(own.latitude[row]), float(own.longitude[column]))}"
    return lambda array: array.isel(point), where


def _series(
    field: ForecastField, reduce: Reduction, truth: Any
) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The members over ``(lead, member)`` and the truth, in the figure's units."""
    members = field.display.value(reduce(field.array).compute()).transpose("lead", "member")
    return members, None if truth is None else field.display.value(reduce(field.observed(truth)))


def _draw(
    chart: Chart,
    axes: Axes,
    field: ForecastField,
    members: xr.DataArray,
    observed: xr.DataArray | None,
) -> None:
    valid = field.forecast["valid_time"].values
    has_dates = valid.dtype.kind == "M"  # matplotlib knows no other calendar
    x = valid if has_dates else field.hours
    if field.size > 1:
        faint = {"linewidth": 0.5, "alpha": min(0.8, 3.5 / field.size**0.5), "zorder": 1}
        chart.curve(axes, x, members, f"{field.size} members", color=MEMBER, **faint)
    label = "Ensemble mean" if field.size > 1 else "Forecast"
    mean = chart.main_curve(axes, x, members.mean("member", skipna=False), label, color=MEAN)
    for label, (quantiles, alpha) in _BANDS.items() if field.size > 1 else ():
        low, high = np.quantile(members.values, quantiles, axis=1)
        chart.band(axes, x, low, high, color=mean.get_color(), alpha=alpha, label=label, zorder=1.5)
    if observed is not None:
        chart.curve(axes, x, observed, "Truth", color=TRUTH, linewidth=1.6)
    if field.display.convention.span == "rain" and not members.min() < 0:
        axes.set_ylim(bottom=0)
    axes.margins(x=0.01)
    if has_dates and len(x) == 1:  # matplotlib would span four years
        axes.set_xlim(x[0] - np.timedelta64(12, "h"), x[0] + np.timedelta64(12, "h"))
    if has_dates:
        locator = dates.AutoDateLocator(minticks=4, maxticks=11)
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
        at_zero = ["", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(locator, None, formats, None, at_zero, show_offset=False)
        )
    else:
        (init,) = times.as_index(field.forecast["init"].values)
        mark_hours(axes, most=8)
        axes.xaxis.set_major_formatter(
            lambda hours, _: (init + float(hours) * times.HOUR).strftime("%d %b\n%H:%M")
        )


def _legend_below(chart: Chart) -> None:
    """Members fill the panel, so on a page of our own the legend goes under it."""
    if chart.is_ours:
        entries = chart.panels[0].get_legend_handles_labels()
        look: Keywords = {"ncols": 5, "frameon": False, "fontsize": 9, "columnspacing": 1.4}
        for text in chart.figure.legend(*entries, loc="outside lower center", **look).get_texts():
            text.set_parse_math(False)
    else:
        chart.legend(chart.panels[0], fontsize=8, ncols=2)
