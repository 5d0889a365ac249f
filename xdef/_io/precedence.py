"""Decides which file supplies each horizontal field of a variable, where files overlap.

A *position* is one combination of the variable's labels other than the grid: its time, member,
level and so on. `Precedence` lists every file that has a field for each position, and ranks them:

1. A total over a real interval comes before one over no time, as at a forecast's start.
2. A member's own field comes before one that all members share.
3. A source that the user listed earlier comes before a later one.
4. A newer forecast comes before an older one.
5. The more useful interval comes first, as `intervals.preference` defines it.
6. A file that was opened earlier comes before a later one.

If a newer forecast replaces the first steps of an older one, the older one's remaining running
totals have lost the totals that must be subtracted from them. `deaccumulate_interrupted_runs`
does that subtraction while both are still at hand. `find_disagreement` compares the fields of
overlapping files, so that the user can be warned if they differ. If those files are two ensembles
that number their members alike, `renumber_repeated_members` keeps both.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions.intervals import Basis, Intervals, preference
from xdef._conventions.time_coordinates import REFERENCE, seconds
from xdef._io.file_variables import TIME_DIMS, FileVariable

Values = TypeVar("Values", np.ndarray, xr.Variable)

_LAZY_BYTES = 2**26  # a larger array is not copied, since it may be a file opened without dask
_COMPARED_BYTES = 2**26  # how much of a variable's overlaps is compared, so that opening is quick


@dataclass(frozen=True)
class Precedence:
    """The parts of one variable, ranked at each position.

    Attributes:
        parts: The variable as each file has it.
        intervals: The intervals of each part's values, or None if they need not be compared.
        horizontal_dims: The names of the latitude and longitude dimensions.
    """

    parts: Sequence[FileVariable]
    intervals: Sequence[Intervals] | None
    horizontal_dims: tuple[Hashable, Hashable]

    @cached_property
    def labels(self) -> dict[Hashable, pd.Index]:
        """The merged labels of each dimension other than the grid's, with ``time`` first.

        They are sorted, unless every part has the same labels in the same order.
        """
        indexes: dict[Hashable, list[pd.Index]] = {}
        for part in self.parts:
            for dim in part.array.dims:
                if dim not in self.horizontal_dims:
                    indexes.setdefault(dim, []).append(part.array.get_index(dim))
        return {
            dim: first
            if dim != "time" and all(map(first.equals, others))
            else first.append(others).unique().sort_values()
            for dim, (first, *others) in sorted(indexes.items(), key=lambda item: item[0] != "time")
        }

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of `labels`. A position is a flat index into an array of this shape."""
        return tuple(map(len, self.labels.values()))

    @property
    def grid_sizes(self) -> dict[Hashable, int]:
        return {dim: self.parts[0].array.sizes[dim] for dim in self.horizontal_dims}

    @cached_property
    def is_lazy(self) -> bool:
        """Whether the merged variable must be a dask array."""
        return any(p.array.chunks is not None or p.array.nbytes > _LAZY_BYTES for p in self.parts)

    @cached_property
    def ranked(self) -> pd.DataFrame:
        """A row for each part at each of its positions, sorted by position and then best first."""
        tables = [self._rows_of(number) for number in range(len(self.parts))]
        rows = pd.DataFrame({key: np.concatenate([t[key] for t in tables]) for key in tables[0]})
        if self.intervals is None:
            return rows.sort_values(["position", "shared", "source", "lead", "part"])
        rows = rows[rows["hours"].notna()]
        ends, hours = rows["end"].to_numpy(), rows["hours"].to_numpy()
        rows = rows.assign(
            empty=(hours == 0) & (rows["basis"] != Basis.UNSTATED),
            preference=preference(ends, np.round(hours * 3600).astype("int64")),
        )
        return rows.sort_values(
            ["position", "empty", "shared", "source", "lead", "preference", "part"]
        )

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """The rows of `ranked` that may supply a value, with their ``priority``: 0 is the best."""
        rows = self.ranked
        if self.intervals is not None:  # a value over another interval cannot replace the best one
            rows = rows[rows["hours"] == rows.groupby("position")["hours"].transform("first")]
        return rows.assign(priority=rows.groupby("position").cumcount())

    def _rows_of(self, number: int) -> dict[str, np.ndarray]:
        """Make the columns of `ranked` for one part. Times and leads are in seconds."""
        array = self.parts[number].array
        indexers = {
            dim: index.get_indexer(array.get_index(dim)) if dim in array.dims else range(len(index))
            for dim, index in self.labels.items()
        }
        sizes = {dim: len(indexer) for dim, indexer in indexers.items()}

        def column(variable: xr.Variable) -> np.ndarray:
            return variable.set_dims(sizes).values.ravel()

        def date_column(name: str) -> np.ndarray:
            return column(xr.Variable(array[name].dims, seconds(array[name].values)))

        position = np.zeros(1, "int64")
        for indexer, size in zip(indexers.values(), self.shape, strict=True):
            position = np.add.outer(position * size, indexer).ravel()
        valid = np.zeros(len(position), "int64")
        if "time" in array.dims:
            valid = date_column("time")
        elif "lead" in array.dims and "init" in array.dims:
            lead = array["lead"].values.astype("m8[s]").astype("int64")
            valid = date_column("init") + column(xr.Variable("lead", lead))
        has_init = REFERENCE in array.coords and "time" in array.dims
        columns = {
            "position": position,
            "part": np.full(len(position), number),
            "source": np.full(len(position), self.parts[number].order[0]),
            "shared": np.full(len(position), not set(sizes) <= set(array.dims)),
            "has_init": np.full(len(position), has_init),
            # A part with no initial time counts as an analysis.
            "lead": valid - date_column(REFERENCE) if has_init else 0 * valid,
        }
        if self.intervals is not None:
            hours, after, basis = map(column, self.intervals[number].parts)
            end = valid + np.round(np.nan_to_num(after) * 3600).astype("int64")
            columns |= {"hours": hours, "after": after, "basis": basis, "end": end}
        return columns

    def table(self, column: str, priority: int, fill: float) -> np.ndarray:
        """Arrange one column of the candidates of one priority as an array of `shape`."""
        rows = self.candidates[self.candidates["priority"] == priority]
        table = np.full(self.shape, fill)
        table.reshape(-1)[rows["position"].to_numpy()] = rows[column].to_numpy()
        return table

    def merged_intervals(self) -> Intervals:
        """Return the intervals of the best candidates, over the dimensions that they vary along."""
        variables = []
        for column, fill in (("hours", np.nan), ("after", 0.0), ("basis", 0.0)):
            variable = xr.Variable(tuple(self.labels), self.table(column, 0, fill))
            for dim in set(variable.dims) - set(TIME_DIMS):
                if variable.broadcast_equals(first := variable.isel({dim: 0})):
                    variable = first
            variables.append(variable)
        return Intervals(*variables)

    def indexers(self, number: int, positions: np.ndarray) -> dict[Hashable, np.ndarray]:
        """Find ``positions`` in the part ``number``, as indexes along each dimension."""
        array = self.parts[number].array
        merged = np.unravel_index(positions, self.shape) if self.shape else ()
        return {
            dim: array.get_index(dim).get_indexer(index[indexer])
            for (dim, index), indexer in zip(self.labels.items(), merged, strict=True)
        }


def deaccumulate_interrupted_runs(precedence: Precedence) -> Precedence:
    """Add a de-accumulated part for each running total whose earlier totals were replaced."""
    ranked, method = precedence.ranked, precedence.parts[0].method
    overlaps = "time" in precedence.labels and not ranked["position"].is_unique
    # Neither a maximum nor a minimum over part of an interval follows from two longer ones.
    if precedence.intervals is None or not overlaps or method not in ("sum", "mean"):
        return precedence
    totals = pd.DataFrame(
        {
            "field": ranked["position"] % math.prod(precedence.shape[1:]),
            "run": (ranked["end"] - ranked["lead"]).where(ranked["has_init"], ranked["part"]),
            "start": ranked["end"] - (ranked["hours"] * 3600).round(),
            "end": ranked["end"],
            "used": ~ranked["position"].duplicated(),
        }
    )
    totals = totals[(ranked["basis"] == Basis.STATED) & ~ranked["shared"]]
    parts, intervals = list(precedence.parts), list(precedence.intervals)
    for pair in interrupted_totals(totals):
        total, previous = ranked.loc[list(pair)].itertuples()
        array, previous_array = (
            parts[row.part].array.isel(precedence.indexers(row.part, np.array([row.position])))
            for row in (total, previous)
        )
        part = parts[total.part]
        fraction, is_mean = previous.hours / total.hours, method == "mean"
        remainder = deaccumulate(array.variable, previous_array.variable, fraction, is_mean)
        array = array.copy(data=remainder.transpose(*array.dims).data)
        parts.append(replace(part, array=array, order=(-1, 0)))  # ahead of every source
        interval = (total.hours - previous.hours, total.after, 0)
        intervals.append(Intervals(*(xr.Variable((), value) for value in interval)))
    return replace(precedence, parts=parts, intervals=intervals)


def interrupted_totals(totals: pd.DataFrame) -> list[tuple[int, int]]:
    """Find the running totals that are used although an earlier total of their run is not.

    Args:
        totals: A row for each total, with the ``start`` and ``end`` of its interval and whether it
            is ``used``. Any other columns identify the run and the field.

    Returns:
        The index of each such total, with the index of the total before it in its run.
    """
    keys = [key for key in totals if key not in ("end", "used")]
    totals = totals[totals["end"] > totals["start"]].sort_values([*keys, "end", "used"])
    totals = totals.drop_duplicates([*keys, "end"], keep="last")
    interrupted = (~totals["used"]).groupby([totals[key] for key in keys]).cummax()
    rows = np.flatnonzero(totals["used"] & interrupted)
    return list(zip(totals.index[rows], totals.index[rows - 1], strict=True))


def deaccumulate(total: Values, previous: Values, fraction: float, is_mean: bool) -> Values:
    """Return the sum or mean over the part of ``total``'s interval that ``previous`` leaves.

    ``previous`` covers the first ``fraction`` of that interval.
    """
    return (total - fraction * previous) / (1 - fraction) if is_mean else total - previous


def find_disagreement(precedence: Precedence) -> tuple[str, str] | None:
    """Find two files whose fields differ at the same position, in a sample of the overlaps.

    An older forecast is expected to differ from a newer one, and is not compared.

    Returns:
        The origins of the file that is used and of the other, or None if the files agree.
    """
    rows = precedence.candidates[~precedence.candidates["shared"]]
    best, others = rows[rows["priority"] == 0], rows[rows["priority"] > 0]
    others = others.merge(best, on="position", suffixes=("", "_used"))
    is_older = others["has_init"] & others["has_init_used"] & (others["lead"] > others["lead_used"])
    overlaps = list(others[~is_older].groupby(["part_used", "part"])["position"])
    max_fields = _COMPARED_BYTES // (4 * math.prod(precedence.grid_sizes.values()))
    sampled = evenly_sampled(len(overlaps), min(256, max_fields))
    for numbers, positions in (overlaps[index] for index in sampled):
        used, other = (precedence.parts[number] for number in numbers)
        compared = positions.to_numpy()[evenly_sampled(len(positions), max_fields // len(sampled))]
        fields = (_read_fields(precedence, number, compared) for number in numbers)
        if used.order != other.order and fields_differ(*fields):
            return used.origin, other.origin
    return None


def _read_fields(precedence: Precedence, number: int, positions: np.ndarray) -> np.ndarray:
    indexers = precedence.indexers(number, positions)
    points = {dim: xr.Variable("position", indexer) for dim, indexer in indexers.items()}
    variable = precedence.parts[number].array.variable
    return variable.isel(points).transpose(..., *precedence.horizontal_dims).values


def repeats_members(precedence: Precedence, member: Hashable) -> bool:
    """Return whether files repeat member numbers at every time, as two ensembles do.

    Files that overlap at only some times are parts of one ensemble.
    """
    if member not in precedence.labels or precedence.labels[member].dtype.kind not in "iu":
        return False
    rows = precedence.candidates[~precedence.candidates["shared"]]
    indexes = np.unravel_index(rows["position"], precedence.shape)
    times = [at for dim, at in zip(precedence.labels, indexes, strict=True) if dim in TIME_DIMS]
    return bool(times) and bool(rows["priority"].groupby(times).max().all())


def renumber_repeated_members(precedence: Precedence, member: Hashable, stride: int) -> Precedence:
    """Add ``stride`` to a member's number for each better-ranked file that has the same number."""
    if member not in precedence.labels:
        return precedence
    rows = precedence.candidates[~precedence.candidates["shared"]]
    index = np.unravel_index(rows["position"], precedence.shape)[
        list(precedence.labels).index(member)
    ]
    repeats = rows["priority"].groupby([rows["part"], precedence.labels[member][index]]).max()
    parts = list(precedence.parts)
    for number in repeats.index.unique(0):
        array = parts[number].array
        shift = stride * repeats[number].reindex(array.indexes[member], fill_value=0).to_numpy()
        numbers = (member, array[member].values + shift, array[member].attrs)
        parts[number] = replace(parts[number], array=array.assign_coords({member: numbers}))
    return replace(precedence, parts=parts)


def evenly_sampled(count: int, limit: int = 64) -> np.ndarray:
    """Return up to ``limit`` evenly spaced indexes from 0 to ``count - 1``."""
    return np.unique(np.linspace(0, count - 1, min(count, max(limit, 1))).round().astype(int))


def fields_differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two stacks of fields differ by more than packing explains. NaN is ignored."""
    if first.dtype.kind not in "iuf":
        return not np.array_equal(first, second)
    first, second = (each.astype(float).reshape(*each.shape[:-2], -1) for each in (first, second))
    high, low = np.fmax.reduce(first, axis=-1), np.fmin.reduce(first, axis=-1)
    tolerance = 5e-4 * (high - low) + 1e-6 * np.fmax(np.abs(high), np.abs(low))
    return bool((np.abs(first - second) > tolerance[..., None]).any())
