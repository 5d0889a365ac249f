"""How a variable was made from a model's output, so that the truth can be treated alike.

The steps are kept as JSON in one attribute, which survives selections and files.
"""

import dataclasses
import datetime
import functools
import json
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xdef._conventions.times import HOUR
from xdef._conventions.units import GRAVITY
from xdef._conventions.variables import VARIABLES
from xdef._core.channel import Channel
from xdef._core.errors import InputError, one_line

ATTRIBUTE = "xdef_recipe"
# Each method of a window, with CF's word for it and what joins two values.
METHODS: dict[str, tuple[str, Callable[..., object]]] = {
    "sum": ("sum", np.add),
    "mean": ("mean", np.add),
    "min": ("minimum", np.minimum),
    "max": ("maximum", np.maximum),
}
Attributes = Mapping[Any, object]  # xarray's keys are Hashable, and a Field's are str


@dataclass(frozen=True)
class Window:
    """A statistic of the values ``every`` so many hours, within the ``hours`` up to each lead."""

    kind: ClassVar[str] = "window"
    method: str
    hours: float
    every: float

    @property
    def offsets(self) -> list[datetime.timedelta]:
        """How long before the window's end each of its values is."""
        return [back * self.every * HOUR for back in range(round(self.hours / self.every))]

    def combine(self, values: Iterable[xr.Variable]) -> xr.Variable:
        """NaN where any value is, since the rest would be another statistic."""
        join = functools.partial(xr.apply_ufunc, METHODS[self.method][1], dask="allowed")
        joined = functools.reduce(join, values)
        return joined / len(self.offsets) if self.method == "mean" else joined


@dataclass(frozen=True)
class WindSpeed:
    """``level`` is None where the variable's own coordinate gives it, or it is near the ground."""

    kind: ClassVar[str] = "wind_speed"
    units: ClassVar[str] = "m s-1"
    eastward: str
    level: float | None

    @property
    def northward(self) -> str:
        return self.eastward.replace("u_component", "v_component")

    def inputs(self, level: float | None) -> tuple[Channel, Channel]:
        level = self.level or level if VARIABLES[self.eastward].kind == "upper" else None
        return VARIABLES[self.eastward].channel(level), VARIABLES[self.northward].channel(level)

    def combine(self, eastward: xr.Variable, northward: xr.Variable) -> xr.Variable:
        return (eastward**2 + northward**2) ** 0.5


@dataclass(frozen=True)
class Thickness:
    kind: ClassVar[str] = "thickness"
    units: ClassVar[str] = "m"
    top: float
    bottom: float

    def inputs(self, level: float | None) -> tuple[Channel, Channel]:
        geopotential = VARIABLES["geopotential"]
        return geopotential.channel(self.top), geopotential.channel(self.bottom)

    def combine(self, top: xr.Variable, bottom: xr.Variable) -> xr.Variable:
        return (top - bottom) / GRAVITY


@dataclass(frozen=True)
class Interpolated:
    kind: ClassVar[str] = "at"
    method: str


@dataclass(frozen=True)
class Anomaly:
    """What was subtracted is the forecast's ``coordinate``. Later steps are applied to that too."""

    kind: ClassVar[str] = "anomaly"
    coordinate: str


Derivation = WindSpeed | Thickness
Step = Window | Derivation | Interpolated | Anomaly
_KINDS: dict[str, type[Step]] = {
    each.kind: each for each in (Window, WindSpeed, Thickness, Interpolated, Anomaly)
}


def steps_of(attrs: Attributes) -> list[Step]:
    try:
        records = json.loads(str(attrs.get(ATTRIBUTE, "[]")))
        return [_KINDS[record.pop("step")](**record) for record in records]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The attribute {ATTRIBUTE} is damaged ({one_line(error)}).") from error


def with_step(attrs: Attributes, step: Step) -> dict[Hashable, object]:
    """``attrs`` with one more step. An anomaly stays the last, since its coordinate moves along."""
    steps = sorted([*steps_of(attrs), step], key=lambda each: isinstance(each, Anomaly))
    records = [{"step": each.kind, **dataclasses.asdict(each)} for each in steps]
    return {**attrs, ATTRIBUTE: json.dumps(records)}


def history(attrs: Attributes) -> dict[Hashable, object]:
    """Those of ``attrs`` that say how a variable was made."""
    return {key: attrs[key] for key in (ATTRIBUTE, "cell_methods") if key in attrs}


def without_places(steps: Sequence[Step]) -> list[Step]:
    """The steps that change what a variable is, and not only where."""
    return [step for step in steps if not isinstance(step, Interpolated)]


def is_anomaly(attrs: Attributes) -> bool:
    return any(isinstance(step, Anomaly) for step in steps_of(attrs))


def in_words(steps: Sequence[Step]) -> str:
    words = [
        f"the {step.hours:g} h {step.method} of values {step.every:g} h apart"
        if isinstance(step, Window)
        else f"the {step.kind.replace('_', ' ')}"
        for step in without_places(steps)
    ]
    return ", then ".join(words) or "the plain values"
