"""Reads the intervals of precipitation from what CF, cfgrib and Copernicus say of them."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from xdef._data.recognition.clock import Clock, holds_times, hours_between, seconds, without_jitter
from xdef._data.recognition.intervals import record
from xdef._data.recognition.intervals.grib_steps import interval_hours
from xdef._data.recognition.intervals.record import Basis, Intervals
from xdef._data.recognition.units import is_rate
from xdef._data.recognition.variables import PRECIPITATION, accumulation_hours, identify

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
        if not is_precipitation(array) or record.coordinates(array):
            continue
        if record.PERIOD in array.attrs:
            continue
        found = _of_bounds(ds, array, clock) or _of_grib(ds, array, clock)
        found = found or _of_cell_methods(array, clock)
        if found is not None and set(found.hours.dims) <= set(array.dims):
            written = record.write(array, found)
            ds = ds.assign_coords({n: written[n].variable for n in record.coordinates(written)})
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
