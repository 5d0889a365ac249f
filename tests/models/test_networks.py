import numpy as np
import pytest
import torch

import xdef
from xdef._model import parts_of
from xdef._models.config import Architecture
from xdef._models.networks import Conv, UNet
from xdef._models.perturbers.baselines import leading_singular_vectors
from xdef._models.random import keyed_normal
from xdef._training.optimiser import orthogonalised


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


def random_unet(periodic):
    network = UNet(2, 2, Architecture((8, 8, 16), attention=(1, 2)), periodic)
    for weight in network.parameters():
        torch.nn.init.normal_(weight, std=0.1)
    return network


def test_the_unet_has_no_seam_in_longitude():
    network, x = random_unet(periodic=True), torch.randn(1, 2, 8, 16)
    torch.testing.assert_close(network(x.roll(4, -1)), network(x).roll(4, -1))


def test_the_wrap_is_that_of_a_circular_convolution():
    layer, x = Conv(3, 2, periodic=True), torch.randn(2, 3, 4, 6)
    expected = torch.conv2d(x.repeat(1, 1, 1, 3), layer.weight, layer.bias, padding=1)[..., 6:12]
    torch.testing.assert_close(layer(x), expected)
    torch.testing.assert_close(layer(x.requires_grad_()), expected)


def test_a_fixed_noise_level_gives_what_its_number_does():
    denoiser, z = parts_of(xdef.load_model("starter")).denoiser, torch.randn(3, 2, 32, 64)
    fixed = denoiser(z, denoiser.fixed_level(0.4))
    torch.testing.assert_close(fixed, denoiser(z, 0.4))
    assert not torch.allclose(fixed, denoiser(z, 0.5), atol=0.01)


def test_a_regional_unet_takes_odd_sizes_and_does_not_wrap():
    assert random_unet(periodic=False)(torch.randn(1, 2, 21, 31)).shape == (1, 2, 21, 31)
    x = torch.randn(1, 1, 4, 6, requires_grad=True)
    Conv(1, 1, periodic=False)(x)[..., 0].sum().backward()
    assert x.grad[..., 1].all() and not x.grad[..., -1].any()


def test_the_wrap_has_the_right_gradient():
    x = torch.randn(2, 2, 3, 4, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(Conv(2, 1, periodic=True).double(), x)


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
def test_muon_points_along_the_polar_factor(shape):
    left, _, right = torch.linalg.svd(matrix := torch.randn(shape), full_matrices=False)
    assert (
        torch.cosine_similarity(orthogonalised(matrix).flatten(), (left @ right).flatten(), 0)
        > 0.97
    )


def test_keys_that_differ_anywhere_give_independent_noise():
    keys = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (2**32, 0, 0), (0, 0, 0), (2**63 - 1, 0, 0)]
    np.testing.assert_allclose(np.corrcoef(keyed_normal(keys, [10000])), np.eye(6), atol=0.04)


def test_the_leading_singular_vector_matches_a_dense_svd():
    network, state = random_unet(periodic=True).double(), torch.randn(1, 2, 4, 8).double()

    def propagate(change):
        return network(3 * (state + change))

    jacobian = torch.autograd.functional.jacobian(propagate, torch.zeros_like(state))
    expected = torch.linalg.svd(jacobian.reshape(64, 64)).Vh[0]
    found = leading_singular_vectors(propagate, torch.randn(8, 2, 4, 8).double(), iterations=12)[0]
    assert abs(found.flatten() @ expected) > 0.99
