"""The last stage of training: it fits the noise to the forecaster's errors, and tunes each
perturber by the same search."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xdef._conventions.times import HOUR
from xdef._core.errors import InputError
from xdef._core.options import progress_bar
from xdef._models.config import Calibration, Coverage, Tuning
from xdef._models.noise import Spectrum
from xdef._models.parts import ModelParts
from xdef._rollout.perturbation_check import PerturbationCheck
from xdef._training.calibration import budget
from xdef._training.calibration.errors import measure_errors
from xdef._training.calibration.outputs import Outputs, mean_variance
from xdef._training.calibration.search import Search
from xdef._training.calibration.trials import Case, Trials
from xdef._training.settings import Settings

# The leads at which noise is sized. The second step's differs most from the first's: a forecaster
# that keeps its noise needs little more.
_SIZED_STEPS, _SIZED_HOURS = (1, 2), (24, 72, 120)


def calibrate(
    trials: Trials, settings: Settings, period: tuple[str, ...], progress: bool | None
) -> ModelParts:
    """The model of ``trials``, calibrated for as many perturbers as the budget allows."""
    inputs, ledger, model = trials.truth.inputs, trials.ledger, trials.model
    count = budget.error_count(settings.budget, model.config.grid)
    spectra, fields = measure_errors(trials, count)
    check = PerturbationCheck(inputs.label) if inputs.is_external else None
    if inputs.description.carries_state:
        ledger.charge("watch", inputs.description.leads_per_call + 1)

    names = [name for name in settings.calibration.in_order if _possible(name, trials)]
    leads = _sized_leads(trials, names[0], settings) if names else []
    forcings = inputs.forcings.names if inputs.forcings else ()
    coverage = Coverage(inputs.layout.grid, fields, forcings)
    hours = tuple(lead * trials.truth.step / HOUR for lead in leads)
    calibration = Calibration(inputs.label, period, {}, hours, coverage=coverage)
    model = replace(model, config=replace(model.config, calibration=calibration), spectra=spectra)
    trials = replace(trials, model=model, perturbation_check=check, identity=count)

    noises = _missing_noises(spectra.missing, coverage)
    state = len(inputs.description.channels)
    output_only = [i for i, position in enumerate(trials.truth.positions) if position >= state]
    treated: list[int] | None = None
    tunings: dict[str, Tuning] = {}
    ratios = {}
    for name in progress_bar(progress, len(names), "calibration", "perturber", items=names):
        effort = budget.effort_within(trials, name, settings.calibration, first=not tunings)
        if effort is None:
            continue
        fed_back = {key: each for key, each in noises.items() if each[0] not in output_only}
        search = Search(trials, name, effort, settings.calibration.evaluations, leads, fed_back)
        tuning, scores = search.run()
        outputs = Outputs(scores, coverage, leads)
        # The first perturber shows which fields are made anew, and the baselines treat the same.
        treated = outputs.in_need(output_only) if treated is None else treated
        tunings[name] = replace(tuning, outputs=outputs.fit(treated, spectra.whole))
        reached = np.array(leads)[:, None] <= len(scores.cases)
        ratios[name] = _by_field(np.where(reached, outputs.ratios, np.nan), coverage)

    coverage = replace(coverage, spread_skill=ratios)
    calibration = replace(
        calibration, tunings=tunings, coverage=coverage, member_steps=ledger.spent
    )
    config = replace(model.config, calibration=calibration)
    return replace(model, config=config, spectra=spectra if calibration.needs_spectra else None)


def _possible(name: str, trials: Trials) -> bool:
    description = trials.truth.inputs.description
    if name == "lagged":
        return bool(
            trials.truth.series.steps_ahead.max() > description.history * description.history_stride
        )
    return name != "singular" or description.differentiable


def _sized_leads(trials: Trials, name: str, settings: Settings) -> list[int]:
    """In steps: those that at least half of the last trial's cases reach."""
    if (effort := budget.effort_within(trials, name, settings.calibration, first=True)) is None:
        raise InputError(f"A budget of {settings.budget} is too small to calibrate {name!r}.")
    cases: Sequence[Case] = trials.cases(name, effort.final_steps or effort.steps, effort.horizon)
    reach = sorted(case.steps for case in cases)[(len(cases) - 1) // 2]
    leads = (*_SIZED_STEPS, *(hours * HOUR // trials.truth.step for hours in _SIZED_HOURS))
    return sorted({min(reach, lead) for lead in leads} - {0})


def _missing_noises(missing: Spectrum, coverage: Coverage) -> dict[str, tuple[int, float]]:
    """Noise would wet the dry areas of an intermittent field, so that gets none."""
    variances = mean_variance(missing, coverage)
    return {
        field.channel.name: (index, float(variances[index]))
        for index, field in enumerate(coverage.fields)
        if variances[index] > 0 and not field.intermittent
    }


def _by_field(ratios: np.ndarray, coverage: Coverage) -> dict[str, tuple[float | None, ...]]:
    return {
        field.channel.name: tuple(None if np.isnan(r) else round(float(r), 3) for r in by_lead)
        for field, by_lead in zip(coverage.fields, ratios.T, strict=True)
    }
