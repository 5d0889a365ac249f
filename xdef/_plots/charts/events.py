"""How good the probabilities of an event are: the reliability diagram and the ROC."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xdef._core.errors import warn
from xdef._plots.charts.chart import Chart
from xdef._plots.colours import MEAN
from xdef._plots.event import Event
from xdef._plots.field import ForecastField
from xdef._plots.page import Keywords, Style
from xdef._plots.text import region_in_words
from xdef._verification import events

_BINS = 10
_GUIDE: Keywords = {"color": "0.3", "linewidth": 0.8, "zorder": 1}


def reliability(
    field: ForecastField, event: Event, truth: Any, bins: int | None, region: Any, style: Style
) -> Figure:
    bins = _BINS if bins is None and field.size > _BINS else bins
    table = events.reliability(**_question(field, event, truth, region), bins=bins)
    base_rate = float(table["base_rate"])
    _warn_if_one_sided(field, event, 0 < round(base_rate, 9) < 1)
    chart, axes = _unit_square(style)
    said, happened = table["forecast_probability"], table["observed_frequency"]
    chart.main_curve(axes, said, happened, "Ensemble", color=MEAN, marker="o")
    axes.plot([0, 1], [0, 1], label="Perfect", **_GUIDE)
    # Halfway to the base rate, a probability adds as much to the Brier score as it takes away.
    axes.plot([0, 1], [base_rate / 2, (1 + base_rate) / 2], ls="--", label="No skill", **_GUIDE)
    axes.axhline(base_rate, ls=":", label=f"Base rate, {100 * base_rate:.2g}%", **_GUIDE)
    _sharpness(axes, table)
    chart.label(axes, "Forecast probability", "Observed frequency")
    return _finished(chart, field, event, region)


def _sharpness(axes: Axes, table: xr.Dataset) -> None:
    """How often each probability was given, in the corner that a confident ensemble leaves free."""
    inset = axes.inset_axes((0.11, 0.72, 0.3, 0.22), zorder=0.8)
    width = 0.8 / table.sizes["probability"]
    inset.bar(table["probability"], 100 * table["share"], width, color="0.55", log=True)
    inset.set_title("Share of the cases (%)", fontsize=7.5, pad=2)
    inset.set_xticks([0, 0.5, 1])
    inset.set_ylim(top=100)
    inset.yaxis.set_major_formatter("{x:g}")
    inset.minorticks_off()
    inset.tick_params(labelsize=7, length=2, pad=1)
    inset.spines[["top", "right"]].set_visible(False)


def roc(field: ForecastField, event: Event, truth: Any, region: Any, style: Style) -> Figure:
    table = events.roc(**_question(field, event, truth, region))
    area = float(table["area"])
    _warn_if_one_sided(field, event, bool(np.isfinite(area)))
    chart, axes = _unit_square(style)
    look: Keywords = {"color": MEAN, "marker": "o", "markersize": 4}
    label = f"Ensemble, area {area:.3f}" if np.isfinite(area) else "Undefined"
    chart.main_curve(axes, table["false_alarm_rate"], table["hit_rate"], label, **look)
    axes.plot([0, 1], [0, 1], ls="--", label="No skill", **_GUIDE)
    chart.label(axes, "False alarm rate", "Hit rate")
    return _finished(chart, field, event, region)


def _question(field: ForecastField, event: Event, truth: Any, region: Any) -> dict[str, Any]:
    field.weights(region)  # refuses several regions
    asked = {"forecast": field.forecast, "variable": field.array.name, "truth": truth}
    return asked | event.keyword | {"region": region, "pool_leads": True}


def _warn_if_one_sided(field: ForecastField, event: Event, has_both_sides: bool) -> None:
    if not has_both_sides:
        warn(
            f"The truth is never, or always, {event.in_words(field.display)}. Thresholds are in "
            f"the data's units ({field.data_units or 'unstated'})."
        )


def _unit_square(style: Style) -> tuple[Chart, Axes]:
    chart = Chart(style, size=(5.8, 5.9))
    (axes,) = chart.panels
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect=1)
    axes.grid(False)
    return chart, axes


def _finished(chart: Chart, field: ForecastField, event: Event, region: Any) -> Figure:
    chart.legend(chart.panels[0], loc="lower right")
    what = f"{field.name} {event.in_words(field.display)}{region_in_words(region)}"
    chart.heading(f"{what}\n{field.when}, {field.leads}")
    return chart.figure
