"""The figures that are maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from xdef._core.errors import InputError, finite_number, listing
from xdef._plots.canvas import colour_bar, on_map, outline, panels, shade
from xdef._plots.colours import MEAN, TRUTH, error_colours, field_colours, size_colours
from xdef._plots.subject import Subject

Layers = dict[str, tuple[xr.DataArray, dict[str, Any]]]  # each panel's field and colours, by title


def _moments(subject: Subject) -> tuple[xr.DataArray, xr.DataArray]:
    members = subject.members.astype(float)
    return members.mean("member"), members.std("member", ddof=min(1, members.sizes["member"] - 1))


def _small_multiples(
    subject: Subject, arrays: dict[str, xr.DataArray], title: str, columns: int, width: float
) -> Figure:
    figure, maps = panels(subject, len(arrays), columns, width)
    colours = field_colours(subject, *arrays.values())
    for axes, (label, array) in zip(maps, arrays.items(), strict=True):
        mesh = shade(axes, subject, array, label, **colours)
    colour_bar(figure, mesh, maps, subject.units, colours["extend"])
    figure.suptitle(title)
    return figure


def snapshots(subject: Subject, leads: Any, member: int | None) -> Figure:
    numbers = subject.forecast["member"].values.tolist()
    member = numbers[0] if member is None else member
    if member not in numbers:
        raise InputError(f"The forecast has no member {member}, only {listing(numbers)}.")
    if leads is None:
        evenly = np.linspace(0, len(subject.hours) - 1, 4).round().astype(int)
        leads = subject.hours[np.unique(evenly)]
    moments = [subject.at(hours) for hours in subject.over(leads).hours]
    arrays = {
        each.when.replace("valid", "Valid"): each.members.sel(member=member) for each in moments
    }
    unperturbed = subject.forecast.attrs.get("perturber") == "none"
    which = "deterministic run" if unperturbed else f"member {member}"
    return _small_multiples(subject, arrays, f"{subject.name}, {which}", 2, 5.0)


def stamps(subject: Subject, count: int) -> Figure:
    shown = subject.members.isel(member=slice(count))
    arrays = {f"Member {number}": shown.sel(member=number) for number in shown["member"].values}
    return _small_multiples(subject, arrays, subject.title, 4, 3.0)


def _summary(subject: Subject, layers: Layers) -> tuple[Figure, list[Any]]:
    figure, maps = panels(subject, len(layers), 2, 5.5)
    meshes = []
    for letter, axes, (label, (array, colours)) in zip("abcd", maps, layers.items(), strict=False):
        meshes.append(shade(axes, subject, array, f"({letter}) {label}", **colours))
        colour_bar(figure, meshes[-1], axes, subject.units, colours["extend"])
    figure.suptitle(subject.title)
    return figure, meshes


def _layers(subject: Subject, truth: Any) -> Layers:
    mean, spread = _moments(subject)
    observed = mean if truth is None else subject.observed(truth)
    colours = field_colours(subject, mean, observed)
    count = subject.members.sizes["member"]
    layers = {f"Mean of {count} members" if count > 1 else "Forecast": (mean, colours)}
    if truth is not None:
        layers["Truth"] = (observed, colours)
        layers["Error (forecast minus truth)"] = (mean - observed, error_colours(mean - observed))
    if count > 1:
        layers["Spread (standard deviation)"] = (spread, size_colours(spread))
    return layers


def summary(subject: Subject, truth: Any) -> Figure:
    return _summary(subject, _layers(subject, truth))[0]


def animation(subject: Subject, truth: Any) -> FuncAnimation:
    layers = _layers(subject, truth)  # over every lead, so that the colours hold still
    moments = [subject.at(hours) for hours in subject.hours.tolist()]
    first = {label: (array.isel(lead=0), colours) for label, (array, colours) in layers.items()}
    figure, meshes = _summary(moments[0], first)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")

    def show(frame: int) -> list[Any]:
        for mesh, (array, _) in zip(meshes, layers.values(), strict=True):
            mesh.set_array(on_map(subject, array.isel(lead=frame)).values)
        figure.texts[0].set_text(moments[frame].title)
        return meshes

    return FuncAnimation(figure, show, len(moments), interval=250)


def spaghetti(subject: Subject, threshold: float | None, truth: Any) -> Figure:
    mean = _moments(subject)[0]
    median = float(f"{float(mean.median()):.3g}")
    value = median if threshold is None else finite_number("threshold", threshold)
    members = list(subject.members.transpose("member", ...))
    lines = {
        "Members": (members, MEAN, *((0.9, 0.7) if len(members) <= 16 else (0.5, 0.45))),
        "Mean": ([mean], "black", 1.6, 1.0),
    }
    if truth is not None:
        lines["Truth"] = ([subject.observed(truth)], TRUTH, 1.6, 1.0)
    figure, (axes,) = panels(subject, 1, 1, 10.0)
    for coast in axes.lines:
        coast.set(color="0.6", zorder=1)
    handles = []
    for label, (arrays, colour, width, alpha) in lines.items():
        for array in arrays:
            outline(axes, subject, array, value, colors=colour, linewidths=width, alpha=alpha)
        handles.append(Line2D([], [], color=colour, lw=width + 0.3, label=label))
    axes.legend(
        handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.06), ncols=3, frameon=False
    )
    axes.set_title(f"{subject.title}\nThe {value:g} {subject.units} contour")
    return figure


def exceedance(subject: Subject, threshold: float, truth: Any) -> Figure:
    threshold = finite_number("threshold", threshold)
    figure, (axes,) = panels(subject, 1, 1, 9.0)
    chance = 100 * (subject.members > threshold).mean("member")
    tenths = colormaps["PuBu"].resampled(10)  # levels= would leave 100% blank
    mesh = shade(axes, subject, chance, "", cmap=tenths, vmin=0, vmax=100)
    colour_bar(figure, mesh, axes, "Probability (%)")
    title = f"{subject.title}\nShare of members above {threshold:g} {subject.units}"
    if truth is not None:
        outline(axes, subject, subject.observed(truth), threshold, colors=TRUTH, linewidths=1.2)
        title += ", and the truth's contour"
    axes.set_title(title)
    return figure
