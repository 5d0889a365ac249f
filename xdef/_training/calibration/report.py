"""Turns the finished model's scores into its report, and words what `fit` prints and warns of.

Every figure is measured by running the model as a user would. The intervals are those of
``score(..., confidence=0.9)``: a block bootstrap over the initial times.
"""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import times
from xdef._core.errors import listing, warn
from xdef._models.config import REPORTED_METRICS, Calibration, Report
from xdef._training.calibration.days import CalibrationDays
from xdef._training.calibration.schedule import checked_leads
from xdef._training.calibration.trials import Scores
from xdef._verification.bootstrap import Bootstrap

_VALIDATED_HOURS = (24, 72)
_UNSTABLE = 5.0  # times the error of persistence
_CALIBRATED = (0.8, 1.2)
_TITLES = {
    "spread_skill": "Spread/skill",
    "crps_over_mae": "Fair CRPS over the deterministic run's mean absolute error",
    "bias": "Bias, in each field's units",
}

# Measuring


def spread_over_skill(variance: Any, squared_error: Any, members: int) -> Any:
    """The spread/skill, with the mean's error corrected to that of an infinite ensemble.

    In a small sample that correction can leave nothing, so the result is at most 10.
    """
    error = np.maximum(squared_error - variance / members, variance / 100)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt(variance / error)


def measure(
    perturber: str, ensemble: Scores, deterministic: Scores, days: CalibrationDays, held_out: bool
) -> Report:
    """The report of an ``ensemble``, beside the ``deterministic`` runs from the same times."""
    forecasts = ensemble.forecasts
    initial_times = days.times[list(forecasts.positions)]
    bootstrap = Bootstrap.over(initial_times)

    def over_forecasts(values: np.ndarray) -> xr.DataArray:
        # A forecast with no truth adds to neither side of a ratio.
        return xr.DataArray(np.nan_to_num(values.astype(float)), dims=("init", "lead", "field"))

    parts: Sequence[tuple[Any, ...]] = (
        (_quotient, ensemble.variance, ensemble.squared_error),
        (_quotient, ensemble.crps, deterministic.crps),
        (_quotient, ensemble.bias, np.isfinite(ensemble.bias)),
    )
    intervals = [
        bootstrap.interval(statistic, *map(over_forecasts, arrays)).transpose("field", ...).values
        for statistic, *arrays in parts
    ]
    if not bootstrap.trustworthy:
        intervals[:2] = map(_no_narrower_than_usual, intervals[:2])
    # The interval is found for the plain quotient, since spread/skill itself can be unbounded.
    intervals[0] = spread_over_skill(intervals[0], 1, forecasts.members)
    scores = {
        channel.name: {
            metric: tuple(map(rounded, by_field[index]))
            for metric, by_field in zip(REPORTED_METRICS, intervals, strict=True)
        }
        for index, channel in enumerate(days.channels)
    }
    labels = tuple(times.labels(initial_times))
    return Report(perturber, forecasts.members, labels, held_out, bootstrap.trustworthy, scores)


def spread_skill(scores: Scores, days: CalibrationDays) -> dict[str, tuple[float | None, ...]]:
    """Each field's spread/skill by lead."""
    sums = (np.nansum(each, 0, float) for each in (scores.variance, scores.squared_error))
    ratios = spread_over_skill(*sums, members=scores.forecasts.members)  # type: ignore[misc]
    return {each.name: rounded(row) for each, row in zip(days.channels, ratios.T, strict=True)}


def against_persistence(
    deterministic: Scores, persistence: np.ndarray, days: CalibrationDays
) -> dict[str, dict[str, float]]:
    """Each field's RMSE over that of persistence, after one step, one day and three days."""
    steps = deterministic.forecasts.steps
    wanted = {1, *(min(steps, hours * times.HOUR // days.step) for hours in _VALIDATED_HOURS)}
    ours, theirs = (
        np.nansum(each, 0, float) for each in (deterministic.squared_error, persistence)
    )
    ratios = np.sqrt(ours / np.where(theirs > 0, theirs, np.nan)).round(3)
    return {
        f"{lead * days.step / times.HOUR:g}h": {
            channel.name: value
            for channel, value in zip(days.channels, row.tolist(), strict=True)
            if np.isfinite(value)
        }
        for lead, row in zip(checked_leads(steps, days.step), ratios, strict=True)
        if lead in wanted
    }


def rounded(values: np.ndarray) -> tuple[float | None, ...]:
    """Four significant digits, with None in place of NaN, which JSON lacks."""
    return tuple(float(f"{value:.4g}") if np.isfinite(value) else None for value in values)


def _no_narrower_than_usual(ratios: np.ndarray) -> np.ndarray:
    """Widen each interval of a ratio, in its logarithm, to its field's median width over the leads.

    A few forecasts often agree at one lead by chance, which makes that interval far too narrow.
    ``ratios`` is over ``(field, statistic, lead)``.
    """
    value, lower, upper = ratios.swapaxes(0, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        usual = np.sqrt(np.median(upper / lower, -1, keepdims=True))
    widened = value, np.minimum(lower, value / usual), np.maximum(upper, value * usual)
    return np.where(np.isfinite(usual)[:, None], np.stack(widened, 1), ratios)


def _quotient(top: xr.DataArray, bottom: xr.DataArray) -> xr.DataArray:
    return top / bottom.where(bottom > 0)


# Telling


def validation_table(validation: Mapping[str, Mapping[str, float]]) -> str:
    return _table("RMSE over persistence's, on the calibration days", pd.DataFrame(validation))


def warn_if_unstable(validation: Mapping[str, Mapping[str, float]]) -> None:
    lead, ratios = list(validation.items())[-1]
    # The median, since persistence is all but perfect for a field like soil moisture.
    if ratios and (ratio := statistics.median(ratios.values())) > _UNSTABLE:
        warn(
            f"The forecaster's error at {lead} is {ratio:.3g} times that of persistence. It seems "
            "to be unstable, and no perturber can make a calibrated ensemble of it."
        )


def describe(calibration: Calibration, wanted: Sequence[str]) -> str:
    """The report as text. ``wanted`` names the perturbers that a budget may have left out."""
    lines, leads = [], [f"{hours:g}h" for hours in calibration.lead_hours]
    if (report := calibration.report) is not None:
        assert calibration.coverage is not None
        lines.append(f"The finished model, with 90% intervals. {report.description}")
        for metric, title in _TITLES.items():
            digits = "{:+.3g}" if metric == "bias" else "{:.2f}"
            cells = {
                name: [_cell(digits, *each) for each in zip(*scores[metric], strict=True)]
                for name, scores in report.scores.items()
            }
            lines.append(_table(title, pd.DataFrame(cells, leads).T))
        medians = {
            name: pd.DataFrame(ratios, leads, dtype=float).median(axis=1)
            for name, ratios in calibration.coverage.spread_skill.items()
            if name != report.perturber
        }
        if medians:
            lines.append(
                _table("Spread/skill of the baselines' median field", pd.DataFrame(medians).T)
            )
        if scattered := calibration.tunings[report.perturber].outputs:
            lines.append(f"Scattered at the output, as precipitation is: {listing(scattered)}")
    if skipped := [name for name in wanted if name not in calibration.tunings]:
        lines.append(f"Not calibrated: {listing(skipped)}")
    return "\n".join([*lines, f"Calibration took {calibration.member_steps:,} member steps."])


def warn_if_miscalibrated(calibration: Calibration, without_truth: Sequence[str]) -> None:
    """Warn of each field whose whole interval of spread/skill is too low or too high."""
    if without_truth:
        warn(f"The data lacks {listing(without_truth)}, whose spread is therefore not calibrated.")
    if (report := calibration.report) is None:
        return
    (low, high), misses = _CALIBRATED, []
    for name, scores in report.scores.items():
        value, lower, upper = np.array(scores["spread_skill"], float)
        if (missed := (upper < low) | (lower > high)).any():
            worst = np.argmax(np.where(missed, abs(value - 1), -1))
            misses.append(f"{name} ({value[worst]:.2f} at {calibration.lead_hours[worst]:g}h)")
    if misses:
        warn(
            f"With perturber={report.perturber!r}, the spread/skill of "
            f"{listing(misses, len(misses))} is outside {low} to {high}, and so is its whole 90% "
            "interval. model.report has the figures."
        )


def _cell(digits: str, value: float | None, lower: float | None, upper: float | None) -> str:
    if value is None:
        return "-"
    if lower is None or upper is None:
        return digits.format(value)
    return f"{digits} ({digits} to {digits})".format(value, lower, upper)


def _table(title: str, frame: pd.DataFrame) -> str:
    return f"{title}:\n{frame.to_string(float_format='{:.2f}'.format, na_rep='-')}"
