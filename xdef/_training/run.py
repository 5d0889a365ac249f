"""Carries out a plan of training, stage by stage."""

import copy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from xdef._data import times
from xdef._data.forcings import CONSTANTS, Forcings, find_constants
from xdef._ensemble.request import OWN_FORECASTER
from xdef._ensemble.starts import Inputs
from xdef._models.config import Calibration, ModelConfig, Training
from xdef._models.model import Model
from xdef._training import statistics
from xdef._training.cache import Series, cached
from xdef._training.calibration import calibrate
from xdef._training.networks import stages
from xdef._training.optimise import optimise
from xdef._training.plan import Plan, Selection
from xdef._training.processes import Team
from xdef._training.trials import Trials
from xdef._training.windows import Windows


def run(plan: Plan, team: Team, work: Path, cache: Path, progress: bool | None) -> Model:
    """The leader's model is calibrated, and the others' only trained."""

    def say(text: str) -> None:
        if team.leads and progress is not False:
            print(text, file=sys.stderr)

    selections = {
        "training": plan.training,
        "auxiliary": plan.auxiliary,
        "calibration": plan.calibration,
    }
    with team.leader_first():
        series = {
            name: cached(each, cache, name, progress) for name, each in selections.items() if each
        }
    for name, each in series.items():
        say(f"{name.capitalize()} data: {each.whole.sum()} states, {times.extent(each.times)}")
    held_out = series.pop("calibration")

    if plan.training is None:
        model = copy.deepcopy(plan.base)
        assert model is not None
    else:
        model = _untrained(plan, plan.training, series["training"])
    # Before the long part, so that a forecaster that does not fit the data fails at once.
    inputs = Inputs.bind(plan.calibration.ds, model, plan.forecaster)
    trials = Trials(model, inputs, held_out, plan.settings.seed)
    if plan.forecaster is not None:
        trials.run("none", [(int(trials.usable()[0]), 1)], 2, lambda *_: None)
    if plan.training is not None:
        config = model._config
        climates = [
            statistics.mean_field(each, config.harmonics)[0].numpy() for each in series.values()
        ]
        forcings = Forcings(config.grid, model._constants())
        windows = Windows(
            config, list(series.values()), climates, forcings, plan.settings.auxiliary_share
        )
        for loss, stage, settings in stages(model, windows, plan.settings, plan.base is not None):
            optimise(loss, windows, stage, settings, plan.settings.seed, team, work, progress)
    for module in model._freeze()._parts().values():
        module.to(team.device)

    if team.leads:
        validation = trials.against_persistence()
        say(_table("RMSE over persistence's, on the calibration days", validation))
        label = plan.forecaster._label if plan.forecaster else OWN_FORECASTER
        calibration = calibrate(trials, plan.settings.calibration, label, work, progress)
        say(_table("Spread/skill by lead, on the calibration days", _by_lead(calibration)))
        model._config = replace(
            model._config,
            training=replace(model._config.training, validation=validation),
            calibration=replace(calibration, period=plan.calibration.period),
        )
    return model._on(torch.device("cpu"))


def _untrained(plan: Plan, training: Selection, series: Series) -> Model:
    """A model with the training period's statistics, and new weights or the base model's."""
    settings, base, layout = plan.settings, plan.base, training.layout
    if base is not None:
        constants = base._constants()
    else:
        constants = {}
        for selection in filter(None, (plan.auxiliary, training)) if not plan.forecaster else ():
            first = selection.ds.sel(time=selection.times[:1])
            constants |= find_constants(first, layout.grid)
    before = base._config.training if base else Training((), ())
    config = ModelConfig(
        channels=layout.channels,
        grid=layout.grid,
        step_hours=layout.step / times.HOUR,
        forcings=Forcings(layout.grid, constants).names,
        missing_forcings=tuple(name for name in CONSTANTS if name not in constants),
        normalisation=base._config.normalisation if base else settings.normalisation,
        harmonics=statistics.harmonics_for(series),
        forecaster=None
        if plan.forecaster
        else base._config.forecaster
        if base
        else settings.forecaster.architecture,
        denoiser=base._config.denoiser if base else settings.denoiser.architecture,
        sampler=base._config.sampler if base else settings.sampler,
        training=Training(
            (*before.data, *training.names),
            (*before.periods, training.period),
            (*before.auxiliary, *(plan.auxiliary.names if plan.auxiliary else ())),
            settings.preset,
        ),
        sees_mean_field=base._config.sees_mean_field if base else not constants,
    )
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(settings.seed)
        model = Model(config, "unsaved")
    model._statistics.constants.copy_(
        torch.from_numpy(np.reshape([*constants.values()], (-1, *layout.grid.shape)))
    )
    if base is not None:
        learnt = {
            key: value for key, value in base._denoiser.state_dict().items() if key != "climate"
        }
        model._denoiser.load_state_dict(learnt, strict=False)
        if model._forecaster is not None and base._forecaster is not None:
            model._forecaster.load_state_dict(base._forecaster.state_dict())
    statistics.fit_statistics(model, series, normalise=base is None)
    return model


def _by_lead(calibration: Calibration) -> dict[str, dict[str, float]]:
    return {
        f"{hours:g}h": {name: ratios[index] for name, ratios in calibration.spread_skill.items()}
        for index, hours in enumerate(calibration.lead_hours)
    }


def _table(title: str, columns: dict[str, dict[str, float]]) -> str:
    return f"{title}:\n{pd.DataFrame(columns).to_string(float_format='{:.2f}'.format)}"
