"""Reads a series in time at the valid times of a forecast, a piece at a time."""

import datetime
from collections.abc import Hashable, Mapping
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError, listing
from xdef._core.files import reading
from xdef._data.packing import checks
from xdef._data.packing.layout import Layout
from xdef._data.recognition import axes, times
from xdef._data.recognition.tidy import time_index
from xdef._data.recognition.variables import PRECIPITATION, plausible_mean
from xdef._verification.forecasts.selection import forecast_fields
from xdef._verification.forecasts.space import space_of
from xdef._verification.truth.matching import Matcher
from xdef._verification.truth.source import Source

_DAY = datetime.timedelta(days=1)
_CHECKED_TIMES = 1000  # of stations, where one time says little


class Reader:
    """Tidy ``data`` in the names, units and places of ``forecast``, and made as that was.

    It is refused if it lacks a variable, unless it may be ``partial``.
    """

    def __init__(
        self, forecast: xr.Dataset, data: xr.Dataset, role: str, partial: bool = False
    ) -> None:
        matcher = Matcher(data, space_of(forecast), role)
        self.data, self.role, self.index = matcher.data, role, time_index(data)
        self._keys = _keys(self.index)
        held = forecast_fields(forecast)
        found = {name: matcher.source(forecast[name], own) for name, own in held.items()}
        self.sources = {name: source for name, source in found.items() if source is not None}
        absent = sorted(str(name) for name in held if name not in self.sources)
        if absent and not (partial and self.sources):
            raise InputError(
                f"The {role} lacks {listing(absent)}. It has "
                f"{listing(field.channel.name for field in matcher.held)}. "
                "Select the variables that both have."
            )

    def has(self, valid: xr.Variable) -> np.ndarray:
        """Whether the data has each of these times."""
        return _positions(self._keys, valid.values) >= 0

    @classmethod
    def of_one_series(
        cls, forecast: xr.Dataset, data: xr.Dataset, role: str, partial: bool = False
    ) -> Self:
        """It refuses data of other times, of several members, or in wrong units."""
        index, valid = time_index(data), forecast["valid_time"].values
        found = _positions(_keys(index), valid)
        if (found < 0).all():
            raise InputError(
                f"The {role} has {times.extent(index)}, and none of the forecast's valid times, "
                f"{times.extent(times.as_index(valid.ravel()))}."
            )
        reader = cls(forecast, data, role, partial)
        for source in reader.sources.values():
            own = reader.data[source.names]
            if own.sizes.get(axes.member_dimension(own), 1) > 1:
                raise InputError(f"The {role} is an ensemble. Select one member of it first.")
            reader.require_plausible(source, own, index[np.unique(found[found >= 0])])
        return reader

    def require_plausible(self, source: Source, data: xr.Dataset, when: pd.Index) -> None:
        if (layout := source.checked) is None:
            return
        where, count = f"the {self.role}", 1 if source.stations is None else _CHECKED_TIMES
        with reading(where):
            states = layout.pack(data, when[:count]).isel(member=0, missing_dims="ignore").values
        if layout.channels[0].variable == PRECIPITATION:  # its bounds are those of a day
            states = states * min(1, _DAY / layout.step)
        if source.stations is not None:
            states = states[:, :, 0].swapaxes(0, 1)[None]  # as one plane, over time and station
        checks.require_plausible(states, layout, where)
        if source.stations is not None:
            _require_no_fill_values(states[0], layout, where)

    def read(self, cases: xr.Dataset, valid: xr.Variable | None = None) -> xr.Dataset:
        """At the valid times of ``cases``, which is a selection of the forecast, or at ``valid``.

        It has no coordinates, is NaN where the data has nothing, and is lazy where the data is.
        """
        valid = cases["valid_time"].variable if valid is None else valid
        made = {}
        for name, source in self.sources.items():
            wanted = source.sampled(valid)
            values = source.made(self._packed(source, cases, wanted), cases)
            order = dict.fromkeys(["member", *cases[name].dims])
            made[name] = values.transpose(..., *order, missing_dims="ignore")
        return xr.Dataset(made)

    def series(self, source: Source, cases: xr.Dataset, wanted: xr.Variable) -> xr.Dataset:
        """The data to read the times ``wanted`` from."""
        return self.data

    def _packed(self, source: Source, cases: xr.Dataset, wanted: xr.Variable) -> xr.Variable:
        data = self.series(source, cases, wanted)
        index = self.index if data is self.data else time_index(data)
        found = _positions(self._keys if data is self.data else _keys(index), wanted.values).ravel()
        needed = np.unique(found[found >= 0]) if (found >= 0).any() else np.array([0])
        packed = source.layout.pack(data[source.names], index[needed], ("init", "time")).variable
        if packed.sizes.get("member") == 1:
            packed = packed.isel(member=0)
        rows = np.searchsorted(needed, found).clip(max=len(needed) - 1)
        if not np.array_equal(rows, np.arange(len(needed))):
            packed = packed.isel(time=rows)
        if (found < 0).any():
            packed = packed * xr.Variable("time", np.where(found < 0, np.nan, 1).astype("float32"))
        return _unravelled(packed, wanted.sizes)


def _unravelled(packed: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    at = packed.dims.index("time")
    dims = (*packed.dims[:at], *sizes, *packed.dims[at + 1 :])
    shape = (*packed.shape[:at], *sizes.values(), *packed.shape[at + 1 :])
    return xr.Variable(dims, packed.data.reshape(shape))


def _keys(index: pd.Index) -> np.ndarray:
    """Times as numbers in their order, which are equal for the same date in any calendar."""
    keys = np.zeros(len(index), "int64")
    for part in ("year", "month", "day", "hour", "minute"):
        keys = 100 * keys + np.asarray(getattr(index, part), "int64")
    return keys


def _positions(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    own = _keys(times.as_index(wanted.ravel())).reshape(wanted.shape)
    nearest = np.searchsorted(keys, own).clip(max=len(keys) - 1)
    return np.where(keys[nearest] == own, nearest, -1)


def _require_no_fill_values(states: np.ndarray, layout: Layout, where: str) -> None:
    """One -9999 among many observations spoils a score, and hardly moves their mean."""
    for values, channel, field in zip(states, layout.channels, layout.fields, strict=True):
        low, high = plausible_mean(channel) or (-np.inf, np.inf)
        high = np.inf if channel.variable == PRECIPITATION else high
        if (wrong := values[(values < low) | (values > high)]).size:
            raise InputError(
                f"{field.name} reaches {wrong[0]:.5g} {channel.units} in {where}, which no weather "
                "does. If that marks a gap, make it NaN."
            )
