"""Lays the chosen pieces of one variable together, in as few blocks as they allow."""

import functools
import itertools
import uuid
from collections.abc import Sequence

import dask.array
import numpy as np
import xarray as xr

from xdef._data.reading.joining.claims import Claims

Array = np.ndarray | dask.array.Array


def joined(claims: Claims) -> xr.DataArray:
    """The best claim at each place, or the next where a file has only padding there."""
    turns = range(int(claims.usable["turn"].to_numpy().max(initial=0)), -1, -1)
    layers = [_laid(claims, claims.by_place("piece", turn, -1), ()) for turn in turns]
    coords = {
        dim: ((dim,), np.asarray(index), attrs[0])
        for dim, index in claims.labels.items()
        if (attrs := [p.array[dim].attrs for p in claims.pieces if dim in p.array.coords])
    }
    dims = (*claims.labels, *claims.horizontal)
    array = xr.DataArray(functools.reduce(_covered, layers), coords, dims)
    first = claims.pieces[0].array.dims
    return array.transpose(*(dim for dim in dims if dim not in first), *first)


def _laid(claims: Claims, winners: np.ndarray, spans: tuple[slice, ...]) -> Array:
    """Cuts along one dimension after another, until a block is all of one piece."""
    block, axis = winners[spans], len(spans)
    if (block == block.flat[0]).all():
        return _block(claims, int(block.flat[0]), spans)
    rows = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
    cuts = [0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(1)) + 1), len(rows)]
    blocks = [_laid(claims, winners, (*spans, slice(*cut))) for cut in itertools.pairwise(cuts)]
    return np.concatenate(blocks, axis) if len(blocks) > 1 else blocks[0]


def _block(claims: Claims, number: int, spans: tuple[slice, ...]) -> Array:
    wanted = {
        dim: index[span or slice(None)]
        for (dim, index), span in itertools.zip_longest(claims.labels.items(), spans)
    }
    sizes = {dim: len(index) for dim, index in wanted.items()}
    sizes |= claims.grid_sizes
    if number < 0:
        shape = tuple(sizes.values())
        if not claims.is_lazy:
            return np.full(shape, np.nan, "float32")
        chunks = (*["auto"] * len(wanted), -1, -1)
        return dask.array.full(shape, np.nan, dtype="float32", chunks=chunks)
    array = claims.pieces[number].array
    picks = {
        dim: _as_slice(array.get_index(dim).get_indexer(index))
        for dim, index in wanted.items()
        if dim in array.dims
    }
    variable = array.variable.isel(picks)
    if claims.is_lazy:
        outer = dict.fromkeys(picks if variable.chunks is None else (), "auto")
        variable = variable.chunk({**outer, **dict.fromkeys(claims.horizontal, -1)})
    data: Array = variable.set_dims(sizes).data
    return data


def _as_slice(positions: np.ndarray) -> slice | np.ndarray:
    if (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions


def _covered(under: Array, over: Array) -> Array:
    """``over``, but for planes that are all NaN. ``under`` is read only where there are some."""
    if over.dtype.kind != "f":
        return over
    if isinstance(over, np.ndarray):
        return _filled(under, over)
    fill, name = functools.partial(_filled, under), f"covered-{uuid.uuid4().hex}"
    covered: Array = dask.array.map_blocks(
        fill, over, name=name, dtype=over.dtype, meta=np.empty((0,) * over.ndim, over.dtype)
    )
    return covered


def _filled(
    under: Array, over: np.ndarray, block_info: Sequence[dict[str, list]] | None = None
) -> np.ndarray:
    blank = np.isnan(over).all((-2, -1), keepdims=True)
    if not blank.any():
        return over
    if block_info is not None:
        under = under[tuple(slice(*span) for span in block_info[0]["array-location"])]
    (values,) = dask.compute(under, scheduler="synchronous")
    return np.where(blank, values, over).astype(over.dtype)
