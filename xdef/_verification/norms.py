"""The scores that are norms over a field: the energy score and the paper's SC."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xdef._verification.metrics import ensemble_variance
from xdef._verification.reduction import Array, Dims, Weights, by_variable, prepared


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
    observations, forecasts, dims = prepared(observations, forecasts, member_dim, dim)

    def one(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        error = members.mean(member_dim, skipna=False) - observed
        deviation = ensemble_variance(members, member_dim, ddof) ** 0.5
        gap = (error if signed else abs(error)) - deviation
        own = [each for each in dims if each in gap.dims]
        return (gap**2 * _norm_weights(gap.notnull(), own, weights)).sum(own, min_count=1) ** 0.5

    return by_variable(one, observations, forecasts)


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
    observations, forecasts, dims = prepared(observations, forecasts, member_dim, dim)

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

    return by_variable(one, observations, forecasts)


def _norm_weights(valid: xr.DataArray, dims: list[Hashable], weights: Weights) -> xr.DataArray:
    """Weights with mean 1 over the points that count, and 0 elsewhere."""
    counted = valid * (1.0 if weights is None else weights)
    total = counted.sum(dims)
    return counted * ((counted > 0).sum(dims) / total.where(total > 0))


def _energy(errors: np.ndarray, scale: np.ndarray, axes: int) -> np.ndarray:
    from scipy.spatial.distance import pdist

    outer = errors.shape[: errors.ndim - axes - 1]
    scale = np.broadcast_to(scale, (*outer, *errors.shape[len(outer) + 1 :]))
    scores, members = np.empty(outer), errors.shape[len(outer)]
    for index in np.ndindex(outer):
        points = (np.nan_to_num(errors[index]) * scale[index]).reshape(members, -1)
        scores[index] = np.linalg.norm(points, axis=1).mean() - pdist(points).sum() / members**2
    return scores
