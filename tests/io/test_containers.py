"""Files are known by their content, in archives and folders, and fail with one message."""

import bz2
import functools
import gc
import gzip
import http.server
import io
import lzma
import pickle
import shutil
import tarfile
import tempfile
import threading
import warnings
import zipfile

import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from xdef._commands import main
from xdef._core import resources
from xdef._io import archives, sources


@pytest.fixture
def days(pair):
    return pair.isel(time=slice(4)).drop_encoding()


@pytest.fixture
def halves(days):
    return {f"{name}.nc": bytes(days[[name]].to_netcdf(engine="scipy")) for name in days}


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(files, mode="w"):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode=mode) as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def fill(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


PACKERS = {
    "zip": zipped,
    "stored zip": lambda files: zipped(files, zipfile.ZIP_STORED),
    "tar": tarred,
    "tar.gz": lambda files: tarred(files, "w:gz"),
    "zip of bzip2": lambda files: zipped({f"a/{k}.bz2": bz2.compress(v) for k, v in files.items()}),
    "zip from a Mac": lambda files: zipped(files | {"__MACOSX/._z500.nc": b"\0\5", "README": b""}),
}


@pytest.mark.parametrize("kind", PACKERS)
def test_an_archive_under_any_name(days, halves, tmp_path, kind):
    fill(tmp_path, {"download.nc": PACKERS[kind](halves)})
    xr.testing.assert_equal(xdef.open_dataset(tmp_path / "download.nc"), days)
    assert [path.name for path in tmp_path.iterdir()] == ["download.nc"]


@pytest.mark.parametrize("codec", [gzip, bz2, lzma])
def test_a_compressed_file_lasts_as_long_as_its_data(days, halves, tmp_path, scratch, codec):
    fill(tmp_path, {"packed": codec.compress(halves["t850.nc"])})
    derived = xdef.open_dataset(tmp_path / "packed")["t850"] + 1
    assert derived.chunks
    xr.testing.assert_equal(pickle.loads(pickle.dumps(derived)), days["t850"] + 1)
    gc.collect()
    assert any(scratch.iterdir())
    xr.testing.assert_equal(derived, days["t850"] + 1)
    del derived
    gc.collect()
    assert not any(scratch.iterdir())


def test_a_zipped_store_whose_chunks_are_gzip(days, tmp_path):
    encoding = {"z500": {"compressors": [{"id": "gzip", "level": 1}]}}
    days.to_zarr(tmp_path / "store", zarr_format=2, encoding=encoding)
    archive = shutil.make_archive(tmp_path / "era5.zarr", "zip", tmp_path / "store")
    xr.testing.assert_equal(xdef.open_dataset(archive), days)


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize("name", ["../../out.nc", "a/../../../out.nc", "..\\out.nc", "{}/out.nc"])
def test_nothing_is_unpacked_outside_its_folder(halves, tmp_path, scratch, pack, name):
    fill(tmp_path, {"in": pack({name.format(tmp_path): halves["z500.nc"]})})
    with refuses("outside its folder"):
        xdef.open_dataset(tmp_path / "in")
    assert not any(scratch.iterdir()) and not (tmp_path / "out.nc").exists()


def test_a_link_in_an_archive_is_refused(tmp_path):
    with tarfile.open(tmp_path / "in.tar", "w") as archive:
        (tmp_path / "link.nc").symlink_to(tmp_path)
        archive.add(tmp_path / "link.nc", "link.nc")
    with refuses("'link.nc', which is a link"):
        xdef.open_dataset(tmp_path / "in.tar")


def test_unpacking_stops_at_its_limits(halves, tmp_path, scratch, monkeypatch):
    monkeypatch.setattr(resources, "_ALWAYS_UNPACKED_BYTES", 2**20)
    third = bz2.compress(bytes(400_000))
    fill(tmp_path, {"large": zipped(dict.fromkeys("abc", third)), "plain": zipped(halves)})
    fill(tmp_path, {"deep": functools.reduce(lambda x, _: gzip.compress(x), range(4), b"data")})
    with refuses("large unpacks to more than 1.00 MiB"):
        xdef.open_dataset(tmp_path / "large")
    with refuses("more than 3 deep"):
        xdef.open_dataset(tmp_path / "deep")
    monkeypatch.setattr(archives, "free_disk", lambda path: 50_000)
    with refuses("Set TMPDIR", OSError):
        xdef.open_dataset(tmp_path / "plain")
    assert not any(scratch.iterdir())


def test_a_truncated_archive_is_refused(halves, tmp_path):
    first = 512 + -(-len(halves["z500.nc"]) // 512) * 512
    cuts = [zipped(halves)[:-99], gzip.compress(halves["z500.nc"])[:-4], tarred(halves)[:first]]
    for content in (*cuts, tarred(halves, "w:gz")[:-4]):
        fill(tmp_path, {"in": content})
        with refuses("Cannot unpack .*in: it is truncated"):
            xdef.open_dataset(tmp_path / "in")


def test_a_folder_is_read_by_content(days, tmp_path):
    folder, states = tmp_path / "run [1]", [days.isel(time=[index]) for index in range(4)]
    fill(folder, {"README": b"GRIB files, converted", "a.NC.idx": b"\x80\4", ".DS_Store": b"\0"})
    states[0].to_netcdf(folder / "a.NC")
    states[1].to_netcdf(folder / "gfs.t00z.f006")
    states[2].to_zarr(folder / "deeper" / "store", zarr_format=2)
    fill(tmp_path, {"elsewhere/d.GZ": gzip.compress(states[3].to_netcdf(engine="scipy"))})
    (folder / "link").symlink_to(tmp_path / "elsewhere")
    (folder / "circle").symlink_to(folder)
    for source in (folder, f"{folder}/*", f"{folder}/[adgl]*", f"{tmp_path}/r*[1]/*"):
        xr.testing.assert_equal(xdef.open_dataset(source), days)
    assert len(sources.open_forecast_files(f"{folder}/deeper/**/*")) == 1


@pytest.mark.parametrize(
    "name", ["gfs.t00z.pgrb2.1p00.f012", "stations.csv", "z500.nc.part", ".cache/part", "a.xlsx"]
)
def test_what_a_folder_leaves_unread_is_named(days, halves, tmp_path, name):
    other = zipped({"sheet.xml": b"<a/>"}) if "xlsx" in name else b"<html>404"
    fill(tmp_path := tmp_path / ".data", halves)
    fill(tmp_path, {name: halves["z500.nc"][:99] if "part" in name else other})
    with pytest.warns(xdef.XdefWarning, match=f"Left unread.*{name}"):
        xr.testing.assert_equal(xdef.open_dataset(tmp_path), days)
    fill(tmp_path, {"failed.GRIB2": b""})
    with refuses("failed.GRIB2: it is truncated"), pytest.warns(xdef.XdefWarning):
        xdef.open_dataset(tmp_path)


def test_a_url_is_read_by_content(days, halves, tmp_path):
    fill(tmp_path, {"gfs.f006": halves["z500.nc"], "both.zip": zipped(halves)})
    days.to_zarr(tmp_path / "store", zarr_format=2)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            for name, expected in (
                ("gfs.f006", days[["z500"]]),
                ("both.zip", days),
                ("store", days),
            ):
                found = xdef.open_dataset(f"http://127.0.0.1:{server.server_port}/{name}")
                xr.testing.assert_equal(found, expected)
        finally:
            server.shutdown()


def test_a_catalog_entry_keeps_its_initial_time_as_a_forecast(days, tmp_path):
    leads = np.array([0, 6], "m8[h]").astype("m8[ns]")
    archive = days.isel(time=[0]).expand_dims(prediction_timedelta=leads, axis=1)
    archive.to_netcdf(tmp_path / "fc.nc")
    text = 'sources:\n  fc:\n    driver: xdef\n    args: {urlpath: "{{ CATALOG_DIR }}/*.nc"}\n'
    (tmp_path / "mine.YAML").write_text(text)
    ((_, found),) = sources.open_forecast_files(f"{tmp_path}/mine.YAML#fc")
    xr.testing.assert_equal(found, archive)


def test_damage_that_shows_only_when_values_are_read(pair, tmp_path, capsys):
    plain = pair.drop_encoding()
    plain.to_netcdf(file := tmp_path / "in.nc", encoding={name: {"zlib": True} for name in plain})
    content = bytearray(file.read_bytes())
    content[-9000:-8000] = bytes(1000)
    file.write_bytes(content)
    plain.isel(time=0).defens.rollout(1, 2, model="starter", store=(store := tmp_path / "fc.zarr"))
    (store / "z500" / "0.0.0.0").write_bytes(b"damaged")
    for path, name in ((file, "t850"), (store, "z500")):
        opened = xdef.open_dataset(path)
        with refuses(f"Cannot read {name} from {path}", OSError):
            opened.load()
    for command in (
        f"score {store} --truth speedy-sample",
        f"plot {store} --variable z500 --out {tmp_path}/map.png",
        f"train --data {file} --preset tiny --out {tmp_path}/model",
        f"copy {file} --out {tmp_path}/copy.zarr",
    ):
        assert main(command.split()) == 1
        assert "xdef: error: Cannot read" in capsys.readouterr().err


def test_a_list_keeps_its_order_and_a_folder_takes_the_newest_forecast(days, tmp_path):
    state = days.isel(time=[3])
    for name, hours in (("a", 12), ("b", 6)):
        start = state["time"] - np.timedelta64(hours, "h")
        older = (state + hours).assign_coords(forecast_reference_time=start)
        older.to_netcdf(tmp_path / f"{name}.nc")
    with warnings.catch_warnings(action="ignore", category=xdef.XdefWarning):
        for source, hours in ((tmp_path, 6), (sorted(tmp_path.iterdir()), 12)):
            np.testing.assert_array_equal(xdef.open_dataset(source)["t850"], state["t850"] + hours)
