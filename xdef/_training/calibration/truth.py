"""The calibration days as a forecaster sees them: its starts, and the truth of its fields."""

import functools
import math
from dataclasses import replace

import numpy as np

from xdef._conventions import times
from xdef._core.channel import Channel
from xdef._core.errors import InputError
from xdef._core.files import reading
from xdef._models.perturbers.protocol import LAGS
from xdef._packing.layout import Layout
from xdef._rollout.initial_conditions import ForecastInputs, InitialConditions
from xdef._training.data import CachedStates

HORIZON = 240 * times.HOUR  # of the longest trial
KEPT_BYTES = 2**27  # of true states, and as much again of starts with their singular vectors


class Truth:
    """``series`` holds the same days on the model's grid, and knows where they have gaps."""

    def __init__(self, inputs: ForecastInputs, series: CachedStates) -> None:
        self.inputs, self.series, self.step = inputs, series, series.step
        # Then the cache holds all that is needed, and is quicker to read than the data.
        self._cached = not inputs.is_external and not inputs.model.config.masked
        size = 4 * len(inputs.layout.channels) * math.prod(inputs.layout.grid.shape)
        self.state = functools.lru_cache(KEPT_BYTES // size)(self._state)
        self.start = functools.lru_cache(KEPT_BYTES // (size * inputs.description.history))(
            self._start
        )

    @functools.cached_property
    def _scored(self) -> dict[int, Channel]:
        description = self.inputs.description
        assert description.outputs_known
        state = enumerate(description.channels)
        outputs = enumerate(
            (output.channel for output in description.outputs), len(description.channels)
        )
        return {
            **{
                position: each for position, each in state if position not in description.input_only
            },
            **{position: each for position, each in outputs if self._holds(each)},
        }

    def _holds(self, channel: Channel) -> bool:
        try:
            Layout.match(self.inputs.data, [channel], None, self.step)
        except InputError:
            return False
        return True

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The fields that the forecaster gives and the data holds."""
        return tuple(self._scored.values())

    @property
    def lacking(self) -> list[str]:
        """The names of the forecaster's outputs that the data does not hold."""
        outputs = (output.channel for output in self.inputs.description.outputs)
        return [channel.name for channel in outputs if channel not in self.channels]

    @property
    def positions(self) -> list[int]:
        """Where the forecaster's result has each of them."""
        return list(self._scored)

    @property
    def known(self) -> list[int]:
        """Where the model's channels are among them."""
        return [self.positions.index(position) for position in self.inputs.model_positions]

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.match(self.inputs.data, self.channels, self.inputs.layout.grid, self.step)

    def _state(self, position: int) -> np.ndarray:
        if self._cached:
            return self.series.read(position)[0]
        packed = self._layout.pack(self.inputs.ds, self.series.times[position : position + 1])
        with reading("the calibration data"):
            return packed.isel(member=0, missing_dims="ignore").values[0]

    def _start(self, position: int, lagged: bool) -> InitialConditions:
        series = self.series
        if not self._cached:
            start = self.inputs.initial_conditions(
                series.times[position], HORIZON // self.step, lagged=lagged
            )
            return replace(start, windows=start.windows[:1])
        lags = [
            lag for lag in LAGS[:position] if lagged and series.steps_ahead[position - lag] >= lag
        ]
        earlier = {lag: series.read(position - lag)[None] for lag in lags}
        return InitialConditions(series.times[position], series.read(position)[None], None, earlier)

    def usable(self, before: int = 0) -> np.ndarray:
        """The positions that can start a forecast, with ``before`` more states to spare."""
        description, reach = self.inputs.description, self.series.steps_ahead
        back = (description.history - 1) * description.history_stride + before
        positions = np.flatnonzero(reach > 0)
        positions = positions[positions >= back]
        positions = positions[reach[positions - back] > back]
        if not len(positions):
            raise InputError(f"The calibration days hold no {back + 2} states in a row.")
        return positions
