"""The one field of a forecast that a figure shows."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdef._core.channel import Channel
from xdef._core.errors import InputError, finite_number, listed, listing
from xdef._data.recognition import axes, fields, times
from xdef._data.recognition.precipitation import PERIOD_ATTRIBUTE
from xdef._data.recognition.variables import PRECIPITATION, VARIABLES
from xdef._verification.align import align, require_forecast

_SYMBOLS = {"degC": "°C", "degF": "°F", "degK": "K"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Subject:
    forecast: xr.Dataset  # of this field alone
    channel: Channel

    @classmethod
    def of(
        cls, forecast: xr.Dataset, variable: str | None, level: float | None, init: Any = "all"
    ) -> "Subject":
        """With no ``init``, the first. With "all", every one."""
        require_forecast(forecast)
        if "member" not in forecast.dims:  # one member, or their mean
            forecast = forecast.expand_dims("member")
        held = fields.recognise(forecast, axes.Horizontal.find(forecast))
        chosen = held if variable is None else fields.choose(held, variable)
        matching = [field for field in chosen if level is None or field.channel.level == level]
        if not matching or (len(matching) > 1 and variable is not None):
            choices = listing(field.channel.name for field in chosen)
            raise InputError(
                f"Choose a level of {variable or 'a variable'}: the forecast has {choices}."
            )
        array = matching[0].read(forecast).assign_attrs(matching[0].attrs)
        array = _over_init_and_lead(array)
        if not (isinstance(init, str) and init == "all"):
            index = times.as_index(array["init"].values)
            first = index[0] if init is None else times.select(index, init, "init")[0]
            array = array.isel(init=index.get_loc(first))
        return cls(array.to_dataset().assign_attrs(forecast.attrs), matching[0].channel)

    def at(self, lead: Any) -> "Subject":
        """One lead, as a duration or a number of hours. None is the last."""
        position = -1 if lead is None else self._position(lead)
        return Subject(self.forecast.isel(lead=position), self.channel)

    def over(self, leads: Any) -> "Subject":
        """One lead or several, as a dimension."""
        positions = [self._position(lead) for lead in listed(leads)]
        if not positions:
            raise InputError("lead is an empty list.")
        return Subject(self.forecast.isel(lead=positions), self.channel)

    def _position(self, lead: Any) -> int:
        if np.asarray(lead).dtype.kind in "iuf":
            hours = finite_number("lead", lead)
        else:
            hours = times.duration(lead, "lead") / times.HOUR
        if not (found := np.flatnonzero(np.isclose(self.hours, hours))).size:
            held = listing(f"{each:g}h" for each in self.hours)
            raise InputError(f"The forecast has no lead {hours:g}h, only {held}.")
        return int(found[0])

    @functools.cached_property
    def members(self) -> xr.DataArray:
        return next(iter(self.forecast.values())).compute()

    def observed(self, truth: Any) -> xr.DataArray:
        return next(iter(align(self.forecast, truth).values())).compute()

    @functools.cached_property
    def horizontal(self) -> axes.Horizontal:
        return axes.Horizontal.find(self.forecast)

    def area_mean(self, array: xr.DataArray) -> xr.DataArray:
        return array.weighted(self.horizontal.weights).mean(self.horizontal.dims)

    @property
    def hours(self) -> np.ndarray:
        return self.forecast["lead"].values / np.timedelta64(1, "h")

    @property
    def attrs(self) -> dict[Any, Any]:
        return next(iter(self.forecast.values())).attrs

    @property
    def units(self) -> str:
        units = re.sub(r"\*\*|\^", "", str(self.attrs.get("units", "")))
        units = _SYMBOLS.get(units, units)
        return re.sub(r"(?<=[a-zA-Z])-?\d+", lambda power: power[0].translate(_SUPERSCRIPTS), units)

    def labelled(self, quantity: str) -> str:
        return f"{quantity} ({self.units})" if self.units else quantity

    @property
    def quantity(self) -> str:
        name = self.channel.variable
        if name in VARIABLES:
            name = re.sub(r"^(\d+)m", r"\1 m", name).replace("_", " ")
        name = str(self.attrs.get("long_name") or name)
        return name[0].upper() + name[1:]

    @property
    def name(self) -> str:
        if self.channel.variable == PRECIPITATION:
            period = self.attrs.get(PERIOD_ATTRIBUTE, "6h")
            return f"{self.quantity} in {period.replace('h', ' h')}"
        level = self.channel.level
        return f"{self.quantity} at {level:g} hPa" if level else self.quantity

    @property
    def when(self) -> str:
        """The valid time and lead of one lead, or else the initial times."""
        inits = times.as_index(self.forecast["init"].values)
        if self.forecast["valid_time"].ndim == 0:
            (valid,) = times.as_index(self.forecast["valid_time"].values)
            return f"valid {_utc(valid)} (+{self.hours:g} h)"
        first = _utc(inits[0])
        return f"from {first}" if len(inits) == 1 else f"{len(inits)} forecasts from {first}"

    @property
    def title(self) -> str:
        return f"{self.name}, {self.when}"


def _over_init_and_lead(array: xr.DataArray) -> xr.DataArray:
    """``array`` and its valid times with both dimensions. A perturbed state is at lead zero."""
    if "lead" not in array.coords:
        array = array.assign_coords(lead=np.timedelta64(0, "ns"))
    array = array.expand_dims([dim for dim in ("init", "lead") if dim not in array.dims])
    sizes = {dim: array.sizes[dim] for dim in ("init", "lead")}
    return array.assign_coords(valid_time=array["valid_time"].variable.set_dims(sizes))


def _utc(time: times.Time) -> str:
    return times.label(time).replace("T", " ") + " UTC"
