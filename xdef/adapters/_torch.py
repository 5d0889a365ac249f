"""Any torch module or exported program."""

import contextlib
import datetime
from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from xdef._core.errors import InputError
from xdef._rollout.forecaster import Forecaster
from xdef.adapters._base import Convention, NetworkAdapter, PlacedModule, names_of


def from_torch(
    module: torch.nn.Module | torch.export.ExportedProgram,
    channels: Sequence[str],
    *,
    mean: ArrayLike | Tensor = 0.0,
    std: ArrayLike | Tensor = 1.0,
    step: str | datetime.timedelta | np.timedelta64 = "6h",
    history: int = 1,
    residual: bool = False,
    latitude: Literal["ascending", "descending"] = "ascending",
    name: str | None = None,
    forcings: Sequence[str] = (),
    outputs: Sequence[str] = (),
) -> Forecaster:
    """A network over ``(batch, channel, latitude, longitude)`` as a forecaster.

    It runs on the input's grid, with longitude eastward (from 0 on the globe), in evaluation mode.
    Gradients pass through it, so ``perturber="singular"`` works.

    Args:
        module: With ``history`` above 1 it takes ``(batch, history, channel, ...)``, oldest first.
            An exported program needs a dynamic batch dimension. One on a GPU stays there, and one
            on the CPU is copied to the rollout's ``device``.
        channels: The name of each, such as ``"z500"`` or ``"t2m"``. They come in SI units, and
            relative humidity in percent.
        mean: The network takes and returns ``(state - mean) / std``. One number, or one for each
            of ``channels``, ``forcings`` and ``outputs`` in turn.
        std: Likewise.
        step: How far the network advances.
        history: How many states it takes.
        residual: The network returns the change of the normalised ``channels``.
        latitude: The order of its rows.
        name: What calibrations record. By default, the module's class.
        forcings: Fields that it takes after ``channels``, and does not return. They come from the
            rollout's ``forcings``, or from the data's constants.
        outputs: Fields that it returns after ``channels``, and does not take.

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
    channels = names_of(channels)
    fields = channels, names_of(forcings), channels + names_of(outputs)
    convention = Convention.of(*fields, mean, std, residual, latitude)
    with contextlib.suppress(NotImplementedError):  # an exported program's mode is fixed
        module.eval()
    return NetworkAdapter(_Module(module), convention, step, history, name or type(module).__name__)


class _Module:
    differentiable = True

    def __init__(self, module: torch.nn.Module) -> None:
        self.placed = PlacedModule(module)

    def place(self, device: torch.device) -> torch.device:
        return self.placed.place(device)

    def __call__(self, given: Tensor) -> Tensor:
        return self.placed.module(given if given.shape[1] > 1 else given[:, 0])
