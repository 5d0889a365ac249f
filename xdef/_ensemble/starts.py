"""Binds a Dataset to a forecaster, and reads and checks its initial states."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._core.errors import InputError, listing
from xdef._data.packing import checks
from xdef._data.packing.layout import Layout
from xdef._data.reading.sources import reading
from xdef._data.recognition import times
from xdef._data.recognition.tidy import time_index
from xdef._data.recognition.times import Time
from xdef._ensemble.forecasters.forecaster import Forecaster
from xdef._ensemble.forecasters.stepper import NetworkStepper, Stepper
from xdef._models.model import Model

LAGS = range(1, 9)  # how many steps back the lagged perturber's forecasts may start


@dataclass(frozen=True)
class Start:
    """All that a forecast reads: the states at one initial time, and some before it."""

    time: Time
    windows: np.ndarray  # (member or 1, history, channel, latitude, longitude)
    rows: dict[int, int] | None = None  # of each member, where each has its own state
    earlier: dict[int, np.ndarray] = field(default_factory=dict)  # windows by steps back
    shared: dict[Any, Any] = field(default_factory=dict)

    def of(self, windows: np.ndarray, members: Sequence[int]) -> Tensor:
        rows = [self.rows[member] if self.rows else 0 for member in members]
        return torch.from_numpy(windows[rows])

    @property
    def key(self) -> int:
        """The initial time as a number, to key noise on."""
        return int("".join(filter(str.isdigit, times.label(self.time))))


@dataclass(frozen=True)
class Inputs:
    """A tidy Dataset, and how a forecaster and a model read it."""

    ds: xr.Dataset
    layout: Layout
    stepper: Stepper
    known: list[int]  # the positions of the model's channels, where it is used
    ranges: np.ndarray

    @classmethod
    def bind(
        cls, ds: xr.Dataset, model: Model, forecaster: Forecaster | None, perturbs: bool = True
    ) -> "Inputs":
        config, ranges = model._config, model._statistics.ranges.cpu().numpy()
        if forecaster is None:
            if model._forecaster is None:
                raise InputError(
                    f"The model {model.name} was fitted to another's forecaster and holds none. "
                    "Pass that forecaster again with forecaster=."
                )
            layout = Layout.match(ds, config.channels, config.grid, config.step)
            return cls(ds, layout, NetworkStepper(model), list(range(len(config.channels))), ranges)

        layout, known = forecaster._layout(ds), []
        if perturbs:
            Layout.match(ds, config.channels, config.grid, forecaster.step)  # names what is lacking
            keys = [channel.key for channel in layout.channels]
            if lacking := [channel.name for channel in config.channels if channel.key not in keys]:
                raise InputError(
                    f"The model {model.name} perturbs {listing(lacking)}, which {forecaster.name} "
                    "does not forecast. Fit a model to it with xdef.fit(data, forecaster=...)."
                )
            known = [keys.index(channel.key) for channel in config.channels]
            own = dict(zip(known, config.channels, strict=True))  # for the model's units
            channels = [own.get(index, channel) for index, channel in enumerate(layout.channels)]
            layout = Layout.match(ds, channels, None, forecaster.step)
        return cls(ds, layout, forecaster._stepper(ds, layout), known, ranges)

    def window_times(self, time: Time, lag: int = 0) -> list[Time]:
        backs = reversed(range(lag, lag + self.stepper.history))
        return [time - back * self.stepper.step for back in backs]

    def has(self, moments: Sequence[Time]) -> bool:
        return bool((time_index(self.ds).get_indexer(times.as_index(moments)) >= 0).all())

    def start(self, time: Time, rows: dict[int, int] | None = None, lagged: bool = False) -> Start:
        """The checked states at ``time``. ``rows`` places each member in an ensemble input."""
        step, history = self.stepper.step, self.stepper.history
        if not self.has(self.window_times(time)):
            raise InputError(
                f"The forecaster takes {history} states {step / times.HOUR:g} h apart, and the "
                f"data lacks some of those that end at {times.label(time)}."
            )
        lags = [lag for lag in LAGS if lagged and self.has(self.window_times(time, lag))]
        if lagged and not lags:
            raise InputError(
                f'perturber="lagged" needs states from the {len(LAGS)} steps before '
                f"{times.label(time)}, and the data has none. "
                "Keep the earlier times, and choose the start with init=."
            )
        windows = {lag: self._read(self.window_times(time, lag)) for lag in (0, *lags)}
        return Start(time, windows.pop(0), rows, windows)

    def _read(self, moments: list[Time]) -> np.ndarray:
        where = f"the initial state of {times.label(moments[-1])}"
        packed = self.layout.pack(self.ds, times.as_index(moments))
        with reading(where):
            states = packed.values.reshape(-1, *packed.shape[-4:])
        if self.known:
            known, layout = states[:, :, self.known], self.layout.take(self.known)
            checks.require_finite(known, layout, where)
            checks.require_in_range(known, layout, self.ranges, where)
        checks.require_plausible(states, self.layout, where)
        return states
