"""A stage's checkpoint, and when the next is due."""

import os
import pickle
import time
from pathlib import Path
from typing import Any

import torch

from xdef._core.errors import InputError, one_line
from xdef._core.files import replacing

LEAST_SECONDS = 20.0  # from one to the next
MOST_SHARE = 0.02  # of the time


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path, self._due = path, time.monotonic() + LEAST_SECONDS

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def read(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        try:
            # On the CPU, or the GPU would need room for everything twice.
            return torch.load(self.path, "cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, pickle.UnpicklingError) as error:
            raise InputError(
                f"Cannot read the checkpoint {self.path} ({one_line(error)}). "
                "Delete it to train that stage again."
            ) from error

    def write(self, state: dict[str, Any]) -> None:
        start = time.monotonic()
        for left in self.path.parent.glob(f".{self.path.name}.*.partial"):  # by a kill
            left.unlink()
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            try:
                torch.save(state, file)
            except RuntimeError as error:  # as torch words a full disk
                raise error.__context__ or error from None
            file.flush()
            os.fsync(file.fileno())  # a node that fails must not take the only copy with it
        end = time.monotonic()
        self._due = end + max(LEAST_SECONDS, (end - start) / MOST_SHARE)
