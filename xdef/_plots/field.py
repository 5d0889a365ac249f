"""The one field of a forecast that a figure shows.

An event: a field above or below a threshold.
"""

import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xdef._conventions import fields, times
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.forecast_variables import forecast_fields, one_field, stated_period
from xdef._conventions.places import Space, held_fields, space_of
from xdef._conventions.post_processing import is_anomaly, steps_of
from xdef._conventions.units import is_rate
from xdef._conventions.variables import PRECIPITATION, VARIABLES
from xdef._core.channel import Channel
from xdef._core.errors import InputError, finite_number, listed, listing
from xdef._io.forecasts import Openable, as_forecast, over_init_and_lead
from xdef._plots.page import utc
from xdef._plots.styles import Display, data_units, looks_like_a_difference
from xdef._verification.regions import Region, point_weights
from xdef._verification.truth import align, aligned_on_common_grid


@dataclass(frozen=True)
class Event:
    side: Literal["above", "below"]
    threshold: float | xr.DataArray  # in the data's units

    @classmethod
    def of(cls, above: Any, below: Any) -> "Event":
        if (above is None) == (below is None):
            raise InputError("Give the event's threshold as either above or below.")
        side: Literal["above", "below"] = "below" if above is None else "above"
        threshold = below if above is None else above
        is_field = isinstance(threshold, xr.DataArray) and threshold.ndim > 0
        return cls(side, threshold if is_field else finite_number(side, threshold))

    @property
    def keyword(self) -> dict[str, Any]:
        return {self.side: self.threshold}

    def amount(self, display: Display) -> str:
        if isinstance(self.threshold, xr.DataArray):
            return "the local threshold"
        return display.amount(self.threshold)

    def in_words(self, display: Display) -> str:
        return f"{self.side} {self.amount(display)}"


_FEW = 6  # panels that fit on a page


@dataclass(frozen=True)
class ForecastField:
    """One variable at one level, with the words and units that a figure gives it."""

    forecast: xr.Dataset  # of this field alone
    channel: Channel
    units: str | None = None  # those that the user asked for
    origin: Space | None = None  # its own grid, where it was moved to the truth's

    @classmethod
    def of(
        cls, forecast: xr.Dataset, variable: str | None, level: float | None, units: str | None
    ) -> "ForecastField":
        """Of anyone's forecast, over every member, initial time and lead."""
        forecast = as_forecast(forecast)
        alone, channel = one_field(forecast[list(forecast_fields(forecast))], variable, level)
        if "member" not in alone.dims:  # one member, which keeps its number, or their mean
            alone = alone.expand_dims("member")
        alone = over_init_and_lead(alone)
        array = only(alone)
        others = set(array.dims) - {"init", "member", "lead", *space_of(alone).dims}
        if several := sorted(str(dim) for dim in others if array.sizes[dim] > 1):
            raise InputError(f"{array.name} has several {several[0]}. Choose one with sel.")
        return cls(alone.squeeze(others), channel, units)

    @classmethod
    def several(
        cls,
        forecast: xr.Dataset,
        variables: str | Iterable[str] | None,
        level: float | None,
        units: Mapping[str, str] | None,
    ) -> list["ForecastField"]:
        """Each level of ``variables``, or the first few. ``level`` keeps those at the surface."""
        if not isinstance(units, Mapping | None):
            raise InputError(f"units must be by variable, as in {{'t2m': 'degF'}}, not {units!r}.")
        forecast = as_forecast(forecast)
        wanted = {
            field.channel: unit
            for name, unit in (units or {}).items()
            for field in chosen_fields(forecast, name)
        }
        chosen = [
            field
            for field in chosen_fields(forecast, variables)
            if level is None or field.channel.level in (None, level)
        ]
        if not chosen:
            raise InputError(f"The forecast has none of those fields at {level} hPa.")
        return [
            cls.of(forecast[[field.name]], None, field.channel.level, wanted.get(field.channel))
            for field in chosen[: _FEW if variables is None else None]
        ]

    def started(self, init: Any) -> "ForecastField":
        """The forecast from one initial time. None is the first."""
        index = times.as_index(self.forecast["init"].values)
        first = index[0] if init is None else times.select(index, init, "init")[0]
        return replace(self, forecast=self.forecast.isel(init=index.get_loc(first)))

    def at(self, lead: Any) -> "ForecastField":
        """One lead, as a duration or a number of hours. None is the last."""
        position = -1 if lead is None else _position(self.forecast, lead)
        return replace(self, forecast=self.forecast.isel(lead=position))

    def over(self, leads: Any) -> "ForecastField":
        return replace(self, forecast=over_leads(self.forecast, leads))

    @property
    def array(self) -> xr.DataArray:
        """In the data's units, and lazy where the forecast is."""
        return only(self.forecast)

    @functools.cached_property
    def members(self) -> xr.DataArray:
        """In the data's units, and in memory."""
        return self.array.compute()

    @property
    def size(self) -> int:
        return self.forecast.sizes["member"]

    def observed(self, truth: Openable) -> xr.DataArray:
        """The truth at this field's points and times, in its units, and lazy where it was."""
        observed = only(align(self.forecast, truth))
        if not set(self.space.dims) <= set(observed.dims):
            raise InputError("The truth is at stations, and a map needs one on a grid.")
        return observed

    def where_scored(self, truth: Openable | None) -> "ForecastField":
        """At the truth's stations or on its coarser grid, as `score` takes it."""
        if truth is None:
            return self
        return replace(
            self, forecast=aligned_on_common_grid(self.forecast, truth), origin=self.space
        )

    @functools.cached_property
    def space(self) -> Space:
        return space_of(self.forecast)

    @property
    def horizontal(self) -> Horizontal:
        if not isinstance(self.space, Horizontal):
            raise InputError("The forecast is at stations, and a map needs one on a grid.")
        return self.space

    def weights(self, region: Region | None) -> xr.DataArray:
        """Each point's share of the area, and 0 outside of ``region``."""
        weights = point_weights(self.space, True, region, self.origin)
        if "region" in weights.dims:
            raise InputError("This figure shows one region. Draw each on an ax of its own.")
        return weights

    @property
    def hours(self) -> np.ndarray:
        return hours_of(self.forecast)

    @functools.cached_property
    def _recognised(self) -> fields.Field:
        return replace(held_fields(self.forecast)[0], channel=self.channel)

    @functools.cached_property
    def _sample(self) -> np.ndarray:
        """One state. The first lead of a total may be NaN."""
        first = self.array.isel(init=0, member=0, missing_dims="ignore")
        for lead in (0, -1):
            values = first.isel(lead=lead, missing_dims="ignore").values
            if (known := values[np.isfinite(values)]).size:
                break
        return known

    @functools.cached_property
    def data_units(self) -> str:
        return data_units(self._recognised, self._sample)

    @functools.cached_property
    def display(self) -> Display:
        display = Display.of(self.channel, self.data_units, self.units, 3600 * self._rain_hours)
        is_change = is_anomaly(self.array.attrs) or looks_like_a_difference(
            self.channel, self.data_units, self._sample
        )
        return replace(display, offset=0.0, is_anomaly=True) if is_change else display

    @property
    def _rain_hours(self) -> float:
        """The period of a total or mean rate of precipitation, or else 0."""
        is_rain = self.channel.variable == PRECIPITATION
        period = stated_period(self._recognised) if is_rain else None
        return period / times.HOUR if period else 0

    @property
    def quantity(self) -> str:
        variable, given = self.channel.variable, str(self.array.attrs.get("long_name") or "")
        if variable not in VARIABLES and not steps_of(self.array.attrs):
            return given or variable  # the user's own, to the letter
        name = given or re.sub(r"^(\d+)m", r"\1 m", variable).replace("_", " ")
        if variable == PRECIPITATION and is_rate(self.data_units) != is_rate(self.display.units):
            return "Precipitation"
        if variable == "geopotential" and self.display.units:
            is_energy = re.search(r"s\W*2|kg", self.display.units)
            meant = "geopotential" if is_energy else "geopotential height"
            name = re.sub(r"(?i)^geopotential( height)?", meant, name)
        return name[0].upper() + name[1:]

    @property
    def name(self) -> str:
        quantity, hours, level = self.quantity, self._rain_hours, self.channel.level
        if hours and f"{hours:g} h" not in quantity:
            return f"{quantity} in {hours:g} h"
        return f"{quantity} at {level:g} hPa" if level and "hPa" not in quantity else quantity

    @property
    def when(self) -> str:
        """The valid time and lead of one lead, or else the initial times."""
        inits = times.as_index(self.forecast["init"].values)
        if self.forecast["valid_time"].ndim == 0:
            (valid,) = times.as_index(self.forecast["valid_time"].values)
            return f"valid {utc(valid)} (+{self.hours:g} h)"
        first = utc(inits[0])
        return f"from {first}" if len(inits) == 1 else f"{len(inits)} forecasts from {first}"

    @property
    def leads(self) -> str:
        first, last = self.hours.min(), self.hours.max()
        return f"lead {first:g} h" if first == last else f"leads {first:g} to {last:g} h"

    @property
    def title(self) -> str:
        return f"{self.name}, {self.when}"


def chosen_fields(
    forecast: xr.Dataset, variables: str | Iterable[str] | None
) -> list[fields.Field]:
    held = [field for levels in forecast_fields(forecast).values() for field in levels]
    return held if variables is None else fields.choose(held, variables)


def over_leads(forecast: xr.Dataset, leads: Any) -> xr.Dataset:
    """One lead or several, as a dimension. None is all."""
    if leads is None:
        return forecast
    if not (positions := [_position(forecast, lead) for lead in listed(leads)]):
        raise InputError("lead is an empty list.")
    return forecast.isel(lead=positions)


def _position(forecast: xr.Dataset, lead: Any) -> int:
    if np.asarray(lead).dtype.kind in "iuf":
        hours = finite_number("lead", lead)
    else:
        hours = times.duration(lead, "lead") / times.HOUR
    if not (found := np.flatnonzero(np.isclose(hours_of(forecast), hours))).size:
        held = listing(f"{each:g}h" for each in hours_of(forecast))
        raise InputError(f"The forecast has no lead {hours:g}h, only {held}.")
    return int(found[0])


def hours_of(data: xr.Dataset | xr.DataArray) -> np.ndarray:
    return data["lead"].values / np.timedelta64(1, "h")


def only(ds: xr.Dataset) -> xr.DataArray:
    (array,) = ds.values()
    return array
