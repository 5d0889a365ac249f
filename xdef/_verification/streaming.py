"""Takes a trial's sums piece by piece, so that memory does not grow with the initial times.

Notices precipitation that cannot be what it says it is, by how much of it there is.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from xdef._conventions import forecast_variables, post_processing
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.intervals import is_precipitation
from xdef._conventions.places import Space
from xdef._core.errors import InputError, listing, warn
from xdef._core.files import reading
from xdef._verification.definitions import Metric, Statistics
from xdef._verification.statistics import Sample
from xdef._verification.sums import Key, Piece, Summation, Tally, joined
from xdef._verification.verification import TIMES, Trial, warn_of_training_days, with_members

# Over the whole globe, models and observations agree on the amount to far better than this factor.
_GLOBAL_FACTOR = 3


@dataclass(frozen=True)
class Amounts(Metric):
    """The mean of the forecast and that of the truth. A small area can be very wrong by chance."""

    skipped: Mapping[Hashable, float]  # by variable, its totals that fit between two leads
    whole_globe: bool

    @classmethod
    def of(cls, forecast: xr.Dataset, space: Space, area: xr.DataArray) -> "Amounts":
        if not isinstance(space, Horizontal):
            return cls({}, False)
        grid, everywhere = space.grid, (area > 0).mean() > 0.9
        whole_globe = bool(grid.periodic and np.ptp(grid.latitude) > 120 and everywhere)
        skipped = {
            name: 0
            if post_processing.steps_of(array.attrs)
            else forecast_variables.skipped_totals(array)
            for name, array in forecast.items()
            if is_precipitation(array) and not post_processing.is_anomaly(array.attrs)
        }
        return cls({name: n for name, n in skipped.items() if n > 1 or whole_globe}, whole_globe)

    def statistics(self, sample: Sample) -> Statistics:
        if sample.members.name not in self.skipped:
            return {}
        observed = sample.observed.broadcast_like(sample.mean)
        return {"predicted": sample.mean.where(observed.notnull()), "observed": observed}

    def warn_if_wrong(self, total: Tally) -> None:
        for side, name, ratio in self._ratios(total):
            found = f"The {'other ' * side}forecast's {name} is"
            if self.skipped[name] > 1 and 0.75 < ratio / self.skipped[name] < 1.5:
                warn(
                    f"{found} {ratio:.1f} times the truth's, as sums between its leads would be, "
                    f"though it says that it holds shorter totals. {forecast_variables.ADVICE}"
                )
            elif self.whole_globe and max(ratio, 1 / ratio) > _GLOBAL_FACTOR:
                warn(
                    f"{found} {ratio:.3g} times the truth's over the globe. Check the units of "
                    f"both, and whether either was summed by hand. {forecast_variables.ADVICE}"
                )

    def _ratios(self, total: Tally) -> Iterator[tuple[int, Hashable, float]]:
        for key, sums in total.sums.items():
            if key.variable in self.skipped and key.statistic == "predicted":
                observed = float(total.sums[Key(key.side, key.variable, "observed")][0].sum())
                if observed > 0 and (predicted := float(sums[0].sum())) > 0:
                    yield key.side, key.variable, predicted / observed


# What a forecast is compared with, at the initial times of a selection of it.
Rival = Callable[[xr.Dataset], xr.Dataset]

# A task takes as many leads as fit in this, since its statistics need a few times as much.
PIECE_BYTES = 2**25
# Initial times are taken together only where each is so small that the calls would cost the most.
_BATCH_BYTES = 2**18


def tally(
    trial: Trial, metrics: Sequence[Metric], dims: Sequence[Hashable], rival: Rival | None = None
) -> Tally:
    """The sums of the metrics' statistics over ``dims``."""
    cases = [dim for dim in dims if dim in TIMES]
    area = xr.DataArray(trial.area.values, dims=trial.area.dims)
    amounts = Amounts.of(trial.forecast, trial.space, area)
    points = [dim for dim in dims if dim not in TIMES]
    summation = Summation([*metrics, amounts], area, points, cases)
    tallies: list[Tally] = []
    for inits in _cuts(trial.forecast.sizes["init"], _inits_at_once(trial)):
        tallies.append(_of_inits(trial, trial.forecast.isel(init=inits), summation, rival))
        if "init" in cases:
            tallies = [joined(tallies, "init", summed=True)]
    total = joined(tallies, "init", summed=False)
    _report(trial, total, rival is not None)
    amounts.warn_if_wrong(total)
    return total


def _of_inits(trial: Trial, cases: xr.Dataset, summation: Summation, rival: Rival | None) -> Tally:
    """One graph, so that memory holds a few leads, and a lazy rollout runs once."""
    with reading("the truth"):
        observed = trial.truth.read(cases).compute()
    with reading("the climatology"):
        usual = trial.climatology.read(cases).compute() if trial.climatology else xr.Dataset()
    sides = [cases] if rival is None else [cases, with_members(rival(cases))]
    one_lead = sum(side[name].nbytes for side in sides for name in cases) // cases.sizes["lead"]
    tasks = []
    for leads in _cuts(cases.sizes["lead"], PIECE_BYTES // one_lead):
        now, usual_now, observed_now = (
            ds.isel(lead=leads, missing_dims="ignore") for ds in (cases, usual, observed)
        )
        events = {name: trial.events.at_times(name, now) for name in now} if trial.events else {}
        piece = Piece({name: observed_now[name] for name in now}, dict(usual_now), events)
        members = [{name: side[name].variable.isel(lead=leads) for name in now} for side in sides]
        tasks.append(_task(functools.partial(summation, piece), members))
    return joined(dask.compute(*tasks, traverse=False), "lead", "lead" in summation.cases)


def _task(
    summation: Callable[[list[dict[Hashable, xr.DataArray]]], Tally],
    sides: list[dict[Hashable, xr.Variable]],
) -> Tally | Delayed:
    """The inputs of a task stay unfused, so that pieces share the work of making them."""
    dims = [{name: variable.dims for name, variable in side.items()} for side in sides]

    def run(arrays: list[Mapping[Hashable, np.ndarray]]) -> Tally:
        return summation(
            [
                {name: xr.DataArray(side[name], dims=own[name], name=name) for name in own}
                for side, own in zip(arrays, dims, strict=True)
            ]
        )

    def handle(variable: xr.Variable) -> np.ndarray:
        if not variable.chunks:
            return variable.values
        return variable.data.rechunk(-1).to_delayed(optimize_graph=False).item()

    arrays = [{name: handle(variable) for name, variable in side.items()} for side in sides]
    lazy = any(variable.chunks for side in sides for variable in side.values())
    return dask.delayed(run)(arrays) if lazy else run([*arrays])


def _cuts(length: int, size: int) -> Iterator[slice]:
    size = max(1, size)
    return (slice(first, first + size) for first in range(0, length, size))


def _inits_at_once(trial: Trial) -> int:
    forecast = trial.forecast
    layouts = [source.layout for source in trial.truth.sources.values()]
    planes = sum(len(each.channels) * math.prod(each.source.grid.shape) for each in layouts)
    own = sum(array.nbytes for array in forecast.values()) // forecast.sizes["init"]
    return _BATCH_BYTES // max(own, 4 * planes * forecast.sizes["lead"])


def _report(trial: Trial, total: Tally, compared: bool) -> None:
    if total.ragged:
        warn(
            f"Some members of {listing(sorted(map(str, total.ragged)))} are NaN where others are "
            "not, so those points and times are left out. Drop the members that are missing."
        )
    if not total.scored.any():
        steps = [
            step
            for array in trial.forecast.values()
            for step in post_processing.steps_of(array.attrs)
        ]
        windows = [step for step in steps if isinstance(step, post_processing.Window)]
        hint = f" It must have a value every {windows[0].every:g} h of a window." if windows else ""
        sides = "one of the forecasts" if compared else "the forecast"
        raise InputError(f"The truth is NaN at every valid time and point, or {sides} is.{hint}")
    warn_of_training_days(trial.forecast, trial.forecast["valid_time"].values[total.scored.values])
