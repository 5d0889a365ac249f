"""`xdef.fit`, which goes from data to a calibrated model.

A fit passes through these modules in turn:

1. `settings` merges the preset, the config file and the arguments.
2. `plan` opens the data, and chooses the channels, the grid and the days.
3. `workspace` finds or makes the folder of checkpoints.
4. `resource_estimate` checks that the memory and the disk suffice.
5. `data` caches the states on local disk.
6. `initialisation` builds the untrained model.
7. `training_loop` trains its networks through the `stages`.
8. `calibration` measures the forecaster's errors, refines the perturbers and reports their skill.
"""

import copy
import os
import shutil
import sys
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from xdef._conventions import times
from xdef._core.errors import InputError, whole_number
from xdef._core.files import local_path
from xdef._core.signals import unwinding_on_sigterm
from xdef._model import Model, ModelSource, load_model
from xdef._models import folder
from xdef._models.devices import Device
from xdef._models.parts import ModelParts
from xdef._rollout.binding import ForecasterSource
from xdef._rollout.initial_conditions import ForecastInputs
from xdef._training import processes, workspace
from xdef._training.calibration.calibrate import calibrate, rehearse
from xdef._training.calibration.days import CalibrationDays
from xdef._training.calibration.trials import StepBudget, TrialCache, Trials
from xdef._training.data import cache_states
from xdef._training.initialisation import untrained_model
from xdef._training.plan import FitPlan, as_period
from xdef._training.processes import ProcessGroup
from xdef._training.resource_estimate import ResourceEstimate
from xdef._training.settings import resolve
from xdef._training.training_loop import train_networks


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
        data: A Dataset, or anything that `xdef.open_dataset` opens. It may be left out if
            ``config`` names the data.
        forecaster: Your own forecaster: a function of Datasets, an `xdef.Forecaster`, or the
            ``"module:name"`` of either. Only the perturber is then trained and calibrated, and no
            gradients pass through your forecaster.
        forcings: Fields that your forecaster is given at each step, as in ``rollout``.
        out: The folder to save the model in. During the fit it holds checkpoints, so that the same
            call resumes, and the losses so far in ``history.csv``. Ctrl-C and SIGTERM write a
            checkpoint before they stop the fit. By default nothing is saved.
        train: The days to train on, as ``"START/END"`` or a slice. Both ends are included.
        calibrate: The days to calibrate on, which must not overlap ``train``. The default is the
            last year if the data has three years or more. Otherwise it is the last seventh of the
            data, but at least ten days.
        preset: The size of the networks and the length of training: ``"small"`` (the default),
            ``"tiny"`` or ``"paper"``.
        variables: The variables or fields to learn, such as ``"temperature"`` or ``"z500"``. The
            default is all of them. The other fields of your own forecaster are calibrated too.
        grid: Remap the data to this many longitudes by latitudes, such as ``"64x32"``. Your own
            forecaster keeps its grid, and the scales finer than this one are calibrated too.
        start_from: A model to fine-tune. It decides the channels, the grid and the networks.
        calibrate_only: Keep the networks of ``start_from`` as they are, and only calibrate again.
        auxiliary: More data of the same variables to learn from, such as a simulation. An input
            tells the forecaster which data a sample is from, and it forecasts as for ``data``.
        config: A TOML file or a dict of settings. The other arguments take precedence over it.
        cache: A folder in which to keep the local copy of the data, for later fits.
        budget: The most steps of the forecaster to spend outside its own training, counting one
            for each member. The default perturber is calibrated first, and the others with what is
            left. A few hundred steps do well. By default the default perturber takes up to 5,000.
        batch_size: The most members that the forecaster is given at once.
        seed: Decides the first weights and the order of the samples. The default is 0.
        overwrite: Replace a model at ``out``, or the checkpoints of a different fit there.
        device: A torch device. The default is the GPU if there is one.
        progress: Whether to show progress bars, which by default appear on a terminal. False also
            hides the printed scores.

    Returns:
        The trained and calibrated model, to pass as ``model=`` to ``rollout`` or ``perturb``.
        Its ``report`` holds the skill that was measured.

    Examples:
        >>> model = xdef.fit("speedy-sample", variables=["z500"], preset="tiny", progress=False)
        >>> model.channels
        ('z500',)
    """
    settings = resolve(
        config,
        preset=preset,
        train=as_period(train),
        calibrate=as_period(calibrate),
        variables=variables if variables is None or isinstance(variables, str) else list(variables),
        grid=grid,
        calibrate_only=calibrate_only or None,
        budget=None if budget is None else whole_number("budget", budget),
        batch_size=None if batch_size is None else whole_number("batch_size", batch_size),
        seed=seed,
    )
    out, cache = out or settings.out, cache or settings.cache
    target = None if out is None else local_path(out, "out")
    if target is not None:
        folder.require_writable(target, overwrite)
    plan = FitPlan.of(settings, data, auxiliary, forecaster, start_from, forcings)
    with unwinding_on_sigterm(), processes.join(device) as group:
        if target is None and group.size > 1:
            raise InputError("Several processes need out=, a folder that they all see.")
        with group.leader_first():
            work = workspace.open_workspace(target, plan, overwrite and group.is_leader)
        try:
            model = _train_and_calibrate(
                plan, group, work, local_path(cache, "cache") if cache else work, progress
            )
        except BaseException:
            if target is None:
                shutil.rmtree(work)
            raise
        if group.is_leader:
            if target is not None:
                folder.write(model, target)
            shutil.rmtree(work)
        group.wait()
    if target is None:
        return Model(replace(model, name="unsaved"))
    return load_model(target.resolve())


def _train_and_calibrate(
    plan: FitPlan, group: ProcessGroup, work: Path, cache: Path, progress: bool | None
) -> ModelParts:
    """Carry out ``plan``. All processes train the networks, but only the leader calibrates."""

    def say(text: str) -> None:
        if group.is_leader and progress is not False:
            print(text, file=sys.stderr)

    estimate, settings = ResourceEstimate.of(plan, group.device, cache), plan.settings
    say(str(estimate))
    estimate.require_room(work, cache)
    selections = {
        "training": plan.training,
        "auxiliary": plan.auxiliary,
        "calibration": plan.calibration,
    }
    with group.leader_first():
        datasets = {
            name: cache_states(each, cache, name, progress)
            for name, each in selections.items()
            if each
        }
    for name, each in datasets.items():
        say(f"{name.capitalize()} data: {each.finite.sum()} states, {times.extent(each.times)}")
    held_out = datasets.pop("calibration")

    if plan.training is not None:
        model = untrained_model(plan, plan.training, datasets["training"])
    else:
        assert plan.base is not None
        uncalibrated = replace(plan.base.config, calibration=None)
        model = copy.deepcopy(replace(plan.base, config=uncalibrated, spectra=None, errors=None))
    forcings = plan.prescribed.ds if plan.prescribed else None
    inputs = ForecastInputs.bind(plan.calibration.ds, model, plan.forecaster, forcings)
    trials = Trials(
        model,
        CalibrationDays(inputs, held_out),
        StepBudget(settings.budget),
        TrialCache(work / workspace.TRIALS),
        settings.seed,
        settings.batch_size,
    )
    if plan.forecaster is not None and group.is_leader:
        trials = replace(trials, days=rehearse(replace(trials, model=model.on(group.device))))
    if plan.training is not None:
        model = train_networks(
            model, plan, list(datasets.values()), held_out, group, work, progress
        )
    for module in model.freeze().modules.values():
        module.to(group.device)
    if not group.is_leader:
        return model

    model = calibrate(
        replace(trials, model=model), settings, plan.calibration.period, say, progress
    )
    return model.on(torch.device("cpu"))
