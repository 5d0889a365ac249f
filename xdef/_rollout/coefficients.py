"""Tells apart forecasters that have the same code, and differ in the numbers that they hold.

A forecaster's *coefficients* are the floating-point values that its code can reach: an object's
attributes, arrays in a closure or a global, or the weights of a network that it wraps. Some of
those are caches or timers, so a calibration records only the ones that none of its steps changed.

Each is summarised by two numbers, so that a forecaster that is fitted again on other hardware still
matches. Whole numbers and texts are ignored, since they are mostly counters, sizes and devices.
"""

import collections
import logging
import math
import types
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from xdef._core.files import digest_json
from xdef._rollout.definition import named_parts

# The root mean square of some of an array's values, and their sum under fixed weights.
Summary: TypeAlias = tuple[float, float]
Place: TypeAlias = tuple[str, ...]  # the names that lead from the forecaster to a value

_SAMPLED_VALUES = 1024
_TOLERANCE = 1e-3  # of an array's root mean square
# Limits on the search, which takes the nearest values first.
_MAX_COEFFICIENTS, _MAX_OBJECTS = 64, 20_000


@dataclass(frozen=True)
class Coefficients:
    """The coefficients of a forecaster at one moment, and the names in each object on the way."""

    summaries: dict[Place, Summary] = field(default_factory=dict)
    names: dict[Place, set[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, forecaster: object) -> "Coefficients":
        """Search ``forecaster``, breadth first."""
        found, visited = cls(), dict[int, object]()
        waiting = collections.deque[tuple[Place, Any]]([((), forecaster)])
        while waiting and len(visited) < _MAX_OBJECTS and len(found.summaries) < _MAX_COEFFICIENTS:
            place, value = waiting.popleft()
            if isinstance(value, float | np.floating | np.ndarray | Tensor | torch.nn.Module):
                if (summary := _summary(value)) is not None:
                    found.summaries[place] = summary
            elif id(value) not in visited and (parts := _parts(value)):
                visited[id(value)] = value  # held, so that its id is not reused
                found.names[place] = set(parts)
                waiting.extend(((*place, name), part) for name, part in parts.items())
        return found

    def unchanged_since(self, earlier: "Coefficients") -> dict[str, Summary]:
        """Return what a calibration records. A list or a dict that has grown is left out whole."""
        return {
            digest_json(place): summary
            for place, summary in self.summaries.items()
            if earlier.summaries.get(place) == summary
            and all(self.names[outer] == earlier.names[outer] for outer in _containers(place))
        }

    def contradict(self, recorded: Mapping[str, Summary]) -> bool:
        """Say whether one that was ``recorded`` has another value. One not yet loaded has none."""
        pairs = ((recorded.get(digest_json(at)), now) for at, now in self.summaries.items())
        return any(then and math.dist(then, now) > _TOLERANCE * then[0] for then, now in pairs)


def _containers(place: Place) -> Iterator[Place]:
    return (place[:length] for length in range(len(place)))


def _parts(value: Any) -> Mapping[Any, Any]:
    """Return what an object holds, by name. A lazy array is not read."""
    if value is None or isinstance(value, str | bytes | int | types.ModuleType | logging.Logger):
        return {}
    if hasattr(type(value), "_fixed_parts"):  # a Forecaster, or an adapter's network
        return value._fixed_parts()  # noqa: SLF001
    if isinstance(value, list | tuple):
        return {str(position): item for position, item in enumerate(value[:_MAX_OBJECTS])}
    if isinstance(value, xr.Variable):
        return {"values": value.values} if value._in_memory else {}  # noqa: SLF001
    try:
        return named_parts(value)
    except Exception:  # any object may refuse to show its state, in any way
        return {}


def _summary(value: Any) -> Summary | None:
    """Summarise a number, an array or a network. The result is None if it holds no floats."""
    arrays = value.parameters() if isinstance(value, torch.nn.Module) else [value]
    sample = np.concatenate([np.zeros(0), *map(_sample, arrays)])
    if not len(sample := np.where(np.isfinite(sample), sample, 0)):
        return None
    weights = np.cos(np.arange(len(sample)) ** 2)  # irregular, so that any change shows
    return math.sqrt(np.square(sample).mean()), float(sample @ weights) / math.sqrt(len(sample))


def _sample(array: Any) -> np.ndarray:
    """Return some evenly spaced values, or none of an array that holds no plain floats."""
    if isinstance(array, Tensor):
        is_plain = array.layout == torch.strided and not torch.nn.parameter.is_lazy(array)
        if array.is_meta or not (is_plain and array.is_floating_point()):
            return np.zeros(0)
        stride = array.numel() // _SAMPLED_VALUES + 1
        return array.detach().flatten()[::stride].float().cpu().numpy()
    array = np.asarray(array)
    is_float = array.dtype.kind == "f"
    return array.flat[:: array.size // _SAMPLED_VALUES + 1] if is_float else np.zeros(0)
