"""Tells from a field's values which units it is in, where it states none.

Recognises the horizontal fields that a Dataset holds.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xdef._conventions import coordinates
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.units import is_rate
from xdef._conventions.variables import (
    PRECIPITATION,
    VARIABLES,
    accumulation_hours,
    identify,
    implied_units,
    lookup,
    meaning,
    meaning_of,
    typical_geopotential,
)
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, unknown, warn

_SHORT_NAME_ATTRIBUTES = ("short_name", "GRIB_shortName")


@dataclass(frozen=True)
class Field:
    """Where a Dataset keeps one channel, and how it spells it."""

    channel: Channel
    name: Hashable
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)
    level_axis: xr.Variable | None = None  # the user's own entry of the pressure coordinate
    level_name: Hashable | None = None
    level_index: int | None = None  # None where the pressure is not a dimension
    assumed: str = ""  # the units that its values point to

    @property
    def stated_units(self) -> str:
        return str(self.attrs.get("units", "")).strip()

    @property
    def units(self) -> str:
        """Those stated, or else those that its name or its values point to, if any."""
        if self.stated_units or self.channel.variable not in VARIABLES:
            return self.stated_units or self.assumed
        if self.channel.variable == "orography" and str(self.name).lower() == "z":
            return "m2 s-2"
        return self.assumed or implied_units(str(self.name))

    @property
    def is_constant(self) -> bool:
        variable = VARIABLES.get(self.channel.variable)
        return variable is not None and variable.kind == "constant"

    def read(self, ds: Mapping[Any, xr.DataArray]) -> xr.DataArray:
        level = {} if self.level_index is None else {self.level_name: self.level_index}
        return ds[self.name].isel(level)


def recognise(ds: xr.Dataset, horizontal: coordinates.Horizontal) -> list[Field]:
    """Every field on the grid, one for each level. Unknown variables keep their own names."""
    gridded = {name: array for name, array in ds.items() if set(horizontal.dims) <= set(array.dims)}
    found = {
        name: list(_fields(name, array, _spelled_out(name, array, ds)))
        for name, array in gridded.items()
    }
    named = {name for name in found if lookup(str(name))[0]}
    taken = {each.channel.key for name in named for each in found[name]}
    for name in found.keys() - named:
        # Arithmetic leaves the standard name of a variable on whatever is made from it.
        if all(each.channel.key in taken for each in found[name]):
            found[name] = list(_fields(name, gridded[name], None))
    return [each for fields in found.values() for each in fields]


def _spelled_out(name: Hashable, array: xr.DataArray, ds: xr.Dataset) -> str:
    """earth2studio's u10 is at 10 hPa, and comes with its u10m."""
    theirs = ("u10m" in ds or "v10m" in ds) and "long_name" not in array.attrs
    aloft = theirs and name in ("u10", "v10")
    return f"{name}hPa" if aloft else str(name)


def _fields(name: Hashable, array: xr.DataArray, spelling: str | None) -> Iterable[Field]:
    """With no ``spelling`` to identify it by, the variable is unknown."""
    if array.dtype.kind not in "iufb":
        return
    pressure = coordinates.pressure_axis(array)
    # A scalar coordinate sticks to every variable of a Dataset, whether it applies or not.
    level_type = str(array.attrs.get("GRIB_typeOfLevel", "isobaric"))
    if pressure and pressure[0] not in array.dims and not level_type.startswith("isobaric"):
        pressure = None
    attrs = {str(key): value for key, value in array.attrs.items()}
    variable, level = None, None
    if spelling is not None:
        height = coordinates.height_above_ground(array)
        variable, level = identify(spelling, attrs, bool(pressure), height)
    stacked = pressure is not None and pressure[0] in array.dims
    if variable is not None and stacked and (variable.kind != "upper" or level is not None):
        variable, level = (variable, level) if pressure and len(pressure[1]) == 1 else (None, None)

    def channel(level: float | None) -> Channel:
        if variable is not None:
            return variable.channel(level)
        label = str(name) if level is None else f"{name}{level:g}"
        return Channel(label, str(name), level, str(attrs.get("units", "")))

    own_level = variable is not None and (variable.kind != "upper" or level is not None)
    if pressure is None or own_level or (variable is None and not stacked):
        yield Field(channel(level), name, attrs)
        return
    axis = array[pressure[0]].variable.to_base_variable()
    for index, hpa in enumerate(pressure[1].tolist()):
        entry = axis[index] if stacked else axis
        yield Field(channel(hpa), name, attrs, entry, pressure[0], index if stacked else None)


def find(
    fields: Sequence[Field], channels: Sequence[Channel], role: str, hours: float = 6
) -> list[Field]:
    """The field that holds each channel. Totals are wanted over ``hours``."""
    if missing := lacking(fields, channels):
        described = [f"{channel.name} ({_in_words(channel)})" for channel in missing]
        wanted = {channel.variable for channel in missing if channel.level is not None}
        meant = {field.name: lookup(field.channel.name)[0] for field in fields}
        levelless = [
            field.name
            for field in fields
            if field.channel.level is None and getattr(meant[field.name], "name", None) in wanted
        ]
        hint = f" No pressure level is stated for {listing(levelless)}." if levelless else ""
        raise InputError(
            f"The {role} lacks {listing(described)}. "
            f"It has {listing(field.channel.name for field in fields)}.{hint}"
        )
    return [_only(_holding(fields, channel), hours) for channel in channels]


def lacking(fields: Sequence[Field], channels: Sequence[Channel]) -> list[Channel]:
    return [channel for channel in channels if not _holding(fields, channel)]


def _holding(fields: Sequence[Field], channel: Channel) -> list[Field]:
    """An unknown variable's level cannot be read from its flat name, so that name counts too."""
    same = [field for field in fields if field.channel.key == channel.key]
    if same or channel.variable in VARIABLES:
        return same
    named = [field for field in fields if field.channel.name.lower() == channel.name.lower()]
    meant = meaning_of(channel)
    return named or [field for field in fields if meant[0] and meaning_of(field.channel) == meant]


def _in_words(channel: Channel) -> str:
    return channel.variable + ("" if channel.level is None else f" at {channel.level:g} hPa")


def _only(candidates: list[Field], hours: float) -> Field:
    """The one field of a channel. A name that says what it is wins over a standard name alone."""
    named = [field for field in candidates if lookup(str(field.name))[0]]
    candidates = named or candidates
    if candidates[0].channel.variable == PRECIPITATION:
        # Stores offer several totals and a rate. Each is valid, so take the most direct.
        return min(candidates, key=lambda field: _precipitation_rank(field, hours))
    if len(candidates) > 1:
        raise InputError(
            f"{listing(field.name for field in candidates)} each hold "
            f"{_in_words(candidates[0].channel)}. Drop all but one."
        )
    return candidates[0]


def _precipitation_rank(field: Field, wanted: float) -> tuple[int, ...]:
    hours = accumulation_hours(str(field.name))
    methods = str(field.attrs.get("cell_methods"))
    instant = field.attrs.get("GRIB_stepType") == "instant" or "time: point" in methods
    return hours != wanted, hours != 6 or wanted < 6, is_rate(field.units), instant, hours or 0


def choose(fields: Sequence[Field], names: str | Iterable[str]) -> list[Field]:
    """The fields that ``names`` pick: a variable in any spelling, or one level of it."""
    chosen: dict[int, Field] = {}
    for name in [names] if isinstance(names, str) else names:
        if not (matches := called(fields, name)):
            spellings = [text for f in fields for text in (f.name, f.channel.name)]
            raise unknown("variable", name, dict.fromkeys(spellings))
        chosen |= {id(match): match for match in matches}
    if not chosen:
        raise InputError("variables is empty.")
    return list(chosen.values())


def called(fields: Sequence[Field], name: str) -> list[Field]:
    """The fields that one name picks, if any."""
    text = str(name).lower()
    variable, level = lookup(text)
    meant = [
        field
        for field in fields
        if field.channel.variable.lower() == (variable.name if variable else text)
        and level in (None, field.channel.level)
    ]
    if level is not None and meant:  # u100 is at 100 hPa, even beside ERA5's u100 at 100 m
        return [field for field in meant if field.name == name] or meant
    quantity, level = meaning(text)
    meanings = [(field, *meaning_of(field.channel)) for field in fields]
    return (
        [field for field in fields if name in (field.name, field.channel.name)]
        or meant
        or [
            f for f, other, at in meanings if quantity and other == quantity and level in (None, at)
        ]
        or [f for f in fields if text in (f.attrs.get(key) for key in _SHORT_NAME_ATTRIBUTES)]
    )


def as_published(field: Field) -> Channel:
    """The field's channel in the units that published models take, where those are known."""
    quantity = meaning_of(field.channel)[0]
    return replace(field.channel, units=quantity.units) if quantity else field.channel


_SHARES = ("relative_humidity", "land_sea_mask", "albedo")
_GREATEST_FRACTION = 2.0  # humidity over ice passes 1
_GREATEST_TENTHS = 10.0
_GREATEST_CELSIUS = 60.0
_DRY_ABOVE = 200  # hPa. Up there, humidity in percent may stay as small as a fraction
_SAMPLE = 64  # points along each axis


def _size_of(planes: np.ndarray) -> float:
    """How large the values get, zeros and outliers aside. NaN where nothing is left."""
    rows, columns = (max(1, size // _SAMPLE) for size in planes.shape[-2:])
    sample = np.abs(planes[..., ::rows, ::columns].astype(float))
    sample = sample[np.isfinite(sample) & (sample > 0)]
    return float(np.quantile(sample, 0.95)) if sample.size else np.nan


def with_assumed_units(
    ds: xr.Dataset, horizontal: Horizontal, fields: Sequence[Field], channels: Sequence[Channel]
) -> list[Field]:
    """``fields``, with fractions told from percentages and Celsius from kelvin.

    Only the first state of ``ds`` is read, which is never after an initial time.
    """
    open_ones = [field for field in fields if _is_open(field)]
    sizes: dict[Hashable, float] = {}
    for field in open_ones:
        if field.name not in sizes:
            variable, whole = ds.variables[field.name], (field.level_name, *horizontal.dims)
            first = variable.isel({dim: 0 for dim in variable.dims if dim not in whole})
            sizes[field.name] = _size_of(first.transpose(..., *horizontal.dims).values)
    assumed = {}
    for field, channel in zip(fields, channels, strict=True):
        if not _is_open(field):
            continue
        peers = [field]
        if (field.channel.level or np.inf) < _DRY_ABOVE:
            peers = [each for each in open_ones if each.channel.variable == field.channel.variable]
        if np.isfinite(size := np.fmax.reduce([sizes[peer.name] for peer in peers])):
            assumed[id(field)] = replace(field, assumed=_units_by_size(field, size))
            if channel.units and channel.level is None:
                _warn_of_tenths(field, size)
    return [assumed.get(id(field), field) for field in fields]


def _usual_units(channel: Channel) -> str:
    quantity = meaning_of(channel)[0]
    return "1" if channel.variable in _SHARES else quantity.units if quantity else ""


def _is_open(field: Field) -> bool:
    return not field.units and _usual_units(field.channel) in ("1", "K")


def _units_by_size(field: Field, size: float) -> str:
    if _usual_units(field.channel) == "K":
        return "degC" if size < _GREATEST_CELSIUS else "K"
    return "%" if size > _GREATEST_FRACTION else "1"


def _warn_of_tenths(field: Field, size: float) -> None:
    if _usual_units(field.channel) == "1" and _GREATEST_FRACTION < size <= _GREATEST_TENTHS:
        warn(
            f"{field.name} states no units, and is taken as a percentage though it stays below "
            f"{_GREATEST_TENTHS:g}. If it is in tenths or oktas, divide it first."
        )


def likelier_units(channel: Channel, planes: np.ndarray) -> str | None:
    """The units that values given as ``channel``'s look like instead, if they do.

    These are the mistakes that physical bounds on a field's mean let through.
    """
    level = channel.level or 1000
    limits = {
        ("geopotential", "m2 s-2"): (max(typical_geopotential(level) / 3, 300), np.inf, "m"),
        # Saturation falls off with pressure faster than this.
        ("specific_humidity", "kg kg-1"): (0, 0.06 * (level / 1000) ** 2, "g kg-1"),
        ("relative_humidity", "%"): (_GREATEST_FRACTION * (level >= _DRY_ABOVE), np.inf, "1"),
        ("vorticity", "s-1"): (0, 0.01, "1e-5 s-1"),
        ("total_column_water", "kg m-2"): (0.1, np.inf, "m"),
        ("total_column_water_vapour", "kg m-2"): (0.1, np.inf, "m"),
        (PRECIPITATION, "m"): (0, 0.25, "mm"),
        ("orography", "m"): (0, 7000, "m2 s-2"),
    }
    if (channel.variable, channel.units) not in limits:
        return None
    least, most, other = limits[channel.variable, channel.units]
    size = _size_of(planes)
    return other if size < least or size > most else None
