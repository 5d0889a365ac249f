"""`from_onnx`: an ONNX graph as a forecaster, run by onnxruntime.

A graph may split its fields among several inputs and outputs, as Pangu-Weather does with its
upper-air and surface fields. Each is a `_GraphTensor`. `_OnnxNetwork` splits one tensor of all the
fields into those inputs and joins the outputs again, so that the rest is as for any bare network.
"""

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
    whole_number,
)
from xdef._core.remap import indexer
from xdef._rollout.definition import file_digest
from xdef._rollout.forecaster import Forecaster
from xdef._rollout.perturbation_check import warn_from_any_process
from xdef.adapters._network import NetworkAdapter, NetworkFields, as_names

if TYPE_CHECKING:
    from onnxruntime import InferenceSession, NodeArg

FieldNames: TypeAlias = Sequence[str] | Mapping[str, Sequence[str]]
_TYPES = {"tensor(float)": "float32", "tensor(float16)": "float16", "tensor(double)": "float64"}
_CPU, _CUDA = "CPUExecutionProvider", "CUDAExecutionProvider"


def from_onnx(
    path: str | os.PathLike[str],
    channels: FieldNames,
    *,
    mean: ArrayLike | Tensor = 0.0,
    std: ArrayLike | Tensor = 1.0,
    step: str | datetime.timedelta | np.timedelta64 = "6h",
    history: int = 1,
    residual: bool = False,
    latitude: Literal["ascending", "descending"] = "ascending",
    name: str | None = None,
    forcings: Sequence[str] = (),
    outputs: FieldNames = (),
) -> Forecaster:
    """Make a forecaster of an ONNX graph.

    Each input and output of the graph must end in latitude and longitude. Its other axes, when
    flattened, run over the history and then over its fields. For example, the shape
    ``(5, 13, 721, 1440)`` holds 65 fields. The graph is run for one member at a time.

    Args:
        path: The ONNX file. Each process opens it, so a cluster's workers must see it too.
        channels: The names of the state's fields, such as ``"z500"``, over all inputs in turn.
            Or a dict that gives the fields of each input, by the input's name. Values are in SI
            units, except that relative humidity is in percent.
        mean: The graph takes and returns ``(value - mean) / std``. Give one number, or one for
            each of ``channels``, ``forcings`` and ``outputs`` in turn.
        std: The standard deviations, in the same form as ``mean``.
        step: How far the graph advances.
        history: How many states it takes, oldest first.
        residual: Whether the graph returns the change of the normalised ``channels``, and not
            their next values.
        latitude: The order of the graph's rows.
        name: The name that calibrations and forecasts record. By default, the file's.
        forcings: Fields that the graph takes and does not return. Any that ``channels`` does not
            list are taken to follow the channels.
        outputs: Fields that the graph returns after ``channels``, and does not take. Or a dict
            that gives all the fields of each output that is needed, by the output's name.

    Returns:
        A forecaster to pass as ``forecaster=``. Called with a Dataset, it takes one step.
    """
    path, history = Path(path).expanduser().resolve(), whole_number("history", history)
    session = _session(path, [_CPU], threads=1, optimised=False)
    forcings = as_names(forcings)
    appended = [each for each in forcings if each not in _all_names(channels)]
    if isinstance(channels, Mapping) and appended:
        raise InputError(f"channels must say which input takes {listing(appended)}.")
    input_names = _all_names(channels) + appended
    state = [each for each in input_names if each not in forcings]
    inputs = _graph_tensors("input", session.get_inputs(), channels, input_names, history)
    returned = _all_names(outputs) if isinstance(outputs, Mapping) else state + as_names(outputs)
    results = _graph_tensors("output", session.get_outputs(), outputs, returned, 1)
    if not isinstance(outputs, Mapping):
        _require_same_split(inputs, results, state)
    fields = NetworkFields.of(state, forcings, returned, mean, std, residual, latitude)
    graph = _OnnxNetwork(path, inputs, results, state + forcings, returned)
    return NetworkAdapter(graph, fields, step, history, name, path.stem)


@dataclass(frozen=True)
class _GraphTensor:
    """An input or output of the graph. ``shape`` has None for each dynamic size."""

    name: str
    shape: tuple[int | None, ...]
    dtype: str
    fields: tuple[str, ...]

    @property
    def fixed_planes(self) -> int:
        """The number of planes that it holds, if each dynamic size is 1."""
        return math.prod(size or 1 for size in self.shape[:-2])

    def leading_sizes(self, history: int) -> list[int] | None:
        """Return one member's sizes before latitude, or None if the fields do not fit the shape.

        A dynamic last axis takes the fields, and a dynamic axis before it takes the history.
        """
        sizes, count = list(self.shape[:-2]), len(self.fields)
        for axis, expected in zip((-1, -2), (count, history), strict=True):
            remaining = history * count // math.prod(size or 1 for size in sizes)
            if len(sizes) >= -axis and sizes[axis] is None:
                sizes[axis] = (
                    expected if remaining % expected == 0 and len(sizes) > 2 else remaining
                )
        filled = [size or 1 for size in sizes]
        return filled if math.prod(filled) == history * count else None


def _all_names(fields: FieldNames) -> list[str]:
    if isinstance(fields, Mapping):
        return [name for names in fields.values() for name in as_names(names)]
    return as_names(fields)


def _graph_tensors(
    role: str, nodes: "Sequence[NodeArg]", requested: FieldNames, names: list[str], history: int
) -> list[_GraphTensor]:
    """Divide the fields ``names`` among the graph's inputs or outputs, as ``role`` says.

    ``requested`` is the user's argument, which may say itself which tensor holds which fields.
    """
    if isinstance(requested, Mapping):
        if unknown_names := [key for key in requested if key not in [node.name for node in nodes]]:
            raise unknown(f"{role} of the graph", unknown_names[0], (node.name for node in nodes))
        nodes = [node for node in nodes if role == "input" or node.name in requested]
    tensors, unassigned = [], names
    for node in nodes:
        shape = tuple(size if isinstance(size, int) and size > 0 else None for size in node.shape)
        if len(shape) < 2 or node.type not in _TYPES:
            if role == "input" or shape:
                raise InputError(
                    f"The graph's {role} {node.name} is a {node.type} of the shape {node.shape}, "
                    "and not fields on a grid. Call such a graph from a function of your own."
                )
            shape = (None,) * 4  # an output need not declare its shape
        if isinstance(requested, Mapping):
            fields = as_names(requested.get(node.name, ()))
        else:
            planes = _GraphTensor(node.name, shape, "", ()).fixed_planes // history
            fields, unassigned = (
                (unassigned, [])
                if node is nodes[-1]
                else (unassigned[:planes], unassigned[planes:])
            )
        tensor = _GraphTensor(node.name, shape, _TYPES.get(node.type, ""), tuple(fields))
        if not fields or tensor.leading_sizes(history) is None:
            keyword = "channels" if role == "input" else "outputs"
            raise InputError(
                f"The graph's {role} {node.name} has the shape {node.shape}, which does not fit "
                f"{len(fields)} fields at {history} times. Check {keyword}=, which can also give "
                f"the fields of each {role} by its name."
            )
        tensors.append(tensor)
    return tensors


def _require_same_split(
    inputs: list[_GraphTensor], results: list[_GraphTensor], state: list[str]
) -> None:
    """Refuse outputs that split the state differently from the inputs.

    If the surface output came first and the surface input last, the total would still be right,
    and fields would be swapped in silence.
    """
    splits = [
        set(itertools.accumulate(sum(name in state for name in each.fields) for each in side)) - {0}
        for side in (inputs, results)
    ]
    if not (splits[0] <= splits[1] or splits[1] <= splits[0]):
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
    options.enable_cpu_mem_arena = False  # the arena never gives memory back
    if not optimised:
        options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
    try:
        return runtime.InferenceSession(str(path), options, providers=providers)
    except Exception as error:  # onnxruntime's errors share no base class
        raise InputError(f"Cannot load {path} as an ONNX graph: {one_line(error)}") from error


class _OnnxNetwork:
    """A graph as a `Network`. Each process opens its own session, which cannot be pickled."""

    differentiable = False

    def __init__(
        self,
        path: Path,
        inputs: list[_GraphTensor],
        results: list[_GraphTensor],
        input_names: list[str],
        returned: list[str],
    ) -> None:
        self.path, self.inputs, self.results = path, inputs, results
        self.input_names, self.returned = input_names, returned
        self.device = torch.device("cpu")
        self.session: InferenceSession | None = None
        self.on_gpu = False

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"session": None, "device": torch.device("cpu"), "on_gpu": False}

    def _fixed_parts(self) -> dict[str, str]:
        return {"graph": file_digest(self.path)}

    def place(self, device: torch.device) -> torch.device:
        if device != self.device:
            self.device, self.session = device, None
        return torch.device("cpu")  # onnxruntime moves its inputs itself

    def _open_session(self) -> "InferenceSession":
        providers: list[object] = [_CPU]
        self.on_gpu = self.device.type == "cuda" and _CUDA in _runtime().get_available_providers()
        if self.on_gpu:
            providers.insert(0, (_CUDA, {"device_id": self.device.index or 0}))
        elif self.device.type != "cpu":
            warn_from_any_process(
                f"This onnxruntime cannot use {self.device}, so the graph runs on the CPU."
            )
        return _session(self.path, providers, torch.get_num_threads())

    def _warn_of_fallback(self, session: "InferenceSession") -> None:
        """onnxruntime moves to the CPU by itself if CUDA fails, when it loads or when it runs."""
        if self.on_gpu and _CUDA not in session.get_providers():
            self.on_gpu = False
            warn_from_any_process(
                f"onnxruntime cannot use {self.device}, and has fallen back to the CPU, which is "
                "far slower. Check that its CUDA and cuDNN libraries are installed."
            )

    def __call__(self, inputs: Tensor) -> Tensor:
        if self.session is None:
            self.session = self._open_session()
            self._warn_of_fallback(self.session)
        grid = tuple(inputs.shape[-2:])
        output = np.empty((len(inputs), len(self.returned), *grid), "float32")
        for window, out in zip(inputs.numpy(), output, strict=True):
            feed = {each.name: self._input_array(each, window) for each in self.inputs}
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
        self._warn_of_fallback(self.session)
        return torch.from_numpy(output)

    def _input_array(self, tensor: _GraphTensor, window: np.ndarray) -> np.ndarray:
        grid = window.shape[-2:]
        if any(
            size not in (None, actual) for size, actual in zip(tensor.shape[-2:], grid, strict=True)
        ):
            raise InputError(
                f"its input {tensor.name} ends in {tensor.shape[-2:]}, and the data has "
                f"{grid[0]} latitudes and {grid[1]} longitudes."
            )
        fields = np.ascontiguousarray(window[:, _positions(tensor, self.input_names)], tensor.dtype)
        return fields.reshape(*tensor.leading_sizes(len(window)) or (), *grid)


def _positions(tensor: _GraphTensor, names: list[str]) -> slice | np.ndarray:
    return indexer([names.index(name) for name in tensor.fields])
