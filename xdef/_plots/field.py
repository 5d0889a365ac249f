"""The one field of a forecast that a figure shows."""

import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xdef._core.channel import Channel
from xdef._core.errors import InputError, finite_number, listed, listing
from xdef._data.recognition import axes, fields, times
from xdef._data.recognition.precipitation import PERIOD_ATTRIBUTE
from xdef._data.recognition.units import is_rate
from xdef._data.recognition.variables import PRECIPITATION, VARIABLES, accumulation_hours
from xdef._plots.conventions import Display
from xdef._plots.text import utc
from xdef._verification.align import align, require_forecast


def held_fields(forecast: xr.Dataset) -> list[fields.Field]:
    return fields.recognise(forecast, axes.Horizontal.find(forecast))


@dataclass(frozen=True)
class ForecastField:
    """One variable at one level, with the words and units that a figure gives it."""

    forecast: xr.Dataset  # of this field alone
    channel: Channel
    units: str | None = None  # those that the user asked for

    @classmethod
    def of(
        cls, forecast: xr.Dataset, variable: str | None, level: float | None, units: str | None
    ) -> "ForecastField":
        """Over every member, initial time and lead."""
        require_forecast(forecast)
        if "member" not in forecast.dims:  # one member, or their mean
            forecast = forecast.expand_dims("member")
        held = held_fields(forecast)
        chosen = held if variable is None else fields.choose(held, variable)
        matching = [field for field in chosen if level is None or field.channel.level == level]
        if not matching or (len(matching) > 1 and variable is not None):
            choices = listing(field.channel.name for field in chosen)
            raise InputError(
                f"Choose a level of {variable or 'a variable'}: the forecast has {choices}."
            )
        array = _over_init_and_lead(matching[0].read(forecast).assign_attrs(matching[0].attrs))
        return cls(array.to_dataset().assign_attrs(forecast.attrs), matching[0].channel, units)

    @classmethod
    def several(
        cls,
        forecast: xr.Dataset,
        variables: str | Iterable[str] | None,
        level: float | None,
        units: Mapping[str, str] | None,
    ) -> list["ForecastField"]:
        """Each level of ``variables``, or of all. ``level`` leaves fields at the surface in."""
        if not isinstance(units, Mapping | None):
            raise InputError(f"units must be by variable, as in {{'t2m': 'degF'}}, not {units!r}.")
        held = held_fields(forecast)
        wanted = {
            field.channel: unit
            for name, unit in (units or {}).items()
            for field in fields.choose(held, name)
        }
        chosen = [
            field
            for field in (held if variables is None else fields.choose(held, variables))
            if level is None or field.channel.level in (None, level)
        ]
        if not chosen:
            raise InputError(f"The forecast has none of those fields at {level} hPa.")
        return [
            cls.of(forecast[[field.name]], None, field.channel.level, wanted.get(field.channel))
            for field in chosen
        ]

    def started(self, init: Any) -> "ForecastField":
        """The forecast from one initial time. None is the first."""
        index = times.as_index(self.forecast["init"].values)
        first = index[0] if init is None else times.select(index, init, "init")[0]
        return replace(self, forecast=self.forecast.isel(init=index.get_loc(first)))

    def at(self, lead: Any) -> "ForecastField":
        """One lead, as a duration or a number of hours. None is the last."""
        position = -1 if lead is None else self._position(lead)
        return replace(self, forecast=self.forecast.isel(lead=position))

    def over(self, leads: Any) -> "ForecastField":
        """One lead or several, as a dimension. None is all."""
        if leads is None:
            return self
        positions = [self._position(lead) for lead in listed(leads)]
        if not positions:
            raise InputError("lead is an empty list.")
        return replace(self, forecast=self.forecast.isel(lead=positions))

    def _position(self, lead: Any) -> int:
        if np.asarray(lead).dtype.kind in "iuf":
            hours = finite_number("lead", lead)
        else:
            hours = times.duration(lead, "lead") / times.HOUR
        if not (found := np.flatnonzero(np.isclose(self.hours, hours))).size:
            held = listing(f"{each:g}h" for each in self.hours)
            raise InputError(f"The forecast has no lead {hours:g}h, only {held}.")
        return int(found[0])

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

    def observed(self, truth: Any) -> xr.DataArray:
        return only(align(self.forecast, truth)).compute()

    @functools.cached_property
    def horizontal(self) -> axes.Horizontal:
        return axes.Horizontal.find(self.forecast)

    @property
    def hours(self) -> np.ndarray:
        return self.forecast["lead"].values / np.timedelta64(1, "h")

    @functools.cached_property
    def display(self) -> Display:
        first = self.array.isel(init=0, member=0, lead=0, missing_dims="ignore")
        seconds = 3600 * (self._rain_hours or 0)
        return Display.of(self.channel, self.stated_units, self.units, float(first.mean()), seconds)

    @property
    def stated_units(self) -> str:
        return str(self.array.attrs.get("units", "")).strip()

    @property
    def _rain_hours(self) -> float | None:
        if self.channel.variable != PRECIPITATION:
            return None
        period = self.array.attrs.get(PERIOD_ATTRIBUTE)
        if period in (None, "varying"):
            return accumulation_hours(str(self.array.name))
        return times.duration(period, PERIOD_ATTRIBUTE) / times.HOUR

    @property
    def quantity(self) -> str:
        variable, given = self.channel.variable, str(self.array.attrs.get("long_name") or "")
        if variable not in VARIABLES:
            return given or variable
        name = given or re.sub(r"^(\d+)m", r"\1 m", variable).replace("_", " ")
        if variable == PRECIPITATION and is_rate(self.stated_units) != is_rate(self.display.units):
            return "Precipitation"
        if name.lower() in ("geopotential", "geopotential height"):
            is_energy = re.search(r"s\W*2|kg", self.display.units or "s-2")
            return "Geopotential" if is_energy else "Geopotential height"
        return name[0].upper() + name[1:]

    @property
    def name(self) -> str:
        if self._rain_hours:
            return f"{self.quantity} in {self._rain_hours:g} h"
        level = self.channel.level
        return f"{self.quantity} at {level:g} hPa" if level else self.quantity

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


def only(ds: xr.Dataset) -> xr.DataArray:
    (array,) = ds.values()
    return array


def _over_init_and_lead(array: xr.DataArray) -> xr.DataArray:
    """``array`` and its valid times with both dimensions. A perturbed state is at lead zero."""
    if "lead" not in array.coords:
        array = array.assign_coords(lead=np.timedelta64(0, "ns"))
    array = array.expand_dims([dim for dim in ("init", "lead") if dim not in array.dims])
    sizes = {dim: array.sizes[dim] for dim in ("init", "lead")}
    return array.assign_coords(valid_time=array["valid_time"].variable.set_dims(sizes))
