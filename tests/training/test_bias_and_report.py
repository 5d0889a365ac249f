"""The correction of systematic error and the measured report, on a generated world."""

import collections
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests import world
from tests.helpers import assert_same
from xdef._model import parts_of
from xdef._packing.layout import Layout

CONFIG = {
    "preset": "tiny",
    "denoiser": {"steps": 3},
    "calibration": {"perturbers": ["diffusion", "spectral", "gaussian"], "steps": 72, "members": 2},
}
DAYS = {"train": "/2001-01-10", "calibrate": "2001-01-11/2001-04-10"}
LATER = pd.date_range("2001-04-11", "2001-04-26", freq="30h")
PATTERN = np.sin(np.arange(16) * np.pi / 4)


def offset(time):
    """The forecaster's systematic error: a fixed pattern, and a daily cycle."""
    return 2 * PATTERN + np.cos(2 * np.pi * pd.Timestamp(time).hour / 24)


def biased(ds):
    return ds.copy(
        data={name: world.drifted(ds[name].values) + offset(ds["time"].values) for name in ds}
    )


def fit(ds, forecaster=biased, **options):
    defaults = {"config": CONFIG, "progress": False} | DAYS
    return xdef.fit(ds, forecaster=forecaster, **(defaults | options))


def run(ds, model, steps=1, members=8, **options):
    defaults = {"model": model, "forecaster": biased, "init": LATER, "seed": 0}
    return ds.defens.rollout(steps, members, **(defaults | options))


@pytest.fixture(scope="module")
def ds():
    return world.world(shape=(8, 16), days=124)[["smooth", "rough"]]


@pytest.fixture(scope="module")
def model(ds):
    return fit(ds)


def mean_error(ds, fc):
    return (fc.mean("member") - ds.sel(time=fc["valid_time"]))["rough"].isel(lead=0)


@pytest.mark.parametrize("perturber", ["diffusion", "spectral", "gaussian"])
@pytest.mark.parametrize(("guidance", "left"), [(0, 0), (0.5, 0), (0.75, 0.5), (1, 1)])
def test_the_systematic_error_is_corrected_as_far_as_the_guidance_says(
    ds, model, perturber, guidance, left
):
    error = mean_error(ds, run(ds, model, guidance=guidance, perturber=perturber))
    offsets = np.array([offset(time) for time in LATER])
    slope = (error.mean("latitude").values * offsets).sum() / np.square(offsets).sum()
    assert slope == pytest.approx(left, abs=0.03)


def test_the_control_is_the_bare_forecaster(ds, model):
    bare = run(ds, model, 3, 1, perturber="none")
    xr.testing.assert_equal(run(ds, model, 3, 2, control=True).isel(member=[0]), bare)


def test_another_forecaster_does_not_get_this_ones_correction(ds, model):
    def unbiased(state):
        return state.copy(data={name: world.drifted(state[name].values) for name in state})

    with pytest.warns(xdef.XdefWarning, match="calibrated for another forecaster"):
        fc = run(ds, model, forecaster=unbiased)
    assert abs(mean_error(ds, fc).mean(["init", "latitude"])).max() < 0.3


def test_nor_does_another_lambda_of_the_same_label(ds, model):
    warm, cold = lambda state: state + 1, lambda state: state - 1
    again = fit(ds, warm, start_from=model, calibrate_only=True, budget=100)
    assert abs(mean_error(ds, run(ds, again, forecaster=warm)).mean()) < 0.1
    with pytest.warns(xdef.XdefWarning, match="whose code or weights differ"):
        fc = run(ds, again, forecaster=cold)
    assert float(mean_error(ds, fc).mean()) == pytest.approx(-1, abs=0.1)


class Warming:
    """Its one coefficient is an attribute, beside a log and a cache that change as it runs."""

    def __init__(self, amount):
        self.amount, self.means, self.last = amount, [], None

    def __call__(self, state):
        self.means.append(float(state["rough"].mean()))
        self.last = state["rough"].values.copy()
        return state + self.amount


def test_nor_does_another_object_of_the_same_class(ds, model):
    again = fit(ds, Warming(np.ones(16)), start_from=model, calibrate_only=True, budget=100)
    refitted = Warming(np.ones(16) + 1e-6)
    for _ in range(2):  # the second time, its log and its cache hold other values
        assert abs(mean_error(ds, run(ds, again, forecaster=refitted)).mean()) < 0.1
    with pytest.warns(xdef.XdefWarning, match="whose code or weights differ"):
        fc = run(ds, again, forecaster=Warming(-np.ones(16)))
    assert float(mean_error(ds, fc).mean()) == pytest.approx(-1, abs=0.1)


def test_the_corrected_ensemble_is_calibrated_and_its_report_holds_on_later_days(ds, model):
    fc = run(ds, model, 20).sel(lead=model.report["lead"])
    ratios = world.spread_skill(fc, ds).to_dataarray()
    np.testing.assert_allclose(ratios, 1, atol=0.15)
    reported = model.report.sel(metric="spread_skill").to_dataarray().transpose("statistic", ...)
    assert ((reported[1] < ratios) & (ratios < reported[2])).mean() >= 0.6


def test_the_report_is_what_a_user_measures_from_its_initial_times(ds, model):
    report = model.report
    assert report["rough"].dims == ("statistic", "metric", "lead")
    inits = report.attrs["initial_times"].split()
    assert (report["count"] == len(inits)).all()
    ensemble, bare = (
        run(ds, model, 20, members, init=inits, perturber=name).sel(lead=report["lead"])
        for members, name in ((report.attrs["members"], "diffusion"), (1, "none"))
    )
    scores = ensemble.defens.score(ds, metrics=["spread_skill", "fair_crps", "bias"])
    absolute_error = bare.defens.score(ds, metrics="crps").sel(metric="crps", drop=True)
    expected = {
        "spread_skill": scores.sel(metric="spread_skill"),
        "crps_over_mae": scores.sel(metric="fair_crps") / absolute_error,
        "bias": scores.sel(metric="bias"),
    }
    for metric, values in expected.items():
        found = report.sel(statistic="value", metric=metric)
        np.testing.assert_allclose(
            found.to_dataarray(), values.to_dataarray(), rtol=2e-3, atol=1e-5
        )
    np.testing.assert_allclose(
        model.spread_skill.sel(perturber="diffusion"),
        expected["spread_skill"].to_dataarray(),
        rtol=2e-3,
    )


def test_the_days_of_a_held_out_report_have_no_say_in_the_calibration(ds, model):
    assert model.report.attrs["held_out"] == 1
    starts = pd.to_datetime(model.report.attrs["initial_times"].split())
    inside = [start + step * pd.Timedelta("6h") for start in starts for step in range(1, 12)]
    spoilt = ds.where(~ds["time"].isin(pd.to_datetime(inside)), 1.5 * ds)
    again = fit(spoilt, start_from=model, calibrate_only=True)
    assert_same(run(ds, again, 2), run(ds, model, 2))
    assert not again.report.equals(model.report)


def test_a_report_says_when_its_days_were_tuned_on_and_are_too_few(ds, model, capsys):
    options = {"start_from": model, "calibrate_only": True, "progress": None, "budget": 150}
    with warnings.catch_warnings(action="error", category=xdef.XdefWarning):
        report = fit(ds, calibrate="2001-01-11/2001-01-20", **options).report
    assert report.attrs["held_out"] == 0
    for text in (report.attrs["comment"], capsys.readouterr().err):
        assert "on the days that it was calibrated on" in text and "too few to tell" in text


def test_errors_are_measured_around_gaps_and_never_across_them(ds, model):
    gappy = ds.isel(time=np.arange(ds.sizes["time"]) % 9 != 0)
    again = fit(gappy, start_from=model, calibrate_only=True, budget=300)
    assert max(parts_of(again).config.calibration.errors.runs) <= 7
    ratios = world.spread_skill(run(ds, again, 4), ds).to_dataarray()
    np.testing.assert_allclose(ratios, 1, atol=0.15)


def test_without_a_budget_the_default_takes_at_most_5000_steps(ds, model):
    sizes = []

    def counted(state):
        sizes.append(state.sizes["member"])
        return biased(state)

    large = {"perturbers": ["diffusion"], "steps": 160, "members": 12, "evaluations": 20}
    fit(ds, counted, start_from=model, calibrate_only=True, config=CONFIG | {"calibration": large})
    assert 2500 < sum(sizes) <= 5000


def test_calibration_reads_each_state_once_and_holds_one_batch_at_a_time(ds, model, monkeypatch):
    reads, running = collections.Counter(), []
    pack = Layout.pack

    def counted_pack(self, data, when=None, **options):
        if when is not None and len(when) == 1:
            reads.update(when)
        return pack(self, data, when, **options)

    def watched(state):
        running.append((state["time"].values, *state["member"].values))
        return biased(state)

    monkeypatch.setattr(Layout, "pack", counted_pack)
    fit(ds, watched, start_from=model, calibrate_only=True, budget=200, batch_size=1)
    assert np.median(list(reads.values())) == 1
    # The last forecast's second member began only when its first had ended.
    members = [member for _, member in running]
    steps = members[::-1].index(0)
    assert steps > 1 and members[-2 * steps :] == [0] * steps + [1] * steps


def test_a_rollout_far_beyond_the_checked_leads_says_so_once(ds, model):
    run(ds, model, 60, 1, init=LATER[0])
    with pytest.warns(xdef.XdefWarning, match="checked to a lead of 120 h.* 366 h") as caught:
        run(ds, model, 61, 2, init=LATER[:2], batch_size=1)
    assert len(caught) == 1
