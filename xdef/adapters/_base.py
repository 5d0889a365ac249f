"""A bare network of normalised channels, as torch modules and ONNX graphs are.

What the adapters share: a forecaster whose model takes tensors, and not Datasets.
"""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from xdef._conventions import times
from xdef._conventions.coordinates import Horizontal, member_dimension
from xdef._conventions.fields import Field, as_published, recognise
from xdef._conventions.time_axis import tidy, time_index
from xdef._core.errors import InputError, listed, unknown
from xdef._packing.checks import require_plausible
from xdef._packing.layout import Layout
from xdef._rollout.binding import TensorForecaster
from xdef._rollout.stepper import Call, Stepper, with_outputs
from xdef.adapters._channel_map import Frame, Port, Wiring, fields_for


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


class Network(Protocol):
    differentiable: bool

    def place(self, device: torch.device) -> torch.device:
        """As `Stepper.place`."""

    def __call__(self, given: Tensor) -> Tensor:
        """``(member, field, ...)`` from ``(member, history, field, ...)``."""


@dataclass(frozen=True)
class Convention:
    """The names of a network's fields, and how it wants their values."""

    channels: tuple[str, ...]
    forcings: tuple[str, ...]  # taken after the channels
    returned: tuple[str, ...]
    normal: dict[str, tuple[float, float]]  # the mean and standard deviation of each
    residual: bool
    north_first: bool

    @classmethod
    def of(
        cls,
        channels: Sequence[str],
        forcings: Sequence[str],
        returned: Sequence[str],
        mean: ArrayLike | Tensor,
        std: ArrayLike | Tensor,
        residual: bool,
        latitude: str,
    ) -> "Convention":
        if latitude not in ("ascending", "descending"):
            raise unknown("latitude", latitude, ("ascending", "descending"))
        for names in ([*channels, *forcings], returned):
            if twice := [name for name in names if names.count(name) > 1]:
                raise InputError(f"{twice[0]} is named twice among the network's fields.")
        names = list(dict.fromkeys([*channels, *forcings, *returned]))
        means, stds = _per_field("mean", mean, len(names)), _per_field("std", std, len(names))
        if not all(each > 0 for each in stds):
            raise InputError("std must be positive.")
        normal = dict(zip(names, zip(means, stds, strict=True), strict=True))
        fields = tuple(channels), tuple(forcings), tuple(returned)
        return cls(*fields, normal, bool(residual), latitude == "descending")


def names_of(names: str | Sequence[str]) -> list[str]:
    return [str(name) for name in listed(names)]


def _per_field(name: str, values: ArrayLike | Tensor, count: int) -> list[float]:
    flat = np.array(values.tolist() if isinstance(values, Tensor) else values, "float32").ravel()
    if len(flat) not in (1, count):
        raise InputError(f"{name} has {len(flat)} values, for {count} channels.")
    return np.broadcast_to(flat, count).tolist()


def _ports(names: Sequence[str]) -> list[Port]:
    return [Port.named(name) for name in names]


class NetworkAdapter(Adapter):
    def __init__(
        self, network: Network, convention: Convention, step: Any, history: int, name: str
    ) -> None:
        super().__init__(step, history, convention.channels, name)
        self._network, self._convention = network, convention

    def state_ports(self, held: Sequence[Field], prescribed: Sequence[Field]) -> list[Port]:
        return unprescribed(_ports(self._convention.channels), prescribed)

    def stepper(self, ds: xr.Dataset, layout: Layout, prescribed: Layout | None) -> Stepper:
        own = self._convention
        ports = map(_ports, (own.channels, own.forcings, own.returned))
        wiring = Wiring(ds, layout, prescribed, *ports)
        return _NetworkStepper(self._network, own, wiring, layout, self.history)


class _NetworkStepper(Stepper):
    """Where it can, it normalises the window in place, and writes its result there."""

    def __init__(
        self, network: Network, convention: Convention, wiring: Wiring, layout: Layout, history: int
    ) -> None:
        super().__init__(layout.channels, layout.grid, layout.step, history)
        self.network, self.convention, self.wiring = network, convention, wiring
        self.frame = Frame.of(layout.grid, convention.north_first)
        self.differentiable = network.differentiable
        self.outputs, self.unforecast = tuple(wiring.outputs), wiring.unforecast
        self.taps = wiring.inputs + wiring.forcings
        only_the_state = len(self.taps) == len(self.channels)
        self.in_place = only_the_state and not (convention.residual or wiring.unforecast)

    def place(self, device: torch.device) -> torch.device:
        return self.network.place(device)

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        latest = window[:, -1]
        output = self.network(self._normalised(window, call.prescribed))
        expected = (len(window), len(self.convention.returned), *self.frame.shape)
        if not isinstance(output, Tensor) or output.shape != expected:
            found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise InputError(
                f"it returned {found}, not a tensor of the shape {expected}. "
                "Name any fields that it only gives with outputs=."
            )
        result = self.wiring.result_like(latest)
        if result is latest and _is_another_view(output, latest):
            output = output.clone()
        self._restore(output, latest, result)
        return result

    def _normalised(self, window: Tensor, prescribed: Tensor | None) -> Tensor:
        given = window
        if not self.in_place or window.requires_grad:
            given = window.new_empty(*window.shape[:2], len(self.taps), *self.frame.shape)
        names = (*self.convention.channels, *self.convention.forcings)
        for position, (name, tap) in enumerate(zip(names, self.taps, strict=True)):
            plane, (mean, std) = given[:, :, position], self.convention.normal[name]
            tap.send(self.frame.to_model(self.wiring.plane(tap, window, prescribed)), plane)
            if (mean, std) != (0, 1):
                plane.sub_(mean).div_(std)
        return given

    def _restore(self, output: Tensor, latest: Tensor, result: Tensor) -> None:
        taps = zip(self.convention.returned, self.wiring.returned, strict=True)
        for position, (name, tap) in enumerate(taps):
            if tap.origin == "forcings":
                continue
            plane, (mean, std) = result[:, tap.index], self.convention.normal[name]
            given = self.frame.to_state(output[:, position])
            if self.convention.residual and tap.origin == "state":
                plane.copy_(latest[:, tap.index]).add_(given, alpha=std / tap.scale)
                continue
            plane.copy_(given)
            if (mean, std) != (0, 1):
                plane.mul_(std).add_(mean)
            tap.restore(plane)


def _is_another_view(output: Tensor, latest: Tensor) -> bool:
    """Whether writing one field of ``latest`` could change another field of ``output``."""
    if output.untyped_storage() is not latest.untyped_storage():
        return False
    return (output.storage_offset(), output.stride()) != (latest.storage_offset(), latest.stride())
