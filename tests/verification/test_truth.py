"""Truths and climatologies that do not lie where, or when, the forecast does."""

import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from tests.verification import made_up
from tests.verification.made_up import SPACE, assert_close, crps, mean, observed

TRUTH = made_up.weather()
FC = made_up.forecast(TRUTH)


def halved(ds):
    """Means by area over pairs of rows and of columns."""
    area = xr.DataArray(np.cos(np.deg2rad(ds["latitude"].values)), dims="latitude")
    sums = (ds * area).coarsen(latitude=2, longitude=2).mean()
    means = sums["t2m"] / area.coarsen(latitude=2).mean()
    return means.assign_attrs(units="K", cell_methods="area: mean").to_dataset(name="t2m")


def test_a_coarser_truth_is_scored_on_its_own_grid():
    coarse = halved(TRUTH)
    scores = FC.defens.score(coarse.isel(latitude=slice(None, None, -1)), metrics="crps")
    assert_close(scores["t2m"], mean(crps(halved(FC)["t2m"], observed(coarse, FC)["t2m"])))
    assert scores.attrs["scored_on"].startswith("6x3 global")
    assert "scored_on" not in FC.defens.score(TRUTH).attrs
    with pytest.warns(xdef.XdefWarning, match="coarser than the forecast"):
        assert FC.defens.align(coarse).sizes["latitude"] == 6


def test_a_truth_of_plain_block_means_meets_the_forecasts_block_means():
    fc, truth = (ds.coarsen(latitude=2, longitude=3).mean(keep_attrs=True) for ds in (FC, TRUTH))
    expected = mean(crps(fc["t2m"], observed(truth, FC)["t2m"]))
    assert_close(FC.defens.score(truth, metrics="crps")["t2m"], expected)
    with pytest.warns(xdef.XdefWarning, match="too few blocks"):
        assert_close(FC.defens.compare(FC, truth)["t2m"][0], np.ones((2, 4)))


def test_cells_that_share_the_forecasts_are_averaged_by_area():
    truth = TRUTH.isel(longitude=slice(None, None, 2))
    sides = sum(FC["t2m"].roll(longitude=shift) for shift in (-1, 1))
    expected = crps((FC["t2m"] / 2 + sides / 4)[..., ::2], observed(truth, FC)["t2m"])
    assert_close(FC.defens.score(truth, metrics="crps")["t2m"], mean(expected))


def test_a_regional_forecast_meets_a_coarser_truth_in_its_whole_cells():
    part = FC.isel(latitude=slice(1, None), longitude=[9, 10, 11, 0, 1, 2])
    whole = halved(FC).isel(latitude=[1, 2], longitude=[5, 0])
    expected = crps(
        whole["t2m"],
        observed(halved(TRUTH), FC)["t2m"].sel(whole.drop_dims("member")[SPACE].coords),
    )
    assert_close(part.defens.score(halved(TRUTH), metrics="crps")["t2m"], mean(expected))


def test_a_mask_on_either_grid_serves_a_coarser_truth():
    coarse = halved(TRUTH)
    errors = (halved(FC).mean("member") - observed(coarse, FC))["t2m"]
    for grid in (FC, coarse):
        scores = FC.defens.score(coarse, metrics="bias", region=grid["longitude"] < 110)
        assert_close(scores["t2m"], mean(errors, coarse["longitude"] < 110), rtol=1e-2)


@pytest.mark.parametrize(
    ("cycle", "entries"),
    [("month", [1, 2]), ("dayofyear", range(1, 58)), ("hour", [0, 12]), ("season", ["DJF"])],
)
def test_a_climatology_lends_no_other_season_or_hour(cycle, entries):
    climatology = TRUTH.mean("time", keep_attrs=True).expand_dims({cycle: list(entries)})
    for each in (climatology, climatology.isel({cycle: 0})):
        with refuses(f"climatology lacks the {cycle}"):
            FC.defens.score(TRUTH, metrics="acc", climatology=each)
    with refuses(f"climatology lacks the {cycle}"):
        FC.defens.derive("anomaly", climatology=climatology)


def test_a_climatology_over_time_must_have_every_scored_time():
    with refuses("lacks the valid times of 2021-03-02T12:00"):
        FC.defens.score(TRUTH, metrics="acc", climatology=TRUTH.isel(time=slice(6)))


@pytest.mark.parametrize(
    ("days", "standing"), [(range(59, 64), [60, 61, 62]), ([55, 60, 65], [60] * 3)]
)
def test_a_climatology_is_read_at_each_hour_and_day(days, standing):
    hour, day = (
        xr.DataArray([0, 6, 12, 18], dims="hour"),
        xr.DataArray(list(days), dims="dayofyear"),
    )
    flat = xr.zeros_like(TRUTH.isel(time=0, drop=True))
    climatology = (flat + 200 + day + hour / 6).assign_coords(hour=hour, dayofyear=day)
    valid = FC["valid_time"].dt
    usual = (
        200 + valid.hour / 6 + valid.dayofyear.copy(data=np.take(standing, valid.dayofyear - 60))
    )
    f, a = FC["t2m"].mean("member") - usual, observed(TRUTH, FC)["t2m"] - usual
    scores = FC.defens.score(TRUTH, metrics="acc", climatology=climatology)
    assert_close(scores["t2m"], mean(f * a) / (mean(f**2) * mean(a**2)) ** 0.5, rtol=1e-6)


def test_a_field_with_a_fixed_mask_is_scored_on_the_rest():
    sea = TRUTH["longitude"] < 150
    fc, truth = (ds.rename(t2m="sst") for ds in (FC + 1, TRUTH))
    usual = truth.mean("time", keep_attrs=True)
    expected = fc.defens.score(truth, climatology=usual, above=281, region=sea)
    assert expected["sst"].notnull().all()
    for sides in (
        (fc.where(sea), truth),
        (fc, truth.where(sea)),
        (fc.where(sea), truth.where(sea)),
    ):
        found = sides[0].defens.score(sides[1], climatology=usual, above=281)
        assert_close(found["sst"], expected["sst"])


def test_points_that_some_members_lack_are_left_out_with_a_warning():
    ragged = FC.where((FC["member"] > 0) | (FC["init"] == FC["init"][0]))
    with pytest.warns(xdef.XdefWarning, match="Some members of t2m are NaN"):
        scores = ragged.defens.score(TRUTH)
    assert_close(scores["t2m"], FC.isel(init=0).defens.score(TRUTH)["t2m"])
    assert scores["count"].values.tolist() == [1] * 4


def test_only_scores_in_the_fields_units_state_them():
    def attrs(*metrics):
        return FC.defens.score(TRUTH, metrics=metrics)["t2m"].attrs

    assert attrs("crps", "rmse") == {"units": "K"}
    assert attrs("spread_skill") == {"units": "1"}
    assert attrs("rmse", "spread_skill") == {
        "field_units": "K",
        "dimensionless_metrics": "spread_skill",
    }
    assert "units" not in xdef.metrics.spread_skill(observed(TRUTH, FC), FC)["t2m"].attrs


# South, north, west and east.
BOXES = {
    "tropics": (-20, 20, 0, 360),
    "northern_extratropics": (20, 90, 0, 360),
    "southern_extratropics": (-90, -20, 0, 360),
    "northern-hemisphere": (20, 90, 0, 360),
    "southern-hemisphere": (-90, -20, 0, 360),
    "arctic": (60, 90, 0, 360),
    "antarctic": (-90, -60, 0, 360),
    "europe": (35, 75, 347.5, 402.5),
    "north-america": (25, 60, 240, 285),
    "North Atlantic": (25, 65, 290, 350),
    "north_pacific": (25, 60, 145, 230),
    "east-asia": (25, 60, 102.5, 150),
    "ausnz": (-45, -12.5, 120, 175),
}


def test_named_regions_at_once():
    grid = {"latitude": np.arange(88.75, -90, -2.5), "longitude": np.arange(-180, 180, 2.5)}
    truth = made_up.weather(days=1, **grid)
    fc = made_up.forecast(truth, inits=[0], steps=1, members=1)
    errors = (fc.isel(member=0) - observed(truth, fc))["t2m"].astype(float)
    scores = fc.defens.score(truth, metrics="bias", region=[*BOXES, "extra-tropics"])["t2m"]
    assert scores.dims == ("metric", "region", "lead")
    for name, (south, north, west, east) in BOXES.items():
        rows = (fc["latitude"] >= south) & (fc["latitude"] <= north)
        inside = rows & ((fc["longitude"] - west) % 360 <= east - west)
        assert_close(scores.sel(region=name), mean(errors, inside))
    assert_close(scores.sel(region="extra-tropics"), mean(errors, abs(fc["latitude"]) > 20))


def test_regions_of_ones_own_labels_score_as_each_does_alone():
    regions = {"north": "northern_extratropics", "west": {"longitude": slice(200, 360)}}
    together = FC.defens.score(TRUTH, region=regions)
    for label, region in regions.items():
        assert_close(
            together["t2m"].sel(region=label), FC.defens.score(TRUTH, region=region)["t2m"]
        )
    with refuses("Did you mean 'europe'"):
        FC.defens.score(TRUTH, region=["tropics", "europa"])
    with refuses("No point of the grid .* is in region 2"):
        FC.defens.score(TRUTH, region=["tropics", {"latitude": slice(1, 2)}])
