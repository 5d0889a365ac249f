"""Takes a model's networks through every stage."""

import functools
from dataclasses import replace
from pathlib import Path

from xdef._models.parts import ModelParts
from xdef._training import unfinished
from xdef._training.cache import Series
from xdef._training.networks.checkpoints import Checkpoint
from xdef._training.networks.feed import Feed
from xdef._training.networks.journal import Journal
from xdef._training.networks.optimise import Descent, optimise
from xdef._training.networks.processes import ProcessGroup
from xdef._training.networks.stages import stages, windows_of
from xdef._training.plan import Plan

_VALIDATION_SEED = 0  # whatever the run's, so that runs can be compared


def train_networks(
    model: ModelParts,
    plan: Plan,
    series: list[Series],
    held_out: Series,
    group: ProcessGroup,
    work: Path,
    progress: bool | None,
) -> ModelParts:
    """Trains the networks of ``model`` in place, and returns it with its history extended."""
    windows = windows_of(model, series, plan.settings.auxiliary_share)
    unseen = replace(windows, series=[held_out], moved=False)
    course = stages(model, windows, plan.settings, plan.base is not None)
    if model.forecaster is not None:  # the denoiser may learn from its forecasts, trained or not
        model.forecaster.to(group.device)

    records, run = plan.base.history if plan.base else (), len(model.config.training.periods)
    path = unfinished.history_path(work) if group.leads else None
    if group.leads:
        unfinished.note_stages(work, run, {stage.name: stage.steps for _, stage, _ in course})
    for loss, stage, settings in course:
        journal = Journal(path, records, run, stage.name)
        optimise(
            Descent(loss, stage, settings, group),
            Feed(windows, loss, stage, plan.settings.seed, group),
            Feed(unseen, loss, stage, _VALIDATION_SEED, group),
            journal,
            Checkpoint(work / f"{stage.name}.pt"),
            functools.partial(unfinished.note_checkpoint, work, stage.name),
            progress,
        )
        records = (*records, *journal.records)
    return replace(model, history=records)
