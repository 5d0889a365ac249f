"""A trained model: its networks, its statistics and their description."""

import copy
import html
import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from xdef._core.digest import digest_bytes
from xdef._core.errors import listing
from xdef._models.config import ModelConfig
from xdef._models.networks.denoiser import Denoiser
from xdef._models.networks.forecaster import NeuralForecaster
from xdef._models.noise import ErrorNoise

COMPUTED_FORCINGS = 7  # those that come before the constants


class Statistics(nn.Module):
    """What a model keeps of its data besides the networks."""

    ranges: Tensor
    constants: Tensor

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        constants = max(len(config.forcings) - COMPUTED_FORCINGS, 0)
        self.register_buffer("ranges", torch.zeros(2, len(config.channels)))
        self.register_buffer("constants", torch.zeros(constants, *config.grid.shape))
        self.noise = ErrorNoise(len(config.channels), config.grid)


class Model:
    """A forecaster, a diffusion model and their calibration.

    Get one from `xdef.load_model` or `xdef.fit`, and pass it as ``model=``.

    Attributes:
        name: The packaged name, or that of the model's folder.

    Examples:
        >>> model = xdef.load_model("starter")
        >>> model.channels
        ('z500', 't850')
    """

    def __init__(self, config: ModelConfig, name: str) -> None:
        self.name = name
        self._config = config
        self._forecaster = NeuralForecaster(config) if config.forecaster else None
        self._denoiser = Denoiser(config)
        self._statistics = Statistics(config)

    @property
    def channels(self) -> tuple[str, ...]:
        """The fields that the model knows, by their flat names."""
        return tuple(channel.name for channel in self._config.channels)

    @property
    def step(self) -> np.timedelta64:
        """The time from one state to the next."""
        return np.timedelta64(self._config.step, "ns")

    @property
    def weights_hash(self) -> str:
        """A digest of every weight and statistic, which forecasts record."""
        return digest(*(module.state_dict() for module in self._parts().values()))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model's folder. ``overwrite`` replaces a model, and nothing else."""
        from xdef._models import folder

        folder.require_writable(Path(path), overwrite)
        folder.write(self, Path(path))

    def _parts(self) -> dict[str, nn.Module]:
        parts = {
            "forecaster": self._forecaster,
            "denoiser": self._denoiser,
            "statistics": self._statistics,
        }
        return {name: module for name, module in parts.items() if module is not None}

    def _constants(self) -> dict[str, np.ndarray]:
        names = self._config.forcings[COMPUTED_FORCINGS:]
        return dict(zip(names, self._statistics.constants.cpu().numpy(), strict=True))

    def _freeze(self) -> "Model":
        for module in self._parts().values():
            module.eval().requires_grad_(False)
        for part in (self._forecaster, self._denoiser):
            if part is not None:
                part.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        return self

    def _on(self, device: torch.device) -> "Model":
        """This model where it is on ``device`` already, and otherwise a copy."""
        if self._statistics.ranges.device == device:
            return self
        moved = copy.deepcopy(self)
        for module in moved._parts().values():
            module.to(device)
        return moved

    def _facts(self) -> dict[str, str]:
        config, calibration = self._config, self._config.calibration
        auxiliary = config.training.auxiliary

        def size(module: nn.Module) -> str:
            return f"U-Net of {sum(p.numel() for p in module.parameters()):,} parameters"

        facts = {
            "channels": ", ".join(f"{c.name} ({c.units or 'no units'})" for c in config.channels),
            "grid": str(config.grid),
            "step": f"{config.step_hours:g} h",
            "forecaster": size(self._forecaster) if self._forecaster else "none: pass forecaster=",
            "denoiser": size(self._denoiser),
            "forcings left out": ", ".join(config.missing_forcings),
            "data": listing(config.training.data, 4),
            "auxiliary data": listing(auxiliary, 4) if auxiliary else "",
            "trained on": ", ".join(" to ".join(period) for period in config.training.periods),
            "calibrated on": " to ".join(calibration.period) if calibration else "nothing",
            "calibrated for": calibration.forecaster if calibration else "",
            "perturbers": ", ".join(calibration.tunings) if calibration else "",
        }
        return {key: value for key, value in facts.items() if value}

    def __repr__(self) -> str:
        rows = (f"  {key + ':':<19}{value}" for key, value in self._facts().items())
        return "\n".join([f"<xdef.Model {self.name!r}>", *rows])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{key}</th><td {left}>{html.escape(value)}</td></tr>"
            for key, value in self._facts().items()
        )
        return f"<b>xdef.Model</b> <code>{html.escape(self.name)}</code><table>{rows}</table>"


def digest(*parts: dict[str, Tensor]) -> str:
    tensors = (part[name] for part in parts for name in sorted(part))
    return digest_bytes(each.detach().cpu().float().numpy().tobytes() for each in tensors)
