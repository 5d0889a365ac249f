"""Every kind of result passes compliance-checker for the CF version that it claims."""

import warnings

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.files import T850, member, put, span

suite = pytest.importorskip("compliance_checker.suite")
MEDIUM = 2  # the weight of a warning. An error has 3
# CF recommends (time, level) last. A forecast has init first, and stations last.
DIMENSION_ORDER = "§2.4 Dimensions"


@pytest.fixture(scope="module")
def checker():
    """It uses the table of standard names that it is packaged with, and so no network."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of other checkers
        suite.CheckSuite.load_all_available_checkers()
    return suite.CheckSuite()


def failures(checker, path):
    """The errors and the warnings of the checker, as its command lists them by default."""
    with netCDF4.Dataset(path) as file:
        name = file.Conventions.replace("CF-", "cf:")
        results, crashes = checker.run_all(file, [name], skip_checks=[])[name]
    assert not crashes and len(results) > 5
    return {message for result in results for message in _messages(result)}


def _messages(result):
    score, out_of = result.value
    if score < out_of and result.weight >= MEDIUM and result.name != DIMENSION_ORDER:
        yield from (f"{result.name}: {message}" for message in result.msgs or ["failed"])
        for child in result.children:
            yield from _messages(child)


def stations(forecast):
    return forecast.defens.at([59.9, 69.6], [10.8, 18.9], names=["Oslo", "Tromsø"])


def reports():
    times = pd.date_range("2002-10-01", periods=8, freq="6h")
    table = pd.DataFrame({"time": times, "t2m (degC)": np.arange(8.0), "tp (mm)": 1.0})
    return table.assign(station="Oslo", lat=59.9, lon=10.8)


RESULTS = {
    "forecast": lambda fc, sim: fc,
    "one initial time": lambda fc, sim: fc.isel(init=0),
    "aggregate": lambda fc, sim: fc.defens.aggregate("12h", "max"),
    "sum": lambda fc, sim: fc[["total_precipitation_6hr"]].defens.aggregate("12h", "sum"),
    "wind speed": lambda fc, sim: fc.defens.derive("wind_speed"),
    "anomaly": lambda fc, sim: fc.defens.derive("anomaly", climatology=sim.mean("time")),
    "at stations": lambda fc, sim: stations(fc),
    "pooled": lambda fc, sim: xdef.pool([fc, fc]),
    "station reports": lambda fc, sim: xdef.open_stations(reports()),
    "scores": lambda fc, sim: fc[["temperature", "surface_pressure"]].defens.score(sim),
    "comparison": lambda fc, sim: fc[["temperature"]].defens.compare(
        fc.isel(member=0), sim, metrics="rmse"
    ),
    "reliability": lambda fc, sim: fc.defens.reliability("t850", sim, above=280),
    "regional scores": lambda fc, sim: fc[["temperature"]].defens.score(
        sim, region=["europe", "tropics"]
    ),
}


@pytest.mark.filterwarnings("ignore:The intervals rest on too few blocks")
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_that_is_saved_by_hand(checker, fc, sim, tmp_path, kind):
    result = RESULTS[kind](fc, sim)
    result.to_netcdf(path := tmp_path / "result.nc")
    assert failures(checker, path) == set()
    with xr.open_dataset(path, decode_timedelta=True) as saved:
        for name in result.indexes:
            np.testing.assert_array_equal(saved[name], result[name])


def test_a_stored_forecast_of_data_with_bare_axes(checker, pair, tmp_path):
    state = pair.isel(time=[0]).drop_attrs()
    state["t850"].attrs = {"standard_name": "air_temperature", "units": "K"}
    with state.defens.rollout(2, 2, model="starter", store=tmp_path / "fc.nc") as forecast:
        forecast.to_netcdf(tmp_path / "again.nc")
    assert (
        failures(checker, tmp_path / "fc.nc") == failures(checker, tmp_path / "again.nc") == set()
    )


def test_the_files_for_cdo(checker, fc, tmp_path):
    put(source := tmp_path / "in.grib2", 280, member(1), T850, step=6)
    put(source, 290, {"shortName": "2t"}, span(0, 6, "max", 1))
    run = fc.isel(init=0, member=[0])
    forecasts = [
        run,
        run.defens.aggregate("12h", "mean"),
        stations(run),
        xdef.open_forecast(source),
    ]
    for forecast in forecasts:
        (path,) = forecast.defens.to_cdo(tmp_path / "members", overwrite=True)
        assert failures(checker, path) == set()


def test_the_bounds_of_an_aggregate_survive_a_file(fc, tmp_path):
    fc[["temperature"]].isel(init=0).defens.aggregate("12h", "max").to_netcdf(tmp_path / "max.nc")
    path, _ = xdef.open_forecast(tmp_path / "max.nc").defens.to_cdo(tmp_path / "members")
    bounds = xr.load_dataset(path)["time_bounds"].dt.strftime("%dT%H").values.tolist()
    assert bounds == [["01T06", "01T18"]]


def test_the_check_can_fail(checker, fc, tmp_path):
    fc.drop_encoding().to_netcdf(tmp_path / "fc.nc")
    assert any("_FillValue" in message for message in failures(checker, tmp_path / "fc.nc"))
