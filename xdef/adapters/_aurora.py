"""Microsoft's Aurora."""

import datetime
import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._conventions import times
from xdef._conventions.fields import Field, called
from xdef._core.errors import InputError, require
from xdef._io.sources import open_dataset
from xdef._packing.layout import Layout
from xdef._rollout.forecaster import Forecaster
from xdef._rollout.stepper import Call, Stepper
from xdef.adapters._base import Adapter, PlacedModule, seed_of, unprescribed
from xdef.adapters._channel_map import Frame, Port, Wiring, read_constants, taking
from xdef.adapters._earth2studio import port_of

_HISTORY = 2
_INSOLATION = "insolation"  # Aurora 1.5 takes it, and it is computed here


def from_aurora(model: Any, static: Any, *, name: str | None = None) -> Forecaster:
    """An ``aurora.Aurora`` as a forecaster of two states, on the input's grid.

    It gets those of the data's levels that it has statistics for, and is stepped as by
    ``aurora.rollout``. Aurora drops the south pole's row, and it comes back as a copy of the next.

    Args:
        model: With its checkpoint loaded. It is put in evaluation mode. One on a GPU stays there,
            and one on the CPU is copied to the rollout's ``device``.
        static: A Dataset or source with its static fields: for most checkpoints the land-sea mask,
            the orography and the soil type.
        name: What calibrations record. By default, the model's class.
    """
    aurora = require("aurora", "The Aurora adapter", "microsoft-aurora")
    if not isinstance(model, aurora.Aurora):
        raise InputError(f"from_aurora takes an aurora.Aurora, not {type(model).__name__}.")
    return _AuroraAdapter(model.eval(), open_dataset(static), name or type(model).__name__)


Place = tuple[str, float | None]  # Aurora's name for a variable, and a level


class _AuroraAdapter(Adapter):
    def __init__(self, model: Any, static: xr.Dataset, name: str) -> None:
        skipped = {*model.output_only_surf_vars, *model.output_only_atmos_vars, _INSOLATION}
        names = [each for each in (*model.surf_vars, *model.atmos_vars) if each not in skipped]
        super().__init__(model.timestep, _HISTORY, names, name)
        self._model, self._static, self._skipped = model, static, skipped

    def _ports(self, fields: Sequence[Field]) -> dict[Place, Port]:
        """Of all that it returns, at those levels of ``fields`` that it knows."""
        statistics = importlib.import_module("aurora.normalisation")
        levels = {
            level
            for name in self._model.atmos_vars
            for field in called(fields, name)
            if (level := field.channel.level)
            and f"{name}_{statistics.level_to_str(level)}" in statistics.locations
        }
        if not levels:
            raise InputError(f"The data has none of the pressure levels of {self.name}.")
        ports: dict[Place, Port] = {}
        for name in self._model.surf_vars:
            if name != _INSOLATION:  # its scaled_tp_1h is tp1h, and in plain metres
                label = name.removeprefix("scaled_").replace("_1h", "1h")
                ports[name, None] = port_of(label, self.step)
        for name in self._model.atmos_vars:
            for level in sorted(levels):
                ports[name, level] = port_of(f"{name}{level:g}", self.step)
        return ports

    def state_ports(self, held: Sequence[Field], prescribed: Sequence[Field]) -> list[Port]:
        taken = [port for (name, _), port in self._ports(held).items() if name not in self._skipped]
        return unprescribed(taken, prescribed)

    def stepper(self, ds: xr.Dataset, layout: Layout, prescribed: Layout | None) -> Stepper:
        returned = self._ports(layout.fields)
        taken = {place: port for place, port in returned.items() if place[0] not in self._skipped}
        wiring = Wiring(ds, layout, prescribed, [*taken.values()], (), [*returned.values()])
        ports = [port_of(name, self.step) for name in self._model.static_vars]
        planes, taps = read_constants(ports, self._static, layout, "static data")
        static = {
            name: (planes[tap.index] * tap.scale + tap.offset).flip(0)
            for name, tap in zip(self._model.static_vars, taps, strict=True)
        }
        return _AuroraStepper(self._model, layout, wiring, [*taken], [*returned], static)


class _AuroraStepper(Stepper):
    carries_state = True  # the count of steps, which picks a fine-tuned model's weights

    def __init__(
        self,
        model: Any,
        layout: Layout,
        wiring: Wiring,
        taken: list[Place],
        returned: list[Place],
        static: dict[str, Tensor],
    ) -> None:
        super().__init__(layout.channels, layout.grid, layout.step, _HISTORY)
        self.placed, self.wiring, self.static = PlacedModule(model), wiring, static
        self.taken, self.returned, self.outputs = taken, returned, tuple(wiring.outputs)
        self.takes_insolation = _INSOLATION in model.surf_vars
        self.levels = sorted({level for _, level in taken if level})
        self.frame = Frame.of(layout.grid, north_first=True)

    def place(self, device: torch.device) -> torch.device:
        return self.placed.place(device)

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        step = call.carried["step"] = call.carried.get("step", -1) + 1
        result = self.wiring.result_like(window[:, -1])
        if not getattr(self.placed.module.backbone, "stochastic", False):
            self._forecast(window, call, step, result)
            return result
        devices = [window.device] if window.device.type == "cuda" else []
        for row, member in enumerate(call.members):  # each with its own noise, in any batch
            with torch.random.fork_rng(devices):
                torch.manual_seed(seed_of(call, member) << 24 | step)
                self._forecast(window[row : row + 1], call, step, result[row : row + 1])
        return result

    def _forecast(self, window: Tensor, call: Call, step: int, result: Tensor) -> None:
        model: Any = self.placed.module
        batch = self._batch(window, call, step)
        if step:
            batch = model.apply_rollout_input_clipping(batch)
        hours = window.new_full((len(window),), self.step / times.HOUR)
        output = model(batch, lead_times=hours if model.variable_lead_time else None)
        planes = [
            output.surf_vars[name][:, 0]
            if level is None
            else output.atmos_vars[name][:, 0, self.levels.index(level)]
            for name, level in self.returned
        ]
        rows, columns = (np.arange(size) for size in self.grid.shape)
        kept = rows[::-1].clip(max=output.spatial_shape[0] - 1)
        self.wiring.receive(planes, taking(kept, columns, output.spatial_shape), result)

    def _batch(self, window: Tensor, call: Call, step: int) -> Any:
        import aurora

        given = window.new_empty(*window.shape[:2], len(self.taken), *self.frame.shape)
        self.wiring.send(self.wiring.inputs, window, call.prescribed, self.frame.to_model, given)
        surface, aloft = {}, {}
        for position, (name, level) in enumerate(self.taken):
            if level is None:
                surface[name] = given[:, :, position]
            elif name not in aloft:
                aloft[name] = given[:, :, position : position + len(self.levels)]
        now = datetime.datetime(*call.time.timetuple()[:5])
        latitude, longitude = np.array(self.grid.latitude[::-1]), np.array(self.grid.longitude)
        if self.takes_insolation:
            insolation = importlib.import_module("aurora.insolation").insolation
            sun = insolation((now - self.step, now), latitude, longitude, enforce_2d=True)
            surface[_INSOLATION] = window.new_tensor(sun).expand(len(window), -1, -1, -1)
        metadata = aurora.Metadata(
            lat=window.new_tensor(latitude),
            lon=window.new_tensor(longitude),
            time=(now,) * len(window),
            atmos_levels=tuple(int(level) if level % 1 == 0 else level for level in self.levels),
            rollout_step=step,
        )
        return aurora.Batch(surface, self.static, aloft, metadata)
