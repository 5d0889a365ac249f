"""How calibration shares its budget and its days, for random records with gaps."""

import datetime
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from xdef._core.grid import Grid
from xdef._training.calibration.days import CalibrationDays
from xdef._training.calibration.schedule import Schedule
from xdef._training.data import CachedStates
from xdef._training.settings import CalibrationSettings

GRIDS = [Grid.equiangular(8, 4), Grid((40, 41), (0, 1))]


def random_days(rng):
    step = datetime.timedelta(hours=int(rng.choice([1, 6, 6, 12, 24, 168])))
    times = pd.date_range("2001", periods=int(rng.choice([2, 5, 40, 120, 240, 1460])), freq=step)
    kept = rng.random(len(times)) > rng.choice([0, 0.02, 0.3])
    kept[:2] = True
    cached = CachedStates(None, times[kept], step, (), np.ones(kept.sum(), bool))
    inputs = SimpleNamespace(
        layout=SimpleNamespace(channels=[None], grid=GRIDS[rng.integers(2)]),
        description=SimpleNamespace(history=1, history_stride=1),
        is_external=True,
    )
    return CalibrationDays(inputs, cached)


@pytest.mark.parametrize("seed", range(4))
def test_a_schedule_keeps_to_its_budget_and_its_days(seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        days, budget = random_days(rng), int(rng.choice([46, 100, 300, 600, 5000]))
        settings = CalibrationSettings(("diffusion",), 4, int(rng.choice([1, 8, 160])), 20)
        schedule, ahead = Schedule.of(days, settings, budget), days.cached.steps_ahead
        report, errors = schedule.report, [each for run in schedule.error_runs for each in run]
        assert errors and len(set(errors)) == len(errors) and ahead[errors].min() >= 1
        left = budget - len(errors) - len(report.positions) * report.steps * (report.members + 1)
        trial = schedule.trial("diffusion", settings, left, days.starts())
        assert trial.cost("diffusion") <= left
        assert ahead[[*report.positions, *trial.positions]].min() >= report.steps
        if schedule.held_out:
            used = {*errors, *(p + step for p in trial.positions for step in range(trial.steps))}
            assert not used & {p + step for p in report.positions for step in range(report.steps)}
