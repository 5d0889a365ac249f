"""A forecaster that is named as ``module:name``, and imported wherever it has to run."""

import importlib
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from xdef._core.errors import InputError, MissingExtraError, one_line
from xdef._ensemble.forecasters.stepper import Call, Stepper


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
