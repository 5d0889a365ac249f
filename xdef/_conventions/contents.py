"""A Dataset that has been recognised, and the match of its fields with some channels.

`Contents.of` finds a Dataset's grid or stations and its fields. That is done once, and the result
is passed on. `Contents.match` then finds the field and the unit conversion for each channel that a
model or a score needs. Neither step needs a grid or a time axis, so both work for observations at
stations and for a climatology. `Layout` adds the grid, for packing a model's tensors.

Where a field states no units, the size of its values settles two safe cases: a fraction or a
percentage, and Celsius or kelvin. `likelier_units` spots other mistakes, for the caller to refuse.
"""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import accumulation, coordinates, intervals, times, units, variables
from xdef._conventions.fields import Field, HasDims, choose, find, missing, recognise
from xdef._conventions.intervals import Method
from xdef._conventions.places import Space, space_of
from xdef._conventions.time_axis import time_index
from xdef._conventions.variables import PRECIPITATION, typical_geopotential
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, warn
from xdef._core.remap import indexer

# A long series is read lazily, even from a store opened without dask. A model's history is not.
_FEW_TIMES, _BYTES_READ_AT_ONCE = 4, 2**26
_STANDARDISED_FRACTIONS = ("relative_humidity", "land_sea_mask", "albedo")
_GREATEST_FRACTION = 2.0  # humidity over ice exceeds 1
_GREATEST_TENTHS = 10.0
_GREATEST_CELSIUS = 60.0
_DRY_ABOVE = 200  # hPa. Higher up, humidity in percent may be as small as a fraction.
_SAMPLE = 64  # points along each axis


@dataclass(frozen=True, eq=False)
class Contents:
    """A Dataset with its grid or stations, and its fields."""

    ds: xr.Dataset
    space: Space
    fields: tuple[Field, ...]

    @classmethod
    def of(cls, ds: xr.Dataset, space: Space | None = None) -> Self:
        """Recognise ``ds``. Give ``space`` if its grid or stations are known already."""
        space = space_of(ds) if space is None else space
        return cls(ds, space, tuple(recognise(ds, space)))

    @classmethod
    def on_grid(cls, ds: xr.Dataset) -> Self:
        """Recognise ``ds``, and refuse it unless it is on a grid."""
        return cls.of(ds, coordinates.Horizontal.find(ds))

    @property
    def horizontal(self) -> coordinates.Horizontal:
        """The axes of the grid. Data at stations is refused."""
        if not isinstance(self.space, coordinates.Horizontal):
            raise coordinates.not_a_grid()
        return self.space

    @cached_property
    def member(self) -> Hashable | None:
        """The name of the dimension of ensemble members, if there is one."""
        return coordinates.member_dimension(self.ds)

    @cached_property
    def by_variable(self) -> dict[Hashable, list[Field]]:
        """The fields of each variable, one for each level."""
        return _by_variable(self.fields)

    def with_data(self, ds: xr.Dataset) -> Self:
        """Return the contents of a selection of times, members or variables of the Dataset.

        Nothing is recognised again, so the points, levels and attributes must be unchanged.
        """
        return replace(self, ds=ds, fields=tuple(f for f in self.fields if f.name in ds.data_vars))

    def only(self, names: Iterable[Hashable]) -> Self:
        """Return the contents of some variables, by the Dataset's own names."""
        return self.with_data(self.ds[list(dict.fromkeys(names))])

    def choose(self, names: str | Iterable[str]) -> list[Field]:
        """Return the fields that a user's names select. A name that selects none is refused."""
        return choose(self.fields, names)

    def missing(self, channels: Sequence[Channel], method: Method | None = None) -> list[Channel]:
        """Return the channels that no field holds."""
        return missing(self.fields, channels, method)

    def find(
        self, channels: Sequence[Channel], role: str, hours: float = 6, method: Method | None = None
    ) -> list[Field]:
        """Return the field that holds each channel, as `fields.find` does."""
        return find(self.fields, channels, role, hours, method)

    def match(
        self,
        channels: Sequence[Channel],
        step: datetime.timedelta,
        role: str = "data",
        method: Method | None = None,
    ) -> "ChannelMatch":
        """Find each channel and its unit conversion, or refuse.

        Args:
            channels: The channels to find.
            step: The period that totals are needed over.
            role: What messages call the data, such as ``"truth"``.
            method: The statistic over ``step`` to read, as in `ChannelMatch.method`.
        """
        found = self.find(channels, role, step / times.HOUR, method)
        found = with_assumed_units(self.ds, self.space, found, channels)
        match = ChannelMatch(tuple(channels), tuple(found), self.space, step, method=method)
        match.conversions  # noqa: B018  (refuses wrong units before any data is read)
        return match


@dataclass(frozen=True)
class ChannelMatch:
    """The field of a Dataset that holds each of some channels.

    Attributes:
        channels: The channels, in the units that values are converted to.
        fields: The Dataset's field for each channel.
        source: The Dataset's grid or stations.
        step: The length of the intervals that values are converted to.
        method: The statistic over those intervals that is read, whatever intervals the Dataset
            has. With ``"point"``, ``"other"`` or None, only precipitation is converted, and every
            other field is read as it is stored, which is how models take it.
    """

    channels: tuple[Channel, ...]
    fields: tuple[Field, ...]
    source: Space
    step: datetime.timedelta
    _: KW_ONLY
    method: Method | None = None

    @cached_property
    def conversions(self) -> np.ndarray:
        """The scales and offsets, ``(2, channel)``, from the Dataset's units to the channels'."""
        pairs = [
            units.conversion(
                str(field.name),
                field.units,
                channel.units,
                variables.bridge(channel),
                self.step.total_seconds()
                if self._changes_interval(replace(field, channel=channel))
                else 0,
            )
            for channel, field in zip(self.channels, self.fields, strict=True)
        ]
        return np.array(pairs).T

    def _changes_interval(self, field: Field) -> bool:
        is_precipitation = field.channel.variable == PRECIPITATION
        return is_precipitation or self.method not in (None, "point", "other")

    def take(self, positions: Sequence[int]) -> Self:
        """Return the match of the channels at ``positions``."""
        channels = tuple(self.channels[index] for index in positions)
        fields = tuple(self.fields[index] for index in positions)
        return replace(self, channels=channels, fields=fields)

    def subset(self, names: Iterable[str]) -> tuple[Self, list[int]]:
        """Return the match of the channels that a user's names select, and their positions."""
        chosen = {id(field) for field in choose(self.fields, names)}
        positions = [index for index, field in enumerate(self.fields) if id(field) in chosen]
        return self.take(positions), positions

    def read(
        self,
        ds: xr.Dataset,
        when: pd.Index | None = None,
        keep: Sequence[Hashable] = ("time",),
        dtype: str | None = "float32",
    ) -> xr.Variable:
        """Return the channels over ``([member,] *keep, channel, *source.dims)``.

        The points stay in the Dataset's order, and the result is lazy if the Dataset is. With
        no ``dtype``, float64 data stays so. The other arguments are those of `planes`.
        """
        sizes, planes = self.planes(ds, when, keep)
        converted = [self.in_channel_units(plane, index) for index, plane in enumerate(planes)]
        shape = (*sizes.values(), *(ds.sizes[dim] for dim in self.source.dims))
        precision = dtype or np.result_type("float32", *(plane.dtype for plane in converted))
        whole = [np.broadcast_to(plane, shape).astype(precision) for plane in converted]
        return xr.Variable((*sizes, "channel", *self.source.dims), np.stack(whole, len(sizes)))

    def in_channel_units(self, plane: Any, position: int) -> Any:
        """Convert a numpy or dask array to the units of the channel at ``position``."""
        scale, offset = self.conversions[:, position].tolist()
        plane = at_least_float32(plane)
        return plane if (scale, offset) == (1, 0) else plane * scale + offset

    def planes(
        self, ds: xr.Dataset, when: pd.Index | None = None, keep: Sequence[Hashable] = ("time",)
    ) -> tuple[dict[Hashable, int], list[Any]]:
        """Select each field, in the Dataset's own units. A variable is read once for all levels.

        Args:
            ds: The Dataset that was matched, or a selection of its times or members.
            when: The dates to select along ``time``, or the durations along ``lead``. Totals are
                converted to `step`, and nothing later is read. With None, nothing is selected.
            keep: The dimensions to keep besides members and points. Any other must have length 1.

        Returns:
            The sizes of the leading dimensions that are in use, with members as ``member``, and
            for each channel a numpy or dask array that broadcasts to them and the points.
        """
        member = coordinates.member_dimension(ds)
        leading = [dim for dim in (member, *keep) if dim is not None]
        sizes: dict[Hashable, int] = {} if when is None else {_axis_of(when): len(when)}
        planes = {}
        for name, fields in _by_variable(self.fields).items():
            levels = [field.level_index for field in fields if field.level_index is not None]
            vertical = fields[0].level_name if levels else "level of a single plane"
            span = {vertical: slice(min(levels), max(levels) + 1)} if levels else {}
            order = (vertical, *leading, *self.source.dims)
            variable = _squeezed(self._at_times(ds, fields[0], when, span), name, order)
            sizes |= variable.sizes
            values = variable.transpose(*order, missing_dims="ignore").data
            values = values[tuple(slice(None) if dim in variable.dims else None for dim in order)]
            for field in fields:
                planes[id(field)] = values[(field.level_index or 0) - min(levels, default=0)]
        in_use = tuple(slice(None) if dim in sizes else 0 for dim in leading)
        return (
            {"member" if dim == member else dim: sizes[dim] for dim in leading if dim in sizes},
            [planes[id(field)][in_use] for field in self.fields],
        )

    def _at_times(
        self, ds: xr.Dataset, field: Field, when: pd.Index | None, levels: Mapping[Any, slice]
    ) -> xr.Variable:
        variable = ds.variables[field.name].isel(levels)
        if when is None or (axis := _axis_of(when)) not in variable.dims:
            return variable
        if self._changes_interval(field):
            array = ds[field.name].isel(levels)
            method = None if self.method in ("point", "other") else self.method
            return accumulation.over_step(array, field, when, self.step, axis, method).variable
        if field.is_accumulated and field.attrs.get(intervals.PERIOD) == intervals.VARYING:
            warn(f"{field.name} holds running totals, which are taken as they stand, not as steps.")
        positions = (time_index(ds) if axis == "time" else ds.indexes[axis]).get_indexer(when)
        if (positions < 0).any():
            absent = when[positions < 0]
            labels = times.labels(absent) if axis == "time" else absent
            raise InputError(f"{field.name} lacks {listing(labels)}.")
        variable = variable.isel({axis: indexer(positions)})
        is_long = len(when) > _FEW_TIMES and variable.nbytes > _BYTES_READ_AT_ONCE
        return variable.chunk({axis: 1}) if is_long and variable.chunks is None else variable


def _axis_of(when: pd.Index) -> str:
    return "lead" if when.dtype.kind == "m" else "time"


def at_least_float32(array: Any) -> Any:
    """Widen float16, which cannot hold 1000 hPa in Pa."""
    is_half = array.dtype.kind == "f" and array.dtype.itemsize < 4
    return array.astype("float32") if is_half else array


def _by_variable(fields: Iterable[Field]) -> dict[Hashable, list[Field]]:
    grouped: dict[Hashable, list[Field]] = {}
    for field in fields:
        grouped.setdefault(field.name, []).append(field)
    return grouped


def _squeezed(variable: xr.Variable, name: Hashable, kept: Sequence[Hashable]) -> xr.Variable:
    others = [dim for dim in variable.dims if dim not in kept]
    if long := [dim for dim in others if variable.sizes[dim] > 1]:
        raise InputError(
            f"{name} varies along {listing(long)}, which is not a time, a pressure level "
            "or an ensemble member. Select one entry of it first."
        )
    return variable.squeeze(others) if others else variable


def with_assumed_units(
    ds: xr.Dataset, space: HasDims, fields: Sequence[Field], channels: Sequence[Channel]
) -> list[Field]:
    """Return ``fields`` with `Field.assumed` set where fractions or temperatures state no units.

    Only the first time of ``ds`` is read, so a forecast never reads past its initial time.
    ``channels`` are those that the fields will be converted to.
    """
    undecided = [field for field in fields if _is_undecided(field)]
    magnitudes: dict[Hashable, float] = {}
    for field in undecided:
        if field.name not in magnitudes:
            variable, whole = ds.variables[field.name], (field.level_name, *space.dims)
            first = variable.isel({dim: 0 for dim in variable.dims if dim not in whole})
            values = first.transpose(..., *space.dims).values
            magnitudes[field.name] = _magnitude(values if len(space.dims) > 1 else values[None])
    assumed = {}
    for field, channel in zip(fields, channels, strict=True):
        if not _is_undecided(field):
            continue
        peers = [field]
        if (field.channel.level or np.inf) < _DRY_ABOVE:
            peers = [each for each in undecided if each.channel.variable == field.channel.variable]
        if np.isfinite(magnitude := np.fmax.reduce([magnitudes[peer.name] for peer in peers])):
            assumed[id(field)] = replace(field, assumed=_units_by_magnitude(field, magnitude))
            if channel.units and channel.level is None:
                _warn_of_tenths(field, magnitude)
    return [assumed.get(id(field), field) for field in fields]


def _magnitude(planes: np.ndarray) -> float:
    """Return the 95th percentile of the absolute values that are not zero, or NaN for none."""
    rows, columns = (max(1, size // _SAMPLE) for size in planes.shape[-2:])
    sample = np.abs(planes[..., ::rows, ::columns].astype(float))
    sample = sample[np.isfinite(sample) & (sample > 0)]
    return float(np.quantile(sample, 0.95)) if sample.size else np.nan


def _usual_units(field: Field) -> str:
    if field.channel.variable in _STANDARDISED_FRACTIONS:
        return "1"
    return field.variable.units if field.variable and not field.variable.standardised else ""


def _is_undecided(field: Field) -> bool:
    return not field.units and _usual_units(field) in ("1", "K")


def _units_by_magnitude(field: Field, magnitude: float) -> str:
    if _usual_units(field) == "K":
        return "degC" if magnitude < _GREATEST_CELSIUS else "K"
    return "%" if magnitude > _GREATEST_FRACTION else "1"


def _warn_of_tenths(field: Field, magnitude: float) -> None:
    if _usual_units(field) == "1" and _GREATEST_FRACTION < magnitude <= _GREATEST_TENTHS:
        warn(
            f"{field.name} states no units, and is taken as a percentage though it stays below "
            f"{_GREATEST_TENTHS:g}. If it is in tenths or oktas, divide it first."
        )


def likelier_units(channel: Channel, planes: np.ndarray) -> str | None:
    """Return the units that ``planes`` seem to be in, if those are not the channel's.

    This catches the mistakes that the plausible range of a field's mean lets through.
    """
    level = channel.level or 1000
    # The least and the greatest believable magnitude, and the units that explain any other.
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
    magnitude = _magnitude(planes)
    return other if magnitude < least or magnitude > most else None
