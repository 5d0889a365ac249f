"""An xdef perturber as a ``Perturbation`` of NVIDIA's earth2studio 1.0."""

import secrets
from dataclasses import dataclass, field
from typing import Any

import torch
import xarray as xr

from xdef._conventions import times
from xdef._conventions.times import Time
from xdef._core.errors import InputError, whole_number
from xdef._model import ModelSource, parts_of
from xdef._models.parts import ModelParts
from xdef._packing.layout import Layout
from xdef._rollout.initial_conditions import Start, require_usable
from xdef._rollout.loop import Course, Ensemble
from xdef._rollout.planning import Request
from xdef._rollout.stepper import Stepper
from xdef.adapters._earth2studio import array_helpers, port_of, restore_our_warnings


def to_earth2studio(
    model: ModelSource,
    guidance: float = 0.5,
    *,
    walks: int = 1,
    perturber: str = "diffusion",
    seed: int | None = None,
) -> Any:
    """A model's perturber as an earth2studio ``Perturbation``.

    It changes the variables that the model knows, in the latest state, on any grid that covers the
    model's. ``run.ensemble`` perturbs only the initial state. For the calibrated spread, which
    needs every step, also set the prognostic model's ``front_hook`` to it.
    """
    array_helpers()
    restore_our_warnings()
    Request(guidance=guidance, perturber=perturber)  # checks them
    if perturber in ("bred", "lagged", "singular"):
        raise InputError(f"{perturber!r} runs the forecaster, which a Perturbation is not given.")
    walks = whole_number("walks", walks)
    seed = None if seed is None else whole_number("seed", seed, least=0)
    return _Perturbation(parts_of(model), perturber, float(guidance), walks, seed)


@dataclass(eq=False, repr=False)
class _Perturbation:
    model: ModelParts
    perturber: str
    guidance: float
    walks: int
    seed: int | None
    # What the perturber remembers between steps, by members and then by initial time.
    memories: dict[tuple[int, ...], dict[Time, dict]] = field(default_factory=dict)

    def set_rng(self, seed: int, reset: bool = True) -> None:
        if reset or self.seed is None:
            self.seed = int(seed) % 2**63

    def __call__(self, x: xr.DataArray) -> xr.DataArray:
        self.set_rng(secrets.randbits(63), reset=False)
        if lacking := {"time", "variable"} - set(x.coords):
            raise InputError(f"The state has no {' or '.join(lacking)} coordinate.")
        added = [dim for dim in ("ensemble", "time", "lead_time") if dim not in x.dims]
        full = x.e2s.as_numpy().expand_dims(added).copy(deep=True)
        lead = full["lead_time"].values[-1] if "lead_time" in full.coords else "0h"
        step = times.duration(lead, "lead_time") // self.model.config.step
        members = tuple(full["ensemble"].values.tolist())
        if step == 0 or members not in self.memories:  # a new batch
            self.memories = {members: {}}
        for position, time in enumerate(times.as_index(full["time"].values)):
            latest = full.isel(time=position, lead_time=-1, drop=True)  # a view
            ds = latest.to_dataset("variable").drop_attrs(deep=False)
            for label in ds:  # its arrays state no units, but its names do
                ds[label].attrs = port_of(str(label), self.model.config.step).as_output().attrs
            for name, array in self._perturbed(ds, time, members, step).items():
                latest.loc[{"variable": name}] = array.variable
        values = torch.from_numpy(full.squeeze(added).transpose(*x.dims).values)
        like = x.e2s.to_torch()[0]
        return array_helpers().from_torch(values.to(like), x, name=x.name, attrs=x.attrs)

    def _perturbed(
        self, ds: xr.Dataset, time: Time, members: tuple[int, ...], step: int
    ) -> xr.Dataset:
        model, config = self.model, self.model.config
        Layout.match(ds, config.channels, config.grid, config.step, "state")  # checks the extent
        layout = Layout.match(ds, config.channels, None, config.step, "state")
        states = layout.pack(ds).values
        require_usable(states, layout, model, "the state")
        stepper = Stepper(layout.channels, layout.grid, config.step)
        ensemble = Ensemble(
            model, stepper, self.perturber, self.seed or 0, self.guidance, self.walks
        )
        window = torch.from_numpy(states[:, None])
        memory = self.memories[members].setdefault(time, {})
        ensemble.perturb(window, Course(Start(time, states), members, memory), step)
        return layout.unpack(window[:, 0].numpy(), layout.groups(), ["ensemble"])
