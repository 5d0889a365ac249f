import numpy as np
import pytest
import xarray as xr

from tests.helpers import refuses
from tests.plots.drawn import as_truth, band, curve, forecast


def test_the_plume_is_at_the_nearest_point(fc, sim):
    axes = fc.defens.plot.plume("sp", latitude=50, longitude=-5, truth=sim).axes[0]
    point = {"latitude": 47.8125, "longitude": 354.375}
    members = fc["surface_pressure"].sel(point)[0].astype(float) / 100
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines[:3]], members)
    np.testing.assert_allclose(curve(axes, "Ensemble mean"), members.mean("member"))
    truth = sim["surface_pressure"].sel(point)[1:4] / 100
    np.testing.assert_allclose(curve(axes, "Truth"), truth, rtol=1e-6)
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), fc["valid_time"][0])
    assert "47.81°N 5.62°W" in axes.get_title()
    with refuses("outside the grid"):
        fc.defens.plot.plume("t850", latitude=99, longitude=0)


def test_the_bands_are_quantiles():
    fc = forecast("cost", "EUR", lambda member, step, *_: member * step, members=21)
    axes = fc.defens.plot.plume(latitude=0, longitude=0).axes[0]
    bands = {each.get_label(): band(each).tolist() for each in axes.collections}
    assert bands == {"10 to 90%": [[2, 4], [18, 36]], "25 to 75%": [[5, 10], [15, 30]]}


def test_the_axis_has_the_dates_of_any_calendar(warm):
    init = xr.date_range("2001-02-29", periods=1, calendar="360_day", use_cftime=True)[0]
    lead = warm["lead"] * 4
    valid = ("lead", [init + each for each in lead.to_index().to_pytimedelta()])
    for fc, day in [
        (warm.assign_coords(lead=lead, valid_time=("lead", (warm.init + lead).data)), "03 Jan"),
        (warm.assign_coords(init=init, lead=lead, valid_time=valid), "30 Feb\n12:00"),
    ]:
        axes = fc.defens.plot.plume(latitude=0, longitude=0).axes[0]
        axes.figure.draw_without_rendering()
        assert day in [label.get_text() for label in axes.get_xticklabels()]


def test_the_domain_average_weighs_by_area_within_the_region():
    fc = forecast("t2m", "degC", lambda member, step, north, east: step * (abs(north) < 30))
    whole = fc.defens.plot.domain_average(truth=as_truth(fc)).axes[0]
    np.testing.assert_allclose([curve(whole, "Ensemble"), curve(whole, "Truth")], [[0.5, 1]] * 2)
    tropics = fc.defens.plot.domain_average(region="tropics").axes[0]
    assert curve(tropics, "Ensemble") == pytest.approx([1, 2]) and "Tropics" in tropics.get_title()


def test_a_meteogram_has_a_panel_for_each_field(fc):
    place = {"latitude": 2.8125, "longitude": 90}
    figure = fc.defens.plot.meteogram(["temperature", "tp"], units={"t500": "K"}, **place)
    mean = fc.sel(place).isel(init=0).astype(float).mean("member")
    rain = next(array for name, array in mean.items() if "precipitation" in name)
    expected = {
        ("Temperature at 500 hPa", "K"): mean["temperature"].sel(level=500),
        ("Temperature at 850 hPa", "°C"): mean["temperature"].sel(level=850) - 273.15,
        ("Total precipitation in 6 h", "mm"): 1000 * rain,
    }
    assert [(axes.get_title(), axes.get_ylabel()) for axes in figure.axes] == list(expected)
    for axes, values in zip(figure.axes, expected.values(), strict=True):
        np.testing.assert_allclose(curve(axes, "Ensemble mean"), values)
