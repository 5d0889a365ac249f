"""Maps of where the members pass a threshold, which is in the data's units.

Maps of the field itself: its mean, spread and error, and single members.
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
from xdef._plots.colour_scales import Scale
from xdef._plots.field import Event, ForecastField
from xdef._plots.map_page import MapStyle, Sheet
from xdef._plots.map_views import View
from xdef._plots.page import LABEL_SIZE, LITERAL, number, typeset
from xdef._plots.styles import MEAN, TRUTH
from xdef._verification import events

PANELS = ("mean", "truth", "error", "spread")


@dataclass(frozen=True)
class Layer:
    """What one panel of a summary shows, in the figure's units."""

    caption: str
    array: xr.DataArray
    scale: Scale
    lines: tuple[xr.DataArray, Scale] | None  # the field whose contours lie over it


def snapshots(field: ForecastField, leads: Any, member: int | None, style: MapStyle) -> Figure:
    numbers = field.forecast["member"].values.tolist()
    member = numbers[0] if member is None else member
    if member not in numbers:
        raise InputError(f"The forecast has no member {member}, only {listing(numbers)}.")
    if leads is None:
        evenly = np.linspace(0, len(field.hours) - 1, 4).round().astype(int)
        leads = field.hours[np.unique(evenly)]
    moments = [field.at(hours) for hours in field.over(leads).hours]
    arrays = {
        each.when.replace("valid", "Valid"): each.array.sel(member=member).compute()
        for each in moments
    }
    unperturbed = field.forecast.attrs.get("perturber") == "none"
    which = "deterministic run" if unperturbed else f"member {member}"
    return _small_multiples(field, arrays, f"{field.name}, {which}", 2, 4.6, style)


def stamps(field: ForecastField, count: int, style: MapStyle) -> Figure:
    shown = field.array.isel(member=slice(count)).compute()
    arrays = {f"Member {number}": shown.sel(member=number) for number in shown["member"].values}
    return _small_multiples(field, arrays, field.title, 4, 2.7, style)


def _small_multiples(
    field: ForecastField,
    arrays: dict[str, xr.DataArray],
    title: str,
    columns: int,
    width: float,
    style: MapStyle,
) -> Figure:
    view = style.view(field)
    arrays = {caption: field.display.value(array) for caption, array in arrays.items()}
    values = _visible(view, arrays.values())
    scale = style.choices.applied(colour_scales.of_field(field.display, values), values)
    sheet = Sheet(style, view, len(arrays), columns, width)
    for axes, (caption, array) in zip(sheet.panels, arrays.items(), strict=True):
        fill = sheet.fill(axes, array, scale)
        sheet.isolines(axes, array, scale)
        sheet.caption(axes, caption)
    sheet.colour_bar(fill, sheet.panels, scale, field.display.symbol)
    sheet.heading(title)
    return sheet.figure


def _visible(view: View, arrays: Iterable[xr.DataArray]) -> np.ndarray:
    return np.concatenate([view.visible(array).ravel() for array in arrays])


def _chosen_panels(panels: str | Iterable[str] | None, has_truth: bool, size: int) -> list[str]:
    lacks = {} if has_truth else dict.fromkeys(("truth", "error"), "a truth")
    lacks |= {} if size > 1 else {"spread": "at least two members"}
    if panels is None:
        return [name for name in PANELS if name not in lacks]
    for name in listed(panels) or [""]:
        if name not in PANELS:
            raise unknown("panel", name, PANELS)
        if name in lacks:
            raise InputError(f"The panel {name} needs {lacks[name]}.")
    return listed(panels)


def _layers(
    field: ForecastField, truth: Any, panels: Any, view: View, style: MapStyle
) -> list[Layer]:
    names, display = _chosen_panels(panels, truth is not None, field.size), field.display
    members = display.value(field.members)
    mean = members.mean("member", skipna=False)
    observed = mean if truth is None else display.value(field.observed(truth).compute())
    values = _visible(view, [mean, observed])
    usual = colour_scales.of_field(display, values)
    # The user's scale is for the field itself, unless no panel shows that.
    is_shown = bool({"mean", "truth"} & set(names))
    own = style.choices.applied(usual, values) if is_shown else usual

    def layer(name: str) -> Layer:
        if name == "mean":
            caption = f"Mean of {field.size} members" if field.size > 1 else "Forecast"
            return Layer(caption, mean, own, (mean, own))
        if name == "truth":
            return Layer("Truth", observed, own, (observed, own))
        if name == "error":
            caption, array, lines = "Error (forecast minus truth)", mean - observed, None
            scale = colour_scales.about_zero(view.visible(array))
        else:
            caption, lines = "Spread (standard deviation)", (mean, own)
            array = members.std("member", ddof=1, skipna=False)
            scale = colour_scales.from_zero(view.visible(array))
        scale = scale if is_shown else style.choices.applied(scale, view.visible(array))
        return Layer(caption, array, scale, lines)

    return [layer(name) for name in names]


def _paint(sheet: Sheet, layers: list[Layer], **lead: int) -> list[Any]:
    """The fills, one for each layer, and then the contours."""
    fills: list[Any] = []
    lines: list[Any] = []
    for axes, layer in zip(sheet.panels, layers, strict=True):
        fills.append(sheet.fill(axes, layer.array.isel(lead), layer.scale))
        if layer.lines is not None:
            lines += sheet.isolines(axes, layer.lines[0].isel(lead), layer.lines[1])
    return fills + lines


def _summary(
    field: ForecastField, layers: list[Layer], view: View, style: MapStyle, **lead: int
) -> tuple[Sheet, list[Artist]]:
    columns = 3 if len(layers) == 3 else 2
    sheet = Sheet(style, view, len(layers), columns, 7.5 if len(layers) == 1 else 4.8, columns)
    painted = _paint(sheet, layers, **lead)
    for index, (axes, layer) in enumerate(zip(sheet.panels, layers, strict=True)):
        letter = f"({chr(ord('a') + index)}) " if len(layers) > 1 else ""
        sheet.caption(axes, letter + layer.caption)
        sheet.colour_bar(painted[index], [axes], layer.scale, field.display.symbol)
    return sheet, painted


def summary(field: ForecastField, truth: Any, panels: Any, style: MapStyle) -> Figure:
    view = style.view(field)
    sheet, _ = _summary(field, _layers(field, truth, panels, view, style), view, style)
    sheet.heading(field.title)
    return sheet.figure


def animation(field: ForecastField, truth: Any, panels: Any, style: MapStyle) -> FuncAnimation:
    if style.ax is not None:
        raise InputError("An animation makes its own figure, so it takes no ax.")
    view = style.view(field)
    layers = _layers(field, truth, panels, view, style)  # of every lead, so colours hold still
    moments = [field.at(hours) for hours in field.hours.tolist()]
    sheet, painted = _summary(field, layers, view, replace(style, title=None), lead=0)

    def head(frame: int) -> None:
        name = field.name if style.title is None else style.title
        sheet.heading(f"{name}, {moments[frame].when}")

    def show(frame: int) -> list[Artist]:
        for artist in painted:
            artist.remove()
        painted[:] = _paint(sheet, layers, lead=frame)
        head(frame)
        return painted

    head(0)
    sheet.figure.draw_without_rendering()
    sheet.figure.set_layout_engine("none")
    return FuncAnimation(sheet.figure, show, len(moments), interval=250)


def spaghetti(field: ForecastField, threshold: Any, truth: Any, style: MapStyle) -> Figure:
    view = style.view(field)
    values = view.visible(field.members)
    value = (
        _usual_contour(field, values)
        if threshold is None
        else finite_number("threshold", threshold)
    )
    width, alpha = (0.9, 0.7) if field.size <= 16 else (0.6, 0.45)
    passed = dict(style.passed)
    colour = passed.pop("colors", passed.pop("color", MEAN))
    width, dashes = passed.pop("linewidth", width), passed.pop("linestyle", "-")
    thin = {"colors": [colour], "linewidths": width, "linestyles": dashes, "alpha": alpha} | passed
    lines = {
        f"{field.size} members": (list(field.members.transpose("member", ...)), thin),
        "Mean": ([field.members.mean("member", skipna=False)], {"colors": ["black"]}),
    }
    if truth is not None:
        lines["Truth"] = ([field.observed(truth).compute()], {"colors": [TRUTH]})

    sheet = Sheet(style, view, 1, 1, 8.5, bars=0)
    (axes,) = sheet.panels
    handles: list[Line2D] = []
    sheet.coasts[0].set(color="0.5", path_effects=[])
    for label, (arrays, options) in lines.items():
        options = {"linewidths": 1.7, "zorder": 3 + len(handles)} | options
        for array in arrays:
            sheet.outline(axes, array, [value], **options)
        handles.append(
            Line2D([], [], color=options["colors"][0], lw=options["linewidths"], label=label)
        )
    _legend(sheet, handles)
    _warn_if_unreached(sheet, field, values, value)
    sheet.heading(f"{field.title}\nThe {field.display.amount(value)} contour")
    return sheet.figure


def _usual_contour(field: ForecastField, values: np.ndarray) -> float:
    """The level of the field's own map that is nearest to its median, or to heavy rain."""
    display = field.display
    shown = values * display.scale + display.offset
    scale = colour_scales.of_field(display, shown)
    typical = np.nanpercentile(shown, 90 if scale.white_below else 50)
    return (scale.levels[np.abs(scale.levels - typical).argmin()] - display.offset) / display.scale


def probability(field: ForecastField, event: Event, truth: Any, style: MapStyle) -> Figure:
    view, name = style.view(field), str(field.array.name)
    loaded = field.members.to_dataset()  # so that a lazy forecast runs once
    # Rounded, so that three members in ten are on the level 30.
    chance = (
        (100 * events.probability(loaded, name, **event.keyword)).astype(float).round(5).compute()
    )
    scale = style.choices.applied(colour_scales.of_probability(field.size), view.visible(chance))
    happened = None if truth is None else _outline_of_event(field, event, truth)

    sheet = Sheet(style, view, 1, 1, 7.5)
    (axes,) = sheet.panels
    sheet.colour_bar(sheet.fill(axes, chance, scale), [axes], scale, "Probability (%)")
    sheet.isolines(axes, chance, scale)
    if happened is not None:
        sheet.outline(axes, *happened, colors=TRUTH, linewidths=1.4)
        label = f"Truth at {event.amount(field.display)}"
        _legend(sheet, [Line2D([], [], color=TRUTH, lw=1.4, label=label)])
    if isinstance(event.threshold, float):
        _warn_if_unreached(sheet, field, view.visible(field.members), event.threshold)
    sheet.heading(f"{field.title}\nShare of {field.size} members {event.in_words(field.display)}")
    return sheet.figure


def _outline_of_event(
    field: ForecastField, event: Event, truth: Any
) -> tuple[xr.DataArray, list[float]]:
    """A field and the level at which it parts the places that had the event from the others."""
    observed = field.observed(truth).compute()
    if isinstance(event.threshold, float):
        return observed, [event.threshold]
    passed = events.probability(observed.to_dataset(), str(observed.name), **event.keyword)
    return passed.compute(), [0.5]


def _legend(sheet: Sheet, handles: list[Line2D]) -> None:
    legend = sheet.panels[0].legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=1.8,
        ncols=3,
        frameon=False,
        fontsize=9,
    )
    for text in legend.get_texts():
        text.set(**LITERAL)


def _warn_if_unreached(
    sheet: Sheet, field: ForecastField, values: np.ndarray, threshold: float
) -> None:
    """Most often the threshold is in the map's units and not the data's."""
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    if low <= threshold <= high:
        return
    units = typeset(field.data_units)
    fact = f"No value reaches {number(threshold)} {units}".strip()
    extent = f"members run from {number(low)} to {number(high)} {units}".strip()
    (axes,) = sheet.panels
    axes.text(
        0.5,
        0.5,
        f"{fact}:\n{extent}",
        transform=axes.transAxes,
        ha="center",
        va="center",
        fontsize=LABEL_SIZE,
        bbox={"facecolor": "white", "edgecolor": "0.5"},
        zorder=9,
        **LITERAL,
    )
    warn(f"{fact}: on this map, the {extent}. Thresholds are in the data's units.")
