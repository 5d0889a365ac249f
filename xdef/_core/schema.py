"""Reads dataclasses from JSON or TOML tables, checking every key and type."""

import dataclasses
import math
import types
import typing
from typing import Any, TypeVar

from xdef._core.errors import InputError, unknown

T = TypeVar("T")


def parse(kind: type[T], value: Any, where: str) -> T:
    """``value`` as ``kind``. ``where`` names it in messages."""
    return typing.cast(T, _parse(kind, value, where))


def _parse(kind: Any, value: Any, where: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _parse(arguments[0], value, where)
    if origin is typing.Literal:
        if value not in arguments:
            raise unknown(where, value, arguments)
        return value
    if origin is tuple and isinstance(value, list | tuple):
        return tuple(_parse(arguments[0], item, where) for item in value)
    if origin is dict and isinstance(value, dict):
        return {key: _parse(arguments[1], item, f"{where}.{key}") for key, item in value.items()}
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return _parse_table(kind, value, where)
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is not float and type(value) is kind:
        return value
    expected = {tuple: "a list", dict: "a table"}.get(origin) or {
        int: "a whole number",
        float: "a finite number",
        str: "text",
        bool: "true or false",
    }.get(kind, "a table")
    raise InputError(f"{where} must be {expected}, not {value!r:.60}.")


def _parse_table(kind: Any, table: dict[str, Any], where: str) -> Any:
    hints = typing.get_type_hints(kind)
    for key in table:
        if key not in hints:
            raise unknown(f"{where} key", key, hints)
    for field in dataclasses.fields(kind):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in table:
            raise InputError(f"{where} lacks the key {field.name!r}.")
    return kind(**{key: _parse(hints[key], item, f"{where}.{key}") for key, item in table.items()})
