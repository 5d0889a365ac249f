"""Shares a budget of member steps among the parts of calibration."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass

from xdef._conventions.times import HOUR
from xdef._core.grid import Grid
from xdef._models.perturbers import TUNED
from xdef._training.calibration.trials import Case, Trials
from xdef._training.calibration.truth import HORIZON
from xdef._training.settings import CalibrationSettings

MOST_ROUNDS = 6  # of sizing, before the search and again after it
USUAL_ROUNDS = 3
VALIDATED_HOURS = (24, 72)
_LEAST_STEPS_OF_A_BASELINE = 24  # a poorer calibration would flatter the default


@dataclass(frozen=True)
class Effort:
    """What one perturber's trials are like."""

    members: int
    steps: int  # of each member, over a trial's cases
    final_steps: int  # the same for the final sizes, or 0 to keep the first
    horizon: datetime.timedelta
    searches: bool = True  # whether there is room for the whole search of its settings


def error_count(budget: int | None, grid: Grid) -> int:
    """A periodic grid has a sample at each longitude, so it needs fewer. Forty do well."""
    most = 256 if grid.periodic else 1024
    return most if budget is None else min(most, max(8, budget // 25))


def validation_count(budget: int | None, step: datetime.timedelta) -> int:
    """The forecasts that are held against persistence, for 3% of a budget."""
    length = max(1, VALIDATED_HOURS[-1] * HOUR // step)
    return 64 if budget is None else min(64, max(1, budget // (33 * length)))


def cost(name: str, cases: Sequence[Case], members: int) -> int:
    return sum(TUNED[name].member_steps(members, case.steps) for case in cases)


def _drift_trials(name: str, effort: Effort) -> int:
    """The one that tries the perturber without its drift."""
    return int(effort.final_steps > 0 and "drift" in TUNED[name].knobs)


def full_effort(settings: CalibrationSettings, grid: Grid) -> Effort:
    # A small grid is cheap, and holds few weather systems at a time.
    steps = round(settings.steps * min(4, max(1, 2048 / math.prod(grid.shape))))
    return Effort(settings.members, steps, 3 * steps if settings.evaluations else 0, HORIZON)


def effort_within(
    trials: Trials, name: str, settings: CalibrationSettings, first: bool
) -> Effort | None:
    """The most that the budget has left for, or None. The ``first`` perturber makes do with any."""

    def fits(effort: Effort, evaluations: int) -> bool:
        total = 0
        for steps, rounds in (
            (effort.steps, USUAL_ROUNDS + evaluations + _drift_trials(name, effort)),
            (effort.final_steps, USUAL_ROUNDS),
        ):
            cases = trials.cases(name, steps, effort.horizon) if steps else []
            # The longest case is first run unperturbed, to see that the forecaster is stable.
            total += rounds * cost(name, cases, effort.members) + sum(c.steps for c in cases[:1])
        return total <= trials.ledger.left

    full = full_effort(settings, trials.model.config.grid)
    if fits(full, settings.evaluations):
        return full
    # The errors vary more from day to day than the spread does from member to member. So a
    # small budget is best spent on pairs of members, from many days, for three to six days each.
    steps, least = full.steps, 1 if first else min(full.steps, _LEAST_STEPS_OF_A_BASELINE)
    while steps >= least:
        effort = Effort(2, steps, 2 * steps if full.final_steps else 0, 144 * HOUR, searches=False)
        if fits(effort, 0):
            return effort
        steps = int(0.9 * steps)
    return None


def most_member_steps(
    settings: CalibrationSettings, names: Sequence[str], grid: Grid, step: datetime.timedelta
) -> int:
    """About what calibration takes with no budget, if every search goes its full length."""
    effort = full_effort(settings, grid)
    length = max(1, min(HORIZON // (2 * step), effort.steps // 2))
    validation = validation_count(None, step) * max(1, VALIDATED_HOURS[-1] * HOUR // step)
    total = error_count(None, grid) + validation
    for name in names:
        trials = MOST_ROUNDS + _drift_trials(name, effort)
        trials += settings.evaluations if TUNED[name].knobs else 0
        steps = trials * effort.steps + (
            MOST_ROUNDS * effort.final_steps if TUNED[name].knobs else 0
        )
        total += math.ceil(steps / length) * TUNED[name].member_steps(effort.members, length)
    return total
