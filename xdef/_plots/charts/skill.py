"""Skill and calibration by lead, and the rank histogram."""

from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xdef._core.errors import InputError
from xdef._plots.charts.chart import Chart, hours_of, mark_hours
from xdef._plots.colours import BLUE, GREEN, MEAN, MEMBER, VERMILION
from xdef._plots.field import ForecastField, only
from xdef._plots.page import Keywords, Style
from xdef._plots.text import region_in_words
from xdef._verification import metrics
from xdef._verification.regions import point_weights
from xdef._verification.score import score


def _finished(chart: Chart, field: ForecastField, quantity: str, region: Any) -> Figure:
    (axes,) = chart.panels
    mark_hours(axes)
    chart.label(axes, "Lead time (h)", quantity)
    chart.legend(axes)
    chart.heading(f"{field.name}{region_in_words(region)}\n{field.when}")
    return chart.figure


def member_rmse(field: ForecastField, truth: Any, region: Any, style: Style) -> Figure:
    over: Keywords = {
        "dim": field.horizontal.dims,
        "weights": point_weights(field.horizontal, True, region),
    }
    observed, alone = field.observed(truth), field.members.expand_dims("alone")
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


def _scored(field: ForecastField, truth: Any, names: list[str], region: Any) -> xr.DataArray:
    return only(score(field.forecast, truth, names, None, region, True, None))


def scores(field: ForecastField, truth: Any, region: Any, style: Style) -> Figure:
    values = _scored(field, truth, ["rmse", "spread_skill", "crps"], region)
    rmse, ratio, crps = values.transpose("metric", ...)
    # The mean of a few members errs by more than their spread even when they are calibrated.
    # With that allowed for, the ratio of the two curves is the metric spread_skill.
    curves = {
        "RMSE of the mean": (rmse, BLUE, "-"),
        f"Spread, adjusted for {field.size} members": (ratio * rmse, VERMILION, "--"),
        "CRPS": (crps, GREEN, "-"),
    }
    chart = Chart(style)
    (axes,) = chart.panels
    for label, (curve, colour, dashes) in curves.items():
        if curve.notnull().any():
            shown = field.display.difference(curve)
            chart.main_curve(axes, hours_of(curve), shown, label, color=colour, linestyle=dashes)
    axes.set_ylim(bottom=0)
    return _finished(chart, field, field.display.labelled("Score"), region)


def spread_skill(field: ForecastField, truth: Any, region: Any, style: Style) -> Figure:
    if field.size < 2:
        raise InputError("Spread needs at least two members.")
    (ratio,) = _scored(field, truth, ["spread_skill"], region).transpose("metric", ...)
    chart = Chart(style)
    (axes,) = chart.panels
    chart.main_curve(axes, hours_of(ratio), ratio, "Ensemble", color=MEAN)
    axes.set_ylim(0, max(1.5, 1.1 * float(ratio.max())))
    return _finished(chart, field, "Spread/skill", region)


def rank_histogram(field: ForecastField, truth: Any, region: Any, style: Style) -> Figure:
    weights = point_weights(field.horizontal, True, region)
    counts = metrics.rank_histogram(field.observed(truth), field.members, weights=weights)
    chart = Chart(style)
    (axes,) = chart.panels
    look: Keywords = {"color": MEAN, "width": 0.9}
    axes.bar(counts["rank"], 100 * counts / counts.sum(), **look | style.passed)
    axes.axhline(100 / len(counts), color=VERMILION, label="Calibrated")
    axes.set(xlim=(0.4, len(counts) + 0.6), ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    chart.label(axes, "Rank of the truth among the members", "Share of the area (%)")
    chart.legend(axes)
    chart.heading(f"{field.name}{region_in_words(region)}, {field.leads}\n{field.when}")
    return chart.figure
