"""Finds one perturber's settings by trial forecasts, with no gradients.

Its sizes are set for a spread/skill of 1, and its few other settings for the best fair CRPS.
"""

import collections
import itertools
import math
import operator
from dataclasses import dataclass, replace

import numpy as np

from xdef._core.errors import InputError, warn
from xdef._ensemble.loop import DivergedError
from xdef._models.config import Tuning
from xdef._models.perturbers import TUNED
from xdef._models.perturbers.subspace import Subspace
from xdef._training.calibration.sizing import resized, typical
from xdef._training.calibration.trials import Case, Scores, Trials
from xdef._training.settings import CalibrationSettings

# The values that the search may give each setting.
CHOICES = {
    "drift": (0.03, 0.08, 0.16, 0.25, 0.4, 0.6),
    "correlation": (0.0, 0.25, 0.5, 0.7, 0.85),
    "sigma": (0.15, 0.25, 0.4, 0.65, 1.0, 1.6),
    "shaping": (0.0, 0.4, 0.8),
}
_WORTHWHILE = 5e-4  # a smaller gain in CRPS is taken for chance
_SPARE_ROUNDS = 4  # for sizes that start far off
_THOROUGH = 3  # how many times more trials the final sizes get


@dataclass(frozen=True)
class Result:
    tuning: Tuning
    spread_skill: tuple[float, ...]  # of the median channel, at each lead


@dataclass(frozen=True)
class Search:
    trials: Trials
    name: str
    settings: CalibrationSettings

    def run(self, steps: int) -> Result:
        kind, cases = TUNED[self.name], self._stable_cases(steps)
        tuning = replace(kind.start, channels=(1.0,) * len(self.trials.model.channel_names))
        tuning, scores = self._balanced(tuning, cases, rounds=2)
        if self.settings.evaluations and kind.knobs:
            tuning = self._searched(tuning, scores, cases)
            tuning, scores = self._balanced(tuning, self._stable_cases(_THOROUGH * steps), rounds=2)
        return Result(tuning, tuple(np.exp(typical(scores.log_ratio)).round(3).tolist()))

    @property
    def _every_step(self) -> bool:
        return not issubclass(TUNED[self.name], Subspace)

    def _stable_cases(self, steps: int) -> list[Case]:
        """Trials that end before the forecaster, left alone, blows up."""
        cases = self.trials.cases(steps, before=int(self.name == "lagged"))
        while True:
            try:
                self.trials.scores("none", cases[:1], 1)
                return cases
            except DivergedError:
                if (longest := cases[0][1] // 2) == 0:
                    raise
                warn(f"The forecaster blows up, so calibration stops at {longest} steps.")
                cases = [(position, min(length, longest)) for position, length in cases]

    def _scores(self, tuning: Tuning, cases: list[Case]) -> Scores | None:
        """None where a member blew up."""
        perturber, members = TUNED[self.name](self.trials.model, tuning), self.settings.members
        try:
            scores = self.trials.scores(perturber, cases, members, lagged=self.name == "lagged")
        except DivergedError:
            return None
        return scores if scores.finite else None

    def _balanced(self, tuning: Tuning, cases: list[Case], rounds: int) -> tuple[Tuning, Scores]:
        """Sizes that give a spread/skill near 1, and their scores."""
        found: list[tuple[float, Tuning, Scores]] = []
        for _ in range(rounds + _SPARE_ROUNDS):
            if (scores := self._scores(tuning, cases)) is None:
                tuning = replace(tuning, initial=tuning.initial / 2, amplitude=tuning.amplitude / 2)
                continue
            miss = np.average(typical(scores.log_ratio) ** 2, weights=scores.weights)
            found.append((float(miss), tuning, scores))
            before, (tuning, _) = tuning, resized(tuning, scores, self._every_step)
            change = np.log([tuning.initial / before.initial, tuning.amplitude / before.amplitude])
            if len(found) >= rounds and (abs(change).max() < 0.1 or not self.settings.evaluations):
                break
        if not found:
            raise InputError(f"The forecaster blows up under any {self.name} perturbation.")
        return min(found, key=lambda each: each[0])[1:]

    def _searched(self, tuning: Tuning, scores: Scores, cases: list[Case]) -> Tuning:
        """Move one setting at a time to a neighbouring value, for as long as that pays."""
        reference, knobs = scores.crps.clip(min=1e-30), TUNED[self.name].knobs
        tuning, best = self._resized_with_cost(tuning, scores, reference)
        setting = operator.attrgetter(*knobs)
        moves = collections.deque(itertools.product(knobs, (1, -1)))
        tried, failures = {setting(tuning)}, 0
        while failures < len(moves) and len(tried) <= self.settings.evaluations:
            candidate, cost = _moved(tuning, *moves[0]), math.inf
            if setting(candidate) not in tried:
                tried.add(setting(candidate))
                if (outcome := self._scores(candidate, cases)) is not None:
                    candidate, cost = self._resized_with_cost(candidate, outcome, reference)
            if cost < best - _WORTHWHILE:
                tuning, best, failures = candidate, cost, 0
            else:
                moves.rotate(-1)
                failures += 1
        return tuning

    def _resized_with_cost(
        self, tuning: Tuning, scores: Scores, reference: np.ndarray
    ) -> tuple[Tuning, float]:
        """``tuning`` resized, and the relative CRPS that this would have if errors were normal.

        So a setting is not blamed for a spread that the sizes can mend. What they cannot is added.
        """
        tuning, left = resized(tuning, scores, self._every_step)
        now, then = (_normal_crps(np.exp(each)) for each in (scores.log_ratio, left))
        cost = (scores.crps / reference * then / now).mean(1) + typical(left) ** 2
        return tuning, float(np.average(cost, weights=scores.weights))


def _moved(tuning: Tuning, knob: str, direction: int) -> Tuning:
    choices = CHOICES[knob]
    value = choices[np.clip(choices.index(getattr(tuning, knob)) + direction, 0, len(choices) - 1)]
    if knob != "correlation":
        return replace(tuning, **{knob: value})
    # Noise that persists adds up faster, so it starts smaller.
    persistence = [(1 + each) / (1 - each) for each in (tuning.correlation, value)]
    amplitude = tuning.amplitude * (persistence[0] / persistence[1]) ** 0.3
    return replace(tuning, correlation=value, amplitude=amplitude)


def _normal_crps(ratio: np.ndarray) -> np.ndarray:
    """The CRPS of a normal ensemble with this spread/skill, up to a factor."""
    return np.sqrt(2 * (1 + ratio**2)) - ratio
