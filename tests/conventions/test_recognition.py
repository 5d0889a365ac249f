"""The names, units and levels that are recognised, and the data that is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.helpers import GRAVITY, assert_same, refuses
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.fields import recognise
from xdef._conventions.times import HOUR
from xdef._conventions.units import conversion
from xdef._packing.layout import Layout


def field(name, attrs=None, **coords):
    array = xr.DataArray(np.zeros((2, 2)), {"lat": [0, 1], "lon": [0, 1]}, attrs=attrs)
    return array.assign_coords(coords).to_dataset(name=name)


@pytest.mark.parametrize(
    ("ds", "channel"),
    [
        (field("2m_temperature"), "t2m"),
        (field("tas", height=2.0), "t2m"),
        (field("air", {"level_desc": "2 m"}), "t2m"),
        (field("x", {"standard_name": "air_temperature"}, height=2.0), "t2m"),
        (field("U10"), "u10m"),
        (field("u10m"), "u10m"),
        (field("uwnd", {"long_name": "4xDaily u-wind at 10 m"}), "u10m"),
        (field("u100"), "u100"),
        (field("u100", {"long_name": "100 metre U wind component"}), "u100m"),
        (field("HGT_500mb"), "z500"),
        (field("Geopotential_height_isobaric", isobaric1=50000.0), "z500"),
        (field("t", level=850), "t850"),
        (field("t", vertical=((), 85, {"units": "kPa", "axis": "Z"})), "t850"),
        (field("t", reference=((), 1000, {"units": "hPa"})), "t"),
        (field("msl", level=850), "msl"),
        (field("t", {"GRIB_typeOfLevel": "tropopause"}, isobaricInhPa=850.0), "t"),
        (field("t", level=((), 100, {"long_name": "model_level_number"})), "t"),
        (field("t", lev=((), 850, {"units": "m"})), "t"),
        (field("z", {"GRIB_typeOfLevel": "surface"}), "orog"),
        (field("PRMSL"), "msl"),
        (field("pres", {"level_desc": "Surface"}), "sp"),
        (field("total_precipitation_6hr"), "tp"),
        (field("tp06"), "tp"),
        (field("pr"), "tp"),
        (field("ozone42"), "ozone42"),
        (field("V1"), "V1"),
        (field("TMP_2maboveground"), "t2m"),
    ],
)
def test_names(ds, channel):
    assert [each.channel.name for each in recognise(ds, Horizontal.find(ds))] == [channel]


@pytest.mark.parametrize(
    ("units", "target", "bridge", "value", "expected"),
    [
        ("hPa", "Pa", "", 1000, 1e5),
        ("mb", "Pa", "", 1000, 1e5),
        ("Pascals", "Pa", "", 5, 5),
        ("deg C", "K", "", 10, 283.15),
        ("g/kg", "kg kg-1", "", 5, 0.005),
        ("1", "kg kg-1", "", 0.005, 0.005),
        ("m.s-1", "m s-1", "", 3, 3),
        ("knots", "m s-1", "", 1, 1852 / 3600),
        ("J kg-1", "m2 s-2", "gravity", 7, 7),
        ("gpm", "m2 s-2", "gravity", 5500, 5500 * GRAVITY),
        ("mm", "m", "water", 3, 0.003),
        ("kg m**-2", "m", "water", 3, 0.003),
        ("Kg/m^2/s", "m", "water", 1e-4, 0.00216),
        ("mm/day", "m", "water", 4, 0.001),
    ],
)
def test_units(units, target, bridge, value, expected):
    scale, offset = conversion("x", units, target, bridge, 21600)
    assert value * scale + offset == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda ds: ds.assign(t850=ds.t850.copy(data=ds.t850.values - 273.15)),
            "t850 averages.*units",
        ),
        (
            lambda ds: ds.assign(z500=ds.z500.copy(data=ds.z500.values / GRAVITY)),
            "z500 averages.*units",
        ),
        (
            lambda ds: ds.assign(t850=ds.t850.where(ds.z500 < ds.z500.max(), 9999)),
            "t850 .*fill values",
        ),
        (lambda ds: ds.assign(t850=ds.t850.assign_attrs(units="m/s")), "t850 has the units 'm/s'"),
        (lambda ds: ds.assign(t850=ds.t850.assign_attrs(units="warmth")), "units 'warmth' of t850"),
        (lambda ds: ds.assign(T850=ds.t850), "t850, T850 each hold"),
        (lambda ds: ds.rename(t850="t"), "lacks t850.*No pressure level is stated for t"),
        (lambda ds: ds.expand_dims(scenario=2), "varies along scenario"),
        (lambda ds: ds.drop_vars("time"), "no time"),
        (lambda ds: ds.assign_coords(time=5.0), "not dates"),
        (lambda ds: ds.drop_vars("latitude"), "one latitude axis"),
        (
            lambda ds: ds.sel(latitude=slice(30, 70), longitude=slice(0, 45)),
            "regional.*30.9.*64x32 global",
        ),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(pair, tiny, change, message):
    with refuses(message):
        change(pair.isel(time=0)).defens.rollout(1, 1, model=tiny)


def test_a_quarter_degree_state_is_remapped_and_says_so(pair, tiny):
    state = pair.isel(time=0)
    axes = {"latitude": np.linspace(90, -90, 721), "longitude": np.arange(1440) / 4}
    wrapped = state.pad(longitude=(0, 1), mode="wrap").assign_coords(
        longitude=np.arange(65) * 5.625
    )
    fine = wrapped.sel(axes, method="nearest").assign_coords(axes)
    forecast = fine.defens.rollout(1, 1, model=tiny, perturber="none")
    assert "1440x721" in forecast.attrs["remapped"]
    expected = state.defens.rollout(1, 1, model=tiny, perturber="none")
    np.testing.assert_allclose(forecast["z500"], expected["z500"], atol=120)


@pytest.mark.parametrize(
    "coords",
    [
        {"time": -6, "step": 6},
        {"time": -6, "step": 6, "valid_time": 0},
        {"time": 0, "forecast_period": 6, "forecast_reference_time": -6},
    ],
)
def test_a_step_of_a_forecast_is_taken_at_its_valid_time(pair, tiny, coords):
    state = pair.isel(time=4)
    now, hours = state["time"].values, {k: np.timedelta64(v, "h") for k, v in coords.items()}
    timed = state.assign_coords({k: v + now if k.endswith("time") else v for k, v in hours.items()})
    assert timed.defens.perturb(1, model=tiny)["init"] == now


def test_levels_follow_the_input_or_the_option(sim, pair, tiny):
    def run(ds, **options):
        return ds.isel(time=0).defens.rollout(1, 1, seed=0, **options)

    assert list(run(sim, model=tiny)) == ["z500", "t850"]  # stacking would pad
    stacked = run(pair, model=tiny, levels="stack")
    assert stacked["geopotential"].sel(level=850).isnull().all()
    np.testing.assert_array_equal(
        stacked["temperature"].sel(level=850), run(pair, model=tiny)["t850"]
    )
    downward = sim.isel(level=[1, 0]).rename(level="plev", temperature="ta")
    own = run(downward, model="speedy")
    assert own["plev"].values.tolist() == [850, 500]
    np.testing.assert_array_equal(
        own["ta"].sel(plev=500), run(sim, model="speedy", levels="flat")["t500"]
    )


def test_a_scalar_level_stays_one(sim):
    ds = sim[["temperature", "surface_pressure"]].sel(level=850).isel(time=0)
    forecast = ds.defens.rollout(1, 1, forecaster=lambda ds: ds, perturber="none")
    assert set(forecast) == set(ds) and forecast["level"] == 850


@pytest.fixture
def hourly(sim):
    """Hourly rain that sums to the sample's second total, with the rest of that state."""
    state = sim.isel(time=1)
    hours = pd.date_range(end=state["time"].values, periods=8, freq="h")
    shares = xr.DataArray([9, 9, 0.1, 0.3, 0, 0.2, 0.15, 0.25], {"time": hours})
    ds = state.drop_vars(["time", "total_precipitation_6hr"]).expand_dims(time=hours)
    return ds.assign(
        tp=(state["total_precipitation_6hr"].drop_vars("time") * shares).assign_attrs(units="m")
    )


def test_hourly_totals_and_rates_are_summed(sim, hourly):
    def rain(ds, name):
        return ds.defens.rollout(1, 1, model="speedy", seed=0, variables=[name]).rename({name: "x"})

    expected = rain(sim.isel(time=1), "total_precipitation_6hr")
    assert_same(rain(hourly, "tp"), expected)
    rate = hourly.assign(
        pr=(hourly["tp"] * 1000 / 3600).assign_attrs(units="kg m-2 s-1")
    ).drop_vars("tp")
    assert_same(rain(rate, "pr") * 21.6, expected)
    with refuses("every value of the step"):
        hourly.defens.rollout(1, 1, model="speedy", init=hourly["time"][2])


def test_a_total_of_unknown_or_longer_period_warns(hourly):
    with pytest.warns(xdef.XdefWarning, match="states no period"):
        hourly.isel(time=-1).defens.rollout(1, 1, model="speedy")
    daily = (
        hourly[["tp"]].isel(time=[6, 7]).assign_coords(time=pd.date_range("2002-10-01", periods=2))
    )
    with pytest.warns(xdef.XdefWarning, match="24 h totals"):
        packed = Layout.infer(daily, 6 * HOUR).pack(daily, daily.indexes["time"])
    np.testing.assert_allclose(packed[:, 0], daily["tp"].transpose("time", ...) / 4, rtol=1e-6)


def test_daily_data_starts_a_forecast_and_scores_it(pair, tiny):
    daily = pair.sel(time=pair["time"].dt.hour == 12)
    scores = daily.defens.rollout(9, 2, model=tiny, init="2002-10-25").defens.score(daily)
    assert (scores["lead"] / np.timedelta64(1, "h")).values.tolist() == [24, 48]


def test_the_thirtieth_of_february(pair, tiny, tmp_path):
    dates = xr.date_range("2001-02-29", periods=12, freq="6h", calendar="360_day", use_cftime=True)
    ds = pair.isel(time=slice(12)).assign_coords(time=dates)
    forecast = ds.defens.rollout(4, 2, model=tiny, init=["2001-02-30"], store=tmp_path / "fc.zarr")
    assert str(forecast["valid_time"].values[0, -1]) == "2001-03-01 00:00:00"
    assert forecast.defens.score(ds).sizes["lead"] == 4
