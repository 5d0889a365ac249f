"""Which plane of a rollout goes to which input of a model, and back from its outputs.

Planes move one at a time, so that no temporary is larger than the processor's cache.

Moves planes between the grid of a rollout's state and a model's own axes.

A model's fields by its own names and units, and where the data keeps them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._conventions import coordinates
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.fields import Field, as_published, called, recognise
from xdef._conventions.variables import VARIABLES, lookup
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, unknown
from xdef._core.files import reading
from xdef._core.grid import TOLERANCE, Grid
from xdef._core.remap import conservative_matrices, remap
from xdef._packing import checks
from xdef._packing.layout import Layout, unit_change


@dataclass(frozen=True)
class Port:
    """One field that a model takes or gives, and calls ``label``.

    ``meaning`` is a name for it that xdef reads rightly, or None where only a variable called
    ``label`` will do. With no ``units``, it has the usual ones of published models.
    """

    label: str
    meaning: str | None
    units: str | None = None
    period: str | None = None  # of a total that is not over the step

    @classmethod
    def named(cls, name: str) -> "Port":
        return cls(name, name)

    def find(self, fields: Sequence[Field]) -> Field | None:
        found = [] if self.meaning is None else called(fields, self.meaning)
        found = found or [
            field
            for field in fields
            if field.name == self.label
            and field.level_index is None
            and (self.meaning is None or field.channel.variable not in VARIABLES)
        ]
        if len({field.channel.key for field in found}) > 1:
            picked = listing(field.channel.name for field in found)
            raise InputError(
                f"Each of channels must name one field, but {self.label} picks {picked}."
            )
        return found[0] if found else None

    def units_for(self, field: Field) -> str:
        """Those in which the model wants ``field``, or none where it is taken as it comes."""
        if self.units is not None:
            return self.units
        variable = VARIABLES.get(field.channel.variable)
        return variable.units if variable else as_published(field).units or field.units

    def as_output(self) -> Field:
        """How a forecast spells it, where it is no part of the state."""
        variable, level = lookup(self.meaning) if self.meaning else (None, None)
        if variable is None or (variable.kind == "upper" and level is None):
            channel = Channel(self.label, self.label, None, "", self.period is not None)
            field = Field(channel, self.label)
        else:
            channel = variable.channel(level)
            ambiguous = lookup(self.label) != (variable, level)
            field = Field(channel, channel.name if ambiguous else self.label)
        units = self.units_for(field)
        attrs = {"units": units, "accumulation_period": self.period}
        described = {key: value for key, value in attrs.items() if value}
        return replace(field, channel=replace(channel, units=units), attrs=described)


def fields_for(ports: Sequence[Port], fields: Sequence[Field], role: str) -> list[Field]:
    found = [port.find(fields) for port in ports]
    if lacking := [port.label for port, field in zip(ports, found, strict=True) if field is None]:
        spellings = dict.fromkeys(text for f in fields for text in (f.name, f.channel.name))
        hint = unknown("variable", lacking[0], spellings)
        raise InputError(f"The forecaster takes {listing(lacking)}, which the {role} lacks. {hint}")
    return [field for field in found if field is not None]


Move = Callable[[Tensor], Tensor]  # of the last two axes


def _taken(rows: Tensor | None, columns: Tensor | None, planes: Tensor) -> Tensor:
    for dim, index in ((-2, rows), (-1, columns)):
        if index is not None:
            planes = planes.index_select(dim, index.to(planes.device))
    return planes


def taking(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Move:
    """Takes those rows and columns of planes of ``shape``, with no copy if that is all of them."""
    row_index, column_index = (
        None if np.array_equal(index, range(size)) else torch.tensor(index.tolist())
        for index, size in zip((rows, columns), shape, strict=True)
    )
    return partial(_taken, row_index, column_index)


@dataclass(frozen=True)
class Frame:
    """The state's points in a model's order. ``shape`` is that of the model's planes."""

    to_model: Move
    to_state: Move
    shape: tuple[int, int]

    @classmethod
    def of(cls, grid: Grid, north_first: bool) -> "Frame":
        rows, columns = (np.arange(size) for size in grid.shape)
        move = taking(rows[::-1] if north_first else rows, columns, grid.shape)
        return cls(move, move, grid.shape)

    @classmethod
    def between(cls, grid: Grid, latitude: np.ndarray, longitude: np.ndarray) -> "Frame | None":
        """None unless the model has the points of ``grid``.

        It may lack the row at a pole, which then comes back as a copy of the next.
        """
        north = np.abs(np.subtract.outer(latitude, grid.latitude))
        east = np.abs((np.subtract.outer(longitude, grid.longitude) + 180) % 360 - 180)
        lacking = north.min(0) > TOLERANCE
        off_the_poles = np.abs(grid.latitude)[lacking] < 90 - TOLERANCE
        apart = max(north.min(1).max(), east.min(1).max(), east.min(0).max())
        if apart > TOLERANCE or off_the_poles.any():
            return None
        shape = len(latitude), len(longitude)
        to_model = taking(north.argmin(1), east.argmin(1), grid.shape)
        return cls(to_model, taking(north.argmin(0), east.argmin(0), shape), shape)


def averaging(grid: Grid, axes: Horizontal) -> Move:
    """For a side input with a grid of its own. A mask's edge keeps the mean of what is valid."""
    rows, columns = conservative_matrices(grid, axes.grid)
    return partial(_averaged, (rows[axes.user_rows], columns[axes.user_columns]))


def _averaged(matrices: tuple[np.ndarray, np.ndarray], planes: Tensor) -> Tensor:
    return torch.from_numpy(remap(planes.cpu().numpy(), matrices, masked=True)).to(planes)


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
    ds = coordinates.first_state(ds)
    fields = fields_for(ports, recognise(ds, coordinates.Horizontal.find(ds)), role)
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
