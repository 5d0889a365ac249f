"""Turns what a user names, be it an entry, a path, a glob or a URL, into one Dataset."""

import glob
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from xdef._core.errors import (
    InputError,
    NotFoundError,
    require,
)
from xdef._core.files import reading
from xdef._data.reading import formats
from xdef._data.reading.merge import merge
from xdef._data.recognition.tidy import name_time

_FILE_SUFFIX = re.compile(r"\.(nc\d?|cdf|gri?b\d?)$", re.IGNORECASE)
_BACKENDS = {"gs": "gcsfs", "gcs": "gcsfs", "http": "aiohttp", "https": "aiohttp"}


def open_dataset(source: Any) -> xr.Dataset:
    """Open weather data lazily, merge it by variable and by time, and call its time ``time``.

    Nothing else is renamed or converted, and nothing is written beside the input.

    Args:
        source: A catalog entry, a path to a netCDF or GRIB file or a zarr store, a folder of
            those, a glob, a URL, ``"catalog.yaml#entry"``, a Dataset, or a list of any of these.

    Examples:
        >>> xdef.open_dataset("speedy-sample").sizes["time"]
        124
    """
    return open_locations(source, {})


def open_locations(source: Any, options: Mapping[str, Any]) -> xr.Dataset:
    items = source if isinstance(source, list | tuple) else [source]
    parts = [part for item in items for part in _parts(item, options)]
    if not parts:
        raise InputError("The list of sources is empty.")
    if len(parts) > 1:
        return merge(parts)
    ds = parts[0][1]
    is_forecast = "lead" in ds.dims and "init" in ds.coords
    return ds if is_forecast else name_time(ds)


def describe_source(source: Any) -> list[str]:
    """Short names for what was opened, with no folder of this machine."""
    items = source if isinstance(source, list | tuple) else [source]
    return [Path(item).name if isinstance(item, str | os.PathLike) else "Dataset" for item in items]


def _parts(item: Any, options: Mapping[str, Any]) -> Iterator[tuple[str, xr.Dataset]]:
    if isinstance(item, xr.Dataset):
        yield "a Dataset", item
        return
    if hasattr(item, "to_dask") and hasattr(item, "read"):  # an intake source
        yield "a catalog entry", item.read()
        return
    if not isinstance(item, str | os.PathLike):
        raise InputError(f"Cannot open a {type(item).__name__}: give a name, path, URL or Dataset.")
    text = os.fspath(item).removeprefix("file://")
    path = Path(text).expanduser()
    if not text:  # as from an unset shell variable, which would open the whole working folder
        raise InputError("The name of a source is empty.")
    if path.suffix in (".yaml", ".yml"):
        raise InputError(f"{text} is a catalog. Name one of its entries, as '{text}#entry'.")
    if "://" in text:
        yield text, _open_url(text, options)
    elif path.is_dir() and not formats.is_zarr(path):
        found = sorted(filter(_holds_data, path.rglob("*")))
        if not found:
            raise NotFoundError(
                f"The folder {text} is no zarr store, and holds no netCDF or GRIB file."
            )
        yield from ((str(each), formats.open_path(each)) for each in found)
    elif path.exists():
        yield text, formats.open_path(path)
    elif glob.has_magic(text) and not re.search(r"\.ya?ml#", text):
        matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        # Other tools leave cfgrib's indexes beside GRIB files.
        if not (matches := [match for match in matches if not match.endswith(".idx")]):
            raise NotFoundError(f"No file matches {text}.")
        for match in matches:
            yield from _parts(match, options)
    else:
        from xdef._data.reading.catalogs import open_entry  # intake is slow to import

        if entry := re.fullmatch(r"(.*\.ya?ml)#(.+)", text):
            yield text, open_entry(entry[2], Path(entry[1]).expanduser())
        elif len(path.parts) > 1 or _holds_data(path):
            raise NotFoundError(f"{text} does not exist.")
        else:
            yield text, open_entry(text)


def _holds_data(path: Path) -> bool:
    return bool(_FILE_SUFFIX.search(path.name)) or path.suffix == ".zarr"


def _open_url(url: str, options: Mapping[str, Any]) -> xr.Dataset:
    protocol, options = url.partition("://")[0], dict(options)
    if protocol in _BACKENDS:
        require(_BACKENDS[protocol], f"Opening {url}", "xdef with its 'remote' extra")
    if _BACKENDS.get(protocol) == "gcsfs":
        options.setdefault("storage_options", {"token": "anon"})
    with reading(url):
        if _FILE_SUFFIX.search(url.partition("?")[0]):
            import fsspec

            with tempfile.TemporaryDirectory() as folder:
                copy = Path(folder) / "download"
                with fsspec.open(url, **options.get("storage_options", {})) as remote:
                    copy.write_bytes(remote.read())
                return formats.open_path(copy).load()
        ds = formats.open_zarr(url, **options)
    if "valid_time_start" in ds.attrs and "time" in ds.dims:  # ARCO pads its axis with NaN
        ds = ds.sel(time=slice(ds.attrs["valid_time_start"], ds.attrs.get("valid_time_stop")))
    return ds
