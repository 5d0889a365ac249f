"""Reads and checks all that a forecast takes from the user's data.

`ForecastInputs` pairs a Dataset with a forecaster, and knows where the Dataset keeps each channel.
For one initial time it reads the `InitialConditions`, which are plain arrays that can be sent to a
worker. `PrescribedForcings` are the user's ``forcings``: fields such as sea temperature, which
are given at every step and not forecast. They are the only data that is read after the initial
time.
"""

import contextlib
import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._conventions import coordinates, times
from xdef._conventions.contents import Contents
from xdef._conventions.fields import Field
from xdef._conventions.time_axis import standardise_times, time_index
from xdef._conventions.times import Time
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing
from xdef._core.files import reading
from xdef._core.grid import Grid
from xdef._core.remap import indexer
from xdef._io.sources import open_dataset
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import LAGS
from xdef._packing import checks
from xdef._packing.layout import Layout
from xdef._rollout.binding import ExternalForecaster, forecaster_label
from xdef._rollout.coefficients import Coefficients
from xdef._rollout.forecaster import Forecaster, calibration_fingerprint, coefficients_of
from xdef._rollout.stepper import ForecasterDescription, Stepper, UNetStepper
from xdef._rollout.transfers import DeviceSeries

# A perturber may run the forecaster this many steps past the state that it perturbs, as
# "singular" does.
_LOOK_AHEAD_STEPS = 4


@dataclass(frozen=True)
class PrescribedForcings:
    """The user's ``forcings``. Their ``layout`` remaps them onto the grid of the state."""

    ds: xr.Dataset
    layout: Layout

    @classmethod
    def open(cls, source: Any, grid: Grid, step: datetime.timedelta) -> "PrescribedForcings":
        """Open ``source``, which is a DataArray or anything that `xdef.open_dataset` opens."""
        if isinstance(source, xr.DataArray):
            if source.name is None:
                raise InputError("The forcings need a name. Pass array.rename('sst'), for example.")
            source = source.to_dataset()
        ds = standardise_times(open_dataset(source))
        if ds.sizes.get(coordinates.member_dimension(ds), 1) > 1:
            raise InputError("The forcings are an ensemble. Select one member, for all to share.")
        contents = Contents.on_grid(ds)
        if not contents.fields:
            raise InputError("The forcings hold no variable over latitude and longitude.")
        channels = list({field.channel.key: field.channel for field in contents.fields}.values())
        return cls(ds, Layout.match(contents, channels, grid, step, "Dataset of forcings"))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.layout.channels)

    def require(self, valid_times: Sequence[Time]) -> None:
        """Refuse forcings that lack one of ``valid_times``."""
        if not (present := self._present(valid_times)).all():
            first_missing = valid_times[int(present.argmin())]
            raise InputError(
                f"The forcings lack {times.label(first_missing)}, at which a step starts. "
                f"They have {times.extent(time_index(self.ds))}. Extend or interpolate them, or "
                "drop their time coordinate to hold them constant."
            )

    def read(self, valid_times: Sequence[Time]) -> dict[Time, np.ndarray]:
        """Read and check the fields at those of ``valid_times`` that the forcings have."""
        present = self._present(valid_times)
        found = [time for time, is_present in zip(valid_times, present, strict=True) if is_present]
        if not found:
            return {}
        packed = self.layout.pack(
            self.ds, times.as_index(found) if "time" in self.ds.dims else None
        )
        with reading("the forcings"):
            values = packed.values.reshape(-1, *packed.shape[-3:])
        checks.require_plausible(values, self.layout, "the forcings")
        if (all_nan := np.isnan(values).all((2, 3))).any():
            position, channel = np.argwhere(all_nan)[0]
            raise InputError(
                f"The forcing {self.names[channel]} is all NaN at {times.label(found[position])}."
            )
        if len(values) == 1:  # one array for all times, which is pickled and uploaded only once
            return dict.fromkeys(found, values[0])
        return dict(zip(found, values, strict=True))

    def _present(self, valid_times: Sequence[Time]) -> np.ndarray:
        if "time" not in self.ds.dims:  # constant forcings hold at every time
            return np.ones(len(valid_times), bool)
        return time_index(self.ds).get_indexer(times.as_index(valid_times)) >= 0


def open_forcings(
    forcings: Any, data: Contents, forecaster: ExternalForecaster | None
) -> PrescribedForcings | None:
    """Open the ``forcings`` argument of ``rollout`` or ``fit``, if there is one."""
    if forcings is None:
        return None
    if forecaster is None:
        raise InputError("forcings go with forecaster=, since a model's own U-Net takes none.")
    return PrescribedForcings.open(forcings, data.horizontal.grid, forecaster.forecaster.step)


@dataclass(frozen=True)
class InitialConditions:
    """All that the forecast from one initial time reads.

    Attributes:
        time: The initial time.
        windows: The forecaster's first input, over ``(member, history, channel, latitude,
            longitude)``. The first axis has size 1 unless the data is an ensemble.
        member_rows: Each member's row in ``windows``, if the data is an ensemble.
        earlier: The windows of earlier initial times, by their lag in steps.
        forcings: The prescribed fields, by valid time.
        shared: What the perturber computes once for all batches, such as singular vectors.
    """

    time: Time
    windows: np.ndarray
    member_rows: dict[int, int] | None = None
    earlier: dict[int, np.ndarray] = field(default_factory=dict)
    forcings: dict[Time, np.ndarray] | None = None
    shared: dict[Any, Any] = field(default_factory=dict)
    _uploaded: DeviceSeries = field(default_factory=DeviceSeries, init=False, repr=False)

    def for_members(self, windows: np.ndarray, members: Sequence[int]) -> Tensor:
        """Return a copy of each member's row of ``windows``."""
        rows = [self.member_rows[member] if self.member_rows else 0 for member in members]
        return torch.from_numpy(windows[rows])

    def forcings_at(self, valid_times: Sequence[Time], device: torch.device) -> Tensor | None:
        """Return the forcings over ``(time, field, latitude, longitude)``, if there are any."""
        if self.forcings is None or not valid_times:
            return None
        if missing := [times.label(time) for time in valid_times if time not in self.forcings]:
            raise InputError(f"the forcings lack {listing(missing)}, which the perturber needs.")
        forcings, first = self.forcings, next(iter(self.forcings))
        is_constant = len(forcings) > 1 and forcings[first] is forcings[next(reversed(forcings))]
        fields = []
        for time in valid_times:
            later_times = (later for later in forcings if later > time and not is_constant)
            key = first if is_constant else time
            fields.append(self._uploaded.at(key, device, forcings.__getitem__, later_times))
        return torch.stack(fields)

    @property
    def arrays(self) -> list[np.ndarray]:
        """Every array that was read, from which a store computes its checksum."""
        return [self.windows, *self.earlier.values(), *(self.forcings or {}).values()]

    @property
    def noise_key(self) -> int:
        """The initial time as a number, such as 200210240600, on which noise is keyed."""
        return int("".join(filter(str.isdigit, times.label(self.time))))


@dataclass(frozen=True)
class ForecastInputs:
    """A Dataset, bound to the forecaster and the model that will read it.

    Attributes:
        data: The recognised Dataset, with standardised times.
        layout: Where the data keeps each channel of the forecaster's state.
        stepper: The forecaster.
        model_positions: Where the state has each of the model's channels. It is empty if the
            model is not used, as with an external forecaster and no perturber.
        model: The perturbation model.
        label: The forecaster's label, which forecasts and calibrations record.
        forcings: The prescribed fields, if there are any.
        forecaster: The user's forecaster, or None for the model's own U-Net.
    """

    data: Contents
    layout: Layout
    stepper: Stepper
    model_positions: list[int]
    model: ModelParts
    label: str
    forcings: PrescribedForcings | None = None
    forecaster: Forecaster | None = None

    @classmethod
    def bind(
        cls,
        ds: xr.Dataset,
        model: ModelParts,
        forecaster: ExternalForecaster | None,
        forcings: Any = None,
        perturbs: bool = True,
    ) -> "ForecastInputs":
        """Find in ``ds`` the fields of ``forecaster``, or else of the model's own U-Net."""
        data, config, label = Contents.on_grid(ds), model.config, forecaster_label(forecaster)
        prescribed = open_forcings(forcings, data, forecaster)
        if forecaster is None:
            if model.forecaster is None:
                raise InputError(
                    f"The model {model.name} was fitted to an external forecaster, and has no "
                    "forecaster of its own. Pass that forecaster again with forecaster=."
                )
            layout = Layout.match(data, config.channels, config.grid, config.step)
            positions = list(range(len(config.channels)))
            return cls(data, layout, UNetStepper(model), positions, model, label)

        forcings_layout = prescribed.layout if prescribed else None
        layout, positions = forecaster.layout(data, forcings_layout), []
        if perturbs:
            layout, positions = _with_model_channels(data, layout, model, forecaster)
        stepper = forecaster.stepper(data, layout, forcings_layout)
        return cls(
            data, layout, stepper, positions, model, label, prescribed, forecaster.forecaster
        )

    @property
    def ds(self) -> xr.Dataset:
        return self.data.ds

    @property
    def description(self) -> ForecasterDescription:
        return self.stepper.description

    @property
    def is_external(self) -> bool:
        """Whether the forecaster is the user's, and not the model's own U-Net."""
        return self.forecaster is not None

    @cached_property
    def fingerprint(self) -> str | None:
        """What a calibration records besides the label. Compare two with `definitions_differ`."""
        return None if self.forecaster is None else calibration_fingerprint(self.forecaster)

    @cached_property
    def coefficients(self) -> Coefficients:
        """The numbers that the forecaster held when they were first asked for."""
        return coefficients_of(self.forecaster)

    def with_outputs(self, outputs: tuple[Field, ...]) -> "ForecastInputs":
        """Return these inputs with a forecaster that returns the output-only ``outputs``."""
        return replace(self, stepper=self.stepper.with_outputs(outputs))

    def require_forcings(self, time: Time, steps: int) -> None:
        """Refuse forcings that do not cover a forecast of ``steps`` steps from ``time``."""
        if self.forcings is not None:
            self.forcings.require(self._forcing_times(time, range(steps)))

    def initial_conditions(
        self,
        time: Time,
        steps: int = 0,
        member_rows: dict[int, int] | None = None,
        lagged: bool = False,
    ) -> InitialConditions:
        """Read and check what a forecast of ``steps`` steps from ``time`` needs.

        With ``lagged``, the states of the earlier initial times that the data has are read too.
        """
        description = self.description
        if not self._has_window(time):
            hours = description.step * description.history_stride / times.HOUR
            raise InputError(
                f"The forecaster takes {description.history} states {hours:g} h apart, and the "
                f"data lacks some of those that end at {times.label(time)}."
            )
        lags = [lag for lag in LAGS if lagged and self._has_window(time, lag)]
        if lagged and not lags:
            raise InputError(
                f'perturber="lagged" needs states from the {len(LAGS)} steps before '
                f"{times.label(time)}, and the data has none. "
                "Keep the earlier times, and choose the initial time with init=."
            )
        windows = {lag: self._read(self._window_times(time, lag)) for lag in (0, *lags)}
        forcings = None
        if self.forcings is not None:
            all_steps = range(-max(lags, default=0), max(steps, _LOOK_AHEAD_STEPS))
            forcings = self.forcings.read(self._forcing_times(time, all_steps))
        return InitialConditions(time, windows.pop(0), member_rows, windows, forcings)

    def _window_times(self, time: Time, lag: int = 0) -> list[Time]:
        return self.description.window_times(time - lag * self.description.step)

    def _has_window(self, time: Time, lag: int = 0) -> bool:
        window_times = times.as_index(self._window_times(time, lag))
        return bool((time_index(self.ds).get_indexer(window_times) >= 0).all())

    def _forcing_times(self, time: Time, steps: range) -> list[Time]:
        description = self.description
        return [time + step * description.step for step in description.forcing_steps(steps)]

    def _read(self, window_times: list[Time]) -> np.ndarray:
        where = f"the initial state of {times.label(window_times[-1])}"
        packed = self.layout.pack(self.ds, times.as_index(window_times))
        with reading(where):
            states = packed.values.reshape(-1, *packed.shape[-4:])
        if positions := self.model_positions:
            layout = self.layout.take(positions)
            require_perturbable(states[:, :, indexer(positions)], layout, self.model, where)
        checks.require_plausible(states, self.layout, where)
        return states


def require_perturbable(states: np.ndarray, layout: Layout, model: ModelParts, where: str) -> None:
    """Refuse ``states`` of the model's channels that have gaps, or are far outside its range.

    A field that the model knows to be masked, such as sea temperature, needs one valid point.
    """
    for index, channel in enumerate(layout.channels):
        values = states[..., index : index + 1, :, :]
        if channel.name in model.config.masked:
            values = np.fmax.reduce(abs(values), (-2, -1), keepdims=True)
        checks.require_finite(values, layout.take([index]), where)
    checks.require_in_range(states, layout, model.statistics.ranges.cpu().numpy(), where)


# The name of a variable in the data, and the index of a level. Fields are compared by this,
# because a variable that xdef does not know may have a different channel key in each layout.
_Location = tuple[Hashable, int | None]


def _with_model_channels(
    data: Contents, layout: Layout, model: ModelParts, external: ExternalForecaster
) -> tuple[Layout, list[int]]:
    """Give the state's fields the model's names and units, wherever the model knows them.

    Returns the new layout, and the position of each of the model's channels in it.
    """
    config, forecaster = model.config, external.forecaster
    state = [(field.name, field.level_index) for field in layout.fields]
    perturbed = _by_location(Layout.match(data, config.channels, config.grid, forecaster.step))
    if missing := [
        channel.name for location, channel in perturbed.items() if location not in state
    ]:
        raise InputError(
            f"The model {model.name} perturbs {listing(missing)}, which {forecaster.name} "
            "does not forecast. Fit a model to it with xdef.fit(data, forecaster=...)."
        )
    coverage = config.calibration.coverage if config.calibration else None
    calibrated: dict[_Location, Channel] = {}
    for scored in coverage.fields if coverage else ():
        if scored.channel not in layout.channels:
            with contextlib.suppress(InputError):  # this data lacks the field
                calibrated |= _by_location(
                    Layout.match(data, [scored.channel], None, forecaster.step)
                )
    known = calibrated | perturbed
    channels = [known.get(*pair) for pair in zip(state, layout.channels, strict=True)]
    return Layout.match(data, channels, None, forecaster.step), list(map(state.index, perturbed))


def _by_location(layout: Layout) -> dict[_Location, Channel]:
    pairs = zip(layout.fields, layout.channels, strict=True)
    return {(field.name, field.level_index): channel for field, channel in pairs}
