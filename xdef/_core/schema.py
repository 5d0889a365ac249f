"""Checks JSON or TOML tables against dataclasses, for model folders and config files.

pydantic does the checking. This module turns its report into one sentence that names the key, such
as "config.forecaster.steps must be a whole number, not 'many'."
"""

import functools
import json
from collections.abc import Sequence
from typing import Any, TypeVar

from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from xdef._core.errors import InputError, unknown

T = TypeVar("T")

_EXPECTED = {
    "int_type": "a whole number",
    "float_type": "a finite number",
    "finite_number": "a finite number",
    "string_type": "text",
    "bool_type": "true or false",
    "tuple_type": "a list",
    "dict_type": "a table",
    "dataclass_type": "a table",
}


def parse(kind: type[T], value: object, where: str) -> T:
    """Build a ``kind`` from ``value``, checking every key and type. Messages call it ``where``."""
    adapter = _adapter(kind)  # type: ignore[arg-type]
    # Only from JSON does pydantic's strict mode accept a list as a tuple and a table as a class.
    text = json.dumps([value], default=functools.partial(_refuse_type, where))
    try:
        return adapter.validate_json(text)[0]
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the cause.
        first = min(error.errors(), key=lambda each: each["type"] == "missing")
        raise _plain_error(first, where, adapter) from None


@functools.cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    """Return a validator of ``list[kind]``. A bare dataclass would not accept the settings."""
    settings = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)
    return TypeAdapter(list[kind], config=settings)


def _refuse_type(where: str, value: object) -> None:
    raise InputError(f"{where} takes text, numbers, lists and tables, not {value!r:.60}.")


def _plain_error(error: ErrorDetails, where: str, adapter: TypeAdapter[Any]) -> InputError:
    kind, path = error["type"], [part for part in error["loc"] if isinstance(part, str)]
    place, parent = (".".join([where, *parts]) for parts in (path, path[:-1]))
    if kind == "value_error":  # from a class's own checks
        return InputError(str(error["ctx"]["error"]))
    if kind == "missing":
        return InputError(f"{parent} lacks the key {path[-1]!r}.")
    if kind == "unexpected_keyword_argument":
        return unknown(f"{parent} key", path[-1], _schema(adapter, error["loc"][:-1])["properties"])
    if kind == "literal_error":
        return unknown(place, error["input"], _schema(adapter, error["loc"])["enum"])
    if kind in _EXPECTED:
        return InputError(f"{place} must be {_EXPECTED[kind]}, not {error['input']!r:.60}.")
    return InputError(f"{place} is wrong: {error['msg']}.")


def _schema(adapter: TypeAdapter[Any], path: Sequence[str | int]) -> dict[str, Any]:
    """Return the JSON schema of the value at ``path``, which lists its valid keys or choices."""
    node = root = adapter.json_schema()
    for part in path:
        named = node.get("properties", {}).get(part)
        node = named or node.get("items") or node["additionalProperties"]
        node = node.get("anyOf", [node])[0]  # the first type of an optional value
        node = root["$defs"][node["$ref"].rpartition("/")[2]] if "$ref" in node else node
    return node
