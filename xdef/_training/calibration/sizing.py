"""The sizes of noise that would bring a trial's spread/skill to 1."""

from dataclasses import replace

import numpy as np

from xdef._models.config import Tuning
from xdef._training.calibration.trials import Scores


def resized(tuning: Tuning, scores: Scores, every_step: bool) -> tuple[Tuning, np.ndarray]:
    """One Gauss-Newton step towards a spread/skill of 1, and the log ratios that it expects."""
    ratios, weights = scores.log_ratio, scores.weights / scores.weights.sum()
    # Spread answers to the noise less as it nears the climate's, and to the first noise less
    # with each step that adds more.
    response = (1 - scores.variance / scores.climate).mean(1).clip(0.65, 1)
    later = np.arange(len(ratios)) * tuning.amplitude * every_step
    first = tuning.initial / (tuning.initial + 0.7 * later)
    slopes = response[:, None] * np.stack([first, 1 - first], 1)
    normal = slopes.T @ (weights[:, None] * slopes) + 0.002 * np.eye(2)
    change = np.linalg.solve(normal, -slopes.T @ (weights * typical(ratios))).clip(-0.7, 0.7)
    sizes = np.exp(change) * [tuning.initial, tuning.amplitude]
    initial, amplitude = sizes.clip(0.01, 50).round(4).tolist()
    # Factors far apart would upset the balance between the fields, and the forecaster with it.
    own = np.average(ratios - typical(ratios)[:, None], 0, weights * response)
    channels = tuple((np.exp(-own) * tuning.channels).clip(0.8, 1.25).round(4).tolist())
    tuning = replace(tuning, initial=initial, amplitude=amplitude, channels=channels)
    return tuning, ratios + (slopes @ change)[:, None]


def typical(ratios: np.ndarray) -> np.ndarray:
    """The median channel's. One that noise cannot widen, like rain, must not inflate the rest."""
    return np.median(ratios, 1)
