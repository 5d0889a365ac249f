"""The last step of scoring: from the sums of a whole forecast to values and their intervals.

The weighted sums of a piece of a forecast, which add up to those of the whole.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._verification.bootstrap import Bootstrap
from xdef._verification.definitions import Metric, Statistics
from xdef._verification.statistics import Sample
from xdef._verification.thresholds import Threshold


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
    events: Mapping[Hashable, Threshold]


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


# Sums that are resampled at once. Each becomes as many values as there are draws.
_SUMS_AT_ONCE = 2**13


def finished(
    total: Tally,
    function: Callable[[list[Statistics]], xr.DataArray],
    inits: np.ndarray,
    bootstrap: Bootstrap | None,
) -> dict[Hashable, xr.DataArray]:
    """For each variable, ``function`` of the means of each side's statistics.

    For intervals, the sums must still be over ``init``.
    """
    if bootstrap is not None:
        bootstrap.warn_if_few()
    by_variable: dict[Hashable, dict[Key, xr.DataArray]] = {}
    for key, sums in total.sums.items():
        by_variable.setdefault(key.variable, {})[key] = xr.DataArray(sums)

    def of(sums: dict[Key, xr.DataArray]) -> xr.DataArray:
        def statistic(*arrays: xr.DataArray) -> xr.DataArray:
            sides: list[dict[str, xr.DataArray]] = [{}, {}]
            for key, array in zip(sums, arrays, strict=True):
                sides[key.side][key.statistic] = mean(array)
            return function([*sides])

        if bootstrap is None:
            return statistic(*sums.values())
        ordered = [array.isel(init=inits.argsort(kind="stable")) for array in sums.values()]
        return _intervals(bootstrap, statistic, ordered, xr.DataArray(total.scored))

    return {name: of(sums) for name, sums in by_variable.items()}


def _intervals(
    bootstrap: Bootstrap,
    statistic: Callable[..., xr.DataArray],
    arrays: list[xr.DataArray],
    scored: xr.DataArray,
) -> xr.DataArray:
    if "lead" not in arrays[0].dims:
        return bootstrap.interval(statistic, *arrays, counts=scored.any("lead").sum())
    one_lead = sum(array.size for array in arrays) // scored.size
    size, counts = max(1, _SUMS_AT_ONCE // one_lead), scored.sum("init")
    cuts = [slice(first, first + size) for first in range(0, len(counts), size)]
    parts = [
        bootstrap.interval(statistic, *(each.isel(lead=cut) for each in arrays), counts=counts[cut])
        for cut in cuts
    ]
    return xr.concat(parts, "lead")


def stacked(metrics: Sequence[xr.DataArray]) -> xr.DataArray:
    """Along ``metric``. One that needs no threshold is repeated for each."""
    return xr.concat(xr.broadcast(*metrics), "metric")


def count(total: Tally, dims: Sequence[Hashable]) -> xr.DataArray:
    """The initial times that were scored at each lead, or at all leads where those are pooled."""
    return xr.DataArray(total.scored.sum(["init", "lead"] if "lead" in dims else "init"))
