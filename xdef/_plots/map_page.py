"""A page of map panels, and the fills, contours and colour bars that go on it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.contour import ContourSet
from matplotlib.patheffects import withStroke
from matplotlib.ticker import ScalarFormatter

from xdef._core.errors import InputError
from xdef._plots.colour_scales import Choices, Scale
from xdef._plots.field import ForecastField
from xdef._plots.map_views import PlainView, ProjectedView, View, box_of
from xdef._plots.page import TICK_SIZE, Keywords, Page, Style, fit, number

_CHOICES = [each.name for each in fields(Choices)]
_MISSING = "0.85"  # not white, which means dry


@dataclass(frozen=True)
class MapStyle(Style):
    region: Any = None
    projection: Any = None
    cells: bool = False
    contours: bool | None = None
    add_colorbar: bool = True

    @classmethod
    def of_fill(cls, options: Mapping[str, Any]) -> "MapStyle":
        return cls.of(options, Collection, [*_CHOICES, "hatches"])

    @classmethod
    def of_lines(cls, options: Mapping[str, Any]) -> "MapStyle":
        if refused := {"cmap", "norm"} & set(options):
            raise InputError(f"This map has lines and no fill, so give color, not {min(refused)}.")
        return cls.of(options, Collection, ["colors"])

    @property
    def choices(self) -> Choices:
        return Choices(**{name: self.passed[name] for name in _CHOICES if name in self.passed})

    def view(self, field: ForecastField) -> View:
        box, projection = box_of(field.horizontal, self.region, self.cells), self.projection
        if self.ax is not None:
            own = getattr(np.ravel(np.array(self.ax, dtype=object))[0], "projection", None)
            if projection is not None and projection != own:
                raise InputError("ax has its projection already. Give that to plt.subplots.")
            projection = own
        if projection is None:
            return PlainView(field.horizontal, box)
        return ProjectedView(field.horizontal, box, projection, self.cells)


class Sheet(Page):
    """``count`` maps of about ``width`` inches, with ``bars`` colour bars in each row."""

    style: MapStyle

    def __init__(
        self, style: MapStyle, view: View, count: int, columns: int, width: float, bars: int = 1
    ) -> None:
        columns = min(columns, count)
        width *= min(1, 0.7 / view.shape)  # a tall map is no taller than a wide one's page
        height, rows = width * view.shape, math.ceil(count / columns)
        across = max((width + 0.15) * columns + 0.85 * min(bars, columns) + 0.5, 6.6)
        size = (across, max((height + 0.35) * rows + 0.7, 2.4))
        super().__init__(
            style, count, columns, size, width * columns / across, subplot_kw=view.subplot
        )
        self.view, coast = view, view.coast()
        self.coasts = []
        thickness = min(0.65, 0.15 + 0.12 * self.inches(self.panels[0])[0])
        for index, axes in enumerate(self.panels):
            at_left, at_bottom = index % columns == 0, index + columns >= count
            view.prepare(
                axes,
                self.inches(axes)[0],
                at_left or not self.is_ours,
                at_bottom or not self.is_ours,
            )
            # A pale edge keeps the dark line visible on a dark fill.
            halo = withStroke(linewidth=2.5 * thickness, foreground="white", alpha=0.45)
            look: Keywords = {"color": "0.1", "lw": thickness, "path_effects": [halo], "zorder": 2}
            self.coasts += axes.plot(*coast.T, scalex=False, scaley=False, gid="coast", **look)

    def fill(self, axes: Axes, array: xr.DataArray, scale: Scale) -> Collection:
        passed = {name: value for name, value in self.style.passed.items() if name not in _CHOICES}
        options: dict[str, Any] = scale.colouring() | {"zorder": 1} | passed
        surface = self.view.cells(array) if self.style.cells else self.view.smooth(array)
        if np.isnan(surface.values).any():
            axes.set_facecolor(_MISSING)
        # The base class's methods: the surface is in the axes' own coordinates already.
        if self.style.cells:
            options.setdefault("rasterized", True)
            return Axes.pcolormesh(axes, *surface, **options)
        return Axes.contourf(axes, *surface, scale.levels, extend=scale.extend, **options)

    def outline(self, axes: Axes, array: xr.DataArray, levels: Any, **options: Any) -> ContourSet:
        look: Keywords = {"linestyles": "-", "zorder": 3}
        return Axes.contour(axes, *self.view.smooth(array), levels, **look | options)

    def isolines(self, axes: Axes, array: xr.DataArray, scale: Scale) -> list[ContourSet]:
        """Labelled contours, where the variable's convention or the user wants them."""
        if not (scale.contoured if self.style.contours is None else self.style.contours):
            return []
        width = self.inches(axes)[0]
        levels = scale.lines(
            self.view.visible(array), most=max(8, round(5.5 * width * self.view.shape))
        )
        lines = self.outline(axes, array, levels, colors="black", linewidths=0.3 + 0.05 * width)
        self._label(axes, lines, width)
        return [lines]

    def _label(self, axes: Axes, lines: ContourSet, width: float) -> None:
        """Label the lines, but not where a label would touch another or the map's edge."""
        labels = ContourSet.clabel(lines, fmt=number, fontsize=7, inline=False)
        inches = width * np.array([1, self.view.shape])
        corner, size = axes.viewLim.p0, axes.viewLim.size
        taken: list[np.ndarray] = []
        for label in labels:
            at = (np.array(label.get_position()) - corner) / size * inches
            clear = all(np.hypot(*(at - other)) > 0.4 for other in taken)
            if clear and min(*at, *(inches - at)) > 0.15:
                taken.append(at)
                label.set_path_effects([withStroke(linewidth=2, foreground="white", alpha=0.85)])
            else:
                label.set_visible(False)

    def colour_bar(self, fill: Collection, panels: list[Axes], scale: Scale, label: str) -> None:
        if not self.style.add_colorbar:
            return
        width, room = self.inches(panels[0])
        height = width * self.view.shape * math.ceil(len(panels) / self.columns)
        is_even = np.allclose(np.diff(scale.levels, 2), 0, atol=1e-6 * np.ptp(scale.levels))
        numbers = ScalarFormatter(useOffset=False, useMathText=True)
        numbers.set_powerlimits((-3, 6))
        bar = panels[0].figure.colorbar(
            fill,
            ax=panels,
            pad=0.02,
            aspect=max(height / 0.14, 8),
            shrink=1.0 if self.is_ours else min(1.0, 0.85 * height / room),
            ticks=_ticks(scale.levels, most=max(3, int(height / (0.24 if is_even else 0.15)))),
            format=numbers if is_even else lambda value, _: number(value),
            extend=scale.extend,
        )
        bar.set_label(label, fontsize=9)
        fit(bar.ax.yaxis.label, max(height, 1.2))
        bar.ax.tick_params(labelsize=TICK_SIZE, length=2.5)
        bar.ax.minorticks_off()
        bar.ax.yaxis.get_offset_text().set(fontsize=TICK_SIZE, ha="left")


def _ticks(levels: np.ndarray, most: int) -> np.ndarray:
    """Every so many levels, in step with zero."""
    stride = math.ceil(len(levels) / most)
    nearest = np.abs(levels).argmin()
    first = (nearest - round(levels[nearest] / np.median(np.diff(levels)))) % stride
    return levels[first::stride]
