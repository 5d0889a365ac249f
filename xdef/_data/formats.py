"""Opens one file or store, telling its format by its first bytes."""

import math
import os
import struct
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import xarray as xr

from xdef._core.errors import InputError, NotFoundError, XdefError, one_line
from xdef._data.store import RECORD, Store

# Stores of forecasts hold their leads as timedeltas.
DECODING: dict[str, Any] = {"decode_timedelta": True}


def is_zarr(path: Path) -> bool:
    return any(
        (path / marker).exists() for marker in ("zarr.json", ".zgroup", ".zmetadata", RECORD)
    )


def open_path(path: Path) -> xr.Dataset:
    if not path.exists():
        raise NotFoundError(f"{path} does not exist.")
    try:
        if path.is_dir():
            Store(path).require_finished()
            return open_zarr(str(path))
        with path.open("rb") as file:
            start = file.read(1024)
            if start.startswith(b"CDF"):
                _require_whole_netcdf3(file, path)
        if not start.startswith((b"CDF", b"\x89HDF")) and b"GRIB" in start:
            from xdef._data.grib import open_grib

            return open_grib(path)
        ds = xr.open_dataset(path, engine="netcdf4", **DECODING)
        return ds.chunk(_by_time(ds))
    except XdefError:
        raise
    except Exception as error:  # each reader has errors of its own
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged, or not netCDF, zarr or GRIB "
            f"({one_line(error)})."
        ) from error


def open_zarr(url: str, **options: Any) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        return xr.open_zarr(url, **DECODING, **options)


def _by_time(ds: xr.Dataset, size: int = 2**23) -> dict[Any, int]:
    """Chunks of about ``size`` bytes along time, so that one state costs little to read."""
    timed = [dim for dim in ds.dims if dim in ds.coords and ds[dim].dtype.kind in "MO"]
    largest = max((array.nbytes for array in ds.values()), default=1)
    return {dim: max(1, size * ds.sizes[dim] // max(largest, 1)) for dim in timed[:1]}


def _require_whole_netcdf3(file: BinaryIO, path: Path) -> None:
    """The netCDF library reads the lost end of a classic file as zeros, so measure it here."""
    file.seek(3)
    version = file.read(1)[0]

    def number(wide: bool = version == 5) -> int:
        return int(struct.unpack(">q" if wide else ">i", file.read(8 if wide else 4))[0])

    def skip(size: int) -> None:
        file.seek(size + -size % 4, os.SEEK_CUR)

    def entries() -> range:
        number(wide=False)
        return range(number())

    widths = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(widths[number(wide=False)] * number())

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
        size = widths[number(wide=False)] * math.prod(length or 1 for length in shape)
        number()
        start = number(wide=version > 1)
        if 0 in shape:
            record_size, record_end = record_size + size, max(record_end, start + size)
        else:
            end = max(end, start + size)
    if records > 0:
        end = max(end, record_end + (records - 1) * record_size)
    if path.stat().st_size < end:
        raise InputError(f"{path} is truncated: it has {path.stat().st_size} of its {end} bytes.")
