"""Units, levels and words."""

import io

import numpy as np
import pytest

from tests.helpers import refuses
from tests.plots.drawn import as_truth, cell, colour, contours, curve, fill, forecast, reads, texts
from xdef._plots.page import format_units

SIX_HOURS = {"accumulation_period": "6h"}


@pytest.mark.parametrize(
    ("name", "stated", "value", "asked", "shown", "symbol", "attrs"),
    [
        ("msl", "Pa", 101300, None, 1013, "hPa", {}),
        ("msl", "mb", 1013, None, 1013, "hPa", {}),
        ("msl", None, 101300, None, 1013, "hPa", {}),
        ("msl", None, 1013, None, 1013, "", {}),
        ("msl", "Pa", 101300, "kPa", 101.3, "kPa", {}),
        ("z500", "m**2 s**-2", 9.80665 * 5520, None, 552, "dam", {}),
        ("z500", "gpm", 5520, None, 552, "dam", {}),
        ("z500", "m", 1000, "m2 s-2", 9806.65, "m² s⁻²", {}),
        ("t2m", "K", 283.15, None, 10, "°C", {}),
        ("t2m", "degC", 10, "degF", 50, "°F", {}),
        ("t2m", "K", 1.5, None, 1.5, "°C", {}),  # a difference that kept its attributes
        ("tp", "m", 0.003, None, 3, "mm", SIX_HOURS),
        ("tp", "kg m-2", 3, None, 3, "mm", {}),
        ("pr", "kg m-2 s-1", 1 / 3600, None, 6, "mm", SIX_HOURS),
        ("pr", "kg m-2 s-1", 1 / 3600, "mm/h", 1, "mm/h", SIX_HOURS),
        ("tp", "mm", 25.4, "inch", 1, "inch", {}),
        ("q850", "kg kg-1", 0.004, None, 4, "g kg⁻¹", {}),
        ("u10", "m s-1", 1852 / 3600, "knots", 1, "knots", {}),
        ("brightness_temperature", "counts", 7, None, 7, "counts", {}),
    ],
)
def test_units(name, stated, value, asked, shown, symbol, attrs):
    fc = forecast(name, stated, lambda *_: value, **attrs)
    panel, bar = fc.defens.plot.summary(panels="mean", units=asked, cells=True).axes
    assert cell(panel, 0, 15) == pytest.approx(shown) and bar.get_ylabel() == symbol


def test_differences_take_the_scale_of_the_units_and_not_their_offset(warm):
    options = {"truth": as_truth(warm), "units": "degF"}
    error, spread = warm.defens.plot.summary(cells=True, **options).axes[2:4]
    assert (cell(error, 0, 15), cell(spread, 0, 15)) == pytest.approx((3.6, 3.6), abs=1e-4)
    rmse = curve(warm.defens.plot.scores(**options).axes[0], "RMSE")
    np.testing.assert_allclose(rmse, 3.6, atol=1e-4)


def test_isobars_are_labelled_every_four_hectopascals(pressure):
    axes = pressure.defens.plot.summary(panels="mean").axes[0]
    (isobars,) = contours(axes)
    assert 1000 in isobars.levels and set(np.diff(isobars.levels)) == {4}
    labels = [label for label in axes.texts if label.get_visible()]
    assert len(labels) > 4
    for label in labels:
        assert float(label.get_text()) == pytest.approx(960 + label.get_position()[1], abs=0.05)


def test_heights_have_the_usual_contours(fc):
    figure = fc.defens.plot.summary("z500", panels="mean")
    (lines,) = contours(figure.axes[0])
    assert 552 in lines.levels and set(np.diff(lines.levels)) == {6}
    assert figure.get_suptitle().startswith("Geopotential height at 500 hPa")
    own = fc.defens.plot.summary("z500", panels="mean", units="m2 s-2")
    assert own.get_suptitle().startswith("Geopotential at 500 hPa")


def test_rain_is_stepped_and_white_where_dry():
    rain = forecast("tp", "m", lambda m, s, north, east: np.where(north > 0, 0.003, 0.00005))
    axes = rain.defens.plot.summary(panels="mean").axes[0]
    assert fill(axes).levels.tolist() == [0.1, 0.2, 0.5, 1, 2, 5, 10, 20]
    assert reads(axes, 0, 45) == (2, 5) and colour(axes, 0, -45).min() == 1


@pytest.mark.parametrize(
    ("units", "written"),
    [
        ("kg CO2 m-2", "kg CO2 m⁻²"),
        ("m**2 s^-2", "m² s⁻²"),
        ("m2s-2", "m²s⁻²"),
        ("ug PM2.5 m-3", "ug PM2.5 m⁻³"),
        ("kg N2O ha-1 yr-1", "kg N2O ha⁻¹ yr⁻¹"),
        ("Bq Cs-137", "Bq Cs-137"),
        ("1e-6", "1e-6"),
        ("W/m2", "W/m²"),
    ],
)
def test_only_powers_are_raised(units, written):
    assert format_units(units) == written


@pytest.mark.parametrize("kind", ["summary", "exceedance", "plume", "meteogram", "scores"])
def test_users_text_stays_text_and_stays_on_the_page(kind):
    name = r"pH-linked cost in $ per t^_ or $\nosuch " + "of a very long name " * 9 + "x" * 130
    fc = forecast("cost", "$_^$", lambda m, s, north, east: m + north, long_name=name)
    place = {"latitude": 0, "longitude": 0}
    options = {"summary": {}, "exceedance": {"threshold": 1}, "plume": place, "meteogram": place}
    figure = getattr(fc.defens.plot, kind)(**options.get(kind, {"truth": as_truth(fc)}))
    figure.savefig(io.BytesIO(), format="svg")
    assert "".join(name.split()) in "".join(texts(figure).split())
    left, bottom, right, top = figure.get_tightbbox().extents
    assert min(left, bottom) >= 0 and (np.array([right, top]) <= figure.get_size_inches()).all()


def test_units_that_do_not_fit_are_refused(warm):
    with refuses("'K', which cannot be converted to 'hPa'"):
        warm.defens.plot.summary(units="hPa")
    with refuses("states no units"):
        forecast("cost", None, lambda *_: 1).defens.plot.summary(units="K")
