"""The metrics as functions of an observation and an ensemble.

What every metric does with its arguments: check them, go by variable, and average.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np
import xarray as xr

from xdef._core.errors import InputError, finite_number, listed, listing
from xdef._verification import statistics as norms
from xdef._verification.definitions import METRICS
from xdef._verification.statistics import Sample
from xdef._verification.thresholds import Threshold

Array = TypeVar("Array", xr.Dataset, xr.DataArray)
Dims = str | Iterable[Hashable] | None
Weights = xr.DataArray | None


def prepared(
    observations: Array, forecasts: Array, member_dim: str, dim: Dims
) -> tuple[Array, Array, list[Hashable]]:
    _require_pair(observations, forecasts)
    if member_dim not in forecasts.dims:
        raise InputError(
            f"The forecasts have no dimension {member_dim!r}, only {listing(forecasts.dims)}."
        )
    both = dict.fromkeys([*forecasts.dims, *observations.dims])
    present = [name for name in both if name != member_dim]
    dims = present if dim is None else named_dims(dim, present)
    try:
        observations, forecasts = xr.align(observations, forecasts, join="exact", copy=False)
    except ValueError as error:
        raise InputError(
            "The observations and forecasts have different coordinates: use fc.defens.align(truth)."
        ) from error
    return observations, forecasts.chunk({member_dim: -1}) if forecasts.chunks else forecasts, dims


def named_dims(dim: str | Iterable[Hashable], choices: list[Hashable]) -> list[Hashable]:
    dims = listed(dim)
    if absent := [name for name in dims if name not in choices]:
        raise InputError(f"dim names {listing(absent)}, and the choices are {listing(choices)}.")
    return dims


def _require_pair(observations: Array, forecasts: Array) -> None:
    """Refuse what would broadcast into a plausible, wrong score, or into none."""
    kind = xr.Dataset if isinstance(forecasts, xr.Dataset) else xr.DataArray
    if not (isinstance(observations, kind) and isinstance(forecasts, kind)):
        raise InputError(
            "The observations and forecasts must be two Datasets or two DataArrays, "
            f"not {type(observations).__name__} and {type(forecasts).__name__}."
        )
    if "time" in observations.dims and "time" not in forecasts.dims and "lead" in forecasts.coords:
        raise InputError("The observations are over time, not lead: use fc.defens.align(truth).")
    if isinstance(forecasts, xr.Dataset) and set(observations).isdisjoint(forecasts):
        raise InputError(
            f"The observations ({listing(observations)}) and the forecasts ({listing(forecasts)}) "
            "share no variable: use fc.defens.align(truth)."
        )


def by_variable(
    function: Callable[[xr.DataArray, xr.DataArray], xr.DataArray],
    observations: Array,
    forecasts: Array,
) -> Array:
    """``function`` of each variable that both have, so that none gets another's levels."""
    if isinstance(forecasts, xr.DataArray):
        return function(observations, forecasts)
    shared = [name for name in forecasts if name in observations]
    return xr.Dataset({name: function(observations[name], forecasts[name]) for name in shared})


def weighted_mean(field: xr.DataArray, dims: list[Hashable], weights: Weights) -> xr.DataArray:
    own = [each for each in dims if each in field.dims]
    return field.mean(own) if weights is None else field.weighted(weights).mean(own)


def _of_samples(
    function: Callable[[Sample], xr.DataArray],
    observations: Array,
    forecasts: Array,
    member_dim: str,
    dim: Dims,
    weights: Weights,
    climatology: xr.Dataset | xr.DataArray | float = np.nan,
    event: Threshold | None = None,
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
    event = Threshold(xr.DataArray(finite_number("threshold", threshold)), "above")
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
