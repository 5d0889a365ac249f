"""The workspace: the folder in which an unfinished fit keeps what it needs to resume.

It is ``.training`` inside the model's folder, and is deleted when the fit ends. It holds:

- ``request.json``: all that decides the result, so that a different fit does not resume this one;
- ``command.txt`` and ``stages.json``: the command line and the progress, for ``xdef info``;
- ``STAGE.pt``: the checkpoint of each stage of training;
- ``trials/``: the finished trials of the calibration;
- ``*.states``: the cached data, unless the user chose another folder for it.
"""

import dataclasses
import json
import math
import os
import pickle
import re
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from xdef._core.errors import ExistsError, InputError, one_line
from xdef._core.files import differing, replacing
from xdef._core.schema import parse
from xdef._models import folder, history
from xdef._training.plan import FitPlan

TRIALS = "trials"
_REQUEST, _COMMAND, _STAGES = "request.json", "command.txt", "stages.json"
_URL_SECRETS = re.compile(r"(?<=://)[^/]*(?=@)|(?<=\?).*")  # a password, or a query with a token
MIN_CHECKPOINT_SECONDS = 20.0  # from one checkpoint to the next
_MAX_CHECKPOINT_TIME_FRACTION = 0.02


def open_workspace(model_folder: Path | None, plan: FitPlan, overwrite: bool) -> Path:
    """Return the workspace of this fit, which is a temporary folder if the model is not saved.

    The checkpoints of a different fit are refused, or with ``overwrite`` deleted.
    """
    if model_folder is None:
        return Path(tempfile.mkdtemp(prefix="xdef-"))
    work, identity = model_folder / folder.WORK, plan.identity()
    if (work / _REQUEST).exists():
        if not (changed := differing(identity, json.loads((work / _REQUEST).read_bytes()))):
            return work
        has_progress = any(work.glob("*.pt")) or any(work.glob(f"{TRIALS}/*"))
        if has_progress and not overwrite:
            raise ExistsError(
                f"{model_folder} holds the checkpoints of a different request "
                f"({', '.join(changed)}). Run that again to finish it, or use overwrite."
            )
        history_path(work).unlink(missing_ok=True)
        shutil.rmtree(work)
    with replacing(work / _REQUEST) as scratch:
        scratch.write_text(json.dumps(identity), encoding="utf-8")
    _record_command(work)
    return work


def history_path(work: Path) -> Path:
    """Return the ``history.csv`` that this fit appends to.

    It is in the model's folder, unless that holds a finished model which this fit will replace.
    That model keeps its own history until then, and the new one grows in the workspace.
    """
    in_model_folder = work.name == folder.WORK and folder.is_unfinished(work.parent)
    return (work.parent if in_model_folder else work) / history.FILE


def _record_command(work: Path) -> None:
    """Save the command line without its secrets, if this process is ``xdef train``."""
    program, arguments = Path(sys.argv[0]), sys.argv[1:]
    if program.stem == "xdef" or program.parts[-2:] == ("xdef", "__main__.py"):
        arguments = arguments[1:]
    elif program.parts[-2:] != ("xdef", "train.py"):
        return
    words = [_URL_SECRETS.sub("...", word) if "://" in word else word for word in arguments]
    line = f"cd {shlex.quote(str(Path.cwd()))} && {_launcher()} {shlex.join(words)}"
    with replacing(work / _COMMAND) as scratch:
        scratch.write_bytes(os.fsencode(line))


def _launcher() -> str:
    """Return the start of the command that launched this process, with or without torchrun."""
    total, local = (os.environ.get(name, "1") for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"))
    if total == "1":
        return "xdef train"
    machines = "" if total == local else f" --nnodes {int(total) // int(local)} ..."
    return f"torchrun --nproc-per-node {local}{machines} -m xdef.train"


class Checkpoint:
    """The checkpoint file of one stage, and the time at which the next one is due."""

    def __init__(self, path: Path) -> None:
        self.path, self._due = path, time.monotonic() + MIN_CHECKPOINT_SECONDS

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def read(self) -> dict[str, Any] | None:
        """Return the saved state, or None if there is no checkpoint yet."""
        if not self.path.exists():
            return None
        try:
            # On the CPU, or the GPU would need room for everything twice.
            return torch.load(self.path, "cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, pickle.UnpicklingError) as error:
            raise InputError(
                f"Cannot read the checkpoint {self.path} ({one_line(error)}). "
                "Delete it to train that stage again."
            ) from error

    def write(self, state: dict[str, Any]) -> None:
        """Replace the checkpoint. The longer that takes, the later the next one is due."""
        start = time.monotonic()
        for partial in self.path.parent.glob(f".{self.path.name}.*.partial"):  # left by a kill
            partial.unlink()
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            try:
                torch.save(state, file)
            except RuntimeError as error:  # torch hides the OSError of a full disk in this
                raise error.__context__ or error from None
            file.flush()
            os.fsync(file.fileno())  # a node that fails must not take the only copy with it
        end = time.monotonic()
        self._due = end + max(MIN_CHECKPOINT_SECONDS, (end - start) / _MAX_CHECKPOINT_TIME_FRACTION)


@dataclasses.dataclass(frozen=True)
class _StageProgress:
    """The contents of ``stages.json``, which spares ``xdef info`` reading large checkpoints."""

    run: int
    steps: dict[str, int]  # the total of each stage
    saved: dict[str, int]  # the steps in each stage's checkpoint

    @classmethod
    def read(cls, work: Path) -> "_StageProgress":
        try:
            return parse(cls, json.loads((work / _STAGES).read_bytes()), _STAGES)
        except (FileNotFoundError, ValueError):  # training does not depend on this file
            return cls(1, {}, {})

    def write(self, work: Path) -> None:
        with replacing(work / _STAGES) as scratch:
            scratch.write_text(json.dumps(dataclasses.asdict(self)), encoding="utf-8")

    def describe(self, stage: str, records: Sequence[history.Record]) -> str:
        """Return a line such as "step 137 of 360, checkpoint at 120, loss 0.334"."""
        rows = [row for row in records if (row.run, row.stage) == (self.run, stage)]
        saved, total = self.saved.get(stage, 0), self.steps[stage]
        if not (reached := max(saved, rows[-1].step if rows else 0)):
            return f"not begun, {total:,} steps"
        parts = [f"step {reached:,} of {total:,}"]
        if saved == total:
            parts.append("done")
        else:
            parts.append(f"checkpoint at {saved:,}" if saved else "no checkpoint yet")
        parts += [f"loss {row.training_loss:#.3g}" for row in rows[-1:]]
        validated = [row.validation_loss for row in rows if not math.isnan(row.validation_loss)]
        return ", ".join(parts + [f"validation {loss:#.3g}" for loss in validated[-1:]])


def record_stages(work: Path, run: int, steps: dict[str, int]) -> None:
    """Note how many steps each stage has in all."""
    _StageProgress(run, steps, _StageProgress.read(work).saved).write(work)


def record_checkpoint(work: Path, stage: str, done: int) -> None:
    """Note that the checkpoint of ``stage`` holds ``done`` steps."""
    progress = _StageProgress.read(work)
    dataclasses.replace(progress, saved=progress.saved | {stage: done}).write(work)


def describe_progress(model_folder: Path) -> str:
    """Say how far the fit in ``model_folder`` has got, and how to resume it."""
    work = model_folder / folder.WORK
    progress, records = _StageProgress.read(work), history.read(history_path(work))
    facts = {name: progress.describe(name, records) for name in progress.steps}
    if not facts:  # xdef 1.0 wrote no stages.json
        facts = {path.stem: "has a checkpoint" for path in sorted(work.glob("*.pt"))}
    trials = sum(path.is_file() for path in (work / TRIALS).rglob("[!.]*"))
    if not facts and not trials:
        size = sum(path.stat().st_size for path in work.glob("*.states"))
        facts["data"] = f"{size / 1e6:,.1f} MB cached so far" if size else "being read"
    facts["calibration"] = f"{trials} trial{'s' * (trials > 1)} done" if trials else "no trial yet"
    paths = (work, work / TRIALS, history_path(work), *work.glob("*.states"))
    written = max(path.stat().st_mtime for path in paths if path.exists())
    facts["last written"] = time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(written))

    resume = "run the same command, or the same call of xdef.fit, again."
    if (work / _COMMAND).exists():
        resume = f"run the same command again:\n  {os.fsdecode((work / _COMMAND).read_bytes())}"
    rows = (f"  {key + ':':<14}{value}" for key, value in facts.items())
    title = f"Unfinished training in {model_folder}"
    return "\n".join([title, *rows, f"To resume it once it has stopped, {resume}"])
