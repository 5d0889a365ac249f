import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.helpers import GRAVITY, refuses
from tests.verification import made_up
from tests.verification.made_up import assert_close, crps, mean, observed

TRUTH = made_up.weather(["t2m", "tp", "u", "v", "z"])
FC = made_up.forecast(TRUTH, steps=9)
SEEN = observed(TRUTH, FC)
USUAL = TRUTH.groupby("time.hour").mean()


def daily(ds, method):
    ds = ds.isel(lead=slice(8)).drop_vars("valid_time")
    return getattr(ds.coarsen(lead=4, coord_func="max"), method)()


def speed(ds):
    return np.hypot(ds["u"], ds["v"])


def assert_made_alike(made, name, members, observations):
    """The forecast, the truth that is aligned with it, and their score."""
    assert_close(made[name], members)
    aligned = made.defens.align(TRUTH)
    np.testing.assert_allclose(
        aligned[name], observations, rtol=1e-5, atol=1e-4 * float(members.std())
    )
    for truth in (TRUTH, aligned):
        assert_close(
            made.defens.score(truth, metrics="crps")[name], mean(crps(members, observations)), 1e-3
        )


@pytest.mark.parametrize("method", ["sum", "mean", "min", "max"])
def test_windows(method):
    made = FC[["t2m", "tp"]].defens.aggregate("24h", method)
    assert list(made["lead"].values) == list(pd.to_timedelta([1, 2], "D"))
    assert (made["valid_time"] == made["init"] + made["lead"]).all()
    for name in made:
        assert_made_alike(made, name, daily(FC, method)[name], daily(SEEN, method)[name])
    assert made["t2m"].attrs["cell_methods"].startswith(f"lead: {method}")
    assert made["tp"].attrs["accumulation_period"] == ("24h" if method == "sum" else "6h")


def test_what_was_made_survives_a_file_and_weatherbenchs_layout(tmp_path):
    made = FC[["t2m"]].chunk(lead=3).defens.aggregate("24h", "max")
    assert made["t2m"].chunks
    made.to_netcdf(tmp_path / "daily.nc")
    expected = mean(crps(daily(FC, "max")["t2m"], daily(SEEN, "max")["t2m"]))
    for again in (xdef.open_forecast(tmp_path / "daily.nc"), made.defens.to_weatherbench()):
        assert_close(again.defens.score(TRUTH, metrics="crps").to_dataarray(), expected)


def test_later_products_keep_the_bounds_of_the_windows(tmp_path):
    FC[["u", "v"]].defens.aggregate("24h", "mean").to_netcdf(tmp_path / "daily.nc")
    made = xdef.open_forecast(tmp_path / "daily.nc")
    assert list(made) == ["u", "v"]
    for product in (made.defens.derive("wind_speed"), made.defens.at(0, 0), xdef.pool([made] * 2)):
        assert product["lead_bounds"].dt.days.values.tolist() == [[0, 1], [1, 2]]


def test_totals_that_name_their_period_may_skip_leads():
    skipping = FC[["tp"]].isel(lead=[1, 3]).drop_vars("valid_time").drop_attrs()
    scores = skipping.rename(tp="tp06").defens.score(TRUTH, metrics="crps")
    assert_close(scores["tp06"], mean(crps(FC["tp"], SEEN["tp"]))[[1, 3]])


def test_daily_totals_are_scored_against_a_truth_of_daily_totals():
    totals = TRUTH[["tp"]].rolling(time=4).sum().isel(time=slice(4, None, 4))
    totals["tp"].attrs = {"units": "m", "accumulation_period": "24h"}
    made = FC[["tp"]].defens.aggregate("24h", "sum")
    assert_close(made.defens.align(totals)["tp"], daily(SEEN, "sum")["tp"])


def test_a_window_with_a_gap_in_the_truth_is_not_scored():
    gappy = TRUTH.drop_isel(time=2)
    for name, method in (("tp", "sum"), ("t2m", "max")):
        made = FC[[name]].defens.aggregate("24h", method)
        assert made.defens.score(gappy)["count"].values.tolist() == [1, 2]
    with refuses("must have a value every 6 h of a window"):
        made.defens.score(TRUTH.isel(time=slice(None, None, 4)))


def test_wind_speed_on_levels_flat_and_near_the_ground():
    made = FC.defens.derive("wind_speed")
    assert list(made) == ["wind_speed"] and made["wind_speed"].attrs["units"] == "m s-1"
    assert_made_alike(made, "wind_speed", speed(FC), speed(SEEN))
    low, seen = (speed(ds).sel(level=850) for ds in (FC, SEEN))
    assert_made_alike(made.sel(level=850), "wind_speed", low, seen)
    winds = FC[["u", "v"]].sel(level=850, drop=True)
    assert_made_alike(
        winds.rename(u="u850", v="v850").defens.derive("wind_speed"), "wind_speed850", low, seen
    )
    knots = xr.Dataset({f"{name}10": winds[name].assign_attrs(units="knots") for name in "uv"})
    assert_close(knots.defens.derive("wind_speed")["10m_wind_speed"], low * 1852 / 3600)


def test_thickness():
    made = FC.defens.derive("thickness")
    layers = ((ds["z"].sel(level=500) - ds["z"].sel(level=850)) / GRAVITY for ds in (FC, SEEN))
    assert_made_alike(made, "thickness", *layers)
    assert made["thickness"].attrs["units"] == "m" and "level" not in made.coords
    heights = FC.assign(z=(FC["z"] / GRAVITY).assign_attrs(units="gpm"))
    assert_close(
        heights.defens.derive("thickness", levels=(850, 500))["thickness"], made["thickness"]
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_anomalies(lazy):
    made = (FC.chunk(init=1) if lazy else FC).defens.derive("anomaly", climatology=USUAL)
    usual = USUAL.sel(hour=FC["valid_time"].dt.hour)
    for name in ("t2m", "tp", "z"):
        assert_made_alike(made[[name]], name, (FC - usual)[name], (SEEN - usual)[name])
    assert bool(made["t2m"].chunks) == lazy


def test_steps_are_taken_in_their_order():
    gust = FC.defens.derive("wind_speed").defens.aggregate("24h", "max")
    assert_made_alike(gust, "wind_speed", daily(speed(FC), "max"), daily(speed(SEEN), "max"))
    steady = FC.defens.aggregate("24h", "mean").defens.derive("wind_speed")
    assert_made_alike(steady, "wind_speed", speed(daily(FC, "mean")), speed(daily(SEEN, "mean")))
    twice = FC[["t2m"]].defens.aggregate("24h", "max").defens.aggregate("48h", "mean")
    assert_made_alike(
        twice, "t2m", *(daily(ds["t2m"], "max").mean("lead", keepdims=True) for ds in (FC, SEEN))
    )
    rain, wet = FC[["tp"]], [daily(ds, "sum")["tp"] - USUAL["tp"].sum("hour") for ds in (FC, SEEN)]
    for made in (
        rain.defens.aggregate("24h", "sum").defens.derive("anomaly", climatology=USUAL),
        rain.defens.derive("anomaly", climatology=USUAL).defens.aggregate("24h", "sum"),
    ):
        np.testing.assert_allclose(made["tp"], wet[0], atol=1e-8)
        np.testing.assert_allclose(made.defens.align(TRUTH)["tp"], wet[1], atol=1e-8)


def test_totals_that_were_summed_by_hand_are_noticed():
    rain = FC[["tp"]].isel(lead=slice(8))
    for summed in (
        rain.resample(lead="24h").sum(keep_attrs=True),
        FC[["t2m"]].resample(lead="24h").max(),
        rain.coarsen(lead=4).sum(keep_attrs=True),
        rain.sum("lead", keep_attrs=True),
        rain.assign(tp=rain["tp"].assign_attrs(cell_methods="lead: sum")).isel(lead=[3, 7]),
    ):
        with refuses("aggregate"):
            summed.defens.score(TRUTH)
    rolled = rain.rolling(lead=4).sum(keep_attrs=True).isel(lead=[3, 7])
    with pytest.warns(xdef.XdefWarning, match="4.0 times the truth's.*aggregate"):
        rolled.defens.score(TRUTH)
    expected = mean(crps(daily(FC, "sum")["tp"], daily(SEEN, "sum")["tp"]))
    rolled["tp"].attrs["accumulation_period"] = "24h"
    assert_close(rolled.defens.score(TRUTH, metrics="crps")["tp"], expected)
    assert rain.isel(lead=[3, 7]).defens.score(TRUTH).sizes["lead"] == 2


@pytest.mark.parametrize(
    ("changed", "times"),
    [(lambda rain: rain.rolling(lead=4).sum(), 4), (lambda rain: rain / 1000, 0.001)],
    ids=["a rolling sum", "other units"],
)
def test_far_too_much_or_little_rain_over_the_globe_is_noticed(sim, changed, times):
    name = "total_precipitation_6hr"
    plain = sim.isel(time=0).defens.rollout(6, 2, model="speedy", variables=[name], seed=0)
    wrong = plain.assign({name: changed(plain[name]).assign_attrs(plain[name].attrs)})
    with pytest.warns(xdef.XdefWarning, match=f"The forecast's {name} is") as warned:
        wrong.defens.score(sim, metrics="crps")
    stated = str(warned[0].message).partition(" is ")[2].split()[0]
    assert float(stated) == pytest.approx(times, rel=0.15)
    with pytest.warns(xdef.XdefWarning, match="over the globe"):
        wrong.defens.reliability(name, sim, above=1e-3)
    with pytest.warns(xdef.XdefWarning) as warned:
        plain.defens.compare(wrong, sim)
    assert any(f"The other forecast's {name} is {stated}" in str(each.message) for each in warned)


def test_half_precision_is_not_summed_as_it_is(sim):
    half = sim.isel(time=0).defens.rollout(2, 2, model="starter", levels="flat").astype("float16")
    daily_mean = half.defens.aggregate("12h", "mean")["z500"].squeeze("lead")
    np.testing.assert_allclose(daily_mean, half["z500"].values.astype(float).mean(1), rtol=1e-6)


def test_mistakes():
    with refuses("whole number of the forecast's steps of 6 h"):
        FC.defens.aggregate("9h", "sum")
    with refuses("fill no window of 72 h"):
        FC.defens.aggregate("3D", "sum")
    with refuses("6 h totals at leads 12 h apart"):
        FC.isel(lead=slice(1, None, 2)).defens.aggregate("24h", "sum")
    with refuses("Unknown method 'median'"):
        FC.defens.aggregate("24h", "median")
    with refuses("needs both components"):
        FC[["u"]].defens.derive("wind_speed")
    with refuses("needs two levels of geopotential"):
        FC.defens.derive("thickness", levels=(1000, 500))
    with refuses("needs a climatology"):
        FC.defens.derive("anomaly")
    with refuses("Take the max first"):
        FC.defens.derive("anomaly", climatology=USUAL).defens.aggregate("24h", "max")
    highs = FC[["t2m"]].defens.aggregate("24h", "max").defens.align(TRUTH)
    with refuses("24 h max of values 6 h apart in the truth, but the plain values"):
        FC[["t2m"]].defens.score(highs)
