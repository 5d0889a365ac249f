"""The ecCodes keys that say which field, on which grid, a GRIB 2 message holds.

Only WMO's own codes are used, which every reader knows, and no centre is claimed.
"""

import numpy as np

from xdef._core.errors import InputError
from xdef._core.grid import TOLERANCE, Grid
from xdef._data.recognition import units
from xdef._data.recognition.fields import Field
from xdef._data.recognition.synonyms import meaning_of
from xdef._data.recognition.variables import PRECIPITATION, VARIABLES

Keys = dict[str, int | str]
_ISOBARIC, _ABOVE_GROUND = 100, 103  # code table 4.5
# fmt: off
SHORT_NAMES = {
    **{name: variable.short for name, variable in VARIABLES.items() if variable.kind == "upper"},
    "divergence": "d", "potential_vorticity": "pv", "wind_speed": "ws",
    "2m_temperature": "2t", "2m_dewpoint_temperature": "2d", "skin_temperature": "skt",
    "10m_u_component_of_wind": "10u", "10m_v_component_of_wind": "10v", "10m_wind_speed": "10si",
    "100m_u_component_of_wind": "u", "100m_v_component_of_wind": "v",
    "mean_sea_level_pressure": "msl", "surface_pressure": "sp", PRECIPITATION: "tp",
    "total_column_water": "tcw", "total_column_water_vapour": "tcwv",
    "sea_surface_temperature": "sst", "sea_ice_cover": "ci", "snow_depth": "sd",
    "total_cloud_cover": "tcc", "high_cloud_cover": "hcc", "medium_cloud_cover": "mcc",
    "low_cloud_cover": "lcc", "boundary_layer_height": "blh",
}
# fmt: on


def field_keys(field: Field) -> Keys | None:
    """The parameter and the level, or None where WMO's tables are not known to have them."""
    name, level = field.channel.variable, field.channel.level
    quantity, stated = meaning_of(field.channel)
    if name not in VARIABLES and quantity is not None:
        name, level = quantity.name, stated
        if quantity.aloft and level is None:
            return None
    if name not in SHORT_NAMES:
        return None
    keys: Keys = {"shortName": "gh" if _is_height(field) else SHORT_NAMES[name]}
    if level is not None:
        return keys | _surface(_ISOBARIC, 100 * level)
    return keys | _surface(_ABOVE_GROUND, 100) if name.startswith("100m_") else keys


def _is_height(field: Field) -> bool:
    if field.channel.variable != "geopotential" or not field.units:
        return False
    try:
        units.conversion(str(field.name), field.units, "m")
    except InputError:
        return False
    return True


def _surface(kind: int, value: float) -> Keys:
    decimals = next((n for n in range(3) if abs(value - round(value, n)) < 1e-6), 3)
    return {
        "typeOfFirstFixedSurface": kind,
        "scaleFactorOfFirstFixedSurface": decimals,
        "scaledValueOfFirstFixedSurface": round(value * 10**decimals),
    }


def grid_keys(grid: Grid) -> Keys:
    """Rows run from north to south, and each from west to east."""
    north, east = np.array(grid.latitude), np.array(grid.longitude)
    if not _is_even(east):
        raise InputError(f"GRIB needs evenly spaced longitudes, which the grid {grid} lacks.")
    keys: Keys = {
        "Ni": len(east),
        "Nj": len(north),
        "latitudeOfFirstGridPoint": _microdegrees(north[-1]),
        "latitudeOfLastGridPoint": _microdegrees(north[0]),
        "longitudeOfFirstGridPoint": _microdegrees(east[0]) % 360_000_000,
        "longitudeOfLastGridPoint": _microdegrees(east[-1]) % 360_000_000,
        "iDirectionIncrement": _microdegrees(np.diff(east).mean()),
    }
    if _is_even(north):
        spacing = _microdegrees(np.diff(north).mean())
        return {"gridType": "regular_ll", **keys, "jDirectionIncrement": spacing}
    gaussian = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(len(north))[0]))
    if len(north) % 2 or not np.allclose(north, gaussian, rtol=0, atol=TOLERANCE):
        raise InputError(
            f"GRIB needs evenly spaced or global Gaussian latitudes, which the grid {grid} lacks."
        )
    ends = {"latitudeOfFirstGridPoint": gaussian[-1], "latitudeOfLastGridPoint": gaussian[0]}
    exact = {key: _microdegrees(value) for key, value in ends.items()}
    return {"gridType": "regular_gg", "N": len(north) // 2, **keys, **exact}


def _is_even(axis: np.ndarray) -> bool:
    return bool(
        np.allclose(axis, np.linspace(axis[0], axis[-1], len(axis)), rtol=0, atol=TOLERANCE)
    )


def _microdegrees(degrees: float) -> int:
    return round(float(degrees) * 1e6)
