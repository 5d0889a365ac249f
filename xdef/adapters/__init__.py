"""Other libraries' models as forecasters. Each adapter imports its library only when used."""

from xdef.adapters._aurora import from_aurora
from xdef.adapters._earth2studio import from_earth2studio
from xdef.adapters._onnx import from_onnx
from xdef.adapters._perturbation import to_earth2studio
from xdef.adapters._torch import from_torch

__all__ = ["from_aurora", "from_earth2studio", "from_onnx", "from_torch", "to_earth2studio"]
