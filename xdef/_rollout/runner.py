"""Computes one block of a forecast, wherever it is sent.

How large batches of members are, and how they share a machine's cores.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xdef._conventions.fields import Field
from xdef._core.grid import Grid
from xdef._models.devices import Device, choose_device
from xdef._packing.layout import Group, Layout
from xdef._rollout.initial_conditions import Start
from xdef._rollout.loop import Course, Ensemble
from xdef._rollout.stepper import NetworkStepper, Stepper, with_outputs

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


_WRITE_BYTES = 2**20  # of each variable, gathered before a write


@dataclass(frozen=True)
class Runner:
    """It holds the weights and no data, and goes to each worker once."""

    ensemble: Ensemble
    state_layout: Layout
    variables: tuple[str, ...] | None  # those that are kept
    levels: str
    saved: range | None  # the steps that are kept, or None for the first perturbed state
    device: Device | None
    batch_size: int | None
    _placed: dict[torch.device, Ensemble] = field(default_factory=dict, init=False)

    @property
    def knows_outputs(self) -> bool:
        """Whether `layout` and `groups` can be had. A function first has to take a step."""
        return self.saved is None or self.ensemble.stepper.outputs is not None

    @cached_property
    def _kept(self) -> tuple[Layout, list[int] | slice]:
        outputs = () if self.saved is None else self.ensemble.stepper.outputs
        assert outputs is not None
        layout = with_outputs(self.state_layout, outputs)
        repeated = self.ensemble.stepper.unforecast
        if self.variables is None and not repeated:
            return layout, slice(None)
        kept = [index for index in range(len(layout.channels)) if index not in repeated]
        if self.variables is not None:
            kept = [kept[index] for index in layout.take(kept).subset(self.variables)[1]]
        return layout.take(kept), kept

    @property
    def layout(self) -> Layout:
        """That of the result."""
        return self._kept[0]

    @cached_property
    def groups(self) -> list[Group]:
        return self.layout.groups(self.levels)

    def shapes(self, *leading: int) -> list[tuple[int, ...]]:
        """The shape of each output variable after some ``leading`` sizes."""
        leads = () if self.saved is None else (len(self.saved),)
        grid = self.layout.output.latitude.size, self.layout.output.longitude.size
        return [(*leading, *leads, *group.sizes.values(), *grid) for group in self.groups]

    def leads_per_write(self, members: int) -> int:
        """A power of two, so that the last chunk of a typical rollout is not mostly empty."""
        assert self.saved is not None
        size = 4 * max(map(math.prod, self.shapes(members))) // len(self.saved)
        return min(len(self.saved), 8, 2 ** int(math.log2(max(_WRITE_BYTES // size, 1))))

    def rehearse(self, start: Start, member: int) -> tuple[Field, ...] | None:
        """The forecaster's outputs, from one unperturbed step."""
        ensemble = replace(self.ensemble, perturber="none").on(choose_device(self.device))
        for _ in ensemble.trajectory(start, [member], 1):
            pass
        return ensemble.stepper.outputs

    def fill(
        self,
        start: Start,
        members: Sequence[int],
        arrays: Iterable[Any],
        where: tuple[Any, ...],
        share: CoreShare,
        leads_per_write: int = 1,
        advanced: Callable[[int], object] = int,
    ) -> None:
        """Compute a block into ``array[*where]`` of each array, a few leads at a time.

        The device, and so the size of a batch, is chosen here: a worker may have another than
        its client.
        """
        device = choose_device(self.device)
        if device not in self._placed:
            self._placed[device] = self.ensemble.on(device)
        ensemble, offset = self._placed[device], where[-1].start or 0
        size = self.batch_size or fitting_batch(self.state_layout.grid, device)
        # The whole block waits its turn, or each waiting thread would hold its states.
        with share.limit(), ensemble.stepper.lock:
            for first in range(0, len(members), size):
                batch = members[first : first + size]
                rows = (*where[:-1], slice(offset + first, offset + first + len(batch)))
                pieces = self._pieces(ensemble, start, batch, leads_per_write, advanced)
                for leads, states in pieces:
                    self._write(states.cpu().numpy(), arrays, (*rows, *leads))

    def _write(self, values: np.ndarray, arrays: Iterable[Any], where: tuple[Any, ...]) -> None:
        for array, group in zip(arrays, self.groups, strict=True):
            if isinstance(array, np.ndarray):
                self.layout.values(values, group, out=array[where])
            else:
                array[where] = self.layout.values(values, group)

    def _pieces(
        self,
        ensemble: Ensemble,
        start: Start,
        members: Sequence[int],
        length: int,
        advanced: Callable[[int], object],
    ) -> Iterator[tuple[tuple[slice, ...], Tensor]]:
        """The kept fields over ``length`` leads at a time, each with its place among the leads."""
        if self.saved is None:
            window = ensemble.initial(start, members)
            ensemble.perturb(window, Course(start, members), 0)
            advanced(len(members))
            yield (), window[:, -1, self._kept[1]]
            return
        held: list[Tensor] = []
        for stop, state in enumerate(self._saved_states(ensemble, start, members, advanced), 1):
            kept = state[:, None, self._kept[1]]
            held.append(kept if length == 1 else kept.clone())
            if len(held) == length or stop == len(self.saved):
                yield (slice(stop - len(held), stop),), kept if length == 1 else torch.cat(held, 1)
                held = []

    def _saved_states(
        self,
        ensemble: Ensemble,
        start: Start,
        members: Sequence[int],
        advanced: Callable[[int], object],
    ) -> Iterator[Tensor]:
        assert self.saved is not None
        states = ensemble.trajectory(start, members, self.saved[-1])
        next(states)
        for step, state in enumerate(states, 1):
            advanced(len(members))
            if step == 1 and 0 in self.saved:  # only now are the outputs known, which it lacks
                initial = torch.full_like(state, torch.nan)
                initial[:, : len(ensemble.stepper.channels)] = ensemble.initial(start, members)[
                    :, -1
                ]
                yield initial
            if step in self.saved:
                yield ensemble.finished(state, start, members, step)
