"""Judges from a field's values which units it is in, for data that states none.

`with_assumed_units` settles the two cases that the size of the values decides safely: a fraction
or a percentage, and Celsius or kelvin. `likelier_units` spots other common mistakes, such as
precipitation in millimetres, so that the caller can refuse the data.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xdef._conventions.fields import Field, HasDims
from xdef._conventions.variables import PRECIPITATION, typical_geopotential
from xdef._core.channel import Channel
from xdef._core.errors import warn

_STANDARDISED_FRACTIONS = ("relative_humidity", "land_sea_mask", "albedo")
_GREATEST_FRACTION = 2.0  # humidity over ice exceeds 1
_GREATEST_TENTHS = 10.0
_GREATEST_CELSIUS = 60.0
_DRY_ABOVE = 200  # hPa. Higher up, humidity in percent may be as small as a fraction.
_SAMPLE = 64  # points along each axis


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
