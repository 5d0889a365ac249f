"""What a model is made of: its description, its networks and its statistics."""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from xdef._core.files import digest_bytes
from xdef._models.config import ModelConfig
from xdef._models.history import Record
from xdef._models.networks import Denoiser, NeuralForecaster
from xdef._models.noise import ErrorNoise, Spectra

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


@dataclass(frozen=True, eq=False)
class ModelParts:
    """The layers below `xdef.Model` work on this."""

    name: str
    config: ModelConfig
    forecaster: NeuralForecaster | None
    denoiser: Denoiser
    statistics: Statistics
    spectra: Spectra | None = None  # where a calibration needs them
    history: tuple[Record, ...] = ()

    @classmethod
    def blank(cls, config: ModelConfig, name: str) -> "ModelParts":
        """With random weights, and no statistics yet."""
        forecaster = NeuralForecaster(config) if config.forecaster else None
        calibration, spectra = config.calibration, None
        if calibration and calibration.coverage and calibration.needs_spectra:
            spectra = Spectra(len(calibration.coverage.fields), calibration.coverage.grid)
        return cls(name, config, forecaster, Denoiser(config), Statistics(config), spectra)

    @property
    def modules(self) -> dict[str, nn.Module]:
        """The parts that hold tensors, by the names of their files."""
        modules = {
            "forecaster": self.forecaster,
            "denoiser": self.denoiser,
            "statistics": self.statistics,
            "spectra": self.spectra,
        }
        return {name: module for name, module in modules.items() if module is not None}

    @property
    def channel_names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.config.channels)

    @property
    def constants(self) -> dict[str, np.ndarray]:
        names = self.config.forcings[COMPUTED_FORCINGS:]
        return dict(zip(names, self.statistics.constants.cpu().numpy(), strict=True))

    @property
    def weights_hash(self) -> str:
        return digest(*(module.state_dict() for module in self.modules.values()))

    @property
    def device(self) -> torch.device:
        return self.statistics.ranges.device

    def freeze(self) -> "ModelParts":
        """Ready the networks for forecasting."""
        for module in self.modules.values():
            module.eval().requires_grad_(False)
        for part in (self.forecaster, self.denoiser):
            if part is not None:
                part.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        return self

    def on(self, device: torch.device) -> "ModelParts":
        """These parts where they are on ``device`` already, and otherwise a copy."""
        if self.device == device:
            return self
        moved = copy.deepcopy(self)
        for module in moved.modules.values():
            module.to(device)
        return moved


def digest(*states: dict[str, Tensor]) -> str:
    tensors = (state[name] for state in states for name in sorted(state))
    return digest_bytes(each.detach().cpu().float().numpy().tobytes() for each in tensors)
