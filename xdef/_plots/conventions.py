"""How meteorologists show each variable: its units, its colours and its contour interval."""

from dataclasses import dataclass
from typing import Literal

import xarray as xr

from xdef._core.channel import Channel
from xdef._core.errors import InputError
from xdef._data.recognition.units import conversion, is_rate
from xdef._data.recognition.variables import PRECIPITATION, VARIABLES, plausible_mean
from xdef._plots.text import number, typeset


@dataclass(frozen=True)
class Convention:
    colours: str = "plain"  # a key of colours.PALETTES
    units: str = ""  # where empty, the data's
    span: Literal["range", "from zero", "about zero", "rain"] = "range"
    interval: float | None = None  # of labelled contours, in ``units``
    bridge: str = ""  # as units.conversion takes it


_BY_ENDING = {
    "mean_sea_level_pressure": Convention("pressure", "hPa", interval=4),
    "surface_pressure": Convention("plain", "hPa"),
    "temperature": Convention("temperature", "degC"),
    PRECIPITATION: Convention("rain", "mm", "rain", bridge="water"),
    "specific_humidity": Convention("moisture", "g kg-1", "from zero"),
    "relative_humidity": Convention("moisture", "", "from zero"),
    "total_column_water": Convention("moisture", "", "from zero", bridge="water"),
    "total_column_water_vapour": Convention("moisture", "", "from zero", bridge="water"),
    "wind_speed": Convention("speed", "", "from zero"),
    "thickness": Convention("temperature", "dam", interval=6, bridge="gravity"),
    "component_of_wind": Convention("signed", "", "about zero"),
    "vorticity": Convention("signed", "", "about zero"),
    "vertical_velocity": Convention("signed", "", "about zero"),
}


def convention_of(channel: Channel) -> Convention:
    if channel.variable == "geopotential":
        level = channel.level or 500
        interval = 12 if level <= 300 else 6 if level <= 500 else 3
        return Convention("height", "dam", interval=interval, bridge="gravity")
    name = channel.variable.lower().rstrip("0123456789")  # as in wind_speed850
    endings = (each for each in _BY_ENDING if name.endswith(each))
    return _BY_ENDING.get(next(endings, ""), Convention())


@dataclass(frozen=True)
class Display:
    """Takes a field from the data's units to those of the figure."""

    convention: Convention
    units: str = ""
    scale: float = 1.0
    offset: float = 0.0
    is_anomaly: bool = False

    @classmethod
    def of(
        cls, channel: Channel, stated: str, wanted: str | None, mean: float, seconds: float
    ) -> "Display":
        """For a field of this ``mean`` in the ``stated`` units. A rate lasts ``seconds``, or 0."""
        convention = convention_of(channel)
        if wanted is not None and (not isinstance(wanted, str) or not wanted.strip()):
            raise InputError(f"units must be text such as 'hPa', not {wanted!r}.")
        bounds = plausible_mean(channel)
        if not stated and channel.variable in VARIABLES and bounds:
            stated = channel.units if bounds[0] <= mean <= bounds[1] else ""
        if not stated:
            if wanted:
                raise InputError(f"{channel.name} states no units, so it cannot be in {wanted}.")
            return cls(convention)

        def to(target: str) -> tuple[float, float]:
            return conversion(channel.name, stated, target, convention.bridge, seconds)

        usual = convention.units or stated
        if convention.span == "rain" and is_rate(stated) and not seconds:
            usual = "mm h-1"
        try:
            scale, offset = to(wanted or usual)
        except InputError:
            if wanted:
                raise
            return cls(convention, stated)
        # The difference of two fields keeps their name and units, and must get no offset.
        is_anomaly = False
        if bounds and bounds[0] > 0:
            to_own, own_offset = to(channel.units)
            is_anomaly = abs(mean * to_own + own_offset) < bounds[0] / 4
        return cls(convention, wanted or usual, scale, 0.0 if is_anomaly else offset, is_anomaly)

    def value(self, array: xr.DataArray) -> xr.DataArray:
        return self.difference(array) + self.offset

    def difference(self, array: xr.DataArray) -> xr.DataArray:
        """For errors, spreads and scores, which take no offset."""
        return array.astype(float) * self.scale

    @property
    def interval(self) -> float | None:
        """The usual interval of contours, which holds in the usual units only."""
        usual = self.units == self.convention.units and not self.is_anomaly
        return self.convention.interval if usual else None

    @property
    def symbol(self) -> str:
        return "" if self.units == "1" else typeset(self.units)

    def labelled(self, quantity: str) -> str:
        return f"{quantity} ({self.symbol})" if self.symbol else quantity

    def amount(self, value: float) -> str:
        """A ``value`` in the data's units, as text in the figure's."""
        return f"{number(round(value * self.scale + self.offset, 12))} {self.symbol}".strip()
