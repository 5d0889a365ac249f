"""Brings each process its share of every batch, while the batch before is being learnt."""

import collections
import zlib
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xdef._training.networks.losses import Loss
from xdef._training.networks.processes import ProcessGroup
from xdef._training.networks.stages import Stage
from xdef._training.networks.windows import Batch, Windows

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
