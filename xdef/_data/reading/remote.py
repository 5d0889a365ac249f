"""Opens a zarr store at a URL where it lies, and downloads any other file."""

import contextlib
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import fsspec
import xarray as xr

from xdef._core.errors import require
from xdef._core.files import reading
from xdef._data.reading import folders, formats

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
        if folders.DATA_SUFFIX.search(self._name):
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
