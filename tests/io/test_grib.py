import itertools

import eccodes
import numpy as np
import pytest
import xarray as xr

import xdef
from tests.files import (
    LATITUDE,
    LONGITUDE,
    PATTERN,
    T850,
    by_cfgrib,
    keys_of,
    member,
    put,
    run,
    span,
)
from tests.helpers import refuses


def scanned(path, west, south, columns, alternate, field=PATTERN, **keys):
    """Store ``field`` in the order that the four flags of GRIB's table 3.4 describe."""
    rows, cols = slice(None, None, -1 if south else 1), slice(None, None, -1 if west else 1)
    stored = (field[rows, cols].T if columns else field[rows, cols]).copy()
    if alternate:
        stored[1::2] = stored[1::2, ::-1]
    keys |= {"iScansNegatively": west, "jScansPositively": south, "jPointsAreConsecutive": columns}
    for name, axis in (("latitude", LATITUDE[rows]), ("longitude", LONGITUDE[cols])):
        keys[f"{name}OfFirstGridPointInDegrees"] = axis[0]
        keys[f"{name}OfLastGridPointInDegrees"] = axis[-1]
    return put(path, stored.ravel(), T850, keys, alternativeRowScanning=alternate)


@pytest.mark.parametrize("flags", list(itertools.product((0, 1), repeat=4)), ids=str)
def test_every_scanning_mode(tmp_path, flags):
    path = scanned(tmp_path / "a.grib2", *flags)
    ours = xdef.open_dataset(path)["t"].squeeze().sel(latitude=LATITUDE, longitude=LONGITUDE)
    np.testing.assert_array_equal(ours, PATTERN)
    theirs = by_cfgrib(path)
    if flags[0] or flags[2]:  # cfgrib misplaces these, as ecCodes' own list of points shows
        with pytest.warns(xdef.XdefWarning, match="at the wrong places"):
            xdef.open_dataset(theirs)
    else:
        theirs = xdef.open_dataset(theirs)["t"].sel(latitude=LATITUDE, longitude=LONGITUDE)
        np.testing.assert_array_equal(ours, theirs)
    if not flags[3]:
        with path.open("rb") as file:
            handle = eccodes.codes_grib_new_from_file(file)
        for point in eccodes.codes_grib_get_data(handle)[::7]:
            assert ours.sel(latitude=point["lat"], longitude=point["lon"]) == point["value"]
        eccodes.codes_release(handle)


def test_a_file_that_is_cut_short_after_opening(tmp_path):
    ds = xdef.open_dataset(path := put(tmp_path / "a.grib2", PATTERN, T850))
    path.write_bytes(path.read_bytes()[:-50])
    with refuses("Cannot read a message of .*a.grib2", OSError):
        ds.load()


def test_one_grid_in_several_scanning_orders_is_read_whole(tmp_path):
    path = scanned(tmp_path / "a.grib", 0, 0, 0, 0)
    scanned(path, 1, 1, 0, 1, PATTERN + 1, step=6)
    put(path, PATTERN + 2, T850, step=12, sample="regular_ll_pl_grib1")
    turned = {"longitudeOfFirstGridPointInDegrees": -90, "longitudeOfLastGridPointInDegrees": 240}
    put(path, np.roll(PATTERN + 3, 3, 1), T850, turned, step=18, sample="regular_ll_pl_grib1")
    np.testing.assert_array_equal(
        xdef.open_dataset(path)["t"].squeeze(), [PATTERN + each for each in range(4)]
    )


def test_fields_on_another_grid_are_named(tmp_path):
    put(path := tmp_path / "a.grib2", 280, T850)
    put(path, 280, T850, step=6)
    put(path, np.ones(24), shortName="2t", Nj=2, latitudeOfLastGridPointInDegrees=45)
    with pytest.warns(xdef.XdefWarning, match="t2m in a.grib2 are not on its main grid"):
        assert list(xdef.open_dataset(path)) == ["t"]


def test_one_grid_point(tmp_path):
    corner = {"latitudeOfLastGridPointInDegrees": 75, "longitudeOfLastGridPointInDegrees": 0}
    path = put(tmp_path / "a.grib2", [281.5], T850, corner, Ni=1, Nj=1)
    assert xdef.open_dataset(path)["t"].values.item() == 281.5


def test_repeated_messages_warn_only_if_they_differ(tmp_path):
    put(path := tmp_path / "a.grib2", PATTERN, T850)
    put(path, PATTERN, T850, bitsPerValue=12)
    put(path, PATTERN + 9, T850, run(-6), step=6)
    np.testing.assert_array_equal(xdef.open_dataset(path)["t"].squeeze(), PATTERN)
    put(path, PATTERN + 1, T850)
    with pytest.warns(xdef.XdefWarning, match="overlap and disagree"):
        np.testing.assert_array_equal(xdef.open_dataset(path)["t"].squeeze(), PATTERN)


@pytest.mark.parametrize("together", [True, False])
def test_an_ensembles_mean_is_not_its_control(tmp_path, together):
    mean = {"productDefinitionTemplateNumber": 2, "derivedForecast": 0}
    for name, value, keys in (("avg", 275, mean), ("c00", 270, member(0)), ("p01", 280, member(1))):
        put(tmp_path / f"{'all' if together else name}.grib2", value, keys, T850)
    ds = xdef.open_dataset(tmp_path).mean(["latitude", "longitude"]).squeeze()
    assert ds["t"].values.tolist() == [270, 280] and ds["t_mean"] == 275


def test_the_real_ensemble_matches_cfgrib_when_cut_by_member(shared_data, tmp_path):
    theirs = by_cfgrib(path := shared_data / "formats" / "era5_ensemble.grib")
    pieces = [xdef.open_dataset(path).sel(number=slice(1, None)), theirs.sel(number=0)]
    ours = xdef.open_dataset(pieces)["t"].sel(isobaricInhPa=theirs["isobaricInhPa"].values)
    xr.testing.assert_equal(ours.variable.transpose(*theirs["t"].dims), theirs["t"].variable)


@pytest.mark.parametrize("edition", [1, 2])
def test_a_hindcast_starts_at_its_hdate(tmp_path, edition):
    """ECMWF files a hindcast under the date of the real-time forecast that it was made for."""
    local = {"setLocalDefinition": 1, "localDefinitionNumber": 30}
    filed = {"stream": "enfh", "type": "pf", "referenceDate": 20240104}
    for year in (2004, 2005):
        keys = (local, filed, T850, {"dataDate": year * 10_000 + 104, "step": 24})
        put(path := tmp_path / "a.grib", year, *keys, sample=f"regular_ll_sfc_grib{edition}")
    assert keys_of(path, "mars.date", "mars.hdate") == [(20240104, 20040104), (20240104, 20050104)]
    found = xdef.open_forecast(path)
    assert found["valid_time"].dt.strftime("%F").values.ravel().tolist() == [
        "2004-01-05",
        "2005-01-05",
    ]
    assert found["t"].max(["latitude", "longitude"]).values.ravel().tolist() == [2004, 2005]


@pytest.mark.parametrize("together", [True, False])
@pytest.mark.parametrize(("step_type", "last"), [("accum", 7), ("avg", 19), ("max", 13)])
def test_any_variable_keeps_its_intervals(tmp_path, together, step_type, last):
    """A newer run replaces the first of an older run's two statistics since its start."""
    radiation = {"discipline": 0, "parameterCategory": 4, "parameterNumber": 7}
    keys = radiation if step_type != "max" else T850
    first = {"accum": 6, "avg": 7, "max": 6}[step_type]
    for name, start, end, value in (("a", 0, 12, first), ("a", 0, 24, 13), ("b", 6, 6, 1)):
        path = tmp_path / f"{'all' if together else name}.grib2"
        put(path, value, keys, span(0, end, step_type), run(start))
    (array,) = xdef.open_dataset(tmp_path).values()
    assert array.max(["latitude", "longitude"]).values.ravel().tolist() == [1, last]
    assert array[f"{array.name}_hours"].values.tolist() == [6, 24 if step_type == "max" else 12]


@pytest.mark.parametrize("together", [True, False])
def test_two_ensembles_with_the_same_numbers_lose_no_member(tmp_path, together):
    for centre, step, number in itertools.product((7, 98), (6, 12), (1, 2)):
        path = tmp_path / f"{'all' if together else centre}.grib2"
        put(path, 200 + centre + number, member(number), T850, centre=centre, step=step)
        put(path, 5500, member(number), T850, centre=centre, step=step, shortName="gh")
    with pytest.warns(xdef.XdefWarning, match="same numbers.*xdef.pool"):
        found = xdef.open_forecast(tmp_path).mean(["latitude", "longitude"]).squeeze()
    assert found["member"].values.tolist() == [1, 2, 3, 4]
    assert found["t"].values.tolist() == [[value] * 2 for value in (208, 209, 299, 300)]
    assert (found["gh"] == 5500).all()


@pytest.mark.parametrize("together", [True, False])
def test_an_ensemble_that_overlaps_at_one_lead_gains_no_member(tmp_path, together):
    for (name, step), number in itertools.product([(0, 6), (0, 12), (1, 12), (1, 18)], (1, 2)):
        path = tmp_path / f"{'all' if together else name}.grib2"
        put(path, 280 + name, member(number), T850, step=step)
    with pytest.warns(xdef.XdefWarning, match="overlap and disagree"):
        found = xdef.open_forecast(tmp_path)["t"].mean(["latitude", "longitude"]).squeeze()
    assert found.values.tolist() == [[280, 280, 281]] * 2


def test_the_packing_error_is_kept_for_scores(tmp_path):
    noise = np.random.default_rng(0).uniform(250, 300, (2, 6, 12))
    put(tmp_path / "a.grib2", noise[0], T850, bitsPerValue=8)
    put(tmp_path / "b.grib2", noise[1], T850, step=6)
    for source in (tmp_path, tmp_path / "a.grib2"):
        array = xdef.open_dataset(source)["t"]
        error = np.abs(array.isel(time=0).squeeze() - noise[0]).max()
        assert error <= array.encoding["packing_error"] < 1.5 * error


@pytest.mark.parametrize("together", [True, False])
def test_a_maximum_whose_period_lengthens_is_one_variable(tmp_path, together):
    for start, end in itertools.pairwise((0, 3, 6, 12, 18, 24)):
        path = tmp_path / f"{'all' if together else end}.grib2"
        put(path, 300 - abs(end - 6), {"shortName": "2t"}, span(start, end, "max"))
    found = xdef.open_forecast(tmp_path)
    assert list(found) == ["mx2t"]
    assert found["mx2t_hours"].values.tolist() == [3, 3, 6, 6, 6]
    assert found.defens.aggregate("24h", "max")["mx2t"].values.max() == 300
    put(path, 300, {"shortName": "2t"}, span(21, 24, "max"))
    assert set(xdef.open_forecast(tmp_path)) == {"mx2t3", "mx2t6"}
