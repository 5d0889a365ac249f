"""One stage of gradient descent, in one process or several."""

import time
import zlib
from pathlib import Path

import numpy as np
import torch
from torch.nn.parallel import DistributedDataParallel

from xdef._core.errors import InputError
from xdef._core.progress import progress_bar
from xdef._training.networks.learner import Learner
from xdef._training.networks.losses import Loss
from xdef._training.networks.processes import ProcessGroup
from xdef._training.networks.stages import Stage
from xdef._training.networks.windows import Batch, Windows
from xdef._training.settings import NetworkSettings

CHECKPOINT_SECONDS = 20.0


def optimise(
    loss: Loss,
    windows: Windows,
    stage: Stage,
    settings: NetworkSettings,
    seed: int,
    group: ProcessGroup,
    checkpoint: Path | None,
    progress: bool | None,
) -> None:
    """Leaves the running average of the weights in ``loss.network``.

    Each sample is keyed on its step and place, so that neither a resumed run nor the number of
    processes changes what is learnt.
    """
    if stage.steps == 0:
        return
    loss.to(group.device)
    loss.network.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    learner = Learner(loss.network, settings)
    if checkpoint and checkpoint.exists():
        learner.load(checkpoint)
    group.wait()  # for all to have read the checkpoint that the leader will replace
    parallel = DistributedDataParallel(loss) if group.size > 1 else loss
    size = max(stage.batch_size, group.size)
    own = np.arange(size)[group.rank :: group.size]
    half = group.device.type == "cuda" and torch.cuda.is_bf16_supported()

    saved_at, shown = time.monotonic(), progress if group.leads else False
    with progress_bar(shown, stage.steps, stage.name, "step", learner.steps) as bar:
        for step in range(learner.steps, stage.steps):
            key = (seed, zlib.crc32(stage.name.encode()), step)
            generators = [np.random.default_rng((*key, place + 1)) for place in own]
            sources = windows.sources(np.random.default_rng(key), size)[own]
            drawn = windows.draw(generators, sources, stage.length)
            batch = Batch(*(part.to(group.device) for part in drawn))
            with torch.autocast(group.device.type, torch.bfloat16, enabled=half):
                value = parallel(batch, generators)
            (value * (len(own) * group.size / size)).backward()
            if not torch.nn.utils.clip_grad_norm_(learner.weights, 1.0).isfinite():
                raise InputError(
                    f"The {stage.name} diverged at step {step}. Lower its learning_rate."
                )
            learner.update(stage.rate(step))
            bar.set_postfix_str(f"loss {value.item():.3f}", refresh=False)
            bar.update()
            due = time.monotonic() - saved_at > CHECKPOINT_SECONDS or step + 1 == stage.steps
            if checkpoint and group.leads and due:
                learner.save(checkpoint)
                saved_at = time.monotonic()
    learner.finish()
