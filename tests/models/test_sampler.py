import numpy as np
import pytest
import torch
from diffusers import DPMSolverMultistepScheduler

from xdef._models.sampler import SIGMAS, dpm_solver, guided, noise_levels


def unit_gaussian(z, sigma):
    """The exact denoiser of data that is unit normal."""
    return z / (1 + sigma**2)


def sample(condition, latent, guidance, steps):
    denoise = guided(unit_gaussian, lambda z, sigma: torch.tensor([condition]).double(), guidance)
    return float(dpm_solver(denoise, torch.tensor([latent]).double(), noise_levels(steps, 0.342)))


@pytest.mark.parametrize("w", [0.0, 0.3, 0.5, 0.7, 1.0])
def test_the_noise_of_a_gaussian_mode_matches_the_closed_form(w):
    exact = (1 - w) * 0.342**w * (1 + 0.342**2) ** (-(1 + w) / 2)
    assert sample(0.0, 1.0, w, 200) == pytest.approx(exact, rel=1e-3)
    assert sample(0.0, 1.0, w, 10) == pytest.approx(exact, rel=0.05)


def test_guidance_one_returns_the_condition_and_a_half_shrinks_it():
    assert sample(2.0, 1.0, 1.0, 10) == 2.0
    assert sample(1.0, 0.0, 0.5, 10) == pytest.approx(0.80, abs=0.01)


def test_ten_steps_match_diffusers():
    scheduler = DPMSolverMultistepScheduler(beta_start=1e-4, beta_end=0.02, solver_order=2)
    scheduler.set_timesteps(10)
    sigmas = SIGMAS[scheduler.timesteps].tolist()
    np.testing.assert_allclose(noise_levels(10, 0.342), sigmas, rtol=6e-3)

    def denoise(z, sigma):
        return torch.tanh(z / (1 + sigma)) + 0.1 * z.roll(1, -1) / (1 + sigma**2)

    latent = x = torch.randn(2, 3, 4, 5, generator=torch.Generator().manual_seed(0))
    for time, sigma in zip(scheduler.timesteps, sigmas, strict=True):
        z = x * (1 + sigma**2) ** 0.5
        x = scheduler.step((z - denoise(z, sigma)) / sigma, time, x).prev_sample
    torch.testing.assert_close(dpm_solver(denoise, latent, sigmas), x, atol=1e-3, rtol=1e-3)


def test_restandardising_gives_each_ddpm_state_unit_moments():
    seen = []

    def denoise(z, sigma):
        seen.append(z / (1 + sigma**2) ** 0.5)
        return 0.5 * z + 3

    latent = torch.randn(2, 2, 8, 8, generator=torch.Generator().manual_seed(0))
    dpm_solver(denoise, latent, noise_levels(4, 0.342), restandardise=True)
    deviation, mean = torch.std_mean(torch.stack(seen[1:]), (-2, -1), correction=0)
    torch.testing.assert_close(deviation, torch.ones_like(deviation))
    torch.testing.assert_close(mean, torch.zeros_like(mean))
