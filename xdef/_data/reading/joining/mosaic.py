"""Lays the pieces of one variable together, choosing one for each place that several claim."""

import functools
import itertools
import math
import uuid
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xdef._data.reading.joining import overlaps, seams
from xdef._data.reading.joining.pieces import Piece
from xdef._data.recognition.clock import REFERENCE, seconds
from xdef._data.recognition.intervals import record
from xdef._data.recognition.intervals.record import Intervals

Array = np.ndarray | dask.array.Array
_COMPARED_BYTES = 2**26  # of a variable's overlaps, so that opening stays quick


@dataclass(frozen=True)
class Mosaic:
    """A place is one horizontal field's time, member, level and any other label."""

    pieces: Sequence[Piece]
    intervals: Sequence[Intervals] | None  # of each piece
    horizontal: tuple[Hashable, Hashable]

    @cached_property
    def labels(self) -> dict[Hashable, pd.Index]:
        """The labels of each dimension but the grid's, in the pieces' order if they all agree."""
        indexes: dict[Hashable, list[pd.Index]] = {}
        for piece in self.pieces:
            for dim in piece.array.dims:
                if dim not in self.horizontal:
                    indexes.setdefault(dim, []).append(piece.array.get_index(dim))
        return {
            dim: each[0]
            if dim != "time" and all(each[0].equals(other) for other in each)
            else each[0].append(each[1:]).unique().sort_values()
            for dim, each in sorted(indexes.items(), key=lambda item: item[0] != "time")
        }

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))

    @cached_property
    def _all_claims(self) -> pd.DataFrame:
        """Each piece's claim to each place, with the best first."""
        parts = [self._claims_of(number) for number in range(len(self.pieces))]
        claims = pd.DataFrame({key: np.concatenate([p[key] for p in parts]) for key in parts[0]})
        keys = ["place", "shared", "rank", "age", "piece"]
        if self.intervals is not None:
            claims = claims[claims["hours"].notna()]
            ends, lengths = (claims[key].to_numpy() for key in ("end", "hours"))
            claims = claims.assign(
                empty=(lengths == 0) & (claims["basis"] != record.Basis.UNSTATED),
                preference=record.preference(ends, np.round(lengths * 3600).astype("int64")),
            )
            keys = ["place", "empty", "shared", "rank", "age", "preference", "piece"]
        return claims.sort_values(keys)

    @cached_property
    def claims(self) -> pd.DataFrame:
        """The claims that may be used, each with its ``turn`` at its place."""
        claims = self._all_claims
        if self.intervals is not None:  # a value for another interval is no stand-in
            claims = claims[claims["hours"] == claims.groupby("place")["hours"].transform("first")]
        return claims.assign(turn=claims.groupby("place").cumcount())

    def _claims_of(self, number: int) -> dict[str, np.ndarray]:
        array = self.pieces[number].array
        at = {
            dim: index.get_indexer(array.get_index(dim)) if dim in array.dims else range(len(index))
            for dim, index in self.labels.items()
        }
        sizes = {dim: len(positions) for dim, positions in at.items()}

        def flat(variable: xr.Variable) -> np.ndarray:
            return variable.set_dims(sizes).values.ravel()

        def dates(name: str) -> np.ndarray:
            return flat(xr.Variable(array[name].dims, seconds(array[name].values)))

        place = np.zeros(1, "int64")
        for positions, size in zip(at.values(), self.shape, strict=True):
            place = np.add.outer(place * size, positions).ravel()
        valid = np.zeros(len(place), "int64")
        if "time" in array.dims:
            valid = dates("time")
        elif "lead" in array.dims and "init" in array.dims:
            lead = array["lead"].values.astype("m8[s]").astype("int64")
            valid = dates("init") + flat(xr.Variable("lead", lead))
        # With no initial time, a piece counts as an analysis.
        dated = REFERENCE in array.coords and "time" in array.dims
        claims = {
            "place": place,
            "piece": np.full(len(place), number),
            "rank": np.full(len(place), self.pieces[number].order[0]),
            "shared": np.full(len(place), not set(sizes) <= set(array.dims)),
            "dated": np.full(len(place), dated),
            "age": valid - dates(REFERENCE) if dated else 0 * valid,
        }
        if self.intervals is not None:
            hours, after, basis = map(flat, self.intervals[number].parts)
            end = valid + np.round(np.nan_to_num(after) * 3600).astype("int64")
            claims |= {"hours": hours, "after": after, "basis": basis, "end": end}
        return claims

    def mended(self) -> "Mosaic":
        """This with a piece more for each running total that has lost an earlier one."""
        claims = self._all_claims
        if self.intervals is None or "time" not in self.labels or claims["place"].is_unique:
            return self
        table = pd.DataFrame(
            {
                "field": claims["place"] % math.prod(self.shape[1:]),
                "run": (claims["end"] - claims["age"]).where(claims["dated"], claims["piece"]),
                "start": claims["end"] - (claims["hours"] * 3600).round(),
                "end": claims["end"],
                "used": ~claims["place"].duplicated(),
            }
        )
        table = table[(claims["basis"] == record.Basis.STATED) & ~claims["shared"]]
        pieces, intervals = list(self.pieces), list(self.intervals)
        for total, earlier in (
            claims.loc[list(pair)].itertuples() for pair in seams.orphans(table)
        ):
            piece, array = self.pieces[total.piece], self._plane(total.piece, total.place)
            mean = piece.is_precipitation and not piece.is_total
            values = (array.variable, self._plane(earlier.piece, earlier.place).variable)
            rest = seams.difference(*values, earlier.hours / total.hours, mean)
            pieces.append(replace(piece, array=array.copy(data=rest.transpose(*array.dims).data)))
            parts = (total.hours - earlier.hours, total.after, 0)
            intervals.append(Intervals(*(xr.Variable((), part) for part in parts)))
        return replace(self, pieces=pieces, intervals=intervals)

    def _plane(self, number: int, place: int) -> xr.DataArray:
        at = zip(self.labels.items(), np.unravel_index(place, self.shape), strict=True)
        array = self.pieces[number].array
        return array.isel({dim: array.get_index(dim).get_indexer(own[[i]]) for (dim, own), i in at})

    def _by_place(self, column: str, turn: int, absent: float) -> np.ndarray:
        chosen, table = self.claims[self.claims["turn"] == turn], np.full(self.shape, absent)
        table.reshape(-1)[chosen["place"].to_numpy()] = chosen[column].to_numpy()
        return table

    def joined_intervals(self) -> Intervals:
        parts = []
        for column, absent in (("hours", np.nan), ("after", 0.0), ("basis", 0.0)):
            part = xr.Variable(tuple(self.labels), self._by_place(column, 0, absent))
            for dim in set(part.dims) - {"time", "init", "lead"}:
                part = part.isel({dim: 0}) if part.broadcast_equals(part.isel({dim: 0})) else part
            parts.append(part)
        return Intervals(*parts)

    def joined(self) -> xr.DataArray:
        """The best claim at each place, or the next where a file has only padding there."""
        turns = range(int(self.claims["turn"].to_numpy().max(initial=0)), -1, -1)
        layers = [self._laid(self._by_place("piece", turn, -1), ()) for turn in turns]
        coords = {
            dim: ((dim,), np.asarray(index), attrs[0])
            for dim, index in self.labels.items()
            if (attrs := [p.array[dim].attrs for p in self.pieces if dim in p.array.coords])
        }
        dims = (*self.labels, *self.horizontal)
        array = xr.DataArray(functools.reduce(_covered, layers), coords, dims)
        first = self.pieces[0].array.dims
        return array.transpose(*(dim for dim in dims if dim not in first), *first)

    def _laid(self, winners: np.ndarray, spans: tuple[slice, ...]) -> Array:
        """Cuts along one dimension after another, until a block is all of one piece."""
        block, axis = winners[spans], len(spans)
        if (block == block.flat[0]).all():
            return self._block(int(block.flat[0]), spans)
        rows = np.moveaxis(block, axis, 0).reshape(block.shape[axis], -1)
        cuts = [0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(1)) + 1), len(rows)]
        blocks = [self._laid(winners, (*spans, slice(*cut))) for cut in itertools.pairwise(cuts)]
        return np.concatenate(blocks, axis) if len(blocks) > 1 else blocks[0]

    def _block(self, number: int, spans: tuple[slice, ...]) -> Array:
        wanted = {
            dim: index[span or slice(None)]
            for (dim, index), span in itertools.zip_longest(self.labels.items(), spans)
        }
        sizes = {dim: len(index) for dim, index in wanted.items()}
        sizes |= {dim: self.pieces[0].array.sizes[dim] for dim in self.horizontal}
        if number < 0:
            shape = tuple(sizes.values())
            if not self._lazy:
                return np.full(shape, np.nan, "float32")
            chunks = (*["auto"] * len(wanted), -1, -1)
            return dask.array.full(shape, np.nan, dtype="float32", chunks=chunks)
        array = self.pieces[number].array
        picks = {
            dim: _as_slice(array.get_index(dim).get_indexer(index))
            for dim, index in wanted.items()
            if dim in array.dims
        }
        variable = array.variable.isel(picks)
        if self._lazy:
            variable = variable.chunk(dict.fromkeys(self.horizontal, -1))
        data: Array = variable.set_dims(sizes).data
        return data

    @cached_property
    def _lazy(self) -> bool:
        return any(piece.array.chunks is not None for piece in self.pieces)

    def disagreement(self) -> tuple[str, str] | None:
        """The origins of two pieces that overlap and differ, unless one is a newer forecast."""
        claims = self.claims[~self.claims["shared"]]
        best = claims[claims["turn"] == 0]
        rivals = claims[claims["turn"] > 0].merge(best, on="place", suffixes=("", "_used"))
        superseded = rivals["dated"] & rivals["dated_used"] & (rivals["age"] > rivals["age_used"])
        pairs = list(rivals[~superseded].groupby(["piece_used", "piece"])["place"])
        plane = 4 * math.prod([self.pieces[0].array.sizes[dim] for dim in self.horizontal])
        chosen = overlaps.sample(len(pairs), min(256, _COMPARED_BYTES // plane))
        for numbers, places in (pairs[index] for index in chosen):
            used, rival = (self.pieces[number] for number in numbers)
            some = overlaps.sample(len(places), _COMPARED_BYTES // (plane * len(chosen)))
            planes = (self._planes(each, places.to_numpy()[some]) for each in (used, rival))
            if used.order != rival.order and overlaps.disagree(*planes):
                return used.origin, rival.origin
        return None

    def _planes(self, piece: Piece, places: np.ndarray) -> np.ndarray:
        at = np.unravel_index(places, self.shape) if self.shape else ()
        picks = {
            dim: xr.Variable("place", piece.array.get_index(dim).get_indexer(index[positions]))
            for (dim, index), positions in zip(self.labels.items(), at, strict=True)
        }
        return piece.array.variable.isel(picks).transpose(..., *self.horizontal).values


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
