"""What the adapters share: a forecaster whose model takes tensors, and not Datasets."""

from collections.abc import Iterable
from typing import Any

import torch
import xarray as xr

from xdef._core.errors import InputError
from xdef._data.axes import member_dimension
from xdef._data.tidy import tidy, time_index
from xdef._ensemble.forecaster import Forecaster


class Adapter(Forecaster):
    """A subclass gives ``_stepper``. Rollouts use that directly, and calls go through it."""

    def __init__(self, step: Any, history: int, variables: Iterable[str] | None, name: str) -> None:
        super().__init__(self._on_dataset, step, history, variables=variables, name=name)

    def _on_dataset(self, ds: xr.Dataset) -> xr.Dataset:
        ds = tidy(ds)
        layout, index = self._layout(ds), time_index(ds)
        if len(index) < self.history:
            raise InputError(
                f"{self.name} takes {self.history} states, and was given {len(index)}."
            )
        packed = layout.pack(ds, index[-self.history :])
        window = torch.from_numpy(packed.values.reshape(-1, *packed.shape[-4:]))
        with torch.no_grad():
            state = self._stepper(ds, layout)(window, index[-1], range(len(window))).numpy()
        member = member_dimension(ds)
        coords = {"time": index[-1] + self.step} | (
            {} if member is None else {member: ds[member].values}
        )
        return layout.unpack(
            state if member else state[0], layout.groups(), [str(member)] if member else [], coords
        )


def device_of(module: Any) -> torch.device:
    """Where a model's weights are. It is left there, and the states go to it."""
    tensors = (
        [*module.parameters(), *module.buffers()] if isinstance(module, torch.nn.Module) else []
    )
    return tensors[0].device if tensors else torch.device("cpu")
