"""The scores that are averages over points, as functions of an observation and an ensemble."""

import functools

import numpy as np
import xarray as xr

from xdef._core.errors import finite_number
from xdef._verification.reduction import Array, Dims, Weights, by_variable, prepared, weighted_mean


def ensemble_variance(forecasts: Array, member_dim: str, ddof: int = 1) -> Array:
    count = forecasts.sizes[member_dim]
    spread = (forecasts - forecasts.mean(member_dim, skipna=False)) ** 2
    return spread.sum(member_dim, skipna=False) * (1 / (count - ddof) if count > ddof else np.nan)


def made_fair(crps: Array, absolute_error: Array, members: int) -> Array:
    """The pair term is the members' absolute error less the CRPS, so it needs no second sort."""
    return crps - (absolute_error - crps) * (1 / (members - 1) if members > 1 else np.nan)


def spread_over_skill(variance: Array, squared_error: Array, members: int) -> Array:
    unbiased = squared_error - variance / members
    return (variance / unbiased.where(unbiased > 0)) ** 0.5


def crps(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    fair: bool = False,
) -> Array:
    """The continuous ranked probability score, through xskillscore, in M log M time.

    It is ``mean |x_i - y| - sum |x_i - x_j| / (2 M^2)``, as in the paper. ``fair`` divides by
    ``2 M (M - 1)``, which does not reward a larger ensemble.

    Examples:
        >>> members = xr.DataArray([1.0, 3.0], dims="member")
        >>> float(xdef.metrics.crps(xr.DataArray(2.0), members))
        0.5
        >>> float(xdef.metrics.crps(xr.DataArray(2.0), members, fair=True))
        0.0
    """
    import xskillscore  # compiles with numba on import

    observations, forecasts, dims = prepared(observations, forecasts, member_dim, dim)
    pointwise = functools.partial(xskillscore.crps_ensemble, member_dim=member_dim, dim=[])
    field = by_variable(pointwise, observations, forecasts)
    if fair:
        absolute = abs(forecasts - observations).mean(member_dim, skipna=False)
        field = made_fair(field, absolute, forecasts.sizes[member_dim])
    return weighted_mean(field, dims, weights)


def rmse(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """The root mean squared error of the ensemble mean, with the root taken last."""
    return _through_xskillscore("rmse", observations, forecasts, member_dim, dim, weights)


def bias(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """The mean of the ensemble mean less the observation."""
    return _through_xskillscore("me", observations, forecasts, member_dim, dim, weights)


def _through_xskillscore(
    name: str, observations: Array, forecasts: Array, member_dim: str, dim: Dims, weights: Weights
) -> Array:
    import xskillscore

    observations, forecasts, dims = prepared(observations, forecasts, member_dim, dim)

    def one(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        mean = members.astype(float).mean(member_dim, skipna=False)
        mean, observed = xr.broadcast(mean, observed)
        own = [each for each in dims if each in mean.dims]
        # xskillscore wants weights over exactly those dimensions.
        points = mean.isel(dict.fromkeys(set(mean.dims) - set(own), 0), drop=True)
        full = None if weights is None else weights.broadcast_like(points)
        return getattr(xskillscore, name)(mean, observed, dim=own, weights=full, skipna=True)

    return by_variable(one, observations, forecasts)


def spread(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """The root of the mean ensemble variance, with ``M - 1``, where there is an observation."""
    observations, forecasts, dims = prepared(observations, forecasts, member_dim, dim)
    variance = ensemble_variance(forecasts, member_dim).where(observations.notnull())
    return weighted_mean(variance, dims, weights) ** 0.5


def spread_skill(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """``sqrt(variance / (MSE - variance / M))``: 1 if calibrated, and less if too confident."""
    arguments = (observations, forecasts, member_dim, dim, weights)
    variance, squared_error = spread(*arguments) ** 2, rmse(*arguments) ** 2
    return spread_over_skill(variance, squared_error, forecasts.sizes[member_dim])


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
    observations, forecasts, dims = prepared(observations, forecasts, member_dim, dim)
    terms = anomaly_products(observations, forecasts.mean(member_dim, skipna=False), climatology)
    return correlation(*(weighted_mean(term, dims, weights) for term in terms))


def anomaly_products(
    observations: Array, mean: Array, climatology: Array
) -> tuple[Array, Array, Array]:
    observed, predicted = observations - climatology, mean - climatology
    return observed * predicted, observed**2, (predicted**2).where(observed.notnull())


def correlation(product: Array, observed: Array, predicted: Array) -> Array:
    both = observed * predicted
    return product / both.where(both > 0) ** 0.5


def brier_score(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    threshold: float,
) -> Array:
    """The mean squared error of the probability of exceeding ``threshold``, through xskillscore."""
    import xskillscore

    observations, forecasts, dims = prepared(observations, forecasts, member_dim, dim)
    options = {
        "threshold": finite_number("threshold", threshold),
        "member_dim": member_dim,
        "dim": [],
    }
    pointwise = functools.partial(xskillscore.threshold_brier_score, **options)
    return weighted_mean(by_variable(pointwise, observations, forecasts), dims, weights)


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
