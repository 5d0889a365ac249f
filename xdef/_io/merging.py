"""Joins the Datasets of several files, by variable, time, member and level.

Lays the chosen pieces of one variable together, in as few blocks as they allow.
"""

import collections
import functools
import itertools
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import replace

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, units
from xdef._conventions.accumulation import intervals_of
from xdef._conventions.forecasts import by_lead, with_valid_time
from xdef._conventions.intervals import Basis, Intervals
from xdef._conventions.time_axis import on_time_axis
from xdef._conventions.time_coordinates import REFERENCE, Clock
from xdef._core.errors import InputError, XdefError, listing, one_line, warn
from xdef._io import file_variables, precedence
from xdef._io.file_variables import TIMES, Piece, Speller
from xdef._io.precedence import Claims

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


def merge(
    parts: Sequence[tuple[str, xr.Dataset]],
    ranks: Sequence[int] | None = None,
    forecast: bool = False,
) -> xr.Dataset:
    """One Dataset from ``(origin, Dataset)`` pairs, on the first one's axes.

    Where two hold the same variable, time, member and level, the lower of their ``ranks`` wins,
    then the newer forecast, and then the earlier in the list. With ``forecast``, initial times and
    leads stay apart, as `by_lead` has them.
    """
    counts = collections.Counter(origin for origin, _ in parts)
    timed = [
        (origin if counts[origin] == 1 else f"{origin} (source {number})", _with_axes(ds, forecast))
        for number, (origin, ds) in enumerate(parts, 1)
    ]
    speller = Speller(*timed[0])
    pieces = [
        piece
        for position, (origin, ds) in enumerate(timed)
        for piece in speller.pieces(origin, (ranks[position] if ranks else 0, position), ds)
    ]
    try:
        ds = _joined(file_variables.with_pressures(pieces), speller)
    except (ValueError, TypeError, pd.errors.InvalidIndexError) as error:
        if isinstance(error, XdefError):
            raise
        raise InputError(f"The files do not fit together: {one_line(error)}") from error
    ds.attrs = dict(parts[0][1].attrs)
    if forecast and "init" in ds.dims:
        return with_valid_time(ds)
    return _with_reference(ds, pieces)


def _with_axes(ds: xr.Dataset, forecast: bool) -> xr.Dataset:
    return by_lead(ds) if forecast and Clock.find(ds) is not None else on_time_axis(ds)


def _joined(pieces: list[Piece], speller: Speller) -> xr.Dataset:
    member = speller.member
    lone = {p.scalars[member].values.item() for p in pieces if member in p.scalars}
    ensemble = len(lone) > 1 or any(member in piece.array.dims for piece in pieces)
    stamps = _times([piece for piece in pieces if not piece.is_precipitation])
    arrays, disputes = [], {}
    for name, group in file_variables.by_variable(pieces).items():
        _require_same_units(name, group)
        group = file_variables.with_members(group, member) if ensemble else group
        group = file_variables.with_levels(_stamped_alike(group, stamps), name)
        group = [each for piece in group for each in file_variables.without_repeats(piece)]
        claims = Claims(group, _intervals(group, stamps), speller.horizontal.dims)
        arrays.append(
            _variable(name, precedence.mended(claims)).assign_coords(speller.horizontal.coords)
        )
        if origins := precedence.disagreement(claims):
            disputes[name] = origins
    if disputes:
        used, other = next(iter(disputes.values()))
        warn(
            f"The files overlap and disagree in {listing(disputes)}. The first is used: "
            f"for instance {used}, and not {other}."
        )
    ds = xr.merge(arrays, join="outer", compat="override", combine_attrs="override")
    return ds if ensemble or lone <= {0} else ds.assign_coords({member: lone.pop()})


def _require_same_units(name: Hashable, pieces: list[Piece]) -> None:
    stated = {str(piece.array.attrs["units"]) for piece in pieces if "units" in piece.array.attrs}
    for other in stated:
        if units.conversion(str(name), other, min(stated)) != (1, 0):
            raise InputError(f"The files give {name} in both {other!r} and {min(stated)!r}.")


def _times(pieces: list[Piece]) -> pd.Index:
    indexes = [piece.array.indexes["time"] for piece in pieces if "time" in piece.array.dims]
    return indexes[0].append(indexes[1:]).unique() if indexes else pd.Index([])


def _stamped_alike(pieces: list[Piece], others: pd.Index) -> list[Piece]:
    """Totals at the ends of their intervals, unless they all share the stamps of ``others``."""
    if not all("time" in piece.array.dims for piece in pieces):
        return pieces
    moved = [replace(p, array=intervals.stamped_at_ends(p.array, p.array.name)) for p in pieces]
    if all(new.array is old.array for new, old in zip(moved, pieces, strict=True)):
        return pieces
    shifts = np.concatenate([intervals_of(piece.array).after.values.ravel() for piece in pieces])
    return pieces if np.ptp(shifts) == 0 and _times(pieces).isin(others).all() else moved


def _intervals(pieces: list[Piece], others: pd.Index) -> list[Intervals] | None:
    """Those of each piece, or None where an attribute or the times say all that there is."""
    recorded = [bool(intervals.interval_coordinates(piece.array)) for piece in pieces]
    periods = [piece.array.attrs.get(intervals.PERIOD) for piece in pieces]
    if (False, intervals.VARYING) in zip(recorded, periods, strict=True):
        return None
    if any(recorded) or len(set(map(str, periods))) > 1:
        return [intervals_of(piece.array) for piece in pieces]
    # The times of other variables must not pass for this one's spacing.
    if pieces[0].is_precipitation and periods[0] is None and not others.isin(_times(pieces)).all():
        found = [intervals_of(piece.array) for piece in pieces]
        return found if found[0].basis == Basis.UNSTATED else None
    return None


def _variable(name: Hashable, claims: Claims) -> xr.DataArray:
    attrs = dict(claims.pieces[0].array.attrs)
    periods = [piece.array.attrs.get(intervals.PERIOD) for piece in claims.pieces]
    if len({piece.array.attrs.get("GRIB_level") for piece in claims.pieces}) > 1:
        attrs.pop("GRIB_level", None)
    if len({piece.array.attrs.get("level_desc") for piece in claims.pieces} - {None}) > 1:
        attrs.pop("level_desc", None)
    if intervals.VARYING in periods:
        attrs[intervals.PERIOD] = intervals.VARYING
    array = joined(claims).rename(name).assign_attrs(attrs)
    if claims.pieces[0].is_constant:
        return array.squeeze([dim for dim in TIMES if array.sizes.get(dim) == 1], drop=True)
    if claims.intervals is None:
        return array
    return intervals.write_intervals(array, claims.joined_intervals(), any(periods))


def _with_reference(ds: xr.Dataset, pieces: list[Piece]) -> xr.Dataset:
    """``ds`` with the start of the newest forecast of each time, if every piece tells its own."""
    arrays = [piece.array for piece in pieces if "time" in piece.array.dims]
    if not arrays or not all(REFERENCE in array.coords for array in arrays):
        return ds
    starts = pd.concat(
        pd.Series(np.broadcast_to(each[REFERENCE], each["time"].shape), each.indexes["time"])
        for each in arrays
    )
    newest = starts.groupby(level=0).max().reindex(ds.indexes["time"])
    return ds if newest.hasnans else ds.assign_coords({REFERENCE: ("time", newest.to_numpy())})
