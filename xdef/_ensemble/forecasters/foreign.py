"""Binds someone else's forecaster, in whichever form it came, to the data."""

import datetime
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import xarray as xr

from xdef._core.errors import InputError
from xdef._data.packing.layout import Layout
from xdef._data.recognition import axes
from xdef._data.recognition.fields import Field, choose, recognise
from xdef._ensemble.forecasters.forecaster import Forecaster
from xdef._ensemble.forecasters.function import FunctionStepper
from xdef._ensemble.forecasters.reference import RebuiltStepper, Reference
from xdef._ensemble.forecasters.stepper import Stepper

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
        held = recognise(ds, axes.Horizontal.find(ds))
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
    member = axes.member_dimension(ds)
    first = {"time": slice(1)} | ({} if member is None else {str(member): 0})
    return others.isel(first, missing_dims="ignore")


def _imported(
    reference: Reference, ds: xr.Dataset, layout: Layout, prescribed: Layout | None
) -> Stepper:
    found: Any = reference.load()
    return Foreign.of(found, lambda: layout.step).stepper(ds, layout, prescribed)
