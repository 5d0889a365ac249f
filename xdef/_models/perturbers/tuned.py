"""What the calibrated perturbers share: their settings, and noise like the forecaster's errors.

A perturber acts on the model's channels and grid, before a step. In a rollout, the default
perturber and ``"spectral"`` get nearly all of their noise *after* each step instead, from
`additive_noise`. They add noise of the full size themselves only where nothing follows a step: in
``perturb``, with ``when="initial"``, under earth2studio, and in the models of xdef 1.0 and 1.1.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import ClassVar

import torch
from torch import Tensor

from xdef._models.config import Tuning
from xdef._models.devices import device_index
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import PerturberContext
from xdef._models.spatial import TensorRegridding

# Where noise follows each step, the initial state gets this share of one error. That is enough for
# every field of the first step to differ between members, and widens that step by 2%.
INITIAL_SHARE = 0.2


def strength(guidance: float) -> float:
    """The factor on all noise: 1 at the calibrated guidance of 0.5, and 0 at guidance 1."""
    return 2 * (1 - guidance)


class Tuned:
    """A perturber with calibrated settings.

    Args:
        model: The model, on the device where the perturber runs.
        tuning: The settings.
        noise_follows_steps: Whether the loop will call `AdditiveNoise` after each step.
    """

    # The settings that calibration tries other values of, besides the sizes.
    searched: ClassVar[tuple[str, ...]] = ()
    # Whether the error sequences are all of its noise. Otherwise it has noise of its own on the
    # model's channels and grid, and the sequences supply only the other fields and finer scales.
    uses_sequences: ClassVar[bool] = False
    initial_only: ClassVar[bool] = False  # whether it perturbs only the initial state
    # Its settings in a model of xdef 1.0 or 1.1 that was not calibrated for it.
    uncalibrated: ClassVar[Tuning] = Tuning(initial=1.3)

    def __init__(self, model: ModelParts, tuning: Tuning, noise_follows_steps: bool = False):
        self.model, self.tuning = model, tuning
        self.leaves_noise = noise_follows_steps and self.uses_sequences and model.errors is not None
        profile = model.statistics.noise.profile
        self.one_step_error = profile.clamp(min=1e-30)  # safe to divide by
        self._later_error, self._initial_error = (
            profile * profile.new_tensor(factors or (1.0,))[:, None, None]
            for factors in (tuning.channels, tuning.initial_channels or tuning.channels)
        )

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        raise NotImplementedError

    @classmethod
    def default(cls, model: ModelParts) -> Tuning:
        """The settings before any trial, which calibration starts from and keeps near."""
        return cls.uncalibrated

    @classmethod
    def member_steps(cls, members: int, steps: int) -> int:
        """The most steps of the forecaster that a forecast from one initial time takes."""
        return members * steps

    def adds_noise(self, step: int) -> bool:
        """Whether a call adds noise after ``step`` steps."""
        return step == 0 or not (self.leaves_noise or self.initial_only)

    def changes_state(self, step: int) -> bool:
        """Whether a call may change the state. If not, the loop spares itself a pass over it."""
        return self.adds_noise(step)

    def size(self, context: PerturberContext) -> Tensor:
        """The noise's standard deviation by channel and latitude, in the channels' units."""
        size = self.tuning.size(context.step) * strength(context.guidance)
        if context.step:
            return self._later_error * size
        return self._initial_error * (size * INITIAL_SHARE if self.leaves_noise else size)

    def correlated(self, context: PerturberContext, shape: Sequence[int] | None = None) -> Tensor:
        """White noise of unit variance that has the tuning's correlation with the last step's."""
        noise, correlation = context.noise(shape), self.tuning.correlation
        if (last := context.memory.get(context.walk)) is not None:
            noise = noise.mul_((1 - correlation**2) ** 0.5).add_(last, alpha=correlation)
        context.memory[context.walk] = noise
        return noise

    def error_noise(self, context: PerturberContext) -> Tensor:
        """Noise like the forecaster's errors, in space and in time. Multiply it by `size`."""
        modes, errors = self.model.statistics.noise, self.model.errors
        if errors is None:
            return modes(self.correlated(context, modes.latent_shape))
        weights = errors.next_weights(context.memory.get(context.walk), context.noise)
        context.memory[context.walk] = weights
        return self._from_sequences(weights)

    def independent_error_noise(self, context: PerturberContext, stream: int = 0) -> Tensor:
        """The same as `error_noise`, but with no correlation from one step to the next."""
        modes, errors = self.model.statistics.noise, self.model.errors
        if errors is None:
            return modes(context.noise(modes.latent_shape, stream))
        return self._from_sequences(
            errors.next_weights(None, partial(context.noise, stream=stream))
        )

    def _from_sequences(self, weights: Tensor) -> Tensor:
        assert self.model.errors is not None
        fields, to_model_grid = self._sequence_projection
        return to_model_grid(self.model.errors(weights)[:, fields]) / self.one_step_error

    @cached_property
    def _sequence_projection(self) -> tuple[slice | torch.Tensor, TensorRegridding]:
        """Where the error sequences have the model's channels, and the way onto its grid."""
        model = self.model
        assert model.errors is not None
        regridding = TensorRegridding.between(
            model.errors.sample.grid, model.config.grid, model.device
        )
        return device_index(model.config.scored_positions, model.device), regridding
