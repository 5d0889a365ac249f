"""What the calibrated perturbers share: their settings, and the size of their noise."""

from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from xdef._models.config import EARLY_STEPS, Tuning
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import PerturberContext


class Tuned:
    """A perturber with calibrated settings. Calibration sizes it, and searches its ``knobs``."""

    knobs: ClassVar[tuple[str, ...]] = ("correlation",)
    start: ClassVar[Tuning] = Tuning(initial=1.3)

    def __init__(self, model: ModelParts, tuning: Tuning) -> None:
        self.model, self.tuning, self.noise = model, tuning, model.statistics.noise
        self.unit = self.noise.profile.clamp(min=1e-30)  # the one-step error, safe to divide by
        self.error, self.initial_error = (
            self.noise.profile * self.noise.profile.new_tensor(factors or (1.0,))[:, None, None]
            for factors in (tuning.channels, tuning.initial_channels or tuning.channels)
        )

    @classmethod
    def member_steps(cls, members: int, steps: int) -> int:
        """The most that a forecast from one initial time asks of the forecaster."""
        return members * steps

    def size(self, context: PerturberContext) -> Tensor:
        """The noise's deviation in physical units, by channel and latitude."""
        tuning, size = self.tuning, strength(context.guidance)
        if context.step == 0:
            return self.initial_error * (tuning.initial * size)
        early = tuning.early if context.step < EARLY_STEPS else 1
        return self.error * (tuning.amplitude * early * size)

    def correlated(self, context: PerturberContext, shape: Sequence[int] | None = None) -> Tensor:
        """Unit noise that remembers the last step's."""
        latent, kept = context.noise(shape), self.tuning.correlation
        if (last := context.memory.get(context.walk)) is not None:
            latent = latent.mul_((1 - kept**2) ** 0.5).add_(last, alpha=kept)
        context.memory[context.walk] = latent
        return latent

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        raise NotImplementedError


def strength(guidance: float) -> float:
    """1 at the calibrated guidance of 0.5, and 0 at guidance 1."""
    return 2 * (1 - guidance)
