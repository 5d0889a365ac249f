"""`to_earth2studio`: an xdef perturber as a ``Perturbation`` of NVIDIA's earth2studio.

Here earth2studio runs the rollout, and calls xdef only to perturb a state. Nothing can be added
after a step, so the noise comes before it, as in ``perturb``.
"""

import secrets
from dataclasses import dataclass, field
from typing import Any

import torch
import xarray as xr

from xdef._conventions import times
from xdef._conventions.contents import Contents
from xdef._conventions.times import Time
from xdef._core.errors import InputError, whole_number
from xdef._model import ModelSource, parts_of
from xdef._models.parts import ModelParts
from xdef._packing.layout import Layout
from xdef._rollout.initial_conditions import InitialConditions, require_perturbable
from xdef._rollout.loop import Batch, Ensemble
from xdef._rollout.planning import Request
from xdef._rollout.stepper import ForecasterDescription, Stepper
from xdef.adapters._earth2studio import array_helpers, model_field, restore_xdef_warnings


def to_earth2studio(
    model: ModelSource,
    guidance: float = 0.5,
    *,
    walks: int = 1,
    perturber: str = "diffusion",
    seed: int | None = None,
) -> Any:
    """Make an earth2studio ``Perturbation`` of a model's perturber.

    It changes the variables that the model knows, in the latest state, on any grid that covers the
    model's. earth2studio's ``run.ensemble`` perturbs only the initial state. The calibrated spread
    needs a perturbation at every step, so also set it as the prognostic model's ``front_hook``.

    Args:
        model: A path, a packaged name or an `xdef.Model`.
        guidance: From 0 to 1. Lower values give more spread, and 0.5 is calibrated.
        walks: How many times each state is perturbed. 1 is calibrated.
        perturber: ``"diffusion"``, ``"paper"``, ``"gaussian"``, ``"spectral"`` or ``"none"``. The
            others run the forecaster, which a ``Perturbation`` is not given.
        seed: Decides the noise. By default one is drawn, unless earth2studio calls ``set_rng``.

    Returns:
        A callable from one of earth2studio's DataArrays to the perturbed DataArray.
    """
    array_helpers()
    restore_xdef_warnings()
    Request(guidance=guidance, perturber=perturber)  # checks these two arguments
    if perturber in ("bred", "lagged", "singular"):
        raise InputError(f"{perturber!r} runs the forecaster, which a Perturbation is not given.")
    walks = whole_number("walks", walks)
    seed = None if seed is None else whole_number("seed", seed, least=0)
    return _Perturbation(parts_of(model), perturber, float(guidance), walks, seed)


@dataclass(eq=False, repr=False)
class _Perturbation:
    """Follows earth2studio's ``Perturbation`` protocol."""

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
        if missing := {"time", "variable"} - set(x.coords):
            raise InputError(f"The state has no {' or '.join(missing)} coordinate.")
        added = [dim for dim in ("ensemble", "time", "lead_time") if dim not in x.dims]
        full = x.e2s.as_numpy().expand_dims(added).copy(deep=True)
        lead = full["lead_time"].values[-1] if "lead_time" in full.coords else "0h"
        step = times.duration(lead, "lead_time") // self.model.config.step
        members = tuple(full["ensemble"].values.tolist())
        if step == 0 or members not in self.memories:  # a new batch
            self.memories = {members: {}}
        for position, time in enumerate(times.as_index(full["time"].values)):
            latest = full.isel(time=position, lead_time=-1, drop=True)  # a view
            ds = latest.to_dataset("variable")
            ds.attrs = {}
            for label in ds:  # earth2studio's names imply the units
                ds[label].attrs = model_field(str(label), self.model.config.step).as_output().attrs
            for name, array in self._perturbed(ds, time, members, step).items():
                latest.loc[{"variable": name}] = array.variable
        values = torch.from_numpy(full.squeeze(added).transpose(*x.dims).values)
        like = x.e2s.to_torch()[0]
        return array_helpers().from_torch(values.to(like), x, name=x.name, attrs=x.attrs)

    def _perturbed(
        self, ds: xr.Dataset, time: Time, members: tuple[int, ...], step: int
    ) -> xr.Dataset:
        model, config, data = self.model, self.model.config, Contents.on_grid(ds)
        Layout.match(data, config.channels, config.grid, config.step, "state")  # checks the extent
        layout = Layout.match(data, config.channels, None, config.step, "state")
        states = layout.pack(ds).values
        require_perturbable(states, layout, model, "the state")
        stepper = Stepper(ForecasterDescription.of(layout))  # never called: earth2studio steps
        ensemble = Ensemble(
            model, stepper, self.perturber, self.seed or 0, self.guidance, self.walks
        )
        window = torch.from_numpy(states[:, None])
        memory = self.memories[members].setdefault(time, {})
        initial = InitialConditions(time, states[:, None])
        ensemble.perturb(Batch(initial, members, window, step, perturber_memory=memory))
        return layout.unpack(window[:, 0].numpy(), layout.groups(), ["ensemble"])
