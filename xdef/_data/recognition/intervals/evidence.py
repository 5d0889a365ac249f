"""Settles the intervals that data only implies, by whether its values run up."""

import bisect
import re
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xdef._core.errors import warn
from xdef._data.recognition import axes
from xdef._data.recognition.intervals.record import PERIOD, Basis
from xdef._data.recognition.intervals.series import Series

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
            member = axes.member_dimension(self.array.to_dataset(name="totals"))
            picks = {self.axis: position} | ({} if member is None else {member: 0})
            self._planes[position] = self.array.variable.isel(picks).values.astype(float)
        return self._planes[position]
