"""What every adapter shares.

An `Adapter` is a forecaster whose model takes tensors, and not Datasets. A subclass lists the
fields of its state in `Adapter.state_fields`, and makes the `Stepper` that a rollout calls.
"""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr

from xdef._conventions import times
from xdef._conventions.contents import Contents
from xdef._conventions.fields import Field, as_published
from xdef._conventions.time_axis import standardise_times, time_index
from xdef._core.errors import InputError
from xdef._packing.checks import require_plausible
from xdef._packing.layout import Layout
from xdef._rollout.binding import NOTHING_TO_FORECAST, TensorForecaster
from xdef._rollout.stepper import StepContext, result_layout
from xdef.adapters._channel_map import ModelField, find_all


class Adapter(TensorForecaster):
    """An external model as a forecaster. Called with a Dataset, it takes one step."""

    def __init__(
        self, step: Any, history: int, variables: Sequence[str], name: str | None, default_name: str
    ) -> None:
        super().__init__(self._step_dataset, step, history, variables=variables, name=name)
        self.name = name or default_name

    def state_fields(self, data: Sequence[Field], prescribed: Sequence[Field]) -> list[ModelField]:
        """Return the inputs that a rollout steps, given the fields of the data and the forcings."""
        raise NotImplementedError

    def layout(self, data: Contents, forcings: Layout | None) -> Layout:
        state = self.state_fields(data.fields, forcings.fields if forcings else ())
        if not state:
            raise InputError(NOTHING_TO_FORECAST)
        channels = {}
        for model_field, field in zip(state, find_all(state, data.fields, "data"), strict=True):
            if field.channel.key in channels:
                raise InputError(
                    f"{self.name} takes {field.channel.name} twice, as {model_field.label}."
                )
            channels[field.channel.key] = as_published(field)
        return Layout.match(data, list(channels.values()), None, self.step)

    def _step_dataset(self, ds: xr.Dataset) -> xr.Dataset:
        ds = standardise_times(ds)
        data = Contents.on_grid(ds)
        layout, index = self.layout(data, None), time_index(ds)
        if len(index) < self.history:
            raise InputError(
                f"{self.name} takes {self.history} states, and was given {len(index)}."
            )
        stepper, now = self.stepper(data, layout, None), index[-1]
        description = stepper.description
        packed = layout.pack(ds, times.as_index(description.window_times(now)))
        window = packed.values.reshape(-1, *packed.shape[-4:])
        require_plausible(window, layout, "the state")
        with torch.no_grad(), stepper.lock:
            on_device = torch.from_numpy(window).to(stepper.place(torch.device("cpu")))
            state = stepper(on_device, StepContext(now, range(len(window)))).cpu().numpy()
        kept = description.forecast_positions
        layout, state = result_layout(layout, description.outputs).take(kept), state[:, kept]
        member, coords = data.member, {"time": now + self.step}
        if member is None:
            return layout.unpack(state[0], layout.groups(), [], coords)
        members = {member: ds[member].values}
        return layout.unpack(state, layout.groups(), [str(member)], {**coords, **members})


def unprescribed(fields: Sequence[ModelField], prescribed: Sequence[Field]) -> list[ModelField]:
    """Return those of ``fields`` that the user's forcings do not supply."""
    return [field for field in fields if field.find(prescribed) is None]


def device_of(module: object) -> torch.device:
    """Return the device of a model's weights, or the CPU if it has none."""
    if isinstance(module, torch.nn.Module):
        for tensor in itertools.chain(module.parameters(), module.buffers()):
            return tensor.device
    return torch.device("cpu")


class ModuleOnDevice:
    """The user's torch module, on the device where it will run.

    A module that is on an accelerator stays there. One on the CPU is copied to the rollout's
    device, so that the user's own object is not moved.
    """

    def __init__(self, module: torch.nn.Module) -> None:
        self.original = self.module = module
        self.device = device_of(module)

    def place(self, device: torch.device) -> torch.device:
        """Prepare the module for ``device``, and return the device that it will run on."""
        if device_of(self.original).type != "cpu" or device.type == "cpu":
            self.module, self.device = self.original, device_of(self.original)
        elif device != self.device:
            self.module, self.device = copy.deepcopy(self.original).to(device), device
        return self.device

    def __getstate__(self) -> dict[str, Any]:
        """Leave out any copy on a GPU."""
        return vars(self) | {"module": self.original, "device": device_of(self.original)}


def member_seed(context: StepContext, member: int) -> int:
    """Return a 31-bit seed for a model's own noise, which is the same for a member in any batch."""
    return int(np.random.SeedSequence([*context.noise_key, member]).generate_state(1)[0] >> 1)
