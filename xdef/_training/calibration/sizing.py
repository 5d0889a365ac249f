"""The sizes of noise that would bring a trial's spread/skill to 1."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from xdef._models.config import EARLY_STEPS, Tuning
from xdef._training.calibration.scores import Scores

# Spread grows as the noise does at first, and ever less as it nears the climate's. A step that
# counted on less than this would overshoot, since errors saturate too.
_LEAST_RESPONSE = 0.65
# A later step's noise has had less time to grow than the first, and so counts for less.
_LATER_NOISE = 0.7
# Keeps the two sizes apart where the trials cannot tell them so, as those of one step cannot.
_RIDGE = 0.002
# A size at most doubles or halves in a round, since the response is only a local one.
_LARGEST_LOG_CHANGE = 0.7
# In one-step errors. Below, there is no ensemble; above, a forecaster discards what it is given.
_SIZES = (0.01, 50)
# What the first step weighs against all the others. Its spread answers to the first size alone,
# so this settles that size and leaves the others free.
FIRST_STEP_WEIGHT = 0.25
# Pulls the first day's factor towards 1, where the trials do not call for another.
_EARLY_PRIOR = 0.003
# Factors far apart would upset the balance between the fields, and the forecaster with it. So one
# goes beyond the near bounds only as far as it takes to bring its field within the tolerance.
_NEAR_FACTORS, _FAR_FACTORS, _TOLERANCE = (0.8, 1.25), (0.5, 2.0), 0.08
# Errors that are the same at every step add up as noise of five times their size would by day 3.
_LARGEST_GAIN = 5.0


def resized(tuning: Tuning, scores: Scores, every_step: bool) -> tuple[Tuning, np.ndarray]:
    """One Gauss-Newton step towards a spread/skill of 1 on the scales that the perturber sees.

    It also gives the change of the log ratio that it expects at each lead.
    """
    ratios, weights = scores.seen.log_ratio, scores.weights / scores.weights.sum()
    response = (1 - scores.seen.variance / scores.climate).mean(1).clip(_LEAST_RESPONSE, 1)
    # The spread at each lead, by the noise that it came from.
    later = np.arange(len(ratios)) * (_LATER_NOISE * tuning.amplitude * every_step)
    early = later[np.arange(len(ratios)).clip(max=EARLY_STEPS - 1)]
    sources = np.stack([0 * later + tuning.initial, early * tuning.early, later - early], 1)
    shares = sources / sources.sum(1, keepdims=True)
    # Of each lead's log ratio, by the logs of the initial size, the amplitude and the early factor.
    slopes = response[:, None] * shares @ [[1, 0, 0], [0, 1, 1], [0, 1, 0]]
    fitted = np.r_[FIRST_STEP_WEIGHT, weights[1:]] if every_step else weights
    normal = slopes.T @ (fitted[:, None] * slopes) + _RIDGE * np.eye(3)
    gradient = slopes.T @ (fitted * typical(ratios))
    normal[2, 2] += _EARLY_PRIOR
    gradient[2] += _EARLY_PRIOR * np.log(tuning.early)
    change = np.linalg.solve(normal, -gradient).clip(-_LARGEST_LOG_CHANGE, _LARGEST_LOG_CHANGE)
    sizes = np.exp(change) * [tuning.initial, tuning.amplitude, tuning.early]
    initial, amplitude, factor = sizes.clip(*_SIZES).round(4).tolist()

    own = ratios - typical(ratios)[:, None]
    channels = _balanced(tuning.channels, np.average(own, 0, weights * response), scores)
    first = _balanced(tuning.initial_channels, own[0], scores) if every_step else ()
    tuning = replace(tuning, initial=initial, amplitude=amplitude, early=factor)
    return replace(tuning, channels=channels, initial_channels=first), slopes @ change


def _balanced(factors: Sequence[float], misses: np.ndarray, scores: Scores) -> tuple[float, ...]:
    """The channels' factors, moved against the log ratios by which each ``misses`` the median."""
    old = np.array(factors or 1.0)
    low, high = np.minimum(old, _NEAR_FACTORS[0]), np.maximum(old, _NEAR_FACTORS[1])
    near = (old * np.exp(-misses)).clip(low, high)
    excess = (misses - misses.clip(-_TOLERANCE, _TOLERANCE)) * ~scores.intermittent
    far = (old * np.exp(-excess)).clip(*_FAR_FACTORS)
    moved = np.where(misses > 0, np.minimum(near, far), np.maximum(near, far))
    return tuple(moved.round(4).tolist())


def regained(
    tuning: Tuning, scores: Scores, leads: Sequence[int], noises: Mapping[str, tuple[int, float]]
) -> Tuning:
    """The same for the scales and fields that it misses, at each of the calibrated ``leads``.

    ``noises`` gives each field's place in the scores, and its noise's variance at a gain of 1.
    """
    missed, gains = scores.missed.around(leads, scores.cases), {}
    for name, old in tuning.missing.items():
        index, unit = noises[name]
        change = -missed.log_ratio[:, index].clip(-_LARGEST_LOG_CHANGE, _LARGEST_LOG_CHANGE)
        new = np.exp(change) * old
        # After one step the noise simply adds its variance, so its gain can be solved for.
        lacking = missed.squared_error[0, index] - missed.variance[0, index]
        new[0] = max(old[0] ** 2 + lacking / unit, 0) ** 0.5
        gains[name] = tuple(new.clip(max=_LARGEST_GAIN).round(3).tolist())
    return replace(tuning, missing=gains)


def typical(ratios: np.ndarray) -> np.ndarray:
    """The median channel's. One that noise cannot widen, like rain, must not inflate the rest."""
    return np.median(ratios, 1)
