import functools

import numpy as np
import pytest
import scipy.ndimage
import torch

from xdef._core.grid import Grid
from xdef._models.additive_noise import scattered
from xdef._models.config import ErrorSample
from xdef._models.error_sequences import ErrorSequences, daily_basis
from xdef._models.noise import SpectralNoise, Spectrum
from xdef._models.random import DeviceRandom
from xdef._training.calibration.errors import remove_systematic_part
from xdef._training.calibration.spectra import SpectrumSums, spectrum_of

GRIDS = [Grid.equiangular(16, 6), Grid((40, 41, 42), (0, 1, 2, 3, 4, 5))]
CPU = torch.device("cpu")


def sequences_of(errors, grid, runs=None):
    sequences = ErrorSequences(errors.shape[1], ErrorSample(grid, runs or (len(errors),)))
    sequences.set_residuals(errors, errors.square().mean(0).sqrt())
    return sequences


def drawn_noise(sequences, members, steps):
    """Over (step, member, field, latitude, longitude)."""
    random, weights, noise = DeviceRandom((0, 0), range(members), CPU), None, []
    for step in range(steps):
        weights = sequences.next_weights(weights, functools.partial(random.normal, (step,)))
        noise.append(sequences(weights))
    return torch.stack(noise).numpy()


@pytest.mark.parametrize("grid", GRIDS)
def test_noise_has_the_errors_covariance(grid):
    white = torch.randn(2000, 2, *grid.shape, generator=torch.Generator().manual_seed(0))
    smooth = white[:, 0] + white[:, 0].roll(1, -1)
    size = torch.linspace(1, 3, grid.shape[0])[:, None]
    errors = torch.stack([size * smooth, smooth.roll(1, -1) + white[:, 1]], 1)
    (drawn,) = drawn_noise(sequences_of(errors, grid), 4000, 1)
    np.testing.assert_allclose(drawn.std((0, 3)), errors.std((0, 3)), rtol=0.04)
    found, expected = (np.corrcoef(each.reshape(len(each), -1).T) for each in (drawn, errors))
    np.testing.assert_allclose(found, expected, atol=0.15)


@pytest.mark.parametrize("grid", GRIDS)
def test_noise_follows_the_errors_in_time_within_their_runs_and_never_repeats(grid):
    errors = np.random.default_rng(0).standard_normal((30, 1, *grid.shape), "float32")
    for time in range(1, 30):
        errors[time] += 0.8 * errors[time - 1]
    errors /= np.sqrt(np.square(errors).mean(0))
    noise = drawn_noise(sequences_of(torch.from_numpy(errors), grid, (10, 20)), 300, 70)
    for lag in (1, 3, 12, 30, 60):
        pairs = [(run[lag:] * run[:-lag]).mean((1, 2, 3)) for run in (errors[:10], errors[10:])]
        expected = np.concatenate(pairs).sum() / 30
        assert (noise[lag:] * noise[:-lag]).mean() == pytest.approx(expected, abs=0.02)
    np.testing.assert_allclose(np.square(noise).mean((1, 2, 3, 4)), 1, atol=0.15)


def test_noise_conserves_what_the_errors_conserve_however_it_is_shaped():
    grid, generator = GRIDS[0], torch.Generator().manual_seed(0)
    errors = torch.randn(20, 1, *grid.shape, generator=generator) * torch.linspace(1, 3, 16)
    area = torch.tensor(np.cos(np.deg2rad(grid.latitude))).float()[:, None]
    errors -= (errors * area).mean((2, 3), keepdim=True) / area.mean()
    sequences, random = sequences_of(errors, grid), DeviceRandom((0, 0), range(8), CPU)
    weights = sequences.next_weights(None, functools.partial(random.normal, (0,)))
    noise = sequences(weights, 2 * torch.rand(8, 1, *grid.shape, generator=generator))
    assert noise.std() > 1 and (noise * area).mean((2, 3)).abs().max() < 1e-5


def test_a_systematic_error_is_found_and_slow_weather_is_not_taken_for_one():
    grid, rng = Grid.equiangular(32, 16), np.random.default_rng(0)
    weather = rng.standard_normal((80, 16, 32), "float32")
    for time in range(1, 80):
        weather[time] = 0.9 * weather[time - 1] + 0.44 * weather[time]
    day_fraction = np.arange(80) / 4 % 1
    basis = torch.from_numpy(daily_basis(day_fraction, 2))
    assert not remove_systematic_part(torch.tensor(weather), basis, grid)[0].any()

    pattern = rng.standard_normal((16, 32), "float32")
    cycle = np.cos(2 * np.pi * day_fraction)[:, None, None].astype("float32")
    errors = torch.tensor(weather + (20 + 3 * cycle) * pattern)
    found = remove_systematic_part(errors, basis, grid).numpy()
    np.testing.assert_allclose(
        (found * pattern).mean((1, 2)) / pattern.var(), [20, 3, 0, 0, 0], atol=0.15
    )
    assert float(errors.std()) == pytest.approx(weather.std(), rel=0.15)


def likeness(fields, shift, axis):
    count = fields.shape[axis] - shift
    pair = (fields.take(range(first, first + count), axis).ravel() for first in (0, shift))
    return np.corrcoef(*pair)[0, 1]


def noise_like(errors, grid):
    sums, spectrum = SpectrumSums(2, grid, CPU), Spectrum(2, grid)
    for error in torch.from_numpy(errors):
        for field in (slice(0, 1), slice(1, 2)):
            sums.add(field, error[field], torch.ones(1, 24, 45, dtype=torch.bool))
    spectrum.load_state_dict(spectrum_of({k: v.numpy() for k, v in sums.sums.items()}, grid))
    noise = SpectralNoise(spectrum, [0, 1], CPU)
    white = torch.zeros(300, *noise.white_shape)
    DeviceRandom((0, 0), range(300), CPU).autoregress((0,), white, torch.zeros(2, 1))
    return (torch.stack(list(noise(white)), 1) * noise.deviation).numpy()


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
