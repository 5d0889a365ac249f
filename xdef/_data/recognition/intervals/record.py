"""Keeps each value's interval in coordinates, which follow it through selections and copies.

``tp_hours`` is the length of the intervals of ``tp``, and NaN where there is no value.
``tp_hours_after`` is how long after their stamps they end, and ``tp_hours_basis`` how they are
known. Both are left out where they are zero.
"""

import enum
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import xarray as xr

from xdef._data.recognition import times
from xdef._data.recognition.clock import REFERENCE, as_timedelta, hours_between, later, seconds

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


def coordinates(array: xr.DataArray) -> list[str]:
    """The names of those that record the intervals of ``array``."""
    linked = [*str(array.attrs.get(_LINK, "")).split(), f"{array.name}_hours"]
    name = next((n for n in linked if n.endswith("_hours") and n in array.coords), None)
    return [name + each for each in _SUFFIXES if name and name + each in array.coords]


def read(array: xr.DataArray) -> Intervals | None:
    """The recorded intervals, unless the user has set the attribute ``accumulation_period``."""
    names, period = coordinates(array), array.attrs.get(PERIOD, VARYING)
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


def write(array: xr.DataArray, intervals: Intervals, summarise: bool = False) -> xr.DataArray:
    """``array`` with ``intervals``. To ``summarise`` them is to set ``accumulation_period`` too."""
    name, attrs = f"{array.name}_hours", without(array.attrs)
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
    array = array.drop_vars(coordinates(array)).assign_coords(coords)
    array.attrs = attrs
    return array


def without(attrs: Mapping[Hashable, object]) -> dict[Hashable, object]:
    """``attrs`` less all that they say of intervals."""
    kept = {key: value for key, value in attrs.items() if key not in (PERIOD, _LINK)}
    others = [name for name in str(attrs.get(_LINK, "")).split() if not name.endswith("_hours")]
    return kept | ({_LINK: " ".join(others)} if others else {})


def stamped_at_ends(data: Labelled, name: Hashable) -> Labelled:
    """``data`` with its times at the ends of the intervals of the variable ``name``."""
    array = data[name] if isinstance(data, xr.Dataset) else data
    after = [each for each in coordinates(array) if each.endswith("_after")]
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
