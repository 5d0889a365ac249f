"""The figures that are maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from xdef._core.errors import InputError, listing
from xdef._plots import canvas
from xdef._plots.canvas import colour_bar, field_colours, panels, shade
from xdef._plots.subject import Subject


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
    colour_bar(figure, mesh, maps, subject.units)
    figure.suptitle(title)
    return figure


def snapshots(subject: Subject, leads: Any, member: int | None) -> Figure:
    numbers = subject.forecast["member"].values.tolist()
    member = numbers[0] if member is None else member
    if member not in numbers:
        raise InputError(f"The forecast has no member {member}, only {listing(numbers)}.")
    if leads is None:
        leads = subject.hours[
            np.unique(np.linspace(0, len(subject.hours) - 1, 4).round().astype(int))
        ].tolist()
    moments = [subject.at(lead) for lead in (leads if isinstance(leads, list | tuple) else [leads])]
    arrays = {
        each.when[0].upper() + each.when[1:]: each.members.sel(member=member) for each in moments
    }
    which = (
        "deterministic run"
        if subject.forecast.attrs.get("perturber") == "none"
        else f"member {member}"
    )
    return _small_multiples(subject, arrays, f"{subject.name}, {which}", 2, 5.0)


def stamps(subject: Subject, count: int) -> Figure:
    shown = subject.members.isel(member=slice(count))
    arrays = {f"Member {number}": shown.sel(member=number) for number in shown["member"].values}
    return _small_multiples(subject, arrays, subject.title, 4, 3.0)


def _summary(
    subject: Subject, layers: dict[str, tuple[xr.DataArray, dict[str, Any]]]
) -> tuple[Figure, list[Any]]:
    figure, maps = panels(subject, len(layers), 2, 5.5)
    meshes = []
    for axes, (label, (array, colours)) in zip(maps, layers.items(), strict=True):
        meshes.append(shade(axes, subject, array, label, **colours))
        colour_bar(figure, meshes[-1], axes, subject.units)
    figure.suptitle(subject.title)
    return figure, meshes


def _layers(subject: Subject, truth: Any) -> dict[str, tuple[xr.DataArray, dict[str, Any]]]:
    mean, spread = _moments(subject)
    observed = mean if truth is None else subject.observed(truth)
    colours = field_colours(subject, mean, observed)
    layers = {f"Mean of {subject.members.sizes['member']} members": (mean, colours)}
    if truth is not None:
        layers["Truth"] = (observed, colours)
        layers["Error (mean less truth)"] = (mean - observed, canvas.error_colours(mean - observed))
    return layers | {"Spread (standard deviation)": (spread, canvas.size_colours(spread))}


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
            mesh.set_array(canvas.on_map(subject, array.isel(lead=frame)).values)
        figure.texts[0].set_text(moments[frame].title)
        return meshes

    return FuncAnimation(figure, show, len(moments), interval=250)


def spaghetti(subject: Subject, threshold: float | None, truth: Any) -> Figure:
    mean = _moments(subject)[0]
    value = float(f"{float(mean.median()):.3g}") if threshold is None else threshold
    styles = {
        "Members": (canvas.MEAN, 0.5, 0.45),
        "Mean": ("black", 1.6, 1.0),
        "Truth": (canvas.TRUTH, 1.6, 1.0),
    }
    groups = {"Members": list(subject.members.transpose("member", ...)), "Mean": [mean]}
    groups |= {} if truth is None else {"Truth": [subject.observed(truth)]}
    figure, (axes,) = panels(subject, 1, 1, 10.0)
    for line in axes.lines:
        line.set_color("0.6")
        line.set_zorder(1)
    for label, arrays in groups.items():
        colour, width, alpha = styles[label]
        for array in arrays:
            field = canvas.on_map(subject, array)
            axes.contour(
                field["x"],
                field["y"],
                field,
                [value],
                colors=colour,
                linewidths=width,
                alpha=alpha,
                linestyles="-",
            )
    handles = [
        Line2D([], [], color=styles[label][0], lw=styles[label][1] + 0.3, label=label)
        for label in groups
    ]
    axes.legend(
        handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.06), ncols=3, frameon=False
    )
    axes.set_title(f"{subject.title}\nThe {value:g} {subject.units} contour")
    return figure


def exceedance(subject: Subject, threshold: float, truth: Any) -> Figure:
    figure, (axes,) = panels(subject, 1, 1, 9.0)
    chance = 100 * (subject.members > threshold).mean("member")
    mesh = shade(
        axes, subject, chance, "", cmap="PuBu", levels=np.linspace(0, 100, 11), extend="neither"
    )
    colour_bar(figure, mesh, axes, "Probability (%)")
    title = f"{subject.title}\nShare of members above {threshold:g} {subject.units}"
    if truth is not None:
        field = canvas.on_map(subject, subject.observed(truth))
        axes.contour(
            field["x"],
            field["y"],
            field,
            [threshold],
            colors=canvas.TRUTH,
            linewidths=1.2,
            linestyles="-",
        )
        title += ", and the truth's contour"
    axes.set_title(title)
    return figure
