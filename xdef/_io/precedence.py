"""Finds the running totals that go on after a newer forecast has replaced their earlier ones.

They could no longer be cut into steps, so each gives way to its difference from the one before.

Compares fields that claim the same place.

Chooses, for each place of a variable, among the pieces that hold it.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals as record
from xdef._conventions.intervals import Intervals
from xdef._conventions.time_coordinates import REFERENCE, seconds
from xdef._io.file_variables import Piece


@dataclass(frozen=True)
class Claims:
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

    @property
    def grid_sizes(self) -> dict[Hashable, int]:
        return {dim: self.pieces[0].array.sizes[dim] for dim in self.horizontal}

    @cached_property
    def is_lazy(self) -> bool:
        """Large pieces count, since they may be of files that were opened without dask."""
        return any(p.array.chunks is not None or p.array.nbytes > 2**26 for p in self.pieces)

    @cached_property
    def ranked(self) -> pd.DataFrame:
        """Each piece's claim to each place, with the best first."""
        parts = [self._of_piece(number) for number in range(len(self.pieces))]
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
    def usable(self) -> pd.DataFrame:
        """The claims that may be used, each with its ``turn`` at its place."""
        claims = self.ranked
        if self.intervals is not None:  # a value for another interval is no stand-in
            claims = claims[claims["hours"] == claims.groupby("place")["hours"].transform("first")]
        return claims.assign(turn=claims.groupby("place").cumcount())

    def _of_piece(self, number: int) -> dict[str, np.ndarray]:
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

    def by_place(self, column: str, turn: int, absent: float) -> np.ndarray:
        chosen, table = self.usable[self.usable["turn"] == turn], np.full(self.shape, absent)
        table.reshape(-1)[chosen["place"].to_numpy()] = chosen[column].to_numpy()
        return table

    def joined_intervals(self) -> Intervals:
        parts = []
        for column, absent in (("hours", np.nan), ("after", 0.0), ("basis", 0.0)):
            part = xr.Variable(tuple(self.labels), self.by_place(column, 0, absent))
            for dim in set(part.dims) - {"time", "init", "lead"}:
                part = part.isel({dim: 0}) if part.broadcast_equals(part.isel({dim: 0})) else part
            parts.append(part)
        return Intervals(*parts)

    def select(self, number: int, places: np.ndarray) -> dict[Hashable, np.ndarray]:
        """Where a piece keeps ``places``, along each dimension."""
        array = self.pieces[number].array
        at = np.unravel_index(places, self.shape) if self.shape else ()
        return {
            dim: array.get_index(dim).get_indexer(index[positions])
            for (dim, index), positions in zip(self.labels.items(), at, strict=True)
        }


_COMPARED_BYTES = 2**26  # of a variable's overlaps, so that opening stays quick


def sample(count: int, most: int = 64) -> np.ndarray:
    """Up to ``most`` of ``count`` positions, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, max(most, 1))).round().astype(int))


def disagree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether any two planes differ by more than packing explains, where both have values."""
    if first.dtype.kind not in "iuf":
        return not np.array_equal(first, second)
    first, second = (each.astype(float).reshape(*each.shape[:-2], -1) for each in (first, second))
    high, low = np.fmax.reduce(first, axis=-1), np.fmin.reduce(first, axis=-1)
    slack = 5e-4 * (high - low) + 1e-6 * np.fmax(np.abs(high), np.abs(low))
    return bool((np.abs(first - second) > slack[..., None]).any())


def disagreement(claims: Claims) -> tuple[str, str] | None:
    """The origins of two pieces that overlap and differ, unless one is a newer forecast."""
    own = claims.usable[~claims.usable["shared"]]
    rivals = own[own["turn"] > 0].merge(own[own["turn"] == 0], on="place", suffixes=("", "_used"))
    superseded = rivals["dated"] & rivals["dated_used"] & (rivals["age"] > rivals["age_used"])
    pairs = list(rivals[~superseded].groupby(["piece_used", "piece"])["place"])
    planes = _COMPARED_BYTES // (4 * math.prod(claims.grid_sizes.values()))
    chosen = sample(len(pairs), min(256, planes))
    for numbers, places in (pairs[index] for index in chosen):
        used, rival = (claims.pieces[number] for number in numbers)
        some = places.to_numpy()[sample(len(places), planes // len(chosen))]
        if used.order != rival.order and disagree(*(_planes(claims, n, some) for n in numbers)):
            return used.origin, rival.origin
    return None


def _planes(claims: Claims, number: int, places: np.ndarray) -> np.ndarray:
    picks = {dim: xr.Variable("place", at) for dim, at in claims.select(number, places).items()}
    variable = claims.pieces[number].array.variable
    return variable.isel(picks).transpose(..., *claims.horizontal).values


Values = TypeVar("Values", np.ndarray, xr.Variable)


def orphans(totals: pd.DataFrame) -> list[tuple[int, int]]:
    """The index of each such row of ``totals``, and that of the row before it.

    The columns are ``start``, ``end``, whether a total is ``used``, and any that tell one
    forecast's field from another's.
    """
    keys = [key for key in totals if key not in ("end", "used")]
    totals = totals[totals["end"] > totals["start"]].sort_values([*keys, "end", "used"])
    totals = totals.drop_duplicates([*keys, "end"], keep="last")
    lost = (~totals["used"]).groupby([totals[key] for key in keys]).cummax()
    found = np.flatnonzero(totals["used"] & lost)
    return list(zip(totals.index[found], totals.index[found - 1], strict=True))


def difference(total: Values, earlier: Values, share: float, mean: bool) -> Values:
    """What ``total`` adds to ``earlier``, which covers the first ``share`` of its interval."""
    return (total - share * earlier) / (1 - share) if mean else total - earlier


def mended(claims: Claims) -> Claims:
    """``claims`` with a piece more for each running total that has lost an earlier one."""
    ranked = claims.ranked
    if claims.intervals is None or "time" not in claims.labels or ranked["place"].is_unique:
        return claims
    table = pd.DataFrame(
        {
            "field": ranked["place"] % math.prod(claims.shape[1:]),
            "run": (ranked["end"] - ranked["age"]).where(ranked["dated"], ranked["piece"]),
            "start": ranked["end"] - (ranked["hours"] * 3600).round(),
            "end": ranked["end"],
            "used": ~ranked["place"].duplicated(),
        }
    )
    table = table[(ranked["basis"] == record.Basis.STATED) & ~ranked["shared"]]
    pieces, intervals = list(claims.pieces), list(claims.intervals)
    for pair in orphans(table):
        total, earlier = ranked.loc[list(pair)].itertuples()
        array, before = (
            claims.pieces[each.piece].array.isel(claims.select(each.piece, np.array([each.place])))
            for each in (total, earlier)
        )
        piece = claims.pieces[total.piece]
        mean = piece.is_precipitation and not piece.is_total
        rest = difference(array.variable, before.variable, earlier.hours / total.hours, mean)
        array = array.copy(data=rest.transpose(*array.dims).data)
        pieces.append(replace(piece, array=array, order=(-1, 0)))  # ahead of every source
        parts = (total.hours - earlier.hours, total.after, 0)
        intervals.append(Intervals(*(xr.Variable((), part) for part in parts)))
    return replace(claims, pieces=pieces, intervals=intervals)
