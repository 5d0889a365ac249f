"""The charts of skill and calibration.

- `member_rmse`, `scores` and `spread_skill` show skill and calibration by lead.
- `rank_histogram` shows where the truth falls among the members.
- `reliability` and `roc` judge the probabilities of an event.
- `training` shows a model's losses, and the spread/skill that its calibration reached.

A forecast's numbers come from `xdef._verification`, so a chart agrees with the table of its name.
"""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xdef._core.errors import InputError, XdefWarning, warn
from xdef._plots.display import (
    BLUE,
    GREEN,
    MEAN_COLOUR,
    MEMBER_COLOUR,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
)
from xdef._plots.field import ForecastField, lead_hours, only_variable
from xdef._plots.page import Chart, Keywords, Style, lead_axis_label, region_suffix, set_hour_ticks
from xdef._verification import events, metrics
from xdef._verification.bootstrap import enough_blocks
from xdef._verification.score import score
from xdef._verification.thresholds import Event
from xdef._verification.truth import Observations

_CURVE_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "0.2")
_PROBABILITY_BINS = 10
_MAX_DAY_TICKS = 12
_REFERENCE_LINE: Keywords = {"color": "0.3", "linewidth": 0.8, "zorder": 1}


# Skill and calibration by lead


def member_rmse(field: ForecastField, truth: Observations, region: Any, style: Style) -> Figure:
    """Draw the RMSE of each member, the average of those, and the RMSE of the ensemble mean."""
    field = field.on_scoring_grid(truth)
    over_area: Keywords = {"dim": field.space.dims, "weights": field.area_weights(region)}
    observed, convert = field.aligned_truth(truth).compute(), field.display.convert_difference
    # Each member is scored as an ensemble of one, along a new dimension.
    single_runs = field.members.expand_dims("single")
    of_members = convert(metrics.rmse(observed, single_runs, "single", **over_area))
    of_mean = convert(metrics.rmse(observed, field.members, **over_area))
    chart = Chart(style)
    (axes,), hours = chart.panels, field.lead_hours
    thin: Keywords = {"color": MEMBER_COLOUR, "linewidth": 0.6}
    chart.curve(axes, hours, of_members.transpose("lead", ...), "Each member", **thin)
    chart.curve(axes, hours, of_members.mean("member"), "Average of those", color=GREEN)
    chart.main_curve(axes, hours, of_mean, "Ensemble mean", color=MEAN_COLOUR)
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    return _finish_lead_chart(chart, field, field.display.axis_label("RMSE"), region)


def scores(
    field: ForecastField, truth: Observations, region: Any, confidence: float | None, style: Style
) -> Figure:
    """Draw the RMSE, the spread and the CRPS, each with its confidence interval."""
    names = ["rmse", "spread", "spread_skill", "crps"]
    rmse, spread, ratio, crps = _score(field, truth, names, region, confidence)
    # The mean of a finite ensemble errs by more than its spread, even if it is calibrated. The
    # spread is scaled to allow for that, so that it equals spread_skill times the RMSE.
    factor = (ratio[0] * rmse[0] / spread[0].where(spread[0] > 0)).where(spread[0] > 0, 1)
    count, convert = field.member_count, field.display.convert_difference
    curves = {
        "RMSE of the mean" if count > 1 else "RMSE": (rmse, BLUE, "-"),
        f"Spread, adjusted for {count} members": (spread * factor.values, VERMILION, "--"),
        "CRPS" if count > 1 else "Mean absolute error": (crps, GREEN, "-"),
    }
    chart = Chart(style)
    (axes,) = chart.panels
    has_interval = [
        _curve_with_interval(chart, axes, convert(curve), label, color=colour, linestyle=dashes)
        for label, (curve, colour, dashes) in curves.items()
        if curve.notnull().any()
    ]
    if any(has_interval):
        _add_interval_to_legend(axes, field, confidence)
    _limit_y_axis(axes, convert(xr.concat([rmse[0], spread[0] * factor], "metric")))
    return _finish_lead_chart(chart, field, field.display.axis_label("Score"), region)


def spread_skill(
    field: ForecastField, truth: Observations, region: Any, confidence: float | None, style: Style
) -> Figure:
    """Draw the ratio of spread to skill, with its confidence interval."""
    if field.member_count < 2:
        raise InputError("Spread needs at least two members.")
    (ratio,) = _score(field, truth, ["spread_skill"], region, confidence)
    chart = Chart(style)
    (axes,) = chart.panels
    has_interval = _curve_with_interval(chart, axes, ratio, "Ensemble", color=MEAN_COLOUR)
    _draw_calibrated_range(axes)
    if has_interval:
        _add_interval_to_legend(axes, field, confidence)
    _limit_y_axis(axes, ratio[0], min_top=1.5)
    return _finish_lead_chart(chart, field, "Spread/skill", region)


def _draw_calibrated_range(axes: Axes) -> None:
    """Draw lines at a spread/skill of 1, and 10% to either side."""
    axes.axhline(1, **_REFERENCE_LINE)
    for ratio, label in ((0.9, "Within 10% of calibrated"), (1.1, None)):
        axes.axhline(ratio, ls=":", label=label, **_REFERENCE_LINE)


def _score(
    field: ForecastField,
    truth: Observations,
    names: list[str],
    region: Any,
    confidence: float | None,
) -> xr.DataArray:
    """Score over ``(metric, statistic, lead)``. The statistics are the value and any two bounds."""
    field.area_weights(region)  # refuses several regions
    with warnings.catch_warnings():  # the legend carries this warning instead
        warnings.filterwarnings("ignore", "The intervals rest on too few blocks", XdefWarning)
        table = score(field.forecast, truth, names, region=region, confidence=confidence)
    values = only_variable(table)
    values = values.expand_dims("statistic") if confidence is None else values
    return values.transpose("metric", "statistic", "lead")


def _curve_with_interval(
    chart: Chart, axes: Axes, values: xr.DataArray, label: str, **keywords: Any
) -> bool:
    """Draw a score and its confidence interval. Returns whether there was an interval to draw."""
    hours, (value, *bounds) = lead_hours(values), values.values
    colour = chart.main_curve(axes, hours, value, label, **keywords).get_color()
    if not bounds or np.isnan(bounds).all():
        return False
    chart.band(axes, hours, *bounds, color=colour, alpha=0.2)
    return True


def _add_interval_to_legend(axes: Axes, field: ForecastField, confidence: float | None) -> None:
    caveat = "" if enough_blocks(field.ds["init"].values) else " (rough: few initial times)"
    label = f"{100 * (confidence or 0):g}% interval{caveat}"
    axes.fill([], [], color="0.5", alpha=0.3, lw=0, label=label)


def _limit_y_axis(axes: Axes, values: xr.DataArray, min_top: float = 0) -> None:
    """Show zero to at most twice the largest value, so a wide band does not flatten the curves."""
    max_top = 2 * float(values.fillna(0).max())
    axes.set_ylim(0, max(min_top, min(axes.get_ylim()[1], max_top or 1)))


def _finish_lead_chart(chart: Chart, field: ForecastField, y_label: str, region: Any) -> Figure:
    (axes,) = chart.panels
    if field.spans_days:
        hours = field.lead_hours[:: math.ceil(len(field.lead_hours) / _MAX_DAY_TICKS)]
        axes.set_xticks(hours, [f"{each / 24:g}" for each in hours])
    else:
        set_hour_ticks(axes)
    chart.label_axes(axes, lead_axis_label(field.spans_days), y_label)
    chart.legend(axes)
    chart.title(f"{field.name}{region_suffix(region)}\n{field.init_label}")
    return chart.figure


# The rank histogram


def rank_histogram(field: ForecastField, truth: Observations, region: Any, style: Style) -> Figure:
    """Draw how often the truth has each rank among the members, weighted by area."""
    field = field.on_scoring_grid(truth)
    weights, observed = field.area_weights(region), field.aligned_truth(truth)
    # Initial times are loaded one at a time, so a large store need not fit in memory.
    counts = xr.DataArray(0.0)
    for init in range(field.ds.sizes["init"]):
        truth_values = observed.isel(init=init, drop=True).compute()
        members = field.array.isel(init=init, drop=True).compute()
        counts = counts + metrics.rank_histogram(truth_values, members, weights=weights)
    if not counts.any():
        raise InputError("The truth is NaN at every valid time of the forecast.")
    chart = Chart(style)
    (axes,) = chart.panels
    bars: Keywords = {"color": MEAN_COLOUR, "width": 0.9}
    axes.bar(counts["rank"], 100 * counts / counts.sum(), **bars | style.keywords)
    axes.axhline(100 / len(counts), color=VERMILION, label="Calibrated")
    axes.set(xlim=(0.4, len(counts) + 0.6), ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    chart.label_axes(axes, "Rank of the truth among the members", "Share of the cases (%)")
    chart.legend(axes)
    chart.title(f"{field.name}{region_suffix(region)}, {field.leads_label}\n{field.init_label}")
    return chart.figure


# The probabilities of an event


def reliability(
    field: ForecastField,
    event: Event,
    truth: Observations,
    bins: int | None,
    region: Any,
    style: Style,
) -> Figure:
    """Draw the observed frequency of an event against its forecast probability."""
    if bins is None and field.member_count > _PROBABILITY_BINS:
        bins = _PROBABILITY_BINS
    table = events.reliability(**_event_arguments(field, event, truth, region), bins=bins)
    base_rate = float(table["base_rate"])
    if not 0 < round(base_rate, 9) < 1:
        _warn_of_constant_outcome(field, event)
    chart, axes = _unit_square(style, width=7.6)
    probability, frequency = table["forecast_probability"], table["observed_frequency"]
    chart.main_curve(axes, probability, frequency, "Ensemble", color=MEAN_COLOUR, marker="o")
    axes.plot([0, 1], [0, 1], label="Perfect", **_REFERENCE_LINE)
    # Halfway between the diagonal and the base rate, a point adds nothing to the Brier skill score.
    no_skill = [base_rate / 2, (1 + base_rate) / 2]
    axes.plot([0, 1], no_skill, ls="--", label="No skill", **_REFERENCE_LINE)
    axes.axhline(base_rate, ls=":", label=f"Base rate, {100 * base_rate:.2g}%", **_REFERENCE_LINE)
    _draw_sharpness(chart, table)
    chart.label_axes(axes, "Forecast probability", "Observed frequency")
    return _finish_event_chart(chart, field, event, region)


def _draw_sharpness(chart: Chart, table: xr.Dataset) -> None:
    """Add a histogram of the forecast probabilities, where it hides no point.

    That is beside the diagram on a new figure. The user's axes may have neighbours, so there it
    goes in the upper left or lower right corner, whichever is further from the points.
    """
    (axes,) = chart.panels
    excess = table["observed_frequency"] - table["forecast_probability"]
    corner = (0.11, 0.72) if excess.max() <= -excess.min() else (0.68, 0.07)
    bounds = (1.1, 0.0, 0.36, 0.32) if chart.is_new_figure else (*corner, 0.3, 0.22)
    inset = axes.inset_axes(bounds, zorder=0.8)
    width = 0.8 / table.sizes["probability"]
    inset.bar(table["probability"], 100 * table["share"], width, color="0.55", log=True)
    inset.set_title("Share of the cases (%)", fontsize=7.5, pad=2)
    inset.set_xlabel("Forecast probability" * chart.is_new_figure, fontsize=7.5)
    inset.set_xticks([0, 0.5, 1])
    inset.set_ylim(top=100)
    inset.yaxis.set_major_formatter("{x:g}")
    inset.minorticks_off()
    inset.tick_params(labelsize=7, length=2, pad=1)
    inset.spines[["top", "right"]].set_visible(False)


def roc(
    field: ForecastField, event: Event, truth: Observations, region: Any, style: Style
) -> Figure:
    """Draw the hit rate against the false alarm rate, with a point for each probability."""
    table = events.roc(**_event_arguments(field, event, truth, region))
    area = float(table["area"])
    if not np.isfinite(area):
        _warn_of_constant_outcome(field, event)
    chart, axes = _unit_square(style)
    line: Keywords = {"color": MEAN_COLOUR, "marker": "o", "markersize": 4}
    label = f"Ensemble, area {area:.3f}" if np.isfinite(area) else "Undefined"
    chart.main_curve(axes, table["false_alarm_rate"], table["hit_rate"], label, **line)
    axes.plot([0, 1], [0, 1], ls="--", label="No skill", **_REFERENCE_LINE)
    chart.label_axes(axes, "False alarm rate", "Hit rate")
    return _finish_event_chart(chart, field, event, region)


def _event_arguments(
    field: ForecastField, event: Event, truth: Observations, region: Any
) -> dict[str, Any]:
    """Return the arguments that `events.reliability` and `events.roc` share."""
    field.area_weights(region)  # refuses several regions
    field.threshold_of(event)  # refuses several thresholds
    data = {"forecast": field.forecast, "variable": field.array.name, "truth": truth}
    return data | event.keyword | {"region": region, "pool_leads": True}


def _warn_of_constant_outcome(field: ForecastField, event: Event) -> None:
    warn(
        f"The truth is never, or always, {field.event_label(event)}. Thresholds are in "
        f"the data's units ({field.data_units or 'unstated'})."
    )


def _unit_square(style: Style, width: float = 5.8) -> tuple[Chart, Axes]:
    chart = Chart(style, size=(width, 6.3))
    (axes,) = chart.panels
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect=1)
    axes.grid(False)
    return chart, axes


def _finish_event_chart(chart: Chart, field: ForecastField, event: Event, region: Any) -> Figure:
    # A point can lie anywhere in the square, so the legend goes below the label of the x axis.
    below: Keywords = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.5}
    chart.legend(chart.panels[0], ncols=2, **below)
    subject = f"{field.name} {field.event_label(event)}{region_suffix(region)}"
    chart.title(f"{subject}\n{field.init_label}, {field.leads_label}")
    return chart.figure


# A model's training and calibration


def training(
    name: str, history: xr.Dataset, spread_skill: xr.DataArray | None, style: Style
) -> Figure:
    """Draw a panel of losses for each stage of training, and up to two panels of spread/skill.

    Args:
        name: The model's name, for the title.
        history: The losses, as `Model.history` gives them.
        spread_skill: The calibration's result over ``(perturber, field, lead)``, or None for a
            model that is still training.
        style: The user's options.
    """
    stages = list(dict.fromkeys(history["stage"].values.tolist()))
    calibrations = {}
    if spread_skill is not None and spread_skill.size:
        calibrations["Each perturber's median field"] = spread_skill.median("field")
        if spread_skill.sizes["field"] > 1:
            default = spread_skill.isel(perturber=0)
            calibrations[f"Each field, with {default['perturber'].item()}"] = default
    if not (count := len(stages) + len(calibrations)):
        raise InputError(f"The model {name} has recorded no losses and no calibration yet.")
    columns = 2 if count == 4 else min(count, 3)
    size = (max(4.2 * columns, 6), 0.5 + 3.3 * math.ceil(count / columns))
    chart = Chart(style, count, columns, size)
    loss_panels, calibration_panels = chart.panels[: len(stages)], chart.panels[len(stages) :]
    for axes, stage in zip(loss_panels, stages, strict=True):
        _draw_losses(chart, axes, history.isel(record=history["stage"].values == stage))
        chart.caption(axes, stage.capitalize())
    for axes, (caption, curves) in zip(calibration_panels, calibrations.items(), strict=True):
        _draw_calibration(chart, axes, curves)
        chart.caption(axes, caption)
    chart.title(f"The model {name}")
    return chart.figure


def _draw_losses(chart: Chart, axes: Axes, records: xr.Dataset) -> None:
    """Draw one stage's losses. The steps of a fine-tuning continue from the previous run's."""
    steps, runs = records["step"].values.copy(), records["run"].values
    for run in np.unique(runs)[1:]:
        previous_end = steps[runs < run].max()
        steps[runs == run] += previous_end
        axes.axvline(previous_end, color="0.6", linewidth=0.8, linestyle=":")
    chart.curve(axes, steps, records["training_loss"], "Training", color=BLUE, linewidth=1.2)
    if records["validation_loss"].notnull().any():
        line = {"color": VERMILION, "linewidth": 1.2, "marker": "o", "markersize": 3}
        chart.curve(axes, steps, records["validation_loss"], "Validation", **line)
    low, high = axes.dataLim.intervaly
    if 0 < 10 * low < high:  # on a linear axis, a tenfold fall would flatten the end of the curve
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    chart.label_axes(axes, "Step", "Loss")
    chart.legend(axes)


def _draw_calibration(chart: Chart, axes: Axes, spread_skill: xr.DataArray) -> None:
    """Draw spread/skill by lead. The curves furthest from 1 are named, and any others are grey."""
    spread_skill, hours = spread_skill.transpose(..., "lead"), lead_hours(spread_skill)
    names = map(str, spread_skill[spread_skill.dims[0]].values)
    curves = dict(zip(names, spread_skill.values, strict=True))
    worst_first = sorted(curves, key=lambda name: -np.nansum(np.abs(curves[name] - 1)))
    colours = iter(_CURVE_COLOURS)
    for name, ratios in curves.items():
        if name in worst_first[: len(_CURVE_COLOURS)]:
            chart.curve(axes, hours, ratios, name, color=next(colours), linewidth=1.5)
        else:
            chart.curve(axes, hours, ratios, "_nolegend_", color="0.75", linewidth=0.7, zorder=1)
    _draw_calibrated_range(axes)
    axes.set_ylim(0, max(1.5, axes.get_ylim()[1]))
    set_hour_ticks(axes, max_ticks=8)
    chart.label_axes(axes, "Lead time (h)", "Spread/skill")
    chart.legend(axes, ncols=2, fontsize=8, loc="lower center")
