"""Warns when a forecast's spread is not covered by the model's calibration.

A calibration holds for one forecaster, one perturber, one grid and the fields that were scored.
With any other, the forecast still runs, but its spread may be wrong and its bias is not corrected.
"""

from xdef._conventions.times import HOUR
from xdef._core.errors import listing, warn
from xdef._models import perturbers
from xdef._models.config import Calibration, ScoredField
from xdef._models.parts import ModelParts
from xdef._rollout.definition import definitions_differ
from xdef._rollout.initial_conditions import ForecastInputs
from xdef._rollout.job import Job

_REMEDY = "Calibrate it with xdef.fit(data, start_from=model, calibrate_only=True, ...)."


def is_calibrated_for(model: ModelParts, inputs: ForecastInputs) -> bool:
    """Say whether the model measured this very forecaster's errors, on this grid.

    Only then is the systematic error corrected, since another forecaster's would do harm.
    """
    calibration = model.config.calibration
    if calibration is None or calibration.coverage is None:
        return False
    same_grid = calibration.coverage.grid.matches(inputs.layout.grid)
    return same_grid and _other_forecaster(calibration, inputs) is None


def warn_of_default_model(inputs: ForecastInputs, model: ModelParts) -> None:
    """Warn that the data has more fields than the default model forecasts."""
    if sum(not field.is_constant for field in inputs.data.fields) > len(model.channel_names):
        warn(
            f"No model was named, so 'starter' is used. It is small, and forecasts only "
            f"{' and '.join(model.channel_names)}. Pass model= to choose another, or to silence "
            "this warning."
        )


def warn_of_other_calibration(job: Job) -> None:
    """Warn if the model was calibrated for another forecaster, perturber or set of forcings."""
    if mismatch := _mismatch(job):
        warn(f"The model {job.runner.ensemble.model.name} {mismatch}. {_REMEDY}")


def warn_of_unchecked_results(job: Job) -> None:
    """Warn of fields and leads that the right calibration did not check, once the job may run."""
    _warn_of_uncalibrated_fields(job)
    _warn_of_unchecked_leads(job)


def _warn_of_uncalibrated_fields(job: Job) -> None:
    """Warn if the calibration is the right one, but did not score all that the job returns."""
    model, layout = job.runner.ensemble.model, job.runner.layout
    calibration = model.config.calibration
    if not _needs_calibration(job) or _mismatch(job) or calibration is None:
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
            f"may be far too small. {_REMEDY} The data must hold those fields."
        )


def _warn_of_unchecked_leads(job: Job) -> None:
    """Warn if the forecast goes far beyond the last lead that calibration checked."""
    ensemble = job.runner.ensemble
    calibration = ensemble.model.config.calibration
    if (
        not _needs_calibration(job)
        or _mismatch(job)
        or not calibration
        or not calibration.lead_hours
    ):
        return
    hours, checked = job.steps * ensemble.description.step / HOUR, max(calibration.lead_hours)
    if hours > max(3 * checked, checked + 120):
        warn(
            f"The model {ensemble.model.name} was checked to a lead of {checked:g} h, and this "
            f"forecast goes on to {hours:g} h. Its spread at the later leads has not been measured."
        )


def _needs_calibration(job: Job) -> bool:
    perturber = job.runner.ensemble.perturber
    return isinstance(perturber, str) and perturber in perturbers.TUNED


def _mismatch(job: Job) -> str | None:
    """Say how the calibration differs from the job, in words that follow the model's name."""
    ensemble, inputs = job.runner.ensemble, job.inputs
    calibration = ensemble.model.config.calibration
    if not _needs_calibration(job):
        return None
    if calibration is None or ensemble.perturber not in calibration.tunings:
        return f"has no calibration for perturber={ensemble.perturber!r}"
    return _other_forecaster(calibration, inputs)


def _other_forecaster(calibration: Calibration, inputs: ForecastInputs) -> str | None:
    if calibration.forecaster != inputs.label:
        names = listing(channel.name for channel in inputs.description.result_channels)
        return (
            f"was calibrated for another forecaster, {calibration.forecaster}. With "
            f"{inputs.label}, {names} were never calibrated, and their spread may be wrong"
        )
    if calibration.fingerprint and (
        definitions_differ(calibration.fingerprint, inputs.fingerprint)
        or (calibration.coefficients and inputs.coefficients.contradict(calibration.coefficients))
    ):
        return (
            f"was calibrated for another forecaster called {inputs.label}, whose code or weights "
            "differ. Its spread may be wrong, and its bias is not corrected. If the two forecast "
            "alike, say so with xdef.Forecaster(name=...)"
        )
    forcings = inputs.forcings.names if inputs.forcings else ()
    calibrated = calibration.coverage.forcings if calibration.coverage else ()
    if len(forcings) != len(calibrated):
        return f"was calibrated with {listing(calibrated)} prescribed, and not {listing(forcings)}"
    return None
