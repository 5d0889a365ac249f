"""A bare network of normalised channels, as torch modules and ONNX graphs are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
import xarray as xr
from numpy.typing import ArrayLike
from torch import Tensor

from xdef._core.errors import InputError, listed, unknown
from xdef._data.packing.layout import Layout
from xdef._data.recognition.fields import Field
from xdef._ensemble.forecasters.stepper import Call, Stepper
from xdef.adapters._base import Adapter, unprescribed
from xdef.adapters._frames import Frame
from xdef.adapters._ports import Port
from xdef.adapters._wiring import Wiring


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
