"""Reads and writes model folders.

A folder holds ``config.json``, one safetensors file for each part of the model, and
``history.csv``. It holds no code. Its sizes, shapes and checksums are checked before use, so a
folder from someone else is safe to open.
"""

import dataclasses
import json
import os
import re
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from xdef._core.errors import ExistsError, InputError, NotFoundError, listing, one_line, warn
from xdef._core.files import replacing
from xdef._core.schema import parse
from xdef._models import history
from xdef._models.config import FORMAT_VERSION, ModelConfig
from xdef._models.parts import ModelParts, digest

PACKAGED = Path(__file__).parents[1] / "pretrained"
# Earlier releases' packaged models, as NAME-RELEASE. Each holds only the files that have changed.
_SUPERSEDED = PACKAGED / "superseded"
WORK = ".training"  # the workspace of a fit that has not ended
_MAX_CONFIG_BYTES = 2**22
# In memory, every tensor is float32. These hold only values that a smaller type keeps exactly.
_STORED_TYPES = {
    "noise.modes": torch.float16,
    "samples": torch.int8,
    **dict.fromkeys(["sample_scale", "residual_deviation", "systematic"], torch.bfloat16),
}


def read(model: str | os.PathLike[str]) -> ModelParts:
    """Load the packaged model of this name, or else the model in this folder."""
    packaged = packaged_names()
    folder = PACKAGED / model if model in packaged else Path(model).expanduser()
    if not folder.is_dir():
        raise NotFoundError(
            f"There is no model folder {folder}. Packaged models: {listing(packaged)}."
        )
    if is_unfinished(folder):
        raise InputError(
            f"The training of {folder} did not finish. Run the same command to resume it: "
            f"`xdef info {folder}` says how far it got."
        )
    try:
        return _read(folder)
    except InputError as error:
        raise InputError(f"Cannot load the model {folder}: {error}") from error


def is_unfinished(folder: Path) -> bool:
    """Return whether a fit has begun in ``folder``, which holds no finished model yet."""
    return (folder / WORK).exists() and not (folder / "config.json").exists()


def packaged_names() -> list[str]:
    return sorted(path.parent.name for path in PACKAGED.glob("*/config.json"))


def predecessor(model: ModelParts, weights_hash: object) -> ModelParts | None:
    """Return the earlier release of a packaged ``model`` that had ``weights_hash``, if any."""
    if model.name not in packaged_names() or read(model.name).weights_hash != model.weights_hash:
        return None
    earlier = map(_read, _SUPERSEDED.glob(f"{model.name}-*"))
    return next((each for each in earlier if each.weights_hash == weights_hash), None)


def _file(folder: Path, name: str) -> Path:
    """Find a file of a model. A superseded model shares unchanged files with its successor."""
    path = folder / name
    if folder.parent == _SUPERSEDED and not path.exists():
        return _file(PACKAGED / folder.name.rpartition("-")[0], name)
    if path.resolve().parent != folder.resolve():
        raise InputError(f"{name} is a link to outside the folder. Copy the file in.")
    if not path.is_file():
        raise NotFoundError(f"The model folder {folder} lacks {name}.")
    return path


def _read_config(path: Path) -> tuple[ModelConfig, dict[str, str]]:
    """Return the config, and the checksum of each part."""
    if path.stat().st_size > _MAX_CONFIG_BYTES:
        raise InputError("config.json is far too large to be a model's.")
    try:
        table = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"config.json is not valid JSON ({one_line(error)}).") from error
    if not isinstance(table, dict) or "format_version" not in table:
        raise InputError("config.json has no format_version.")
    if (version := table.pop("format_version")) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"its format version is {version!r}, and this xdef reads up to {FORMAT_VERSION}. "
            "Upgrade xdef."
        )
    checksums = parse(dict[str, str], table.pop("checksums", {}), "config.json: checksums")
    return parse(ModelConfig, table, "config.json"), checksums


def _read(folder: Path) -> ModelParts:
    config, checksums = _read_config(_file(folder, "config.json"))
    with torch.device("meta"):  # shapes only, so that no size in the config takes memory
        model = ModelParts.blank(config, folder.resolve().name)
    for part, module in model.modules.items():
        name = f"{part}.safetensors"
        try:
            tensors = safetensors.torch.load(_file(folder, name).read_bytes())
        except safetensors.SafetensorError as error:
            raise InputError(f"{name} is damaged ({one_line(error)}).") from error
        found = {key: value.shape for key, value in tensors.items()}
        expected = {key: value.shape for key, value in module.state_dict().items()}
        if found != expected:
            wrong = sorted(k for k in {*found, *expected} if found.get(k) != expected.get(k))
            raise InputError(f"{name} does not match config.json at {listing(wrong, 3)}.")
        if digest(tensors) != checksums.get(part):
            raise InputError(f"{name} is damaged: its checksum is not the one in config.json.")
        weights = {key: value.float().clone() for key, value in tensors.items()}
        module.load_state_dict(weights, assign=True)
    config = _with_true_humidity_units(config, model.statistics.ranges[1].tolist())
    return dataclasses.replace(model, config=config, history=_read_history(folder)).freeze()


def _with_true_humidity_units(config: ModelConfig, maxima: list[float]) -> ModelConfig:
    """Relabel as a fraction any relative humidity that is labelled percent but never exceeds 2.

    Release 1.0 labelled every relative humidity without units as percent.
    """
    pairs = zip(config.channels, maxima, strict=True)
    humid = {c: high for c, high in pairs if (c.variable, c.units) == ("relative_humidity", "%")}
    if max(humid.values(), default=100) > 2:
        return config
    channels = (dataclasses.replace(c, units="1") if c in humid else c for c in config.channels)
    return dataclasses.replace(config, channels=tuple(channels))


def _read_history(folder: Path) -> tuple[history.Record, ...]:
    try:
        return history.read(folder / history.FILE)
    except InputError as error:
        warn(f"{error} The model is loaded without its history.")
        return ()


def require_writable(folder: Path, overwrite: bool) -> None:
    """Refuse a path where writing a model would destroy something."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise ExistsError(f"{folder} is a file, and a model needs a folder.")
    if (folder / "config.json").exists():
        if not (folder / "denoiser.safetensors").exists():
            raise ExistsError(f"{folder} holds a config.json that is no xdef model's.")
        if not overwrite:
            raise ExistsError(f"{folder} already holds a model. Choose another, or use overwrite.")
    elif not (folder / WORK).exists() and any(folder.glob("*.safetensors")):
        raise ExistsError(
            f"{folder} holds weights that are no xdef model's. Choose another folder."
        )
    if (folder / history.FILE).exists() and not history.is_history(folder / history.FILE):
        raise ExistsError(
            f"{folder} holds a {history.FILE} that is no xdef model's. Move it, or choose another "
            "folder."
        )


def write(model: ModelParts, folder: Path) -> None:
    """Save ``model``. ``config.json`` comes last, since it marks the folder as finished."""
    checksums = {}
    for part, module in model.modules.items():
        tensors = {key: value.cpu().contiguous() for key, value in module.state_dict().items()}
        checksums[part] = digest(tensors)
        for key in tensors.keys() & _STORED_TYPES.keys():
            tensors[key] = tensors[key].to(_STORED_TYPES[key])
        with replacing(folder / f"{part}.safetensors") as scratch:
            scratch.write_bytes(safetensors.torch.save(tensors))
    if model.history:
        history.write(folder / history.FILE, model.history)
    else:
        (folder / history.FILE).unlink(missing_ok=True)
    table = {
        "format_version": FORMAT_VERSION,
        **dataclasses.asdict(model.config),
        "checksums": checksums,
    }
    with replacing(folder / "config.json") as scratch:
        scratch.write_text(_compact(table) + "\n", encoding="utf-8")
    # The parts of a model that was replaced.
    for part in {"forecaster", "spectra", "errors"} - model.modules.keys():
        (folder / f"{part}.safetensors").unlink(missing_ok=True)


def _compact(table: dict[str, Any]) -> str:
    """Return indented JSON in which each list of numbers is on one line."""
    text = json.dumps(table, indent=2)
    return re.sub(r"\[\n[-+.,\de\s]+\]", lambda match: json.dumps(json.loads(match[0])), text)
