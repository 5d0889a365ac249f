"""A ``PrognosticModel`` of NVIDIA's earth2studio 1.0 as a forecaster."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from xdef._core.errors import InputError, require
from xdef._data.packing.layout import Layout
from xdef._data.recognition import times
from xdef._data.recognition.axes import Horizontal
from xdef._ensemble.forecasters.forecaster import Forecaster
from xdef._ensemble.forecasters.stepper import Call, Stepper
from xdef.adapters._base import Adapter, device_of

_SIGNATURE_ONLY = ("earth2studio_kind", "earth2studio_schema_version", "earth2studio_dynamic_dims")


def array_helpers() -> Any:
    """earth2studio's array helpers. Importing them also gives DataArrays ``.e2s``."""
    return require(
        "earth2studio.utils.cupy", "The earth2studio adapter", "earth2studio 1.0 or later"
    )


def from_earth2studio(model: Any, *, name: str | None = None) -> Forecaster:
    """An earth2studio ``PrognosticModel`` as a forecaster, with its variables, step and history.

    The data must be on the model's own grid, in any orientation. Each step is a fresh call, so
    models that take forcings or several inputs, or give several leads at once, are refused.
    """
    array_helpers()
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
    stepper = functools.partial(_PrognosticStepper, model)
    return Adapter(stepper, ahead[0], len(past), variables, name or type(model).__name__)


class _PrognosticStepper(Stepper):
    def __init__(self, model: Any, ds: xr.Dataset, layout: Layout) -> None:
        taken = model.input_coords()
        super().__init__(layout.channels, layout.grid, layout.step, taken.sizes["lead_time"])
        self.model, self.axes = model, Horizontal.find(taken.coords.to_dataset())
        if not self.axes.grid.matches(layout.grid):
            raise InputError(
                f"{type(model).__name__} runs on {self.axes.grid}, and the data is {layout.grid}."
            )

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        taken = self.model.input_coords()
        names = ("lead_time", "variable", *self.axes.dims)
        coords = {
            "ensemble": np.array(call.members),
            "time": np.array([times.label(call.time)], "M8[ns]"),
        }
        coords |= {str(name): taken[name].values for name in names}
        attrs = {key: value for key, value in taken.attrs.items() if key not in _SIGNATURE_ONLY}
        oriented = window[..., self.axes.user_rows, :][..., self.axes.user_columns]
        placed = oriented[:, None].to(device_of(self.model))
        state = array_helpers().from_torch(placed, coords, attrs=attrs)
        output = self.model(state).sel(variable=coords["variable"]).transpose(*coords)
        values = output.e2s.to_torch()[0][:, 0, -1].to(window)
        return values[..., self.axes.rows, :][..., self.axes.columns]
