"""Someone else's forecaster, as a function of Datasets."""

import datetime
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
import xarray as xr

from xdef._core.digest import digest_json
from xdef._core.errors import InputError, whole_number
from xdef._data.recognition import times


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
