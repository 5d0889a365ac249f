"""Settles what a run of training learns from, before any of it starts."""

import dataclasses
import datetime
import functools
import hashlib
import json
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError, listing, warn
from xdef._core.grid import Grid
from xdef._data import times
from xdef._data.layout import Layout
from xdef._data.sources import describe_source, open_dataset, reading
from xdef._data.tidy import tidy, time_index
from xdef._ensemble.forecaster import Forecaster, as_forecaster
from xdef._models.folder import load_model
from xdef._models.model import Model
from xdef._training import periods
from xdef._training.settings import Settings


@dataclass(frozen=True)
class Selection:
    """Some times of a tidy Dataset, as the model's channels."""

    ds: xr.Dataset
    layout: Layout
    times: pd.Index
    names: tuple[str, ...]

    @property
    def period(self) -> tuple[str, str]:
        return times.label(self.times[0]), times.label(self.times[-1])

    def read(self, when: pd.Index) -> np.ndarray:
        """The states at some times, of the first member where the data is an ensemble."""
        packed = self.layout.pack(self.ds, when).isel(member=0, missing_dims="ignore")
        with reading("the data"):
            return packed.values

    def probe(self) -> np.ndarray:
        """A few states from the start to the end."""
        return self.read(self.times[np.unique(np.linspace(0, len(self.times) - 1, 5).astype(int))])

    @functools.cached_property
    def fingerprint(self) -> str:
        """Tells changed data under the same names by a sample, without reading it all."""
        layout = self.layout
        identity = repr((layout.channels, layout.grid, layout.step, times.labels(self.times)))
        return hashlib.sha256(identity.encode() + self.probe().tobytes()).hexdigest()[:16]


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
        layout = _layout(
            ds, step, settings, forecaster, base, held_out if training is None else training
        )
        extra = None
        if auxiliary is None:
            auxiliary = settings.auxiliary or None
        if training is not None and auxiliary is not None:
            other = tidy(open_dataset(auxiliary))
            when = times.within(
                periods.on_step(time_index(other), step),
                settings.auxiliary_period,
                "auxiliary_period",
            )
            matched = Layout.match(other, layout.channels, layout.grid, step, "auxiliary data")
            extra = Selection(other, matched, when, tuple(describe_source(auxiliary)))
        trained = None if training is None else Selection(ds, layout, training, names)
        return cls(
            settings, trained, extra, Selection(ds, layout, held_out, names), forecaster, base
        )

    def request(self) -> dict[str, Any]:
        """All that decides the result, to tell whose checkpoints a folder holds."""
        settings = dataclasses.asdict(self.settings)
        selections = (self.training, self.auxiliary, self.calibration)
        request = {
            key: settings[key] for key in settings if key not in ("out", "cache", "auxiliary")
        } | {
            "data": [selection and selection.fingerprint for selection in selections],
            "start_from": self.base and self.base.weights_hash,
            "function": self.forecaster and self.forecaster._label,
        }
        return dict(json.loads(json.dumps(request)))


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
    seen = base._config.training.holds(times.labels(held_out))
    if not seen.all():
        return held_out[~seen]
    warn(
        f"The model {base.name} was trained on the calibration days, {times.extent(held_out)}, "
        "so its ensemble may come out too narrow."
    )
    return held_out


def _layout(
    ds: xr.Dataset,
    step: datetime.timedelta,
    settings: Settings,
    forecaster: Forecaster | None,
    base: Model | None,
    index: pd.Index,
) -> Layout:
    if base is not None:
        layout = Layout.match(ds, base._config.channels, base._config.grid, step)
        asked = settings.variables and Layout.infer(ds, step, settings.variables).channels
        if asked and {channel.key for channel in asked} != {c.key for c in layout.channels}:
            raise InputError(
                f"The model {base.name} decides the variables: {listing(base.channels)}."
            )
        if settings.grid and _grid(settings.grid, layout.grid).shape != layout.grid.shape:
            raise InputError(f"The model {base.name} decides the grid: {layout.grid}.")
        return layout
    if settings.variables is None and forecaster is not None:
        layout = forecaster._layout(ds)
    else:
        layout = Layout.infer(ds, step, settings.variables)
    grid = _grid(settings.grid, layout.source.grid) if settings.grid else layout.source.grid
    if not settings.grid and math.prod(grid.shape) > 2**14:
        warn(
            f"The grid is {grid}, and the presets are sized for 64x32. grid='64x32' remaps to that."
        )
    layout = Layout.match(ds, layout.channels, grid, step)
    if settings.variables is not None:
        return layout
    # Merged files pad the levels that a variable lacks, and some variables cover only the sea.
    finite = np.isfinite(Selection(ds, layout, index, ()).probe())
    usable, present = finite.all((2, 3)).any(0), finite.any((0, 2, 3))
    names = np.array([channel.name for channel in layout.channels])
    if not usable.any():
        raise InputError(f"Every variable holds NaN ({listing(names)}). Fill the gaps first.")
    if (present & ~usable).any():
        warn(f"{listing(names[present & ~usable])} always holds some NaN, and is left out.")
    return layout.take(np.flatnonzero(usable).tolist())


def _grid(text: str, source: Grid) -> Grid:
    if not (size := re.fullmatch(r"(\d{1,4})[x×](\d{1,4})", text.strip().lower())):  # noqa: RUF001
        raise InputError(f"grid must be longitudes by latitudes, such as '64x32', not {text!r}.")
    return source.resized(int(size[1]), int(size[2]))
