"""Confidence intervals over initial times, by the circular block bootstrap.

The errors of forecasts from neighbouring days are correlated, so initial times are resampled in
blocks (Politis and Romano, 1992). Percentiles of the resampled scores give too narrow an interval
unless the blocks are both long and many. `Bootstrap.interval` therefore widens it, by a factor
that it estimates from the autocorrelation of the scores.
"""

import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xdef._conventions import times
from xdef._conventions.times import Duration
from xdef._core.errors import InputError, finite_number, warn, whole_number

_DRAWS = 2000  # enough to place a 5% quantile to within half a percentage point
_SHORTEST_BLOCK = datetime.timedelta(days=3)  # about the life of a weather system
FEWEST_BLOCKS = 5
_FEWEST_INITS = 3  # with two, every resample is one of the two or their mean
_HIGHEST_CORRELATION = 0.95  # the widening grows without bound as the correlation nears 1
_LEAST_FREEDOM = 1.5  # Student's t grows without bound as its degrees of freedom near 0


@dataclass(frozen=True)
class Bootstrap:
    """A seeded plan for resampling a record of initial times, which must be in time order."""

    inits: int  # the number of initial times
    correlated_inits: int  # how many successive initial times are taken to be correlated
    confidence: float
    seed: int

    @classmethod
    def over(
        cls, inits: ArrayLike, confidence: float = 0.9, block: Duration | None = None, seed: int = 0
    ) -> "Bootstrap":
        """Plan the resampling of some initial times.

        Args:
            inits: The initial times.
            confidence: The level of the intervals, between 0 and 1.
            block: How long errors stay correlated. The default is three days, or as many initial
                times as the square root of their number if that is longer.
            seed: The seed of the random draws.
        """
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
        """The number of independent blocks in the record."""
        return self.inits // self.correlated_inits

    @property
    def trustworthy(self) -> bool:
        """Whether the record has enough independent blocks for a reliable interval."""
        return self.blocks >= FEWEST_BLOCKS

    @property
    def block(self) -> int:
        """The block length that is drawn. It is capped, so that the resamples differ."""
        return max(1, min(self.correlated_inits, self.inits // _FEWEST_INITS))

    def warn_if_few(self) -> None:
        """Warn if the record is too short for a reliable interval."""
        if not self.trustworthy:
            warn(
                f"The intervals rest on too few blocks to trust: {self.inits} initial time(s) make "
                f"{self.blocks} of {self.correlated_inits} each, and {FEWEST_BLOCKS} are needed. "
                "Use more initial times, over a longer period."
            )

    def interval(
        self,
        statistic: Callable[..., xr.DataArray],
        *arrays: xr.DataArray,
        counts: xr.DataArray | None = None,
    ) -> xr.DataArray:
        """Compute a function of some means over ``init``, with its confidence interval.

        Args:
            statistic: A function of the means of ``arrays``. It must broadcast over any other
                dimensions that they have.
            *arrays: Values over ``init``. All are resampled alike, so a ratio of two is paired.
            counts: The number of initial times behind each result, where that is fewer than all.

        Returns:
            The result over a first dimension ``statistic``, of ``value``, ``lower`` and ``upper``.
            The bounds are NaN for fewer than three initial times.
        """
        arrays = tuple(array.drop_vars("init", errors="ignore") for array in arrays)
        totals = [array.sum("init", skipna=False) for array in arrays]
        value = statistic(*(total / self.inits for total in totals))
        bounds = xr.full_like(value, np.nan).expand_dims(statistic=2)
        if self.inits >= _FEWEST_INITS:
            weights = self._resample_weights()
            resampled = statistic(*(xr.dot(weights, a, dim="init", optimize=True) for a in arrays))
            leave_one_out = (
                (t - a) / (self.inits - 1) for t, a in zip(totals, arrays, strict=True)
            )
            counts = xr.DataArray(self.inits) if counts is None else counts
            widening = self._widening(statistic(*leave_one_out), counts)
            bounds = _widened(value, self._percentiles(resampled), widening)
        both = xr.concat([value.expand_dims("statistic"), bounds], "statistic")
        return both.assign_coords(statistic=["value", "lower", "upper"]).transpose(..., *value.dims)

    def _resample_weights(self) -> xr.DataArray:
        """Return the weight of each initial time in each resample, over ``(draw, init)``."""
        size = (_DRAWS, math.ceil(self.inits / self.block), 1)
        starts = np.random.default_rng(self.seed).integers(self.inits, size=size)
        picks = ((starts + np.arange(self.block)) % self.inits).reshape(_DRAWS, -1)[:, : self.inits]
        cells = picks + self.inits * np.arange(_DRAWS)[:, None]
        counts = np.bincount(cells.ravel(), minlength=picks.size).reshape(picks.shape)
        return xr.DataArray(counts / self.inits, dims=("draw", "init"))

    def _percentiles(self, resampled: xr.DataArray) -> xr.DataArray:
        """Return the interval's two percentiles, of the resamples that have a finite score.

        A resample has none if it holds no case of a rare event, for example.
        """
        tail, finite = (1 - self.confidence) / 2, abs(resampled) < np.inf
        usable = finite.any("draw")
        bounds = resampled.where(finite).where(usable, 0).quantile([tail, 1 - tail], "draw")
        return bounds.where(usable).drop_vars("quantile").rename(quantile="statistic")

    def _widening(self, jackknife: xr.DataArray, counts: xr.DataArray) -> xr.DataArray:
        """Return the factor by which the percentile interval must be widened.

        The resamples miss two sources of variance: the correlation between blocks, and the error
        of the record's own mean. Both are derived for a first-order autoregression, fitted to the
        ``jackknife`` scores, which each leave out one initial time. Student's t then allows for
        the variance being an estimate.
        """
        from scipy import stats

        counts = counts.where(counts >= _FEWEST_INITS).astype(float)
        block = (counts // _FEWEST_INITS).clip(max=self.block)
        anomaly = jackknife - jackknife.mean("init")
        power = (anomaly**2).sum("init")
        lagged = ((anomaly * anomaly.shift(init=1)).sum("init") / power.where(power > 0)).fillna(0)
        # Kendall's (1954) correction, since a short sample understates its correlation.
        correlation = (lagged + (1 + 3 * lagged) / counts).clip(0, _HIGHEST_CORRELATION)
        of_record, of_block = (_variance_inflation(correlation, n) for n in (counts, block))
        variance_ratio = of_record / (of_block - of_record * block / counts)
        # Overlapping blocks have 1.5 times the degrees of freedom of separate ones, unless they
        # are so short that much of the variance rests on the fitted correlation.
        freedom = (1.5 * (counts / block - 1) / variance_ratio).clip(min=_LEAST_FREEDOM)
        level = (1 + self.confidence) / 2
        return (
            variance_ratio**0.5
            * xr.apply_ufunc(stats.t.ppf, level, freedom)
            / stats.norm.ppf(level)
        )


def enough_blocks(inits: ArrayLike) -> bool:
    """Return whether these initial times give an interval without a warning."""
    return Bootstrap.over(inits).trustworthy


def _variance_inflation(correlation: xr.DataArray, length: xr.DataArray) -> xr.DataArray:
    """Return the variance of an autoregression's mean, relative to that of independent values."""
    ends = 2 * correlation * (1 - correlation**length) / (length * (1 - correlation) ** 2)
    return (1 + correlation) / (1 - correlation) - ends


def _widened(value: xr.DataArray, bounds: xr.DataArray, factor: xr.DataArray) -> xr.DataArray:
    """Widen an interval about its value.

    A positive interval is widened in its logarithm. It then stays positive, and the interval of
    ``1 / x`` is the reciprocal of that of ``x``.
    """
    positive = (bounds > 0).all("statistic") & (value > 0)
    by_ratio = value * (bounds / value).where(positive) ** factor
    return by_ratio.where(positive, value + factor * (bounds - value))
