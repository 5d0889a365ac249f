"""The processes that train together under torchrun, or the one that trains alone."""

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
    rank: int
    size: int
    device: torch.device

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def precision(self) -> contextlib.AbstractContextManager[object]:
        """Mixed, on a GPU with bfloat16 in its hardware. Emulated, it is slower than float32."""
        if self.device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False):
            return torch.autocast("cuda", torch.bfloat16)
        return contextlib.nullcontext()

    def totals(self, values: Sequence[float]) -> list[float]:
        """The sum of each value over the processes."""
        if self.size == 1:
            return list(values)
        summed = torch.tensor(values, dtype=torch.float32, device=self.device)
        torch.distributed.all_reduce(summed)
        return summed.tolist()

    def wait(self) -> None:
        """For all to get here. It polls, since Python takes no signal during a blocking call."""
        if self.size == 1:
            return
        try:
            meeting = torch.distributed.all_reduce(
                torch.zeros(1, device=self.device), async_op=True
            )
            while not meeting.is_completed():
                time.sleep(0.02)
            meeting.wait()
        except RuntimeError as error:
            raise XdefError(f"Another process of this run has ended: {one_line(error)}") from error

    @contextlib.contextmanager
    def leader_first(self) -> Iterator[None]:
        """The others enter once the leader has left, and find its files."""
        if not self.leads:
            self.wait()
        yield
        if self.leads:
            self.wait()


@contextlib.contextmanager
def join(device: Device | None) -> Iterator[ProcessGroup]:
    size = int(os.environ.get("WORLD_SIZE", "1"))
    chosen = choose_device(device if size == 1 else _own(parse_device(device)))
    # NCCL, and questions about "the" GPU, go to the current one.
    with torch.cuda.device(chosen) if chosen.type == "cuda" else contextlib.nullcontext():
        if size == 1:
            yield ProcessGroup(0, 1, chosen)
            return
        if ours := not torch.distributed.is_initialized():
            # The others wait while the leader copies decades of data, and while it calibrates.
            backend = "nccl" if chosen.type == "cuda" else "gloo"
            torch.distributed.init_process_group(backend, timeout=datetime.timedelta(days=2))
        try:
            yield ProcessGroup(torch.distributed.get_rank(), size, chosen)
        finally:
            if ours:
                torch.distributed.destroy_process_group()


def _own(device: torch.device) -> torch.device:
    """This process's GPU, where ``device`` names none in particular."""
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
