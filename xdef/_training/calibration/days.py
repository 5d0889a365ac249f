"""The calibration days as a forecaster sees them: initial conditions, and the truth of its fields.

A *position* is the index of a time among the calibration days.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from xdef._conventions.times import HOUR
from xdef._core.channel import Channel
from xdef._core.errors import InputError
from xdef._core.files import reading
from xdef._models.config import ScoredField
from xdef._models.perturbers.protocol import LAGS
from xdef._packing.layout import Layout
from xdef._rollout.initial_conditions import ForecastInputs, InitialConditions
from xdef._training.calibration.bounds import describe_fields
from xdef._training.data import CachedStates

LONGEST_FORECAST = 120 * HOUR
CACHE_BYTES = 2**29  # of true states that stay in memory, and as much again of initial conditions
_DESCRIBED_STATES = 8  # of the truth, which show the bounds of a field


class CalibrationDays:
    """``cached`` holds the same days on the model's grid, and knows where they have gaps."""

    def __init__(self, inputs: ForecastInputs, cached: CachedStates) -> None:
        self.inputs, self.cached, self.step = inputs, cached, cached.step
        self.grid, self.times = inputs.layout.grid, cached.times
        # The model's own U-Net needs nothing but the cache, which is quicker to read than the data.
        self._reads_cache = not inputs.is_external and not inputs.model.config.masked
        size = 4 * len(inputs.layout.channels) * math.prod(self.grid.shape)
        kept = max(2, CACHE_BYTES // (size * inputs.description.history))
        self.truth = functools.lru_cache(kept)(self._read_truth)
        self.initial_conditions = functools.lru_cache(kept)(self._read_initial_conditions)

    @functools.cached_property
    def _scored(self) -> dict[int, Channel]:
        description = self.inputs.description
        channels = description.result_channels
        return {
            position: channels[position]
            for position in description.forecast_positions
            if position < len(description.channels) or self._has(channels[position])
        }

    def _has(self, channel: Channel) -> bool:
        try:
            Layout.match(self.inputs.data, [channel], None, self.step)
        except InputError:
            return False
        return True

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The scored fields: those that the forecaster gives and the data has."""
        return tuple(self._scored.values())

    @property
    def result_positions(self) -> list[int]:
        """Where the result of a step has each scored field."""
        return list(self._scored)

    @property
    def without_truth(self) -> list[str]:
        """The names of the forecaster's output-only fields that the data lacks."""
        outputs = (output.channel for output in self.inputs.description.outputs)
        return [channel.name for channel in outputs if channel not in self.channels]

    @functools.cached_property
    def fields(self) -> tuple[ScoredField, ...]:
        """The scored fields, with the bounds that the truth keeps to."""
        positions = np.random.default_rng(0).permutation(self.starts())[:_DESCRIBED_STATES]
        states = (self.truth(position + 1) for position in positions.tolist())
        return describe_fields(self.channels, states, self.grid)

    def starts(self, steps: int = 1, earlier: int = 0) -> np.ndarray:
        """The positions that can start a forecast of ``steps`` steps that has a truth throughout.

        ``earlier`` asks for that many more states before those that the forecaster takes.
        """
        description, ahead = self.inputs.description, self.cached.steps_ahead
        back = (description.history - 1) * description.history_stride + earlier
        positions = np.flatnonzero(ahead >= steps)
        positions = positions[positions >= back]
        positions = positions[ahead[positions - back] > back]
        if not len(positions) and steps == 1 and not earlier:
            raise InputError(f"The calibration days hold no {back + 2} states in a row.")
        return positions

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.match(self.inputs.data, self.channels, self.grid, self.step)

    def _read_truth(self, position: int) -> np.ndarray:
        """The scored fields over ``(field, latitude, longitude)``."""
        if self._reads_cache:
            return self.cached.read(position)[0]
        if self.channels == self.inputs.layout.channels and position in self._start_set:
            return self.initial_conditions(position, False).windows[0, -1]  # one read serves both
        packed = self._layout.pack(self.inputs.ds, self.times[position : position + 1])
        with reading("the calibration data"):
            return packed.isel(member=0, missing_dims="ignore").values[0]

    @functools.cached_property
    def _start_set(self) -> set[int]:
        """The positions whose initial conditions are their truth and no more."""
        is_plain = self.inputs.description.history == 1 and self.inputs.forcings is None
        return set(self.starts().tolist()) if is_plain else set()

    def _read_initial_conditions(self, position: int, lagged: bool) -> InitialConditions:
        cached, time = self.cached, self.times[position]
        if not self._reads_cache:
            steps = max(1, LONGEST_FORECAST // self.step)
            initial = self.inputs.initial_conditions(time, steps, lagged=lagged)
            return replace(initial, windows=initial.windows[:1])
        lags = [lag for lag in LAGS[:position] if cached.steps_ahead[position - lag] >= lag]
        earlier = {lag: cached.read(position - lag)[None] for lag in lags if lagged}
        return InitialConditions(time, cached.read(position)[None], None, earlier)
