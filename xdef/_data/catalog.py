"""The packaged intake catalog, the user's own, and the intake driver that their entries use."""

import os
from pathlib import Path
from typing import Any

import intake
import xarray as xr
from intake.catalog.base import Catalog
from intake.catalog.local import LocalCatalogEntry
from intake.source.base import DataSource

from xdef._core.errors import InputError, NotFoundError, XdefError, one_line, unknown
from xdef._core.options import OPTIONS
from xdef._data.reading import sources

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the catalogs inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "catalogs" if (_PACKAGE / "catalogs").is_dir() else _PACKAGE.parent / "catalogs"


class Source(DataSource):
    """The driver ``xdef``: whatever `xdef.open_dataset` opens, as an intake source.

    ``options`` go to ``xr.open_zarr`` for a remote store.
    """

    name = "xdef"
    container = "xarray"

    def __init__(self, urlpath: Any, metadata: dict | None = None, **options: Any) -> None:
        super().__init__(metadata=metadata)
        self.urlpath, self.options = urlpath, options

    def to_dask(self) -> xr.Dataset:
        return sources.open_locations(self.urlpath, self.options)

    def read(self) -> xr.Dataset:
        """Lazy, as intake 2's own xarray reader is: the stores hold terabytes."""
        return self.to_dask()


def catalog() -> Catalog:
    """The intake catalog: the packaged entries, and those of the user's own catalogs.

    Add a catalog with ``xdef.set_options(catalogs=[...])`` or the ``XDEF_CATALOGS`` variable,
    which lists files as ``PATH`` does. A later entry of the same name wins.

    Examples:
        >>> "era5-sample" in xdef.catalog()
        True
    """
    listed = filter(None, os.environ.get("XDEF_CATALOGS", "").split(os.pathsep))
    entries: dict[str, Any] = {}
    for path in (FOLDER / "xdef.yaml", *listed, *OPTIONS["catalogs"]):
        opened = _open(Path(path).expanduser())
        if isinstance(opened, Catalog):
            entries |= opened.walk(depth=1)
        else:  # version 2 has readers, and no entries that version 1 could hold
            for name in _names(opened):
                arguments = {"urlpath": f"{path}#{name}"}
                entries[name] = LocalCatalogEntry(name, "", Source, args=arguments)
    return Catalog.from_dict(entries, name="xdef")


def _names(entries: Any) -> list[str]:
    return list(entries) if isinstance(entries, Catalog) else [*entries.aliases, *entries.entries]


def _open(path: Path) -> Any:
    if not path.is_file():
        raise NotFoundError(f"The catalog {path} does not exist.")
    try:
        return intake.open_catalog(str(path.resolve()))
    except Exception as error:  # YAML's and intake's own
        raise InputError(f"Cannot read the catalog {path}: {one_line(error)}") from error


def open_entry(name: str, path: Path | None = None) -> xr.Dataset:
    """An entry of the catalog file at ``path``, or of `catalog`."""
    entries = catalog() if path is None else _open(path)
    if name not in _names(entries):
        raise NotFoundError(str(unknown("file or catalog entry", name, _names(entries))))
    try:
        entry = entries[name]
        ds = entry.to_dask() if isinstance(entry, DataSource) else entry.read()
    except XdefError:
        raise
    except Exception as error:  # any driver may be behind it
        raise InputError(f"Cannot open the catalog entry {name!r}: {one_line(error)}") from error
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"The catalog entry {name!r} is a {type(ds).__name__}, not a Dataset.")
    return ds
