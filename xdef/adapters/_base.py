"""What the adapters share: a forecaster whose model takes tensors, and not Datasets."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import torch
import xarray as xr

from xdef._core.errors import InputError
from xdef._data.packing.layout import Layout
from xdef._data.recognition.axes import member_dimension
from xdef._data.recognition.tidy import tidy, time_index
from xdef._ensemble.forecasters.foreign import TensorForecaster
from xdef._ensemble.forecasters.stepper import Call, Stepper


class Adapter(TensorForecaster):
    """``stepper`` makes what a rollout calls, from the input and its layout.

    A call with a Dataset goes through that too.
    """

    def __init__(
        self,
        stepper: Callable[[xr.Dataset, Layout], Stepper],
        step: Any,
        history: int,
        variables: Iterable[str],
        name: str,
    ) -> None:
        super().__init__(self._on_dataset, step, history, variables=variables, name=name)
        self._make_stepper = stepper

    def stepper(self, ds: xr.Dataset, layout: Layout, prescribed: Layout | None) -> Stepper:
        if prescribed is not None:
            raise InputError(f"{self.name} takes no forcings.")
        return self._make_stepper(ds, layout)

    def _on_dataset(self, ds: xr.Dataset) -> xr.Dataset:
        ds = tidy(ds)
        layout, index = self.layout(ds, None), time_index(ds)
        if len(index) < self.history:
            raise InputError(
                f"{self.name} takes {self.history} states, and was given {len(index)}."
            )
        packed = layout.pack(ds, index[-self.history :])
        window = torch.from_numpy(packed.values.reshape(-1, *packed.shape[-4:]))
        with torch.no_grad():
            state = self.stepper(ds, layout, None)(
                window, Call(index[-1], range(len(window)))
            ).numpy()
        member, coords = member_dimension(ds), {"time": index[-1] + self.step}
        if member is None:
            return layout.unpack(state[0], layout.groups(), [], coords)
        members = {member: ds[member].values}
        return layout.unpack(state, layout.groups(), [str(member)], {**coords, **members})


def device_of(module: Any) -> torch.device:
    """Where a model's weights are. It is left there, and the states go to it."""
    if isinstance(module, torch.nn.Module):
        for tensor in itertools.chain(module.parameters(), module.buffers()):
            return tensor.device
    return torch.device("cpu")
