"""Map panels: their layout, coastlines and colours."""

import functools
import math
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

from xdef._plots.subject import Subject

MEMBER, MEAN, TRUTH, OTHER = "0.7", "#0072B2", "#D55E00", "#009E73"  # safe for colour blindness
_SIGNED = ("component_of_wind", "vorticity", "vertical_velocity")


@functools.cache
def _coastlines() -> np.ndarray:
    """Natural Earth's 1:110m land outline (public domain), as points with NaN between lines."""
    return np.load(Path(__file__).with_name("coastlines.npy"))


def panels(
    subject: Subject, count: int, columns: int, width: float = 5.0
) -> tuple[Figure, list[Axes]]:
    """``count`` empty maps, each ``width`` inches wide."""
    grid = subject.horizontal.grid
    west, east = (-180, 180) if grid.periodic else grid.longitude_edges[[0, -1]]
    south, north = grid.latitude_edges[[0, -1]]
    stretch = 1 if grid.periodic else 1 / math.cos(math.radians((south + north) / 2))
    columns = min(columns, count)
    rows, height = (
        math.ceil(count / columns),
        0.72 * width * min(stretch * (north - south) / (east - west), 1.2),
    )
    size = (width * columns, (height + 0.4) * rows + 0.5)
    figure, table = plt.subplots(rows, columns, figsize=size, squeeze=False)
    figure.set_layout_engine("compressed", w_pad=0.1, h_pad=0.06)
    for index, axes in enumerate(table.flat):
        if index >= count:
            axes.remove()
            continue
        axes.set(xlim=(west, east), ylim=(south, north), aspect=stretch)
        for turn in (0, 360):
            axes.plot(
                _coastlines()[:, 0] + turn, _coastlines()[:, 1], color="0.15", lw=0.5, zorder=3
            )
        for axis, limits, sides in (
            (axes.xaxis, east - west, "WE"),
            (axes.yaxis, north - south, "SN"),
        ):
            axis.set_major_locator(
                MultipleLocator(90 if limits > 200 else 45)
                if limits > 150
                else MaxNLocator(4, steps=[1, 2, 5, 10])
            )
            axis.set_major_formatter(functools.partial(_degrees, sides=sides))
        axes.tick_params(
            labelsize=8, labelleft=index % columns == 0, labelbottom=index + columns >= count
        )
    return figure, list(table.flat[:count])


def _degrees(value: float, _: Any = None, sides: str = "WE") -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):.4g}°" + ("" if value in (0, -180) else sides[int(value > 0)])


def place(latitude: float, longitude: float) -> str:
    return f"{_degrees(round(latitude, 1), sides='SN')} {_degrees(round(longitude, 1))}"


def on_map(subject: Subject, array: xr.DataArray) -> xr.DataArray:
    """``array`` over ascending ``y, x``. A periodic field is centred on Greenwich, with no seam."""
    own = subject.horizontal
    values = array.transpose(*own.dims).values[own.rows][:, own.columns]
    east = np.array(own.grid.longitude)
    if own.grid.periodic:
        values, east = (
            np.tile(values, 3),
            np.r_[east - 720, east - 360, east] + 360 * (east[0] < 90),
        )
        shown = np.abs(east) <= 180 + 1.5 * np.diff(east).max()
        values, east = values[:, shown], east[shown]
    return xr.DataArray(values, {"y": list(own.grid.latitude), "x": east}, ("y", "x"))


def shade(axes: Axes, subject: Subject, array: xr.DataArray, title: str, **colours: Any) -> Any:
    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    mesh = on_map(subject, array).plot.pcolormesh(
        ax=axes, add_colorbar=False, add_labels=False, rasterized=True, **colours
    )
    axes.set(**limits)
    axes.set_title(title, fontsize=10)
    return mesh


def colour_bar(figure: Figure, mesh: Any, axes: Any, label: str) -> None:
    bar = figure.colorbar(mesh, ax=axes, pad=0.02, aspect=18 if isinstance(axes, Axes) else 30)
    bar.set_label(label, fontsize=9)
    bar.formatter.set_powerlimits((-3, 6))  # type: ignore[attr-defined]
    bar.ax.tick_params(labelsize=8)
    bar.ax.yaxis.get_offset_text().set(fontsize=8, ha="left")


def _reach(*arrays: xr.DataArray) -> np.ndarray:
    """The range of all but the rarest values, which would wash the rest out."""
    return np.nanpercentile(np.concatenate([array.values.ravel() for array in arrays]), [0.2, 99.8])


def field_colours(subject: Subject, *arrays: xr.DataArray) -> dict[str, Any]:
    if subject.channel.non_negative:
        return size_colours(*arrays) | {"cmap": "YlGnBu"}
    if subject.channel.variable.endswith(_SIGNED):
        return error_colours(*arrays) | {"cmap": "PuOr_r"}
    low, high = _reach(*arrays)
    cmap = "RdYlBu_r" if subject.channel.variable.endswith("temperature") else "viridis"
    return {"cmap": cmap, "vmin": low, "vmax": high, "center": False, "extend": "both"}


def error_colours(*arrays: xr.DataArray) -> dict[str, Any]:
    size = np.abs(_reach(*arrays)).max() or 1.0
    return {"cmap": "RdBu_r", "vmin": -size, "vmax": size, "extend": "both"}


def size_colours(*arrays: xr.DataArray) -> dict[str, Any]:
    return {"cmap": "YlOrBr", "vmin": 0, "vmax": _reach(*arrays)[1] or 1.0, "extend": "max"}
