import numpy as np
import pytest
import scipy.ndimage
import torch

from xdef._core.grid import Grid
from xdef._models.additive_noise import scattered
from xdef._models.noise import ErrorNoise, SpectralNoise, Spectrum
from xdef._training.calibration import covariance
from xdef._training.calibration.spectra import SpectrumSums


@pytest.mark.parametrize("exact_bytes", [2**27, 0])
@pytest.mark.parametrize("grid", [Grid.equiangular(16, 6), Grid((40, 41, 42), (0, 1, 2, 3, 4, 5))])
def test_noise_has_the_errors_covariance(grid, exact_bytes, monkeypatch):
    monkeypatch.setattr(covariance, "_EXACT_BYTES", exact_bytes)
    generator = torch.Generator().manual_seed(0)
    white = torch.randn(2000, 2, *grid.shape, generator=generator)
    smooth = white[:, 0] + white[:, 0].roll(1, -1)
    size = torch.linspace(1, 3, grid.shape[0])[:, None]
    errors = torch.stack([size * smooth, smooth.roll(1, -1) + white[:, 1]], 1)
    summed, noise = covariance.Covariance(2, grid, len(errors)), ErrorNoise(2, grid)
    for error in errors:
        summed.add(error)
    assert len(summed.held) <= (2000 if exact_bytes else 288)
    noise.load_state_dict({"modes": summed.modes(), "profile": summed.profile})
    drawn = noise(torch.randn(4000, *noise.latent_shape, generator=generator)) * noise.profile
    np.testing.assert_allclose(drawn.std((0, 3)), errors.std((0, 3)), rtol=0.03)
    found, expected = (np.corrcoef(each.flatten(1).T) for each in (drawn, errors))
    np.testing.assert_allclose(found, expected, atol=0.15)


def likeness(fields, shift, axis):
    count = fields.shape[axis] - shift
    pair = (fields.take(range(first, first + count), axis).ravel() for first in (0, shift))
    return np.corrcoef(*pair)[0, 1]


def noise_like(errors, grid):
    sums, spectrum = SpectrumSums(2, grid), Spectrum(2, grid)
    for error in torch.from_numpy(errors):
        for field in (slice(0, 1), slice(1, 2)):
            sums.add(field, error[field], torch.ones(1, 24, 45, dtype=torch.bool))
    spectrum.load_state_dict({name: torch.tensor(each) for name, each in sums.arrays().items()})
    noise = SpectralNoise(spectrum, [0, 1], torch.device("cpu"))
    unit = [field for _, field in noise([(key,) for key in range(300)])]
    return (torch.stack(unit, 1) * noise.deviation).numpy()


@pytest.mark.parametrize("periodic", [True, False])
def test_spectral_noise_has_the_errors_size_scales_and_correlation(periodic, monkeypatch):
    monkeypatch.setattr("xdef._models.noise._CHUNK_VALUES", 1)
    grid = Grid.equiangular(45, 24) if periodic else Grid(tuple(range(24)), tuple(range(45)))
    white = np.random.default_rng(0).standard_normal((200, 2, 48, 45 if periodic else 90))
    white[:, 1] = 0.8 * white[:, 1] - 0.6 * white[:, 0]
    blurred = scipy.ndimage.gaussian_filter(white, (0, 0, 0.8, 2), mode="wrap")[..., :24, :45]
    errors = (blurred * np.linspace(1, 3, 24)[:, None] * [[[1]], [[50]]]).astype("float32")
    drawn = noise_like(errors, grid)

    np.testing.assert_allclose(drawn.std((0, 3)), errors.std((0, 3)), rtol=0.06)
    assert np.corrcoef(drawn[:, 0].ravel(), drawn[:, 1].ravel())[0, 1] == pytest.approx(
        -0.6, abs=0.04
    )
    for axis, blur in ((-1, 2), (-2, 0.8)):
        for shift in (1, 3, drawn.shape[axis] - 1):
            apart = 1 if periodic and shift == 44 else shift
            expected = np.exp(-((apart / blur) ** 2) / 4)  # of white noise under a Gaussian blur
            assert likeness(drawn[:, 0], shift, axis) == pytest.approx(expected, abs=0.1)


def test_spectral_noise_is_as_smooth_as_the_errors_at_each_latitude():
    white = np.random.default_rng(0).standard_normal((60, 2, 24, 45), "float32")
    smooth = scipy.ndimage.gaussian_filter1d(white, 2, mode="wrap")
    errors = np.concatenate([smooth[:, :, :12], white[:, :, 12:]], 2)
    south, north = np.split(noise_like(errors, Grid.equiangular(45, 24)), 2, axis=2)
    assert likeness(south, 1, -1) == pytest.approx(np.exp(-1 / 16), abs=0.05)
    assert likeness(north, 1, -1) == pytest.approx(0, abs=0.05)


def test_scattered_amounts_by_hand():
    amounts, noise = np.array([4, 4, 0.01, 0, -1]), np.array([1, -3, 0, 3, 3])
    np.testing.assert_allclose(scattered(amounts, noise, 0.5, 1, 0.2), [2.8**2, 0, 0, 0, 0])
    np.testing.assert_allclose(scattered(amounts, noise, 0, 1, 0), amounts.clip(min=0))
