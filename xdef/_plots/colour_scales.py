"""The levels and colours that fit a field."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, Colormap, ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from xdef._conventions.units import conversion
from xdef._core.errors import InputError, finite_number, unknown, whole_number
from xdef._plots.styles import Display, palette

_BANDS = 16  # about as many colours as an eye can match to a colour bar
_LEAST_RAIN_MM = 0.1  # what a gauge can measure
_STANDARD_PRESSURE_HPA = 1012  # the isobar nearest to 1013.25
_EXTENDS = ("neither", "min", "max", "both")


@dataclass(frozen=True)
class Scale:
    levels: np.ndarray
    cmap: Colormap
    extend: str = "both"
    white_below: bool = False
    white_about_zero: bool = False  # or the sign of a negligible value would colour the map
    contoured: bool = False  # whether the levels are also drawn as labelled lines

    def colouring(self) -> dict[str, Any]:
        """The ``cmap`` and ``norm`` that give each band one colour."""
        below, above = self.extend in ("min", "both"), self.extend in ("max", "both")
        coloured_below, bands = below and not self.white_below, len(self.levels) - 1
        colours = self.cmap(np.linspace(0, 1, coloured_below + bands + above))
        if self.white_about_zero:
            colours[len(colours) // 2 - 1 :][:2] = 1.0
        cmap = ListedColormap(colours[coloured_below:][:bands], self.cmap.name).with_extremes(
            under="white" if self.white_below else colours[0], over=colours[-1]
        )
        return {"cmap": cmap, "norm": BoundaryNorm(self.levels, bands)}

    def lines(self, values: np.ndarray, most: int) -> np.ndarray:
        """Levels for lines. Even ones go on past the colours, into the deepest low."""
        steps = np.diff(self.levels)
        if not np.allclose(steps, steps[0]):
            return self.levels
        step = steps[0] * 2 ** max(0, math.ceil(math.log2(len(steps) / most)))
        low, high = _extent(values, 0)
        while high - low > 4 * most * step:
            step *= 2
        start = self.levels[0] % steps[0]
        start = 0 if np.isclose(start, steps[0]) else start
        return start + _multiples(low - start, high - start, step)


@dataclass(frozen=True)
class Choices:
    """What the user asked of a scale, in the figure's units."""

    cmap: str | Colormap | None = None
    levels: Any = None
    vmin: float | None = None
    vmax: float | None = None
    norm: Normalize | None = None
    extend: str | None = None
    colors: Any = None

    def applied(self, scale: Scale, values: np.ndarray) -> Scale:
        levels = self._levels(scale, values)
        extend = scale.extend
        if levels is not scale.levels:  # no value may go without a colour
            low, high = _extent(values, 0)
            below = extend in ("min", "both") or low < levels[0]
            extend = _EXTENDS[below + 2 * (extend in ("max", "both") or high > levels[-1])]
        if self.extend not in (None, *_EXTENDS):
            raise unknown("extend", self.extend, _EXTENDS)
        cmap = self._cmap() or scale.cmap
        is_usual = levels is scale.levels and cmap is scale.cmap and self.extend is None
        return replace(
            scale,
            levels=levels,
            cmap=cmap,
            extend=self.extend or extend,
            white_about_zero=scale.white_about_zero and is_usual,
        )

    def _cmap(self) -> Colormap | None:
        if self.colors is not None:
            return ListedColormap(self.colors)
        if self.cmap is None or isinstance(self.cmap, Colormap):
            return self.cmap
        if str(self.cmap).startswith("cmo."):
            import cmocean  # noqa: F401  (registers its names)
        if not isinstance(self.cmap, str) or self.cmap not in colormaps:
            raise unknown("colour map", self.cmap, colormaps)
        return colormaps[self.cmap]

    def _levels(self, scale: Scale, values: np.ndarray) -> np.ndarray:
        if np.ndim(self.levels):
            levels = np.array([finite_number("Each level", each) for each in self.levels])
            if len(levels) < 2 or (np.diff(levels) <= 0).any():
                raise InputError("levels must be a count, or at least two increasing numbers.")
            if self.vmin is not None or self.vmax is not None:
                raise InputError("Give a list of levels, or vmin and vmax, but not both.")
            return levels
        count = None if self.levels is None else whole_number("levels", self.levels, 2, 256)
        if isinstance(self.norm, BoundaryNorm):
            return np.asarray(self.norm.boundaries)
        if self.norm is not None:
            norm = copy.deepcopy(self.norm)
            norm.autoscale_None(np.ma.masked_invalid(values))
            return np.asarray(norm.inverse(np.linspace(0, 1, count or 11)))
        if self.vmin is None and self.vmax is None and count is None:
            return scale.levels
        low = scale.levels[0] if self.vmin is None else finite_number("vmin", self.vmin)
        high = scale.levels[-1] if self.vmax is None else finite_number("vmax", self.vmax)
        if low >= high:
            raise InputError(
                f"vmin ({low:g}) must be less than vmax ({high:g}), in the map's units."
            )
        if count:
            return np.linspace(low, high, count)
        usual = scale.levels
        between = (
            _round_levels(low, high)
            if np.allclose(np.diff(usual, 2), 0)
            else _one_two_five(usual[0], high)
        )
        margin = 1e-9 * (high - low)
        return np.r_[low, between[(between > low + margin) & (between < high - margin)], high]


def of_field(display: Display, values: np.ndarray) -> Scale:
    convention, (low, high) = display.convention, _extent(values)
    cmap = palette(convention.colours)
    if display.is_anomaly:
        return about_zero(values)
    if convention.span == "rain" and display.units:
        return _of_rain(display.units, high)
    if convention.span == "about zero":
        return replace(about_zero(values), cmap=cmap)
    if convention.span != "range" and low >= 0:
        return replace(from_zero(values), cmap=cmap)
    if display.interval is None:
        return Scale(_round_levels(low, high), cmap, contoured=convention.interval is not None)
    # The usual interval, or a half or double of it where that gives too few or too many bands.
    bands = (high - low) / display.interval
    factor = 0.5 if bands < 5 else 2 ** max(0, math.ceil(math.log2(bands / (1.5 * _BANDS))))
    levels = _multiples(low, high, display.interval * factor)
    if convention.colours == "pressure":  # lows and highs take the two halves of the colours
        offsets = levels[[0, -1]] - _STANDARD_PRESSURE_HPA
        start, stop = 0.5 + 0.5 * offsets / abs(offsets).max()
        cmap = ListedColormap(cmap(np.linspace(start, stop, 256)))
    return Scale(levels, cmap, contoured=True)


def about_zero(values: np.ndarray) -> Scale:
    above = _round_levels(0, np.abs(_extent(values)).max() or 1, _BANDS // 2)
    return Scale(np.r_[-above[:0:-1], above], palette("difference"), white_about_zero=True)


def from_zero(values: np.ndarray) -> Scale:
    extend = "both" if _extent(values, 0)[0] < 0 else "max"
    return Scale(_round_levels(0, max(_extent(values)[1], 0) or 1, 12), palette("spread"), extend)


def of_probability(members: int) -> Scale:
    """In percent. White is where no member passes, or under 1% of them."""
    first = 5 if members <= 10 else 2 if members <= 25 else 1
    return Scale(np.r_[first, 10:101:10], palette("probability"), "min", white_below=True)


def _of_rain(units: str, high: float) -> Scale:
    try:
        least = _LEAST_RAIN_MM * conversion("rain", "mm", units, "water", 3600)[0]
    except InputError:  # units that no one can read
        least = (high if high > 0 else 1) / 500
    levels = _one_two_five(least, max(high, 200 * least))
    return Scale(levels, palette("rain"), "both", white_below=True)


def _one_two_five(low: float, high: float) -> np.ndarray:
    """The run of 1, 2, 5, 10, 20 and so on that starts nearest to ``low`` and reaches ``high``."""
    series = np.array(
        [float(f"{digit}e{power}") for power in range(-20, 20) for digit in (1, 2, 5)]
    )
    first = np.abs(series - low).argmin()
    return series[first : np.searchsorted(series, 0.999 * high) + 1]


def _extent(values: np.ndarray, percent: float = 0.2) -> tuple[float, float]:
    """The range of all but the rarest values, which would wash the rest out."""
    known = values[np.isfinite(values)]
    if not known.size:
        return 0.0, 0.0
    low, high = np.percentile(known, [percent, 100 - percent])
    return (low, high) if low < high else (known.min(), known.max())


def _round_levels(low: float, high: float, bands: int = _BANDS) -> np.ndarray:
    if np.isclose(low, high, rtol=1e-7, atol=0):
        low, high = low - (abs(low) / 100 or 1), high + (abs(high) / 100 or 1)
    return np.asarray(MaxNLocator(bands, steps=[1, 2, 4, 5, 10]).tick_values(low, high))


def _multiples(low: float, high: float, step: float) -> np.ndarray:
    first = math.floor(low / step)
    return step * np.arange(first, max(math.ceil(high / step), first + 1) + 1)
