"""Trains a model's networks by gradient descent, in one process or several.

`train_networks` takes the stages in turn. Within a stage, a `BatchLoader` reads batches ahead, a
`StageTrainer` takes the gradient steps, and a `LossLog` records the losses. A checkpoint is written
every so often, and before Ctrl-C or SIGTERM takes effect, so that a stopped fit resumes with the
result of an unbroken one.
"""

import collections
import contextlib
import functools
import math
import statistics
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

from xdef._core.errors import InputError
from xdef._core.options import progress_bar
from xdef._core.signals import STOP_SIGNALS, DeferredSignals
from xdef._models import history
from xdef._models.history import Record
from xdef._models.parts import ModelParts
from xdef._training import workspace
from xdef._training.data import CachedStates
from xdef._training.optimiser import AveragingOptimiser
from xdef._training.plan import FitPlan
from xdef._training.processes import ProcessGroup
from xdef._training.settings import NetworkSettings
from xdef._training.stages import Loss, Stage, TrainingBatch, WindowSampler, plan_stages
from xdef._training.workspace import Checkpoint

_PREFETCHED_BATCHES = 2  # each is loaded by a thread of its own
_SMOOTHING_STEPS = 50  # of the loss that the progress bar shows
_VALIDATION_SEED = 0  # the same for every fit, so that their validation losses can be compared


class LocalBatch(NamedTuple):
    """One process's part of a batch."""

    batch: TrainingBatch
    random_inputs: dict[str, Tensor]  # the loss's random arguments, such as the noise
    fraction: float  # of the samples in the whole batch

    def map_tensors(self, function: Callable[[Tensor], Tensor]) -> "LocalBatch":
        random_inputs = {name: function(tensor) for name, tensor in self.random_inputs.items()}
        return LocalBatch(TrainingBatch(*map(function, self.batch)), random_inputs, self.fraction)


@dataclass(frozen=True)
class BatchLoader:
    """Loads this process's part of each batch in background threads.

    A sample's random numbers depend only on the seed, the stage, the step and the sample's position
    in the batch. So neither resuming nor the number of processes changes what is learnt.
    """

    sampler: WindowSampler
    loss: Loss
    stage: Stage
    seed: int
    group: ProcessGroup

    def batches(self, steps: range) -> Generator[LocalBatch, None, None]:
        """Yield the batch of each step, on the device. Close the generator to end the threads."""
        loading = collections.deque[Future[LocalBatch]]()
        pool = ThreadPoolExecutor(_PREFETCHED_BATCHES, "xdef-loader")
        try:
            for index in range(len(steps)):
                for step in steps[index + len(loading) : index + 1 + _PREFETCHED_BATCHES]:
                    loading.append(pool.submit(self._load, step))
                yield loading.popleft().result().map_tensors(self._to_device)
        finally:
            pool.shutdown(cancel_futures=True)

    def _load(self, step: int) -> LocalBatch:
        group, size = self.group, max(self.stage.batch_size, self.group.size)
        positions = np.arange(size)[group.rank :: group.size]
        key = (self.seed, zlib.crc32(self.stage.name.encode()), step)
        generators = [np.random.default_rng((*key, position + 1)) for position in positions]
        auxiliary = self.sampler.choose_auxiliary(np.random.default_rng(key), size)[positions]
        length = min(self.stage.length, self.sampler.max_length)
        batch = self.sampler.draw(generators, auxiliary, length)
        random_inputs = self.loss.random_inputs(generators, batch.states.shape[2:])
        local = LocalBatch(batch, random_inputs, len(positions) / size)
        if group.device.type != "cuda":
            return local
        torch.cuda.set_device(group.device)  # in this thread, or pinning takes memory on GPU 0
        return local.map_tensors(Tensor.pin_memory)

    def _to_device(self, tensor: Tensor) -> Tensor:
        # An asynchronous copy is safe only from pinned memory.
        return tensor.to(self.group.device, non_blocking=self.group.device.type == "cuda")


class StageTrainer:
    """Takes the gradient steps of one stage, on the process's device."""

    def __init__(
        self, loss: Loss, stage: Stage, settings: NetworkSettings, group: ProcessGroup
    ) -> None:
        loss.to(group.device)
        loss.network.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.loss, self.stage, self.group = loss, stage, group
        self.optimiser = AveragingOptimiser(loss.network, settings)
        self._parallel_loss = DistributedDataParallel(loss) if group.size > 1 else loss

    def step(self, local: LocalBatch) -> float:
        """Update the weights, and return this process's contribution to the batch's loss."""
        optimiser, stage = self.optimiser, self.stage
        with self.group.precision():
            loss = self._parallel_loss(local.batch, **local.random_inputs)
        # The gradients are averaged over the processes, whose parts may differ in size.
        (loss * (local.fraction * self.group.size)).backward()
        if not torch.nn.utils.clip_grad_norm_(optimiser.weights, 1.0).isfinite():
            raise InputError(
                f"The {stage.name} diverged at step {optimiser.steps}. Lower its learning_rate."
            )
        contribution = loss.item() * local.fraction  # read first, so as not to wait for the update
        optimiser.update(stage.rate_factor(optimiser.steps))
        return contribution

    def validate(self, loader: BatchLoader) -> float:
        """Return the loss of the averaged weights, on the same samples and noise every time."""
        names = [f"network.{name}" for name, _ in self.loss.network.named_parameters()]
        averaged = dict(zip(names, self.optimiser.average, strict=True))
        steps, total = range(self.stage.validation_batches), 0.0
        with torch.no_grad(), self.group.precision():
            for batch, random_inputs, fraction in loader.batches(steps):
                loss = torch.func.functional_call(self.loss, averaged, (batch,), random_inputs)
                total += loss.item() * fraction
        return self.group.totals([total])[0] / len(steps)


class LossLog:
    """Collects the losses of one stage, and appends them to ``history.csv``.

    Its state goes into the checkpoint, so that a resumed fit neither repeats nor loses a row.

    Args:
        path: The file, or None in a process that does not write it.
        earlier: The records of earlier stages and fits, with which the file begins.
        run: 1 for a new model, and one more for each fine-tuning.
        stage: The name of the stage.
    """

    def __init__(self, path: Path | None, earlier: Sequence[Record], run: int, stage: str) -> None:
        self.path, self.earlier, self.run, self.stage = path, earlier, run, stage
        self.records: list[Record] = []
        self._unrecorded: list[float] = []
        self._recent = collections.deque[float](maxlen=_SMOOTHING_STEPS)
        self._validation = math.nan

    def begin(self) -> None:
        """Rewrite the file, to drop the rows that a killed fit wrote after its checkpoint."""
        if self.path is not None:
            history.write(self.path, [*self.earlier, *self.records])

    def add(self, loss: float) -> None:
        """Note the training loss of one step."""
        self._unrecorded.append(loss)
        self._recent.append(loss)

    def record(self, step: int, validation: float) -> None:
        """Add a row, with the mean training loss since the last row."""
        training = statistics.fmean(self._unrecorded)
        self.records.append(Record(self.run, self.stage, step, training, validation))
        self._unrecorded = []
        if not math.isnan(validation):
            self._validation = validation
        if self.path is not None:
            history.append(self.path, self.records[-1])

    @property
    def summary(self) -> str:
        """The recent training loss and the latest validation loss, for the progress bar."""
        text = f"loss {statistics.fmean(self._recent):#.3g}"
        return (
            text if math.isnan(self._validation) else f"{text}, validation {self._validation:#.3g}"
        )

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint must hold for `restore`."""
        return {"records": list(map(tuple, self.records)), "unrecorded": self._unrecorded}

    def restore(self, state: dict[str, Any]) -> None:
        # A checkpoint of xdef 1.0 has neither key.
        self.records = [Record(*row) for row in state.get("records", ())]
        self._unrecorded = list(state.get("unrecorded", ()))


def train_networks(
    model: ModelParts,
    plan: FitPlan,
    datasets: list[CachedStates],
    held_out: CachedStates,
    group: ProcessGroup,
    work: Path,
    progress: bool | None,
) -> ModelParts:
    """Train the networks of ``model`` in place, through every stage.

    Args:
        model: The untrained model.
        plan: The plan of the fit.
        datasets: The training data, and then the auxiliary data if there is any.
        held_out: The data on which the validation loss is measured.
        group: The processes that share each batch.
        work: The workspace folder, which holds the checkpoints.
        progress: Whether to show progress bars.

    Returns:
        ``model``, with the new losses added to its history.
    """
    sampler = WindowSampler.for_model(model, datasets, plan.settings.auxiliary_share)
    validation_sampler = replace(sampler, datasets=[held_out], auxiliary_share=0, augment=False)
    stages = plan_stages(model, sampler, plan.settings, plan.base is not None)
    if model.forecaster is not None:  # the denoiser may learn from its forecasts, trained or not
        model.forecaster.to(group.device)

    records, run = plan.base.history if plan.base else (), len(model.config.training.periods)
    history_path = workspace.history_path(work) if group.is_leader else None
    if group.is_leader:
        workspace.record_stages(work, run, {stage.name: stage.steps for _, stage, _ in stages})
    for loss, stage, settings in stages:
        log = LossLog(history_path, records, run, stage.name)
        _train_stage(
            StageTrainer(loss, stage, settings, group),
            BatchLoader(sampler, loss, stage, plan.settings.seed, group),
            BatchLoader(validation_sampler, loss, stage, _VALIDATION_SEED, group),
            log,
            Checkpoint(work / f"{stage.name}.pt"),
            functools.partial(workspace.record_checkpoint, work, stage.name),
            progress,
        )
        records = (*records, *log.records)
    return replace(model, history=records)


def _train_stage(
    trainer: StageTrainer,
    training: BatchLoader,
    validation: BatchLoader,
    log: LossLog,
    checkpoint: Checkpoint,
    on_checkpoint: Callable[[int], None],
    progress: bool | None,
) -> None:
    """Run a stage from its checkpoint to its end, and leave the averaged weights in the network."""
    stage, group, optimiser = trainer.stage, trainer.group, trainer.optimiser
    if (state := checkpoint.read()) is not None:
        optimiser.restore(state)
        log.restore(state)
    del state
    group.wait()  # until all have read the checkpoint, which the leader will replace
    if group.is_leader:
        on_checkpoint(optimiser.steps)
    if optimiser.steps < stage.steps:
        log.begin()

    signals, show = DeferredSignals(), progress if group.is_leader else False
    with (
        signals.deferring(),
        progress_bar(show, stage.steps, stage.name, "step", optimiser.steps) as bar,
        contextlib.closing(training.batches(range(optimiser.steps, stage.steps))) as batches,
    ):
        for batch in batches:
            contribution = trainer.step(batch)
            # The signals are summed too, so that all processes stop at the same step.
            received = [number in signals.pending for number in STOP_SIGNALS]
            loss, *counts = group.totals([contribution, *received])
            stops = [number for number, count in zip(STOP_SIGNALS, counts, strict=True) if count]
            log.add(loss)
            if stage.records_after(done := optimiser.steps):
                validates = stage.validates_after(done)
                log.record(done, trainer.validate(validation) if validates else math.nan)
            bar.set_postfix_str(log.summary, refresh=False)
            bar.update()
            if group.is_leader and (stops or checkpoint.due or done == stage.steps):
                checkpoint.write(optimiser.state() | log.state())
                on_checkpoint(done)
            if stops:
                group.wait()  # or torchrun would see one end, and kill the leader as it writes
                signals.deliver(stops[-1])
    optimiser.finish()
