"""The statistics that are norms over a field: the energy score and the paper's SC."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xdef._verification.scoring.sample import Sample, ensemble_variance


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
