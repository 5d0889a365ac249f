import numpy as np
import pytest
import torch
import xarray as xr

from xdef._conventions.coordinates import Horizontal
from xdef._core.grid import Grid
from xdef._core.remap import Regridding
from xdef._models.spatial import TensorRegridding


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
    remapped = Regridding.conservative(source, MODEL).apply(field)
    assert source.is_global
    assert (remapped.T * MODEL.weights).mean() == pytest.approx((field.T * source.weights).mean())
    assert field.min() <= remapped.min() < remapped.max() <= field.max()


@pytest.mark.parametrize(
    ("regridding", "source", "target"),
    [(Regridding.conservative, FINE, MODEL), (Regridding.linear, MODEL, FINE)],
)
def test_remapping_puts_a_wave_in_its_place(regridding, source, target):
    def wave(on):
        return np.outer(np.cos(np.deg2rad(on.latitude)) ** 2, np.sin(np.deg2rad(on.longitude) + 1))

    remapped = regridding(source, target).apply(wave(source))
    np.testing.assert_allclose(remapped, wave(target), atol=0.006)


@pytest.mark.parametrize("longitude", [[-10, 0, 10, 20], [0, 10, 20, 350], [20, 10, 0, -10]])
def test_a_region_across_greenwich_is_one_run(longitude):
    region = grid([40, 50], longitude)
    assert region.longitude == (-10, 0, 10, 20)
    assert not region.periodic
    assert MODEL.covers(region) and not region.covers(MODEL)


def test_a_region_across_the_date_line_is_one_run():
    assert grid([0, 10], [-170, -160, 170, 180]).longitude == (170, 180, 190, 200)


def test_a_reordering_moves_a_plane_between_two_orders_of_one_grid():
    ours = xr.DataArray(
        np.arange(12).reshape(3, 4), {"lat": [10, 0, -10], "lon": [-180, -90, 0, 90]}
    )
    theirs = xr.Dataset(coords={"lat": [-10, 0, 10], "lon": [0, 90, 180, 270, 360]})
    source, target = Horizontal.find(ours.to_dataset(name="field")), Horizontal.find(theirs)
    reordering = source.to_grid_order.then(target.to_user_order)
    expected = ours.sel(lat=[-10, 0, 10], lon=[0, 90, -180, -90, 0])
    np.testing.assert_array_equal(reordering.apply(ours.values), expected)
    xr.testing.assert_equal(ours.isel(reordering.indexers(source.dims)), expected)


def test_adding_band_by_band_adds_the_whole_interpolation():
    coarse, fine = (grid(np.linspace(-90, 90, n), np.arange(8) * 45.0) for n in (37, 361))
    fields, regridding = (
        torch.linspace(0, 99, 592).sin().view(2, 37, 8),
        Regridding.linear(coarse, fine),
    )
    target = torch.ones(2, 361, 8)
    TensorRegridding(regridding, torch.device("cpu")).add_to(target, fields)
    np.testing.assert_allclose(target, 1 + regridding.apply(fields.numpy()), atol=1e-6)


def test_random_points_are_drawn_by_area():
    sphere = grid(np.arange(-89.0, 90, 2), np.arange(0.0, 360, 2))
    latitudes = np.array(sphere.latitude)[sphere.random_points(20_000, seed=0) // 180]
    assert (abs(latitudes) < 30).mean() == pytest.approx(0.5, abs=0.015)
