"""Turns what a user names, be it an entry, a path, a glob or a URL, into one Dataset.

Opens a zarr store at a URL where it lies, and downloads any other file.

Finds the data in a folder or a glob by its content, and says what it leaves out.
"""

import contextlib
import glob
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import fsspec
import xarray as xr

from xdef._conventions.time_axis import name_time
from xdef._core.errors import InputError, NotFoundError, listing, require, warn
from xdef._core.files import reading
from xdef._io import archives, formats
from xdef._io.merging import merge

# A file so named is opened whatever it holds, so that a failed download is refused.
DATA_SUFFIX = re.compile(r"\.(nc\d?|cdf|netcdf|gri?b\d?)(\.(gz|bz2|xz))?$", re.I)
# What lies beside data and is none: indexes, checksums, notes, scripts and figures.
_COMPANION = re.compile(
    r"(readme|licen[cs]e|makefile|md5sums?|sha\d+sums?|thumbs\.db|desktop\.ini).*|.*\.(idx|index|"
    r"inv|ctl|md5|sha\d*|txt|md|rst|log|json|ya?ml|toml|xml|html?|py|sh|ipynb|pdf|png|jpe?g|gif|svg)",
    re.I,
)
_LEFTOVER = re.compile(r".*(\.(part|partial|crdownload|tmp|bak)|~)", re.I)


def data_among(paths: Iterable[Path]) -> list[Path]:
    """The files, archives and zarr stores that are among ``paths`` or below them, each once."""
    given, found, unread = set(paths), [], []
    outermost = sorted(path for path in given if given.isdisjoint(path.parents))
    for path, hidden in _entries(outermost, set()):
        known = path.is_dir() or (path.is_file() and _is_known(path))
        if DATA_SUFFIX.search(path.name) or path.suffix.lower() == ".zarr":
            wanted = known or not hidden  # macOS leaves a hidden namesake of each file
        else:
            wanted = known and not (hidden or _LEFTOVER.fullmatch(path.name))
        if wanted:
            found.append(path)
        elif known or not (hidden or _COMPANION.fullmatch(path.name)):
            unread.append(path)
    if unread:
        warn(
            f"Left unread, as leftovers or as neither netCDF, zarr nor GRIB: {listing(unread)}. "
            "To silence this, name the data with a glob."
        )
    return found


def _is_known(file: Path) -> bool:
    return formats.format_of(formats.head_of(file)) is not None


def _entries(
    paths: Iterable[Path], seen: set[Path], hidden: bool | None = None
) -> Iterator[tuple[Path, bool]]:
    """Files and stores, and whether each is hidden. Links are followed, but not in circles."""
    for path in paths:
        if (real := Path(os.path.realpath(path))) in seen:
            continue
        seen.add(real)
        # A folder that was named is meant, though its name may hide it.
        hides = hidden is not None and (hidden or path.name.startswith("."))
        if not path.is_dir() or formats.is_zarr(path) or path.suffix.lower() == ".zarr":
            yield path, hides
        elif path.name not in (".git", "__pycache__", ".ipynb_checkpoints"):
            with reading(f"the folder {path}"):
                inside = sorted(path.iterdir())
            yield from _entries(inside, seen, hides)


def matches(pattern: Path) -> list[Path]:
    """What a glob matches. Brackets that are part of a folder's name stand for themselves."""
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    rest = str(pattern.relative_to(root))
    for each in (rest, rest.replace("[", "[[]")):
        if found := glob.glob(each, root_dir=root, recursive=True):  # noqa: PTH207
            return [root / match for match in found]
    return []


_BACKENDS = {"gs": "gcsfs", "gcs": "gcsfs", "http": "aiohttp", "https": "aiohttp"}


class Remote:
    """``options`` are those of ``xr.open_zarr``."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self.url, self.options = url, dict(options)
        self._name = url.partition("?")[0].rstrip("/").rpartition("/")[2]
        backend = _BACKENDS.get(url.partition("://")[0])
        if backend is not None:
            require(backend, f"Opening {url}", "xdef with its 'remote' extra")
        if backend == "gcsfs":
            self.options.setdefault("storage_options", {"token": "anon"})

    def is_file(self) -> bool:
        """By its first bytes, where its name does not say."""
        if DATA_SUFFIX.search(self._name):
            return True
        if ".zarr" in self._name.lower() and not self._name.lower().endswith(".zip"):
            return False
        try:
            system, path = self._located()
            with system.open(path, block_size=formats.HEAD_BYTES) as file:
                return formats.format_of(file.read(formats.HEAD_BYTES)) is not None
        except Exception:  # a store is no file, and opening it reports any other failure
            return False

    @contextlib.contextmanager
    def downloaded(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="xdef-") as folder:
            copy = Path(folder) / (re.sub(r"[^\w.-]", "_", self._name).lstrip(".") or "download")
            with reading(self.url):
                system, path = self._located()
                system.get_file(path, str(copy))
            yield copy

    def open_store(self) -> xr.Dataset:
        with reading(self.url):
            ds = formats.open_zarr(self.url, **self.options)
        if "valid_time_start" in ds.attrs and "time" in ds.dims:  # ARCO pads its axis with NaN
            ds = ds.sel(time=slice(ds.attrs["valid_time_start"], ds.attrs.get("valid_time_stop")))
        return ds

    def _located(self) -> tuple[fsspec.AbstractFileSystem, str]:
        return fsspec.url_to_fs(self.url, **self.options.get("storage_options", {}))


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
            if not (parts := list(self._among(matches(path)))):
                raise NotFoundError(f"No file matches {text} that is netCDF, zarr or GRIB.")
            return parts
        if len(path.parts) > 1 or DATA_SUFFIX.search(text) or path.suffix == ".zarr":
            raise NotFoundError(f"{text} does not exist.")
        return self._of_entry(text, None)

    def _at_path(self, path: Path) -> list[Part]:
        if not (archives.is_archive(path) or (path.is_dir() and not formats.is_zarr(path))):
            return [(str(path), formats.open_path(path, self.as_forecasts))]
        if not (parts := list(self._among([path]))):
            raise NotFoundError(f"{path} is no zarr store, and holds no netCDF or GRIB file.")
        return parts

    def _among(self, paths: list[Path]) -> Iterator[Part]:
        for path in data_among(paths):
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
        from xdef._io import catalogs  # intake is slow to import

        with catalogs.entry(name, catalog) as source:
            return self._of_our_driver(source) or [(name, catalogs.read(source, name))]

    def _of_our_driver(self, source: Any) -> list[Part]:
        """An entry's own files, where its driver would merge forecasts into one run of times."""
        from xdef._io.catalogs import DRIVER

        if not self.as_forecasts or getattr(source, "classname", None) != DRIVER:
            return []
        return replace(self, options=source.options).all_parts(source.urlpath)
