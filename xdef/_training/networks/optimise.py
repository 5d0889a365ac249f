"""One stage of gradient descent, in one process or several."""

import contextlib
import math
from collections.abc import Callable

import torch
from torch.nn.parallel import DistributedDataParallel

from xdef._core.errors import InputError
from xdef._core.progress import progress_bar
from xdef._core.signals import STOPS, HeldSignals
from xdef._training.networks.checkpoints import Checkpoint
from xdef._training.networks.feed import Feed, Share
from xdef._training.networks.journal import Journal
from xdef._training.networks.learner import Learner
from xdef._training.networks.losses import Loss
from xdef._training.networks.processes import ProcessGroup
from xdef._training.networks.stages import Stage
from xdef._training.settings import NetworkSettings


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
