"""What calibration has spent of its budget, and the finished trials that it need not run again."""

import math
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from xdef._core.files import digest_json, replacing

Arrays = Mapping[str, np.ndarray]


class Ledger:
    """A resumed run is charged for the trials that it finds, and so makes the same choices."""

    def __init__(self, folder: Path, budget: int | None) -> None:
        self.folder, self.budget = folder, math.inf if budget is None else budget
        self._charges: dict[str, int] = {}

    @property
    def spent(self) -> int:
        return sum(self._charges.values())

    @property
    def left(self) -> float:
        return self.budget - self.spent

    def charge(self, trial: object, member_steps: int) -> None:
        self._charges[digest_json(trial)] = member_steps
        assert self.left >= 0

    def kept(self, trial: object, run: Callable[[], Arrays]) -> Arrays:
        """The result of the trial that ``trial`` describes, which is run unless it is on disk."""
        path = self.folder / f"{digest_json(trial)}.npz"
        if path.exists():
            with np.load(path) as saved:
                return dict(saved)
        arrays = run()
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
        return arrays

    def forget_unless(self, signature: np.ndarray) -> None:
        """Drop the trials of a forecaster that has since been changed under the same name."""
        path = self.folder.with_suffix(".signature.npy")
        earlier = np.load(path) if path.exists() else signature
        # Loose enough for a GPU, which does not repeat itself to the bit.
        same = earlier.shape == signature.shape
        if not (same and np.allclose(earlier, signature, rtol=1e-3, atol=0, equal_nan=True)):
            shutil.rmtree(self.folder, ignore_errors=True)
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.save(file, signature)
