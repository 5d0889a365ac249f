"""Finds the values that a field's truth never passes, so that noise can respect them.

Cloud cover stops at 0 and 1, and humidity at 0. A field that is zero over wide areas, as rain is,
is called *intermittent*.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from xdef._conventions.variables import PRECIPITATION, VARIABLES
from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._models.config import ScoredField

_NEGLIGIBLE = 1e-3  # of a field's mean or range, since packed files hold no exact zero
_NEAR_ZERO = 0.05  # of its mean, for the least value of a field like humidity
_AREA_AT_BOUND = 0.01  # the share of the area at one extreme that makes it a bound
_AREA_AT_ZERO = 0.1  # the share of the area at zero that makes a field intermittent


def describe_fields(
    channels: Sequence[Channel], states: Iterable[np.ndarray], grid: Grid
) -> tuple[ScoredField, ...]:
    """Describe each channel from a few true ``states``, over ``(channel, latitude, longitude)``."""
    extremes = np.array([[_extremes(plane, grid) for plane in state] for state in states])
    return tuple(map(_describe, channels, extremes.transpose(1, 2, 0)))


def _extremes(plane: np.ndarray, grid: Grid) -> tuple[float, ...]:
    """A field's mean, minimum and maximum, and the shares of its area at those two."""
    valid = np.isfinite(plane)
    if not (area := valid.sum(1) @ grid.weights):
        return (np.nan,) * 5
    mean = np.nansum(plane, 1, float) @ grid.weights / area
    low, high = np.nanmin(plane), np.nanmax(plane)
    at_low, at_high = low + _NEGLIGIBLE * (mean - low), high - _NEGLIGIBLE * (high - mean)
    shares = (each.sum(1) @ grid.weights / area for each in (plane <= at_low, plane >= at_high))
    return (mean, low, high, *shares)


def _describe(channel: Channel, extremes: np.ndarray) -> ScoredField:
    """``extremes`` is over the five results of `_extremes`, and then over the states."""
    means, lows, highs, at_low, at_high = extremes[:, np.isfinite(extremes[0])]
    if not len(means):
        return ScoredField(channel)
    tolerance = _NEGLIGIBLE * (highs.max() - lows.min())

    def bound(values: np.ndarray, shares: np.ndarray) -> float | None:
        is_bound = np.ptp(values) < tolerance and np.median(shares) > _AREA_AT_BOUND
        return float(np.median(values)) if is_bound else None

    low, high = bound(lows, at_low), bound(highs, at_high)
    reaches_zero = abs(lows).max() <= _NEGLIGIBLE * means.mean()
    # A field that only happens to be positive on these days seldom comes so close to zero.
    nears_zero = channel.variable not in VARIABLES and 0 <= lows.min() < _NEAR_ZERO * means.mean()
    if channel.non_negative or reaches_zero or (low is None and nears_zero):
        low = 0.0
    often_zero = reaches_zero and means.mean() > 0 and np.median(at_low) > _AREA_AT_ZERO
    return ScoredField(channel, low, high, bool(often_zero or channel.variable == PRECIPITATION))
