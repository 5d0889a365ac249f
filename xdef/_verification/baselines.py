"""What a forecast is compared with: another one, persistence, or climatology."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import times
from xdef._conventions.forecast_variables import forecast_fields
from xdef._conventions.places import space_of
from xdef._conventions.time_coordinates import seconds
from xdef._core.errors import InputError, listing
from xdef._core.remap import indexer
from xdef._verification.matching import Matcher, Source
from xdef._verification.truth import Reader

# Leads are read as times after this one, so that totals and windows are made as for a truth.
_ORIGIN = np.datetime64("2000-01-01", "ns")
_OTHER = "other forecast"
_CLIMATE_MEMBERS = 20
_SEASON_DAYS = 15  # to either side
_RELATED_DAYS = 3  # states this near the valid time would know its weather


class OtherForecast(Reader):
    """``other`` is over ``lead`` and the initial times of ``forecast``, in the same order."""

    def __init__(self, forecast: xr.Dataset, other: xr.Dataset) -> None:
        self._inits = times.as_index(forecast["init"].values)
        series = other.drop_vars(["init", "valid_time"]).rename(lead="time")
        series = series.assign_coords(time=_ORIGIN + other["lead"].values)
        in_order = series.indexes["time"].is_monotonic_increasing
        super().__init__(forecast, series if in_order else series.sortby("time"), _OTHER)
        if not self.has(_ORIGIN + forecast["lead"].variable.to_base_variable()).any():
            raise InputError("The two forecasts have no lead in common.")

    def read(self, cases: xr.Dataset, valid: xr.Variable | None = None) -> xr.Dataset:
        return super().read(cases, xr.Variable("lead", _ORIGIN + cases["lead"].values))

    def series(self, source: Source, cases: xr.Dataset, wanted: xr.Variable) -> xr.Dataset:
        positions = self._inits.get_indexer(times.as_index(cases["init"].values))
        return self.data[source.names].isel(init=indexer(positions))


def shared_variables(forecast: xr.Dataset, other: xr.Dataset) -> list[Hashable]:
    """Those of ``forecast`` that ``other`` has, or has the makings of, at some level."""
    matcher, held = Matcher(other, space_of(other), _OTHER), forecast_fields(forecast)
    if shared := [name for name, own in held.items() if any(matcher.inputs(forecast[name], own))]:
        return shared
    raise InputError(
        f"The two forecasts share no variable: this one has {listing(held)}, and the other "
        f"{listing(field.channel.name for field in matcher.held)}."
    )


def persistence(truth: Reader, cases: xr.Dataset) -> xr.Dataset:
    """The truth at the initial time, or over the window that ends then."""
    start = truth.read(cases, cases["init"].variable.to_base_variable())
    leads = {"lead": cases.sizes["lead"]}
    return start.map(lambda array: array if "lead" in array.dims else array.expand_dims(leads))


class SampleClimate:
    """An ensemble of the truth's own states, of the same time of day and of year, on other days."""

    def __init__(self, truth: Reader, valid: xr.Variable) -> None:
        self._truth, index = truth, truth.index
        self._clock = np.asarray(index.hour) * 60 + np.asarray(index.minute)
        self._day, self._seconds = xr.DataArray(index.values).dt.dayofyear.values, seconds(index)
        scored = times.as_index(np.unique(valid.values[truth.has(valid)]))
        self.members = min(_CLIMATE_MEMBERS, *(len(self._similar(time)) for time in scored))
        if self.members < 2:
            raise InputError(
                f"The truth has {times.extent(index)}, too few other days to make a climatology "
                "of. Give one as climatology=."
            )

    def _similar(self, time: times.Time) -> np.ndarray:
        near = abs((self._day - time.timetuple().tm_yday + 182) % 365 - 182) <= _SEASON_DAYS
        unrelated = abs(self._seconds - seconds(times.as_index([time]))) > _RELATED_DAYS * 86400
        return np.flatnonzero(near & unrelated & (self._clock == time.hour * 60 + time.minute))

    def _drawn(self, time: times.Time) -> pd.Index:
        similar = self._similar(time)
        similar = similar if similar.size else np.array([0])  # a time that is not scored
        spread = np.linspace(0, len(similar) - 1, self.members).round().astype(int)
        return self._truth.index[similar[spread]]

    def read(self, cases: xr.Dataset) -> xr.Dataset:
        valid = cases["valid_time"]
        drawn = np.array([self._drawn(time) for time in times.as_index(valid.values.ravel())])
        dates = xr.Variable((*valid.dims, "member"), drawn.reshape(*valid.shape, self.members))
        return self._truth.read(cases, dates).map(_without_gaps)


def _without_gaps(members: xr.DataArray) -> xr.DataArray:
    """Where a station missed some of the days, the others are taken in turn."""

    def filled(values: np.ndarray) -> np.ndarray:
        if not (missing := np.isnan(values)).any():
            return values
        present = np.take_along_axis(values, missing.argsort(-1, kind="stable"), -1)
        turns = (missing.cumsum(-1) - 1) % (~missing).sum(-1, keepdims=True).clip(min=1)
        return np.where(missing, np.take_along_axis(present, turns, -1), values)

    members = members.chunk(member=-1) if members.chunks else members
    dims = [["member"]]
    return xr.apply_ufunc(
        filled, members, input_core_dims=dims, output_core_dims=dims, dask="parallelized"
    )
