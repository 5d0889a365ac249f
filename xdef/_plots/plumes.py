"""Time series of the members, at one place or averaged over an area.

Each figure reduces a field to one value for each member and lead. It then draws the members, their
mean, two bands of quantiles and the truth against the valid time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xdef._conventions import times
from xdef._conventions.places import Stations, degrees_apart
from xdef._core.errors import InputError, finite_number
from xdef._plots.display import MEAN_COLOUR, MEMBER_COLOUR, TRUTH_COLOUR
from xdef._plots.field import ForecastField
from xdef._plots.page import (
    Chart,
    Keywords,
    Style,
    capitalise,
    disable_tex,
    format_number,
    format_position,
    region_suffix,
    set_hour_ticks,
)
from xdef._verification.truth import Observations

SpatialReduction = Callable[[xr.DataArray], xr.DataArray]

_FARTHEST_STATION = 0.5  # degrees from the requested position
# The label of each band, with its two quantiles and its opacity.
_BANDS = {"10 to 90%": ((0.1, 0.9), 0.18), "25 to 75%": ((0.25, 0.75), 0.3)}


class _TimeSeries(NamedTuple):
    members: xr.DataArray  # over (lead, member)
    mean: xr.DataArray
    observed: xr.DataArray | None


def plume(
    field: ForecastField,
    latitude: float,
    longitude: float,
    truth: Observations | None,
    style: Style,
) -> Figure:
    """Draw one field at the grid point or station that is nearest to a position."""
    field = _at_truth_stations(field, truth)
    select, location = _nearest_point(field, latitude, longitude)
    return _single_panel(field, select, truth, location, style)


def domain_average(
    field: ForecastField, truth: Observations | None, region: Any, style: Style
) -> Figure:
    """Draw the area-weighted average of one field."""
    field.require_no_direction("area average")
    field = field.on_scoring_grid(truth)
    weights = field.area_weights(region)

    def average(array: xr.DataArray) -> xr.DataArray:
        return array.astype(float).weighted(weights).mean(field.space.dims)

    location = "average of the stations" if isinstance(field.space, Stations) else "domain average"
    return _single_panel(field, average, truth, f"{location}{region_suffix(region)}", style)


def meteogram(
    fields: list[ForecastField],
    latitude: float,
    longitude: float,
    truth: Observations | None,
    style: Style,
) -> Figure:
    """Draw the `plume` of each field, one above the other."""
    fields = [_at_truth_stations(field, truth) for field in fields]
    select, location = _nearest_point(fields[0], latitude, longitude)
    all_series = [_time_series(field, select, truth) for field in fields]
    chart = Chart(style, len(fields), size=(7.5, 1.3 + 1.65 * len(fields)))
    for axes, field, series in zip(chart.panels, fields, all_series, strict=True):
        is_last = axes is chart.panels[-1]
        if chart.is_new_figure and not is_last:
            axes.sharex(chart.panels[-1])
            axes.tick_params(labelbottom=False)
        _draw_plume(chart, axes, field, series)
        chart.label_axes(axes, "Valid time (UTC)" if is_last else "", field.display.symbol)
        chart.caption(axes, field.name)
    _add_legend(chart)
    chart.title(f"{capitalise(location)}, {fields[0].init_label}")
    return chart.figure


def _single_panel(
    field: ForecastField,
    reduce: SpatialReduction,
    truth: Observations | None,
    location: str,
    style: Style,
) -> Figure:
    series = _time_series(field, reduce, truth)
    chart = Chart(style, size=(7.5, 4.2))
    (axes,) = chart.panels
    _draw_plume(chart, axes, field, series)
    quantity = field.quantity if len(field.quantity) < 40 else "Value"  # the title has it in full
    chart.label_axes(axes, "Valid time (UTC)", field.display.axis_label(quantity))
    _add_legend(chart)
    chart.title(f"{field.name}, {location}\n{field.init_label}")
    return chart.figure


def _at_truth_stations(field: ForecastField, truth: Observations | None) -> ForecastField:
    """Interpolate the field to the truth's stations. A gridded truth leaves it unchanged."""
    moved = field.on_scoring_grid(truth)
    return moved if isinstance(moved.space, Stations) else field


def _nearest_point(
    field: ForecastField, latitude: float, longitude: float
) -> tuple[SpatialReduction, str]:
    """Return a function that selects the nearest station or grid point, and that point's name."""
    latitude, longitude = finite_number("latitude", latitude), finite_number("longitude", longitude)
    space = field.space
    meridional = np.abs(space.latitude.values - latitude)
    zonal = degrees_apart(space.longitude.values, longitude)
    if isinstance(space, Stations):
        distance = np.hypot(meridional, zonal * np.cos(np.deg2rad(latitude)))
        if distance.min() > _FARTHEST_STATION:
            position = format_position(latitude, longitude)
            raise InputError(f"No station is near {position}: {space}.")
        index = int(distance.argmin())
        position = format_position(float(space.latitude[index]), float(space.longitude[index]))
        location = f"station {space.names[index]} at {position}"
        return lambda array: array.isel(station=index), location
    south, north = space.grid.latitude_edges[[0, -1]]
    west, east = space.grid.longitude_edges[[0, -1]]
    if not south <= latitude <= north or (longitude - west) % 360 > east - west:
        raise InputError(
            f"Latitude {latitude:g}, longitude {longitude:g} is outside the grid {space.grid}."
        )
    row, column = int(meridional.argmin()), int(zonal.argmin())
    point = dict(zip(space.dims, (row, column), strict=True))
    position = format_position(float(space.latitude[row]), float(space.longitude[column]))
    return lambda array: array.isel(point), f"grid point {position}"


def _time_series(
    field: ForecastField, reduce: SpatialReduction, truth: Observations | None
) -> _TimeSeries:
    """Reduce the members and the truth to time series, in the units of the figure.

    Directions are unwrapped, so that no curve jumps by a full turn as the wind passes north.
    """
    display = field.display
    members = display.convert(reduce(field.array).compute()).transpose("lead", "member")
    observed = None if truth is None else display.convert(reduce(field.aligned_truth(truth)))
    mean = display.ensemble_mean(members)
    if display.full_turn is not None:
        present = mean.notnull().values
        mean[present] = np.unwrap(mean.values[present], period=display.full_turn)
        members = (mean + display.subtract(members, mean)).transpose("lead", "member")
        observed = None if observed is None else mean + display.subtract(observed, mean)
    return _TimeSeries(members, mean, observed)


def _draw_plume(chart: Chart, axes: Axes, field: ForecastField, series: _TimeSeries) -> None:
    members, mean, observed = series
    valid, count = field.ds["valid_time"].values, field.member_count
    has_dates = valid.dtype.kind == "M"  # matplotlib's date axes know only the standard calendar
    x = valid if has_dates else field.lead_hours
    if count > 1:
        faint = {"linewidth": 0.5, "alpha": min(0.8, 3.5 / count**0.5), "zorder": 1}
        chart.curve(axes, x, members, f"{count} members", color=MEMBER_COLOUR, **faint)
    label = "Ensemble mean" if count > 1 else field.ensemble_mean_label
    colour = chart.main_curve(axes, x, mean, label, color=MEAN_COLOUR).get_color()
    for label, (quantiles, alpha) in _BANDS.items() if count > 1 else ():
        low, high = np.quantile(members.values, quantiles, axis=1)
        chart.band(axes, x, low, high, color=colour, alpha=alpha, label=label, zorder=1.5)
    if observed is not None:
        chart.curve(axes, x, observed, "Truth", color=TRUTH_COLOUR, linewidth=1.6)
    if field.display.style.levels == "rain" and not members.min() < 0:
        axes.set_ylim(bottom=0)
    if (full_turn := field.display.full_turn) is not None:
        axes.yaxis.set_major_formatter(lambda angle, _: format_number(angle % full_turn))
    axes.margins(x=0.01)
    if has_dates:
        _set_date_ticks(axes, valid)
    else:
        (init,) = times.as_index(field.ds["init"].values)
        set_hour_ticks(axes, max_ticks=8)
        axes.xaxis.set_major_formatter(
            lambda hours, _: (init + float(hours) * times.HOUR).strftime("%d %b\n%H:%M")
        )


def _set_date_ticks(axes: Axes, valid: np.ndarray) -> None:
    if len(valid) == 1:  # matplotlib would show four years around a single time
        axes.set_xlim(valid[0] - np.timedelta64(12, "h"), valid[0] + np.timedelta64(12, "h"))
    locator = dates.AutoDateLocator(minticks=4, maxticks=11)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
    zero_formats = ["", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(locator, None, formats, None, zero_formats, show_offset=False)
    )


def _add_legend(chart: Chart) -> None:
    """Put the legend below a new figure, where it hides no member, or else in the first panel."""
    if chart.is_new_figure:
        entries = chart.panels[0].get_legend_handles_labels()
        layout: Keywords = {"ncols": 5, "frameon": False, "fontsize": 9, "columnspacing": 1.4}
        disable_tex(chart.figure.legend(*entries, loc="outside lower center", **layout))
    else:
        chart.legend(chart.panels[0], fontsize=8, ncols=2)
