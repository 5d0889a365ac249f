"""The statistics that metrics are built from, such as the squared error at each point.

A `Sample` pairs the members of one variable with its observations. Its statistics are computed on
first use and cached, so metrics that share one pay for it once. Averaging them is left to the
caller. The energy score and the spread correlation are norms over a whole field instead, and are
functions at the end of this module.

A direction is scored as an angle. The ensemble mean is then the circular mean, and every difference
is taken the shorter way around the circle.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import xarray as xr

from xdef._conventions import post_processing
from xdef._verification.thresholds import Threshold

Values = TypeVar("Values", np.ndarray, xr.DataArray)

# The CRPS sorts the members of this many points at once, so that they stay in the CPU's cache.
_POINTS_IN_A_BLOCK = 2048


@dataclass(frozen=True)
class Sample:
    """The members and the observations of one variable.

    Each statistic has a value for each point, which is NaN where nothing was observed.
    """

    observed: xr.DataArray
    members: xr.DataArray
    member_dim: str = "member"
    climatology: xr.DataArray | float = np.nan
    threshold: Threshold | None = None
    reduced_dims: Sequence[Hashable] = ()  # the dimensions that a mean or a norm is taken over
    weights: xr.DataArray | None = None
    full_turn: float | None = None  # 360 for a direction in degrees, and None for other variables
    observed_threshold: Threshold | None = None  # if the observations need their own tolerance

    def without_observations(self) -> "Sample":
        """Return the sample with nothing observed, so that every statistic is NaN."""
        return replace(self, observed=self.observed.where(False))

    @property
    def ensemble_size(self) -> int:
        return self.members.sizes[self.member_dim]

    @cached_property
    def ensemble_mean(self) -> xr.DataArray:
        if self.full_turn is not None:
            return circular_mean(self.members, self.member_dim, self.full_turn)
        return self.members.mean(self.member_dim, skipna=False, dtype=float)

    @cached_property
    def member_errors(self) -> xr.DataArray:
        """Each member minus the observation."""
        return wrap(self.members - self.observed, self.full_turn)

    @cached_property
    def error(self) -> xr.DataArray:
        """The ensemble mean minus the observation."""
        import xskillscore  # slow to import, because it compiles with numba

        error = xskillscore.me(*xr.broadcast(self.ensemble_mean, self.observed), dim=[])
        return wrap(error, self.full_turn)

    @cached_property
    def squared_error(self) -> xr.DataArray:
        """The squared error of the ensemble mean."""
        import xskillscore

        if self.full_turn is not None:
            return self.error**2
        return xskillscore.mse(*xr.broadcast(self.ensemble_mean, self.observed), dim=[])

    @cached_property
    def absolute_error(self) -> xr.DataArray:
        """The mean of the members' absolute errors."""
        return abs(self.member_errors).mean(self.member_dim, skipna=False, dtype=float)

    @cached_property
    def mean_of_errors(self) -> xr.DataArray:
        """The same as `error`, but in the members' own precision."""
        if self.full_turn is not None:
            return self.error
        return self.member_errors.mean(self.member_dim, skipna=False)

    def variance(self, ddof: int = 1) -> xr.DataArray:
        """Return the variance of the members, which divides by their number minus ``ddof``."""
        divisor = self.ensemble_size - ddof
        return self._squared_deviations * (1 / divisor if divisor > 0 else np.nan)

    @cached_property
    def _squared_deviations(self) -> xr.DataArray:
        # Errors are smaller numbers than the values, so they keep more precision in float32.
        deviations = wrap(self.member_errors - self.mean_of_errors, self.full_turn)
        return (deviations**2).sum(self.member_dim, skipna=False)

    @cached_property
    def crps(self) -> xr.DataArray:
        if self.full_turn is None:
            return pointwise_crps(self.observed, self.members, self.member_dim)
        # The circular CRPS of Grimit et al. (2006). Sorting cannot shorten its sum over pairs.
        pair_sum = xr.apply_ufunc(
            _sum_of_angles_between,
            self.members,
            kwargs={"full_turn": self.full_turn},
            input_core_dims=[[self.member_dim]],
            dask="parallelized",
            output_dtypes=[float],
        )
        return self.absolute_error - pair_sum / self.ensemble_size**2

    @cached_property
    def probability(self) -> xr.DataArray:
        """The share of the members that forecast the event."""
        assert self.threshold is not None
        share = self.threshold.probability(self.members, self.member_dim)
        return share.where(self.observed.notnull())

    @cached_property
    def outcome(self) -> xr.DataArray:
        """1 where the event was observed, and 0 where it was not."""
        threshold = self.observed_threshold or self.threshold
        assert threshold is not None
        return threshold.is_passed_by(self.observed).where(self.probability.notnull())

    @cached_property
    def brier(self) -> xr.DataArray:
        """The squared difference between the probability and the outcome."""
        import xskillscore

        outcome, probability = xr.broadcast(self.outcome, self.probability)
        return xskillscore.mse(probability, outcome, dim=[])

    @cached_property
    def ranked_probability_score(self) -> xr.DataArray:
        """The sum of the Brier scores over the thresholds, or NaN if one of those is missing."""
        return sum_over_thresholds(self.brier)

    @cached_property
    def probability_category(self) -> xr.DataArray:
        """The probability, one-hot encoded along a dimension of its possible values."""
        possible = np.arange(self.ensemble_size + 1) / self.ensemble_size
        categories = xr.DataArray(possible, {"probability": possible})
        matches = abs(self.probability - categories) < 0.5 / self.ensemble_size
        return matches.astype("float32").where(self.probability.notnull())


def sum_over_thresholds(values: xr.DataArray) -> xr.DataArray:
    """Sum over the dimension ``threshold``, which a single threshold does not have."""
    return values.sum("threshold", skipna=False) if "threshold" in values.dims else values


def wrap(difference: Values, full_turn: float | None) -> Values:
    """Bring a difference of two angles within half a turn. With no ``full_turn``, do nothing."""
    return difference if full_turn is None else post_processing.difference(difference, 0, full_turn)


def circular_mean(angles: xr.DataArray, dim: Hashable, full_turn: float) -> xr.DataArray:
    """Return the direction of the mean of the angles' unit vectors, from 0 to ``full_turn``."""
    return post_processing.as_vectors(
        lambda part: part.mean([dim], skipna=False), angles, full_turn
    )


def _sum_of_angles_between(members: np.ndarray, full_turn: float) -> np.ndarray:
    """Sum the angles between all unordered pairs of members, which lie along the last axis."""
    total = np.zeros(members.shape[:-1])
    for offset in range(1, members.shape[-1]):
        differences = members[..., offset:] - members[..., :-offset]
        total += abs(wrap(differences, full_turn)).sum(-1, dtype=float)
    return total


def pointwise_crps(observed: xr.DataArray, members: xr.DataArray, member_dim: str) -> xr.DataArray:
    """Return the CRPS of the members at each point."""
    return xr.apply_ufunc(
        _crps_by_blocks,
        observed,
        members,
        input_core_dims=[[], [member_dim]],
        dask="parallelized",
        output_dtypes=[float],
    )


def _crps_by_blocks(observed: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Call properscoring on blocks of points. On a whole field, it spends most time copying."""
    import properscoring

    shape, size = np.broadcast_shapes(np.shape(observed), members.shape[:-1]), members.shape[-1]
    observed = np.broadcast_to(observed, shape).reshape(-1)
    members = np.broadcast_to(members, (*shape, size)).reshape(-1, size)
    scores = np.empty(len(observed))
    for first in range(0, len(observed), _POINTS_IN_A_BLOCK):
        block = slice(first, first + _POINTS_IN_A_BLOCK)
        ordered = members[block].copy(order="C")
        ordered.sort()
        with np.errstate(invalid="ignore"):  # properscoring compares with NaN
            scores[block] = properscoring.crps_ensemble(observed[block], ordered, issorted=True)
    return scores.reshape(shape)


def spread_correlation(sample: Sample, signed: bool = False, ddof: int = 0) -> xr.DataArray:
    """Return the norm of the ensemble mean's absolute error minus the standard deviation."""
    error = sample.mean_of_errors
    mismatch = (error if signed else abs(error)) - sample.variance(ddof) ** 0.5
    dims = [dim for dim in sample.reduced_dims if dim in mismatch.dims]
    squares = mismatch**2 * _norm_weights(mismatch.notnull(), dims, sample.weights)
    return squares.sum(dims, min_count=1) ** 0.5


def energy_score(sample: Sample) -> xr.DataArray:
    """Return the energy score, with the Euclidean norm over the reduced dimensions."""
    errors = sample.member_errors
    dims = [dim for dim in sample.reduced_dims if dim in errors.dims]
    scale = _norm_weights(errors.notnull().all([sample.member_dim]), dims, sample.weights) ** 0.5
    return xr.apply_ufunc(
        _energy_of_each_field,
        errors,
        scale,
        kwargs={"field_ndim": len(dims)},
        input_core_dims=[[sample.member_dim, *dims], dims],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )


def _norm_weights(
    valid: xr.DataArray, dims: list[Hashable], weights: xr.DataArray | None
) -> xr.DataArray:
    """Scale the weights to a mean of 1 over the valid points, and set the others to 0."""
    masked = valid * (1.0 if weights is None else weights)
    total = masked.sum(dims)
    return masked * ((masked > 0).sum(dims) / total.where(total > 0))


def _energy_of_each_field(errors: np.ndarray, scale: np.ndarray, field_ndim: int) -> np.ndarray:
    """Score ``errors`` of shape ``(..., member, *field)``, with ``scale`` of ``(..., *field)``."""
    from scipy.spatial.distance import pdist

    members, *field = errors.shape[errors.ndim - field_ndim - 1 :]
    outer = np.broadcast_shapes(
        errors.shape[: -field_ndim - 1], scale.shape[: scale.ndim - field_ndim]
    )
    errors = np.broadcast_to(errors, (*outer, members, *field))
    scale, scores = np.broadcast_to(scale, (*outer, *field)), np.empty(outer)
    for index in np.ndindex(outer):
        points = (np.nan_to_num(errors[index]) * scale[index]).reshape(members, -1)
        scores[index] = np.linalg.norm(points, axis=1).mean() - pdist(points).sum() / members**2
    return scores
