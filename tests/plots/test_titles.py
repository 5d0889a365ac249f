"""Titles say which member, initial time and interval a figure shows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.plots.drawn import INIT, LATITUDE, LONGITUDE, cell, texts


@pytest.mark.parametrize(
    ("reduce", "label"),
    [
        (lambda fc: fc.quantile(0.9, "member", keep_attrs=True), "90% quantile"),
        (lambda fc: fc.mean("member", keep_attrs=True), ""),
        (lambda fc: fc.isel(member=2, drop=True), ""),
    ],
)
def test_what_is_no_member_is_not_titled_as_one(warm, reduce, label):
    plot = reduce(warm).defens.plot
    for figure in (plot.snapshots(lead=6), plot.stamps(), plot.summary()):
        written = f"{figure.get_suptitle()} {figure.axes[0].get_title()}".lower()
        assert "member" not in written and label in written


def test_members_with_repeated_numbers_are_all_drawn(warm):
    joined = xr.concat([warm, warm.copy(data={"t2m": warm["t2m"].values + 10})], "member")
    with pytest.warns(xdef.XdefWarning, match="xdef.pool"):
        panels = joined.defens.plot.stamps(cells=True).axes[:6]
    assert [cell(axes, 0, 15) for axes in panels] == pytest.approx([5, 7, 9, 15, 17, 19])
    assert len({axes.get_title() for axes in panels}) == 6


def test_pooled_members_name_their_source(warm):
    pooled = xdef.pool([warm, warm])
    title = pooled.defens.plot.stamps(members=4, cells=True).axes[3].get_title()
    assert title == f"Member 3 (source {pooled['source'].values[3]})"


def test_a_map_names_the_initial_time_if_there_are_several(fc):
    def title(forecast, **options):
        return forecast.defens.plot.summary("sp", panels="mean", **options).get_suptitle()

    assert title(fc).endswith("From 2002-10-01 00:00 UTC (1 of 2 initial times)")
    assert title(fc, init="2002-10-05").endswith("2002-10-05 00:00 UTC (2 of 2 initial times)")
    assert title(fc.isel(init=1)).endswith("valid 2002-10-05 18:00 UTC (+18 h)")


@pytest.fixture(scope="module")
def fortnight():
    """A forecast of 14 days, and a truth."""
    lead = pd.to_timedelta(np.arange(1, 15), "D")
    coords = {"member": [0, 1], "lead": lead, "latitude": LATITUDE, "longitude": LONGITUDE}
    values = xr.DataArray(np.random.default_rng(0).random((2, 14, 6, 12)), coords)
    fc = xr.Dataset(
        {
            "t2m": (280 + values).assign_attrs(units="K"),
            "tp": (values / 1000).assign_attrs(units="m", accumulation_period="24h"),
        }
    )
    truth = fc.isel(member=0, drop=True).rename(lead="time").assign_coords(time=INIT + lead)
    return fc.assign_coords(init=INIT, valid_time=("lead", INIT + lead)), truth


@pytest.mark.parametrize(
    ("variable", "period", "method", "expected"),
    [
        ("t2m", "7D", "mean", "7-day mean, week 2 (days 8 to 14), ending 2020-01-15 00:00 UTC"),
        ("t2m", "5D", "max", "5-day maximum, days 6 to 10, ending 2020-01-11 00:00 UTC"),
        ("tp", "7D", "sum", "in 7 days, week 2 (days 8 to 14), ending 2020-01-15 00:00 UTC"),
    ],
)
def test_values_over_days_are_titled_in_days(fortnight, variable, period, method, expected):
    aggregated = fortnight[0][[variable]].defens.aggregate(period, method)
    title = aggregated.defens.plot.summary(cells=True).get_suptitle()
    assert title.replace("\n", " ").endswith(expected)


def test_the_leads_of_weekly_means_are_in_days(fortnight):
    fc, truth = fortnight
    plot = fc[["t2m"]].defens.aggregate("7D", "mean").defens.plot
    axes = plot.scores(truth=truth).axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["7", "14"]
    assert axes.get_xlabel().endswith("(days)")
    assert "leads 7 to 14 days" in texts(plot.rank_histogram(truth=truth))


def test_members_of_several_initial_times_meet_by_valid_time(warm):
    earlier = warm.assign_coords(init=INIT - pd.Timedelta("6h"), member=[3, 4, 5])
    earlier = earlier.assign_coords(valid_time=earlier["init"] + earlier["lead"])
    lagged = xr.concat([warm, earlier], "member", coords="different", compat="equals")
    figure = lagged.defens.plot.stamps(cells=True)
    # The earlier run's 12 h lead is valid with the later run's 6 h lead.
    assert [cell(axes, 0, 15) for axes in figure.axes[:6]] == pytest.approx([4, 6, 8, 5, 7, 9])
    assert "valid 2020-01-01 06:00 UTC" in figure.get_suptitle()
