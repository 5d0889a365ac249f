"""The figure of a model: the losses of its training, and the spread/skill of its calibration."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xdef._core.errors import InputError
from xdef._plots.display import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION
from xdef._plots.field import lead_hours
from xdef._plots.page import Chart, Style, set_hour_ticks
from xdef._plots.skill import draw_calibrated_range

_CURVE_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "0.2")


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
    draw_calibrated_range(axes)
    axes.set_ylim(0, max(1.5, axes.get_ylim()[1]))
    set_hour_ticks(axes, max_ticks=8)
    chart.label_axes(axes, "Lead time (h)", "Spread/skill")
    chart.legend(axes, ncols=2, fontsize=8, loc="lower center")
