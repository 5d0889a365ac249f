"""Tries the forecaster alone on the calibration days."""

from dataclasses import replace

import numpy as np

from xdef._conventions.times import HOUR
from xdef._training.calibration.budget import VALIDATED_HOURS
from xdef._training.calibration.scores import mean_over_cases
from xdef._training.calibration.trials import Case, Trials
from xdef._training.calibration.truth import Truth


def rehearse(trials: Trials) -> Truth:
    """Take one step, so that a forecaster that does not fit the data fails before any training.

    Returns the truth with the forecaster's output-only fields, which that step shows.
    """
    case, members = Case(int(trials.truth.usable()[0]), 1), min(2, trials.batch_size or 2)
    trials.ledger.charge("rehearsal", members)
    ensemble = trials.ensemble("none")
    first, *others = trials.begin(ensemble, case, members)
    outputs = ensemble.advance_and_find_outputs(first)
    for batch in others:
        ensemble.with_outputs(outputs).advance(batch)
    truth = Truth(trials.truth.inputs.with_outputs(outputs), trials.truth.series)
    scorer = replace(trials, truth=truth).scorer
    moments = scorer.moments([first.state[:1]], truth.state(case.position + 1))
    trials.ledger.forget_unless(moments[0, 2])
    return truth


def against_persistence(trials: Trials, most: int) -> dict[str, dict[str, float]]:
    """Each field's RMSE over persistence's after one step, one day and three days."""
    truth = trials.truth
    usable, area = truth.usable(), trials.scorer.grid.weights[:, None]
    reach = truth.series.steps_ahead[usable]
    leads = sorted({1, *(max(1, hours * HOUR // truth.step) for hours in VALIDATED_HOURS)})
    # Of a small budget, even one forecast of three days may be too much.
    leads = [lead for lead in leads if lead <= min(reach.max(), max(1, trials.ledger.left / 8))]
    positions = np.random.default_rng(0).permutation(usable[reach >= leads[-1]])[:most].tolist()
    errors = mean_over_cases(trials.unperturbed_errors([Case(p, leads[-1]) for p in positions]))

    def change(position: int, lead: int) -> np.ndarray:
        squares = np.square(truth.state(position + lead) - truth.state(position))
        valid = (np.isfinite(squares).sum(-1, keepdims=True) * area).sum((1, 2))
        total = (np.nansum(squares, -1, float, keepdims=True) * area).sum((1, 2))
        return total / np.where(valid > 0, valid, np.nan)

    changes = mean_over_cases([np.array([change(p, lead) for lead in leads]) for p in positions])
    ratios = np.sqrt(errors[np.subtract(leads, 1)] / changes.clip(min=1e-300)).round(3)
    return {
        f"{lead * truth.step / HOUR:g}h": {
            channel.name: ratio
            for channel, ratio in zip(truth.channels, row.tolist(), strict=True)
            if np.isfinite(ratio)
        }
        for lead, row in zip(leads, ratios, strict=True)
    }
