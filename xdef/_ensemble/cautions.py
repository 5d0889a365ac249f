"""Warns where a forecast will be less than the user may take it for."""

from xdef._core.errors import listing, warn
from xdef._data.recognition.fields import recognise
from xdef._ensemble.runner import Runner
from xdef._ensemble.starts import Inputs
from xdef._models import perturbers
from xdef._models.parts import ModelParts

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
    model, perturber = runner.ensemble.model, runner.ensemble.perturber
    calibration = model.config.calibration
    if not isinstance(perturber, str) or perturber not in perturbers.TUNED:
        return
    if calibration is None or perturber not in calibration.tunings:
        warn(f"The model {model.name} has no calibration for perturber={perturber!r}. {_REMEDY}")
    elif calibration.forecaster != inputs.forecaster:
        warn(
            f"The model {model.name} was calibrated for another forecaster, "
            f"{calibration.forecaster}, so the spread of {listing(model.channel_names)} "
            f"may be wrong for {inputs.forecaster}. {_REMEDY}"
        )
