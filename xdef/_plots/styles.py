"""How meteorologists show each variable: its units, its colours and its contour interval.

The colours of lines and fills.
"""

import functools
from dataclasses import dataclass
from importlib import metadata
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.colors import Colormap, ListedColormap

from xdef._conventions.fields import Field, likelier_units
from xdef._conventions.units import conversion, is_rate
from xdef._conventions.variables import PRECIPITATION, plausible_mean
from xdef._core.channel import Channel
from xdef._core.errors import InputError
from xdef._plots.page import number, typeset

# Okabe and Ito's, which are safe for colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
MEMBER, MEAN, TRUTH = "0.6", BLUE, VERMILION

# cmocean's maps (Thyng et al., 2016), each less its darkest part, where black lines would vanish.
PALETTES = {
    "plain": ("deep", 0.75, 0.0),
    "height": ("haline", 0.28, 1.0),
    "pressure": ("delta", 0.22, 0.78),
    "temperature": ("thermal", 0.2, 1.0),
    "rain": ("rain", 0.08, 0.95),
    "moisture": ("tempo", 0.0, 0.85),
    "speed": ("speed", 0.0, 0.85),
    "signed": ("curl", 0.1, 0.9),
    "difference": ("balance", 0.1, 0.9),
    "spread": ("amp", 0.0, 0.75),
    "probability": ("dense", 0.0, 0.75),
}


def palette(name: str) -> Colormap:
    source, start, stop = PALETTES[name]
    return ListedColormap(_cmocean(source)(np.linspace(start, stop, 256)), name)


@functools.cache
def _cmocean(name: str) -> Colormap:
    """From its table: importing cmocean 4 makes calls that matplotlib 3.11 deprecates."""
    table = metadata.distribution("cmocean").locate_file(f"cmocean/rgb/{name}-rgb.txt")
    return ListedColormap(np.loadtxt(str(table)))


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


def data_units(field: Field, sample: np.ndarray) -> str:
    """The field's units. With none stated, the usual ones if its values fit them, or nothing."""
    channel, bounds = field.channel, plausible_mean(field.channel)
    if field.units or not bounds or not sample.size:
        return field.units
    if channel.variable == PRECIPITATION and not str(field.name).startswith(("tp", "total_")):
        return ""  # a rate in kg m-2 s-1 is about as large as a total in metres
    fits = bounds[0] <= sample.mean() <= bounds[1] and not likelier_units(channel, sample[None])
    return channel.units if fits else ""


def looks_like_a_difference(channel: Channel, units: str, sample: np.ndarray) -> bool:
    """One forecast less another keeps the name and the units, but is far too near to zero."""
    bounds = plausible_mean(channel)
    if not bounds or bounds[0] <= 0 or not units or not sample.size:
        return False
    try:
        scale, offset = conversion("", units, channel.units, convention_of(channel).bridge)
    except InputError:
        return False
    return bool(abs(sample.mean() * scale + offset) < bounds[0] / 4)


@dataclass(frozen=True)
class Display:
    """Takes a field from the data's units to those of the figure."""

    convention: Convention
    units: str = ""
    scale: float = 1.0
    offset: float = 0.0
    is_anomaly: bool = False

    @classmethod
    def of(cls, channel: Channel, stated: str, wanted: str | None, seconds: float) -> "Display":
        """For data in the ``stated`` units. A rate of precipitation lasts ``seconds``, or 0."""
        convention = convention_of(channel)
        if wanted is not None and (not isinstance(wanted, str) or not wanted.strip()):
            raise InputError(f"units must be text such as 'hPa', not {wanted!r}.")
        if not stated:
            if wanted:
                raise InputError(f"{channel.name} states no units, so it cannot be in {wanted}.")
            return cls(convention)
        units = wanted or convention.units or stated
        if not wanted and convention.span == "rain" and is_rate(stated) and not seconds:
            units = "mm h-1"
        try:
            scale, offset = conversion(channel.name, stated, units, convention.bridge, seconds)
        except InputError:
            if wanted:
                raise
            return cls(convention, stated)
        return cls(convention, units, scale, offset)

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
