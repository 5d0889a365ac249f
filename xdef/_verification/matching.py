"""Finds what each variable of a forecast can be made from, in other data.

Makes one variable of a forecast from other data, by the steps that the forecast went through.
"""

import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, fields, post_processing, times
from xdef._conventions.fields import Field
from xdef._conventions.forecast_variables import period_of
from xdef._conventions.places import (
    STATION,
    Space,
    Stations,
    as_grid,
    from_grid,
    held_fields,
    space_of,
)
from xdef._conventions.post_processing import Anomaly, Derivation, Step, Window
from xdef._conventions.units import is_rate
from xdef._conventions.variables import PRECIPITATION
from xdef._core.channel import Channel
from xdef._core.errors import InputError
from xdef._packing.layout import Layout
from xdef._packing.regrid import Interpolation, mapped


@dataclass(frozen=True)
class Source:
    """What makes one variable of a forecast from other data."""

    layout: Layout  # of the channels that are read, in the data
    checked: Layout | None  # the same in standard units, unless the data is no plain weather
    steps: list[post_processing.Step]
    levels: np.ndarray  # for each of the variable's levels, its place among those made, or -1
    conversions: np.ndarray  # scales and offsets, (2, level), from the variable's units
    level_dim: Hashable | None
    space: Space
    stations: np.ndarray | None  # where the data is at stations, the position of each in it

    @property
    def names(self) -> list[Hashable]:
        """The variables of the data that are read."""
        return list(dict.fromkeys(field.name for field in self.layout.fields))

    @property
    def is_precipitation(self) -> bool:
        return self.layout.channels[0].variable == PRECIPITATION

    def sampled(self, valid: xr.Variable) -> xr.Variable:
        """The times to read for the valid times, with a dimension for each window."""
        for index, step in enumerate(self.steps):
            if isinstance(step, post_processing.Window):
                valid = shifted(valid, step.offsets, f"window {index}")
        return valid

    def made(self, packed: xr.Variable, cases: xr.Dataset) -> xr.Variable:
        """The variable, from the channels at `sampled` times. ``cases`` holds its climatology."""
        values = packed if self.stations is None else from_grid(packed, self.stations)
        for index, step in enumerate(self.steps):
            if isinstance(step, post_processing.Window):
                dim = f"window {index}"
                values = step.combine([values.isel({dim: at}) for at in range(values.sizes[dim])])
            elif isinstance(step, post_processing.Derivation):
                values = step.combine(*(values.isel(channel=slice(at, None, 2)) for at in (0, 1)))
            elif isinstance(step, post_processing.Interpolated):
                values = self._interpolated(values, step.method)
        values = self._spelled(values)
        if self.steps and isinstance(last := self.steps[-1], post_processing.Anomaly):
            values = values - cases[last.coordinate].variable
        return values

    def _interpolated(self, values: xr.Variable, method: str) -> xr.Variable:
        if STATION in values.dims or not isinstance(self.space, Stations):
            return values
        plain = coordinates.Horizontal.of(self.layout.grid)
        function = Interpolation.between(plain, self.space, method)
        return mapped(values, function, plain.dims, {STATION: len(self.space.names)})

    def _spelled(self, values: xr.Variable) -> xr.Variable:
        """In the variable's own levels, units and orientation."""
        values = self._interpolated(values, "linear")
        if not np.array_equal(self.levels, np.arange(values.sizes["channel"])):
            values = values.isel(channel=self.levels.clip(min=0))
        scale, offset = self.conversions.astype("float32")
        scale[self.levels < 0] = np.nan
        if (scale != 1).any() or offset.any():
            values = (values - xr.Variable("channel", offset)) / xr.Variable("channel", scale)
        names: dict[Hashable, Hashable] = {"channel": self.level_dim}
        if isinstance(self.space, coordinates.Horizontal):
            orders = {"latitude": self.space.user_rows, "longitude": self.space.user_columns}
            for dim, order in orders.items():
                if not np.array_equal(order, np.arange(len(order))):
                    values = values.isel({dim: order})
            names |= zip(orders, self.space.dims, strict=True)
        values = values.isel(channel=0) if self.level_dim is None else values
        return xr.Variable([names.get(dim, dim) for dim in values.dims], values.data)


def shifted(valid: xr.Variable, offsets: Sequence[datetime.timedelta], dim: str) -> xr.Variable:
    """Each time less each offset, along a new first dimension, in any calendar."""
    index = times.as_index(valid.values.ravel())
    earlier = np.array([np.asarray(index - offset) for offset in offsets])
    return xr.Variable((dim, *valid.dims), earlier.reshape(len(offsets), *valid.shape))


class Matcher:
    """Matches the variables of a forecast in ``space`` with the fields of ``data``."""

    def __init__(self, data: xr.Dataset, space: Space, role: str) -> None:
        self.data, self.held, self.space, self.role = as_grid(data), held_fields(data), space, role
        self.stations: np.ndarray | None = None
        if isinstance(theirs := space_of(data), Stations):
            if not isinstance(space, Stations):
                raise InputError(f"The {role} is at stations, and the forecast is on a grid.")
            self.stations = space.among(theirs)
            if (self.stations < 0).all():
                raise InputError(f"The {role} has no station at any of the forecast's places.")

    def source(self, array: xr.DataArray, own: list[Field]) -> Source | None:
        """For ``array``, whose fields are ``own``. None if the data has no level of it."""
        inputs = self.inputs(array, own)
        if not (read := [channel for each in inputs for channel in each]):
            return None
        period, derived = period_of(own), any(len(each) > 1 for each in inputs)
        found = fields.find(self.held, read, self.role, period / times.HOUR)
        done = post_processing.without_places(
            post_processing.steps_of(self.data[found[0].name].attrs)
        )
        data = self.data[list(dict.fromkeys(field.name for field in found))]
        grid = None if isinstance(self.space, Stations) else self.space.grid
        layout = checked = Layout.match(data, read, grid, period, self.role)
        conversions = np.array([[1.0], [0.0]]).repeat(len(own), 1)
        units = {field.stated_units for field in (*own, *found)}
        if not derived and len(units) == 1 and all(units):
            # There and back would round, and move a value across a threshold that it equals.
            channels = tuple(replace(channel, units=own[0].stated_units) for channel in read)
            layout = replace(layout, channels=channels)
        elif not derived:
            ours = as_grid(array.to_dataset())
            conversions = Layout.match(ours, [f.channel for f in own], None, period).conversions
            if done and (conversions[1].any() or layout.conversions[1].any()):
                raise InputError(f"Give {array.name} the same units in the {self.role}.")
        present = np.array([bool(each) for each in inputs])
        return Source(
            layout=layout,
            checked=None if done else checked,
            steps=self._pending(array, own[0], done, derived),
            levels=np.where(present, present.cumsum() - 1, -1),
            conversions=conversions,
            level_dim=None if own[0].level_index is None else own[0].level_name,
            space=self.space,
            stations=self.stations,
        )

    def inputs(self, array: xr.DataArray, own: list[Field]) -> list[Sequence[Channel]]:
        """For each level, the channels that it is derived from, or its own, or none."""
        pressure = coordinates.pressure_axis(array)
        levels = pressure[1].tolist() if pressure else [None]
        for step in post_processing.steps_of(array.attrs):
            if isinstance(step, Derivation):
                pairs = [step.inputs(level) for level in levels]
                whole = [() if fields.lacking(self.held, pair) else pair for pair in pairs]
                if any(whole):
                    return [*whole]
        channels = [field.channel for field in own]
        if pressure and channels[0].level is None and fields.lacking(self.held, channels):
            # An unknown variable, of which the user selected one level.
            channels = [replace(channels[0], level=levels[0])]
        return [[] if fields.lacking(self.held, [each]) else [each] for each in channels]

    def _pending(
        self, array: xr.DataArray, field: Field, done: list[Step], derived: bool
    ) -> list[Step]:
        """The forecast's steps, less those that the data has been through."""
        steps = post_processing.steps_of(array.attrs)
        if not derived:  # the data has the speed or the thickness itself
            steps, done = ([s for s in x if not _is_derivation(s)] for x in (steps, done))
        if field.channel.variable == PRECIPITATION and not is_rate(field.units):
            # Layout makes up a total from any that the data has: hourly, daily or running.
            steps, done = ([s for s in x if not _is_sum(s)] for x in (steps, done))
        ours = post_processing.without_places(steps)
        if len(done) > len(ours) or not all(map(_alike, ours, done)):
            raise InputError(
                f"{array.name} holds {post_processing.in_words(done)} in the {self.role}, but "
                f"{post_processing.in_words(ours)} in the forecast."
            )
        for step in ours[: len(done)]:
            steps.remove(step)
        return steps


def _is_derivation(step: Step) -> bool:
    return isinstance(step, Derivation)


def _is_sum(step: Step) -> bool:
    return isinstance(step, Window) and step.method == "sum"


def _alike(ours: Step, theirs: Step) -> bool:
    return ours == theirs or (isinstance(ours, Anomaly) and isinstance(theirs, Anomaly))
