"""What a model is made of: its config, its networks, and what calibration measured.

`ModelParts` is what the layers below the public `xdef.Model` pass around. Each of its torch modules
is one file of the model's folder.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from xdef._core.files import digest_bytes
from xdef._models.config import ModelConfig
from xdef._models.error_sequences import ErrorSequences
from xdef._models.history import Record
from xdef._models.networks import Denoiser, NeuralForecaster
from xdef._models.noise import ErrorModes, Spectra

COMPUTED_FORCINGS = 7  # those that come before the constants


class Statistics(nn.Module):
    """Each channel's range in training, the constant fields, and the size of the errors."""

    ranges: Tensor
    constants: Tensor

    def __init__(self, config: ModelConfig) -> None:
        super().__init__()
        constants = max(len(config.forcings) - COMPUTED_FORCINGS, 0)
        self.register_buffer("ranges", torch.zeros(2, len(config.channels)))
        self.register_buffer("constants", torch.zeros(constants, *config.grid.shape))
        has_sequences = bool(config.calibration and config.calibration.errors)
        self.noise = ErrorModes(len(config.channels), config.grid, with_modes=not has_sequences)


@dataclass(frozen=True, eq=False)
class ModelParts:
    """A model's config and tensors. ``spectra`` and ``errors`` come from calibration."""

    name: str
    config: ModelConfig
    forecaster: NeuralForecaster | None
    denoiser: Denoiser
    statistics: Statistics
    spectra: Spectra | None = None
    errors: ErrorSequences | None = None
    history: tuple[Record, ...] = ()

    @classmethod
    def blank(cls, config: ModelConfig, name: str) -> "ModelParts":
        """Build the parts that ``config`` describes, with random weights and no statistics."""
        forecaster = NeuralForecaster(config) if config.forecaster else None
        calibration, spectra, errors = config.calibration, None, None
        if calibration and (coverage := calibration.coverage):
            if calibration.needs_spectra:
                spectra = Spectra(len(coverage.fields), coverage.grid)
            if calibration.errors:
                errors = ErrorSequences(len(coverage.fields), calibration.errors)
        return cls(name, config, forecaster, Denoiser(config), Statistics(config), spectra, errors)

    def with_calibration(self, **changes: Any) -> "ModelParts":
        """Return the same tensors under a calibration with ``changes``."""
        assert self.config.calibration is not None
        calibration = replace(self.config.calibration, **changes)
        return replace(self, config=replace(self.config, calibration=calibration))

    @property
    def modules(self) -> dict[str, nn.Module]:
        """The parts that hold tensors, by the names of their files."""
        modules = {
            "forecaster": self.forecaster,
            "denoiser": self.denoiser,
            "statistics": self.statistics,
            "spectra": self.spectra,
            "errors": self.errors,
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
        """Return these parts if they are on ``device`` already, and otherwise a copy there."""
        if self.device == device:
            return self
        moved = copy.deepcopy(self)
        for module in moved.modules.values():
            module.to(device)
        return moved


def digest(*states: dict[str, Tensor]) -> str:
    tensors = (state[name] for state in states for name in sorted(state))
    return digest_bytes(each.detach().cpu().float().numpy().tobytes() for each in tensors)
