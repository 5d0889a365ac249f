"""Map panels: their layout, coastlines and shading."""

import functools
import math
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator, ScalarFormatter

from xdef._plots.subject import Subject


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
    rows = math.ceil(count / columns)
    height = 0.72 * width * min(stretch * (north - south) / (east - west), 1.2)
    size = (width * columns, (height + 0.4) * rows + 0.5)
    figure, table = plt.subplots(rows, columns, figsize=size, squeeze=False)
    figure.set_layout_engine("compressed", w_pad=0.1, h_pad=0.06)
    for axes in table.flat[count:]:
        axes.remove()
    coast_east, coast_north = _coastlines().T
    for index, axes in enumerate(table.flat[:count]):
        axes.set(xlim=(west, east), ylim=(south, north), aspect=stretch)
        for turn in (0, 360):
            axes.plot(coast_east + turn, coast_north, color="0.15", lw=0.5, zorder=3)
        _mark_degrees(axes.xaxis, east - west, "WE")
        _mark_degrees(axes.yaxis, north - south, "SN")
        at_left, at_bottom = index % columns == 0, index + columns >= count
        axes.tick_params(labelsize=8, labelleft=at_left, labelbottom=at_bottom)
    return figure, list(table.flat[:count])


def _mark_degrees(axis: Axis, extent: float, sides: str) -> None:
    if extent > 150:
        axis.set_major_locator(MultipleLocator(90 if extent > 200 else 45))
    else:
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(functools.partial(_degrees, sides=sides))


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
        values = np.tile(values, 3)
        east = np.r_[east - 720, east - 360, east] + 360 * (east[0] < 90)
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


def outline(axes: Axes, subject: Subject, array: xr.DataArray, value: float, **style: Any) -> None:
    field = on_map(subject, array)
    axes.contour(field["x"], field["y"], field, [value], linestyles="-", **style)


def colour_bar(figure: Figure, mesh: Any, axes: Any, label: str, extend: str = "neither") -> None:
    aspect = 18 if isinstance(axes, Axes) else 30
    numbers = ScalarFormatter(useOffset=False, useMathText=True)
    numbers.set_powerlimits((-2, 6))
    bar = figure.colorbar(mesh, ax=axes, pad=0.02, aspect=aspect, extend=extend, format=numbers)
    bar.set_label(label, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    bar.ax.yaxis.get_offset_text().set(fontsize=8, ha="left")
