"""The two perturbers that go through the diffusion model."""

import torch
from torch import Tensor

from xdef._models.config import Tuning
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import PerturberContext
from xdef._models.perturbers.tuned import Tuned, strength
from xdef._models.sampler import dpm_solver, guided, noise_levels
from xdef._models.spatial import smoothing


class Diffusion(Tuned):
    """One evaluation of the denoiser gives a drift, and says where the noise belongs."""

    knobs = ("correlation", "drift", "sigma", "shaping")
    start = Tuning(initial=1.3, amplitude=1.2, drift=0.25, sigma=0.4, shaping=0.4)
    # An analysis needs no correcting, so the drift grows in over this many steps.
    RAMP = 8
    # Noise makes detail, which draws more noise. Unbounded, that grows into spikes.
    MOST_ACTIVE = 2.0

    def __init__(self, model: ModelParts, tuning: Tuning) -> None:
        super().__init__(model, tuning)
        # Outside what it learnt from, the denoiser may push a value further out.
        low, high = model.statistics.ranges[..., None, None]
        self.bounds = low - 0.1 * (high - low), high + 0.1 * (high - low)
        rows, columns = model.config.grid.shape
        self.rows = smoothing(rows, wraps=False).to(self.error)
        self.columns = smoothing(columns, self.noise.periodic).to(self.error)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        denoiser, tuning = self.model.denoiser, self.tuning
        centre, scale = denoiser.centre_and_scale(state, context.phase[:, None])
        within = state.clamp(*self.bounds)
        anomaly = (within - centre) / scale
        denoised = denoiser(anomaly, tuning.sigma).contiguous()
        fields = self.noise(self.correlated(context, self.noise.latent_shape))
        if tuning.shaping:
            fields *= self.activity(denoised).mul_(tuning.shaping).add_(1 - tuning.shaping).sqrt_()
        if not tuning.drift:
            return state.addcmul(fields, self.size(context))
        pull = min(1, (context.step + 1) / self.RAMP) * strength(context.guidance)
        drifted = state.lerp(within, pull / 2)
        drifted.addcmul_(denoised - anomaly, scale, value=pull * tuning.drift)
        return drifted.addcmul_(fields, self.size(context))

    def activity(self, denoised: Tensor) -> Tensor:
        """How much fine detail lies near each point, over its mean along the latitude circle."""
        power = (denoised - self.rows @ denoised @ self.columns).square_().add_(1e-12)
        local = self.rows @ power.div_(power.mean(-1, keepdim=True)) @ self.columns
        return local.clamp_(max=self.MOST_ACTIVE)


class Paper:
    """Algorithm 2: sample the guided diffusion model, with the state as its condition."""

    def __init__(self, model: ModelParts) -> None:
        self.denoiser, self.sampler = model.denoiser, model.config.sampler
        self.sigmas = noise_levels(self.sampler.steps, self.sampler.last_sigma)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        centre, scale = self.denoiser.centre_and_scale(state, context.phase[:, None])
        condition = (state - centre) / scale

        def conditional(z: Tensor, sigma: float) -> Tensor:
            # Trained to return its own condition, the exact conditional denoiser is the condition.
            return self.denoiser(z, sigma, condition) if self.denoiser.conditional else condition

        denoise = guided(self.denoiser, conditional, context.guidance)
        sample = dpm_solver(denoise, context.noise(), self.sigmas, self.sampler.restandardise)
        return torch.addcmul(state, sample - condition, scale)
