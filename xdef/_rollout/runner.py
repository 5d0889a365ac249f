"""Computes one block of a forecast, in whichever thread or process the block is sent to.

A *block* is some members from one initial time. It is the unit of work for dask, and the unit that
a store marks as finished. The `Runner` steps a block's members in one or more *batches*, selects
the leads and fields to keep, converts them to the user's units and orientation, and writes them.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xdef._conventions.fields import Field
from xdef._core.grid import Grid
from xdef._models.devices import Device, choose_device
from xdef._packing.layout import Layout, ResultVariable
from xdef._rollout.initial_conditions import InitialConditions
from xdef._rollout.loop import Batch, Ensemble
from xdef._rollout.perturbation_check import PerturbationCheck
from xdef._rollout.stepper import Stepper, UNetStepper, result_layout

# The grid points in a batch. On a CPU, more would push a network's layers out of the cache.
_CPU_BATCH_POINTS, _GPU_BATCH_POINTS = 2**14, 2**17
# In weights times grid points. A smaller network gains little from threads within a layer.
_SMALL_NETWORK = 2**31
_WRITE_BYTES = 2**20  # leads are gathered until a variable has this much to write


def default_batch_size(grid: Grid, device: torch.device) -> int:
    """Return how many members to step together when the user gives no ``batch_size``."""
    points = _CPU_BATCH_POINTS if device.type == "cpu" else _GPU_BATCH_POINTS
    return max(1, points // math.prod(grid.shape))


@dataclass(frozen=True)
class CoreShare:
    """How batches share the cores: ``workers`` run side by side, on ``threads`` each."""

    workers: int
    threads: int
    cores: int

    @classmethod
    def of(cls, stepper: Stepper, device: torch.device, batches: int) -> "CoreShare":
        """Divide the cores among ``batches``. A GPU or an external model takes one at a time.

        Torch rounds differently with different numbers of threads. A small network therefore
        always gets one, and gives the same bits alone, beside other batches, or on a cluster.
        """
        cores = torch.get_num_threads()
        if not isinstance(stepper, UNetStepper) or device.type != "cpu":
            return cls(1, cores, cores)
        weights = sum(weight.numel() for weight in stepper.network.parameters())
        is_small = weights * math.prod(stepper.description.grid.shape) < _SMALL_NETWORK
        workers = max(1, min(batches, cores))
        return cls(workers, 1 if is_small else cores // workers, cores)

    @contextlib.contextmanager
    def limit(self) -> Iterator[None]:
        """Limit torch to ``threads`` in the calling thread, and then restore ``cores``.

        The count to restore cannot be read here: a new thread inherits the last one set in any.
        """
        torch.get_num_threads()  # initialises a new thread's count, which would else replace ours
        torch.set_num_threads(self.threads)
        try:
            yield
        finally:
            torch.set_num_threads(self.cores)


@dataclass(frozen=True)
class Runner:
    """Computes blocks. It holds the weights but no data, and is sent to each worker once.

    ``variables``, ``levels``, ``device`` and ``batch_size`` are the arguments of ``rollout``.

    Attributes:
        ensemble: The forecaster and the perturber.
        state_layout: How the data labels the forecaster's state.
        saved_steps: The steps that the result holds. It is None for ``perturb``, whose result is
            the perturbed initial state.
        perturbation_check: The check of an external forecaster.
    """

    ensemble: Ensemble
    state_layout: Layout
    variables: tuple[str, ...] | None
    levels: str
    saved_steps: range | None
    device: Device | None
    batch_size: int | None
    perturbation_check: PerturbationCheck | None = None
    _by_device: dict[torch.device, Ensemble] = field(default_factory=dict, init=False)

    # The shape of the result

    @cached_property
    def _selection(self) -> tuple[Layout, list[int] | slice]:
        """The layout of the result, and where a step's result has those channels."""
        description = self.ensemble.description
        outputs = () if self.saved_steps is None else description.outputs
        layout = result_layout(self.state_layout, outputs)
        if self.variables is None and not description.input_only:
            return layout, slice(None)
        kept = [index for index in description.forecast_positions if index < len(layout.channels)]
        if self.variables is not None:
            kept = [kept[index] for index in layout.take(kept).subset(self.variables)[1]]
        return layout.take(kept), kept

    @property
    def layout(self) -> Layout:
        """The layout of the result."""
        return self._selection[0]

    @cached_property
    def groups(self) -> list[ResultVariable]:
        """The variables of the result."""
        return self.layout.groups(self.levels)

    def shapes(self, *leading: int) -> list[tuple[int, ...]]:
        """Return the shape of each variable, with the ``leading`` sizes before its leads."""
        leads = () if self.saved_steps is None else (len(self.saved_steps),)
        grid = self.layout.output.latitude.size, self.layout.output.longitude.size
        return [(*leading, *leads, *group.sizes.values(), *grid) for group in self.groups]

    def leads_per_write(self, members: int) -> int:
        """Return how many leads a chunk of a store holds.

        It is a power of two, so that the last chunk of a typical rollout is not mostly empty.
        """
        assert self.saved_steps is not None
        leads = len(self.saved_steps)
        lead_bytes = 4 * max(map(math.prod, self.shapes(members))) // leads
        return min(leads, 8, 2 ** int(math.log2(max(_WRITE_BYTES // lead_bytes, 1))))

    # Finding a function's output-only fields

    def find_outputs(self, initial: InitialConditions, member: int) -> tuple[Field, ...]:
        """Return the forecaster's output-only fields, from one unperturbed step of one member."""
        ensemble = replace(self.ensemble, perturber="none").on(choose_device(self.device))
        return ensemble.advance_and_find_outputs(ensemble.begin(initial, [member]))

    def first_step(
        self, initial: InitialConditions, members: Sequence[int]
    ) -> tuple[Batch, tuple[Field, ...]]:
        """Take a batch's real first step, and return the batch and the output-only fields."""
        ensemble = self._ensemble_here()
        batch = ensemble.begin(initial, members, self.perturbation_check)
        return batch, ensemble.advance_and_find_outputs(batch)

    # Computing a block

    def fill(
        self,
        initial: InitialConditions,
        members: Sequence[int],
        arrays: Sequence[Any],
        where: tuple[Any, ...],
        share: CoreShare,
        leads_per_write: int = 1,
        on_step: Callable[[int], object] = int,
        begun: Batch | None = None,
    ) -> None:
        """Compute one block, and write it to ``array[*where]`` of each variable's array.

        Args:
            initial: The block's initial conditions.
            members: The block's member numbers.
            arrays: A numpy array or a store's array for each of `groups`.
            where: The block's index in those arrays. It ends in the slice of its members.
            share: How many threads torch may use.
            leads_per_write: How many leads to gather before each write.
            on_step: Called with the number of members after each step.
            begun: The block's first batch, if `first_step` has begun it.
        """
        ensemble, offset = self._ensemble_here(), where[-1].start or 0
        # The batch size is chosen here, since a worker may have a GPU that its client lacks.
        size = self.batch_size or default_batch_size(self.state_layout.grid, ensemble.model.device)
        # The lock is held for the whole block, or each waiting thread would hold its own states.
        with share.limit(), ensemble.stepper.lock:
            for first in range(0, len(members), size):
                numbers = members[first : first + size]
                batch = begun or ensemble.begin(initial, numbers, self.perturbation_check)
                rows = (*where[:-1], slice(offset + first, offset + first + len(numbers)))
                for leads, states in self._chunks(ensemble, batch, leads_per_write, on_step):
                    self._write(states.cpu().numpy(), arrays, (*rows, *leads))
                del batch, states  # frees the states before the next batch is read
                begun = None

    def _ensemble_here(self) -> Ensemble:
        """Return the ensemble on this process's device. The model is moved there only once."""
        device = choose_device(self.device)
        if device not in self._by_device:
            self._by_device[device] = self.ensemble.on(device)
        return self._by_device[device]

    def _chunks(
        self, ensemble: Ensemble, batch: Batch, length: int, on_step: Callable[[int], object]
    ) -> Iterator[tuple[tuple[slice, ...], Tensor]]:
        """Yield the kept fields for ``length`` leads at a time, with their slice of the leads."""
        kept = self._selection[1]
        if self.saved_steps is None:
            ensemble.perturb(batch)
            on_step(len(batch.members))
            yield (), batch.state[:, kept]
            return
        gathered: list[Tensor] = []
        for stop, state in enumerate(self._saved_states(ensemble, batch, on_step), 1):
            fields = state[:, None, kept]
            gathered.append(fields if length == 1 else fields.clone())
            if len(gathered) == length or stop == len(self.saved_steps):
                leads = slice(stop - len(gathered), stop)
                yield (leads,), fields if length == 1 else torch.cat(gathered, 1)
                gathered = []

    def _saved_states(
        self, ensemble: Ensemble, batch: Batch, on_step: Callable[[int], object]
    ) -> Iterator[Tensor]:
        assert self.saved_steps is not None
        if 0 in self.saved_steps:
            yield _lead_zero(ensemble, batch)
        for _ in ensemble.trajectory(batch, self.saved_steps[-1]):
            if batch.step > 0:
                on_step(len(batch.members))
                if batch.step in self.saved_steps:
                    yield ensemble.output(batch)

    def _write(self, values: np.ndarray, arrays: Sequence[Any], where: tuple[Any, ...]) -> None:
        for array, group in zip(arrays, self.groups, strict=True):
            if isinstance(array, np.ndarray):
                self.layout.values(values, group, out=array[where])
            else:
                array[where] = self.layout.values(values, group)


def _lead_zero(ensemble: Ensemble, batch: Batch) -> Tensor:
    """Return the unperturbed initial state, with NaN for the output-only fields."""
    state = (ensemble.begin(batch.initial, batch.members) if batch.step else batch).state
    if not (outputs := len(ensemble.description.outputs)):
        return state
    return torch.cat([state, state.new_full((len(state), outputs, *state.shape[2:]), torch.nan)], 1)
