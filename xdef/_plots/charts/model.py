"""How a model's training went, and how well its perturbers are calibrated."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from xdef._core.errors import InputError
from xdef._plots.charts.chart import Chart, mark_hours
from xdef._plots.charts.skill import mark_calibrated
from xdef._plots.colours import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION
from xdef._plots.field import hours_of
from xdef._plots.page import Style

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
