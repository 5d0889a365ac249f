import numpy as np
import pytest
import scores.probability
import xarray as xr
import xskillscore as xs
from scipy import stats

from tests.helpers import refuses
from tests.verification import made_up
from tests.verification.made_up import SPACE, assert_close, mean, observed

TRUTH = made_up.weather(["t2m", "u"])
FC = made_up.forecast(TRUTH, error=1)
X, Y = FC["t2m"], observed(TRUTH, FC)["t2m"]
FIELD = TRUTH["t2m"].quantile(0.7, "time")
THRESHOLDS = {"a number": 281.5, "a field": FIELD}


def happens(values, side, threshold):
    return values > threshold if side == "above" else values < threshold


@pytest.mark.parametrize("side", ["above", "below"])
@pytest.mark.parametrize("kind", THRESHOLDS)
def test_the_scores_of_an_event(side, kind):
    threshold, names = THRESHOLDS[kind], ["brier", "brier_skill", "twcrps"]
    p, o = happens(X, side, threshold).mean("member"), happens(Y, side, threshold)
    assert_close(FC.defens.probability("t2m", **{side: threshold}), p)
    found = FC.defens.score(TRUTH, metrics=names, **{side: threshold})["t2m"]
    brier = mean((p - o) ** 2)
    tail = scores.probability.tail_tw_crps_for_ensemble(
        X, Y, "member", threshold, tail="upper" if side == "above" else "lower", preserve_dims="all"
    )
    assert_close(found, [brier, 1 - brier / mean((o - mean(o)) ** 2), mean(tail)])


def test_a_value_at_the_threshold_is_no_event():
    fc = FC.assign(t2m=xr.full_like(X, 273.1))
    assert fc.defens.probability("t2m", above=273.1).max() == 0
    assert fc.defens.probability("t2m", below=273.1).max() == 0
    celsius = [
        ds.assign(t2m=xr.full_like(ds["t2m"], 5.1).assign_attrs(units="degC")) for ds in (FC, TRUTH)
    ]
    for side in ("above", "below"):
        assert celsius[0].defens.score(celsius[1], metrics="brier", **{side: 5.1})["t2m"].max() == 0


def test_several_thresholds_and_quantiles_lie_along_threshold():
    found = FC.defens.score(TRUTH, metrics=["rmse", "brier"], above=[279, 283])["t2m"]
    assert found.dims == ("metric", "threshold", "lead")
    for threshold in (279, 283):
        alone = FC.defens.score(TRUTH, metrics=["rmse", "brier"], above=threshold)
        assert_close(found.sel(threshold=threshold), alone["t2m"])
    quantiles = (
        TRUTH["u"].quantile([0.1, 0.9], "time").isel(level=[1, 0], latitude=slice(None, None, -1))
    )
    found = FC.chunk(member=2).defens.probability("u850", above=quantiles)
    expected = (FC["u"] > quantiles.sel(quantile=0.9)).mean("member").sel(level=850)
    assert found.chunks and found.attrs["units"] == "1"
    assert_close(found.sel(threshold=0.9), expected)


def test_thresholds_by_hour_by_variable_and_in_other_units():
    hourly = xr.DataArray([276, 278, 280, 282], {"hour": [0, 6, 12, 18]})
    expected = (276 + FC["valid_time"].dt.hour / 3 > X).mean("member")
    assert_close(FC.defens.probability("t2m", below=hourly), expected)
    celsius = (FIELD - 273.15).assign_attrs(units="degC")
    assert_close(
        FC.defens.probability("t2m", above=celsius), happens(X, "above", FIELD).mean("member")
    )
    both = FC.defens.score(TRUTH, metrics="brier", above={"2m_temperature": 281, "u": 7})
    for name, threshold in (("t2m", 281), ("u", 7)):
        assert_close(both[name], FC.defens.score(TRUTH, metrics="brier", above=threshold)[name])


def test_reliability_against_xskillscore_and_with_weights():
    p, o = (X > 281).mean("member"), Y > 281
    edges = np.linspace(0, 1, 4)
    theirs = xs.reliability(o, p, ["init", *SPACE], probability_bin_edges=edges)
    table = FC.defens.reliability("t2m", TRUTH, above=281, bins=3, weights=False)
    assert_close(table["observed_frequency"], theirs)
    assert_close(table["share"], theirs["samples"] / (2 * 72))
    assert_close(table["forecast_probability"][:, 0], p.where(p < 1 / 3).mean(["init", *SPACE]))
    table = FC.defens.reliability("t2m", TRUTH, above=281)
    assert table["probability"].values.tolist() == [0, 0.2, 0.4, 0.6, 0.8, 1]
    assert_close(table["observed_frequency"].sel(probability=0.4), mean(o.where(p == 0.4)))
    assert_close(table["base_rate"], mean(o))


def test_the_roc_against_the_scores_package_and_mann_whitney():
    p, o = (X < 279).mean("member"), Y < 279
    curve = FC.defens.roc("t2m", TRUTH, below=279)
    area = np.cos(np.deg2rad(FC["latitude"]))
    theirs = scores.probability.roc_curve_data(
        p, o * 1.0, np.arange(6) / 5, preserve_dims=["lead"], weights=area
    )
    assert_close(curve["hit_rate"][:, :6], theirs["POD"][:, :6])
    assert_close(curve["false_alarm_rate"][:, :6], theirs["POFD"][:, :6])
    assert (curve["hit_rate"][:, -1] == 0).all()
    assert_close(FC.defens.score(TRUTH, metrics="roc_area", below=279)["t2m"], curve["area"])
    pooled = FC.defens.roc("t2m", TRUTH, below=279, dim=["init", "lead", *SPACE], weights=False)
    events, others = p.values[o.values], p.values[~o.values]
    assert_close(pooled["area"], stats.mannwhitneyu(events, others)[0] / events.size / others.size)


def test_an_event_that_never_or_always_happens_has_no_skill_score():
    for threshold in (0, 1000):
        found = FC.defens.score(TRUTH, above=threshold)["t2m"]
        assert (found.sel(metric="brier") == 0).all()
        assert found.sel(metric=["brier_skill", "roc_area"]).isnull().all()


def test_mistakes():
    with refuses("brier needs a threshold"):
        FC.defens.score(TRUTH, metrics="brier")
    with refuses("threshold is only for the metrics"):
        FC.defens.score(TRUTH, metrics="crps", above=1)
    for both in ({}, {"above": 1, "below": 2}):
        with refuses("either above= or below="):
            FC.defens.probability("t2m", **both)
    with refuses("above must be a number"):
        FC.defens.probability("t2m", above="frost")
    with refuses("above is not on the grid"):
        FC.defens.probability("t2m", above=FIELD.isel(longitude=slice(3)))
    with refuses("units and levels of no variable"):
        FC.defens.probability("t2m", above=FIELD.assign_attrs(units="m"))
