"""Which plane of a rollout goes to which input of a model, and back from its outputs.

Planes move one at a time, so that no temporary is larger than the processor's cache.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._core.errors import InputError, listing
from xdef._core.files import reading
from xdef._data.packing import checks
from xdef._data.packing.layout import Layout, unit_change
from xdef._data.recognition import axes
from xdef._data.recognition.fields import Field, as_published, recognise
from xdef.adapters._frames import Move
from xdef.adapters._ports import Port, fields_for


@dataclass(frozen=True)
class Tap:
    """A model's field is ``scale * plane + offset``, of the plane at ``index`` of ``origin``."""

    origin: Literal["state", "forcings", "constants", "outputs"]
    index: int
    scale: float = 1.0
    offset: float = 0.0

    def send(self, plane: Tensor, out: Tensor) -> None:
        out.copy_(plane)
        if (self.scale, self.offset) != (1, 0):
            out.mul_(self.scale).add_(self.offset)

    def receive(self, plane: Tensor, out: Tensor) -> None:
        out.copy_(plane)
        self.restore(out)

    def restore(self, plane: Tensor) -> None:
        """From the model's units to the rollout's, in place."""
        if (self.scale, self.offset) != (1, 0):
            plane.sub_(self.offset).div_(self.scale)


class Wiring:
    """The taps of a model's ports.

    Args:
        inputs: What it takes, from the state or else from the forcings.
        forcings: What it takes besides, from the forcings or else from the constants in ``ds``.
        returned: What it gives.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        layout: Layout,
        prescribed: Layout | None,
        inputs: Sequence[Port],
        forcings: Sequence[Port],
        returned: Sequence[Port],
    ) -> None:
        self._layout, self._prescribed = layout, prescribed
        self.inputs = [self._input(port) for port in inputs]
        given = [_tap("forcings", port, prescribed) for port in forcings]
        fixed = [port for port, tap in zip(forcings, given, strict=True) if tap is None]
        self.constants, taps = _constants(fixed, ds, layout)
        self.forcings = [tap or taps.pop(0) for tap in given]
        if prescribed and all(tap.origin != "forcings" for tap in self.inputs + self.forcings):
            held = listing(channel.name for channel in prescribed.channels)
            raise InputError(f"The forecaster takes none of the forcings, which are {held}.")

        taken = {port.label: tap for port, tap in zip(inputs, self.inputs, strict=True)}
        self.outputs: list[Field] = []
        self.returned = [taken.get(port.label) or self._output(port) for port in returned]
        forecast = {tap.index for tap in self.returned if tap.origin == "state"}
        self.unforecast = tuple(sorted(set(range(len(layout.channels))) - forecast))

    def _input(self, port: Port) -> Tap:
        tap = _tap("state", port, self._layout) or _tap("forcings", port, self._prescribed)
        assert tap is not None, port
        return tap

    def _output(self, port: Port) -> Tap:
        if tap := _tap("state", port, self._layout):
            return tap
        self.outputs.append(port.as_output())
        return Tap("outputs", len(self._layout.channels) + len(self.outputs) - 1)

    def plane(self, tap: Tap, states: Tensor, prescribed: Tensor | None) -> Tensor:
        """``states`` and ``prescribed`` end in ``(field, latitude, longitude)``."""
        source = {"state": states, "forcings": prescribed, "constants": self.constants}[tap.origin]
        if source is None:
            raise InputError("it needs its forcings at a step where they are not read.")
        return source[..., tap.index, :, :]

    def send(
        self,
        taps: Sequence[Tap],
        states: Tensor,
        prescribed: Tensor | None,
        move: Move,
        out: Tensor,
    ) -> Tensor:
        """Fills ``out``, which has a field for each tap."""
        for position, tap in enumerate(taps):
            tap.send(move(self.plane(tap, states, prescribed)), out[..., position, :, :])
        return out

    def result_like(self, latest: Tensor) -> Tensor:
        """Room for a step's result, with the fields that are only repeated in it."""
        if not self.outputs and not latest.requires_grad:
            return latest
        result = latest.new_empty(
            len(latest), latest.shape[1] + len(self.outputs), *latest.shape[2:]
        )
        for position in self.unforecast:
            result[:, position] = latest[:, position]
        return result

    def receive(self, planes: Sequence[Tensor], move: Move, result: Tensor) -> None:
        """``planes`` are those of ``returned``. What was prescribed is not kept."""
        for tap, plane in zip(self.returned, planes, strict=True):
            if tap.origin != "forcings":
                tap.receive(move(plane), result[:, tap.index])


def _tap(
    origin: Literal["state", "forcings", "constants"], port: Port, layout: Layout | None
) -> Tap | None:
    if layout is None or (field := port.find(layout.fields)) is None:
        return None
    index = next(index for index, each in enumerate(layout.fields) if each is field)
    held = layout.channels[index].units or field.units
    return Tap(origin, index, *unit_change(field, held, port.units_for(field), layout.step))


def read_constants(
    ports: Sequence[Port], ds: xr.Dataset, layout: Layout, role: str
) -> tuple[Tensor, list[Tap]]:
    """The first state of some fields of ``ds``, on the grid of ``layout``."""
    ds = axes.first_state(ds)
    fields = fields_for(ports, recognise(ds, axes.Horizontal.find(ds)), role)
    channels = [as_published(field) for field in fields]
    own = Layout.match(ds, channels, layout.grid, layout.step, role)
    with reading(f"the {role}"):
        planes = own.pack(ds).values
    checks.require_plausible(planes, own, f"the {role}")
    return torch.from_numpy(planes), [tap for p in ports if (tap := _tap("constants", p, own))]


def _constants(ports: Sequence[Port], ds: xr.Dataset, layout: Layout) -> tuple[Tensor, list[Tap]]:
    if not ports:
        return torch.from_numpy(np.empty((0, *layout.grid.shape), "float32")), []
    fields = recognise(ds, layout.source)
    fixed = [field for field in fields if field.is_constant or "time" not in ds[field.name].dims]
    if lacking := [port.label for port in ports if port.find(fixed) is None]:
        raise InputError(
            f"The forecaster needs {listing(lacking)} through the forecast. Give that in a "
            "rollout's forcings=, or in the data with no time if it is constant."
        )
    return read_constants(ports, ds[list({field.name for field in fixed})], layout, "data")
