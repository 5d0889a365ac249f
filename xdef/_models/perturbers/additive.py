"""The baselines that add calibrated noise before each step."""

import torch
from torch import Tensor

from xdef._models.config import Tuning
from xdef._models.perturbers.protocol import PerturberContext
from xdef._models.perturbers.tuned import Tuned
from xdef._models.spatial import unit_size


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

    @classmethod
    def member_steps(cls, members: int, steps: int) -> int:
        return members * (2 * steps + cls.CYCLES)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        memory, share = context.memory, self.tuning.correlation
        if context.step == 0:
            unperturbed = context.advance(state)
            memory["grown"] = self._bred(state, unperturbed, context)
            memory.setdefault("unperturbed", unperturbed)  # the first walk's
        elif context.walk == 0:
            memory["grown"] = unit_size((state - memory["unperturbed"]) / self.unit)
            memory["unperturbed"] = context.advance(state)
        fresh = self.noise(context.noise(self.noise.latent_shape))
        fields = share * memory["grown"] + (1 - share**2) ** 0.5 * fresh
        return torch.addcmul(state, fields, self.size(context))

    def _bred(self, state: Tensor, unperturbed: Tensor, context: PerturberContext) -> Tensor:
        grown = self.noise(context.noise(self.noise.latent_shape, stream=1))
        for _ in range(self.CYCLES):
            advanced = context.advance(state + grown * self.unit)
            grown = unit_size((advanced - unperturbed) / self.unit)
        return grown
