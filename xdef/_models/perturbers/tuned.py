"""What the calibrated perturbers share: their settings, and the size of their noise."""

from collections.abc import Sequence
from typing import ClassVar

from torch import Tensor

from xdef._models.config import Tuning
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import PerturberContext


class Tuned:
    """A perturber with calibrated settings. Calibration sizes it, and searches its ``knobs``."""

    knobs: ClassVar[tuple[str, ...]] = ("correlation",)
    start: ClassVar[Tuning] = Tuning(initial=1.3)

    def __init__(self, model: ModelParts, tuning: Tuning) -> None:
        self.model, self.tuning, self.noise = model, tuning, model.statistics.noise
        factors = self.noise.profile.new_tensor(tuning.channels or (1.0,))
        self.unit = self.noise.profile.clamp(min=1e-30)  # the one-step error, safe to divide by
        self.error = self.noise.profile * factors[:, None, None]

    def size(self, context: PerturberContext) -> Tensor:
        """The noise's deviation in physical units, by channel and latitude."""
        amplitude = self.tuning.amplitude if context.step else self.tuning.initial
        return self.error * (amplitude * strength(context))

    def correlated(self, context: PerturberContext, shape: Sequence[int] | None = None) -> Tensor:
        """Unit noise that remembers the last step's."""
        latent, kept = context.noise(shape), self.tuning.correlation
        if (last := context.memory.get(context.walk)) is not None:
            latent = latent.mul_((1 - kept**2) ** 0.5).add_(last, alpha=kept)
        context.memory[context.walk] = latent
        return latent

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        raise NotImplementedError


def strength(context: PerturberContext) -> float:
    """1 at the calibrated guidance of 0.5, and 0 at guidance 1."""
    return 2 * (1 - context.guidance)
