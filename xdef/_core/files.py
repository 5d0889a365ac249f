"""Writes that a kill cannot leave half done."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from xdef._core.errors import StorageError, XdefError, one_line


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the disk into one message that names ``path``."""
    try:
        yield
    except OSError as error:
        if isinstance(error, XdefError):
            raise
        raise StorageError(
            f"Cannot write {path}: {one_line(error)}. What was finished is kept: "
            "mend the cause and run the same command again."
        ) from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of ``path`` once it is written whole."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
