"""Every export takes the forecasts that `score` takes, and writes only where it was told to."""

import itertools

import numpy as np
import pytest
import xarray as xr

import xdef
from tests.exports.forecasts import constant
from tests.files import keys_of, put, span
from tests.helpers import refuses
from xdef._commands import main


def ensemble(members, first=280):
    """The members are 1 K apart, from ``first``."""
    made = constant(members=members, t2m=(first, "K"))
    made["t2m"].values += np.arange(len(members), dtype="float32")[:, None, None, None]
    return made


def through_cdo(forecast, folder):
    return [
        float(xr.load_dataset(path).to_array().mean()) for path in forecast.defens.to_cdo(folder)
    ]


def through_grib(forecast, folder):
    forecast.defens.to_grib(folder / "fc.grib2")
    return member_means(xdef.open_forecast(folder / "fc.grib2"), "member")


def through_climpred(forecast, folder):
    return member_means(forecast.defens.to_climpred(), "member")


def through_weatherbench(forecast, folder):
    return member_means(forecast.defens.to_weatherbench(), "realization")


def member_means(ds, dim):
    assert dim not in ds.dims or ds.indexes[dim].is_unique
    (array,) = ds.values()
    return array.mean([other for other in array.dims if other != dim]).values.ravel().tolist()


EXPORTS = [through_cdo, through_grib, through_climpred, through_weatherbench]
LAYOUTS = {
    "deterministic": (lambda fc: fc.isel(member=1, drop=True), [281]),
    "one member": (lambda fc: fc.isel(init=0, member=2, lead=0), [282]),
    "WeatherBench": (lambda fc: fc.defens.to_weatherbench("number"), [280, 281, 282]),
    "climpred": (lambda fc: fc.defens.to_climpred(), [280, 281, 282]),
    "no member numbers": (lambda fc: fc.drop_vars("member"), [280, 281, 282]),
}


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout(tmp_path, export, layout):
    convert, expected = LAYOUTS[layout]
    assert export(convert(ensemble([0, 1, 2])), tmp_path) == expected


@pytest.mark.parametrize("export", EXPORTS)
def test_repeated_member_numbers_lose_no_member(tmp_path, export):
    with pytest.warns(xdef.XdefWarning, match="xdef.pool"):
        assert export(ensemble([0, 1, 0, 1]), tmp_path) == [280, 281, 282, 283]


@pytest.mark.parametrize("export", EXPORTS)
def test_a_pooled_ensemble(tmp_path, export):
    pooled = xdef.pool([ensemble([0, 1]), ensemble([0, 1], 290)])
    assert export(pooled, tmp_path) == [280, 281, 290, 291]


@pytest.mark.parametrize("export", [through_cdo, through_grib])
def test_named_members_are_numbered(tmp_path, export):
    with pytest.warns(xdef.XdefWarning, match="labelled r2i1p1, r1i1p1.*from 0"):
        assert export(ensemble(["r2i1p1", "r1i1p1"]), tmp_path) == [280, 281]


@pytest.mark.parametrize("export", EXPORTS)
def test_a_repeated_initial_time_is_refused(tmp_path, export):
    with refuses("twice"):
        export(xr.concat([ensemble([0]), ensemble([0], 290)], "init"), tmp_path)


@pytest.mark.parametrize("export", [through_cdo, through_climpred])
def test_stations(tmp_path, export):
    stations = ensemble([0, 1]).defens.at([10, 20], [30, 40], names=["a", "b"])
    assert export(stations, tmp_path) == [280, 281]


def test_a_deterministic_run_is_no_ensemble_in_grib(tmp_path):
    ensemble([0]).squeeze("member", drop=True).defens.to_grib(path := tmp_path / "fc.grib2")
    assert set(keys_of(path, "productDefinitionTemplateNumber", "dataType")) == {(0, "fc")}


@pytest.mark.parametrize("edges", [(0, 6, 12), (0, 3, 9)])
def test_a_maximum_keeps_its_intervals_in_every_layout(tmp_path, edges):
    for start, end in itertools.pairwise(edges):
        put(source := tmp_path / "in.grib2", 290, {"shortName": "2t"}, span(start, end, "max"))
    forecast = xdef.open_forecast(source)
    for converted in (forecast.defens.to_weatherbench(), forecast.defens.to_climpred()):
        converted.defens.to_grib(path := tmp_path / "out.grib2", overwrite=True)
        assert keys_of(path, "stepType", "stepRange") == keys_of(source, "stepType", "stepRange")


def test_weatherbench_keeps_totals_of_two_periods():
    made = constant(
        (24, 48), tp06=(1, "mm"), tp24=(4, "mm"), t2m=(280, "K")
    ).defens.to_weatherbench()
    assert {name: float(array.mean()) for name, array in made.items()} == pytest.approx(
        {"total_precipitation_6hr": 0.001, "total_precipitation_24hr": 0.004, "2m_temperature": 280}
    )


@pytest.mark.parametrize("url", ["memory://bucket/fc", "simplecache::memory://bucket/fc"])
def test_a_url_never_becomes_a_local_folder(tmp_path, monkeypatch, capsys, url):
    (forecast := ensemble([0])).to_netcdf(source := tmp_path / "fc.nc")
    monkeypatch.chdir(tmp_path)
    for target in (url, type(tmp_path)(url)):
        for export in (forecast.defens.to_cdo, forecast.defens.to_grib):
            with refuses("must be a local path"):
                export(target)
    for command, suffix in (("export", ""), ("export", ".grib2"), ("copy", ".zarr")):
        assert main([command, str(source), "--out", url + suffix]) == 1
        assert "must be a local path" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [source]
    assert forecast.defens.to_cdo(f"file://{tmp_path}/members")[0].parent == tmp_path / "members"


@pytest.mark.filterwarnings("default::xdef.XdefWarning")
def test_the_command_takes_a_packing(tmp_path, capsys):
    ensemble([0]).to_netcdf(tmp_path / "fc.nc")
    command = ["export", str(tmp_path / "fc.nc"), "--packing", "ieee", "--out"]
    assert main([*command, str(tmp_path / "fc.grib2")]) == 0
    assert set(keys_of(tmp_path / "fc.grib2", "packingType")) == {("grid_ieee",)}
    assert main([*command, str(tmp_path / "members")]) == 1
    assert "--packing is for GRIB" in capsys.readouterr().err
