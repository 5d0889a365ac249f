"""Fits that take a second: two fields on 16x8 points, and no perturber to tune."""

import torch

import xdef
from xdef._model import parts_of
from xdef._training.training_loop import StageTrainer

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
    step = StageTrainer.step

    def watched(self, local):
        act(self.stage.name, self.optimiser.steps)
        return step(self, local)

    monkeypatch.setattr(StageTrainer, "step", watched)
