"""Settles what a run of training learns from, before any of it starts."""

import dataclasses
import datetime
from dataclasses import dataclass
from typing import Any

import pandas as pd

from xdef._core.errors import InputError, warn
from xdef._data.packing.layout import Layout
from xdef._data.reading.sources import describe_source, open_dataset
from xdef._data.recognition import times
from xdef._data.recognition.tidy import tidy, time_index
from xdef._ensemble.forecasters.forecaster import Forecaster, as_forecaster
from xdef._models.folder import load_model
from xdef._models.model import Model
from xdef._training import periods
from xdef._training.selection import Selection, choose_layout
from xdef._training.settings import Settings


@dataclass(frozen=True)
class Plan:
    settings: Settings
    training: Selection | None  # None where only the calibration is new
    auxiliary: Selection | None
    calibration: Selection
    forecaster: Forecaster | None
    base: Model | None

    @classmethod
    def of(
        cls, settings: Settings, data: Any, auxiliary: Any, forecaster: Any, base: Any
    ) -> "Plan":
        if data is None and not (data := settings.data):
            raise InputError("Training needs data: give it as an argument, or in the config.")
        base = base or settings.start_from
        base = None if base is None else load_model(base)
        if settings.calibrate_only and base is None:
            raise InputError("Calibrating alone needs a model to start from.")
        if base is not None and base._forecaster is None and forecaster is None:
            raise InputError(
                f"The model {base.name} holds no forecaster. Pass its forecaster again."
            )
        ds = tidy(open_dataset(data))
        step = _step(settings, time_index(ds), forecaster, base)
        forecaster = None if forecaster is None else as_forecaster(forecaster, step)
        index = periods.on_step(time_index(ds), step)

        if settings.calibrate_only:
            training, held_out = None, times.within(index, settings.calibrate, "calibrate")
        else:
            training, held_out = periods.split(index, step, settings.train, settings.calibrate)
        if base is not None and forecaster is None:
            held_out = _unseen(held_out, base)
        periods.require_pairs(held_out, step, "calibration")
        periods.warn_if_short(held_out, step)

        names = tuple(describe_source(data))
        sampled = held_out if training is None else training
        layout = choose_layout(ds, step, settings, forecaster, base, sampled)
        calibration = Selection(ds, layout, held_out, names)
        if training is None:
            return cls(settings, None, None, calibration, forecaster, base)
        auxiliary = (settings.auxiliary or None) if auxiliary is None else auxiliary
        extra = None if auxiliary is None else _auxiliary(auxiliary, settings, layout)
        trained = Selection(ds, layout, training, names)
        return cls(settings, trained, extra, calibration, forecaster, base)

    def request(self) -> dict[str, Any]:
        """All that decides the result, to tell whose checkpoints a folder holds."""
        settings = dataclasses.asdict(self.settings)
        selections = (self.training, self.calibration)
        return {key: settings[key] for key in settings if key not in ("out", "cache")} | {
            "data": [selection and selection.fingerprint for selection in selections],
            "auxiliary": self.auxiliary and self.auxiliary.fingerprint,
            "start_from": self.base and self.base.weights_hash,
            "function": self.forecaster and self.forecaster._label,
        }


def _step(
    settings: Settings, index: pd.Index, forecaster: Any, base: Model | None
) -> datetime.timedelta:
    if isinstance(forecaster, Forecaster):
        return forecaster.step
    if base is not None:
        return base._config.step
    if settings.step is None:
        return periods.default_step(index)
    if (step := times.duration(settings.step, "step")) <= datetime.timedelta(0):
        raise InputError(f"step must be positive, not {settings.step!r}.")
    return step


def _unseen(held_out: pd.Index, base: Model) -> pd.Index:
    seen = times.in_periods(held_out, base._config.training.periods)
    if not seen.all():
        return held_out[~seen]
    warn(
        f"The model {base.name} was trained on the calibration days, {times.extent(held_out)}, "
        "so its ensemble may come out too narrow."
    )
    return held_out


def _auxiliary(source: Any, settings: Settings, like: Layout) -> Selection:
    ds = tidy(open_dataset(source))
    index = periods.on_step(time_index(ds), like.step)
    when = times.within(index, settings.auxiliary_period, "auxiliary_period")
    layout = Layout.match(ds, like.channels, like.grid, like.step, "auxiliary data")
    return Selection(ds, layout, when, tuple(describe_source(source)))
