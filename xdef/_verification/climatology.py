"""Fields over the hour, the day of the year, the month or the season, at given dates."""

import datetime
import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import times
from xdef._conventions.accumulation import PERIOD_ATTRIBUTE
from xdef._conventions.forecast_variables import stated_period
from xdef._conventions.places import with_stations
from xdef._conventions.time_axis import tidy
from xdef._core.errors import InputError, listing
from xdef._io.forecasts import Openable
from xdef._io.sources import open_dataset
from xdef._verification.matching import Source, shifted
from xdef._verification.truth import Reader

CYCLES = ("hour", "dayofyear", "month", "season")
_ROLE = "climatology"
_TIMES_IN_A_CHUNK = 8


def at_dates(ds: xr.Dataset, dates: xr.Variable, role: str) -> xr.Dataset:
    """``ds`` with the dimensions of ``dates`` for its cycles. It is refused if it lacks one."""
    ds = ds.expand_dims([name for name in CYCLES if name in ds.coords and not ds[name].ndim])
    picks = _picks(ds, dates)
    _require_all(picks, dates, role)
    return ds.drop_vars(picks, errors="ignore").isel(picks)


def _picks(ds: xr.Dataset, dates: xr.Variable) -> dict[Hashable, xr.Variable]:
    """The position of each date in each cycle of ``ds``, or -1."""
    calendar = xr.DataArray(dates.values.ravel(), dims="time").dt
    picks: dict[Hashable, xr.Variable] = {}
    for name in (name for name in CYCLES if name in ds.dims):
        if name not in ds.coords:
            raise InputError(f"The dimension {name} needs a coordinate that says what it holds.")
        held, wanted = ds[name].values, getattr(calendar, name).values
        found = pd.Index(held).get_indexer(wanted)
        if name == "dayofyear":
            found = np.where(found < 0, _nearest_day(held, wanted), found)
        picks[name] = xr.Variable(dates.dims, found.reshape(dates.shape))
    return picks


def _nearest_day(held: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Pentads and weeks stand for the days around them, and day 365 for a leap year's last."""
    gaps = np.diff(np.sort(held))
    reach = min(np.median(gaps), 31) / 2 if gaps.size else 0
    apart = abs((held - np.minimum(wanted, 365)[:, None] + 182) % 365 - 182)
    nearest = (apart + (held == 366) / 4).argmin(1)
    return np.where(apart.min(1) <= reach, nearest, -1)


def _require_all(picks: dict[Hashable, xr.Variable], dates: xr.Variable, role: str) -> None:
    for name, found in picks.items():
        if (lacking := dates.values[found.values < 0]).size:
            entries = np.unique(getattr(xr.DataArray(lacking, dims="time").dt, str(name)))
            raise InputError(
                f"The {role} lacks the {name} {listing(entries)}, which the forecast needs for "
                f"{times.extent(times.as_index(lacking))}."
            )


class Climatology(Reader):
    """One over time. `open` gives that or a `Cyclic` one."""

    @staticmethod
    def open(forecast: xr.Dataset, source: Openable, lazy: bool = False) -> "Climatology":
        ds = with_stations(open_dataset(source))
        ds = ds.chunk() if lazy else ds
        if "time" not in ds.dims:
            return Cyclic(forecast, ds)
        return Climatology.of_one_series(forecast, tidy(ds), _ROLE)

    def require(self, valid: xr.Variable) -> None:
        """Refuse a climatology that lacks one of these times."""
        if (lacking := valid.values[~self.has(valid)]).size:
            raise InputError(
                f"The climatology has {times.extent(self.index)}, and lacks the valid times of "
                f"{times.extent(times.as_index(lacking))}."
            )


class Cyclic(Climatology):
    """A climatology over some of `CYCLES`, or a constant one."""

    def __init__(self, forecast: xr.Dataset, ds: xr.Dataset) -> None:
        dated = [name for name, coord in ds.coords.items() if coord.dtype.kind in "Mm"]
        ds = ds.drop_vars(["time", "valid_time", *dated], errors="ignore")
        ds = ds.expand_dims([name for name in CYCLES if name in ds.coords and not ds[name].ndim])
        first = forecast["valid_time"].values.ravel()[:1]
        super().__init__(forecast, ds.assign_coords(time=first), _ROLE)
        self.data = self.data.drop_vars("time", errors="ignore")

    def require(self, valid: xr.Variable) -> None:
        for source in self.sources.values():
            wanted = source.sampled(valid)
            _require_all(_picks(self.data, wanted), wanted, _ROLE)
            first = xr.Variable("time", valid.values.ravel()[:1])
            data = self.series(source, xr.Dataset(), first)
            self.require_plausible(source, data, times.as_index(first.values))

    def series(self, source: Source, cases: xr.Dataset, wanted: xr.Variable) -> xr.Dataset:
        """With the times before too, which a total of precipitation is made up from."""
        data, step = self.data[source.names], source.layout.step
        cadence = min(step, self._cadence(source))
        offsets = [back * cadence for back in range(math.ceil(step / cadence))]
        dates = shifted(wanted, offsets if source.is_precipitation else offsets[:1], "earlier")
        dates = xr.Variable("time", np.unique(dates.values))
        picks = _picks(data, dates)
        data = data.drop_vars(picks).isel(picks) if picks else data.expand_dims(time=dates.size)
        for found in picks.values():
            if (found < 0).any():
                data = data.where(xr.DataArray(found >= 0))
        lazy = any(array.chunks for array in data.values())
        data = data.assign_coords(time=dates.values)
        if source.is_precipitation and stated_period(source.layout.fields[0]) is None:
            period = {PERIOD_ATTRIBUTE: f"{cadence / times.HOUR:g}h"}
            data = data.assign({name: data[name].assign_attrs(period) for name in data})
        return data.chunk(time=_TIMES_IN_A_CHUNK) if lazy else data

    def _cadence(self, source: Source) -> datetime.timedelta:
        """The period of its totals: as stated, or else its hours' spacing or the forecast's own."""
        if source.is_precipitation and (stated := stated_period(source.layout.fields[0])):
            return stated
        if self.data.sizes.get("hour", 0) > 1:
            return float(np.diff(np.sort(self.data["hour"].values)).min()) * times.HOUR
        return source.layout.step
