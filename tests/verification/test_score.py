import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import GRAVITY, refuses
from tests.verification import made_up
from xdef import metrics

SPACE = ["latitude", "longitude"]


@pytest.fixture(scope="module")
def fc(sim):
    init = ["2002-10-30T18", "2002-10-31T06"]  # so that the truth ends within the forecast
    variables = ["geopotential", "total_precipitation_6hr"]
    return sim.defens.rollout(5, 4, model="speedy", init=init, seed=0, variables=variables)


def test_align_has_every_lead_and_nan_where_nothing_was_observed(fc, sim):
    truth = fc.defens.align(sim)
    assert truth["geopotential"].dims == ("init", "lead", "level", *SPACE)
    assert truth["geopotential"].notnull().all(["level", *SPACE]).sum("lead").values.tolist() == [
        4,
        2,
    ]
    for name in fc:
        np.testing.assert_array_equal(truth[name][0, :4], sim[name].sel(time=fc.valid_time[0, :4]))


def test_align_works_on_any_selection(fc, sim):
    selection = {
        "init": 0,
        "lead": 1,
        "level": 1,
        "latitude": slice(3, 9),
        "longitude": slice(5, 20),
    }
    xr.testing.assert_allclose(
        fc.isel(selection).defens.align(sim), fc.defens.align(sim).isel(selection)
    )
    assert fc.defens.align(sim.sel(level=[500]))["geopotential"].sel(level=850).isnull().all()


def test_align_remaps_the_truth_as_the_state_was(era5):
    fc = era5.defens.rollout(1, 1, model="starter", include_initial=True)
    assert "remapped" in fc.attrs
    np.testing.assert_array_equal(fc.defens.align(era5)["z500"][0], fc["z500"][0, 0])


def test_scores_are_the_metrics_with_roots_taken_last(fc, sim):
    normal = sim.mean("time", keep_attrs=True)
    scores = fc.defens.score(sim, climatology=normal)
    assert scores["geopotential"].dims == ("metric", "lead", "level")
    assert scores["count"].values.tolist() == [2, 2, 1, 1]
    four = fc.isel(lead=slice(4))
    truth = four.defens.align(sim)
    pooled = (truth, four, "member", ["init", *SPACE], fc.defens.weights)
    each = (truth, four, "member", SPACE, fc.defens.weights)
    expected = {
        "crps": metrics.crps(*pooled),
        "fair_crps": metrics.crps(*pooled, fair=True),
        "energy": metrics.energy_score(*each).mean("init"),
        "rmse": metrics.rmse(*pooled),
        "bias": metrics.bias(*pooled),
        "spread": metrics.spread(*pooled),
        "spread_skill": metrics.spread_skill(*pooled),
        "sc": metrics.spread_correlation(*each).mean("init"),
        "acc": metrics.acc(*pooled, climatology=normal),
    }
    assert scores["metric"].values.tolist() == list(expected)
    for metric, values in expected.items():
        for name in fc:
            np.testing.assert_allclose(
                scores[name].sel(metric=metric), values[name], rtol=1e-3, err_msg=metric
            )


def test_chunks_do_not_change_scores(fc, sim, monkeypatch):
    expected = fc.defens.score(sim)
    monkeypatch.setattr("xdef._verification.streaming.BLOCK_BYTES", 1)
    xr.testing.assert_allclose(
        fc.chunk(member=1, lead=2).defens.score(sim.chunk(time=7)), expected, atol=1e-9
    )


def test_dim_region_and_weights(fc, sim):
    def rmse(**options):
        return fc.defens.score(sim, metrics="rmse", **options)["geopotential"].squeeze(
            "metric", drop=True
        )

    squared = ((fc.mean("member") - fc.defens.align(sim)) ** 2)["geopotential"].isel(lead=slice(4))
    np.testing.assert_allclose(rmse(dim="init") ** 2, squared.mean("init"), rtol=1e-2, atol=1)
    np.testing.assert_allclose(rmse(dim=SPACE, weights=False) ** 2, squared.mean(SPACE), rtol=1e-4)
    np.testing.assert_allclose(
        rmse(dim=["init", "lead", "level", *SPACE], weights=None) ** 2, squared.mean(), rtol=1e-4
    )
    inside = (abs(fc["latitude"] - 50) < 20) & ((fc["longitude"] > 340) | (fc["longitude"] < 40))
    expected = squared.weighted(fc.defens.weights * inside).mean(["init", *SPACE]) ** 0.5
    for region in (inside, {"latitude": slice(70, 30), "longitude": slice(-20, 40)}):
        np.testing.assert_allclose(rmse(region=region), expected, rtol=1e-4)
    assert (rmse(region="tropics") != rmse()).all()


def test_one_member_has_an_error_and_no_spread(fc, sim):
    scores = fc.isel(member=0).defens.score(sim)["geopotential"]
    assert scores.sel(metric=["fair_crps", "spread", "spread_skill"]).isnull().all()
    assert (scores.sel(metric="crps") > 0).all()


def test_mistakes(fc, sim):
    with refuses("truth has 2002-10-01T00:00 to .* none of the forecast's valid times"):
        fc.defens.score(sim.isel(time=slice(9)))
    with refuses("truth lacks total_precipitation_6hr"):
        fc.defens.score(sim[["geopotential"]])
    with refuses("z500.* averages .* in the truth"):
        fc.defens.score(
            sim.assign(
                geopotential=sim["geopotential"].copy(data=sim["geopotential"].values / GRAVITY)
            )
        )
    with refuses("Did you mean 'crps'"):
        fc.defens.score(sim, metrics=["cprs"])
    with refuses("latitude must be a slice of degrees, not 50"):
        fc.defens.score(sim, region={"latitude": 50})
    with refuses("needs a climatology"):
        fc.defens.score(sim, metrics=["acc"])
    with refuses("not a forecast"):
        sim.defens.score(sim)


def test_scoring_training_days_warns(pair, tiny):
    with pytest.warns(xdef.XdefWarning, match="was trained on some of these days"):
        pair.isel(time=0).defens.rollout(1, 2, model=tiny).defens.score(pair)


def test_climpred_verifies_a_forecast_and_finds_our_crps(pair, tiny, monkeypatch):
    import climpred

    # Building an ensemble would download the table of CF names.
    monkeypatch.setattr(
        "cf_xarray.accessor.CFAccessor.add_canonical_attributes", lambda self, **_: self._obj
    )
    fc = pair.defens.rollout(3, 4, model=tiny, init="2002-10-24/2002-10-25", seed=0)
    hindcast = climpred.HindcastEnsemble(fc.defens.to_climpred()).add_observations(pair)
    theirs = hindcast.verify(
        metric="crps", comparison="m2o", dim=["member", "init", *SPACE], alignment="same_inits"
    )
    ours = fc.defens.score(pair, weights=False).sel(metric="crps")
    np.testing.assert_allclose(theirs["z500"], ours["z500"], rtol=1e-5)


def test_the_weatherbench_layout(fc, sim, pair, tiny):
    theirs = fc.defens.to_weatherbench()
    assert theirs["geopotential"].dims == (
        "time",
        "realization",
        "prediction_timedelta",
        "level",
        "longitude",
        "latitude",
    )
    np.testing.assert_array_equal(
        theirs["total_precipitation_6hr"].values.swapaxes(-1, -2), fc["total_precipitation_6hr"]
    )
    celsius = pair.assign(t850=(pair["t850"] - 273.15).assign_attrs(units="degC")).isel(
        latitude=slice(None, None, -1)
    )
    first = celsius.defens.rollout(1, 1, model=tiny, include_initial=True).defens.to_weatherbench()
    np.testing.assert_allclose(
        first["temperature"].sel(level=850)[0, 0, 0].T, pair["t850"][-1], rtol=1e-6
    )


def test_only_the_stations_and_reports_that_were_scored_are_counted():
    grid = {"latitude": np.arange(40.0, 61, 5), "longitude": np.arange(0.0, 21, 5)}
    truth = made_up.weather(["t2m", "tp"], **grid)
    fc = made_up.forecast(truth, inits=(0, 1), steps=4)  # five distinct valid times
    names = ["whole", "gappy", "silent", "masked", "far", "south"]
    reports = truth.defens.at([50, 50, 50, 50, 50, 41], [10, 11, 12, 1, 10, 10], names=names)
    reports = reports.assign_coords(longitude=reports["longitude"] + [0, 0, 0, 0, 90, 0])
    for name in reports:
        reports[name].attrs.pop("xdef_recipe", None)
        reports[name][2:4, 1] = reports[name][1:6, 2] = np.nan
    reports["tp"][:, 0] = np.nan
    fc = fc.where(fc["longitude"] > 0)
    with pytest.warns(xdef.XdefWarning) as caught:
        found = fc.defens.score(reports, metrics="bias", region={"latitude": slice(45, 60)})
    assert (found.attrs["stations"], found.attrs["reports"]) == (2, 5 + 3)
    assert (found["t2m"].attrs["stations"], found["tp"].attrs["stations"]) == (2, 1)
    assert found.attrs["left_out"].split("; ") == [
        "1 station(s) outside the grid",
        "1 station(s) outside the region or with no weight",
        "1 station(s) with no usable report at the forecast's valid times",
        "1 station(s) where the forecast's t2m is NaN at every report",
        "1 station(s) where the forecast's tp is NaN at every report",
        "5 report(s) for which the forecast or the baseline is NaN",
    ]
    told = " ".join(str(each.message) for each in caught)
    assert [name for name in names if f"{name} (" in told] == ["silent", "masked", "far"]
