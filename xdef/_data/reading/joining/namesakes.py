"""Tells apart the variables that share a name, and gives each its own."""

import collections
import itertools
from collections.abc import Hashable, Iterator, Sequence

import xarray as xr

from xdef._data.reading.joining.pieces import Piece
from xdef._data.recognition.variables import VARIABLES, identify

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
