"""Any torch module or exported program."""

import contextlib
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._core.errors import InputError, listing, unknown
from xdef._data.packing.layout import Layout
from xdef._ensemble.forecasters.forecaster import Forecaster
from xdef._ensemble.forecasters.stepper import Call, Stepper
from xdef.adapters._base import Adapter, device_of


def from_torch(
    module: torch.nn.Module | torch.export.ExportedProgram,
    channels: Sequence[str],
    *,
    mean: Any = 0.0,
    std: Any = 1.0,
    step: Any = "6h",
    history: int = 1,
    residual: bool = False,
    latitude: Literal["ascending", "descending"] = "ascending",
    name: str | None = None,
) -> Forecaster:
    """A network over ``(batch, channel, latitude, longitude)`` as a forecaster.

    It runs on the input's grid, with longitude eastward (from 0 on the globe), in evaluation mode.
    Gradients pass through it, so ``perturber="singular"`` works.

    Args:
        module: With ``history`` above 1 it takes ``(batch, history, channel, ...)``, oldest first.
            An exported program needs a dynamic batch dimension.
        channels: The name of each, such as ``"z500"`` or ``"t2m"``. They come in SI units.
        mean: The network takes and returns ``(state - mean) / std``. One number, or one a channel.
        std: Likewise.
        step: How far the network advances.
        history: How many states it takes.
        residual: The network returns the change of the normalised state.
        latitude: The order of its rows.
        name: What calibrations record. By default, the module's class.

    Examples:
        >>> import torch
        >>> still = xdef.adapters.from_torch(torch.nn.Identity(), ["z500", "t850"])
        >>> ds = xdef.open_dataset("era5-sample")
        >>> list(ds.defens.rollout(2, 1, forecaster=still, perturber="none"))
        ['z500', 't850']
    """
    if isinstance(module, torch.export.ExportedProgram):
        module = module.module()
    if not isinstance(module, torch.nn.Module):
        raise InputError(
            f"from_torch takes a module or exported program, not {type(module).__name__}."
        )
    if latitude not in ("ascending", "descending"):
        raise unknown("latitude", latitude, ("ascending", "descending"))
    with contextlib.suppress(NotImplementedError):  # an exported program's mode is fixed
        module.eval()
    channels = [channels] if isinstance(channels, str) else list(channels)
    means, stds = _per_channel("mean", mean, len(channels)), _per_channel("std", std, len(channels))
    if not (stds > 0).all():
        raise InputError("std must be positive.")
    network = _Normalised(module, means, stds, residual, [-2] if latitude == "descending" else [])
    stepper = functools.partial(_TorchStepper, network, len(channels), history)
    return Adapter(stepper, step, history, channels, name or type(module).__name__)


def _per_channel(name: str, values: Any, count: int) -> Tensor:
    plain = values.tolist() if hasattr(values, "tolist") else values
    flat = torch.tensor(np.array(plain, "float32")).flatten()
    if len(flat) not in (1, count):
        raise InputError(f"{name} has {len(flat)} values, for {count} channels.")
    return flat[:, None, None]


@dataclass(frozen=True)
class _Normalised:
    """A module as a function of windows of physical states."""

    module: torch.nn.Module
    mean: Tensor
    std: Tensor
    residual: bool
    flips: list[int]

    def __call__(self, window: Tensor) -> Tensor:
        device = device_of(self.module)
        mean, std = self.mean.to(device), self.std.to(device)
        given = ((window.to(device) - mean) / std).flip(self.flips)
        latest = given[:, -1].clone()
        output = self.module(given if window.shape[1] > 1 else given[:, 0])
        if not isinstance(output, Tensor) or output.shape != latest.shape:
            found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise InputError(
                f"it returned {found}, not a tensor of the shape {tuple(latest.shape)}."
            )
        state = latest + output if self.residual else output
        return (state.flip(self.flips) * std + mean).to(window)


class _TorchStepper(Stepper):
    differentiable = True

    def __init__(
        self, network: _Normalised, channels: int, history: int, ds: xr.Dataset, layout: Layout
    ) -> None:
        if len(layout.channels) != channels:
            found = listing(channel.name for channel in layout.channels)
            raise InputError(f"Each of channels must name one field, but they pick {found}.")
        super().__init__(layout.channels, layout.grid, layout.step, history)
        self.network = network

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        return self.network(window)
