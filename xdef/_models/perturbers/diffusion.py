"""The two perturbers that go through the diffusion model."""

import torch
from torch import Tensor

from xdef._models.config import Tuning
from xdef._models.model import Model
from xdef._models.perturbers.additive import Tuned, strength
from xdef._models.perturbers.protocol import PerturberContext
from xdef._models.sampler import dpm_solver, guided, noise_levels


class Diffusion(Tuned):
    """One step of Langevin dynamics: the denoiser's drift, and noise."""

    knobs = (*Tuned.knobs, "drift", "sigma")
    start = Tuning(drift=0.1, sigma=1.0)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        centre, scale = self.model._denoiser.frame(state, context._phase)
        anomaly = (state - centre) / scale
        correction = self.model._denoiser(anomaly, self.tuning.sigma) - anomaly
        fields = self.noise(self.correlated(context, self.noise.latent_shape))
        drifted = torch.addcmul(state, correction, scale * (self.tuning.drift * strength(context)))
        return drifted.addcmul_(fields, self.size(context))


class Paper:
    """Algorithm 2: sample the guided diffusion model, with the state as its condition."""

    def __init__(self, model: Model) -> None:
        self.denoiser, self.sampler = model._denoiser, model._config.sampler
        self.sigmas = noise_levels(self.sampler.steps, self.sampler.last_sigma)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        centre, scale = self.denoiser.frame(state, context._phase)
        condition = (state - centre) / scale

        def conditional(z: Tensor, sigma: float) -> Tensor:
            # Trained to return its own condition, the exact conditional denoiser is the condition.
            return self.denoiser(z, sigma, condition) if self.denoiser.conditional else condition

        denoise = guided(self.denoiser, conditional, context.guidance)
        sample = dpm_solver(denoise, context.noise(), self.sigmas, self.sampler.restandardise)
        return torch.addcmul(state, sample - condition, scale)
