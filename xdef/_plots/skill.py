"""How a model's training went, and how well its perturbers are calibrated.

How good the probabilities of an event are: the reliability diagram and the ROC.

Skill and calibration by lead, and the rank histogram.
"""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xdef._core.errors import InputError, XdefWarning, warn
from xdef._plots.charts import Chart, mark_hours
from xdef._plots.field import Event, ForecastField, hours_of, only
from xdef._plots.page import Keywords, Style, region_in_words
from xdef._plots.styles import BLUE, GREEN, MEAN, MEMBER, ORANGE, PURPLE, SKY, VERMILION
from xdef._verification import events, metrics
from xdef._verification.bootstrap import enough_blocks
from xdef._verification.score import score


def _finished(chart: Chart, field: ForecastField, quantity: str, region: Any) -> Figure:
    (axes,) = chart.panels
    mark_hours(axes)
    chart.label(axes, "Lead time (h)", quantity)
    chart.legend(axes)
    chart.heading(f"{field.name}{region_in_words(region)}\n{field.when}")
    return chart.figure


def member_rmse(field: ForecastField, truth: Any, region: Any, style: Style) -> Figure:
    field = field.where_scored(truth)
    over: Keywords = {"dim": field.space.dims, "weights": field.weights(region)}
    observed, alone = field.observed(truth).compute(), field.members.expand_dims("alone")
    each = field.display.difference(metrics.rmse(observed, alone, "alone", **over))
    of_mean = field.display.difference(metrics.rmse(observed, field.members, **over))
    chart = Chart(style)
    (axes,), hours = chart.panels, field.hours
    chart.curve(
        axes, hours, each.transpose("lead", ...), "Each member", color=MEMBER, linewidth=0.6
    )
    chart.curve(axes, hours, each.mean("member"), "Average of those", color=GREEN)
    chart.main_curve(axes, hours, of_mean, "Ensemble mean", color=MEAN)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return _finished(chart, field, field.display.labelled("RMSE"), region)


def _scored(
    field: ForecastField, truth: Any, names: list[str], region: Any, confidence: float | None
) -> xr.DataArray:
    """Over ``(metric, statistic, lead)``. The first statistic is the value, then any bounds."""
    field.weights(region)
    with warnings.catch_warnings():  # the legend says it instead, where the reader will see it
        warnings.filterwarnings("ignore", "The intervals rest on too few blocks", XdefWarning)
        values = only(score(field.forecast, truth, names, region=region, confidence=confidence))
    values = values.expand_dims("statistic") if confidence is None else values
    return values.transpose("metric", "statistic", "lead")


def _banded(chart: Chart, axes: Axes, values: xr.DataArray, label: str, **look: Any) -> bool:
    """A curve with its interval. Gives whether it has one."""
    hours, (value, *bounds) = hours_of(values), values.values
    colour = chart.main_curve(axes, hours, value, label, **look).get_color()
    if not bounds or np.isnan(bounds).all():
        return False
    chart.band(axes, hours, *bounds, color=colour, alpha=0.2)
    return True


def _explain_bands(axes: Axes, field: ForecastField, confidence: float | None) -> None:
    caveat = "" if enough_blocks(field.forecast["init"].values) else " (rough: few initial times)"
    label = f"{100 * (confidence or 0):g}% interval{caveat}"
    axes.fill([], [], color="0.5", alpha=0.3, lw=0, label=label)


def scores(
    field: ForecastField, truth: Any, region: Any, confidence: float | None, style: Style
) -> Figure:
    names = ["rmse", "spread", "spread_skill", "crps"]
    rmse, spread, ratio, crps = _scored(field, truth, names, region, confidence)
    # The mean of a few members errs by more than their spread even when they are calibrated.
    # With that allowed for, the ratio of the two curves is the metric spread_skill.
    factor = (ratio[0] * rmse[0] / spread[0].where(spread[0] > 0)).where(spread[0] > 0, 1)
    curves = {
        "RMSE of the mean" if field.size > 1 else "RMSE": (rmse, BLUE, "-"),
        f"Spread, adjusted for {field.size} members": (spread * factor.values, VERMILION, "--"),
        "CRPS" if field.size > 1 else "Mean absolute error": (crps, GREEN, "-"),
    }
    chart = Chart(style)
    (axes,) = chart.panels
    banded = [
        _banded(chart, axes, field.display.difference(curve), label, color=colour, linestyle=dashes)
        for label, (curve, colour, dashes) in curves.items()
        if curve.notnull().any()
    ]
    if any(banded):
        _explain_bands(axes, field, confidence)
    _from_zero(axes, field.display.difference(xr.concat([rmse[0], spread[0] * factor], "metric")))
    return _finished(chart, field, field.display.labelled("Score"), region)


def _from_zero(axes: Axes, values: xr.DataArray, least: float = 0) -> None:
    """A very wide band may leave the chart, and does not flatten the curves."""
    highest = 2 * float(values.fillna(0).max())
    axes.set_ylim(0, max(least, min(axes.get_ylim()[1], highest or 1)))


def spread_skill(
    field: ForecastField, truth: Any, region: Any, confidence: float | None, style: Style
) -> Figure:
    if field.size < 2:
        raise InputError("Spread needs at least two members.")
    (ratio,) = _scored(field, truth, ["spread_skill"], region, confidence)
    chart = Chart(style)
    (axes,) = chart.panels
    is_banded = _banded(chart, axes, ratio, "Ensemble", color=MEAN)
    mark_calibrated(axes)
    if is_banded:
        _explain_bands(axes, field, confidence)
    _from_zero(axes, ratio[0], least=1.5)
    return _finished(chart, field, "Spread/skill", region)


def mark_calibrated(axes: Axes) -> None:
    axes.axhline(1, color="0.3", lw=0.8, zorder=1)
    for ratio, label in ((0.9, "Within 10% of calibrated"), (1.1, None)):
        axes.axhline(ratio, color="0.3", lw=0.8, ls=":", zorder=1, label=label)


def rank_histogram(field: ForecastField, truth: Any, region: Any, style: Style) -> Figure:
    field = field.where_scored(truth)
    weights, observed = field.weights(region), field.observed(truth)
    # One initial time after another, so that a large store need not fit in memory.
    counts = xr.DataArray(0.0)
    for init in range(field.forecast.sizes["init"]):
        known, members = (
            each.isel(init=init, drop=True).compute() for each in (observed, field.array)
        )
        counts = counts + metrics.rank_histogram(known, members, weights=weights)
    if not counts.any():
        raise InputError("The truth is NaN at every valid time of the forecast.")
    chart = Chart(style)
    (axes,) = chart.panels
    look: Keywords = {"color": MEAN, "width": 0.9}
    axes.bar(counts["rank"], 100 * counts / counts.sum(), **look | style.passed)
    axes.axhline(100 / len(counts), color=VERMILION, label="Calibrated")
    axes.set(xlim=(0.4, len(counts) + 0.6), ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    chart.label(axes, "Rank of the truth among the members", "Share of the cases (%)")
    chart.legend(axes)
    chart.heading(f"{field.name}{region_in_words(region)}, {field.leads}\n{field.when}")
    return chart.figure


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
    return _finished_event_chart(chart, field, event, region)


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
    return _finished_event_chart(chart, field, event, region)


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


def _finished_event_chart(chart: Chart, field: ForecastField, event: Event, region: Any) -> Figure:
    chart.legend(chart.panels[0], loc="lower right")
    what = f"{field.name} {event.in_words(field.display)}{region_in_words(region)}"
    chart.heading(f"{what}\n{field.when}, {field.leads}")
    return chart.figure


_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "0.2")


def training(name: str, history: xr.Dataset, ratios: xr.DataArray | None, style: Style) -> Figure:
    """``ratios`` is the calibration's spread/skill, over ``(perturber, field, lead)``."""
    stages = list(dict.fromkeys(history["stage"].values.tolist()))
    calibrations = {}
    if ratios is not None and ratios.size:
        calibrations["Each perturber's median field"] = ratios.median("field")
        if ratios.sizes["field"] > 1:
            default = ratios.isel(perturber=0)
            calibrations[f"Each field, with {default['perturber'].item()}"] = default
    if not (count := len(stages) + len(calibrations)):
        raise InputError(f"The model {name} has recorded no losses and no calibration yet.")
    columns = 2 if count == 4 else min(count, 3)
    size = (max(4.2 * columns, 6), 0.5 + 3.3 * -(-count // columns))
    chart = Chart(style, count, columns, size)
    for axes, stage in zip(chart.panels, stages, strict=False):
        _losses(chart, axes, history.isel(record=history["stage"].values == stage))
        chart.caption(axes, stage.capitalize())
    for axes, (title, curves) in zip(
        chart.panels[len(stages) :], calibrations.items(), strict=True
    ):
        _calibration(chart, axes, curves)
        chart.caption(axes, title)
    chart.heading(f"The model {name}")
    return chart.figure


def _losses(chart: Chart, axes: Axes, records: xr.Dataset) -> None:
    """Each fine-tuning goes on from where the run before it ended."""
    steps, runs = records["step"].values.copy(), records["run"].values
    for run in np.unique(runs)[1:]:
        ended = steps[runs < run].max()
        steps[runs == run] += ended
        axes.axvline(ended, color="0.6", linewidth=0.8, linestyle=":")
    chart.curve(axes, steps, records["training_loss"], "Training", color=BLUE, linewidth=1.2)
    if records["validation_loss"].notnull().any():
        look = {"color": VERMILION, "linewidth": 1.2, "marker": "o", "markersize": 3}
        chart.curve(axes, steps, records["validation_loss"], "Validation", **look)
    low, high = axes.dataLim.intervaly
    if 0 < 10 * low < high:  # a fall by a factor of ten would hide the end of the curve
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    chart.label(axes, "Step", "Loss")
    chart.legend(axes)


def _calibration(chart: Chart, axes: Axes, curves: xr.DataArray) -> None:
    """With more curves than colours, those that are furthest from calibrated get the names."""
    curves, hours = curves.transpose(..., "lead"), hours_of(curves)
    values = dict(zip(map(str, curves[curves.dims[0]].values), curves.values, strict=True))
    worst = sorted(values, key=lambda name: -np.nansum(np.abs(values[name] - 1)))
    colours = iter(_COLOURS)
    for name, ratios in values.items():
        if name in worst[: len(_COLOURS)]:
            chart.curve(axes, hours, ratios, name, color=next(colours), linewidth=1.5)
        else:
            chart.curve(axes, hours, ratios, "_nolegend_", color="0.75", linewidth=0.7, zorder=1)
    mark_calibrated(axes)
    axes.set_ylim(0, max(1.5, axes.get_ylim()[1]))
    mark_hours(axes, most=8)
    chart.label(axes, "Lead time (h)", "Spread/skill")
    chart.legend(axes, ncols=2, fontsize=8, loc="lower center")
