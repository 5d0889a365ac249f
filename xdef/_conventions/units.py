"""Converts between the units that weather files state.

pint does the arithmetic. This module translates the spellings of UDUNITS, ECMWF and NCEP for it,
and adds the conversions that meteorology takes for granted, such as kg m-2 of water to mm.
"""

import functools
import re
from typing import Any

from xdef._core.errors import InputError

GRAVITY = 9.80665
# Spellings that pint lacks, or misreads: to pint, C is coulombs and mb is millibarns.
_SPELLINGS = {
    r"k|kelvins?|deg(rees?)?[ _]?k(elvin)?|°k": "K",
    r"c|celsius|deg(rees?)?[ _.]*c(elsius)?|°c": "degC",
    r"f|deg(rees?)?[ _]?f(ahrenheit)?": "degF",
    r"mb|mbar|millibars?|hpa|hectopascals?": "hPa",
    r"pa|pascals?": "Pa",
    r"pascals?/s": "Pa/s",
    r"gpm|geopotential[ _]met(er|re)s?|m of water equivalent": "m",
    r"gpdm|gpdam": "dam",
    r"\(?0 ?- ?1\)?|fraction|proportion|~|-|none": "1",
}


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _quantity(value: float, units: str) -> Any:
    """Return ``value`` as a pint quantity, with ``units`` spelled as a weather file spells them."""
    units = units.strip()
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, units.lower()):
            units = spelling
            break
    units = units.replace("Kg", "kg")  # NCEP's
    # UDUNITS writes "m2 s-2" and "m.s-1".
    units = re.sub(r"(?<=[a-zA-Z])(-?\d+)", r"**\1", re.sub(r"\.(?=[a-zA-Z])", " ", units))
    return _registry().Quantity(value, units)


def is_rate(units: str) -> bool:
    """Whether ``units`` are an amount per unit of time. Unreadable units count as no rate."""
    try:
        return units != "m" and bool(_quantity(1, units).dimensionality["[time]"] == -1)
    except Exception:  # pint's parser raises many kinds
        return False


@functools.cache
def is_pressure(units: str) -> bool:
    """Whether ``units`` can be converted to hPa."""
    try:
        return bool(units) and not units.startswith("degree") and bool(conversion("", units, "hPa"))
    except InputError:
        return False


@functools.cache
def conversion(
    name: str, source: str, target: str, bridge: str = "", seconds: float = 0
) -> tuple[float, float]:
    """Return the scale and offset such that ``value * scale + offset`` is in ``target`` units.

    Args:
        name: What an error message calls the variable.
        source: The units of the values. If either units are empty, nothing is converted.
        target: The units to convert to.
        bridge: ``"gravity"`` also converts between height and geopotential, and ``"water"``
            between a mass of water and its depth.
        seconds: With the bridge ``"water"``, the period over which a rate becomes a total.

    Examples:
        >>> conversion("msl", "mb", "Pa")
        (100.0, 0.0)
    """
    if source == target or not source or not target:
        return 1.0, 0.0
    try:
        zero, one, goal = _quantity(0, source), _quantity(1, source), _quantity(1, target).units
    except Exception as error:  # pint's parser raises many kinds
        raise InputError(
            f"Cannot read the units {source!r} of {name} as {target!r}. Correct that attribute."
        ) from error
    if one.is_compatible_with(goal):
        return one.m_as(goal) - zero.m_as(goal), zero.m_as(goal)
    gravity, density = _quantity(GRAVITY, "m s-2"), _quantity(1000, "kg m-3")
    period = _quantity(seconds, "s")
    factors = {
        "gravity": [gravity, 1 / gravity],
        "water": [density, 1 / density, *([period, period / density] if seconds else [])],
    }
    for factor in factors.get(bridge, []):
        if one.dimensionality * factor.dimensionality == goal.dimensionality:
            return (one * factor).m_as(goal), 0.0
    raise InputError(f"{name} has the units {source!r}, which cannot be converted to {target!r}.")
