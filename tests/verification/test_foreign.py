"""Forecasts in other people's layouts score as ours do."""

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from tests.verification import made_up
from tests.verification.made_up import assert_close, crps, mean, observed

TRUTH = made_up.weather(["t2m", "tp"])
FC = made_up.forecast(TRUTH)
EXPECTED = {name: mean(crps(FC[name], observed(TRUTH, FC)[name])) for name in FC}


def bare(ds):
    ds = ds.drop_vars("valid_time").drop_attrs(deep=False)
    return ds.assign(tp=ds["tp"].drop_attrs(deep=False).assign_attrs(units="m"))


def weatherbench(member):
    names = {"init": "time", "lead": "prediction_timedelta", "member": member}
    return bare(FC).rename(names).transpose(..., "longitude", "latitude")


def climpred(units, per_hour):
    return bare(FC).assign_coords(lead=("lead", np.arange(6, 25, 6) * per_hour, {"units": units}))


def cf_run():
    first = bare(FC).isel(init=0).assign_coords(time=FC["valid_time"].variable[0])
    return first.swap_dims(lead="time").drop_vars("lead").rename(init="forecast_reference_time")


LAYOUTS = {
    "number": FC.rename(member="number"),
    "realization": FC.rename(member="realization"),
    "cfgrib": FC.rename(init="time", lead="step", member="number").transpose("number", ...),
    "weatherbench": weatherbench("realization"),
    "weatherbench's ENS": weatherbench("number"),
    "climpred": climpred("hours", 1),
    "climpred in days": climpred("days", 1 / 24),
    "earth2studio": bare(FC).rename(
        init="time", lead="lead_time", member="ensemble", latitude="lat", longitude="lon"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_scores_as_numpy_does(layout):
    scores = LAYOUTS[layout].defens.score(TRUTH, metrics="crps")
    assert scores.attrs["members"] == 5 and scores["count"].values.tolist() == [2] * 4
    for name in FC:
        assert_close(scores[name], EXPECTED[name])


@pytest.mark.parametrize("layout", ["cfgrib", "weatherbench", "climpred"])
def test_files_open_in_the_layout_of_a_rollout(layout, tmp_path):
    LAYOUTS[layout].to_netcdf(tmp_path / "fc.nc")
    opened = xdef.open_forecast(tmp_path / "fc.nc")
    assert opened["t2m"].chunks
    xr.testing.assert_equal(opened["t2m"], FC["t2m"])


def test_single_runs_and_files_of_one_run_each(tmp_path):
    for index in (0, 1):
        LAYOUTS["cfgrib"].isel(time=index).to_netcdf(tmp_path / f"{index}.nc")
    assert_close(
        xdef.open_forecast(tmp_path).defens.score(TRUTH, metrics="crps")["t2m"], EXPECTED["t2m"]
    )
    first = FC.isel(init=0)
    for run in (xdef.open_forecast(tmp_path / "0.nc"), xdef.open_forecast(cf_run())):
        xr.testing.assert_equal(run["t2m"], first["t2m"])
    alone = LAYOUTS["cfgrib"].isel(time=0, number=3).defens.score(TRUTH, metrics="crps")
    assert_close(alone["t2m"], mean(abs(first.isel(member=3) - observed(TRUTH, first))["t2m"]))


def test_earth2studios_array_of_variables():
    stacked = LAYOUTS["earth2studio"][["t2m"]].to_dataarray("variable").drop_attrs(deep=False)
    assert_close(
        xdef.open_forecast(stacked).defens.score(TRUTH, metrics="crps")["t2m"], EXPECTED["t2m"]
    )


def test_each_of_weatherbenchs_totals_is_scored_over_its_own_period():
    theirs = weatherbench("number")[["tp"]]
    daily = theirs["tp"].rolling(prediction_timedelta=4).sum()
    theirs = theirs.rename(tp="total_precipitation_6hr").assign(
        total_precipitation_24hr=daily,
        total_precipitation=theirs["tp"].cumsum("prediction_timedelta"),
    )
    scores = theirs.defens.score(TRUTH, metrics="crps")
    assert_close(scores["total_precipitation_6hr"], EXPECTED["tp"])
    sums = (ds["tp"].sum("lead") for ds in (FC, observed(TRUTH, FC)))
    assert_close(scores["total_precipitation_24hr"][0, -1], mean(crps(*sums)))


def write_grib(path):
    """As ECMWF does: north first, and with rain that runs through the forecast."""
    grid = {
        "Ni": 12,
        "Nj": 6,
        "iDirectionIncrementInDegrees": 30,
        "jDirectionIncrementInDegrees": 30,
    }
    grid |= {"latitudeOfFirstGridPointInDegrees": 75, "latitudeOfLastGridPointInDegrees": -75}
    grid |= {"longitudeOfFirstGridPointInDegrees": 0, "longitudeOfLastGridPointInDegrees": 330}
    fields = {"2t": FC["t2m"].values, "tp": FC["tp"].values.astype(float).cumsum(2)}
    with path.open("wb") as file:
        for name, values in fields.items():
            for init, member, step in np.ndindex(values.shape[:3]):
                keys = {"dataDate": 20210301 + init, "dataTime": 0, "bitsPerValue": 24}
                keys["productDefinitionTemplateNumber"] = 11 if name == "tp" else 1
                keys |= {"perturbationNumber": member, "shortName": name}
                keys["stepRange"] = "0-" * (name == "tp") + str(6 * step + 6)
                handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
                for key, value in (grid | keys).items():
                    eccodes.codes_set(handle, key, value)
                eccodes.codes_set_values(
                    handle, values[init, member, step, ::-1].ravel().astype(float)
                )
                eccodes.codes_write(handle, file)
                eccodes.codes_release(handle)


def test_a_grib_ensemble_of_two_runs_with_running_totals(tmp_path):
    write_grib(path := tmp_path / "ens.grib2")
    options = {"engine": "cfgrib", "indexpath": "", "decode_timedelta": True}
    for ens in (xdef.open_forecast(path), xr.open_dataset(path, **options)):
        scores = ens.defens.score(TRUTH, metrics="crps")
        for name in FC:
            assert_close(scores[name], EXPECTED[name], rtol=1e-3)


def test_era5s_ensemble_scores_as_numpy_does(shared_data):
    path = shared_data / "formats" / "era5_ensemble.grib"
    theirs = xr.load_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True)
    truth = theirs.isel(number=0, drop=True)
    edges = np.deg2rad((theirs["latitude"].values + np.array([[1.5], [-1.5]])).clip(-90, 90))
    area = xr.DataArray(np.sin(edges[0]) - np.sin(edges[1]), dims="latitude")
    opened = xdef.open_forecast(path).isel(member=slice(1, None))
    for ens in (opened, theirs.isel(number=slice(1, None))):
        scores = ens.defens.score(truth, metrics="fair_crps")
        assert scores["lead"].values.tolist() == [0] and scores["count"] == theirs.sizes["time"]
        for name in theirs:
            points = crps(theirs[name][1:].rename(number="member"), truth[name], fair=True)
            expected = points.weighted(area).mean(["time", *made_up.SPACE])
            assert_close(scores[name].sel(isobaricInhPa=expected["isobaricInhPa"]), expected)


def test_the_catalogs_ifs_entries_serve_as_baselines(tmp_path, monkeypatch):
    monkeypatch.setenv("XDEF_WEATHERBENCH2", str(tmp_path))
    ens = weatherbench("number").rename(t2m="2m_temperature", tp="total_precipitation_6hr")
    stores = {
        "ifs_ens/2018-2022-64x32_equiangular_conservative.zarr": ens,
        "hres/2016-2022-0012-64x32_equiangular_conservative.zarr": ens.isel(number=0, drop=True),
    }
    for path, ds in stores.items():
        ds.to_zarr(tmp_path / path, zarr_format=2)
    with pytest.warns(xdef.XdefWarning, match="too few blocks"):
        same, run = (
            FC.defens.compare(f"weatherbench2-{name}", TRUTH, metrics="crps")
            for name in ("ens", "hres")
        )
    errors = abs(FC.isel(member=0) - observed(TRUTH, FC))
    for name in FC:
        assert_close(same[name].sel(statistic="ratio"), np.ones(4))
        assert_close(run[name].sel(statistic="ratio"), EXPECTED[name] / mean(errors[name]))


def test_weatherbenchs_members_can_be_called_number():
    theirs = FC.defens.to_weatherbench("number")
    assert theirs["2m_temperature"].dims[:3] == ("time", "number", "prediction_timedelta")
    assert_close(theirs.defens.score(TRUTH, metrics="crps")["2m_temperature"], EXPECTED["t2m"])


def test_mistakes():
    with refuses("not a forecast"):
        xdef.open_forecast(TRUTH)
    with refuses("lead is in months"):
        xdef.open_forecast(climpred("months", 1))
    weekly = xdef.open_forecast(climpred("weeks", 1 / 6)[["t2m"]])
    assert weekly["lead"][0] == pd.Timedelta("7D")
    with pytest.warns(xdef.XdefWarning, match="Each entry of run is scored as a forecast"):
        FC.rename(member="run").defens.score(TRUTH)
