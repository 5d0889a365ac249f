"""The ranked probability score of weekly means, against its equation and against xskillscore."""

import numpy as np
import pytest
import xarray as xr
import xskillscore as xs

from tests.helpers import refuses
from tests.verification import made_up
from tests.verification.made_up import SPACE, assert_close, mean, observed
from xdef._commands import main

TRUTH = made_up.weather(["t2m", "u"], days=30)
SIX_HOURLY = made_up.forecast(TRUTH, range(0, 64, 12), steps=56, error=1)
FC = SIX_HOURLY.defens.aggregate("7D", "mean")
WEEKLY = TRUTH.astype(float).rolling(time=28).mean().dropna("time")
SEEN = observed(WEEKLY, FC)
TERCILES = WEEKLY.quantile([1 / 3, 2 / 3], "time")
BOTH = ["rps", "rps_skill"]


def by_hand(members, seen, edges):
    """The score and the skill, from the probabilities of the categories between the edges."""
    forecast_category, category = ((values >= edges).sum("quantile") for values in (members, seen))
    categories = xr.DataArray(range(edges.sizes["quantile"] + 1), dims="category")
    forecast = (forecast_category == categories).mean("member").cumsum("category")
    outcome = (category == categories).cumsum("category")
    score = mean(((forecast - outcome) ** 2).sum("category"))
    return score, 1 - score / mean(((mean(outcome) - outcome) ** 2).sum("category"))


@pytest.mark.parametrize("side", ["above", "below"])
@pytest.mark.parametrize("quantiles", [[1 / 3, 2 / 3], [0.2, 0.4, 0.6, 0.8]], ids=["3", "5"])
def test_terciles_and_quintiles_of_weekly_means(side, quantiles):
    edges = WEEKLY.quantile(quantiles, "time")
    names = edges.rename(t2m="2m_temperature").assign(other=edges["t2m"])
    found = FC.chunk(init=1).defens.score(TRUTH, metrics=BOTH, **{side: names})
    assert found["u"].dims == ("metric", "lead", "level") and found["u"].attrs["units"] == "1"
    for name in FC:
        assert_close(found[name], by_hand(FC[name], SEEN[name], edges[name]))


def test_against_xskillscore():
    edges, over = np.array([279.3, 280, 280.6]), ["init", *SPACE]
    theirs = xs.rps(SEEN["t2m"], FC["t2m"], edges, dim=over)
    assert_close(FC.defens.score(TRUTH, metrics="rps", below=edges, weights=False)["t2m"], theirs)
    field = TERCILES["t2m"].rename(quantile="category_edge")
    theirs = xs.rps(
        SEEN["t2m"], FC["t2m"], field, dim=over, weights=FC.defens.weights + 0 * SEEN["t2m"]
    )
    assert_close(FC.defens.score(TRUTH, metrics="rps", below=TERCILES)["t2m"], theirs)


def test_it_is_the_sum_of_the_brier_scores_beside_it():
    found = FC.defens.score(TRUTH, metrics=["brier", "rps"], above=TERCILES["t2m"])
    brier, rps = found["t2m"]
    assert_close(rps, brier.sum("threshold").broadcast_like(rps))
    assert "rps" not in FC.defens.score(TRUTH, above=[281, 279])["metric"]


def test_terciles_by_day_of_year_with_a_gap():
    days = xr.DataArray(np.arange(1, 366), dims="dayofyear")
    edges = TERCILES["t2m"] + (days / 50 - 1.5).assign_coords(dayofyear=days)
    edges[0, 2, 3] = np.nan
    found = FC[["t2m"]].defens.score(TRUTH, metrics=BOTH, above=edges, dim="init")["t2m"]
    assert found[..., 2, 3].isnull().all() and found[0].isnull().sum() == 2
    found = FC[["t2m"]].defens.score(TRUTH, metrics="rps", above=edges)["t2m"]
    on_the_day = edges.sel(dayofyear=FC["valid_time"].dt.dayofyear)
    squares = ((FC["t2m"] > on_the_day).mean("member") - (SEEN["t2m"] > on_the_day)) ** 2
    assert_close(found, mean(squares.where(on_the_day.notnull()).sum("quantile", skipna=False)))


def test_thresholds_out_of_order_are_refused():
    crossed = TERCILES["t2m"].copy()
    crossed[0, 1, 1] = 300
    for edges in ([281, 279], crossed, TERCILES.isel(quantile=[1, 0])):
        with refuses("thresholds of t2m are out of order"):
            FC.defens.score(TRUTH, metrics="rps", above=edges)
    with refuses("repeats a threshold"):
        FC.defens.compare("persistence", TRUTH, metrics="rps_skill", below=[280, 280])
    with refuses("rps needs a threshold"):
        FC.defens.score(TRUTH, metrics="rps")
    crossed[0, 1, 1] = crossed[1, 1, 1]
    assert FC.defens.score(TRUTH, metrics="rps", above=crossed)["t2m"].notnull().all()


def test_in_compare_and_in_the_commands(tmp_path, monkeypatch, capsys):
    other = made_up.forecast(TRUTH, range(0, 64, 12), steps=56, error=3, seed=2)
    ours, theirs = (
        fc.defens.score(TRUTH, metrics="rps", above=TERCILES)["t2m"]
        for fc in (FC, other.defens.aggregate("7D", "mean"))
    )
    monkeypatch.chdir(tmp_path)
    for name, ds in {"ours": SIX_HOURLY, "other": other, "truth": TRUTH, "edges": TERCILES}.items():
        ds[["t2m"]].to_netcdf(f"{name}.nc")
    flags = "--truth truth.nc --aggregate 7D mean --metrics rps"
    assert main(f"score ours.nc {flags} rps_skill --above edges.nc --out scores.nc".split()) == 0
    assert f"{float(ours[0, 0]):.3f}" in capsys.readouterr().out
    assert_close(xr.load_dataset("scores.nc")["t2m"][0], ours)
    assert (
        main(f"compare ours.nc other.nc {flags} --block 3D --above edges.nc --out ratio.nc".split())
        == 0
    )
    assert_close(xr.load_dataset("ratio.nc")["t2m"][0], ours / theirs)
    assert main(f"score ours.nc {flags} --below 281 279".split()) != 0
    assert "out of order" in capsys.readouterr().err
