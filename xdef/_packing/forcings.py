"""The forcings: inputs that a network is given at every step, and does not forecast.

There are the DEF paper's eleven: five that depend on the time, two coordinates and four constant
fields. The first seven are computed here, and the constants are taken from the training data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xdef._conventions import coordinates
from xdef._conventions.contents import Contents
from xdef._conventions.times import HOUR, Time
from xdef._core.errors import InputError, warn
from xdef._core.grid import Grid
from xdef._packing.layout import Layout

CLOCK = ("sin_time_of_day", "cos_time_of_day", "sin_time_of_year", "cos_time_of_year", "radiation")
COORDINATES = ("latitude", "longitude")
CONSTANTS = ("land_sea_mask", "orography", "leaf_area_index", "albedo")
SOLAR_CONSTANT = 1361.0
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


def phases(times: Sequence[Time]) -> np.ndarray:
    """Return the fraction of the day and of the year that has passed, ``(2, time)``.

    Days are counted as in a year of 365, so that a date has the same sun in every calendar.
    """
    day = np.array([(time.hour + time.minute / 60) / 24 for time in times])
    date = np.array([_MONTH_STARTS[time.month - 1] + time.day - 1 for time in times])
    return np.stack([day, (date + day) / 365])


def radiation(phase: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the sunlight at the top of the atmosphere in W m-2, as a mean of the last hour.

    The declination, equation of time and distance are Spencer's (1971) Fourier series.
    """
    day, year = phase[:, :, None, None, None]
    angle = 2 * np.pi * (year - 0.5 / 365)

    def series(mean: float, *terms: tuple[float, float]) -> np.ndarray:
        waves = [a * np.cos(n * angle) + b * np.sin(n * angle) for n, (a, b) in enumerate(terms, 1)]
        return mean + np.sum(waves, 0)

    declination = series(
        0.006918, (-0.399912, 0.070257), (-0.006758, 9.07e-4), (-0.002697, 0.00148)
    )
    equation_of_time = series(7.5e-6, (0.001868, -0.032077), (-0.014615, -0.040849))
    inverse_square_distance = series(1.00011, (0.034221, 0.00128), (7.19e-4, 7.7e-5))
    moments = day - (np.arange(4)[:, None, None] + 0.5) / (4 * 24)
    hour_angle = 2 * np.pi * (moments - 0.5) + equation_of_time + np.deg2rad(grid.longitude)
    latitude = np.deg2rad(grid.latitude)[:, None]
    sin_elevation = np.sin(latitude) * np.sin(declination)
    sin_elevation = sin_elevation + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    return SOLAR_CONSTANT * (inverse_square_distance * sin_elevation.clip(min=0)).mean(1)


@dataclass(frozen=True)
class Forcings:
    """Computes the forcings of a grid. ``constants`` are standardised, in the model's order."""

    grid: Grid
    constants: Mapping[str, np.ndarray]

    @property
    def names(self) -> tuple[str, ...]:
        return (*CLOCK, *COORDINATES, *self.constants)

    @cached_property
    def _time_invariant(self) -> np.ndarray:
        latitude, longitude = np.array(self.grid.latitude), np.array(self.grid.longitude)
        # The cosine has no jump at the date line.
        east = (
            np.cos(np.deg2rad(longitude))
            if self.grid.periodic
            else _scaled_to_unit_range(longitude)
        )
        fields = np.broadcast_arrays(
            _scaled_to_unit_range(latitude)[:, None], east, *self.constants.values()
        )
        return np.array(fields, "float32")

    def at(self, phase: np.ndarray) -> np.ndarray:
        """Return the forcings at some `phases`, over ``(time, forcing, latitude, longitude)``.

        The time of day is the local solar time of each longitude.
        """
        day = 2 * np.pi * phase[0, :, None, None] + np.deg2rad(self.grid.longitude)
        year = 2 * np.pi * phase[1, :, None, None]
        sun = radiation(phase, self.grid) * (2 / SOLAR_CONSTANT)
        values = np.empty((phase.shape[1], len(self.names), *self.grid.shape), "float32")
        for index, each in enumerate((np.sin(day), np.cos(day), np.sin(year), np.cos(year), sun)):
            values[:, index] = each
        values[:, len(CLOCK) :] = self._time_invariant
        return values


def _scaled_to_unit_range(axis: np.ndarray) -> np.ndarray:
    return 2 * (axis - axis[0]) / np.ptp(axis) - 1


def find_constants(ds: xr.Dataset, grid: Grid) -> dict[str, np.ndarray]:
    """Return the constants that ``ds`` holds at its first time, with mean 0 and variance 1."""
    contents = Contents.on_grid(coordinates.first_state(ds))
    found: dict[str, np.ndarray] = {}
    for field in contents.fields:
        name = next((name for name in CONSTANTS if field.channel.variable.startswith(name)), None)
        if name is None:
            continue
        # NaN marks the sea. The units do not matter, since the values are standardised.
        filled = contents.ds[[field.name]].fillna(0)
        try:
            values = Layout.match(filled, [field.channel], grid, HOUR).pack(filled).values[0]
        except InputError as error:
            warn(f"The constant {field.name} is left out. {error}")
            continue
        found[name] = found.get(name, 0) + values  # high and low vegetation add up
    return {
        name: (found[name] - found[name].mean()) / found[name].std()
        for name in CONSTANTS
        if name in found and found[name].std() > 0
    }
