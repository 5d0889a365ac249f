"""Which format the name of an output asks for.

Zarr stores that are filled piece by piece, and open only once they are whole.

The group's own metadata waits in ``unfinished/``, beside a mark for each piece that is done, so
no reader can take a half-written store for a whole one. ``xdef.json`` records the request.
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
    path: Path

    def record(self) -> dict[str, Any] | None:
        """What the store says of itself, or None if the path is not one of ours."""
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
        """The record of a store of this very request, or None once the path is free for one."""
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
        ours = {*record["arrays"], *_GROUP_FILES, ".zattrs", RECORD, UNFINISHED, ".DS_Store"}
        if others := sorted(path.name for path in self.path.iterdir() if path.name not in ours):
            raise ExistsError(
                f"{self.path} also holds {listing(others)}, so it is not overwritten."
            )
        # One rename takes the store away whole, wherever a kill stops the deleting.
        with self._scratch() as old:
            self.path.resolve().rename(old)

    @contextlib.contextmanager
    def _scratch(self) -> Iterator[Path]:
        """A free path on the store's own disk, which is cleared afterwards."""
        target = self.path.resolve()
        with writing(self.path):
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(
                prefix=f".{target.name}.", dir=target.parent
            ) as folder:
                yield Path(folder) / "store"

    def create(self, template: xr.Dataset, chunks: Mapping[Any, int], **record: Any) -> None:
        """Lay out ``template``, whose dask-backed variables are left to be filled."""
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
        with self._scratch() as new:
            template.to_zarr(new, compute=False, encoding=encoding, **layout)
            (new / RECORD).write_text(json.dumps(record, indent=1, default=str), encoding="utf-8")
            (new / UNFINISHED).mkdir()
            for name in _GROUP_FILES:
                (new / name).rename(new / UNFINISHED / name)
            new.replace(self.path.resolve())

    def array(self, name: object) -> "StoredArray":
        import zarr

        with writing(self.path):
            array = zarr.open_array(self.path / str(name), mode="r+", zarr_format=2)
        return StoredArray(array, self.path)

    @property
    def finished(self) -> bool:
        return (self.path / _GROUP_FILES[-1]).exists()

    def done(self) -> set[str]:
        return set(os.listdir(self.path / UNFINISHED)) - set(_GROUP_FILES)  # noqa: PTH208

    def bytes_lacking(self, size: int, pieces: int, overwrite: bool) -> int:
        """How much more disk the store takes once it holds ``size`` bytes in ``pieces``."""
        if self.record() is None:
            return size
        if overwrite:
            return size - sum(path.stat().st_size for path in self.path.rglob("*"))
        return 0 if self.finished else size - size * len(self.done()) // max(pieces, 1)

    def mark(self, piece: str) -> None:
        with writing(self.path):
            (self.path / UNFINISHED / piece).touch()

    def finish(self) -> None:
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
    """A zarr array whose failures, and not its writer's, are reported as the disk's."""

    array: Any
    store: Path

    def __setitem__(self, where: Any, values: Any) -> None:
        with writing(self.store):
            self.array[where] = values


REQUEST = "xdef_request"  # the attribute of a single file that says which request made it
Format = Literal["zarr", "netcdf", "grib"]
_FORMATS: dict[str, Format] = {
    **dict.fromkeys((".nc", ".nc4", ".netcdf", ".cdf"), "netcdf"),
    **dict.fromkeys((".grib2", ".grb2", ".grib", ".grb"), "grib"),
}
_NOT_WRITTEN = (".grib1", ".grb1", ".nc3", ".h5", ".hdf5", ".zip", ".gz", ".bz2", ".xz", ".csv")


def format_named(path: Path) -> Format:
    """By the suffix, in any letter case. Any other name is a folder's."""
    if Store(path).record() is not None:  # release 1.0 made a store under any name but .nc
        return "zarr"
    if (suffix := path.suffix.lower()) in _NOT_WRITTEN:
        raise InputError(f"xdef writes no {suffix} files. End the name in .zarr, .nc or .grib2.")
    return _FORMATS.get(suffix, "zarr")
