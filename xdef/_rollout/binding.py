"""Binds the user's forecaster to their data, in whichever form the forecaster was passed.

``forecaster=`` may be a plain function, an `xdef.Forecaster`, an adapter, or the text
``"module:name"`` of any of those. `ExternalForecaster` hides the difference. It finds the layout
of the forecaster's state in the data, and makes the `Stepper` that the loop calls.

A forecaster that is named as text is imported again in each process that steps it, so it need not
be picklable to run on a cluster.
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
from torch import Tensor

from xdef._conventions.contents import Contents
from xdef._conventions.fields import Field, choose
from xdef._core.errors import InputError, MissingExtraError, one_line
from xdef._packing.layout import Layout
from xdef._rollout.forecaster import Forecaster, FunctionStepper
from xdef._rollout.stepper import StepContext, Stepper

ForecasterSource: TypeAlias = Forecaster | Callable[..., Any] | str

NOTHING_TO_FORECAST = "The forcings hold every field, which leaves none to forecast."


class TensorForecaster(Forecaster):
    """A forecaster whose model takes tensors, so that no Dataset is built at each step."""

    def layout(self, data: Contents, forcings: Layout | None) -> Layout:
        """Return where ``data`` keeps the forecaster's state, less the prescribed ``forcings``."""
        return _state_layout(self, data, forcings)

    def stepper(self, others: Contents, layout: Layout, forcings: Layout | None) -> Stepper:
        """Make the stepper. ``others`` holds the variables outside the state, at the first time."""
        raise NotImplementedError


@dataclass(frozen=True)
class ImportPath:
    """Where to import a forecaster from.

    Attributes:
        folder: Searched first, as ``python -m`` searches the working directory. An installed
            command or a dask worker would not search it.
        module: The module's dotted name.
        name: The forecaster's name within the module.
    """

    folder: Path
    module: str
    name: str

    @classmethod
    def parse(cls, text: str) -> "ImportPath":
        """Read ``"package.module:name"`` or ``"path/to/file.py:name"``."""
        module, _, name = text.rpartition(":")
        if not module or not name:
            raise InputError(f"A forecaster that is given as text is MODULE:NAME, not {text!r}.")
        if module.endswith(".py"):
            return cls(Path(module).resolve().parent, Path(module).stem, name)
        return cls(Path.cwd(), module, name)

    def load(self) -> Any:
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


@dataclass(frozen=True)
class ExternalForecaster:
    """The user's forecaster, with the path that it was imported from if it was named as text."""

    forecaster: Forecaster
    import_path: ImportPath | None = None

    @classmethod
    def of(
        cls, source: ForecasterSource, default_step: Callable[[], datetime.timedelta]
    ) -> "ExternalForecaster":
        """Read the ``forecaster`` argument. ``default_step`` is called for a plain function."""
        import_path = ImportPath.parse(source) if isinstance(source, str) else None
        found: Any = import_path.load() if import_path else source
        if not isinstance(found, Forecaster):
            found = Forecaster(found, default_step())
        return cls(found, import_path)

    def layout(self, data: Contents, forcings: Layout | None) -> Layout:
        """Return where ``data`` keeps the forecaster's state, less the prescribed ``forcings``."""
        if isinstance(self.forecaster, TensorForecaster):
            return self.forecaster.layout(data, forcings)
        return _state_layout(self.forecaster, data, forcings)

    def stepper(self, data: Contents, layout: Layout, forcings: Layout | None) -> Stepper:
        """Make the stepper of a state that has ``layout`` in ``data``."""
        others = _variables_outside_state(data, layout)
        if self.import_path is not None:
            build = functools.partial(_import_stepper, self.import_path, others, layout, forcings)
            return ImportedStepper(build, build())
        if isinstance(self.forecaster, TensorForecaster):
            return self.forecaster.stepper(others, layout, forcings)
        return FunctionStepper(self.forecaster, others, layout, forcings)


def forecaster_label(external: ExternalForecaster | None) -> str:
    """Return the label under which calibrations and forecasts record their forecaster."""
    return "its own U-Net" if external is None else external.forecaster.label


class ImportedStepper(Stepper):
    """A stepper that is pickled without its forecaster, which each process imports for itself.

    Args:
        build: Imports the forecaster, and makes its stepper.
        stepper: The stepper that this process has already made.
    """

    def __init__(self, build: Callable[[], Stepper], stepper: Stepper) -> None:
        super().__init__(stepper.description)
        self._build, self._stepper = build, stepper

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_stepper"}

    @cached_property
    def _stepper(self) -> Stepper:
        stepper, description = self._build(), self.description
        return stepper.with_outputs(description.outputs) if description.outputs_known else stepper

    def load(self) -> None:
        self._stepper.load()

    def place(self, device: torch.device) -> torch.device:
        return self._stepper.place(device)

    def __call__(self, window: Tensor, context: StepContext) -> Tensor:
        return self._stepper(window, context)

    def step_and_find_outputs(
        self, window: Tensor, context: StepContext
    ) -> tuple[Tensor, tuple[Field, ...]]:
        return self._stepper.step_and_find_outputs(window, context)

    def with_outputs(self, outputs: tuple[Field, ...]) -> Stepper:
        return ImportedStepper(self._build, self._stepper.with_outputs(outputs))


def _import_stepper(
    import_path: ImportPath, others: Contents, layout: Layout, forcings: Layout | None
) -> Stepper:
    external = ExternalForecaster.of(import_path.load(), lambda: layout.step)
    return external.stepper(others, layout, forcings)


def _state_layout(forecaster: Forecaster, data: Contents, forcings: Layout | None) -> Layout:
    """Return the layout of the forecaster's variables, less those that ``forcings`` prescribe."""
    names = forecaster.variables
    if forcings is None:
        return Layout.infer(data, forecaster.step, names)
    if names is not None:
        names = tuple(
            n for n in names if _selects(n, data.fields) or not _selects(n, forcings.fields)
        )
    layout = Layout.infer(data, forecaster.step, names or None)
    prescribed = {channel.key for channel in forcings.channels}
    free = [index for index, channel in enumerate(layout.channels) if channel.key not in prescribed]
    if not free or names == ():
        raise InputError(NOTHING_TO_FORECAST)
    return layout.take(free)


def _selects(name: str, fields: Sequence[Field]) -> bool:
    try:
        return bool(choose(fields, name))
    except InputError:
        return False


def _variables_outside_state(data: Contents, layout: Layout) -> Contents:
    """Return the other variables at one time and member, small enough to send to a worker.

    The time dimension is kept, since it tells a field that varies from a constant.
    """
    others = data.ds.drop_vars({field.name for field in layout.fields}, errors="ignore")
    first = {"time": slice(1)} | ({} if data.member is None else {str(data.member): 0})
    return data.with_data(others.isel(first, missing_dims="ignore"))
