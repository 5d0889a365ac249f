"""The remote entries, against stores of the real layouts that are served on loopback."""

import functools
import http.server
import threading

import intake
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.helpers import QUICK, refuses
from xdef._commands import main
from xdef._io import copy
from xdef._io.catalogs import FOLDER
from xdef._model import parts_of

SUFFIX = "64x32_equiangular_conservative.zarr"


class Handler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if self.server.failing and self.server.failing in self.path:
            self.send_error(self.server.status)
        else:
            super().do_GET()

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="module")
def stores(sim, tmp_path_factory):
    root = tmp_path_factory.mktemp("bucket")
    names = ["geopotential", "temperature", "total_precipitation_6hr"]
    era5 = (
        sim[names]
        .drop_encoding()
        .drop_attrs()
        .transpose("time", "level", "longitude", "latitude")
        .copy(deep=True)
    )
    era5["total_precipitation_6hr"][0] = np.nan
    era5["land_sea_mask"] = (
        (era5["temperature"][0, 0] > 255).astype("float32").reset_coords(drop=True)
    )
    era5["leaf_area_index_high_vegetation"] = era5["land_sea_mask"] * np.nan
    weather = era5[names[:2]]
    climate = weather.mean("time").expand_dims(hour=[0, 6, 12, 18], dayofyear=np.arange(270, 310))
    archive = weather.isel(time=slice(3)).expand_dims(
        prediction_timedelta=pd.to_timedelta([0, 6], "h"), axis=1
    )
    hours = pd.date_range("2002-09-30", "2002-10-03", freq="h")
    arco = weather.reindex(time=hours, method="nearest").where(lambda ds: ds["time"].dt.day == 1)
    arco = arco.isel(latitude=slice(None, None, -1)).transpose(..., "latitude", "longitude")
    for path, ds in {
        f"era5/1959-2023_01_10-6h-{SUFFIX}": era5.chunk(time=100),
        f"era5-hourly-climatology/1990-2019_6h_{SUFFIX}": climate,
        f"hres/2016-2022-0012-{SUFFIX}": archive,
        f"ifs_ens/2018-2022-{SUFFIX}": archive.expand_dims(number=[1, 2], axis=1),
        "ar/full_37-1h-0p25deg-chunk-1.zarr-v3": arco.assign_attrs(
            valid_time_start="2002-10-01", valid_time_stop="2002-10-01"
        ),
    }.items():
        ds.to_zarr(root / path, zarr_format=2)
    return root


@pytest.fixture
def server(stores, monkeypatch):
    served = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=stores)
    )
    served.asked, served.failing, served.status = [], None, 500
    threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
    for name in ("XDEF_WEATHERBENCH2", "XDEF_ARCO_ERA5"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{served.server_port}")
    yield served
    served.shutdown()
    served.server_close()


def test_plain_intake_opens_the_catalog(era5, monkeypatch):
    monkeypatch.delenv("XDEF_WEATHERBENCH2")
    catalog = intake.open_catalog(FOLDER / "xdef.yaml")
    assert list(catalog) == list(xdef.catalog())
    xr.testing.assert_identical(catalog["era5-sample"].to_dask(), era5)
    assert (
        catalog["weatherbench2-era5"].urlpath
        == f"gs://weatherbench2/datasets/era5/1959-2023_01_10-6h-{SUFFIX}"
    )


def test_the_samples_carry_their_credit(era5, sim):
    assert "Copernicus" in era5.attrs["credit"]
    assert "Simulated" in sim.attrs["source"]


def test_era5_forecasts_and_scores_with_its_climatology(server, pair, tiny):
    options = {"model": tiny, "seed": 0, "init": "2002-10-25"}
    forecast = xdef.open_dataset("weatherbench2-era5").defens.rollout(2, 2, **options)
    xr.testing.assert_equal(forecast, pair.defens.rollout(2, 2, **options))
    scores = forecast.defens.score("weatherbench2-era5", climatology="weatherbench2-climatology")
    assert (scores["z500"].sel(metric="acc") > 0.7).all()


def test_archives_of_forecasts_start_an_ensemble(server, tiny):
    with refuses("archive of forecasts"):
        xdef.open_dataset("weatherbench2-hres").defens.rollout(1, 2, model=tiny)
    ens = xdef.open_dataset("weatherbench2-ens")
    forecast = ens.isel(prediction_timedelta=1).defens.rollout(1, model=tiny)
    assert forecast["member"].values.tolist() == [1, 2]
    assert forecast["init"] == ens["time"][-1] + np.timedelta64(6, "h")


def test_arco_is_cut_to_its_valid_times(server, tiny):
    ds = xdef.open_dataset("arco-era5")
    assert ds.sizes["time"] == 24 and ds["temperature"].chunks is None
    assert ds.defens.rollout(1, 1, model=tiny)["init"] == np.datetime64("2002-10-01T23")


def test_weatherbench1_folder(sim, pair, tmp_path, monkeypatch):
    for long, short, level in (("geopotential", "z", 500), ("temperature", "t", 850)):
        (folder := tmp_path / "5.625deg" / f"{long}_{level}").mkdir(parents=True)
        ds = (
            sim[[long]]
            .sel(level=level)
            .rename({long: short, "latitude": "lat", "longitude": "lon"})
        )
        for year, days in ((1, slice(4)), (2, slice(4, 8))):
            ds.isel(time=days).drop_encoding().to_netcdf(folder / f"{long}_{year}_5.625deg.nc")
    monkeypatch.setenv("XDEF_WEATHERBENCH1", str(tmp_path))
    np.testing.assert_array_equal(
        xdef.open_dataset("weatherbench1")["t"].sel(level=850), pair["t850"][:8]
    )


@pytest.mark.parametrize("status", [403, 404, 500])
def test_a_failing_server_gives_one_line(server, status):
    server.failing, server.status = "/", status
    with refuses("127.0.0.1.*era5", OSError):
        xdef.open_dataset("weatherbench2-era5")


def test_a_failing_chunk_gives_one_line(server, tiny):
    ds = xdef.open_dataset("weatherbench2-era5")
    server.failing = "temperature/1."
    with refuses("Cannot read temperature from http.*500", OSError):
        ds.defens.rollout(1, 1, model=tiny)
    server.status = 404
    with refuses("t850.* is NaN"):
        ds.defens.rollout(1, 1, model=tiny)


def test_copy_resumes_and_then_trains_with_no_server(server, sim, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(copy, "_CHUNK_BYTES", 2**16)
    monkeypatch.setattr(copy, "_BLOCK_BYTES", 2**18)
    out = tmp_path / "local.zarr"
    command = ["copy", "weatherbench2-era5", "--out", str(out), "--period", "2002-10-02/2002-10-30"]
    command += ["--variables", "z500", "t500"]
    server.failing = "temperature/1."
    assert main(command) == 1
    assert "Cannot read temperature" in capsys.readouterr().err
    with refuses("unfinished"):
        xdef.open_dataset(out)
    server.failing, server.asked[:] = None, []
    assert main(command) == 0
    assert not [path for path in server.asked if "geopotential/0" in path]
    expected = sim["temperature"].sel(time=slice("2002-10-02", "2002-10-30"), level=[500])
    xr.testing.assert_equal(xr.open_zarr(out)["temperature"].transpose(*expected.dims), expected)
    assert main([*command, "t850"]) == 1

    server.failing = "/"
    config = parts_of(xdef.fit(out, config=QUICK, progress=False)).config
    assert config.forcings[7:] == ("land_sea_mask",)
    assert config.missing_forcings == ("orography", "leaf_area_index", "albedo")


def test_users_add_catalogs_of_either_version(pair, tmp_path, monkeypatch):
    pair.drop_encoding().to_netcdf(tmp_path / "mine.nc")
    text = 'sources:\n  mine:\n    driver: xdef\n    args: {urlpath: "{{ CATALOG_DIR }}/*.nc"}\n'
    (tmp_path / "one.yaml").write_text(text)
    two = intake.entry.Catalog()
    data = intake.datatypes.HDF5(str(tmp_path / "mine.nc"))
    two["theirs"] = intake.readers.XArrayDatasetReader(data, engine="netcdf4")
    two.to_yaml_file(str(tmp_path / "two.yaml"))

    xr.testing.assert_equal(xdef.open_dataset(f"{tmp_path}/one.yaml#mine"), pair)
    monkeypatch.setenv("XDEF_CATALOGS", str(tmp_path / "one.yaml"))
    with xdef.set_options(catalogs=[tmp_path / "two.yaml"]):
        assert {"mine", "theirs", "era5-sample"} <= set(xdef.catalog())
        for name in ("mine", "theirs"):
            xr.testing.assert_equal(xdef.open_dataset(name), pair)
    assert "theirs" not in xdef.catalog()
    with xdef.set_options(catalogs=[tmp_path / "two.yaml"]):
        xdef.catalog().save(str(tmp_path / "saved.yaml"))
    xr.testing.assert_equal(xdef.open_dataset(f"{tmp_path}/saved.yaml#theirs"), pair)


# An entry as `source.yaml()` wrote it in releases 1.0 and 1.1, and one as `catalog.save` did.
SAVED_BY_RELEASE_1 = """\
description: null
metadata: {}
name: xdef
sources:
  by-class:
    args:
      urlpath: FOLDER//samples/era5-sample.nc
    description: One real ERA5 state
    driver: xdef._data.catalog.Source
    metadata:
      catalog_dir: FOLDER/
  by-name:
    args:
      urlpath: '{{ CATALOG_DIR }}/samples/era5-sample.nc'
    cache: []
    catalog_dir: FOLDER/
    description: One real ERA5 state
    direct_access: forbid
    driver: xdef
    getenv: true
    getshell: false
    metadata: {}
    name: by-name
    parameters: {}
"""


@pytest.mark.parametrize("name", ["by-class", "by-name"])
def test_a_catalog_that_release_1_saved_opens(era5, tmp_path, name):
    (tmp_path / "samples").symlink_to(FOLDER / "samples")
    (path := tmp_path / "saved.yaml").write_text(SAVED_BY_RELEASE_1.replace("FOLDER", str(FOLDER)))
    xr.testing.assert_identical(xdef.open_dataset(f"{path}#{name}"), era5)
    xr.testing.assert_identical(intake.open_catalog(path)[name].to_dask(), era5)


MINE = "sources:\n  météo:\n    driver: xdef\n    args:\n      urlpath: era5-sample\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_catalog_saved_on_windows(era5, tmp_path, encoding):
    (folder := tmp_path / "run [2]").mkdir()
    (folder / "mine.yaml").write_text(f"\ufeff{MINE}", encoding, newline="\r\n")
    xr.testing.assert_identical(xdef.open_dataset(f"{folder}/mine.yaml#météo"), era5)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MINE.replace("    args", "\targs").encode(), "line 4, column 1"),
        (MINE.replace("era5-sample", r'"C:\data"').encode(), "escape character 'd' at line 5"),
        (MINE.replace("args:", "driver:").encode(), "duplicate key found on line 4"),
        (MINE.replace("driver", "drive").encode(), "'météo' needs a 'driver'"),
        (MINE.replace("driver: ", "driver:\xa0").encode(), "line 3 has a no-break space"),
        (MINE.replace("xdef", "xdef.").encode(), "driver or plugin of it cannot be imported"),
        (b"", "holds no 'sources'"),
        (MINE.encode("cp1252"), "line 2. Save it as UTF-8"),
    ],
)
def test_a_faulty_catalog_is_refused_with_the_place(tmp_path, content, message):
    (tmp_path / "mine.yaml").write_bytes(content)
    with refuses(message):
        xdef.open_dataset(f"{tmp_path}/mine.yaml#météo")


def test_empty_values_and_numbers_for_names_are_forgiven(era5, tmp_path):
    text = MINE.replace("météo:", "1959:\n    description:") + 'metadata:\n  version: "1"\n'
    (tmp_path / "mine.yaml").write_text(text)
    xr.testing.assert_identical(xdef.open_dataset(f"{tmp_path}/mine.yaml#1959"), era5)


def test_an_entry_that_names_itself(tmp_path):
    path = tmp_path / "mine.yaml"
    path.write_text(MINE.replace("era5-sample", f"{path}#météo"), "utf8")
    with refuses("refers to itself"):
        xdef.open_dataset(f"{path}#météo")
