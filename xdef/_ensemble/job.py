"""A forecast cut into blocks, one for each initial time and batch of members."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
import xarray as xr

from xdef._data import times
from xdef._data.layout import Layout
from xdef._data.levels import Group
from xdef._data.times import Time
from xdef._ensemble.loop import Ensemble, NetworkStepper, Start
from xdef._ensemble.starts import Inputs
from xdef._models.devices import choose_device, threads

# Grid points in a batch. On a CPU, more would push the layers out of the cache.
_BATCH_POINTS = {"cpu": 2**14, "other": 2**17}
_WRITE_BYTES = 2**20  # of each variable, gathered before a write


@dataclass(frozen=True)
class Runner:
    """Computes blocks. It holds the weights and no data, and goes to each worker once."""

    ensemble: Ensemble
    layout: Layout  # of the output
    positions: list[int]  # of the output's channels in the state
    groups: list[Group]
    saved: range | None  # the steps that are kept, or None for the first perturbed state
    device: Any
    _placed: dict[torch.device, Ensemble] = field(default_factory=dict)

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

    def fill(
        self,
        start: Start,
        members: Sequence[int],
        arrays: Sequence[Any],
        where: tuple[Any, ...],
        thread_counts: tuple[int, int],
        leads_per_write: int = 1,
        advanced: Callable[[int], object] = int,
    ) -> None:
        """Compute a block into ``array[*where]`` of each array, a few leads at a time."""
        device = choose_device(self.device)
        if device not in self._placed:
            self._placed[device] = self.ensemble.on(device)
        ensemble = self._placed[device]

        def write(states: torch.Tensor, *leads: slice) -> None:
            values = states.cpu().numpy()[..., self.positions, :, :]
            for array, group in zip(arrays, self.groups, strict=True):
                array[(*where, *leads)] = self.layout.values(values, group)

        with threads(*thread_counts):
            if self.saved is None:
                write(
                    ensemble.perturbed(ensemble.initial(start, members), start, members, 0, {})[
                        :, -1
                    ]
                )
                advanced(len(members))
                return
            held: list[torch.Tensor] = []
            for step, state in enumerate(ensemble.trajectory(start, members, self.saved[-1])):
                advanced(len(members) if step else 0)
                if step in self.saved:
                    held.append(state)
                if len(held) == leads_per_write or step == self.saved[-1]:
                    stop = self.saved.index(step) + 1
                    write(torch.stack(held, 1), slice(stop - len(held), stop))
                    held = []


@dataclass(frozen=True)
class Job:
    runner: Runner
    inputs: Inputs
    inits: list[Time]
    many_inits: bool  # whether init is a dimension
    members: Sequence[int]
    rows: dict[int, int] | None
    batch_size: int | None
    attrs: dict[str, Any]
    seed_was_drawn: bool

    def with_seed(self, seed: int) -> "Job":
        ensemble = replace(self.runner.ensemble, seed=seed)
        return replace(self, runner=replace(self.runner, ensemble=ensemble, _placed={}))

    def start(self, init: int) -> Start:
        lagged = self.runner.ensemble.perturber == "lagged"
        return self.inputs.start(self.inits[init], self.rows, lagged)

    @property
    def block_size(self) -> int:
        kind = "cpu" if choose_device(self.runner.device).type == "cpu" else "other"
        fitting = max(1, _BATCH_POINTS[kind] // math.prod(self.inputs.layout.grid.shape))
        return min(self.batch_size or fitting, len(self.members))

    def blocks(self, size: int) -> Iterator[slice]:
        count = len(self.members)
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def parallelism(self, blocks: int) -> int:
        """How many blocks to run side by side in this process, each on its share of the threads.

        Small networks scale better so than within a layer. A GPU or a foreign model takes one.
        """
        own = isinstance(self.inputs.stepper, NetworkStepper)
        on_cpu = choose_device(self.runner.device).type == "cpu"
        return max(1, min(blocks, torch.get_num_threads())) if own and on_cpu else 1

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return self.runner.shapes(
            *([len(self.inits)] if self.many_inits else []), len(self.members)
        )

    def place(self, init: int, block: slice) -> tuple[Any, ...]:
        """Where a block lies in the output's arrays."""
        return (init, block) if self.many_inits else (block,)

    def dataset(self, arrays: Sequence[Any]) -> xr.Dataset:
        """The labelled result, from one array for each output variable."""
        runner, init_dims = self.runner, ("init",) if self.many_inits else ()
        inits = np.asarray(times.as_index(self.inits))
        if inits.dtype.kind == "M":
            inits = inits.astype("M8[ns]")
        inits = inits if self.many_inits else inits.reshape(())
        dims, valid = (*init_dims, "member"), inits
        coords: dict[str, tuple[Any, ...]] = {
            "init": (init_dims, inits, {"standard_name": "forecast_reference_time"}),
            "member": ("member", np.array(self.members), {"standard_name": "realization"}),
        }
        lead_dims = () if runner.saved is None else ("lead",)
        if runner.saved is not None:
            leads = np.array([step * self.inputs.stepper.step for step in runner.saved])
            coords["lead"] = ("lead", leads.astype("m8[ns]"), {"standard_name": "forecast_period"})
            valid = inits[..., None] + (leads if inits.dtype.kind == "O" else coords["lead"][1])
        coords["valid_time"] = ((*init_dims, *lead_dims), valid, {"long_name": "valid time"})
        ds = runner.layout.label(arrays, runner.groups, (*dims, *lead_dims), coords)
        return ds.assign_attrs(self.attrs, seed=runner.ensemble.seed)
