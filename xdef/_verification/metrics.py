"""The metrics as functions of an observation and an ensemble."""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from xdef._core.errors import finite_number
from xdef._verification.scoring import norms
from xdef._verification.scoring.definitions import METRICS
from xdef._verification.scoring.reduction import (
    Array,
    Dims,
    Weights,
    by_variable,
    prepared,
    weighted_mean,
)
from xdef._verification.scoring.sample import Event, Sample


def _of_samples(
    function: Callable[[Sample], xr.DataArray],
    observations: Array,
    forecasts: Array,
    member_dim: str,
    dim: Dims,
    weights: Weights,
    climatology: xr.Dataset | xr.DataArray | float = np.nan,
    event: Event | None = None,
) -> Array:
    observations, forecasts, dims = prepared(observations, forecasts, member_dim, dim)

    def one(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        usual = climatology[members.name] if isinstance(climatology, xr.Dataset) else climatology
        found = function(Sample(observed, members, member_dim, usual, event, dims, weights))
        return found.drop_attrs(deep=False)  # the field's units are not those of every score

    return by_variable(one, observations, forecasts)


def _averaged(name: str) -> Callable[[Sample], xr.DataArray]:
    def score(sample: Sample) -> xr.DataArray:
        statistics, dims = METRICS[name].statistics(sample).items(), list(sample.space)
        means = {key: weighted_mean(field, dims, sample.weights) for key, field in statistics}
        return METRICS[name].finish(means, sample.size)

    return score


def crps(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    fair: bool = False,
) -> Array:
    """The continuous ranked probability score, through properscoring, in M log M time.

    It is ``mean |x_i - y| - sum |x_i - x_j| / (2 M^2)``, as in the paper. ``fair`` divides by
    ``2 M (M - 1)``, which does not reward a larger ensemble.

    Examples:
        >>> members = xr.DataArray([1.0, 3.0], dims="member")
        >>> float(xdef.metrics.crps(xr.DataArray(2.0), members))
        0.5
        >>> float(xdef.metrics.crps(xr.DataArray(2.0), members, fair=True))
        0.0
    """
    score = _averaged("fair_crps" if fair else "crps")
    return _of_samples(score, observations, forecasts, member_dim, dim, weights)


def rmse(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """The root mean squared error of the ensemble mean, with the root taken last."""
    return _of_samples(_averaged("rmse"), observations, forecasts, member_dim, dim, weights)


def bias(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """The mean of the ensemble mean less the observation."""
    return _of_samples(_averaged("bias"), observations, forecasts, member_dim, dim, weights)


def spread(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """The root of the mean ensemble variance, with ``M - 1``, where there is an observation."""
    return _of_samples(_averaged("spread"), observations, forecasts, member_dim, dim, weights)


def spread_skill(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """``sqrt(variance / (MSE - variance / M))``: 1 if calibrated, and less if too confident."""
    return _of_samples(_averaged("spread_skill"), observations, forecasts, member_dim, dim, weights)


def acc(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    climatology: Array,
) -> Array:
    """The uncentred correlation of the ensemble mean's anomalies with the observed ones."""
    score = _averaged("acc")
    return _of_samples(score, observations, forecasts, member_dim, dim, weights, climatology)


def brier_score(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    threshold: float,
) -> Array:
    """The mean squared error of the probability of exceeding ``threshold``."""
    event = Event(xr.DataArray(finite_number("threshold", threshold)), above=True)
    score = _averaged("brier")
    return _of_samples(score, observations, forecasts, member_dim, dim, weights, event=event)


def energy_score(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """``mean ||x_i - y|| - sum ||x_i - x_j|| / (2 M^2)``, with the Euclidean norm over ``dim``.

    ``weights`` multiply the squares, after they are scaled to mean 1.
    """
    return _of_samples(norms.energy, observations, forecasts, member_dim, dim, weights)


def spread_correlation(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    signed: bool = False,
    ddof: int = 0,
) -> Array:
    """The paper's SC: the Euclidean norm over ``dim`` of ``|mean - y| - std``. Lower is better.

    It is a root of a sum, so it grows with the grid. ``signed`` leaves out the absolute value, as
    the paper's equation does. ``ddof=1`` gives the deviation of its tables.
    """
    score = functools.partial(norms.spread_correlation, signed=signed, ddof=ddof)
    return _of_samples(score, observations, forecasts, member_dim, dim, weights)


def rank_histogram(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """How often the observation has each ``rank`` from 1 to ``M + 1``. Flat means calibrated.

    A tie is shared evenly among its ranks, and NaN is left out. xskillscore's version takes no
    weights, and breaks ties with the global random state.
    """
    observations, forecasts, dims = prepared(observations, forecasts, member_dim, dim)
    ranks = np.arange(1, forecasts.sizes[member_dim] + 2)

    def one(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        lowest = (members < observed).sum(member_dim) + 1
        ties = (members == observed).sum(member_dim)
        valid = observed.notnull() & members.notnull().all(member_dim)
        share = valid * (1.0 if weights is None else weights) / (ties + 1)
        own = [each for each in dims if each in share.dims]
        counts = [(share * ((lowest <= rank) & (rank <= lowest + ties))).sum(own) for rank in ranks]
        return xr.concat(counts, "rank").assign_coords(rank=ranks).transpose(..., "rank")

    return by_variable(one, observations, forecasts)
