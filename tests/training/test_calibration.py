import json
import re
import warnings

import numpy as np
import pytest
import torch
import xarray as xr

import xdef
from tests import world
from tests.helpers import assert_same, refuses
from xdef._commands import main
from xdef._model import parts_of
from xdef._models.perturbers import TUNED

RAIN = "total_precipitation_6hr"
LEADS = np.array([6, 24, 72], "m8[h]")


def fit(ds, forecaster=world.FORECASTER, **options):
    defaults = {"variables": ["smooth", "rough"], "grid": "16x8", "config": world.CONFIG}
    return xdef.fit(ds, forecaster=forecaster, progress=False, **(defaults | world.DAYS | options))


def calibrated(ds, **options):
    with warnings.catch_warnings(action="error", category=xdef.XdefWarning):
        return fit(ds, **options)


def run(ds, model, steps=2, members=3, **options):
    defaults = {"model": model, "forecaster": world.FORECASTER, "init": "2001-02-01", "seed": 0}
    return ds.defens.rollout(steps, members, **(defaults | options))


class Counted:
    """The world's forecaster, which notes the size of each call, and may be killed at one."""

    def __init__(self, killed_at=None, function=world.forecast):
        self.sizes, self.killed_at, self.function = [], killed_at, function
        self.forecaster = xdef.Forecaster(self, variables=world.STATE, name="forecast")

    def __call__(self, ds):
        if len(self.sizes) == self.killed_at:
            raise KeyboardInterrupt
        self.sizes.append(ds.sizes["member"])
        return self.function(ds)


@pytest.fixture(scope="module")
def ds():
    return world.world()


@pytest.fixture(scope="module")
def model(ds, tmp_path_factory):
    return calibrated(ds, out=tmp_path_factory.mktemp("world") / "model")


@pytest.fixture(scope="module")
def later(ds, model):
    return run(ds, model, 12, 6, init=world.LATER).sel(lead=LEADS)


def test_every_field_is_calibrated_on_the_forecasters_grid(ds, model, later):
    ratios = world.spread_skill(later, ds).to_dataarray("field")
    assert set(ratios["field"].values) == {*world.STATE, RAIN}
    np.testing.assert_allclose(ratios.sel(field=world.STATE), 1, atol=0.12)
    np.testing.assert_allclose(ratios.sel(field=RAIN), 1, atol=0.2)  # a few storms rule its error
    reported = model.spread_skill.sel(perturber="diffusion", lead=LEADS)
    np.testing.assert_allclose(reported.sel(field=[*world.STATE, "tp"]), ratios, atol=0.2)


def test_errors_too_large_to_keep_are_made_up_with_subgrid_noise(ds, model, monkeypatch, tmp_path):
    monkeypatch.setattr("xdef._training.calibration.errors.MAX_VALUES", 2**16)
    coarse = calibrated(ds, start_from=model, calibrate_only=True, out=tmp_path / "model")
    assert (tmp_path / "model" / "errors.safetensors").stat().st_size < 1.3 * 2**16
    fc = run(ds, coarse, 12, 6, init=world.LATER).sel(lead=LEADS)
    np.testing.assert_allclose(world.spread_skill(fc[world.STATE], ds).to_dataarray(), 1, atol=0.12)
    alone = run(ds, coarse, 4, [5], init=world.LATER[1]).isel(member=0, lead=-1)
    assert_same(alone, fc.isel(init=1, member=5, lead=1))


def test_a_regional_grid_is_calibrated_too():
    ds = world.world(regional=True)
    fc = run(ds, calibrated(ds), 12, 6, init=world.LATER).sel(lead=LEADS)
    np.testing.assert_allclose(world.spread_skill(fc, ds).to_dataarray(), 1, atol=0.15)


def test_rain_is_never_negative_and_has_the_truths_dry_areas(ds, model, later):
    truth = ds[RAIN].sel(time=later["valid_time"])
    plain = run(ds, model, 12, 1, init=world.LATER, perturber="none")[RAIN]
    dry = [float((each < 5e-5).mean()) for each in (truth, later[RAIN], plain)]
    assert later[RAIN].min() == 0
    assert abs(dry[1] - dry[0]) < 0.05 < dry[0] - dry[2]


def test_noise_keeps_a_fraction_within_its_bounds(ds, model):
    cloudy = ds.assign(tracer=(ds["tracer"] / 3 + 0.5).clip(0, 1))

    def forecast(state):
        tracer = world.drifted(state["tracer"].values - 0.5) + 0.5
        tracer[:, 0, 0] = 7
        return world.forecast(state).assign(tracer=(state["tracer"].dims, tracer))

    forecaster = Counted(function=forecast).forecaster
    again = fit(cloudy, forecaster, start_from=model, calibrate_only=True, budget=50)
    tracer = run(cloudy, again, 1, forecaster=forecaster)["tracer"]
    assert (tracer[..., 1:, :].min(), tracer[..., 1:, :].max()) == (0, 1)
    bare = run(cloudy, again, 1, forecaster=forecaster, control=True)["tracer"]
    assert (bare[0, :, 0, 0] == 7).all()  # the forecaster's own doing is not hidden


@pytest.mark.parametrize(("warmer", "growth", "drifts"), [(1, 1, False), (0, 1.15, True)])
def test_the_denoiser_pulls_only_a_forecaster_that_needs_it(ds, model, warmer, growth, drifts):
    """One knows a season that the denoiser never saw. The other lets its waves grow."""
    known = ["smooth", "rough"]

    def forecast(state):
        advanced = world.forecast(state.assign(state[known] - warmer))
        return advanced.assign(advanced[known] * growth + warmer)

    season, forecaster = ds.assign(ds[known] + warmer), Counted(function=forecast).forecaster
    again = fit(season, forecaster, start_from=model, calibrate_only=True, budget=400)
    assert (parts_of(again).config.calibration.tunings["diffusion"].drift > 0) == drifts
    late = run(season, again, 12, 4, forecaster=forecaster)["smooth"].isel(lead=-1)
    assert float(late.mean()) == pytest.approx(warmer, abs=0.2)


def test_a_mask_stays_where_it_is(ds, later):
    assert (later["sea"].isnull() == ds["sea"][0].isnull()).all()


def test_only_a_field_in_need_is_treated_at_the_output_and_that_is_not_fed_back(ds, model):
    assert list(parts_of(model).config.calibration.tunings["diffusion"].outputs) == ["tp"]
    thinned = run(ds, model, 4, save_every=2, variables=["smooth", RAIN])
    xr.testing.assert_equal(thinned, run(ds, model, 4)[["smooth", RAIN]].isel(lead=[1, 3]))


def test_members_are_independent_and_keyed(ds, model, later, tmp_path):
    expected = run(ds, model, members=[2])
    assert_same(run(ds, model, members=[5, 2], batch_size=1).sel(member=[2]), expected)
    assert_same(run(ds, model, lazy=True).sel(member=[2]), expected)
    assert_same(run(ds, model, store=tmp_path / "fc.zarr").sel(member=[2]), expected)
    assert not run(ds, model, members=[2], seed=1)["tracer"].equals(expected["tracer"])
    plain = run(ds, model, 1, 1, init=world.LATER, perturber="none")["tracer"].squeeze(drop=True)
    noise = (later["tracer"].isel(lead=0) - plain).transpose("member", ...).values
    np.testing.assert_allclose(np.corrcoef(noise.reshape(6, -1)), np.eye(6), atol=0.15)


def test_guidance_one_and_the_control_change_nothing(ds, model):
    plain = run(ds, model, perturber="none")
    xr.testing.assert_equal(run(ds, model, guidance=1.0), plain)
    xr.testing.assert_equal(run(ds, model, control=True).isel(member=0), plain.isel(member=0))
    spreads = [run(ds, model, 1, guidance=g).std("member").mean() for g in (0.0, 0.5)]
    assert spreads[0]["tracer"] / spreads[1]["tracer"] == pytest.approx(2, rel=1e-3)
    assert spreads[0][RAIN] > 1.3 * spreads[1][RAIN]


def test_baselines_get_the_same_treatment(ds, model):
    config = {
        "calibration": {
            "perturbers": ["gaussian", "lagged"],
            "steps": 6,
            "evaluations": 0,
            "members": 2,
        }
    }
    again = fit(ds, start_from=model, calibrate_only=True, config=config, budget=900)
    for name in ("gaussian", "lagged"):
        fc = run(ds, again, 1, 6, init=world.LATER, perturber=name)
        ratios = world.spread_skill(fc[["tracer", "sea", RAIN]], ds).to_dataarray()
        np.testing.assert_allclose(ratios, 1, atol=0.2)


def test_a_saved_model_keeps_its_calibration(ds, model, tmp_path):
    model.save(tmp_path / "model")
    assert json.loads((tmp_path / "model/config.json").read_text())["format_version"] == 3
    xr.testing.assert_identical(
        xdef.load_model(tmp_path / "model").spread_skill, model.spread_skill
    )
    xr.testing.assert_identical(xdef.load_model(tmp_path / "model").report, model.report)
    xr.testing.assert_identical(run(ds, tmp_path / "model"), run(ds, model))


def test_fit_states_its_needs_reports_each_field_and_names_what_is_off(ds, model, capsys):
    def brittle(state):
        """Its error in the tracer is a thousandth of its answer to a perturbation."""
        result = world.forecast(state)
        true = ds.sel(time=state["time"])["smooth"]
        exact = ds["tracer"].sel(time=state["time"] + np.timedelta64(6, "h"), drop=True)
        return result.assign(tracer=exact + 1e-3 + state["smooth"] - true, extra=result["rough"])

    options = {"start_from": model, "calibrate_only": True, "budget": 200, "config": world.CONFIG}
    with pytest.warns(xdef.XdefWarning) as caught:
        xdef.fit(ds, forecaster=Counted(function=brittle).forecaster, **world.DAYS, **options)
    lacks, off = (str(each.message) for each in caught)
    assert "The data lacks extra" in lacks and re.search(r"tracer \(\d+\.\d+ at", off)
    assert "rough" not in off
    printed = capsys.readouterr().err
    assert re.match(r"This needs up to 200 member steps.* of memory.* of disk", printed)
    assert all(re.search(rf"^{name} +\d", printed, re.M) for name in (*world.STATE, "tp"))


def test_a_rollout_warns_once_of_fields_that_were_never_calibrated(ds, model):
    def more(state):
        return world.forecast(state).assign(gust=abs(state["rough"]))

    forecaster = Counted(function=more).forecaster
    for options in ({}, {"lazy": True}):
        with pytest.warns(xdef.XdefWarning, match="never calibrated for gust, whose") as caught:
            run(ds, model, forecaster=forecaster, batch_size=1, **options).compute()
        assert len(caught) == 1
    run(ds, model, forecaster=forecaster, variables=["rough"])
    with pytest.warns(xdef.XdefWarning, match="calibrated on the grid 64x32.*On 32x16"):
        run(ds.coarsen(latitude=2, longitude=2).mean(), model)


@pytest.mark.parametrize(("budget", "batch_size"), [(50, None), (137, 1), (900, 3)])
def test_a_budget_is_never_exceeded_and_goes_to_the_default_first(ds, model, budget, batch_size):
    counted, names = Counted(), ["gaussian", "singular", "diffusion"]
    config = {"calibration": {"perturbers": names, "steps": 4, "evaluations": 1}}
    options = {"start_from": model, "calibrate_only": True, "config": config}
    fitted = fit(ds, counted.forecaster, budget=budget, batch_size=batch_size, **options)
    assert 0.4 * budget < sum(counted.sizes) <= budget
    assert sum(counted.sizes) <= parts_of(fitted).config.calibration.member_steps
    assert max(counted.sizes) <= (batch_size or 4)
    calibrated = fitted.spread_skill["perturber"].values.tolist()
    assert calibrated == (["diffusion"] if budget < 700 else ["diffusion", "gaussian"])


@pytest.mark.filterwarnings("ignore:The model starter was calibrated:xdef.XdefWarning")
@pytest.mark.parametrize("name", TUNED)
def test_each_perturber_knows_its_price(pair, name):
    network, sizes = torch.nn.Identity(), []
    network.register_forward_hook(lambda _, given, __: sizes.append(len(given[0])))
    forecaster = xdef.adapters.from_torch(network, ["z500", "t850"])
    pair.defens.rollout(3, 2, model="starter", forecaster=forecaster, perturber=name)
    assert sum(sizes) == TUNED[name].member_steps(members=2, steps=3)


def test_a_killed_calibration_resumes_without_repeating_finished_trials(ds, model, tmp_path):
    options = {"start_from": model, "calibrate_only": True, "budget": 100, "batch_size": 1}
    whole, rest, changed = Counted(), Counted(), Counted(function=lambda s: 0.5 * world.forecast(s))
    expected = fit(ds, whole.forecaster, **options)
    for name in ("same", "changed"):
        with pytest.raises(KeyboardInterrupt):
            fit(ds, Counted(killed_at=60).forecaster, out=tmp_path / name, **options)
    resumed = fit(ds, rest.forecaster, out=tmp_path / "same", **options)
    assert len(rest.sizes) <= len(whole.sizes) - 60 + 2 * 4 + 1  # one case, and the rehearsal
    xr.testing.assert_equal(run(ds, resumed), run(ds, expected))
    fit(ds, changed.forecaster, out=tmp_path / "changed", **options)
    assert len(changed.sizes) > len(whole.sizes) - 30


@pytest.mark.parametrize(
    ("resource", "message"), [("available_memory", "memory.*grid="), ("free_disk", "disk.*cache=")]
)
def test_what_cannot_fit_is_refused_before_any_work(ds, monkeypatch, resource, message):
    monkeypatch.setattr(f"xdef._core.resources.{resource}", lambda *_: 2**20)
    monkeypatch.delattr("xdef._training.fit.cache_states")
    with refuses(f"needs .* of {message}"):
        fit(ds)


def test_a_quarter_degree_perturber_is_refused_at_once(monkeypatch):
    monkeypatch.setattr("xdef._core.resources.available_memory", lambda: 8 * 2**30)
    coords = {"latitude": np.linspace(90, -90, 721), "longitude": np.arange(1440) / 4}
    times = xr.date_range("2001", periods=120, freq="6h")
    field = xr.DataArray(
        np.broadcast_to(np.float32(1), (120, 721, 1440)), {"time": times, **coords}
    )
    with refuses("GiB of memory"), pytest.warns(xdef.XdefWarning, match="sized for 64x32"):
        xdef.fit(xr.Dataset(dict.fromkeys("abcd", field)), progress=False)


@pytest.mark.parametrize("options", [{"budget": 10}, {"budget": 1e3}, {"batch_size": 0}])
def test_bad_budgets_are_refused(ds, options):
    with refuses(f"{next(iter(options))} must be a whole number of at least"):
        fit(ds, **options)


def test_the_command_takes_a_budget(ds, model, tmp_path):
    ds.to_netcdf(tmp_path / "world.nc")
    model.save(tmp_path / "base")
    command = ["train", "--data", tmp_path / "world.nc", "--out", tmp_path / "model", "--quiet"]
    command += ["--from", tmp_path / "base", "--calibrate-only", "--budget", 60, "--batch-size", 1]
    assert main([*map(str, command), "--forecaster", "tests.world:FORECASTER"]) == 0
    assert 30 < parts_of(tmp_path / "model").config.calibration.member_steps <= 60


@pytest.mark.parametrize("forecaster", [None, xdef.Forecaster(lambda ds: 0.9 * ds)])
def test_the_networks_learn_a_masked_field(ds, forecaster):
    sea = ds[["sea"]]
    config = world.CONFIG | {"forecaster": {"steps": 3}}
    model = fit(sea, forecaster, variables=None, grid=None, config=config, budget=200)
    options = {"model": model, "forecaster": forecaster, "init": world.LATER, "seed": 0}
    perturbed, fc = sea.defens.perturb(2, **options), sea.defens.rollout(1, 6, **options)
    for result in (perturbed, fc):
        assert ((result["sea"].std("member") > 0) == sea["sea"][0].notnull()).all()
    np.testing.assert_allclose(world.spread_skill(fc, sea)["sea"], 1, atol=0.15)
    with refuses("sea is NaN or infinite at 100.0%"):
        (sea * np.nan).defens.perturb(2, **options)
