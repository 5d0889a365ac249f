"""A forecast cut into blocks, one for each initial time and batch of members."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xdef._conventions import times
from xdef._conventions.times import Time
from xdef._models.devices import parse_device
from xdef._models.perturbers import reads_earlier_states
from xdef._rollout.initial_conditions import Inputs, Start
from xdef._rollout.runner import CoreShare, Runner, fitting_batch


@dataclass(frozen=True)
class Job:
    runner: Runner
    inputs: Inputs
    inits: list[Time]
    many_inits: bool  # whether init is a dimension
    members: Sequence[int]
    rows: dict[int, int] | None  # of each member, where the input is an ensemble
    attrs: dict[str, Any]
    seed_was_drawn: bool

    def with_seed(self, seed: int) -> "Job":
        ensemble = replace(self.runner.ensemble, seed=seed)
        return replace(self, runner=replace(self.runner, ensemble=ensemble))

    @property
    def steps(self) -> int:
        return self.runner.saved[-1] if self.runner.saved else 0

    def start(self, init: int) -> Start:
        lagged = reads_earlier_states(self.runner.ensemble.perturber)
        return self.inputs.start(self.inits[init], self.steps, self.rows, lagged, watched=init == 0)

    @property
    def block_size(self) -> int:
        fitting = fitting_batch(self.inputs.layout.grid, parse_device(self.runner.device))
        return min(self.runner.batch_size or fitting, len(self.members))

    def blocks(self, size: int) -> Iterator[slice]:
        count = len(self.members)
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def share(self, blocks: int) -> CoreShare:
        return CoreShare.of(self.inputs.stepper, parse_device(self.runner.device), blocks)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        inits = [len(self.inits)] if self.many_inits else []
        return self.runner.shapes(*inits, len(self.members))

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
