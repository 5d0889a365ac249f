"""Adds and subtracts intervals to make up others. All times here are whole seconds."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

# Values to add up: the position of each, and its sign.
Terms = list[tuple[int, int]]


@dataclass(frozen=True)
class Series:
    """The intervals of one variable's values, in the order of their ends."""

    positions: np.ndarray  # along the variable's own axis
    ends: np.ndarray
    lengths: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Series":
        return Series(self.positions[which], self.ends[which], self.lengths[which])

    def with_lengths(self, lengths: np.ndarray) -> "Series":
        return Series(self.positions, self.ends, lengths)

    @cached_property
    def spacing(self) -> int | None:
        """The most common gap between ends, or None for a single one."""
        gaps, counts = np.unique(np.diff(np.unique(self.ends)), return_counts=True)
        return int(gaps[counts.argmax()]) if gaps.size else None

    @cached_property
    def length_at(self) -> np.ndarray:
        """The lengths by position."""
        lengths = np.zeros(self.positions.max(initial=0) + 1, "int64")
        lengths[self.positions] = self.lengths
        return lengths

    def lengths_by_spacing(self, default: int) -> np.ndarray:
        """Each value reaches back to the one before, unless times seem to be missing there."""
        if self.spacing is None:
            return np.full(len(self.ends), default)
        gaps = np.diff(self.ends)
        stretch = np.cumsum(np.diff(gaps, prepend=0) != 0) - 1
        repeats = np.bincount(stretch)[stretch]
        # Forecasts end in longer steps, and archives are joined from parts.
        outer = (stretch == 0) | (stretch == stretch[-1])
        meant = (gaps < self.spacing) | (repeats >= np.where(outer, 2, 4))
        lengths = np.where(meant, gaps, self.spacing)
        return np.r_[lengths[0], lengths]

    def making_up(self, start: int, end: int) -> Terms | None:
        """The fewest values that give the total from ``start`` to ``end``. None ends later."""
        links, paths = self._links(start, end), {start: Terms()}
        for stop in sorted(links):
            ways = [paths[since] + terms for since, terms in links[stop] if since in paths]
            if ways:
                paths[stop] = min(ways, key=len)
        return paths.get(end)

    def finest(self, end: int) -> tuple[int, Terms] | None:
        """The length and the values of the shortest total that is known to end at ``end``."""
        longest = self.lengths[self.ends == end].max(initial=0)
        links = self._links(end - int(longest), end).get(end)
        if not links:
            return None
        since, terms = max(links, key=lambda link: link[0])
        return end - since, terms

    def _links(self, start: int, end: int) -> dict[int, list[tuple[int, Terms]]]:
        """By its end, the start and the values of each total that lies near the span."""
        near = self.take(slice(*np.searchsorted(self.ends, [start, end + 1])))
        links: dict[int, list[tuple[int, Terms]]] = defaultdict(list)
        running: dict[int, list[tuple[int, int]]] = defaultdict(list)
        columns = (near.positions.tolist(), near.ends.tolist(), near.lengths.tolist())
        for position, stop, length in zip(*columns, strict=True):
            if length <= 0:
                continue
            links[stop].append((stop - length, [(position, 1)]))
            # Only totals with one start are subtracted: others may be of different forecasts.
            for earlier, since in running[stop - length]:
                if since < stop:
                    links[stop].append((since, [(position, 1), (earlier, -1)]))
            running[stop - length].append((position, stop))
        return links
