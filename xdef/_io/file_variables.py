"""Tells apart the variables that share a name, and gives each its own.

Turns the scalars that tell a variable's pieces apart into dimensions.

Cuts each file's Dataset into its variables, with their axes spelled one way.
"""

import collections
import itertools
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import coordinates, intervals
from xdef._conventions.fields import Field, recognise
from xdef._conventions.time_coordinates import REFERENCE
from xdef._conventions.units import is_rate
from xdef._conventions.variables import PRECIPITATION, VARIABLES, identify
from xdef._core.errors import InputError

TIMES = ("time", "init", "lead")


@dataclass(frozen=True)
class Piece:
    """One file's share of a variable."""

    origin: str
    order: tuple[int, int]  # the rank of its source, and then its own position
    array: xr.DataArray  # with the coordinates of its dimensions, intervals and initial times
    scalars: dict[Hashable, xr.Variable]  # that might tell it from another piece
    field: Field | None
    aloft: bool = False  # whether it is along the pressure levels
    lifted: "Piece | None" = None  # itself aloft, if a scalar pressure may or may not be its own

    @property
    def meaning(self) -> str | None:
        return None if self.field is None else self.field.channel.variable

    @property
    def is_constant(self) -> bool:
        return self.field is not None and self.field.is_constant

    @property
    def is_fixed(self) -> bool:
        """Vegetation and albedo count as constants too, but they follow the seasons."""
        return self.meaning in ("orography", "land_sea_mask")

    @property
    def is_precipitation(self) -> bool:
        return self.meaning == PRECIPITATION

    @property
    def is_total(self) -> bool:
        return self.field is not None and self.is_precipitation and not is_rate(self.field.units)

    def along(self, name: Hashable, label: xr.Variable) -> "Piece":
        """With the scalar ``label`` as a dimension."""
        coords = {name: ((name,), label.values[None], label.attrs)}
        return replace(self, array=self.array.expand_dims([name]).assign_coords(coords))


def level_dimension(level_type: str, name: Hashable) -> str:
    """The name of a GRIB variable's own levels, where they are not pressures."""
    return f"{level_type}_of_{name}"


class Speller:
    """Spells the grid, the pressure levels and the members as the first file to have each."""

    def __init__(self, origin: str, ds: xr.Dataset) -> None:
        self.origin, self.horizontal = origin, coordinates.Horizontal.find(ds)
        self.level: xr.DataArray | None = None
        self.member: Hashable | None = None

    def pieces(self, origin: str, order: tuple[int, int], ds: xr.Dataset) -> Iterator[Piece]:
        ds = self._on_members(self._on_grid(ds, origin))
        fields = {field.name: field for field in recognise(ds, self.horizontal)}
        for name, array in ds.items():
            if not set(self.horizontal.dims) <= set(array.dims):
                continue
            field = fields.get(name)
            piece = Piece(origin, order, array, {}, field, bool(field and field.level_name))
            on_pressure = str(array.attrs.get("GRIB_typeOfLevel", "isobaric")).startswith(
                "isobaric"
            )
            unknown = piece.meaning not in VARIABLES
            if unknown and not piece.aloft and on_pressure and coordinates.pressure_axis(array):
                piece = replace(piece, lifted=self._stripped(replace(piece, aloft=True)))
            yield self._stripped(piece)

    def _stripped(self, piece: Piece) -> Piece:
        array = piece.array
        if piece.aloft:
            array = self._on_levels(array)
        elif (height := coordinates.height_above_ground(array)) is not None:
            array = array.assign_attrs(level_desc=f"{height:g} m")
        if piece.is_constant:
            outer = {self.member, *(TIMES if piece.is_fixed else ())}
            array = array.squeeze([d for d in array.dims if d in outer and array.sizes[d] == 1])
        recorded = intervals.interval_coordinates(array)
        scalars = {
            name: coord.variable.compute()
            for name, coord in array.coords.items()
            if not coord.ndim and coord.dtype.kind in "iufUS" and name not in (*recorded, "expver")
        }
        if piece.is_constant:
            scalars = {}
        elif self.member in scalars and array.attrs.get("GRIB_totalNumber") == 0:
            # cfgrib numbers a lone analysis 0, as it does an ensemble's control.
            scalars = {n: v for n, v in scalars.items() if n != self.member or v.values != 0}
        kept = (*array.dims, *recorded, REFERENCE)
        array = array.drop_vars([name for name in array.coords if name not in kept])
        return replace(piece, array=array.assign_coords(self.horizontal.coords), scalars=scalars)

    def _on_grid(self, ds: xr.Dataset, origin: str) -> xr.Dataset:
        own, first = coordinates.Horizontal.find(ds), self.horizontal
        if not own.grid.matches(first.grid):
            raise InputError(
                f"{origin} is on the grid {own.grid}, but {self.origin} on {first.grid}."
            )
        takes = (own.rows[first.user_rows], own.columns[first.user_columns])
        for dim, take in zip(own.dims, takes, strict=True):
            if not np.array_equal(take, np.arange(ds.sizes[dim])):
                ds = ds.isel({dim: take})
        ds = ds.drop_vars([own.latitude.name, own.longitude.name])
        renames = {old: new for old, new in zip(own.dims, first.dims, strict=True) if old != new}
        return ds.rename_dims(renames).assign_coords(first.coords)

    def _on_members(self, ds: xr.Dataset) -> xr.Dataset:
        labels = xr.Dataset(
            coords={n: ((n,), [0], c.attrs) for n, c in ds.variables.items() if not c.ndim}
        )
        name = coordinates.member_dimension(ds) or coordinates.member_dimension(labels)
        if name is None:
            # CMIP numbers its members in an attribute.
            number = ds.attrs.get("realization_index", ds.attrs.get("realization"))
            if not isinstance(number, int | np.integer) or set(TIMES).isdisjoint(ds.dims):
                return ds
            ds = ds.assign_coords({(name := "realization"): number})
        ds = ds.set_coords([name]) if name in ds.data_vars else ds
        self.member = self.member or name
        if name == self.member:
            return ds
        return ds.drop_vars([self.member], errors="ignore").rename({name: self.member})

    def _on_levels(self, array: xr.DataArray) -> xr.DataArray:
        pressure = coordinates.pressure_axis(array)
        assert pressure is not None
        name, hpa = pressure
        if name not in array.dims:
            array = array.expand_dims([name])
        if self.level is None:
            self.level = array[name].reset_coords(drop=True)
        level, reference = self.level, coordinates.pressure_axis(self.level)
        assert reference is not None
        values = (hpa * (level.values[0] / reference[1][0])).round(3)
        values = values.astype(level.dtype) if (values == values.round()).all() else values
        array = array.rename({name: level.name}) if name != level.name else array
        return array.assign_coords({level.name: (level.name, values, level.attrs)})


_VERTICAL = re.compile(
    r"lev|pres|isobaric|height|depth|hybrid|sigma|theta|layer|altitude|_of_", re.IGNORECASE
)


def with_pressures(pieces: list[Piece]) -> list[Piece]:
    """An unknown variable is at its file's one pressure if other files have it at others."""
    stacked = {piece.array.name for piece in pieces if piece.aloft}
    first: dict[Hashable, float] = {}
    for array in (piece.lifted.array for piece in pieces if piece.lifted):
        pressure = coordinates.pressure_axis(array)
        if pressure and first.setdefault(array.name, pressure[1][0]) != pressure[1][0]:
            stacked.add(array.name)
    return [each.lifted if each.lifted and each.array.name in stacked else each for each in pieces]


def with_members(pieces: list[Piece], member: Hashable) -> list[Piece]:
    """The pieces of one variable, where the files hold several members between them."""
    pieces = [
        piece.along(member, piece.scalars[member]) if member in piece.scalars else piece
        for piece in pieces
    ]
    numbered = [piece for piece in pieces if member in piece.array.dims]
    plain = [piece for piece in pieces if member not in piece.array.dims]
    taken = {time for piece in numbered for time in _times(piece)}
    # A control often has no number. At other times, such a field is one that all members share.
    if not taken.intersection(time for piece in plain for time in _times(piece)):
        return pieces
    control = xr.Variable((), 0)
    return [each if member in each.array.dims else each.along(member, control) for each in pieces]


def with_levels(pieces: list[Piece], name: Hashable) -> list[Piece]:
    """The pieces of one variable, along each other scalar that they differ in."""
    pieces = [_own_levels(piece, name) for piece in pieces]
    for scalar in dict.fromkeys(scalar for piece in pieces for scalar in piece.scalars):
        having = [piece for piece in pieces if scalar in piece.scalars]
        having = [piece for piece in having if scalar not in piece.array.dims]
        spanned = any(scalar in piece.array.dims for piece in pieces)
        differs = len({str(piece.scalars[scalar].values) for piece in having}) > 1
        # A scalar sticks to every variable of its file, and may only be a note of its time.
        if _VERTICAL.search(str(scalar)):
            applies = differs and pieces[0].meaning not in VARIABLES
        else:
            applies = differs and _collide(having, scalar)
        if spanned or applies:
            chosen = set(map(id, having))
            pieces = [p.along(scalar, p.scalars[scalar]) if id(p) in chosen else p for p in pieces]
    return pieces


def without_repeats(piece: Piece) -> Iterator[Piece]:
    """``piece`` in parts that each hold a time once."""
    index = piece.array.indexes.get("time")
    if index is None or (index.is_unique and not index.hasnans):
        yield piece
        return
    turn = pd.Series(index).groupby(np.asarray(index)).cumcount().to_numpy()
    for each in np.unique(turn[~index.isna()]):
        yield replace(piece, array=piece.array.isel(time=np.flatnonzero(turn == each)))


def _own_levels(piece: Piece, name: Hashable) -> Piece:
    """GRIB's levels that are not pressures, under the name that the variable has now."""
    array, level_type = piece.array, piece.array.attrs.get("GRIB_typeOfLevel", "")
    old, new = level_dimension(level_type, array.name), level_dimension(level_type, name)
    if old in array.dims and old != new:
        return replace(piece, array=array.rename({old: new}))
    if "GRIB_level" in array.attrs and level_type not in (*piece.scalars, *array.dims):
        level = xr.Variable((), array.attrs["GRIB_level"])
        return replace(piece, scalars={**piece.scalars, new: level})
    return piece


def _times(piece: Piece) -> Sequence[object]:
    index = piece.array.indexes.get("time", piece.array.indexes.get("init"))
    return [None] if index is None else list(index)


def _collide(pieces: list[Piece], scalar: Hashable) -> bool:
    """Whether two pieces that differ in ``scalar`` begin at the same place."""
    seen: dict[object, str] = {}
    for piece in pieces:
        corner = sorted((str(dim), str(index[0])) for dim, index in piece.array.indexes.items())
        value = str(piece.scalars[scalar].values)
        if seen.setdefault(tuple(corner), value) != value:
            return True
    return False


# Where a name is used on several level types, these keep it and the others get a suffix.
_PLAIN = ("isobaricInhPa", "surface", "meanSea", "heightAboveGround")


def rank(level_type: str, step_type: str, product: str) -> tuple[bool, int, bool]:
    """The lowest keeps the plain name."""
    return bool(product), (*_PLAIN, level_type).index(level_type), step_type != "instant"


def names(name: str, level_type: str, step_type: str, product: str) -> Iterator[str]:
    """Ever longer ones, of which the first that is free is taken."""
    yield name
    stem = f"{name}_{product or level_type}"
    yield stem
    full = "_".join(filter(None, (name, product, level_type, step_type)))
    yield full
    yield from (f"{full}_{count}" for count in itertools.count(2))


def is_constant(array: xr.DataArray) -> bool:
    attrs = {str(key): value for key, value in array.attrs.items()}
    variable, _ = identify(str(array.name), attrs, "isobaricInhPa" in array.dims)
    return variable is not None and variable.kind == "constant"


def by_variable(pieces: Sequence[Piece]) -> dict[Hashable, list[Piece]]:
    """ERA5's z is geopotential and orography, and NCEP's air is at 2 m and aloft."""
    stems: dict[str, list[Piece]] = collections.defaultdict(list)
    for piece in pieces:
        stems[_stem(piece)].append(piece)
    groups = [(stem, group) for stem, sharing in stems.items() for group in _apart(sharing)]
    named: dict[Hashable, list[Piece]] = {}
    for stem, group in groups:
        first = group[0]
        own = sorted((piece.array.name for piece in group), key=lambda name: len(str(name)))
        known = [first.meaning] if first.meaning in VARIABLES and not first.aloft else []
        longer = names(stem, *_labels(first))
        next(longer)
        name = next(each for each in itertools.chain(own, known, longer) if each not in named)
        named[name] = group
    return named


def _labels(piece: Piece) -> tuple[str, str, str]:
    attrs = piece.array.attrs
    level_type = "isobaricInhPa" if piece.aloft else attrs.get("GRIB_typeOfLevel", "surface")
    return level_type, attrs.get("GRIB_stepType", "instant"), attrs.get("GRIB_product", "")


def _stem(piece: Piece) -> str:
    """The name less the suffix that `names` gave it, which depends on what else its file held."""
    name, attrs = str(piece.array.name), piece.array.attrs
    suffix = attrs.get("GRIB_product") or attrs.get("GRIB_typeOfLevel")
    return name.partition(f"_{suffix}")[0] if suffix else name


def _apart(pieces: list[Piece]) -> list[list[Piece]]:
    """Groups of one variable each. What a piece does not say sets it apart from nothing."""
    groups: list[tuple[list[object], list[Piece]]] = []
    for piece in sorted(pieces, key=lambda piece: rank(*_labels(piece))):
        traits = _traits(piece)
        for seen, group in groups:
            if all(a is None or b is None or a == b for a, b in zip(seen, traits, strict=True)):
                seen[:] = [b if a is None else a for a, b in zip(seen, traits, strict=True)]
                group.append(piece)
                break
        else:
            groups.append((traits, [piece]))
    return [sorted(group, key=lambda piece: piece.order) for _, group in groups]


def _traits(piece: Piece) -> list[object]:
    attrs, known = piece.array.attrs, piece.meaning in VARIABLES
    step_type = attrs.get("GRIB_stepType")
    if step_type == "instant" and piece.is_total:
        step_type = "accum"
    return [
        piece.aloft,
        piece.meaning if known else "" if "level_desc" in attrs else None,
        None if known or piece.aloft else attrs.get("GRIB_typeOfLevel"),
        step_type,
        attrs.get("GRIB_product", ""),
    ]
