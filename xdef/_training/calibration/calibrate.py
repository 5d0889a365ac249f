"""The last stage of a fit: from trained networks and a forecaster to a calibrated model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xdef._conventions.times import HOUR
from xdef._core.errors import InputError, warn
from xdef._core.options import progress_bar
from xdef._models.config import Calibration, Coverage, Tuning
from xdef._models.parts import ModelParts
from xdef._models.perturbers import TUNED, reads_earlier_states
from xdef._rollout.finite_check import DivergedError
from xdef._rollout.forecaster import coefficients_of
from xdef._rollout.perturbation_check import PerturbationCheck
from xdef._training.calibration import report
from xdef._training.calibration.days import CalibrationDays
from xdef._training.calibration.errors import with_measured_errors
from xdef._training.calibration.precipitation import fit_scatter
from xdef._training.calibration.refinement import Refinement
from xdef._training.calibration.schedule import DEFAULT_BUDGET, Forecasts, Schedule, checked_leads
from xdef._training.calibration.trials import Scores, Trials
from xdef._training.settings import CalibrationSettings, Settings

_FEWEST_BASELINE_TRIALS = 3  # with fewer, a baseline would be sized badly and flatter the default


def rehearse(trials: Trials) -> CalibrationDays:
    """Take one step, so that a forecaster that does not fit the data fails before any training.

    Returns the days with the forecaster's output-only fields, which that step shows.
    """
    position, members = int(trials.days.starts()[0]), min(2, trials.batch_size or 2)
    trials.budget.charge("rehearsal", members)
    ensemble = trials.ensemble()
    batch = next(trials.batches(ensemble, position, members))
    outputs = ensemble.advance_and_find_outputs(batch)
    batch.finite.verify()
    days = CalibrationDays(trials.days.inputs.with_outputs(outputs), trials.days.cached)
    scorer = replace(trials, days=days).scorer
    scores = scorer.scores([batch.state[:1]], scorer.upload(days.truth(position + 1)))
    trials.cache.clear_unless(scores[2].cpu().numpy())
    return days


def calibrate(
    trials: Trials,
    settings: Settings,
    period: tuple[str, ...],
    say: Callable[[str], None],
    progress: bool | None,
) -> ModelParts:
    """Return the model of ``trials``, calibrated for as many perturbers as the budget allows."""
    days, budget, inputs = trials.days, trials.budget, trials.days.inputs
    coefficients = coefficients_of(inputs.forecaster)
    if inputs.description.carries_state:  # the perturbation check reruns a member
        budget.charge("perturbation check", inputs.description.leads_per_call + 1)
    default_limit = settings.budget or DEFAULT_BUDGET
    schedule = Schedule.of(days, settings.calibration, default_limit - budget.spent)
    schedule, deterministic = _deterministic_runs(trials, schedule)
    persistence = trials.persistence_errors(deterministic.forecasts)
    validation = report.against_persistence(deterministic, persistence, days)
    say(report.validation_table(validation))
    report.warn_if_unstable(validation)

    coverage = Coverage(days.grid, days.fields, inputs.forcings.names if inputs.forcings else ())
    hours = tuple(
        lead * days.step / HOUR for lead in checked_leads(schedule.report.steps, days.step)
    )
    calibration = Calibration(
        inputs.label, period, {}, hours, coverage=coverage, fingerprint=inputs.fingerprint
    )
    training = replace(trials.model.config.training, validation=validation)
    config = replace(trials.model.config, training=training, calibration=calibration)
    trials = replace(trials, model=replace(trials.model, config=config))
    trials = replace(
        trials,
        model=with_measured_errors(trials, schedule.error_runs),
        perturbation_check=PerturbationCheck(inputs.label) if inputs.is_external else None,
        context=[(run.start, run.stop) for run in schedule.error_runs],
    )

    tunings: dict[str, Tuning] = {}
    measured: dict[str, Scores] = {}
    names = [name for name in settings.calibration.in_order if _is_possible(name, days)]
    for name in progress_bar(progress, len(names), "calibration", "perturber", items=names):
        is_first = not tunings
        check = schedule.report if is_first else schedule.check_of_baseline(_starts(name, days))
        left = default_limit - budget.spent if is_first and name == "diffusion" else budget.left
        tuning = _refined(trials, name, schedule, settings.calibration, left - check.cost(name))
        if tuning is not None and (scores := _checked(trials, name, tuning, check)):
            measured[name] = scores
        if tuning is None and name == "spectral" and "diffusion" in tunings:
            # The errors alone calibrate it, so it needs no trial.
            tuning = replace(
                TUNED[name].default(trials.model), outputs=tunings["diffusion"].outputs
            )
        if tuning is None and is_first and not TUNED[name].uses_sequences:
            raise InputError(f"A budget of {settings.budget} is too small to calibrate {name!r}.")
        if tuning is not None:
            tunings[name] = tuning

    ratios = {name: report.spread_skill(scores, days) for name, scores in measured.items()}
    model = trials.model.with_calibration(
        tunings=tunings,
        coverage=replace(coverage, spread_skill=ratios),
        member_steps=budget.spent,
        coefficients=coefficients_of(inputs.forecaster).unchanged_since(coefficients),
    )
    if (first := next(iter(tunings), None)) in measured:
        skill = report.measure(first, measured[first], deterministic, days, schedule.held_out)
        model = model.with_calibration(report=skill)
    finished = model.config.calibration
    assert finished is not None
    say(report.describe(finished, settings.calibration.perturbers))
    report.warn_if_miscalibrated(finished, days.without_truth)
    return model if finished.needs_spectra else replace(model, spectra=None)


def _deterministic_runs(trials: Trials, schedule: Schedule) -> tuple[Schedule, Scores]:
    """Score the bare forecaster from the report's times. If it blows up, shorten all forecasts."""
    while True:
        try:
            return schedule, trials.scores("none", None, replace(schedule.report, members=1))
        except DivergedError:
            if (steps := schedule.report.steps // 2) == 0:
                raise
            warn(f"The forecaster blows up, so calibration stops at {steps} steps.")
            schedule = replace(schedule, report=replace(schedule.report, steps=steps))


def _refined(
    trials: Trials, name: str, schedule: Schedule, settings: CalibrationSettings, allowance: float
) -> Tuning | None:
    """The settings of one perturber, or None if its ``allowance`` of member steps is too small."""
    forecasts = schedule.trial(name, settings, allowance, _starts(name, trials.days))
    fewest = 1 if TUNED[name].uses_sequences else _FEWEST_BASELINE_TRIALS
    if forecasts is None or fewest * forecasts.cost(name) > allowance:
        return TUNED[name].default(trials.model) if name == "diffusion" else None
    tuning, scores = Refinement(trials, name, forecasts, allowance, settings.evaluations).run()
    return replace(tuning, outputs=fit_scatter(trials.days.fields, scores.rain))


def _checked(trials: Trials, name: str, tuning: Tuning, forecasts: Forecasts) -> Scores | None:
    """The scores of a finished perturber, or None if they cannot be had."""
    if not 0 < forecasts.cost(name) <= trials.budget.left:
        return None
    try:
        return trials.scores(name, tuning, forecasts)
    except DivergedError as error:
        warn(f"With perturber={name!r}, a forecast blew up, so its skill is unmeasured. {error}")
        return None


def _is_possible(name: str, days: CalibrationDays) -> bool:
    return len(_starts(name, days)) > 0 and (
        name != "singular" or days.inputs.description.differentiable
    )


def _starts(name: str, days: CalibrationDays) -> np.ndarray:
    return days.starts(earlier=int(reads_earlier_states(name)))
