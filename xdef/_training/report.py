"""The tables and warnings that a fit prints about the forecaster and its ensemble."""

import statistics
from collections.abc import Mapping, Sequence

import pandas as pd

from xdef._core.errors import listing, warn
from xdef._models.config import Calibration

_UNSTABLE = 5.0  # times the error of persistence
_CALIBRATED = (0.8, 1.2)


def validation_table(validation: Mapping[str, Mapping[str, float]]) -> str:
    return _table("RMSE over persistence's, on the calibration days", pd.DataFrame(validation))


def warn_if_unstable(validation: Mapping[str, Mapping[str, float]]) -> None:
    lead, ratios = list(validation.items())[-1]
    # The median, since persistence is all but perfect for a field like soil moisture.
    if (ratio := statistics.median(ratios.values())) > _UNSTABLE:
        warn(
            f"The forecaster's error at {lead} is {ratio:.3g} times that of persistence. It seems "
            "to be unstable, and no perturber can make a calibrated ensemble of it."
        )


def calibration_tables(calibration: Calibration, wanted: Sequence[str]) -> str:
    """``wanted`` names the perturbers that a budget may have left out."""
    lines = []
    if frames := _spread_skill(calibration):
        (name, first), *others = frames.items()
        lines.append(_table(f"Spread/skill by lead of {name}, on the calibration days", first))
        if others:
            medians = pd.DataFrame({name: frame.median() for name, frame in others}).T
            lines.append(_table("The baselines' median field", medians))
        if treated := calibration.tunings[name].outputs:
            lines.append(f"Made anew at each step, so widened at the output: {listing(treated)}")
    if skipped := [name for name in wanted if name not in calibration.tunings]:
        lines.append(f"Not calibrated: {listing(skipped)}")
    return "\n".join([*lines, f"Calibration took {calibration.member_steps:,} member steps."])


def warn_if_miscalibrated(calibration: Calibration, without_truth: Sequence[str]) -> None:
    if without_truth:
        warn(f"The data lacks {listing(without_truth)}, whose spread is therefore not calibrated.")
    if not (frames := _spread_skill(calibration)):
        return
    (name, frame), (low, high) = next(iter(frames.items())), _CALIBRATED
    worst = [
        f"{field} ({ratios[lead]:.2f} at {lead})"
        for field, ratios in frame.iterrows()
        if ((ratios < low) | (ratios > high)).any()
        for lead in [(ratios - 1).abs().idxmax()]
    ]
    if worst:
        warn(
            f"With perturber={name!r}, the spread/skill of {listing(worst, len(worst))} is outside "
            f"{low} to {high} on the calibration days. More days or a larger budget may mend that."
        )


def _spread_skill(calibration: Calibration) -> dict[str, pd.DataFrame]:
    assert calibration.coverage is not None
    leads = [f"{hours:g}h" for hours in calibration.lead_hours]
    by_perturber = calibration.coverage.spread_skill.items()
    return {name: pd.DataFrame(ratios, leads, dtype=float).T for name, ratios in by_perturber}


def _table(title: str, frame: pd.DataFrame) -> str:
    return f"{title}:\n{frame.to_string(float_format='{:.2f}'.format, na_rep='-')}"
