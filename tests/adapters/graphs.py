"""Toy ONNX graphs."""

import numpy as np
import onnx
from onnx import helper, numpy_helper


def save(path, nodes, inputs, outputs, kind=onnx.TensorProto.FLOAT, **constants):
    """``nodes`` are ``(operator, inputs, output[, attributes])``, and the rest map to shapes."""
    graph = helper.make_graph(
        [helper.make_node(op, ins.split(), [out], **dict(*more)) for op, ins, out, *more in nodes],
        "toy",
        [helper.make_tensor_value_info(name, kind, shape) for name, shape in inputs.items()],
        [helper.make_tensor_value_info(name, kind, shape) for name, shape in outputs.items()],
        [numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=9)
    onnx.save(model, path)
    return str(path)


def like_pangu(path, gain, upper=(5, 13, "lat", "lon"), surface=(4, "lat", "lon")):
    """Multiplies the fields aloft by ``gain``, and adds it at the surface."""
    return save(
        path,
        [("Mul", "input gain", "output"), ("Add", "input_surface gain", "output_surface")],
        {"input": upper, "input_surface": surface},
        {"output": upper, "output_surface": surface},
        gain=np.float32(gain),
    )
