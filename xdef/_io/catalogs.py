"""The packaged intake catalog and the user's own, and their entries as Datasets."""

import contextlib
import io
import os
import re
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import xarray as xr
import yaml
from intake.catalog.base import Catalog
from intake.catalog.exceptions import ValidationError
from intake.catalog.local import LocalCatalogEntry, YAMLFileCatalog
from intake.readers.entry import Catalog as ReaderCatalog
from intake.readers.readers import BaseReader
from intake.source.base import DataSource
from intake.utils import yaml_load

from xdef._core.errors import InputError, NotFoundError, XdefError, one_line, unknown
from xdef._core.files import read_text
from xdef._core.options import OPTIONS

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the catalogs inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "catalogs" if (_PACKAGE / "catalogs").is_dir() else _PACKAGE.parent / "catalogs"
DRIVER = "xdef._data.catalog.Source"
_OPENING: ContextVar[tuple[tuple[str, Path | None], ...]] = ContextVar("entries", default=())


def catalog() -> Catalog:
    """The intake catalog: the packaged entries, and those of the user's own catalogs.

    Add a catalog with ``xdef.set_options(catalogs=[...])`` or the ``XDEF_CATALOGS`` variable,
    which lists files as ``PATH`` does. A later entry of the same name wins.

    Examples:
        >>> "era5-sample" in xdef.catalog()
        True
    """
    listed = filter(None, os.environ.get("XDEF_CATALOGS", "").split(os.pathsep))
    entries: dict[str, LocalCatalogEntry] = {}
    for each in (FOLDER / "xdef.yaml", *map(Path, listed), *map(Path, OPTIONS["catalogs"])):
        path = each.expanduser().absolute()
        opened = _open(path)
        if isinstance(opened, Catalog):
            entries |= opened.walk(depth=1)
        else:  # version 2 has readers, and no entries that version 1 could hold
            for name in _names(opened):
                # By keyword, since intake saves no other arguments of an entry.
                entries[name] = LocalCatalogEntry(
                    name=name, description="", driver=DRIVER, args={"urlpath": f"{path}#{name}"}
                )
    return Catalog.from_dict(entries, name="xdef")


@contextlib.contextmanager
def entry(name: str, path: Path | None = None) -> Iterator[DataSource | BaseReader]:
    """An entry of the catalog file at ``path``, or of `catalog`, to be read within the block."""
    entries = catalog() if path is None else _open(path)
    if name not in _names(entries):
        raise NotFoundError(str(unknown("file or catalog entry", name, _names(entries))))
    if (name, path) in _OPENING.get():
        raise InputError(f"The catalog entry {name!r} refers to itself, or to no path that exists.")
    outer = _OPENING.set((*_OPENING.get(), (name, path)))
    try:
        yield entries[name]
    except XdefError:
        raise
    except Exception as error:  # any driver may be behind it
        raise InputError(f"Cannot open the catalog entry {name!r}: {one_line(error)}") from error
    finally:
        _OPENING.reset(outer)


def read(source: DataSource | BaseReader, name: str) -> xr.Dataset:
    ds = source.to_dask() if isinstance(source, DataSource) else source.read()
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"The catalog entry {name!r} is a {type(ds).__name__}, not a Dataset.")
    return ds


def _names(entries: Catalog | ReaderCatalog) -> list[str]:
    return list(entries) if isinstance(entries, Catalog) else [*entries.aliases, *entries.entries]


def _open(path: Path) -> Catalog | ReaderCatalog:
    """From its own text, since intake reads only UTF-8, and takes brackets in a path for a glob."""
    if not path.is_file():
        raise NotFoundError(f"The catalog {path} does not exist.")
    text = read_text(path)
    try:
        table = _table(text)
        version = table.get("version") or (table.get("metadata") or {}).get("version") or 1
        if float(version) > 1 or ("entries" in table and "sources" not in table):
            return _version_2(table, path.resolve())
        return _version_1(table, path.resolve())
    except Exception as error:  # YAML's and intake's own
        raise InputError(f"Cannot read the catalog {path}: {_fault(error)}") from error


def _table(text: str) -> dict[str, Any]:
    # Pasted from a web page, it looks right, and YAML takes it for part of a name.
    if odd := re.search(r"^ *([\w.-]+:|-)?\xa0", text, re.M):
        line = text.count("\n", 0, odd.end()) + 1
        raise ValueError(f"line {line} has a no-break space. Type a plain one.")
    table = yaml_load(text.replace("!template ", ""))  # a tag that intake once had, and ignores
    if not isinstance(table, dict):
        raise ValueError("it holds no 'sources'.")
    return table


def _version_1(table: dict[str, Any], path: Path) -> Catalog:
    """A key with no value counts as absent, and a name such as 2020 as text."""
    if not isinstance(table.get("sources"), dict):
        raise ValueError("it holds no 'sources', with a name for each entry.")
    sources = {}
    for name, entry in table["sources"].items():
        if not isinstance(entry, dict) or not (entry.get("driver") or "cls" in entry):
            raise ValueError(f"the entry {name!r} needs a 'driver', indented below it.")
        sources[str(name)] = {key: value for key, value in entry.items() if value is not None}
    metadata = {k: v for k, v in (table.get("metadata") or {}).items() if k != "version"}
    plain = table | {"version": 1, "metadata": metadata, "sources": sources}
    file = io.BytesIO(yaml.dump(plain, sort_keys=False).encode())
    file.name = str(path)  # which gives CATALOG_DIR
    return YAMLFileCatalog(file, ttl=None)


def _version_2(table: dict[str, Any], path: Path) -> ReaderCatalog:
    readers = ReaderCatalog.from_dict(table | {"version": 2})
    readers.user_parameters.update(
        CATALOG_PATH=str(path), CATALOG_DIR=f"file://{path.parent.as_posix()}", STORAGE_OPTIONS={}
    )
    return readers


def _fault(error: Exception) -> str:
    """YAML and intake put the cause and its place after their first line."""
    if isinstance(error, AttributeError | ImportError) and "module" in str(error):
        return f"a driver or plugin of it cannot be imported ({one_line(error)})."
    if isinstance(error, ValidationError) and error.errors:
        return str(error.errors[0])
    if not isinstance(error, yaml.MarkedYAMLError):
        return one_line(error)
    parts = ((error.context, error.context_mark), (error.problem, error.problem_mark))
    return ", ".join(
        f"{text} at line {mark.line + 1}, column {mark.column + 1}" if mark else text
        for text, mark in parts
        if text
    )
