"""Opens a single netCDF file, GRIB file or zarr store, and detects a file's format by its header.

Values are read lazily, so damage may show long after a file was opened. Every array is therefore
wrapped, so that a failed read raises an `XdefError` that names the variable and the file.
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
from xdef._io import cf
from xdef._io.stores import RECORD, Store

HEADER_BYTES = 4096
# Archives come first, since an uncompressed one contains the signatures of its files.
_SIGNATURES = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "tar": rb".{257}ustar[ \x00]",
    "netcdf3": rb"CDF[\x01\x02\x05]",
    "netcdf4": rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n",  # after any user block
    "grib": rb".*GRIB...[\x01\x02]",  # after any bulletin heading
}
_DECODING: dict[str, Any] = {"decode_timedelta": True}  # for the leads of forecasts
_CHUNK_BYTES = 2**23
# The size in bytes of each classic netCDF data type, by its number.
_NETCDF3_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def detect_format(header: bytes) -> str | None:
    """Name the format of a file that begins with ``header``, or return None if it is unknown."""
    matching = (name for name, pattern in _SIGNATURES.items() if re.match(pattern, header, re.S))
    return next(matching, None)


def file_format(path: Path) -> str | None:
    """Name the format of a local file, or return None if it is unknown."""
    return detect_format(_read_header(path))


def _read_header(path: Path) -> bytes:
    with reading(str(path)), path.open("rb") as file:
        return file.read(HEADER_BYTES)


def is_zarr(path: Path) -> bool:
    """Return whether a folder is a zarr store, finished or not."""
    markers = ("zarr.json", ".zgroup", ".zmetadata", RECORD)
    return any((path / marker).exists() for marker in markers)


def open_path(path: Path, forecast: bool = False) -> xr.Dataset:
    """Open a local file or store lazily. With ``forecast``, GRIB is over ``init`` and ``lead``."""
    if not path.exists():
        raise NotFoundError(f"{path} does not exist.")
    try:
        if path.is_dir():
            (store := Store(path)).require_finished()
            ds, is_forecast = open_zarr(str(path)), (store.record() or {}).get("kind") == "forecast"
            return cf.with_metadata(ds) if is_forecast else ds  # earlier releases wrote less of it
        header = _read_header(path)
        if (kind := detect_format(header)) == "grib" or header.startswith(b"GRIB"):
            from xdef._io.grib_reading import open_grib

            return open_grib(path, forecast)
        if kind == "netcdf3":
            _require_complete_netcdf3(path)
        return open_netcdf(path)
    except XdefError:
        raise
    except Exception as error:  # each library raises its own kinds
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged, or not netCDF, zarr or GRIB "
            f"({one_line(error)})."
        ) from error


def open_netcdf(path: Path, chunks: Mapping[Hashable, int] | None = None) -> xr.Dataset:
    """Open a netCDF file with dask. By default it is chunked along time."""
    ds = xr.open_dataset(path, engine="netcdf4", cache=False, **_DECODING)
    ds = _with_read_errors(ds, str(path))
    chunks = chunks or _time_chunks(ds)
    chunked = ds.chunk({dim: size for dim, size in chunks.items() if dim in ds.dims})
    chunked.set_close(ds.close)
    return chunked


def _time_chunks(ds: xr.Dataset) -> dict[Hashable, int]:
    """Choose small chunks along the first time dimension, so that one state is quick to read."""
    time_dims = [dim for dim in ds.dims if dim in ds.coords and ds[dim].dtype.kind in "MO"]
    largest = max((array.nbytes for array in ds.values()), default=1)
    return {dim: max(1, _CHUNK_BYTES * ds.sizes[dim] // max(largest, 1)) for dim in time_dims[:1]}


def open_zarr(url: str, chunks: Any = "stored", **options: Any) -> xr.Dataset:
    """Open a zarr store, by default with its own chunks. The arguments are ``xr.open_zarr``'s."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        ds = xr.open_zarr(url, chunks=None, **(_DECODING | options))
    return _with_read_errors(ds, url, {} if chunks in ("stored", "auto") else chunks)


def _with_read_errors(ds: xr.Dataset, origin: str, chunks: Any = None) -> xr.Dataset:
    """Wrap the arrays of ``ds``, so that any failed read raises an error that names ``origin``."""
    store = _OpenDataset(ds, origin)
    wrapped = xr.open_dataset(store, engine=_ReportingBackend, chunks=chunks, cache=False)
    wrapped.set_close(ds.close)
    return wrapped


class _OpenDataset(AbstractDataStore):
    """A Dataset as the input of `_ReportingBackend`."""

    def __init__(self, ds: xr.Dataset, origin: str) -> None:
        self.ds, self.origin = ds, origin
        self.token = uuid.uuid4().hex  # not from the path, since the file may have been rewritten

    def __dask_tokenize__(self) -> str:
        return self.token


class _ReportingBackend(BackendEntrypoint):
    """An xarray backend that wraps each array of an open Dataset in a `_ReportingArray`."""

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        ds, origin = filename_or_obj.ds.copy(), filename_or_obj.origin
        for name, variable in ds.variables.items():
            if name not in ds.indexes:
                array = _ReportingArray(variable.copy(deep=False), f"{name} from {origin}")
                variable.data = indexing.LazilyIndexedArray(array)
        return ds


class _ReportingArray(BackendArray):
    """A lazy array whose failed reads raise an error with its description."""

    def __init__(self, variable: xr.Variable, description: str) -> None:
        self.variable, self.description = variable, description
        self.shape, self.dtype = variable.shape, variable.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        with reading(self.description):
            return self.variable[key].values


def _require_complete_netcdf3(path: Path) -> None:
    """Refuse a truncated classic netCDF file, whose missing values the library reads as zeros."""
    with path.open("rb") as file:
        expected, actual = _netcdf3_size(file), path.stat().st_size
    if actual < expected:
        raise InputError(f"{path} is truncated: it has {actual} of its {expected} bytes.")


def _netcdf3_size(file: BinaryIO) -> int:
    """Parse the header of a classic netCDF file, and return where its last variable ends."""
    file.seek(3)
    version = file.read(1)[0]

    def read_int(wide: bool = version == 5) -> int:
        return int(struct.unpack(">q" if wide else ">i", file.read(8 if wide else 4))[0])

    def skip_padded(size: int) -> None:
        file.seek(size + -size % 4, os.SEEK_CUR)

    def read_list() -> range:
        read_int(wide=False)  # the tag that says what the list holds
        return range(read_int())

    def skip_attributes() -> None:
        for _ in read_list():
            skip_padded(read_int())  # the name
            skip_padded(_NETCDF3_TYPE_BYTES[read_int(wide=False)] * read_int())

    records, dimension_sizes = read_int(), []
    for _ in read_list():
        skip_padded(read_int())
        dimension_sizes.append(read_int())
    skip_attributes()
    end, record_size, first_record_end = 0, 0, 0
    for _ in read_list():
        skip_padded(read_int())
        shape = [dimension_sizes[read_int()] for _ in range(read_int())]
        skip_attributes()
        size = _NETCDF3_TYPE_BYTES[read_int(wide=False)] * math.prod(n or 1 for n in shape)
        read_int()  # the stated size, which overflows for a large variable
        start = read_int(wide=version > 1)
        if 0 in shape:  # the unlimited dimension
            record_size, first_record_end = record_size + size, max(first_record_end, start + size)
        else:
            end = max(end, start + size)
    return max(end, first_record_end + (records - 1) * record_size) if records > 0 else end
