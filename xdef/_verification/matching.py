"""Reads reference data in a forecast's own names, units, levels and places.

*Reference data* is whatever a forecast is set beside: the truth, a climatology or a second
forecast. A `ReferenceReader` matches each variable of the forecast with the reference's fields
once, as a `VariableMatch`. To read the variable for some initial times and leads, it then

1. reads the matched fields in the forecast's units and over the forecast's intervals, at the valid
   times and at the earlier times that any window needs,
2. averages them onto the forecast's grid, or picks the forecast's stations, and
3. applies the post-processing steps that the forecast went through.

So a daily maximum of wind speed at an airport is made from the truth's two wind components just as
it was made from the forecast's.
"""

import datetime
import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, post_processing, precision, times
from xdef._conventions.contents import ChannelMatch, Contents
from xdef._conventions.forecasts import Forecast
from xdef._conventions.places import Stations
from xdef._conventions.post_processing import Window
from xdef._conventions.station_reports import physical_limits
from xdef._conventions.time_axis import time_index
from xdef._conventions.time_coordinates import as_timedelta, later
from xdef._conventions.variables import PRECIPITATION, plausible_mean
from xdef._core.errors import InputError, listing, warn
from xdef._core.files import reading
from xdef._packing import checks
from xdef._packing.regrid import point_map, take_or_nan
from xdef._verification.variable_match import VariableMatch

NO_LEAD = xr.Variable((), np.timedelta64(0, "ns"))  # that of a perturbed state
_DAY = datetime.timedelta(days=1)
# How many times of station data are checked for plausibility. One time of a grid is enough.
_CHECKED_STATION_TIMES = 1000


class ReferenceReader:
    """Reads a time series of reference data for parts of one forecast.

    A subclass with another axis than time overrides `axis`, `index` and `data_for`.

    Args:
        forecast: The forecast, on the points that are scored.
        reference: The reference data, with sorted and unique times.
        role: What messages call the reference data, such as ``"truth"``.
        partial: Whether it may lack some of the forecast's variables.
    """

    axis: ClassVar[str] = "time"
    # Whether float64 is kept even beside a float32 forecast. Otherwise the two are rounded alike.
    keeps_precision: ClassVar[bool] = False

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
        reader, valid = cls(forecast, reference, role, partial), forecast.ds["valid_time"].variable
        if not reader.has(valid).any():
            raise InputError(
                f"The {role} has {times.extent(reader.index)}, and none of the forecast's valid "
                f"times, {times.extent(times.as_index(valid.values.ravel()))}."
            )
        # The nearest times stand in where the reference is stamped in the middle of its intervals.
        nearest = np.searchsorted(reader._keys, _time_keys(valid.values[reader.has(valid)]))
        when = reader.index[np.unique(nearest.clip(max=len(reader.index) - 1))]
        for match in reader.matches.values():
            ds = reference.ds[match.names]
            if ds.sizes.get(reference.member, 1) > 1:
                raise InputError(f"The {role} is an ensemble. Select one member of it first.")
            reader.require_plausible(match, ds, when)
            if match.standard and isinstance(reference.space, Stations):
                reach = sum(step.hours for step in match.steps if isinstance(step, Window))
                start = when[0] - reach * times.HOUR - match.inputs.step
                with reading(where := f"the {role}"):
                    used = ds.sel(time=slice(start, when[-1]))
                    _require_no_fill_values(used, match.standard, where)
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

    @cached_property
    def _ends(self) -> pd.Index:
        """The reference's times, and the ends of its intervals, as for a mean stamped at noon."""
        ds, ends = self.reference.ds, self.index
        for match in (match for match in self.matches.values() if match.inputs.method):
            if intervals.interval_coordinates(array := ds[match.names[0]]):
                after = as_timedelta(intervals.read(array).after.fillna(0))
                ends = ends.union(np.unique(later(ds[self.axis].variable, after).values))
        return ends

    @cached_property
    def _end_keys(self) -> np.ndarray:
        return self._keys if self._ends is self.index else _time_keys(self._ends)

    def has(self, valid: xr.Variable) -> np.ndarray:
        """Return whether the reference has each of these times, for some variable."""
        found = _indices(self._end_keys, valid.values) >= 0
        by_lead = (match.by_lead for match in self.matches.values() if match.by_lead)
        for after in {after for each in by_lead for after in each.after.dropna().values if after}:
            found |= _indices(self._end_keys, later(valid, xr.Variable((), after)).values) >= 0
        return found

    def packing_error(self, name: Hashable) -> float:
        """Return the most that packing in the reference's files moved a value of the variable.

        It is in the forecast's units, and zero if the files hold floating-point numbers.
        """
        inputs = self.matches[name].inputs
        field, terms = inputs.fields[0], 1.0
        if not (error := precision.packing_error(self.reference.ds.variables[field.name])):
            return 0.0
        if field.method == "sum" and field.period != inputs.step:
            # Shorter totals are added up, and two running totals are subtracted.
            part = field.period or times.spacing(self.index) or inputs.step
            terms = max(2, inputs.step / part)
        return float(terms * error * abs(inputs.conversions[0, 0]))

    @property
    def requirement(self) -> str:
        """Say what the reference needs besides the valid times, for a message. It may be empty."""
        for name, match in self.matches.items():
            if windows := [step for step in match.steps if isinstance(step, Window)]:
                return f"It must have a value every {windows[0].every:g} h of a window."
            if match.inputs.method:
                hours = "" if match.by_lead else f" of {match.inputs.step / times.HOUR:g} h"
                return (
                    f"Its values of {name} must make up the forecast's periods{hours}. If its own "
                    "periods are longer, aggregate the forecast to those."
                )
        return ""

    def warn_of_statistics(self, forecast: Forecast) -> None:
        """Warn where the forecast's instants meet values that are means or extremes over time.

        A model whose step is the period of such values was presumably trained on them.
        """
        leads = pd.TimedeltaIndex(np.atleast_1d(forecast.ds.coords.get("lead", [])))
        step = times.spacing(leads) or (leads[0] if len(leads) else None)
        for name, match in self.matches.items():
            found = match.inputs.fields[0]
            if match.field.method != "point" or match.inputs.method or found.method == "point":
                continue
            if "xdef_version" not in forecast.ds.attrs or found.period not in (None, step):
                over = f" over {found.period / times.HOUR:g} h" if found.period else ""
                warn(
                    f"{name} is an instant in the forecast, but a statistic over time in the "
                    f"{self.role} ({found.method}{over}), and they are compared as they stand. "
                    "Aggregate the forecast alike, or state its own cell_methods."
                )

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
        lead = cases.variables.get("lead", NO_LEAD).to_base_variable()
        variables = {}
        for name, match in self.matches.items():
            needed, shares = post_processing.sample_times(match.steps, valid, lead)
            values = match.make(self._inputs_at(match, cases, needed, lead), shares, cases)
            order = dict.fromkeys(["member", *cases[name].dims])
            variables[name] = values.transpose(..., *order, missing_dims="ignore")
        return xr.Dataset(variables)

    def _inputs_at(
        self, match: VariableMatch, cases: xr.Dataset, ends: xr.Variable, lead: xr.Variable
    ) -> xr.Variable:
        """Read each distinct interval once, and arrange the values as ``ends`` is arranged."""
        lengths = xr.Variable((), np.timedelta64(match.inputs.step))
        if match.by_lead:
            after, lengths = match.by_lead.at(lead)
            ends = later(ends, after)
        flat_ends, flat_lengths = ends.values.ravel(), lengths.set_dims(ends.sizes).values.ravel()
        rows, parts = np.full(flat_ends.size, -1), list[xr.Variable]()
        for length in pd.TimedeltaIndex(flat_lengths).dropna().unique():
            distinct, inverse = np.unique(flat_ends[flat_lengths == length], return_inverse=True)
            rows[flat_lengths == length] = inverse + sum(part.sizes[self.axis] for part in parts)
            inputs = (
                replace(match.inputs, step=length.to_pytimedelta())
                if match.by_lead
                else match.inputs
            )
            parts.append(self.values_at(inputs, cases, distinct))
        parts = parts or [self.values_at(match.inputs, cases, flat_ends[:1])]
        values = xr.Variable.concat(parts, self.axis) if len(parts) > 1 else parts[0]
        if values.sizes.get("member") == 1:
            values = values.isel(member=0)
        values, at = take_or_nan(values, self.axis, rows), values.dims.index(self.axis)
        dims = (*values.dims[:at], *ends.dims, *values.dims[at + 1 :])
        shape = (*values.shape[:at], *ends.shape, *values.shape[at + 1 :])
        return xr.Variable(dims, values.data.reshape(shape))

    def values_at(self, inputs: ChannelMatch, cases: xr.Dataset, ends: np.ndarray) -> xr.Variable:
        """Read ``inputs`` at sorted and distinct times, with NaN where the reference has none."""
        index, keys = (self._ends, self._end_keys) if inputs.method else (self.index, self._keys)
        found = _indices(keys, ends)
        present = found[found >= 0] if (found >= 0).any() else np.array([0])
        keeps_precision = self.keeps_precision or any(v.dtype == float for v in cases.values())
        dtype = None if keeps_precision else "float32"
        values = inputs.read(self.data_for(cases), index[present], ("init", self.axis), dtype)
        rows = np.where(found < 0, -1, np.searchsorted(present, found))
        return take_or_nan(values, self.axis, rows)

    def data_for(self, cases: xr.Dataset) -> xr.Dataset:
        """Return the part of the reference that serves ``cases``."""
        return self.reference.ds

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


def _require_no_fill_values(ds: xr.Dataset, match: ChannelMatch, where: str) -> None:
    """One -9999 among many observations spoils a score, though it hardly moves their mean."""
    for channel, field in zip(match.channels, match.fields, strict=True):
        row = field.variable
        if row is None or not (limits := physical_limits(row) or plausible_mean(channel)):
            continue
        low, high = limits
        if row.accumulated:  # allow for packing, and for totals that run on for months
            is_short = field.period <= _DAY if field.period else intervals.PERIOD not in field.attrs
            low, high = -1e-4, high if is_short else np.inf
        # A rate is held to the limits of the total that it gives in an hour.
        scale, offset = field.conversion(field.units or channel.units, row.units, times.HOUR)
        values = field.read(ds).values * scale + offset
        if (wrong := values[(values < low) | (values > high)]).size:
            raise InputError(
                f"{field.name} reaches {wrong[0]:.5g} {row.units} in {where}, which no weather "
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
