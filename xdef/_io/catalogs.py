"""Reads intake catalogs, the packaged one and the user's own, and opens their entries.

Both versions of intake's format are read. xdef parses the text of a catalog file itself, because
intake reads only UTF-8, takes brackets in a path for a glob, and does not say where a mistake is.
"""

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
# The entries that are being opened, by name and catalog file, to detect one that refers to itself.
_OPENING: ContextVar[tuple[tuple[str, Path | None], ...]] = ContextVar("entries", default=())


def catalog() -> Catalog:
    """List the datasets that can be opened by name: the packaged entries, and your own.

    Add a catalog file with ``xdef.set_options(catalogs=[...])``, or with the environment variable
    ``XDEF_CATALOGS``, which lists files as ``PATH`` does. If two entries have the same name, the
    later one is used.

    Returns:
        An intake catalog. Pass an entry's name to `xdef.open_dataset`, or call its ``to_dask()``.

    Examples:
        >>> "era5-sample" in xdef.catalog()
        True
    """
    from_environment = filter(None, os.environ.get("XDEF_CATALOGS", "").split(os.pathsep))
    entries: dict[str, LocalCatalogEntry] = {}
    for file in (FOLDER / "xdef.yaml", *map(Path, [*from_environment, *OPTIONS["catalogs"]])):
        path = file.expanduser().absolute()
        opened = _read_catalog(path)
        if isinstance(opened, Catalog):
            entries |= opened.walk(depth=1)
        else:  # a version 1 catalog cannot hold version 2 readers, so xdef's driver wraps them
            for name in _entry_names(opened):
                # intake saves only the keyword arguments of an entry.
                entries[name] = LocalCatalogEntry(
                    name=name, description="", driver=DRIVER, args={"urlpath": f"{path}#{name}"}
                )
    return Catalog.from_dict(entries, name="xdef")


@contextlib.contextmanager
def open_entry(name: str, path: Path | None = None) -> Iterator[DataSource | BaseReader]:
    """Yield an entry of the catalog file at ``path``, or of `catalog` by default.

    Read the entry within the block, which turns its driver's errors into an `XdefError`.
    """
    entries = catalog() if path is None else _read_catalog(path)
    if name not in _entry_names(entries):
        raise NotFoundError(str(unknown("file or catalog entry", name, _entry_names(entries))))
    if (name, path) in _OPENING.get():
        raise InputError(f"The catalog entry {name!r} refers to itself, or to no path that exists.")
    token = _OPENING.set((*_OPENING.get(), (name, path)))
    try:
        yield entries[name]
    except XdefError:
        raise
    except Exception as error:  # each driver raises its own kinds
        raise InputError(f"Cannot open the catalog entry {name!r}: {one_line(error)}") from error
    finally:
        _OPENING.reset(token)


def read(source: DataSource | BaseReader, name: str) -> xr.Dataset:
    """Open the entry ``name`` lazily, and refuse it unless it is a Dataset."""
    ds = source.to_dask() if isinstance(source, DataSource) else source.read()
    if not isinstance(ds, xr.Dataset):
        raise InputError(f"The catalog entry {name!r} is a {type(ds).__name__}, not a Dataset.")
    return ds


def _entry_names(entries: Catalog | ReaderCatalog) -> list[str]:
    return list(entries) if isinstance(entries, Catalog) else [*entries.aliases, *entries.entries]


def _read_catalog(path: Path) -> Catalog | ReaderCatalog:
    """Read a catalog file in either version of intake's format."""
    if not path.is_file():
        raise NotFoundError(f"The catalog {path} does not exist.")
    text = read_text(path)
    try:
        content = _parse_yaml(text)
        version = content.get("version") or (content.get("metadata") or {}).get("version") or 1
        if float(version) > 1 or ("entries" in content and "sources" not in content):
            return _version_2_catalog(content, path.resolve())
        return _version_1_catalog(content, path.resolve())
    except Exception as error:  # YAML and intake raise many kinds
        raise InputError(f"Cannot read the catalog {path}: {_describe_error(error)}") from error


def _parse_yaml(text: str) -> dict[str, Any]:
    # Text pasted from a web page may hold no-break spaces, which YAML takes as part of a name.
    if match := re.search(r"^ *([\w.-]+:|-)?\xa0", text, re.M):
        line = text.count("\n", 0, match.end()) + 1
        raise ValueError(f"line {line} has a no-break space. Type a plain one.")
    content = yaml_load(text.replace("!template ", ""))  # an old tag that intake now ignores
    if not isinstance(content, dict):
        raise ValueError("it holds no 'sources'.")
    return content


def _version_1_catalog(content: dict[str, Any], path: Path) -> Catalog:
    """Build a version 1 catalog. Empty keys are dropped, and a name such as 2020 becomes text."""
    if not isinstance(content.get("sources"), dict):
        raise ValueError("it holds no 'sources', with a name for each entry.")
    sources = {}
    for name, entry in content["sources"].items():
        if not isinstance(entry, dict) or not (entry.get("driver") or "cls" in entry):
            raise ValueError(f"the entry {name!r} needs a 'driver', indented below it.")
        sources[str(name)] = {key: value for key, value in entry.items() if value is not None}
    metadata = {k: v for k, v in (content.get("metadata") or {}).items() if k != "version"}
    cleaned = content | {"version": 1, "metadata": metadata, "sources": sources}
    file = io.BytesIO(yaml.dump(cleaned, sort_keys=False).encode())
    file.name = str(path)  # intake derives CATALOG_DIR from it
    return YAMLFileCatalog(file, ttl=None)


def _version_2_catalog(content: dict[str, Any], path: Path) -> ReaderCatalog:
    readers = ReaderCatalog.from_dict(content | {"version": 2})
    readers.user_parameters.update(
        CATALOG_PATH=str(path), CATALOG_DIR=f"file://{path.parent.as_posix()}", STORAGE_OPTIONS={}
    )
    return readers


def _describe_error(error: Exception) -> str:
    """Describe a catalog's fault in one line, with its position in the file if that is known."""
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
