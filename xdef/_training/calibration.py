"""placeholder"""

from xdef._models.config import *
from xdef._models.perturbers import TUNED


def calibrate(trials, settings, label, work, progress):
    trials.model._statistics.noise.fit(trials.one_step_errors(256))
    return Calibration(label, (), {k: TUNED[k].start for k in settings.perturbers})
