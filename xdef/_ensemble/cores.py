"""How large batches of members are, and how they share a machine's cores."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch

from xdef._core.grid import Grid
from xdef._ensemble.forecasters.stepper import NetworkStepper, Stepper

# Weights times grid points. Networks below this gain little from threads within a layer.
_SMALL = 2**31
# Grid points in a batch. On a CPU, more would push the layers out of the cache.
_CPU_BATCH_POINTS, _GPU_BATCH_POINTS = 2**14, 2**17


def fitting_batch(grid: Grid, device: torch.device) -> int:
    points = _CPU_BATCH_POINTS if device.type == "cpu" else _GPU_BATCH_POINTS
    return max(1, points // math.prod(grid.shape))


@dataclass(frozen=True)
class CoreShare:
    """``workers`` batches run side by side, each on ``threads`` of torch's ``cores``."""

    workers: int
    threads: int
    cores: int

    @classmethod
    def of(cls, stepper: Stepper, device: torch.device, batches: int) -> "CoreShare":
        """A GPU or a foreign model takes one batch at a time.

        Kernels round differently as their threads change. So a small network always takes one,
        and gives the same bits for a batch that runs alone, beside others or on a cluster.
        """
        cores = torch.get_num_threads()
        if not isinstance(stepper, NetworkStepper) or device.type != "cpu":
            return cls(1, cores, cores)
        weights = sum(weight.numel() for weight in stepper.network.parameters())
        small = weights * math.prod(stepper.grid.shape) < _SMALL
        workers = max(1, min(batches, cores))
        return cls(workers, 1 if small else cores // workers, cores)

    @contextlib.contextmanager
    def limit(self) -> Iterator[None]:
        """Limit torch in this thread.

        A new thread inherits the last count set in any, so it cannot read the one to go back to.
        """
        torch.get_num_threads()  # settles a new thread's count, which would later overwrite ours
        torch.set_num_threads(self.threads)
        try:
            yield
        finally:
            torch.set_num_threads(self.cores)
