"""The user's ``forcings``: fields that are given through a forecast, and not forecast."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdef._core.errors import InputError
from xdef._core.files import reading
from xdef._data.packing import checks
from xdef._data.packing.layout import Layout
from xdef._data.reading.sources import open_dataset
from xdef._data.recognition import axes, times
from xdef._data.recognition.fields import recognise
from xdef._data.recognition.tidy import tidy, time_index
from xdef._data.recognition.times import Time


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
        if ds.sizes.get(axes.member_dimension(ds), 1) > 1:
            raise InputError("The forcings are an ensemble. Select one member, for all to share.")
        fields = recognise(ds, axes.Horizontal.find(ds))
        if not fields:
            raise InputError("The forcings hold no variable over latitude and longitude.")
        channels = list({field.channel.key: field.channel for field in fields}.values())
        grid = axes.Horizontal.find(data).grid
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
