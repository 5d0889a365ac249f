import numpy as np
import pytest
import scipy.ndimage
import torch

from xdef._core.grid import Grid
from xdef._models.spectrum import SpectralNoise, Spectrum
from xdef._training.calibration.spectra import SpectrumSums

SOUTH, NORTH = slice(2, 10), slice(22, 30)


def errors():
    """Two fields that are anticorrelated, smooth in the south, and rough and large in the north."""
    white = np.random.default_rng(0).standard_normal((60, 2, 32, 64))
    white[:, 1] = -0.8 * white[:, 0] + 0.6 * white[:, 1]
    smooth = scipy.ndimage.gaussian_filter1d(white, 2.5, mode="wrap")
    return np.concatenate([smooth[:, :, :16], 3 * white[:, :, 16:]], 2).astype("float32")


def statistics(fields):
    def correlation(one, other):
        return np.corrcoef(one.ravel(), other.ravel())[0, 1]

    bands = [fields[:, :, rows] for rows in (SOUTH, NORTH)]
    between_fields = [correlation(band[:, 0], band[:, 1]) for band in bands]
    along_rows = [correlation(band[..., 1:], band[..., :-1]) for band in bands]
    return [*between_fields, *along_rows, *(np.log(band.std()) for band in bands)]


@pytest.mark.parametrize("spacing", [360 / 64, 1], ids=["global", "regional"])
def test_noise_has_the_size_scales_and_correlation_of_the_errors(spacing):
    grid = Grid(tuple(np.linspace(-60, 60, 32)), tuple(spacing * np.arange(64)))
    sums, spectrum, known = SpectrumSums(2, grid), Spectrum(2, grid), errors()
    for each in torch.from_numpy(known):
        sums.add(slice(0, 2), each, each.isfinite())
    spectrum.load_state_dict({name: torch.tensor(v) for name, v in sums.arrays().items()})
    noise = SpectralNoise(spectrum, [0, 1], torch.device("cpu"))
    unit = torch.stack([field for _, field in noise([(member,) for member in range(60)])], 1)
    drawn = (unit * noise.deviation).numpy()
    np.testing.assert_allclose(statistics(drawn), statistics(known), atol=0.05)
