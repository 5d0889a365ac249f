"""An ONNX graph, on onnxruntime."""

import datetime
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from xdef._core.errors import (
    InputError,
    NotFoundError,
    listing,
    one_line,
    require,
    unknown,
    warn,
    whole_number,
)
from xdef._core.remap import indexer
from xdef._rollout.forecaster import Forecaster
from xdef.adapters._base import Convention, NetworkAdapter, names_of

if TYPE_CHECKING:
    from onnxruntime import InferenceSession, NodeArg

Fields: TypeAlias = Sequence[str] | Mapping[str, Sequence[str]]
_TYPES = {"tensor(float)": "float32", "tensor(float16)": "float16", "tensor(double)": "float64"}
_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"


def from_onnx(
    path: str | os.PathLike[str],
    channels: Fields,
    *,
    mean: ArrayLike | Tensor = 0.0,
    std: ArrayLike | Tensor = 1.0,
    step: str | datetime.timedelta | np.timedelta64 = "6h",
    history: int = 1,
    residual: bool = False,
    latitude: Literal["ascending", "descending"] = "ascending",
    name: str | None = None,
    forcings: Sequence[str] = (),
    outputs: Fields = (),
) -> Forecaster:
    """An ONNX graph as a forecaster. The arguments not listed here are those of `from_torch`.

    Each input and output of the graph ends in latitude and longitude. Its other axes, flattened,
    run over the history and then its fields, so ``(5, 13, 721, 1440)`` holds 65 fields. It is run
    for one member at a time.

    Args:
        path: Each process opens it for itself, so a cluster's workers must see it too.
        channels: The fields of all its inputs in turn, or those of each input by the input's name.
        forcings: Fields that it takes and does not return. Those that ``channels`` does not place
            follow it.
        outputs: Fields that it returns after ``channels``, and does not take. Or, by the name of
            each output that matters, all the fields that it holds.
        name: What calibrations record. By default, the file's.
    """
    path, history = Path(path).expanduser().resolve(), whole_number("history", history)
    session = _session(path, [_CPU], threads=1, optimised=False)
    forcings = names_of(forcings)
    unplaced = [each for each in forcings if each not in _flat(channels)]
    if isinstance(channels, Mapping) and unplaced:
        raise InputError(f"channels must say which input takes {listing(unplaced)}.")
    taken = _flat(channels) + unplaced
    state = [each for each in taken if each not in forcings]
    inputs = _arguments("input", session.get_inputs(), channels, taken, history)
    returned = _flat(outputs) if isinstance(outputs, Mapping) else state + names_of(outputs)
    results = _arguments("output", session.get_outputs(), outputs, returned, 1)
    if not isinstance(outputs, Mapping):
        _require_same_cuts(inputs, results, state)
    convention = Convention.of(state, forcings, returned, mean, std, residual, latitude)
    graph = _Graph(path, inputs, results, state + forcings, returned)
    return NetworkAdapter(graph, convention, step, history, name or path.stem)


@dataclass(frozen=True)
class _Argument:
    """An input or output of the graph. ``shape`` has None where the graph leaves a size open."""

    name: str
    shape: tuple[int | None, ...]
    dtype: str
    fields: tuple[str, ...]

    @property
    def fixed_planes(self) -> int:
        return math.prod(size or 1 for size in self.shape[:-2])

    def leading_sizes(self, history: int) -> list[int] | None:
        """The sizes before the grid's for one member, or None if its fields do not fit them."""
        sizes, count = list(self.shape[:-2]), len(self.fields)
        for axis, natural in zip((-1, -2), (count, history), strict=True):
            room = history * count // math.prod(size or 1 for size in sizes)
            if len(sizes) >= -axis and sizes[axis] is None:
                sizes[axis] = natural if room % natural == 0 and len(sizes) > 2 else room
        filled = [size or 1 for size in sizes]
        return filled if math.prod(filled) == history * count else None


def _flat(fields: Fields) -> list[str]:
    if isinstance(fields, Mapping):
        return [name for names in fields.values() for name in names_of(names)]
    return names_of(fields)


def _arguments(
    role: str, nodes: "Sequence[NodeArg]", given: Fields, names: list[str], history: int
) -> list[_Argument]:
    """The graph's inputs or outputs, each with its share of ``names``."""
    if isinstance(given, Mapping):
        if stray := [key for key in given if key not in [node.name for node in nodes]]:
            raise unknown(f"{role} of the graph", stray[0], (node.name for node in nodes))
        nodes = [node for node in nodes if role == "input" or node.name in given]
    arguments, left = [], names
    for node in nodes:
        shape = tuple(size if isinstance(size, int) and size > 0 else None for size in node.shape)
        if len(shape) < 2 or node.type not in _TYPES:
            if role == "input" or shape:
                raise InputError(
                    f"The graph's {role} {node.name} is a {node.type} of the shape {node.shape}, "
                    "and not fields on a grid. Call such a graph from a function of your own."
                )
            shape = (None,) * 4  # an output need not declare one
        if isinstance(given, Mapping):
            fields = names_of(given.get(node.name, ()))
        else:
            planes = _Argument(node.name, shape, "", ()).fixed_planes // history
            fields, left = (left, []) if node is nodes[-1] else (left[:planes], left[planes:])
        argument = _Argument(node.name, shape, _TYPES.get(node.type, ""), tuple(fields))
        if not fields or argument.leading_sizes(history) is None:
            keyword = "channels" if role == "input" else "outputs"
            raise InputError(
                f"The graph's {role} {node.name} has the shape {node.shape}, which does not fit "
                f"{len(fields)} fields at {history} times. Check {keyword}=, which can also give "
                f"the fields of each {role} by its name."
            )
        arguments.append(argument)
    return arguments


def _require_same_cuts(inputs: list[_Argument], results: list[_Argument], state: list[str]) -> None:
    """Outputs in another order than the inputs would swap fields, and the counts would add up."""
    cuts = [
        set(itertools.accumulate(sum(name in state for name in each.fields) for each in side)) - {0}
        for side in (inputs, results)
    ]
    if not (cuts[0] <= cuts[1] or cuts[1] <= cuts[0]):
        raise InputError(
            f"The graph's outputs ({listing(each.name for each in results)}) do not hold as many "
            "fields as its inputs do, in turn. Give the fields of each in outputs=, by its name."
        )


def _runtime() -> ModuleType:
    return require("onnxruntime", "The ONNX adapter", "onnxruntime or onnxruntime-gpu")


def _session(
    path: Path, providers: Sequence[object], threads: int, optimised: bool = True
) -> "InferenceSession":
    runtime = _runtime()
    if not path.is_file():
        raise NotFoundError(f"There is no ONNX file {path}.")
    options = runtime.SessionOptions()
    options.intra_op_num_threads = threads
    options.enable_cpu_mem_arena = False  # which would keep the largest step's memory for good
    if not optimised:
        options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
    try:
        return runtime.InferenceSession(str(path), options, providers=providers)
    except Exception as error:  # onnxruntime's errors share no base
        raise InputError(f"Cannot load {path} as an ONNX graph: {one_line(error)}") from error


class _Graph:
    """It travels without its session, which each process opens at its first step."""

    differentiable = False

    def __init__(
        self,
        path: Path,
        inputs: list[_Argument],
        results: list[_Argument],
        taken: list[str],
        returned: list[str],
    ) -> None:
        self.path, self.inputs, self.results = path, inputs, results
        self.taken, self.returned = taken, returned
        self.device = torch.device("cpu")
        self.session: InferenceSession | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"session": None}

    def place(self, device: torch.device) -> torch.device:
        if device != self.device:
            self.device, self.session = device, None
        return torch.device("cpu")  # onnxruntime moves its inputs itself

    def _providers(self) -> list[object]:
        if self.device.type == "cuda" and _CUDA in _runtime().get_available_providers():
            return [(_CUDA, {"device_id": self.device.index or 0}), _CPU]
        if self.device.type != "cpu":
            warn(f"This onnxruntime cannot use {self.device}, so the graph runs on the CPU.")
        return [_CPU]

    def __call__(self, given: Tensor) -> Tensor:
        if self.session is None:
            self.session = _session(self.path, self._providers(), torch.get_num_threads())
        grid = tuple(given.shape[-2:])
        output = np.empty((len(given), len(self.returned), *grid), "float32")
        for window, out in zip(given.numpy(), output, strict=True):
            feed = {each.name: self._fed(each, window) for each in self.inputs}
            try:
                arrays = self.session.run([each.name for each in self.results], feed)
            except Exception as error:
                raise InputError(f"onnxruntime says: {one_line(error)}") from error
            for result, array in zip(self.results, arrays, strict=True):
                if array.shape[-2:] != grid or math.prod(array.shape[:-2]) != len(result.fields):
                    raise InputError(
                        f"its output {result.name} has the shape {array.shape}, and not "
                        f"{len(result.fields)} fields of {grid}."
                    )
                out[_positions(result, self.returned)] = array.reshape(-1, *grid)
        return torch.from_numpy(output)

    def _fed(self, argument: _Argument, window: np.ndarray) -> np.ndarray:
        grid = window.shape[-2:]
        if any(
            size not in (None, ours) for size, ours in zip(argument.shape[-2:], grid, strict=True)
        ):
            raise InputError(
                f"its input {argument.name} ends in {argument.shape[-2:]}, and the data has "
                f"{grid[0]} latitudes and {grid[1]} longitudes."
            )
        fields = np.ascontiguousarray(window[:, _positions(argument, self.taken)], argument.dtype)
        return fields.reshape(*argument.leading_sizes(len(window)) or (), *grid)


def _positions(argument: _Argument, names: list[str]) -> slice | np.ndarray:
    return indexer([names.index(name) for name in argument.fields])
