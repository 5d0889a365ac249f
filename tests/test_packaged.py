"""The packaged models, the demo, and the example in the README."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import flat
from xdef._commands import main
from xdef._models.folder import PACKAGED

ROOT = Path(__file__).parents[1]
SAVED = Path(__file__).with_name("packaged_outputs.nc")


def first_day(name):
    """What is saved of each packaged model. After retraining one, run this module to save it."""
    state = xdef.open_dataset("speedy-sample").isel(time=0)
    fc = state.defens.rollout(4, 2, model=name, seed=0, variables=["z500"], levels="flat")
    return fc["z500"][:, -1, ::4, ::4].reset_coords(drop=True)


@pytest.mark.parametrize("name", ["starter", "speedy"])
def test_packaged_models_are_small_described_and_give_their_saved_outputs(name):
    assert sum(path.stat().st_size for path in (PACKAGED / name).iterdir()) < 5e6
    assert f"## {name}" in (ROOT / "docs/models.md").read_text()
    np.testing.assert_allclose(first_day(name), xr.load_dataset(SAVED)[name], atol=0.5)


def test_the_forecaster_never_sees_the_noise_that_its_rain_gets_at_the_output(sim):
    every, thinned = (
        sim.isel(time=0).defens.rollout(2, 2, model="speedy", seed=0, save_every=count)
        for count in (1, 2)
    )
    xr.testing.assert_equal(every.isel(lead=[1]), thinned)


def assert_physical(fc):
    assert 43000 < fc["z500"].min() < fc["z500"].max() < 60500
    assert 205 < fc["t850"].min() < fc["t850"].max() < 320


def test_the_starter_stays_physical_for_ninety_days(era5):
    with pytest.warns(xdef.XdefWarning, match="checked to a lead of 120 h"):
        fc = era5.defens.rollout(360, 8, model="starter", seed=0, save_every=4)
    assert_physical(fc)
    assert fc["z500"].isel(lead=-1).std("member").mean() > 300  # still weather, and not a still


def test_the_starter_stays_physical_in_the_opposite_season(era5):
    """A real January, mirrored, stands in for July, of which there is no real state here."""
    july = flat(era5).assign_coords(latitude=-era5["latitude"], time=[np.datetime64("1959-07-02")])
    assert_physical(july.defens.rollout(40, 16, seed=0))


def test_the_designs_opening_example():
    import xskillscore as xs

    ds = xdef.open_dataset("era5-sample")
    with pytest.warns(xdef.XdefWarning, match="starter"):
        perturbed = ds.defens.perturb(members=16, guidance=0.5)
        fc = ds.defens.rollout(steps=40, members=64, guidance=0.5)
    assert perturbed.sizes["member"] == 16
    assert_physical(fc)

    sim = xdef.open_dataset("speedy-sample")
    fc = sim.isel(time=0).defens.rollout(steps=40, members=64, model="speedy")
    scores = fc.defens.score(sim)
    truth = fc.defens.align(sim)
    crps = xs.crps_ensemble(truth, fc, dim=["latitude", "longitude"], weights=fc.defens.weights)
    fc.defens.plot.summary("geopotential", level=850, truth=sim, lead="120h")
    xr.testing.assert_allclose(
        scores["temperature"].sel(metric="crps", drop=True).drop_vars("count"), crps["temperature"]
    )


def test_the_example_in_the_readme_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    assert all(np.isfinite(array).all() for array in names["fc"].values())
    assert names["fc"].std("member").to_dataarray().max() > 0


def test_the_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert len(list(tmp_path.glob("*.png"))) == 2
    printed = capsys.readouterr().out
    assert all(
        text in printed for text in ("simulated", "Deterministic", "Diffusion[0.5, 1]", "234 h")
    )


if __name__ == "__main__":
    outputs = xr.Dataset({name: first_day(name) for name in ("starter", "speedy")})
    outputs.to_netcdf(SAVED)
