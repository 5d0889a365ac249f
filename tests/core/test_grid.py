import numpy as np
import pytest
import xarray as xr

from xdef._conventions.coordinates import Horizontal
from xdef._core.grid import Grid
from xdef._core.remap import conservative_matrices, linear_matrices


def grid(latitude, longitude):
    return Horizontal.find(xr.Dataset(coords={"lat": latitude, "lon": longitude})).grid


FINE = grid(np.linspace(90, -90, 73), np.arange(-180, 180, 2.5))
GAUSSIAN = grid(
    np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(32)[0])), np.arange(64) * 5.625
)
MODEL = Grid.equiangular(64, 32)


def test_weights_are_cell_areas_with_mean_one():
    area = np.cos(np.deg2rad(MODEL.latitude))  # exact for even bands
    np.testing.assert_allclose(MODEL.weights, area / area.mean())
    assert FINE.weights[0] == pytest.approx((1 - np.sin(np.deg2rad(88.75))) * 73 / 2)


@pytest.mark.parametrize("source", [FINE, GAUSSIAN, Grid.equiangular(20, 10)])
def test_remapping_keeps_the_global_mean_and_the_range(source):
    field = np.random.default_rng(0).normal(size=source.shape)
    rows, columns = conservative_matrices(source, MODEL)
    remapped = rows @ field @ columns.T
    assert source.is_global
    assert (remapped.T * MODEL.weights).mean() == pytest.approx((field.T * source.weights).mean())
    assert field.min() <= remapped.min() < remapped.max() <= field.max()


@pytest.mark.parametrize(
    ("matrices", "source", "target"),
    [(conservative_matrices, FINE, MODEL), (linear_matrices, MODEL, FINE)],
)
def test_remapping_puts_a_wave_in_its_place(matrices, source, target):
    def wave(on):
        return np.outer(np.cos(np.deg2rad(on.latitude)) ** 2, np.sin(np.deg2rad(on.longitude) + 1))

    rows, columns = matrices(source, target)
    np.testing.assert_allclose(rows @ wave(source) @ columns.T, wave(target), atol=0.006)


@pytest.mark.parametrize("longitude", [[-10, 0, 10, 20], [0, 10, 20, 350], [20, 10, 0, -10]])
def test_a_region_across_greenwich_is_one_run(longitude):
    region = grid([40, 50], longitude)
    assert region.longitude == (-10, 0, 10, 20)
    assert not region.periodic
    assert MODEL.covers(region) and not region.covers(MODEL)


def test_a_region_across_the_date_line_is_one_run():
    assert grid([0, 10], [-170, -160, 170, 180]).longitude == (170, 180, 190, 200)
