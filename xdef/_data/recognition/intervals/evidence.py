"""Settles the intervals that data only implies, by whether its values run up."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xdef._core.errors import warn
from xdef._data.recognition.intervals.record import PERIOD, Basis
from xdef._data.recognition.intervals.series import Series

HOUR, DAY = 3600, 86400
ADVICE = f"If that is wrong, set its attribute {PERIOD}, for instance to '1h'."
_SAMPLE = 9  # times, which span two days of six-hourly data and a bucket of hourly data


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
            elif kind == Basis.UNSTATED:
                lengths[basis == kind] = self._by_spacing(part, step)
            elif kind == Basis.COPERNICUS:
                lengths[basis == kind] = self._of_copernicus(part)
            else:
                lengths[basis == kind] = self._of_forecast(part, kind, step)
        return series.with_lengths(lengths)

    def _check_stated(self, series: Series) -> None:
        if self._trend(series, sample=3)[1]:
            warn(
                f"{self.array.name} is stated to hold running totals, but they fall. If you took "
                f"their differences, set its attribute {PERIOD} to the period of those."
            )

    def _of_forecast(self, series: Series, kind: Basis, step: int) -> np.ndarray:
        """``series`` has the leads for lengths."""
        leads = series.lengths
        buckets = np.where(leads > 0, (leads - 1) % (6 * HOUR) + 1, 0)
        for lengths in (leads, buckets):
            rises, falls = self._trend(series.with_lengths(lengths))
            if rises and not falls:
                return lengths
        usual = buckets if kind == Basis.BUCKETS else leads
        recent = self._recent(series.take(leads > 0), _SAMPLE)
        if not any(self._plane(position).any() for position in recent.positions):
            return usual
        if not self._pairs(series.with_lengths(usual), _SAMPLE):
            if kind == Basis.RUN and recent.lengths.max() > min(step, series.spacing or step):
                warn(
                    f"{self.array.name} states no period, so it is taken as a running total "
                    f"since its forecast began. {ADVICE}"
                )
            return usual
        return np.where(leads > 0, self._by_spacing(series, step, doubtful=True), 0)

    def _of_copernicus(self, series: Series) -> np.ndarray:
        """ERA5-Land is labelled as ERA5 is, but its totals run from each midnight."""
        daily = series.with_lengths((series.ends - 1) % DAY + 1)
        fine = np.isclose(self.array.attrs.get("GRIB_iDirectionIncrementInDegrees", 0), 0.1)
        rises, falls = self._trend(daily)
        if self.rate or falls:
            return series.lengths
        if not fine and not self._convince(rises, series):
            return series.lengths
        if not (fine and rises):
            warn(
                f"{self.array.name} looks cumulative, so it is taken as running totals since each "
                f"midnight, as ERA5-Land's are. {ADVICE}"
            )
        return daily.lengths

    def _by_spacing(self, series: Series, step: int, doubtful: bool = False) -> np.ndarray:
        """Each value is taken to reach back to the one before, unless times are missing there."""
        usual = series.spacing or step
        gaps = np.diff(series.ends, prepend=series.ends[:1])
        gaps[0] = gaps[1] if len(gaps) > 1 else usual
        repeated = np.r_[gaps[1:] == gaps[:-1], False] | np.r_[False, False, np.diff(gaps[1:]) == 0]
        repeated[:1] = len(gaps) > 2 and gaps[1] == gaps[2]
        lengths = np.where(repeated[: len(gaps)] | (gaps < usual), gaps, usual)
        if self.rate:
            return lengths
        if self._looks_cumulative(series):
            warn(
                f"{self.array.name} looks cumulative, as running totals do, but nothing says when "
                f"they start, so each is taken as a total of its own. Set its attribute {PERIOD} "
                "to 'running', or to 'running 24h' if they restart daily, or to its true period."
            )
            return lengths
        # Converted GRIB often holds one-hour totals, however far apart its times are.
        converted = usual > HOUR and "GRIB_stepType" in self.array.attrs
        if doubtful or converted or series.spacing is None or np.ptp(lengths):
            over = " or ".join(f"{length / HOUR:g}" for length in np.unique(lengths))
            warn(
                f"{self.array.name} states no period, so it is taken as a {over} h total. {ADVICE}"
            )
        return lengths

    def _looks_cumulative(self, series: Series) -> bool:
        """Whether values fall only where buckets of some usual size would be emptied."""
        recent = self._recent(series, _SAMPLE)
        if len(recent.ends) < 3:
            return False
        restarts = [
            (hours * HOUR, first * HOUR)
            for hours in (24, 12, 6)
            for first in range(0, hours, 6)
            if hours * HOUR > (series.spacing or 0)
        ]
        guesses = [recent.ends - recent.ends[0] + 1]
        guesses += [(recent.ends - first - 1) % size + 1 for size, first in restarts]
        trends = (self._trend(recent.with_lengths(lengths)) for lengths in guesses)
        return any(not falls and self._convince(rises, recent) for rises, falls in trends)

    def _convince(self, rises: int, series: Series) -> bool:
        """A few places may get wetter twice in a row, but never every place of a map."""
        if rises != 2:
            return rises > 2
        before, last = (self._plane(each) for each in self._recent(series, 2).positions)
        wet = before > 0
        return len(np.unique((last[wet] / before[wet]).round(3))) > 50

    def _trend(self, series: Series, sample: int = _SAMPLE) -> tuple[int, int]:
        """How often a running total rises everywhere, and if it ever falls, one."""
        rises = 0
        for pair in reversed(self._pairs(series, sample)):
            before, after = (self._plane(p) * (length if self.rate else 1) for p, length in pair)
            change = np.nan_to_num(after - before)
            # Packing rounds each field on its own.
            if change.min() < -0.01 * np.nan_to_num(before).max() - 1e-12:
                return rises, 1
            rises += bool(change.max() > max(-10 * change.min(), 0))
        return rises, 0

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
            values = self.array.variable.isel({self.axis: position})
            # Of members and levels, which are the shortest dimensions, one will do.
            spare = sorted(values.dims, key=values.sizes.__getitem__)[:-2]
            self._planes[position] = values.isel(dict.fromkeys(spare, 0)).values.astype(float)
        return self._planes[position]
