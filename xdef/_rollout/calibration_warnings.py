"""Warns where a forecast will be less than the user may take it for."""

from xdef._conventions.fields import recognise
from xdef._core.errors import listing, warn
from xdef._models import perturbers
from xdef._models.config import ScoredField
from xdef._models.parts import ModelParts
from xdef._rollout.initial_conditions import Inputs
from xdef._rollout.runner import Runner

_REMEDY = "Calibrate it with xdef.fit(data, start_from=model, calibrate_only=True, ...)."


def warn_of_fallback(inputs: Inputs, model: ModelParts) -> None:
    fields = recognise(inputs.ds, inputs.layout.source)
    if sum(not field.is_constant for field in fields) > len(model.channel_names):
        warn(
            f"No model was named, so 'starter' is used. It is small, and forecasts only "
            f"{' and '.join(model.channel_names)}. Pass model= to choose another, or to silence "
            "this."
        )


def warn_of_calibration(runner: Runner, inputs: Inputs) -> None:
    """Where the calibration is not this forecaster's at all."""
    if doubt := _doubt(runner, inputs):
        warn(f"The model {runner.ensemble.model.name} {doubt}. {_REMEDY}")


def warn_of_uncalibrated_fields(runner: Runner, inputs: Inputs) -> None:
    """Where it is, but did not score all that the forecast returns."""
    model, layout = runner.ensemble.model, runner.layout
    calibration = model.config.calibration
    if not _is_tuned(runner) or _doubt(runner, inputs) or calibration is None:
        return
    grid, scored = model.config.grid, tuple(map(ScoredField, model.config.channels))
    if calibration.coverage is not None:
        grid, scored = calibration.coverage.grid, calibration.coverage.fields
    if not grid.matches(layout.grid):
        warn(
            f"The model {model.name} was calibrated on the grid {grid}. On {layout.grid}, "
            f"{listing(c.name for c in layout.channels)} were never calibrated, and their spread "
            f"may be far too small. {_REMEDY}"
        )
        return
    covered = {field.position_among(layout.channels) for field in scored}
    if names := [c.name for index, c in enumerate(layout.channels) if index not in covered]:
        warn(
            f"The model {model.name} was never calibrated for {listing(names, 30)}, whose spread "
            f"may be far too small. {_REMEDY} The data must hold them."
        )


def _is_tuned(runner: Runner) -> bool:
    perturber = runner.ensemble.perturber
    return isinstance(perturber, str) and perturber in perturbers.TUNED


def _doubt(runner: Runner, inputs: Inputs) -> str | None:
    calibration, perturber = runner.ensemble.model.config.calibration, runner.ensemble.perturber
    if not _is_tuned(runner):
        return None
    if calibration is None or perturber not in calibration.tunings:
        return f"has no calibration for perturber={perturber!r}"
    if calibration.forecaster != inputs.forecaster:
        names = listing(channel.name for channel in inputs.stepper.result_channels)
        return (
            f"was calibrated for another forecaster, {calibration.forecaster}. With "
            f"{inputs.forecaster}, {names} were never calibrated, and their spread may be wrong"
        )
    forcings = inputs.prescribed.names if inputs.prescribed else ()
    before = calibration.coverage.forcings if calibration.coverage else ()
    if len(forcings) != len(before):
        return f"was calibrated with {listing(before)} prescribed, and not {listing(forcings)}"
    return None
