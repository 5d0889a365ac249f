"""Recognises the fields of a Dataset, and finds them by name or by channel.

A *field* is one variable at one level. `recognise` gives a `Field` for each, which ties the
Dataset's own name, units and level coordinate to a `Channel` in xdef's standard names. A variable
that is not standardised (see `variables`) keeps its own name and units in its channel.
"""

import dataclasses
import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import xarray as xr

from xdef._conventions import coordinates, intervals, times, units, variables
from xdef._conventions.variables import VARIABLES, Variable, accumulation_hours, resolve
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, unknown, warn

_SHORT_NAME_ATTRIBUTES = ("short_name", "GRIB_shortName")


class HasDims(Protocol):
    """A grid or a set of stations, of which only the dimensions matter here."""

    @property
    def dims(self) -> tuple[Hashable, ...]: ...


@dataclass(frozen=True)
class Field:
    """Where a Dataset keeps one channel, and under which name and units.

    Attributes:
        channel: The field in xdef's standard name and units.
        name: The Dataset's name for the variable.
        attrs: The variable's attributes.
        level_axis: The field's entry of the Dataset's pressure coordinate, if there is one.
        level_name: The name of that coordinate.
        level_index: The position of the entry, or None if the coordinate is a scalar.
        assumed: The units that the values suggest, if the variable states none.
        recorded_period: The length of all intervals, if the interval coordinates state one.
    """

    channel: Channel
    name: Hashable
    attrs: dict[str, Any] = dataclasses.field(default_factory=dict)
    level_axis: xr.Variable | None = None
    level_name: Hashable | None = None
    level_index: int | None = None
    assumed: str = ""
    recorded_period: datetime.timedelta | None = None

    @property
    def variable(self) -> Variable | None:
        """The field's row in the table of variables, if it has one."""
        return variables.of_channel(self.channel).variable

    @property
    def is_constant(self) -> bool:
        return self.variable is not None and self.variable.kind == "constant"

    @cached_property
    def is_accumulated(self) -> bool:
        """Whether the values are totals over an interval, or the mean rates of such totals."""
        return intervals.is_total(self.name, {**self.attrs, "units": self.units}, self.variable)

    @cached_property
    def method(self) -> intervals.Method:
        """The statistic that each value is over its interval."""
        return intervals.method_of(self.name, {**self.attrs, "units": self.units}, self.variable)

    @property
    def period(self) -> datetime.timedelta | None:
        """The length of every value's interval, if the data states a single one."""
        return self.recorded_period or intervals.period_of(self.name, self.attrs)

    @property
    def full_turn(self) -> float | None:
        """A whole turn in the field's units, or None if it is no direction."""
        return variables.full_turn(self.name, self.attrs)

    @property
    def is_direction(self) -> bool:
        return self.full_turn is not None

    @property
    def stated_units(self) -> str:
        return str(self.attrs.get("units", "")).strip()

    @property
    def units(self) -> str:
        """The stated units, or else those that the values or the name suggest, or else empty."""
        if self.stated_units or self.variable is None:
            return self.stated_units or self.assumed
        if self.channel.variable == "orography" and str(self.name).lower() == "z":
            return "m2 s-2"
        return self.assumed or variables.implied_units(str(self.name))

    def conversion(self, source: str, target: str, step: datetime.timedelta) -> tuple[float, float]:
        """Return the scale and offset from some units of this field to others.

        A rate of precipitation becomes its total over ``step``, or the reverse.
        """
        seconds = step.total_seconds() if self.channel.variable == variables.PRECIPITATION else 0
        bridge = variables.bridge(self.channel)
        return units.conversion(str(self.name), source, target, bridge, seconds)

    def read(self, ds: Mapping[Any, xr.DataArray]) -> xr.DataArray:
        """Select the field's variable and level from ``ds``."""
        level = {} if self.level_index is None else {self.level_name: self.level_index}
        return ds[self.name].isel(level)


def recognise(ds: xr.Dataset, space: HasDims) -> list[Field]:
    """Return a field for each level of each numeric variable that spans the grid or stations."""
    arrays = {name: array for name, array in ds.items() if set(space.dims) <= set(array.dims)}
    found = {
        name: list(_fields_of(name, array, _unambiguous_name(name, array, ds)))
        for name, array in arrays.items()
    }
    known_by_name = {name for name in found if _is_standard_name(name)}
    taken = {field.channel.key for name in known_by_name for field in found[name]}
    for name in found.keys() - known_by_name:
        # Arithmetic leaves a variable's standard_name on whatever is computed from it.
        if all(field.channel.key in taken for field in found[name]):
            found[name] = list(_fields_of(name, arrays[name], None))
    for name, fields in found.items():
        if fields and intervals.PERIOD in fields[0].attrs and fields[0].method == "point":
            warn(
                f"{name} states a period but no statistic over it, so it is taken as instants. "
                "Set its attribute cell_methods, for instance to 'time: mean'."
            )
    return [field for fields in found.values() for field in fields]


def _is_standard_name(name: Hashable) -> bool:
    """Whether the name alone, with no attribute, identifies a standardised variable."""
    return resolve(str(name)).if_standardised.variable is not None


def _unambiguous_name(name: Hashable, array: xr.DataArray, ds: xr.Dataset) -> str:
    """ECMWF's u10 is at 10 m. earth2studio's is at 10 hPa, and has u10m beside it."""
    states_height = "10" in str(array.attrs.get("long_name", ""))
    is_earth2studio = ("u10m" in ds or "v10m" in ds) and not states_height
    return f"{name}hPa" if is_earth2studio and name in ("u10", "v10") else str(name)


def _fields_of(name: Hashable, array: xr.DataArray, look_up_as: str | None) -> Iterable[Field]:
    """Yield the fields of one variable. With no name to look up, it is treated as unknown."""
    if array.dtype.kind not in "iufb":
        return
    pressure = coordinates.pressure_axis(array)
    # A scalar coordinate sticks to every variable of a Dataset, whether it applies or not.
    level_type = str(array.attrs.get("GRIB_typeOfLevel", "isobaric"))
    if pressure and pressure[0] not in array.dims and not level_type.startswith("isobaric"):
        pressure = None
    attrs = {str(key): value for key, value in array.attrs.items()}
    variable, level = None, None
    if look_up_as is not None:
        height = coordinates.height_above_ground(array)
        variable, level = resolve(look_up_as, attrs, bool(pressure), height).if_standardised
    stacked = pressure is not None and pressure[0] in array.dims
    name_gives_level = variable is not None and (variable.kind != "upper" or level is not None)
    if name_gives_level and pressure and stacked and len(pressure[1]) != 1:
        variable, level, name_gives_level = None, None, False  # the name contradicts the levels

    def channel(level: float | None) -> Channel:
        if variable is not None:
            return variable.channel(level)
        label = str(name) if level is None else f"{name}{level:g}"
        own = variables.SNOW_THICKNESS if variables.is_snow_thickness(name, attrs) else str(name)
        return Channel(label, own, level, str(attrs.get("units", "")))

    period = intervals.recorded_period(array)
    if pressure is None or name_gives_level or (variable is None and not stacked):
        yield Field(channel(level), name, attrs, recorded_period=period)
        return
    axis = array[pressure[0]].variable.to_base_variable()
    for index, hpa in enumerate(pressure[1].tolist()):
        entry = axis[index] if stacked else axis
        position = index if stacked else None
        yield Field(channel(hpa), name, attrs, entry, pressure[0], position, recorded_period=period)


def find(
    fields: Sequence[Field],
    channels: Sequence[Channel],
    role: str,
    hours: float = 6,
    method: intervals.Method | None = None,
) -> list[Field]:
    """Return the field that holds each channel, or refuse.

    Args:
        fields: The fields of some data.
        channels: The channels to find.
        role: What messages call the data, such as ``"truth"``.
        hours: The period to prefer where the data has totals over several periods.
        method: The statistic over time that the channels are needed as, in a verification. A
            maximum of ``t2m`` is then also found as ``mx2t``, and ``mx2t`` as instants of ``t2m``.
    """
    if absent := missing(fields, channels, method):
        described = [f"{channel.name} ({_in_words(channel)})" for channel in absent]
        on_levels = {channel.variable for channel in absent if channel.level is not None}
        without_level = [
            field.name
            for field in fields
            if field.channel.level is None
            and (variable := resolve(field.channel.name).if_standardised.variable)
            and variable.name in on_levels
        ]
        hint = f" No pressure level is stated for {listing(without_level)}." * bool(without_level)
        raise InputError(
            f"The {role} lacks {listing(described)}. "
            f"It has {listing(field.channel.name for field in fields)}.{hint}"
        )
    found = [_best(_candidates(fields, channel, method), hours) for channel in channels]
    for field, channel in zip(found, channels, strict=True):
        if method is None and _stands_in_for(field, channel):
            warn(f"The {role} lacks {channel.name}, so {field.name} is taken in its place.")
    return found


def missing(
    fields: Sequence[Field], channels: Sequence[Channel], method: intervals.Method | None = None
) -> list[Channel]:
    """Return the channels that no field holds. ``method`` is as in `find`."""
    return [channel for channel in channels if not _candidates(fields, channel, method)]


def _candidates(
    fields: Sequence[Field], channel: Channel, method: intervals.Method | None
) -> list[Field]:
    """Return the fields that a channel can be read from, or that its ``method`` is made from."""
    holders = _holders(fields, channel)
    if method is None:
        return holders or [field for field in fields if _stands_in_for(field, channel)]
    own_row, base = variables.of_channel(channel).variable, variables.underlying(channel)
    holders = [field for field in holders if not own_row or field.variable in (own_row, None)]
    if base.variable is None or method not in ("mean", "maximum", "minimum"):
        return holders
    related = [field for field in fields if variables.underlying(field.channel) == base]
    return (
        [field for field in holders if field.method == method]
        or [field for field in related if field.method == method]
        or holders
        or [field for field in related if field.variable is base.variable]
    )


def _stands_in_for(field: Field, channel: Channel) -> bool:
    """Whether a mean or an extreme, such as ``tasmax``, has the standard name of a channel."""
    if "standard_name" not in field.attrs or not variables.names_a_statistic(str(field.name)):
        return False
    return variables.underlying(field.channel) == (VARIABLES.get(channel.variable), channel.level)


def _holders(fields: Sequence[Field], channel: Channel) -> list[Field]:
    """Return every field that holds a channel."""
    same = [field for field in fields if field.channel.key == channel.key]
    if same or channel.variable in VARIABLES:
        return same
    # An unknown variable foo at 500 hPa may come as foo500, whose level was not recognised.
    by_label = [field for field in fields if field.channel.name.lower() == channel.name.lower()]
    identity = variables.of_channel(channel)
    if by_label or identity.variable is None:
        return by_label
    # ssrd is in J m-2 and its alias rsds in W m-2, so those match only if both state their units.
    implied = variables.implied_units(channel.variable)
    return [
        field
        for field in fields
        if variables.of_channel(field.channel) == identity
        and (
            bool(channel.units and field.units)
            or variables.implied_units(str(field.name)) == implied
        )
    ]


def _in_words(channel: Channel) -> str:
    return channel.variable + ("" if channel.level is None else f" at {channel.level:g} hPa")


def _best(candidates: list[Field], hours: float) -> Field:
    """Choose among the fields of one channel. A known name wins over a ``standard_name`` alone."""
    candidates = [field for field in candidates if _is_standard_name(field.name)] or candidates
    if candidates[0].channel.variable == variables.PRECIPITATION:
        # Stores offer several totals and a rate. Each is valid, so take the most direct.
        return min(candidates, key=lambda field: _precipitation_rank(field, hours))
    periods = [field.period / times.HOUR for field in candidates if field.period]
    if len(set(periods)) == len(candidates) and len({field.method for field in candidates}) == 1:
        # One statistic over several periods, as in mx2t3 and mx2t6. Take the longest that fits.
        best = min(periods, key=lambda period: (hours % period != 0, -period))
        return candidates[periods.index(best)]
    if len(candidates) > 1:
        raise InputError(
            f"{listing(field.name for field in candidates)} each hold "
            f"{_in_words(candidates[0].channel)}. Drop all but one."
        )
    return candidates[0]


def _precipitation_rank(field: Field, hours: float) -> tuple[int, ...]:
    """Prefer the total over ``hours``, then over 6 h, then any total, a mean rate, an instant."""
    in_name = accumulation_hours(str(field.name))
    methods = str(field.attrs.get("cell_methods"))
    is_instant = field.attrs.get("GRIB_stepType") == "instant" or "time: point" in methods
    is_rate = units.is_rate(field.units)
    return in_name != hours, in_name != 6 or hours < 6, is_rate, is_instant, in_name or 0


def choose(fields: Sequence[Field], names: str | Iterable[str]) -> list[Field]:
    """Return the fields that a user's names select. A name that selects none is refused."""
    chosen: dict[int, Field] = {}
    for name in [names] if isinstance(names, str) else names:
        if not (matches := named(fields, name)):
            valid = [text for field in fields for text in (field.name, field.channel.name)]
            raise unknown("variable", name, dict.fromkeys(valid))
        chosen |= {id(match): match for match in matches}
    if not chosen:
        raise InputError("variables is empty.")
    return list(chosen.values())


def named(fields: Sequence[Field], name: str) -> list[Field]:
    """Return the fields that one name selects: a variable by any of its names, or one level."""
    text = str(name).lower()
    identity = resolve(text)
    standard, level = identity.if_standardised
    by_variable = [
        field
        for field in fields
        if field.channel.variable.lower() == (standard.name if standard else text)
        and level in (None, field.channel.level)
    ]
    if level is not None and by_variable:  # u100 means 100 hPa, even beside ERA5's u100 at 100 m
        return [field for field in by_variable if field.name == name] or by_variable
    identities = [(field, variables.of_channel(field.channel)) for field in fields]
    by_alias = [
        field
        for field, (variable, own_level) in identities
        if variable and variable is identity.variable and identity.level in (None, own_level)
    ]
    return (
        [field for field in fields if name in (field.name, field.channel.name)]
        or by_variable
        or by_alias
        or [f for f in fields if text in (f.attrs.get(key) for key in _SHORT_NAME_ATTRIBUTES)]
    )


def as_published(field: Field) -> Channel:
    """Return the field's channel in the units that published models take, if those are known."""
    row = field.variable
    return replace(field.channel, units=row.units) if row and row.published else field.channel
