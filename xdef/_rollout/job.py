"""A planned forecast: its blocks, the labels of its result, and its size.

A `Job` is all that is known before any step is taken. It is cut into blocks, one for each initial
time and group of members, which its `Runner` computes. Whether the blocks go to memory, to a dask
graph or to a store is decided elsewhere, and each of those gives the same labelled result.
"""

import datetime
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import times
from xdef._conventions.fields import Field
from xdef._conventions.times import Time
from xdef._core import resources
from xdef._core.errors import InputError
from xdef._models.devices import parse_device
from xdef._models.perturbers import reads_earlier_states
from xdef._rollout.initial_conditions import ForecastInputs, InitialConditions
from xdef._rollout.runner import CoreShare, Runner, default_batch_size

THINNING = "variables=, region= or save_every="  # the arguments that make a result smaller
TOO_LARGE_REMEDY = f"Stream it to disk with store=, or thin it with {THINNING}."


@dataclass(frozen=True)
class Job:
    """A forecast that is ready to run.

    Attributes:
        runner: Computes a block.
        inputs: Reads the initial conditions.
        inits: The initial times.
        has_init_dim: Whether ``init`` is a dimension of the result, and not a scalar.
        members: The member numbers.
        member_rows: Each member's position in the data, if the data is an ensemble.
        attrs: The attributes of the result, except for the seed.
        seed_was_drawn: Whether the user gave no seed, so that a resumed store may supply its own.
    """

    runner: Runner
    inputs: ForecastInputs
    inits: list[Time]
    has_init_dim: bool
    members: Sequence[int]
    member_rows: dict[int, int] | None
    attrs: dict[str, Any]
    seed_was_drawn: bool
    _last_read: dict[int, InitialConditions] = field(default_factory=dict, repr=False)

    def with_ensemble(self, **changes: Any) -> "Job":
        """Return this job with some attributes of its `Ensemble` replaced."""
        ensemble = replace(self.runner.ensemble, **changes)
        return replace(self, runner=replace(self.runner, ensemble=ensemble))

    def with_outputs(self, outputs: tuple[Field, ...]) -> "Job":
        """Return this job with a forecaster that returns the output-only ``outputs``."""
        inputs = self.inputs.with_outputs(outputs)
        return replace(self, inputs=inputs).with_ensemble(stepper=inputs.stepper)

    @property
    def outputs_known(self) -> bool:
        """Whether the variables of the result are known. ``perturb`` returns only the state."""
        return self.runner.saved_steps is None or self.inputs.description.outputs_known

    @property
    def steps(self) -> int:
        return self.runner.saved_steps[-1] if self.runner.saved_steps else 0

    def initial_conditions(self, init: int) -> InitialConditions:
        """Read the initial conditions of the initial time at position ``init``.

        The last ones are kept, since a store needs them three times before its first block.
        """
        if init not in self._last_read:
            self._last_read.clear()
            lagged = reads_earlier_states(self.runner.ensemble.perturber)
            request = self.inits[init], self.steps, self.member_rows, lagged
            self._last_read[init] = self.inputs.initial_conditions(*request)
        return self._last_read[init]

    @property
    def block_size(self) -> int:
        """The number of members in a block."""
        default = default_batch_size(self.inputs.layout.grid, parse_device(self.runner.device))
        return min(self.runner.batch_size or default, len(self.members))

    def member_blocks(self, size: int) -> Iterator[slice]:
        """Yield the positions of the members, ``size`` at a time."""
        count = len(self.members)
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def block_count(self, size: int) -> int:
        """Return the number of blocks of ``size`` members, over all initial times."""
        return len(self.inits) * math.ceil(len(self.members) / size)

    def block_index(self, init: int, members: slice) -> tuple[Any, ...]:
        """Return where a block lies in the arrays of the result."""
        return (init, members) if self.has_init_dim else (members,)

    def core_share(self, blocks: int) -> CoreShare:
        return CoreShare.of(self.inputs.stepper, parse_device(self.runner.device), blocks)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shape of each variable of the result."""
        inits = [len(self.inits)] if self.has_init_dim else []
        return self.runner.shapes(*inits, len(self.members))

    @property
    def nbytes(self) -> int:
        return 4 * sum(map(math.prod, self.shapes))

    def dataset(self, arrays: Sequence[Any]) -> xr.Dataset:
        """Label the result, given a numpy or dask array for each of its variables."""
        runner, init_dims = self.runner, ("init",) if self.has_init_dim else ()
        inits = np.asarray(times.as_index(self.inits))
        if inits.dtype.kind == "M":
            inits = inits.astype("M8[ns]")
        inits = inits if self.has_init_dim else inits.reshape(())
        coords: dict[str, tuple[Any, ...]] = {
            "init": (init_dims, inits, {"standard_name": "forecast_reference_time"}),
            "member": ("member", np.array(self.members), {"standard_name": "realization"}),
        }
        lead_dims, valid_times = () if runner.saved_steps is None else ("lead",), inits
        if runner.saved_steps is not None:
            leads = np.array([step * self.inputs.description.step for step in runner.saved_steps])
            coords["lead"] = ("lead", leads.astype("m8[ns]"), {"standard_name": "forecast_period"})
            is_cftime = inits.dtype.kind == "O"
            valid_times = inits[..., None] + (leads if is_cftime else coords["lead"][1])
        coords["valid_time"] = ((*init_dims, *lead_dims), valid_times, {"long_name": "valid time"})
        ds = runner.output_layout.label(
            arrays, runner.groups, (*init_dims, "member", *lead_dims), coords
        )
        return ds.assign_attrs(self.attrs, seed=runner.ensemble.seed)

    def require_bounded(self, in_memory: bool) -> None:
        """Refuse a job that could never end. Free memory limits the members ``in_memory``."""
        resources.require_count("steps", self.steps, resources.MAX_STEPS)
        resources.require_count("walks", self.runner.ensemble.walks, resources.MAX_WALKS)
        if not in_memory:
            resources.require_count("members", len(self.members), resources.MAX_MEMBERS)
        # Leads, and dates of the standard calendar, are nanoseconds, which overflow in silence.
        last_init, max_lead = max(self.inits), pd.Timedelta.max.to_pytimedelta()
        if isinstance(last_init, pd.Timestamp):
            time_left = datetime.datetime(2262, 4, 11) - last_init.to_pydatetime(warn=False)
            max_lead = min(max_lead, time_left)
        if self.steps > (limit := max_lead // self.inputs.description.step):
            raise InputError(
                f"steps is {self.steps:,}, and the limit from this date is {max(limit, 0):,}: "
                "a lead cannot exceed 292 years, and the standard calendar ends in 2262."
            )
