"""Jobs that could never end or fit are refused before any work, and nothing is lost."""

import itertools

import pytest
import xarray as xr

from tests.helpers import refuses
from xdef._core import resources

STATE = 2 * 32 * 64 * 4


@pytest.fixture
def run(pair):
    return lambda **options: pair.defens.rollout(
        **{"steps": 2, "members": 4, "model": "starter", "seed": 0, "batch_size": 1} | options
    )


@pytest.mark.parametrize("way", ["lazy", "fc.zarr", "fc.nc", "fc.grib2"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 10**9}, "members is 1,000,000,000, and the limit is 100,000"),
        ({"members": range(10**9)}, "limit is 100,000"),
        ({"members": itertools.count()}, "more than the limit"),
        ({"steps": 10**9, "save_every": 10**9}, "limit is 1,000,000"),
        ({"steps": 379_038}, "from this date is 379,0.* 2262"),
        ({"walks": 10**9}, "limit is 1,000"),
        ({"members": 10**5, "steps": 10**5}, "chunks, and the limit|needs up to .*TiB"),
    ],
)
def test_absurd_sizes(run, tmp_path, way, options, message):
    with refuses(message, Exception):
        run(**options, **({"lazy": True} if way == "lazy" else {"store": tmp_path / way}))
    assert not any(tmp_path.iterdir())


def test_a_lazy_block_must_fit_in_memory(run, monkeypatch):
    monkeypatch.setattr(resources, "available_memory", lambda: 2 * STATE)
    assert run(lazy=True).sizes["member"] == 4
    with refuses("One block .* takes 48.00 kiB"):
        run(lazy=True, steps=3)


def test_the_disk_must_hold_only_what_is_still_to_be_written(run, tmp_path, monkeypatch):
    def with_free(states, **options):
        monkeypatch.setattr(resources, "free_disk", lambda path: int(states * STATE))
        return run(**{"store": store} | options)

    store = tmp_path / "fc.zarr"
    with refuses("needs up to 128.00 kiB more", OSError):
        with_free(7.9)
    with refuses("needs up to 256.00 kiB more", OSError):
        with_free(8, store=tmp_path / "fc.nc")
    first = with_free(8).load()
    with refuses("needs up to", OSError):
        with_free(1, steps=4, overwrite=True)
    xr.testing.assert_identical(with_free(0), first)

    (store / "unfinished").mkdir()
    for name in (".zgroup", ".zmetadata"):
        (store / name).rename(store / "unfinished" / name)
    for member in range(3):
        (store / "unfinished" / f"0.{member}").touch()
    with refuses("needs up to 32.00 kiB more", OSError):
        with_free(1.9)
    xr.testing.assert_identical(with_free(2), first)
    with_free(5, overwrite=True)


@pytest.mark.parametrize("name", ["fc.zarr", "fc.nc"])
def test_a_store_of_release_1_goes_on_without_the_fields_that_it_dropped(run, tmp_path, name):
    extra = {}

    def forecaster(ds):
        return ds.assign(dict.fromkeys(extra, ds["t850"]))

    options = {"forecaster": forecaster, "perturber": "none", "store": tmp_path / name}
    first = run(**options).load()
    first.close()
    extra["skt"] = None
    xr.testing.assert_identical(run(**options), first)
    assert "skt" in run(**options, overwrite=True)
