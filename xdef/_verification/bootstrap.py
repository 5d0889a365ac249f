"""Confidence intervals over initial times, by the circular block bootstrap.

Forecasts of neighbouring days share their weather, so they are drawn in blocks (Politis and
Romano, 1992). The percentiles of such draws are too narrow unless the blocks are both long and
many, so they are widened by what is known of that shortfall.
"""

import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xdef._conventions import times
from xdef._core.errors import InputError, finite_number, warn, whole_number

Duration = str | datetime.timedelta | np.timedelta64

_DRAWS = 2000  # which places a 5% quantile to within half a point
_SHORTEST_BLOCK = datetime.timedelta(days=3)  # about the life of a weather system
_FEWEST_BLOCKS = 5
_FEWEST_INITS = 3  # with two, every draw is one of the two or their mean
_HIGHEST_CORRELATION = 0.95  # the widening has no bound as the correlation nears 1
_LEAST_FREEDOM = 1.5  # nor has Student's t as its degrees of freedom near 0


@dataclass(frozen=True)
class Bootstrap:
    """Draws of some initial times, which must be in order."""

    inits: int
    wanted_block: int  # in initial times
    confidence: float
    seed: int

    @classmethod
    def over(
        cls, inits: ArrayLike, confidence: float = 0.9, block: Duration | None = None, seed: int = 0
    ) -> "Bootstrap":
        """By default a block is three days, or the root of the number of initial times if more."""
        if not 0 < (confidence := finite_number("confidence", confidence)) < 1:
            raise InputError(f"confidence must lie between 0 and 1, as 0.9 does, not {confidence}.")
        index = times.as_index(inits)
        span = _SHORTEST_BLOCK if block is None else times.duration(block, "block")
        if span <= datetime.timedelta(0):
            raise InputError(f"block must be a positive duration, not {block!r}.")
        length = math.ceil(span / (times.spacing(index) or span))
        if block is None:
            length = max(length, math.isqrt(len(index)))
        return cls(len(index), length, confidence, whole_number("seed", seed, least=0))

    @property
    def blocks(self) -> int:
        return self.inits // self.wanted_block

    @property
    def trustworthy(self) -> bool:
        return self.blocks >= _FEWEST_BLOCKS

    @property
    def block(self) -> int:
        """The length that is drawn. A block as long as the record would make all draws alike."""
        return max(1, min(self.wanted_block, self.inits // _FEWEST_INITS))

    def warn_if_few(self) -> None:
        if not self.trustworthy:
            warn(
                f"The intervals rest on too few blocks to trust: {self.inits} initial time(s) make "
                f"{self.blocks} of {self.wanted_block} each, and {_FEWEST_BLOCKS} are needed. "
                "Use more initial times, over a longer period."
            )

    def interval(
        self,
        statistic: Callable[..., xr.DataArray],
        *arrays: xr.DataArray,
        counts: xr.DataArray | None = None,
    ) -> xr.DataArray:
        """``statistic`` of the arrays' means over ``init``, as ``value``, ``lower`` and ``upper``.

        Every array gets the same draws, so a ratio of two is paired. ``counts`` says how many
        initial times each value rests on, where that is fewer than all.
        """
        arrays = tuple(array.drop_vars("init", errors="ignore") for array in arrays)
        totals = [array.sum("init", skipna=False) for array in arrays]
        value = statistic(*(total / self.inits for total in totals))
        bounds = xr.full_like(value, np.nan).expand_dims(statistic=2)
        if self.inits >= _FEWEST_INITS:
            shares = self._shares()
            drawn = statistic(*(xr.dot(shares, a, dim="init", optimize=True) for a in arrays))
            others = ((t - a) / (self.inits - 1) for t, a in zip(totals, arrays, strict=True))
            counts = xr.DataArray(self.inits) if counts is None else counts
            widening = self._widening(statistic(*others), counts)
            bounds = _widened(value, self._percentiles(drawn), widening)
        both = xr.concat([value.expand_dims("statistic"), bounds], "statistic")
        return both.assign_coords(statistic=["value", "lower", "upper"]).transpose(..., *value.dims)

    def _shares(self) -> xr.DataArray:
        """The share of each draw that each initial time makes up."""
        size = (_DRAWS, math.ceil(self.inits / self.block), 1)
        starts = np.random.default_rng(self.seed).integers(self.inits, size=size)
        picks = ((starts + np.arange(self.block)) % self.inits).reshape(_DRAWS, -1)[:, : self.inits]
        cells = picks + self.inits * np.arange(_DRAWS)[:, None]
        counts = np.bincount(cells.ravel(), minlength=picks.size).reshape(picks.shape)
        return xr.DataArray(counts / self.inits, dims=("draw", "init"))

    def _percentiles(self, drawn: xr.DataArray) -> xr.DataArray:
        """A draw can be NaN, as when it holds no case of a rare event, and is then left out."""
        tail, finite = (1 - self.confidence) / 2, abs(drawn) < np.inf
        usable = finite.any("draw")
        found = drawn.where(finite).where(usable, 0).quantile([tail, 1 - tail], "draw")
        return found.where(usable).drop_vars("quantile").rename(quantile="statistic")

    def _widening(self, jackknife: xr.DataArray, counts: xr.DataArray) -> xr.DataArray:
        """How much wider than the draws the interval must be.

        Draws lack the correlation between blocks, and the error of the sample's own mean. Both
        are worked out for a first-order autoregression, fitted to the values that leave out one
        initial time each. Student's t then allows for the variance being an estimate.
        """
        from scipy import stats

        counts = counts.where(counts >= _FEWEST_INITS).astype(float)
        block = (counts // _FEWEST_INITS).clip(max=self.block)
        anomaly = jackknife - jackknife.mean("init")
        power = (anomaly**2).sum("init")
        lagged = ((anomaly * anomaly.shift(init=1)).sum("init") / power.where(power > 0)).fillna(0)
        # Kendall's (1954) correction, since a short sample understates its correlation.
        correlation = (lagged + (1 + 3 * lagged) / counts).clip(0, _HIGHEST_CORRELATION)
        whole, within = (_inflation(correlation, length) for length in (counts, block))
        shortfall = whole / (within - whole * block / counts)
        # Overlapping blocks have 1.5 times the degrees of freedom of separate ones, unless they
        # are so short that much of the variance rests on the fitted correlation.
        freedom = (1.5 * (counts / block - 1) / shortfall).clip(min=_LEAST_FREEDOM)
        level = (1 + self.confidence) / 2
        return shortfall**0.5 * xr.apply_ufunc(stats.t.ppf, level, freedom) / stats.norm.ppf(level)


def enough_blocks(inits: ArrayLike) -> bool:
    """Whether these initial times give an interval without a warning."""
    return Bootstrap.over(inits).trustworthy


def _inflation(correlation: xr.DataArray, length: xr.DataArray) -> xr.DataArray:
    """The variance of the mean of an autoregression, over that of independent values."""
    ends = 2 * correlation * (1 - correlation**length) / (length * (1 - correlation) ** 2)
    return (1 + correlation) / (1 - correlation) - ends


def _widened(value: xr.DataArray, bounds: xr.DataArray, factor: xr.DataArray) -> xr.DataArray:
    """What is positive is widened in its logarithm, so that it stays so and 1/x mirrors x."""
    positive = (bounds > 0).all("statistic") & (value > 0)
    by_ratio = value * (bounds / value).where(positive) ** factor
    return by_ratio.where(positive, value + factor * (bounds - value))
