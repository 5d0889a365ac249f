"""Settles the intervals that a variable's metadata implies but does not state.

A total from cfgrib may run from the start of its forecast or restart every six hours, and
ERA5-Land's running totals are labelled exactly as ERA5's hourly ones are. The values tell these
apart: totals that share a start can only rise. Where nothing is stated at all, each value is taken
to reach back to the previous time. Every doubtful choice gives a warning.

Times and lengths are in whole seconds.
"""

import bisect
import re
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xdef._conventions import coordinates
from xdef._conventions.intervals import PERIOD, Basis, IntervalSeries, Method
from xdef._core.errors import warn

HOUR, DAY = 3600, 86400
ADVICE = f"If that is wrong, set its attribute {PERIOD}, for instance to '1h'."
# The periods after which centres restart their totals.
_BUCKETS = (DAY, 12 * HOUR, 6 * HOUR, 3 * HOUR)
# How many times are read: to warn that totals look cumulative, and to decide to subtract them.
_FEW_TIMES, _MANY_TIMES = 9, 26


def in_words(lengths: np.ndarray) -> str:
    """List the distinct lengths for a message, as in ``3 or 6 h``."""
    return " or ".join(f"{length / HOUR:g}" for length in np.unique(lengths)) + " h"


def _in_buckets(leads: np.ndarray, size: int) -> np.ndarray:
    """Return the length at each lead of an interval that restarts every ``size`` seconds."""
    return np.where(leads > 0, (leads - 1) % size + 1, 0)


@dataclass(frozen=True)
class _Trend:
    """How successive totals change, among those that are supposed to share a start.

    Attributes:
        rises: How many pairs of totals rise somewhere and fall nowhere.
        widespread: Whether a rise covers many points, and not only a few stations.
        falls: Whether any total falls, which a running total cannot.
    """

    rises: int = 0
    widespread: bool = False
    falls: bool = False

    @property
    def is_cumulative(self) -> bool:
        return self.rises > 0 and not self.falls

    def is_convincing(self, times: int) -> bool:
        """Whether the rises among so many ``times`` are more than chance gives at a few places."""
        return not self.falls and self.rises + self.widespread >= min(3, max(times - 1, 2))


@dataclass
class IntervalInference:
    """Judges the intervals of a variable by its most recent values.

    Attributes:
        array: The variable.
        axis: Its dimension of times or leads.
        method: The statistic that its values are.
        is_total: Whether they are totals or the mean rates of totals, which may be running ones.
        non_negative: Whether the variable is known never to be negative. If not, a running total
            may fall, as that of evaporation does.
        until: The last time that may be read, so that a forecast never sees its future.
    """

    array: xr.DataArray
    axis: str
    method: Method
    is_total: bool
    non_negative: bool
    until: int
    _planes: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def rate(self) -> bool:
        return self.method == "mean"

    def settled(self, series: IntervalSeries, basis: np.ndarray, step: int) -> IntervalSeries:
        """Return ``series`` with the lengths that the values support.

        ``basis`` is that of each interval, and ``step`` the length to assume for a single time.
        """
        lengths = series.lengths.copy()
        for kind in map(Basis, np.unique(basis)):
            part = series.take(basis == kind)
            if kind == Basis.STATED:
                self._check_stated(part)
                continue
            if not self.is_total:
                lengths[basis == kind] = self._of_statistics(part, kind, step)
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

    def _of_statistics(self, series: IntervalSeries, kind: Basis, step: int) -> np.ndarray:
        """Go by convention for means and extremes, whose values say nothing of their intervals."""
        if kind == Basis.COPERNICUS:
            return series.lengths
        is_bucket = kind == Basis.BUCKETS
        lengths = (
            _in_buckets(series.lengths, 6 * HOUR) if is_bucket else series.lengths_by_spacing(step)
        )
        if lengths.any():
            warn(
                f"{self.array.name} states no period, so each value is taken as the {self.method} "
                f"over the {in_words(lengths[lengths > 0])} up to its time. {ADVICE}"
            )
        return lengths

    def _skip_dry_spell(self, series: IntervalSeries) -> None:
        """Move `until` back to when the values last changed, since constant ones tell nothing."""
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

    def _check_stated(self, series: IntervalSeries) -> None:
        if self.is_total and self.non_negative and self._trend(series, sample=3).falls:
            warn(
                f"{self.array.name} is stated to hold running totals, but they fall. If you took "
                f"their differences, set its attribute {PERIOD} to the period of those."
            )

    def _of_forecast(self, series: IntervalSeries, kind: Basis, step: int) -> np.ndarray:
        """Choose between totals since the initial time and buckets. The lengths given are leads."""
        leads = series.lengths
        buckets = {size: _in_buckets(leads, size) for size in _BUCKETS}
        usual, any_fall = buckets[6 * HOUR] if kind == Basis.BUCKETS else leads, False
        for lengths in (leads, *buckets.values()):
            trend = self._trend(series.with_lengths(lengths), _MANY_TIMES)
            # Any steady rate rises once it is multiplied by the lead, so a rate needs more proof.
            if trend.is_cumulative and (trend.widespread or not self.rate or lengths is usual):
                return lengths
            any_fall = any_fall or trend.falls
        recent = self._recent(series.take(leads > 0), _FEW_TIMES)
        if not any(self._plane(position).any() for position in recent.positions):
            return usual
        if not self.non_negative:
            since = "the last multiple of 6 h" if kind == Basis.BUCKETS else "its forecast began"
            warn(
                f"{self.array.name} states no period, so it is taken as a running total since "
                f"{since}. {ADVICE}"
            )
            return usual
        if not self._pairs(series.with_lengths(usual), _MANY_TIMES):
            if kind == Basis.RUN and recent.lengths.max() > min(step, series.spacing or step):
                warn(
                    f"{self.array.name} states no period, so it is taken as a running total "
                    f"since its forecast began. {ADVICE}"
                )
            return usual
        return np.where(leads > 0, self._by_spacing(series, step, doubtful=not any_fall), 0)

    def _of_copernicus(self, series: IntervalSeries) -> np.ndarray:
        """ERA5-Land is labelled as ERA5 is, but its totals run from each midnight."""
        daily = series.with_lengths((series.ends - 1) % DAY + 1)
        on_land_grid = np.isclose(self.array.attrs.get("GRIB_iDirectionIncrementInDegrees", 0), 0.1)
        if self.rate:
            return series.lengths
        trend = self._trend(daily, _MANY_TIMES)
        times = len(self._recent(series, _MANY_TIMES).ends)
        if (trend.falls and self.non_negative) or not (on_land_grid or trend.is_convincing(times)):
            return series.lengths
        if not (on_land_grid and trend.rises):
            warn(
                f"{self.array.name} looks cumulative, so it is taken as running totals since each "
                f"midnight, as ERA5-Land's are. {ADVICE}"
            )
        return daily.lengths

    def _by_spacing(self, series: IntervalSeries, step: int, doubtful: bool = False) -> np.ndarray:
        """Take the lengths from the spacing of the times, with a warning if that is doubtful."""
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
            warn(
                f"{self.array.name} states no period, so it is taken as a {in_words(lengths)} "
                f"total. {ADVICE}"
            )
        return lengths

    def _looks_cumulative(self, series: IntervalSeries) -> bool:
        """Whether values fall only where totals of some usual bucket would restart."""
        recent = self._recent(series, _FEW_TIMES)
        if len(recent.ends) < 2:
            return False
        sizes = [size for size in _BUCKETS if size > (series.spacing or 0)]
        restarts = [(size, first) for size in sizes for first in range(0, size, 6 * HOUR)]
        guesses = [recent.ends - recent.ends[0] + 1]
        guesses += [(recent.ends - first - 1) % size + 1 for size, first in restarts]
        trends = (self._trend(recent.with_lengths(lengths), _FEW_TIMES) for lengths in guesses)
        return any(trend.is_convincing(len(recent.ends)) for trend in trends)

    def _trend(self, series: IntervalSeries, sample: int) -> _Trend:
        rises, widespread = 0, False
        for pair in reversed(self._pairs(series, sample)):
            before, after = (self._plane(p) * (length if self.rate else 1) for p, length in pair)
            change, wet = np.nan_to_num(after - before), before > 0
            # Packing rounds each field on its own.
            if change.min() < -0.01 * before.max(initial=0, where=wet) - 1e-12:
                return _Trend(falls=True)
            if change.max() > max(-10 * change.min(), 0):
                rises += 1
                widespread = widespread or len(np.unique((change[wet] / before[wet]).round(3))) > 50
        return _Trend(rises, widespread)

    def _pairs(self, series: IntervalSeries, sample: int) -> list[list[tuple[int, int]]]:
        """Return the positions and lengths of recent successive totals that share a start."""
        recent = self._recent(series.take(series.lengths > 0), sample)
        values = list(zip(recent.positions.tolist(), recent.lengths.tolist(), strict=True))
        together = np.flatnonzero(np.diff(recent.ends - recent.lengths) == 0)
        return [values[index : index + 2] for index in together]

    def _recent(self, series: IntervalSeries, count: int) -> IntervalSeries:
        stop = int(np.searchsorted(series.ends, self.until, side="right"))
        return series.take(slice(max(0, stop - count), stop))

    def _plane(self, position: int) -> np.ndarray:
        """Read the first member's values at one time."""
        if position not in self._planes:
            member = coordinates.member_dimension(self.array.to_dataset(name="totals"))
            picks = {self.axis: position} | ({} if member is None else {member: 0})
            self._planes[position] = self.array.variable.isel(picks).values.astype(float)
        return self._planes[position]
