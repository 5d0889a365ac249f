"""A bare neural network as a forecaster, and `from_torch`.

A bare network maps a tensor of normalised channels to another, and knows nothing of names, units
or times. The user describes its fields in `NetworkFields`. `NetworkAdapter` then normalises each
input and restores each output. Torch modules and ONNX graphs differ only in their `Network`.
"""

import contextlib
import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from xdef._conventions.contents import Contents
from xdef._conventions.fields import Field
from xdef._core.errors import InputError, listed, unknown
from xdef._packing.layout import Layout
from xdef._rollout.forecaster import Forecaster
from xdef._rollout.stepper import ForecasterDescription, StepContext, Stepper
from xdef.adapters._base import Adapter, ModuleOnDevice, unprescribed
from xdef.adapters._channel_map import ChannelMap, GridOrder, ModelField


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
    """Make a forecaster of a network over ``(batch, channel, latitude, longitude)``.

    The network runs on the data's grid, in evaluation mode. Longitude runs eastward, and starts
    from 0 on a global grid. Gradients pass through it, so ``perturber="singular"`` works.

    Args:
        module: The network. With ``history`` above 1 it takes ``(batch, history, channel,
            latitude, longitude)``, oldest first. An exported program needs a dynamic batch
            dimension. A module on a GPU stays there, and one on the CPU is copied to the
            rollout's ``device``.
        channels: The name of each channel, such as ``"z500"`` or ``"t2m"``. Values are in SI
            units, except that relative humidity is in percent.
        mean: The network takes and returns ``(value - mean) / std``. Give one number, or one for
            each of ``channels``, ``forcings`` and ``outputs`` in turn.
        std: The standard deviations, in the same form as ``mean``.
        step: How far the network advances.
        history: How many states it takes.
        residual: Whether the network returns the change of the normalised ``channels``, and not
            their next values.
        latitude: The order of the network's rows.
        name: The name that calibrations and forecasts record. By default, the module's class.
        forcings: Fields that the network takes after ``channels``, and does not return. They come
            from the rollout's ``forcings``, or else from the data's constants.
        outputs: Fields that the network returns after ``channels``, and does not take.

    Returns:
        A forecaster to pass as ``forecaster=``. Called with a Dataset, it takes one step.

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
    channels = as_names(channels)
    names = channels, as_names(forcings), channels + as_names(outputs)
    fields = NetworkFields.of(*names, mean, std, residual, latitude)
    with contextlib.suppress(NotImplementedError):  # an exported program's mode is fixed
        module.eval()
    return NetworkAdapter(_TorchNetwork(module), fields, step, history, name, type(module).__name__)


class Network(Protocol):
    """A function of normalised tensors."""

    differentiable: bool

    def place(self, device: torch.device) -> torch.device:
        """Prepare to run in this process, and return the device that inputs must be on."""

    def __call__(self, inputs: Tensor) -> Tensor:
        """Map ``(member, history, field, row, column)`` to ``(member, field, row, column)``."""


class _TorchNetwork(ModuleOnDevice):
    differentiable = True

    def __call__(self, inputs: Tensor) -> Tensor:
        return self.module(inputs if inputs.shape[1] > 1 else inputs[:, 0])

    def _fixed_parts(self) -> dict[str, Any]:
        return {"module": self.original}


@dataclass(frozen=True)
class NetworkFields:
    """The fields of a network, and the form in which it takes them.

    Attributes:
        channels: The state, which it takes first.
        forcings: The fields that it takes after the state.
        returned: All the fields that it returns, in order.
        statistics: The mean and standard deviation by which each field is normalised.
        residual: Whether it returns the change of the state.
        north_first: Whether its latitude descends.
    """

    channels: tuple[str, ...]
    forcings: tuple[str, ...]
    returned: tuple[str, ...]
    statistics: dict[str, tuple[float, float]]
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
    ) -> "NetworkFields":
        """Check the arguments that `from_torch` and ``from_onnx`` share."""
        if latitude not in ("ascending", "descending"):
            raise unknown("latitude", latitude, ("ascending", "descending"))
        for names in ([*channels, *forcings], returned):
            if repeated := [name for name in names if names.count(name) > 1]:
                raise InputError(f"{repeated[0]} is named twice among the network's fields.")
        names = list(dict.fromkeys([*channels, *forcings, *returned]))
        means, stds = _per_field("mean", mean, len(names)), _per_field("std", std, len(names))
        if not all(each > 0 for each in stds):
            raise InputError("std must be positive.")
        statistics = dict(zip(names, zip(means, stds, strict=True), strict=True))
        fields = tuple(channels), tuple(forcings), tuple(returned)
        return cls(*fields, statistics, bool(residual), latitude == "descending")


def as_names(names: str | Sequence[str]) -> list[str]:
    """Return one name or several as a list."""
    return [str(name) for name in listed(names)]


def _per_field(name: str, values: ArrayLike | Tensor, count: int) -> list[float]:
    flat = np.array(values.tolist() if isinstance(values, Tensor) else values, "float32").ravel()
    if len(flat) not in (1, count):
        raise InputError(f"{name} has {len(flat)} values, for {count} channels.")
    return np.broadcast_to(flat, count).tolist()


def _model_fields(names: Sequence[str]) -> list[ModelField]:
    return [ModelField(name, alias=name) for name in names]


class NetworkAdapter(Adapter):
    """A `Network` with its `NetworkFields`, as a forecaster."""

    def __init__(
        self,
        network: Network,
        fields: NetworkFields,
        step: Any,
        history: int,
        name: str | None,
        default_name: str,
    ) -> None:
        super().__init__(step, history, fields.channels, name, default_name)
        self._network, self._fields = network, fields

    def _fixed_parts(self) -> dict[str, Any]:
        fields = self._fields
        form = fields.returned, fields.residual, fields.north_first, *fields.statistics.items()
        return {"network": self._network, "fields": form}

    def state_fields(self, data: Sequence[Field], prescribed: Sequence[Field]) -> list[ModelField]:
        return unprescribed(_model_fields(self._fields.channels), prescribed)

    def stepper(self, others: Contents, layout: Layout, forcings: Layout | None) -> Stepper:
        fields = self._fields
        model_fields = map(_model_fields, (fields.channels, fields.forcings, fields.returned))
        channel_map = ChannelMap(others, layout, forcings, *model_fields)
        return _NetworkStepper(self._network, fields, channel_map, layout, self.history)


class _NetworkStepper(Stepper):
    """Steps a bare network. Where it can, it uses the window for both the input and the result."""

    def __init__(
        self,
        network: Network,
        fields: NetworkFields,
        channel_map: ChannelMap,
        layout: Layout,
        history: int,
    ) -> None:
        super().__init__(
            ForecasterDescription.of(
                layout,
                history=history,
                outputs=channel_map.outputs,
                input_only=channel_map.input_only,
                differentiable=network.differentiable,
            )
        )
        self.network, self._fields, self._channel_map = network, fields, channel_map
        self._grid_order = GridOrder.of(layout.grid, fields.north_first)
        self._input_links = channel_map.inputs + channel_map.forcings
        takes_only_state = len(self._input_links) == len(layout.channels)
        needs_state_later = fields.residual or channel_map.input_only
        self._normalises_in_place = takes_only_state and not needs_state_later

    def place(self, device: torch.device) -> torch.device:
        return self.network.place(device)

    def __call__(self, window: Tensor, context: StepContext) -> Tensor:
        latest = window[:, -1]
        output = self.network(self._normalised(window, context.forcings))
        expected = (len(window), len(self._fields.returned), *self._grid_order.shape)
        if not isinstance(output, Tensor) or output.shape != expected:
            found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise InputError(
                f"it returned {found}, not a tensor of the shape {expected}. "
                "Name any output-only fields with outputs=."
            )
        result = self._channel_map.result_buffer(latest)
        if result is latest and _overlaps(output, latest):
            output = output.clone()
        self._denormalise(output, latest, result)
        return result

    def _normalised(self, window: Tensor, forcings: Tensor | None) -> Tensor:
        inputs, links = window, self._input_links
        if not self._normalises_in_place or window.requires_grad:
            inputs = window.new_empty(*window.shape[:2], len(links), *self._grid_order.shape)
        names = (*self._fields.channels, *self._fields.forcings)
        for position, (name, link) in enumerate(zip(names, links, strict=True)):
            plane, (mean, std) = inputs[:, :, position], self._fields.statistics[name]
            source = self._channel_map.plane(link, window, forcings)
            link.send(self._grid_order.to_model(source), plane)
            if (mean, std) != (0, 1):
                plane.sub_(mean).div_(std)
        return inputs

    def _denormalise(self, output: Tensor, latest: Tensor, result: Tensor) -> None:
        """Write the network's ``output`` to ``result``, in the rollout's units and orientation."""
        links = zip(self._fields.returned, self._channel_map.returned, strict=True)
        for position, (name, link) in enumerate(links):
            if link.origin == "forcings":
                continue
            plane, (mean, std) = result[:, link.index], self._fields.statistics[name]
            values = self._grid_order.to_state(output[:, position])
            if self._fields.residual and link.origin == "state":
                plane.copy_(latest[:, link.index]).add_(values, alpha=std / link.scale)
                continue
            plane.copy_(values)
            if (mean, std) != (0, 1):
                plane.mul_(std).add_(mean)
            link.to_rollout_units(plane)


def _overlaps(output: Tensor, latest: Tensor) -> bool:
    """Say whether writing one field of ``latest`` could change a different field of ``output``."""
    if output.untyped_storage() is not latest.untyped_storage():
        return False
    return (output.storage_offset(), output.stride()) != (latest.storage_offset(), latest.stride())
