"""NVIDIA's earth2studio 1.0, in both directions."""

import os
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._core.errors import InputError, require, whole_number
from xdef._data import times
from xdef._data.axes import Horizontal
from xdef._data.checks import require_finite, require_in_range
from xdef._data.layout import Layout
from xdef._data.times import Time
from xdef._ensemble.forecaster import Forecaster
from xdef._ensemble.loop import Ensemble, Start, Stepper
from xdef._ensemble.request import check_method
from xdef._models.folder import load_model
from xdef._models.model import Model
from xdef.adapters._base import Adapter, device_of

_SIGNATURE_ONLY = ("earth2studio_kind", "earth2studio_schema_version", "earth2studio_dynamic_dims")


def _arrays() -> Any:
    """earth2studio's array helpers. Importing them also gives DataArrays ``.e2s``."""
    return require(
        "earth2studio.utils.cupy", "The earth2studio adapter", "earth2studio 1.0 or later"
    )


def from_earth2studio(model: Any, *, name: str | None = None) -> Forecaster:
    """An earth2studio ``PrognosticModel`` as a forecaster, with its variables, step and history.

    The data must be on the model's own grid, in any orientation. Each step is a fresh call, so
    models that take forcings or several inputs, or give several leads at once, are refused.
    """
    _arrays()
    if not hasattr(model, "input_coords"):
        raise InputError(f"from_earth2studio takes a PrognosticModel, not {type(model).__name__}.")
    taken = model.input_coords()
    if not isinstance(taken, xr.DataArray) or model.forcing_coords() is not None:
        raise InputError(
            f"{type(model).__name__} takes forcings or several inputs, which xdef cannot give."
        )
    past, given = taken["lead_time"].values, model.output_coords(taken)
    ahead = given["lead_time"].values - past[-1] if isinstance(given, xr.DataArray) else []
    if len(ahead) != 1 or (np.diff(past) != ahead[0]).any():
        raise InputError(
            f"{type(model).__name__} does not advance evenly spaced states by one step."
        )
    variables = list(map(str, taken["variable"].values))
    adapter = _Prognostic(ahead[0], len(past), variables, name or type(model).__name__)
    adapter.model = model
    return adapter


class _Prognostic(Adapter):
    model: Any

    def _stepper(self, ds: xr.Dataset, layout: Layout) -> Stepper:
        return _PrognosticStepper(self, layout)


class _PrognosticStepper(Stepper):
    def __init__(self, adapter: _Prognostic, layout: Layout) -> None:
        super().__init__(layout.channels, layout.grid, adapter.step, adapter.history)
        self.model = adapter.model
        self.axes = Horizontal.find(self.model.input_coords().coords.to_dataset())
        if not self.axes.grid.matches(layout.grid):
            raise InputError(
                f"{adapter.name} runs on {self.axes.grid}, and the data is {layout.grid}."
            )

    def __call__(self, window: Tensor, time: Time, members: Sequence[int]) -> Tensor:
        taken = self.model.input_coords()
        names = ("lead_time", "variable", *self.axes.dims)
        coords = {"ensemble": np.array(members), "time": np.array([times.label(time)], "M8[ns]")}
        coords |= {str(name): taken[name].values for name in names}
        attrs = {key: value for key, value in taken.attrs.items() if key not in _SIGNATURE_ONLY}
        oriented = window[..., self.axes.user_rows, :][..., self.axes.user_columns]
        state = _arrays().from_torch(
            oriented[:, None].to(device_of(self.model)), coords, attrs=attrs
        )
        output = self.model(state).sel(variable=coords["variable"]).transpose(*coords)
        values = output.e2s.to_torch()[0][:, 0, -1].to(window)
        return values[..., self.axes.rows, :][..., self.axes.columns]


def to_earth2studio(
    model: str | os.PathLike[str] | Model,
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
    _arrays()
    check_method(guidance, perturber, "every")
    if perturber in ("bred", "lagged", "singular"):
        raise InputError(f"{perturber!r} runs the forecaster, which a Perturbation is not given.")
    return _Perturbation(
        load_model(model), perturber, float(guidance), whole_number("walks", walks), seed
    )


class _Perturbation:
    def __init__(
        self, model: Model, perturber: str, guidance: float, walks: int, seed: int | None
    ) -> None:
        self.model, self.perturber, self.guidance, self.walks = model, perturber, guidance, walks
        self.seed = None if seed is None else whole_number("seed", seed, least=0)
        self.memories: dict[Any, dict] = {}

    def set_rng(self, seed: int, reset: bool = True) -> None:
        if reset or self.seed is None:
            self.seed = int(seed) % 2**63

    def __call__(self, x: xr.DataArray) -> xr.DataArray:
        self.set_rng(secrets.randbits(63), reset=False)
        if lacking := {"time", "variable"} - set(x.coords):
            raise InputError(f"The state has no {' or '.join(lacking)} coordinate.")
        added = [dim for dim in ("ensemble", "time", "lead_time") if dim not in x.dims]
        full = x.e2s.as_numpy().expand_dims(added).copy(deep=True)
        config, members = self.model._config, full["ensemble"].values.tolist()
        lead = (
            full["lead_time"].values[-1] if "lead_time" in full.coords else np.timedelta64(0, "h")
        )
        step = times.duration(lead, "lead_time") // config.step
        for position, time in enumerate(times.as_index(full["time"].values)):
            latest = full.isel(time=position, lead_time=-1, drop=True)  # a view
            ds = latest.to_dataset("variable").drop_attrs(deep=False)
            Layout.match(
                ds, config.channels, config.grid, config.step, "state"
            )  # checks the extent
            layout = Layout.match(ds, config.channels, None, config.step, "state")
            states = layout.pack(ds).values
            require_finite(states, layout, "the state")
            require_in_range(states, layout, self.model._statistics.ranges.numpy(), "the state")
            stepper = Stepper(layout.channels, layout.grid, config.step)
            ensemble = Ensemble(
                self.model, stepper, self.perturber, self.seed or 0, self.guidance, self.walks
            )
            key = (time, *members)
            if step == 0:  # a new batch: keep only what its other initial times remember
                self.memories = {
                    k: v for k, v in self.memories.items() if k[1:] == key[1:] and k != key
                }
            window = torch.from_numpy(states[:, None])
            moved = ensemble.perturbed(
                window, Start(time, states), members, step, self.memories.setdefault(key, {})
            )
            for name, array in layout.unpack(
                moved[:, 0].numpy(), layout.groups(), ["ensemble"]
            ).items():
                latest.loc[{"variable": name}] = array.variable
        values = torch.from_numpy(full.squeeze(added).transpose(*x.dims).values)
        return _arrays().from_torch(values.to(x.e2s.to_torch()[0]), x, name=x.name, attrs=x.attrs)
