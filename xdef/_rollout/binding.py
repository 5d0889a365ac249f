"""Binds someone else's forecaster, in whichever form it came, to the data.

A forecaster that is named as ``module:name``, and imported wherever it has to run.
"""

import datetime
import functools
import importlib
import operator
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import torch
import xarray as xr
from torch import Tensor

from xdef._conventions import coordinates
from xdef._conventions.fields import Field, choose, recognise
from xdef._core.errors import InputError, MissingExtraError, one_line
from xdef._packing.layout import Layout
from xdef._rollout.forecaster import Forecaster, FunctionStepper
from xdef._rollout.stepper import Call, Stepper


@dataclass(frozen=True)
class Reference:
    folder: Path  # searched first, as by python -m, which an installed script or a worker lacks
    module: str
    name: str

    @classmethod
    def parse(cls, text: str) -> "Reference":
        module, _, name = text.rpartition(":")
        if not module or not name:
            raise InputError(f"A forecaster that is given as text is MODULE:NAME, not {text!r}.")
        if module.endswith(".py"):
            return cls(Path(module).resolve().parent, Path(module).stem, name)
        return cls(Path.cwd(), module, name)

    def load(self) -> object:
        if str(self.folder) not in sys.path:
            sys.path.insert(0, str(self.folder))
        try:
            module = importlib.import_module(self.module)
        except (ImportError, TypeError) as error:
            raise MissingExtraError(
                f"Cannot import the forecaster {self.module}:{self.name}: {one_line(error)}."
            ) from error
        try:
            return operator.attrgetter(self.name)(module)
        except AttributeError as error:
            raise InputError(f"The module {self.module} has no {self.name}.") from error


class RebuiltStepper(Stepper):
    """Travels as ``build`` alone, which makes it again in each process that takes a step."""

    def __init__(self, build: Callable[[], Stepper]) -> None:
        self._build = build
        for name in Stepper.DESCRIPTION:
            setattr(self, name, getattr(self._real, name))

    @cached_property
    def _real(self) -> Stepper:
        return self._build()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_real"}

    def place(self, device: torch.device) -> torch.device:
        return self._real.place(device)

    def __call__(self, window: Tensor, call: Call) -> Tensor:
        self._real.outputs = self.outputs
        state = self._real(window, call)
        self.outputs = self._real.outputs
        return state


ForecasterSource: TypeAlias = Forecaster | Callable[..., Any] | str


class TensorForecaster(Forecaster):
    """One whose model takes tensors, so that the loop need not label them."""

    def layout(self, ds: xr.Dataset, prescribed: Layout | None) -> Layout:
        """Where ``ds`` keeps the state that a rollout carries."""
        return state_layout(self, ds, prescribed)

    def stepper(self, ds: xr.Dataset, layout: Layout, prescribed: Layout | None) -> Stepper:
        """``ds`` holds the data's other variables, at its first time."""
        raise NotImplementedError


@dataclass(frozen=True)
class Foreign:
    forecaster: Forecaster
    reference: Reference | None = None  # where it was imported from

    @classmethod
    def of(cls, given: ForecasterSource, step: Callable[[], datetime.timedelta]) -> "Foreign":
        """``step`` gives that of a plain function."""
        reference = Reference.parse(given) if isinstance(given, str) else None
        found: Any = reference.load() if reference else given
        return cls(found if isinstance(found, Forecaster) else Forecaster(found, step()), reference)

    def layout(self, ds: xr.Dataset, prescribed: Layout | None) -> Layout:
        if isinstance(self.forecaster, TensorForecaster):
            return self.forecaster.layout(ds, prescribed)
        return state_layout(self.forecaster, ds, prescribed)

    def stepper(self, ds: xr.Dataset, layout: Layout, prescribed: Layout | None) -> Stepper:
        others = _beside_the_state(ds, layout)
        if self.reference is not None:
            return RebuiltStepper(
                functools.partial(_imported, self.reference, others, layout, prescribed)
            )
        if isinstance(self.forecaster, TensorForecaster):
            return self.forecaster.stepper(others, layout, prescribed)
        return FunctionStepper(self.forecaster, others, layout, prescribed)


def label_of(foreign: Foreign | None) -> str:
    """What calibrations and forecasts record of the forecaster that they were made with."""
    return "its own U-Net" if foreign is None else foreign.forecaster.label


def state_layout(forecaster: Forecaster, ds: xr.Dataset, prescribed: Layout | None) -> Layout:
    """That of the forecaster's variables, less those that are prescribed."""
    names = forecaster.variables
    if prescribed is None:
        return Layout.infer(ds, forecaster.step, names)
    if names is not None:
        held = recognise(ds, coordinates.Horizontal.find(ds))
        names = tuple(n for n in names if _picks(n, held) or not _picks(n, prescribed.fields))
    layout = Layout.infer(ds, forecaster.step, names or None)
    given = {channel.key for channel in prescribed.channels}
    free = [index for index, channel in enumerate(layout.channels) if channel.key not in given]
    if not free or names == ():
        raise InputError("The forcings hold every field, which leaves none to forecast.")
    return layout.take(free)


def _picks(name: str, fields: Sequence[Field]) -> bool:
    try:
        return bool(choose(fields, name))
    except InputError:
        return False


def _beside_the_state(ds: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Small enough to send to a worker. What had a time keeps that dimension."""
    others = ds.drop_vars({field.name for field in layout.fields}, errors="ignore")
    member = coordinates.member_dimension(ds)
    first = {"time": slice(1)} | ({} if member is None else {str(member): 0})
    return others.isel(first, missing_dims="ignore")


def _imported(
    reference: Reference, ds: xr.Dataset, layout: Layout, prescribed: Layout | None
) -> Stepper:
    found: Any = reference.load()
    return Foreign.of(found, lambda: layout.step).stepper(ds, layout, prescribed)
