"""Adapters that turn other libraries' models into forecasters.

Each ``from_`` function returns an `xdef.Forecaster`, to pass as ``forecaster=``. `to_earth2studio`
goes the other way, and lets earth2studio use xdef's perturbations. An adapter imports its library
only when it is called.
"""

from xdef.adapters._aurora import from_aurora
from xdef.adapters._earth2studio import from_earth2studio
from xdef.adapters._network import from_torch
from xdef.adapters._onnx import from_onnx
from xdef.adapters._perturbation import to_earth2studio

__all__ = ["from_aurora", "from_earth2studio", "from_onnx", "from_torch", "to_earth2studio"]
