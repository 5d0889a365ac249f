"""Binds a Dataset to a forecaster, and reads and checks its initial states.

The user's ``forcings``: fields that are given through a forecast, and not forecast.
"""

import contextlib
import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._conventions import coordinates, times
from xdef._conventions.fields import recognise
from xdef._conventions.time_axis import tidy, time_index
from xdef._conventions.times import Time
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing
from xdef._core.files import reading
from xdef._io.sources import open_dataset
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import LAGS
from xdef._packing import checks
from xdef._packing.layout import Layout
from xdef._rollout.binding import Foreign, label_of
from xdef._rollout.perturbation_check import Watch
from xdef._rollout.stepper import NetworkStepper, Stepper


@dataclass(frozen=True)
class Prescribed:
    ds: xr.Dataset
    layout: Layout  # onto the grid of the state

    @classmethod
    def open(cls, source: Any, data: xr.Dataset, step: datetime.timedelta) -> "Prescribed":
        """``source`` is a DataArray, or whatever `xdef.open_dataset` opens."""
        if isinstance(source, xr.DataArray):
            if source.name is None:
                raise InputError("The forcings need a name: pass array.rename('sst'), say.")
            source = source.to_dataset()
        ds = tidy(open_dataset(source))
        if ds.sizes.get(coordinates.member_dimension(ds), 1) > 1:
            raise InputError("The forcings are an ensemble. Select one member, for all to share.")
        fields = recognise(ds, coordinates.Horizontal.find(ds))
        if not fields:
            raise InputError("The forcings hold no variable over latitude and longitude.")
        channels = list({field.channel.key: field.channel for field in fields}.values())
        grid = coordinates.Horizontal.find(data).grid
        return cls(ds, Layout.match(ds, channels, grid, step, "Dataset of forcings"))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.layout.channels)

    def holds(self, moments: Sequence[Time]) -> np.ndarray:
        """Forcings with no time hold for ever."""
        if "time" not in self.ds.dims:
            return np.ones(len(moments), bool)
        return time_index(self.ds).get_indexer(times.as_index(moments)) >= 0

    def require(self, moments: Sequence[Time]) -> None:
        if not (held := self.holds(moments)).all():
            first = moments[int(held.argmin())]
            raise InputError(
                f"The forcings lack {times.label(first)}, at which a step starts. "
                f"They have {times.extent(time_index(self.ds))}. Extend or interpolate them, or "
                "drop their time to hold them constant."
            )

    def read(self, moments: Sequence[Time]) -> dict[Time, np.ndarray]:
        """The fields at those of ``moments`` that the forcings hold."""
        held = [moment for moment, has in zip(moments, self.holds(moments), strict=True) if has]
        if not held:
            return {}
        when = times.as_index(held) if "time" in self.ds.dims else None
        packed = self.layout.pack(self.ds, when)
        with reading("the forcings"):
            values = packed.values.reshape(-1, *packed.shape[-3:])
        checks.require_plausible(values, self.layout, "the forcings")
        if (blank := np.isnan(values).all((2, 3))).any():
            position, channel = np.argwhere(blank)[0]
            raise InputError(
                f"The forcing {self.names[channel]} is all NaN at {times.label(held[position])}."
            )
        return dict(zip(held, np.broadcast_to(values, (len(held), *values.shape[1:])), strict=True))


_AHEAD = 4  # steps that a perturber may look beyond the one that it perturbs, as "singular" does


@dataclass(frozen=True)
class Start:
    """All that a forecast reads: the states at and before one initial time, and any forcings."""

    time: Time
    windows: np.ndarray  # (member or 1, history, channel, latitude, longitude)
    rows: dict[int, int] | None = None  # of each member, where each has its own state
    earlier: dict[int, np.ndarray] = field(default_factory=dict)  # windows by steps back
    prescribed: dict[Time, np.ndarray] | None = None
    watch: Watch | None = None
    shared: dict[Any, Any] = field(default_factory=dict)  # for the perturber's use

    def of(self, windows: np.ndarray, members: Sequence[int]) -> Tensor:
        rows = [self.rows[member] if self.rows else 0 for member in members]
        return torch.from_numpy(windows[rows])

    def prescribed_at(self, moments: Sequence[Time]) -> Tensor | None:
        if self.prescribed is None or not moments:
            return None
        if lacking := [times.label(each) for each in moments if each not in self.prescribed]:
            raise InputError(f"the forcings lack {listing(lacking)}, which the perturber needs.")
        return torch.from_numpy(np.stack([self.prescribed[moment] for moment in moments]))

    @property
    def arrays(self) -> list[np.ndarray]:
        return [self.windows, *self.earlier.values(), *(self.prescribed or {}).values()]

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
    model: ModelParts
    forecaster: str  # its label
    prescribed: Prescribed | None = None

    @classmethod
    def bind(
        cls,
        ds: xr.Dataset,
        model: ModelParts,
        foreign: Foreign | None,
        forcings: Any = None,
        perturbs: bool = True,
    ) -> "Inputs":
        config = model.config
        prescribed = open_forcings(forcings, ds, foreign)
        if foreign is None:
            if model.forecaster is None:
                raise InputError(
                    f"The model {model.name} was fitted to another's forecaster and holds none. "
                    "Pass that forecaster again with forecaster=."
                )
            layout = Layout.match(ds, config.channels, config.grid, config.step)
            every = list(range(len(config.channels)))
            return cls(ds, layout, NetworkStepper(model), every, model, label_of(None))

        given = prescribed.layout if prescribed else None
        layout, known = foreign.layout(ds, given), list[int]()
        if perturbs:
            layout, known = _in_the_models_units(ds, layout, model, foreign)
        stepper = foreign.stepper(ds, layout, given)
        return cls(ds, layout, stepper, known, model, label_of(foreign), prescribed)

    def window_times(self, time: Time, lag: int = 0) -> list[Time]:
        stepper = self.stepper
        backs = reversed(range(stepper.history))
        return [time - (lag + back * stepper.history_stride) * stepper.step for back in backs]

    def has(self, moments: Sequence[Time]) -> bool:
        return bool((time_index(self.ds).get_indexer(times.as_index(moments)) >= 0).all())

    def require_forcings(self, time: Time, steps: int) -> None:
        if self.prescribed is not None:
            self.prescribed.require(self._forcing_times(time, range(steps)))

    def _forcing_times(self, time: Time, steps: range) -> list[Time]:
        return [time + step * self.stepper.step for step in self.stepper.forcing_steps(steps)]

    def start(
        self,
        time: Time,
        steps: int = 0,
        rows: dict[int, int] | None = None,
        lagged: bool = False,
        watched: bool = False,
    ) -> Start:
        """The checked states at ``time``. ``rows`` places each member in an ensemble input."""
        step, history = self.stepper.step * self.stepper.history_stride, self.stepper.history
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
        taken = range(-max(lags, default=0), max(steps, _AHEAD))
        prescribed = None
        if self.prescribed is not None:
            prescribed = self.prescribed.read(self._forcing_times(time, taken))
        foreign = not isinstance(self.stepper, NetworkStepper)
        watch = Watch(self.forecaster) if watched and foreign else None
        return Start(time, windows.pop(0), rows, windows, prescribed, watch)

    def _read(self, moments: list[Time]) -> np.ndarray:
        where = f"the initial state of {times.label(moments[-1])}"
        packed = self.layout.pack(self.ds, times.as_index(moments))
        with reading(where):
            states = packed.values.reshape(-1, *packed.shape[-4:])
        if self.known:
            require_usable(
                states[:, :, self.known], self.layout.take(self.known), self.model, where
            )
        checks.require_plausible(states, self.layout, where)
        return states


def require_usable(states: np.ndarray, layout: Layout, model: ModelParts, where: str) -> None:
    """Refuse ``states`` of the model's channels that it cannot perturb. A mask is no gap."""
    for index, channel in enumerate(layout.channels):
        values = states[..., index : index + 1, :, :]
        if channel.name in model.config.masked:
            values = np.fmax.reduce(abs(values), (-2, -1), keepdims=True)
        checks.require_finite(values, layout.take([index]), where)
    checks.require_in_range(states, layout, model.statistics.ranges.cpu().numpy(), where)


def open_forcings(forcings: Any, ds: xr.Dataset, foreign: Foreign | None) -> Prescribed | None:
    if forcings is None:
        return None
    if foreign is None:
        raise InputError("forcings go with forecaster=, since a model's own U-Net takes none.")
    return Prescribed.open(forcings, ds, foreign.forecaster.step)


def _in_the_models_units(
    ds: xr.Dataset, layout: Layout, model: ModelParts, foreign: Foreign
) -> tuple[Layout, list[int]]:
    """``layout`` with the model's own channels among its others, and their positions."""
    config, forecaster = model.config, foreign.forecaster
    found = Layout.match(ds, config.channels, config.grid, forecaster.step)
    # By where the data keeps them, since a variable that xdef does not know has several keys.
    places = [(field.name, field.level_index) for field in layout.fields]
    own = _by_place(found)
    if lacking := [channel.name for place, channel in own.items() if place not in places]:
        raise InputError(
            f"The model {model.name} perturbs {listing(lacking)}, which {forecaster.name} "
            "does not forecast. Fit a model to it with xdef.fit(data, forecaster=...)."
        )
    coverage = config.calibration.coverage if config.calibration else None
    scored: dict[tuple[Hashable, int | None], Channel] = {}
    for each in coverage.fields if coverage else ():
        if each.channel not in layout.channels:
            with contextlib.suppress(InputError):  # a field that this data lacks
                scored |= _by_place(Layout.match(ds, [each.channel], None, forecaster.step))
    channels = [(scored | own).get(*pair) for pair in zip(places, layout.channels, strict=True)]
    return Layout.match(ds, channels, None, forecaster.step), list(map(places.index, own))


def _by_place(layout: Layout) -> dict[tuple[Hashable, int | None], Channel]:
    pairs = zip(layout.fields, layout.channels, strict=True)
    return {(field.name, field.level_index): channel for field, channel in pairs}
