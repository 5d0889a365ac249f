"""Opens one file or store, telling its format by its first bytes.

Measures a classic netCDF file, whose lost end the netCDF library would read as zeros.
"""

import math
import os
import re
import struct
import uuid
import warnings
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr
from xarray.backends import AbstractDataStore, BackendArray, BackendEntrypoint
from xarray.core import indexing

from xdef._core.errors import InputError, NotFoundError, XdefError, one_line
from xdef._core.files import reading
from xdef._io.stores import RECORD, Store

# The bytes of a value, by the number of its type.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def require_whole(path: Path) -> None:
    with path.open("rb") as file:
        stated, size = _stated_size(file), path.stat().st_size
    if size < stated:
        raise InputError(f"{path} is truncated: it has {size} of its {stated} bytes.")


def _stated_size(file: BinaryIO) -> int:
    """Where the header says that the last variable ends."""
    file.seek(3)
    version = file.read(1)[0]

    def number(wide: bool = version == 5) -> int:
        return int(struct.unpack(">q" if wide else ">i", file.read(8 if wide else 4))[0])

    def skip(size: int) -> None:
        file.seek(size + -size % 4, os.SEEK_CUR)

    def entries() -> range:
        number(wide=False)
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_WIDTHS[number(wide=False)] * number())

    records, lengths = number(), []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    end, record_size, record_end = 0, 0, 0
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _WIDTHS[number(wide=False)] * math.prod(length or 1 for length in shape)
        number()
        start = number(wide=version > 1)
        if 0 in shape:
            record_size, record_end = record_size + size, max(record_end, start + size)
        else:
            end = max(end, start + size)
    return max(end, record_end + (records - 1) * record_size) if records > 0 else end


# Stores of forecasts hold their leads as timedeltas.
DECODING: dict[str, Any] = {"decode_timedelta": True}
HEAD_BYTES = 4096
# Archives come first, since one may hold another format's mark unchanged.
_SIGNATURES = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "tar": rb".{257}ustar[ \x00]",
    "netcdf3": rb"CDF[\x01\x02\x05]",
    "netcdf4": rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n",  # after any user block
    "grib": rb".*GRIB...[\x01\x02]",  # after any bulletin's heading
}


def format_of(head: bytes) -> str | None:
    """The format of a file that begins with ``head``, if xdef reads it."""
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, head, re.S)), None)


def head_of(path: Path) -> bytes:
    with reading(str(path)), path.open("rb") as file:
        return file.read(HEAD_BYTES)


def is_zarr(path: Path) -> bool:
    markers = ("zarr.json", ".zgroup", ".zmetadata", RECORD)
    return any((path / marker).exists() for marker in markers)


def open_path(path: Path, forecast: bool = False) -> xr.Dataset:
    """As a ``forecast``, GRIB keeps its initial times and leads apart."""
    if not path.exists():
        raise NotFoundError(f"{path} does not exist.")
    try:
        if path.is_dir():
            Store(path).require_finished()
            return open_zarr(str(path))
        head = head_of(path)
        if (found := format_of(head)) == "grib" or head.startswith(b"GRIB"):
            from xdef._io.grib_reading import open_grib

            return open_grib(path, forecast)
        if found == "netcdf3":
            require_whole(path)
        return open_netcdf(path)
    except XdefError:
        raise
    except Exception as error:  # each reader has errors of its own
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged, or not netCDF, zarr or GRIB "
            f"({one_line(error)})."
        ) from error


def open_netcdf(path: Path, chunks: Mapping[Hashable, int] | None = None) -> xr.Dataset:
    ds = _guarded(xr.open_dataset(path, engine="netcdf4", cache=False, **DECODING), str(path))
    chunked = ds.chunk({dim: n for dim, n in (chunks or _by_time(ds)).items() if dim in ds.dims})
    chunked.set_close(ds.close)
    return chunked


def open_zarr(url: str, chunks: Any = "stored", **options: Any) -> xr.Dataset:
    """``chunks`` and ``options`` are those of ``xr.open_zarr``."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        ds = xr.open_zarr(url, chunks=None, **(DECODING | options))
    return _guarded(ds, url, {} if chunks in ("stored", "auto") else chunks)


def _by_time(ds: xr.Dataset, size: int = 2**23) -> dict[Hashable, int]:
    """Chunks of about ``size`` bytes along time, so that one state costs little to read."""
    timed = [dim for dim in ds.dims if dim in ds.coords and ds[dim].dtype.kind in "MO"]
    largest = max((array.nbytes for array in ds.values()), default=1)
    return {dim: max(1, size * ds.sizes[dim] // max(largest, 1)) for dim in timed[:1]}


def _guarded(ds: xr.Dataset, origin: str, chunks: Any = None) -> xr.Dataset:
    """``ds``, whose reads fail with a message that names ``origin``, whenever they happen."""
    opened = xr.open_dataset(_Opened(ds, origin), engine=_Guard, chunks=chunks, cache=False)
    opened.set_close(ds.close)
    return opened


class _Opened(AbstractDataStore):
    """What `_Guard` opens. Its token is new each time, since a path may be written anew."""

    def __init__(self, ds: xr.Dataset, origin: str) -> None:
        self.ds, self.origin, self.token = ds, origin, uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token


class _Guard(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        ds, origin = filename_or_obj.ds.copy(), filename_or_obj.origin
        for name, variable in ds.variables.items():
            if name not in ds.indexes:
                array = _GuardedArray(variable.copy(deep=False), f"{name} from {origin}")
                variable.data = indexing.LazilyIndexedArray(array)
        return ds


class _GuardedArray(BackendArray):
    def __init__(self, variable: xr.Variable, what: str) -> None:
        self.variable, self.what = variable, what
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        with reading(self.what):
            return self.variable[key].values
