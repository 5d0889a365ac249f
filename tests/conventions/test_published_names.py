"""Fields are found under a published model's names, and reach it in its units."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.helpers import GRAVITY, refuses
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.fields import as_published, choose, recognise
from xdef._conventions.times import HOUR
from xdef._core.channel import Channel
from xdef._packing.checks import require_plausible
from xdef._packing.layout import Layout

PATTERN = np.linspace(0.5, 1, 32).reshape(4, 8)
TIMES = pd.date_range("2020-01-01", periods=2, freq="6h")


def dataset(levels=(10, 100, 500, 1000), **variables):
    """Each variable is its greatest value, or one for each level, or that with attributes."""
    coords = {"time": TIMES, "lat": [-60, -20, 20, 60], "lon": np.arange(8) * 45}
    ds = xr.Dataset(coords={"level": list(levels), **coords})
    for name, spec in variables.items():
        size, attrs = spec if isinstance(spec, tuple) else (spec, {})
        values = np.multiply.outer(size, [PATTERN, PATTERN])
        ds[name] = (("level",) * np.ndim(size) + tuple(coords), values, attrs)
    return ds


def picked(ds, name):
    return [(f.name, f.channel.level) for f in choose(recognise(ds, Horizontal.find(ds)), name)]


def taken(ds, *names):
    """The greatest value of each field, as a model gets it."""
    fields = choose(recognise(ds, Horizontal.find(ds)), names)
    layout = Layout.match(ds, [as_published(field) for field in fields], None, 6 * HOUR)
    states = layout.pack(ds, TIMES[1:]).values
    require_plausible(states, layout, "the state")
    return states.max((0, 2, 3)).tolist()


def test_every_field_of_weatherbench2_is_found_by_its_short_name(shared_data):
    held = json.loads((shared_data / "formats" / "weatherbench2_variables.json").read_text())
    held = {name: each for name, each in held.items() if len(each["dims"]) > 1}
    sizes = {name: [1] * 4 if "level" in each["dims"] else 1 for name, each in held.items()}
    ds = dataset(**sizes)  # without the attributes, which would give the names away
    for name, each in held.items():
        short = each["attrs"].get("short_name", name)
        if name != "geopotential_at_surface":
            assert name in dict(picked(ds, short))
        if "level" in each["dims"]:
            assert picked(ds, f"{short}500") == [(name, 500)]
    for short, name in {"sic": "sea_ice_cover", "ws10m": "10m_wind_speed", "2d": "2m_dew"}.items():
        assert picked(ds, short)[0][0].startswith(name)


def test_names_work_both_ways_and_across_datasets():
    ds = dataset(sst=(30, {"units": "degC"}), pv=[1, 2, 3, 4], mine=(1, {"short_name": "zust"}))
    assert picked(ds, "sea_surface_temperature") == [("sst", None)]
    assert picked(ds, "potential_vorticity_500") == [("pv", 500)]
    assert picked(ds, "zust") == [("mine", None)]
    trained_on = Channel("sea_surface_temperature", "sea_surface_temperature", None, "K")
    assert Layout.match(ds, [trained_on], None, HOUR).pack(ds).max() == pytest.approx(303.15)
    with refuses("Unknown variable 'lake_cover'"):
        picked(dataset(cl=[1, 1, 1, 1]), "lake_cover")


def test_a_height_and_a_pressure_of_one_number_are_two_fields():
    ds = dataset(u=[1, 2, 3, 4], u100=(5, {"long_name": "100 metre U wind component"}), u10=6)
    names = ("u100", "u100m", "u10", "u10hPa")
    assert [taken(ds, name) for name in names] == [[2], [5], [6], [1]]
    layout = Layout.infer(ds, HOUR, names)
    flat = layout.unpack(layout.pack(ds).values, layout.groups("flat"), ["time"])
    assert [taken(flat.assign_coords(time=TIMES), name) for name in names] == [[2], [5], [6], [1]]


def test_a_borrowed_standard_name_does_not_hide_a_variable():
    borrowed = ([0.1] * 4, {"standard_name": "air_temperature"})
    ds = dataset(low=borrowed, temperature=[280] * 4, high=borrowed)
    fc = ds.defens.rollout(1, 1, forecaster=lambda ds: ds, perturber="none")
    assert [float(fc[name].max()) for name in ds] == pytest.approx([0.1, 280, 0.1])


def test_a_band_of_wave_periods_is_no_pressure_level():
    assert picked(dataset(h1012=1, h500=5500), "geopotential") == [("h500", 500)]


@pytest.mark.parametrize(
    ("variables", "names", "expected"),
    [
        ({"relative_humidity": [0.01, 0.3, 1.4, 1]}, ["r500"], [140]),
        ({"relative_humidity": [1, 30, 110, 100]}, ["r10", "r500"], [1, 110]),
        ({"r50": 1.5, "r850": 90}, ["r50", "r850"], [1.5, 90]),
        ({"r50": 0.015, "r850": 0.9}, ["r50", "r850"], [1.5, 90]),
        ({"r500": 0.5, "r850": 90}, ["r500", "r850"], [50, 90]),
        ({"total_cloud_cover": 100, "siconc": 1, "lsm": 100}, ["tcc", "sic", "lsm"], [1, 1, 1]),
        ({"sea_surface_temperature": 30, "d2m": 300}, ["sst", "d2m"], [303.15, 300]),
        ({"gh1000": 200, "HGT_925mb": 900}, ["z1000", "z925"], [200 * GRAVITY, 900 * GRAVITY]),
        ({"geopotential_at_surface": 1000 * GRAVITY}, ["orography"], [1000]),
        ({"z": (1000 * GRAVITY, {"GRIB_typeOfLevel": "surface"})}, ["orography"], [1000]),
        ({"snow_depth": (50, {"units": "kg m-2"})}, ["sd"], [0.05]),
        ({"z1000": 2000, "q50": 3e-6, "tp06": 0.03}, ["z1000", "q50", "tp"], [2000, 3e-6, 0.03]),
    ],
)
def test_units_that_are_not_stated_come_from_the_name_or_the_values(variables, names, expected):
    assert taken(dataset(**variables), *names) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("z1000", 200, "looks like 'm' rather"),
        ("q50", 3e-3, "looks like 'g kg-1'"),
        ("tp06", 0.26 / 0.97, "looks like 'mm'"),
        ("tcwv", 0.06, "looks like 'm' rather"),
        ("vo850", 8, "looks like '1e-5 s-1'"),
        ("orography", 3e4, "looks like 'm2 s-2'"),
        ("msl", 1040, "averages 780 Pa.*not stated"),
        ("sst", 90, "averages 67.5 K"),
    ],
)
def test_values_that_do_not_fit_the_usual_units_are_refused(name, size, message):
    ds = dataset(**{name: size})
    if name == "tp06":  # a few showers, whose mean would pass for metres
        ds[name] = ds[name].where(PATTERN > 0.9, 0)
    with refuses(message):
        taken(ds, name)


def test_a_guess_between_close_scales_is_told():
    with pytest.warns(UserWarning, match="tenths or oktas"):
        taken(dataset(tcc=8), "tcc")
    with pytest.warns(UserWarning, match="taken as kg m-2 s-1"):
        assert taken(dataset(pr=1e-4), "tp") == pytest.approx([0.00216])


def test_a_first_state_that_tells_nothing_is_not_taken_as_percent():
    ds = dataset(r850=0.9).where(lambda ds: ds["time"] > TIMES[0])
    with refuses("looks like '1' rather than '%'"):
        taken(ds, "r850")


def test_a_forecast_of_fractions_says_that_it_is_one():
    ds = dataset(r850=0.9)
    fc = ds.defens.rollout(1, 1, forecaster=lambda ds: ds, perturber="none")
    assert fc["r850"].attrs["units"] == "1"
    np.testing.assert_allclose(fc["r850"].squeeze(), 0.9 * PATTERN, rtol=1e-6)
    np.testing.assert_allclose(
        fc.defens.align(dataset(r850=90).assign_coords(time=TIMES + 6 * HOUR))["r850"].squeeze(),
        0.9 * PATTERN,
        rtol=1e-6,
    )
