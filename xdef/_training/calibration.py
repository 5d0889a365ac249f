"""Tunes each perturber on the calibration days, by one procedure and with no gradients.

The noise takes its covariance from the forecaster's one-step errors. Its sizes are then set for a
spread/skill of 1, and the few other settings are searched for the best fair CRPS.
"""

import collections
import dataclasses
import itertools
import json
import math
import operator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from xdef._core.errors import InputError, warn
from xdef._core.files import replacing
from xdef._core.progress import progress_bar
from xdef._core.schema import parse
from xdef._data.times import HOUR
from xdef._ensemble.loop import DivergedError
from xdef._models.config import Calibration, Tuning
from xdef._models.perturbers import TUNED
from xdef._training.settings import CalibrationSettings
from xdef._training.trials import Case, Scores, Trials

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
_REPORTED_HOURS = (24, 48, 72, 120, 168, 240)


def calibrate(
    trials: Trials,
    settings: CalibrationSettings,
    forecaster: str,
    work: Path,
    progress: bool | None,
) -> Calibration:
    config = trials.model._config
    errors = trials.one_step_errors(most=256 if config.grid.periodic else 1024)
    trials.model._statistics.noise.fit(errors)
    # A small grid is cheap, and holds few weather systems at a time.
    steps = round(settings.steps * min(4, max(1, 2048 / math.prod(config.grid.shape))))
    names = [name for name in settings.perturbers if _possible(name, trials)]
    results = {}
    for name in progress_bar(progress, len(names), "calibration", "perturber", items=names):
        path = work / f"calibration-{name}.json"
        if not path.exists():
            with replacing(path) as scratch:
                result = _Search(trials, name, settings).run(steps)
                scratch.write_text(json.dumps(dataclasses.asdict(result)), encoding="utf-8")
        results[name] = parse(_Result, json.loads(path.read_bytes()), path.name)

    reach = min((len(result.spread_skill) for result in results.values()), default=0)
    leads = sorted({1, reach, *(hours * HOUR // trials.truth.step for hours in _REPORTED_HOURS)})
    leads = [lead for lead in leads if 0 < lead <= reach]
    return Calibration(
        forecaster,
        (),
        {name: result.tuning for name, result in results.items()},
        tuple(lead * trials.truth.step / HOUR for lead in leads),
        {
            name: tuple(each.spread_skill[lead - 1] for lead in leads)
            for name, each in results.items()
        },
    )


def _possible(name: str, trials: Trials) -> bool:
    if name == "lagged":
        return bool(trials.truth.reach.max() > trials.inputs.stepper.history)
    return name != "singular" or trials.inputs.stepper.differentiable


@dataclass(frozen=True)
class _Result:
    tuning: Tuning
    spread_skill: tuple[float, ...]  # of the median channel, at each lead


@dataclass(frozen=True)
class _Search:
    trials: Trials
    name: str
    settings: CalibrationSettings

    def run(self, steps: int) -> _Result:
        kind, cases = TUNED[self.name], self._stable_cases(steps)
        tuning = replace(kind.start, channels=(1.0,) * len(self.trials.model.channels))
        tuning, scores = self._balanced(tuning, cases, rounds=2)
        if self.settings.evaluations and kind.knobs:
            tuning = self._searched(tuning, scores, cases)
            tuning, scores = self._balanced(tuning, self._stable_cases(_THOROUGH * steps), rounds=2)
        return _Result(tuning, tuple(np.exp(_typical(_log_ratio(scores))).round(3).tolist()))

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
        perturber = TUNED[self.name](self.trials.model, tuning)
        try:
            scores = self.trials.scores(
                perturber, cases, self.settings.members, self.name == "lagged"
            )
        except DivergedError:
            return None
        return scores if np.isfinite(scores).all() else None

    def _balanced(self, tuning: Tuning, cases: list[Case], rounds: int) -> tuple[Tuning, Scores]:
        """Sizes that give a spread/skill near 1, and their scores."""
        found: list[tuple[float, Tuning, Scores]] = []
        for _ in range(rounds + _SPARE_ROUNDS):
            if (scores := self._scores(tuning, cases)) is None:
                tuning = replace(tuning, initial=tuning.initial / 2, amplitude=tuning.amplitude / 2)
                continue
            miss = np.average(_typical(_log_ratio(scores)) ** 2, weights=self._weights(scores))
            found.append((float(miss), tuning, scores))
            before, (tuning, _) = tuning, self._resized(tuning, scores)
            change = np.log([tuning.initial / before.initial, tuning.amplitude / before.amplitude])
            if len(found) >= rounds and (abs(change).max() < 0.1 or not self.settings.evaluations):
                break
        if not found:
            raise InputError(f"The forecaster blows up under any {self.name} perturbation.")
        return min(found, key=lambda each: each[0])[1:]

    def _searched(self, tuning: Tuning, scores: Scores, cases: list[Case]) -> Tuning:
        """Move one setting at a time to a neighbouring value, for as long as that pays."""
        reference, knobs = scores.crps.clip(min=1e-30), TUNED[self.name].knobs
        tuning, best = self._judged(tuning, scores, reference)
        setting = operator.attrgetter(*knobs)
        moves = collections.deque(itertools.product(knobs, (1, -1)))
        tried, failures = {setting(tuning)}, 0
        while failures < len(moves) and len(tried) <= self.settings.evaluations:
            candidate, cost = _moved(tuning, *moves[0]), math.inf
            if setting(candidate) not in tried:
                tried.add(setting(candidate))
                if (outcome := self._scores(candidate, cases)) is not None:
                    candidate, cost = self._judged(candidate, outcome, reference)
            if cost < best - _WORTHWHILE:
                tuning, best, failures = candidate, cost, 0
            else:
                moves.rotate(-1)
                failures += 1
        return tuning

    def _judged(
        self, tuning: Tuning, scores: Scores, reference: np.ndarray
    ) -> tuple[Tuning, float]:
        """``tuning`` resized, and the relative CRPS that this would have if errors were normal.

        So a setting is not blamed for a spread that the sizes can mend. What they cannot is added.
        """
        resized, left = self._resized(tuning, scores)
        now, then = (_normal_crps(np.exp(each)) for each in (_log_ratio(scores), left))
        cost = (scores.crps / reference * then / now).mean(1) + _typical(left) ** 2
        return resized, float(np.average(cost, weights=self._weights(scores)))

    def _weights(self, scores: Scores) -> np.ndarray:
        """Of each lead: by its trials, less within the first day, and less as errors grow few."""
        days = np.arange(1, len(scores.cases) + 1) * (self.trials.truth.step / HOUR / 24)
        return scores.cases[:, 0] * np.minimum(days, days**-0.5)

    def _resized(self, tuning: Tuning, scores: Scores) -> tuple[Tuning, np.ndarray]:
        """One Gauss-Newton step towards a spread/skill of 1, and the log ratios that it expects."""
        ratios, weights = _log_ratio(scores), self._weights(scores)
        weights = weights / weights.sum()
        # Spread answers to the noise less as it nears the climate's, and to the first noise less
        # with each step that adds more.
        climate = self.trials.model._denoiser.scale.flatten().cpu().numpy() ** 2
        response = (1 - scores.variance / climate).mean(1).clip(0.65, 1)
        later = np.arange(len(ratios)) * tuning.amplitude * bool(TUNED[self.name].knobs)
        first = tuning.initial / (tuning.initial + 0.7 * later)
        slopes = response[:, None] * np.stack([first, 1 - first], 1)
        normal = slopes.T @ (weights[:, None] * slopes) + 0.002 * np.eye(2)
        change = np.linalg.solve(normal, -slopes.T @ (weights * _typical(ratios))).clip(-0.7, 0.7)
        initial, amplitude = (
            (np.exp(change) * [tuning.initial, tuning.amplitude]).clip(0.01, 50).round(4)
        )
        # Factors far apart would upset the balance between the fields, and the forecaster with it.
        own = np.average(ratios - _typical(ratios)[:, None], 0, weights * response)
        channels = (np.exp(-own) * tuning.channels).clip(0.8, 1.25).round(4)
        resized = replace(
            tuning,
            initial=float(initial),
            amplitude=float(amplitude),
            channels=tuple(channels.tolist()),
        )
        return resized, ratios + (slopes @ change)[:, None]


def _moved(tuning: Tuning, knob: str, direction: int) -> Tuning:
    choices = CHOICES[knob]
    value = choices[np.clip(choices.index(getattr(tuning, knob)) + direction, 0, len(choices) - 1)]
    if knob != "correlation":
        return replace(tuning, **{knob: value})
    # Noise that persists adds up faster, so it starts smaller.
    persistence = [(1 + each) / (1 - each) for each in (tuning.correlation, value)]
    return replace(
        tuning,
        correlation=value,
        amplitude=tuning.amplitude * (persistence[0] / persistence[1]) ** 0.3,
    )


def _log_ratio(scores: Scores) -> np.ndarray:
    """The log of spread/skill. A field with neither counts as calibrated."""
    floor = 1e-2 * scores.variance + 1e-60
    return 0.5 * np.log((scores.variance + 1e-60) / np.maximum(scores.squared_error, floor)).clip(
        -5, 5
    )


def _typical(ratios: np.ndarray) -> np.ndarray:
    """The median channel's. One that noise cannot widen, like rain, must not inflate the rest."""
    return np.median(ratios, 1)


def _normal_crps(ratio: np.ndarray) -> np.ndarray:
    """The CRPS of a normal ensemble with this spread/skill, up to a factor."""
    return np.sqrt(2 * (1 + ratio**2)) - ratio
