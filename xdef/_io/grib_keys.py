"""Describes a field and a grid in the keys of ecCodes, for the GRIB 2 export.

Only WMO's own codes are used, since every reader knows them. Whatever they cannot describe is
refused by name. A field that was written under the nearest code would be taken for something else:
an anomaly for the temperature itself, or a daily maximum for the value at midnight.
"""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._conventions import intervals, units
from xdef._conventions.fields import Field
from xdef._conventions.intervals import Basis, Intervals
from xdef._conventions.post_processing import windows_of
from xdef._conventions.variables import Variable, underlying
from xdef._core.errors import InputError
from xdef._core.grid import TOLERANCE, Grid

Keys = dict[str, int | str]

_ISOBARIC, _ABOVE_GROUND = 100, 103  # code table 4.5
_STATISTICAL_PROCESSING = {"mean": 0, "sum": 1, "maximum": 2, "minimum": 3}  # code table 4.10
_MINUTES = 0  # code table 4.4
_METHOD_OVER_MEMBERS = re.compile(r"\b(?:member|number|realization): (\w+)")


class NoGribCode(Exception):
    """GRIB 2 cannot describe a field. The text completes a sentence such as "t2m is ..."."""


@dataclass(frozen=True)
class GribField:
    """One field of a forecast, as GRIB describes it.

    Attributes:
        field: The field in the forecast.
        variable: The row of the table of variables that it is, or is a statistic of.
        parameter: The keys of its parameter and level.
        statistic: The keys of its statistical processing. There are none for an instant.
        intervals: The interval of each value, or None for an instant.
    """

    field: Field
    variable: Variable
    parameter: Keys
    statistic: Keys
    intervals: Intervals | None

    @classmethod
    def of(cls, field: Field, array: xr.DataArray) -> "GribField":
        """Describe ``field``, whose variable is ``array``, or raise `NoGribCode`."""
        variable, level = underlying(field.channel)
        if variable is None or not variable.grib:
            raise NoGribCode("not among the exported variables")
        _require_plain_field(field)
        parameter, method = _parameter_keys(field, variable, level), _method(field, variable)
        if method == "point":
            return cls(field, variable, parameter, {}, None)
        statistic: Keys = {"typeOfStatisticalProcessing": _STATISTICAL_PROCESSING[method]}
        if windows := windows_of(field.attrs):
            # GRIB can say that the statistic is of samples, if those are evenly spaced.
            if field.method == "point" and not windows[0].changes:
                statistic["indicatorOfUnitForTimeIncrement"] = _MINUTES
                statistic["timeIncrement"] = round(60 * windows[0].every)
            stated = Intervals.ending_at_stamps(windows[-1].hours)
        else:
            stated = intervals.read(array)
        if (stated.basis != Basis.STATED).any():
            raise NoGribCode(
                f"a {method} over a period that is not stated (set its attribute "
                f"{intervals.PERIOD}, for instance to '6h')"
            )
        return cls(field, variable, parameter, statistic, stated)

    @property
    def is_rate(self) -> bool:
        """Whether the forecast holds a mean rate, which is written as the total."""
        return self.field.is_accumulated and self.field.method != "sum"


def _parameter_keys(field: Field, variable: Variable, level: float | None) -> Keys:
    if variable.kind == "upper" and level is None:
        raise NoGribCode("on no stated pressure level")
    keys: Keys = {"shortName": variable.grib}
    if variable.name == "geopotential" and _is_in_metres(field):
        keys["shortName"] = "gh"
    if level is not None:
        return keys | _level_keys(_ISOBARIC, 100 * level)
    return keys | _level_keys(_ABOVE_GROUND, 100) if variable.name.startswith("100m_") else keys


def _is_in_metres(field: Field) -> bool:
    if not field.units:
        return False
    try:
        units.conversion(str(field.name), field.units, "m")
    except InputError:
        return False
    return True


def _level_keys(level_type: int, value: float) -> Keys:
    decimals = next((n for n in range(3) if abs(value - round(value, n)) < 1e-6), 3)
    return {
        "typeOfFirstFixedSurface": level_type,
        "scaleFactorOfFirstFixedSurface": decimals,
        "scaledValueOfFirstFixedSurface": round(value * 10**decimals),
    }


def _require_plain_field(field: Field) -> None:
    """Refuse what has a field's name and units, but is not a forecast of its value."""
    description = " ".join(map(str, field.attrs.values())).lower()
    if "anomaly" in description:
        raise NoGribCode("an anomaly")
    if "probability" in description:
        raise NoGribCode("a probability")
    over_members = _METHOD_OVER_MEMBERS.search(str(field.attrs.get("cell_methods", "")))
    statistic = field.attrs.get("GRIB_product", over_members[1] if over_members else "mean")
    if statistic not in ("mean", "point"):
        raise NoGribCode(f"the {statistic} of an ensemble")


def _method(field: Field, variable: Variable) -> str:
    """Return the one statistic over time that the field is written as."""
    methods = {window.statistic for window in windows_of(field.attrs)}
    methods |= {field.method} - {"point"}
    method = methods.pop() if methods else "point"
    if methods or method == "other":
        raise NoGribCode("not a single sum, mean, maximum or minimum over time")
    # The codes of precipitation and radiation stand for totals, and no other code does.
    if variable.accumulated:
        if not field.is_accumulated:
            raise NoGribCode("neither a total nor a mean rate over time")
        return "sum"
    if method == "sum":
        raise NoGribCode("a sum over time")
    if method == "point" and variable is not field.variable:
        raise NoGribCode("named as a statistic, but has no cell_methods")
    return method


def grid_keys(grid: Grid) -> Keys:
    """Describe a grid whose rows run from north to south, and each from west to east."""
    latitude, longitude = np.array(grid.latitude), np.array(grid.longitude)
    if not _is_evenly_spaced(longitude):
        raise InputError(f"GRIB needs evenly spaced longitudes, which the grid {grid} lacks.")
    keys: Keys = {
        "Ni": len(longitude),
        "Nj": len(latitude),
        "longitudeOfFirstGridPoint": _microdegrees(longitude[0]) % 360_000_000,
        "longitudeOfLastGridPoint": _microdegrees(longitude[-1]) % 360_000_000,
        "iDirectionIncrement": _increment(longitude),
    }
    if _is_evenly_spaced(latitude):
        keys = {"gridType": "regular_ll", **keys, "jDirectionIncrement": _increment(latitude)}
    else:
        gaussian = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(len(latitude))[0]))
        if len(latitude) % 2 or not np.allclose(latitude, gaussian, rtol=0, atol=TOLERANCE):
            raise InputError(
                f"GRIB needs evenly spaced or global Gaussian latitudes, which the grid {grid} "
                "lacks."
            )
        keys, latitude = {"gridType": "regular_gg", "N": len(latitude) // 2, **keys}, gaussian
    return keys | {
        "latitudeOfFirstGridPoint": _microdegrees(latitude[-1]),
        "latitudeOfLastGridPoint": _microdegrees(latitude[0]),
    }


def _is_evenly_spaced(axis: np.ndarray) -> bool:
    even = np.linspace(axis[0], axis[-1], len(axis))
    return bool(np.allclose(axis, even, rtol=0, atol=TOLERANCE))


def _increment(axis: np.ndarray) -> int:
    return _microdegrees(np.diff(axis).mean())


def _microdegrees(degrees: float) -> int:
    return round(float(degrees) * 1e6)
