"""Carries out a plan of training, stage by stage."""

import copy
import statistics
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd
import torch

from xdef._core.errors import warn
from xdef._data.recognition import times
from xdef._ensemble.forecasters.foreign import label_of
from xdef._ensemble.starts import Inputs
from xdef._models.config import Calibration
from xdef._models.parts import ModelParts
from xdef._training.cache import cached
from xdef._training.calibration.calibrate import calibrate
from xdef._training.calibration.trials import Trials
from xdef._training.networks.processes import ProcessGroup
from xdef._training.networks.train import train_networks
from xdef._training.networks.untrained import untrained
from xdef._training.plan import Plan

_UNSTABLE = 5.0  # times the error of persistence


def run(
    plan: Plan, group: ProcessGroup, work: Path, cache: Path, progress: bool | None
) -> ModelParts:
    """The leader's model is calibrated, and the others' only trained."""

    def say(text: str) -> None:
        if group.leads and progress is not False:
            print(text, file=sys.stderr)

    selections = {
        "training": plan.training,
        "auxiliary": plan.auxiliary,
        "calibration": plan.calibration,
    }
    with group.leader_first():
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
        model = untrained(plan, plan.training, series["training"])
    # Before the long part, so that a forecaster that does not fit the data fails at once.
    inputs = Inputs.bind(
        plan.calibration.ds, model, plan.forecaster, plan.prescribed and plan.prescribed.ds
    )
    trials = Trials(model, inputs, held_out, plan.settings.seed)
    if plan.forecaster is not None:
        trials.run("none", [(int(trials.usable()[0]), 1)], 2, lambda *_: None)
    if plan.training is not None:
        model = train_networks(model, plan, list(series.values()), held_out, group, work, progress)
    for module in model.freeze().modules.values():
        module.to(group.device)

    if group.leads:
        validation = trials.against_persistence()
        say(_table("RMSE over persistence's, on the calibration days", validation))
        _warn_if_unstable(validation)
        label = label_of(plan.forecaster)
        calibration = calibrate(trials, plan.settings.calibration, label, work, progress)
        say(_table("Spread/skill by lead, on the calibration days", _by_lead(calibration)))
        config = replace(
            model.config,
            training=replace(model.config.training, validation=validation),
            calibration=replace(calibration, period=plan.calibration.period),
        )
        model = replace(model, config=config)
    return model.on(torch.device("cpu"))


def _warn_if_unstable(validation: dict[str, dict[str, float]]) -> None:
    lead, ratios = list(validation.items())[-1]
    # The median, since persistence is all but perfect for a field like soil moisture.
    if (ratio := statistics.median(ratios.values())) > _UNSTABLE:
        warn(
            f"The forecaster's error at {lead} is {ratio:.3g} times that of persistence. It seems "
            "to be unstable, and no perturber can make a calibrated ensemble of it."
        )


def _by_lead(calibration: Calibration) -> dict[str, dict[str, float]]:
    return {
        f"{hours:g}h": {name: ratios[index] for name, ratios in calibration.spread_skill.items()}
        for index, hours in enumerate(calibration.lead_hours)
    }


def _table(title: str, columns: dict[str, dict[str, float]]) -> str:
    return f"{title}:\n{pd.DataFrame(columns).to_string(float_format='{:.2f}'.format)}"
