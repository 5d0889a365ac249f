"""The DDPM's noise schedule, guidance and DPM-Solver++, as plain functions of a denoiser.

A denoiser here is ``D(z, sigma)``: the expected clean state given ``z = x + sigma * noise``.
That is the DDPM's ``x_t / sqrt(alpha_bar_t)``, with ``sigma^2 = 1 / alpha_bar_t - 1``.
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
    """``steps`` levels, even in diffusion time, from the schedule's highest to ``last_sigma``."""
    time = np.arange(len(SIGMAS))
    moments = np.linspace(time[-1], np.interp(last_sigma, SIGMAS, time), steps)
    return list(np.interp(moments, time, SIGMAS).tolist())


def guided(unconditional: Denoise, conditional: Denoise, guidance: float) -> Denoise:
    """Classifier-free guidance as in the paper's section 3.4: 0 ignores the condition."""
    return lambda z, sigma: unconditional(z, sigma).lerp(conditional(z, sigma), guidance)


def dpm_solver(
    denoise: Denoise, latent: Tensor, sigmas: Sequence[float], restandardise: bool = False
) -> Tensor:
    """DPM-Solver++ (2M) from a unit normal ``latent``, ending with a jump to the denoised state.

    ``restandardise`` gives each field of the DDPM's state mean 0 and variance 1 after each step.
    """
    z = latent * math.hypot(1, sigmas[0])
    earlier: tuple[Tensor, float] | None = None
    for sigma, following in itertools.pairwise(sigmas):
        estimate = denoised = denoise(z, sigma)
        stride = math.log(sigma / following)
        if earlier is not None:
            estimate = denoised + (denoised - earlier[0]) * (stride / (2 * earlier[1]))
        z, earlier = estimate.lerp(z, following / sigma), (denoised, stride)
        if restandardise:
            mean, deviation = spatial_moments(z)
            z = (z - mean) * (math.hypot(1, following) / deviation)
    return denoise(z, sigmas[-1])
