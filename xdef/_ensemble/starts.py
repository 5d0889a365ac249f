"""Binds a Dataset to a forecaster, and reads and checks its initial states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._core.errors import InputError, listing
from xdef._data import checks, times
from xdef._data.layout import Layout
from xdef._data.sources import reading
from xdef._data.tidy import time_index
from xdef._data.times import Time
from xdef._ensemble.forecaster import Forecaster
from xdef._ensemble.loop import NetworkStepper, Start, Stepper
from xdef._models.model import Model

LAGS = 8  # the most earlier forecasts that the lagged perturber uses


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
        lags = [
            lag for lag in range(1, LAGS + 1) if lagged and self.has(self.window_times(time, lag))
        ]
        if lagged and not lags:
            raise InputError(
                f'perturber="lagged" needs states from the {LAGS} steps before '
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
