"""Carries out a plan of training, stage by stage."""

import copy
import sys
from dataclasses import replace
from pathlib import Path

import torch

from xdef._data.recognition import times
from xdef._ensemble.starts import Inputs
from xdef._models.parts import ModelParts
from xdef._training import report
from xdef._training.cache import cached
from xdef._training.calibration.budget import validation_count
from xdef._training.calibration.calibrate import calibrate
from xdef._training.calibration.ledger import Ledger
from xdef._training.calibration.trials import Trials
from xdef._training.calibration.truth import Truth
from xdef._training.calibration.validation import against_persistence, rehearse
from xdef._training.needs import Needs
from xdef._training.networks.processes import ProcessGroup
from xdef._training.networks.train import train_networks
from xdef._training.networks.untrained import untrained
from xdef._training.plan import Plan


def run(
    plan: Plan, group: ProcessGroup, work: Path, cache: Path, progress: bool | None
) -> ModelParts:
    """The leader's model is calibrated, and the others' only trained."""

    def say(text: str) -> None:
        if group.leads and progress is not False:
            print(text, file=sys.stderr)

    needs, settings = Needs.of(plan, group.device, cache), plan.settings
    say(str(needs))
    needs.require_room(work, cache)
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

    if plan.training is not None:
        model = untrained(plan, plan.training, series["training"])
    else:
        assert plan.base is not None
        uncalibrated = replace(plan.base.config, calibration=None)
        model = copy.deepcopy(replace(plan.base, config=uncalibrated, spectra=None))
    forcings = plan.prescribed.ds if plan.prescribed else None
    truth = Truth(Inputs.bind(plan.calibration.ds, model, plan.forecaster, forcings), held_out)
    ledger = Ledger(work / "trials", settings.budget)
    if plan.forecaster is not None and group.leads:
        rehearse(Trials(model.on(group.device), truth, ledger, settings.seed, settings.batch_size))
    if plan.training is not None:
        model = train_networks(model, plan, list(series.values()), held_out, group, work, progress)
    for module in model.freeze().modules.values():
        module.to(group.device)
    if not group.leads:
        return model

    trials = Trials(model, truth, ledger, settings.seed, settings.batch_size)
    validation = against_persistence(trials, validation_count(settings.budget, truth.step))
    say(report.validation_table(validation))
    report.warn_if_unstable(validation)
    model = calibrate(trials, settings, plan.calibration.period, progress)
    assert model.config.calibration is not None
    say(report.calibration_tables(model.config.calibration, settings.calibration.perturbers))
    report.warn_if_miscalibrated(model.config.calibration, truth.lacking)
    training = replace(model.config.training, validation=validation)
    return replace(model, config=replace(model.config, training=training)).on(torch.device("cpu"))
