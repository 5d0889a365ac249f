"""The figures that are curves over lead time, and the rank histogram."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

from xdef._core.errors import InputError, finite_number
from xdef._plots.canvas import place
from xdef._plots.colours import MEAN, MEMBER, OTHER, TRUTH
from xdef._plots.subject import Subject
from xdef._verification import metrics
from xdef._verification.score import score

_TICK_HOURS = (1, 3, 6, 12, 24, 48, 120, 240)


def _chart(title: str, quantity: str) -> tuple[Figure, Axes]:
    figure, axes = plt.subplots(figsize=(7.5, 4), layout="constrained")
    axes.set(xlabel="Lead time (h)", ylabel=quantity)
    axes.set_title(title, fontsize=11)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-2, 6), useMathText=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    return figure, axes


def _curve(
    axes: Axes, array: xr.DataArray, label: str, colour: str, width: float = 2.0, **style: Any
) -> None:
    """One line, or one for each member under a single label. Leads with no value are bridged."""
    array = array.dropna("lead", how="all").transpose("lead", ...)
    hours = array["lead"].values / np.timedelta64(1, "h")
    marker = "o" if len(hours) < 3 else None
    lines = axes.plot(hours, array.values, color=colour, lw=width, marker=marker, **style)
    lines[0].set_label(label)
    span = np.ptp(axes.get_xlim())
    spacing = next((each for each in _TICK_HOURS if span < 11 * each), None)
    axes.xaxis.set_major_locator(MultipleLocator(spacing) if spacing else MaxNLocator())
    axes.legend(edgecolor="none", fontsize=9)


def _ensemble_curves(subject: Subject, reduce: Any, truth: Any, title: str) -> Figure:
    heading = f"{subject.name}, {title}\n{subject.when}"
    figure, axes = _chart(heading, subject.labelled(subject.quantity))
    members = reduce(subject.members)
    _curve(axes, members, f"{members.sizes['member']} members", MEMBER, 0.6)
    _curve(axes, members.mean("member"), "Ensemble mean", MEAN)
    if truth is not None:
        _curve(axes, reduce(subject.observed(truth)), "Truth", TRUTH)
    return figure


def domain_average(subject: Subject, truth: Any) -> Figure:
    return _ensemble_curves(subject, subject.area_mean, truth, "domain average")


def plume(subject: Subject, latitude: float, longitude: float, truth: Any) -> Figure:
    latitude, longitude = finite_number("latitude", latitude), finite_number("longitude", longitude)
    own = subject.horizontal
    south, north = own.grid.latitude_edges[[0, -1]]
    west, east = own.grid.longitude_edges[[0, -1]]
    if not south <= latitude <= north or (longitude - west) % 360 > east - west:
        raise InputError(
            f"Latitude {latitude:g}, longitude {longitude:g} is outside the grid {own.grid}."
        )
    row = int(np.abs(own.latitude.values - latitude).argmin())
    column = int(np.abs((own.longitude.values - longitude + 180) % 360 - 180).argmin())
    point = dict(zip(own.dims, (row, column), strict=True))
    where = f"grid point {place(float(own.latitude[row]), float(own.longitude[column]))}"
    return _ensemble_curves(subject, lambda array: array.isel(point), truth, where)


def member_rmse(subject: Subject, truth: Any) -> Figure:
    errors = subject.members - subject.observed(truth)
    each = subject.area_mean(errors**2) ** 0.5
    figure, axes = _chart(subject.title, subject.labelled("RMSE"))
    _curve(axes, each, "Each member", MEMBER, 0.6)
    _curve(axes, each.mean("member"), "Average of those", OTHER)
    _curve(axes, subject.area_mean(errors.mean("member") ** 2) ** 0.5, "Ensemble mean", MEAN)
    axes.set_ylim(bottom=0)
    return figure


def _scored(subject: Subject, truth: Any, names: list[str]) -> xr.DataArray:
    return next(iter(score(subject.forecast, truth, names, None, None, True, None).values()))


def scores(subject: Subject, truth: Any) -> Figure:
    lines = {
        "rmse": ("RMSE of the mean", MEAN, "-"),
        "spread": ("Spread", TRUTH, "--"),
        "crps": ("CRPS", OTHER, "-"),
    }
    values = _scored(subject, truth, list(lines))
    figure, axes = _chart(subject.title, subject.labelled("Score"))
    for name, (label, colour, dashes) in lines.items():
        if values.sel(metric=name).notnull().any():
            _curve(axes, values.sel(metric=name), label, colour, ls=dashes)
    axes.set_ylim(bottom=0)
    return figure


def spread_skill(subject: Subject, truth: Any) -> Figure:
    if subject.forecast.sizes["member"] < 2:
        raise InputError("Spread needs at least two members.")
    ratio = _scored(subject, truth, ["spread_skill"]).squeeze("metric")
    figure, axes = _chart(subject.title, "Spread/skill")
    axes.axhspan(0.9, 1.1, color="0.9", label="Within 10% of calibrated")
    axes.axhline(1, color="0.4", lw=0.8)
    _curve(axes, ratio, "Ensemble", MEAN)
    axes.set_ylim(0, max(1.5, 1.1 * float(ratio.max())))
    return figure


def rank_histogram(subject: Subject, truth: Any) -> Figure:
    observed, hours = subject.observed(truth), subject.hours
    counts = metrics.rank_histogram(observed, subject.members, weights=subject.horizontal.weights)
    leads = f"lead {hours[0]:g} h" if len(hours) == 1 else f"leads {hours[0]:g} to {hours[-1]:g} h"
    figure, axes = _chart(f"{subject.name}, {leads}\n{subject.when}", "Share of the area (%)")
    axes.bar(counts["rank"], 100 * counts / counts.sum(), color=MEAN, width=0.9)
    axes.axhline(100 / len(counts), color=TRUTH, label="Calibrated")
    axes.set(xlabel="Rank of the truth among the members", ylim=(0, 1.15 * axes.get_ylim()[1]))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlim(0.4, len(counts) + 0.6)
    axes.legend(edgecolor="none", fontsize=9)
    return figure
