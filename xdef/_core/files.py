"""Reads and writes files safely, and computes the digests that identify their contents.

A failure of a disk or server becomes one message that names the file. A file is written under a
temporary name and then renamed, so a killed process never leaves half of one. Stores, caches and
model folders record short digests, by which a later run recognises them.
"""

import codecs
import contextlib
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from xdef._core.errors import InputError, NotFoundError, StorageError, XdefError, one_line


def local_path(target: object, role: str) -> Path:
    """Return ``target`` as a path to write to, with ``~`` expanded, and refuse a URL.

    ``Path`` would turn ``s3://bucket/fc`` into the local folders ``s3:/bucket``, so that form is
    refused too. ``role`` is what the message calls the argument.
    """
    if not isinstance(target, str | os.PathLike):
        raise InputError(f"{role} must be a path, not {target!r:.60}.")
    text = os.fspath(target).removeprefix("file://")
    if re.match(r"[a-z][a-z0-9+.-]+(:/|::)", text, re.I):  # one letter is a drive on Windows
        raise InputError(
            f"{role} must be a local path, and {text} is a URL. Write to a local disk, and upload "
            "the result."
        )
    return Path(text).expanduser()


def read_text(path: Path) -> str:
    """Read a text file in UTF-8, or UTF-16 with a byte order mark, with any system's line ends."""
    raw = path.read_bytes()
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path} is neither UTF-8 nor UTF-16 text, at line {line}. Save it as UTF-8."
        ) from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn any exception in the block into an error that names ``what`` was being read.

    Every type of exception is caught, because servers and codecs raise many.
    """
    try:
        yield
    except (XdefError, Warning):  # a warning is raised where the user has made it an error
        raise
    except FileNotFoundError as error:
        raise NotFoundError(f"Cannot find {what}: {one_line(error)}") from error
    except Exception as error:
        raise StorageError(f"Cannot read {what}: {one_line(error)}") from error


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an OSError in the block into an error that names ``path``."""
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
    """Yield a temporary path to write to, which replaces ``path`` if the block succeeds."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.partial")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def digest_bytes(pieces: Iterable[bytes | memoryview]) -> str:
    """Return the first 16 hexadecimal digits of the SHA-256 of the joined ``pieces``."""
    hasher = hashlib.sha256()
    for piece in pieces:
        hasher.update(piece)
    return hasher.hexdigest()[:16]


def digest_json(value: Any) -> str:
    """Return a digest of ``value`` that is the same after it is saved as JSON and read back."""
    return digest_bytes([json.dumps(value, default=str, sort_keys=True).encode()])


def differing(request: dict[str, Any], stored: dict[str, Any]) -> list[str]:
    """List the keys whose value in ``request`` differs from the one ``stored`` earlier as JSON."""
    return [key for key in request if digest_json(request[key]) != digest_json(stored.get(key))]
