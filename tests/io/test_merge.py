import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.files import (
    PATTERN,
    RAIN,
    START,
    T850,
    at,
    by_cfgrib,
    member,
    put,
    run,
    series,
    span,
)
from xdef._io.merging import merge


def means(array):
    return array.mean(["latitude", "longitude"]).squeeze().values.tolist()


def warm(value, hours=(0,), name="t850", **coords):
    return series(float(value), hours, name).assign_coords(coords)


@pytest.mark.parametrize("control", [member(0), {}], ids=["numbered", "plain"])
@pytest.mark.parametrize("opened", [lambda path: path, by_cfgrib, xdef.open_dataset])
def test_a_control_beside_the_perturbed_members(tmp_path, control, opened):
    put(tmp_path / "cf.grib2", 270, control, T850)
    for number in (1, 2):
        put(tmp_path / "pf.grib2", 270 + number, member(number), T850)
    ds = xdef.open_dataset([opened(path) for path in sorted(tmp_path.iterdir())])
    assert ds["number"].values.tolist() == [0, 1, 2]
    assert means(ds["t"]) == [270, 271, 272]


def test_members_under_any_name():
    labelled = xr.Variable((), 3, {"standard_name": "realization"})
    parts = [
        warm(2, realization=2),
        warm(0, number=0),
        warm(1).expand_dims(member=[1]),
        warm(3, run=labelled),
        warm(4).assign_attrs(realization_index=4),
    ]
    assert means(xdef.open_dataset(parts)["t850"]) == [0, 1, 2, 3, 4]


def test_one_member_throughout_is_no_ensemble():
    ds = xdef.open_dataset([warm(1, number=0), warm(2, [6], number=0)])
    assert "number" not in ds.dims and means(ds["t850"]) == [1, 2]


def test_what_all_members_share_and_what_only_the_control_has():
    ensemble = xr.concat([warm(each, [6], number=each) for each in (0, 1)], "number")
    parts = [ensemble, warm(7), warm(1, name="lsm", number=0), warm(9, [6], "t2m", number=0)]
    ds = xdef.open_dataset(parts)
    assert means(ds["t850"].transpose("time", ...)) == [[7, 7], [0, 1]]
    assert ds["lsm"].dims == ("latitude", "longitude")
    np.testing.assert_array_equal(means(ds["t2m"].isel(time=1)), [9, np.nan])


def test_constants_hold_at_all_times_but_albedo_follows_its_own():
    def file(hour, height):
        return xr.merge([warm(height, [hour], "orog"), warm(hour, [hour], "al"), warm(1, [hour])])

    ds = xdef.open_dataset([file(0, 5), file(6, 5), warm(3, [12], "lai")])
    assert (ds["orog"].ndim, ds["lai"].ndim, means(ds["al"])) == (2, 2, [0, 6])
    with pytest.warns(xdef.XdefWarning, match=r"in orog.*\(source 1\), and not .*\(source 2\)"):
        xdef.open_dataset([file(0, 5), file(6, 50)])


def test_a_file_for_each_model_level(tmp_path):
    for level in (60, 61):
        put(tmp_path / f"{level}.grib2", 200 + level, typeOfLevel="hybrid", level=level)
    for level in (62, 63):
        put(tmp_path / "rest.grib2", 200 + level, typeOfLevel="hybrid", level=level)
    put(tmp_path / "rest.grib2", 280, T850)
    put(tmp_path / "top.grib2", 210, typeOfLevel="tropopause")
    ds = xdef.open_dataset(tmp_path)
    found = {name: means(array) for name, array in ds.items()}
    assert found == {"t": 280, "t_hybrid": [260, 261, 262, 263], "t_tropopause": 210}


def test_scalars_that_tell_files_apart_become_dimensions():
    soil = [warm(depth, [hour], "soil", depth=depth) for depth, hour in ((1, 0), (2, 6))]
    np.testing.assert_array_equal(
        means(xdef.open_dataset(soil)["soil"].transpose("time", ...)), [[1, np.nan], [np.nan, 2]]
    )
    worlds = [warm(value, scenario=name) for value, name in ((1, "a"), (2, "b"))]
    assert means(xdef.open_dataset(worlds)["t850"]) == [1, 2]
    notes = [warm(hour, [hour], cycle=hour, expver=str(hour)) for hour in (0, 6)]
    assert xdef.open_dataset(notes)["t850"].ndim == 3


def test_a_files_one_pressure_is_not_that_of_its_surface_fields():
    def file(level):
        parts = [warm(level, name=name) for name in ("t", "ozone")] + [warm(1e5, name="sp")]
        return xr.merge(parts).assign_coords(level=level)

    stacked = warm(200, name="ozone").expand_dims(plev=[20000])
    for extra in ([], [stacked]):
        ds = xdef.open_dataset([file(500), file(850), *extra])
        assert ds["sp"].ndim == 3
        for name in ("t", "ozone"):
            assert means(ds[name].sel(level=[500, 850])) == [500, 850]
    assert means(ds["ozone"]) == [200, 500, 850]


def test_one_name_at_two_heights():
    ds = xdef.open_dataset([warm(height, name="u", height=height) for height in (10, 100)])
    assert {name: means(array) for name, array in ds.items()} == {
        "u": 10,
        "100m_u_component_of_wind": 100,
    }


@pytest.mark.parametrize("netcdf", [False, True])
@pytest.mark.parametrize("names", ["ab", "ba"])
def test_the_newest_forecast_wins_in_a_folder(tmp_path, names, netcdf):
    for name, start in zip(names, (0, 12), strict=True):
        for step in (0, 6, 12, 18):
            put(path := tmp_path / f"{name}.grib2", 200 + start, T850, run(start), step=step)
        if netcdf:
            by_cfgrib(path).to_netcdf(path.with_suffix(".nc"))
            path.unlink()
    for source in (tmp_path, str(tmp_path / "*")):
        assert means(xdef.open_dataset(source)["t"]) == [200, 200, 212, 212, 212, 212]


def test_the_first_of_a_list_wins_over_a_newer_forecast():
    old, new = (warm(start, [12], forecast_reference_time=at([start])[0]) for start in (0, 6))
    with pytest.warns(xdef.XdefWarning, match="old, and not new"):
        assert means(merge([("old", old), ("new", new)], ranks=[0, 1])["t850"]) == 0


def test_a_large_file_that_was_opened_without_dask_stays_unread():
    vast = np.broadcast_to(np.float32(280), (300_000, 6, 12))
    ds = series(0.0, [0], "t850").drop_dims("time")
    ds = ds.assign(
        t850=(("time", *ds.dims), vast), time=pd.date_range(START, periods=len(vast), freq="h")
    )
    merged = xdef.open_dataset([ds, warm(1, name="lsm")])
    assert merged["t850"].chunks and merged["t850"][-1].mean() == 280


def test_overlaps_that_disagree_warn_once():
    first = xr.merge([series(PATTERN, range(24), name) for name in ("t850", "t500")])
    packed, revised = first + 1e-3, first.copy(deep=True)
    xr.testing.assert_equal(xdef.open_dataset([first, packed]), first)
    for array in revised.values():
        array[7, 2, 3] += 0.5
    with pytest.warns(xdef.XdefWarning, match="overlap and disagree in t850, t500") as caught:
        xr.testing.assert_equal(xdef.open_dataset([first, revised, revised]), first)
    assert len(caught) == 1


@pytest.mark.parametrize("opened", [lambda path: path, lambda path: xdef.open_dataset(path).load()])
def test_padding_does_not_hide_another_files_field(tmp_path, opened):
    put(tmp_path / "a.grib2", 280, T850)
    put(tmp_path / "a.grib2", 5500, T850, level=500, shortName="gh")
    put(tmp_path / "a.grib2", 1, RAIN, span(0, 6))
    put(tmp_path / "b.grib2", 250, T850, level=500)
    put(tmp_path / "b.grib2", 281, T850, step=6)
    ds = xdef.open_dataset([opened(path) for path in sorted(tmp_path.iterdir())])
    ds = pickle.loads(pickle.dumps(ds))
    np.testing.assert_array_equal(means(ds["t"]), [[250, 280], [np.nan, 281]])


def test_a_file_with_repeated_member_numbers_loses_none():
    joined = xr.concat([warm(value, number=value % 2) for value in range(4)], "number")
    with pytest.warns(xdef.XdefWarning, match="repeats member numbers.*xdef.pool"):
        ds = xdef.open_dataset([joined, warm(1, name="lsm")])
    assert means(ds["t850"]) == ds["number"].values.tolist() == [0, 1, 2, 3]
