"""Converts between the units that weather files state.

pint does the arithmetic. This module translates the spellings of UDUNITS, ECMWF and NCEP for it,
and adds the conversions that meteorology takes for granted, such as kg m-2 of water to mm.
"""

import functools
import math
import re
from typing import Any

from xdef._core.errors import InputError

GRAVITY = 9.80665
# Spellings that pint lacks, or misreads: to pint, C is coulombs and mb is millibarns.
_SPELLINGS = {
    r"k|kelvins?|deg(rees?)?[ _]?k(elvin)?|°k": "K",
    r"c|celsius|deg(rees?)?[ _.]*c(elsius)?|°c": "degC",
    r"f|fahrenheit|deg(rees?)?[ _.]*f(ahrenheit)?|°f": "degF",
    r"mb|mbar|millibars?|hpa|hectopascals?": "hPa",
    r"pa|pascals?": "Pa",
    r"pascals?/s": "Pa/s",
    r"gpm|geopotential[ _]met(er|re)s?|m of water equivalent": "m",
    r"gpdm|gpdam": "dam",
    r"ms-1|ms\^-1|ms\*\*-1|mps": "m/s",
    r"kts?|kn|knots?": "knot",
    r"kph|kmh|km/hr?": "km/h",
    r"mph": "mile/h",
    r"in|inch(es)?": "inch",
    r"in(ch(es)?)?[ _]?(of )?hg": "inHg",
    r"w/?m-?2": "W/m**2",
    r"(°|deg|degrees?)([ _]?(true|t))?": "degree",
    r"\(?0 ?- ?1\)?|fraction|proportion|~|-|none": "1",
}
# Units with a factor before them, as in "0.1 degC", "1e-5 s-1", "10^-3 m" or "tenths of mm".
_NUMBER = r"(?P<number>\d*\.?\d+(?:e[+-]?\d+)?)"
_FACTOR = re.compile(
    rf"(?:10(?:\^|\*\*)(?P<power>[+-]?\d+)|1/(?P<divisor>[1-9]\d*)|{_NUMBER}|"
    r"(?P<word>tenth|hundredth|eighth|okta|octa)s?(?: of(?: an?\b)?)?)"
    r"(?:\s*\*?\s*(?P<units>(?!e[+-]?\d)[a-z°%].*))?",
    re.I,
)
_RATES = ("m / s", "kg / m**2 / s", "W / m**2")
_DIVISORS = {"tenth": 10, "hundredth": 100, "eighth": 8, "okta": 8, "octa": 8}


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _quantity(value: float, units: str) -> Any:
    """Return ``value`` as a pint quantity, with ``units`` spelled as a weather file spells them."""
    factor, units = _split_factor(units.strip())
    for pattern, spelling in _SPELLINGS.items():
        if re.fullmatch(pattern, units.lower()):
            units = spelling
            break
    units = units.replace("Kg", "kg")  # NCEP's
    # UDUNITS writes "m2 s-2" and "m.s-1".
    units = re.sub(r"(?<=[a-zA-Z])(-?\d+)", r"**\1", re.sub(r"\.(?=[a-zA-Z])", " ", units))
    return _registry().Quantity(value * factor, units)


def _split_factor(units: str) -> tuple[float, str]:
    """Split ``"0.1 degC"`` into 0.1 and ``"degC"``, since pint takes no factor in units."""
    if (found := _FACTOR.fullmatch(units)) is None:
        return 1, units
    if found["number"]:
        factor = float(found["number"])
    elif found["power"]:
        factor = 10.0 ** int(found["power"])
    else:
        factor = 1 / int(found["divisor"] or _DIVISORS[found["word"].lower()])
    return (factor, found["units"] or "1") if factor else (1, units)


@functools.cache
def is_rate(units: str) -> bool:
    """Whether ``units`` are water or energy per unit of time, such as mm h-1 or W m-2."""
    try:
        return units != "m" and any(_quantity(1, units).is_compatible_with(r) for r in _RATES)
    except Exception:  # pint's parser raises many kinds
        return False


@functools.cache
def full_turn(units: str) -> float | None:
    """Return a whole turn in ``units``, or None if they are no units of angle."""
    try:
        angle = _quantity(1, units).to_root_units() if units else None
    except Exception:  # pint's parser raises many kinds
        return None
    if angle is None or str(angle.units) != "radian":
        return None
    turn = 2 * math.pi / float(angle.magnitude)
    return float(round(turn)) if math.isclose(turn, round(turn)) else turn


@functools.cache
def is_pressure(units: str) -> bool:
    """Whether ``units`` can be converted to hPa."""
    return bool(units) and not units.startswith("degree") and is_convertible(units, "hPa")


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
        seconds: If not zero, also convert between a rate and its total over so many seconds.

    Examples:
        >>> conversion("msl", "mb", "Pa")
        (100.0, 0.0)
    """
    if source == target or not source or not target:
        return 1.0, 0.0
    try:
        zero, one, goal = _quantity(0, source), _quantity(1, source), _quantity(1, target)
    except Exception as error:  # pint's parser raises many kinds
        raise InputError(
            f"Cannot read the units {source!r} of {name} as {target!r}. Correct that attribute."
        ) from error
    if one.is_compatible_with(goal.units):
        offset = zero.m_as(goal.units)
        return (one.m_as(goal.units) - offset) / goal.magnitude, offset / goal.magnitude
    constants = {"gravity": _quantity(GRAVITY, "m s-2"), "water": _quantity(1000, "kg m-3")}
    factors = [constants[bridge], 1 / constants[bridge]] if bridge else []
    if seconds and bridge != "gravity":
        period = _quantity(seconds, "s")
        factors += [period, 1 / period]
        if bridge:
            density = constants[bridge]
            factors += [
                period / density,
                density / period,
                period * density,
                1 / (period * density),
            ]
    for factor in factors:
        if one.dimensionality * factor.dimensionality == goal.dimensionality:
            return (one * factor).m_as(goal.units) / goal.magnitude, 0.0
    raise InputError(f"{name} has the units {source!r}, which cannot be converted to {target!r}.")


def is_convertible(source: str, target: str, bridge: str = "", seconds: float = 0) -> bool:
    """Whether `conversion` can convert ``source`` to ``target`` units."""
    try:
        conversion("", source, target, bridge, seconds)
    except InputError:
        return False
    return True
