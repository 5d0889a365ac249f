"""Labels the loop's tensors for a function of Datasets, and checks what it returns.

Someone else's forecaster, as a function of Datasets.
"""

import datetime
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._conventions import coordinates, times
from xdef._conventions.fields import Field, recognise
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, warn, whole_number
from xdef._core.files import digest_json
from xdef._core.grid import TOLERANCE
from xdef._packing.layout import Layout
from xdef._rollout.stepper import Call, Stepper, with_outputs


class Forecaster:
    """A deterministic forecaster with its own time step and history.

    Args:
        function: Maps a Dataset to the Dataset one step later. It is given the input's own names,
            units and grid, a ``member`` dimension and a ``time`` coordinate. The input's constants,
            such as orography, and any ``forcings`` come along and need not be returned. Fields
            that it returns without being given them, such as precipitation, are kept.
        step: How far ``function`` advances.
        history: How many states it takes. With more than one, ``time`` is a dimension, oldest
            first and one step apart. It still returns one state.
        variables: Those that it forecasts. By default, all of the input's.
        name: What calibrations and forecasts record. By default, the function's own.
        carries_state: The function is ``(ds, state) -> (ds, state)``. Its own ``state`` of a batch
            of members is None at their first step, and comes back to it at the next.

    Attributes:
        label: Its name, step and history, by which a calibration knows it.

    Examples:
        >>> def drift_east(ds):
        ...     return ds.roll(longitude=1)
        >>> ds = xdef.open_dataset("era5-sample")
        >>> daily = xdef.Forecaster(drift_east, step="24h")
        >>> ds.defens.rollout(steps=2, members=1, forecaster=daily, perturber="none").sizes["lead"]
        2
    """

    def __init__(
        self,
        function: Callable[..., Any],
        step: str | datetime.timedelta | np.timedelta64 = "6h",
        history: int = 1,
        *,
        variables: Iterable[str] | None = None,
        name: str | None = None,
        carries_state: bool = False,
    ) -> None:
        if hasattr(function, "input_coords"):
            raise InputError("Wrap an earth2studio model with xdef.adapters.from_earth2studio.")
        if isinstance(function, torch.nn.Module | torch.export.ExportedProgram):
            raise InputError(
                "A torch module needs its channels: wrap it with xdef.adapters.from_torch."
            )
        if not callable(function):
            raise InputError(f"A forecaster must be a function, not {type(function).__name__}.")
        self.function, self.step = function, times.duration(step, "step")
        if self.step < datetime.timedelta(minutes=1):
            raise InputError(f"step must be at least a minute, not {step!r}.")
        self.history = whole_number("history", history)
        if isinstance(variables, str):
            variables = [variables]
        self.variables = None if variables is None else tuple(variables)
        self.name, self.carries_state = name or name_of(function), bool(carries_state)

    def __call__(self, ds: xr.Dataset) -> xr.Dataset:
        return self.function(ds, None)[0] if self.carries_state else self.function(ds)

    def __repr__(self) -> str:
        return f"<xdef.Forecaster {self.label}>"

    @property
    def label(self) -> str:
        return f"{self.name} (step {self.step / times.HOUR:g} h, history {self.history})"


def name_of(function: Any) -> str:
    """A name that is the same in every process. It leaves out the module, which may be a script."""
    if isinstance(function, functools.partial):
        given = [*function.args, *function.keywords.values()]
        plain = [repr(value) for value in given if isinstance(value, int | float | str)]
        return f"{name_of(function.func)}({', '.join(plain)})"
    name = str(getattr(function, "__qualname__", type(function).__qualname__))
    if name.endswith("<lambda>"):
        code = function.__code__
        spelling = (code.co_names, [c for c in code.co_consts if isinstance(c, int | float | str)])
        return f"lambda-{digest_json(spelling)[:6]}"
    return name


class FunctionStepper(Stepper):
    def __init__(
        self, forecaster: Forecaster, ds: xr.Dataset, layout: Layout, prescribed: Layout | None
    ) -> None:
        super().__init__(layout.channels, layout.grid, layout.step, forecaster.history)
        self.function, self.carries_state = forecaster.function, forecaster.carries_state
        self.layout, self.groups, self.outputs = layout, layout.groups(), None
        # Spelled with the state's axes, whichever the forcings came with.
        self.prescribed = prescribed and replace(prescribed, source=layout.source)
        self.constants = _constants(ds, layout, prescribed)
        self.known_attrs = {name: array.attrs for name, array in ds.items()}
        blank = np.broadcast_to(np.float32(0), (len(self.channels), *self.grid.shape))
        template = layout.unpack(blank, self.groups, ())
        self.reader = Layout.match(template, self.channels, None, self.step)

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        moments = [call.time - back * self.step for back in reversed(range(self.history))]
        coords = {"member": list(call.members), "time": times.as_index(moments)}
        ds = self.layout.unpack(window.detach().numpy(), self.groups, ("member", "time"), coords)
        latest = ds.isel(time=-1)
        if self.prescribed is not None and call.prescribed is not None:
            values = call.prescribed.numpy()
            ds = ds.assign(self.prescribed.unpack(values, self.prescribed.groups(), ["time"]))
        given = ds.isel(time=-1) if self.history == 1 else ds
        given = given.assign(self.constants) if self.constants else given
        taken = set(given)  # before the function can add to it
        result = self._result(given, call)
        if missing := [name for name in latest if name not in result]:
            raise InputError(
                f"its output lacks {listing(missing)}. Select only what it forecasts, "
                "or name that with xdef.Forecaster(variables=...)."
            )
        if self.outputs is None:
            made = [name for name in result if name not in taken]
            self.outputs = tuple(f for name in made for f in self._fields(result[name]))
        wanted = {name: dict(latest.variables[name].sizes) for name in latest}
        for name in (field.name for field in self.outputs):
            if name not in result:
                raise InputError(f"its output lacks {name}, which its first step gave.")
            own = {dim: size for dim, size in result.variables[name].sizes.items() if dim != "time"}
            wanted[name] = own | {
                dim: latest.sizes[dim] for dim in ("member", *self.layout.output.dims)
            }
        conformed = xr.Dataset(dict(_conformed(result, wanted, latest)))
        return torch.from_numpy(self._reader_with_outputs.pack(conformed).values)

    @cached_property
    def _reader_with_outputs(self) -> Layout:
        return with_outputs(self.reader, self.outputs or ())

    def _result(self, given: xr.Dataset, call: Call) -> xr.Dataset:
        if not self.carries_state:
            result = self.function(given)
        else:
            pair = self.function(given, call.carried.get("state"))
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise InputError("it carries a state, so it must return a Dataset and that state.")
            result, call.carried["state"] = pair
        if not isinstance(result, xr.Dataset):
            raise InputError(f"it returned a {type(result).__name__}, not a Dataset.")
        return result

    def _fields(self, array: xr.DataArray) -> Iterator[Field]:
        """Those of a variable that the function made, which the data may know better."""
        name, source = array.name, self.reader.source
        if not set(source.dims) <= set(array.dims):
            return
        described = array.assign_attrs(self.known_attrs.get(name, {}) | array.attrs)
        fields = recognise(described.to_dataset(), source)
        levels = {field.level_name for field in fields}
        others = [d for d in array.dims if d not in {"member", *source.dims, *levels}]
        if long := [dim for dim in others if array.sizes[dim] > 1]:
            warn(f"The forecaster's {name} is left out, since it varies along {listing(long)}.")
            return
        for field in fields:
            if not (field.is_constant and "member" not in array.dims):
                yield field if self._is_what_it_seems(field) else _unrecognised(field)

    def _is_what_it_seems(self, field: Field) -> bool:
        """Arithmetic on a field of the state leaves that field's name and units on the result."""
        if any(field.channel.key == channel.key for channel in self.channels):
            return False
        try:
            with_outputs(self.reader, [field]).conversions  # noqa: B018
        except InputError:
            return False
        return True


def _unrecognised(field: Field) -> Field:
    name, level = str(field.name), field.channel.level if field.level_axis is not None else None
    label = name if level is None else f"{name}{level:g}"
    return replace(field, channel=Channel(label, name, level, field.units))


def _constants(
    ds: xr.Dataset, layout: Layout, prescribed: Layout | None
) -> dict[Hashable, xr.Variable]:
    """What comes along with each state, unless the forcings prescribe it."""
    constant = {field.name for field in recognise(ds, layout.source) if field.is_constant}
    replaced = {field.name for field in prescribed.fields} if prescribed else set()
    first = coordinates.first_state(ds)
    return {
        name: first[name].variable.compute()
        for name in ds
        if name not in replaced and (name in constant or "time" not in ds[name].dims)
    }


def _conformed(
    result: xr.Dataset, wanted: Mapping[Hashable, Mapping[Hashable, int]], given: xr.Dataset
) -> Iterator[tuple[Hashable, xr.Variable]]:
    """The ``wanted`` variables at their sizes, with each axis in the order that it was given in."""
    orders: dict[Hashable, np.ndarray | None] = {"member": None}
    for name, sizes in wanted.items():
        variable = result.variables[name].to_base_variable()
        if spare := [dim for dim, size in variable.sizes.items() if dim not in sizes and size == 1]:
            variable = variable.squeeze(spare)
        if name not in given and "member" not in variable.dims:
            variable = variable.set_dims({"member": sizes["member"], **variable.sizes})
        if dict(variable.sizes) != sizes:
            raise InputError(f"{name} has the shape {dict(variable.sizes)}, not {sizes}.")
        for dim in sizes:
            if dim not in orders:
                orders[dim] = _order(result, given, dim, name)
            if (order := orders[dim]) is not None:
                variable = variable.isel({dim: order})
        yield name, variable


def _order(
    result: xr.Dataset, given: xr.Dataset, dim: Hashable, name: Hashable
) -> np.ndarray | None:
    """What puts the result's ``dim`` back as it was given, or None if it is so already."""
    if dim not in result.variables or dim not in given.variables:
        return None
    found, wanted = result.variables[dim].values, given.variables[dim].values
    if found.shape != wanted.shape or np.allclose(found, wanted, atol=TOLERANCE):
        return None
    order = np.argsort(found)[np.argsort(np.argsort(wanted))]
    if not np.allclose(found[order], wanted, atol=TOLERANCE):
        raise InputError(f"{name} came back on another {dim} than it was given.")
    return order
