"""Microsoft's Aurora."""

import datetime
import functools
from typing import Any

import torch
import xarray as xr
from torch import Tensor

from xdef._core.errors import InputError, require
from xdef._data.packing.layout import Layout
from xdef._data.reading.sources import open_dataset
from xdef._data.recognition.units import GRAVITY
from xdef._data.recognition.variables import lookup
from xdef._ensemble.forecasters.forecaster import Forecaster
from xdef._ensemble.forecasters.stepper import Call, Stepper
from xdef.adapters._base import Adapter, device_of

_STATIC = {"lsm": ("land_sea_mask", 1.0), "z": ("orography", GRAVITY), "slt": ("slt", 1.0)}
_HISTORY = 2


def from_aurora(model: Any, static: Any, *, name: str | None = None) -> Forecaster:
    """An ``aurora.Aurora`` as a forecaster of two states, on the input's grid and levels.

    Each step is a fresh call, so a fine-tuned model uses its first-step LoRA weights throughout.
    Aurora drops the south pole's row, and it comes back as a copy of the next.

    Args:
        model: With its checkpoint loaded, on its device. It is put in evaluation mode.
        static: A Dataset or source with the land-sea mask, orography and soil type (``slt``).
        name: What calibrations record. By default, the model's class.
    """
    aurora = require("aurora", "The Aurora adapter", "microsoft-aurora")
    if not isinstance(model, aurora.Aurora):
        raise InputError(f"from_aurora takes an aurora.Aurora, not {type(model).__name__}.")
    variables = [*model.surf_vars, *model.atmos_vars]
    stepper = functools.partial(_AuroraStepper, model.eval(), open_dataset(static))
    return Adapter(stepper, model.timestep, _HISTORY, variables, name or type(model).__name__)


def _static_planes(static: xr.Dataset, layout: Layout) -> Tensor:
    static = static.isel(time=0, missing_dims="ignore")
    names, factors = zip(*_STATIC.values(), strict=True)
    channels = Layout.infer(static, layout.step, names).channels
    planes = Layout.match(static, channels, layout.grid, layout.step, "static data").pack(static)
    return torch.from_numpy(planes.values) * torch.tensor(factors)[:, None, None]


class _AuroraStepper(Stepper):
    def __init__(self, model: Any, static: xr.Dataset, ds: xr.Dataset, layout: Layout) -> None:
        super().__init__(layout.channels, layout.grid, layout.step, _HISTORY)
        self.model, self.static = model, _static_planes(static, layout)
        self.levels = sorted({channel.level for channel in self.channels if channel.level})
        keys = [channel.key for channel in self.channels]

        def position(name: str, level: float | None) -> int:
            key = (getattr(lookup(name)[0], "name", name), level)
            if key not in keys:
                raise InputError(
                    f"Aurora needs {key[0]} at every level, and {level} hPa is lacking."
                )
            return keys.index(key)

        self.surface = {name: position(name, None) for name in self.model.surf_vars}
        self.aloft = {
            name: [position(name, level) for level in self.levels] for name in self.model.atmos_vars
        }

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        import aurora

        time, north_first = call.time, window.flip(-2)
        moment = datetime.datetime(time.year, time.month, time.day, time.hour, time.minute)
        metadata = aurora.Metadata(
            lat=torch.tensor(self.grid.latitude[::-1]),
            lon=torch.tensor(self.grid.longitude),
            time=(moment,) * len(window),
            atmos_levels=tuple(int(level) if level % 1 == 0 else level for level in self.levels),
        )
        batch = aurora.Batch(
            surf_vars={name: north_first[:, :, place] for name, place in self.surface.items()},
            static_vars=dict(zip(_STATIC, self.static.flip(-2), strict=True)),
            atmos_vars={name: north_first[:, :, place] for name, place in self.aloft.items()},
            metadata=metadata,
        )
        output = self.model(batch.to(device_of(self.model))).to(window.device)
        state = window.new_empty(len(window), len(self.channels), *output.spatial_shape)
        for fields, places in ((output.surf_vars, self.surface), (output.atmos_vars, self.aloft)):
            for name, place in places.items():
                state[:, place] = fields[name][:, 0].to(state)
        rows = torch.arange(self.grid.shape[0]).clamp(max=state.shape[-2] - 1)
        return state[:, :, rows].flip(-2)
