"""Figures of forecasts as they come, and of what is made from them."""

import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from tests.plots.drawn import as_truth, cell, curve, fill, forecast

LAYOUTS = {
    "WeatherBench 2": lambda fc: fc.defens.to_weatherbench(),
    "climpred": lambda fc: fc.defens.to_climpred(),
    "cfgrib": lambda fc: fc.rename(member="number", lead="step", init="time"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_is_drawn_alike(warm, layout):
    plot = LAYOUTS[layout](warm).defens.plot
    figure = plot.summary("t2m", lead=6, cells=True)
    assert [cell(axes, 0, 15) for axes in figure.axes[:2]] == pytest.approx([6, 2], abs=1e-4)
    assert "valid 2020-01-01 06:00 UTC (+6 h)" in figure.get_suptitle()
    rmse = curve(plot.scores("t2m", truth=as_truth(warm)).axes[0], "RMSE")
    assert rmse == pytest.approx([2, 2], abs=1e-4)


def test_a_grib_ensemble(shared_data):
    path = shared_data / "formats" / "era5_ensemble.grib"
    raw = xr.open_dataset(path, engine="cfgrib", indexpath="", decode_timedelta=True)
    members = raw["z"].isel(time=0).sel(isobaricInhPa=500, latitude=51, longitude=9) / 98.0665
    members = members.values
    for ds in (raw, xdef.open_forecast(path)):
        drawn = [cell(axes, 9, 51) for axes in ds.defens.plot.summary("z500", cells=True).axes[:2]]
        assert drawn == pytest.approx([members.mean(), members.std(ddof=1)], abs=1e-3)


def test_an_anomaly_takes_no_offset_and_is_centred(warm):
    usual = as_truth(warm).isel(time=0, drop=True)
    anomaly = warm.defens.derive("anomaly", climatology=usual)
    figure = anomaly.defens.plot.summary(truth=as_truth(warm), cells=True, units="degF")
    mean, truth = figure.axes[:2]
    assert (cell(mean, 0, 15), cell(truth, 0, 15)) == pytest.approx((5.4, 1.8), abs=1e-3)
    assert fill(mean).norm.vmin == -fill(mean).norm.vmax and "anomaly" in figure.get_suptitle()


def test_totals_over_a_window():
    rain = forecast("tp", "m", lambda member, step, *_: step / 1000, accumulation_period="6h")
    figure = rain.defens.aggregate("12h", "sum").defens.plot.summary(panels="mean", cells=True)
    assert cell(figure.axes[0], 0, 15) == pytest.approx(3)
    assert figure.get_suptitle().count("12 h") == 2  # the period and the lead


def test_stations_as_the_forecast_or_as_the_truth(warm):
    places = {"latitude": [45, 15], "longitude": [90, 0], "names": ["Altai", "Gao"]}
    at_stations = warm.defens.at(**places)
    for fc, truth in [(at_stations, as_truth(warm)), (warm, as_truth(at_stations))]:
        axes = fc.defens.plot.plume(latitude=15.1, longitude=0, truth=truth).axes[0]
        drawn = [curve(axes, "Ensemble mean"), curve(axes, "Truth")]
        np.testing.assert_allclose(drawn, [[6, 7], [4, 5]], atol=1e-4)
        assert "station Gao" in axes.get_title()
        with refuses("a map needs one on a grid"):
            fc.defens.plot.summary(truth=truth)
        with refuses("No station is near"):
            fc.defens.plot.plume(latitude=0, longitude=0, truth=truth)


def test_detail_that_the_truth_lacks_is_no_error():
    fine = {"latitude": np.arange(-82.5, 90, 15), "longitude": np.arange(-7.5, 350, 15)}
    striped = forecast(
        "t2m", "K", lambda m, s, north, east: 281 + 5 * (east % 30 > 15) - 2.5, **fine
    )
    truth = as_truth(forecast("t2m", "K", lambda *_: 280))
    axes = striped.defens.plot.member_rmse(truth=truth).axes[0]
    assert curve(axes, "Ensemble mean") == pytest.approx([1, 1], abs=1e-3)
