"""The contour levels and colours of a filled map.

The functions of this module choose a default `ColourScale` from the values on a map.
`ScaleOptions` then applies the user's ``levels``, ``cmap`` and similar options to that default.
All values are in the units of the figure.
"""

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
from xdef._plots.display import Display, palette

_BANDS = 16  # about as many colours as a reader can match to a colour bar
_LEAST_RAIN_MM = 0.1  # the least that a rain gauge measures
_STANDARD_PRESSURE_HPA = 1012  # the isobar nearest to 1013.25
_EXTENDS = ("neither", "min", "max", "both")


@dataclass(frozen=True)
class ColourScale:
    """Contour levels, with one colour for each band between two levels."""

    levels: np.ndarray
    cmap: Colormap
    extend: str = "both"
    white_below: bool = False  # values below the first level are white
    white_about_zero: bool = False  # so that the sign of a negligible value colours nothing
    has_isolines: bool = False  # the levels are also drawn as labelled lines

    def cmap_and_norm(self) -> dict[str, Any]:
        """Return the matplotlib keywords that give each band one colour."""
        below, above = self.extend in ("min", "both"), self.extend in ("max", "both")
        coloured_below, bands = below and not self.white_below, len(self.levels) - 1
        colours = self.cmap(np.linspace(0, 1, coloured_below + bands + above))
        if self.white_about_zero:
            colours[len(colours) // 2 - 1 :][:2] = 1.0
        cmap = ListedColormap(colours[coloured_below:][:bands], self.cmap.name).with_extremes(
            under="white" if self.white_below else colours[0], over=colours[-1]
        )
        return {"cmap": cmap, "norm": BoundaryNorm(self.levels, bands)}

    def isoline_levels(self, values: np.ndarray, max_lines: int) -> np.ndarray:
        """Return the levels of the labelled lines, thinned to about ``max_lines``.

        Evenly spaced levels continue beyond the colours, so that the deepest low has its isobars.
        """
        steps = np.diff(self.levels)
        if not np.allclose(steps, steps[0]):
            return self.levels
        step = steps[0] * 2 ** max(0, math.ceil(math.log2(len(steps) / max_lines)))
        low, high = _value_range(values, 0)
        while high - low > 4 * max_lines * step:
            step *= 2
        start = self.levels[0] % steps[0]
        start = 0 if np.isclose(start, steps[0]) else start
        return start + _multiples(low - start, high - start, step)


@dataclass(frozen=True)
class ScaleOptions:
    """The user's options for a colour scale, which mean what they do in matplotlib."""

    cmap: str | Colormap | None = None
    levels: Any = None
    vmin: float | None = None
    vmax: float | None = None
    norm: Normalize | None = None
    extend: str | None = None
    colors: Any = None

    def apply(self, default: ColourScale, values: np.ndarray) -> ColourScale:
        """Return ``default`` with the changes that these options ask for."""
        levels = self._levels(default, values)
        extend = default.extend
        if levels is not default.levels:  # extend the scale, so that every value has a colour
            low, high = _value_range(values, 0)
            below = extend in ("min", "both") or low < levels[0]
            extend = _EXTENDS[below + 2 * (extend in ("max", "both") or high > levels[-1])]
        if self.extend not in (None, *_EXTENDS):
            raise unknown("extend", self.extend, _EXTENDS)
        cmap = self._cmap() or default.cmap
        is_unchanged = levels is default.levels and cmap is default.cmap and self.extend is None
        return replace(
            default,
            levels=levels,
            cmap=cmap,
            extend=self.extend or extend,
            white_about_zero=default.white_about_zero and is_unchanged,
        )

    def _cmap(self) -> Colormap | None:
        if self.colors is not None:
            return ListedColormap(self.colors)
        if self.cmap is None or isinstance(self.cmap, Colormap):
            return self.cmap
        if str(self.cmap).startswith("cmo."):
            import cmocean  # noqa: F401  (the import registers its colour maps)
        if not isinstance(self.cmap, str) or self.cmap not in colormaps:
            raise unknown("colour map", self.cmap, colormaps)
        return colormaps[self.cmap]

    def _levels(self, default: ColourScale, values: np.ndarray) -> np.ndarray:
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
            return default.levels
        low = default.levels[0] if self.vmin is None else finite_number("vmin", self.vmin)
        high = default.levels[-1] if self.vmax is None else finite_number("vmax", self.vmax)
        if low >= high:
            raise InputError(
                f"vmin ({low:g}) must be less than vmax ({high:g}), in the map's units."
            )
        if count:
            return np.linspace(low, high, count)
        is_even = np.allclose(np.diff(default.levels, 2), 0)
        between = _round_levels(low, high) if is_even else _one_two_five(default.levels[0], high)
        margin = 1e-9 * (high - low)
        return np.r_[low, between[(between > low + margin) & (between < high - margin)], high]


def for_field(display: Display, values: np.ndarray) -> ColourScale:
    """Choose the scale for a field itself, following the custom for its variable."""
    style, (low, high) = display.style, _value_range(values)
    cmap = palette(style.palette)
    if display.is_anomaly:
        return about_zero(values)
    if display.full_turn is not None:
        return ColourScale(np.linspace(0, display.full_turn, 13), palette("direction"), "neither")
    if style.levels == "rain" and display.units:
        return _for_rain(display.units, high)
    if style.levels == "about zero":
        return replace(about_zero(values), cmap=cmap)
    if style.levels != "range" and low >= 0:
        return replace(from_zero(values), cmap=cmap)
    if (interval := display.contour_interval) is None:
        has_isolines = style.contour_interval is not None
        return ColourScale(_round_levels(low, high), cmap, has_isolines=has_isolines)
    # Halve or double the customary interval if it would give too few or too many bands.
    bands = (high - low) / interval
    factor = 0.5 if bands < 5 else 2 ** max(0, math.ceil(math.log2(bands / (1.5 * _BANDS))))
    levels = _multiples(low, high, interval * factor)
    if style.palette == "pressure":  # lows take one half of the colour map, and highs the other
        offsets = levels[[0, -1]] - _STANDARD_PRESSURE_HPA
        start, stop = 0.5 + 0.5 * offsets / abs(offsets).max()
        cmap = ListedColormap(cmap(np.linspace(start, stop, 256)))
    return ColourScale(levels, cmap, has_isolines=True)


def about_zero(values: np.ndarray) -> ColourScale:
    """Choose a diverging scale that is symmetric about zero, as for errors and anomalies."""
    positive = _round_levels(0, np.abs(_value_range(values)).max() or 1, _BANDS // 2)
    levels = np.r_[-positive[:0:-1], positive]
    return ColourScale(levels, palette("difference"), white_about_zero=True)


def from_zero(values: np.ndarray) -> ColourScale:
    """Choose a sequential scale that starts at zero, as for spreads and speeds."""
    extend = "both" if _value_range(values, 0)[0] < 0 else "max"
    levels = _round_levels(0, max(_value_range(values)[1], 0) or 1, 12)
    return ColourScale(levels, palette("spread"), extend)


def for_probability(members: int) -> ColourScale:
    """Choose a scale in percent. White means that no member has the event, or under 1% do."""
    first = 5 if members <= 10 else 2 if members <= 25 else 1
    return ColourScale(np.r_[first, 10:101:10], palette("probability"), "min", white_below=True)


def _for_rain(units: str, high: float) -> ColourScale:
    try:
        least = _LEAST_RAIN_MM * conversion("rain", "mm", units, "water", 3600)[0]
    except InputError:  # the units are unknown
        least = (high if high > 0 else 1) / 500
    levels = _one_two_five(least, max(high, 200 * least))
    return ColourScale(levels, palette("rain"), "both", white_below=True)


def _one_two_five(low: float, high: float) -> np.ndarray:
    """Return the series 1, 2, 5, 10, 20, ... from its term nearest to ``low`` up to ``high``."""
    series = np.array(
        [float(f"{digit}e{power}") for power in range(-20, 20) for digit in (1, 2, 5)]
    )
    first = np.abs(series - low).argmin()
    return series[first : np.searchsorted(series, 0.999 * high) + 1]


def _value_range(values: np.ndarray, percent: float = 0.2) -> tuple[float, float]:
    """Return the range without ``percent`` of the values at each end, which may be outliers."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 0.0
    low, high = np.percentile(finite, [percent, 100 - percent])
    return (low, high) if low < high else (finite.min(), finite.max())


def _round_levels(low: float, high: float, bands: int = _BANDS) -> np.ndarray:
    """Return evenly spaced round numbers that cover ``low`` to ``high``."""
    if np.isclose(low, high, rtol=1e-7, atol=0):
        low, high = low - (abs(low) / 100 or 1), high + (abs(high) / 100 or 1)
    return np.asarray(MaxNLocator(bands, steps=[1, 2, 4, 5, 10]).tick_values(low, high))


def _multiples(low: float, high: float, step: float) -> np.ndarray:
    """Return the multiples of ``step`` that cover ``low`` to ``high``. There are at least two."""
    first = math.floor(low / step)
    return step * np.arange(first, max(math.ceil(high / step), first + 1) + 1)
