"""The two perturbers that go through the diffusion model."""

import torch
from torch import Tensor

from xdef._models.config import Tuning
from xdef._models.forecaster import neighbours
from xdef._models.model import Model
from xdef._models.perturbers.additive import Tuned, strength
from xdef._models.perturbers.protocol import PerturberContext
from xdef._models.sampler import dpm_solver, guided, noise_levels


class Diffusion(Tuned):
    """One evaluation of the denoiser gives a drift, and says where the noise belongs."""

    knobs = ("drift", "shaping", "sigma", "correlation")
    start = Tuning(initial=1.3, drift=0.1, sigma=1.0, shaping=0.6)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        denoiser, tuning = self.model._denoiser, self.tuning
        centre, scale = denoiser.frame(state, context._phase)
        anomaly = (state - centre) / scale
        correction = (denoiser(anomaly, tuning.sigma) - anomaly).contiguous()
        fields = self.noise(self.correlated(context, self.noise.latent_shape))
        if tuning.shaping:
            local = activity(correction, self.noise.periodic)
            fields *= local.mul_(tuning.shaping).add_(1 - tuning.shaping).sqrt_()
        drifted = torch.addcmul(state, correction, scale * (tuning.drift * strength(context)))
        return drifted.addcmul_(fields, self.size(context))


def activity(correction: Tensor, periodic: bool) -> Tensor:
    """Where the denoiser finds detail, which is where forecasts go wrong.

    It is the squared correction over its mean along the latitude circle, smoothed 1-2-1 each way.
    """
    power = correction.square().add_(1e-12)
    power /= power.mean(-1, keepdim=True)
    for dim, wraps in ((-1, periodic), (-2, False)):
        power = torch.add(*neighbours(power, dim, wraps)).add_(power, alpha=2)
    return power.div_(16)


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
