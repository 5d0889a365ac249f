"""The intake driver. Saved catalogs name it by this module's path, so it stays here."""

from typing import Any

import xarray as xr
from intake.source.base import DataSource

from xdef._io import sources


class Source(DataSource):
    """The driver ``xdef``: whatever `xdef.open_dataset` opens, as an intake source.

    ``options`` go to ``xr.open_zarr`` for a remote store.
    """

    name = "xdef"
    container = "xarray"

    def __init__(
        self, urlpath: str | list[str], metadata: dict[str, Any] | None = None, **options: Any
    ) -> None:
        super().__init__(metadata=metadata)
        self.urlpath, self.options = urlpath, options

    def to_dask(self) -> xr.Dataset:
        return sources.open_locations(self.urlpath, self.options)

    def read(self) -> xr.Dataset:
        """Lazy, as intake 2's own xarray reader is: the stores hold terabytes."""
        return self.to_dask()
