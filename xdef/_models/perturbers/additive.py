"""Perturbers that add calibrated noise before each step, and what they share."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from xdef._models.config import Tuning
from xdef._models.model import Model
from xdef._models.perturbers.protocol import PerturberContext


class Tuned:
    """A perturber with calibrated settings. Calibration sizes it, and searches its ``knobs``."""

    knobs: ClassVar[tuple[str, ...]] = ("correlation",)
    start: ClassVar[Tuning] = Tuning(initial=1.3)

    def __init__(self, model: Model, tuning: Tuning) -> None:
        self.model, self.tuning, self.noise = model, tuning, model._statistics.noise
        factors = self.noise.profile.new_tensor(tuning.channels or (1.0,))
        self.error = self.noise.profile * factors[:, None, None]

    def size(self, context: PerturberContext) -> Tensor:
        """The noise's deviation in physical units, by channel and latitude."""
        amplitude = self.tuning.amplitude if context.step else self.tuning.initial
        return self.error * (amplitude * strength(context))

    def correlated(self, context: PerturberContext, shape: Sequence[int] | None = None) -> Tensor:
        """Unit noise that remembers the last step's."""
        latent, memory = context.noise(shape), self.tuning.correlation
        if context.walk in context.memory:
            latent = latent.mul_((1 - memory**2) ** 0.5).add_(
                context.memory[context.walk], alpha=memory
            )
        context.memory[context.walk] = latent
        return latent

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        raise NotImplementedError


def strength(context: PerturberContext) -> float:
    """1 at the calibrated guidance of 0.5, and 0 at guidance 1."""
    return 2 * (1 - context.guidance)


def unit_size(fields: Tensor) -> Tensor:
    """``fields`` with a mean square of 1 in each member."""
    return fields / fields.square().mean((-3, -2, -1), keepdim=True).sqrt().clamp(min=1e-12)


class Gaussian(Tuned):
    """Noise that is white in space, with the errors' size by channel and latitude."""

    start = Tuning(initial=2.0, amplitude=2.0)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        return torch.addcmul(state, self.correlated(context), self.size(context))


class Spectral(Tuned):
    """Noise with the errors' spectrum, zonal profile and correlation between channels."""

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        fields = self.noise(self.correlated(context, self.noise.latent_shape))
        return torch.addcmul(state, fields, self.size(context))


class Bred(Tuned):
    """Bred vectors: each member's last perturbation as the forecaster grew it, rescaled.

    ``correlation`` is their share, and spectral noise supplies the rest. The first vectors are
    bred on the initial state itself, so no earlier data is needed.
    """

    CYCLES = 2

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        profile, share = self.noise.profile.clamp(min=1e-30), self.tuning.correlation
        fresh = self.noise(context.noise(self.noise.latent_shape))
        if context.step == 0:
            grown = self.noise(context.noise(self.noise.latent_shape, stream=1))
            unperturbed = context.advance(state)
            for _ in range(self.CYCLES):
                grown = unit_size(
                    (context.advance(state + grown * profile) - unperturbed) / profile
                )
        else:
            if context.walk == 0:
                context.memory["grown"] = unit_size(
                    (state - context.memory["unperturbed"]) / profile
                )
            grown = context.memory["grown"]
        if context.walk == 0:
            context.memory["unperturbed"] = context.advance(state) if context.step else unperturbed
        return torch.addcmul(
            state, share * grown + (1 - share**2) ** 0.5 * fresh, self.size(context)
        )
