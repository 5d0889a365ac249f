"""Skill and calibration by lead, and the rank histogram."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xdef._core.errors import InputError, XdefWarning
from xdef._plots.charts.chart import Chart, mark_hours
from xdef._plots.colours import BLUE, GREEN, MEAN, MEMBER, VERMILION
from xdef._plots.field import ForecastField, hours_of, only
from xdef._plots.page import Keywords, Style
from xdef._plots.text import region_in_words
from xdef._verification import metrics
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
