"""Fits the noise that a field gets at the output, where perturbing the state cannot widen it.

That noise is not fed back, so it is fitted to a finished trial and costs no step.
"""

from collections.abc import Collection, Sequence

import numpy as np
import scipy.optimize

from xdef._models.additive_noise import scattered
from xdef._models.config import Coverage, OutputNoise
from xdef._models.noise import Spectrum
from xdef._training.calibration.scores import Scores, window

_NARROW = 0.85  # a spread/skill below this shows a need
_DRY = 0.15  # of the mean amount. For six hours of the globe's rain, that is 0.1 mm
_TOO_WET = 0.05  # a share of dry points this far below the truth's shows a need too
# Against CRPS over its untreated value. These hold the spread/skill within 2% and the dry share
# within a point, and cost a third of a percent of CRPS.
_RATIO_WEIGHT, _DRY_WEIGHT = 1.0, 3.0


class Outputs:
    """``leads`` are the calibrated ones, in steps."""

    def __init__(self, scores: Scores, coverage: Coverage, leads: Sequence[int]) -> None:
        self.coverage, pooled = coverage, scores.whole.around(leads, scores.cases)
        self.variance, self.error = pooled.variance, pooled.squared_error
        self.ratios = np.where(
            self.variance + abs(self.error) > 0, np.exp(pooled.log_ratio), np.nan
        )
        windows = [window(lead, len(scores.cases)) for lead in leads]
        sampled = [index for index, field in enumerate(coverage.fields) if field.intermittent]
        self.points = {
            index: [_known([scores.points[step][:, place] for step in steps]) for steps in windows]
            for place, index in enumerate(sampled)
        }

    def in_need(self, output_only: Collection[int]) -> list[int]:
        """The fields that are made anew, which shows as too little spread after one step."""
        narrow = self.ratios < _NARROW
        return [
            index
            for index in range(len(self.coverage.fields))
            if narrow[0, index]
            or (narrow[:, index].any() and (index in output_only or index in self.points))
            or any(map(_lacks_dry_areas, self.points.get(index, ())))
        ]

    def fit(self, fields: Sequence[int], spectrum: Spectrum) -> dict[str, OutputNoise]:
        """The noise of each of ``fields``. `ratios` then holds the spread/skill that it gives."""
        fitted = {}
        for index in fields:
            if index in self.points:
                *settings, self.ratios[:, index] = zip(
                    *map(_scatter, self.points[index]), strict=True
                )
            else:
                settings = [self._added(index, spectrum)]
            rounded = (tuple(float(f"{value:.4g}") for value in each) for each in settings)
            fitted[self.coverage.fields[index].channel.name] = OutputNoise(*rounded)
        return fitted

    def _added(self, index: int, spectrum: Spectrum) -> tuple[float, ...]:
        """Independent noise adds its variance, and leaves the mean as it is."""
        unit = mean_variance(spectrum, self.coverage)[index]
        narrow = (self.ratios[:, index] < _NARROW) & (unit > 0)
        lacking = np.where(narrow, self.error[:, index] - self.variance[:, index], 0)
        self.ratios[narrow, index] = 1
        return tuple(np.sqrt(lacking / (unit or 1)))


def mean_variance(spectrum: Spectrum, coverage: Coverage) -> np.ndarray:
    """That of each field's noise, over the rows that have any."""
    variance = spectrum.deviation[..., 0].cpu().numpy().astype(float) ** 2
    area = coverage.grid.weights * (variance > 0)
    return (variance * area).sum(1) / area.sum(1).clip(min=1e-30)


def _known(parts: Sequence[np.ndarray]) -> np.ndarray:
    points = np.concatenate(parts, 1)
    return points[:, np.isfinite(points).all(0)]


def _lacks_dry_areas(points: np.ndarray) -> bool:
    if not points.size:
        return False
    dry = points < _DRY * points[0].mean()
    negative = points[1:].min() < 0
    return bool(negative or dry[1:].mean() < dry[0].mean() - _TOO_WET)


def _scatter(points: np.ndarray) -> tuple[float, float, float, float]:
    """The size, gain and cut of `scattered` with the best CRPS, and their spread/skill."""
    if not points.size or (scale := points[0].mean()) <= 0 or points[1:].max() <= 0:
        return 0, 1, 0, 0 if points.any() else np.nan
    truth, members = points[0] / scale, points[1:] / scale
    noise = np.random.default_rng(0).standard_normal(members.shape, "float32")
    untreated, dry = _crps_and_ratio(members, truth)[0], (truth < _DRY).mean()

    def treated(settings: np.ndarray) -> np.ndarray:
        return scattered(members, noise, *abs(settings).tolist())

    def cost(settings: np.ndarray) -> float:
        amounts = treated(settings)
        crps, ratio = _crps_and_ratio(amounts, truth)
        misses = np.log(ratio), (amounts < _DRY).mean() - dry
        return crps / untreated + _RATIO_WEIGHT * misses[0] ** 2 + _DRY_WEIGHT * misses[1] ** 2

    simplex = np.array([0.4, 1, 0.2]) + 0.15 * np.vstack([np.zeros(3), np.eye(3)])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 3e-4, "maxfev": 200}
    best = scipy.optimize.minimize(cost, simplex[0], method="Nelder-Mead", options=options).x
    size, gain, cut = abs(best).tolist()
    return size, gain, cut * scale**0.5, _crps_and_ratio(treated(best), truth)[1]


def _crps_and_ratio(members: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    count = len(members)
    apart = sum(abs(members[shift:] - members[:-shift]).sum() for shift in range(1, count))
    crps = abs(members - truth).mean() - apart / (count * (count - 1) * len(truth))
    variance = members.var(0, ddof=1).mean() + 1e-12
    error = np.square(members.mean(0) - truth).mean() - variance / count
    return max(float(crps), 1e-12), float(np.sqrt(variance / max(error, 1e-2 * variance)))
