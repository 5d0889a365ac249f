"""Reads a climatology at the valid times of a forecast.

A climatology is either a time series, like the truth, or it is *cyclic*: its dimensions are some
of ``hour``, ``dayofyear``, ``month`` and ``season``, as xarray's ``groupby`` leaves them. A cyclic
climatology is looked up by the calendar. Thresholds that vary through the year use the same
look-up, `at_dates`.
"""

import datetime
import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, post_processing, times
from xdef._conventions.contents import ChannelMatch, Contents
from xdef._conventions.forecasts import Forecast
from xdef._conventions.places import with_stations
from xdef._conventions.time_axis import standardise_times
from xdef._conventions.time_coordinates import later
from xdef._core.errors import InputError, listing
from xdef._io.forecasts import Openable
from xdef._io.sources import open_dataset
from xdef._verification.matching import NO_LEAD, ReferenceReader

CYCLES = ("hour", "dayofyear", "month", "season")
_DAY = datetime.timedelta(days=1)
_ROLE = "climatology"
_TIMES_IN_A_CHUNK = 8


class Climatology(ReferenceReader):
    """A climatology that is a time series. `open` returns this or a `CyclicClimatology`."""

    @staticmethod
    def open(forecast: Forecast, source: Openable, lazy: bool = False) -> "Climatology":
        """Open the climatology of ``forecast``. With ``lazy``, it is read through dask."""
        ds = with_stations(open_dataset(source))
        ds = ds.chunk() if lazy else ds
        if "time" in ds.dims:
            return Climatology.checked(forecast, Contents.of(standardise_times(ds)), _ROLE)
        dates = [name for name, coord in ds.coords.items() if coord.dtype.kind in "Mm"]
        ds = ds.drop_vars(["time", "valid_time", *dates], errors="ignore")
        return CyclicClimatology(forecast, Contents.of(_with_cycles_as_dims(ds)), _ROLE)

    def require(self, valid: xr.Variable) -> None:
        """Refuse a climatology that lacks one of these times."""
        if (absent := valid.values[~self.has(valid)]).size:
            raise InputError(
                f"The climatology has {times.extent(self.index)}, and lacks the valid times of "
                f"{times.extent(times.as_index(absent))}."
            )


class CyclicClimatology(Climatology):
    """A climatology over some of `CYCLES`, or a constant one."""

    def require(self, valid: xr.Variable) -> None:
        first = valid.values.ravel()[:1]
        for match in self.matches.values():
            needed, _ = post_processing.sample_times(match.steps, valid, NO_LEAD)
            _require_all(_cycle_indices(self.reference.ds, needed), needed, _ROLE)
            self.require_plausible(match, self._series(match.inputs, first), times.as_index(first))

    def values_at(self, inputs: ChannelMatch, cases: xr.Dataset, ends: np.ndarray) -> xr.Variable:
        """Sum a total and average a mean over the interval. An extreme is taken as it stands."""
        ds = self._series(inputs, ends)
        if inputs.fields[0].is_accumulated:
            return inputs.read(ds, times.as_index(ends))
        stored = replace(inputs, method=None)
        if inputs.method != "mean":
            return stored.read(ds, times.as_index(ends))
        samples = [stored.read(ds, times.as_index(dates)) for dates in self._dates(inputs, ends)]
        return post_processing.averaged(
            lambda values: values.mean("sample", skipna=False),
            xr.Variable.concat(samples, "sample"),
            inputs.fields[0],
        )

    def _series(self, inputs: ChannelMatch, ends: np.ndarray) -> xr.Dataset:
        """Look up ``ends``, and the earlier dates of their intervals, as a time series."""
        ds = self.reference.ds[list(dict.fromkeys(field.name for field in inputs.fields))]
        dates = xr.Variable("time", np.unique(self._dates(inputs, ends)))
        indices = _cycle_indices(ds, dates)
        ds = ds.drop_vars(indices).isel(indices) if indices else ds.expand_dims(time=dates.size)
        for found in indices.values():
            if (found < 0).any():
                ds = ds.where(xr.DataArray(found >= 0))
        ds = ds.assign_coords(time=dates.values)
        if inputs.fields[0].is_accumulated and inputs.fields[0].period is None:
            stated = intervals.with_period({}, self._spacing(inputs))
            ds = ds.assign({name: array.assign_attrs(stated) for name, array in ds.items()})
        is_lazy = any(array.chunks for array in ds.values())
        return ds.chunk(time=_TIMES_IN_A_CHUNK) if is_lazy else ds

    def _dates(self, inputs: ChannelMatch, ends: np.ndarray) -> np.ndarray:
        """Return the dates within each interval, over ``(sample, end)``."""
        spacing = self._spacing(inputs)
        is_spread = inputs.fields[0].is_accumulated or inputs.method == "mean"
        count = math.ceil(inputs.step / spacing) if is_spread else 1
        offsets = xr.Variable("sample", np.arange(count) * np.timedelta64(spacing))
        return later(xr.Variable("time", ends), -offsets).values.T

    def _spacing(self, inputs: ChannelMatch) -> datetime.timedelta:
        """Return the time that one value of the climatology stands for.

        That is its stated period, or else the spacing of its hours. With neither, a total is taken
        to be over the forecast's own period, and any other value to be that of a day.
        """
        field, ds = inputs.fields[0], self.reference.ds
        spacing = inputs.step if field.is_accumulated else _DAY
        if field.is_accumulated and field.period:
            spacing = field.period
        elif ds.sizes.get("hour", 0) > 1:
            spacing = float(np.diff(np.sort(ds["hour"].values)).min()) * times.HOUR
        return min(spacing, inputs.step)


def at_dates(ds: xr.Dataset, dates: xr.Variable, role: str) -> xr.Dataset:
    """Replace the cycles of ``ds`` by the dimensions of ``dates``, or refuse if it lacks a date."""
    ds = _with_cycles_as_dims(ds)
    indices = _cycle_indices(ds, dates)
    _require_all(indices, dates, role)
    return ds.drop_vars(indices, errors="ignore").isel(indices)


def _with_cycles_as_dims(ds: xr.Dataset) -> xr.Dataset:
    return ds.expand_dims([name for name in CYCLES if name in ds.coords and not ds[name].ndim])


def _cycle_indices(ds: xr.Dataset, dates: xr.Variable) -> dict[Hashable, xr.Variable]:
    """Return the index of each date in each cycle of ``ds``, or -1 where it is absent."""
    calendar = xr.DataArray(dates.values.ravel(), dims="time").dt
    indices: dict[Hashable, xr.Variable] = {}
    for name in (name for name in CYCLES if name in ds.dims):
        if name not in ds.coords:
            raise InputError(f"The dimension {name} needs a coordinate that says what it holds.")
        labels, sought = ds[name].values, getattr(calendar, name).values
        found = pd.Index(labels).get_indexer(sought)
        if name == "dayofyear":
            found = np.where(found < 0, _nearest_day(labels, sought), found)
        indices[name] = xr.Variable(dates.dims, found.reshape(dates.shape))
    return indices


def _nearest_day(days: np.ndarray, sought: np.ndarray) -> np.ndarray:
    """Use a five-day or weekly climatology for every day of that period, and day 365 for 366."""
    gaps = np.diff(np.sort(days))
    reach = min(np.median(gaps), 31) / 2 if gaps.size else 0
    distance = abs((days - np.minimum(sought, 365)[:, None] + 182) % 365 - 182)
    nearest = (distance + (days == 366) / 4).argmin(1)
    return np.where(distance.min(1) <= reach, nearest, -1)


def _require_all(indices: dict[Hashable, xr.Variable], dates: xr.Variable, role: str) -> None:
    for name, found in indices.items():
        if (absent := dates.values[found.values < 0]).size:
            labels = np.unique(getattr(xr.DataArray(absent, dims="time").dt, str(name)))
            raise InputError(
                f"The {role} lacks the {name} {listing(labels)}, which the forecast needs for "
                f"{times.extent(times.as_index(absent))}."
            )
