"""The metrics against the equations, written out in loops, and against other packages."""

import itertools

import numpy as np
import pytest
import scores.continuous
import scores.probability
import xarray as xr
import xskillscore as xs

import xdef
from tests.helpers import refuses
from xdef import metrics

M = 5
RNG = np.random.default_rng(0)
OBSERVED = xr.DataArray(RNG.normal(size=(3, 4)), {"y": range(3), "x": range(4)})
ENSEMBLE = xr.DataArray(
    RNG.normal(size=(M, 3, 4)), {"member": range(M), "y": range(3), "x": range(4)}
)
WEIGHTS = xr.DataArray([0.5, 1.0, 1.5], {"y": range(3)})
Y, X = OBSERVED.values.ravel(), ENSEMBLE.values.reshape(M, -1)


def pairs(distance):
    return sum(distance(a - b) for a, b in itertools.product(X, X))


def equations(w):
    def mean(values):
        return np.average(values, weights=w)

    def norm(values):
        return np.sqrt(np.sum(w * values**2))

    error, variance = X.mean(0) - Y, mean(X.var(0, ddof=1))
    return [
        (metrics.crps, {}, mean(abs(X - Y).mean(0) - pairs(abs) / (2 * M**2))),
        (metrics.crps, {"fair": True}, mean(abs(X - Y).mean(0) - pairs(abs) / (2 * M * (M - 1)))),
        (metrics.energy_score, {}, sum(norm(x - Y) for x in X) / M - pairs(norm) / (2 * M**2)),
        (metrics.rmse, {}, np.sqrt(mean(error**2))),
        (metrics.bias, {}, mean(error)),
        (metrics.spread, {}, np.sqrt(variance)),
        (metrics.spread_skill, {}, np.sqrt(variance / (mean(error**2) - variance / M))),
        (metrics.spread_correlation, {}, norm(abs(error) - X.std(0))),
        (metrics.spread_correlation, {"signed": True}, norm(error - X.std(0))),
        (metrics.spread_correlation, {"ddof": 1}, norm(abs(error) - X.std(0, ddof=1))),
        (metrics.brier_score, {"threshold": 0.2}, mean(((X > 0.2).mean(0) - (Y > 0.2)) ** 2)),
        (
            metrics.acc,
            {"climatology": 1.0},
            mean((X.mean(0) - 1) * (Y - 1))
            / np.sqrt(mean((X.mean(0) - 1) ** 2) * mean((Y - 1) ** 2)),
        ),
    ]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", ["array", "dataset", "dask"])
def test_the_equations(weighted, form):
    observed, ensemble = {
        "array": (OBSERVED, ENSEMBLE),
        "dataset": (OBSERVED.to_dataset(name="a"), ENSEMBLE.to_dataset(name="a")),
        "dask": (OBSERVED.chunk(), ENSEMBLE.chunk(member=2)),
    }[form]
    for metric, options, expected in equations(
        np.repeat(WEIGHTS.values, 4) if weighted else np.ones(12)
    ):
        found = metric(observed, ensemble, weights=WEIGHTS if weighted else None, **options)
        assert float(found["a"] if form == "dataset" else found) == pytest.approx(expected), metric


def test_nan_observations_are_left_out_and_dim_keeps_the_rest():
    gappy = OBSERVED.where(OBSERVED["x"] != 1)
    for metric, options, _ in equations(np.ones(12)):
        found = metric(gappy, ENSEMBLE.rename(member="n"), "n", dim="x", **options)
        expected = [
            float(metric(OBSERVED[y, [0, 2, 3]], ENSEMBLE[:, y, [0, 2, 3]], **options))
            for y in range(3)
        ]
        np.testing.assert_allclose(found, expected, err_msg=str(metric))


def test_against_the_scores_package():
    for fair, method in ((False, "ecdf"), (True, "fair")):
        theirs = scores.probability.crps_for_ensemble(
            ENSEMBLE, OBSERVED, "member", method=method, weights=WEIGHTS
        )
        assert float(metrics.crps(OBSERVED, ENSEMBLE, weights=WEIGHTS, fair=fair)) == pytest.approx(
            float(theirs)
        )
    theirs = scores.continuous.rmse(ENSEMBLE.mean("member"), OBSERVED)
    assert float(metrics.rmse(OBSERVED, ENSEMBLE)) == pytest.approx(float(theirs))
    tied = metrics.rank_histogram(OBSERVED.round(), ENSEMBLE.round())
    np.testing.assert_allclose(
        tied / 12, scores.probability.rank_histogram(ENSEMBLE.round(), OBSERVED.round(), "member")
    )


def test_the_rank_histogram_against_xskillscore():
    np.testing.assert_array_equal(
        metrics.rank_histogram(OBSERVED, ENSEMBLE, dim="x"),
        xs.rank_histogram(OBSERVED, ENSEMBLE, dim=["x"]),
    )


def test_a_calibrated_ensemble_has_a_spread_skill_of_one():
    draws = xr.DataArray(np.random.default_rng(1).normal(size=(4, 50000)), dims=("member", "x"))
    assert float(metrics.spread_skill(draws[0], draws[1:])) == pytest.approx(1, abs=0.02)
    assert float(metrics.spread_skill(draws[0], draws[1:] / 2)) == pytest.approx(0.5, abs=0.02)


def test_mistakes():
    with refuses("no dimension 'member'"):
        metrics.crps(OBSERVED, OBSERVED)
    with refuses("different coordinates"):
        metrics.rmse(OBSERVED.assign_coords(x=[1, 2, 3, 4]), ENSEMBLE)


def test_arguments_that_would_broadcast_into_a_wrong_score_are_refused():
    fc = xr.DataArray(np.ones((2, 3)), {"lead": [1, 2, 3]}, ("member", "lead"), name="t")
    with refuses("two Datasets or two DataArrays, not DataArray and Dataset"):
        metrics.crps(fc[0], fc.to_dataset())
    with refuses(r"observations \(u\) and the forecasts \(t\) share no variable"):
        metrics.rmse(fc[0].to_dataset(name="u"), fc.to_dataset())
    with refuses("over time, not lead"):
        metrics.crps(fc[0].rename(lead="time"), fc)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("name", ["fc.zarr", "fc.nc"])
def test_an_opened_store_of_several_initial_times_is_scored(pair, tmp_path, name, calendar):
    ds = pair.isel(time=slice(4)).convert_calendar(calendar)
    options = {"model": "starter", "init": ds["time"].values[:2], "seed": 0, "batch_size": 1}
    ds.defens.rollout(2, 2, store=tmp_path / name, **options).close()
    fc = xdef.open_forecast(tmp_path / name)
    truth = fc.defens.align(ds)
    expected = float(xs.crps_ensemble(truth["t850"].compute(), fc["t850"].compute()))
    assert float(metrics.crps(truth, fc)["t850"]) == pytest.approx(expected, rel=1e-5)
    assert float(metrics.crps(truth["t850"], fc["t850"])) == pytest.approx(expected, rel=1e-5)
