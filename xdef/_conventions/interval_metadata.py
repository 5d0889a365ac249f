"""Finds the interval of each value in the metadata of CF, GRIB and Copernicus files.

That metadata is fragile. CF's time bounds are lost as soon as one variable is selected, and cfgrib
keeps only the end of a GRIB message's interval. So `record_intervals` runs when a Dataset is first
seen, and copies what it finds into the coordinates that `intervals` describes.
"""

import functools
import re
import threading
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xdef._conventions import intervals
from xdef._conventions.intervals import Basis, Intervals
from xdef._conventions.time_coordinates import (
    TimeCoordinates,
    holds_times,
    hours_between,
    in_hours,
    leads,
    seconds,
    without_jitter,
)
from xdef._conventions.variables import accumulation_hours

if TYPE_CHECKING:
    import cfgrib

GRIB_LOCK = threading.Lock()  # ecCodes keeps its multi-field switch in a global
# ERA5's monthly means are of daily totals, or of the totals of one hour of the day.
MONTHLY = {"avgad": 24.0, "avgas": 1.0}
# The seconds in a unit of steps, by ecCodes' number for the unit.
_STEP_UNITS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1, 14: 900, 15: 1800}
_STEP_TYPES = ("accum", "avg", "max", "min")
_ERA5_LAND = "l5"  # its class in ECMWF's archive
_CF_INTERVAL = re.compile(r"time: sum \(interval: (\d+(?:\.\d+)?) ?(s|m(?=in)|h|d)")
# The history of a file from the former Copernicus service, if no later tool has added to it.
_FORMER_SERVICE = re.compile(r"[\d :-]+GMT by grib_to_netcdf.*(/cache/|adaptor\.mars)")


def record_intervals(ds: xr.Dataset, time: TimeCoordinates) -> xr.Dataset:
    """Return ``ds`` with the intervals that its metadata states copied into coordinates."""
    for name, array in ds.items():
        is_recorded = intervals.PERIOD in array.attrs or intervals.interval_coordinates(array)
        if is_recorded or not intervals.has_intervals(array):
            continue
        found = (
            _from_bounds(ds, array, time)
            or _from_grib_attributes(ds, array, time)
            or _from_cell_methods(array, time)
        )
        if found is not None and set(found.hours.dims) <= set(array.dims):
            written = intervals.write_intervals(array, found)
            coords = intervals.interval_coordinates(written)
            ds = ds.assign_coords({coord: written[coord].variable for coord in coords})
            ds[name] = written.variable
    return ds


def _from_bounds(ds: xr.Dataset, array: xr.DataArray, time: TimeCoordinates) -> Intervals | None:
    """Read CF's bounds of the lead, or else of the time."""
    method = intervals.cell_method(array.attrs)
    # The axis may have its bounds for the sake of another variable.
    if method == "point" if method else accumulation_hours(str(array.name)):
        return None
    for name in (*leads(ds), time.name):
        if (edges := _bounds(ds, name)) is None:
            continue
        if holds_times(ds[name]):
            first, second = (hours_between(time.valid, without_jitter(edge)) for edge in edges)
        else:
            # Bounds that were left as numbers are in the units that their axis was stored in.
            units = ds[name].attrs.get("units") or ds[name].encoding.get("units")
            first, second = (in_hours(edge, units) - in_hours(ds[name].variable) for edge in edges)
        hours = abs(second - first)
        if hours.fillna(0).values.any():
            return Intervals(hours, (first + second + hours) / 2, xr.Variable((), 0))
    return None


def _bounds(ds: xr.Dataset, name: Hashable) -> tuple[xr.Variable, xr.Variable] | None:
    """Return the two edges of each cell of a coordinate, if the Dataset still has them."""
    axis = ds[name]
    names = [axis.attrs.get("bounds"), axis.encoding.get("bounds")]
    names += [f"{name}_{suffix}" for suffix in ("bnds", "bounds")]
    bounds = next((ds[each] for each in names if each in ds.variables), None)
    if bounds is None or holds_times(bounds) != holds_times(axis):
        return None
    sides = [dim for dim in bounds.dims if dim not in axis.dims and bounds.sizes[dim] == 2]
    if len(sides) != 1:
        return None
    # Joining files along members repeats the bounds for each member.
    repeats = dict.fromkeys(set(bounds.dims) - {*axis.dims, *sides}, 0)
    edges = bounds.variable.isel(repeats).compute()
    return edges.isel({sides[0]: 0}), edges.isel({sides[0]: 1})


def _from_cell_methods(array: xr.DataArray, time: TimeCoordinates) -> Intervals | None:
    """Read ``time: sum (interval: 6 hours)``.

    In CF that interval is the spacing of the values that were summed, but many files without
    bounds mean the length of the sum. It is believed unless it leaves gaps between the times.
    """
    found = _CF_INTERVAL.search(str(array.attrs.get("cell_methods", "")))
    if found is None or accumulation_hours(str(array.name)):
        return None
    hours = float(found[1]) * {"s": 1 / 3600, "m": 1 / 60, "h": 1, "d": 24}[found[2]]
    gaps = np.diff(np.unique(seconds(time.valid.values)))
    return None if gaps.size and 3600 * hours < gaps.min() else _uniform(time, hours)


def _from_grib_attributes(
    ds: xr.Dataset, array: xr.DataArray, time: TimeCoordinates
) -> Intervals | None:
    """Read the step type that cfgrib and the Copernicus service leave in the attributes."""
    if accumulation_hours(str(array.name)):
        return None
    step_type, method = (
        array.attrs.get("GRIB_stepType"),
        intervals.method_of(array.name, array.attrs),
    )
    if step_type in MONTHLY and method == "sum":
        return _uniform(time, MONTHLY[step_type])
    # GRIB 1 labels ECMWF's running totals as instants.
    has_interval = step_type in _STEP_TYPES or (step_type == "instant" and method == "sum")
    # Some GFS files label their extremes as instants too, and still give the range of steps.
    is_extreme = step_type == "instant" and method in ("maximum", "minimum")
    exact = _from_grib_file(ds, array, time) if has_interval or is_extreme else None
    if exact is not None and (has_interval or (exact > 0).any()):
        return Intervals.ending_at_stamps(exact)
    if time.reference is not None:
        lead = hours_between(time.reference, time.valid)
        if has_interval and lead.values.any() and ds.attrs.get("GRIB_centre") == "kwbc":
            return Intervals.ending_at_stamps(lead, Basis.BUCKETS)
        # Other centres run their totals from the initial time, but not their means and extremes.
        if has_interval and lead.values.any() and intervals.is_total(array.name, array.attrs):
            return Intervals.ending_at_stamps(lead, Basis.RUN)
    elif (step_type in _STEP_TYPES and "expver" in ds.coords) or _is_former_era5(ds, array):
        # ERA5's ten-member ensemble comes every three hours.
        members = array.attrs.get("GRIB_totalNumber", ds.sizes.get("number", 0))
        return _uniform(time, 3.0 if members == 10 else 1.0, Basis.COPERNICUS)
    return None


def _uniform(time: TimeCoordinates, hours: float, basis: Basis = Basis.STATED) -> Intervals:
    everywhere = xr.Variable(time.valid.dims, np.full(time.valid.shape, hours))
    return Intervals.ending_at_stamps(everywhere, basis)


def _is_former_era5(ds: xr.Dataset, array: xr.DataArray) -> bool:
    as_downloaded = "scale_factor" in array.encoding  # any arithmetic drops the encoding
    return as_downloaded and bool(_FORMER_SERVICE.match(str(ds.attrs.get("history", ""))))


def _from_grib_file(
    ds: xr.Dataset, array: xr.DataArray, time: TimeCoordinates
) -> xr.Variable | None:
    """Read the lengths in hours from the GRIB file that cfgrib opened, if it is still there."""
    if "filter_by_keys" not in array.encoding and "GRIB_edition" not in ds.attrs:
        return None
    source = Path(str(array.encoding.get("source") or ds.encoding.get("source", "")))
    known = _hours_in_file(source, array.attrs.get("GRIB_paramId"), array.attrs["GRIB_stepType"])
    valid = time.valid
    valid_times = seconds(valid.values).ravel().tolist()
    if time.reference is not None:
        reference = time.reference.to_base_variable().set_dims(valid.sizes)
        inits = seconds(reference.values).ravel().tolist()
    elif len(init_of := {end: init for init, end in known}) == len(known):
        inits = [init_of.get(end, end) for end in valid_times]
    else:
        return None
    pairs = list(zip(inits, valid_times, strict=True))
    # cfgrib pads the runs that the file holds in part. Any other value came from another file.
    runs, leads = {init for init, _ in known}, {end - init for init, end in known}
    if any(init not in runs or end - init not in leads for init, end in pairs):
        return None
    hours = np.array([known.get(pair, np.nan) for pair in pairs])
    return xr.Variable(valid.dims, hours.reshape(valid.shape))


def _hours_in_file(
    path: Path, parameter: int | None, step_type: str
) -> dict[tuple[int, int], float]:
    """Return the length of the interval for each initial time and valid time.

    Where messages share both times, the first counts, as it does in cfgrib. The result is empty
    if ``path`` is no GRIB file, or if members differ in their intervals.
    """
    try:
        with path.open("rb") as file:
            if file.read(4) != b"GRIB":
                return {}
        steps = _steps_in_file(path.resolve(), path.stat().st_mtime_ns, parameter, step_type)
    except Exception:  # the file was moved or damaged, and ecCodes has errors of its own
        return {}
    lengths = {(s.reference, s.valid, member): s.length / 3600 for s, member in reversed(steps)}
    hours = {key[:2]: length for key, length in lengths.items()}
    return hours if all(hours[key[:2]] == length for key, length in lengths.items()) else {}


@functools.lru_cache(maxsize=16)
def _steps_in_file(
    path: Path, modified: int, parameter: int | None, step_type: str
) -> list[tuple["GribStep", int | None]]:
    """Return the step and the member of each message. ``modified`` keeps the cache fresh."""
    import cfgrib

    with GRIB_LOCK:
        return [
            (GribStep.of(keys), keys.get("number"))
            for _, keys in cfgrib.FileStream(str(path), errors="raise").items()
            if keys["paramId"] == parameter and keys["stepType"] == step_type
        ]


@dataclass(frozen=True)
class GribStep:
    """The times of one GRIB message, in seconds since 1970.

    Attributes:
        kind: ecCodes' ``stepType``, such as ``"instant"`` or ``"accum"``.
        reference: The initial time.
        valid: The valid time, at which the interval ends.
        length: The length of the interval in seconds.
    """

    kind: str
    reference: int
    valid: int
    length: int

    @classmethod
    def of(cls, keys: "cfgrib.Message") -> "GribStep":
        """Read the times from the keys of a message."""
        reference = _grib_seconds(keys["dataDate"], keys["dataTime"])
        valid = _grib_seconds(keys["validityDate"], keys["validityTime"])
        kind = str(keys["stepType"])
        # GRIB 1 labels ECMWF's running totals as instants, and ERA5-Land's are running totals too.
        is_mislabelled = kind == "instant" and _is_total(keys.get("cfVarName", ""), keys["units"])
        if is_mislabelled or (kind == "accum" and keys.get("marsClass") == _ERA5_LAND):
            return cls("accum", reference, valid, valid - reference)
        steps = keys.get("endStep:int", 0) - keys.get("startStep:int", 0)
        return cls(kind, reference, valid, steps * _STEP_UNITS.get(keys.get("stepUnits:int", 1), 0))


@functools.cache
def _is_total(name: str, units: str) -> bool:
    return intervals.method_of(name, {"units": units}) == "sum"


def _grib_seconds(date: int, clock: int) -> int:
    """Convert GRIB's ``YYYYMMDD`` and ``HHMM`` to seconds since 1970."""
    day = np.datetime64(f"{date // 10000:04}-{date // 100 % 100:02}-{date % 100:02}", "s")
    return int(day.astype("int64")) + clock // 100 * 3600 + clock % 100 * 60
