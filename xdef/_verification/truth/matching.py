"""Finds what each variable of a forecast can be made from, in other data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xdef._core.channel import Channel
from xdef._core.errors import InputError
from xdef._data.packing.layout import Layout
from xdef._data.recognition import axes, fields, times
from xdef._data.recognition.fields import Field
from xdef._data.recognition.units import is_rate
from xdef._data.recognition.variables import PRECIPITATION
from xdef._verification.forecasts import recipe
from xdef._verification.forecasts.recipe import Anomaly, Derivation, Step, Window
from xdef._verification.forecasts.selection import period_of
from xdef._verification.forecasts.space import Space, Stations, as_grid, held_fields, space_of
from xdef._verification.truth.source import Source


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
        done = recipe.without_places(recipe.steps_of(self.data[found[0].name].attrs))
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
        pressure = axes.pressure_axis(array)
        levels = pressure[1].tolist() if pressure else [None]
        for step in recipe.steps_of(array.attrs):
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
        steps = recipe.steps_of(array.attrs)
        if not derived:  # the data has the speed or the thickness itself
            steps, done = ([s for s in x if not _is_derivation(s)] for x in (steps, done))
        if field.channel.variable == PRECIPITATION and not is_rate(field.units):
            # Layout makes up a total from any that the data has: hourly, daily or running.
            steps, done = ([s for s in x if not _is_sum(s)] for x in (steps, done))
        ours = recipe.without_places(steps)
        if len(done) > len(ours) or not all(map(_alike, ours, done)):
            raise InputError(
                f"{array.name} holds {recipe.in_words(done)} in the {self.role}, but "
                f"{recipe.in_words(ours)} in the forecast."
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
