"""Tells from a field's values which units it is in, where it states none."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xdef._core.channel import Channel
from xdef._core.errors import warn
from xdef._data.recognition.axes import Horizontal
from xdef._data.recognition.fields import Field
from xdef._data.recognition.synonyms import meaning_of
from xdef._data.recognition.variables import PRECIPITATION, typical_geopotential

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
