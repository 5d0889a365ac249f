"""Chooses, for each place of a variable, among the pieces that hold it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xdef._data.reading.joining.pieces import Piece
from xdef._data.recognition.clock import REFERENCE, seconds
from xdef._data.recognition.intervals import record
from xdef._data.recognition.intervals.record import Intervals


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
