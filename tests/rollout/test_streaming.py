"""Lazy and stored forecasts: on local threads, on a cluster, and after a failure."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import distributed
import pytest
import torch
import xarray as xr
import xskillscore as xs

import xdef
from tests.helpers import assert_same, drift_east, refuses, start
from tests.rollout.kills import die_while_writing, marks
from xdef._commands import main
from xdef._io.stores import StoredArray
from xdef._rollout import stored
from xdef._rollout.runner import Runner

INITS = ["2002-10-24", "2002-10-25"]


@pytest.fixture
def run(pair, tiny):
    def rollout(ds=pair, **options):
        defaults = {
            "steps": 10,
            "members": 5,
            "model": tiny,
            "seed": 3,
            "init": INITS,
            "batch_size": 2,
        }
        return ds.defens.rollout(**(defaults | options))

    return rollout


@pytest.fixture
def blocks(monkeypatch):
    """The members of each block that this process computes."""
    computed, fill = [], Runner.fill

    def counting(self, start, members, *arguments, **options):
        fill(self, start, members, *arguments, **options)
        computed.append(list(members))

    monkeypatch.setattr(Runner, "fill", counting)
    return computed


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **options) as local:
        yield local


@pytest.mark.parametrize("init", [INITS, INITS[0]])
@pytest.mark.parametrize("target", [None, "fc.zarr", "fc.nc"])
def test_lazy_and_stored_forecasts_are_the_eager_one(run, pair, tmp_path, init, target):
    expected = run(init=init)
    found = run(init=init, lazy=True) if target is None else run(init=init, store=tmp_path / target)
    assert found["z500"].chunks and found.attrs == expected.attrs
    xr.testing.assert_identical(found, expected)
    crps = [xs.crps_ensemble(fc.defens.align(pair), fc)["z500"].values for fc in (found, expected)]
    assert crps[0] == pytest.approx(crps[1])
    assert [path.name for path in tmp_path.iterdir()] == [target] * bool(target)


def test_lazy_computes_only_what_is_asked_and_scoring_runs_it_once(run, pair, blocks, monkeypatch):
    monkeypatch.setattr("xdef._verification.streaming.BLOCK_BYTES", 1)
    fc = run(lazy=True)
    assert blocks == []
    fc.isel(init=0).compute()
    assert len(blocks) == 3
    scores = fc.defens.score(pair)
    assert len(blocks) == 3 + 6
    xr.testing.assert_allclose(scores, run().defens.score(pair), rtol=1e-3, atol=1e-3)


def test_a_store_opens_plainly_with_chunks_that_match_the_writes(run, tmp_path, blocks):
    fc = run(store=(store := tmp_path / "fc.zarr"))
    plain = xr.open_zarr(store)
    assert plain["z500"].encoding["chunks"] == (1, 2, 8, 32, 64)
    xr.testing.assert_identical(plain, fc)
    assert json.loads((store / "xdef.json").read_text())["format_version"] == 1
    xr.testing.assert_identical(run(store=store), fc)
    assert len(blocks) == 6
    fc.to_zarr(tmp_path / "saved.zarr", consolidated=False)
    with refuses("not a forecast store", FileExistsError):
        run(store=tmp_path / "saved.zarr", overwrite=True)


@pytest.mark.parametrize("target", ["fc.zarr", "fc.nc"])
def test_a_full_disk_loses_nothing_even_with_a_drawn_seed(
    run, tmp_path, blocks, monkeypatch, target
):
    write = StoredArray.__setitem__

    class Full:
        def __setitem__(self, where, values):
            raise OSError(errno.ENOSPC, "No space left on device")

    def filling(self, where, values):
        self.array = Full() if where[0] == 1 else self.array
        write(self, where, values)

    with monkeypatch.context() as patch, refuses("No space left.*same command", OSError):
        patch.setattr(stored, "_INITS_AT_ONCE", 1)
        patch.setattr(StoredArray, "__setitem__", filling)
        run(store=tmp_path / target, seed=None)
    (store,) = tmp_path.iterdir()
    with refuses("unfinished"):
        xdef.open_dataset(store)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(store)
    assert len(blocks) == len(marks(store)) == 3
    resumed = run(store=tmp_path / target, seed=None, batch_size=4)
    assert len(blocks) == 6
    assert_same(resumed, run(seed=int(resumed.attrs["seed"])))


@pytest.mark.parametrize("target", ["fc.zarr", "fc.nc"])
def test_a_different_request_is_refused_unless_it_overwrites(run, pair, tmp_path, target):
    store, small = tmp_path / target, {"steps": 2, "members": 2}
    first = run(store=store, **small).load()
    first.close()
    changes = [
        {"seed": 4},
        {"steps": 3},
        {"members": [0, 2]},
        {"guidance": 0.4},
        {"init": INITS[:1]},
    ]
    changes += [
        {"ds": pair + 0.5},
        {"model": "starter"},
        {"variables": ["z500"]},
        {"perturber": "bred"},
    ]
    for change in changes:
        with refuses("different request", FileExistsError):
            run(store=store, **(small | change))
    assert_same(xdef.open_dataset(store), first)
    assert_same(run(store=store, overwrite=True, seed=4, **small), run(seed=4, **small))


@pytest.mark.parametrize(("perturber", "key"), [("diffusion", "drift"), ("paper", "last_sigma")])
def test_a_store_knows_its_perturbers_settings(run, tiny_folder, tmp_path, perturber, key):
    options = {"store": tmp_path / "fc.zarr", "steps": 1, "members": 1, "perturber": perturber}
    run(**options)
    config = shutil.copytree(tiny_folder, tmp_path / "edited") / "config.json"
    config.write_text(re.sub(rf'"{key}": [\d.]+', f'"{key}": 0.123', config.read_text()))
    with refuses(r"different request \(calibration\)", FileExistsError):
        run(model=config.parent, **options)


def test_a_store_may_be_a_link_and_have_brackets_in_its_name(run, tmp_path):
    small, real = {"steps": 1, "members": 1}, tmp_path / "run [1]*.zarr"
    first = run(store=real, **small).load()
    (link := tmp_path / "latest").symlink_to(real)
    xr.testing.assert_identical(run(store=link, **small), first)
    assert run(store=link, overwrite=True, seed=4, **small).attrs["seed"] == 4
    assert link.is_symlink() and not (real / "unfinished").exists()


def test_overwrite_removes_nothing_but_a_forecast_store(run, pair, tmp_path):
    (tmp_path / "folder").mkdir()
    pair.drop_encoding().to_netcdf(tmp_path / "data.nc")
    run(store=tmp_path / "fc.zarr", steps=1)
    for name in ("folder/notes", "file", "fc.zarr/notes"):
        (tmp_path / name).write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    for name in ("folder", "file", "data.nc", "fc.zarr"):
        with refuses("left alone|also holds notes", FileExistsError):
            run(store=tmp_path / name, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_killed_command_computes_only_the_rest(pair, tiny_folder, tmp_path, blocks):
    store = tmp_path / "fc.zarr"
    command = ["forecast", "speedy-sample", "--model", str(tiny_folder), "--out", str(store)]
    command += ["--members", "6", "--batch-size", "1", "--steps", "10"]
    script = f"""
import pathlib, torch, tests.rollout.kills, xdef._commands
torch.set_num_threads(1)
tests.rollout.kills.die_while_writing(pathlib.Path({str(store)!r}), finished_blocks=3)
xdef._commands.main({command!r})
"""
    process = start("-c", script, cwd=Path(__file__).parents[2])
    output, _ = process.communicate()
    assert process.returncode == -signal.SIGKILL, output
    assert len(marks(store)) == 3
    assert main(command) == 0
    assert len(blocks) == 3
    found = xr.open_zarr(store)
    assert_same(
        found,
        pair.defens.rollout(10, 6, model=tiny_folder, seed=found.attrs["seed"], batch_size=1),
    )


def test_a_cluster_does_the_work_and_survives_a_killed_worker(run, cluster, tmp_path, blocks):
    store = tmp_path / "fc.zarr"
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        client.run(die_while_writing, store, finished_blocks=2)
        found = run(store=store).compute()
        assert (tmp_path / "killed").exists()
        lazy = run(lazy=True).compute()
        foreign = run(lazy=True, forecaster=drift_east, perturber="paper", steps=2).compute()
    assert blocks == []
    expected = run()
    xr.testing.assert_equal(found, expected)
    xr.testing.assert_equal(lazy, expected)
    assert_same(foreign, run(forecaster=drift_east, perturber="paper", steps=2))


class Witness:
    """A perturber that notes each arrival in a process, and the threads that it is given."""

    def __init__(self, log):
        self.log = log

    def __setstate__(self, state):
        self.log = state["log"]
        self.note("arrived")

    def __call__(self, state, context):
        self.note(f"threads={torch.get_num_threads()}")
        return state

    def note(self, event):
        with self.log.open("a") as file:
            print(os.getpid(), event, file=file)


def test_weights_reach_each_worker_once_and_run_on_one_thread(run, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "_INITS_AT_ONCE", 1)
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        client.amm.stop()  # every two seconds, it drops a copy that happens to be idle
        run(
            store=tmp_path / "fc.zarr",
            perturber=Witness(tmp_path / "log"),
            members=12,
            batch_size=1,
        )
        pids = client.run(os.getpid).values()
    events = (tmp_path / "log").read_text().splitlines()
    assert max(events.count(f"{pid} arrived") for pid in pids) == 1
    assert {line.split()[1] for line in events} == {"arrived", "threads=1"}


def test_the_command_takes_a_scheduler_or_starts_workers(
    run, cluster, tiny_folder, tmp_path, blocks
):
    command = ["forecast", "speedy-sample", "--model", str(tiny_folder), "--init", *INITS]
    command += ["--steps", "10", "--members", "5", "--seed", "3"]
    assert (
        main([*command, "--out", str(tmp_path / "a"), "--scheduler", cluster.scheduler_address])
        == 0
    )
    assert main([*command, "--out", str(tmp_path / "b"), "--workers", "1"]) == 0
    assert blocks == []
    for name in "ab":
        assert_same(xr.open_zarr(tmp_path / name), run())


def test_a_lost_scheduler_is_one_message_and_loses_nothing(tmp_path):
    """The forecaster itself kills the process of the scheduler and worker, at the third member."""
    (tmp_path / "fatal.py").write_text(
        "import os, pathlib, signal\n"
        "def still(ds):\n"
        "    if len(list(pathlib.Path('fc.zarr').glob('unfinished/0.*'))) == 2:\n"
        "        if 'IS_CLUSTER' in os.environ:\n"
        "            os.kill(os.getpid(), signal.SIGKILL)\n"
        "    return ds\n"
    )
    script = """
import distributed, sys
options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
cluster = distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **options)
print(cluster.scheduler_address, flush=True)
sys.stdin.read()
"""
    command = ["-m", "xdef", "forecast", "era5-sample", "--out", "fc.zarr", "--members", "4"]
    command += ["--steps", "1", "--batch-size", "1", "--perturber", "none", "--quiet"]
    command += ["--forecaster", "fatal:still", "--scheduler"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": tmp_path}
    environment = os.environ | {"IS_CLUSTER": "1"}
    with subprocess.Popen([sys.executable, "-c", script], env=environment, **pipes) as scheduler:
        process = start(*command, scheduler.stdout.readline().strip(), cwd=tmp_path, text=True)
        output, _ = process.communicate()
    assert process.returncode == 1
    assert output.startswith("xdef: error: The connection to the dask scheduler was lost"), output
    assert output.count("\n") == 1 and len(marks(tmp_path / "fc.zarr")) == 2
