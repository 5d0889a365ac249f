"""Turns what a user names, be it an entry, a path, a glob or a URL, into one Dataset."""

import glob
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import xarray as xr

from xdef._core.errors import InputError, NotFoundError, warn
from xdef._data.reading import archives, folders, formats
from xdef._data.reading.merge import merge
from xdef._data.reading.remote import Remote
from xdef._data.recognition.tidy import name_time

Part = tuple[str, xr.Dataset]  # where it came from, and what it holds
_CATALOG = re.compile(r"(?P<file>.*\.ya?ml)(#(?P<entry>.+))?", re.I)


def open_dataset(source: Any) -> xr.Dataset:
    """Open weather data lazily, merge it by variable and by time, and call its time ``time``.

    Nothing else is renamed or converted, and nothing is written beside the input.

    Args:
        source: A catalog entry, a path to a netCDF or GRIB file or a zarr store, a folder or
            an archive of those, a glob, a URL, ``"catalog.yaml#entry"``, a Dataset, or a list of
            any of these.

    Examples:
        >>> xdef.open_dataset("speedy-sample").sizes["time"]
        124
    """
    return open_locations(source, {})


def open_locations(source: Any, options: Mapping[str, Any]) -> xr.Dataset:
    """`open_dataset`, with ``options`` for ``xr.open_zarr`` where a store is remote."""
    by_item = [_Opener(options).parts(item) for item in _items(source)]
    parts = [part for each in by_item for part in each]
    if len(parts) > 1:  # the first item wins an overlap, and within a folder the newest forecast
        return merge(parts, [rank for rank, each in enumerate(by_item) for _ in each])
    ds = parts[0][1]
    is_forecast = "lead" in ds.dims and "init" in ds.coords
    return ds if is_forecast else name_time(ds)


def forecast_parts(source: Any) -> list[Part]:
    """Each file, store or entry of ``source`` as it is, with initial times and leads kept apart."""
    return _Opener(as_forecasts=True).all_parts(source)


def describe_source(source: Any) -> list[str]:
    """Short names for what was opened, with no folder of this machine."""
    return [
        Path(item).name if isinstance(item, str | os.PathLike) else "Dataset"
        for item in _items(source)
    ]


def _items(source: Any) -> list[Any]:
    if not isinstance(source, list | tuple):
        return [source]
    if not source:
        raise InputError("The list of sources is empty.")
    return list(source)


@dataclass(frozen=True)
class _Opener:
    options: Mapping[str, Any] = field(default_factory=dict)
    as_forecasts: bool = False

    def all_parts(self, source: Any) -> list[Part]:
        return [part for item in _items(source) for part in self.parts(item)]

    def parts(self, item: Any) -> list[Part]:
        if isinstance(item, xr.Dataset):
            return [("a Dataset", item)]
        if hasattr(item, "to_dask") and hasattr(item, "read"):  # an intake source
            return self._of_our_driver(item) or [("a catalog entry", item.read())]
        if not isinstance(item, str | os.PathLike):
            raise InputError(
                f"Cannot open a {type(item).__name__}: give a name, path, URL or Dataset."
            )
        text = os.fspath(item).removeprefix("file://")
        if not text:  # as from an unset shell variable, which would open the whole working folder
            raise InputError("The name of a source is empty.")
        path, catalog = Path(text).expanduser(), _CATALOG.fullmatch(text)
        if catalog and not catalog["entry"]:
            raise InputError(f"{text} is a catalog. Name one of its entries, as '{text}#entry'.")
        if "://" in text:
            return self._at_url(text)
        if path.exists():
            return self._at_path(path)
        if catalog:
            return self._of_entry(catalog["entry"], Path(catalog["file"]).expanduser())
        if glob.has_magic(text):
            if not (parts := list(self._among(folders.matches(path)))):
                raise NotFoundError(f"No file matches {text} that is netCDF, zarr or GRIB.")
            return parts
        if len(path.parts) > 1 or folders.DATA_SUFFIX.search(text) or path.suffix == ".zarr":
            raise NotFoundError(f"{text} does not exist.")
        return self._of_entry(text, None)

    def _at_path(self, path: Path) -> list[Part]:
        if not (archives.is_archive(path) or (path.is_dir() and not formats.is_zarr(path))):
            return [(str(path), formats.open_path(path, self.as_forecasts))]
        if not (parts := list(self._among([path]))):
            raise NotFoundError(f"{path} is no zarr store, and holds no netCDF or GRIB file.")
        return parts

    def _among(self, paths: list[Path]) -> Iterator[Part]:
        for path in folders.data_among(paths):
            if not archives.is_archive(path):
                yield str(path), formats.open_path(path, self.as_forecasts)
                continue
            unpacked = archives.Unpacked(path)
            if not (inside := list(self._among([unpacked.folder]))) and paths != [path]:
                warn(f"Left unread, as an archive of no netCDF, zarr or GRIB: {path}.")
            for origin, ds in inside:
                yield origin.replace(str(unpacked.folder), str(path)), unpacked.held_by(ds)

    def _at_url(self, url: str) -> list[Part]:
        remote = Remote(url, self.options)
        if not remote.is_file():
            return [(url, remote.open_store())]
        with remote.downloaded() as copy:
            return [(url, ds.load()) for _, ds in self._at_path(copy)]

    def _of_entry(self, name: str, catalog: Path | None) -> list[Part]:
        from xdef._data.reading import catalogs  # intake is slow to import

        with catalogs.entry(name, catalog) as source:
            return self._of_our_driver(source) or [(name, catalogs.read(source, name))]

    def _of_our_driver(self, source: Any) -> list[Part]:
        """An entry's own files, where its driver would merge forecasts into one run of times."""
        from xdef._data.reading.catalogs import DRIVER

        if not self.as_forecasts or getattr(source, "classname", None) != DRIVER:
            return []
        return replace(self, options=source.options).all_parts(source.urlpath)
