"""The times, channels and grid that training reads of a Dataset."""

import datetime
import functools
import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.digest import digest_bytes
from xdef._core.errors import InputError, listing, warn
from xdef._core.grid import Grid
from xdef._data.packing.layout import Layout
from xdef._data.reading.sources import reading
from xdef._data.recognition import times
from xdef._models.parts import ModelParts
from xdef._training.settings import Settings


@dataclass(frozen=True)
class Selection:
    """Some times of a tidy Dataset, as the model's channels."""

    ds: xr.Dataset
    layout: Layout
    times: pd.Index
    names: tuple[str, ...]

    @property
    def period(self) -> tuple[str, str]:
        return times.label(self.times[0]), times.label(self.times[-1])

    def read(self, when: pd.Index) -> np.ndarray:
        """The states at some times, of the first member where the data is an ensemble."""
        packed = self.layout.pack(self.ds, when).isel(member=0, missing_dims="ignore")
        with reading("the data"):
            return packed.values

    def probe(self) -> np.ndarray:
        """A few states from the start to the end."""
        return self.read(self.times[np.unique(np.linspace(0, len(self.times) - 1, 5).astype(int))])

    @functools.cached_property
    def fingerprint(self) -> str:
        """Tells changed data under the same names by a sample, without reading it all."""
        layout = self.layout
        identity = repr((layout.channels, layout.grid, layout.step, times.labels(self.times)))
        return digest_bytes([identity.encode(), self.probe().tobytes()])


def choose_layout(
    ds: xr.Dataset,
    step: datetime.timedelta,
    settings: Settings,
    state: Layout | None,
    base: ModelParts | None,
    index: pd.Index,
) -> Layout:
    """The base model's channels and grid, or those asked for, or all that is usable.

    ``state`` is that of someone else's forecaster.
    """
    if base is not None:
        layout = Layout.match(ds, base.config.channels, base.config.grid, step)
        asked = settings.variables and Layout.infer(ds, step, settings.variables).channels
        if asked and {channel.key for channel in asked} != {c.key for c in layout.channels}:
            raise InputError(
                f"The model {base.name} decides the variables: {listing(base.channel_names)}."
            )
        if settings.grid and _grid(settings.grid, layout.grid).shape != layout.grid.shape:
            raise InputError(f"The model {base.name} decides the grid: {layout.grid}.")
        return layout
    if settings.variables is None and state is not None:
        layout = state
    else:
        layout = Layout.infer(ds, step, settings.variables)
    grid = _grid(settings.grid, layout.source.grid) if settings.grid else layout.source.grid
    if not settings.grid and math.prod(grid.shape) > 2**14:
        warn(
            f"The grid is {grid}, and the presets are sized for 64x32. grid='64x32' remaps to that."
        )
    layout = Layout.match(ds, layout.channels, grid, step)
    if settings.variables is not None:
        return layout
    # Merged files pad the levels that a variable lacks, and some variables cover only the sea.
    finite = np.isfinite(Selection(ds, layout, index, ()).probe())
    usable, present = finite.all((2, 3)).any(0), finite.any((0, 2, 3))
    names = np.array([channel.name for channel in layout.channels])
    if not usable.any():
        raise InputError(f"Every variable holds NaN ({listing(names)}). Fill the gaps first.")
    if (present & ~usable).any():
        warn(f"{listing(names[present & ~usable])} always holds some NaN, and is left out.")
    return layout.take(np.flatnonzero(usable).tolist())


def _grid(text: str, source: Grid) -> Grid:
    if not (size := re.fullmatch(r"(\d{1,4})[x×](\d{1,4})", text.strip().lower())):  # noqa: RUF001
        raise InputError(f"grid must be longitudes by latitudes, such as '64x32', not {text!r}.")
    return source.resized(int(size[1]), int(size[2]))
