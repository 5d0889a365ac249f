"""The processes that train together under torchrun, or the one process that trains alone.

The same code serves both cases through a `ProcessGroup`. The process of rank 0 is the *leader*: it
alone writes files, prints and calibrates.
"""

import contextlib
import datetime
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.distributed

from xdef._core.errors import InputError, XdefError, one_line
from xdef._models.devices import Device, choose_device, parse_device


@dataclass(frozen=True)
class ProcessGroup:
    """This process's rank among ``size`` processes, and the device that it trains on."""

    rank: int
    size: int
    device: torch.device

    @property
    def is_leader(self) -> bool:
        return self.rank == 0

    def precision(self) -> contextlib.AbstractContextManager[object]:
        """Use mixed precision if the GPU has native bfloat16. Emulation is slower than float32."""
        if self.device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False):
            return torch.autocast("cuda", torch.bfloat16)
        return contextlib.nullcontext()

    def totals(self, values: Sequence[float]) -> list[float]:
        """Sum each value over the processes."""
        if self.size == 1:
            return list(values)
        summed = torch.tensor(values, dtype=torch.float32, device=self.device)
        torch.distributed.all_reduce(summed)
        return summed.tolist()

    def wait(self) -> None:
        """Wait for all processes. This polls, since a blocking call would hold up signals."""
        if self.size == 1:
            return
        try:
            barrier = torch.distributed.all_reduce(
                torch.zeros(1, device=self.device), async_op=True
            )
            while not barrier.is_completed():
                time.sleep(0.02)
            barrier.wait()
        except RuntimeError as error:
            raise XdefError(f"Another process of this run has ended: {one_line(error)}") from error

    @contextlib.contextmanager
    def leader_first(self) -> Iterator[None]:
        """Let the leader run the block before the others, which then find the files it wrote."""
        if not self.is_leader:
            self.wait()
        yield
        if self.is_leader:
            self.wait()


@contextlib.contextmanager
def join(device: Device | None) -> Iterator[ProcessGroup]:
    """Join the processes that torchrun started, if it started this one, and choose a device."""
    size = int(os.environ.get("WORLD_SIZE", "1"))
    chosen = choose_device(device if size == 1 else _local_gpu(parse_device(device)))
    # NCCL and the test for bfloat16 both use the current GPU.
    with torch.cuda.device(chosen) if chosen.type == "cuda" else contextlib.nullcontext():
        if size == 1:
            yield ProcessGroup(0, 1, chosen)
            return
        if started_here := not torch.distributed.is_initialized():
            # The others wait while the leader copies decades of data, and while it calibrates.
            backend = "nccl" if chosen.type == "cuda" else "gloo"
            torch.distributed.init_process_group(backend, timeout=datetime.timedelta(days=2))
        try:
            yield ProcessGroup(torch.distributed.get_rank(), size, chosen)
        finally:
            if started_here:
                torch.distributed.destroy_process_group()


def _local_gpu(device: torch.device) -> torch.device:
    """Return the GPU of this process's local rank if ``device`` is "cuda", or else ``device``."""
    if device.type != "cuda" or device.index is not None or not torch.cuda.is_available():
        return device
    gpus, processes = torch.cuda.device_count(), int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    if processes > gpus:
        raise InputError(
            f"This machine runs {processes} processes, and each needs a GPU of its own, but they "
            f"see {gpus}. Use --nproc-per-node {gpus}, or --device cpu."
        )
    # A launcher other than torchrun may show each process its own GPU alone.
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % gpus)
