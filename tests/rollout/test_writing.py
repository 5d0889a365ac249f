"""What a result holds, and how it is written: regions, rounding, and writes beside the steps."""

import errno
import gc
import threading
import weakref
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xdef
from tests import world
from tests.helpers import refuses
from tests.rollout.kills import marks
from xdef._commands import main
from xdef._io.stores import StoredArray, round_mantissa
from xdef._models.random import DeviceRandom

PATIENCE = 60  # seconds, after which an event that should have come fails the test


@pytest.fixture
def run(sim):
    def rollout(ds=sim, steps=2, members=2, **options):
        defaults = {"model": "speedy", "seed": 0, "init": "2002-10-09", "batch_size": 1}
        return ds.defens.rollout(steps, members, **(defaults | options))

    return rollout


def in_europe(fc):
    east = (fc["longitude"] + 180) % 360 - 180
    rows = (fc["latitude"] >= 35) & (fc["latitude"] <= 75)
    return fc.isel(latitude=rows, longitude=(east >= -12.5) & (east <= 42.5))


@pytest.mark.parametrize("way", [None, "lazy", "fc.zarr", "fc.nc"])
def test_a_region_is_cut_from_the_global_forecast(run, way, tmp_path):
    options = {} if way is None else {"lazy": True} if way == "lazy" else {"store": tmp_path / way}
    cut = run(region="europe", include_initial=True, **options)
    assert cut.sizes["longitude"] == 10
    xr.testing.assert_identical(cut, in_europe(run(include_initial=True)))


def test_a_region_keeps_the_datas_orientation_and_scores_as_that_region(run, sim):
    turned = sim.assign_coords(longitude=(sim["longitude"] + 180) % 360 - 180).sortby("longitude")
    turned = turned.isel(latitude=slice(None, None, -1))
    whole, options = run(turned, variables=["t850"]), {"variables": ["t850"]}
    xr.testing.assert_equal(run(turned, region="europe", **options), in_europe(whole))
    pacific = {"longitude": slice(170, -170), "latitude": slice(-10, 10)}
    cut = run(turned, region=pacific, **options)
    assert abs(cut["longitude"]).min() > 170
    xr.testing.assert_equal(cut, whole.sel(cut[["latitude", "longitude"]].indexes))
    scores = cut.defens.score(sim), whole.defens.score(sim, region=pacific)
    np.testing.assert_allclose(
        *(each["temperature"].sel(metric="crps") for each in scores), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"region": "eurpe"}, "Did you mean 'europe'"),
        ({"region": ["europe", "arctic"]}, "must be one name"),
        ({"region": xr.DataArray([True])}, "must be one name"),
        ({"region": "extra_tropics"}, "separate parts"),
        ({"region": {"longitude": [slice(0, 20), slice(90, 120)]}}, "separate parts"),
        ({"region": {"latitude": slice(50, 51)}}, "holds 0 latitudes and 64 longitudes"),
        ({"keepbits": 12}, "needs store="),
        ({"keepbits": 24}, "keepbits must be at most 23"),
        ({"keepbits": 1.5}, "keepbits must be a whole number"),
    ],
)
def test_bad_regions_and_keepbits_name_the_cause(run, options, message):
    with refuses(message):
        run(**options)


def rounded_in_float64(values, keepbits):
    fraction, exponent = np.frexp(values.astype("float64"))
    return np.ldexp(np.rint(np.ldexp(fraction, keepbits + 1)), exponent - keepbits - 1)


def size_on_disk(path):
    return sum(each.stat().st_size for each in [path, *path.rglob("*")] if each.is_file())


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_keepbits_rounds_to_the_nearest_and_saves_space(run, tmp_path, suffix):
    full, small = (tmp_path / f"{name}{suffix}" for name in ("full", "small"))
    exact, rounded = run(store=full), run(store=small, keepbits=7)
    for name in exact:
        np.testing.assert_array_equal(rounded[name], rounded_in_float64(exact[name].values, 7))
    assert rounded.attrs["keepbits"] == 7 and "keepbits" not in exact.attrs
    assert size_on_disk(small) < 0.65 * size_on_disk(full)
    for store, change in ((small, {}), (small, {"keepbits": 8}), (full, {"keepbits": 7})):
        with refuses("different request", FileExistsError):
            run(store=store, **change)
    with refuses("different request", FileExistsError):
        run(store=full, region="europe")


@pytest.mark.parametrize("keepbits", [0, 12, 23])
def test_rounding_keeps_every_kind_of_nan(keepbits):
    nans = np.array([0x7FC00000, 0x7FFFFFFF, 0x7F800001], "uint32").view("float32")
    assert np.isnan(round_mantissa(nans, keepbits)).all()


def test_the_command_takes_a_region_and_keepbits(run, tmp_path):
    command = ["forecast", "speedy-sample", "--model", "speedy", "--steps", "2", "--members", "2"]
    command += ["--init", "2002-10-09", "--seed", "0", "--batch-size", "1", "--keepbits", "9"]
    expected = run(region="europe", keepbits=9, store=tmp_path / "expected")
    for name, area in {
        "a": ["--region", "europe"],
        "b": ["--box", "-12.5", "42.5", "35", "75"],
    }.items():
        assert main([*command, *area, "--out", str(tmp_path / name)]) == 0
        xr.testing.assert_equal(xr.open_zarr(tmp_path / name), expected)


@pytest.fixture
def stream(pair, tmp_path, monkeypatch):
    """Runs ``forecaster`` into a store, one lead a write, calling ``before_write`` with each."""
    monkeypatch.setattr("xdef._rollout.runner._WRITE_BYTES", 1)
    write = StoredArray.__setitem__

    def rollout(forecaster, before_write, steps, members):
        def observed(self, where, values):
            before_write(where[0].start, where[1].start)
            write(self, where, values)

        monkeypatch.setattr(StoredArray, "__setitem__", observed)
        options = {"perturber": "none", "batch_size": 1, "store": tmp_path / "fc.zarr"}
        return pair[["t850"]].defens.rollout(steps, members, forecaster=forecaster, **options)

    return rollout


def test_each_write_runs_beside_the_next_step_even_of_the_next_member(stream, pair, tmp_path):
    steps, stepped = [], threading.Condition()

    def forecaster(ds):
        with stepped:
            steps.append(None)
            stepped.notify_all()
        return ds + 1

    def before_write(member, lead):
        written = len(writes) + 1
        with stepped:  # one step is the store's first, and none follows the last write
            assert stepped.wait_for(lambda: len(steps) >= min(written + 2, 7), PATIENCE)
        assert f"0.{member}" not in marks(tmp_path / "fc.zarr")
        writes.append(lead)

    writes = []
    fc = stream(forecaster, before_write, steps=3, members=2)
    np.testing.assert_allclose(
        (fc - pair.isel(time=-1))["t850"][..., 0, 0], [[1, 2, 3]] * 2, atol=1e-4
    )


def test_a_slow_disk_holds_the_forecaster_back(stream):
    steps, leads_ahead = [], []

    def before_write(member, lead):
        leads_ahead.append(len(steps) - 1 - (lead + 1))

    stream(lambda ds: steps.append(None) or ds, before_write, steps=30, members=1)
    assert len(leads_ahead) == 30 and max(leads_ahead) <= 2


def test_a_failed_write_stops_the_run_and_loses_nothing(stream, pair, tmp_path):
    steps, writes = [], []

    def forecaster(ds):
        steps.append(None)
        return ds + 1

    def failing(member, lead):
        writes.append(member)
        if len(set(writes)) == 2 and lead == 1:
            raise OSError(errno.EIO, "Input/output error")

    with pytest.raises(OSError, match="Input/output error"):
        stream(forecaster, failing, steps=10, members=3)
    assert len(steps) <= 1 + 10 + 4 and len(marks(tmp_path / "fc.zarr")) == 1
    steps.clear()
    fc = stream(forecaster, lambda *_: None, steps=10, members=3)
    assert len(steps) == 1 + 2 * 10
    change = (fc - pair.isel(time=-1))["t850"][..., 0, 0]
    np.testing.assert_allclose(change, [range(1, 11)] * 3, atol=1e-3)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("perturber", ["diffusion", "bred"])
@pytest.mark.filterwarnings("ignore:The model starter was calibrated:xdef.XdefWarning")
def test_no_state_waits_for_the_garbage_collector(pair, tmp_path, perturber, stored):
    states, alive = [], []

    def forecaster(ds):
        owner = ds["t850"].values
        while isinstance(owner.base, np.ndarray):
            owner = owner.base
        states.append(weakref.ref(owner.base.untyped_storage()))
        alive.append(len({id(state()) for state in states if state() is not None}))
        return ds.roll(longitude=1)

    options = {"model": "starter", "store": tmp_path / "fc.zarr" if stored else None}
    gc.disable()
    try:
        pair.defens.rollout(
            12, 1, forecaster=xdef.Forecaster(forecaster), perturber=perturber, **options
        )
    finally:
        gc.enable()
    assert len(alive) >= 12 and max(alive[-8:]) <= 4


@pytest.mark.parametrize("options", [{}, {"include_initial": True, "batch_size": 2}])
def test_large_states_reach_a_result_in_memory_through_the_same_buffers(pair, monkeypatch, options):
    expected = pair.defens.rollout(4, 3, model="starter", seed=0, **options)
    monkeypatch.setattr("xdef._rollout.writer._LARGE_STATE", 0)
    found = pair.defens.rollout(4, 3, model="starter", seed=0, **options)
    xr.testing.assert_identical(found, expected)


def test_noise_that_is_computed_beside_the_step_is_the_same_noise(monkeypatch):
    folder = Path(__file__).parents[1] / "formats" / "v3"
    state = xr.load_dataset(folder.with_name("v2") / "state.nc")
    options = {"model": folder / "model", "forecaster": world.FORECASTER, "seed": 1}
    expected, threads, draw = state.defens.rollout(4, 3, **options), set(), DeviceRandom.autoregress

    def noting(*arguments):
        threads.add(threading.current_thread().name)
        draw(*arguments)

    monkeypatch.setattr(DeviceRandom, "autoregress", noting)
    monkeypatch.setattr("xdef._models.additive_noise._LARGE_NOISE", 0)
    xr.testing.assert_identical(state.defens.rollout(4, 3, **options), expected)
    assert "xdef-noise_0" in threads
