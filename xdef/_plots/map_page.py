"""A page of maps, and the fills, contours and colour bars that go on it.

Every panel of a `MapPage` shows the same area, which a `map_views.MapView` defines.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter

from xdef._core.errors import InputError
from xdef._plots.colour_scales import ColourScale, ScaleOptions
from xdef._plots.field import ForecastField
from xdef._plots.map_views import LatLonView, MapView, ProjectedView, map_extent
from xdef._plots.page import (
    TEXT_HALO,
    TICK_SIZE,
    Keywords,
    Page,
    Style,
    disable_tex,
    format_number,
    wrap,
)

_SCALE_OPTIONS = [each.name for each in fields(ScaleOptions)]
_MISSING_COLOUR = "0.85"  # grey, because white means no precipitation
_OVERLAY_COLOUR = "#0050B5"  # a blue that stands out on the reds of the spread


@dataclass(frozen=True)
class MapStyle(Style):
    """The options that maps take, beyond those of every figure."""

    region: Any = None
    projection: Any = None
    cells: bool = False
    contours: bool | None = None
    add_colorbar: bool = True

    @classmethod
    def for_fill(cls, options: Mapping[str, Any], field: ForecastField) -> "MapStyle":
        """Parse the options of a filled map.

        A direction is drawn as cells, as contours would pass through 180° between 350° and 10°.
        """
        style = cls.parse(options, Collection, [*_SCALE_OPTIONS, "hatches"])
        if style.contours:
            field.require_no_direction("contours")
        return style if field.display.full_turn is None else replace(style, cells=True)

    @classmethod
    def for_lines(cls, options: Mapping[str, Any]) -> "MapStyle":
        """Parse the options of a map that has only contour lines."""
        if refused := {"cmap", "norm"} & set(options):
            raise InputError(f"This map has lines and no fill, so give color, not {min(refused)}.")
        return cls.parse(options, Collection, ["colors"])

    @property
    def scale_options(self) -> ScaleOptions:
        """The options that change the colour scale."""
        names = [name for name in _SCALE_OPTIONS if name in self.keywords]
        return ScaleOptions(**{name: self.keywords[name] for name in names})

    def draws_isolines(self, scale: ColourScale) -> bool:
        """Tell whether a field on this scale gets labelled contour lines."""
        return scale.has_isolines if self.contours is None else self.contours

    def view(self, field: ForecastField) -> MapView:
        """Return the view of the field's grid for this region and projection."""
        extent, projection = map_extent(field.horizontal, self.region, self.cells), self.projection
        if self.ax is not None:
            of_axes = getattr(np.ravel(np.array(self.ax, dtype=object))[0], "projection", None)
            if projection is not None and projection != of_axes:
                raise InputError(
                    "The projection of existing axes cannot be changed. Pass it to plt.subplots."
                )
            projection = of_axes
        if projection is None:
            return LatLonView(field.horizontal, extent)
        return ProjectedView(field.horizontal, extent, projection, self.cells)


class MapPage(Page):
    """A table of maps with coastlines.

    Args:
        style: The user's options.
        view: The area and projection of every map.
        count: The number of maps.
        columns: The most maps in one row.
        width: The approximate width of each map, in inches.
        colour_bars: The number of colour bars in each row, for which room is left.
    """

    style: MapStyle

    def __init__(
        self,
        style: MapStyle,
        view: MapView,
        count: int,
        columns: int,
        width: float,
        colour_bars: int = 1,
    ) -> None:
        columns = min(columns, count)
        width *= min(1, 0.7 / view.aspect)  # a tall map is made narrower, to limit its height
        height, rows = width * view.aspect, math.ceil(count / columns)
        page_width = max((width + 0.15) * columns + 0.85 * min(colour_bars, columns) + 0.5, 6.6)
        size = (page_width, max((height + 0.35) * rows + 0.7, 2.4))
        fraction = width * columns / page_width
        super().__init__(style, count, columns, size, fraction, subplot_kw=view.subplot_keywords)
        self.view, points = view, view.coastlines()
        self.coastlines: list[Line2D] = []
        thickness = min(0.65, 0.15 + 0.12 * self.panel_size(self.panels[0])[0])
        # A pale edge keeps the dark line visible on a dark fill.
        halo = withStroke(linewidth=2.5 * thickness, foreground="white", alpha=0.45)
        line: Keywords = {"color": "0.1", "lw": thickness, "path_effects": [halo], "zorder": 2}
        for index, axes in enumerate(self.panels):
            view.set_up(
                axes,
                self.panel_size(axes)[0],
                label_left=index % columns == 0 or not self.is_new_figure,
                label_bottom=index + columns >= count or not self.is_new_figure,
            )
            self.coastlines += axes.plot(*points.T, scalex=False, scaley=False, gid="coast", **line)

    def fill(self, axes: Axes, array: xr.DataArray, scale: ColourScale) -> Collection:
        """Colour a map by a field, as filled contours or as grid cells."""
        user = {k: value for k, value in self.style.keywords.items() if k not in _SCALE_OPTIONS}
        keywords: Keywords = scale.cmap_and_norm() | {"zorder": 1} | user
        raster = self.view.cells(array) if self.style.cells else self.view.smooth(array)
        if np.isnan(raster.values).any():
            axes.set_facecolor(_MISSING_COLOUR)
        # The methods of Axes bypass cartopy's, since the raster is already projected.
        if self.style.cells:
            keywords.setdefault("rasterized", True)
            return Axes.pcolormesh(axes, *raster, **keywords)
        return Axes.contourf(axes, *raster, scale.levels, extend=scale.extend, **keywords)

    def contour(self, axes: Axes, array: xr.DataArray, levels: Any, **keywords: Any) -> ContourSet:
        """Draw unlabelled contour lines of a field."""
        defaults: Keywords = {"linestyles": "-", "zorder": 3}
        return Axes.contour(axes, *self.view.smooth(array), levels, **defaults | keywords)

    def isolines(
        self, axes: Axes, array: xr.DataArray, scale: ColourScale, is_overlay: bool = False
    ) -> list[ContourSet]:
        """Draw labelled contours, if they are customary for the field or the user asks for them.

        The coastlines turn grey, so that they are not taken for contours. An overlay is of another
        field than the fill, so no change of colour follows its lines. They are blue and thicker.
        """
        if not self.style.draws_isolines(scale):
            return []
        width = self.panel_size(axes)[0]
        max_lines = max(8, round(5.5 * width * self.view.aspect))
        levels = scale.isoline_levels(self.view.visible_values(array), max_lines)
        colour, thickness = (_OVERLAY_COLOUR, 0.6) if is_overlay else ("black", 0.45)
        self.coastlines[self.panels.index(axes)].set_color("0.33")
        lines = self.contour(
            axes, array, levels, colors=colour, linewidths=thickness + 0.05 * width
        )
        self._label_isolines(axes, lines, width)
        return [lines]

    def _label_isolines(self, axes: Axes, lines: ContourSet, width: float) -> None:
        """Label the lines, and hide each label that would touch another or the edge of the map."""
        inches = width * np.array([1, self.view.aspect])

        def position_of(text: Text) -> np.ndarray:
            return (np.array(text.get_position()) - axes.viewLim.p0) / axes.viewLim.size * inches

        occupied = [position_of(text) for text in axes.texts]  # latitudes and longitudes
        for label in ContourSet.clabel(lines, fmt=format_number, fontsize=7, inline=False):
            position = position_of(label)
            is_free = all(np.hypot(*(position - other)) > 0.4 for other in occupied)
            if is_free and min(*position, *(inches - position)) > 0.15:
                occupied.append(position)
                label.set(**TEXT_HALO)
            else:
                label.set_visible(False)

    def colour_bar(
        self, fill: Collection, panels: list[Axes], scale: ColourScale, label: str
    ) -> None:
        """Add one colour bar to the right of ``panels``, unless the user turned it off."""
        if not self.style.add_colorbar:
            return
        width, panel_height = self.panel_size(panels[0])
        height = width * self.view.aspect * math.ceil(len(panels) / self.columns)
        is_even = np.allclose(np.diff(scale.levels, 2), 0, atol=1e-6 * np.ptp(scale.levels))
        formatter = ScalarFormatter(useOffset=False, useMathText=True)
        formatter.set_powerlimits((-3, 6))
        bar = panels[0].figure.colorbar(
            fill,
            ax=panels,
            pad=0.02,
            aspect=max(height / 0.14, 8),
            shrink=1.0 if self.is_new_figure else min(1.0, 0.85 * height / panel_height),
            ticks=_ticks(scale.levels, max(3, int(height / (0.24 if is_even else 0.15)))),
            format=formatter if is_even else lambda value, _: format_number(value),
            extend=scale.extend,
        )
        bar.set_label(label, fontsize=9)
        wrap(bar.ax.yaxis.label, max(height, 1.2))
        bar.ax.tick_params(labelsize=TICK_SIZE, length=2.5)
        bar.ax.minorticks_off()
        bar.ax.yaxis.get_offset_text().set(fontsize=TICK_SIZE, ha="left")

    def legend(self, handles: list[Line2D]) -> None:
        """Add a legend below the first map."""
        position: Keywords = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3}
        legend = self.panels[0].legend(
            handles=handles, borderaxespad=1.8, frameon=False, fontsize=9, **position
        )
        disable_tex(legend)


def _ticks(levels: np.ndarray, max_ticks: int) -> np.ndarray:
    """Pick every n-th level as a tick, such that the series would pass through zero."""
    stride = math.ceil(len(levels) / max_ticks)
    nearest = np.abs(levels).argmin()
    first = (nearest - round(levels[nearest] / np.median(np.diff(levels)))) % stride
    return levels[first::stride]
