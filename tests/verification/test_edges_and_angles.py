"""Values that equal a threshold, points on the edge of a box, and directions."""

import numpy as np
import pint
import pytest
import xarray as xr
from scipy import stats

import xdef
from tests.helpers import GRAVITY, refuses
from tests.verification import made_up
from tests.verification.made_up import assert_close, mean, observed

TRUTH = made_up.weather(["t2m", "tp", "z"])
FC = made_up.forecast(TRUTH)
SEEN = observed(TRUTH, FC)


def quantity(value, units):
    return xr.DataArray(value, attrs={"units": units})


def filled(ds, name, values, units, dtype="float32"):
    """One variable of ``ds`` with other values and units."""
    array = ds[name]
    data = np.broadcast_to(values, array.shape).astype(dtype)
    return ds[[name]].assign({name: array.copy(data=data).assign_attrs(units=units)})


def brier(fc, truth, **event):
    return fc.defens.score(truth, metrics="brier", **event).sel(metric="brier")


def brier_by_hand(name, threshold, **level):
    members, seen = FC[name].sel(level), SEEN[name].sel(level)
    return mean(((members > threshold).mean("member") - (seen > threshold)) ** 2)


# Levels and units of a threshold


@pytest.mark.parametrize(
    "above",
    [
        {"z500": 55100, "z850": 13900},
        {"z850": 13900, "geopotential": 55100},
        xr.Dataset({"z850": 13900, "z500": 55100, "other": "text"}),
        xr.DataArray([13900, 55100], {"plev": ("plev", [85000, 50000], {"units": "Pa"})}),
        {"z500": quantity(55100 / GRAVITY / 10, "dam"), "z850": 13900},
    ],
    ids=["dict", "override", "dataset", "axis", "height"],
)
def test_each_level_keeps_its_own_threshold(above):
    found = brier(FC[["z"]], TRUTH, above=above)["z"]
    assert_close(found.sel(level=500), brier_by_hand("z", 55100, level=500))
    assert_close(found.sel(level=850), brier_by_hand("z", 13900, level=850))


def test_a_threshold_of_one_level_is_not_applied_to_the_others():
    median = TRUTH["z"].sel(level=500).median("time")
    named = median.drop_vars("level").rename("z500")
    for above in ({"z500": median}, median, named, median.to_dataset()):
        found = brier(FC[["z"]], TRUTH, above=above)["z"]
        assert_close(found.sel(level=500), brier_by_hand("z", median, level=500))
        assert found.sel(level=850).isnull().all()
    with refuses("units and levels of no variable"):
        FC.defens.probability("z850", above=median)
    with pytest.warns(xdef.XdefWarning, match="threshold z states no level"):
        brier(FC[["z"]], TRUTH, above=median.drop_vars("level"))  # as quantile leaves it
    with refuses("z, geopotential each give a threshold"):
        brier(FC.rename(z="Z"), TRUTH, above={"z": 1, "geopotential": 2})


def test_each_level_may_have_a_list_of_thresholds():
    found = brier(FC[["z"]], TRUTH, above={"z500": [54900, 55100], "z850": [13900, 14100]})["z"]
    assert found["threshold"].values.tolist() == [0, 1]
    assert_close(found.sel(threshold=1, level=850), brier_by_hand("z", 14100, level=850))
    assert_close(found.sel(threshold=0, level=500), brier_by_hand("z", 54900, level=500))
    with refuses("as many thresholds"):
        brier(FC[["z"]], TRUTH, above={"z500": [54900, 55100], "z850": 13900})


@pytest.mark.parametrize(
    ("name", "above", "expected"),
    [
        ("t2m", quantity(44.6, "degF"), 280.15),
        ("t2m", [quantity(7, "degC")], 280.15),
        ("t2m", pint.UnitRegistry().Quantity(7, "degC"), 280.15),
        ("tp", quantity(4.2, "kg m-2"), 0.0042),
        ("tp", quantity(0.7, "mm/h"), 0.0042),
    ],
)
def test_the_units_of_a_threshold_count_in_every_call(name, above, expected):
    for call, arguments in (("probability", []), ("reliability", [TRUTH]), ("roc", [TRUTH])):
        found, plain = (
            getattr(FC.defens, call)(name, *arguments, above=x) for x in (above, expected)
        )
        xr.testing.assert_allclose(found.squeeze(drop=True), plain)
    assert_close(brier(FC, TRUTH, above=above)[name], brier_by_hand(name, expected))


def test_a_threshold_applies_to_the_variables_that_can_have_its_units():
    found = brier(FC, TRUTH, above=quantity(4, "mm"))
    assert found.attrs["event"] == "above 4 mm"
    assert [name for name in found if found[name].notnull().any()] == ["tp"]
    with refuses("threshold of t2m is in 'mm'"):
        brier(FC, TRUTH, above={"t2m": quantity(4, "mm"), "tp": 0.004})
    in_celsius = xdef.metrics.brier_score(SEEN["t2m"], FC["t2m"], threshold=quantity(7, "degC"))
    assert in_celsius == xdef.metrics.brier_score(SEEN["t2m"], FC["t2m"], threshold=280.15) > 0


def test_an_anomaly_in_celsius_is_one_in_kelvin():
    anomaly = FC[["t2m"]].defens.derive("anomaly", climatology=TRUTH.mean("time", keep_attrs=True))
    found = anomaly.defens.probability("t2m", above=quantity(2, "degC"))
    assert_close(found, (anomaly["t2m"] > 2).mean("member"))


def test_a_threshold_is_converted_for_a_forecast_that_states_no_units():
    fc = FC[["t2m"]].copy()
    fc["t2m"].attrs = {}
    found = fc.defens.probability("t2m", above=quantity(7, "degC"))
    assert_close(found, (FC["t2m"] > 280.15).mean("member"))


def test_quantiles_that_lost_the_truths_other_units_warn():
    celsius = filled(TRUTH, "t2m", TRUTH["t2m"] - 273.15, "degC")
    with pytest.warns(xdef.XdefWarning, match="threshold of t2m states no units"):
        brier(FC[["t2m"]], celsius, above=celsius["t2m"].median("time").drop_attrs())


def test_a_forecast_in_celsius_that_is_labelled_kelvin_warns():
    with pytest.warns(xdef.XdefWarning, match=r"forecast's t2m averages [67]\.\d+ K"):
        filled(FC, "t2m", FC["t2m"] - 273.15, "K").defens.score(TRUTH, metrics="rmse")


@pytest.mark.parametrize(
    ("name", "units", "ours", "theirs"),
    [("r850", "%", 0.6, 60), ("tcc", "%", 0.5, 55), ("q850", "g kg-1", 0.004, 5)],
)
def test_an_amount_that_is_within_bounds_in_the_wrong_units_warns(name, units, ours, theirs):
    fc, truth = (
        filled(ds, "t2m", value, units).rename(t2m=name)
        for ds, value in ((FC, ours), (TRUTH, theirs))
    )
    with pytest.warns(xdef.XdefWarning, match=f"{name} is {ours / theirs:.3g} times the truth's"):
        fc.defens.score(truth, metrics="rmse")


# Values that equal a threshold

# Seventy-two values as they are reported, in each of the units that they may be stored in.
TENTHS = np.arange(72).reshape(6, 12) / 10
SPELLINGS = {
    "t2m": {"degC": 7 * TENTHS - 21, "K": 7 * TENTHS + 252.15, "degF": 12.6 * TENTHS - 5.8},
    "tp": {"mm": TENTHS, "m": TENTHS / 1000, "kg m-2": TENTHS, "inch": TENTHS / 25.4},
}


def assert_no_events(fc, truth, threshold):
    """Neither the members nor the truth are above or below a threshold that they equal."""
    (name,) = fc
    for side in ("above", "below"):
        table = fc.defens.reliability(name, truth, **{side: threshold})
        assert (table["base_rate"] == 0).all()
        np.testing.assert_allclose(table["share"].sel(probability=0), 1)


@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [(name, a, b) for name, units in SPELLINGS.items() for a in units for b in units],
)
def test_no_conversion_moves_a_value_across_a_threshold_that_it_equals(name, ours, theirs):
    values = SPELLINGS[name]
    fc, truth = filled(FC, name, values[ours], ours), filled(TRUTH, name, values[theirs], theirs)
    grid = TRUTH[name].isel(time=0, drop=True)
    assert_no_events(fc, truth, grid.copy(data=values[theirs]).assign_attrs(units=theirs))


def test_a_value_just_beyond_the_threshold_is_an_event():
    assert filled(FC, "t2m", 273.151, "K").defens.probability("t2m", above=273.15).min() == 1
    next_value = np.nextafter(np.float32(273), np.float32(274))
    assert filled(FC, "t2m", next_value, "K").defens.probability("t2m", above=273).min() == 1
    assert filled(FC, "tp", 4.999, "mm").defens.probability("tp", below=5).min() == 1
    assert filled(FC, "tp", 1e-12, "m").defens.probability("tp", above=0).min() == 1
    assert FC.defens.probability("t2m", below=np.inf).min() == 1


def test_single_and_double_precision_agree_on_a_threshold():
    single = np.float32(273.1)
    for value, threshold in ((single, 273.1), (273.1, single)):
        fc, truth = (filled(ds, "t2m", value, "K", "float64") for ds in (FC, TRUTH))
        assert_no_events(fc, truth, threshold)


def test_a_converted_threshold_still_equals_the_freezing_point():
    fc, truth = (filled(ds, "t2m", 0, "degC") for ds in (FC, TRUTH))
    assert_no_events(fc, truth, quantity(32, "degF"))
    assert_no_events(fc, truth, quantity(np.float32(273.15), "K"))


def test_totals_that_add_up_to_the_threshold_equal_it():
    fc, truth = (filled(ds, "tp", 0.0007, "m") for ds in (FC, TRUTH))
    running = filled(FC, "tp", 0.0007 * np.arange(1, 5)[:, None, None], "m")
    running["tp"].attrs["accumulation_period"] = "running"
    assert_no_events(running, truth, 0.0007)
    assert_no_events(fc.defens.aggregate("18h", "sum"), truth, 0.0021)


def packed(ds, path, scale, offset):
    encoding = {"dtype": "int16", "scale_factor": scale, "add_offset": offset, "_FillValue": -32767}
    ds.to_netcdf(path, encoding=dict.fromkeys(ds, encoding))
    return xr.load_dataset(path, decode_timedelta=True)


@pytest.mark.parametrize("offset", [270.0004, 270.0011])
def test_packing_does_not_move_a_value_across_the_threshold(tmp_path, offset):
    fc, truth = (filled(ds, "t2m", 273.15, "K") for ds in (FC, TRUTH))
    stored = packed(truth, tmp_path / "truth.nc", 0.0013, offset)
    assert abs(stored["t2m"] - 273.15).min() > 1e-4
    assert_no_events(fc, stored, 273.15)
    assert_no_events(filled(FC, "t2m", 0, "degC"), tmp_path / "truth.nc", 0)
    assert_no_events(packed(fc, tmp_path / "forecast.nc", 0.0013, offset), truth, 273.15)


def test_the_packing_of_the_truth_does_not_change_the_forecasts_probabilities(tmp_path):
    coarse = packed(TRUTH[["t2m"]], tmp_path / "truth.nc", 0.37, 280.1)
    found, expected = (FC.defens.reliability("t2m", truth, above=281) for truth in (coarse, TRUTH))
    assert_close(found["share"], expected["share"])


def test_values_stored_in_tenths_are_exact(tmp_path):
    fc, truth = (filled(ds, "tp", 0.3, "mm") for ds in (FC, TRUTH))
    stored = packed(truth, tmp_path / "truth.nc", np.float32(0.1), np.float32(0))
    assert_no_events(fc, stored, 0.3)
    assert_close(fc.defens.reliability("tp", stored, above=0.254)["base_rate"], np.ones(4))


# Points on the edge of a box


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("first", [-13.0, 347.0])
@pytest.mark.parametrize(
    ("region", "rows", "columns"),
    [
        ({"latitude": slice(34.7, 35.3), "longitude": slice(-12.9, -12.2)}, (2, 9), (1, 9)),
        ({"latitude": (35.3, 34.7), "longitude": (347.1, 347.8)}, (2, 9), (1, 9)),
        ({"latitude": slice(34.701, 35.3), "longitude": slice(347.3, 347.3)}, (3, 9), (3, 4)),
        ("europe", (5, 11), (5, 11)),
    ],
)
def test_a_box_keeps_the_points_on_its_edges(dtype, first, region, rows, columns):
    latitude, longitude = (np.cumsum([start, *[0.1] * 10]).astype(dtype) for start in (34.5, first))
    truth = made_up.weather(days=1, latitude=latitude, longitude=longitude)
    fc = made_up.forecast(truth, [0], steps=1)
    error = (fc.mean("member") - observed(truth, fc))["t2m"].values[0, 0]
    found = fc.defens.score(truth, metrics="bias", region=region, weights=False)["t2m"]
    np.testing.assert_allclose(found, error[slice(*rows), slice(*columns)].mean(), atol=1e-4)


# Directions


def directions(ds, centre, units="degree"):
    """The temperature's departures from 280 K as degrees around a direction."""
    angles = (3 * (ds["t2m"] - 280) + centre) % 360
    angles = angles if units == "degree" else np.radians(angles)
    angles.attrs = {"standard_name": "wind_from_direction", "units": units}
    return ds[["t2m"]].assign(wdir10=angles)


ANGULAR = ["crps", "fair_crps", "rmse", "bias", "spread", "spread_skill", "sc"]


@pytest.mark.parametrize("units", ["degree", "radian"])
def test_the_scores_of_a_direction_do_not_depend_on_where_north_is(units):
    north, south = (
        directions(FC, centre, units).chunk(member=2).defens.score(directions(TRUTH, centre))
        for centre in (0, 180)
    )
    assert north["wdir10"].sel(metric="energy").isnull().all()
    assert north["t2m"].sel(metric="energy").notnull().all()
    north, south = north.sel(metric=ANGULAR), south.sel(metric=ANGULAR)
    np.testing.assert_allclose(north["wdir10"], south["wdir10"], atol=1e-3)
    # Such small angles are nearly plain numbers.
    scale = np.where(north["metric"] == "spread_skill", 1, 3 if units == "degree" else np.pi / 60)
    np.testing.assert_allclose(north["wdir10"].T / scale, north["t2m"].T, rtol=0.01, atol=0.01)


def test_the_scores_of_scattered_directions_against_their_equations():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 360, (6, 50)), rng.uniform(-180, 180, 50)
    members = xr.DataArray(x, dims=("member", "point"), name="wdir10", attrs={"units": "degree"})
    seen = xr.DataArray(y, dims="point")

    def angle(first, second):
        return np.angle(np.exp(1j * np.radians(first - second)), deg=True)

    centre = stats.circmean(x, high=360, axis=0)
    error, pairs = abs(angle(x, y)).mean(), abs(angle(x[:, None], x)).sum((0, 1)).mean()
    assert_close(xdef.metrics.crps(seen, members), error - pairs / 72)
    assert_close(xdef.metrics.crps(seen, members, fair=True), error - pairs / 60)
    assert_close(xdef.metrics.bias(seen, members), angle(centre, y).mean())
    assert_close(xdef.metrics.rmse(seen, members), np.sqrt((angle(centre, y) ** 2).mean()))
    assert_close(xdef.metrics.spread(seen, members), np.sqrt((angle(x, centre) ** 2).sum() / 250))


def test_where_the_wind_goes_is_not_compared_with_where_it_comes_from():
    truth = directions(TRUTH, 180)
    truth["wdir10"].attrs["standard_name"] = "wind_to_direction"
    with refuses("wdir10 is a wind_to_direction in the truth"):
        directions(FC, 0).defens.score(truth)


def test_a_snow_depth_in_centimetres_is_no_melted_water():
    fc = filled(FC, "t2m", 0.25, "m").rename(t2m="sde")
    truth = filled(TRUTH, "t2m", 30, "cm").rename(t2m="snow_depth")
    np.testing.assert_allclose(fc.defens.score(truth, metrics="bias")["sde"], -0.05, rtol=1e-5)
    with refuses("The truth lacks sd"):
        fc.rename(sde="sd").defens.score(truth)


def test_metrics_with_no_meaning_for_a_direction_refuse_it():
    fc, truth = directions(FC, 0), directions(TRUTH, 0)
    for metric in ("energy", "acc"):
        with refuses(f"wdir10 is a direction, and {metric} has no meaning"):
            fc.defens.score(truth, metrics=metric, climatology=truth.mean("time", keep_attrs=True))
    with refuses("wdir10 is a direction, and energy has no meaning"):
        fc.defens.compare("persistence", truth, metrics="energy")
    for function in (xdef.metrics.energy_score, xdef.metrics.rank_histogram):
        with refuses("wdir10 is a direction"):
            function(observed(truth, fc), fc)
    with refuses("wdir10 is a direction, and an angle is neither above nor below"):
        fc.defens.probability("wdir10", above=180)
    for above in (280, truth.quantile(0.5, "time")):
        found = brier(fc, truth, above=above)
        assert found["wdir10"].isnull().all() and found["t2m"].notnull().all()
