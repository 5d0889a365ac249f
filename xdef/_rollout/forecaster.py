"""`xdef.Forecaster`: the user's forecaster, as a function from a Dataset to the next Dataset.

The rollout loop works on tensors. At each step, `FunctionStepper` labels them as the user's own
data was labelled, calls the function, checks its result, and packs that into a tensor again.
"""

import collections
import copy
import datetime
import functools
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._conventions import coordinates, times
from xdef._conventions.contents import Contents
from xdef._conventions.fields import Field, recognise
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing, warn, whole_number
from xdef._core.files import digest_json
from xdef._core.grid import TOLERANCE
from xdef._packing.layout import Layout
from xdef._rollout.coefficients import Coefficients
from xdef._rollout.definition import fixed_definition
from xdef._rollout.stepper import ForecasterDescription, StepContext, Stepper, result_layout


class Forecaster:
    """A deterministic forecaster with its own time step and history.

    A plain function can be passed as ``forecaster=`` without this class. It is then taken to
    have the model's step, and to forecast all of the data's variables from one state.

    Args:
        function: Maps a Dataset to the Dataset one step later. Its input has the data's own names,
            units and grid, a ``member`` dimension and a ``time`` coordinate. The data's constants,
            such as orography, and any ``forcings`` are included, and need not be returned. Fields
            that it returns without being given them, such as precipitation, are kept.
        step: How far ``function`` advances, such as ``"6h"``.
        history: How many states it takes. With more than one, ``time`` is a dimension, with the
            states one step apart and the oldest first. It still returns one state.
        variables: The variables that it forecasts. By default, all of the data's.
        name: The name that calibrations and forecasts record. By default, the function's own.
            A calibration is trusted for any forecaster that you give the same name.
        carries_state: If true, the function is ``(ds, state) -> (ds, state)``, where ``state`` is
            anything that it wants to keep for a batch of members. It is None at their first step.

    Attributes:
        label: The name, step and history, by which a calibration recognises the forecaster.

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
        self._is_named = bool(name)

    def __call__(self, ds: xr.Dataset) -> xr.Dataset:
        """Take one unperturbed step.

        Args:
            ds: The state, or the last ``history`` states along ``time``.

        Returns:
            The state one step later. A function that carries a state starts without one.
        """
        return self.function(ds, None)[0] if self.carries_state else self.function(ds)

    def __repr__(self) -> str:
        return f"<xdef.Forecaster {self.label}>"

    @property
    def label(self) -> str:
        return f"{self.name} (step {self.step / times.HOUR:g} h, history {self.history})"

    def _fixed_parts(self) -> dict[str, Any]:
        """Return what a calibration recognises this forecaster by, besides its label."""
        return {"function": self.function}


def calibration_fingerprint(forecaster: Forecaster) -> str | None:
    """Return what tells a forecaster from others with its label.

    It is None if the user chose the name, which says that forecasters of that name are the same.
    """
    return None if forecaster._is_named else fixed_definition(forecaster)  # noqa: SLF001


def coefficients_of(forecaster: Forecaster | None) -> Coefficients:
    """Return a forecaster's coefficients as they are now, or none if the user chose its name."""
    is_checked = forecaster is not None and not forecaster._is_named  # noqa: SLF001
    return Coefficients.of(forecaster) if is_checked else Coefficients()


def name_of(function: Any) -> str:
    """Return a name for a callable that is the same in every process.

    The module is left out, since a script is ``__main__`` when run and has its own name when
    imported. Released calibrations and stores record these names, so they must not change.
    """
    if isinstance(function, functools.partial):
        arguments = [*function.args, *function.keywords.values()]
        plain = [repr(value) for value in arguments if isinstance(value, int | float | str)]
        return f"{name_of(function.func)}({', '.join(plain)})"
    name = str(getattr(function, "__qualname__", type(function).__qualname__))
    if name.endswith("<lambda>"):
        code = function.__code__
        constants = [value for value in code.co_consts if isinstance(value, int | float | str)]
        return f"lambda-{digest_json((code.co_names, constants))[:6]}"
    return name


class FunctionStepper(Stepper):
    """Steps with a function of Datasets.

    Args:
        forecaster: The function, with its history.
        others: The data's variables outside the state, from which the constants are taken.
        layout: How the data labels the state.
        forcings: How the user's forcings are labelled, if there are any.
    """

    def __init__(
        self, forecaster: Forecaster, others: Contents, layout: Layout, forcings: Layout | None
    ) -> None:
        super().__init__(
            ForecasterDescription.of(
                layout,
                history=forecaster.history,
                carries_state=forecaster.carries_state,
                outputs_known=False,
            )
        )
        self._function, self._layout, self._groups = forecaster.function, layout, layout.groups()
        # The forcings get the state's latitude and longitude, whichever names they came with.
        self._forcings = forcings and replace(forcings, source=layout.source)
        self._constants = _constants(others, forcings)
        self._data_attrs = {name: array.attrs for name, array in others.ds.items()}
        blank = np.broadcast_to(np.float32(0), (len(layout.channels), *layout.grid.shape))
        template = layout.unpack(blank, self._groups, ())
        # These two read the function's result, which holds only the levels that it was given.
        self._state_layout = Layout.match(template, layout.channels, None, layout.step)
        self.output_layout = self._state_layout
        self._memory = _RecycledMemory()

    def with_outputs(self, outputs: tuple[Field, ...]) -> "FunctionStepper":
        stepper = copy.copy(self)
        stepper.description = replace(self.description, outputs=outputs, outputs_known=True)
        stepper.output_layout = result_layout(self._state_layout, outputs)
        return stepper

    def __call__(self, window: Tensor, context: StepContext) -> Tensor:
        ds, latest = self._label(window, context)
        return self.pack(self._call_function(ds, latest, context), latest)

    def step_and_find_outputs(
        self, window: Tensor, context: StepContext
    ) -> tuple[Tensor, tuple[Field, ...]]:
        ds, latest = self._label(window, context)
        input_names = set(ds)  # noted first, since the function may add variables to its input
        result = self._call_function(ds, latest, context)
        new_variables = [result[name] for name in result if name not in input_names]
        outputs = tuple(field for array in new_variables for field in self._output_fields(array))
        return self.with_outputs(outputs).pack(result, latest), outputs

    def _label(self, window: Tensor, context: StepContext) -> tuple[xr.Dataset, xr.Dataset]:
        """Return the function's input, and its latest state without forcings or constants."""
        window_times = self.description.window_times(context.time)
        coords = {"member": list(context.members), "time": times.as_index(window_times)}
        ds = self._layout.unpack(window.detach().numpy(), self._groups, ("member", "time"), coords)
        latest = ds.isel(time=-1)
        if self._forcings is not None and context.forcings is not None:
            values = context.forcings.numpy()
            ds = ds.assign(self._forcings.unpack(values, self._forcings.groups(), ["time"]))
        if self.description.history == 1:
            ds = ds.isel(time=-1)
        return ds.assign(self._constants) if self._constants else ds, latest

    def _call_function(
        self, ds: xr.Dataset, latest: xr.Dataset, context: StepContext
    ) -> xr.Dataset:
        """Return the function's result, unless that lacks a variable of the state."""
        if not self.description.carries_state:
            result = self._function(ds)
        else:
            pair = self._function(ds, context.carried.get("state"))
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise InputError("it carries a state, so it must return a Dataset and that state.")
            result, context.carried["state"] = pair
        if not isinstance(result, xr.Dataset):
            raise InputError(f"it returned a {type(result).__name__}, not a Dataset.")
        if missing := [name for name in latest if name not in result]:
            raise InputError(
                f"its output lacks {listing(missing)}. Select only the variables that it "
                "forecasts, or name them with xdef.Forecaster(variables=...)."
            )
        return result

    def pack(self, result: xr.Dataset, latest: xr.Dataset) -> Tensor:
        """Return the state and the output-only fields of ``result`` as one tensor."""
        shapes = {name: dict(latest.variables[name].sizes) for name in latest}
        shared_sizes = {dim: latest.sizes[dim] for dim in ("member", *self._layout.output.dims)}
        for name in (field.name for field in self.description.outputs):
            if name not in result:
                raise InputError(f"its output lacks {name}, which its first step gave.")
            sizes = result.variables[name].sizes
            shapes[name] = {dim: sizes[dim] for dim in sizes if dim != "time"} | shared_sizes
        aligned = xr.Dataset(dict(_aligned_variables(result, shapes, latest)))
        return torch.from_numpy(self.output_layout.pack(aligned, allocate=self._memory).values)

    def _output_fields(self, array: xr.DataArray) -> Iterator[Field]:
        """Yield the fields of a variable that the function returned without being given it."""
        name, horizontal = array.name, self._state_layout.source
        if not set(horizontal.dims) <= set(array.dims):
            return
        # The data may have the same variable, with attributes that the function did not set.
        with_attrs = array.assign_attrs(self._data_attrs.get(name, {}) | array.attrs)
        fields = recognise(with_attrs.to_dataset(), horizontal)
        known_dims = {"member", *horizontal.dims, *(field.level_name for field in fields)}
        if extra := [dim for dim in array.dims if dim not in known_dims and array.sizes[dim] > 1]:
            warn(f"The forecaster's {name} is left out, since it varies along {listing(extra)}.")
            return
        for field in fields:
            if not (field.is_constant and "member" not in array.dims):
                yield _as_unknown_variable(field) if self._has_inherited_attrs(field) else field

    def _has_inherited_attrs(self, field: Field) -> bool:
        """Say whether a new field was recognised by attributes that belong to another.

        xarray keeps attributes through arithmetic, so ``ds["z500"] + 1`` still looks like z500.
        """
        if any(field.channel.key == channel.key for channel in self.description.channels):
            return True
        try:
            result_layout(self._state_layout, [field]).conversions  # noqa: B018
        except InputError:  # its units do not suit the variable that its name suggests
            return True
        return False


class _RecycledMemory:
    """Allocates as ``np.empty`` does, but reuses an earlier array once nothing refers to it.

    The system hands over new memory page by page, which can take ten times as long as filling it.
    A state is never reused while the user's function keeps any view of it.
    """

    def __init__(self) -> None:
        self._free: collections.deque[np.ndarray] = collections.deque(maxlen=1)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _RecycledMemory, ()

    def __call__(self, shape: tuple[int, ...], dtype: str) -> np.ndarray:
        memory = self._free.pop() if self._free else None
        if memory is None or (memory.shape, memory.dtype) != (shape, dtype):
            memory = np.empty(shape, dtype)
        # Through the buffer protocol, so that every view keeps this very array alive.
        array = np.asarray(memory.data)
        weakref.finalize(array, self._free.append, memory)
        return array


def _as_unknown_variable(field: Field) -> Field:
    """Return ``field`` under its own name and units, with no meaning attached to them."""
    name, level = str(field.name), field.channel.level if field.level_axis is not None else None
    label = name if level is None else f"{name}{level:g}"
    return replace(field, channel=Channel(label, name, level, field.units))


def _constants(others: Contents, forcings: Layout | None) -> dict[Hashable, xr.Variable]:
    """Return the variables that are passed unchanged at each step, less the prescribed ones."""
    constant = {field.name for field in others.fields if field.is_constant}
    prescribed = {field.name for field in forcings.fields} if forcings else set()
    ds, first = others.ds, coordinates.first_state(others.ds)
    return {
        name: first[name].variable.compute()
        for name in ds
        if name not in prescribed and (name in constant or "time" not in ds[name].dims)
    }


def _aligned_variables(
    result: xr.Dataset, shapes: Mapping[Hashable, Mapping[Hashable, int]], state: xr.Dataset
) -> Iterator[tuple[Hashable, xr.Variable]]:
    """Yield the variables of ``result`` with ``shapes``, and each axis ordered as in ``state``."""
    orders: dict[Hashable, np.ndarray | None] = {"member": None}
    for name, sizes in shapes.items():
        variable = result.variables[name].to_base_variable()
        if extra := [dim for dim, size in variable.sizes.items() if dim not in sizes and size == 1]:
            variable = variable.squeeze(extra)
        if name not in state and "member" not in variable.dims:
            variable = variable.set_dims({"member": sizes["member"], **variable.sizes})
        if dict(variable.sizes) != sizes:
            raise InputError(f"{name} has the shape {dict(variable.sizes)}, not {sizes}.")
        for dim in sizes:
            if dim not in orders:
                orders[dim] = _restoring_order(result, state, dim, name)
            if (order := orders[dim]) is not None:
                variable = variable.isel({dim: order})
        yield name, variable


def _restoring_order(
    result: xr.Dataset, state: xr.Dataset, dim: Hashable, name: Hashable
) -> np.ndarray | None:
    """Return the indices that order ``dim`` of ``result`` as in ``state``, or None if it is so."""
    if dim not in result.variables or dim not in state.variables:
        return None
    found, expected = result.variables[dim].values, state.variables[dim].values
    if found.shape != expected.shape or np.allclose(found, expected, atol=TOLERANCE):
        return None
    order = np.argsort(found)[np.argsort(np.argsort(expected))]
    if not np.allclose(found[order], expected, atol=TOLERANCE):
        raise InputError(f"{name} came back on another {dim} than it was given.")
    return order
