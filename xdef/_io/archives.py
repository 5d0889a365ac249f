"""Unpacks zip, tar, gzip, bzip2 and xz files into a temporary folder.

The data in an archive is read lazily, so the folder lives until the last array that reads from it
is garbage-collected. An archive is refused if it would write outside that folder, or if it unpacks
to far more than weather data would.
"""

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
from xdef._core.resources import MAX_ARCHIVE_DEPTH, free_disk, max_unpacked_bytes
from xdef._io import formats

_STREAM_OPENERS: dict[str | None, Callable[..., Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "tar": open,
}
_FILE_BYTES = 4096  # the disk space that even an empty file takes


def is_archive(path: Path) -> bool:
    """Return whether a file is an archive or is compressed, judged by its content."""
    return path.is_file() and formats.file_format(path) in ("zip", *_STREAM_OPENERS)


class UnpackedArchive:
    """An archive's files in the temporary `folder`, which is removed when this object is freed."""

    def __init__(self, archive: Path) -> None:
        self._archive = archive
        temporary = tempfile.mkdtemp(prefix="xdef-")
        remove = weakref.finalize(self, _remove_folder, temporary, os.getpid())
        self.folder = Path(temporary) / archive.name
        self._max_bytes = max_unpacked_bytes(archive.stat().st_size)
        self._free_bytes, self._unpacked_bytes = int(0.9 * free_disk(self.folder)), 0
        try:
            self._unpack(archive, self.folder, depth=1)
        except BaseException:
            remove()
            raise

    def attach_to(self, ds: xr.Dataset) -> xr.Dataset:
        """Make each lazy array of ``ds``, a Dataset read from `folder`, keep that folder alive."""
        ds, keep_alive = ds.copy(), _KeepAlive(self)
        for variable in ds.variables.values():
            if variable.chunks is None:
                variable.load()
            else:
                variable.data = variable.data.map_blocks(keep_alive, dtype=variable.dtype)
        return ds

    def _unpack(self, archive: Path, folder: Path, depth: int) -> None:
        if depth > MAX_ARCHIVE_DEPTH:
            raise InputError(f"{self._archive} holds archives more than {MAX_ARCHIVE_DEPTH} deep.")
        folder.mkdir(parents=True)
        try:
            files = [self._write(source, folder, name) for name, source in _archived_files(archive)]
        except XdefError:
            raise
        except Exception as error:  # each codec raises its own kinds
            if isinstance(error, OSError) and error.errno is not None:
                raise StorageError(f"Cannot unpack {archive}: {one_line(error)}.") from error
            raise InputError(
                f"Cannot unpack {archive}: it is truncated, damaged or locked ({one_line(error)})."
            ) from error
        stores = {path.parent for path in files if formats.is_zarr(path.parent)}
        for path in files:
            if stores.isdisjoint(path.parents) and is_archive(path):  # zarr chunks may be gzip
                self._unpack(path, path.with_name(f"{path.name}.unpacked"), depth + 1)
                path.unlink()

    def _write(self, source: IO[bytes], folder: Path, name: str) -> Path:
        relative = PureWindowsPath(name)  # understands both separators, and drive letters
        if relative.anchor or ".." in relative.parts:
            raise InputError(f"{self._archive} holds {name!r}, which would lie outside its folder.")
        path = folder.joinpath(*relative.parts)
        if path.exists():
            raise InputError(f"{self._archive} holds {name!r} twice.")
        self._count_bytes(_FILE_BYTES)
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            while block := source.read(2**20):  # counted, since the stated sizes may be false
                self._count_bytes(len(block))
                file.write(block)
        return path

    def _count_bytes(self, size: int) -> None:
        """Count ``size`` more unpacked bytes against the size limit and the free disk space."""
        self._unpacked_bytes += size
        if self._unpacked_bytes > self._max_bytes:
            raise InputError(
                f"{self._archive} unpacks to more than {format_bytes(self._max_bytes)}, the limit "
                "for an archive of its size. If you trust it, unpack it yourself."
            )
        if self._unpacked_bytes > self._free_bytes:
            raise StorageError(
                f"{self._archive} unpacks to more than the {format_bytes(self._free_bytes)} that "
                f"{tempfile.gettempdir()} can spare. Set TMPDIR to a folder on a larger disk."
            )


class _KeepAlive:
    """A dask task that returns its block unchanged, and holds a reference to an unpacked archive.

    Pickling drops the reference, since only the process that made the folder may remove it.
    """

    def __init__(self, unpacked: UnpackedArchive | None = None) -> None:
        self.unpacked = unpacked

    def __call__(self, block: np.ndarray) -> np.ndarray:
        return block

    def __reduce__(self) -> tuple[type["_KeepAlive"], tuple[()]]:
        return _KeepAlive, ()


def _remove_folder(folder: str, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # a forked worker must not remove its parent's folder
        shutil.rmtree(folder, ignore_errors=True)


def _archived_files(archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """Yield the name and the content of each file in an archive."""
    kind = formats.file_format(archive)
    if kind == "zip":
        with zipfile.ZipFile(archive) as zipped:
            for entry in zipped.infolist():
                if not entry.is_dir():
                    with zipped.open(entry) as source:
                        yield entry.filename, source
        return
    with _STREAM_OPENERS[kind](archive, "rb") as stream:
        is_tar = formats.detect_format(stream.read(formats.HEADER_BYTES)) == "tar"
        stream.seek(0)
        if is_tar:
            yield from _tar_files(stream, archive)
        else:
            yield re.sub(r"(?<=.)\.(gz|gzip|bz2?|xz)$", "", archive.name, flags=re.I), stream


def _tar_files(stream: IO[bytes], archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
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
    # tarfile does not notice a truncation between two files. A whole archive ends in zeros.
    stream.seek(tar.offset)
    if stream.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
        raise EOFError("its end is missing")
    while stream.read(2**20):  # a compressed stream verifies its checksum at its end
        pass
