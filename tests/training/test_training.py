import codecs
import json
import os
import signal
import socket
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import xdef
from tests.helpers import QUICK, refuses, start, wait_until
from tests.training.small import weights
from xdef._commands import main
from xdef._conventions.times import HOUR
from xdef._model import parts_of
from xdef._models import history
from xdef._models.parts import ModelParts
from xdef._packing.forcings import Forcings
from xdef._training import plan
from xdef._training.data import DataSelection, cache_states
from xdef._training.plan import FitPlan
from xdef._training.settings import resolve
from xdef._training.stages import DiffusionLoss, TrainingBatch, WindowSampler
from xdef._training.training_loop import StageTrainer

LOOPBACK = "lo" if sys.platform == "linux" else "lo0"
CONFIG = """
preset = "tiny"
data = "speedy-sample"
variables = ["z500", "t850"]
[forecaster]
steps = {steps}
[denoiser]
steps = 3
[calibration]
perturbers = ["diffusion"]
"""


def fit(data, **options):
    return xdef.fit(data, **({"config": QUICK, "progress": False} | options))


def test_even_the_tiny_preset_beats_persistence(tiny, pair):
    init = pair["time"].sel(time=slice("2002-10-22", "2002-10-30"))[::4]
    fc = pair.defens.rollout(1, 1, model=tiny, perturber="none", init=init)
    truth = fc.defens.align(pair)["z500"]
    ratio = np.sqrt(
        ((fc["z500"] - truth) ** 2).weighted(fc.defens.weights).mean()
        / ((pair["z500"].sel(time=fc["init"]) - truth) ** 2).weighted(fc.defens.weights).mean()
    )
    assert ratio < 0.9
    assert parts_of(tiny).config.training.validation["6h"]["z500"] == pytest.approx(
        float(ratio), abs=0.05
    )


def test_only_the_training_period_shapes_the_networks(pair):
    periods = {"train": "/2002-10-15", "calibrate": slice("2002-10-16", "2002-10-25")}
    first = fit(pair, **periods)
    changed = fit(pair.where(pair["time"] < np.datetime64("2002-10-16"), pair + 3), **periods)
    for part in ("forecaster", "denoiser"):
        assert torch.equal(weights(first, part), weights(changed, part))
    days = pair["z500"].sel(time=slice(None, "2002-10-15"))
    assert parts_of(first).forecaster.mean[0].item() == pytest.approx(float(days.mean()), rel=1e-4)
    assert parts_of(first).forecaster.increment[0].item() == pytest.approx(
        float(days.diff("time").std()), rel=1e-3
    )
    np.testing.assert_allclose(parts_of(first).denoiser.climate[0, 0], days.mean("time"), rtol=1e-5)


def test_windows_never_span_a_gap_or_a_nan(pair, tiny, tmp_path):
    clock = xr.zeros_like(pair) + 250 + xr.DataArray(np.arange(124) / 8, dims="time")
    ds = clock.assign(z500=clock["z500"] + 5e4).drop_isel(time=[5, 6, 30, 33]).copy(deep=True)
    ds["z500"][50, 3, 3] = np.nan
    series = cache_states(
        FitPlan.of(resolve(QUICK), ds, None, None, None).training, tmp_path, "training", False
    )
    config = parts_of(tiny).config
    windows = WindowSampler(
        config,
        [series],
        [parts_of(tiny).denoiser.climate.numpy()],
        Forcings(config.grid, {}),
        0,
        augment=True,
    )
    batch = windows.draw(
        [np.random.default_rng(seed) for seed in range(300)], np.zeros(300, bool), 3
    )
    assert batch.states.isfinite().all()
    assert (batch.states[:, :, 1, 0, 0].diff(dim=1) == 1 / 8).all()


@pytest.mark.parametrize(
    ("days", "train", "expected"),
    [(31, None, 10), (12, None, 4), (350, None, 50), (3650, None, 365), (100, "/2000-02-09", 10)],
)
def test_the_default_calibration_days(days, train, expected):
    index = pd.date_range("2000-01-01", periods=4 * days, freq="6h")
    training, held_out = plan.split_times(index, 6 * HOUR, train, None)
    assert len(held_out) == 4 * expected
    assert held_out[0] - training[-1] == 6 * HOUR


def test_hourly_and_daily_data_choose_their_step(pair):
    hourly = (
        pair.isel(time=slice(20))
        .resample(time="1h")
        .interpolate("linear")
        .isel(time=slice(1, None))
    )
    with pytest.warns(xdef.XdefWarning, match=r"Only 1.5 days are there to calibrate on"):
        model = fit(hourly)
    assert model.step == np.timedelta64(6, "h")
    assert parts_of(model).config.training.periods[0][0] == "2002-10-01T06:00"
    assert fit(pair.isel(time=slice(None, None, 4))).step == np.timedelta64(24, "h")


def test_unknown_variables_on_a_regional_grid_train_forecast_and_score(sim):
    region = sim.sel(latitude=slice(25, 75), longitude=slice(0, 70))
    ds = xr.Dataset(
        {
            "tracer": region["specific_humidity"].drop_attrs(deep=False).assign_attrs(units="ppm"),
            "Index": region["surface_pressure"].drop_attrs(deep=False),
            "empty": region["surface_pressure"] * np.nan,
        }
    )
    model = fit(ds)
    assert model.channels == ("tracer500", "tracer850", "Index")
    assert not parts_of(model).config.grid.periodic
    for levels in ("auto", "flat"):
        fc = ds.defens.rollout(2, 3, model=model, init="2002-10-28", levels=levels)
        assert np.isfinite(fc.defens.score(ds).sel(metric="crps").to_dataarray()).all()
    one = ds.defens.rollout(2, 3, model=model, init="2002-10-28")[["tracer"]].sel(level=850)
    np.testing.assert_array_equal(
        one.defens.align(ds)["tracer"], ds["tracer"].sel(level=850, time=one.valid_time)
    )


def test_calibration_mends_the_spread(pair, tiny, capsys):
    config = {"calibration": {"perturbers": ["spectral"], "steps": 24, "evaluations": 2}}
    model = xdef.fit(pair, start_from=tiny, calibrate_only=True, config=config)
    assert "Spread/skill:" in capsys.readouterr().err
    assert parts_of(model).config.calibration.period == parts_of(tiny).config.calibration.period
    assert torch.equal(weights(model), weights(tiny))
    fc = pair.defens.rollout(
        8, 8, model=model, perturber="spectral", init="2002-10-22/2002-10-28", seed=0, save_every=4
    )
    ratios = fc.defens.score(pair, metrics="spread_skill").to_dataarray()
    assert ((ratios > 0.8) & (ratios < 1.2)).all()
    with pytest.warns(xdef.XdefWarning, match="no calibration for perturber='diffusion'"):
        pair.defens.perturb(1, model=model)


def test_fine_tuning_starts_from_the_model(pair, tiny):
    before = tiny.weights_hash
    tuned = fit(pair, start_from=tiny, train="2002-10-05/2002-10-21")
    assert tiny.weights_hash == before != tuned.weights_hash
    assert len(parts_of(tuned).config.training.periods) == 2
    scores = [
        parts_of(model).config.training.validation["6h"]["z500"] for model in (tuned, fit(pair))
    ]
    assert scores[0] < scores[1] - 0.05


def test_the_papers_normalisation_and_learned_branch(pair):
    sampler = {"conditional": "learned", "restandardise": True}
    model = fit(pair, config=QUICK | {"normalisation": "instance", "sampler": sampler})
    options = {"model": model, "perturber": "paper", "seed": 0}
    fc = pair.defens.rollout(1, 2, **options)
    assert fc["z500"].std("member").mean() > 0
    # Algorithm 1 takes each state by its own mean and deviation, and gives those back.
    np.testing.assert_allclose(
        (pair + 5).defens.rollout(1, 2, **options)["t850"], fc["t850"] + 5, atol=0.01
    )


def test_the_conditional_branch_learns_to_return_its_condition(pair):
    config = QUICK | {"denoiser": {"steps": 120}, "sampler": {"conditional": "learned"}}
    denoiser = parts_of(fit(pair, grid="16x8", config=config)).denoiser
    clean, noise = torch.randn(2, 8, 2, 8, 16, generator=torch.Generator().manual_seed(0))
    errors = [
        (denoiser(clean + noise, 1.0, given) - clean).square().mean() for given in (clean, None)
    ]
    assert errors[0] < 0.5 * errors[1]


def test_the_unconditional_branch_sees_only_real_states(tiny):
    config = replace(
        parts_of(tiny).config, sampler=replace(parts_of(tiny).config.sampler, conditional="learned")
    )
    denoiser, seen = ModelParts.blank(config, "").denoiser, []
    denoiser.register_forward_pre_hook(lambda _, arguments: seen.extend(arguments[2:]))
    loss = DiffusionLoss(denoiser, config.grid, None)
    loss.forecast = lambda state, *_: state + 1
    states = torch.zeros(200, 2, 2, 32, 64)
    draws = loss.random_inputs([np.random.default_rng(n) for n in range(200)], states.shape[2:])
    loss(TrainingBatch(states, states, states, states[:, 0, 0, 0, 0]), **draws)
    advanced, given = seen[0][:, 0, 0, 0], seen[1]
    assert 0.05 < (~given).float().mean() < 0.15
    assert not advanced[~given].any() and 0.4 < advanced[given].mean() < 0.6


def test_the_paper_preset_is_the_papers():
    settings = resolve(None, preset="paper")
    assert len(set(settings.variables)) == 85 and settings.normalisation == "instance"
    assert (settings.forecaster.widths, settings.forecaster.attention) == (
        (128, 256, 384, 512),
        (1, 2, 3),
    )
    assert (settings.denoiser.widths, settings.denoiser.attention) == (
        (256, 384, 512, 768),
        (0, 1, 2, 3),
    )


def test_the_cache_is_built_once(pair, tmp_path, monkeypatch):
    first, sizes, read = fit(pair, grid="16x8", cache=tmp_path), [], DataSelection.read
    monkeypatch.setattr(
        DataSelection, "read", lambda self, when: sizes.append(len(when)) or read(self, when)
    )
    assert fit(pair, grid="16x8", cache=tmp_path).weights_hash == first.weights_hash
    assert sum(sizes) == 3 * 5  # the samples that find gaps, and identify the two periods
    assert fit(pair + 1, grid="16x8", cache=tmp_path).weights_hash != first.weights_hash


KILLED_AT_STEP_12 = """
import os, signal, sys, torch
from xdef._commands import main
from xdef._training import training_loop, workspace

def step(trainer, batch, step=training_loop.StageTrainer.step):
    workspace.Checkpoint.due = trainer.optimiser.steps == 9
    if trainer.optimiser.steps == 12:
        os.kill(os.getpid(), signal.SIGKILL)
    return step(trainer, batch)

training_loop.StageTrainer.step = step
torch.set_num_threads(int(sys.argv[1]))  # the parent's, since threads change the rounding
main(sys.argv[2:])
"""


def test_training_resumes_after_a_kill(tmp_path, monkeypatch):
    (config := tmp_path / "run.toml").write_text('grid = "16x8"' + CONFIG.format(steps=20))
    flags = ["train", "--config", str(config), "--out", str(tmp_path / "model")]
    process = start("-c", KILLED_AT_STEP_12, torch.get_num_threads(), *flags)
    printed = process.communicate(timeout=240)[0].decode()
    assert process.returncode == -signal.SIGKILL, printed
    with refuses("did not finish"):
        xdef.load_model(tmp_path / "model")
    with refuses(r"different request \(seed\)", FileExistsError):
        xdef.fit(config=config, out=tmp_path / "model", seed=1)

    steps, step = [], StageTrainer.step
    monkeypatch.setattr(
        StageTrainer, "step", lambda *arguments: steps.append(1) or step(*arguments)
    )
    assert main(flags) == 0
    assert len(steps) == 20 + 3 - 10
    assert not (tmp_path / "model/.training").exists()
    assert xdef.load_model(tmp_path / "model").weights_hash == xdef.fit(config=config).weights_hash


def torchrun(config, out):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return start(
        *("-m", "torch.distributed.run", "--nproc-per-node=2"),
        *("--master-addr=127.0.0.1", f"--master-port={port}"),
        *("-m", "xdef.train", "--config", config, "--out", out),
        env=os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK},
    )


def test_sigterm_stops_two_processes_at_a_checkpoint(tmp_path, capsys):
    (config := tmp_path / "run.toml").write_text(CONFIG.format(steps=200))
    process = torchrun(config, out := tmp_path / "two")
    wait_until(lambda: history.read(out / "history.csv"), process)
    process.terminate()
    printed = process.communicate(timeout=120)[0].decode()
    assert printed.count("xdef: ") == printed.count("xdef: terminated") == 1, printed
    reached = history.read(out / "history.csv")[-1].step
    assert torch.load(out / ".training/forecaster.pt")["step"] == reached
    assert main(["info", str(out)]) == 0
    said = capsys.readouterr().out
    assert f"step {reached} of 180, checkpoint at {reached}," in said
    assert f"torchrun --nproc-per-node 2 -m xdef.train --config {config} --out {out}" in said


def test_two_processes_learn_what_one_does(tmp_path):
    (config := tmp_path / "run.toml").write_text(CONFIG.format(steps=10))
    process = torchrun(config, tmp_path / "two")
    printed = process.communicate(timeout=240)[0].decode()
    assert process.returncode == 0, printed
    assert printed.count("<xdef.Model") == 1
    one, two = xdef.fit(config=config, progress=False), xdef.load_model(tmp_path / "two")
    for part in ("forecaster", "denoiser"):
        torch.testing.assert_close(weights(two, part), weights(one, part), atol=2e-3, rtol=1e-4)
    xr.testing.assert_allclose(two.history, one.history, rtol=1e-3)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
    ],
)
def test_config_files_as_windows_saves_them(tmp_path, encode):
    (tmp_path / "run.toml").write_bytes(encode(CONFIG.format(steps=7).lstrip()))
    settings = resolve(tmp_path / "run.toml", seed=2)
    assert (
        settings.preset,
        settings.forecaster.steps,
        settings.forecaster.batch_size,
        settings.seed,
    ) == ("tiny", 7, 4, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"config": {"forecaster": {"learning_rte": 1}}}, "Did you mean 'learning_rate'"),
        ({"config": {"calibrat": "2002"}}, "Did you mean 'calibrate'"),
        ({"config": {"forecaster": {"steps": "many"}}}, "forecaster.steps must be a whole number"),
        ({"config": {"denoiser": {"widths": [10]}}}, "multiples of 4"),
        ({"preset": "smal"}, "Did you mean 'small'"),
        ({"grid": "coarse"}, "such as '64x32'"),
        ({"train": "1990/1991"}, "holds no time"),
        (
            {"train": "/2002-10-20", "calibrate": "2002-10-18/"},
            "share 2002-10-18T00:00 to 2002-10-20T18:00",
        ),
        ({"calibrate_only": True}, "needs a model"),
        ({"variables": ["z700"]}, "Unknown variable 'z700'"),
    ],
)
def test_bad_settings_name_the_cause(pair, options, message):
    with refuses(message):
        fit(pair, **options)


def test_bad_data_and_taken_folders(pair, tiny_folder):
    with refuses("t850 averages.*training data"):
        fit(pair.assign(t850=pair["t850"].copy(data=pair["t850"].values - 273.15)))
    with refuses("a series of times"):
        fit(pair.isel(time=0))
    with refuses("already holds a model", FileExistsError):
        fit(pair, out=tiny_folder)
    assert json.loads((tiny_folder / "config.json").read_text())["training"]["preset"] == "tiny"
