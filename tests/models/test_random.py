import numpy as np
import pytest
import scipy.stats
import torch

from xdef._models.random import DeviceRandom

CPU = torch.device("cpu")


def normal(members=(0,), key=(1, 2), stream=(3,), count=2**16):
    return DeviceRandom(key, members, CPU).normal(stream, (count,)).numpy()


def test_values_are_normal_and_white():
    (values,) = normal(count=2**20)
    assert scipy.stats.kstest(values, "norm").pvalue > 0.01
    assert scipy.stats.kurtosis(values) == pytest.approx(0, abs=0.02)
    power = abs(np.fft.rfft(values, norm="ortho")[1:-1]) ** 2
    assert scipy.stats.kstest(power, "expon").pvalue > 0.01 and power.max() < 20


def test_each_part_of_the_key_gives_independent_values():
    others = [{"key": (1, 3)}, {"key": (2, 2)}, {"stream": (4,)}, {"stream": (3, 0)}]
    rows = np.concatenate([normal(range(4)), *(normal(**options) for options in others)])
    np.testing.assert_allclose(np.corrcoef(rows), np.eye(len(rows)), atol=0.015)
    np.testing.assert_array_equal(normal([7, 2])[1], rows[2])


def test_the_hash_is_that_of_unsigned_arithmetic():
    """What any device must compute, written with Python's own integers."""
    random = DeviceRandom((1, 2), [5], CPU)
    words = [np.array(each, "uint64").view("uint32") for each in ((3, 1, 2, 5), (1, 3))]
    member, stream = (np.random.SeedSequence(each).generate_state(2) for each in words)
    first, second = (member ^ stream).tolist()
    expected = []
    for position in range(50):
        x = (position + first) % 2**32
        x = ((x ^ x >> 17) * 0xED5AD4BB % 2**32) ^ second
        x = (x ^ x >> 11) * 0xAC4C1B51 % 2**32
        x = (x ^ x >> 15) * 0x31848BAB % 2**32
        x ^= x >> 14
        expected.append(scipy.stats.norm.ppf((((x >> 9) ^ 2**22) + 0.5) / 2**23))
    np.testing.assert_allclose(random.normal((3,), (50,))[0], expected, atol=1e-4)


def test_an_autoregression_has_its_correlation_compiled_or_not(monkeypatch):
    def two_steps():
        random, noise = DeviceRandom((1, 2), [0, 1], CPU), torch.zeros(2, 2, 20_000)
        random.autoregress((1,), noise, torch.zeros(2, 1))
        first = noise.clone()
        random.autoregress((2,), noise, torch.tensor([[0.8], [-0.3]]))
        return first, noise

    first, second = two_steps()
    np.testing.assert_allclose(second.var(-1), 1, atol=0.03)
    np.testing.assert_allclose((first * second).mean((0, 2)), [0.8, -0.3], atol=0.02)
    monkeypatch.setattr("xdef._models.random._COMPILED_FROM", 0)
    np.testing.assert_allclose(two_steps()[1], second, atol=1e-6)
