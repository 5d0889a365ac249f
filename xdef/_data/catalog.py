"""xdef's intake driver. Saved catalogs name it by this module's path, so it must not move."""

from typing import Any

import xarray as xr
from intake.source.base import DataSource

from xdef._io import sources


class Source(DataSource):
    """The intake driver ``xdef``, which opens an entry with `xdef.open_dataset`.

    Args:
        urlpath: Any source that `xdef.open_dataset` takes.
        metadata: The entry's metadata, which intake keeps.
        **options: Arguments for ``xr.open_zarr``, which apply to a remote store.
    """

    name = "xdef"
    container = "xarray"

    def __init__(
        self, urlpath: str | list[str], metadata: dict[str, Any] | None = None, **options: Any
    ) -> None:
        super().__init__(metadata=metadata)
        self.urlpath, self.options = urlpath, options

    def to_dask(self) -> xr.Dataset:
        """Open the entry as a lazy Dataset."""
        return sources.open_with_options(self.urlpath, self.options)

    def read(self) -> xr.Dataset:
        """Open the entry lazily, as intake 2's xarray reader does: a store may hold terabytes."""
        return self.to_dask()
