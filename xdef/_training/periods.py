"""Chooses the time step, and splits the times into days to train on and days to calibrate on."""

import collections
import datetime
import math
from typing import Any

import pandas as pd

from xdef._core.errors import InputError, warn
from xdef._data.recognition import times

DAY = 24 * times.HOUR
ENOUGH_DAYS = 8


def default_step(index: pd.Index) -> datetime.timedelta:
    """Six hours, or the least multiple of the data's spacing that is longer."""
    gap = times.spacing(index)
    if gap is None:
        raise InputError(
            f"Training needs a series of times, and the data has only {times.extent(index)}."
        )
    return gap * math.ceil(6 * times.HOUR / gap)


def on_step(index: pd.Index, step: datetime.timedelta) -> pd.Index:
    """Those times that are whole steps apart, from midnight where the data has it."""
    offsets = [(time - index[0].replace(hour=0, minute=0)) % step for time in index]
    counts = collections.Counter(offsets)
    usual = [offset for offset, count in counts.items() if 2 * count > max(counts.values())]
    return index[[offset == min(usual) for offset in offsets]]


def as_period(period: Any) -> str | None:
    """``"START/END"``, with any stride, from that, a slice or a pair."""
    stride = ""
    if isinstance(period, slice):
        if period.step is not None and period.step != 1:
            stride = f"/{times.duration(period.step, 'The step of a period') / times.HOUR:g}h"
        period = (period.start, period.stop)
    if isinstance(period, tuple | list) and len(period) == 2:
        ends = ("" if end is None else times.prefix(end, "A period's end") for end in period)
        return "/".join(ends) + stride
    return period


def split(
    index: pd.Index, step: datetime.timedelta, train: str | None, calibrate: str | None
) -> tuple[pd.Index, pd.Index]:
    """The training and calibration times. By default the last days calibrate."""
    training = times.within(index, train, "train")
    if calibrate is not None:
        held_out = times.within(index, calibrate, "calibrate")
        if train is None:
            before = training[training < held_out[0]]
            training = before if len(before) else training[training > held_out[-1]]
    else:
        count = _calibration_size(len(training), step)
        later = index[index > training[-1]]
        if 2 * len(later) >= count:
            held_out = later[:count]
        else:
            end = len(training) - min(count, len(training) // 3)
            training, held_out = training[:end], training[end:]
    if len(shared := training.intersection(held_out)):
        raise InputError(
            f"train and calibrate share {times.extent(shared)}. Calibration needs days that the "
            "forecaster never saw, or its ensemble will be too narrow."
        )
    require_pairs(training, step, "training")
    require_pairs(held_out, step, "calibration")
    return training, held_out


def _calibration_size(count: int, step: datetime.timedelta) -> int:
    """A year of three or more, to span the seasons. Of less, a seventh, and at least ten days."""
    year = round(365 * DAY / step)
    if count >= 3 * year:
        return year
    return max(count // 7, round(10 * DAY / step), 20)


def require_pairs(index: pd.Index, step: datetime.timedelta, name: str) -> None:
    if len(index) < 2 or not (index[1:] - index[:-1] == step).any():
        raise InputError(
            f"The {name} days ({times.extent(index)}) hold no two states "
            f"{step / times.HOUR:g} h apart. Give more data, or other periods."
        )


def warn_if_short(held_out: pd.Index, step: datetime.timedelta) -> None:
    if (days := len(held_out) * step / DAY) < ENOUGH_DAYS:
        warn(
            f"Only {days:g} days are there to calibrate on, and {ENOUGH_DAYS} or more are needed. "
            "The ensemble's spread may be wrong, above all at longer leads."
        )
