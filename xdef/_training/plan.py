"""Decides what a fit learns from, before any training starts.

A `FitPlan` holds the opened data, the time step, the channels and grid, and the split of the times
into days to train on and days to calibrate on. Making one reads only a few states, so most mistakes
in the arguments are reported within seconds.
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
from xdef._conventions.contents import Contents
from xdef._conventions.time_axis import standardise_times, time_index
from xdef._core.errors import InputError, warn
from xdef._io.sources import describe_source, open_dataset
from xdef._model import ModelSource, parts_of
from xdef._models.parts import ModelParts
from xdef._packing.layout import Layout
from xdef._rollout.binding import ExternalForecaster, ForecasterSource, forecaster_label
from xdef._rollout.initial_conditions import PrescribedForcings, open_forcings
from xdef._training.data import DataSelection, choose_layout
from xdef._training.settings import Settings

_DAY = 24 * times.HOUR
_MIN_CALIBRATION_DAYS = 8


@dataclass(frozen=True)
class FitPlan:
    """Everything that a fit reads.

    Attributes:
        settings: The preset, config file and arguments, merged.
        training: The data to train on, or None if an existing model is only calibrated.
        auxiliary: More data to mix into training, such as a simulation.
        calibration: The held-out data to validate and calibrate on.
        forecaster: The user's own forecaster, or None if the model has its own network.
        forecaster_layout: The fields and grid of the state that the user's forecaster steps.
        prescribed: The forcings that the user's forecaster is given at each step.
        base: The model that is fine-tuned or calibrated again.
    """

    settings: Settings
    training: DataSelection | None
    auxiliary: DataSelection | None
    calibration: DataSelection
    forecaster: ExternalForecaster | None
    forecaster_layout: Layout | None
    prescribed: PrescribedForcings | None
    base: ModelParts | None

    @classmethod
    def of(
        cls,
        settings: Settings,
        data: Any,
        auxiliary: Any,
        forecaster_source: ForecasterSource | None,
        start_from: ModelSource | None,
        forcings: Any = None,
    ) -> "FitPlan":
        """Open and check the arguments of `fit`. Those that are None come from ``settings``."""
        if data is None and not (data := settings.data):
            raise InputError("Training needs data: give it as an argument, or in the config.")
        start_from = start_from or settings.start_from
        base = None if start_from is None else parts_of(start_from)
        if settings.calibrate_only and base is None:
            raise InputError("calibrate_only needs a model to start from.")
        if base is not None and base.forecaster is None and forecaster_source is None:
            raise InputError(
                f"The model {base.name} holds no forecaster. Pass its forecaster again."
            )
        ds = standardise_times(open_dataset(data))
        choose_step = functools.partial(_choose_step, settings, time_index(ds), base)
        forecaster = None
        if forecaster_source is not None:
            forecaster = ExternalForecaster.of(forecaster_source, choose_step)
        step = choose_step() if forecaster is None else forecaster.forecaster.step
        contents = Contents.on_grid(ds)
        prescribed = open_forcings(
            (settings.forcings or None) if forcings is None else forcings, contents, forecaster
        )
        index = _times_on_step(time_index(ds), step)

        if settings.calibrate_only:
            training_times, held_out = None, times.within(index, settings.calibrate, "calibrate")
        else:
            training_times, held_out = split_times(index, step, settings.train, settings.calibrate)
        if base is not None and forecaster is None:
            held_out = _without_training_days(held_out, base)
        _require_consecutive_states(held_out, step, "calibration")
        _warn_if_few_days(held_out, step)
        if prescribed is not None:
            prescribed.require(list(held_out[:-1]))

        sources = tuple(describe_source(data))
        forcing_layout = prescribed.layout if prescribed else None
        forecaster_layout = forecaster.layout(contents, forcing_layout) if forecaster else None
        sampled = held_out if training_times is None else training_times
        layout, masked = choose_layout(contents, step, settings, forecaster_layout, base, sampled)
        calibration = DataSelection(ds, layout, held_out, sources, masked)
        training = mixed_in = None
        if training_times is not None:
            training = DataSelection(ds, layout, training_times, sources, masked)
            auxiliary = (settings.auxiliary or None) if auxiliary is None else auxiliary
            if auxiliary is not None:
                mixed_in = _select_auxiliary(auxiliary, settings, calibration)
        return cls(
            settings,
            training,
            mixed_in,
            calibration,
            forecaster,
            forecaster_layout,
            prescribed,
            base,
        )

    def identity(self) -> dict[str, Any]:
        """Return all that decides the result, so that only the same fit resumes a checkpoint."""
        settings = dataclasses.asdict(self.settings)
        selections = (self.training, self.calibration)
        # These may change on resuming, as when a batch was too large for the memory. A saved
        # calibration trial records those that it depends on.
        changeable = ("out", "cache", "budget", "batch_size", "forcings", "calibration")
        return {key: settings[key] for key in settings if key not in changeable} | {
            "forcings": self.prescribed and self.prescribed.names,
            "data": [selection and selection.fingerprint for selection in selections],
            "auxiliary": self.auxiliary and self.auxiliary.fingerprint,
            "start_from": self.base and self.base.weights_hash,
            "function": self.forecaster and forecaster_label(self.forecaster),
        }


def _select_auxiliary(source: Any, settings: Settings, main: DataSelection) -> DataSelection:
    """Open the auxiliary data, on the channels, grid and step of the ``main`` data."""
    ds, target = standardise_times(open_dataset(source)), main.layout
    index = _times_on_step(time_index(ds), target.step)
    index = times.within(index, settings.auxiliary_period, "auxiliary_period")
    layout = Layout.match(ds, target.channels, target.grid, target.step, "auxiliary data")
    return DataSelection(ds, layout, index, tuple(describe_source(source)), main.masked)


def _choose_step(
    settings: Settings, index: pd.Index, base: ModelParts | None
) -> datetime.timedelta:
    """Return the base model's time step, or the one in the settings, or the default.

    The default is the shortest multiple of the data's spacing that is at least six hours.
    """
    if base is not None:
        return base.config.step
    if settings.step is not None:
        if (step := times.duration(settings.step, "step")) <= datetime.timedelta(0):
            raise InputError(f"step must be positive, not {settings.step!r}.")
        return step
    spacing = times.spacing(index)
    if spacing is None:
        raise InputError(
            f"Training needs a series of times, and the data has only {times.extent(index)}."
        )
    return spacing * math.ceil(6 * times.HOUR / spacing)


def _times_on_step(index: pd.Index, step: datetime.timedelta) -> pd.Index:
    """Keep the times that are whole steps apart: 00, 06, 12 and 18 UTC of hourly data.

    Of the offsets from midnight that the data commonly has, the smallest is chosen.
    """
    offsets = [(time - index[0].replace(hour=0, minute=0)) % step for time in index]
    counts = collections.Counter(offsets)
    common = [offset for offset, count in counts.items() if 2 * count > max(counts.values())]
    return index[[offset == min(common) for offset in offsets]]


def as_period(period: Any) -> str | None:
    """Write a slice or a pair of dates as ``"START/END"``, or as ``"START/END/STRIDE"``."""
    stride = ""
    if isinstance(period, slice):
        if period.step is not None and period.step != 1:
            stride = f"/{times.duration(period.step, 'The step of a period') / times.HOUR:g}h"
        period = (period.start, period.stop)
    if isinstance(period, tuple | list) and len(period) == 2:
        ends = ("" if end is None else times.parse_date(end, "A period's end") for end in period)
        return "/".join(ends) + stride
    return period


def split_times(
    index: pd.Index, step: datetime.timedelta, train: str | None, calibrate: str | None
) -> tuple[pd.Index, pd.Index]:
    """Split ``index`` into training times and calibration times, which must not overlap.

    Without ``calibrate``, the days after the training period are used if the data has enough of
    them. Otherwise the last days of the training period are held out.
    """
    training = times.within(index, train, "train")
    if calibrate is not None:
        held_out = times.within(index, calibrate, "calibrate")
        if train is None:
            before = training[training < held_out[0]]
            training = before if len(before) else training[training > held_out[-1]]
    else:
        count = _default_calibration_count(len(training), step)
        later = index[index > training[-1]]
        if 2 * len(later) >= count:
            held_out = later[:count]
        else:
            end = len(training) - min(count, len(training) // 3)
            training, held_out = training[:end], training[end:]
    if len(overlap := training.intersection(held_out)):
        raise InputError(
            f"train and calibrate share {times.extent(overlap)}. Calibration needs days that the "
            "forecaster never saw, or its ensemble will be too narrow."
        )
    _require_consecutive_states(training, step, "training")
    _require_consecutive_states(held_out, step, "calibration")
    return training, held_out


def _default_calibration_count(count: int, step: datetime.timedelta) -> int:
    """Return how many of ``count`` states to hold out for calibration.

    With three years or more it is one year, which spans the seasons. With less it is a seventh of
    the data, but at least ten days.
    """
    year = round(365 * _DAY / step)
    if count >= 3 * year:
        return year
    return max(count // 7, round(10 * _DAY / step), 20)


def _without_training_days(held_out: pd.Index, base: ModelParts) -> pd.Index:
    """Drop the times that ``base`` was trained on, unless that would leave none."""
    trained_on = times.in_periods(held_out, base.config.training.periods)
    if not trained_on.all():
        return held_out[~trained_on]
    warn(
        f"The model {base.name} was trained on the calibration days, {times.extent(held_out)}, "
        "so its ensemble may come out too narrow."
    )
    return held_out


def _require_consecutive_states(index: pd.Index, step: datetime.timedelta, role: str) -> None:
    if len(index) < 2 or not (index[1:] - index[:-1] == step).any():
        raise InputError(
            f"The {role} days ({times.extent(index)}) hold no two states "
            f"{step / times.HOUR:g} h apart. Give more data, or other periods."
        )


def _warn_if_few_days(held_out: pd.Index, step: datetime.timedelta) -> None:
    if (days := len(held_out) * step / _DAY) < _MIN_CALIBRATION_DAYS:
        warn(
            f"Only {days:g} days are there to calibrate on, and {_MIN_CALIBRATION_DAYS} or more "
            "are needed. The ensemble's spread may be wrong, above all at longer leads."
        )
