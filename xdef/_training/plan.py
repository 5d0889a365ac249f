"""Settles what a run of training learns from, before any of it starts.

Chooses the time step, and splits the times into days to train on and days to calibrate on.
"""

import collections
import dataclasses
import datetime
import functools
import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from xdef._conventions import times
from xdef._conventions.time_axis import tidy, time_index
from xdef._core.errors import InputError, warn
from xdef._io.sources import describe_source, open_dataset
from xdef._model import ModelSource, parts_of
from xdef._models.parts import ModelParts
from xdef._packing.layout import Layout
from xdef._rollout.binding import ForecasterSource, Foreign, label_of
from xdef._rollout.initial_conditions import Prescribed, open_forcings
from xdef._training.data import Selection, choose_layout
from xdef._training.settings import Settings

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


@dataclass(frozen=True)
class Plan:
    settings: Settings
    training: Selection | None  # None where only the calibration is new
    auxiliary: Selection | None
    calibration: Selection
    forecaster: Foreign | None
    state: Layout | None  # what that forecaster carries
    prescribed: Prescribed | None
    base: ModelParts | None

    @classmethod
    def of(
        cls,
        settings: Settings,
        data: Any,
        auxiliary: Any,
        given: ForecasterSource | None,
        start_from: ModelSource | None,
        forcings: Any = None,
    ) -> "Plan":
        if data is None and not (data := settings.data):
            raise InputError("Training needs data: give it as an argument, or in the config.")
        start_from = start_from or settings.start_from
        base = None if start_from is None else parts_of(start_from)
        if settings.calibrate_only and base is None:
            raise InputError("Calibrating alone needs a model to start from.")
        if base is not None and base.forecaster is None and given is None:
            raise InputError(
                f"The model {base.name} holds no forecaster. Pass its forecaster again."
            )
        ds = tidy(open_dataset(data))
        own_step = functools.partial(_step, settings, time_index(ds), base)
        forecaster = None if given is None else Foreign.of(given, own_step)
        step = own_step() if forecaster is None else forecaster.forecaster.step
        prescribed = open_forcings(
            (settings.forcings or None) if forcings is None else forcings, ds, forecaster
        )
        index = on_step(time_index(ds), step)

        if settings.calibrate_only:
            training, held_out = None, times.within(index, settings.calibrate, "calibrate")
        else:
            training, held_out = split(index, step, settings.train, settings.calibrate)
        if base is not None and forecaster is None:
            held_out = _unseen(held_out, base)
        require_pairs(held_out, step, "calibration")
        warn_if_short(held_out, step)

        if prescribed is not None:
            prescribed.require(list(held_out[:-1]))

        names = tuple(describe_source(data))
        sampled = held_out if training is None else training
        given_fields = prescribed.layout if prescribed else None
        state = forecaster.layout(ds, given_fields) if forecaster else None
        layout, masked = choose_layout(ds, step, settings, state, base, sampled)
        calibration = Selection(ds, layout, held_out, names, masked)
        if training is None:
            return cls(settings, None, None, calibration, forecaster, state, prescribed, base)
        auxiliary = (settings.auxiliary or None) if auxiliary is None else auxiliary
        extra = None if auxiliary is None else _auxiliary(auxiliary, settings, calibration)
        trained = Selection(ds, layout, training, names, masked)
        return cls(settings, trained, extra, calibration, forecaster, state, prescribed, base)

    def request(self) -> dict[str, Any]:
        """All that decides the result, to tell whose checkpoints a folder holds."""
        settings = dataclasses.asdict(self.settings)
        selections = (self.training, self.calibration)
        # These may change between tries, as when a batch was too large: each trial knows its own.
        free = ("out", "cache", "budget", "batch_size", "forcings")
        return {key: settings[key] for key in settings if key not in free} | {
            "forcings": self.prescribed and self.prescribed.names,
            "data": [selection and selection.fingerprint for selection in selections],
            "auxiliary": self.auxiliary and self.auxiliary.fingerprint,
            "start_from": self.base and self.base.weights_hash,
            "function": self.forecaster and label_of(self.forecaster),
        }


def _step(settings: Settings, index: pd.Index, base: ModelParts | None) -> datetime.timedelta:
    if base is not None:
        return base.config.step
    if settings.step is None:
        return default_step(index)
    if (step := times.duration(settings.step, "step")) <= datetime.timedelta(0):
        raise InputError(f"step must be positive, not {settings.step!r}.")
    return step


def _unseen(held_out: pd.Index, base: ModelParts) -> pd.Index:
    seen = times.in_periods(held_out, base.config.training.periods)
    if not seen.all():
        return held_out[~seen]
    warn(
        f"The model {base.name} was trained on the calibration days, {times.extent(held_out)}, "
        "so its ensemble may come out too narrow."
    )
    return held_out


def _auxiliary(source: Any, settings: Settings, own: Selection) -> Selection:
    ds, like = tidy(open_dataset(source)), own.layout
    index = on_step(time_index(ds), like.step)
    when = times.within(index, settings.auxiliary_period, "auxiliary_period")
    layout = Layout.match(ds, like.channels, like.grid, like.step, "auxiliary data")
    return Selection(ds, layout, when, tuple(describe_source(source)), own.masked)
