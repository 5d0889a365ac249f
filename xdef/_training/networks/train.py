"""Takes a model's networks through every stage."""

from pathlib import Path

from xdef._models.parts import ModelParts
from xdef._training.cache import Series
from xdef._training.networks.optimise import optimise
from xdef._training.networks.processes import ProcessGroup
from xdef._training.networks.stages import stages, windows_of
from xdef._training.plan import Plan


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
    for loss, stage, settings in stages(model, windows, plan.settings, plan.base is not None):
        checkpoint = work / f"{stage.name}.pt"
        optimise(loss, windows, stage, settings, plan.settings.seed, group, checkpoint, progress)
    return model
