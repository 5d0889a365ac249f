"""States on local disk, one contiguous record for each time, so that any window is one read.

The times, channels and grid that training reads of a Dataset.
"""

import datetime
import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr

from xdef._conventions import times
from xdef._core.errors import InputError, listing, warn
from xdef._core.files import digest_bytes, reading, writing
from xdef._core.grid import Grid
from xdef._core.options import progress_bar
from xdef._models.parts import ModelParts
from xdef._models.spatial import filled
from xdef._packing import checks
from xdef._packing.forcings import phases
from xdef._packing.layout import Layout
from xdef._training.settings import Settings

_FIXED = 0.9  # the share of a field's NaN that every state must have, for them to be a mask


@dataclass(frozen=True)
class Selection:
    """Some times of a tidy Dataset, as the model's channels."""

    ds: xr.Dataset
    layout: Layout
    times: pd.Index
    names: tuple[str, ...]
    masked: tuple[str, ...] = ()  # the channels whose NaN are filled

    @property
    def period(self) -> tuple[str, str]:
        return times.label(self.times[0]), times.label(self.times[-1])

    def read(self, when: pd.Index) -> np.ndarray:
        """The states at some times, of the first member where the data is an ensemble."""
        packed = self.layout.pack(self.ds, when).isel(member=0, missing_dims="ignore")
        with reading("the data"):
            states = packed.values
        for index, channel in enumerate(self.layout.channels):
            if channel.name in self.masked:
                states[:, index] = filled(torch.from_numpy(states[:, index])).numpy()
        return states

    def probe(self) -> Iterator[np.ndarray]:
        """A few states from the start to the end."""
        for position in np.unique(np.linspace(0, len(self.times) - 1, 5).astype(int)):
            yield self.read(self.times[position : position + 1])[0]

    @functools.cached_property
    def fingerprint(self) -> str:
        """Tells changed data under the same names by a sample, without reading it all."""
        layout = self.layout
        identity = repr((layout.channels, layout.grid, layout.step, times.labels(self.times)))
        return digest_bytes([identity.encode(), *(state.tobytes() for state in self.probe())])


def choose_layout(
    ds: xr.Dataset,
    step: datetime.timedelta,
    settings: Settings,
    state: Layout | None,
    base: ModelParts | None,
    index: pd.Index,
) -> tuple[Layout, tuple[str, ...]]:
    """The base model's channels and grid, or those asked for, or all that is usable.

    With them come the names of those that have a mask. ``state`` is a foreign forecaster's.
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
        return layout, base.config.masked
    if settings.variables is None and state is not None:
        layout = state
    else:
        layout = Layout.infer(ds, step, settings.variables)
    grid = _grid(settings.grid, layout.source.grid) if settings.grid else layout.source.grid
    if not settings.grid and math.prod(grid.shape) > 2**14:
        warn(
            f"The grid is {grid}, and the presets are sized for 64x32. grid='64x32' remaps to that."
        )
    present, whole, masked = _gaps(Selection(ds, layout, index, ()))
    names = np.array([channel.name for channel in layout.channels])
    layout = Layout.match(ds, layout.channels, grid, step)
    if settings.variables is None:
        usable = whole | masked
        if not usable.any():
            raise InputError(f"Every variable holds NaN ({listing(names)}). Fill the gaps first.")
        if state is None and (present & ~usable).any():
            warn(f"{listing(names[present & ~usable])} has NaN that move about, and is left out.")
        layout = layout.take(np.flatnonzero(usable).tolist())
    return layout, tuple(names[masked].tolist())


def _gaps(selection: Selection) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which channels ever have a value, which ever have all, and which have a fixed mask.

    Merged files pad the levels that a variable lacks, and some variables cover only the sea.
    """
    shape = (len(selection.layout.channels), *selection.layout.grid.shape)
    always, ever, whole = np.ones(shape, bool), np.zeros(shape, bool), np.zeros(shape[0], bool)
    for state in selection.probe():
        blank = ~np.isfinite(state)
        always &= blank
        ever |= blank & ~blank.all((1, 2), keepdims=True)
        whole |= ~blank.any((1, 2))
    present = np.asarray(~always.all((1, 2)))
    return present, whole, present & ~whole & (always.sum((1, 2)) >= _FIXED * ever.sum((1, 2)))


def _grid(text: str, source: Grid) -> Grid:
    if not (size := re.fullmatch(r"(\d{1,4})[x×](\d{1,4})", text.strip().lower())):  # noqa: RUF001
        raise InputError(f"grid must be longitudes by latitudes, such as '64x32', not {text!r}.")
    return source.resized(int(size[1]), int(size[2]))


BLOCK_BYTES = 2**25  # of the source, read at once


@dataclass(frozen=True)
class Series:
    """A cached period. It is read and not mapped, so that the process stays small."""

    path: Path
    times: pd.Index
    step: datetime.timedelta
    shape: tuple[int, ...]  # of a state
    whole: np.ndarray  # whether each state is finite

    def read(self, first: int, count: int = 1) -> np.ndarray:
        size = math.prod(self.shape)
        values = np.fromfile(self.path, "float32", count * size, offset=4 * size * int(first))
        return values.reshape(count, *self.shape)

    @cached_property
    def phase(self) -> np.ndarray:
        return phases(self.times)

    @cached_property
    def reach(self) -> np.ndarray:
        """How many steps follow each state before a gap, or -1 for a state with NaN."""
        joined = np.asarray(self.times[1:] - self.times[:-1] == self.step)
        reach = self.whole.astype(int) - 1
        for position in reversed(range(len(joined))):
            if joined[position] and self.whole[position]:
                reach[position] = reach[position + 1] + 1
        return reach

    @property
    def days(self) -> float:
        return self.whole.sum() * self.step / (24 * times.HOUR)


def _path(selection: Selection, folder: Path) -> Path:
    return folder / f"{selection.fingerprint}.states"


def bytes_to_cache(selection: Selection, folder: Path) -> int:
    """What `cached` has yet to write."""
    layout, path = selection.layout, _path(selection, folder)
    size = 4 * len(selection.times) * len(layout.channels) * math.prod(layout.grid.shape)
    return size - (path.stat().st_size if path.exists() else 0)


def cached(selection: Selection, folder: Path, name: str, progress: bool | None) -> Series:
    """The selected states, from ``folder`` if they are there. A stopped copy is resumed."""
    layout, index = selection.layout, selection.times
    path = _path(selection, folder)
    shape = (len(layout.channels), *layout.grid.shape)
    flags, record = path.with_suffix(".finite"), 4 * math.prod(shape)
    block = max(1, BLOCK_BYTES // (4 * len(layout.channels) * math.prod(layout.source.grid.shape)))
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as states_file, flags.open("ab") as flags_file:
            done = min(path.stat().st_size // record, flags.stat().st_size)
            if done < len(index):
                states_file.truncate(done * record)
                flags_file.truncate(done)
            shown = progress and done < len(index)
            with progress_bar(shown, len(index), f"{name} data", "state", done) as bar:
                for first in range(done, len(index), block):
                    states = selection.read(index[first : first + block])
                    checks.require_plausible(states, layout, f"the {name} data")
                    states_file.write(np.ascontiguousarray(states).data)
                    flags_file.write(np.isfinite(states).all((1, 2, 3)).data)
                    bar.update(len(states))
    series = Series(path, index, layout.step, shape, np.fromfile(flags, bool))
    if series.reach.max() < 1:
        checks.require_finite(series.read(int(series.whole.argmin())), layout, f"the {name} data")
        raise InputError(f"The {name} data holds no two states one step apart.")
    if (spoilt := int((~series.whole).sum())) > 2:  # totals are often NaN at the first times
        warn(f"{spoilt} of the {len(index)} {name} states hold NaN, and are skipped.")
    return series
