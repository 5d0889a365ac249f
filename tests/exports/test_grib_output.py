"""GRIB forecasts as cfgrib and ecCodes read them."""

import cftime
import numpy as np
import pytest
import xarray as xr

import xdef
from tests.exports.forecasts import constant
from tests.files import RAIN, keys_of, put, span
from tests.helpers import GRAVITY, refuses
from xdef._conventions.variables import TABLE
from xdef._io import grib_export
from xdef._rollout.runner import Runner


def cfgrib(path, **keys):
    options = {"indexpath": "", "filter_by_keys": keys, "errors": "raise"}
    return xr.load_dataset(path, engine="cfgrib", backend_kwargs=options, decode_timedelta=True)


@pytest.fixture
def one(fc):
    return fc.isel(init=[0], member=[0], lead=[0])


def assert_within_24_bits(found, expected):
    """Simple packing rounds to 2**-24 of a field's range, and the result to a float32."""
    tolerance = 2.0**-24 * float(expected.max() - expected.min())
    np.testing.assert_allclose(found, expected, rtol=2e-7, atol=tolerance)


def test_a_stored_forecast_is_rounded_to_24_bits(sim, fc, request_options, tmp_path, monkeypatch):
    monkeypatch.setattr(grib_export, "_BLOCK_BYTES", 4 * 12 * 4 * 2048)  # two leads at once
    path = tmp_path / "fc.GRIB2"
    returned = sim.defens.rollout(**request_options, control=True, store=path)
    assert list(tmp_path.iterdir()) == [path] and returned.attrs == fc.attrs
    xr.testing.assert_equal(returned.coords.to_dataset(), fc.coords.to_dataset())
    for name in fc:
        assert_within_24_bits(returned[name], fc[name])
    assert returned["total_precipitation_6hr"].min() == 0
    keys = ("packingType", "bitsPerValue", "tablesVersion")
    assert set(keys_of(path, *keys)) == {("grid_simple", 24, 34)}
    found = cfgrib(path, shortName="t").sortby(["latitude", "isobaricInhPa"])["t"]
    np.testing.assert_array_equal(found.transpose("time", "number", ...), returned["temperature"])


def test_cfgrib_reads_ieee_packing_to_the_bit(fc, tmp_path):
    with pytest.warns(xdef.XdefWarning, match="Panoply"):
        fc.defens.to_grib(path := tmp_path / "fc.grib2", packing="ieee")
    aloft, ground = cfgrib(path, typeOfLevel="isobaricInhPa"), cfgrib(path, typeOfLevel="surface")
    found = xr.merge([aloft, ground], compat="equals").sortby(["latitude", "isobaricInhPa"])
    found = found.transpose("time", "number", ...)
    for theirs, ours in {
        **{"time": "init", "number": "member", "step": "lead", "valid_time": "valid_time"},
        **{"isobaricInhPa": "level", "latitude": "latitude", "longitude": "longitude"},
        **{"z": "geopotential", "t": "temperature", "q": "specific_humidity"},
        **{"u": "u_component_of_wind", "v": "v_component_of_wind", "sp": "surface_pressure"},
    }.items():
        np.testing.assert_array_equal(found[theirs], fc[ours])
    assert found["tp"].attrs["units"] == "kg m**-2"
    np.testing.assert_allclose(found["tp"], 1000 * fc["total_precipitation_6hr"], rtol=2e-7)
    rows = keys_of(path, "shortName", "stepRange", "number", "typeOfEnsembleForecast")
    assert [row[1] for row in rows if row[0] == "tp"][:6:2] == ["0-6", "6-12", "12-18"]
    assert {row[2:] for row in rows} == {(0, 5), (5, 6)}


def test_a_grib_export_opens_as_the_forecast_again(fc, tmp_path):
    fc.defens.to_grib(tmp_path / "fc.grib2")
    found = xdef.open_forecast(tmp_path / "fc.grib2").sortby(["latitude", "isobaricInhPa"])
    np.testing.assert_array_equal(found["valid_time"], fc["valid_time"])
    assert_within_24_bits(found["t"], fc["temperature"])
    assert_within_24_bits(found["tp"], 1000 * fc["total_precipitation_6hr"])


def test_a_grib_store_is_reopened_or_overwritten_as_others_are(pair, tmp_path, monkeypatch):
    options = {"steps": 1, "members": 2, "model": "starter", "store": tmp_path / "fc.grb2"}
    first = pair.defens.rollout(**options).load()
    with monkeypatch.context() as patch:
        patch.delattr(Runner, "fill")
        xr.testing.assert_identical(pair.defens.rollout(**options), first)
        with refuses("different request", FileExistsError):
            pair.defens.rollout(**options, guidance=0.3)
    assert pair.defens.rollout(**options, seed=5, overwrite=True).attrs["seed"] == 5
    (path := options["store"]).write_bytes(path.read_bytes()[:-9])
    with refuses("truncated"):
        pair.defens.rollout(**options)
    path.write_bytes(b"GRIB of someone else's")
    with refuses("left alone", FileExistsError):
        pair.defens.rollout(**options, overwrite=True)
    with refuses("exists", FileExistsError):
        first.defens.to_grib(path, overwrite=True)


def test_units_levels_and_gaps(one, tmp_path):
    warmth = one["temperature"].sel(level=850, drop=True)
    sea = warmth.where(one["latitude"] > 0)
    made = xr.Dataset(
        {
            "z500": (one["geopotential"].sel(level=500, drop=True) / GRAVITY).assign_attrs(
                units="m"
            ),
            "t2m": (warmth - 273.15).assign_attrs(units="degC"),
            "u100m": warmth.assign_attrs(units="m/s"),
            "t_0.4hpa": warmth,
            "sst": sea,
            "t925": warmth * np.nan,
        }
    )
    made.defens.to_grib(path := tmp_path / "fc.grib2")
    for keys, expected in (
        ({"shortName": "gh", "level": 500}, made["z500"]),
        ({"shortName": "2t"}, warmth),
        ({"typeOfLevel": "heightAboveGround", "level": 100}, warmth),
        ({"typeOfLevel": "isobaricInPa", "level": 40}, warmth),
        ({"shortName": "sst"}, sea),
        ({"level": 925}, made["t925"]),
    ):
        (found,) = cfgrib(path, **keys).values()
        np.testing.assert_allclose(found[::-1], expected.squeeze(), rtol=1e-6)
    xr.testing.assert_allclose(grib_export.GribForecast(made).read(path), made, atol=1e-4)


@pytest.mark.parametrize("row", [row for row in TABLE if row.grib], ids=lambda row: row.name)
def test_every_variable_of_the_table_is_written_in_wmo_units(row, tmp_path):
    """With no stated units, a variable is in those of the table."""
    name, value = row.name, 250.0 if row.units == "K" else 5.0 if row.units == "%" else 0.5
    has_period = row.accumulated or row.statistic
    made = constant(**{name: (value, None, {"accumulation_period": "6h"} if has_period else {})})
    made = made.expand_dims(level=[500], axis=3) if row.kind == "upper" else made
    made.defens.to_grib(path := tmp_path / "fc.grib2")
    (short_name, units, step_type, found), *_ = keys_of(
        path, "shortName", "units", "stepType", "average"
    )
    factor = {("m", "kg m**-2"): 1000, ("1", "%"): 100}.get((row.units, units), 1)
    assert found == pytest.approx(factor * value)
    if factor == 1 and row.units not in ("1", "degree"):
        assert units.replace("**", "") == row.units
    if row.statistic:
        assert step_type == row.statistic[0][:3]
    else:
        assert short_name in (row.grib, f"100{row.grib}")  # older ecCodes calls u at 100 m "100u"
        assert step_type == ("accum" if row.accumulated else "instant")


SIX_HOURS = {"accumulation_period": "6h"}


@pytest.mark.parametrize(
    ("name", "variable", "expected"),
    [
        ("sd", (0.1, "m of water equivalent"), ("sd", "kg m**-2", 100)),
        ("snow_depth", (100, "mm"), ("sd", "kg m**-2", 100)),
        ("weasd", (100, None), ("sd", "kg m**-2", 100)),
        ("sde", (30, "cm"), ("sde", "m", 0.3)),
        ("sd", (0.3, "m", {"standard_name": "surface_snow_thickness"}), ("sde", "m", 0.3)),
        ("sf", (2, "mm", SIX_HOURS), ("sf", "kg m**-2", 2)),
        ("prsn", (1e-4, None, SIX_HOURS), ("sf", "kg m**-2", 2.16)),
        ("total_precipitation_6hr", (0.002, None), ("tp", "kg m**-2", 2)),
        ("pr", (1e-4, "kg m-2 s-1", SIX_HOURS), ("tp", "kg m**-2", 2.16)),
        ("rsds", (100, "W m-2", SIX_HOURS), ("ssrd", "J m**-2", 2.16e6)),
        ("tcc", (40, None), ("tcc", "%", 40)),
        ("siconc", (40, "%"), ("ci", "(0 - 1)", 0.4)),
        ("sst", (15, None), ("sst", "K", 288.15)),
    ],
)
def test_units_are_converted(tmp_path, name, variable, expected):
    constant(**{name: variable}).defens.to_grib(path := tmp_path / "fc.grib2")
    assert set(keys_of(path, "shortName", "units")) == {expected[:2]}
    np.testing.assert_allclose(keys_of(path, "average"), expected[2], rtol=1e-6)


def test_a_store_comes_back_in_the_units_that_went_in(tmp_path):
    values = {"sd": (0.1, None), "tcc": (0.4, None), "hcc": (40, None), "sst": (15, None)}
    state = constant(**values, pr=(1e-4, "kg m-2 s-1", SIX_HOURS))
    state = state.isel(member=0, lead=0, drop=True).drop_vars("valid_time").rename(init="time")
    options = {"forecaster": lambda ds: ds, "perturber": "none", "store": tmp_path / "fc.grib2"}
    for _ in ("written", "reopened"):
        found = state.defens.rollout(1, 1, **options)
        for name in state:
            np.testing.assert_allclose(found[name], state[name].max(), rtol=1e-5)
    expected = {"sd": 100, "tcc": 40, "hcc": 40, "sst": 288.15, "tp": 2.16}
    assert dict(keys_of(options["store"], "shortName", "average")) == pytest.approx(expected)


@pytest.mark.parametrize(
    "values", [[0, 1e-42], [-3e38, 3e38], [5, np.nan], [np.inf, 1, 2]], ids=str
)
def test_simple_packing_of_awkward_values(tmp_path, values):
    made = constant(blh=(0, "m"))
    made["blh"].values[:] = np.resize(np.array(values, "float32"), made["blh"].shape)
    made.defens.to_grib(path := tmp_path / "fc.grib2")
    found = xdef.open_forecast(path)["blh"].sortby("latitude")
    expected = made["blh"].where(np.isfinite(made["blh"])).squeeze("init")
    np.testing.assert_allclose(found, expected, rtol=2e-7, atol=1e-37)


@pytest.mark.parametrize(("method", "step_type"), [("mean", "avg"), ("max", "max"), ("min", "min")])
def test_an_aggregate_keeps_its_statistic_and_window(tmp_path, method, step_type):
    made = constant(range(6, 49, 6), t2m=(0, "K"), u10=(0, "m/s"), t850=(0, "K"))
    made = made.map(lambda array: array.copy(data=array + np.arange(280, 288)[:, None, None]))
    made.defens.aggregate("24h", method).defens.to_grib(path := tmp_path / "fc.grib2")
    first = {"mean": 281.5, "max": 283, "min": 280}[method]
    assert set(keys_of(path, "stepType", "stepRange", "timeIncrement", "average")) == {
        (step_type, "0-24", 360, first),
        (step_type, "24-48", 360, first + 4),
    }
    assert {level for (level,) in keys_of(path, "level")} == {2, 10, 850}


def test_another_centres_intervals_are_kept(tmp_path):
    for start, end in ((0, 3), (3, 6), (6, 12)):
        put(
            source := tmp_path / "in.grib2", 290 + end, {"shortName": "2t"}, span(start, end, "max")
        )
        put(source, end, RAIN, span(0, end))
    xdef.open_forecast(source).defens.to_grib(path := tmp_path / "out.grib2")
    rows = keys_of(path, "stepType", "stepRange", "average", "numberOfMissing")
    assert [row[1:3] for row in rows if row[0] == "max"] == [
        ("0-3", 293),
        ("3-6", 296),
        ("6-12", 302),
    ]
    totals = [(row[1].split("-"), row[2]) for row in rows if row[0] == "accum" and not row[3]]
    assert totals and all(int(end) - int(start) == total for (start, end), total in totals)
    assert set(keys_of(path, "productDefinitionTemplateNumber")) == {(8,)}


def test_constants_are_left_out_with_a_warning(tmp_path):
    made = constant(t2m=(280, "K"))
    made["lsm"] = xr.ones_like(made["latitude"] * made["longitude"])
    with pytest.warns(xdef.XdefWarning, match="leaves out the constants: lsm"):
        made.defens.to_grib(path := tmp_path / "fc.grib2")
    assert set(keys_of(path, "shortName")) == {("2t",)}


def test_grids(era5, one, tmp_path):
    gaussian = one[["temperature"]].assign_coords(latitude=np.sort(era5["latitude"].values))
    west = one[["temperature"]].assign_coords(longitude=(one["longitude"] + 180) % 360 - 180)
    europe = west.sortby("longitude").sel(longitude=slice(-20, 30), latitude=slice(30, 70))
    for name, made in (("regular_gg", gaussian), ("regular_ll", europe.transpose())):
        made.defens.to_grib(path := tmp_path / name)
        found = cfgrib(path, level=850)["t"].sortby("latitude")
        assert found.attrs["GRIB_gridType"] == name
        expected = made["temperature"].sel(level=850).squeeze().transpose(*found.dims)
        assert_within_24_bits(found, expected)
        np.testing.assert_allclose(found["latitude"], expected["latitude"], atol=1e-4)
        np.testing.assert_allclose(found["longitude"] % 360, expected["longitude"] % 360)


def test_large_ensembles_minutes_and_lead_zero(fc, tmp_path, monkeypatch):
    monkeypatch.setattr(grib_export, "_BLOCK_BYTES", 1)
    rain = fc[["total_precipitation_6hr", "surface_pressure"]].isel(init=1)
    leads = np.array([0, 90, 600 * 60], "m8[m]").astype("m8[ns]")
    rain = rain.assign_coords(member=[255, 70_000], lead=leads)
    with pytest.warns(xdef.XdefWarning, match="cdo 2.1, GDAL"):
        rain.assign_coords(valid_time=rain["init"] + rain["lead"]).defens.to_grib(
            path := tmp_path / "fc"
        )
    rows = keys_of(path, "number", "validityDate", "validityTime")
    valid = [(20021030, 1800), (20021030, 1930), (20021124, 1800)]
    assert rows == [(number, *when) for when in valid for number in (255, 70_000) for _ in rain]


def test_what_grib_cannot_hold_is_refused_before_any_work(pair, fc, one, tmp_path, monkeypatch):
    warmth, rain = fc[["temperature"]], fc[["total_precipitation_6hr"]]
    usual = warmth.isel(init=0, member=0, lead=0, drop=True)
    for made, message in (
        (one.rename(temperature="mine"), "no GRIB 2 code for mine"),
        (warmth.defens.aggregate("12h", "sum"), "no GRIB 2 code for temperature.* a sum"),
        (rain.defens.aggregate("12h", "max"), "no GRIB 2 code for total_prec.* not a single"),
        (warmth.defens.aggregate("6h", "max").defens.aggregate("12h", "mean"), "not a single"),
        (constant(t2m=(300, "K", {"cell_methods": "time: maximum"})), "period that is not stated"),
        (constant(t2m=(300, "K", {"cell_methods": "time: median"})), "t2m, which is not a single"),
        (constant(t2m_max=(300, "K")), "named as a statistic"),
        (constant(t2m=(2, "K", {"GRIB_product": "spread"})), "the spread of an ensemble"),
        (constant(t2m=(280, "K"), tas=(280, "K")), "t2m and tas hold the same field"),
        (constant(t2m=(2, "K", {"cell_methods": "realization: variance"})), "the variance of an"),
        (constant(tcc=(0.5, "1", {"long_name": "probability of tcc > 0.9"})), "a probability"),
        (constant(sde=(30, "kg m-2")), "sde has the units"),
        (warmth.quantile(0.9, "member", keep_attrs=True), "quantile"),
        (warmth.defens.at([50], [10]), "at stations"),
        (warmth.defens.derive("anomaly", climatology=usual), "no GRIB 2 code"),
        (one.isel(latitude=[0, 1, 5]), "evenly spaced or global Gaussian"),
        (one.isel(longitude=[0, 1, 3]), "evenly spaced longitudes"),
    ):
        with refuses(message):
            made.defens.to_grib(tmp_path / "fc.grib2")
    with refuses("Unknown packing 'ccsds'"):
        one.defens.to_grib(tmp_path / "fc.grib2", packing="ccsds")
    monkeypatch.delattr(Runner, "fill")
    state = pair.isel(time=[0]).assign_coords(time=[cftime.DatetimeNoLeap(2000, 2, 28)])
    with refuses("no noleap calendar"):
        state.defens.rollout(1, 1, model="starter", store=tmp_path / "fc.grib2")
    assert not any(tmp_path.iterdir())
