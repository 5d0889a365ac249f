"""What a run of training leaves in a model's folder until it ends."""

import os
import re
import shlex
import shutil
import sys
from pathlib import Path

from xdef._core.files import replacing
from xdef._models import folder, history

_COMMAND = "command.txt"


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
    if program.parts[-2:] == ("xdef", "train.py"):
        arguments = ["train", *arguments]
    elif program.stem != "xdef" and program.parts[-2:] != ("xdef", "__main__.py"):
        return
    # An address may hold a password or a token.
    words = [
        re.sub(r"(?<=://)[^/]*(?=@)|(?<=\?).*", "...", w) if "://" in w else w for w in arguments
    ]
    with replacing(work / _COMMAND) as scratch:
        line = f"cd {shlex.quote(str(Path.cwd()))} && {shlex.join(['xdef', *words])}"
        scratch.write_bytes(os.fsencode(line))
