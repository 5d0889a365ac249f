"""The speed benchmark, `make speed`. It measures, and writes the tables of docs/performance.md."""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile

import distributed
import numpy as np
import pandas as pd
import torch
import xarray as xr

import xdef
from benchmarks.publish import ROOT, WORK, publish, table
from benchmarks.speed.crps import crps
from benchmarks.speed.scoring_memory import scoring_memory
from benchmarks.speed.timing import MEMBERS, STEPS, fastest, seconds, state
from xdef._model import parts_of
from xdef._packing.forcings import phases
from xdef._rollout.stepper import UNetStepper

# As it is now, since starting dask workers sets this process's OMP_NUM_THREADS to 1.
ENVIRONMENT = dict(os.environ)
FULL_SIZE = 0.25  # degrees, of the large states


def row(figure, ours, theirs, unit="s"):
    return [figure, f"**{ours / theirs:.2f}**", f"{ours:.4g} {unit} / {theirs:.4g} {unit}"]


def printed(*command):
    return json.loads(
        subprocess.check_output(list(map(str, command)), env=ENVIRONMENT).splitlines()[-1]
    )


def bare_loop(model, batch_size, network=None, members=MEMBERS):
    """The network and nothing else: its forcings are made beforehand, and no state is kept."""
    initial = state().defens.perturb(batch_size, model=model, perturber="none").to_dataarray()
    initial = torch.from_numpy(initial.transpose("member", ...).values.copy())
    moments = pd.date_range("2002-10-01", periods=STEPS, freq="6h")
    forcings = torch.from_numpy(UNetStepper(parts_of(model)).forcings.at(phases(moments)))[:, None]

    forecaster = parts_of(model).forecaster if network is None else network

    @torch.inference_mode()
    def loop():
        for _ in range(members // batch_size):
            current = initial
            for given in forcings:
                current = forecaster(current, given, None)

    return loop


def perturbers():
    model, ds = xdef.load_model("starter"), state()
    runs = {
        name: functools.partial(ds.defens.rollout, STEPS, MEMBERS, model=model, perturber=name)
        for name in ("none", "diffusion", "paper")
    }
    trial = fastest({size: bare_loop(model, size, members=32) for size in (8, 16, 32)}, repeats=1)
    times = fastest(runs | {"bare": bare_loop(model, min(trial, key=trial.get))}, repeats=5)
    added = {name: times[name] - times["none"] for name in ("paper", "diffusion")}
    yield row('The default over `perturber="none"`', times["diffusion"], times["none"])
    yield row('The time that `"paper"` adds, over what the default adds', *added.values())
    yield row(
        '`"none"` over a bare torch loop, at its best batch size',
        times["none"],
        times["bare"],
    )


def workers():
    ds, times = state(), {}
    for count in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            distributed.Client(n_workers=count, **options),
            tempfile.TemporaryDirectory() as folder,
        ):
            run = functools.partial(
                ds.defens.rollout,
                members=MEMBERS,
                model="starter",
                store=f"{folder}/fc",
                overwrite=True,
            )
            run(4)  # the workers import torch
            times |= fastest({count: functools.partial(run, STEPS)}, repeats=2)
    yield row("One one-thread worker's time over two's", times[1], times[2])


def footprint(kind, *sizes, folder=None):
    with tempfile.TemporaryDirectory() as scratch:
        return printed(
            sys.executable, "-m", "benchmarks.speed.footprint", kind, folder or scratch, *sizes
        )


def scaling():
    for name, sizes in (("members", (160, STEPS)), ("steps", (16, 10 * STEPS))):
        before, larger, after = (
            footprint("store", *each) for each in ((16, STEPS), sizes, (16, STEPS))
        )
        base = np.mean([before, after], 0)
        yield row(f"`store=`, ten times the {name}: time", larger[0], base[0])
        yield row(f"`store=`, ten times the {name}: peak memory", larger[1], base[1], "MB")


def training():
    month, peaks = xdef.open_dataset("speedy-sample").load().drop_encoding().chunk(), []
    for copies in (10, 100):  # 120 MB and 1.2 GB
        ds = xr.concat([month] * copies, "time")
        ds = ds.assign_coords(time=pd.date_range("1990", periods=ds.sizes["time"], freq="6h"))
        with tempfile.TemporaryDirectory() as folder:
            ds.to_zarr(folder, zarr_format=2, encoding={name: {"compressors": None} for name in ds})
            peaks.append(footprint("train", folder=folder)[1])
    yield row("Training on ten times the data: peak memory", peaks[1], peaks[0], "MB")


def large(job, *arguments):
    return printed(sys.executable, "-m", "benchmarks.speed.large", job, *arguments)


def large_states():
    """Fits a model at 0.25°, and times rollouts with it."""
    degrees, model = options.degrees, WORK / "speed" / f"model-{options.degrees:g}"
    fitted = model.with_name(f"{model.name}.json")
    if not (options.keep_model and fitted.exists()):
        model.parent.mkdir(parents=True, exist_ok=True)
        fitted.write_text(json.dumps(large("fit", degrees, 20, model)))
    theirs = options.earth2studio, "-m", "benchmarks.speed.earth2studio_large", degrees
    ours, white_noise = large("step", degrees, model, "function"), printed(*theirs, "noise")
    steps = {
        "A function, with 65 calibrated fields": ours,
        "earth2studio, with white noise on all 65": white_noise,
        "A function, with `starter`'s two fields": large("step", degrees, "starter", "function"),
        "A torch module, with `starter`'s two fields": large("step", degrees, "starter", "module"),
        "earth2studio, perturbed once": printed(*theirs, "plain"),
    }
    copy, overwrite = large("copies", degrees)
    step_rows = [
        [name, f"{step:.2f} s", f"**{step / copy:.1f}**", f"**{peak:.1f}**"]
        for name, (step, peak) in steps.items()
    ]
    step_rows.append(["A copy of the state, into new memory", f"{copy:.3f} s", "1", ""])
    in_use = f"{overwrite:.3f} s", f"{overwrite / copy:.1f}"
    step_rows.append(["A copy into memory that is in use already", *in_use, ""])
    taken, slept, peak = large("store", degrees, model)
    fit_peak, folder_size, fit_seconds = json.loads(fitted.read_text())
    model_rows = [
        row("A member step, over earth2studio's with white noise", ours[0], white_noise[0]),
        row("A forecaster that sleeps, to a store, over its own time", taken, slept),
        ["The peak memory of that forecast", f"**{peak:.1f} states**", ""],
        ["The model's folder", f"**{folder_size:.0f} MB**", ""],
        ["The peak memory of `fit`", f"**{fit_peak / 1024:.1f} GB**", ""],
        ["The time of `fit`", f"**{fit_seconds / 60:.1f} minutes**", ""],
    ]
    tables = {
        "large states": table(
            ["Job", "A member step", "In copies of the state", "Peak, in states"], step_rows
        ),
        "large model": table(["Figure", "Measured", "From"], model_rows),
    }
    for name, text in tables.items():
        if degrees == FULL_SIZE:
            publish("performance.md", name, text)
        else:
            print(text)


def large_fit():
    with tempfile.TemporaryDirectory() as folder:
        few, many = (large("fit", 1, days, f"{folder}/model")[0] for days in (20, 200))
    yield row("`fit` at 1° with 65 fields, ten times the days: peak memory", many, few, "MB")


def importing():
    script = (
        "import time, xarray; t = time.perf_counter(); import xdef; print(time.perf_counter() - t)"
    )
    taken = np.median([printed(sys.executable, "-c", script) for _ in range(3)])
    yield ["`import xdef`, beyond xarray", f"**{taken:.3f} s**", ""]


def earth2studio():
    times = printed(options.earth2studio, "-m", "benchmarks.speed.earth2studio_run")
    yield row("Our time over earth2studio's, both to zarr", *times)


def accelerations():
    """What xdef leaves off by default, each against the plain network."""
    model = xdef.load_model("starter")
    plain, compiled = (
        bare_loop(model, 8, network, 8)
        for network in (None, torch.compile(parts_of(model).forecaster))
    )
    warming = seconds(compiled)
    times = fastest({"plain": plain, "compiled": compiled})
    with torch.autocast("cpu", torch.bfloat16):
        halved = seconds(plain)
    rows = [
        row(
            f"`torch.compile`, after {warming:.0f} s of start-up", times["compiled"], times["plain"]
        ),
        row("bfloat16", halved, times["plain"]),
    ]
    publish(
        "performance.md",
        "accelerations",
        table(["Option", "Time over the plain network's", "From"], rows),
    )


def published_rows():
    """The rows of the main table as the manual has them, by their first cell."""
    page = (ROOT / "docs" / "performance.md").read_text()
    lines = page.partition("<!-- speed -->")[2].partition("<!-- end speed -->")[0].strip()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines.splitlines()[2:]]
    return {cells[0]: cells for cells in rows}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure, and update the manual.")
    parser.add_argument("--earth2studio", required=True, help="the Python of its environment")
    parser.add_argument("--only", nargs="+", metavar="PART", help="keep the other parts' last rows")
    parser.add_argument(
        "--degrees", type=float, default=FULL_SIZE, help="try the large states on a coarser grid"
    )
    parser.add_argument("--keep-model", action="store_true", help="reuse the last large model")
    options = parser.parse_args()
    parts = [perturbers, earth2studio, workers, scaling, training, large_fit, crps]
    parts += [scoring_memory, importing]
    header = ["Figure", "Measured", "From", "Release"]
    rows = published_rows() if options.only else {}
    for part in parts:
        if not options.only or part.__name__ in options.only:
            rows |= {cells[0]: [*cells, xdef.__version__] for cells in part()}
            publish("performance.md", "speed", table(header, rows.values()))
    for own_table in (large_states, accelerations):
        if not options.only or own_table.__name__ in options.only:
            own_table()
