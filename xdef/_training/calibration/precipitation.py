"""Fits the scatter that intermittent fields, such as rain, get at the output.

A forecaster makes its rain anew at each step, and makes it too smooth, so perturbing the state
gives rain too little spread and too few dry points. `scattered` mends both. That noise is not fed
back, so it is fitted to points of a finished trial, and costs no step of the forecaster.
"""

from collections.abc import Sequence

import numpy as np
import scipy.optimize

from xdef._models.additive_noise import scattered
from xdef._models.config import OutputNoise, ScoredField
from xdef._training.calibration.report import spread_over_skill
from xdef._training.calibration.trials import fair_crps

_TOO_NARROW = 0.85  # a spread/skill that calls for the scatter
_TOO_WET = 0.05  # and so does a share of dry points this far below the truth's
_DRY = 0.15  # of the mean amount. For six hours of the globe's rain, that is 0.1 mm
# The penalties on a miss of the spread/skill and of the dry share, against the relative CRPS. They
# hold the first within 2% and the second within a point, and cost a third of a percent of CRPS.
_RATIO_WEIGHT, _DRY_WEIGHT = 1.0, 3.0


def fit_scatter(fields: Sequence[ScoredField], rain: np.ndarray) -> dict[str, OutputNoise]:
    """Fit the scatter of each intermittent field that needs it. ``rain`` is `Scores.rain`."""
    names, fitted = [field.channel.name for field in fields if field.intermittent], {}
    for index, name in enumerate(names):
        by_lead = [points[:, np.isfinite(points).all(0)] for points in rain[:, :, index]]
        if any(map(_needs_scatter, by_lead)):
            settings = zip(*map(_best_scatter, by_lead), strict=True)
            fitted[name] = OutputNoise(*(tuple(float(f"{v:.4g}") for v in s) for s in settings))
    return fitted


def _has_rain(points: np.ndarray) -> bool:
    """``points`` is over the truth and then the members, and over the points."""
    return bool(points.size and points[0].mean() > 0 and points[1:].max() > 0)


def _needs_scatter(points: np.ndarray) -> bool:
    if not _has_rain(points):
        return False
    scaled = points / points[0].mean()
    dry, ratio = scaled < _DRY, _crps_and_ratio(scaled[1:], scaled[0])[1]
    too_wet = dry[1:].mean() < dry[0].mean() - _TOO_WET
    return bool(ratio < _TOO_NARROW or too_wet or points[1:].min() < 0)


def _best_scatter(points: np.ndarray) -> tuple[float, float, float]:
    """The size, gain and cut of `scattered` that give the lowest penalised CRPS."""
    if not _has_rain(points):
        return 0, 1, 0
    scale = points[0].mean()
    truth, members = points[0] / scale, points[1:] / scale
    noise = np.random.default_rng(0).standard_normal(members.shape, "float32")
    untreated, dry = _crps_and_ratio(members, truth)[0], (truth < _DRY).mean()

    def cost(settings: np.ndarray) -> float:
        amounts = scattered(members, noise, *abs(settings).tolist())
        crps, ratio = _crps_and_ratio(amounts, truth)
        misses = np.log(ratio), (amounts < _DRY).mean() - dry
        return crps / untreated + _RATIO_WEIGHT * misses[0] ** 2 + _DRY_WEIGHT * misses[1] ** 2

    simplex = np.array([0.4, 1, 0.2]) + 0.15 * np.vstack([np.zeros(3), np.eye(3)])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 3e-4, "maxfev": 200}
    best = scipy.optimize.minimize(cost, simplex[0], method="Nelder-Mead", options=options).x
    size, gain, cut = abs(best).tolist()
    return size, gain, cut * scale**0.5


def _crps_and_ratio(members: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The fair CRPS and the spread/skill, over points that are drawn by area."""
    count, crps = len(members), fair_crps(members - truth).mean()
    variance = members.var(0, ddof=1).mean() + 1e-12
    ratio = spread_over_skill(variance, np.square(members.mean(0) - truth).mean(), count)
    return max(float(crps), 1e-12), float(ratio)
