"""`from_aurora`: Microsoft's Aurora as a forecaster.

At each step, the last two states become an ``aurora.Batch``, with latitude descending. Aurora
keeps surface and atmospheric variables apart, so a field is known here by a `FieldKey`.
"""

import datetime
import importlib
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._conventions import times
from xdef._conventions.contents import Contents
from xdef._conventions.fields import Field, named
from xdef._conventions.times import Time
from xdef._core.errors import InputError, require
from xdef._core.remap import Reordering
from xdef._io.sources import open_dataset
from xdef._packing.layout import Layout
from xdef._rollout.forecaster import Forecaster
from xdef._rollout.stepper import ForecasterDescription, StepContext, Stepper
from xdef._rollout.transfers import DeviceConstant, DeviceSeries, TensorSelection
from xdef.adapters._base import Adapter, ModuleOnDevice, member_seed, unprescribed
from xdef.adapters._channel_map import (
    ChannelMap,
    GridOrder,
    ModelField,
    read_constants,
)
from xdef.adapters._earth2studio import model_field

_HISTORY = 2
_INSOLATION = "insolation"  # Aurora 1.5 takes it, and it is computed here


def from_aurora(model: Any, static: Any, *, name: str | None = None) -> Forecaster:
    """Make a forecaster of an ``aurora.Aurora``. It takes two states, on the data's grid.

    Aurora gets those of the data's levels that it has statistics for, and is stepped as
    ``aurora.rollout`` steps it. It drops the row at the south pole, which comes back as a copy of
    the row beside it.

    Args:
        model: The model, with its checkpoint loaded. It is put in evaluation mode. A model on a
            GPU stays there, and one on the CPU is copied to the rollout's ``device``.
        static: A Dataset with Aurora's static fields, or anything that `xdef.open_dataset` opens.
            Most checkpoints take the land-sea mask, the orography and the soil type.
        name: The name that calibrations and forecasts record. By default, the model's class.

    Returns:
        A forecaster to pass as ``forecaster=``. Called with a Dataset, it takes one step.
    """
    aurora = require("aurora", "The Aurora adapter", "microsoft-aurora")
    if not isinstance(model, aurora.Aurora):
        raise InputError(f"from_aurora takes an aurora.Aurora, not {type(model).__name__}.")
    return _AuroraAdapter(model.eval(), open_dataset(static), name)


FieldKey = tuple[str, float | None]  # Aurora's name for a variable, and its level or None


class _AuroraAdapter(Adapter):
    def __init__(self, model: Any, static: xr.Dataset, name: str | None) -> None:
        not_in_state = {*model.output_only_surf_vars, *model.output_only_atmos_vars, _INSOLATION}
        names = [each for each in (*model.surf_vars, *model.atmos_vars) if each not in not_in_state]
        super().__init__(model.timestep, _HISTORY, names, name, type(model).__name__)
        self._model, self._static, self._not_in_state = model, static, not_in_state

    def _fixed_parts(self) -> dict[str, Any]:
        return {"model": self._model}

    def _returned_fields(self, fields: Sequence[Field]) -> dict[FieldKey, ModelField]:
        """Return all that Aurora returns, at those levels of ``fields`` that it knows."""
        statistics = importlib.import_module("aurora.normalisation")
        levels = {
            level
            for name in self._model.atmos_vars
            for field in named(fields, name)
            if (level := field.channel.level)
            and f"{name}_{statistics.level_to_str(level)}" in statistics.locations
        }
        if not levels:
            raise InputError(f"The data has none of the pressure levels of {self.name}.")
        returned: dict[FieldKey, ModelField] = {}
        for name in self._model.surf_vars:
            if name != _INSOLATION:  # Aurora's scaled_tp_1h is earth2studio's tp1h, in metres
                label = name.removeprefix("scaled_").replace("_1h", "1h")
                returned[name, None] = model_field(label, self.step)
        for name in self._model.atmos_vars:
            for level in sorted(levels):
                returned[name, level] = model_field(f"{name}{level:g}", self.step)
        return returned

    def _input_fields(self, fields: Sequence[Field]) -> dict[FieldKey, ModelField]:
        returned = self._returned_fields(fields)
        return {key: field for key, field in returned.items() if key[0] not in self._not_in_state}

    def state_fields(self, data: Sequence[Field], prescribed: Sequence[Field]) -> list[ModelField]:
        return unprescribed(list(self._input_fields(data).values()), prescribed)

    def stepper(self, others: Contents, layout: Layout, forcings: Layout | None) -> Stepper:
        inputs, returned = self._input_fields(layout.fields), self._returned_fields(layout.fields)
        channel_map = ChannelMap(
            others, layout, forcings, [*inputs.values()], (), [*returned.values()]
        )
        static_fields = [model_field(name, self.step) for name in self._model.static_vars]
        planes, links = read_constants(
            static_fields, Contents.on_grid(self._static), layout, "static data"
        )
        static = {
            name: (planes[link.index] * link.scale + link.offset).flip(0)
            for name, link in zip(self._model.static_vars, links, strict=True)
        }
        return _AuroraStepper(self._model, layout, channel_map, [*inputs], [*returned], static)


class _AuroraStepper(Stepper):
    """Steps Aurora. It carries the count of steps, which selects a fine-tuned model's weights."""

    def __init__(
        self,
        model: Any,
        layout: Layout,
        channel_map: ChannelMap,
        inputs: list[FieldKey],
        returned: list[FieldKey],
        static: dict[str, Tensor],
    ) -> None:
        super().__init__(
            ForecasterDescription.of(
                layout, history=_HISTORY, outputs=channel_map.outputs, carries_state=True
            )
        )
        self.model, self.channel_map = ModuleOnDevice(model), channel_map
        self.static = {name: DeviceConstant(plane) for name, plane in static.items()}
        self.inputs, self.returned = inputs, returned
        self.takes_insolation = _INSOLATION in model.surf_vars
        self.levels = sorted({level for _, level in inputs if level})
        self.grid_order = GridOrder.of(layout.grid, north_first=True)
        self.axes = np.array(layout.grid.latitude[::-1]), np.array(layout.grid.longitude)
        self.axis_tensors = [DeviceConstant(torch.from_numpy(axis).float()) for axis in self.axes]
        self.insolation = DeviceSeries()
        self.to_state: dict[int, TensorSelection] = {}  # by the number of rows that Aurora returns

    def place(self, device: torch.device) -> torch.device:
        return self.model.place(device)

    def __call__(self, window: Tensor, context: StepContext) -> Tensor:
        step = context.carried["step"] = context.carried.get("step", -1) + 1
        result = self.channel_map.result_buffer(window[:, -1])
        if not getattr(self.model.module.backbone, "stochastic", False):
            self._forecast(window, context, step, result)
            return result
        devices = [window.device] if window.device.type == "cuda" else []
        for row, member in enumerate(context.members):  # so that its noise is the same in any batch
            with torch.random.fork_rng(devices):
                torch.manual_seed(member_seed(context, member) << 24 | step)
                self._forecast(window[row : row + 1], context, step, result[row : row + 1])
        return result

    def _forecast(self, window: Tensor, context: StepContext, step: int, result: Tensor) -> None:
        model: Any = self.model.module
        batch = self._batch(window, context, step)
        if step:
            batch = model.apply_rollout_input_clipping(batch)
        hours = window.new_full((len(window),), self.description.step / times.HOUR)
        output = model(batch, lead_times=hours if model.variable_lead_time else None)
        planes = [
            output.surf_vars[name][:, 0]
            if level is None
            else output.atmos_vars[name][:, 0, self.levels.index(level)]
            for name, level in self.returned
        ]
        if (returned_rows := output.spatial_shape[0]) not in self.to_state:
            rows, columns = (np.arange(size) for size in self.description.grid.shape)
            south_first = rows[::-1].clip(max=returned_rows - 1)  # repeats a dropped row
            self.to_state[returned_rows] = TensorSelection.of_planes(
                Reordering(south_first, columns)
            )
        self.channel_map.receive(planes, self.to_state[returned_rows], result)

    def _batch(self, window: Tensor, context: StepContext, step: int) -> Any:
        import aurora

        inputs = window.new_empty(*window.shape[:2], len(self.inputs), *self.grid_order.shape)
        self.channel_map.send(
            self.channel_map.inputs, window, context.forcings, self.grid_order.to_model, inputs
        )
        surface, upper_air = {}, {}
        for position, (name, level) in enumerate(self.inputs):
            if level is None:
                surface[name] = inputs[:, :, position]
            elif name not in upper_air:
                upper_air[name] = inputs[:, :, position : position + len(self.levels)]
        time, device = context.time, window.device
        if self.takes_insolation:
            later_times = (time + ahead * self.description.step for ahead in itertools.count(1))
            sun = self.insolation.at(time, device, self._insolation_at, later_times)
            surface[_INSOLATION] = sun.expand(len(window), -1, -1, -1)
        latitude, longitude = (axis.on(device) for axis in self.axis_tensors)
        metadata = aurora.Metadata(
            lat=latitude,
            lon=longitude,
            time=(_as_datetime(time),) * len(window),
            atmos_levels=tuple(int(level) if level % 1 == 0 else level for level in self.levels),
            rollout_step=step,
        )
        static = {name: plane.on(device) for name, plane in self.static.items()}
        return aurora.Batch(surface, static, upper_air, metadata)

    def _insolation_at(self, time: Time) -> np.ndarray:
        """Return the insolation of the two states that end at ``time``."""
        insolation = importlib.import_module("aurora.insolation").insolation
        now = _as_datetime(time)
        both = insolation((now - self.description.step, now), *self.axes, enforce_2d=True)
        return np.asarray(both, "float32")


def _as_datetime(time: Time) -> datetime.datetime:
    return datetime.datetime(*time.timetuple()[:5])
