"""Takes a model's networks through every stage.

One stage of gradient descent, in one process or several.

Brings each process its share of every batch, while the batch before is being learnt.

Records the losses of a stage as it goes.

A stage's checkpoint, and when the next is due.
"""

import collections
import contextlib
import functools
import math
import os
import pickle
import statistics
import time
import zlib
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from xdef._core.errors import InputError, one_line
from xdef._core.files import replacing
from xdef._core.options import progress_bar
from xdef._core.signals import STOPS, HeldSignals
from xdef._models import history
from xdef._models.history import Record
from xdef._models.parts import ModelParts
from xdef._training import unfinished
from xdef._training.data import Series
from xdef._training.optimiser import Learner
from xdef._training.plan import Plan
from xdef._training.processes import ProcessGroup
from xdef._training.settings import NetworkSettings
from xdef._training.stages import Batch, Loss, Stage, Windows, stages, windows_of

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


_AHEAD = 2  # batches, each loaded by a thread of its own


class Share(NamedTuple):
    batch: Batch
    draws: dict[str, Tensor]  # the loss's own random numbers
    fraction: float  # of the whole batch

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Share":
        draws = {name: change(part) for name, part in self.draws.items()}
        return Share(Batch(*map(change, self.batch)), draws, self.fraction)


@dataclass(frozen=True)
class Feed:
    """Each sample is keyed on its step and place, so that neither a resumed run nor the number of
    processes changes what is learnt."""

    windows: Windows
    loss: Loss
    stage: Stage
    seed: int
    group: ProcessGroup

    def shares(self, steps: range) -> Generator[Share, None, None]:
        loading = collections.deque[Future[Share]]()
        pool = ThreadPoolExecutor(_AHEAD, "xdef-feed")
        try:
            for index in range(len(steps)):
                for step in steps[index + len(loading) : index + 1 + _AHEAD]:
                    loading.append(pool.submit(self._load, step))
                yield loading.popleft().result().mapped(self._send)
        finally:
            pool.shutdown(cancel_futures=True)

    def _load(self, step: int) -> Share:
        group, size = self.group, max(self.stage.batch_size, self.group.size)
        own = np.arange(size)[group.rank :: group.size]
        key = (self.seed, zlib.crc32(self.stage.name.encode()), step)
        generators = [np.random.default_rng((*key, place + 1)) for place in own]
        sources = self.windows.sources(np.random.default_rng(key), size)[own]
        length = min(self.stage.length, self.windows.longest)
        batch = self.windows.draw(generators, sources, length)
        share = Share(batch, self.loss.draws(generators, batch.states.shape[2:]), len(own) / size)
        if group.device.type != "cuda":
            return share
        torch.cuda.set_device(group.device)  # in this thread, or pinning takes memory on GPU 0
        return share.mapped(Tensor.pin_memory)

    def _send(self, part: Tensor) -> Tensor:
        # Only pinned memory is safe to copy from while Python goes on.
        return part.to(self.group.device, non_blocking=self.group.device.type == "cuda")


class Descent:
    """The steps of a stage, on the group's device."""

    def __init__(
        self, loss: Loss, stage: Stage, settings: NetworkSettings, group: ProcessGroup
    ) -> None:
        loss.to(group.device)
        loss.network.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.loss, self.stage, self.group = loss, stage, group
        self.learner = Learner(loss.network, settings)
        self._parallel = DistributedDataParallel(loss) if group.size > 1 else loss

    def step(self, share: Share) -> float:
        """Returns this process's part of the batch's loss."""
        learner, stage = self.learner, self.stage
        with self.group.precision():
            value = self._parallel(share.batch, **share.draws)
        (value * (share.fraction * self.group.size)).backward()
        if not torch.nn.utils.clip_grad_norm_(learner.weights, 1.0).isfinite():
            raise InputError(
                f"The {stage.name} diverged at step {learner.steps}. Lower its learning_rate."
            )
        part = value.item() * share.fraction  # before the update, so as not to wait for it
        learner.update(stage.rate(learner.steps))
        return part

    def validate(self, feed: Feed) -> float:
        """The loss of the averaged weights, on the same samples and noise every time."""
        names = [f"network.{name}" for name, _ in self.loss.network.named_parameters()]
        averaged = dict(zip(names, self.learner.average, strict=True))
        batches, total = range(self.stage.validation_batches), 0.0
        with torch.no_grad(), self.group.precision():
            for batch, draws, fraction in feed.shares(batches):
                value = torch.func.functional_call(self.loss, averaged, (batch,), draws)
                total += value.item() * fraction
        return self.group.totals([total])[0] / len(batches)


def optimise(
    descent: Descent,
    training: Feed,
    validation: Feed,
    journal: Journal,
    checkpoint: Checkpoint,
    on_checkpoint: Callable[[int], None],
    progress: bool | None,
) -> None:
    """Goes on from the checkpoint, and leaves the running average of the weights in the network."""
    stage, group, learner = descent.stage, descent.group, descent.learner
    if (state := checkpoint.read()) is not None:
        learner.restore(state)
        journal.restore(state)
    del state
    group.wait()  # for all to have read the checkpoint that the leader will replace
    if group.leads:
        on_checkpoint(learner.steps)
    if learner.steps < stage.steps:
        journal.begin()

    signals, shown = HeldSignals(), progress if group.leads else False
    with (
        signals.holding(),
        progress_bar(shown, stage.steps, stage.name, "step", learner.steps) as bar,
        contextlib.closing(training.shares(range(learner.steps, stage.steps))) as shares,
    ):
        for share in shares:
            part = descent.step(share)
            # All stop at the same step, whichever of them a signal reached.
            loss, *asked = group.totals([part, *(number in signals.waiting for number in STOPS)])
            stops = [number for number, count in zip(STOPS, asked, strict=True) if count]
            journal.add(loss)
            if stage.records(done := learner.steps):
                journal.record(
                    done, descent.validate(validation) if stage.validates(done) else math.nan
                )
            bar.set_postfix_str(journal.summary, refresh=False)
            bar.update()
            if group.leads and (stops or checkpoint.due or done == stage.steps):
                checkpoint.write(learner.state() | journal.state())
                on_checkpoint(done)
            if stops:
                group.wait()  # or torchrun would see one end, and kill the leader as it writes
                signals.deliver(stops[-1])
    learner.finish()


_VALIDATION_SEED = 0  # whatever the run's, so that runs can be compared


def train_networks(
    model: ModelParts,
    plan: Plan,
    series: list[Series],
    held_out: Series,
    group: ProcessGroup,
    work: Path,
    progress: bool | None,
) -> ModelParts:
    """Trains the networks of ``model`` in place, and returns it with its history extended."""
    windows = windows_of(model, series, plan.settings.auxiliary_share)
    unseen = replace(windows, series=[held_out], moved=False)
    course = stages(model, windows, plan.settings, plan.base is not None)
    if model.forecaster is not None:  # the denoiser may learn from its forecasts, trained or not
        model.forecaster.to(group.device)

    records, run = plan.base.history if plan.base else (), len(model.config.training.periods)
    path = unfinished.history_path(work) if group.leads else None
    if group.leads:
        unfinished.note_stages(work, run, {stage.name: stage.steps for _, stage, _ in course})
    for loss, stage, settings in course:
        journal = Journal(path, records, run, stage.name)
        optimise(
            Descent(loss, stage, settings, group),
            Feed(windows, loss, stage, plan.settings.seed, group),
            Feed(unseen, loss, stage, _VALIDATION_SEED, group),
            journal,
            Checkpoint(work / f"{stage.name}.pt"),
            functools.partial(unfinished.note_checkpoint, work, stage.name),
            progress,
        )
        records = (*records, *journal.records)
    return replace(model, history=records)
