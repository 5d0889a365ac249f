"""The two perturbers that use the diffusion model: the default, and the paper's sampler."""

import torch
from torch import Tensor

from xdef._models.config import Tuning
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import PerturberContext
from xdef._models.perturbers.tuned import Tuned, strength
from xdef._models.sampler import dpm_solver, guided, noise_levels
from xdef._models.spatial import smoothing

# The key under which a batch's memory keeps the factor on the noise that follows the step.
SHAPING = "shaping"
USUAL_PULL = 0.5


class Diffusion(Tuned):
    """Evaluates the denoiser once before each step, for two purposes.

    The *drift* moves the state a little towards the denoised one, which removes what real weather
    does not have. The *shaping* gathers the noise where the denoised flow has fine detail.
    """

    searched = ("drift", "shaping", "sigma")
    uses_sequences = True
    uncalibrated = Tuning(initial=1.3, amplitude=1.2, drift=0.25, sigma=0.4, shaping=0.4)
    # An analysis needs no correction, so the drift grows to its full size over this many steps.
    RAMP_STEPS = 8
    # Noise makes detail, which attracts more noise. Without a cap, that grows into spikes.
    MAX_ACTIVITY = 2.0

    def __init__(self, model: ModelParts, tuning: Tuning, noise_follows_steps: bool = False):
        super().__init__(model, tuning, noise_follows_steps)
        self.pull = USUAL_PULL * bool(tuning.drift) if tuning.pull is None else tuning.pull
        # Outside the range that it learnt from, the denoiser may push a value further out.
        low, high = model.statistics.ranges[..., None, None]
        self.bounds = low - 0.1 * (high - low), high + 0.1 * (high - low)
        is_released = model.errors is None  # those of xdef 1.0 and 1.1 keep their rounding
        self.sigma = tuning.sigma if is_released else model.denoiser.fixed_level(tuning.sigma)
        grid = model.config.grid
        self.rows = smoothing(grid.shape[0], wraps=False).to(low)
        self.columns = smoothing(grid.shape[1], grid.periodic).to(low)

    @classmethod
    def default(cls, model: ModelParts) -> Tuning:
        if model.errors is None:
            return cls.uncalibrated
        # The model's own U-Net cannot be trusted outside the training range either.
        return Tuning(sigma=0.4, shaping=0.4, pull=USUAL_PULL if model.forecaster else 0.0)

    def changes_state(self, step: int) -> bool:
        return self.adds_noise(step) or bool(self.tuning.drift or self.pull)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        denoiser, tuning = self.model.denoiser, self.tuning
        centre, scale = denoiser.centre_and_scale(state, context.phase[:, None])
        within = state.clamp(*self.bounds)
        anomaly = (within - centre) / scale
        denoised = denoiser(anomaly, self.sigma).contiguous()
        if tuning.shaping:
            variance = self.activity(denoised).mul_(tuning.shaping).add_(1 - tuning.shaping)
            context.memory[SHAPING] = variance.sqrt_()
        ramp = min(1, (context.step + 1) / self.RAMP_STEPS) * strength(context.guidance)
        if self.pull:
            state = state.lerp(within, min(1, ramp * self.pull))
        if tuning.drift:
            state.addcmul_(denoised - anomaly, scale, value=ramp * tuning.drift)
        if not self.adds_noise(context.step):
            return state
        noise = self.error_noise(context)
        if tuning.shaping:
            noise *= context.memory[SHAPING]
        return state.addcmul_(noise, self.size(context))

    def activity(self, denoised: Tensor) -> Tensor:
        """How much fine detail lies near each point, over its mean along the latitude circle."""
        power = (denoised - self.rows @ denoised @ self.columns).square_().add_(1e-12)
        local = self.rows @ power.div_(power.mean(-1, keepdim=True)) @ self.columns
        return local.clamp_(max=self.MAX_ACTIVITY)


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
