"""A user's request for an ensemble, whichever way it came."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from xdef._core.errors import InputError, unknown, whole_number
from xdef._ensemble.forecasters.foreign import ForecasterSource
from xdef._model import ModelSource
from xdef._models import perturbers
from xdef._models.devices import Device, parse_device
from xdef._models.perturbers.protocol import Perturber


@dataclass(frozen=True)
class Request:
    """The arguments that ``rollout`` documents. With no ``steps`` it only perturbs.

    Those that can be judged without the data are checked here.
    """

    steps: int | None = None
    members: int | Iterable[int] | None = None
    guidance: float = 0.5
    walks: int = 1
    init: Any = None  # any spelling of a time, or of several
    model: ModelSource | None = None
    forecaster: ForecasterSource | None = None
    forcings: Any = None  # whatever open_dataset opens
    perturber: str | Perturber = "diffusion"
    when: str = "every"
    control: bool = False
    include_initial: bool = False
    seed: int | None = None
    variables: Iterable[str] | None = None
    save_every: int = 1
    levels: str = "auto"
    lazy: bool = False
    store: str | os.PathLike[str] | None = None
    overwrite: bool = False
    batch_size: int | None = None
    device: Device | None = None
    progress: bool | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Request":
        """The request that some of a function's ``arguments`` make up."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: arguments[name] for name in names if name in arguments})

    def __post_init__(self) -> None:
        guidance, perturber = self.guidance, self.perturber
        if not isinstance(guidance, Real) or not 0 <= float(guidance) <= 1:
            raise InputError(f"guidance must be a number from 0 to 1, not {guidance!r}.")
        named = isinstance(perturber, str)
        if not (perturber in perturbers.NAMES if named else callable(perturber)):
            raise unknown("perturber", perturber, perturbers.NAMES)
        for name, choices in (
            ("when", ("every", "initial")),
            ("levels", ("auto", "stack", "flat")),
        ):
            if getattr(self, name) not in choices:
                raise unknown(name, getattr(self, name), choices)
        self.saved  # noqa: B018  (checks the steps)
        whole_number("walks", self.walks)
        for name, least in (("seed", 0), ("batch_size", 1)):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), least)
        parse_device(self.device)

    @property
    def saved(self) -> range | None:
        """The steps that the result holds."""
        if self.steps is None:
            return None
        steps = whole_number("steps", self.steps)
        every = whole_number("save_every", self.save_every, most=steps)
        return range(0 if self.include_initial else every, steps + 1, every)
