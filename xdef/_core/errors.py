"""The errors and warnings that xdef raises, and helpers that check arguments and word messages.

A mistake of the user's is an `XdefError` that is also the fitting built-in exception, so a program
may catch either. Its message is one line that names the cause, and where possible the remedy.
"""

import difflib
import importlib
import inspect
import numbers
import warnings
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np


class XdefError(Exception):
    """The base class of every error that xdef raises on purpose.

    Each error is also the fitting built-in, such as `ValueError` or `FileNotFoundError`.
    """


class InputError(XdefError, ValueError):
    """An argument or its data cannot be used."""


class NotFoundError(XdefError, FileNotFoundError):
    """A path, catalog entry or model does not exist."""


class ExistsError(XdefError, FileExistsError, ValueError):
    """Writing would destroy something."""


class StorageError(XdefError, OSError):
    """A disk or a server failed."""


class MissingExtraError(XdefError, ImportError):
    """An optional library is not installed."""


class XdefWarning(UserWarning):
    """A call succeeded, but its result may not be what you intended."""


def warn(message: str) -> None:
    """Give an `XdefWarning` that points at the caller's first line outside xdef."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "xdef":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, XdefWarning, stacklevel=level)


def require(module: str, purpose: str, install: str) -> ModuleType:
    """Import an optional library, or raise an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(f"{purpose} needs {module}: install {install}.") from error


def unknown(kind: str, name: object, valid: Iterable[object]) -> InputError:
    """Return the error for a name that is not ``valid``. It suggests the nearest valid name."""
    choices = [str(choice) for choice in valid]
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {listing(choices, 30)}.")


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, naming at ``most`` so many of them.

    Examples:
        >>> listing(["z500", "t850", "t2m"], most=2)
        'z500, t850 and 1 more'
    """
    names = [str(item) for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest or "nothing"


def one_line(error: BaseException) -> str:
    """Return the first line of another library's error, to quote in a message."""
    lines = str(error).strip().splitlines()
    return lines[0] if lines else type(error).__name__


def whole_number(name: str, value: object, least: int = 1, most: int = 2**63 - 1) -> int:
    """Return the argument ``name`` as an int, and refuse all but a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most}, not {value!r}.")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    """Return the argument ``name`` as a float. An array without dimensions is accepted too."""
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not np.isfinite(array):
        raise InputError(f"{name} must be one finite number, not {value!r:.60}.")
    return float(array)


def listed(values: Any) -> list[Any]:
    """Return as a list an argument that may be one value or several. A string is one value."""
    several = isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0
    return list(values) if several and not isinstance(values, str) else [values]
