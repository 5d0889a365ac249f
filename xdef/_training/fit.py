"""`fit`: every stage from data to a calibrated model.

Carries out a plan of training, stage by stage.
"""

import copy
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from xdef._conventions import times
from xdef._core.errors import ExistsError, InputError, whole_number
from xdef._core.files import differing, replacing
from xdef._core.signals import unwinding_on_sigterm
from xdef._model import Model, ModelSource, load_model
from xdef._models import folder
from xdef._models.devices import Device
from xdef._models.parts import ModelParts
from xdef._rollout.binding import ForecasterSource
from xdef._rollout.initial_conditions import Inputs
from xdef._training import plan as periods
from xdef._training import processes, report, unfinished
from xdef._training.calibration.budget import validation_count
from xdef._training.calibration.calibrate import calibrate
from xdef._training.calibration.ledger import Ledger
from xdef._training.calibration.trials import Trials
from xdef._training.calibration.truth import Truth
from xdef._training.calibration.validation import against_persistence, rehearse
from xdef._training.data import cached
from xdef._training.descent import train_networks
from xdef._training.plan import Plan
from xdef._training.processes import ProcessGroup
from xdef._training.resource_estimate import Needs
from xdef._training.settings import resolve
from xdef._training.statistics import untrained


def run_plan(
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


def fit(
    data: Any = None,
    *,
    forecaster: ForecasterSource | None = None,
    forcings: Any = None,
    out: str | os.PathLike[str] | None = None,
    train: Any = None,
    calibrate: Any = None,
    preset: str | None = None,
    variables: Iterable[str] | None = None,
    grid: str | None = None,
    start_from: ModelSource | None = None,
    calibrate_only: bool = False,
    auxiliary: Any = None,
    config: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    cache: str | os.PathLike[str] | None = None,
    budget: int | None = None,
    batch_size: int | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    device: Device | None = None,
    progress: bool | None = None,
) -> Model:
    """Train a forecaster and a diffusion model, and calibrate their ensemble.

    Args:
        data: A Dataset, or whatever `xdef.open_dataset` opens.
        forecaster: Your own function of Datasets, an `xdef.Forecaster`, or ``"module:name"`` of
            either. Only the perturber is then trained and calibrated, with no gradients through
            the forecaster.
        forcings: Fields that it is given at each step, as in ``rollout``.
        out: The model's folder. It holds checkpoints meanwhile, so the same call resumes, and
            the losses so far in ``history.csv``. Ctrl-C and SIGTERM write a checkpoint first.
        train: The days to train on, as ``"START/END"`` or a slice. Both ends count.
        calibrate: The days to calibrate on, which ``train`` must not hold. By default, the last
            year of three or more, and otherwise the last seventh, or ten days if that is more.
        preset: ``"small"`` (the default), ``"tiny"`` or ``"paper"``.
        variables: Those to learn, such as ``"temperature"`` or ``"z500"``. By default, all.
            Your own forecaster's other fields are calibrated too.
        grid: Remap to this many longitudes by latitudes, such as ``"64x32"``. Your own forecaster
            keeps its grid, and the finer scales are calibrated too.
        start_from: A model to fine-tune, which decides the channels, grid and networks.
        calibrate_only: Keep the networks of ``start_from``, and calibrate anew.
        auxiliary: More data of the same variables to learn from, such as a simulation. The
            forecaster is told which is which, and forecasts as for ``data``.
        config: A TOML file or a dict of settings. Arguments come before it.
        cache: Keep the local copy of the data in this folder, for later runs.
        budget: The most member steps of the forecaster to spend, on everything but its own
            training. The default perturber is calibrated first, and others with what is left.
            1,000 do well.
        batch_size: The most members that the forecaster is given at once.
        seed: Decides the first weights and the order of the samples. The default is 0.
        overwrite: Replace a model, or another request's checkpoints, at ``out``.
        device: A torch device. By default, the GPU where there is one.
        progress: Show progress bars, as by default on a terminal. False also hides the scores.

    Examples:
        >>> model = xdef.fit("speedy-sample", variables=["z500"], preset="tiny", progress=False)
        >>> model.channels
        ('z500',)
    """
    settings = resolve(
        config,
        preset=preset,
        train=periods.as_period(train),
        calibrate=periods.as_period(calibrate),
        variables=variables if variables is None or isinstance(variables, str) else list(variables),
        grid=grid,
        calibrate_only=calibrate_only or None,
        budget=None if budget is None else whole_number("budget", budget),
        batch_size=None if batch_size is None else whole_number("batch_size", batch_size),
        seed=seed,
    )
    out, cache = out or settings.out, cache or settings.cache
    target = None if out is None else Path(out).expanduser()
    if target is not None:
        folder.require_writable(target, overwrite)
    plan = Plan.of(settings, data, auxiliary, forecaster, start_from, forcings)
    with unwinding_on_sigterm(), processes.join(device) as group:
        if target is None and group.size > 1:
            raise InputError("Several processes need out=, a folder that they all see.")
        with group.leader_first():
            work = _workspace(target, plan, overwrite and group.leads)
        try:
            model = run_plan(
                plan, group, work, Path(cache).expanduser() if cache else work, progress
            )
        except BaseException:
            if target is None:
                shutil.rmtree(work)
            raise
        if group.leads:
            if target is not None:
                folder.write(model, target)
            shutil.rmtree(work)
        group.wait()
    if target is None:
        return Model(replace(model, name="unsaved"))
    return load_model(target.resolve())


def _workspace(target: Path | None, plan: Plan, overwrite: bool) -> Path:
    """The folder of this request's checkpoints."""
    if target is None:
        return Path(tempfile.mkdtemp(prefix="xdef-"))
    work, request = target / folder.WORK, plan.request()
    record = work / "request.json"
    if record.exists():
        if not (changed := differing(request, json.loads(record.read_bytes()))):
            return work
        begun = any(work.glob("*.pt")) or any(work.glob("trials/*"))
        if begun and not overwrite:
            raise ExistsError(
                f"{target} holds the checkpoints of a different request ({', '.join(changed)}). "
                "Run that again to finish it, or use overwrite."
            )
        unfinished.discard(work)
    with replacing(record) as scratch:
        scratch.write_text(json.dumps(request), encoding="utf-8")
    unfinished.note_command(work)
    return work
