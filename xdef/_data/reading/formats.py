"""Opens one file or store, telling its format by its first bytes."""

import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from xdef._core.errors import InputError, NotFoundError, XdefError, one_line
from xdef._data.reading import netcdf3
from xdef._data.writing.store import RECORD, Store

# Stores of forecasts hold their leads as timedeltas.
DECODING: dict[str, Any] = {"decode_timedelta": True}


def is_zarr(path: Path) -> bool:
    markers = ("zarr.json", ".zgroup", ".zmetadata", RECORD)
    return any((path / marker).exists() for marker in markers)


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
            netcdf3.require_whole(path)
        elif not start.startswith(b"\x89HDF") and b"GRIB" in start:
            from xdef._data.reading.grib import open_grib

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
