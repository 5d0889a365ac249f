"""The truth is made over the same interval, and by the same statistic, as the forecast's value."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses

START = pd.Timestamp("2021-06-01")
GRID = {"latitude": [40.0, 50.0, 60.0], "longitude": [0.0, 10.0, 20.0, 30.0]}
HOURS = np.arange(-48, 400)
STEPS = {
    "IFS": [*range(0, 145, 3), *range(150, 361, 6)],
    "GEFS": [*range(0, 241, 3), *range(246, 385, 6)],
    "GFS": [*range(121), *range(123, 385, 3)],
}
# One value for each hour. As an amount, it is that of the hour that ends then.
WEATHER = pd.Series(np.random.default_rng(0).gamma(2, size=len(HOURS)), HOURS)


def spread(values, dims, coords, attrs):
    data = np.asarray(values, "float32")[..., None, None] * np.ones((3, 4), "float32")
    return xr.DataArray(data, {**coords, **GRID}, (*dims, *GRID), attrs=attrs)


def truth(name, series, **attrs):
    time = START + pd.to_timedelta(series.index, "h")
    return spread(series, ["time"], {"time": time}, attrs).to_dataset(name=name)


def forecast(name, values, hours, **attrs):
    """Two equal members, in the layout of a rollout."""
    lead = pd.to_timedelta(hours, "h")
    coords = {"member": [0, 1], "lead": lead, "init": START, "valid_time": ("lead", START + lead)}
    return spread([values] * 2, ["member", "lead"], coords, attrs).to_dataset(name=name)


def in_cf(name, values, starts, ends, stamps=None, **attrs):
    """One run, over valid times that have bounds."""
    ds = truth(name, pd.Series(values, ends if stamps is None else stamps), **attrs)
    edges = np.stack([START + pd.to_timedelta(each, "h") for each in (starts, ends)], 1)
    ds["time"].attrs["bounds"] = "time_bnds"
    return ds.assign(time_bnds=(("time", "nv"), edges))


def as_run(ds):
    return ds.assign_coords(forecast_reference_time=START)


def over(starts, ends, method, series=WEATHER):
    pairs = zip(starts, ends, strict=True)
    return np.array([series.loc[start + 1 : end].agg(method) for start, end in pairs])


def at_a_point(ds):
    (array,) = ds.values()
    return array.isel(member=0, latitude=0, longitude=0, missing_dims="ignore").values


def assert_perfect(fc, observed, leads):
    (errors,) = fc.defens.score(observed, metrics="rmse").values()
    assert np.isfinite(errors).sum() == leads
    assert float(errors.max()) < 2e-3


@pytest.mark.parametrize("centre", STEPS)
@pytest.mark.parametrize(("name", "units"), [("tp", "mm"), ("ssrd", "J m-2"), ("sf", "mm")])
def test_daily_sums_of_running_totals_where_the_step_lengthens(centre, name, units):
    hours = np.array(STEPS[centre])
    running = over(0 * hours, hours, "sum")
    fc = forecast(name, running, hours, units=units, accumulation_period="running")
    daily, ends = fc.defens.aggregate("24h", "sum"), np.arange(24, hours[-1] + 1, 24)
    np.testing.assert_allclose(at_a_point(daily), over(ends - 24, ends, "sum"), atol=1e-3)
    np.testing.assert_array_equal(daily["lead_bounds"][1], pd.to_timedelta([1, 2], "D"))
    hourly = truth(name, WEATHER, units=units, accumulation_period="1h")
    assert_perfect(daily, hourly, len(ends))


def test_running_radiation_meets_hourly_totals_or_fluxes():
    hours = np.arange(6, 49, 6)
    running = over(0 * hours, hours, "sum")
    fc = forecast("ssrd", running, hours, units="J m-2", accumulation_period="running")
    fluxes = truth("ssrd", WEATHER / 3600, units="W m-2", cell_methods="time: mean")
    for observed in (truth("ssrd", WEATHER, units="J m-2"), fluxes):
        aligned = fc.defens.align(observed)
        np.testing.assert_allclose(at_a_point(aligned), over(hours - 6, hours, "sum"), rtol=1e-5)
        assert_perfect(fc, observed, 8)


@pytest.mark.parametrize("centre", STEPS)
@pytest.mark.parametrize(("days", "method"), [(1, "mean"), (1, "max"), (7, "mean")])
def test_windows_of_instants_where_the_step_lengthens(centre, days, method):
    hours, warmth = np.array(STEPS[centre]), 280 + WEATHER
    made = forecast("t2m", warmth[hours], hours, units="K").defens.aggregate(f"{days}D", method)
    # Each hour takes the value of the next lead, which weights each lead by its step.
    held = warmth[hours].reindex(HOURS).bfill()
    ends = np.arange(24 * days, hours[-1] + 1, 24 * days)
    expected = over(ends - 24 * days, ends, method, held)
    np.testing.assert_allclose(at_a_point(made), expected, rtol=1e-6)
    assert_perfect(made, truth("t2m", warmth, units="K"), len(ends))
    assert_perfect(made.isel(lead=-1), truth("t2m", warmth, units="K"), 1)


def test_a_window_of_windows_and_persistence_where_the_step_lengthens():
    hours, observed = STEPS["IFS"], truth("t2m", 280 + WEATHER, units="K")
    highs = forecast("t2m", 280 + WEATHER[hours], hours, units="K").defens.aggregate("24h", "max")
    assert_perfect(highs.defens.aggregate("7D", "mean"), observed, 2)
    with pytest.warns(xdef.XdefWarning, match="too few blocks"):
        ratios = highs.defens.compare("persistence", observed, metrics="rmse")
    np.testing.assert_allclose(ratios["t2m"].sel(statistic="ratio"), 0, atol=1e-3)


def test_a_steady_step_is_recorded_as_release_1_1_reads_it():
    fc = forecast("t2m", [280] * 4, [6, 12, 18, 24], units="K")
    recorded = json.loads(fc.defens.aggregate("24h", "min")["t2m"].attrs["xdef_recipe"])
    assert recorded == [{"step": "window", "method": "min", "hours": 24, "every": 6}]


def test_a_window_that_lacks_a_lead_is_named():
    hours = [hour for hour in range(6, 97, 6) if hour != 36]
    for fc, method in (
        (forecast("t2m", [280] * 15, hours, units="K"), "mean"),
        (forecast("tp", [1] * 15, hours, units="mm", accumulation_period="6h"), "sum"),
    ):
        with pytest.warns(xdef.XdefWarning, match="end at the leads 48 h lack a lead"):
            made = fc.defens.aggregate("24h", method)
        assert list(made["lead"].dt.days) == [1, 3, 4]


@pytest.mark.parametrize("offset", [0, 12], ids=["stamped at the end", "stamped at noon"])
def test_stated_daily_means(offset):
    ends, warmth = np.arange(24, 169, 24), 280 + WEATHER
    means, about = over(ends - 24, ends, "mean", warmth), {"cell_methods": "time: mean"}
    fc = as_run(in_cf("t2m", means, ends - 24, ends, ends - offset, units="K", **about))
    instants = truth("t2m", warmth - 273.15, units="degC")
    at_noon = in_cf("t2m", means, ends - 24, ends, ends - 12, units="K", **about)
    for observed in (instants, at_noon, fc.defens.align(instants)):
        assert_perfect(fc, observed, 7)
    weekly = fc.defens.aggregate("7D", "mean")
    np.testing.assert_allclose(at_a_point(weekly), means.mean(), rtol=1e-6)
    for observed in (instants, at_noon):
        assert_perfect(weekly, observed, 1)


def test_maxima_over_intervals_of_two_lengths():
    """GEFS restarts its extremes every six hours."""
    ends, warmth = np.arange(3, 49, 3), 280 + WEATHER
    starts, about = (ends - 1) // 6 * 6, {"units": "K", "cell_methods": "time: maximum"}
    fc = as_run(in_cf("tmax", over(starts, ends, "max", warmth), starts, ends, **about))
    hourly = in_cf("mx2t", warmth.values, HOURS - 1, HOURS, **about)
    assert_perfect(fc, hourly, 16)
    daily = fc.defens.aggregate("24h", "max")
    np.testing.assert_allclose(at_a_point(daily), over([0, 24], [24, 48], "max", warmth), 1e-6)
    assert_perfect(daily, hourly, 2)
    with pytest.warns(xdef.XdefWarning, match="t2m holds instants"):
        assert_perfect(daily, truth("t2m", warmth, units="K"), 2)
    with refuses("intervals of tmax differ in length"):
        fc.defens.aggregate("24h", "mean")


@pytest.mark.parametrize(("name", "method"), [("t2m", "mean"), ("mx2t", "max")])
def test_daily_windows_meet_a_truth_that_states_them(name, method):
    hours, ends, warmth = np.arange(1, 49), np.array([24, 48]), 280 + WEATHER
    fc = forecast("t2m", warmth[hours], hours, units="K")
    about = {"units": "K", "cell_methods": "time: " + method.replace("max", "maximum")}
    daily = in_cf(name, over(ends - 24, ends, method, warmth), ends - 24, ends, **about)
    assert_perfect(fc.defens.aggregate("24h", method), daily, 2)


def test_the_speed_of_mean_winds_and_the_anomaly_of_a_mean_keep_their_interval():
    ends, about = np.array([24, 48]), {"units": "m s-1", "cell_methods": "time: mean"}
    means = over(ends - 24, ends, "mean")
    fc = as_run(in_cf("u10", means, ends - 24, ends, **about))
    fc, observed = fc.assign(v10=fc["u10"]), truth("u10", WEATHER, units="m s-1")
    observed = observed.assign(v10=observed["u10"])
    assert_perfect(fc.defens.derive("wind_speed"), observed, 2)
    by_hour = observed.groupby("time.hour").mean()
    anomalies = fc.drop_vars("v10").defens.derive("anomaly", climatology=by_hour)
    usual = WEATHER.groupby(HOURS % 24).mean().mean()
    np.testing.assert_allclose(at_a_point(anomalies), means - usual, atol=1e-5)
    assert_perfect(anomalies, observed, 2)


def test_statistics_that_cannot_be_made_alike_are_named():
    ends = np.array([24, 48])

    def daily(method):
        return in_cf("t2m", [280, 281], ends - 24, ends, units="K", cell_methods=f"time: {method}")

    with pytest.warns(xdef.XdefWarning, match=r"instant in the forecast.*\(mean over 24 h\)"):
        forecast("t2m", [280, 281], ends, units="K").defens.score(daily("mean"))
    with refuses("holds maxima over time, from which means cannot be made"):
        as_run(daily("mean")).defens.score(daily("maximum"))
    with refuses("'time: median' in the forecast and 'point' in the truth"):
        as_run(daily("median")).defens.score(truth("t2m", 280 + WEATHER, units="K"))
    with refuses("holds no totals, and the step of the forecast changes"):
        forecast("t2m", WEATHER[STEPS["IFS"]], STEPS["IFS"]).defens.aggregate("24h", "sum")


def test_a_sum_of_temperatures_is_converted_before_it_is_summed():
    hours = np.arange(6, 49, 6)
    degree_hours = forecast("t2m", WEATHER[hours], hours, units="degC").defens.aggregate(
        "1D", "sum"
    )
    assert_perfect(degree_hours, truth("t2m", WEATHER + 273.15, units="K"), 2)


def test_daily_values_survive_files_for_cdo(tmp_path):
    hours, observed = np.arange(6, 49, 6), truth("t2m", 280 + WEATHER, units="K")
    highs = forecast("t2m", 280 + WEATHER[hours], hours, units="K").defens.aggregate("24h", "max")
    path = highs.defens.to_cdo(tmp_path / "cdo")[0]
    assert_perfect(as_run(xr.load_dataset(path)), observed, 2)
