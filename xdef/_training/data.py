"""Chooses the data that training reads, and caches it on local disk.

A `DataSelection` names some times, channels and a grid of a Dataset, which may be remote and
chunked in any way. Training reads short windows at random times, which would be far too slow from
such a source. `cache_states` therefore copies the selection once into a flat file of float32
states, in which any window is one contiguous read. `CachedStates` reads that file.
"""

import datetime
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
from xdef._conventions.contents import Contents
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

BLOCK_BYTES = 2**25  # how much of the source is read at once
# A field has a fixed mask if this fraction of the points that are ever NaN are always NaN.
_FIXED_MASK_FRACTION = 0.9
_LARGE_GRID_POINTS = 2**14


@dataclass(frozen=True)
class DataSelection:
    """Some times of a Dataset, read as a model's channels on the model's grid.

    Attributes:
        ds: The Dataset, with a standardised time axis.
        layout: Maps the Dataset's fields to the model's channels and grid.
        times: The selected times.
        sources: The names of the files or catalog entries, which the model records.
        masked: The channels that have a fixed mask of NaN, which is filled on reading.
    """

    ds: xr.Dataset
    layout: Layout
    times: pd.Index
    sources: tuple[str, ...]
    masked: tuple[str, ...] = ()

    @property
    def period(self) -> tuple[str, str]:
        """The first and last time, as text."""
        return times.label(self.times[0]), times.label(self.times[-1])

    def read(self, index: pd.Index) -> np.ndarray:
        """Read ``(time, channel, latitude, longitude)``. An ensemble gives its first member."""
        packed = self.layout.pack(self.ds, index).isel(member=0, missing_dims="ignore")
        with reading("the data"):
            states = packed.values
        for position, channel in enumerate(self.layout.channels):
            if channel.name in self.masked:
                states[:, position] = filled(torch.from_numpy(states[:, position])).numpy()
        return states

    def sample_states(self) -> Iterator[np.ndarray]:
        """Yield up to five states, evenly spaced from the first time to the last."""
        for position in np.unique(np.linspace(0, len(self.times) - 1, 5).astype(int)):
            yield self.read(self.times[position : position + 1])[0]

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the layout, the times and a sample of the values.

        The sample detects data that has changed under the same file names, without reading it all.
        """
        layout = self.layout
        identity = repr((layout.channels, layout.grid, layout.step, times.labels(self.times)))
        sample = (state.tobytes() for state in self.sample_states())
        return digest_bytes([identity.encode(), *sample])


def choose_layout(
    contents: Contents,
    step: datetime.timedelta,
    settings: Settings,
    forecaster_layout: Layout | None,
    base: ModelParts | None,
    index: pd.Index,
) -> tuple[Layout, tuple[str, ...]]:
    """Choose the channels and the grid of the model that is to be trained.

    A model that is fine-tuned keeps its own. Otherwise the settings decide, and by default every
    usable field is learnt on the data's grid.

    Args:
        contents: The recognised data.
        step: The model's time step.
        settings: The settings of the fit, which may name variables and a grid.
        forecaster_layout: The state of the user's own forecaster, if there is one.
        base: The model that is fine-tuned, if there is one.
        index: The times that are sampled to look for NaN.

    Returns:
        The layout, and the names of the channels that have a fixed mask.
    """
    if base is not None:
        return _layout_of_base(contents, step, settings, base), base.config.masked
    if settings.variables is None and forecaster_layout is not None:
        layout = forecaster_layout
    else:
        layout = Layout.infer(contents, step, settings.variables)
    grid = _parse_grid(settings.grid, layout.source.grid) if settings.grid else layout.source.grid
    if not settings.grid and math.prod(grid.shape) > _LARGE_GRID_POINTS:
        warn(
            f"The grid is {grid}, and the presets are sized for 64x32. grid='64x32' remaps to that."
        )
    sample = DataSelection(contents.ds, layout, index, ())
    present, complete, masked = _classify_missing_values(sample)
    names = np.array([channel.name for channel in layout.channels])
    layout = Layout.match(contents, layout.channels, grid, step)
    if settings.variables is None:
        usable = complete | masked
        if not usable.any():
            raise InputError(f"Every variable holds NaN ({listing(names)}). Fill the gaps first.")
        if forecaster_layout is None and (present & ~usable).any():
            warn(
                f"{listing(names[present & ~usable])} has NaN that move about from one time to "
                "the next, and is left out of training."
            )
        layout = layout.take(np.flatnonzero(usable).tolist())
    return layout, tuple(names[masked].tolist())


def _layout_of_base(
    contents: Contents, step: datetime.timedelta, settings: Settings, base: ModelParts
) -> Layout:
    """Match the data to the model that is fine-tuned, and refuse settings that contradict it."""
    layout = Layout.match(contents, base.config.channels, base.config.grid, step)
    requested = settings.variables and Layout.infer(contents, step, settings.variables).channels
    if requested and {channel.key for channel in requested} != {c.key for c in layout.channels}:
        raise InputError(
            f"The model {base.name} decides the variables: {listing(base.channel_names)}."
        )
    if settings.grid and _parse_grid(settings.grid, layout.grid).shape != layout.grid.shape:
        raise InputError(f"The model {base.name} decides the grid: {layout.grid}.")
    return layout


def _classify_missing_values(selection: DataSelection) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Classify the channels by where a sample of states holds NaN.

    NaN is not always a fault: merged files pad the levels that a variable lacks, and sea surface
    temperature is NaN over land.

    Returns:
        Three flags for each channel: it has a value somewhere, it is free of NaN at some time,
        and it has a fixed mask.
    """
    shape = (len(selection.layout.channels), *selection.layout.grid.shape)
    always_nan, ever_nan = np.ones(shape, bool), np.zeros(shape, bool)
    complete = np.zeros(shape[0], bool)
    for state in selection.sample_states():
        missing = ~np.isfinite(state)
        always_nan &= missing
        # A field that is absent altogether at one time says nothing about a mask.
        ever_nan |= missing & ~missing.all((1, 2), keepdims=True)
        complete |= ~missing.any((1, 2))
    present = np.asarray(~always_nan.all((1, 2)))
    fixed = always_nan.sum((1, 2)) >= _FIXED_MASK_FRACTION * ever_nan.sum((1, 2))
    return present, complete, present & ~complete & fixed


def _parse_grid(text: str, source: Grid) -> Grid:
    """Return the grid that covers ``source`` with the size in ``text``, such as ``"64x32"``."""
    if not (size := re.fullmatch(r"(\d{1,4})[x×](\d{1,4})", text.strip().lower())):  # noqa: RUF001
        raise InputError(f"grid must be longitudes by latitudes, such as '64x32', not {text!r}.")
    return source.resized(int(size[1]), int(size[2]))


@dataclass(frozen=True)
class CachedStates:
    """A file of float32 states, one for each time.

    The file is read and not memory-mapped, so that it does not count towards the process's memory.

    Attributes:
        path: The file.
        times: The time of each state. There may be gaps.
        step: The model's time step.
        shape: That of one state, ``(channel, latitude, longitude)``.
        finite: For each state, whether it is free of NaN.
    """

    path: Path
    times: pd.Index
    step: datetime.timedelta
    shape: tuple[int, ...]
    finite: np.ndarray

    def read(self, first: int, count: int = 1) -> np.ndarray:
        """Read ``count`` states from the position ``first``, as ``(time, *shape)``."""
        size = math.prod(self.shape)
        values = np.fromfile(self.path, "float32", count * size, offset=4 * size * int(first))
        return values.reshape(count, *self.shape)

    @cached_property
    def phase(self) -> np.ndarray:
        """The fraction of the day and of the year at each time, as ``(2, time)``."""
        return phases(self.times)

    @cached_property
    def steps_ahead(self) -> np.ndarray:
        """For each state, how many steps follow it before a gap in time or a state with NaN.

        It is -1 for a state that itself holds NaN. Three consecutive states give ``[2, 1, 0]``.
        """
        consecutive = np.asarray(self.times[1:] - self.times[:-1] == self.step)
        steps = self.finite.astype(int) - 1
        for position in reversed(range(len(consecutive))):
            if consecutive[position] and self.finite[position]:
                steps[position] = steps[position + 1] + 1
        return steps

    @property
    def days(self) -> float:
        """How many days the finite states add up to."""
        return self.finite.sum() * self.step / (24 * times.HOUR)


def cache_states(
    selection: DataSelection, folder: Path, role: str, progress: bool | None
) -> CachedStates:
    """Copy the selected states into ``folder``, resuming or reusing an earlier copy.

    ``role`` names the data in messages: "training", "auxiliary" or "calibration".
    """
    layout, index = selection.layout, selection.times
    path = _cache_path(selection, folder)
    shape = (len(layout.channels), *layout.grid.shape)
    flags, state_bytes = path.with_suffix(".finite"), 4 * math.prod(shape)
    block = max(1, BLOCK_BYTES // (4 * len(layout.channels) * math.prod(layout.source.grid.shape)))
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as states_file, flags.open("ab") as flags_file:
            done = min(path.stat().st_size // state_bytes, flags.stat().st_size)
            if done < len(index):  # drop a state that a stopped run wrote only in part
                states_file.truncate(done * state_bytes)
                flags_file.truncate(done)
            show = progress and done < len(index)
            with progress_bar(show, len(index), f"{role} data", "state", done) as bar:
                for first in range(done, len(index), block):
                    states = selection.read(index[first : first + block])
                    checks.require_plausible(states, layout, f"the {role} data")
                    states_file.write(np.ascontiguousarray(states).data)
                    flags_file.write(np.isfinite(states).all((1, 2, 3)).data)
                    bar.update(len(states))
    cache = CachedStates(path, index, layout.step, shape, np.fromfile(flags, bool))
    if cache.steps_ahead.max() < 1:
        checks.require_finite(cache.read(int(cache.finite.argmin())), layout, f"the {role} data")
        raise InputError(f"The {role} data holds no two states one step apart.")
    # Accumulations are often NaN at the first times, which is not worth a warning.
    if (skipped := int((~cache.finite).sum())) > 2:
        warn(f"{skipped} of the {len(index)} {role} states hold NaN, and are skipped.")
    return cache


def bytes_to_cache(selection: DataSelection, folder: Path) -> int:
    """Return how many bytes `cache_states` has yet to write."""
    layout, path = selection.layout, _cache_path(selection, folder)
    size = 4 * len(selection.times) * len(layout.channels) * math.prod(layout.grid.shape)
    return size - (path.stat().st_size if path.exists() else 0)


def _cache_path(selection: DataSelection, folder: Path) -> Path:
    return folder / f"{selection.fingerprint}.states"
