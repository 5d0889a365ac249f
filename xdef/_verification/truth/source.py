"""Makes one variable of a forecast from other data, by the steps that the forecast went through."""

import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._data.packing.layout import Layout
from xdef._data.recognition import axes, times
from xdef._data.recognition.variables import PRECIPITATION
from xdef._verification.forecasts import recipe
from xdef._verification.forecasts.regrid import Interpolation, mapped
from xdef._verification.forecasts.space import STATION, Space, Stations, from_grid


@dataclass(frozen=True)
class Source:
    """What makes one variable of a forecast from other data."""

    layout: Layout  # of the channels that are read, in the data
    checked: Layout | None  # the same in standard units, unless the data is no plain weather
    steps: list[recipe.Step]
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
            if isinstance(step, recipe.Window):
                valid = shifted(valid, step.offsets, f"window {index}")
        return valid

    def made(self, packed: xr.Variable, cases: xr.Dataset) -> xr.Variable:
        """The variable, from the channels at `sampled` times. ``cases`` holds its climatology."""
        values = packed if self.stations is None else from_grid(packed, self.stations)
        for index, step in enumerate(self.steps):
            if isinstance(step, recipe.Window):
                dim = f"window {index}"
                values = step.combine([values.isel({dim: at}) for at in range(values.sizes[dim])])
            elif isinstance(step, recipe.Derivation):
                values = step.combine(*(values.isel(channel=slice(at, None, 2)) for at in (0, 1)))
            elif isinstance(step, recipe.Interpolated):
                values = self._interpolated(values, step.method)
        values = self._spelled(values)
        if self.steps and isinstance(last := self.steps[-1], recipe.Anomaly):
            values = values - cases[last.coordinate].variable
        return values

    def _interpolated(self, values: xr.Variable, method: str) -> xr.Variable:
        if STATION in values.dims or not isinstance(self.space, Stations):
            return values
        plain = axes.Horizontal.of(self.layout.grid)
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
        if isinstance(self.space, axes.Horizontal):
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
