"""The interval of a value: the span of time that it is a sum, a mean or an extreme over.

This module is the one place that reads and writes what a variable says of its intervals.
`method_of` tells the statistic, `period_of` the length where one length holds for all values, and
`read` the interval of each value. `IntervalSeries` works out which values add up to a given span.

A length can be stated in three ways, of which the first that is present counts:

1. The attribute ``accumulation_period``: a duration such as ``"6h"``, or ``"running"`` for totals
   since the start, or ``"running 24h"`` for totals that restart each midnight.
2. Coordinates, which follow the values through selections and files. For a variable ``tp``,
   ``tp_hours`` holds each interval's length, and NaN where there is no value. ``tp_hours_after``
   holds how long after its time stamp the interval ends, and ``tp_hours_basis`` its `Basis`. The
   last two are left out where they are zero. `interval_metadata` fills them from CF and GRIB.
3. The name, as in ``total_precipitation_6hr``.
"""

import datetime
import enum
import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeVar, cast, get_args

import numpy as np
import xarray as xr

from xdef._conventions import times
from xdef._conventions.time_coordinates import (
    REFERENCE,
    as_timedelta,
    hours_between,
    later,
    seconds,
)
from xdef._conventions.units import is_convertible, is_rate
from xdef._conventions.variables import PRECIPITATION, Variable, accumulation_hours, resolve
from xdef._core.errors import InputError

# CF's words, and "other" for any further statistic, such as a median or a mean of daily maxima.
Method = Literal["point", "sum", "mean", "maximum", "minimum", "other"]
Attributes = Mapping[Any, Any]
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

PERIOD = "accumulation_period"
VARYING = "varying"  # the value of that attribute where the coordinates hold several lengths
_LINK = "ancillary_variables"  # CF's attribute, which finds the coordinates after a renaming
_SUFFIXES = ("", "_after", "_basis")
_CELL_METHOD = re.compile(r"\b(\w*time\w*|step|forecast_period|lead): (?:\w+: )*(\w+)")
_GRIB_METHODS: dict[str, Method] = {
    "accum": "sum",
    "max": "maximum",
    "min": "minimum",
    **dict.fromkeys(("avg", "avgad", "avgas", "avgfc", "avgia", "avgid", "avgua"), "mean"),
    **dict.fromkeys(("diff", "rms", "sd", "cov", "ratio", "stdanom"), "other"),
}


class Basis(enum.IntEnum):
    """How a length is known. All but stated ones are checked against the values before use."""

    STATED = 0
    RUN = 1  # taken as the lead, since most centres accumulate from the start of a forecast
    BUCKETS = 2  # recorded as the lead, but NCEP restarts its totals every six hours
    COPERNICUS = 3  # taken as ERA5's one hour, unless the data proves to be ERA5-Land
    UNSTATED = 4


@dataclass(frozen=True)
class Intervals:
    """The interval of each value of a variable. The parts broadcast against the variable.

    Attributes:
        hours: The length of each interval, or NaN where there is no value.
        after: How many hours after its time stamp each interval ends.
        basis: The `Basis` of each length.
    """

    hours: xr.Variable
    after: xr.Variable
    basis: xr.Variable

    @classmethod
    def ending_at_stamps(
        cls, hours: xr.Variable | float, basis: Basis = Basis.STATED
    ) -> "Intervals":
        """Return intervals of these lengths, each of which ends at its value's time stamp."""
        return cls(xr.as_variable(hours), xr.Variable((), 0.0), xr.Variable((), int(basis)))

    @property
    def parts(self) -> tuple[xr.Variable, xr.Variable, xr.Variable]:
        return self.hours, self.after, self.basis

    def isel(self, indexers: Mapping[Hashable, Any]) -> "Intervals":
        """Select the intervals of some of the values, as xarray's ``isel`` does."""
        return Intervals(*(part.isel(indexers, missing_dims="ignore") for part in self.parts))


def is_precipitation(array: xr.DataArray) -> bool:
    """Whether ``array`` is total precipitation, as an amount or as a rate."""
    variable = resolve(str(array.name), array.attrs, on_pressure_levels=False).variable
    return variable is not None and variable.name == PRECIPITATION


def has_intervals(array: xr.DataArray) -> bool:
    """Whether the values of ``array`` are statistics over intervals, and not instants."""
    return method_of(array.name, array.attrs) != "point"


def method_of(name: Hashable, attrs: Attributes, variable: Variable | None = None) -> Method:
    """Return the statistic that a variable's values are over their intervals.

    An accumulated variable is a sum, or a mean if its units are a rate. Any other is what its
    metadata states, or what its name implies. ``variable`` is its row of the table, if known.

    Examples:
        >>> method_of("ssrd", {"units": "J m-2"}), method_of("t2m", {"GRIB_stepType": "max"})
        ('sum', 'maximum')
    """
    variable = variable or resolve(str(name), attrs).variable
    stated, units = stated_method(attrs), str(attrs.get("units", "")).strip()
    if variable is not None and _is_accumulated(variable, units):
        if stated in ("maximum", "minimum"):
            return stated
        if not is_rate(units):
            return "sum"
        # An instant rate of precipitation is the only estimate of its total that some data has.
        return "point" if stated == "point" and variable.name != PRECIPITATION else "mean"
    if variable is not None and variable.statistic and stated in (None, "point"):
        return variable.statistic[0]  # GRIB 1 labels ECMWF's extremes as instants
    if stated is None and variable is None and PERIOD in attrs:
        return "mean" if is_rate(units) else "sum"
    return stated or "point"


def is_total(name: Hashable, attrs: Attributes, variable: Variable | None = None) -> bool:
    """Whether a variable holds totals, or the mean rates of an accumulated variable."""
    variable = variable or resolve(str(name), attrs).variable
    method = method_of(name, attrs, variable)
    units = str(attrs.get("units", "")).strip()
    return method == "sum" or (
        method == "mean" and variable is not None and _is_accumulated(variable, units)
    )


def _is_accumulated(variable: Variable, units: str) -> bool:
    """Whether a row of the table is accumulated, and ``units`` confirm that the data means it.

    Short names are reused: ECMWF's ``e`` is evaporation, and elsewhere it is a vapour pressure.
    """
    return variable.accumulated and (
        variable.standardised or is_convertible(units, variable.units, variable.bridge, 1)
    )


def stated_method(attrs: Attributes) -> Method | None:
    """Return the statistic over time that CF's ``cell_methods`` or GRIB's step type states."""
    if (method := cell_method(attrs)) is not None:
        return method
    step_type = str(attrs.get("GRIB_stepType"))
    return "point" if step_type == "instant" else _GRIB_METHODS.get(step_type)


def cell_method(attrs: Attributes) -> Method | None:
    """Return the statistic over time that CF's ``cell_methods`` states, if any.

    The windows of `aggregate` do not count, since its post-processing steps describe them.
    """
    found = _CELL_METHOD.findall(str(attrs.get("cell_methods", "")))
    methods = {method for axis, method in found if axis != "lead" or "xdef_recipe" not in attrs}
    if not (statistics := methods - {"point"}):
        return "point" if methods else None
    is_simple = len(statistics) == 1 and statistics <= set(get_args(Method))
    return cast(Method, statistics.pop()) if is_simple else "other"


def period_of(name: Hashable, attrs: Attributes) -> datetime.timedelta | None:
    """Return the one length of all of a variable's intervals, if its attribute or name says."""
    if str(stated := attrs.get(PERIOD))[:1].isdigit():
        return times.duration(stated, f"{name}'s {PERIOD}")
    hours = accumulation_hours(str(name))
    return hours * times.HOUR if hours else None


def recorded_period(array: xr.DataArray) -> datetime.timedelta | None:
    """Return the length of all intervals, if the coordinates of ``array`` state a single one."""
    names = interval_coordinates(array)
    if not names or names[0] + "_basis" in names or array.attrs.get(PERIOD, VARYING) != VARYING:
        return None
    hours = array[names[0]].values
    lengths = np.unique(hours[np.isfinite(hours)])
    return float(lengths[0]) * times.HOUR if len(lengths) == 1 and lengths[0] > 0 else None


def read(array: xr.DataArray) -> Intervals:
    """Return the interval of each value. If nothing states it, the basis is ``UNSTATED``."""
    names, period = interval_coordinates(array), array.attrs.get(PERIOD, VARYING)
    if str(period).startswith("running"):
        return _running(array, str(period))
    # `write_intervals` puts its summary on the coordinate too, so a different one is the user's.
    if period != VARYING and not (names and array[names[0]].attrs.get(PERIOD) == period):
        hours = times.duration(period, f"{array.name}'s {PERIOD}") / times.HOUR
        if names and names[0] + "_after" in names:
            after = array[names[0] + "_after"].variable.compute()
            return Intervals(after * 0 + hours, after, xr.Variable((), 0))
        return Intervals.ending_at_stamps(hours)
    if names:
        parts = [array.coords.get(names[0] + suffix, xr.DataArray(0)) for suffix in _SUFFIXES]
        return Intervals(*(xr.Variable(part.dims, part.values) for part in parts))
    if PERIOD in array.attrs:
        raise InputError(
            f"{array.name} holds running totals over periods that vary, and has lost its "
            f"coordinate {array.name}_hours. Keep that, or take their differences and set the "
            f"attribute {PERIOD} to the period of those."
        )
    in_name = accumulation_hours(str(array.name))
    return Intervals.ending_at_stamps(
        float(in_name or 0), Basis.STATED if in_name else Basis.UNSTATED
    )


def _running(array: xr.DataArray, period: str) -> Intervals:
    """``"running 24h"`` restarts at each midnight, and ``"running"`` never restarts."""
    stamps = array["valid_time" if "valid_time" in array.coords else "time"].variable
    ends = seconds(stamps.values)
    if cycle := period.removeprefix("running").strip():
        size = round(times.duration(cycle, f"The cycle of {array.name}'s {PERIOD}").total_seconds())
        lengths = (ends - 1) % max(size, 1) + 1
    elif (start := array.coords.get("init", array.coords.get(REFERENCE))) is not None:
        return Intervals.ending_at_stamps(hours_between(start.variable, stamps))
    else:
        # Only the first total depends on when the accumulation began. If that total is zero, it
        # began at the first time, and otherwise one time step earlier.
        first_two = np.unique(ends)[:2]
        first_total = array.isel(dict.fromkeys(stamps.dims, int(ends.argmin())))
        lengths = ends - first_two[0] + (np.ptp(first_two) if (first_total > 0).any() else 0)
    return Intervals.ending_at_stamps(xr.Variable(stamps.dims, lengths / 3600))


def describe(array: xr.DataArray) -> str:
    """Say in words what is known of the intervals of an accumulated variable."""
    intervals = read(array)
    if (intervals.basis == Basis.UNSTATED).any():
        return "a total over a period that is not stated"
    if np.isin(intervals.basis.values, [Basis.RUN, Basis.BUCKETS]).any():
        return "totals that run through the forecast, or through parts of it"
    lengths = intervals.hours.values[intervals.hours.values > 0]
    if not lengths.size or lengths.min() == lengths.max():
        return f"a total over {lengths.max(initial=0):g} h"
    return f"totals over {lengths.min():g} to {lengths.max():g} h"


def interval_coordinates(array: xr.DataArray) -> list[str]:
    """Return the names of the coordinates that record the intervals of ``array``."""
    linked = [*str(array.attrs.get(_LINK, "")).split(), f"{array.name}_hours"]
    name = next((n for n in linked if n.endswith("_hours") and n in array.coords), None)
    return [name + suffix for suffix in _SUFFIXES if name and name + suffix in array.coords]


def write_intervals(
    array: xr.DataArray, intervals: Intervals, summarise: bool = False
) -> xr.DataArray:
    """Return ``array`` with ``intervals`` in its coordinates.

    With ``summarise``, ``accumulation_period`` is set too: to the one length, or to ``"varying"``.
    """
    name, attrs = f"{array.name}_hours", without_intervals(array.attrs)
    # No units: with "hours", the coordinate would come back from a file as a lead.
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


def with_period(
    attrs: Attributes, period: datetime.timedelta, method: Method | None = None
) -> dict[Any, Any]:
    """Return ``attrs`` stating that every value is over ``period``, and perhaps by ``method``."""
    stated = {**attrs, PERIOD: f"{period / times.HOUR:g}h"}
    if method is not None and method != cell_method(attrs):
        stated["cell_methods"] = f"{attrs.get('cell_methods', '')} time: {method}".strip()
    return stated


def without_intervals(attrs: Attributes) -> dict[Any, Any]:
    """Return ``attrs`` without the period and the link to the interval coordinates."""
    kept = {key: value for key, value in attrs.items() if key not in (PERIOD, _LINK)}
    others = [name for name in str(attrs.get(_LINK, "")).split() if not name.endswith("_hours")]
    return kept | ({_LINK: " ".join(others)} if others else {})


def stamped_at_ends(data: Labelled, name: Hashable) -> Labelled:
    """Return ``data`` with its times at the ends of the intervals of the variable ``name``."""
    array = data[name] if isinstance(data, xr.Dataset) else data
    after = [coord for coord in interval_coordinates(array) if coord.endswith("_after")]
    if not after or array[after[0]].dims not in ((), ("time",)):
        return data
    shift = array[after[0]].variable.fillna(0)
    ends = later(array["time"].variable, as_timedelta(shift))
    # The intervals of the other variables stay where they are, so their offsets change.
    variables: list[xr.DataArray] = list(data.values()) if isinstance(data, xr.Dataset) else []
    others = [variable for variable in variables if variable.name != name]
    for names in filter(None, map(interval_coordinates, others)):
        offset = names[0] + "_after"
        before = data[offset].variable if offset in names else 0
        data = data.assign_coords({offset: before - shift})
    return data.drop_vars(after).assign_coords(time=("time", ends.values))


def preference(ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Rank intervals that end at the same time, since a time axis can keep only one of them.

    The lowest rank is best: an interval that starts at the previous time. Next come six hours,
    the usual step of a model, then a running total that can be de-accumulated, and then the
    shortest interval. ``ends`` and ``lengths`` are in whole seconds.
    """
    starts, known = ends - lengths, np.unique(ends)
    previous = known[(np.searchsorted(known, ends) - 1).clip(min=0)]
    origins, counts = np.unique(np.unique([starts, ends], axis=1)[0], return_counts=True)
    is_running = counts[np.searchsorted(origins, starts)] > 1
    grade = np.select([starts == previous, lengths == 6 * 3600, is_running], [0, 1, 2], 3)
    return grade * (lengths.max(initial=0) + 1) + lengths


# The values that add up to a total: the position of each, and its sign.
Terms = list[tuple[int, int]]


@dataclass(frozen=True)
class IntervalSeries:
    """The intervals of one variable along one axis, sorted by their ends, in whole seconds.

    Attributes:
        positions: The position of each value along the variable's axis.
        ends: When each interval ends.
        lengths: How long it is.
        subtractable: Whether two values that share a start give the rest. Extremes do not.
        repeats_at_ends: See `lengths_by_spacing`. Observations, which often have gaps, need more.
    """

    positions: np.ndarray
    ends: np.ndarray
    lengths: np.ndarray
    subtractable: bool = True
    repeats_at_ends: int = 2

    def take(self, which: np.ndarray | slice) -> "IntervalSeries":
        picked = {name: getattr(self, name)[which] for name in ("positions", "ends", "lengths")}
        return replace(self, **picked)

    def with_lengths(self, lengths: np.ndarray) -> "IntervalSeries":
        return replace(self, lengths=lengths)

    @cached_property
    def spacing(self) -> int | None:
        """The most common gap between ends, or None for a single one."""
        gaps, counts = np.unique(np.diff(np.unique(self.ends)), return_counts=True)
        return int(gaps[counts.argmax()]) if gaps.size else None

    @cached_property
    def length_at(self) -> np.ndarray:
        """The lengths, indexed by position along the variable's axis."""
        lengths = np.zeros(self.positions.max(initial=0) + 1, "int64")
        lengths[self.positions] = self.lengths
        return lengths

    def lengths_by_spacing(self, default: int) -> np.ndarray:
        """Guess that each interval starts at the previous time, unless times are missing there.

        A longer gap counts as a longer step only if it comes four times in a row, or
        `repeats_at_ends` times at the start or the end. A single time gets the length ``default``.
        """
        if self.spacing is None:
            return np.full(len(self.ends), default)
        gaps = np.diff(self.ends)
        stretch = np.cumsum(np.diff(gaps, prepend=0) != 0) - 1
        repeats = np.bincount(stretch)[stretch]
        # Forecasts end in longer steps, and archives are joined from parts.
        outer = (stretch == 0) | (stretch == stretch[-1])
        is_step = (gaps < self.spacing) | (repeats >= np.where(outer, self.repeats_at_ends, 4))
        lengths = np.where(is_step, gaps, self.spacing)
        return np.r_[lengths[0], lengths]

    def terms_for(self, start: int, end: int) -> Terms | None:
        """Return the fewest values that give the total from ``start`` to ``end``, if any do.

        No value that ends after ``end`` is used.
        """
        links, paths = self._links(start, end, first_end=start), {start: Terms()}
        for stop in sorted(links):
            ways = [paths[since] + terms for since, terms in links[stop] if since in paths]
            if ways:
                paths[stop] = min(ways, key=len)
        return paths.get(end)

    def shortest_ending_at(self, end: int) -> tuple[int, Terms] | None:
        """Return the length and the terms of the shortest known total that ends at ``end``."""
        longest = self.lengths[self.ends == end].max(initial=0)
        links = self._links(end - int(longest), end, first_end=end).get(end)
        if not links:
            return None
        since, terms = max(links, key=lambda link: link[0])
        return end - since, terms

    def is_within_an_interval(self, time: int) -> bool:
        """Whether ``time`` cuts the next interval in two."""
        following = int(np.searchsorted(self.ends, time))
        if following == len(self.ends):
            return False
        return bool(self.ends[following] - self.lengths[following] < time < self.ends[following])

    def _links(self, start: int, end: int, first_end: int) -> dict[int, list[tuple[int, Terms]]]:
        """List the totals that one value, or the difference of two, gives within a span.

        The result maps each end, from ``first_end`` on, to the start and the terms of its totals.
        """
        near = self.take(slice(*np.searchsorted(self.ends, [start, end + 1])))
        links: dict[int, list[tuple[int, Terms]]] = defaultdict(list)
        running: dict[int, list[tuple[int, int]]] = defaultdict(list)
        columns = (near.positions.tolist(), near.ends.tolist(), near.lengths.tolist())
        for position, stop, length in zip(*columns, strict=True):
            if length <= 0:
                continue
            if stop >= first_end:
                links[stop].append((stop - length, [(position, 1)]))
                # Only totals with one start are subtracted: others may be of different forecasts.
                for earlier, since in running[stop - length]:
                    if since < stop:
                        links[stop].append((since, [(position, 1), (earlier, -1)]))
            if self.subtractable:
                running[stop - length].append((position, stop))
        return links
