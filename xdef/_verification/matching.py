"""Reads reference data in a forecast's own names, units, levels and places.

*Reference data* is whatever a forecast is set beside: the truth, a climatology or a second
forecast. A `ReferenceReader` matches each variable of the forecast with the reference's fields
once, as a `VariableMatch`. To read the variable for some initial times and leads, it then

1. reads the matched fields at the valid times, and at the earlier times that any window needs,
2. averages them onto the forecast's grid, or picks the forecast's stations,
3. applies the post-processing steps that the forecast went through, and
4. converts the result to the forecast's units.

So a daily maximum of wind speed at an airport is made from the truth's two wind components just as
it was made from the forecast's.
"""

import datetime
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import coordinates, post_processing, times
from xdef._conventions.contents import ChannelMatch, Contents
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import DEFAULT_PERIOD, Forecast
from xdef._conventions.places import STATION, Stations
from xdef._conventions.post_processing import Anomaly, Derivation, Interpolated, Step, Window
from xdef._conventions.time_axis import time_index
from xdef._conventions.time_coordinates import later
from xdef._conventions.variables import PRECIPITATION, plausible_mean
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing
from xdef._core.files import reading
from xdef._packing import checks
from xdef._packing.regrid import PointMap, StationInterpolation, point_map, take_or_nan

_DAY = datetime.timedelta(days=1)
# How many times of station data are checked for plausibility. One time of a grid is enough.
_CHECKED_STATION_TIMES = 1000


@dataclass(frozen=True)
class VariableMatch:
    """How one variable of a forecast is made from reference data.

    Attributes:
        inputs: The reference's fields that are read: one for each level, or two for a derivation.
        standard: The same in standard units, for checks. None if the reference is post-processed.
        steps: The post-processing steps that remain to be applied.
        levels: For each level of the variable, its index among the levels made, or -1.
        conversions: Scales and offsets, ``(2, level)``, from the variable's units to the inputs'.
        level_dim: The variable's dimension of levels, if it has one.
        points: Moves the reference to the forecast's points.
    """

    inputs: ChannelMatch
    standard: ChannelMatch | None
    steps: list[Step]
    levels: np.ndarray
    conversions: np.ndarray
    level_dim: Hashable | None
    points: PointMap

    @classmethod
    def of(
        cls, forecast: Forecast, name: Hashable, reference: Contents, points: PointMap, role: str
    ) -> "VariableMatch | None":
        """Match the variable ``name``, or return None if the reference has no level of it."""
        fields, by_level = forecast.variables[name], input_channels(forecast, name, reference)
        if not (channels := [channel for level in by_level for channel in level]):
            return None
        period = fields[0].period or DEFAULT_PERIOD
        is_derived = any(len(level) > 1 for level in by_level)
        inputs = standard = reference.match(channels, period, role)
        applied = post_processing.steps_of(inputs.fields[0].attrs)
        applied = post_processing.without_interpolation(applied)
        conversions = np.array([[1.0], [0.0]]).repeat(len(fields), 1)
        units = {field.stated_units for field in (*fields, *inputs.fields)}
        if not is_derived and len(units) == 1 and all(units):
            # Converting there and back would round, and move a value off a threshold it equals.
            unconverted = (replace(channel, units=fields[0].stated_units) for channel in channels)
            inputs = replace(inputs, channels=tuple(unconverted))
        elif not is_derived:
            own_channels = [field.channel for field in fields]
            conversions = forecast.only([name]).match(own_channels, period).conversions
            if applied and (conversions[1].any() or inputs.conversions[1].any()):
                raise InputError(f"Give {name} the same units in the {role}.")
        is_present = np.array([bool(level) for level in by_level])
        return cls(
            inputs=inputs,
            standard=None if applied else standard,
            steps=_remaining_steps(fields[0], applied, is_derived, role),
            levels=np.where(is_present, is_present.cumsum() - 1, -1),
            conversions=conversions,
            level_dim=None if fields[0].level_index is None else fields[0].level_name,
            points=points,
        )

    @property
    def names(self) -> list[Hashable]:
        """The reference's variables that are read."""
        return list(dict.fromkeys(field.name for field in self.inputs.fields))

    def times_needed(self, valid: xr.Variable) -> xr.Variable:
        """Return the times to read for the ``valid`` times, with a dimension for each window."""
        for index, step in enumerate(self.steps):
            if isinstance(step, Window):
                valid = earlier(valid, step.offsets, f"window {index}")
        return valid

    def make(self, values: xr.Variable, cases: xr.Dataset) -> xr.Variable:
        """Make the variable from its inputs at `times_needed`, over the dimension ``channel``.

        ``cases`` is the part of the forecast in question, which holds an anomaly's climatology.
        """
        field = self.inputs.fields[0]
        if not isinstance(self.points, StationInterpolation):
            values = self.points.apply(values, field)
        for index, step in enumerate(self.steps):
            if isinstance(step, Window):
                dim = f"window {index}"
                values = step.combine([values.isel({dim: at}) for at in range(values.sizes[dim])])
            elif isinstance(step, Derivation):
                values = step.combine(*(values.isel(channel=slice(at, None, 2)) for at in (0, 1)))
            elif isinstance(step, Interpolated):
                values = self._interpolated(values, step.method)
        values = self._in_forecast_units(self._interpolated(values, "linear"))
        if self.steps and isinstance(last := self.steps[-1], Anomaly):
            values = values - cases[last.coordinate].variable
        return values

    def _interpolated(self, values: xr.Variable, method: str) -> xr.Variable:
        """Interpolation does not commute with a maximum or a speed, so it keeps its turn."""
        if STATION in values.dims or not isinstance(self.points, StationInterpolation):
            return values
        return replace(self.points, method=method).apply(values, self.inputs.fields[0])

    def _in_forecast_units(self, values: xr.Variable) -> xr.Variable:
        """Convert the units, and turn ``channel`` into the variable's own levels."""
        values = take_or_nan(values, "channel", self.levels)
        scale, offset = self.conversions.astype("float32")
        if (scale != 1).any() or offset.any():
            values = (values - xr.Variable("channel", offset)) / xr.Variable("channel", scale)
        if self.level_dim is None:
            return values.isel(channel=0)
        dims = [self.level_dim if dim == "channel" else dim for dim in values.dims]
        return xr.Variable(dims, values.data)


def input_channels(
    forecast: Forecast, name: Hashable, reference: Contents
) -> list[Sequence[Channel]]:
    """List, for each level of a forecast's variable, the channels of the reference that make it.

    A wind speed or a thickness takes two channels where the reference has both. Otherwise a level
    takes its own channel, or none if the reference lacks it.
    """
    array = forecast.ds[name]
    pressure = coordinates.pressure_axis(array)
    levels = pressure[1].tolist() if pressure else [None]
    for step in post_processing.steps_of(array.attrs):
        if isinstance(step, Derivation):
            pairs = [step.inputs(level) for level in levels]
            complete = [() if reference.missing(pair) else pair for pair in pairs]
            if any(complete):
                return [*complete]
    channels = [field.channel for field in forecast.variables[name]]
    if pressure and channels[0].level is None and reference.missing(channels):
        # The variable is unknown to xdef, and the user has selected one level of it.
        channels = [replace(channels[0], level=levels[0])]
    return [[] if reference.missing([channel]) else [channel] for channel in channels]


def _remaining_steps(field: Field, applied: list[Step], is_derived: bool, role: str) -> list[Step]:
    """Return the steps of the forecast's ``field``, less those ``applied`` to the reference."""

    def is_needed(step: Step) -> bool:
        if isinstance(step, Derivation):  # unless the reference holds the speed or thickness itself
            return is_derived
        # A total is read over its whole period, from hourly, daily or running totals alike.
        return not (isinstance(step, Window) and step.method == field.method == "sum")

    steps = [step for step in post_processing.steps_of(field.attrs) if is_needed(step)]
    applied = [step for step in applied if is_needed(step)]
    expected = post_processing.without_interpolation(steps)
    if len(applied) > len(expected) or not all(map(_is_same_step, expected, applied)):
        raise InputError(
            f"{field.name} holds {post_processing.in_words(applied)} in the {role}, but "
            f"{post_processing.in_words(expected)} in the forecast."
        )
    for step in expected[: len(applied)]:
        steps.remove(step)
    return steps


def _is_same_step(first: Step, second: Step) -> bool:
    return first == second or (isinstance(first, Anomaly) and isinstance(second, Anomaly))


def earlier(valid: xr.Variable, offsets: Sequence[datetime.timedelta], dim: str) -> xr.Variable:
    """Subtract each offset from each date or lead. The offsets lie along a new first ``dim``."""
    back = xr.Variable(dim, pd.to_timedelta(list(offsets)).values)
    return later(valid, -back).transpose(dim, ...)


class ReferenceReader:
    """Reads a time series of reference data for parts of one forecast.

    A subclass with another axis than time overrides `axis`, `index` and `series`.

    Args:
        forecast: The forecast, on the points that are scored.
        reference: The reference data, with sorted and unique times.
        role: What messages call the reference data, such as ``"truth"``.
        partial: Whether it may lack some of the forecast's variables.
    """

    axis: ClassVar[str] = "time"

    def __init__(
        self, forecast: Forecast, reference: Contents, role: str, partial: bool = False
    ) -> None:
        self.reference, self.role = reference, role
        points = point_map(reference.space, forecast.space, role)
        self.matches = {
            name: match
            for name in forecast.variables
            if (match := VariableMatch.of(forecast, name, reference, points, role))
        }
        absent = sorted(str(name) for name in forecast.variables if name not in self.matches)
        if absent and not (partial and self.matches):
            raise InputError(
                f"The {role} lacks {listing(absent)}. It has "
                f"{listing(field.channel.name for field in reference.fields)}. "
                "Select the variables that both have."
            )

    @classmethod
    def checked(
        cls, forecast: Forecast, reference: Contents, role: str, partial: bool = False
    ) -> Self:
        """Make a reader, and refuse data of other times, an ensemble, or implausible values."""
        index, valid = time_index(reference.ds), forecast.ds["valid_time"].values
        found = _indices(_time_keys(index), valid)
        if (found < 0).all():
            raise InputError(
                f"The {role} has {times.extent(index)}, and none of the forecast's valid times, "
                f"{times.extent(times.as_index(valid.ravel()))}."
            )
        reader = cls(forecast, reference, role, partial)
        for match in reader.matches.values():
            ds = reference.ds[match.names]
            if ds.sizes.get(reference.member, 1) > 1:
                raise InputError(f"The {role} is an ensemble. Select one member of it first.")
            reader.require_plausible(match, ds, index[np.unique(found[found >= 0])])
        return reader

    @property
    def variables(self) -> list[Hashable]:
        """The forecast's variables that can be read."""
        return list(self.matches)

    @property
    def values_per_time(self) -> int:
        """How many of the reference's values are read for one valid time."""
        points = math.prod(self.reference.ds.sizes[dim] for dim in self.reference.space.dims)
        return points * sum(len(match.inputs.channels) for match in self.matches.values())

    @cached_property
    def index(self) -> pd.Index:
        """The reference's times."""
        return time_index(self.reference.ds)

    @cached_property
    def _keys(self) -> np.ndarray:
        return _time_keys(self.index)

    def has(self, valid: xr.Variable) -> np.ndarray:
        """Return whether the reference has each of these times."""
        return _indices(self._keys, valid.values) >= 0

    def read(self, cases: xr.Dataset, valid: xr.Variable | None = None) -> xr.Dataset:
        """Read the reference for ``cases``, a selection of the forecast's initial times and leads.

        Args:
            cases: That part of the forecast.
            valid: The times to read. By default, the valid times of ``cases``.

        Returns:
            The forecast's variables with no coordinates. They are NaN where the reference has no
            value, and lazy if the reference is.
        """
        valid = cases["valid_time"].variable if valid is None else valid
        variables = {}
        for name, match in self.matches.items():
            values = match.make(self._inputs_at(match, cases, match.times_needed(valid)), cases)
            order = dict.fromkeys(["member", *cases[name].dims])
            variables[name] = values.transpose(..., *order, missing_dims="ignore")
        return xr.Dataset(variables)

    def series(
        self, match: VariableMatch, cases: xr.Dataset, needed: xr.Variable
    ) -> tuple[xr.Dataset, pd.Index]:
        """Return the data to read the ``needed`` times from, and its index along `axis`."""
        return self.reference.ds[match.names], self.index

    def _inputs_at(
        self, match: VariableMatch, cases: xr.Dataset, needed: xr.Variable
    ) -> xr.Variable:
        """Read each distinct time once, and arrange the values as ``needed`` is arranged."""
        ds, index = self.series(match, cases, needed)
        keys = self._keys if index is self.__dict__.get("index") else _time_keys(index)
        found = _indices(keys, needed.values).ravel()
        distinct = np.unique(found[found >= 0]) if (found >= 0).any() else np.array([0])
        values = match.inputs.read(ds, index[distinct], ("init", self.axis))
        if values.sizes.get("member") == 1:
            values = values.isel(member=0)
        rows = np.where(found < 0, -1, np.searchsorted(distinct, found))
        values, at = take_or_nan(values, self.axis, rows), values.dims.index(self.axis)
        dims = (*values.dims[:at], *needed.dims, *values.dims[at + 1 :])
        shape = (*values.shape[:at], *needed.shape, *values.shape[at + 1 :])
        return xr.Variable(dims, values.data.reshape(shape))

    def require_plausible(self, match: VariableMatch, ds: xr.Dataset, when: pd.Index) -> None:
        """Refuse values that no weather has at the first of the times ``when``."""
        if (standard := match.standard) is None:
            return
        at_stations, where = isinstance(self.reference.space, Stations), f"the {self.role}"
        with reading(where):
            values = standard.read(ds, when[: _CHECKED_STATION_TIMES if at_stations else 1])
            values = values.isel(member=0, missing_dims="ignore")
            if not isinstance(match.points.target, Stations):
                values = match.points.apply(values, standard.fields[0])
            # At stations, all times together stand in for a map.
            states = (values.transpose("channel", ...) if at_stations else values).values
        if standard.channels[0].variable == PRECIPITATION:  # its bounds are those of one day
            states = states * min(1, _DAY / standard.step)
        checks.require_plausible(states, standard, where)
        if at_stations:
            _require_no_fill_values(states, standard, where)


def _require_no_fill_values(states: np.ndarray, match: ChannelMatch, where: str) -> None:
    """One -9999 among many observations spoils a score, though it hardly moves their mean."""
    for values, channel, field in zip(states, match.channels, match.fields, strict=True):
        low, high = plausible_mean(channel) or (-np.inf, np.inf)
        high = np.inf if channel.variable == PRECIPITATION else high
        if (wrong := values[(values < low) | (values > high)]).size:
            raise InputError(
                f"{field.name} reaches {wrong[0]:.5g} {channel.units} in {where}, which no weather "
                "does. If that marks a gap, make it NaN."
            )


def _time_keys(values: pd.Index | np.ndarray) -> np.ndarray:
    """Number dates or leads in their order. A date has the same number in every calendar."""
    if values.dtype.kind == "m":
        return np.asarray(values).astype("m8[s]").astype("int64")
    index, keys = times.as_index(values), np.zeros(len(values), "int64")
    for part in ("year", "month", "day", "hour", "minute"):
        keys = 100 * keys + np.asarray(getattr(index, part), "int64")
    return keys


def _indices(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Find each of ``values`` among the sorted `_time_keys`. The index is -1 where it is absent."""
    sought = _time_keys(values.ravel()).reshape(values.shape)
    nearest = np.searchsorted(keys, sought).clip(max=len(keys) - 1)
    return np.where(keys[nearest] == sought, nearest, -1)
