"""Finds the data in a folder or a glob by its content, and says what it leaves out."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from xdef._core.errors import listing, warn
from xdef._core.files import reading
from xdef._data.reading import formats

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
