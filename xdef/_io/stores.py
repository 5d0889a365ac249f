"""Zarr stores that are filled block by block, and can be resumed after a failure.

A `Store` is laid out first, with all of its arrays and no values. Workers then write blocks in
parallel, and mark each one once it is written. Until all are marked, the store looks like this::

    fc.zarr/
        xdef.json       what was asked for, so that only the same request may resume it
        z500/ ...       the arrays
        unfinished/     a mark for each finished block, and the group's own metadata

Since the group's metadata is out of place, no reader can take a half-written store for a whole one.
`Store.finish` moves it into place. Forecasts and ``xdef copy`` both write such stores.

A store is on a local disk or at an fsspec URL. An object store cannot rename a folder, so there
the files are created and removed in an order that is safe to interrupt.
"""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import fsspec
import numpy as np
import xarray as xr

from xdef._core.errors import (
    ExistsError,
    InputError,
    MissingExtraError,
    XdefError,
    listing,
    one_line,
)
from xdef._core.files import differing, local_path, reading, writing

FORMAT_VERSION = 1
RECORD, UNFINISHED = "xdef.json", "unfinished"
MANTISSA_BITS = 23  # of float32
_GROUP_FILES = _GROUP, _METADATA = ".zgroup", ".zmetadata"


def output_location(target: object) -> Path | str:
    """Return the ``store`` argument as an absolute local path, or as a URL that can be written."""
    protocol, is_url, _ = target.partition("://") if isinstance(target, str) else ("", "", "")
    if not is_url or protocol == "file":
        return local_path(target, "store").absolute()
    if "::" in protocol or protocol in ("http", "https"):
        raise InputError(f"store cannot be {target}, since xdef cannot write to {protocol} URLs.")
    try:
        fsspec.get_filesystem_class(protocol)
    except ImportError as error:
        raise MissingExtraError(f"Cannot write to {target}: {one_line(error)}.") from error
    except ValueError as error:
        raise InputError(f"Cannot write to {target}: fsspec knows no {protocol}://.") from error
    return str(target).rstrip("/")


@dataclass(frozen=True)
class Store:
    """A resumable zarr store at a local path or a URL, which need not exist yet."""

    path: Path | str

    def record(self) -> dict[str, Any] | None:
        """Return the contents of ``xdef.json``, or None if xdef wrote no store here."""
        with self._files() as (files, root):
            if not files.isfile(f"{root}/{RECORD}"):
                return None
            text = files.cat_file(f"{root}/{RECORD}")
        try:
            record = dict(json.loads(text))
            version, _, _ = record["format_version"], record["request"], record["kind"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path}/{RECORD} is damaged ({one_line(error)}).") from error
        if version != FORMAT_VERSION:
            raise InputError(
                f"{self.path} has the format version {version!r}, and this xdef reads "
                f"{FORMAT_VERSION}. Upgrade xdef."
            )
        return record

    def resumable(
        self, kind: str, request: dict[str, Any], overwrite: bool
    ) -> dict[str, Any] | None:
        """Return the record of a store of this request, or None if the path is free for a new one.

        With ``overwrite``, a store of the same ``kind`` is removed. Anything else is refused.
        """
        with self._files() as (files, root):
            if not files.isfile(root) and not self._names():
                return None
        record = self.record()
        if record is None or record["kind"] != kind:
            raise ExistsError(
                f"{self.path} exists and is not a {kind} store, so it is left alone, "
                "with or without overwrite. Choose another path."
            )
        # A store at a URL lacks its metadata if it was interrupted while being created or removed.
        is_laid_out = self.finished or _METADATA in self._names(UNFINISHED)
        if overwrite or not (is_laid_out or isinstance(self.path, Path)):
            self.remove()
            return None
        if changed := differing(request, record["request"]):
            raise ExistsError(
                f"{self.path} holds a {kind} of a different request ({listing(changed)}). "
                "Choose another path, or use overwrite."
            )
        return record

    def remove(self) -> None:
        """Remove the store, unless it holds files that are not its own."""
        arrays = (self.record() or {}).get("arrays", [])
        # The metadata goes first and the record last, so that what is left is known to be debris.
        in_order = [*_GROUP_FILES[::-1], f"{UNFINISHED}/{_METADATA}", UNFINISHED, *arrays]
        in_order += [".zattrs", ".DS_Store", RECORD]
        if others := sorted(self._names() - set(in_order)):
            raise ExistsError(
                f"{self.path} also holds {listing(others)}, so it is not overwritten."
            )
        with self._scratch() as scratch, self._files() as (files, root):
            if isinstance(self.path, Path):  # one rename takes all of it away
                self.path.resolve().rename(scratch)
                return
            for name in in_order:
                if files.exists(f"{root}/{name}"):
                    files.rm(f"{root}/{name}", recursive=True)

    def create(
        self,
        template: xr.Dataset,
        chunks: Mapping[Any, int],
        is_rounded: bool = False,
        **record: Any,
    ) -> None:
        """Write the coordinates of ``template``, and leave its dask arrays to be filled.

        Args:
            template: The Dataset as it will be.
            chunks: The chunk size along each dimension that is not one chunk.
            is_rounded: Whether the values will come from `round_mantissa`.
            record: What ``xdef.json`` holds: at least the store's ``kind`` and its ``request``.
        """
        from numcodecs import Blosc

        # Shuffling bits is slower than shuffling bytes, but gathers every bit that was zeroed.
        codec = Blosc("lz4", 1, Blosc.BITSHUFFLE if is_rounded else Blosc.SHUFFLE)
        encoding = {
            name: {
                "chunks": tuple(chunks.get(dim, size) for dim, size in array.sizes.items()),
                "compressors": [codec],
            }
            for name, array in template.items()
            if array.chunks
        }
        record |= {
            "format_version": FORMAT_VERSION,
            "chunks": dict(chunks),
            "arrays": list(map(str, template.variables)),
        }
        layout: dict[str, Any] = {"zarr_format": 2, "consolidated": True, "safe_chunks": False}
        with self._scratch() as scratch:
            template.to_zarr(scratch, compute=False, encoding=encoding, **layout)
            (scratch / RECORD).write_text(json.dumps(record, indent=1, default=str), "utf-8")
            (scratch / UNFINISHED).mkdir()
            for name in _GROUP_FILES:
                (scratch / name).rename(scratch / UNFINISHED / name)
            if isinstance(self.path, Path):
                scratch.replace(self.path.resolve())
            else:
                self._upload(scratch)

    def _upload(self, folder: Path) -> None:
        """Copy a new store to the URL: its record first, and its metadata last."""
        first, last = folder / RECORD, folder / UNFINISHED / _METADATA
        others = (
            path for path in folder.rglob("*") if path.is_file() and path not in (first, last)
        )
        with self._files() as (files, root):
            for path in (first, *others, last):
                target = f"{root}/{path.relative_to(folder).as_posix()}"
                if not files.async_impl:  # object stores have no folders, and would make a bucket
                    files.makedirs(target.rpartition("/")[0], exist_ok=True)
                files.pipe_file(target, path.read_bytes())

    def array(self, name: object) -> "StoredArray":
        """Open one variable, to read or write its values."""
        import zarr

        path = self.path / str(name) if isinstance(self.path, Path) else f"{self.path}/{name}"
        with _reporting_failures(self.path):
            array = zarr.open_array(path, mode="r+", zarr_format=2)
        # By default zarr scans each chunk, to leave out those that hold only the fill value.
        return StoredArray(array.with_config({"write_empty_chunks": True}), self.path)

    @property
    def finished(self) -> bool:
        with self._files() as (files, root):
            return bool(files.exists(f"{root}/{_METADATA}"))

    def done(self) -> set[str]:
        """Return the names of the blocks that are marked as finished."""
        return self._names(UNFINISHED) - set(_GROUP_FILES)

    def bytes_lacking(self, size: int, blocks: int, overwrite: bool) -> int:
        """Return how much more disk space a store of ``size`` bytes in ``blocks`` will take."""
        if self.record() is None:
            return size
        if overwrite:
            with self._files() as (files, root):
                return size - files.du(root, withdirs=True)
        return 0 if self.finished else size - size * len(self.done()) // max(blocks, 1)

    def mark(self, block: str) -> None:
        """Record that all of a block's values are written."""
        with self._files() as (files, root):
            files.pipe_file(f"{root}/{UNFINISHED}/{block}", b"")

    def finish(self) -> None:
        """Make the store readable, once every block is written."""
        waiting = self._names(UNFINISHED)
        with self._files() as (files, root):
            for name in _GROUP_FILES:
                if name in waiting:
                    files.mv(f"{root}/{UNFINISHED}/{name}", f"{root}/{name}")
            with contextlib.suppress(OSError):  # the marks are harmless by now
                files.rm(f"{root}/{UNFINISHED}", recursive=True)

    def require_finished(self) -> None:
        if self.record() is not None and not self.finished:
            raise InputError(f"{self.path} is unfinished. Run the same command again to finish it.")

    @contextlib.contextmanager
    def _files(self) -> Iterator[tuple[fsspec.AbstractFileSystem, str]]:
        """Yield the store's file system and its path there, and report any failure of either."""
        with _reporting_failures(self.path):
            if isinstance(self.path, Path):
                yield fsspec.filesystem("file"), os.fspath(self.path.absolute())
                return
            files, root = fsspec.url_to_fs(self.path)
            files.invalidate_cache()  # other processes write to the store too
            yield files, root

    def _names(self, folder: str = "") -> set[str]:
        """Return the names in one of the store's folders, which may not exist."""
        with self._files() as (files, root):
            path = f"{root}/{folder}".rstrip("/")
            entries = files.ls(path, detail=False) if files.isdir(path) else []
        # Some tools create an empty object to stand for a folder, which then lists itself.
        inside = {entry.rstrip("/") for entry in entries} - {path}
        return {entry.rpartition("/")[2] for entry in inside}

    @contextlib.contextmanager
    def _scratch(self) -> Iterator[Path]:
        """Yield a free local path, on the store's own disk if it has one, and then remove it."""
        target = self.path.resolve() if isinstance(self.path, Path) else None
        with _reporting_failures(self.path):
            if target is not None:
                target.parent.mkdir(parents=True, exist_ok=True)
            prefix, parent = (f".{target.name}.", target.parent) if target else ("xdef-", None)
            with tempfile.TemporaryDirectory(prefix=prefix, dir=parent) as folder:
                yield Path(folder) / "store"


@dataclass
class StoredArray:
    """A zarr array that reports a failed write as a `StorageError`."""

    array: Any
    store: Path | str

    def __getitem__(self, where: Any) -> np.ndarray:
        with reading(str(self.store)):
            return self.array[where]

    def __setitem__(self, where: Any, values: Any) -> None:
        with _reporting_failures(self.store):
            self.array[where] = values


def round_mantissa(values: np.ndarray, keepbits: int | None) -> np.ndarray:
    """Round float32 ``values`` to ``keepbits`` mantissa bits, ties to even. None keeps all."""
    if keepbits is None:
        return values
    from numcodecs import BitRound

    rounded = BitRound(keepbits).encode(np.ascontiguousarray(values)).view("float32")
    # Rounding would carry the bits of some NaNs into their sign, and leave zero.
    np.copyto(rounded, values, where=np.isnan(values))
    return rounded


@contextlib.contextmanager
def _reporting_failures(path: Path | str) -> Iterator[None]:
    """Do what `writing` does, and also for the errors of a URL's library, which are no OSErrors."""
    with writing(path):  # type: ignore[arg-type]
        try:
            yield
        except (OSError, XdefError):
            raise
        except Exception as error:
            if isinstance(path, Path):
                raise
            raise OSError(one_line(error)) from error


REQUEST = "xdef_request"  # the attribute in which a netCDF or GRIB file records its request
Format = Literal["zarr", "netcdf", "grib"]
_FORMATS: dict[str, Format] = {
    **dict.fromkeys((".nc", ".nc4", ".netcdf", ".cdf"), "netcdf"),
    **dict.fromkeys((".grib2", ".grb2", ".grib", ".grb"), "grib"),
}
_NOT_WRITTEN = (".grib1", ".grb1", ".nc3", ".h5", ".hdf5", ".zip", ".gz", ".bz2", ".xz", ".csv")


def format_named(path: Path | str) -> Format:
    """Return the format that an output's suffix asks for. An unknown suffix means zarr."""
    if (
        isinstance(path, Path) and Store(path).record() is not None
    ):  # release 1.0 made a store under any name but .nc
        return "zarr"
    if (suffix := Path(path).suffix.lower()) in _NOT_WRITTEN:
        raise InputError(f"xdef writes no {suffix} files. End the name in .zarr, .nc or .grib2.")
    return _FORMATS.get(suffix, "zarr")
