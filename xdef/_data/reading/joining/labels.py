"""Turns the scalars that tell a variable's pieces apart into dimensions."""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xdef._data.reading.joining.pieces import Piece, level_dimension
from xdef._data.recognition import axes
from xdef._data.recognition.variables import VARIABLES

_VERTICAL = re.compile(
    r"lev|pres|isobaric|height|depth|hybrid|sigma|theta|layer|altitude|_of_", re.IGNORECASE
)


def with_pressures(pieces: list[Piece]) -> list[Piece]:
    """An unknown variable is at its file's one pressure if other files have it at others."""
    stacked = {piece.array.name for piece in pieces if piece.aloft}
    first: dict[Hashable, float] = {}
    for array in (piece.lifted.array for piece in pieces if piece.lifted):
        pressure = axes.pressure_axis(array)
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
