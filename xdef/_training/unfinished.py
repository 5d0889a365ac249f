"""What a run of training leaves in a model's folder until it ends."""

import dataclasses
import json
import math
import os
import re
import shlex
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from xdef._core.files import replacing
from xdef._core.schema import parse
from xdef._models import folder, history

_COMMAND, _STAGES, _TRIALS = "command.txt", "stages.json", "trials"
_SECRETS = re.compile(r"(?<=://)[^/]*(?=@)|(?<=\?).*")  # an address's password or token


@dataclasses.dataclass(frozen=True)
class _Stages:
    """A note for `describe`, since the checkpoints themselves may take gigabytes to read."""

    run: int
    steps: dict[str, int]  # of each stage, in all
    saved: dict[str, int]  # and in its checkpoint

    @classmethod
    def read(cls, work: Path) -> "_Stages":
        try:
            return parse(cls, json.loads((work / _STAGES).read_bytes()), _STAGES)
        except (FileNotFoundError, ValueError):  # training can do without it
            return cls(1, {}, {})

    def write(self, work: Path) -> None:
        with replacing(work / _STAGES) as scratch:
            scratch.write_text(json.dumps(dataclasses.asdict(self)), encoding="utf-8")

    def how_far(self, stage: str, records: Sequence[history.Record]) -> str:
        own = [each for each in records if (each.run, each.stage) == (self.run, stage)]
        saved, total = self.saved.get(stage, 0), self.steps[stage]
        if not (reached := max(saved, own[-1].step if own else 0)):
            return f"not begun, {total:,} steps"
        parts = [f"step {reached:,} of {total:,}"]
        if saved == total:
            parts.append("done")
        else:
            parts.append(f"checkpoint at {saved:,}" if saved else "no checkpoint yet")
        parts += [f"loss {each.training_loss:#.3g}" for each in own[-1:]]
        validated = [each.validation_loss for each in own if not math.isnan(each.validation_loss)]
        return ", ".join(parts + [f"validation {loss:#.3g}" for loss in validated[-1:]])


def history_path(work: Path) -> Path:
    """Where the history grows. A model that is to be replaced keeps its own until then."""
    beside = work.name == folder.WORK and folder.is_unfinished(work.parent)
    return (work.parent if beside else work) / history.FILE


def discard(work: Path) -> None:
    history_path(work).unlink(missing_ok=True)
    shutil.rmtree(work)


def note_command(work: Path) -> None:
    """Keep the command line, if this process is ``xdef train``."""
    program, arguments = Path(sys.argv[0]), sys.argv[1:]
    if program.stem == "xdef" or program.parts[-2:] == ("xdef", "__main__.py"):
        arguments = arguments[1:]
    elif program.parts[-2:] != ("xdef", "train.py"):
        return
    words = [_SECRETS.sub("...", word) if "://" in word else word for word in arguments]
    line = f"cd {shlex.quote(str(Path.cwd()))} && {_launcher()} {shlex.join(words)}"
    with replacing(work / _COMMAND) as scratch:
        scratch.write_bytes(os.fsencode(line))


def _launcher() -> str:
    size, here = (os.environ.get(name, "1") for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"))
    if size == "1":
        return "xdef train"
    machines = "" if size == here else f" --nnodes {int(size) // int(here)} ..."
    return f"torchrun --nproc-per-node {here}{machines} -m xdef.train"


def note_stages(work: Path, run: int, steps: dict[str, int]) -> None:
    _Stages(run, steps, _Stages.read(work).saved).write(work)


def note_checkpoint(work: Path, stage: str, done: int) -> None:
    stages = _Stages.read(work)
    dataclasses.replace(stages, saved=stages.saved | {stage: done}).write(work)


def describe(model: Path) -> str:
    """How far the training in the folder ``model`` has got, and how to go on with it."""
    work = model / folder.WORK
    stages, records = _Stages.read(work), history.read(history_path(work))
    facts = {name: stages.how_far(name, records) for name in stages.steps}
    if not facts:  # as xdef 1.0 leaves it
        facts = {path.stem: "has a checkpoint" for path in sorted(work.glob("*.pt"))}
    trials = sum(path.is_file() for path in (work / _TRIALS).rglob("[!.]*"))
    if not facts and not trials:
        size = sum(path.stat().st_size for path in work.glob("*.states"))
        facts["data"] = f"{size / 1e6:,.1f} MB cached so far" if size else "being read"
    facts["calibration"] = f"{trials} trial{'s' * (trials > 1)} done" if trials else "no trial yet"
    places = (work, work / _TRIALS, history_path(work), *work.glob("*.states"))
    written = max(path.stat().st_mtime for path in places if path.exists())
    facts["last written"] = time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(written))

    resume = "run the same command, or the same call of xdef.fit, again."
    if (work / _COMMAND).exists():
        resume = f"run the same command again:\n  {os.fsdecode((work / _COMMAND).read_bytes())}"
    rows = (f"  {key + ':':<14}{value}" for key, value in facts.items())
    return "\n".join(
        [f"Unfinished training in {model}", *rows, f"To resume it once it has stopped, {resume}"]
    )
