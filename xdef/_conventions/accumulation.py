"""Turns rates and totals over any intervals into the total over one model step.

Settles the intervals that data only implies, by whether its values run up.

Adds and subtracts intervals to make up others. All times here are whole seconds.
"""

import bisect
import datetime
import re
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import coordinates
from xdef._conventions import intervals as record
from xdef._conventions.fields import Field
from xdef._conventions.intervals import PERIOD, Basis
from xdef._conventions.time_coordinates import seconds
from xdef._conventions.units import is_rate
from xdef._core.errors import warn

# Values to add up: the position of each, and its sign.
Terms = list[tuple[int, int]]


@dataclass(frozen=True)
class Series:
    """The intervals of one variable's values, in the order of their ends."""

    positions: np.ndarray  # along the variable's own axis
    ends: np.ndarray
    lengths: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Series":
        return Series(self.positions[which], self.ends[which], self.lengths[which])

    def with_lengths(self, lengths: np.ndarray) -> "Series":
        return Series(self.positions, self.ends, lengths)

    @cached_property
    def spacing(self) -> int | None:
        """The most common gap between ends, or None for a single one."""
        gaps, counts = np.unique(np.diff(np.unique(self.ends)), return_counts=True)
        return int(gaps[counts.argmax()]) if gaps.size else None

    @cached_property
    def length_at(self) -> np.ndarray:
        """The lengths by position."""
        lengths = np.zeros(self.positions.max(initial=0) + 1, "int64")
        lengths[self.positions] = self.lengths
        return lengths

    def lengths_by_spacing(self, default: int) -> np.ndarray:
        """Each value reaches back to the one before, unless times seem to be missing there."""
        if self.spacing is None:
            return np.full(len(self.ends), default)
        gaps = np.diff(self.ends)
        stretch = np.cumsum(np.diff(gaps, prepend=0) != 0) - 1
        repeats = np.bincount(stretch)[stretch]
        # Forecasts end in longer steps, and archives are joined from parts.
        outer = (stretch == 0) | (stretch == stretch[-1])
        meant = (gaps < self.spacing) | (repeats >= np.where(outer, 2, 4))
        lengths = np.where(meant, gaps, self.spacing)
        return np.r_[lengths[0], lengths]

    def making_up(self, start: int, end: int) -> Terms | None:
        """The fewest values that give the total from ``start`` to ``end``. None ends later."""
        links, paths = self._links(start, end), {start: Terms()}
        for stop in sorted(links):
            ways = [paths[since] + terms for since, terms in links[stop] if since in paths]
            if ways:
                paths[stop] = min(ways, key=len)
        return paths.get(end)

    def finest(self, end: int) -> tuple[int, Terms] | None:
        """The length and the values of the shortest total that is known to end at ``end``."""
        longest = self.lengths[self.ends == end].max(initial=0)
        links = self._links(end - int(longest), end).get(end)
        if not links:
            return None
        since, terms = max(links, key=lambda link: link[0])
        return end - since, terms

    def _links(self, start: int, end: int) -> dict[int, list[tuple[int, Terms]]]:
        """By its end, the start and the values of each total that lies near the span."""
        near = self.take(slice(*np.searchsorted(self.ends, [start, end + 1])))
        links: dict[int, list[tuple[int, Terms]]] = defaultdict(list)
        running: dict[int, list[tuple[int, int]]] = defaultdict(list)
        columns = (near.positions.tolist(), near.ends.tolist(), near.lengths.tolist())
        for position, stop, length in zip(*columns, strict=True):
            if length <= 0:
                continue
            links[stop].append((stop - length, [(position, 1)]))
            # Only totals with one start are subtracted: others may be of different forecasts.
            for earlier, since in running[stop - length]:
                if since < stop:
                    links[stop].append((since, [(position, 1), (earlier, -1)]))
            running[stop - length].append((position, stop))
        return links


HOUR, DAY = 3600, 86400
ADVICE = f"If that is wrong, set its attribute {PERIOD}, for instance to '1h'."
_BUCKETS = (DAY, 12 * HOUR, 6 * HOUR, 3 * HOUR)
# How many times are looked at: for a hint that totals run up, and before they are subtracted.
_GLANCE, _SAMPLE = 9, 26


@dataclass(frozen=True)
class _Trend:
    """What neighbouring totals do, if they start together."""

    rises: int = 0  # how often they rise and fall nowhere
    broadly: bool = False  # whether they do so over a map, and not only at a few places
    falls: bool = False

    @property
    def runs_up(self) -> bool:
        return self.rises > 0 and not self.falls

    def convinces(self, times: int) -> bool:
        """A few places may get wetter twice in a row by chance, unless that is all there is."""
        return not self.falls and self.rises + self.broadly >= min(3, max(times - 1, 2))


@dataclass
class Evidence:
    """The last few values of a variable up to a time. Nothing later is read."""

    array: xr.DataArray
    axis: str
    rate: bool
    until: int
    _planes: dict[int, np.ndarray] = field(default_factory=dict)

    def settled(self, series: Series, basis: np.ndarray, step: int) -> Series:
        """``series`` with the lengths that its values bear out."""
        lengths = series.lengths.copy()
        for kind in map(Basis, np.unique(basis)):
            part = series.take(basis == kind)
            if kind == Basis.STATED:
                self._check_stated(part)
                continue
            if kind in (Basis.RUN, Basis.BUCKETS) or not self.rate:
                self._skip_dry_spell(part)
            if kind == Basis.UNSTATED:
                lengths[basis == kind] = self._by_spacing(part, step)
            elif kind == Basis.COPERNICUS:
                lengths[basis == kind] = self._of_copernicus(part)
            else:
                lengths[basis == kind] = self._of_forecast(part, kind, step)
        return series.with_lengths(lengths)

    def _skip_dry_spell(self, series: Series) -> None:
        """Go back to when the values last changed, since those after that tell nothing."""
        known = self._recent(series, len(series.ends))

        def same(back: int) -> bool:
            last, earlier = (self._plane(known.positions[-1 - each]) for each in (0, back))
            return np.array_equal(last, earlier, equal_nan=True)

        back = 1
        while back < len(known.ends) and same(back):
            back *= 2
        changed = bisect.bisect(
            range(min(back, len(known.ends))), False, lo=back // 2, key=lambda each: not same(each)
        )
        if changed < len(known.ends):
            self.until = int(known.ends[-changed])

    def _check_stated(self, series: Series) -> None:
        if self._trend(series, sample=3).falls:
            warn(
                f"{self.array.name} is stated to hold running totals, but they fall. If you took "
                f"their differences, set its attribute {PERIOD} to the period of those."
            )

    def _of_forecast(self, series: Series, kind: Basis, step: int) -> np.ndarray:
        """``series`` has the leads for lengths."""
        leads = series.lengths
        buckets = {size: np.where(leads > 0, (leads - 1) % size + 1, 0) for size in _BUCKETS}
        usual, fell = buckets[6 * HOUR] if kind == Basis.BUCKETS else leads, False
        for lengths in (leads, *buckets.values()):
            trend = self._trend(series.with_lengths(lengths), _SAMPLE)
            # Any steady rate runs up, once it is multiplied by the time that has passed.
            if trend.runs_up and (trend.broadly or not self.rate or lengths is usual):
                return lengths
            fell = fell or trend.falls
        recent = self._recent(series.take(leads > 0), _GLANCE)
        if not any(self._plane(position).any() for position in recent.positions):
            return usual
        if not self._pairs(series.with_lengths(usual), _SAMPLE):
            if kind == Basis.RUN and recent.lengths.max() > min(step, series.spacing or step):
                warn(
                    f"{self.array.name} states no period, so it is taken as a running total "
                    f"since its forecast began. {ADVICE}"
                )
            return usual
        return np.where(leads > 0, self._by_spacing(series, step, doubtful=not fell), 0)

    def _of_copernicus(self, series: Series) -> np.ndarray:
        """ERA5-Land is labelled as ERA5 is, but its totals run from each midnight."""
        daily = series.with_lengths((series.ends - 1) % DAY + 1)
        fine = np.isclose(self.array.attrs.get("GRIB_iDirectionIncrementInDegrees", 0), 0.1)
        if self.rate:
            return series.lengths
        trend = self._trend(daily, _SAMPLE)
        times = len(self._recent(series, _SAMPLE).ends)
        if trend.falls or not (fine or trend.convinces(times)):
            return series.lengths
        if not (fine and trend.rises):
            warn(
                f"{self.array.name} looks cumulative, so it is taken as running totals since each "
                f"midnight, as ERA5-Land's are. {ADVICE}"
            )
        return daily.lengths

    def _by_spacing(self, series: Series, step: int, doubtful: bool = False) -> np.ndarray:
        usual, lengths = series.spacing or step, series.lengths_by_spacing(step)
        method = str(self.array.attrs.get("cell_methods", ""))
        if "bounds" in self.array[self.axis].attrs and re.search("time: (sum|mean)", method):
            warn(
                f"{self.array.name} has lost the bounds of its times, so each is taken as the end "
                f"of its interval. Keep the variable {self.array[self.axis].attrs['bounds']}."
            )
        if self.rate:
            return lengths
        if self._looks_cumulative(series):
            warn(
                f"{self.array.name} looks cumulative, as running totals do, but nothing says when "
                f"they start, so each is taken as a total of its own. Set its attribute {PERIOD} "
                "to 'running', or to 'running 24h' if they restart daily, or to its true period."
            )
            return lengths
        # Converted GRIB often holds one-hour totals, however far apart its times are, and CF's
        # interval may be that of the totals or of their parts.
        converted = usual > HOUR and (
            "GRIB_stepType" in self.array.attrs or "sum (interval" in method
        )
        if doubtful or converted or series.spacing is None or np.ptp(lengths):
            over = " or ".join(f"{length / HOUR:g}" for length in np.unique(lengths))
            warn(
                f"{self.array.name} states no period, so it is taken as a {over} h total. {ADVICE}"
            )
        return lengths

    def _looks_cumulative(self, series: Series) -> bool:
        """Whether values fall only where buckets of some usual size would be emptied."""
        recent = self._recent(series, _GLANCE)
        if len(recent.ends) < 2:
            return False
        sizes = [size for size in _BUCKETS if size > (series.spacing or 0)]
        restarts = [(size, first) for size in sizes for first in range(0, size, 6 * HOUR)]
        guesses = [recent.ends - recent.ends[0] + 1]
        guesses += [(recent.ends - first - 1) % size + 1 for size, first in restarts]
        trends = (self._trend(recent.with_lengths(lengths), _GLANCE) for lengths in guesses)
        return any(trend.convinces(len(recent.ends)) for trend in trends)

    def _trend(self, series: Series, sample: int) -> _Trend:
        rises, broadly = 0, False
        for pair in reversed(self._pairs(series, sample)):
            before, after = (self._plane(p) * (length if self.rate else 1) for p, length in pair)
            change, wet = np.nan_to_num(after - before), before > 0
            # Packing rounds each field on its own.
            if change.min() < -0.01 * before.max(initial=0, where=wet) - 1e-12:
                return _Trend(falls=True)
            if change.max() > max(-10 * change.min(), 0):
                rises += 1
                broadly = broadly or len(np.unique((change[wet] / before[wet]).round(3))) > 50
        return _Trend(rises, broadly)

    def _pairs(self, series: Series, sample: int) -> list[list[tuple[int, int]]]:
        """The position and length of recent neighbours that start together."""
        recent = self._recent(series.take(series.lengths > 0), sample)
        values = list(zip(recent.positions.tolist(), recent.lengths.tolist(), strict=True))
        together = np.flatnonzero(np.diff(recent.ends - recent.lengths) == 0)
        return [values[index : index + 2] for index in together]

    def _recent(self, series: Series, count: int) -> Series:
        stop = int(np.searchsorted(series.ends, self.until, side="right"))
        return series.take(slice(max(0, stop - count), stop))

    def _plane(self, position: int) -> np.ndarray:
        if position not in self._planes:
            member = coordinates.member_dimension(self.array.to_dataset(name="totals"))
            picks = {self.axis: position} | ({} if member is None else {member: 0})
            self._planes[position] = self.array.variable.isel(picks).values.astype(float)
        return self._planes[position]


# The position and weight of each value that goes into a result. With none, it is NaN.
Weights = list[tuple[int, float]]


def over_step(
    array: xr.DataArray, field: Field, wanted: pd.Index, step: datetime.timedelta, dim: str = "time"
) -> xr.DataArray:
    """The total, or the mean rate, over the ``step`` that ends at each ``wanted`` time."""
    span, ends, rate = round(step.total_seconds()), seconds(wanted), is_rate(field.units)

    def derive(part: xr.DataArray) -> xr.Variable:
        stamps = seconds(part[dim].values)
        series, guessed = _series(part, dim, stamps, int(ends.max()), span, rate)
        scaled: set[int] = set()
        weights = [
            _exact(series, end, span, rate) or _estimate(series, stamps, end, span, rate, scaled)
            for end in ends.tolist()
        ]
        if scaled and not (rate and guessed):
            over = f"{min(scaled) / HOUR:g}" + f" to {max(scaled) / HOUR:g}" * (len(scaled) > 1)
            warn(
                f"{part.name} holds {over} h {'means' if rate else 'totals'}, which cannot be "
                f"summed to {span / HOUR:g} h ones, so they are scaled as a steady rate. {ADVICE}"
            )
        return _combined(part.variable, dim, weights)

    return xr.DataArray(_each_series(array, dim, derive))


def over_leads(
    array: xr.DataArray, field: Field, period: datetime.timedelta | None
) -> tuple[xr.Variable, datetime.timedelta]:
    """A forecast's total, or mean rate, over the period up to each lead, and that period."""
    leads, rate = array["lead"].values.astype("m8[s]").astype("int64"), is_rate(field.units)
    span = round(period.total_seconds()) if period else 0

    def derive(part: xr.DataArray) -> xr.Variable:
        nonlocal span
        stamps = seconds(part["init"].values).item() + leads
        series, _ = _series(part, "lead", stamps, int(stamps.max()), span or 6 * HOUR, rate)
        span = span or _fullest_period(series, stamps)
        weights = [_exact(series, end, span, rate) for end in stamps.tolist()]
        return _combined(part.variable, "lead", weights)

    totals = _each_series(array, "lead", derive, apart=("init",))
    return totals, datetime.timedelta(seconds=span)


def _each_series(
    array: xr.DataArray,
    axis: str,
    derive: Callable[[xr.DataArray], xr.Variable],
    apart: tuple[Hashable, ...] = (),
) -> xr.Variable:
    """``derive`` at once for all members whose intervals agree, and otherwise for each."""
    parts = record.read(array).parts
    for dim in [dim for dim in array.dims if dim != axis and array.sizes[dim] > 1]:
        spanning = [part.fillna(-1) for part in parts if dim in part.dims]
        if dim in apart or any((part != part.isel({dim: 0})).any() for part in spanning):
            each = [array.isel({dim: [index]}) for index in range(array.sizes[dim])]
            return xr.Variable.concat([_each_series(e, axis, derive, apart) for e in each], dim)
    return derive(array)


def _series(
    array: xr.DataArray, axis: str, stamps: np.ndarray, until: int, step: int, rate: bool
) -> tuple[Series, bool]:
    """The intervals of the values along ``axis``, and whether all of them are guesses."""
    hours, after, basis = (
        np.broadcast_to(part.isel(dict.fromkeys(set(part.dims) - {axis}, 0)).values, stamps.shape)
        for part in record.read(array).parts
    )
    held = np.flatnonzero(np.isfinite(hours))
    ends = stamps[held] + np.round(after[held] * HOUR).astype("int64")
    lengths, order = np.round(hours[held] * HOUR).astype("int64"), ends.argsort(kind="stable")
    series, basis = Series(held, ends, lengths).take(order), basis[held][order]
    if held.size and not lengths.any() and not basis.any():
        warn(f"{array.name} is over no time, as at a forecast's start, and is taken as it stands.")
        return series.with_lengths(lengths + step), True
    evidence = Evidence(array, axis, rate, until)
    return evidence.settled(series, basis, step), bool((basis == Basis.UNSTATED).all())


def _fullest_period(series: Series, ends: np.ndarray) -> int:
    """The shortest of the periods that can be made up at the most ``ends``."""
    finest = (series.finest(end) for end in ends.tolist())
    spans = sorted({found[0] for found in finest if found}) or [6 * HOUR]
    return max(spans, key=lambda span: sum(bool(series.making_up(e - span, e)) for e in ends))


def _exact(series: Series, end: int, span: int, rate: bool) -> Weights:
    return _weights(series, series.making_up(end - span, end) or [], span, span, rate)


def _estimate(
    series: Series, stamps: np.ndarray, end: int, span: int, rate: bool, scaled: set[int]
) -> Weights:
    """The nearest total as a steady rate, with its length put in ``scaled``. A gap stays one."""
    found = series.finest(end)
    if found is None:
        # Daily data is stamped at noon, where its states are means of the same day.
        covers = (stamps[series.positions] == end) & (series.ends - series.lengths <= end - span)
        own = series.take(covers & (series.ends > end))
        if not own.ends.size:
            return []
        found = int(own.lengths[0]), [(int(own.positions[0]), 1)]
    length, terms = found
    if length < span and not span % length and (series.spacing or span) <= length:
        return []
    scaled.add(length)
    return _weights(series, terms, length, span, rate)


def _weights(series: Series, terms: Terms, length: int, span: int, rate: bool) -> Weights:
    """Weights that turn ``terms``, which make up ``length``, into a value for ``span``."""
    if not rate:
        return [(position, sign * span / length) for position, sign in terms]
    return [(position, sign * series.length_at[position] / length) for position, sign in terms]


def _combined(values: xr.Variable, axis: str, weights: list[Weights]) -> xr.Variable:
    # The newest first, and scaled last: a store resumes only from the very same initial state.
    rows = [sorted(each, reverse=True) or [(0, np.nan)] for each in weights]
    kind = np.result_type(values.dtype, "float32")
    scale = np.array([row[0][1] for row in rows])
    total = values.isel({axis: [row[0][0] for row in rows]}).astype(kind)
    for term in range(1, max(map(len, rows))):
        # A short sum is padded with its own first value, which reads nothing more.
        picked = [row[term] if term < len(row) else (row[0][0], 0.0) for row in rows]
        positions, factors = zip(*picked, strict=True)
        relative = xr.Variable(axis, (np.array(factors) / scale).astype(kind))
        total = total + values.isel({axis: list(positions)}) * relative
    total = total * xr.Variable(axis, scale.astype(kind))
    # Packing leaves the differences of running totals a little below zero.
    subtracts = any(weight < 0 for row in rows for _, weight in row)
    return total.clip(min=0) if subtracts else total


PERIOD_ATTRIBUTE, intervals_of, in_words = PERIOD, record.read, record.describe  # TRANSITIONAL
