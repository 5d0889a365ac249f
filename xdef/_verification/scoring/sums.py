"""The weighted sums of a piece of a forecast, which add up to those of the whole."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._verification.scoring.definitions import Metric
from xdef._verification.scoring.sample import Event, Sample


@dataclass(frozen=True)
class Key:
    side: int  # 0 for the forecast, and 1 for what it is compared with
    variable: Hashable
    statistic: str


# Each has a first dimension ``part``: the weighted sum of a statistic, and that of its weights.
Sums = dict[Key, xr.Variable]


@dataclass(frozen=True)
class Piece:
    """What is known of some initial times and leads, with no coordinates."""

    observed: Mapping[Hashable, xr.DataArray]
    usual: Mapping[Hashable, xr.DataArray]
    events: Mapping[Hashable, Event]


@dataclass(frozen=True)
class Tally:
    sums: Sums
    scored: xr.Variable  # over (init, lead): whether any point was
    ragged: frozenset[Hashable]  # the variables of which some members were NaN, and others not

    def of_inits(self, which: np.ndarray) -> "Tally":
        sums = {key: each.isel(init=which) for key, each in self.sums.items()}
        return Tally(sums, self.scored.isel(init=which), self.ragged)


@dataclass(frozen=True)
class Summation:
    metrics: Sequence[Metric]
    area: xr.DataArray
    space: Sequence[Hashable]  # summed over with the weights
    cases: Sequence[Hashable]  # those of init and lead that are summed over

    def __call__(self, piece: Piece, sides: Sequence[Mapping[Hashable, xr.DataArray]]) -> Tally:
        """A point counts only where the truth and every member of every side have a value."""
        sums: Sums = {}
        scored, ragged = xr.DataArray(False), set()
        for name, observed in piece.observed.items():
            for members in (side[name] for side in sides):
                if (missing := members.sum("member", skipna=False).isnull()).any():
                    if (missing & observed.notnull() & members.notnull().any("member")).any():
                        ragged.add(name)
                    observed = observed.where(~missing)
            counted = observed.notnull() & (self.area > 0)
            scored = scored | counted.any(set(counted.dims) - {"init", "lead"})
            for number, side in enumerate(sides):
                usual, event = piece.usual.get(name, float("nan")), piece.events.get(name)
                sample = Sample(observed, side[name], "member", usual, event, self.space, self.area)
                sums |= {Key(number, name, key): parts for key, parts in self._sums(sample)}
        return Tally(sums, scored.variable.transpose("init", "lead"), frozenset(ragged))

    def _sums(self, sample: Sample) -> Iterator[tuple[str, xr.Variable]]:
        fields = {
            key: (field, metric.is_norm)
            for metric in self.metrics
            for key, field in metric.statistics(sample).items()
        }
        for key, (field, is_norm) in fields.items():
            parts = [field.fillna(0), field.notnull()]
            if not is_norm:
                dims = [dim for dim in self.space if dim in field.dims]
                parts = [xr.dot(part, self.area, dim=dims) for part in parts]
            stacked = xr.Variable.concat([part.variable.astype(float) for part in parts], "part")
            yield key, stacked.sum(self.cases, skipna=False)


def joined(tallies: Sequence[Tally], dim: str, summed: bool) -> Tally:
    """Those of successive pieces along ``dim``, which their sums keep unless it is ``summed``."""
    if len(tallies) == 1:
        return tallies[0]
    sums = {}
    for key in tallies[0].sums:
        first, *rest = parts = [tally.sums[key] for tally in tallies]
        sums[key] = sum(rest, first) if summed else xr.Variable.concat(parts, dim)
    scored = xr.Variable.concat([tally.scored for tally in tallies], dim)
    return Tally(sums, scored, frozenset().union(*(tally.ragged for tally in tallies)))


def mean(sums: xr.DataArray) -> xr.DataArray:
    total, weight = sums.isel(part=0), sums.isel(part=1)
    return total / weight.where(weight > 0)
