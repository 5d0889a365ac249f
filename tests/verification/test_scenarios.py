"""``fc.defens.scenarios``, against brute force and on planted clusters."""

import itertools
import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from xdef._verification import streaming

LATITUDE, LONGITUDE = np.arange(-75.0, 76, 30), np.arange(0.0, 360, 45)
AREA = np.cos(np.deg2rad(LATITUDE))[:, None] * np.ones(len(LONGITUDE))
SHAPE = (3, len(LATITUDE), len(LONGITUDE))  # three leads


def ensemble(values, name="t2m", units="K", init="2020-01-01"):
    """A forecast of ``values`` over (member, lead, latitude, longitude). Members count from 10."""
    members, leads, rows, columns = values.shape
    coords = {
        "member": 10 + np.arange(members),
        "lead": pd.to_timedelta(6 * np.arange(1, leads + 1), "h"),
        "latitude": -90 + 180 * (np.arange(rows) + 0.5) / rows,
        "longitude": 360 * np.arange(columns) / columns,
    }
    ds = xr.Dataset({name: (list(coords), values, {"units": units})}, coords)
    ds = ds.assign_coords(init=pd.Timestamp(init))
    return ds.assign_coords(valid_time=ds["init"] + ds["lead"])


def noise(members, seed=0):
    return np.random.default_rng(seed).normal(280, 1, (members, *SHAPE))


def planted(labels, seed=0):
    """Members scattered by 1 K around one of three patterns, which differ by about 7 K."""
    patterns = np.random.default_rng(99).normal(0, 5, (3, *SHAPE))
    return noise(len(labels), seed) + patterns[labels]


def rms_distances(values, weights=AREA):
    squares = (values[:, None] - values) ** 2
    weights = np.broadcast_to(weights, squares.shape[2:]).ravel()
    return np.sqrt(np.average(squares.reshape(len(values), len(values), -1), -1, weights))


def positions(result):
    return result["original_member"].values - 10


@pytest.mark.parametrize("seed", range(6))
def test_one_scenario_is_the_member_nearest_to_the_others(seed):
    values = noise(15, seed)
    fc, tropics = ensemble(values), AREA * (abs(LATITUDE) < 20)[:, None]
    for options, distances in [
        ({}, rms_distances(values)),
        ({"lead": "12h"}, rms_distances(values[:, 1])),
        ({"lead": [6, "18h"], "region": "tropics"}, rms_distances(values[:, ::2], tropics)),
    ]:
        one = fc.defens.scenarios(1, "t2m", **options)
        assert positions(one) == [distances.sum(1).argmin()] and one["share"] == [1]


@pytest.mark.parametrize("n", [2, 3, 5, 12])
def test_each_scenario_is_the_centre_of_the_members_nearest_to_it(n):
    values = noise(12, seed=n)
    result, distances = ensemble(values).defens.scenarios(n, lead=18), rms_distances(values[:, 2])
    chosen = positions(result)
    clusters = distances[chosen].argmin(0)
    np.testing.assert_allclose(result["share"], np.bincount(clusters) / 12)
    assert (np.diff(result["share"]) <= 0).all()
    for cluster, member in enumerate(chosen):
        totals = distances[:, clusters == cluster].sum(1)
        assert totals[member] == pytest.approx(totals.min())


def test_planted_clusters_are_recovered_and_are_the_best_choice():
    labels = np.random.default_rng(1).permutation([2] * 10 + [0] * 7 + [1] * 3)
    values = planted(labels)
    fc = ensemble(values).assign(other=lambda ds: -ds["t2m"])
    result = fc.defens.scenarios(3, "t2m")
    assert labels[positions(result)].tolist() == [2, 0, 1]
    np.testing.assert_allclose(result["share"], [0.5, 0.35, 0.15])
    distances = rms_distances(values)
    best = min(itertools.combinations(range(20), 3), key=lambda s: distances[[*s]].min(0).sum())
    assert sorted(positions(result)) == list(best)
    real = fc.sel(member=result["member"].values)
    xr.testing.assert_equal(result.drop_vars(["share", "original_member"]), real)


def test_neither_order_nor_layout_nor_storage_changes_the_choice(tmp_path, monkeypatch):
    fc = ensemble(planted([0, 0, 1, 1, 2, 2, 2]))  # in a cluster of two, both members are central
    expected = fc.defens.scenarios(3)
    fc.chunk(member=2, lead=1).to_zarr(tmp_path / "fc.zarr", consolidated=False)
    stored = xdef.open_forecast(tmp_path / "fc.zarr")
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 1)
    for same in (
        fc.isel(member=slice(None, None, -1), latitude=slice(None, None, -1)),
        fc.rename(member="number", lead="step", init="time").transpose("longitude", ...),
        stored,
    ):
        result = same.defens.scenarios(3)
        assert result["member"].values.tolist() == expected["member"].values.tolist()
    assert result["t2m"].chunks


def test_each_initial_time_has_its_own_scenarios():
    runs = [
        ensemble(planted(labels, seed), init=init)
        for seed, (labels, init) in enumerate(
            [([0, 0, 0, 1, 1], "2020-01-01"), ([2, 1, 1, 1, 1], "2020-01-02")]
        )
    ]
    both = xr.concat(runs, "init", coords="different", compat="equals")
    result = both.assign_coords(source=("member", list("abcde"))).defens.scenarios(2)
    assert result["member"].values.tolist() == [0, 1]
    np.testing.assert_allclose(result["share"], [[0.6, 0.4], [0.8, 0.2]])
    assert result["source"][1, 1] == "a"
    for init, run in enumerate(runs):
        alone = run.defens.scenarios(2)
        np.testing.assert_array_equal(result["original_member"][init], alone["member"])
        np.testing.assert_array_equal(result["t2m"][init], alone["t2m"])


def test_stations_count_alike():
    fc = ensemble(noise(9)).defens.at([75, 15, -45], [0, 90, 180])
    distances = rms_distances(fc["t2m"].values, 1)
    assert positions(fc.defens.scenarios(1)) == [distances.sum(1).argmin()]


def test_a_mask_is_left_out_and_a_missing_member_is_reported():
    values, sea = noise(9), np.random.default_rng(0).random(AREA.shape) < 0.3
    central = rms_distances(values, AREA * sea).sum(1).argmin()
    masked = np.where(sea, values, np.nan)
    assert positions(ensemble(masked, "sst").defens.scenarios(1)) == [central]
    values[0] = masked[0]
    with pytest.warns(xdef.XdefWarning, match="NaN where others are not"):
        assert positions(ensemble(values, "sst").defens.scenarios(1)) == [central]
    values[0] = np.nan
    with refuses("from 2020-01-01.*no point has sst in every member"):
        ensemble(values, "sst").defens.scenarios(1)


def test_directions_on_either_side_of_north_are_close():
    degrees = np.array([350.0, 0, 10, 170, 180]).reshape(-1, 1, 1, 1) + np.zeros(SHAPE)
    result = ensemble(degrees, "10m_wind_direction", "degrees").defens.scenarios(2)
    assert positions(result)[0] == 1 and result["share"].values.tolist() == [0.6, 0.4]


def test_equal_members_are_reported():
    fc = ensemble(noise(2)[[0, 0, 0, 1]])
    assert fc.defens.scenarios(2)["share"].values.tolist() == [0.75, 0.25]
    with pytest.warns(xdef.XdefWarning, match="Fewer than 3 members differ"):
        assert len(set(positions(fc.defens.scenarios(3)))) == 3


def test_memory_does_not_grow_with_the_leads(tmp_path, monkeypatch):
    values = np.random.default_rng(0).random((8, 48, 64, 128), "float32")
    ensemble(values).chunk(lead=1).to_zarr(tmp_path / "fc.zarr", consolidated=False)
    stored = xdef.open_forecast(tmp_path / "fc.zarr")
    monkeypatch.setattr(streaming, "BLOCK_BYTES", 1)
    stored.isel(lead=[0]).defens.scenarios(2)  # keeps imports out of the measurement
    with dask.config.set(scheduler="synchronous"):
        tracemalloc.start()
        stored.defens.scenarios(2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < values.nbytes / 3


@pytest.mark.parametrize("init", ["2002-10-01", ["2002-10-01", "2002-10-05"]])
def test_scenarios_score_plot_and_export(sim, init, tmp_path):
    fc = sim.defens.rollout(2, 4, model="speedy", init=init, seed=0)
    two = fc.defens.scenarios(2, "z500", lead="12h", region="europe")
    assert set(two) == set(fc) and two.sizes["lead"] == 2
    scores = two.defens.score(sim, metrics="crps")
    assert scores.attrs["members"] == 2 and np.isfinite(scores["geopotential"]).all()
    assert two.defens.plot.stamps("t850").axes[0].get_title().endswith("%")
    assert two.defens.to_weatherbench().sizes["realization"] == 2
    two.to_netcdf(tmp_path / "two.nc")
    np.testing.assert_array_equal(xdef.open_forecast(tmp_path / "two.nc")["share"], two["share"])
    assert two.defens.to_cdo(tmp_path / "members")


def test_mistakes():
    fc = ensemble(noise(4))
    for call, message in [
        (lambda: fc.defens.scenarios(5), "more scenarios than members: n is 5.* 4 member"),
        (lambda: fc.defens.scenarios(0), "n must be a whole number of at least 1"),
        (lambda: fc.defens.scenarios(2, "z500"), "Unknown variable"),
        (lambda: fc.defens.scenarios(2, lead="7h"), "no lead 7h"),
        (lambda: fc.defens.scenarios(2, region=["tropics", "arctic"]), "one region"),
        (lambda: fc.mean("member").defens.scenarios(1), "need an ensemble"),
        (lambda: fc.expand_dims(depth=[1, 2]).defens.scenarios(1), "several depth"),
    ]:
        with refuses(message):
            call()
