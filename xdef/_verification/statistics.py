"""The statistics that are norms over a field: the energy score and the paper's SC.

Forecasts beside their observations, and the statistics that several metrics share.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xdef._verification.thresholds import Threshold

# Points that are sorted at once. Their members then stay in the processor's cache.
_POINTS_IN_A_BLOCK = 2048


@dataclass(frozen=True)
class Sample:
    """One variable. Each statistic is for each point, and NaN where nothing was observed."""

    observed: xr.DataArray
    members: xr.DataArray
    member_dim: str = "member"
    climatology: xr.DataArray | float = np.nan
    event: Threshold | None = None
    space: Sequence[Hashable] = ()  # what a norm is taken over
    weights: xr.DataArray | None = None

    @property
    def size(self) -> int:
        return self.members.sizes[self.member_dim]

    @cached_property
    def mean(self) -> xr.DataArray:
        return self.members.mean(self.member_dim, skipna=False, dtype=float)

    @cached_property
    def errors(self) -> xr.DataArray:
        """Each member's. Small numbers keep their precision in float32."""
        return self.members - self.observed

    @cached_property
    def error(self) -> xr.DataArray:
        import xskillscore  # compiles with numba on import

        return xskillscore.me(*xr.broadcast(self.mean, self.observed), dim=[])

    @cached_property
    def squared_error(self) -> xr.DataArray:
        import xskillscore

        return xskillscore.mse(*xr.broadcast(self.mean, self.observed), dim=[])

    @cached_property
    def absolute_error(self) -> xr.DataArray:
        """The mean of the members' own."""
        return abs(self.errors).mean(self.member_dim, skipna=False, dtype=float)

    @cached_property
    def variance(self) -> xr.DataArray:
        return ensemble_variance(self.errors, self.member_dim)

    @cached_property
    def crps(self) -> xr.DataArray:
        return pointwise_crps(self.observed, self.members, self.member_dim)

    @cached_property
    def probability(self) -> xr.DataArray:
        assert self.event is not None
        return self.event.probability(self.members, self.member_dim).where(self.observed.notnull())

    @cached_property
    def outcome(self) -> xr.DataArray:
        """1 where the event was observed, and 0 where it was not."""
        assert self.event is not None
        return self.event.is_passed_by(self.observed).where(self.probability.notnull())

    @cached_property
    def brier(self) -> xr.DataArray:
        import xskillscore

        outcome, probability = xr.broadcast(self.outcome, self.probability)
        return xskillscore.mse(probability, outcome, dim=[])

    @cached_property
    def votes(self) -> xr.DataArray:
        """Over ``probability``: 1 at the share of the members that forecast the event, else 0."""
        shares = np.arange(self.size + 1) / self.size
        each = xr.DataArray(shares, {"probability": shares})
        chosen = abs(self.probability - each) < 0.5 / self.size
        return chosen.astype("float32").where(self.probability.notnull())


def ensemble_variance(members: xr.DataArray, member_dim: str, ddof: int = 1) -> xr.DataArray:
    count = members.sizes[member_dim]
    squares = (members - members.mean(member_dim, skipna=False)) ** 2
    return squares.sum(member_dim, skipna=False) * (1 / (count - ddof) if count > ddof else np.nan)


def pointwise_crps(observed: xr.DataArray, members: xr.DataArray, member_dim: str) -> xr.DataArray:
    return xr.apply_ufunc(
        _crps_by_blocks,
        observed,
        members,
        input_core_dims=[[], [member_dim]],
        dask="parallelized",
        output_dtypes=[float],
    )


def _crps_by_blocks(observed: np.ndarray, members: np.ndarray) -> np.ndarray:
    """properscoring's CRPS. Given a whole field, it spends most of its time on copies of it."""
    import properscoring

    shape, size = np.broadcast_shapes(np.shape(observed), members.shape[:-1]), members.shape[-1]
    observed = np.broadcast_to(observed, shape).reshape(-1)
    members = np.broadcast_to(members, (*shape, size)).reshape(-1, size)
    scores = np.empty(len(observed))
    for first in range(0, len(observed), _POINTS_IN_A_BLOCK):
        block = slice(first, first + _POINTS_IN_A_BLOCK)
        ordered = members[block].copy(order="C")
        ordered.sort()
        with np.errstate(invalid="ignore"):  # its comparisons with NaN
            scores[block] = properscoring.crps_ensemble(observed[block], ordered, issorted=True)
    return scores.reshape(shape)


def spread_correlation(sample: Sample, signed: bool = False, ddof: int = 0) -> xr.DataArray:
    error = sample.errors.mean(sample.member_dim, skipna=False)
    deviation = ensemble_variance(sample.errors, sample.member_dim, ddof) ** 0.5
    gap = (error if signed else abs(error)) - deviation
    dims = [dim for dim in sample.space if dim in gap.dims]
    squares = gap**2 * _norm_weights(gap.notnull(), dims, sample.weights)
    return squares.sum(dims, min_count=1) ** 0.5


def energy(sample: Sample) -> xr.DataArray:
    errors = sample.errors
    dims = [dim for dim in sample.space if dim in errors.dims]
    scale = _norm_weights(errors.notnull().all([sample.member_dim]), dims, sample.weights) ** 0.5
    return xr.apply_ufunc(
        _energy,
        errors,
        scale,
        kwargs={"axes": len(dims)},
        input_core_dims=[[sample.member_dim, *dims], dims],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )


def _norm_weights(
    valid: xr.DataArray, dims: list[Hashable], weights: xr.DataArray | None
) -> xr.DataArray:
    """Weights with mean 1 over the points that count, and 0 elsewhere."""
    counted = valid * (1.0 if weights is None else weights)
    total = counted.sum(dims)
    return counted * ((counted > 0).sum(dims) / total.where(total > 0))


def _energy(errors: np.ndarray, scale: np.ndarray, axes: int) -> np.ndarray:
    from scipy.spatial.distance import pdist

    members, *field = errors.shape[errors.ndim - axes - 1 :]
    outer = np.broadcast_shapes(errors.shape[: -axes - 1], scale.shape[: scale.ndim - axes])
    errors = np.broadcast_to(errors, (*outer, members, *field))
    scale, scores = np.broadcast_to(scale, (*outer, *field)), np.empty(outer)
    for index in np.ndindex(outer):
        points = (np.nan_to_num(errors[index]) * scale[index]).reshape(members, -1)
        scores[index] = np.linalg.norm(points, axis=1).mean() - pdist(points).sum() / members**2
    return scores
