import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import QUICK, assert_same, drift_east, refuses
from xdef._commands import main
from xdef._model import parts_of


@pytest.fixture(scope="module")
def fitted(pair):
    config = QUICK | {"calibration": {"perturbers": ["diffusion", "bred", "lagged", "singular"]}}
    return xdef.fit(pair, forecaster=drift_east, config=config, progress=False)


def named(function, **options):
    """``function`` under the name that the fitted model knows."""
    return xdef.Forecaster(function, name="drift_east", **options)


def test_the_function_gets_the_users_dataset(sim):
    ds = sim[["temperature", "surface_pressure"]].rename(temperature="ta", latitude="lat")
    ds = ds.assign(
        ta=(ds["ta"] - 273.15).assign_attrs(units="degC"), lsm=ds["ta"][0, 0].drop_attrs() * 0
    )
    ds, given = ds.isel(lat=slice(None, None, -1)), []

    def warm(state):
        given.append(state.copy(deep=True))
        state["ta"] += 1  # in place
        return state.drop_vars("lsm").sortby("lat").transpose("longitude", ...)

    fc = ds.defens.rollout(2, [3, 8], forecaster=warm, perturber="none", init="2002-10-09")
    assert given[0]["ta"].dims == ("member", "level", "lat", "longitude")
    assert given[0]["member"].values.tolist() == [3, 8] and "lsm" in given[1]
    assert given[1]["time"] == np.datetime64("2002-10-09T06")
    np.testing.assert_allclose(fc["ta"][1, -1], ds["ta"].sel(time="2002-10-09T00") + 2, atol=1e-4)


def test_history_and_step(pair):
    def extrapolate(ds):
        assert ds["time"].diff("time") == np.timedelta64(12, "h")
        return 2 * ds.isel(time=1) - ds.isel(time=0)

    forecaster = xdef.Forecaster(extrapolate, step="12h", history=2)
    fc = pair.defens.rollout(3, 1, forecaster=forecaster, perturber="none")
    assert fc["lead"][-1] == np.timedelta64(36, "h")
    np.testing.assert_allclose(
        fc["t850"][0, -1], 4 * pair["t850"][-1] - 3 * pair["t850"][-3], atol=1e-3
    )
    with refuses("takes 2 states 12 h apart"):
        pair.isel(time=-1).defens.rollout(1, 1, forecaster=forecaster, perturber="none")


def test_fitting_trains_only_a_perturber(fitted, pair, tmp_path):
    fitted.save(tmp_path / "model")
    assert not (tmp_path / "model/forecaster.safetensors").exists()
    assert list(parts_of(fitted).config.calibration.tunings) == ["diffusion", "bred", "lagged"]
    with refuses("Pass that forecaster again"):
        pair.defens.rollout(1, 2, model=tmp_path / "model")
    with refuses("needs gradients"), pytest.warns(xdef.XdefWarning, match="no calibration"):
        pair.defens.rollout(1, 2, model=fitted, forecaster=drift_east, perturber="singular")


def test_a_calibration_for_another_forecaster_warns_once(tiny, pair):
    with pytest.warns(xdef.XdefWarning, match="calibrated for another forecaster") as caught:
        pair.defens.rollout(2, 9, model=tiny, forecaster=drift_east)
    assert len(caught) == 1
    again = xdef.fit(
        pair,
        forecaster=drift_east,
        start_from=tiny,
        calibrate_only=True,
        config=QUICK,
        progress=False,
    )
    assert pair.defens.rollout(1, 2, model=again, forecaster=drift_east).sizes["member"] == 2


@pytest.mark.parametrize("perturber", ["diffusion", "bred", "lagged"])
def test_batches_lazy_and_stores_agree(fitted, pair, tmp_path, perturber):
    options = {"model": fitted, "forecaster": drift_east, "seed": 0, "perturber": perturber}
    expected = pair.defens.rollout(2, 3, **options)
    assert_same(pair.defens.rollout(2, 3, lazy=True, batch_size=1, **options), expected)
    assert_same(pair.defens.rollout(2, 3, store=tmp_path / "fc", batch_size=2, **options), expected)


def test_on_a_finer_grid_only_the_perturbation_is_remapped(fitted, pair):
    coarse = pair.isel(time=0)
    axes = {
        "latitude": (np.arange(64) + 0.5) * 2.8125 - 90,
        "longitude": (np.arange(128) - 0.5) * 2.8125,
    }
    checks = xr.DataArray((-1.0) ** np.add.outer(range(64), range(128)), axes)
    fine = coarse.sel(axes, method="nearest").assign_coords(axes)
    fine = fine.assign(t850=fine["t850"] + 3 * checks, ice=checks.where(checks["latitude"] > 60))
    options = {"model": fitted, "forecaster": named(lambda ds: ds), "seed": 0}
    with pytest.warns(xdef.XdefWarning, match="On 128x64.*z500, t850, ice were never calibrated"):
        fc = fine.defens.rollout(1, 2, **options).isel(lead=0)
    np.testing.assert_array_equal(fc["ice"][1], fine["ice"])
    assert float((fc["t850"] * checks).mean()) == pytest.approx(3, abs=0.02)
    change = (fc - fine)["t850"].coarsen(latitude=2, longitude=2).mean()
    # The members' common part is left out, since the bias is corrected only on its own grid.
    expected = (coarse.defens.rollout(1, 2, **options).isel(lead=0) - coarse)["t850"]
    change, expected = (each - each.mean("member") for each in (change, expected))
    assert np.corrcoef(change.values.ravel(), expected.values.ravel())[0, 1] > 0.95


def late_nan(ds):
    return ds.where((ds["member"] != 2) | (ds["time"].dt.hour != 6))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (late_nan, "NaN or infinite z500 at step 2 from 2002-10-01T00:00, for member 2"),
        (lambda ds: ds[["z500"]], "step 1 .* member 0, 1, 2: its output lacks t850"),
        (
            lambda ds: ds.isel(latitude=slice(1, None)),
            "step 1 .* member 0, 1, 2: z500 has the shape",
        ),
        (lambda ds: ds.mean("member"), "z500 has the shape"),
        (lambda ds: ds.assign_coords(longitude=ds["longitude"] + 1), "another longitude"),
        (lambda ds: ds["z500"], "returned a DataArray"),
    ],
)
def test_bad_output_is_reported_with_step_and_member(fitted, pair, function, message):
    with refuses(message):
        pair.isel(time=0).defens.rollout(3, 3, model=fitted, forecaster=named(function))


def test_the_commands_take_a_forecaster(tmp_path, capsys):
    own = ["--forecaster", "tests.helpers:drift_east"]
    model, out = str(tmp_path / "model"), str(tmp_path / "fc.zarr")
    assert (
        main(
            [
                "train",
                "--data",
                "speedy-sample",
                "--variables",
                "z500",
                "--preset",
                "tiny",
                "--out",
                model,
                *own,
            ]
        )
        == 0
    )
    assert (
        main(["forecast", "speedy-sample", "--model", model, "--out", out, "--steps", "1", *own])
        == 0
    )
    assert xr.open_zarr(out).attrs["forecaster"].startswith("drift_east")
    assert (
        main(["forecast", "speedy-sample", "--out", out, "--forecaster", "tests.helpers:nothing"])
        == 1
    )
    assert "has no nothing" in capsys.readouterr().err


def test_fitting_an_unstable_forecaster_says_so(pair):
    normal = pair.mean("time")
    with pytest.warns(xdef.XdefWarning, match="at 48h is .* times that of persistence"):
        xdef.fit(pair, forecaster=lambda ds: ds + 0.5 * (ds - normal), config=QUICK, progress=False)
