"""Samples from the diffusion model: its noise schedule, guidance and the DPM-Solver++ sampler.

A denoiser here is ``D(z, sigma)``: the expected clean state given ``z = x + sigma * noise``.
In the notation of denoising diffusion probabilistic models (DDPM), ``z`` is
``x_t / sqrt(alpha_bar_t)``, and ``sigma^2 = 1 / alpha_bar_t - 1``.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from xdef._models.spatial import spatial_moments

Denoise = Callable[[Tensor, float], Tensor]

ALPHA_BARS = np.cumprod(1 - np.linspace(1e-4, 0.02, 1000))
SIGMAS = np.sqrt(1 / ALPHA_BARS - 1)


def noise_levels(steps: int, last_sigma: float) -> list[float]:
    """Return ``steps`` sigmas, evenly spaced in diffusion time, down to ``last_sigma``."""
    time = np.arange(len(SIGMAS))
    chosen = np.linspace(time[-1], np.interp(last_sigma, SIGMAS, time), steps)
    return list(np.interp(chosen, time, SIGMAS).tolist())


def guided(unconditional: Denoise, conditional: Denoise, guidance: float) -> Denoise:
    """Apply classifier-free guidance (the paper's section 3.4). 0 ignores the condition."""
    return lambda z, sigma: unconditional(z, sigma).lerp(conditional(z, sigma), guidance)


def dpm_solver(
    denoise: Denoise, latent: Tensor, sigmas: Sequence[float], restandardise: bool = False
) -> Tensor:
    """Run DPM-Solver++ (2M) from a unit normal ``latent`` through ``sigmas``, and denoise the end.

    ``restandardise`` gives each field of the DDPM's state mean 0 and variance 1 after each step.
    """
    z = latent * math.hypot(1, sigmas[0])
    previous: tuple[Tensor, float] | None = None
    for sigma, following in itertools.pairwise(sigmas):
        estimate = denoised = denoise(z, sigma)
        log_step = math.log(sigma / following)
        if previous is not None:
            estimate = denoised + (denoised - previous[0]) * (log_step / (2 * previous[1]))
        z, previous = estimate.lerp(z, following / sigma), (denoised, log_step)
        if restandardise:
            mean, deviation = spatial_moments(z)
            z = (z - mean) * (math.hypot(1, following) / deviation)
    return denoise(z, sigmas[-1])
