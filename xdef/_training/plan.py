"""Settles what a run of training learns from, before any of it starts."""

import dataclasses
import datetime
import functools
from dataclasses import dataclass
from typing import Any

import pandas as pd

from xdef._core.errors import InputError, warn
from xdef._data.packing.layout import Layout
from xdef._data.reading.sources import describe_source, open_dataset
from xdef._data.recognition import times
from xdef._data.recognition.tidy import tidy, time_index
from xdef._ensemble.forecasters.foreign import ForecasterSource, Foreign, label_of
from xdef._ensemble.prescribed import Prescribed
from xdef._ensemble.starts import open_forcings
from xdef._model import ModelSource, parts_of
from xdef._models.parts import ModelParts
from xdef._training import periods
from xdef._training.selection import Selection, choose_layout
from xdef._training.settings import Settings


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
        index = periods.on_step(time_index(ds), step)

        if settings.calibrate_only:
            training, held_out = None, times.within(index, settings.calibrate, "calibrate")
        else:
            training, held_out = periods.split(index, step, settings.train, settings.calibrate)
        if base is not None and forecaster is None:
            held_out = _unseen(held_out, base)
        periods.require_pairs(held_out, step, "calibration")
        periods.warn_if_short(held_out, step)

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
        return periods.default_step(index)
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
    index = periods.on_step(time_index(ds), like.step)
    when = times.within(index, settings.auxiliary_period, "auxiliary_period")
    layout = Layout.match(ds, like.channels, like.grid, like.step, "auxiliary data")
    return Selection(ds, layout, when, tuple(describe_source(source)), own.masked)
