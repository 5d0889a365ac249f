"""Short digests, by which stores, caches and model folders tell what they hold.

Reads that fail with one message, and writes that a kill cannot leave half done.
"""

import codecs
import contextlib
import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from xdef._core.errors import InputError, NotFoundError, StorageError, XdefError, one_line


def read_text(path: Path) -> str:
    """A file that a person wrote, in UTF-8 or marked UTF-16, with any system's line ends."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is neither UTF-8 nor UTF-16 text, at line {line}. Save it as UTF-8."
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn a failure of a lazy read into one message. Servers and codecs raise many kinds."""
    try:
        yield
    except XdefError:
        raise
    except FileNotFoundError as error:
        raise NotFoundError(f"Cannot find {what}: {one_line(error)}") from error
    except Exception as error:
        raise StorageError(f"Cannot read {what}: {one_line(error)}") from error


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


def digest_bytes(pieces: Iterable[bytes]) -> str:
    hasher = hashlib.sha256()
    for piece in pieces:
        hasher.update(piece)
    return hasher.hexdigest()[:16]


def digest_json(value: Any) -> str:
    return digest_bytes([json.dumps(value, default=str, sort_keys=True).encode()])


def differing(request: dict[str, Any], stored: dict[str, Any]) -> list[str]:
    """The keys at which ``request`` is not what was ``stored`` as JSON."""
    return [key for key in request if digest_json(request[key]) != digest_json(stored.get(key))]
