"""The baselines that `compare` sets a forecast against.

Each is read like the truth, for a selection of the forecast's initial times and leads, and in the
forecast's names, units and places: a second forecast (`OtherForecast`), the truth at the initial
time (`persistence`), or an ensemble of the truth on other days (`SampleClimatology`).
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import times
from xdef._conventions.forecasts import Forecast
from xdef._conventions.time_coordinates import seconds
from xdef._core.errors import InputError, listing
from xdef._core.remap import indexer
from xdef._verification.matching import ReferenceReader
from xdef._verification.variable_match import input_channels

_CLIMATOLOGY_MEMBERS = 20
_SEASON_DAYS = 15  # members come from this many days to either side of the day of the year
_CORRELATED_DAYS = 3  # a state this close to the valid time would share its weather


class OtherForecast(ReferenceReader):
    """A second forecast, read by lead. It has the first one's initial times, in the same order."""

    axis = "lead"
    keeps_precision = True

    def __init__(self, forecast: Forecast, other: Forecast) -> None:
        self._inits = times.as_index(forecast.ds["init"].values)
        if not other.ds.indexes["lead"].is_monotonic_increasing:
            other = other.with_data(other.ds.sortby("lead"))
        super().__init__(forecast, other, "other forecast")
        if not self.has(forecast.ds["lead"].variable).any():
            raise InputError("The two forecasts have no lead in common.")
        self.warn_of_statistics(forecast)

    @cached_property
    def index(self) -> pd.Index:
        return self.reference.ds.indexes["lead"]

    def read(self, cases: xr.Dataset, valid: xr.Variable | None = None) -> xr.Dataset:
        return super().read(cases, cases["lead"].variable.to_base_variable())

    def data_for(self, cases: xr.Dataset) -> xr.Dataset:
        inits = self._inits.get_indexer(times.as_index(cases["init"].values))
        return self.reference.ds.isel(init=indexer(inits))


def shared_variables(forecast: Forecast, other: Forecast) -> list[Hashable]:
    """List the variables of ``forecast`` that ``other`` has, or can derive, at some level."""
    if shared := [
        name for name in forecast.variables if any(input_channels(forecast, name, other))
    ]:
        return shared
    raise InputError(
        f"The two forecasts share no variable: this one has {listing(forecast.variables)}, and "
        f"the other {listing(field.channel.name for field in other.fields)}."
    )


def persistence(truth: ReferenceReader, cases: xr.Dataset) -> xr.Dataset:
    """Forecast, for every lead, the truth at the initial time or over the window that ends then."""
    start = truth.read(cases, cases["init"].variable.to_base_variable())
    leads = {"lead": cases.sizes["lead"]}
    return start.map(lambda array: array if "lead" in array.dims else array.expand_dims(leads))


class SampleClimatology:
    """An ensemble of the truth's own states on other days, at the same time of day and of year.

    Attributes:
        members: The size of the ensemble, which is the same at all of the ``valid`` times.
    """

    def __init__(self, truth: ReferenceReader, valid: xr.Variable) -> None:
        self._truth, index = truth, truth.index
        self._minute_of_day = np.asarray(index.hour) * 60 + np.asarray(index.minute)
        self._day_of_year = xr.DataArray(index.values).dt.dayofyear.values
        self._seconds = seconds(index)
        scored = times.as_index(np.unique(valid.values[truth.has(valid)]))
        self.members = min(_CLIMATOLOGY_MEMBERS, *(len(self._candidates(time)) for time in scored))
        if self.members < 2:
            raise InputError(
                f"The truth has {times.extent(index)}, too few other days to make a climatology "
                "of. Give one as climatology=."
            )

    def read(self, cases: xr.Dataset) -> xr.Dataset:
        valid = cases["valid_time"]
        dates = np.array([self._member_dates(t) for t in times.as_index(valid.values.ravel())])
        by_member = xr.Variable((*valid.dims, "member"), dates.reshape(*valid.shape, self.members))
        return self._truth.read(cases, by_member).map(_fill_missing_members)

    def _candidates(self, time: times.Time) -> np.ndarray:
        """Return the indices of the truth's times that may be members for ``time``."""
        days_apart = abs((self._day_of_year - time.timetuple().tm_yday + 182) % 365 - 182)
        elapsed = abs(self._seconds - seconds(times.as_index([time])))
        same_time_of_day = self._minute_of_day == time.hour * 60 + time.minute
        is_independent = elapsed > _CORRELATED_DAYS * 86400
        return np.flatnonzero((days_apart <= _SEASON_DAYS) & is_independent & same_time_of_day)

    def _member_dates(self, time: times.Time) -> pd.Index:
        """Choose the members evenly from the candidates."""
        candidates = self._candidates(time)
        candidates = candidates if candidates.size else np.array([0])  # a time that is not scored
        chosen = np.linspace(0, len(candidates) - 1, self.members).round().astype(int)
        return self._truth.index[candidates[chosen]]


def _fill_missing_members(members: xr.DataArray) -> xr.DataArray:
    """Where a station did not report on some members' days, repeat its other members in turn."""

    def fill(values: np.ndarray) -> np.ndarray:
        if not (missing := np.isnan(values)).any():
            return values
        present_first = np.take_along_axis(values, missing.argsort(-1, kind="stable"), -1)
        turns = (missing.cumsum(-1) - 1) % (~missing).sum(-1, keepdims=True).clip(min=1)
        return np.where(missing, np.take_along_axis(present_first, turns, -1), values)

    members = members.chunk(member=-1) if members.chunks else members
    dims = [["member"]]
    return xr.apply_ufunc(
        fill, members, input_core_dims=dims, output_core_dims=dims, dask="parallelized"
    )
