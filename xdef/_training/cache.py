"""States on local disk, one contiguous record for each time, so that any window is one read."""

import datetime
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from xdef._core.errors import InputError, warn
from xdef._core.files import writing
from xdef._core.progress import progress_bar
from xdef._data.packing import checks
from xdef._data.packing.forcings import phases
from xdef._data.recognition import times
from xdef._training.selection import Selection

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
