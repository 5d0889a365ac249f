"""Maps of where the members pass a threshold, which is in the data's units."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from xdef._core.errors import finite_number, warn
from xdef._plots.colours import MEAN, TRUTH
from xdef._plots.event import Event
from xdef._plots.field import ForecastField
from xdef._plots.maps import scales
from xdef._plots.maps.sheet import MapStyle, Sheet
from xdef._plots.page import LABEL_SIZE
from xdef._plots.text import LITERAL, number, typeset
from xdef._verification import events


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
    scale = scales.of_field(display, shown)
    typical = np.nanpercentile(shown, 90 if scale.white_below else 50)
    return (scale.levels[np.abs(scale.levels - typical).argmin()] - display.offset) / display.scale


def probability(field: ForecastField, event: Event, truth: Any, style: MapStyle) -> Figure:
    view, name = style.view(field), str(field.array.name)
    loaded = field.members.to_dataset()  # so that a lazy forecast runs once
    # Rounded, so that three members in ten are on the level 30.
    chance = (
        (100 * events.probability(loaded, name, **event.keyword)).astype(float).round(5).compute()
    )
    scale = style.choices.applied(scales.of_probability(field.size), view.visible(chance))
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
