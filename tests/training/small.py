"""Fits that take a second: two fields on 16x8 points, and no perturber to tune."""

import torch

import xdef
from xdef._model import parts_of
from xdef._training.descent import Descent

CONFIG = {
    "preset": "tiny",
    "grid": "16x8",
    "forecaster": {"steps": 24, "rollout_share": 0.125},
    "denoiser": {"steps": 12},
    "calibration": {"perturbers": []},
}
STEPS = {"forecaster": 21, "rollouts": 3, "denoiser": 12}


def fit(data, config=None, **options):
    return xdef.fit(data, config=CONFIG | (config or {}), **({"progress": False} | options))


def weights(model, part="forecaster"):
    return torch.cat(
        [each.flatten() for each in parts_of(model).modules[part].state_dict().values()]
    )


def before_steps(monkeypatch, act):
    """Calls ``act(stage, done)`` as each step begins."""
    step = Descent.step

    def watched(self, share):
        act(self.stage.name, self.learner.steps)
        return step(self, share)

    monkeypatch.setattr(Descent, "step", watched)
