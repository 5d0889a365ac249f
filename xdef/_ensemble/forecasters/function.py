"""Labels the loop's tensors for a function of Datasets, and checks what it returns."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._core.errors import InputError, listing
from xdef._core.grid import TOLERANCE
from xdef._data.packing.layout import Layout
from xdef._data.recognition import axes, times
from xdef._data.recognition.fields import recognise
from xdef._data.recognition.times import Time
from xdef._ensemble.forecasters.stepper import Stepper

_ONE_AT_A_TIME = threading.RLock()  # nothing says that a foreign model is safe in threads


class FunctionStepper(Stepper):
    def __init__(
        self, function: Callable[[xr.Dataset], Any], history: int, ds: xr.Dataset, layout: Layout
    ) -> None:
        super().__init__(layout.channels, layout.grid, layout.step, history)
        self.function, self.layout, self.groups = function, layout, layout.groups()
        carried = {field.name for field in layout.fields}
        constant = {f.name for f in recognise(ds, layout.source) if f.is_constant}
        names = [n for n in ds if n not in carried and (n in constant or "time" not in ds[n].dims)]
        first = axes.first_state(ds)
        self.constants = {name: first[name].variable.compute() for name in names}
        template = layout.unpack(np.zeros((len(self.channels), *self.grid.shape)), self.groups, ())
        self.returned = Layout.match(template, self.channels, None, self.step)

    def __call__(self, window: Tensor, time: Time, members: Sequence[int]) -> Tensor:
        moments = [time - back * self.step for back in reversed(range(self.history))]
        values = window.detach().cpu().numpy().copy()  # the function may write into its input
        coords = {"member": list(members), "time": times.as_index(moments)}
        ds = self.layout.unpack(values, self.groups, ("member", "time"), coords)
        latest = ds.isel(time=-1)
        with _ONE_AT_A_TIME:
            result = self.function((latest if self.history == 1 else ds).assign(self.constants))
        if not isinstance(result, xr.Dataset):
            raise InputError(f"it returned a {type(result).__name__}, not a Dataset.")
        if missing := [name for name in latest if name not in result]:
            raise InputError(
                f"its output lacks {listing(missing)}. Select only what it forecasts, "
                "or name that with xdef.Forecaster(variables=...)."
            )
        conformed = xr.Dataset({name: _conform(result[name], latest[name]) for name in latest})
        return torch.from_numpy(self.returned.pack(conformed).values).to(window.device)


def _conform(array: xr.DataArray, like: xr.DataArray) -> xr.Variable:
    """``array`` with the dimensions of ``like``, each in its order."""
    array = array.squeeze(
        [dim for dim in array.dims if dim not in like.dims and array.sizes[dim] == 1]
    )
    if dict(array.sizes) != dict(like.sizes):
        raise InputError(f"{like.name} has the shape {dict(array.sizes)}, not {dict(like.sizes)}.")
    for dim in like.dims:
        if dim == "member" or dim not in array.coords or dim not in like.coords:
            continue
        found, wanted = array[dim].values, like[dim].values
        if not np.allclose(found, wanted, atol=TOLERANCE):
            order = np.argsort(found)[np.argsort(np.argsort(wanted))]
            if not np.allclose(found[order], wanted, atol=TOLERANCE):
                raise InputError(f"{like.name} came back on another {dim} than it was given.")
            array = array.isel({dim: order})
    return array.variable
