"""Zarr stores that are filled block by block, and can be resumed after a failure.

A `Store` is laid out first, with all of its arrays and no values. Workers then write blocks in
parallel, and mark each one once it is written. Until all are marked, the store looks like this::

    fc.zarr/
        xdef.json       what was asked for, so that only the same request may resume it
        z500/ ...       the arrays
        unfinished/     a mark for each finished block, and the group's own metadata

Since the group's metadata is out of place, no reader can take a half-written store for a whole one.
`Store.finish` moves it into place. Forecasts and ``xdef copy`` both write such stores.
"""

import contextlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from xdef._core.errors import ExistsError, InputError, listing, one_line
from xdef._core.files import differing, writing

FORMAT_VERSION = 1
RECORD, UNFINISHED = "xdef.json", "unfinished"
_GROUP_FILES = (".zgroup", ".zmetadata")


@dataclass(frozen=True)
class Store:
    """A resumable zarr store at ``path``, which need not exist yet."""

    path: Path

    def record(self) -> dict[str, Any] | None:
        """Return the contents of ``xdef.json``, or None if xdef wrote no store here."""
        if not (self.path / RECORD).is_file():
            return None
        try:
            record = dict(json.loads((self.path / RECORD).read_bytes()))
            version, _, _ = record["format_version"], record["request"], record["kind"]
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path / RECORD} is damaged ({one_line(error)}).") from error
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
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return None
        record = self.record()
        if record is None or record["kind"] != kind:
            raise ExistsError(
                f"{self.path} exists and is not a {kind} store, so it is left alone, "
                "with or without overwrite. Choose another path."
            )
        if overwrite:
            self._remove(record)
            return None
        if changed := differing(request, record["request"]):
            raise ExistsError(
                f"{self.path} holds a {kind} of a different request ({listing(changed)}). "
                "Choose another path, or use overwrite."
            )
        return record

    def _remove(self, record: Mapping[str, Any]) -> None:
        expected = {*record["arrays"], *_GROUP_FILES, ".zattrs", RECORD, UNFINISHED, ".DS_Store"}
        if others := sorted(path.name for path in self.path.iterdir() if path.name not in expected):
            raise ExistsError(
                f"{self.path} also holds {listing(others)}, so it is not overwritten."
            )
        # The store is renamed first, so that a kill cannot leave half of it under its own name.
        with self._scratch() as old:
            self.path.resolve().rename(old)

    @contextlib.contextmanager
    def _scratch(self) -> Iterator[Path]:
        """Yield a free path on the store's own disk, and remove it afterwards."""
        target = self.path.resolve()
        with writing(self.path):
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(
                prefix=f".{target.name}.", dir=target.parent
            ) as folder:
                yield Path(folder) / "store"

    def create(self, template: xr.Dataset, chunks: Mapping[Any, int], **record: Any) -> None:
        """Write the coordinates of ``template``, and leave its dask arrays to be filled."""
        import numcodecs

        codec = numcodecs.Blosc("lz4", 1, numcodecs.Blosc.SHUFFLE)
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
            (scratch / RECORD).write_text(
                json.dumps(record, indent=1, default=str), encoding="utf-8"
            )
            (scratch / UNFINISHED).mkdir()
            for name in _GROUP_FILES:
                (scratch / name).rename(scratch / UNFINISHED / name)
            scratch.replace(self.path.resolve())

    def array(self, name: object) -> "StoredArray":
        """Open one variable for writing."""
        import zarr

        with writing(self.path):
            array = zarr.open_array(self.path / str(name), mode="r+", zarr_format=2)
        return StoredArray(array, self.path)

    @property
    def finished(self) -> bool:
        return (self.path / _GROUP_FILES[-1]).exists()

    def done(self) -> set[str]:
        """Return the names of the blocks that are marked as finished."""
        return set(os.listdir(self.path / UNFINISHED)) - set(_GROUP_FILES)  # noqa: PTH208

    def bytes_lacking(self, size: int, blocks: int, overwrite: bool) -> int:
        """Return how much more disk space a store of ``size`` bytes in ``blocks`` will take."""
        if self.record() is None:
            return size
        if overwrite:
            return size - sum(path.stat().st_size for path in self.path.rglob("*"))
        return 0 if self.finished else size - size * len(self.done()) // max(blocks, 1)

    def mark(self, block: str) -> None:
        """Record that all of a block's values are written."""
        with writing(self.path):
            (self.path / UNFINISHED / block).touch()

    def finish(self) -> None:
        """Make the store readable, once every block is written."""
        with writing(self.path):
            for name in _GROUP_FILES:
                if (waiting := self.path / UNFINISHED / name).exists():
                    waiting.replace(self.path / name)
            shutil.rmtree(self.path / UNFINISHED, ignore_errors=True)

    def require_finished(self) -> None:
        if self.record() is not None and not self.finished:
            raise InputError(f"{self.path} is unfinished. Run the same command again to finish it.")


@dataclass
class StoredArray:
    """A zarr array that reports a failed write as a `StorageError`."""

    array: Any
    store: Path

    def __setitem__(self, where: Any, values: Any) -> None:
        with writing(self.store):
            self.array[where] = values


REQUEST = "xdef_request"  # the attribute in which a netCDF or GRIB file records its request
Format = Literal["zarr", "netcdf", "grib"]
_FORMATS: dict[str, Format] = {
    **dict.fromkeys((".nc", ".nc4", ".netcdf", ".cdf"), "netcdf"),
    **dict.fromkeys((".grib2", ".grb2", ".grib", ".grb"), "grib"),
}
_NOT_WRITTEN = (".grib1", ".grb1", ".nc3", ".h5", ".hdf5", ".zip", ".gz", ".bz2", ".xz", ".csv")


def format_named(path: Path) -> Format:
    """Return the format that an output's suffix asks for. An unknown suffix means zarr."""
    if Store(path).record() is not None:  # release 1.0 made a store under any name but .nc
        return "zarr"
    if (suffix := path.suffix.lower()) in _NOT_WRITTEN:
        raise InputError(f"xdef writes no {suffix} files. End the name in .zarr, .nc or .grib2.")
    return _FORMATS.get(suffix, "zarr")
