"""What the adapters share: a forecaster whose model takes tensors, and not Datasets."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr

from xdef._core.errors import InputError
from xdef._data.packing.checks import require_plausible
from xdef._data.packing.layout import Layout
from xdef._data.recognition import times
from xdef._data.recognition.axes import Horizontal, member_dimension
from xdef._data.recognition.fields import Field, as_published, recognise
from xdef._data.recognition.tidy import tidy, time_index
from xdef._ensemble.forecasters.foreign import TensorForecaster
from xdef._ensemble.forecasters.stepper import Call, with_outputs
from xdef.adapters._ports import Port, fields_for


class Adapter(TensorForecaster):
    """A subclass says what its model takes, and makes the stepper that a rollout calls.

    A call with a Dataset goes through that too.
    """

    def __init__(self, step: Any, history: int, variables: Sequence[str], name: str) -> None:
        super().__init__(self._on_dataset, step, history, variables=variables, name=name)

    def state_ports(self, held: Sequence[Field], prescribed: Sequence[Field]) -> list[Port]:
        """Those of its inputs that a rollout carries, given what the data and the forcings hold."""
        raise NotImplementedError

    def layout(self, ds: xr.Dataset, prescribed: Layout | None) -> Layout:
        held = recognise(ds, Horizontal.find(ds))
        ports = self.state_ports(held, prescribed.fields if prescribed else ())
        if not ports:
            raise InputError("The forcings hold every field, which leaves none to forecast.")
        channels = {}
        for port, field in zip(ports, fields_for(ports, held, "data"), strict=True):
            if field.channel.key in channels:
                raise InputError(f"{self.name} takes {field.channel.name} twice, as {port.label}.")
            channels[field.channel.key] = as_published(field)
        return Layout.match(ds, list(channels.values()), None, self.step)

    def _on_dataset(self, ds: xr.Dataset) -> xr.Dataset:
        ds = tidy(ds)
        layout, index = self.layout(ds, None), time_index(ds)
        if len(index) < self.history:
            raise InputError(
                f"{self.name} takes {self.history} states, and was given {len(index)}."
            )
        stepper, now = self.stepper(ds, layout, None), index[-1]
        spacing = stepper.history_stride * self.step
        moments = [now - back * spacing for back in reversed(range(self.history))]
        packed = layout.pack(ds, times.as_index(moments))
        window = packed.values.reshape(-1, *packed.shape[-4:])
        require_plausible(window, layout, "the state")
        with torch.no_grad(), stepper.lock:
            placed = torch.from_numpy(window).to(stepper.place(torch.device("cpu")))
            state = stepper(placed, Call(now, range(len(window)))).cpu().numpy()
        whole = with_outputs(layout, stepper.outputs or ())
        kept = [i for i in range(len(whole.channels)) if i not in stepper.unforecast]
        layout, state = whole.take(kept), state[:, kept]
        member, coords = member_dimension(ds), {"time": now + self.step}
        if member is None:
            return layout.unpack(state[0], layout.groups(), [], coords)
        members = {member: ds[member].values}
        return layout.unpack(state, layout.groups(), [str(member)], {**coords, **members})


def unprescribed(ports: Sequence[Port], prescribed: Sequence[Field]) -> list[Port]:
    return [port for port in ports if port.find(prescribed) is None]


def device_of(module: object) -> torch.device:
    """Where a model's weights are."""
    if isinstance(module, torch.nn.Module):
        for tensor in itertools.chain(module.parameters(), module.buffers()):
            return tensor.device
    return torch.device("cpu")


class PlacedModule:
    """A module that stays on its accelerator, or is copied to one from the CPU."""

    def __init__(self, module: torch.nn.Module) -> None:
        self.original = self.module = module
        self.device = device_of(module)

    def place(self, device: torch.device) -> torch.device:
        if device_of(self.original).type != "cpu" or device.type == "cpu":
            self.module, self.device = self.original, device_of(self.original)
        elif device != self.device:
            self.module, self.device = copy.deepcopy(self.original).to(device), device
        return self.device

    def __reduce__(self) -> tuple[type, tuple[torch.nn.Module]]:
        return PlacedModule, (self.original,)


def seed_of(call: Call, member: int) -> int:
    """For a model's own noise. It is the same for a member in any batch, and fits 31 bits."""
    return int(np.random.SeedSequence([*call.key, member]).generate_state(1)[0] >> 1)
