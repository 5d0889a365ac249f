"""The post-processing steps that made a variable from a model's output.

`aggregate`, `derive` and `at` each record a step in the variable's attribute ``xdef_recipe``, as
JSON, which survives selections and files. Verification reads the steps and applies the same ones to
the truth, so that a daily maximum of wind speed is scored against a daily maximum of wind speed::

    [{"step": "wind_speed", "eastward": "10m_u_component_of_wind", "level": null},
     {"step": "window", "method": "max", "hours": 24.0, "every": 6.0}]

Released files hold this attribute, so each step's ``kind`` and the names of its fields are fixed.

The module ends with the arithmetic that averages and subtracts directions as angles.
"""

import dataclasses
import functools
import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xdef._conventions import intervals
from xdef._conventions.fields import Field
from xdef._conventions.time_coordinates import as_timedelta, later
from xdef._conventions.units import GRAVITY
from xdef._conventions.variables import VARIABLES
from xdef._core.channel import Channel
from xdef._core.errors import InputError, one_line

ATTRIBUTE = "xdef_recipe"
# For each method of `aggregate`: CF's name for it, and the function that combines two values.
METHODS: dict[str, tuple[intervals.Method, Callable[..., object]]] = {
    "sum": ("sum", np.add),
    "mean": ("mean", np.add),
    "min": ("minimum", np.minimum),
    "max": ("maximum", np.maximum),
}
Attributes = Mapping[Any, object]  # xarray's keys are Hashable, and a Field's are str


@dataclass(frozen=True)
class Window:
    """A sum, mean or extreme over the ``hours`` up to each lead.

    Attributes:
        every: The hours between the values that are reduced.
        changes: Where the forecast's step lengthens, pairs of a lead and the step after it. The
            IFS has ``every=3`` and ``changes=((144, 6),)``. If empty, it is not recorded.
    """

    kind: ClassVar[str] = "window"
    method: str
    hours: float
    every: float
    changes: tuple[tuple[float, float], ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "changes", tuple(map(tuple, self.changes)))  # JSON has lists

    @property
    def statistic(self) -> intervals.Method:
        """CF's word for the method."""
        return METHODS[self.method][0]

    def steps_back(self, end: float) -> list[float]:
        """List the steps, in hours, from the lead ``end`` back to the start of its window.

        Each value stands for the step that ends at it. The steps add up to more than `hours` if
        the window does not start at a lead.
        """
        steps: list[float] = []
        while (covered := round(sum(steps), 6)) < round(self.hours, 6):
            passed = [step for lead, step in self.changes if lead < round(end - covered, 6)]
            steps.append(passed[-1] if passed else self.every)
        return steps

    def samples(self, ends: xr.Variable, dim: str) -> tuple[xr.Variable, xr.Variable]:
        """Return how long before the end each value is, and its share of the window.

        Both lie along ``dim``. If the step changes, they also have the dimensions of the leads
        ``ends``, and shorter windows are padded with their last value, at a share of zero.
        """
        ends = ends if self.changes else xr.Variable((), np.timedelta64(0, "h"))
        rows = [self.steps_back(end) for end in np.ravel(ends.values / np.timedelta64(1, "h"))]
        length = max(map(len, rows))
        steps = np.array([[0] * (length - len(row)) + row for row in rows], float)
        dims, shape = (*ends.dims, dim), (*ends.shape, length)
        offsets = xr.Variable(dims, (steps.cumsum(1) - steps).reshape(shape))
        return as_timedelta(offsets), xr.Variable(dims, steps.reshape(shape) / self.hours)

    def reduce(
        self, samples: Sequence[xr.Variable], shares: xr.Variable, dim: str, field: Field
    ) -> xr.Variable:
        """Reduce the values of ``field`` at the `samples`. It is NaN where any of them is."""
        join = functools.partial(xr.apply_ufunc, METHODS[self.method][1], dask="allowed")
        if self.method != "mean":
            return functools.reduce(join, samples)
        if not self.changes and not field.is_direction:
            return functools.reduce(join, samples) / len(samples)
        values = xr.Variable.concat(samples, dim)
        weights = shares.astype(np.result_type(values.dtype, "float32"))
        return averaged(lambda part: (part * weights).sum(dim, skipna=False), values, field)


@dataclass(frozen=True)
class WindSpeed:
    """The speed of the wind whose eastward component is the variable named ``eastward``.

    ``level`` is the pressure in hPa. It is None for a wind near the ground, and where the variable
    has a dimension of levels.
    """

    kind: ClassVar[str] = "wind_speed"
    units: ClassVar[str] = "m s-1"
    eastward: str
    level: float | None

    @property
    def northward(self) -> str:
        return self.eastward.replace("u_component", "v_component")

    def inputs(self, level: float | None) -> tuple[Channel, Channel]:
        """The two components that give the speed at ``level``."""
        level = self.level or level if VARIABLES[self.eastward].kind == "upper" else None
        return VARIABLES[self.eastward].channel(level), VARIABLES[self.northward].channel(level)

    def combine(self, eastward: xr.Variable, northward: xr.Variable) -> xr.Variable:
        return (eastward**2 + northward**2) ** 0.5


@dataclass(frozen=True)
class Thickness:
    """The height between the pressure levels ``top`` and ``bottom``, which are in hPa."""

    kind: ClassVar[str] = "thickness"
    units: ClassVar[str] = "m"
    top: float
    bottom: float

    def inputs(self, level: float | None) -> tuple[Channel, Channel]:
        """The geopotential at the top and at the bottom. A thickness has no ``level`` itself."""
        geopotential = VARIABLES["geopotential"]
        return geopotential.channel(self.top), geopotential.channel(self.bottom)

    def combine(self, top: xr.Variable, bottom: xr.Variable) -> xr.Variable:
        return (top - bottom) / GRAVITY


@dataclass(frozen=True)
class Interpolated:
    """Interpolation from the grid to stations, by the ``method`` "linear" or "nearest"."""

    kind: ClassVar[str] = "at"
    method: str


@dataclass(frozen=True)
class Anomaly:
    """Subtraction of a climatology, which the forecast keeps as the coordinate ``coordinate``.

    Later steps are applied to that coordinate too, so the anomaly is always recorded last.
    """

    kind: ClassVar[str] = "anomaly"
    coordinate: str


Derivation = WindSpeed | Thickness
Step = Window | Derivation | Interpolated | Anomaly
_KINDS: dict[str, type[Step]] = {
    step.kind: step for step in (Window, WindSpeed, Thickness, Interpolated, Anomaly)
}


def steps_of(attrs: Attributes) -> list[Step]:
    """Read the steps from a variable's attributes, in the order that they are applied."""
    try:
        records = json.loads(str(attrs.get(ATTRIBUTE, "[]")))
        return [_KINDS[record.pop("step")](**record) for record in records]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The attribute {ATTRIBUTE} is damaged ({one_line(error)}).") from error


def with_step(attrs: Attributes, step: Step) -> dict[Hashable, object]:
    """Return ``attrs`` with one more step recorded."""
    steps = sorted([*steps_of(attrs), step], key=lambda each: isinstance(each, Anomaly))
    records = [{"step": each.kind, **dataclasses.asdict(each)} for each in steps]
    # Release 1.1 knows no `changes`, and can still read any window that has none.
    records = [{key: value for key, value in each.items() if value != ()} for each in records]
    return {**attrs, ATTRIBUTE: json.dumps(records)}


def windows_of(attrs: Attributes) -> list[Window]:
    return [step for step in steps_of(attrs) if isinstance(step, Window)]


def sample_times(
    steps: Sequence[Step], valid: xr.Variable, lead: xr.Variable
) -> tuple[xr.Variable, dict[int, xr.Variable]]:
    """Return the times of the values that ``steps`` reduce to the ``valid`` times.

    The window at index ``i`` of the steps adds the dimension ``"window i"``. The second result
    holds, by that index, each value's share of its window.
    """
    shares = {}
    for index, step in reversed(list(enumerate(steps))):
        if isinstance(step, Window):
            offsets, shares[index] = step.samples(lead, f"window {index}")
            valid, lead = later(valid, -offsets), later(lead, -offsets)
    return valid, shares


def history(attrs: Attributes) -> dict[Hashable, object]:
    """Pick the attributes that say how a variable was made."""
    return {key: attrs[key] for key in (ATTRIBUTE, "cell_methods") if key in attrs}


def inherited(field: Field) -> dict[Hashable, object]:
    """Return the attributes that give a new variable the steps and the intervals of ``field``.

    A statistic that only GRIB's keys or the name implied is stated as a cell method.
    """
    attrs = history(field.attrs)
    if field.method == "point":
        return attrs
    attrs |= {
        k: field.attrs[k] for k in (intervals.PERIOD, "ancillary_variables") if k in field.attrs
    }
    if not field.is_accumulated and field.method != "other" and not intervals.cell_method(attrs):
        attrs["cell_methods"] = f"time: {field.method} {attrs.get('cell_methods', '')}".strip()
    return attrs


def without_interpolation(steps: Sequence[Step]) -> list[Step]:
    """Keep the steps that change the quantity, and drop those that only change the places."""
    return [step for step in steps if not isinstance(step, Interpolated)]


def is_anomaly(attrs: Attributes) -> bool:
    return climatology_coordinate(attrs) is not None


def climatology_coordinate(attrs: Attributes) -> str | None:
    """The name of the coordinate that holds an anomaly's climatology, or None for other values."""
    return next((step.coordinate for step in steps_of(attrs) if isinstance(step, Anomaly)), None)


def in_words(steps: Sequence[Step]) -> str:
    """Describe steps for a message: "the wind speed, then the 24 h max of values 6 h apart"."""
    words = [
        f"the {step.hours:g} h {step.method} of values {step.every:g} h apart"
        if isinstance(step, Window)
        else f"the {step.kind.replace('_', ' ')}"
        for step in without_interpolation(steps)
    ]
    return ", then ".join(words) or "the plain values"


# Directions, of which 350 and 10 degrees are 20 degrees apart


def averaged(average: Callable[[Any], Any], values: Any, field: Field | None) -> Any:
    """Apply an average or an interpolation to the values of ``field``, as angles if they are."""
    if field is None or (turn := field.full_turn) is None:
        return average(values)
    return as_vectors(average, values, turn, signed=is_anomaly(field.attrs))


def as_vectors(
    average: Callable[[Any], Any], angles: Any, turn: float, signed: bool = False
) -> Any:
    """Average or interpolate directions as unit vectors: between 350 and 10 degrees lies north.

    Args:
        average: Any linear operation on an array.
        angles: A numpy array, or an xarray Variable.
        turn: A whole turn in the units of ``angles``.
        signed: Whether the angles are differences, which lie within half a turn of zero.
    """
    radians = angles.astype(float) * (2 * np.pi / turn)
    mean = np.arctan2(average(np.sin(radians)), average(np.cos(radians))) * (turn / (2 * np.pi))
    # Without rounding, north could come out as a tiny negative angle, and so as a whole turn.
    mean = mean.round(9)
    return (mean if signed else mean % turn).astype(np.result_type(angles.dtype, "float32"))


def difference(first: Any, second: Any, turn: float | None) -> Any:
    """Return ``first - second``, the short way round if ``turn`` says that they are directions."""
    return first - second if turn is None else (first - second + turn / 2) % turn - turn / 2
