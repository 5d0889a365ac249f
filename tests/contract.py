"""What every adapter must do. A subclass gives the fixtures ``forecaster`` and ``weather``."""

import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import assert_same, refuses
from xdef._conventions.contents import Contents


def with_attrs(array, **attrs):
    """``array`` with only these attributes. Its coordinates keep theirs."""
    array = array.copy()
    array.attrs = attrs
    return array


def stepper_of(forecaster, ds):
    """The stepper of an adapter, for tests of devices that this machine lacks."""
    data = Contents.on_grid(ds)
    return forecaster.stepper(data, forecaster.layout(data, None), None)


class AdapterContract:
    @pytest.fixture
    def run(self, forecaster, weather):
        def rollout(ds=weather, steps=2, members=2, **options):
            defaults = {
                "forecaster": forecaster,
                "model": "starter",
                "perturber": "paper",
                "seed": 0,
            }
            return ds.defens.rollout(steps, members, **(defaults | options))

        return rollout

    def test_it_is_a_function_of_datasets(self, forecaster, weather, run):
        assert isinstance(forecaster, xdef.Forecaster)
        result = forecaster(weather)
        assert result["time"] == weather["time"][-1] + np.timedelta64(forecaster.step)
        first = run(steps=1, members=1, perturber="none").isel(member=0, lead=0)
        for name in first.data_vars.keys() & result.data_vars.keys():
            np.testing.assert_allclose(
                result[name].clip(min=first[name].min()), first[name], rtol=1e-4, atol=1e-6
            )

    def test_it_gives_a_finite_ensemble_and_keeps_its_input(self, forecaster, weather, run):
        before = weather.copy(deep=True)
        fc = run()
        assert fc["lead"][-1] == np.timedelta64(2 * forecaster.step)
        assert all(np.isfinite(array).all() for array in fc.values())
        assert any(array.std("member").max() > 0 for array in fc.values())
        xr.testing.assert_identical(weather, before)

    def test_batches_and_stores_do_not_change_members(self, run, tmp_path):
        assert_same(run(batch_size=1, store=tmp_path / "fc.zarr").compute(), run(batch_size=2))

    def test_orientation_does_not_matter(self, weather, run):
        turned = weather.assign_coords(longitude=(weather["longitude"] + 180) % 360 - 180)
        found = run(turned.sortby("longitude").isel(latitude=slice(None, None, -1)), steps=1)
        found = found.assign_coords(longitude=found["longitude"] % 360)
        expected = run(steps=1)
        assert_same(
            found.sel(latitude=expected["latitude"], longitude=expected["longitude"]), expected
        )

    def test_a_missing_variable_is_named(self, weather, run):
        with refuses("Unknown variable"):
            run(weather.drop_vars(next(iter(weather))))
