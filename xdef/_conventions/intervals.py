"""Reads the intervals of precipitation from what CF, cfgrib and Copernicus say of them.

Reads a GRIB message's times and interval, of which cfgrib's Datasets keep only the end.

Keeps each value's interval in coordinates, which follow it through selections and copies.

``tp_hours`` is the length of the intervals of ``tp``, and NaN where there is no value.
``tp_hours_after`` is how long after their stamps they end, and ``tp_hours_basis`` how they are
known. Both are left out where they are zero.
"""

import enum
import functools
import re
import threading
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr

from xdef._conventions import times
from xdef._conventions.time_coordinates import (
    REFERENCE,
    Clock,
    as_timedelta,
    holds_times,
    hours_between,
    later,
    seconds,
    without_jitter,
)
from xdef._conventions.units import is_rate
from xdef._conventions.variables import PRECIPITATION, accumulation_hours, identify

PERIOD = "accumulation_period"
VARYING = "varying"
_LINK = "ancillary_variables"  # CF's, which still finds the coordinates of a renamed variable
_SUFFIXES = ("", "_after", "_basis")

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


class Basis(enum.IntEnum):
    """How an interval is known. All but the first are checked against the values when used."""

    STATED = 0
    RUN = 1  # the length is the lead, since most centres accumulate through a forecast
    BUCKETS = 2  # the length is the lead, but NCEP starts again every six hours
    COPERNICUS = 3  # ERA5's hour, unless it is ERA5-Land
    UNSTATED = 4


@dataclass(frozen=True)
class Intervals:
    hours: xr.Variable
    after: xr.Variable
    basis: xr.Variable

    @classmethod
    def ending_at_stamps(
        cls, hours: xr.Variable | float, basis: Basis = Basis.STATED
    ) -> "Intervals":
        return cls(xr.as_variable(hours), xr.Variable((), 0.0), xr.Variable((), int(basis)))

    @property
    def parts(self) -> tuple[xr.Variable, xr.Variable, xr.Variable]:
        return self.hours, self.after, self.basis


def interval_coordinates(array: xr.DataArray) -> list[str]:
    """The names of those that record the intervals of ``array``."""
    linked = [*str(array.attrs.get(_LINK, "")).split(), f"{array.name}_hours"]
    name = next((n for n in linked if n.endswith("_hours") and n in array.coords), None)
    return [name + each for each in _SUFFIXES if name and name + each in array.coords]


def read_intervals(array: xr.DataArray) -> Intervals | None:
    """The recorded intervals, unless the user has set the attribute ``accumulation_period``."""
    names, period = interval_coordinates(array), array.attrs.get(PERIOD, VARYING)
    if str(period).startswith("running"):
        return _running(array, str(period))
    if period != VARYING and not (names and array[names[0]].attrs.get(PERIOD) == period):
        hours = times.duration(period, f"{array.name}'s {PERIOD}") / times.HOUR
        if names and names[0] + "_after" in names:
            after = array[names[0] + "_after"].variable.compute()
            return Intervals(after * 0 + hours, after, xr.Variable((), 0))
        return Intervals.ending_at_stamps(hours)
    if not names:
        return None
    parts = [array.coords.get(names[0] + each, xr.DataArray(0)) for each in _SUFFIXES]
    return Intervals(*(xr.Variable(part.dims, part.values) for part in parts))


def _running(array: xr.DataArray, period: str) -> Intervals:
    """``"running 24h"`` restarts at each midnight, and ``"running"`` never does."""
    stamps = array["valid_time" if "valid_time" in array.coords else "time"].variable
    ends = seconds(stamps.values)
    if cycle := period.removeprefix("running").strip():
        size = round(times.duration(cycle, f"The cycle of {array.name}'s {PERIOD}").total_seconds())
        lengths = (ends - 1) % max(size, 1) + 1
    elif (start := array.coords.get("init", array.coords.get(REFERENCE))) is not None:
        return Intervals.ending_at_stamps(hours_between(start.variable, stamps))
    else:
        # Only the first total depends on the start, and it is zero if it lies there.
        first = np.unique(ends)[:2]
        start_value = array.isel(dict.fromkeys(stamps.dims, int(ends.argmin())))
        lengths = ends - first[0] + (np.ptp(first) if (start_value > 0).any() else 0)
    return Intervals.ending_at_stamps(xr.Variable(stamps.dims, lengths / 3600))


def write_intervals(
    array: xr.DataArray, intervals: Intervals, summarise: bool = False
) -> xr.DataArray:
    """``array`` with ``intervals``. To ``summarise`` them is to set ``accumulation_period`` too."""
    name, attrs = f"{array.name}_hours", without_intervals(array.attrs)
    # Units of "hours" would come back from a file as a lead.
    about = {"long_name": f"length in hours of the intervals of {array.name}"}
    if summarise:
        lengths = np.unique(intervals.hours.values[intervals.hours.values > 0])
        uniform = len(lengths) == 1 and not intervals.basis.values.any()
        attrs[PERIOD] = about[PERIOD] = f"{lengths[0]:g}h" if uniform else VARYING
    attrs[_LINK] = f"{attrs.get(_LINK, '')} {name}".strip()
    coords = {name: xr.Variable(intervals.hours.dims, intervals.hours.values, about)}
    for suffix, part in zip(_SUFFIXES[1:], intervals.parts[1:], strict=True):
        if np.nan_to_num(part.values).any():
            coords[name + suffix] = xr.Variable(part.dims, part.values)
    array = array.drop_vars(interval_coordinates(array)).assign_coords(coords)
    array.attrs = attrs
    return array


def without_intervals(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """``attrs`` less all that they say of intervals."""
    kept = {key: value for key, value in attrs.items() if key not in (PERIOD, _LINK)}
    others = [name for name in str(attrs.get(_LINK, "")).split() if not name.endswith("_hours")]
    return kept | ({_LINK: " ".join(others)} if others else {})


def stamped_at_ends(data: Labelled, name: Hashable) -> Labelled:
    """``data`` with its times at the ends of the intervals of the variable ``name``."""
    array = data[name] if isinstance(data, xr.Dataset) else data
    after = [each for each in interval_coordinates(array) if each.endswith("_after")]
    if not after or array[after[0]].dims not in ((), ("time",)):
        return data
    ends = later(array["time"].variable, as_timedelta(array[after[0]].variable.fillna(0)))
    return data.drop_vars(after).assign_coords(time=("time", ends.values))


def preference(ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Ranks, lowest first, for the intervals that end together, since a time keeps only one.

    The best reaches back to the time before. Then comes a model's usual six hours, then a running
    total that others can be taken from, and then the shortest. All is in whole seconds.
    """
    starts, known = ends - lengths, np.unique(ends)
    before = known[(np.searchsorted(known, ends) - 1).clip(min=0)]
    origins, counts = np.unique(np.unique([starts, ends], axis=1)[0], return_counts=True)
    shared = counts[np.searchsorted(origins, starts)] > 1
    grade = np.select([starts == before, lengths == 6 * 3600, shared], [0, 1, 2], 3)
    return grade * (lengths.max(initial=0) + 1) + lengths


if TYPE_CHECKING:
    import cfgrib

LOCK = threading.Lock()  # ecCodes keeps its multi-field switch in a global
# The seconds in a unit of steps, by ecCodes' number for it.
_STEP_UNITS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1, 14: 900, 15: 1800}
_ERA5_LAND = "l5"


@dataclass(frozen=True)
class Step:
    """Times are in seconds since 1970."""

    kind: str  # ecCodes' stepType
    reference: int
    valid: int
    length: int  # of the interval that ends at the valid time

    @classmethod
    def of(cls, keys: "cfgrib.Message") -> "Step":
        reference = _seconds(keys["dataDate"], keys["dataTime"])
        valid = _seconds(keys["validityDate"], keys["validityTime"])
        kind = str(keys["stepType"])
        # GRIB 1 labels ECMWF's running totals as instants, and ERA5-Land's are running totals too.
        if kind == "instant" and not _is_rainfall(keys.get("cfVarName", ""), keys["units"]):
            return cls(kind, reference, valid, 0)
        if kind == "instant" or (kind == "accum" and keys.get("marsClass") == _ERA5_LAND):
            return cls("accum", reference, valid, valid - reference)
        steps = keys.get("endStep:int", 0) - keys.get("startStep:int", 0)
        return cls(kind, reference, valid, steps * _STEP_UNITS.get(keys.get("stepUnits:int", 1), 0))


def interval_hours(path: Path, parameter: int | None, kind: str) -> dict[tuple[int, int], float]:
    """By initial and valid time, the interval of the message that cfgrib takes: the first.

    It is empty where ``path`` is no GRIB file, or where members differ in their intervals.
    """
    try:
        with path.open("rb") as file:
            is_grib = file.read(4) == b"GRIB"
        steps = _steps(path.resolve(), path.stat().st_mtime_ns, parameter, kind) if is_grib else []
    except Exception:  # moved or damaged since, and ecCodes has errors of its own
        return {}
    lengths = {(s.reference, s.valid, member): s.length / 3600 for s, member in reversed(steps)}
    hours = {key[:2]: length for key, length in lengths.items()}
    return hours if all(hours[key[:2]] == length for key, length in lengths.items()) else {}


@functools.lru_cache(maxsize=16)
def _steps(
    path: Path, modified: int, parameter: int | None, kind: str
) -> list[tuple[Step, int | None]]:
    import cfgrib

    with LOCK:
        return [
            (Step.of(keys), keys.get("number"))
            for _, keys in cfgrib.FileStream(str(path), errors="raise").items()
            if keys["paramId"] == parameter and keys["stepType"] == kind
        ]


@functools.cache
def _is_rainfall(name: str, units: str) -> bool:
    variable, _ = identify(name, {}, False)
    return variable is not None and variable.name == PRECIPITATION and not is_rate(units)


def _seconds(date: int, clock: int) -> int:
    day = np.datetime64(f"{date // 10000:04}-{date // 100 % 100:02}-{date % 100:02}", "s")
    return int(day.astype("int64")) + clock // 100 * 3600 + clock % 100 * 60


_METHOD = re.compile(r"\b\w*time\w*: (?:\w+: )*(\w+)")
_INTERVAL = re.compile(r"time: sum \(interval: (\d+(?:\.\d+)?) ?(s|m(?=in)|h|d)")
# ERA5's monthly means are of daily totals, or of the totals of one hour of the day.
MONTHLY = {"avgad": 24.0, "avgas": 1.0}
# The history that the former Copernicus service gave its files, with no later tool's before it.
_FORMER_SERVICE = re.compile(r"[\d :-]+GMT by grib_to_netcdf.*(/cache/|adaptor\.mars)")


def is_precipitation(array: xr.DataArray) -> bool:
    return _meaning(array) == PRECIPITATION


def is_other_flux(array: xr.DataArray) -> bool:
    """Whether ``array`` is a total or a mean of something that is in no model's state."""
    return _method(array) in ("sum", "mean") and _meaning(array, aloft=True) is None


def _meaning(array: xr.DataArray, aloft: bool = False) -> str | None:
    attrs = {str(key): value for key, value in array.attrs.items()}
    variable, _ = identify(str(array.name), attrs, aloft)
    return None if variable is None else variable.name


def _method(array: xr.DataArray) -> str | None:
    found = _METHOD.search(str(array.attrs.get("cell_methods", "")))
    return found[1] if found else None


def recorded(ds: xr.Dataset, clock: Clock) -> xr.Dataset:
    """``ds`` with the intervals of its precipitation recorded, while its own times still tell."""
    for name, array in ds.items():
        if not is_precipitation(array) or interval_coordinates(array):
            continue
        if PERIOD in array.attrs:
            continue
        found = _of_bounds(ds, array, clock) or _of_grib(ds, array, clock)
        found = found or _of_cell_methods(array, clock)
        if found is not None and set(found.hours.dims) <= set(array.dims):
            written = write_intervals(array, found)
            ds = ds.assign_coords({n: written[n].variable for n in interval_coordinates(written)})
            ds[name] = written.variable
    return ds


def _of_bounds(ds: xr.Dataset, array: xr.DataArray, clock: Clock) -> Intervals | None:
    axis, method = ds[clock.name], _method(array)
    names = [axis.attrs.get("bounds"), axis.encoding.get("bounds")]
    names += [f"{clock.name}_{suffix}" for suffix in ("bnds", "bounds")]
    bounds = next((ds[name] for name in names if name in ds.variables), None)
    if bounds is None or not holds_times(bounds):
        return None
    # The axis may have its bounds for the sake of another variable.
    if method == "point" if method else accumulation_hours(str(array.name)):
        return None
    sides = [dim for dim in bounds.dims if dim not in axis.dims and bounds.sizes[dim] == 2]
    if len(sides) != 1:
        return None
    # Joining files along members repeats the bounds for each.
    edges = bounds.variable.isel(dict.fromkeys(set(bounds.dims) - {*axis.dims, *sides}, 0))
    edges = without_jitter(edges.compute())
    first, second = (hours_between(clock.valid, edges.isel({sides[0]: side})) for side in (0, 1))
    hours = abs(second - first)
    if not hours.values.any():
        return None
    return Intervals(hours, (first + second + hours) / 2, xr.Variable((), 0))


def _of_grib(ds: xr.Dataset, array: xr.DataArray, clock: Clock) -> Intervals | None:
    kind, rate = array.attrs.get("GRIB_stepType"), is_rate(str(array.attrs.get("units", "")))
    if accumulation_hours(str(array.name)):
        return None

    if kind in MONTHLY and not rate:
        return _uniform(clock, MONTHLY[kind])
    # GRIB 1 labels ECMWF's running totals as instants.
    spans = kind in ("accum", "avg") or (kind == "instant" and not rate)
    if spans and (exact := _of_source(ds, array, clock)) is not None:
        return Intervals.ending_at_stamps(exact)
    if clock.reference is not None:
        lead = hours_between(clock.reference, clock.valid)
        if spans and lead.values.any():
            ncep = ds.attrs.get("GRIB_centre") == "kwbc"
            return Intervals.ending_at_stamps(lead, Basis.BUCKETS if ncep else Basis.RUN)
    elif (kind in ("accum", "avg") and "expver" in ds.coords) or _is_former_era5(ds, array):
        # ERA5's ensemble comes every three hours.
        members = array.attrs.get("GRIB_totalNumber", ds.sizes.get("number", 0))
        return _uniform(clock, 3.0 if members == 10 else 1.0, Basis.COPERNICUS)
    return None


def _of_cell_methods(array: xr.DataArray, clock: Clock) -> Intervals | None:
    """CF's interval is that of what was summed. With no bounds, many mean the sum's own by it."""
    found = _INTERVAL.search(str(array.attrs.get("cell_methods", "")))
    if found is None or accumulation_hours(str(array.name)):
        return None
    hours = float(found[1]) * {"s": 1 / 3600, "m": 1 / 60, "h": 1, "d": 24}[found[2]]
    gaps = np.diff(np.unique(seconds(clock.valid.values)))
    return None if gaps.size and 3600 * hours < gaps.min() else _uniform(clock, hours)


def _uniform(clock: Clock, hours: float, basis: Basis = Basis.STATED) -> Intervals:
    everywhere = xr.Variable(clock.valid.dims, np.full(clock.valid.shape, hours))
    return Intervals.ending_at_stamps(everywhere, basis)


def _is_former_era5(ds: xr.Dataset, array: xr.DataArray) -> bool:
    as_downloaded = "scale_factor" in array.encoding  # which any arithmetic drops
    return as_downloaded and bool(_FORMER_SERVICE.match(str(ds.attrs.get("history", ""))))


def _of_source(ds: xr.Dataset, array: xr.DataArray, clock: Clock) -> xr.Variable | None:
    """cfgrib drops where each interval starts, but its file still says."""
    if "filter_by_keys" not in array.encoding and "GRIB_edition" not in ds.attrs:
        return None
    source = Path(str(array.encoding.get("source") or ds.encoding.get("source", "")))
    known = interval_hours(source, array.attrs.get("GRIB_paramId"), array.attrs["GRIB_stepType"])
    valid = clock.valid
    ends = seconds(valid.values).ravel().tolist()
    if clock.reference is not None:
        reference = clock.reference.to_base_variable().set_dims(valid.sizes)
        starts = seconds(reference.values).ravel().tolist()
    elif len(start_of := {end: start for start, end in known}) == len(known):
        starts = [start_of.get(end, end) for end in ends]
    else:
        return None
    pairs = list(zip(starts, ends, strict=True))
    # cfgrib pads runs that the file holds in part. Other gaps are from files joined to this one.
    runs, leads = {start for start, _ in known}, {end - start for start, end in known}
    if any(start not in runs or end - start not in leads for start, end in pairs):
        return None
    hours = np.array([known.get(pair, np.nan) for pair in pairs])
    return xr.Variable(valid.dims, hours.reshape(valid.shape))
