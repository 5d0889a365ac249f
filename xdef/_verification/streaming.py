"""Sums the statistics of a forecast block by block, so that memory does not grow with its length.

`accumulate` reads a few initial times at once, and splits their leads into blocks. Each block gives
an `AggregationState`: the weighted sum of every statistic, and the sum of the weights. The states
of all blocks add up to that of the whole forecast, and only then are means, roots and ratios taken.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xdef._conventions.places import STATION, Stations
from xdef._core.errors import InputError, listing, warn
from xdef._core.files import reading
from xdef._verification.definitions import Metric
from xdef._verification.sanity_checks import (
    MeanCheck,
    PrecipitationCheck,
    StationCoverage,
    UnitsCheck,
    warn_of_training_days,
)
from xdef._verification.statistics import Sample
from xdef._verification.thresholds import Threshold
from xdef._verification.verification import TIME_DIMS, Verification, expand_members

# Gives the baseline or other forecast that matches a selection of the forecast's initial times.
BaselineReader = Callable[[xr.Dataset], xr.Dataset]
Arrays = Mapping[Hashable, xr.DataArray]
Result = TypeVar("Result")

# A block holds as many leads as fit in this size. Its statistics need a few times as much.
BLOCK_BYTES = 2**25
# Initial times are read together only if they are so small that the cost of each call dominates.
_BATCH_BYTES = 2**18


class SumKey(NamedTuple):
    """Identifies one sum in an `AggregationState`."""

    forecast: int  # 0 for the forecast, and 1 for the baseline that it is compared with
    variable: Hashable
    statistic: str


@dataclass(frozen=True)
class AggregationState:
    """The sums of the statistics over some initial times and leads of a forecast."""

    # Each has a first dimension "part": the statistic's weighted sum, then the sum of the weights.
    sums: dict[SumKey, xr.Variable]
    scored: xr.Variable  # over (init, lead): whether any point was scored
    incomplete: frozenset[Hashable]  # the variables in which some members were NaN, but not all
    # At stations only: for each variable, whether each (init, lead, station) was scored. These
    # masks are kept for one batch of initial times, and are then counted in ``coverage``.
    scored_at_stations: dict[Hashable, xr.Variable] = field(default_factory=dict)
    coverage: StationCoverage | None = None

    @classmethod
    def concat(
        cls, states: Sequence["AggregationState"], dim: str, summed: bool
    ) -> "AggregationState":
        """Join the states of successive blocks along ``dim``, adding them if it is ``summed``."""
        if len(states) == 1:
            return states[0]
        sums = {}
        for key in states[0].sums:
            first, *rest = parts = [state.sums[key] for state in states]
            sums[key] = sum(rest, first) if summed else xr.Variable.concat(parts, dim)
        scored = xr.Variable.concat([state.scored for state in states], dim)
        incomplete = frozenset().union(*(state.incomplete for state in states))
        at_stations = {
            name: xr.Variable.concat([state.scored_at_stations[name] for state in states], dim)
            for name in states[0].scored_at_stations
        }
        return cls(sums, scored, incomplete, at_stations)

    def select_inits(self, mask: np.ndarray) -> "AggregationState":
        """Keep some initial times of a state whose sums are still over ``init``."""
        sums = {key: each.isel(init=mask) for key, each in self.sums.items()}
        return replace(self, sums=sums, scored=self.scored.isel(init=mask))

    def count(self, reduced_dims: Sequence[Hashable]) -> xr.DataArray:
        """Count the initial times scored at each lead, or at all leads if ``lead`` is reduced."""
        return xr.DataArray(self.scored.sum(["init", "lead"] if "lead" in reduced_dims else "init"))


def weighted_mean(sums: xr.DataArray) -> xr.DataArray:
    """Turn one entry of `AggregationState.sums` into a mean, which is NaN if it has no weight."""
    total, weight = sums.isel(part=0), sums.isel(part=1)
    return total / weight.where(weight > 0)


def accumulate(
    verification: Verification,
    metrics: Sequence[Metric],
    dims: Sequence[Hashable],
    baseline: BaselineReader | None = None,
) -> AggregationState:
    """Sum the metrics' statistics over ``dims``, for the forecast and for any baseline.

    Raises:
        InputError: If no point has both a forecast and an observation.
    """
    weights = xr.DataArray(verification.weights.values, dims=verification.weights.dims)
    forecast, coverage = verification.forecast, None
    if isinstance(forecast.space, Stations):
        coverage = StationCoverage(forecast.space, weights, verification.stations_outside_grid)
    precipitation = PrecipitationCheck.of(forecast, weights)
    checks = [precipitation, UnitsCheck.of(forecast, precipitation)]
    summation = _Summation(
        [*metrics, *checks],
        weights,
        {name: fields[0].full_turn for name, fields in forecast.variables.items()},
        space_dims=[dim for dim in dims if dim not in TIME_DIMS],
        time_dims=[dim for dim in dims if dim in TIME_DIMS],
    )
    states: list[AggregationState] = []
    for inits in slices(verification.ds.sizes["init"], _inits_at_once(verification)):
        batch = verification.ds.isel(init=inits)
        states.append(_sum_batch(verification, batch, summation, baseline, coverage))
        if "init" in dims:
            states = [AggregationState.concat(states, "init", summed=True)]
    total = AggregationState.concat(states, "init", summed=False)
    _check_coverage(verification, total, compared=baseline is not None)
    if coverage is not None:
        coverage.warn_of_missed_stations()
    return replace(total, sums=_run_checks(checks, total.sums), coverage=coverage)


def slices(length: int, size: int) -> Iterator[slice]:
    """Split an axis into slices of ``size`` entries, or of at least one."""
    size = max(1, size)
    return (slice(first, first + size) for first in range(0, length, size))


@dataclass(frozen=True)
class _References:
    """What one block of a forecast is scored against, by variable and without coordinates."""

    observed: Arrays
    climatology: Arrays
    thresholds: Mapping[Hashable, list[Threshold]]  # for the forecast, the baseline and the truth


@dataclass(frozen=True)
class _Summation:
    """Computes the `AggregationState` of one block that is in memory."""

    metrics: Sequence[Metric]
    weights: xr.DataArray
    full_turns: Mapping[Hashable, float | None]  # by variable, and None unless it is a direction
    space_dims: Sequence[Hashable]  # summed over with the weights, and may include a level
    time_dims: Sequence[Hashable]  # those of init and lead that are summed over

    def __call__(self, references: _References, forecasts: Sequence[Arrays]) -> AggregationState:
        """Score the points at which the truth and every member of every forecast have a value."""
        sums: dict[SumKey, xr.Variable] = {}
        scored, incomplete, at_stations = xr.DataArray(False), set(), {}
        for name, observed in references.observed.items():
            for members in (forecast[name] for forecast in forecasts):
                if (missing := members.sum("member", skipna=False).isnull()).any():
                    if (missing & observed.notnull() & members.notnull().any("member")).any():
                        incomplete.add(name)
                    observed = observed.where(~missing)
            counted = observed.notnull() & (self.weights > 0)
            scored = scored | counted.any(set(counted.dims) - set(TIME_DIMS))
            if STATION in counted.dims:
                others = set(counted.dims) - {*TIME_DIMS, STATION}
                at_stations[name] = counted.any(others).variable
            thresholds = references.thresholds.get(name)
            for number, forecast in enumerate(forecasts):
                sample = Sample(
                    observed,
                    forecast[name],
                    climatology=references.climatology.get(name, np.nan),
                    threshold=thresholds[number] if thresholds else None,
                    observed_threshold=thresholds[-1] if thresholds else None,
                    reduced_dims=self.space_dims,
                    weights=self.weights,
                    full_turn=self.full_turns[name],
                )
                sums |= {SumKey(number, name, key): parts for key, parts in self._sums(sample)}
        return AggregationState(
            sums, scored.variable.transpose(*TIME_DIMS), frozenset(incomplete), at_stations
        )

    def _sums(self, sample: Sample) -> Iterator[tuple[str, xr.Variable]]:
        statistics: dict[str, tuple[xr.DataArray, bool]] = {}
        for metric in self.metrics:
            has_meaning = sample.full_turn is None or metric.accepts_directions
            values_of = metric.statistics(sample if has_meaning else sample.without_observations())
            statistics |= {key: (values, metric.is_norm) for key, values in values_of.items()}
        for key, (values, is_norm) in statistics.items():
            parts = [values.fillna(0), values.notnull()]
            if not is_norm:
                dims = [dim for dim in self.space_dims if dim in values.dims]
                parts = [xr.dot(part, self.weights, dim=dims) for part in parts]
            stacked = xr.Variable.concat([part.variable.astype(float) for part in parts], "part")
            yield key, stacked.sum(self.time_dims, skipna=False)


def _inits_at_once(verification: Verification) -> int:
    ds = verification.ds
    forecast_bytes = sum(array.nbytes for array in ds.values()) // ds.sizes["init"]
    truth_bytes = 4 * verification.truth.values_per_time * ds.sizes["lead"]
    return _BATCH_BYTES // max(forecast_bytes, truth_bytes)


def _sum_batch(
    verification: Verification,
    batch: xr.Dataset,
    summation: _Summation,
    baseline: BaselineReader | None,
    coverage: StationCoverage | None,
) -> AggregationState:
    """Sum a few initial times in one dask graph, so that a lazy rollout runs only once."""
    with reading("the truth"):
        observed = verification.truth.read(batch).compute()
    climatology = xr.Dataset()
    if verification.climatology is not None:
        with reading("the climatology"):
            climatology = verification.climatology.read(batch).compute()
    forecasts = [batch] if baseline is None else [batch, expand_members(baseline(batch))]
    lead_bytes = sum(ds[name].nbytes for ds in forecasts for name in batch) // batch.sizes["lead"]
    tasks = []
    for leads in slices(batch.sizes["lead"], BLOCK_BYTES // lead_bytes):
        block = batch.isel(lead=leads)
        references = _References(
            {name: observed[name].isel(lead=leads, missing_dims="ignore") for name in block},
            dict(climatology.isel(lead=leads, missing_dims="ignore")),
            _thresholds(verification, block),
        )
        members = [{name: ds[name].variable.isel(lead=leads) for name in block} for ds in forecasts]
        tasks.append(block_task(functools.partial(summation, references), members))
    states = dask.compute(*tasks, traverse=False)
    state = AggregationState.concat(states, "lead", summed="lead" in summation.time_dims)
    if coverage is not None:
        coverage.add(batch["valid_time"].variable, observed, state.scored_at_stations)
    return replace(state, scored_at_stations={})


def _thresholds(verification: Verification, block: xr.Dataset) -> dict[Hashable, list[Threshold]]:
    """Return each variable's threshold for the forecast, the baseline and the truth."""
    if verification.thresholds is None:
        return {}
    tolerances = (
        verification.forecast_tolerances,
        verification.baseline_tolerances,
        verification.truth_tolerances,
    )
    shared = {name: verification.thresholds.at_times(name, block).compute() for name in block}
    return {
        name: [threshold.for_values_with(each[name]) for each in tolerances]
        for name, threshold in shared.items()
    }


def block_task(
    function: Callable[[list[Arrays]], Result],
    forecasts: list[dict[Hashable, xr.Variable]],
) -> Result | Delayed:
    """Apply a function to a block now if it is in memory, or return a dask task that will."""
    dims = [{name: variable.dims for name, variable in each.items()} for each in forecasts]

    def run(loaded: list[Mapping[Hashable, np.ndarray]]) -> Result:
        return function(
            [
                {
                    name: xr.DataArray(values[name], dims=its_dims[name], name=name)
                    for name in values
                }
                for values, its_dims in zip(loaded, dims, strict=True)
            ]
        )

    def task_input(variable: xr.Variable) -> np.ndarray:
        if not variable.chunks:
            return variable.values
        # The graph is not optimised, so that blocks go on sharing the tasks that make their values.
        return variable.data.rechunk(-1).to_delayed(optimize_graph=False).item()

    inputs = [{name: task_input(variable) for name, variable in each.items()} for each in forecasts]
    lazy = any(variable.chunks for each in forecasts for variable in each.values())
    return dask.delayed(run)(inputs) if lazy else run([*inputs])


def _check_coverage(verification: Verification, total: AggregationState, compared: bool) -> None:
    """Refuse a result with nothing scored, and warn of missing members and of training days."""
    ds = verification.ds
    incomplete = listing(sorted(map(str, total.incomplete)))
    if not total.scored.any():
        if total.incomplete:
            raise InputError(
                f"Some members of {incomplete} are NaN at every time and point. Drop them, or if "
                "they are runs from different initial times, join them with xdef.pool."
            )
        culprit = "one of the forecasts" if compared else "the forecast"
        raise InputError(
            f"The truth is NaN at every valid time and point, or {culprit} is. "
            f"{verification.truth.requirement}".strip()
        )
    if total.incomplete:
        warn(
            f"Some members of {incomplete} are NaN where others are not, so those points and times "
            "are left out. Drop the members that are missing."
        )
    warn_of_training_days(ds, ds["valid_time"].values[total.scored.values])


def _run_checks(
    checks: Sequence[MeanCheck], sums: dict[SumKey, xr.Variable]
) -> dict[SumKey, xr.Variable]:
    """Give each check the overall means of its statistics, and return the metrics' own sums."""
    for check in checks:
        means: dict[tuple[int, Hashable], list[float]] = {}
        for key, parts in sums.items():
            if key.statistic in check.statistic_names and (weight := float(parts[1].sum())):
                mean = float(parts[0].sum()) / weight
                means.setdefault((key.forecast, key.variable), []).append(mean)
        for (number, name), values in means.items():
            check.warn_if_wrong(
                "The other forecast's" if number else "The forecast's", name, *values
            )
    checked = {name for check in checks for name in check.statistic_names}
    return {key: parts for key, parts in sums.items() if key.statistic not in checked}
