"""The scores, as functions of an observation and an ensemble."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xdef._core.errors import InputError, listing

Array = TypeVar("Array", xr.Dataset, xr.DataArray)
Dims = str | Iterable[Hashable] | None
Weights = xr.DataArray | None


def _prepared(
    observations: Array, forecasts: Array, member_dim: str, dim: Dims
) -> tuple[Array, Array, list[Hashable]]:
    if member_dim not in forecasts.dims:
        raise InputError(
            f"The forecasts have no dimension {member_dim!r}, only {listing(forecasts.dims)}."
        )
    present = [
        name for name in dict.fromkeys([*forecasts.dims, *observations.dims]) if name != member_dim
    ]
    dims: list[Hashable] = present if dim is None else [dim] if isinstance(dim, str) else list(dim)
    if absent := [name for name in dims if name not in present]:
        raise InputError(f"dim names {listing(absent)}, and the choices are {listing(present)}.")
    try:
        observations, forecasts = xr.align(observations, forecasts, join="exact", copy=False)
    except ValueError as error:
        raise InputError(
            "The observations and forecasts have different coordinates: use fc.defens.align(truth)."
        ) from error
    return observations, forecasts.chunk({member_dim: -1}) if forecasts.chunks else forecasts, dims


def _each(function: Any, observations: Array, forecasts: Array) -> Array:
    """``function`` of each variable that both have. Given a Dataset, xskillscore would spread
    surface variables over the levels."""
    if not isinstance(forecasts, xr.Dataset):
        return function(observations, forecasts)
    return xr.Dataset(
        {
            name: function(observations[name], forecasts[name])
            for name in forecasts
            if name in observations
        }
    )


def _mean(field: Array, dims: list[Hashable], weights: Weights) -> Array:
    if isinstance(field, xr.Dataset):
        return field.map(_mean, args=(dims, weights), keep_attrs=False)
    own = [each for each in dims if each in field.dims]
    return field.mean(own) if weights is None else field.weighted(weights).mean(own)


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

    observations, forecasts, dims = _prepared(observations, forecasts, member_dim, dim)
    pointwise = functools.partial(xskillscore.crps_ensemble, member_dim=member_dim, dim=[])
    field = _each(pointwise, observations, forecasts)
    if fair:
        absolute = abs(forecasts - observations).mean(member_dim, skipna=False)
        field = made_fair(field, absolute, forecasts.sizes[member_dim])
    return _mean(field, dims, weights)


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

    observations, forecasts, dims = _prepared(observations, forecasts, member_dim, dim)

    def one(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        mean, observed = xr.broadcast(
            members.astype(float).mean(member_dim, skipna=False), observed
        )
        own = [each for each in dims if each in mean.dims]
        # xskillscore wants weights over exactly those dimensions.
        points = mean.isel(dict.fromkeys(set(mean.dims) - set(own), 0), drop=True)
        full = None if weights is None else weights.broadcast_like(points)
        return getattr(xskillscore, name)(mean, observed, dim=own, weights=full, skipna=True)

    return _each(one, observations, forecasts)


def spread(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """The root of the mean ensemble variance, with ``M - 1``, where there is an observation."""
    observations, forecasts, dims = _prepared(observations, forecasts, member_dim, dim)
    variance = ensemble_variance(forecasts, member_dim).where(observations.notnull())
    return _mean(variance, dims, weights) ** 0.5


def spread_skill(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """``sqrt(variance / (MSE - variance / M))``: 1 if calibrated, and less if too confident."""
    arguments = (observations, forecasts, member_dim, dim, weights)
    return spread_over_skill(
        spread(*arguments) ** 2, rmse(*arguments) ** 2, forecasts.sizes[member_dim]
    )


def _norm_weights(valid: xr.DataArray, dims: list[Hashable], weights: Weights) -> xr.DataArray:
    """Weights with mean 1 over the points that count, and 0 elsewhere."""
    counted = valid * (1.0 if weights is None else weights)
    total = counted.sum(dims)
    return counted * ((counted > 0).sum(dims) / total.where(total > 0))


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
    observations, forecasts, dims = _prepared(observations, forecasts, member_dim, dim)

    def one(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        error = members.mean(member_dim, skipna=False) - observed
        gap = (error if signed else abs(error)) - ensemble_variance(
            members, member_dim, ddof
        ) ** 0.5
        own = [each for each in dims if each in gap.dims]
        return (gap**2 * _norm_weights(gap.notnull(), own, weights)).sum(own, min_count=1) ** 0.5

    return _each(one, observations, forecasts)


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
    observations, forecasts, dims = _prepared(observations, forecasts, member_dim, dim)

    def one(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        errors = members - observed
        own: list[Hashable] = [each for each in dims if each in errors.dims]
        scale = _norm_weights(errors.notnull().all(member_dim), own, weights) ** 0.5
        return xr.apply_ufunc(
            _energy,
            errors,
            scale,
            kwargs={"axes": len(own)},
            input_core_dims=[[member_dim, *own], own],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"allow_rechunk": True},
        )

    return _each(one, observations, forecasts)


def _energy(errors: np.ndarray, scale: np.ndarray, axes: int) -> np.ndarray:
    from scipy.spatial.distance import pdist

    outer = errors.shape[: errors.ndim - axes - 1]
    scale, scores = (
        np.broadcast_to(scale, (*outer, *errors.shape[len(outer) + 1 :])),
        np.empty(outer),
    )
    for index in np.ndindex(outer):
        points = (np.nan_to_num(errors[index]) * scale[index]).reshape(errors.shape[len(outer)], -1)
        scores[index] = (
            np.linalg.norm(points, axis=1).mean() - pdist(points).sum() / len(points) ** 2
        )
    return scores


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
    observations, forecasts, dims = _prepared(observations, forecasts, member_dim, dim)
    terms = anomaly_products(observations, forecasts.mean(member_dim, skipna=False), climatology)
    return correlation(*(_mean(term, dims, weights) for term in terms))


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

    observations, forecasts, dims = _prepared(observations, forecasts, member_dim, dim)
    options = {"threshold": float(threshold), "member_dim": member_dim, "dim": []}
    pointwise = functools.partial(xskillscore.threshold_brier_score, **options)
    return _mean(_each(pointwise, observations, forecasts), dims, weights)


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
    observations, forecasts, dims = _prepared(observations, forecasts, member_dim, dim)
    ranks = np.arange(1, forecasts.sizes[member_dim] + 2)

    def one(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        lowest, ties = (
            (members < observed).sum(member_dim) + 1,
            (members == observed).sum(member_dim),
        )
        valid = observed.notnull() & members.notnull().all(member_dim)
        share = valid * (1.0 if weights is None else weights) / (ties + 1)
        own = [each for each in dims if each in share.dims]
        counts = [(share * ((lowest <= rank) & (rank <= lowest + ties))).sum(own) for rank in ranks]
        return xr.concat(counts, "rank").assign_coords(rank=ranks).transpose(..., "rank")

    return _each(one, observations, forecasts)
