"""The settings of a fit, merged from a preset, a config file and the arguments of `fit`.

Arguments take precedence over the config file, and the config file over the preset. The presets in
``presets/`` hold every default. The dataclasses here mirror the tables of a config file, so their
field names are public.
"""

import datetime
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from xdef._core.errors import InputError, NotFoundError, listed, unknown, warn, whole_number
from xdef._core.files import read_text
from xdef._core.schema import parse
from xdef._models.config import Architecture, Normalisation, Sampler
from xdef._models.perturbers import TUNED

PRESETS = Path(__file__).with_name("presets")
_BACKSLASH_HINT = " Write a Windows path in single quotes, or with forward slashes."
_LEAST_BUDGET = 50  # member steps: eight errors, and three rounds of trials of a day


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    """The size of a network and how it is trained: the ``[denoiser]`` table."""

    widths: tuple[int, ...]
    depth: int
    attention: tuple[int, ...]
    steps: int
    epochs: float  # a cap on the steps, so that a short dataset is not memorised
    batch_size: int
    optimiser: Literal["muon", "adamw"]
    learning_rate: float
    weight_decay: float

    def __post_init__(self) -> None:
        self.architecture  # noqa: B018  (building it checks the sizes)
        whole_number("steps", self.steps, least=0)
        whole_number("batch_size", self.batch_size)
        if self.learning_rate <= 0 or self.epochs <= 0 or self.weight_decay < 0:
            raise InputError(
                "learning_rate and epochs must be positive, and weight_decay not negative."
            )

    @property
    def architecture(self) -> Architecture:
        return Architecture(self.widths, self.depth, self.attention)


@dataclass(frozen=True, kw_only=True)
class ForecasterSettings(NetworkSettings):
    """The ``[forecaster]`` table."""

    rollout_share: float  # the fraction of the steps, at the end, that train on rollouts
    rollout_length: int  # the time steps in each of those rollouts

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("rollout_length", self.rollout_length)
        if not 0 <= self.rollout_share <= 1:
            raise InputError(f"rollout_share must be from 0 to 1, not {self.rollout_share}.")


@dataclass(frozen=True)
class CalibrationSettings:
    """The ``[calibration]`` table.

    Attributes:
        perturbers: Those to calibrate.
        members: The size of a trial's ensemble, if the budget allows.
        steps: The steps of each member in one trial, over all of its initial times.
        evaluations: The most values of the drift and the other settings to try.
        errors: The most one-step errors to keep. By default it is 128, or 288 on a regional grid.
    """

    perturbers: tuple[str, ...]
    members: int
    steps: int
    evaluations: int
    errors: int | None = None

    def __post_init__(self) -> None:
        for name in self.perturbers:
            if name not in TUNED:
                raise unknown("calibrated perturber", name, TUNED)
        whole_number("members", self.members, least=2)
        whole_number("steps", self.steps)
        whole_number("evaluations", self.evaluations, least=0)
        if self.errors is not None:
            whole_number("errors", self.errors, most=2**16)

    @property
    def in_order(self) -> list[str]:
        """The default first, so that a budget goes to it."""
        return sorted(dict.fromkeys(self.perturbers), key=lambda name: name != "diffusion")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All settings of a fit. `xdef.fit` and ``docs/reference/fit.md`` explain each of them."""

    preset: str
    data: tuple[str, ...] = ()
    out: str | None = None
    train: str | None = None
    calibrate: str | None = None
    variables: tuple[str, ...] | None = None
    grid: str | None = None
    step: str | None = None
    start_from: str | None = None
    calibrate_only: bool = False
    forcings: tuple[str, ...] = ()
    auxiliary: tuple[str, ...] = ()
    auxiliary_period: str | None = None
    auxiliary_share: float = 0.75
    cache: str | None = None
    seed: int = 0
    budget: int | None = None
    batch_size: int | None = None
    normalisation: Normalisation
    forecaster: ForecasterSettings
    denoiser: NetworkSettings
    sampler: Sampler
    calibration: CalibrationSettings

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, least=0)
        if self.budget is not None:
            whole_number("budget", self.budget, least=_LEAST_BUDGET)
        if self.batch_size is not None:
            whole_number("batch_size", self.batch_size)
        if not 0 <= self.auxiliary_share < 1:
            raise InputError(
                f"auxiliary_share must be from 0 to below 1, not {self.auxiliary_share}."
            )


def resolve(
    config: str | os.PathLike[str] | Mapping[str, Any] | None, **arguments: Any
) -> Settings:
    """Merge the preset, ``config`` and those ``arguments`` that are not None, and check them."""
    table = (
        _read_toml(Path(config)) if isinstance(config, str | os.PathLike) else dict(config or {})
    )
    if "from" in table:  # as the flag is spelled
        table["start_from"] = table.pop("from")
    table |= {key: value for key, value in arguments.items() if value is not None}
    for key in ("data", "variables", "auxiliary", "forcings"):
        if isinstance(table.get(key), str):
            table[key] = [table[key]]
    for key in ("train", "calibrate", "auxiliary_period"):
        if type(table.get(key)) in (int, datetime.date):  # a year or a day without quotes
            table[key] = str(table[key])
    name = table.setdefault("preset", "small")
    names = sorted(path.stem for path in PRESETS.glob("*.toml"))
    if name not in names:
        raise unknown("preset", name, names)
    merged = _read_toml(PRESETS / f"{name}.toml")
    for key, value in table.items():
        both_tables = isinstance(value, Mapping) and isinstance(merged.get(key), dict)
        merged[key] = merged[key] | dict(value) if both_tables else value
    return parse(Settings, merged, "config")


def _read_toml(path: Path) -> dict[str, Any]:
    """Read a config file, and explain the mistakes that are hard to see in an editor."""
    if not (path := path.expanduser()).is_file():
        fault = "is a folder" if path.is_dir() else "does not exist"
        raise NotFoundError(f"The config file {path} {fault}.")
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # The line is quoted in ASCII, which reveals a no-break space or a curly quote.
        location = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(location[1]) - 1] if location else ""
        shown = f", in {line!a:.100}" if line else ""
        hint = _BACKSLASH_HINT if "\\" in line else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}.{hint}") from error
    if not table:
        warn(f"The config file {path} holds no settings.")
    # In double quotes, TOML reads the \n of "C:\new" as a line end.
    for key, value in table.items():
        for each in listed(value):
            if isinstance(each, str) and re.search(r"[\x00-\x1f]", each):
                raise InputError(f"{key} in {path} reads as {each!r}.{_BACKSLASH_HINT}")
    return table
