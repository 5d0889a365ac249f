"""The processes that train together under torchrun, or the one that trains alone."""

import contextlib
import datetime
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed

from xdef._models.devices import choose_device


@dataclass(frozen=True)
class ProcessGroup:
    rank: int
    size: int
    device: torch.device

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def wait(self) -> None:
        if self.size > 1:
            torch.distributed.barrier()

    @contextlib.contextmanager
    def leader_first(self) -> Iterator[None]:
        """The others enter once the leader has left, and find its files."""
        if not self.leads:
            self.wait()
        yield
        if self.leads:
            self.wait()


@contextlib.contextmanager
def join(device: Any) -> Iterator[ProcessGroup]:
    size = int(os.environ.get("WORLD_SIZE", "1"))
    if size == 1:
        yield ProcessGroup(0, 1, choose_device(device))
        return
    if device is None and torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    chosen, ours = choose_device(device), not torch.distributed.is_initialized()
    if ours:
        # The others wait while the leader copies decades of data, and while it calibrates.
        backend = "nccl" if chosen.type == "cuda" else "gloo"
        torch.distributed.init_process_group(backend, timeout=datetime.timedelta(days=2))
    try:
        yield ProcessGroup(torch.distributed.get_rank(), size, chosen)
    finally:
        if ours:
            torch.distributed.destroy_process_group()
