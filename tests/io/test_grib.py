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
    member,
    put,
    run,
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
