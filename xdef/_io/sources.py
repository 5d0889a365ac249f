"""Opens whatever a user names as a source of data, and implements `xdef.open_dataset`.

A source is a file, a zarr store, a folder, an archive, a glob, a URL, a catalog entry or a Dataset.
`_SourceOpener` resolves it into a list of Datasets, one for each file, which `merging.merge` joins.

Files in a folder are recognised by their content, since names such as ``gfs.t00z.pgrb2.f006`` do
not tell the format. A zarr store at a URL is read in place. Any other remote file is downloaded.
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

from xdef._conventions.forecasts import is_by_lead
from xdef._conventions.time_axis import name_valid_time
from xdef._core.errors import InputError, NotFoundError, XdefError, listing, require, warn
from xdef._core.files import reading
from xdef._io import archives, formats
from xdef._io.merging import merge
from xdef._io.stores import Store

OpenedFile = tuple[str, xr.Dataset]  # the name that messages call it by, and its contents

_CATALOG = re.compile(r"(?P<file>.*\.ya?ml)(#(?P<entry>.+))?", re.I)
# A file with such a name is opened whatever it holds, so that a failed download is an error.
_DATA_SUFFIX = re.compile(r"\.(nc\d?|cdf|netcdf|gri?b\d?)(\.(gz|bz2|xz))?$", re.I)
# Indexes, checksums, notes, scripts and figures are skipped without a warning.
_AUXILIARY_FILE = re.compile(
    r"(readme|licen[cs]e|makefile|md5sums?|sha\d+sums?|thumbs\.db|desktop\.ini).*|.*\.(idx|index|"
    r"inv|ctl|md5|sha\d*|txt|md|rst|log|json|ya?ml|toml|xml|html?|py|sh|ipynb|pdf|png|jpe?g|gif|svg)",
    re.I,
)
_TEMPORARY_FILE = re.compile(r".*(\.(part|partial|crdownload|tmp|bak)|~)", re.I)
_LIBRARY_FOR_PROTOCOL = {"gs": "gcsfs", "gcs": "gcsfs", "http": "aiohttp", "https": "aiohttp"}


def open_dataset(source: Any) -> xr.Dataset:
    """Open weather data lazily, and merge its files by variable, time, member and level.

    The valid time is renamed to ``time``. Nothing else is renamed or converted, and nothing is
    written beside the input. Where files overlap, the first item of a list is used, and within a
    folder or a glob the newest forecast.

    Args:
        source: The name of a catalog entry, a path to a netCDF or GRIB file or a zarr store, a
            folder or an archive of those, a glob, a URL, ``"catalog.yaml#entry"``, a Dataset, or
            a list of any of these.

    Returns:
        A Dataset whose values are read when they are used. Only a remote file that is not a zarr
        store is downloaded and loaded at once. To keep the initial times and leads of forecasts
        apart, use `xdef.open_forecast`.

    Examples:
        >>> xdef.open_dataset("speedy-sample").sizes["time"]
        124
    """
    return open_with_options(source, {})


def open_with_options(source: Any, zarr_options: Mapping[str, Any]) -> xr.Dataset:
    """Do what `open_dataset` does, and pass ``zarr_options`` to ``xr.open_zarr`` for a URL."""
    files_by_item = [_SourceOpener(zarr_options).open(item) for item in _as_list(source)]
    files = [file for item_files in files_by_item for file in item_files]
    if len(files) > 1:
        ranks = [rank for rank, item_files in enumerate(files_by_item) for _ in item_files]
        return merge(files, ranks)
    ds = files[0][1]
    return ds if is_by_lead(ds) else name_valid_time(ds)


def open_forecast_files(source: Any) -> list[OpenedFile]:
    """Open each file of ``source`` without merging, and keep initial times and leads apart."""
    return _SourceOpener(as_forecasts=True).open_all(source)


def describe_source(source: Any) -> list[str]:
    """Return a short name for each item of ``source``, without its local folder."""
    return [
        Path(item).name if isinstance(item, str | os.PathLike) else "Dataset"
        for item in _as_list(source)
    ]


def _as_list(source: Any) -> list[Any]:
    if not isinstance(source, list | tuple):
        return [source]
    if not source:
        raise InputError("The list of sources is empty.")
    return list(source)


@dataclass(frozen=True)
class _SourceOpener:
    """Resolves a source into its files, and opens each of them."""

    zarr_options: Mapping[str, Any] = field(default_factory=dict)
    as_forecasts: bool = False

    def open_all(self, source: Any) -> list[OpenedFile]:
        return [file for item in _as_list(source) for file in self.open(item)]

    def open(self, item: Any) -> list[OpenedFile]:
        if isinstance(item, xr.Dataset):
            return [("a Dataset", item)]
        if hasattr(item, "to_dask") and hasattr(item, "read"):  # an intake source
            return self._forecast_files_of_entry(item) or [("a catalog entry", item.read())]
        if not isinstance(item, str | os.PathLike):
            raise InputError(
                f"Cannot open a {type(item).__name__}: give a name, path, URL or Dataset."
            )
        text = os.fspath(item).removeprefix("file://")
        if not text:  # an unset shell variable would otherwise open the whole working folder
            raise InputError("The name of a source is empty.")
        path, catalog = Path(text).expanduser(), _CATALOG.fullmatch(text)
        if catalog and not catalog["entry"]:
            raise InputError(f"{text} is a catalog. Name one of its entries, as '{text}#entry'.")
        if "://" in text:
            return self._open_url(text)
        if path.exists():
            return self._open_path(path)
        if catalog:
            return self._open_entry(catalog["entry"], Path(catalog["file"]).expanduser())
        if glob.has_magic(text):
            if not (files := list(self._open_data_in(expand_glob(path)))):
                raise NotFoundError(f"No file matches {text} that is netCDF, zarr or GRIB.")
            return files
        if len(path.parts) > 1 or _DATA_SUFFIX.search(text) or path.suffix == ".zarr":
            raise NotFoundError(f"{text} does not exist.")
        return self._open_entry(text, None)

    def _open_path(self, path: Path) -> list[OpenedFile]:
        if not (archives.is_archive(path) or (path.is_dir() and not formats.is_zarr(path))):
            return [(str(path), formats.open_path(path, self.as_forecasts))]
        if not (files := list(self._open_data_in([path]))):
            raise NotFoundError(f"{path} is no zarr store, and holds no netCDF or GRIB file.")
        return files

    def _open_data_in(self, paths: list[Path]) -> Iterator[OpenedFile]:
        """Open the data files among ``paths``, in their subfolders, and in archives there."""
        for path in _find_data_files(paths):
            if not archives.is_archive(path):
                yield str(path), formats.open_path(path, self.as_forecasts)
                continue
            archive = archives.UnpackedArchive(path)
            if not (files := list(self._open_data_in([archive.folder]))) and paths != [path]:
                warn(f"Left unread, because the archive holds no netCDF, zarr or GRIB: {path}.")
            for origin, ds in files:
                yield origin.replace(str(archive.folder), str(path)), archive.attach_to(ds)

    def _open_url(self, url: str) -> list[OpenedFile]:
        remote = _RemoteSource(url, self.zarr_options)
        if not remote.is_file():
            return [(url, remote.open_store())]
        with remote.download() as local_copy:
            return [(url, ds.load()) for _, ds in self._open_path(local_copy)]

    def _open_entry(self, name: str, catalog: Path | None) -> list[OpenedFile]:
        from xdef._io import catalogs  # intake is slow to import

        with catalogs.open_entry(name, catalog) as entry:
            return self._forecast_files_of_entry(entry) or [(name, catalogs.read(entry, name))]

    def _forecast_files_of_entry(self, entry: Any) -> list[OpenedFile]:
        """Open the files behind an entry with xdef's driver, if forecasts are asked for.

        The driver itself would merge the forecasts along their valid times.
        """
        from xdef._io.catalogs import DRIVER

        if not self.as_forecasts or getattr(entry, "classname", None) != DRIVER:
            return []
        return replace(self, zarr_options=entry.options).open_all(entry.urlpath)


def expand_glob(pattern: Path) -> list[Path]:
    """List what a glob matches. Brackets are taken literally if they match nothing otherwise."""
    root = next((folder for folder in pattern.parents if folder.is_dir()), Path())
    relative = str(pattern.relative_to(root))
    for variant in (relative, relative.replace("[", "[[]")):
        if matches := glob.glob(variant, root_dir=root, recursive=True):  # noqa: PTH207
            return [root / match for match in matches]
    return []


def _find_data_files(paths: Iterable[Path]) -> list[Path]:
    """List the data files, archives and zarr stores in or below ``paths``, and warn of the rest."""
    unique, data, skipped = set(paths), [], []
    outermost = sorted(path for path in unique if unique.isdisjoint(path.parents))
    for path, is_hidden in _walk(outermost, set()):
        is_readable = path.is_dir() or (path.is_file() and formats.file_format(path) is not None)
        if _DATA_SUFFIX.search(path.name) or path.suffix.lower() == ".zarr":
            is_data = is_readable or not is_hidden  # macOS puts a hidden "._NAME" beside each file
        else:
            is_data = is_readable and not (is_hidden or _TEMPORARY_FILE.fullmatch(path.name))
        if is_data:
            data.append(path)
        elif is_readable or not (is_hidden or _AUXILIARY_FILE.fullmatch(path.name)):
            skipped.append(path)
    if skipped:
        warn(
            "Left unread, because they are temporary, hidden, or not netCDF, zarr or GRIB: "
            f"{listing(skipped)}. To silence this warning, select the data with a glob."
        )
    return data


def _walk(
    paths: Iterable[Path], visited: set[Path], in_hidden_folder: bool | None = None
) -> Iterator[tuple[Path, bool]]:
    """Yield each file and zarr store once, with whether it is hidden. Links are followed.

    ``in_hidden_folder`` is None for the paths that the user named, which never count as hidden.
    """
    for path in paths:
        if (real_path := Path(os.path.realpath(path))) in visited:
            continue
        visited.add(real_path)
        is_hidden = in_hidden_folder is not None and (in_hidden_folder or path.name.startswith("."))
        if not path.is_dir() or formats.is_zarr(path) or path.suffix.lower() == ".zarr":
            yield path, is_hidden
        elif path.name not in (".git", "__pycache__", ".ipynb_checkpoints"):
            with reading(f"the folder {path}"):
                children = sorted(path.iterdir())
            yield from _walk(children, visited, is_hidden)


class _RemoteSource:
    """A file or a zarr store at a URL. Google Cloud Storage is read anonymously by default."""

    def __init__(self, url: str, zarr_options: Mapping[str, Any]) -> None:
        self.url, self.zarr_options = url, dict(zarr_options)
        self._name = url.partition("?")[0].rstrip("/").rpartition("/")[2]
        library = _LIBRARY_FOR_PROTOCOL.get(url.partition("://")[0])
        if library is not None:
            require(library, f"Opening {url}", "xdef with its 'remote' extra")
        if library == "gcsfs":
            self.zarr_options.setdefault("storage_options", {"token": "anon"})

    def is_file(self) -> bool:
        """Tell a file from a store by its name, or else by its first bytes."""
        if _DATA_SUFFIX.search(self._name):
            return True
        if ".zarr" in self._name.lower() and not self._name.lower().endswith(".zip"):
            return False
        try:
            filesystem, path = self._filesystem()
            with filesystem.open(path, block_size=formats.HEADER_BYTES) as file:
                return formats.detect_format(file.read(formats.HEADER_BYTES)) is not None
        except Exception:  # a store cannot be read as a file, and opening it reports other faults
            return False

    @contextlib.contextmanager
    def download(self) -> Iterator[Path]:
        """Download the file to a temporary folder, which is removed when the block ends."""
        with tempfile.TemporaryDirectory(prefix="xdef-") as folder:
            safe_name = re.sub(r"[^\w.-]", "_", self._name).lstrip(".") or "download"
            local_copy = Path(folder) / safe_name
            with reading(self.url):
                filesystem, path = self._filesystem()
                filesystem.get_file(path, str(local_copy))
            yield local_copy

    def open_store(self) -> xr.Dataset:
        try:
            with reading(self.url):
                ds = formats.open_zarr(self.url, **self.zarr_options)
        except XdefError:
            if "storage_options" not in self.zarr_options:
                Store(self.url).require_finished()  # which names the cause, if that is it
            raise
        if "valid_time_start" in ds.attrs and "time" in ds.dims:  # ARCO-ERA5 is padded with NaN
            ds = ds.sel(time=slice(ds.attrs["valid_time_start"], ds.attrs.get("valid_time_stop")))
        return ds

    def _filesystem(self) -> tuple[fsspec.AbstractFileSystem, str]:
        return fsspec.url_to_fs(self.url, **self.zarr_options.get("storage_options", {}))
