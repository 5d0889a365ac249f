"""Maps the channels of a rollout to the inputs and outputs of an external model.

An external model has its own names, units, order of fields and orientation of the grid.

- A `ModelField` is one field as the model names it.
- A `FieldLink` says which plane of the rollout that field is, and how their units differ.
- A `ChannelMap` holds the links of all of a model's fields, and copies values along them.
- A `GridOrder` flips or rolls planes between the rollout's grid and the model's.

A *plane* is one field over latitude and longitude. Planes are copied one at a time, so that no
temporary array is as large as a state.
"""

import datetime
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from xdef._conventions import coordinates, intervals
from xdef._conventions.contents import Contents
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.fields import Field, as_published, named
from xdef._conventions.variables import VARIABLES, resolve
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, unknown
from xdef._core.files import reading
from xdef._core.grid import TOLERANCE, Grid
from xdef._core.remap import Regridding, Reordering
from xdef._packing import checks
from xdef._packing.layout import Layout
from xdef._rollout.transfers import DeviceConstant, TensorSelection

# Names and units


@dataclass(frozen=True)
class ModelField:
    """One field that an external model takes or returns.

    Attributes:
        label: The model's name for it.
        alias: A name for the same field that xdef recognises. For example, earth2studio's ``u10``
            is xdef's ``u10hPa``. If it is None, only a variable named ``label`` matches.
        units: The model's units. By default, those that published models use for the field.
        period: The interval of a total that is not over the model's step.
    """

    label: str
    alias: str | None
    units: str | None = None
    period: datetime.timedelta | None = None

    def find(self, fields: Sequence[Field]) -> Field | None:
        """Return the one among the data's ``fields`` that is this field, if there is one."""
        found = [] if self.alias is None else named(fields, self.alias)
        found = found or [
            field
            for field in fields
            if field.name == self.label
            and field.level_index is None
            and (self.alias is None or field.channel.variable not in VARIABLES)
        ]
        if len({field.channel.key for field in found}) > 1:
            names = listing(field.channel.name for field in found)
            raise InputError(
                f"Each of channels must name one field, but {self.label} picks {names}."
            )
        return found[0] if found else None

    def units_for(self, field: Field) -> str:
        """Return the units in which the model takes ``field``. Unknown variables keep theirs."""
        if self.units is not None:
            return self.units
        variable = VARIABLES.get(field.channel.variable)
        return variable.units if variable else as_published(field).units or field.units

    def as_output(self) -> Field:
        """Return this field as a forecast labels it, when it is output-only."""
        variable, level = resolve(self.alias).if_standardised if self.alias else (None, None)
        if variable is None or (variable.kind == "upper" and level is None):
            channel = Channel(self.label, self.label, None, "", self.period is not None)
            field = Field(channel, self.label)
        else:
            channel = variable.channel(level)
            is_misleading = resolve(self.label).if_standardised != (variable, level)
            field = Field(channel, channel.name if is_misleading else self.label)
        units = self.units_for(field)
        attrs = {"units": units} if units else {}
        if self.period is not None:
            attrs = intervals.with_period(attrs, self.period)
        return replace(field, channel=replace(channel, units=units), attrs=attrs)


def find_all(model_fields: Sequence[ModelField], fields: Sequence[Field], role: str) -> list[Field]:
    """Find each of ``model_fields`` among ``fields``, which a message calls the ``role``."""
    found = [model_field.find(fields) for model_field in model_fields]
    pairs = zip(model_fields, found, strict=True)
    if missing := [model_field.label for model_field, field in pairs if field is None]:
        names = dict.fromkeys(name for f in fields for name in (f.name, f.channel.name))
        hint = unknown("variable", missing[0], names)
        raise InputError(f"The forecaster takes {listing(missing)}, which the {role} lacks. {hint}")
    return [field for field in found if field is not None]


# Grids

PlaneTransform = Callable[[Tensor], Tensor]  # acts on the last two axes
_NEGLIGIBLE_AREA = 1e-9  # of a cell; an overlap this small is only rounding


@dataclass(frozen=True)
class GridOrder:
    """The order of a model's grid points, relative to the rollout's.

    The rollout has latitude ascending and longitude eastward. ``shape`` is the model's.
    """

    to_model: PlaneTransform
    to_state: PlaneTransform
    shape: tuple[int, int]

    @classmethod
    def of(cls, grid: Grid, north_first: bool) -> "GridOrder":
        """Return the order of a model that takes ``grid``, perhaps with latitude descending."""
        rows, columns = (np.arange(size) for size in grid.shape)
        flip = TensorSelection.of_planes(Reordering(rows[::-1] if north_first else rows, columns))
        return cls(flip, flip, grid.shape)

    @classmethod
    def matching(cls, grid: Grid, axes: Horizontal) -> "GridOrder | None":
        """Return the order of a model's ``axes``, or None if they are not the points of ``grid``.

        The model may lack the row at a pole. That row comes back as a copy of its neighbour.
        """
        latitude, longitude = axes.latitude.values, axes.longitude.values
        # The distances from each of the model's rows or columns to each of the grid's.
        north = np.abs(np.subtract.outer(latitude, grid.latitude))
        east = np.abs((np.subtract.outer(longitude, grid.longitude) + 180) % 360 - 180)
        missing_rows = np.abs(grid.latitude)[north.min(0) > TOLERANCE]
        worst_distance = max(north.min(1).max(), east.min(1).max(), east.min(0).max())
        if worst_distance > TOLERANCE or (missing_rows < 90 - TOLERANCE).any():
            return None
        shape = len(latitude), len(longitude)
        to_model = TensorSelection.of_planes(Reordering(north.argmin(1), east.argmin(1)))
        to_state = TensorSelection.of_planes(Reordering(north.argmin(0), east.argmin(0)))
        return cls(to_model, to_state, shape)


class AreaAverage:
    """Averages planes of ``grid`` onto ``axes``, for an input that has a grid of its own.

    At the edge of a mask, a cell gets the mean of its valid points.
    """

    def __init__(self, grid: Grid, axes: Horizontal) -> None:
        regridding = Regridding.conservative(grid, axes.grid).then(axes.to_user_order)
        self._rows, self._columns = (
            DeviceConstant(torch.from_numpy(each)) for each in (regridding.rows, regridding.columns)
        )

    def __call__(self, planes: Tensor) -> Tensor:
        rows, columns = self._rows.on(planes.device), self._columns.on(planes.device)
        valid = planes.isfinite()
        total, area = (rows @ x.double() @ columns.T for x in (planes.where(valid, 0), valid))
        return (total / area.where(area > _NEGLIGIBLE_AREA, torch.nan)).to(planes.dtype)


# Copying values


@dataclass(frozen=True)
class FieldLink:
    """A model's field equals ``scale * plane + offset``, for the plane ``index`` of ``origin``.

    The index of an output-only field is its position in a step's result.
    """

    origin: Literal["state", "forcings", "constants", "outputs"]
    index: int
    scale: float = 1.0
    offset: float = 0.0

    def send(self, plane: Tensor, out: Tensor) -> None:
        """Copy a plane of the rollout to ``out``, in the model's units."""
        out.copy_(plane)
        if (self.scale, self.offset) != (1, 0):
            out.mul_(self.scale).add_(self.offset)

    def to_rollout_units(self, plane: Tensor) -> None:
        """Convert a plane from the model's units, in place."""
        if (self.scale, self.offset) != (1, 0):
            plane.sub_(self.offset).div_(self.scale)


class ChannelMap:
    """Links every field of a model to a plane of the rollout.

    Args:
        others: The data's variables outside the state.
        layout: The layout of the state.
        prescribed: The layout of the user's ``forcings``, if there are any.
        inputs: The model's state. Each comes from the rollout's state, or else is prescribed.
        forcings: Its other inputs. Each is prescribed, or else is a constant in ``others``.
        returned: The fields that it returns.

    Attributes:
        inputs: The link of each of ``inputs``. Likewise ``forcings`` and ``returned``.
        outputs: The returned fields that are not in the state.
        input_only: The positions of the state's channels that the model does not return.
    """

    def __init__(
        self,
        others: Contents,
        layout: Layout,
        prescribed: Layout | None,
        inputs: Sequence[ModelField],
        forcings: Sequence[ModelField],
        returned: Sequence[ModelField],
    ) -> None:
        self.inputs = [_input_link(field, layout, prescribed) for field in inputs]
        links = [_link("forcings", field, prescribed) for field in forcings]
        constant = [field for field, link in zip(forcings, links, strict=True) if link is None]
        planes, constant_links = _constants_in_data(constant, others, layout)
        self._constants = DeviceConstant(planes)
        self.forcings = [link or constant_links.pop(0) for link in links]
        if prescribed and all(link.origin != "forcings" for link in self.inputs + self.forcings):
            names = listing(channel.name for channel in prescribed.channels)
            raise InputError(f"The forecaster takes none of the forcings, which are {names}.")

        by_label = {field.label: link for field, link in zip(inputs, self.inputs, strict=True)}
        self.returned: list[FieldLink] = []
        self.outputs: tuple[Field, ...] = ()
        for field in returned:
            link = by_label.get(field.label) or _link("state", field, layout)
            if link is None:
                link = FieldLink("outputs", len(layout.channels) + len(self.outputs))
                self.outputs += (field.as_output(),)
            self.returned.append(link)
        forecast = {link.index for link in self.returned if link.origin == "state"}
        self.input_only = tuple(sorted(set(range(len(layout.channels))) - forecast))

    def plane(self, link: FieldLink, states: Tensor, forcings: Tensor | None) -> Tensor:
        """Return a link's plane. Both tensors end in ``(field, latitude, longitude)``."""
        if link.origin == "constants":
            return self._constants.on(states.device)[link.index]
        source = states if link.origin == "state" else forcings
        if source is None:
            raise InputError("it needs its forcings at a step for which none were read.")
        return source[..., link.index, :, :]

    def send(
        self,
        links: Sequence[FieldLink],
        states: Tensor,
        forcings: Tensor | None,
        to_model: PlaneTransform,
        out: Tensor,
    ) -> None:
        """Fill ``out``, which has one field for each of ``links``, with the model's input."""
        for position, link in enumerate(links):
            link.send(to_model(self.plane(link, states, forcings)), out[..., position, :, :])

    def result_buffer(self, latest: Tensor) -> Tensor:
        """Return a tensor for a step's result, with the input-only channels already in it.

        That is the ``latest`` state itself, unless there are output-only fields or gradients.
        """
        if not self.outputs and not latest.requires_grad:
            return latest
        members, channels, *grid = latest.shape
        result = latest.new_empty(members, channels + len(self.outputs), *grid)
        for position in self.input_only:
            result[:, position] = latest[:, position]
        return result

    def receive(self, planes: Sequence[Tensor], to_state: PlaneTransform, result: Tensor) -> None:
        """Copy the model's returned ``planes`` to ``result``, except for prescribed fields."""
        for link, plane in zip(self.returned, planes, strict=True):
            if link.origin != "forcings":
                link.to_rollout_units(result[:, link.index].copy_(to_state(plane)))


def _link(
    origin: Literal["state", "forcings", "constants"],
    model_field: ModelField,
    layout: Layout | None,
) -> FieldLink | None:
    """Link ``model_field`` to its channel in ``layout``, if that has it."""
    if layout is None or (field := model_field.find(layout.fields)) is None:
        return None
    index = next(index for index, each in enumerate(layout.fields) if each is field)
    units = layout.channels[index].units or field.units
    return FieldLink(
        origin, index, *field.conversion(units, model_field.units_for(field), layout.step)
    )


def _input_link(model_field: ModelField, layout: Layout, prescribed: Layout | None) -> FieldLink:
    link = _link("state", model_field, layout) or _link("forcings", model_field, prescribed)
    assert link is not None, model_field  # the state's layout was made from these fields
    return link


def read_constants(
    model_fields: Sequence[ModelField], data: Contents, layout: Layout, role: str
) -> tuple[Tensor, list[FieldLink]]:
    """Read ``model_fields`` at the first time of ``data``, on the grid of ``layout``."""
    data = data.with_data(coordinates.first_state(data.ds))
    fields = find_all(model_fields, data.fields, role)
    channels = [as_published(field) for field in fields]
    constants = Layout.match(data, channels, layout.grid, layout.step, role)
    with reading(f"the {role}"):
        planes = constants.pack(data.ds).values
    checks.require_plausible(planes, constants, f"the {role}")
    links = (_link("constants", field, constants) for field in model_fields)
    return torch.from_numpy(planes), [link for link in links if link]


def _constants_in_data(
    model_fields: Sequence[ModelField], data: Contents, layout: Layout
) -> tuple[Tensor, list[FieldLink]]:
    """Read ``model_fields`` from ``data``, and refuse any that varies with time there."""
    if not model_fields:
        return torch.from_numpy(np.empty((0, *layout.grid.shape), "float32")), []
    constant = [f for f in data.fields if f.is_constant or "time" not in data.ds[f.name].dims]
    if missing := [field.label for field in model_fields if field.find(constant) is None]:
        raise InputError(
            f"The forecaster needs {listing(missing)} through the forecast. Give that in a "
            "rollout's forcings=, or in the data with no time if it is constant."
        )
    return read_constants(model_fields, data.only(f.name for f in constant), layout, "data")
