"""The figures that are maps.

- `snapshots`, `stamps`, `scenarios` and `quantiles` show several maps on one colour scale.
- `summary` and `animation` show the ensemble's mean and spread, with the truth and the error.
- `spaghetti` and `probability` show where the members pass a threshold.

Thresholds are in the units of the data. Colour scales are in the units of the figure.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from xdef._core.errors import InputError, finite_number, listed, listing, unknown, warn
from xdef._plots import colour_scales
from xdef._plots.colour_scales import ColourScale
from xdef._plots.display import MEAN_COLOUR, TRUTH_COLOUR
from xdef._plots.field import ForecastField
from xdef._plots.map_page import MapPage, MapStyle
from xdef._plots.map_views import MapView
from xdef._plots.page import (
    LABEL_SIZE,
    PLAIN_TEXT,
    capitalise,
    format_number,
    format_quantile,
    format_units,
    region_suffix,
)
from xdef._verification import events
from xdef._verification.scenarios import scenarios as find_scenarios
from xdef._verification.thresholds import Event
from xdef._verification.truth import Observations

_SUMMARY_PANELS = ("mean", "truth", "error", "spread")


# Several maps on one colour scale

_CaptionedMaps = list[tuple[str, xr.DataArray]]


def snapshots(field: ForecastField, leads: Any, member: int | None, style: MapStyle) -> Figure:
    """Draw one member at several leads, by default at four evenly spaced ones."""
    numbers = field.ds["member"].values.tolist()
    if member is not None and member not in numbers:
        raise InputError(f"The forecast has no member {member}, only {listing(numbers)}.")
    position = 0 if member is None else numbers.index(member)
    if leads is None:
        evenly_spaced = np.linspace(0, len(field.lead_hours) - 1, 4).round().astype(int)
        leads = field.lead_hours[np.unique(evenly_spaced)]
    states = [field.at_lead(hours) for hours in dict.fromkeys(field.at_leads(leads).lead_hours)]
    captions = [state.valid_label.replace(", ", ",\n") for state in states]
    arrays = [state.array.isel(member=position).compute() for state in states]
    is_unperturbed = field.ds.attrs.get("perturber") == "none" and "source" not in field.ds.coords
    label = "deterministic run" if is_unperturbed else field.member_labels[position]
    title = field.map_title(f"{field.name}, {label}" if label else field.name)
    return _maps_on_one_scale(field, list(zip(captions, arrays, strict=True)), title, 2, 4.6, style)


def stamps(field: ForecastField, count: int, style: MapStyle) -> Figure:
    """Draw a small map of each of the first ``count`` members."""
    members = field.array.isel(member=slice(count)).compute().transpose("member", ...)
    maps = list(zip(field.member_labels[:count], members, strict=True))
    return _maps_on_one_scale(field, maps, field.map_title(), 4, 2.7, style)


def scenarios(
    field: ForecastField, n: int, leads: Any, truth: Observations | None, style: MapStyle
) -> Figure:
    """Cluster the members at ``leads`` in the map's region, and draw each scenario at the last."""
    field = field.at_leads(leads)
    chosen = field.with_data(find_scenarios(field.forecast, n, region=style.region))
    chosen = chosen.at_lead(field.lead_hours.max())
    maps = list(zip(chosen.member_labels, chosen.members.transpose("member", ...), strict=True))
    if truth is not None:
        maps.append(("Truth", chosen.aligned_truth(truth).compute()))
    method = f"{n} scenario{'s' * (n > 1)} of {field.member_count} members"
    method += f", clustered at {field.leads_label}{region_suffix(style.region)}"
    title = f"{chosen.map_title()}\n{method}"
    return _maps_on_one_scale(chosen, maps, title, *_row_layout(len(maps)), style)


def quantiles(field: ForecastField, fractions: Any, style: MapStyle) -> Figure:
    """Draw quantiles of the members, which are taken at each grid point separately."""
    field.require_no_direction("quantiles")
    fractions = [finite_number("Each quantile", each) for each in listed(fractions)]
    if not fractions or not all(0 <= each <= 1 for each in fractions):
        raise InputError(
            f"quantiles must be fractions from 0 to 1, such as [0.1, 0.5, 0.9], not {fractions}."
        )
    if field.member_count < 2:
        raise InputError("Quantiles need at least two members.")
    values = field.members.quantile(fractions, "member", skipna=False)
    maps = list(zip(map(format_quantile, fractions), values, strict=True))
    title = f"{field.map_title()}\nQuantiles of {field.member_count} members at each point"
    return _maps_on_one_scale(field, maps, title, *_row_layout(len(maps)), style)


def _row_layout(count: int) -> tuple[int, float]:
    """Return the number of columns for a few maps, and the width of each in inches."""
    return (1, 7.5) if count == 1 else (2, 4.6) if count in (2, 4) else (3, 3.9)


def _maps_on_one_scale(
    field: ForecastField,
    maps: _CaptionedMaps,
    title: str,
    columns: int,
    width: float,
    style: MapStyle,
) -> Figure:
    """Draw arrays in the units of the data, each under its caption, with one colour bar."""
    view = style.view(field)
    maps = [(caption, field.display.convert(array)) for caption, array in maps]
    values = _visible_values(view, (array for _, array in maps))
    scale = style.scale_options.apply(colour_scales.for_field(field.display, values), values)
    page = MapPage(style, view, len(maps), columns, width)
    for axes, (caption, array) in zip(page.panels, maps, strict=True):
        fill = page.fill(axes, array, scale)
        page.isolines(axes, array, scale)
        page.caption(axes, capitalise(caption))
    page.colour_bar(fill, page.panels, scale, field.display.symbol)
    page.title(title)
    return page.figure


def _visible_values(view: MapView, arrays: Iterable[xr.DataArray]) -> np.ndarray:
    return np.concatenate([view.visible_values(array).ravel() for array in arrays])


# The mean, the truth, the error and the spread


@dataclass(frozen=True)
class _SummaryPanel:
    """What one panel of a summary shows, in the units of the figure."""

    caption: str
    array: xr.DataArray
    scale: ColourScale
    isolines: tuple[xr.DataArray, ColourScale] | None  # the field that is contoured over the fill


def summary(
    field: ForecastField, truth: Observations | None, names: Any, style: MapStyle
) -> Figure:
    """Draw the panels that ``names`` lists, or by default all that the data allows."""
    view = style.view(field)
    page, _ = _draw_summary(field, _summary_panels(field, truth, names, view, style), view, style)
    page.title(field.map_title())
    return page.figure


def animation(
    field: ForecastField, truth: Observations | None, names: Any, style: MapStyle
) -> FuncAnimation:
    """Animate `summary`, with a frame for each lead."""
    if style.ax is not None:
        raise InputError("An animation makes its own figure, so it takes no ax.")
    view = style.view(field)
    # The panels hold every lead, so that all frames share their colour scales.
    panels = _summary_panels(field, truth, names, view, style)
    states = [field.at_lead(hours) for hours in field.lead_hours.tolist()]
    page, artists = _draw_summary(field, panels, view, replace(style, title=None), lead=0)

    def set_title(frame: int) -> None:
        name = field.name if style.title is None else style.title
        page.title(field.map_title(f"{name}, {states[frame].valid_label}"))

    def draw_frame(frame: int) -> list[Artist]:
        for artist in artists:
            artist.remove()
        artists[:] = _draw_fields(page, panels, lead=frame)
        set_title(frame)
        return artists

    set_title(0)
    page.figure.draw_without_rendering()
    page.figure.set_layout_engine("none")  # keeps the maps from shifting between frames
    return FuncAnimation(page.figure, draw_frame, len(states), interval=250)


def _panel_names(names: str | Iterable[str] | None, has_truth: bool, members: int) -> list[str]:
    unmet_needs = {} if has_truth else dict.fromkeys(("truth", "error"), "a truth")
    unmet_needs |= {} if members > 1 else {"spread": "at least two members"}
    if names is None:
        return [name for name in _SUMMARY_PANELS if name not in unmet_needs]
    for name in listed(names) or [""]:
        if name not in _SUMMARY_PANELS:
            raise unknown("panel", name, _SUMMARY_PANELS)
        if name in unmet_needs:
            raise InputError(f"The panel {name} needs {unmet_needs[name]}.")
    return listed(names)


def _summary_panels(
    field: ForecastField, truth: Observations | None, names: Any, view: MapView, style: MapStyle
) -> list[_SummaryPanel]:
    names, display = _panel_names(names, truth is not None, field.member_count), field.display
    members = display.convert(field.members)
    mean = display.ensemble_mean(members)
    observed = mean if truth is None else display.convert(field.aligned_truth(truth).compute())
    values = _visible_values(view, [mean, observed])
    field_scale = colour_scales.for_field(display, values)
    # The user's options apply to the mean and the truth, or else to the error and the spread.
    shows_field = bool({"mean", "truth"} & set(names))
    if shows_field:
        field_scale = style.scale_options.apply(field_scale, values)

    def panel(name: str) -> _SummaryPanel:
        if name == "mean":
            return _SummaryPanel(field.ensemble_mean_label, mean, field_scale, (mean, field_scale))
        if name == "truth":
            return _SummaryPanel("Truth", observed, field_scale, (observed, field_scale))
        if name == "error":
            caption, isolines = "Error (forecast minus truth)", None
            array = display.subtract(mean, observed)
            scale = colour_scales.about_zero(view.visible_values(array))
        else:
            caption, isolines = "Spread (standard deviation)", (mean, field_scale)
            if style.draws_isolines(field_scale):
                caption = "Spread (s.d.), with the mean in blue"
            squares = (display.subtract(members, mean) ** 2).sum("member", skipna=False)
            array = (squares / (field.member_count - 1)) ** 0.5
            scale = colour_scales.from_zero(view.visible_values(array))
        if not shows_field:
            scale = style.scale_options.apply(scale, view.visible_values(array))
        return _SummaryPanel(caption, array, scale, isolines)

    return [panel(name) for name in names]


def _draw_summary(
    field: ForecastField, panels: list[_SummaryPanel], view: MapView, style: MapStyle, **lead: int
) -> tuple[MapPage, list[Artist]]:
    """Draw everything but the title. Returns the page, and the artists of `_draw_fields`."""
    columns = 3 if len(panels) == 3 else 2
    page = MapPage(style, view, len(panels), columns, 7.5 if len(panels) == 1 else 4.8, columns)
    artists = _draw_fields(page, panels, **lead)
    for index, (axes, panel) in enumerate(zip(page.panels, panels, strict=True)):
        letter = f"({chr(ord('a') + index)}) " if len(panels) > 1 else ""
        page.caption(axes, letter + panel.caption)
        page.colour_bar(artists[index], [axes], panel.scale, field.display.symbol)
    return page, artists


def _draw_fields(page: MapPage, panels: list[_SummaryPanel], **lead: int) -> list[Any]:
    """Draw the panels at one lead. Returns the fill of each panel, followed by all contours."""
    fills: list[Any] = []
    contours: list[Any] = []
    for axes, panel in zip(page.panels, panels, strict=True):
        fills.append(page.fill(axes, panel.array.isel(lead), panel.scale))
        if panel.isolines is not None:
            array, scale = panel.isolines
            contours += page.isolines(
                axes, array.isel(lead), scale, is_overlay=array is not panel.array
            )
    return fills + contours


# Thresholds


def spaghetti(
    field: ForecastField, threshold: Any, truth: Observations | None, style: MapStyle
) -> Figure:
    """Draw one contour of each member, of their mean and of the truth."""
    field.require_no_direction("contours")
    view = style.view(field)
    values = view.visible_values(field.members)
    if threshold is None:
        level = _default_contour(field, values)
    else:
        converted = field.threshold_of(Event("above", single_threshold(threshold)))
        level = finite_number("threshold", converted)
    width, alpha = (0.9, 0.7) if field.member_count <= 16 else (0.6, 0.45)
    keywords = dict(style.keywords)
    member_lines = {
        "colors": [keywords.pop("colors", keywords.pop("color", MEAN_COLOUR))],
        "linewidths": keywords.pop("linewidth", width),
        "linestyles": keywords.pop("linestyle", "-"),
        "alpha": alpha,
    } | keywords
    groups = {
        f"{field.member_count} members": ([*field.members.transpose("member", ...)], member_lines),
        "Mean": ([field.members.mean("member", skipna=False)], {"colors": ["black"]}),
    }
    if truth is not None:
        groups["Truth"] = ([field.aligned_truth(truth).compute()], {"colors": [TRUTH_COLOUR]})

    page = MapPage(style, view, 1, 1, 8.5, colour_bars=0)
    (axes,) = page.panels
    handles: list[Line2D] = []
    page.coastlines[0].set(color="0.5", path_effects=[])
    for label, (arrays, lines) in groups.items():
        lines = {"linewidths": 1.7, "zorder": 3 + len(handles)} | lines
        for array in arrays:
            page.contour(axes, array, [level], **lines)
        handles.append(
            Line2D([], [], color=lines["colors"][0], lw=lines["linewidths"], label=label)
        )
    page.legend(handles)
    _warn_if_out_of_range(page, field, values, level)
    page.title(f"{field.map_title()}\nThe {field.display.format_value(level)} contour")
    return page.figure


def single_threshold(threshold: Any) -> float | xr.DataArray:
    """Check that the argument ``threshold`` is one number, and keep any units that it states."""
    number = finite_number("threshold", threshold)
    return threshold if isinstance(threshold, xr.DataArray) else number


def _default_contour(field: ForecastField, values: np.ndarray) -> float:
    """Return the customary contour level nearest to the median, in the units of the data.

    Most of a precipitation map is dry, so its 90th percentile is used instead.
    """
    display = field.display
    converted = values * display.scale + display.offset
    scale = colour_scales.for_field(display, converted)
    typical = np.nanpercentile(converted, 90 if scale.white_below else 50)
    return (scale.levels[np.abs(scale.levels - typical).argmin()] - display.offset) / display.scale


def probability(
    field: ForecastField, event: Event, truth: Observations | None, style: MapStyle
) -> Figure:
    """Draw the percentage of members that have the event, and outline where the truth had it."""
    view, name = style.view(field), str(field.array.name)
    field.require_no_direction("values above or below a threshold")
    threshold = field.threshold_of(event)
    loaded = field.members.to_dataset()  # a lazy forecast is then computed only once
    fraction = events.probability(loaded, name, **event.keyword)
    # Rounding puts three members out of ten exactly on the level 30.
    percent = (100 * fraction).astype(float).round(5).compute()
    default_scale = colour_scales.for_probability(field.member_count)
    scale = style.scale_options.apply(default_scale, view.visible_values(percent))
    outline = None if truth is None else _observed_outline(field, event, truth)

    page = MapPage(style, view, 1, 1, 7.5)
    (axes,) = page.panels
    page.colour_bar(page.fill(axes, percent, scale), [axes], scale, "Probability (%)")
    page.isolines(axes, percent, scale)
    if outline is not None:
        page.contour(axes, *outline, colors=TRUTH_COLOUR, linewidths=1.4)
        label = f"Truth at {field.threshold_label(event)}"
        page.legend([Line2D([], [], color=TRUTH_COLOUR, lw=1.4, label=label)])
    if threshold is not None:
        _warn_if_out_of_range(page, field, view.visible_values(field.members), threshold)
    count = field.member_count
    subject = f"Share of {count} members" if count > 1 else field.ensemble_mean_label
    page.title(f"{field.map_title()}\n{subject} {field.event_label(event)}")
    return page.figure


def _observed_outline(
    field: ForecastField, event: Event, truth: Observations
) -> tuple[xr.DataArray, list[float]]:
    """Return a field and the level whose contour encloses the places that had the event."""
    observed = field.aligned_truth(truth).compute()
    if (threshold := field.threshold_of(event)) is not None:
        return observed, [threshold]
    occurred = events.probability(observed.to_dataset(), str(observed.name), **event.keyword)
    return occurred.compute(), [0.5]


def _warn_if_out_of_range(
    page: MapPage, field: ForecastField, values: np.ndarray, threshold: float
) -> None:
    """Warn, and write on the map, if the threshold is outside the range of all members.

    The usual cause is a threshold in the units of the figure instead of those of the data.
    """
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    if low <= threshold <= high:
        return
    units = format_units(field.data_units)
    problem = f"No value reaches {format_number(threshold)} {units}".strip()
    value_range = f"members run from {format_number(low)} to {format_number(high)} {units}".strip()
    (axes,) = page.panels
    axes.text(
        0.5,
        0.5,
        f"{problem}:\n{value_range}",
        transform=axes.transAxes,
        ha="center",
        va="center",
        fontsize=LABEL_SIZE,
        bbox={"facecolor": "white", "edgecolor": "0.5"},
        zorder=9,
        **PLAIN_TEXT,
    )
    warn(f"{problem}: on this map, the {value_range}. Thresholds are in the data's units.")
