"""Finds the valid times of a Dataset's values, and the initial times of its forecasts.

Archives disagree on what ``time`` means. It is the valid time in ERA5, the initial time in cfgrib
and WeatherBench 2's forecasts, and an offset in GraphCast. `TimeCoordinates.find` reads all of
these. The functions above it do arithmetic on dates of any calendar.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import cftime
import numpy as np
import pandas as pd
import xarray as xr

REFERENCE = "forecast_reference_time"
_VALID_NAMES = ("valid_time", "datetime")
_REFERENCE_NAMES = re.compile(r"(forecast_)?ref(erence)?_?time\d*|init(ial)?(_?time\d*)?")
_LEAD_NAMES = re.compile(r"time|step|lead(_?time)?|forecast_(period|time\d*)|prediction_timedelta")
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_WEATHERBENCH = ("time", "prediction_timedelta")


def holds_times(array: xr.DataArray) -> bool:
    """Whether ``array`` holds dates, as numpy or cftime objects."""
    if array.dtype.kind == "O" and array.size:
        return hasattr(array.values.flat[0], "calendar")
    return array.dtype.kind == "M"


def seconds(values: np.ndarray | pd.Index) -> np.ndarray:
    """Return dates of any calendar as whole seconds since 1970, or durations as seconds."""
    return _microseconds(np.asarray(values)) // 10**6


def _microseconds(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "m":
        return values.astype("m8[us]").astype("int64")
    if values.dtype.kind == "M" or not values.size:
        return values.astype("M8[us]").astype("int64")
    counts = cftime.date2num(values, "microseconds since 1970-01-01", values.flat[0].calendar)
    return np.asarray(counts, "int64")


def hours_between(start: xr.Variable, end: xr.Variable) -> xr.Variable:
    """Return ``end - start`` in hours."""
    first, last = (xr.Variable(each.dims, seconds(each.values)) for each in (start, end))
    return (last - first) / 3600


def later(dates: xr.Variable, by: xr.Variable) -> xr.Variable:
    """Return ``dates + by``, also for cftime's dates, which add only Python's timedeltas."""
    sizes = {**dates.sizes, **by.sizes}
    values, offsets = (each.to_base_variable().set_dims(sizes).values for each in (dates, by))
    if values.dtype.kind == "O":
        offsets = offsets.astype("m8[us]").astype(object)
    return xr.Variable(tuple(sizes), np.asarray(values + offsets))


def as_timedelta(hours: xr.Variable) -> xr.Variable:
    """Convert hours to durations, rounded to whole seconds."""
    whole = np.asarray(np.round(hours.values * 3600))
    return xr.Variable(hours.dims, whole.astype("m8[s]").astype("m8[ns]"))


def in_hours(durations: xr.Variable, units: str | None = None) -> xr.Variable:
    """Convert durations to hours. Plain numbers are in their own units, or else in ``units``."""
    if durations.dtype.kind == "m":
        return durations.to_base_variable() / np.timedelta64(1, "h")
    unit = _seconds_in(durations.attrs.get("units", units)) or np.nan
    return durations.to_base_variable().astype(float) * unit / 3600


def _seconds_in(units: object) -> int | None:
    return _SECONDS.get(str(units).lower().removesuffix("s"))


def without_jitter(dates: xr.Variable) -> xr.Variable:
    """Remove the rounding errors of dates that were stored as fractions of a day.

    The dates are rounded to the coarsest of quarter hours, minutes and seconds that moves them
    only a little and merges none of them.
    """
    values = dates.values.ravel()
    if pd.isna(values).any():
        return dates
    micro = _microseconds(values)
    finer = values.dtype.kind == "M" and (values != values.astype("M8[us]")).any()
    if not finer and not (micro % 60_000_000).any():
        return dates
    # In float32, days since 1900 are up to 169 s off. But the same offset in every date is real.
    coarse = dates.encoding.get("dtype") == "float32" or len(np.unique(micro % 900_000_000)) > 1
    for unit, slack in ((900, 180 if coarse else 30), (60, 30), (1, 0.5)):
        size = unit * 10**6
        rounded = (micro + size // 2) // size * size
        distinct = len(np.unique(rounded // 10**6)) == len(np.unique((micro + 500_000) // 10**6))
        if np.abs(rounded - micro).max() <= slack * 10**6 and distinct:
            break
    if dates.dtype.kind == "M":
        values = rounded.astype("M8[us]").astype(dates.dtype).reshape(dates.shape)
    else:
        shift = xr.Variable(dates.dims, (rounded - micro).astype("m8[us]").reshape(dates.shape))
        values = later(dates, shift).values
    return xr.Variable(dates.dims, values, dates.attrs)


def leads(ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that are durations, even if xarray left them as numbers."""
    found = {}
    for name, coord in ds.coords.items():
        if _is_bound(name):
            continue
        named = _LEAD_NAMES.fullmatch(str(name)) or _has_standard_name(coord, "forecast_period")
        is_count = coord.dtype.kind in "iuf" and _seconds_in(coord.attrs.get("units"))
        if coord.dtype.kind == "m" or (is_count and named):
            found[name] = as_timedelta(in_hours(coord.variable))
    return found


@dataclass(frozen=True)
class TimeCoordinates:
    """The valid times of a Dataset, and the initial times of its forecasts if it states them.

    Attributes:
        name: The coordinate that the valid times come from.
        valid: The valid times.
        reference: The initial times, or None.
        offsets: GraphCast's ``time``, an offset whose zero need not be an initial time, or None.
        spellings: The names of all the coordinates that these were read from.
    """

    name: Hashable
    valid: xr.Variable
    reference: xr.Variable | None
    offsets: xr.Variable | None
    spellings: frozenset[Hashable]

    @property
    def is_one_series(self) -> bool:
        """Whether no two forecasts overlap, as in the short runs behind ERA5's precipitation."""
        distinct = np.unique(seconds(self.valid.values))
        return self.name in _VALID_NAMES and distinct.size == self.valid.size

    @classmethod
    def find(cls, ds: xr.Dataset) -> "TimeCoordinates | None":
        """Find the times of ``ds``. The result is None if it has no dates."""
        dated = [n for n, coord in ds.coords.items() if holds_times(coord) and not _is_bound(n)]
        if not dated:
            return None
        initial = [
            n
            for n in dated
            if _REFERENCE_NAMES.fullmatch(str(n)) or _has_standard_name(ds[n], REFERENCE)
        ]
        preferred = ("valid_time", "time", "datetime")

        def rank(name: Hashable) -> tuple[int, bool, bool]:
            text = str(name).lower()
            return (*preferred, text).index(text), name in initial, name not in ds.dims

        name, durations = min(dated, key=rank), leads(ds)
        valid = without_jitter(ds[name].variable)
        initial = [each for each in initial if each != name]
        reference = without_jitter(ds[initial[0]].variable) if initial else None
        offsets = None
        if len(durations) == 1:
            ((lead_name, lead),) = durations.items()
            # A lone time beside a lead is an initial time, unless it is marked as a valid time.
            is_valid = (
                name in _VALID_NAMES or _has_standard_name(ds[name], "time") or len(dated) > 1
            )
            spans_leads = lead_name in valid.dims
            if not spans_leads and (not is_valid or (name, lead_name) == _WEATHERBENCH):
                valid, reference = later(valid, lead), valid
            elif reference is None and name != "valid_time" and lead_name == "time":
                offsets = lead
            elif reference is None:
                time_is_initial = name != "time" and "time" in dated
                reference = ds["time"].variable if time_is_initial else later(valid, -lead)
        if reference is not None and not set(reference.dims) <= set(valid.dims):
            valid = valid.to_base_variable().set_dims({**reference.sizes, **valid.sizes})
        spellings = {name, "time", *initial[:1], *durations} & set(ds.coords)
        return cls(name, valid, reference, offsets, frozenset(spellings))


def _has_standard_name(coord: xr.DataArray, standard_name: str) -> bool:
    return bool(coord.attrs.get("standard_name") == standard_name)


def _is_bound(name: Hashable) -> bool:
    return str(name).lower().endswith(("bnds", "bounds"))
