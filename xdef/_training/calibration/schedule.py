"""Shares the budget of forecaster steps, and the calibration days, among the parts of calibration.

The one-step errors come first, since they alone give a usable ensemble. They get up to half of the
budget. Of the rest, a little over half measures the finished model for its report, and the
remainder goes to the trials. A *member step* is one step of the forecaster for one member.

Where the days are many, the report's forecasts cover days that nothing else uses.
"""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xdef._conventions.times import HOUR
from xdef._core.grid import Grid
from xdef._models.perturbers import TUNED
from xdef._training.calibration.days import LONGEST_FORECAST, CalibrationDays
from xdef._training.settings import CalibrationSettings

DEFAULT_BUDGET = 5000  # of the default perturber, where the user sets none
MAX_RESIZINGS = 6  # trials of a baseline that only look for its size
# A periodic grid has a sample of the errors at each longitude, and so needs fewer of them.
_PERIODIC_ERRORS, _REGIONAL_ERRORS = 128, 288
_ERRORS_KEPT = 0.55  # the least share of those that holding days out for the report may leave
_RUN_LENGTHS = (12, 24)  # the least and the most steps in a run of errors, where there is a choice
_REPORT_SHARE = 0.55
_REPORT_TRIALS = 3  # the report costs as much as this many trials, if the budget allows
_FEWEST_FORECASTS, _FEWEST_LONG_FORECASTS, _MOST_FORECASTS = 3, 5, 32
_MOST_MEMBERS = 8
_CHECKED_STEPS, _CHECKED_HOURS = (1, 2), (24, 72, 120)
_BASELINE_FORECASTS = 8  # measure a baseline's spread/skill


@dataclass(frozen=True)
class Forecasts:
    """Ensemble forecasts of one length, from some ``positions`` among the calibration days."""

    positions: tuple[int, ...]
    steps: int
    members: int

    def cost(self, perturber: str) -> int:
        each = TUNED[perturber].member_steps(self.members, self.steps)
        return len(self.positions) * each

    def independent(self, lead: int) -> float:
        """How many of the forecasts count as independent at a ``lead`` in steps."""
        span = max(lead, 8)  # weather takes about two days to change
        covered = {position + step for position in self.positions for step in range(span)}
        return len(covered) / span


@dataclass(frozen=True)
class Schedule:
    """What calibration will run.

    Attributes:
        error_runs: The positions whose one-step errors are measured, in runs of consecutive ones.
        report: The forecasts that measure the finished model.
        held_out: Whether the errors and the trials keep off the days that ``report`` covers.
        trial_starts: The positions that trials may start from.
    """

    error_runs: tuple[range, ...]
    report: Forecasts
    held_out: bool
    trial_starts: np.ndarray

    @classmethod
    def of(cls, days: CalibrationDays, settings: CalibrationSettings, budget: int) -> "Schedule":
        """Plan for a default perturber that may take ``budget`` member steps."""
        starts = days.starts()
        count = min(error_count(settings, days.grid, budget), len(starts))
        allowance = min(
            int(_REPORT_SHARE * (budget - count)), _REPORT_TRIALS * _full_trial(settings)
        )
        steps = _forecast_length(days, allowance)
        candidates = days.starts(steps)
        wanted = int(np.clip(allowance // (3 * steps), 1, min(_MOST_FORECASTS, len(candidates))))
        fewest_errors = min(count, _ERRORS_KEPT * _usual_errors(days.grid))
        spare = min(len(starts) - int(fewest_errors), len(starts) // 2) // steps
        positions = _apart(spread_evenly(candidates, min(wanted, spare)), steps)
        held_out = len(positions) >= min(wanted, _FEWEST_FORECASTS)
        if held_out:
            starts, trial_starts = (
                _clear_of(each, length, positions, steps)
                for each, length in ((starts, 1), (candidates, steps))
            )
            held_out = len(trial_starts) > 0
        if not held_out:
            positions, starts = spread_evenly(candidates, wanted), days.starts()
            others = np.setdiff1d(candidates, positions)
            trial_starts = others if len(others) >= len(positions) else candidates
        # One run of each forecast is the deterministic one.
        members = int(np.clip(allowance // (len(positions) * steps) - 1, 2, _MOST_MEMBERS))
        report = Forecasts(positions, steps, members)
        return cls(_error_runs(starts, count), report, held_out, trial_starts)

    def trial(
        self, name: str, settings: CalibrationSettings, allowance: float, usable: np.ndarray
    ) -> Forecasts | None:
        """The forecasts of each trial of a perturber, or None if even one would cost too much.

        A small ``allowance`` buys two trials and a larger one six, before they reach their full
        size. Errors vary more from day to day than spread does from member to member, so smaller
        trials are pairs of members from as many days as possible.
        """
        steps, starts = self.report.steps, np.intersect1d(self.trial_starts, usable)
        kind, members = TUNED[name], settings.members
        count = max(2, settings.steps // steps)
        size = max(allowance / 6, min(allowance / 2, 240))
        if count * kind.member_steps(members, steps) > size:
            members, count = 2, max(1, int(size // kind.member_steps(2, steps)))
        forecasts = Forecasts(spread_evenly(starts, count), steps, members)
        return forecasts if 0 < forecasts.cost(name) <= allowance else None

    def check_of_baseline(self, usable: np.ndarray) -> Forecasts:
        """The forecasts that measure a finished baseline: some of the report's."""
        starts = np.intersect1d(self.report.positions, usable)
        members = min(self.report.members, 4)
        return Forecasts(spread_evenly(starts, _BASELINE_FORECASTS), self.report.steps, members)


def checked_leads(steps: int, step: datetime.timedelta) -> list[int]:
    """The leads, in steps, at which a forecast of ``steps`` steps is scored."""
    leads = (*_CHECKED_STEPS, *(hours * HOUR // step for hours in _CHECKED_HOURS), steps)
    return sorted({lead for lead in leads if 0 < lead <= steps})


def error_count(settings: CalibrationSettings, grid: Grid, budget: int | None) -> int:
    """The most one-step errors to measure."""
    return min(settings.errors or _usual_errors(grid), (budget or DEFAULT_BUDGET) // 2)


def most_member_steps(
    settings: CalibrationSettings, grid: Grid, step: datetime.timedelta, budget: int | None
) -> int:
    """The most that calibration can take, if every search goes its full length."""
    steps = max(1, min(LONGEST_FORECAST // step, _REPORT_TRIALS * _full_trial(settings) // 9))
    trial = Forecasts(tuple(range(max(2, settings.steps // steps))), steps, settings.members)
    check = Forecasts(tuple(range(_BASELINE_FORECASTS)), steps, 4)
    total = error_count(settings, grid, budget) + _REPORT_TRIALS * _full_trial(settings)
    for number, name in enumerate(settings.in_order):
        searched = settings.evaluations if TUNED[name].searched else 0
        total += (MAX_RESIZINGS + searched + 2) * trial.cost(name) + check.cost(name)
        if number == 0 and budget is None and TUNED[name].uses_sequences:
            total = min(total, DEFAULT_BUDGET)
    return min(total, budget or total)


def spread_evenly(positions: np.ndarray, count: int) -> tuple[int, ...]:
    """Up to ``count`` of the ``positions``, from the first to the last, at varied times of day."""
    count = min(count, len(positions))
    if count <= 0:
        return ()
    # Even picks may lock onto one time of day. Steps of the golden ratio do not.
    centres = (np.arange(count) + 0.5) * len(positions) / count
    jitter = (np.arange(count) * 0.618 % 1 - 0.5) * min(4, len(positions) / count - 1)
    return tuple(np.unique(positions[(centres + jitter).astype(int)]).tolist())


def _usual_errors(grid: Grid) -> int:
    return _PERIODIC_ERRORS if grid.periodic else _REGIONAL_ERRORS


def _full_trial(settings: CalibrationSettings) -> int:
    return settings.steps * settings.members


def _forecast_length(days: CalibrationDays, allowance: int) -> int:
    """Five days if enough such forecasts are affordable, and else three days or fewer."""
    steps = max(1, LONGEST_FORECAST // days.step)
    # Not as far as the days allow, or all forecasts would start together.
    longest = max(1, int(0.6 * days.cached.steps_ahead[days.starts()].max()))
    if allowance < 3 * steps * _FEWEST_LONG_FORECASTS or steps > longest:
        steps = min(72 * HOUR // days.step, allowance // (3 * _FEWEST_FORECASTS), longest)
    return max(1, steps)


def _apart(positions: Sequence[int], steps: int) -> tuple[int, ...]:
    """Drop each forecast that shares more than half of its days with the one before."""
    kept: list[int] = []
    for position in positions:
        if not kept or position - kept[-1] >= steps / 2:
            kept.append(position)
    return tuple(kept)


def _clear_of(starts: np.ndarray, length: int, taken: Sequence[int], steps: int) -> np.ndarray:
    """The ``starts`` of forecasts of ``length`` steps that share no step with those ``taken``."""
    offsets = starts[:, None] - np.array(taken, int)
    return starts[((offsets >= steps) | (offsets <= -length)).all(1)]


def _error_runs(starts: np.ndarray, count: int) -> tuple[range, ...]:
    """Up to ``count`` of the ``starts``, in runs that are spread over the days.

    One month is one kind of weather, so several runs over a year are worth more than one long run.
    """
    if count < len(starts):
        length = int(np.clip(count // 6, *_RUN_LENGTHS))
        pieces = [
            piece
            for run in _consecutive(starts)
            for piece in np.array_split(run, max(1, round(len(run) / length)))
        ]
        number = math.ceil(count * len(pieces) / len(starts))
        while True:
            chosen = [pieces[index] for index in spread_evenly(np.arange(len(pieces)), number)]
            if sum(map(len, chosen)) >= count:
                break
            number += 1
        while (excess := sum(map(len, chosen)) - count) > 0:  # taken from the longest runs
            longest = max(map(len, chosen))
            for index in [i for i, piece in enumerate(chosen) if len(piece) == longest][:excess]:
                chosen[index] = chosen[index][:-1]
        starts = np.concatenate(chosen)
    return tuple(range(int(run[0]), int(run[-1]) + 1) for run in _consecutive(starts))


def _consecutive(positions: np.ndarray) -> list[np.ndarray]:
    return np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
