"""Records the losses of a stage as it goes."""

import collections
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from xdef._models import history
from xdef._models.history import Record

_SMOOTHING = 50  # steps


class Journal:
    """Its state goes into the checkpoint, so that a resumed run neither repeats nor loses a row.

    ``path`` is None for a process that only follows, and ``earlier`` are the stages' before.
    """

    def __init__(self, path: Path | None, earlier: Sequence[Record], run: int, stage: str) -> None:
        self.path, self.earlier, self.run, self.stage = path, earlier, run, stage
        self.records: list[Record] = []
        self._unrecorded: list[float] = []
        self._recent = collections.deque[float](maxlen=_SMOOTHING)
        self._validation = math.nan

    def begin(self) -> None:
        """Drop from the file what a killed run wrote after its checkpoint."""
        if self.path is not None:
            history.write(self.path, [*self.earlier, *self.records])

    def add(self, loss: float) -> None:
        self._unrecorded.append(loss)
        self._recent.append(loss)

    def record(self, step: int, validation: float) -> None:
        training = statistics.fmean(self._unrecorded)
        self.records.append(Record(self.run, self.stage, step, training, validation))
        self._unrecorded = []
        if not math.isnan(validation):
            self._validation = validation
        if self.path is not None:
            history.append(self.path, self.records[-1])

    @property
    def summary(self) -> str:
        """For the progress bar."""
        text = f"loss {statistics.fmean(self._recent):#.3g}"
        return (
            text if math.isnan(self._validation) else f"{text}, validation {self._validation:#.3g}"
        )

    def state(self) -> dict[str, Any]:
        return {"records": list(map(tuple, self.records)), "unrecorded": self._unrecorded}

    def restore(self, state: dict[str, Any]) -> None:
        """A checkpoint of xdef 1.0 has no losses."""
        self.records = [Record(*row) for row in state.get("records", ())]
        self._unrecorded = list(state.get("unrecorded", ()))
