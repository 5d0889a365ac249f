"""Reads what defines a user's callable, in a form that is the same in every process.

The *definition* of a callable is its code and the values that the code can reach: its closure and
globals, a partial's arguments, an object's attributes, a network's weights. Pickling would not do,
since it fails on many forecasters, and holds a function only by its name.

A store reads all of that with a `DefinitionReader`, and can check a mismatch against its own
values. A calibration cannot, so `fixed_definition` reads only the parts that no call can change.
The module `coefficients` also compares the floating-point values that a forecaster holds.
"""

import datetime
import dis
import functools
import hashlib
import logging
import numbers
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._core.files import digest_bytes, digest_json

# A value as nested dicts of its named parts, with a text for each part that has none.
Tree: TypeAlias = "str | dict[str, Tree]"
_PLAIN_TYPES = (str, numbers.Number, np.generic, datetime.date, datetime.timedelta, range, slice)
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]),
)
# Limits on the search, which may stray from the forecaster into a whole application.
_MAX_DEPTH, _MAX_OBJECTS, _MAX_BYTES_READ = 40, 200_000, 2**31


def unchanged_parts(before: Tree, after: Tree) -> Tree:
    """Return the parts that a step left as they were, and so not a counter or a cache."""
    if isinstance(before, dict) and isinstance(after, dict):
        parts = {
            key: unchanged_parts(before[key], after[key]) for key in before.keys() & after.keys()
        }
        return {key: part for key, part in parts.items() if part}
    return before if before == after else ""


class DefinitionReader:
    """Reads an object as a `Tree`. It may read it again, and then reuses the arrays' digests."""

    def __init__(self) -> None:
        # Both are keyed by id, and hold the object so that its id is not reused.
        self._visited: dict[int, object] = {}
        self._digests: dict[int, tuple[object, str]] = {}

    def read(self, value: object) -> Tree:
        self._visited = {}
        return self._read(value, 0)

    def _read(self, value: Any, depth: int) -> Tree:
        if value is None or isinstance(value, _PLAIN_TYPES):
            return repr(value)
        if isinstance(value, types.ModuleType | logging.Logger):
            return type(value).__name__
        if isinstance(value, types.CodeType):
            constants = self._read(value.co_consts, depth + 1)
            return digest_json([value.co_code.hex(), value.co_names, constants])
        if isinstance(value, bytes | np.ndarray | Tensor | xr.Variable | Path):
            return self._digest(value)
        if depth > _MAX_DEPTH or len(self._visited) > _MAX_OBJECTS:
            return "beyond the limits"
        if isinstance(value, list | tuple | set | frozenset):
            items = [digest_json(self._read(item, depth + 1)) for item in list(value)]
            return digest_json(items if isinstance(value, list | tuple) else sorted(items))
        if id(value) in self._visited:
            return "repeated"
        self._visited[id(value)] = value
        try:
            parts = self._parts(value)
        except Exception:  # any object may refuse to show its state, in any way
            return type(value).__qualname__
        return {name: self._read(part, depth + 1) for name, part in parts.items()}

    def _parts(self, value: Any) -> dict[str, Any]:
        return named_parts(value)

    def _digest(self, value: bytes | np.ndarray | Tensor | xr.Variable | Path) -> str:
        """Return the digest of an array's or a file's contents. An array is read only once."""
        if isinstance(value, Path):
            return file_digest(value)
        if id(value) not in self._digests:
            self._digests[id(value)] = value, _array_digest(value)
        return self._digests[id(value)][1]


def fixed_definition(forecaster: object) -> str:
    """Return a digest of a forecaster's code, its constant arguments and its network's weights.

    It ignores whatever could be a counter or a cache: an object's attributes, global values, lists,
    dicts and arrays. It starts with the version of Python, on which compiled code depends.
    """
    return (
        f"{sys.implementation.cache_tag}:{digest_json(_FixedDefinitionReader().read(forecaster))}"
    )


def definitions_differ(one: str | None, other: str | None) -> bool:
    """Say whether two results of `fixed_definition` are known to be of different forecasters."""
    if one is None or other is None:
        return False
    return one != other and one.partition(":")[0] == other.partition(":")[0]


class _FixedDefinitionReader(DefinitionReader):
    def _read(self, value: Any, depth: int) -> Tree:
        if isinstance(value, float | np.floating):  # a computed one may differ in its last digits
            return f"{value:.5g}"
        if isinstance(value, torch.nn.Parameter):
            return self._digest(value)
        if isinstance(value, list | set | np.ndarray | Tensor | xr.Dataset | xr.DataArray | Path):
            return "may change"
        return super()._read(value, depth)

    def _parts(self, value: Any) -> dict[str, Any]:
        if hasattr(type(value), "_fixed_parts"):  # a Forecaster, or an adapter's network
            return dict(value._fixed_parts())  # noqa: SLF001
        if isinstance(value, torch.nn.Module):
            return {"class": type(value), **dict(value.named_parameters())}
        if isinstance(value, types.FunctionType):
            parts, assigned = _function_parts(value), _assigned_names(value.__code__)
            closure, defaults = parts.pop("closure"), parts.pop("defaults", {})
            functions = {k: v for k, v in parts.pop("globals", {}).items() if callable(v)}
            reachable = closure | functions
            return parts | defaults | {k: v for k, v in reachable.items() if k not in assigned}
        if isinstance(value, functools.partial):
            return {"function": value.func, **_numbered(value.args), **value.keywords}
        if isinstance(value, type):
            return {k: v for k, v in named_parts(value).items() if k == "name" or callable(v)}
        if isinstance(value, types.MethodType | types.BuiltinFunctionType | np.ufunc):
            return named_parts(value)
        return {"class": type(value)}


def _assigned_names(code: types.CodeType) -> set[str]:
    """Return the names that ``code`` assigns to after ``nonlocal`` or ``global``."""
    stores = ("STORE_DEREF", "STORE_GLOBAL")
    return {step.argval for step in dis.get_instructions(code) if step.opname in stores}


def named_parts(value: Any) -> dict[str, Any]:
    """Return what decides the behaviour of a function, a class or another object."""
    if isinstance(value, xr.Dataset | xr.DataArray):
        ds = value.to_dataset(name="values") if isinstance(value, xr.DataArray) else value
        return {str(name): variable for name, variable in ds.variables.items()}
    if isinstance(value, dict):
        return {repr(key): item for key, item in list(value.items())}
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return {"function": value.func, **_numbered(value.args), "keywords": value.keywords}
    if isinstance(value, types.BuiltinFunctionType | np.ufunc):
        return {"name": value.__name__}
    if isinstance(value, staticmethod | classmethod):
        return {"function": value.__func__}
    if isinstance(value, property):
        return {"function": value.fget}
    if isinstance(value, type):
        members = {name: part for name, part in vars(value).items() if not name.startswith("__")}
        members["__call__"] = vars(value).get("__call__")
        is_library = value.__module__.partition(".")[0] in ("builtins", "torch", "xdef")
        return {"name": value.__qualname__} | ({} if is_library else members | _bases(value))
    if isinstance(value, torch.jit.ScriptModule):
        return {"code": value.code, "weights": dict(value.state_dict())}
    # Other arrays, such as zarr's and h5py's, may be far too large to read.
    if hasattr(type(value), "__array__") and type(value).__module__.startswith(("pandas", "jax")):
        return {"values": np.asarray(value)}
    return {"class": type(value), "state": value.__getstate__()}


def _bases(cls: type) -> dict[str, Any]:
    return {f"base {position}": base for position, base in enumerate(cls.__bases__)}


def _numbered(arguments: tuple[Any, ...]) -> dict[str, Any]:
    return {f"argument {position}": value for position, value in enumerate(arguments)}


def _function_parts(function: types.FunctionType) -> dict[str, Any]:
    """A library's function counts by its name and closure, so that an upgrade changes nothing."""
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    parts: dict[str, Any] = {"closure": {name: _contents(cell) for name, cell in cells}}
    if code.co_filename.startswith(_LIBRARY_FOLDERS):
        return parts | {"name": function.__qualname__}
    used = [name for name in _names_in(code) if name in function.__globals__]
    return parts | {
        "code": code,
        "defaults": _numbered(function.__defaults__ or ()) | (function.__kwdefaults__ or {}),
        "globals": {name: function.__globals__[name] for name in used},
    }


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable is not assigned yet
        return None


def _names_in(code: types.CodeType) -> list[str]:
    """Return the global and attribute names of ``code``, and of the functions nested in it."""
    nested = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *(name for each in nested for name in _names_in(each))]


def _array_digest(array: bytes | np.ndarray | Tensor | xr.Variable) -> str:
    """An array that is lazy and large, or that holds no plain values, counts only by its shape."""
    if isinstance(array, bytes):
        return digest_bytes([array])
    shape = str(tuple(array.shape))
    if isinstance(array, xr.Variable) and (array.chunks or array.nbytes > _MAX_BYTES_READ):
        return shape
    try:
        if isinstance(array, Tensor):  # as bytes, since numpy has no bfloat16
            array = array.detach().cpu().contiguous().flatten().view(torch.uint8)
        values: Any = np.ascontiguousarray(array).ravel().view("uint8")
    except (TypeError, ValueError, RuntimeError):
        return shape
    return digest_bytes([shape.encode(), values])


def file_digest(path: Path) -> str:
    """Return the digest of a file's contents. Its name does not count, so that it may be moved."""
    try:
        if not path.is_file() or path.stat().st_size > _MAX_BYTES_READ:
            return "a path"
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "a path"
