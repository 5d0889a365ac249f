"""Against the real earth2studio: `make test-earth2studio`."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from earth2studio import run
from earth2studio.io import ZarrBackend
from earth2studio.models.px import Persistence
from earth2studio.perturbation import Perturbation

import xdef
from tests.contract import AdapterContract
from tests.helpers import refuses

INIT = np.datetime64("2002-10-01T06", "ns")


def persistence(ds, variables=("t850", "z500"), **options):
    domain = {"lat": ds["latitude"].values[::-1].copy(), "lon": ds["longitude"].values}
    return Persistence(list(variables), domain, **options)


@pytest.fixture
def weather(pair):
    return pair.isel(time=slice(3))


class TestPersistence(AdapterContract):
    @pytest.fixture(params=[1, 2])
    def forecaster(self, weather, request):
        return xdef.adapters.from_earth2studio(persistence(weather, history=request.param))


def test_step_history_and_values_are_the_models(weather):
    forecaster = xdef.adapters.from_earth2studio(
        persistence(weather, history=2, dt=np.timedelta64(12, "h"))
    )
    assert (forecaster.step.total_seconds(), forecaster.history) == (43200, 2)
    fc = weather.defens.rollout(2, 1, forecaster=forecaster, perturber="none")
    np.testing.assert_array_equal(fc["z500"][0, -1], weather["z500"][-1])
    with refuses("runs on 64x32.*data is 32x32"):
        weather.isel(longitude=slice(None, None, 2)).defens.rollout(
            1, 1, forecaster=forecaster, perturber="none"
        )


def their_ensemble(weather, ours, members):
    """z500 of persistence under run.ensemble, with the perturber of the model ``ours``."""
    ds = weather.assign(u10m=weather["t850"] * 0 + 5).drop_attrs()
    fields = (
        ds.to_dataarray().rename(latitude="lat", longitude="lon").isel(lat=slice(None, None, -1))
    )

    def source(time, variable):
        return fields.sel(time=np.atleast_1d(time), variable=variable).transpose("time", ...)

    perturbation = xdef.adapters.to_earth2studio(ours, seed=4)
    assert isinstance(perturbation, Perturbation)
    model = persistence(weather, ("t850", "u10m", "z500"))
    model.front_hook = perturbation
    io = run.ensemble(
        [INIT], 3, members, model, source, ZarrBackend(), perturbation, batch_size=2, verbose=False
    )
    assert (io["u10m"][:] == 5).all()
    return io["z500"][:][:, 0, 1:, ::-1]


def our_ensemble(weather, model, members, **options):
    with pytest.warns(xdef.XdefWarning, match="another forecaster"):
        return weather.defens.rollout(
            3, members, model=model, forecaster=lambda ds: ds, seed=4, init=INIT, **options
        )["z500"].values


def test_our_perturber_in_their_ensemble_is_our_ensemble_if_its_noise_precedes_the_steps(weather):
    model = Path(__file__).parents[1] / "formats" / "v1" / "model"
    theirs, ours = their_ensemble(weather, model, 4), our_ensemble(weather, model, 4)
    np.testing.assert_allclose(theirs, ours, atol=0.1)


def test_our_perturber_in_their_ensemble_has_our_initial_states_and_our_spread(weather):
    theirs = their_ensemble(weather, "starter", 12)
    initial = our_ensemble(weather, "starter", 12, when="initial")
    np.testing.assert_allclose(theirs[:, 0], initial[:, 0], atol=0.1)
    spreads = [
        np.sqrt(each.var(0).mean((1, 2))) for each in (theirs, our_ensemble(weather, "starter", 12))
    ]
    np.testing.assert_allclose(*spreads, rtol=0.1)


def test_the_perturbation_keeps_its_input_and_obeys_set_rng(weather):
    x = weather.to_dataarray().rename(latitude="lat", longitude="lon").transpose("time", ...)
    before, perturbation = x.copy(deep=True), xdef.adapters.to_earth2studio("starter")
    results = []
    for seed in (1, 2, 1):
        perturbation.set_rng(seed)
        results.append(perturbation(x).e2s.as_numpy())
    xr.testing.assert_identical(x, before)
    assert results[0].dims == x.dims
    assert results[0].equals(results[2]) and not results[0].equals(results[1])
