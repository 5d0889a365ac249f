"""Stores at a URL, on moto's S3 server. It listens on loopback, and its credentials are dummies."""

import os
import uuid

import distributed
import fsspec
import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from xdef._commands import main


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    """The server's file system. Every S3 client of this process and its children is sent there."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = "http://{}:{}".format(*server.get_host_and_port())
    no_file = str(tmp_path_factory.mktemp("aws") / "none")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_S3"))]:
            patch.delenv(name)
        environment = {
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": no_file,
            "AWS_SHARED_CREDENTIALS_FILE": no_file,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ENDPOINT_URL": endpoint,
            "FSSPEC_S3_ENDPOINT_URL": endpoint,
            "no_proxy": "127.0.0.1",
        }
        for name, value in environment.items():
            patch.setenv(name, value)
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        yield s3fs.S3FileSystem(use_listings_cache=False)
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture
def url(s3):
    s3.mkdir(bucket := uuid.uuid4().hex)
    return f"s3://{bucket}/runs/fc.zarr"


@pytest.fixture
def run(pair):
    def rollout(steps=2, **options):
        defaults = {"model": "starter", "seed": 0, "batch_size": 1, "variables": ["t850"]}
        return pair.defens.rollout(steps, 3, **(defaults | options))

    return rollout


def jitter(state, context):
    """Notes each member that it begins. The third fails, unless the log says that one did."""
    if context.step == 0:
        with open(os.environ["MEMBER_LOG"], "a+") as log:  # noqa: PTH123
            log.write(f"{context.members[0]}\n")
            log.seek(0)
            if len(log.readlines()) == 3:
                raise ZeroDivisionError
    return state * (1 + 1e-4 * context.noise())


def test_a_cluster_writes_to_s3_and_resumes(run, s3, url, tmp_path, monkeypatch):
    monkeypatch.setenv("MEMBER_LOG", str(log := tmp_path / "log"))
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    request = {"perturber": jitter, "region": "europe", "keepbits": 20}
    with distributed.Client(n_workers=1, **options):
        with pytest.raises(ZeroDivisionError):
            run(store=url, **request, seed=None)
        assert len(s3.glob(f"{url}/unfinished/0.*")) == 2
        with pytest.raises(xdef.XdefError):
            xdef.open_dataset(url)
        resumed = run(store=url, **request, seed=None).compute()
    begun = log.read_text().split()
    assert len(begun) == 4 and begun[2] == begun[3]
    expected = run(store=tmp_path / "fc.zarr", **request, seed=resumed.attrs["seed"])
    xr.testing.assert_identical(resumed, expected)
    xr.testing.assert_equal(xr.open_zarr(url), expected)
    assert not s3.exists(f"{url}/unfinished")


def test_only_a_forecast_is_ever_replaced_on_s3(run, s3, url):
    run(store=url)
    with refuses("different request", FileExistsError):
        run(1, store=url)
    xr.testing.assert_identical(run(1, store=f"{url}/", overwrite=True), run(1))
    s3.pipe_file(f"{url}/notes", b"mine")
    before = s3.find(url)
    for target in (url, url.removesuffix("/fc.zarr"), f"{url}/notes"):
        with refuses("left alone|also holds notes", FileExistsError):
            run(store=target, overwrite=True)
    assert s3.find(url) == before


def test_a_store_that_was_interrupted_while_being_removed_starts_anew(run, s3, url):
    run(store=url, seed=5)
    s3.rm([f"{url}/.zmetadata", f"{url}/t850/.zarray"])
    xr.testing.assert_identical(run(store=url), run())


def test_a_missing_bucket_is_named_and_not_made(run, s3):
    with refuses("Cannot write s3://absent/fc.zarr.*bucket", OSError):
        run(store="s3://absent/fc.zarr")
    assert not s3.exists("absent")


def test_the_command_writes_to_any_fsspec_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["forecast", "era5-sample", "--model", "starter", "--steps", "1", "--seed", "0"]
    in_memory = f"memory://{tmp_path.name}/fc.zarr"
    for out in (in_memory, f"file://{tmp_path}/fc.zarr"):
        assert main([*command, "--members", "2", "--out", out]) == 0
    np.testing.assert_array_equal(xr.open_zarr(in_memory)["z500"], xr.open_zarr("fc.zarr")["z500"])
    assert [path.name for path in tmp_path.iterdir()] == ["fc.zarr"]


@pytest.mark.parametrize(
    ("store", "message"),
    [
        ("memory://runs/fc.nc", "Only a zarr store can be written to a URL"),
        ("abacus://runs/fc.zarr", "fsspec knows no abacus://"),
        ("simplecache::memory://runs/fc.zarr", "cannot write to simplecache::memory URLs"),
        ("memory:/runs/fc.zarr", "must be a local path"),
    ],
)
def test_urls_that_cannot_hold_a_store(run, store, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with refuses(message):
        run(store=store)
    assert not any(tmp_path.iterdir())
