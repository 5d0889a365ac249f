"""Computes one block of a forecast, in whichever thread or process the block is sent to.

A *block* is some members from one initial time. It is the unit of work for dask, and the unit that
a store marks as finished. The `Runner` steps a block's members in one or more *batches*, selects
the leads, fields and points to keep, and hands them to a `BlockWriter`.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._conventions.coordinates import Horizontal
from xdef._conventions.fields import Field
from xdef._conventions.regions import Box, BoxBounds, labelled_regions
from xdef._core.errors import InputError
from xdef._core.grid import Grid
from xdef._core.remap import Reordering
from xdef._models.devices import Device, choose_device
from xdef._packing.layout import Layout, ResultVariable
from xdef._rollout.initial_conditions import InitialConditions
from xdef._rollout.loop import Batch, Ensemble
from xdef._rollout.perturbation_check import PerturbationCheck
from xdef._rollout.stepper import Stepper, UNetStepper, result_layout
from xdef._rollout.transfers import TensorSelection
from xdef._rollout.writer import BlockWriter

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


class BlockStopped(Exception):
    """A block was abandoned, because another block failed or the user interrupted the job."""


class StopSignal:
    """Stops the blocks that share it at their next step. An exception in its context sets it."""

    def __init__(self) -> None:
        self._is_set = False

    def __enter__(self) -> None:
        pass

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._is_set = self._is_set or error_type is not None

    def check(self) -> None:
        if self._is_set:
            raise BlockStopped


@dataclass(frozen=True)
class Cutout:
    """The ``region`` of a rollout: the box of the grid that is returned and stored.

    The box keeps the data's own order and labels, so the result equals the same points selected
    from a forecast of the whole grid.

    Attributes:
        axes: The latitude and longitude of the box, as the result labels them.
        points: Takes the grid of ``axes`` from a plane of the whole grid.
    """

    axes: Horizontal
    points: Reordering

    @classmethod
    def of(cls, region: str | BoxBounds, whole: Horizontal) -> "Cutout":
        """Cut ``region`` from the axes ``whole``, and refuse a region that is not one box."""
        if not isinstance(region, str | Mapping) or labelled_regions(region):
            raise InputError(
                "A rollout's region must be one name, or a dict of latitude and longitude bounds. "
                "A mask, or several regions, can be given to score."
            )
        box = Box.parse(region, whole)
        rows = np.flatnonzero(box.has_latitude(whole.latitude))
        columns = np.flatnonzero(box.has_longitude(whole.longitude))
        if min(len(rows), len(set(whole.user_columns[columns]))) < 2:
            raise InputError(
                f"The region holds {len(rows)} latitudes and {len(columns)} longitudes of the grid "
                f"{whole.grid}, and a forecast needs at least two of each."
            )
        coords = xr.Dataset(coords=whole.coords)
        axes = Horizontal.find(coords.isel(dict(zip(whole.dims, (rows, columns), strict=True))))
        points = whole.to_user_order.then(Reordering(rows, columns)).then(axes.to_grid_order)
        # A gap would stretch the cells beside it, and so spoil every area mean of the result.
        column_gaps = np.diff(points.columns) % len(whole.grid.longitude)
        if (np.diff(points.rows) != 1).any() or (column_gaps != 1).any():
            raise InputError(
                "The region has separate parts, and a forecast's grid cannot have a gap. Choose a "
                "box around them all, and give the region to score."
            )
        return cls(axes, points)


@dataclass(frozen=True)
class Runner:
    """Computes blocks. It holds the weights but no data, and is sent to each worker once.

    ``variables``, ``levels``, ``device``, ``batch_size`` and ``keepbits`` are the arguments of
    ``rollout``.

    Attributes:
        ensemble: The forecaster and the perturber.
        state_layout: How the data labels the forecaster's state.
        saved_steps: The steps that the result holds. It is None for ``perturb``, whose result is
            the perturbed initial state.
        perturbation_check: The check of an external forecaster.
        cutout: The part of the grid that the result holds, or None for all of it.
    """

    ensemble: Ensemble
    state_layout: Layout
    variables: tuple[str, ...] | None
    levels: str
    saved_steps: range | None
    device: Device | None
    batch_size: int | None
    perturbation_check: PerturbationCheck | None = None
    cutout: Cutout | None = None
    keepbits: int | None = None
    _by_device: dict[torch.device, Ensemble] = field(default_factory=dict, init=False)

    # The shape of the result

    @cached_property
    def _kept(self) -> tuple[Layout, list[int]]:
        """The layout of the kept fields, and their positions in a step's result."""
        description = self.ensemble.description
        outputs = () if self.saved_steps is None else description.outputs
        layout = result_layout(self.state_layout, outputs)
        kept = [index for index in description.forecast_positions if index < len(layout.channels)]
        if self.variables is not None:
            kept = [kept[index] for index in layout.take(kept).subset(self.variables)[1]]
        return layout.take(kept), kept

    @property
    def layout(self) -> Layout:
        """The layout of the kept fields, on the forecaster's whole grid."""
        return self._kept[0]

    @cached_property
    def output_layout(self) -> Layout:
        """The layout of the result: that of the kept fields, cut to any region."""
        if self.cutout is None:
            return self.layout
        return replace(self.layout, source=self.cutout.axes, grid=self.cutout.axes.grid)

    @cached_property
    def _select(self) -> TensorSelection:
        """Takes the result's points and fields from a step's result, before they leave a GPU."""
        if self.cutout is None:
            return TensorSelection({1: self._kept[1]})
        points = self.cutout.points
        return TensorSelection({-2: points.rows, -1: points.columns, 1: self._kept[1]})

    @cached_property
    def groups(self) -> list[ResultVariable]:
        """The variables of the result."""
        return self.layout.groups(self.levels)

    def shapes(self, *leading: int) -> list[tuple[int, ...]]:
        """Return the shape of each variable, with the ``leading`` sizes before its leads."""
        leads = () if self.saved_steps is None else (len(self.saved_steps),)
        grid = self.output_layout.output.to_user_order.shape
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

    def unperturbed_step(
        self, initial: InitialConditions, member: int
    ) -> tuple[Batch, tuple[Field, ...]]:
        """Take one extra step of one member, and return its batch and the output-only fields."""
        # The seed is fixed, so that a model with noise of its own always takes the same step.
        ensemble = replace(self.ensemble_here(), perturber="none", seed=0)
        batch = ensemble.begin(replace(initial), [member])
        return batch, ensemble.advance_and_find_outputs(batch)

    def first_step(
        self, initial: InitialConditions, members: Sequence[int]
    ) -> tuple[Batch, tuple[Field, ...]]:
        """Take a batch's real first step, and return the batch and the output-only fields."""
        ensemble = self.ensemble_here()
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
        stop: StopSignal | None = None,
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
            stop: Shared among blocks, so that a failure in one raises `BlockStopped` in the rest.
        """
        ensemble, offset = self.ensemble_here(), where[-1].start or 0
        size = self._batch_size_on(ensemble.model.device)
        initial = replace(initial)  # a copy, so that its uploaded forcings are freed with the block
        leads = len(self.saved_steps or [0])
        writer = BlockWriter(
            self.output_layout, self.groups, arrays, leads, leads_per_write, self.keepbits
        )
        stop = stop or StopSignal()

        def after_step(count: int) -> None:
            stop.check()
            on_step(count)

        # The lock is held for the whole block, or each waiting thread would hold its own states.
        # It is released before the last write ends, so that the next block can start. A failure
        # must stop that block first, so the signal is entered both outside and inside the lock.
        with stop, writer, ensemble.stepper.lock, stop, share.limit():
            for first in range(0, len(members), size):
                stop.check()
                numbers = members[first : first + size]
                batch = begun or ensemble.begin(initial, numbers, self.perturbation_check)
                rows = (*where[:-1], slice(offset + first, offset + first + len(numbers)))
                self._run_batch(ensemble, batch, writer, rows, after_step)
                del batch  # frees its states before the next batch is read
                begun = None

    def ensemble_here(self) -> Ensemble:
        """Return the ensemble on this process's device. The model is moved there only once."""
        self.ensemble.stepper.load()
        device = choose_device(self.device)
        if device not in self._by_device:
            size = self._batch_size_on(device)
            if isinstance(self.ensemble.stepper, UNetStepper) and device.type == "cpu":
                # Torch rounds by the batch's size, and singular vectors magnify that. A default
                # batch is small on a CPU, so a smaller batch_size need not cut up their trials.
                size = max(size, default_batch_size(self.state_layout.grid, device))
            self._by_device[device] = replace(self.ensemble, max_trial_states=size).on(device)
        return self._by_device[device]

    def _batch_size_on(self, device: torch.device) -> int:
        """The default is chosen on the worker, which may have a GPU that its client lacks."""
        return self.batch_size or default_batch_size(self.state_layout.grid, device)

    def _run_batch(
        self,
        ensemble: Ensemble,
        batch: Batch,
        writer: BlockWriter,
        rows: tuple[Any, ...],
        on_step: Callable[[int], object],
    ) -> None:
        select, saved = self._select, self.saved_steps
        if saved is None:
            ensemble.perturb(batch)
            on_step(len(batch.members))
            writer.write(select(batch.state).cpu().numpy(), rows)
            return
        if 0 in saved:
            writer.add(select(_lead_zero(ensemble, batch)), rows, 0)
        for _ in ensemble.trajectory(batch, saved[-1]):
            if batch.step > 0:
                on_step(len(batch.members))
                if batch.step in saved:
                    writer.add(select(ensemble.output(batch)), rows, saved.index(batch.step))


def _lead_zero(ensemble: Ensemble, batch: Batch) -> Tensor:
    """Return the unperturbed initial state, with NaN for the output-only fields."""
    state = (ensemble.begin(batch.initial, batch.members) if batch.step else batch).state
    if not (outputs := len(ensemble.description.outputs)):
        return state
    return torch.cat([state, state.new_full((len(state), outputs, *state.shape[2:]), torch.nan)], 1)
