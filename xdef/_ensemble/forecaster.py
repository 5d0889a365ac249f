"""Someone else's forecaster, as a function of Datasets."""

import datetime
import functools
import hashlib
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._core.errors import InputError, listing, whole_number
from xdef._core.grid import TOLERANCE
from xdef._data import axes, times
from xdef._data.fields import recognise
from xdef._data.layout import Layout
from xdef._data.times import Time
from xdef._ensemble.loop import Stepper

_ONE_AT_A_TIME = threading.RLock()  # nothing says that a foreign model is safe in threads


class Forecaster:
    """A deterministic forecaster with its own time step and history.

    Args:
        function: Maps a Dataset to the Dataset one step later. It is given the input's own names,
            units and grid, a ``member`` dimension and a ``time`` coordinate. The input's constants,
            such as orography, come along and need not be returned.
        step: How far ``function`` advances.
        history: How many states it takes. With more than one, ``time`` is a dimension, oldest
            first and one step apart. It still returns one state.
        variables: Those that it forecasts. By default, all of the input's.
        name: What calibrations and forecasts record. By default, the function's own.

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
        function: Callable[[xr.Dataset], xr.Dataset],
        step: str | datetime.timedelta | np.timedelta64 = "6h",
        history: int = 1,
        *,
        variables: Iterable[str] | None = None,
        name: str | None = None,
    ) -> None:
        if isinstance(function, torch.nn.Module | torch.export.ExportedProgram) and not hasattr(
            function, "input_coords"
        ):
            raise InputError(
                "A torch module needs its channels: wrap it with xdef.adapters.from_torch."
            )
        if hasattr(function, "input_coords"):
            raise InputError("Wrap an earth2studio model with xdef.adapters.from_earth2studio.")
        if not callable(function):
            raise InputError(f"A forecaster must be a function, not {type(function).__name__}.")
        self.function, self.step = function, times.duration(step, "step")
        if self.step < datetime.timedelta(minutes=1):
            raise InputError(f"step must be at least a minute, not {step!r}.")
        self.history = whole_number("history", history)
        if isinstance(variables, str):
            variables = [variables]
        self.variables = None if variables is None else tuple(variables)
        self.name = name or name_of(function)

    def __call__(self, ds: xr.Dataset) -> xr.Dataset:
        return self.function(ds)

    def __repr__(self) -> str:
        return f"<xdef.Forecaster {self._label}>"

    @property
    def _label(self) -> str:
        return f"{self.name} (step {self.step / times.HOUR:g} h, history {self.history})"

    def _layout(self, ds: xr.Dataset) -> Layout:
        """The state that a rollout carries for this forecaster."""
        return Layout.infer(ds, self.step, self.variables)

    def _stepper(self, ds: xr.Dataset, layout: Layout) -> Stepper:
        return FunctionStepper(self, ds, layout)


def as_forecaster(forecaster: Any, step: datetime.timedelta) -> Forecaster:
    return forecaster if isinstance(forecaster, Forecaster) else Forecaster(forecaster, step)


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
        return f"lambda-{hashlib.sha256(repr(spelling).encode()).hexdigest()[:6]}"
    return name


class FunctionStepper(Stepper):
    """Labels the loop's tensors for a function of Datasets, and checks what it returns."""

    def __init__(self, forecaster: Forecaster, ds: xr.Dataset, layout: Layout) -> None:
        super().__init__(layout.channels, layout.grid, forecaster.step, forecaster.history)
        self.function, self.layout, self.groups = forecaster.function, layout, layout.groups()
        carried = {field.name for field in layout.fields}
        constant = {f.name for f in recognise(ds, layout.source) if f.is_constant}
        names = [n for n in ds if n not in carried and (n in constant or "time" not in ds[n].dims)]
        first = dict.fromkeys({"time", axes.member_dimension(ds)} & set(ds.dims), 0)
        self.constants = {
            name: ds[name].isel(first, missing_dims="ignore").variable.compute() for name in names
        }
        template = layout.unpack(np.zeros((len(self.channels), *self.grid.shape)), self.groups, ())
        self.returned = Layout.match(template, self.channels, None, self.step)

    def __call__(self, window: Tensor, time: Time, members: Sequence[int]) -> Tensor:
        moments = [time - back * self.step for back in reversed(range(self.history))]
        values = window.detach().cpu().numpy().copy()  # the function may write into its input
        coords = {"member": list(members), "time": times.as_index(moments)}
        ds = self.layout.unpack(values, self.groups, ("member", "time"), coords)
        latest = ds.isel(time=-1)
        with _ONE_AT_A_TIME:
            result = self.function((latest if self.history == 1 else ds).assign(self.constants))
        if not isinstance(result, xr.Dataset):
            raise InputError(f"it returned a {type(result).__name__}, not a Dataset.")
        if missing := [name for name in latest if name not in result]:
            raise InputError(
                f"its output lacks {listing(missing)}. Select only what it forecasts, "
                "or name that with xdef.Forecaster(variables=...)."
            )
        conformed = xr.Dataset({name: _conform(result[name], latest[name]) for name in latest})
        return torch.from_numpy(self.returned.pack(conformed).values).to(window.device)


def _conform(array: xr.DataArray, like: xr.DataArray) -> xr.Variable:
    """``array`` with the dimensions of ``like``, each in its order."""
    array = array.squeeze(
        [dim for dim in array.dims if dim not in like.dims and array.sizes[dim] == 1]
    )
    if dict(array.sizes) != dict(like.sizes):
        raise InputError(f"{like.name} has the shape {dict(array.sizes)}, not {dict(like.sizes)}.")
    for dim in like.dims:
        if dim == "member" or dim not in array.coords or dim not in like.coords:
            continue
        found, wanted = array[dim].values, like[dim].values
        if not np.allclose(found, wanted, atol=TOLERANCE):
            order = np.argsort(found)[np.argsort(np.argsort(wanted))]
            if not np.allclose(found[order], wanted, atol=TOLERANCE):
                raise InputError(f"{like.name} came back on another {dim} than it was given.")
            array = array.isel({dim: order})
    return array.variable
