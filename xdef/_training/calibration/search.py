"""Finds one perturber's settings by trial forecasts, with no gradients.

Its sizes are set for a spread/skill of 1, and its few other settings for the best fair CRPS.
"""

import collections
import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xdef._core.errors import InputError, warn
from xdef._models.config import Tuning
from xdef._models.perturbers import TUNED
from xdef._models.perturbers.baselines import Subspace
from xdef._rollout.loop import DivergedError
from xdef._training.calibration.budget import MOST_ROUNDS, USUAL_ROUNDS, Effort, cost
from xdef._training.calibration.scores import Scores
from xdef._training.calibration.sizing import FIRST_STEP_WEIGHT, regained, resized, typical
from xdef._training.calibration.trials import Case, Trials

# The values that the search may give each setting.
CHOICES = {
    "drift": (0.0, 0.03, 0.08, 0.16, 0.25, 0.4, 0.6),
    "correlation": (0.0, 0.25, 0.5, 0.7, 0.85),
    "sigma": (0.15, 0.25, 0.4, 0.65, 1.0, 1.6),
    "shaping": (0.0, 0.4, 0.8),
}
_WORTHWHILE = 5e-4  # a smaller gain in CRPS is taken for chance
_SETTLED = 0.1  # a change of a log size, or a log ratio, that is not worth another round


@dataclass(frozen=True)
class Search:
    trials: Trials
    name: str
    effort: Effort
    evaluations: int
    leads: Sequence[int]  # those that the missing scales are sized at
    noises: Mapping[str, tuple[int, float]]  # of those scales, as `regained` takes them

    def run(self) -> tuple[Tuning, Scores]:
        kind, cases = TUNED[self.name], self._stable_cases(self.effort.steps)
        tuning = replace(
            kind.start,
            channels=(1.0,) * len(self.trials.model.channel_names),
            missing=dict.fromkeys(self.noises, (1.0,) * len(self.leads)),
        )
        if not (self.effort.final_steps and kind.knobs):
            return self._balanced(tuning, cases, keep=0)
        final = self._stable_cases(self.effort.final_steps)
        keep = USUAL_ROUNDS * self._cost(final)
        if "correlation" in kind.knobs and not self.effort.searches:
            tuning = _moved(tuning, "correlation", 1)  # as most searches do
        if "drift" in kind.knobs:
            tuning = self._with_or_without_drift(tuning, cases)
        tuning, scores = self._balanced(tuning, cases, keep)
        if not self._affords(final, keep=0):  # trials that blew up took what was kept
            return tuning, scores
        return self._balanced(self._searched(tuning, scores, cases, keep), final, keep=0)

    def _cost(self, cases: list[Case]) -> int:
        return cost(self.name, cases, self.effort.members)

    def _affords(self, cases: list[Case], keep: int) -> bool:
        """Whether a trial leaves ``keep`` member steps of the budget for later."""
        return self._cost(cases) + keep <= self.trials.ledger.left

    def _stable_cases(self, steps: int) -> list[Case]:
        """Trials that end before the forecaster, left alone, blows up."""
        cases = self.trials.cases(self.name, steps, self.effort.horizon)
        while True:
            try:
                self.trials.unperturbed_errors(cases[:1])
                return cases
            except DivergedError:
                if (longest := cases[0].steps // 2) == 0:
                    raise
                warn(f"The forecaster blows up, so calibration stops at {longest} steps.")
                cases = [Case(position, min(length, longest)) for position, length in cases]

    def _scores(self, tuning: Tuning, cases: list[Case]) -> Scores | None:
        """None where a member blew up."""
        try:
            scores = self.trials.scores(self.name, tuning, cases, self.effort.members)
        except DivergedError:
            return None
        return scores if scores.finite else None

    def _balanced(self, tuning: Tuning, cases: list[Case], keep: int) -> tuple[Tuning, Scores]:
        """Sizes that give a spread/skill near 1, and their scores."""
        found: list[tuple[float, Tuning, Scores]] = []
        for _ in range(MOST_ROUNDS):
            if not self._affords(cases, keep if found else 0):
                break
            if (scores := self._scores(tuning, cases)) is None:
                tuning = _halved(tuning)
                continue
            found.append((self._miss(scores), tuning, scores))
            before, (tuning, _) = tuning, self._resized(tuning, scores)
            change = np.log(np.divide(_sizes(tuning), _sizes(before)))
            settled = max(abs(change).max(), self._missed_ratio(scores)) < _SETTLED
            if len(found) >= 2 and (settled or not self.evaluations):
                break
        if not found:
            raise InputError(f"The forecaster blows up under any {self.name} perturbation.")
        return min(found, key=lambda each: each[0])[1:]

    def _miss(self, scores: Scores) -> float:
        """The mean square of the log spread/skill, over the fields that noise can widen."""
        known = np.array(scores.known)[~scores.intermittent].tolist()
        fields = sorted({*known, *(index for index, _ in self.noises.values())})
        ratios = scores.whole.log_ratio[:, fields] if fields else scores.seen.log_ratio
        by_lead = np.mean(ratios**2, 1)
        miss = np.average(by_lead, weights=scores.weights)
        return float(miss + FIRST_STEP_WEIGHT * by_lead[0] * self._every_step)

    def _missed_ratio(self, scores: Scores) -> float:
        """The log spread/skill of the missing scales that nine in ten are within."""
        fields = [index for index, _ in self.noises.values()]
        ratios = scores.missed.around(self.leads, scores.cases).log_ratio[:, fields]
        return float(np.quantile(abs(ratios), 0.9)) if fields else 0.0

    @property
    def _every_step(self) -> bool:
        return not issubclass(TUNED[self.name], Subspace)

    def _resized(self, tuning: Tuning, scores: Scores) -> tuple[Tuning, np.ndarray]:
        return resized(regained(tuning, scores, self.leads, self.noises), scores, self._every_step)

    def _with_or_without_drift(self, tuning: Tuning, cases: list[Case]) -> Tuning:
        """It only misleads a forecaster that knows the weather better than the denoiser does."""
        options = tuning, replace(tuning, drift=0.0)
        tried = [(each, scores) for each in options if (scores := self._scores(each, cases))]
        if not tried:
            return _halved(tuning)
        reference = _reference(tried[-1][1])
        costs = [self._resized_with_cost(each, scores, reference)[1] for each, scores in tried]
        return tried[costs.index(min(costs))][0]

    def _searched(self, tuning: Tuning, scores: Scores, cases: list[Case], keep: int) -> Tuning:
        """Move one setting at a time to a neighbouring value, for as long as that pays."""
        reference = _reference(scores)
        tuning, best = self._resized_with_cost(tuning, scores, reference)
        knobs = TUNED[self.name].knobs
        setting = operator.attrgetter(*knobs)
        moves = collections.deque(itertools.product(knobs, (1, -1)))
        tried, failures = {setting(tuning)}, 0
        while (
            failures < len(moves) and len(tried) <= self.evaluations and self._affords(cases, keep)
        ):
            candidate, found = _moved(tuning, *moves[0]), math.inf
            if setting(candidate) not in tried:
                tried.add(setting(candidate))
                if (outcome := self._scores(candidate, cases)) is not None:
                    candidate, found = self._resized_with_cost(candidate, outcome, reference)
            if found < best - _WORTHWHILE:
                tuning, best, failures = candidate, found, 0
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
        tuning, change = self._resized(tuning, scores)
        whole = scores.whole.of(scores.known)
        seen_share = np.divide(
            scores.seen.variance,
            whole.variance,
            np.ones_like(whole.variance),
            where=whole.variance > 0,
        )
        left = whole.log_ratio + change[:, None] * seen_share
        now, then = (_normal_crps(np.exp(each)) for each in (whole.log_ratio, left))
        by_lead = (whole.crps / reference * then / now).mean(1) + typical(left) ** 2
        return tuning, float(np.average(by_lead, weights=scores.weights))


def _reference(scores: Scores) -> np.ndarray:
    """The CRPS that each channel's is taken relative to."""
    return scores.whole.of(scores.known).crps.clip(min=1e-30)


def _sizes(tuning: Tuning) -> np.ndarray:
    """Those of each channel's noise at first, within the first day, and later."""
    first, later = np.array(tuning.initial_channels or tuning.channels), np.array(tuning.channels)
    later *= tuning.amplitude
    return np.stack([first * tuning.initial, later * tuning.early, later])


def _halved(tuning: Tuning) -> Tuning:
    missing = {name: tuple(gain / 2 for gain in gains) for name, gains in tuning.missing.items()}
    return replace(
        tuning, initial=tuning.initial / 2, amplitude=tuning.amplitude / 2, missing=missing
    )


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
