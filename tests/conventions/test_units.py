"""Units as files and station tables spell them, and which variables are directions."""

import math

import pytest

from tests.helpers import refuses
from xdef._conventions.units import conversion
from xdef._conventions.variables import full_turn


@pytest.mark.parametrize(
    ("value", "units", "expected", "target"),
    [
        (153, "0.1 degC", 288.45, "K"),
        (153, "tenths of a degree C", 288.45, "K"),
        (288.45, "K", 153, "0.1 °C"),
        (25, "tenths of mm", 0.0025, "m"),
        (25, "1/10 mm", 2.5, "mm"),
        (25, "hundredths of inches", 6.35, "mm"),
        (10132, "0.1hPa", 101320, "Pa"),
        (3, "1e-5 s-1", 3e-5, "s-1"),
        (3, "10^-5 s-1", 3e-5, "s-1"),
        (35, "1e-3", 0.035, "1"),
        (2, "1/s", 2, "s-1"),
        (2, "in", 50.8, "mm"),
        (2, "Inches", 50.8, "mm"),
        (30, "inHg", 1015.9166, "hPa"),
        *((3600, knots, 1852, "m s-1") for knots in ("kt", "kts", "KT", "kn", "knots")),
        (36, "kph", 10, "m s-1"),
        (36, "km/h", 10, "ms-1"),
        (10, "mph", 4.4704, "m/s"),
        *((50, fahrenheit, 10, "degC") for fahrenheit in ("degF", "°F", "F", "Fahrenheit")),
        (6, "oktas", 75, "%"),
        (6, "tenths", 0.6, "1"),
        (180, "Degree true", math.pi, "radians"),
    ],
)
def test_conversions(value, units, expected, target):
    scale, offset = conversion("x", units, target)
    assert value * scale + offset == pytest.approx(expected)


@pytest.mark.parametrize("units", ["0 K", "0.1 furlongs of wind", "1/0 K"])
def test_a_factor_does_not_excuse_unreadable_units(units):
    with refuses("Cannot read the units"):
        conversion("x", units, "K")


@pytest.mark.parametrize(
    ("name", "attrs", "turn"),
    [
        ("wdir10", {}, 360),
        ("mwd", {"units": "Degree true"}, 360),
        ("avg_10wdir", {"units": "degrees"}, 360),
        ("x", {"standard_name": "sea_surface_wave_to_direction", "units": "rad"}, 2 * math.pi),
        ("x", {"standard_name": "direction_of_sea_water_velocity", "units": "degree"}, 360),
        ("dd", {"long_name": "Wind direction", "units": "deg"}, 360),
        ("wind_direction_80m", {"units": "°"}, 360),
        ("wdw", {"long_name": "Wave spectral directional width", "units": "radians"}, None),
        ("zenith", {"units": "degree"}, None),
        ("u", {"long_name": "wind in the x direction", "units": "m s-1"}, None),
        ("mwd", {"units": "m"}, None),
    ],
)
def test_directions(name, attrs, turn):
    assert full_turn(name, attrs) == pytest.approx(turn)
