"""How meteorologists display each variable: its units, its colours and its contour interval.

A `VariableStyle` is the custom for a kind of variable, such as isobars every 4 hPa. A `Display`
applies that custom to one field, by converting from the units of the data to those of the figure.
"""

import functools
from dataclasses import dataclass
from importlib import metadata
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.colors import Colormap, ListedColormap

from xdef._conventions.contents import likelier_units
from xdef._conventions.fields import Field
from xdef._conventions.units import conversion, is_rate
from xdef._conventions.variables import PRECIPITATION, bridge, plausible_mean
from xdef._core.channel import Channel
from xdef._core.errors import InputError
from xdef._plots.page import format_number, format_units
from xdef._verification.statistics import circular_mean, wrap

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY = "#E69F00", "#CC79A7", "#56B4E9"
MEMBER_COLOUR, MEAN_COLOUR, TRUTH_COLOUR = "0.6", BLUE, VERMILION

# Each palette is part of a cmocean colour map (Thyng et al., 2016): (name, start, stop). The
# darkest colours are left out, because black contours would not show on them.
_PALETTES = {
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
    "direction": ("phase", 1 / 24, 23 / 24),  # cyclic, at the middles of twelve sectors
}


def palette(name: str) -> Colormap:
    """Return the colour map for a kind of field, such as ``"rain"``."""
    source, start, stop = _PALETTES[name]
    return ListedColormap(_cmocean(source)(np.linspace(start, stop, 256)), name)


@functools.cache
def _cmocean(name: str) -> Colormap:
    """Read a colour table directly, as importing cmocean 4 is deprecated by matplotlib 3.11."""
    table = metadata.distribution("cmocean").locate_file(f"cmocean/rgb/{name}-rgb.txt")
    return ListedColormap(np.loadtxt(str(table)))


@dataclass(frozen=True)
class VariableStyle:
    """The customary way to draw a kind of variable."""

    palette: str = "plain"
    units: str = ""  # empty for the units of the data
    levels: Literal["range", "from zero", "about zero", "rain"] = "range"
    contour_interval: float | None = None  # of labelled contours, in ``units``


_STYLES_BY_SUFFIX = {
    "mean_sea_level_pressure": VariableStyle("pressure", "hPa", contour_interval=4),
    "surface_pressure": VariableStyle("plain", "hPa"),
    "temperature": VariableStyle("temperature", "degC"),
    PRECIPITATION: VariableStyle("rain", "mm", "rain"),
    "specific_humidity": VariableStyle("moisture", "g kg-1", "from zero"),
    "relative_humidity": VariableStyle("moisture", "", "from zero"),
    "total_column_water": VariableStyle("moisture", "", "from zero"),
    "total_column_water_vapour": VariableStyle("moisture", "", "from zero"),
    "wind_speed": VariableStyle("speed", "", "from zero"),
    "thickness": VariableStyle("temperature", "dam", contour_interval=6),
    "component_of_wind": VariableStyle("signed", "", "about zero"),
    "vorticity": VariableStyle("signed", "", "about zero"),
    "vertical_velocity": VariableStyle("signed", "", "about zero"),
}


def variable_style(channel: Channel) -> VariableStyle:
    """Look up a field's style by the end of its name, so ``2m_temperature`` is a temperature."""
    if channel.variable == "geopotential":
        level = channel.level or 500
        interval = 12 if level <= 300 else 6 if level <= 500 else 3
        return VariableStyle("height", "dam", contour_interval=interval)
    name = channel.variable.lower().rstrip("0123456789")  # drops the level of wind_speed850
    styles = (style for suffix, style in _STYLES_BY_SUFFIX.items() if name.endswith(suffix))
    return next(styles, VariableStyle())


def units_of_data(field: Field, sample: np.ndarray) -> str:
    """Return the units that a field is in, or an empty string if they are not known.

    A field that states no units is taken to be in its variable's standard units only if the values
    in ``sample`` are plausible in those.
    """
    channel, bounds = field.channel, plausible_mean(field.channel)
    if field.units or not bounds or not sample.size:
        return field.units
    if channel.variable == PRECIPITATION and not str(field.name).startswith(("tp", "total_")):
        return ""  # a rate in kg m-2 s-1 is about as large as a total in metres
    fits = bounds[0] <= sample.mean() <= bounds[1] and not likelier_units(channel, sample[None])
    return channel.units if fits else ""


def looks_like_a_difference(channel: Channel, units: str, sample: np.ndarray) -> bool:
    """Tell whether the values are far too close to zero to be the variable itself.

    The difference of two forecasts keeps their name and units. A difference of 1.5 K must be drawn
    as 1.5 °C, and not as -271.65 °C.
    """
    bounds = plausible_mean(channel)
    if not bounds or bounds[0] <= 0 or not units or not sample.size:
        return False
    try:
        scale, offset = conversion("", units, channel.units, bridge(channel))
    except InputError:
        return False
    return bool(abs(sample.mean() * scale + offset) < bounds[0] / 4)


@dataclass(frozen=True)
class Display:
    """The units that a figure shows a field in: ``shown = data * scale + offset``."""

    style: VariableStyle
    units: str = ""
    scale: float = 1.0
    offset: float = 0.0
    is_anomaly: bool = False
    full_turn: float | None = None  # for a direction, 360 degrees in the units of the figure

    @classmethod
    def choose(
        cls, channel: Channel, data_units: str, requested: str | None, seconds: float
    ) -> "Display":
        """Choose the ``requested`` units, or else the customary ones, or else those of the data.

        ``seconds`` is the length of the interval that converts a precipitation rate to a total. It
        is 0 if the field has no interval.
        """
        style = variable_style(channel)
        if requested is not None and (not isinstance(requested, str) or not requested.strip()):
            raise InputError(f"units must be text such as 'hPa', not {requested!r}.")
        if not data_units:
            if requested:
                raise InputError(
                    f"{channel.name} states no units, so it cannot be converted to {requested}."
                )
            return cls(style)
        units = requested or style.units or data_units
        if not requested and style.levels == "rain" and is_rate(data_units) and not seconds:
            units = "mm h-1"
        try:
            scale, offset = conversion(channel.name, data_units, units, bridge(channel), seconds)
        except InputError:
            if requested:
                raise
            return cls(style, data_units)
        return cls(style, units, scale, offset)

    def convert(self, array: xr.DataArray) -> xr.DataArray:
        """Convert values of the field to the units of the figure."""
        values = self.convert_difference(array) + self.offset
        return values if self.full_turn is None else values % self.full_turn

    def convert_difference(self, array: xr.DataArray) -> xr.DataArray:
        """Convert an error, a spread or a score, to which the offset does not apply."""
        return array.astype(float) * self.scale

    def ensemble_mean(self, members: xr.DataArray) -> xr.DataArray:
        """Average converted members. The mean of the directions 350° and 10° is 0°."""
        if self.full_turn is None:
            return members.mean("member", skipna=False)
        return circular_mean(members, "member", self.full_turn)

    def subtract(self, first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
        """Subtract converted values. Directions differ by at most half a turn."""
        return wrap(first - second, self.full_turn)

    @property
    def contour_interval(self) -> float | None:
        """The customary contour interval, or None for other units and for anomalies."""
        is_customary = self.units == self.style.units and not self.is_anomaly
        return self.style.contour_interval if is_customary else None

    @property
    def symbol(self) -> str:
        """The units as they are printed. A dimensionless field has no symbol."""
        return "" if self.units == "1" else format_units(self.units)

    def axis_label(self, quantity: str) -> str:
        """Append the units to the name of a quantity, as in ``RMSE (hPa)``."""
        return f"{quantity} ({self.symbol})" if self.symbol else quantity

    def format_value(self, value: float) -> str:
        """Write a value that is in the units of the data as text in the units of the figure."""
        return f"{format_number(round(value * self.scale + self.offset, 12))} {self.symbol}".strip()
