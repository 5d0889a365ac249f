"""Unpacks zip, tar, gzip, bzip2 and xz files into a temporary folder, within a stated size."""

import bz2
import gzip
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath
from typing import IO, Any

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from xdef._core.errors import InputError, StorageError, XdefError, one_line
from xdef._core.resources import free_disk
from xdef._io import formats

_STREAMS: dict[str | None, Callable[..., Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "tar": open,
}
# Weather packs to about a tenth at best. Masks pack far better, but are small.
MOST_RATIO, ALWAYS_BYTES, MOST_BYTES = 100, 2**28, 2**36
MOST_DEPTH = 3  # of archives within archives
_FILE_BYTES = 4096  # that even an empty file takes of a disk


def is_archive(path: Path) -> bool:
    return path.is_file() and formats.format_of(formats.head_of(path)) in ("zip", *_STREAMS)


class Unpacked:
    """The contents of an archive, which stay on disk for as long as anything may read them."""

    def __init__(self, archive: Path) -> None:
        self._archive = archive
        temporary = tempfile.mkdtemp(prefix="xdef-")
        remove = weakref.finalize(self, _remove, temporary, os.getpid())
        self.folder = Path(temporary) / archive.name
        self._limit = min(MOST_BYTES, max(ALWAYS_BYTES, MOST_RATIO * archive.stat().st_size))
        self._room, self._used = int(0.9 * free_disk(self.folder)), 0
        try:
            self._unpack(archive, self.folder, depth=1)
        except BaseException:
            remove()
            raise

    def held_by(self, ds: xr.Dataset) -> xr.Dataset:
        """``ds``, read from `folder`, with a reference to it in each of its lazy arrays."""
        ds, hold = ds.copy(), _Hold(self)
        for variable in ds.variables.values():
            if variable.chunks is None:
                variable.load()
            else:
                variable.data = variable.data.map_blocks(hold, dtype=variable.dtype)
        return ds

    def _unpack(self, archive: Path, folder: Path, depth: int) -> None:
        if depth > MOST_DEPTH:
            raise InputError(f"{self._archive} holds archives more than {MOST_DEPTH} deep.")
        folder.mkdir(parents=True)
        try:
            files = [self._write(source, folder, name) for name, source in _members(archive)]
        except XdefError:
            raise
        except Exception as error:  # each codec has errors of its own
            if isinstance(error, OSError) and error.errno is not None:
                raise StorageError(f"Cannot unpack {archive}: {one_line(error)}.") from error
            raise InputError(
                f"Cannot unpack {archive}: it is truncated, damaged or locked ({one_line(error)})."
            ) from error
        stores = {path.parent for path in files if formats.is_zarr(path.parent)}
        for path in files:
            if stores.isdisjoint(path.parents) and is_archive(path):  # a chunk may be gzip too
                self._unpack(path, path.with_name(f"{path.name}.unpacked"), depth + 1)
                path.unlink()

    def _write(self, source: IO[bytes], folder: Path, name: str) -> Path:
        inside = PureWindowsPath(name)  # which knows both separators, and drives
        if inside.anchor or ".." in inside.parts:
            raise InputError(f"{self._archive} holds {name!r}, which would lie outside its folder.")
        path = folder.joinpath(*inside.parts)
        if path.exists():
            raise InputError(f"{self._archive} holds {name!r} twice.")
        self._spend(_FILE_BYTES)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            while block := source.read(2**20):  # counted, since an archive can misstate its sizes
                self._spend(len(block))
                file.write(block)
        return path

    def _spend(self, size: int) -> None:
        self._used += size
        if self._used > self._limit:
            raise InputError(
                f"{self._archive} unpacks to more than {format_bytes(self._limit)}, the limit for "
                "an archive of its size. If you trust it, unpack it yourself."
            )
        if self._used > self._room:
            raise StorageError(
                f"{self._archive} unpacks to more than the {format_bytes(self._room)} that "
                f"{tempfile.gettempdir()} can spare. Set TMPDIR to a folder on a larger disk."
            )


class _Hold:
    """A task that changes nothing, and keeps a folder alive in the process that made it."""

    def __init__(self, unpacked: Unpacked | None = None) -> None:
        self.unpacked = unpacked

    def __call__(self, block: np.ndarray) -> np.ndarray:
        return block

    def __reduce__(self) -> tuple[type["_Hold"], tuple[()]]:
        return _Hold, ()


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker has a copy of the reference
        shutil.rmtree(folder, ignore_errors=True)


def _members(archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """The name and the content of each file."""
    kind = formats.format_of(formats.head_of(archive))
    if kind == "zip":
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    with zipped.open(entry) as source:
                        yield entry.filename, source
        return
    with _STREAMS[kind](archive, "rb") as stream:
        is_tar = formats.format_of(stream.read(formats.HEAD_BYTES)) == "tar"
        stream.seek(0)
        if is_tar:
            yield from _tar_members(stream, archive)
        else:
            yield re.sub(r"(?<=.)\.(gz|gzip|bz2?|xz)$", "", archive.name, flags=re.I), stream


def _tar_members(stream: IO[bytes], archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(fileobj=stream, mode="r:") as tar:
        for entry in tar:
            if entry.isdir():
                continue
            if not entry.isfile() or (source := tar.extractfile(entry)) is None:
                raise InputError(
                    f"{archive} holds {entry.name!r}, which is a link or a device. "
                    "If you trust it, unpack it yourself."
                )
            yield entry.name, source
    # tarfile takes a cut between two members for the end, which is marked by zeros.
    stream.seek(tar.offset)
    if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise EOFError("its end is missing")
    while stream.read(2**20):  # a stream checks its checksum at its end
        pass
