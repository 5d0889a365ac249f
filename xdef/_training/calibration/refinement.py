"""Refines a perturber's settings by trial forecasts.

All fields share the settings, and there are few: three sizes of the noise, and whatever the
perturber lists in ``searched``. A trial covers little weather, so its scores are uncertain. Each
setting therefore stays at its default except as far as the trials show that it is wrong.

- The sizes move towards a spread/skill of 1 for the median field. The step is a Bayesian
  least-squares one, which weighs the trial's own sampling error against a prior on each size.
- Another setting moves to a neighbouring value if that lowers the fair CRPS of the same forecasts,
  with the same noise, by more than chance would. The drift narrows the ensemble, so the sizes'
  defaults then move to make up for the narrowing that the pair of trials showed.
"""

import collections
import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.stats

from xdef._conventions.times import HOUR
from xdef._core.errors import InputError
from xdef._models.config import EARLY_STEPS, Tuning
from xdef._models.perturbers import TUNED
from xdef._models.perturbers.diffusion import USUAL_PULL
from xdef._rollout.finite_check import DivergedError
from xdef._training.calibration.report import spread_over_skill
from xdef._training.calibration.schedule import MAX_RESIZINGS, Forecasts, checked_leads
from xdef._training.calibration.trials import Scores, Trials

# The values that a setting may take.
CHOICES = {
    "drift": (0.0, 0.08, 0.16, 0.25, 0.4),
    "shaping": (0.0, 0.4, 0.8),
    "sigma": (0.25, 0.4, 0.65, 1.0),
    "correlation": (0.0, 0.25, 0.5, 0.7, 0.85),
    "initial": (0.5, 0.7, 1.0, 1.5, 2.1, 3.0, 4.2, 6.0, 8.5, 12.0),
}
_FIRST_DRIFT = 0.16

# The prior's standard deviations of the logarithms of `initial`, `early` and `amplitude`. Error
# sequences are close to right at a size of 1. Nothing says how large a baseline's noise should be.
_SEQUENCE_PRIOR, _BASELINE_PRIOR = (0.02, 0.06, 0.1), (1.0, 0.3, 1.0)
# How closely the log spread/skill can follow the sizes at all leads, in the two cases.
_SEQUENCE_MISFIT, _BASELINE_MISFIT = 0.02, 0.1
# A few forecasts understate their own scatter. This, over their number, is added to it.
_UNSEEN_SCATTER = 1.2
_RESPONSE = 0.8  # of the log spread to the log size. It is under 1 since spread saturates
_MAX_LOG_CHANGE = 0.7  # in one step, since the response is only a local one
_SETTLED = 0.05  # a change of a log size that is not worth another trial
_SIZE_LIMITS = (0.01, 50)
_CRPS_SCATTER = 0.005  # of one forecast's relative change in CRPS, until a trial shows its own
_CONFIDENCE = 0.9  # that a setting is the better, before it is taken
_WORTHWHILE = 1e-3  # the least relative gain in CRPS that changes a setting


@dataclass
class Refinement:
    """The search for the settings of the perturber ``name``.

    Attributes:
        forecasts: Those of each trial. All trials use the same days and the same noise.
        allowance: The member steps that the search may take.
        evaluations: The most values of the searched settings to try.
    """

    trials: Trials
    name: str
    forecasts: Forecasts
    allowance: float
    evaluations: int
    _tried: set[tuple[float, ...]] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.kind, days = TUNED[self.name], self.trials.days
        self.leads = np.array(checked_leads(self.forecasts.steps, days.step))
        self.lead_days = self.leads * (days.step / (24 * HOUR))
        # A baseline's own noise reaches only the model's channels, and rain answers to no size.
        reached = self.trials.model.config.scored_positions
        reached = list(range(len(days.fields))) if self.kind.uses_sequences else reached
        sequences = self.kind.uses_sequences
        self.prior_precision = np.array(_SEQUENCE_PRIOR if sequences else _BASELINE_PRIOR) ** -2.0
        self.default_sizes = _log_sizes(self.kind.default(self.trials.model))
        self.fields = [i for i in reached if not days.fields[i].intermittent] or reached

    def run(self) -> tuple[Tuning, Scores]:
        """Return the refined settings, and the scores of the last trial that they rest on."""
        tuning = self.kind.default(self.trials.model)
        if "correlation" in self.kind.searched:
            tuning = _with_setting(tuning, "correlation", 0.7)
        scores = self._trial(tuning)
        if "drift" in self.kind.searched and self.evaluations and self._trials_left:
            tuning, scores = self._better(
                tuning, scores, _with_setting(tuning, "drift", _FIRST_DRIFT)
            )
        while scores is None:
            if not self._trials_left or tuning.initial < _SIZE_LIMITS[0]:
                raise InputError(f"The forecaster blows up under any {self.name} perturbation.")
            tuning = replace(tuning, initial=tuning.initial / 2, amplitude=tuning.amplitude / 2)
            scores = self._trial(tuning)
        tuning, scores = self._sized(tuning, scores, tolerance=2 * _SETTLED)
        tuning, scores = self._sized(*self._searched(tuning, scores), tolerance=_SETTLED)
        resized = self._resized(tuning, scores)
        # A large step that no trial has checked might blow up, so it is cut short.
        return _with_log_sizes(
            tuning, (_log_sizes(resized) - _log_sizes(tuning)).clip(-1, 0.3)
        ), scores

    @property
    def _trials_left(self) -> float:
        return np.floor(self.allowance / self.forecasts.cost(self.name))

    def _trial(self, tuning: Tuning) -> Scores | None:
        """The scores, or None if a member blew up."""
        self.allowance -= self.forecasts.cost(self.name)
        self._tried.add(self._settings(tuning))
        try:
            scores = self.trials.scores(self.name, tuning, self.forecasts)
        except DivergedError:
            return None
        return scores if scores.is_finite else None

    def _settings(self, tuning: Tuning) -> tuple[float, ...]:
        return tuple(getattr(tuning, name) for name in self.kind.searched)

    # The sizes

    def _sized(self, tuning: Tuning, scores: Scores, tolerance: float) -> tuple[Tuning, Scores]:
        """Resize and try again, until the next step would be within ``tolerance``."""
        for _ in range(MAX_RESIZINGS // 2):
            resized = self._resized(tuning, scores)
            if abs(_log_sizes(resized) - _log_sizes(tuning)).max() < tolerance:
                break
            if not self._trials_left or (outcome := self._trial(resized)) is None:
                break
            tuning, scores = resized, outcome
        return tuning, scores

    def _resized(self, tuning: Tuning, scores: Scores) -> Tuning:
        """One Gauss-Newton step on the log sizes, towards the most probable ones."""
        if self.kind.initial_only:  # no size suits every lead, so the CRPS chooses one
            return tuning
        misses, variances = self._log_ratios(scores)
        misfit = _SEQUENCE_MISFIT if self.kind.uses_sequences else _BASELINE_MISFIT
        offset = _log_sizes(tuning) - self.default_sizes
        change = self._step(tuning, misses, 1 / (variances + misfit**2), offset)
        return _with_log_sizes(tuning, change.clip(-_MAX_LOG_CHANGE, _MAX_LOG_CHANGE))

    def _step(
        self, tuning: Tuning, misses: np.ndarray, weights: np.ndarray, offset: np.ndarray
    ) -> np.ndarray:
        """The change of the log sizes that best removes ``misses`` and the prior's ``offset``."""
        slopes, prior = self._slopes(tuning), self.prior_precision
        normal = slopes.T @ (weights[:, None] * slopes) + np.diag(prior)
        return np.linalg.solve(normal, -slopes.T @ (weights * misses) - prior * offset)

    def _log_ratios(self, scores: Scores) -> tuple[np.ndarray, np.ndarray]:
        """By lead, the median field's log spread/skill, and its sampling variance."""
        variance, error = (
            np.nan_to_num(each[..., self.fields]).astype(float)
            for each in (scores.variance, scores.squared_error)
        )

        def median(variance: np.ndarray, error: np.ndarray) -> np.ndarray:
            ratios = spread_over_skill(variance, error, self.forecasts.members)
            return np.median(np.nan_to_num(np.log(ratios.clip(0.05, 20))), -1)

        count = len(variance)
        without_each = median(variance.sum(0) - variance, error.sum(0) - error)  # the jackknife
        scatter = count**2 * without_each.var(0) + (_UNSEEN_SCATTER / count) ** 2
        independent = np.array([self.forecasts.independent(lead) for lead in self.leads])
        return median(variance.sum(0), error.sum(0)), scatter / independent

    def _slopes(self, tuning: Tuning) -> np.ndarray:
        """How each lead's log spread answers to each log size, by the noise that it came from."""
        later_steps = self.leads - 1
        early_steps = later_steps.clip(max=EARLY_STEPS - 1)
        first, early, late = (
            np.full(len(self.leads), tuning.size(0)),
            early_steps * tuning.size(1),
            (later_steps - early_steps) * tuning.size(EARLY_STEPS),
        )
        shares = np.stack([first, early, early + late], 1) / (first + early + late)[:, None]
        return shares * np.where(self.leads == 1, 1, _RESPONSE)[:, None]

    # The other settings

    def _searched(self, tuning: Tuning, scores: Scores) -> tuple[Tuning, Scores]:
        """Move one setting at a time to a neighbouring value, for as long as that pays."""
        moves = collections.deque(itertools.product(self.kind.searched, (1, -1)))
        failures = 0
        while failures < len(moves) and len(self._tried) <= self.evaluations and self._trials_left:
            name, direction = moves[0]
            choices = CHOICES[name]
            nearest = abs(np.subtract(choices, getattr(tuning, name))).argmin()
            place = np.clip(nearest + direction, 0, len(choices) - 1)
            candidate, before = _with_setting(tuning, name, choices[place]), tuning
            if self._settings(candidate) not in self._tried:
                tuning, outcome = self._better(tuning, scores, candidate)
                scores = outcome or scores
            failures = failures + 1 if tuning is before else 0
            moves.rotate(-1 if failures else 0)
        return tuning, scores

    def _better(
        self, tuning: Tuning, scores: Scores | None, candidate: Tuning
    ) -> tuple[Tuning, Scores | None]:
        """The ``candidate`` and its scores if it is clearly the better, and else what was given."""
        if (outcome := self._trial(candidate)) is None:
            return tuning, scores
        if scores is None:
            return candidate, outcome
        before, after = (np.nan_to_num(each.crps[..., self.fields]) for each in (scores, outcome))
        relative = ((after - before) / before.mean(0).clip(min=1e-30)).mean(-1)
        changes = np.average(relative, 1, self.lead_days.clip(max=1))
        count, squares = len(changes), np.square(changes - changes.mean()).sum()
        standard_error = np.sqrt(squares + _CRPS_SCATTER**2) / count
        margin = scipy.stats.t.ppf(_CONFIDENCE, count) * standard_error
        if changes.mean() >= -max(margin, _WORTHWHILE):
            return tuning, scores
        # The change in spread owes nothing to the truth, so even a small trial measures it well.
        old, new = (
            np.nansum(each.variance[..., self.fields], 0, float) for each in (scores, outcome)
        )
        widening = np.median(np.log((new + 1e-60) / (old + 1e-60)), -1) / 2
        weights = np.full(len(widening), _SEQUENCE_MISFIT**-2)
        self.default_sizes += self._step(candidate, widening, weights, np.zeros(3)).clip(-0.3, 0.3)
        return candidate, outcome


def _with_setting(tuning: Tuning, name: str, value: float) -> Tuning:
    """``tuning`` with another value of one setting, and with sizes that should suit it."""
    if name == "correlation":
        # Noise that persists adds up faster, so it must be smaller.
        old, new = ((1 + each) / (1 - each) for each in (tuning.correlation, value))
        return replace(tuning, correlation=value, amplitude=tuning.amplitude * (old / new) ** 0.3)
    if name == "drift" and value:
        return replace(tuning, drift=value, pull=USUAL_PULL)
    return replace(tuning, **{name: value})  # type: ignore[arg-type]


def _log_sizes(tuning: Tuning) -> np.ndarray:
    return np.log([tuning.initial, tuning.early, tuning.amplitude])


def _with_log_sizes(tuning: Tuning, change: np.ndarray) -> Tuning:
    sizes = np.exp(_log_sizes(tuning) + change).clip(*_SIZE_LIMITS).round(4)
    initial, early, amplitude = sizes.tolist()
    return replace(tuning, initial=initial, early=early, amplitude=amplitude)
