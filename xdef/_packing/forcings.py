"""The paper's eleven forcings: five that follow the clock, two coordinates and four constants."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xdef._conventions import coordinates
from xdef._conventions.fields import recognise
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
    """Fractions of the day and of the year, ``(2, time)``.

    Days are counted as in a year of 365, so that a date has the same sun in every calendar.
    """
    day = np.array([(time.hour + time.minute / 60) / 24 for time in times])
    date = np.array([_MONTH_STARTS[time.month - 1] + time.day - 1 for time in times])
    return np.stack([day, (date + day) / 365])


def radiation(phase: np.ndarray, grid: Grid) -> np.ndarray:
    """Sunlight at the top of the atmosphere in W m-2, averaged over the preceding hour.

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
    time_error = series(7.5e-6, (0.001868, -0.032077), (-0.014615, -0.040849))
    nearness = series(1.00011, (0.034221, 0.00128), (7.19e-4, 7.7e-5))
    moments = day - (np.arange(4)[:, None, None] + 0.5) / (4 * 24)
    hour_angle = 2 * np.pi * (moments - 0.5) + time_error + np.deg2rad(grid.longitude)
    latitude = np.deg2rad(grid.latitude)[:, None]
    height = np.sin(latitude) * np.sin(declination)
    height = height + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    return SOLAR_CONSTANT * (nearness * height.clip(min=0)).mean(1)


@dataclass(frozen=True)
class Forcings:
    """Computes the forcings of a grid. ``constants`` are standardised, in the model's order."""

    grid: Grid
    constants: Mapping[str, np.ndarray]

    @property
    def names(self) -> tuple[str, ...]:
        return (*CLOCK, *COORDINATES, *self.constants)

    @cached_property
    def _static(self) -> np.ndarray:
        latitude, longitude = np.array(self.grid.latitude), np.array(self.grid.longitude)
        # The cosine has no seam at the date line.
        east = np.cos(np.deg2rad(longitude)) if self.grid.periodic else _spanning(longitude)
        fields = np.broadcast_arrays(_spanning(latitude)[:, None], east, *self.constants.values())
        return np.array(fields, "float32")

    def at(self, phase: np.ndarray) -> np.ndarray:
        """The forcings over ``(time, forcing, latitude, longitude)``. Time of day is local."""
        day = 2 * np.pi * phase[0, :, None, None] + np.deg2rad(self.grid.longitude)
        year = 2 * np.pi * phase[1, :, None, None]
        sun = radiation(phase, self.grid) * (2 / SOLAR_CONSTANT)
        values = np.empty((phase.shape[1], len(self.names), *self.grid.shape), "float32")
        for index, each in enumerate((np.sin(day), np.cos(day), np.sin(year), np.cos(year), sun)):
            values[:, index] = each
        values[:, len(CLOCK) :] = self._static
        return values


def _spanning(axis: np.ndarray) -> np.ndarray:
    return 2 * (axis - axis[0]) / np.ptp(axis) - 1


def find_constants(ds: xr.Dataset, grid: Grid) -> dict[str, np.ndarray]:
    """Those of the four constants that ``ds`` holds, standardised, from its first time."""
    first = coordinates.first_state(ds)
    found: dict[str, np.ndarray] = {}
    for field in recognise(first, coordinates.Horizontal.find(first)):
        name = next((name for name in CONSTANTS if field.channel.variable.startswith(name)), None)
        if name is None:
            continue
        # Gaps are seas, and units vanish in the standardising.
        alone = first[[field.name]].fillna(0)
        try:
            values = Layout.match(alone, [field.channel], grid, HOUR).pack(alone).values[0]
        except InputError as error:
            warn(f"The constant {field.name} is left out. {error}")
            continue
        found[name] = found.get(name, 0) + values  # high and low vegetation add up
    return {
        name: (found[name] - found[name].mean()) / found[name].std()
        for name in CONSTANTS
        if name in found and found[name].std() > 0
    }
