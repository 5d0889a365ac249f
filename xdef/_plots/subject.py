"""The one field of a forecast that a figure shows."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing
from xdef._data import axes, fields, times
from xdef._data.variables import PRECIPITATION, VARIABLES
from xdef._verification.align import align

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
        if "valid_time" not in forecast.coords or "member" not in forecast.dims:
            raise InputError("Plots need a forecast from rollout or perturb, with its members.")
        held = fields.recognise(forecast, axes.Horizontal.find(forecast))
        chosen = held if variable is None else fields.choose(held, variable)
        matching = [field for field in chosen if level is None or field.channel.level == level]
        if not matching or (len(matching) > 1 and variable is not None):
            choices = listing(field.channel.name for field in chosen)
            raise InputError(
                f"Choose a level of {variable or 'a variable'}: the forecast has {choices}."
            )
        array = matching[0].read(forecast).assign_attrs(matching[0].attrs)
        for dim in ("lead", "init"):
            if dim not in array.dims:
                array = (
                    array.expand_dims(dim)
                    if dim in array.coords
                    else array.expand_dims({dim: np.zeros(1, "m8[ns]")})
                )
        valid = array["valid_time"].broadcast_like(
            array.isel(dict.fromkeys(set(array.dims) - {"init", "lead"}, 0))
        )
        array = array.assign_coords(valid_time=valid.variable)
        if not (isinstance(init, str) and init == "all"):
            index = times.as_index(array["init"].values)
            array = array.isel(
                init=0 if init is None else index.get_loc(times.select(index, init, "init")[0])
            )
        return cls(array.to_dataset().assign_attrs(forecast.attrs), matching[0].channel)

    def at(self, leads: Any) -> "Subject":
        """One lead or a list of them, each a duration or a number of hours. None is the last."""
        held = self.forecast["lead"].values

        def position(lead: Any) -> int:
            hours = isinstance(lead, int | float)
            wanted = np.timedelta64(lead * times.HOUR if hours else times.duration(lead, "lead"))
            if wanted not in held:
                raise InputError(
                    f"The forecast has no lead {lead}, "
                    f"only {listing(f'{h:g}h' for h in self.hours)}."
                )
            return int(np.flatnonzero(held == wanted)[0])

        picks = (
            -1
            if leads is None
            else list(map(position, leads))
            if isinstance(leads, list | tuple)
            else position(leads)
        )
        return Subject(self.forecast.isel(lead=picks), self.channel)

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
        return re.sub(r"(?<=[a-zA-Z])-?\d+", lambda power: power[0].translate(_SUPERSCRIPTS), units)

    def labelled(self, quantity: str) -> str:
        return f"{quantity} ({self.units})" if self.units else quantity

    @property
    def name(self) -> str:
        channel = self.channel
        name = (
            channel.variable.replace("_", " ")
            if channel.variable in VARIABLES
            else channel.variable
        )
        name = str(self.attrs.get("long_name", re.sub(r"^(\d+)m", r"\1 m", name)))
        if channel.variable == PRECIPITATION:
            name += f" in {self.attrs.get('accumulation_period', '6h').replace('h', ' h')}"
        return name[0].upper() + name[1:] + (f" at {channel.level:g} hPa" if channel.level else "")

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


def _utc(time: times.Time) -> str:
    return times.label(time).replace("T", " ") + " UTC"
