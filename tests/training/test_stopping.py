import resource
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import xdef
from tests.helpers import refuses
from tests.training.small import STEPS, before_steps, fit
from xdef._commands import main
from xdef._core.signals import STOP_SIGNALS, DeferredSignals, Terminated, unwinding_on_sigterm
from xdef._model import history_of
from xdef._training import workspace
from xdef._training.data import DataSelection
from xdef._training.workspace import Checkpoint


@pytest.fixture(autouse=True)
def usual_handlers():
    """Those of a program started from a terminal, which every test must leave in place."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield
    assert {number: signal.signal(number, before[number]) for number in STOP_SIGNALS} == usual


def info(folder, capsys):
    capsys.readouterr()
    assert main(["info", str(folder)]) == 0
    return " ".join(capsys.readouterr().out.split())


def assert_same_run(folder, unbroken):
    assert xdef.load_model(folder).weights_hash == xdef.load_model(unbroken).weights_hash
    assert (folder / "history.csv").read_bytes() == (unbroken / "history.csv").read_bytes()


def test_signals_lose_no_step(pair, unbroken_folder, tmp_path, monkeypatch, capsys):
    taken = []
    stops = {("forecaster", 12): [signal.SIGINT], ("denoiser", 4): [signal.SIGTERM] * 2}

    def act(*step):
        taken.append(step)
        for number in stops.get(step, ()):
            signal.raise_signal(number)

    before_steps(monkeypatch, act)
    with pytest.raises(KeyboardInterrupt):
        fit(pair, out=tmp_path)
    rows = [row.split(",") for row in (unbroken_folder / "history.csv").read_text().splitlines()]
    losses = f"loss {float(rows[13][3]):#.3g}, validation {float(rows[10][4]):#.3g}"
    said = info(tmp_path, capsys)
    assert f"forecaster: step 13 of 21, checkpoint at 13, {losses}" in said
    assert "rollouts: not begun, 3 steps" in said and "the same call of xdef.fit" in said

    with pytest.raises(SystemExit) as stop:
        fit(pair, out=tmp_path)
    assert stop.value.code == 143
    said = info(tmp_path, capsys)
    assert "rollouts: step 3 of 3, done" in said and "denoiser: step 5 of 12" in said

    fit(pair, out=tmp_path)
    assert taken == [(name, done) for name, steps in STEPS.items() for done in range(steps)]
    assert_same_run(tmp_path, unbroken_folder)


@pytest.mark.parametrize(
    ("number", "status", "word"),
    [(signal.SIGINT, 130, "interrupted"), (signal.SIGTERM, 143, "terminated")],
)
def test_the_command_stops_with_one_message(tmp_path, monkeypatch, capsys, number, status, word):
    before_steps(monkeypatch, lambda *_: signal.raise_signal(number))
    flags = ["--data", "speedy-sample", "--variables", "z500", "--preset", "tiny", "--quiet"]
    assert main(["train", *flags, "--out", str(tmp_path)]) == status
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith(f"xdef: {word}. The same command resumes")


def test_a_crash_repeats_no_row(pair, unbroken_folder, tmp_path, monkeypatch, capsys):
    def act(*step):
        monkeypatch.setattr(Checkpoint, "due", step == ("forecaster", 6))
        if step == ("forecaster", 15):
            raise MemoryError

    before_steps(monkeypatch, act)
    with pytest.raises(MemoryError):
        fit(pair, out=tmp_path)
    monkeypatch.undo()
    assert "forecaster: step 15 of 21, checkpoint at 7," in info(tmp_path, capsys)
    rows = []
    before_steps(monkeypatch, lambda *_: rows.append(history_of(tmp_path).sizes["record"]))
    fit(pair, out=tmp_path)
    assert rows == list(range(7, sum(STEPS.values())))
    assert_same_run(tmp_path, unbroken_folder)


def test_sigterm_during_caching(pair, unbroken_folder, tmp_path, monkeypatch, capsys):
    read = DataSelection.read

    def stopping(self, when):
        if len(when) == 40:  # the calibration days
            signal.raise_signal(signal.SIGTERM)
        return read(self, when)

    with monkeypatch.context() as patch, pytest.raises(Terminated):
        patch.setattr(DataSelection, "read", stopping)
        fit(pair, out=tmp_path)
    assert "data: 0.1 MB cached so far" in info(tmp_path, capsys)
    fit(pair, out=tmp_path)
    assert_same_run(tmp_path, unbroken_folder)


def test_sigterm_during_calibration(pair, tmp_path, capsys):
    calls, ds = [], pair.coarsen(latitude=4, longitude=4).mean(keep_attrs=True)

    def drift(state):
        if not calls and any((tmp_path / ".training").glob("trials/*")):
            calls.append("stopped")
            signal.raise_signal(signal.SIGTERM)
        return state.roll(longitude=1)

    config = {"denoiser": {"steps": 2}, "calibration": {"perturbers": ["diffusion"]}}
    with pytest.raises(Terminated):
        fit(ds, config, forecaster=drift, out=tmp_path)
    assert "calibration: 1 trial done" in info(tmp_path, capsys)
    assert not list(tmp_path.rglob("*.partial"))


def test_info_gives_the_command_without_secrets(pair, tmp_path, monkeypatch, capsys):
    address = "http://me:secret@127.0.0.1/a.nc?token=secret"
    monkeypatch.setattr(sys, "argv", ["/bin/xdef", "train", "--data", "a b/*.nc", address])
    monkeypatch.chdir(tmp_path)
    before_steps(monkeypatch, lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        fit(pair, out="model")
    (trials := tmp_path / "model/.training/trials").mkdir(exist_ok=True)
    for name in ("a.json", "b.json", ".c.json.12.partial"):
        (trials / name).touch()
    said = info("model", capsys)
    assert "calibration: 2 trials done" in said
    assert said.endswith(
        f"cd {tmp_path} && xdef train --data 'a b/*.nc' 'http://...@127.0.0.1/a.nc?...'"
    )


def test_a_programs_own_handler_gets_its_signal_after_the_checkpoint(pair, tmp_path, monkeypatch):
    saved = []

    def note(*_):
        saved.append(Checkpoint(tmp_path / ".training/forecaster.pt").read()["step"])

    before_steps(monkeypatch, lambda _, done: done == 14 and signal.raise_signal(signal.SIGTERM))
    signal.signal(signal.SIGTERM, note)
    model = fit(pair, out=tmp_path)
    assert signal.signal(signal.SIGTERM, signal.SIG_DFL) is note
    assert saved == [15] and model.history.sizes["record"] == sum(STEPS.values())


def test_only_a_second_ctrl_c_does_not_wait():
    reached = []
    with pytest.raises(KeyboardInterrupt), DeferredSignals().deferring():
        for count in range(3):
            signal.raise_signal(signal.SIGINT)
            reached.append(count)
    assert reached == [0]
    with pytest.raises(Terminated), unwinding_on_sigterm():
        try:
            with DeferredSignals().deferring():
                signal.raise_signal(signal.SIGTERM)
                reached.append("held")
        finally:
            signal.raise_signal(signal.SIGTERM)
            reached.append("cleared up")
    assert reached == [0, "held", "cleared up"]


def test_fit_runs_outside_the_main_thread(pair):
    with ThreadPoolExecutor(1) as pool:
        model = pool.submit(fit, pair, {"forecaster": {"steps": 1}, "denoiser": {"steps": 1}})
    assert model.result().history.sizes == {"record": 2}


@pytest.mark.parametrize(("writing", "pause"), [(0.01, 20), (30, 1500)])
def test_checkpoints_take_a_small_share_of_the_time(tmp_path, monkeypatch, writing, pause):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    monkeypatch.setattr(workspace, "time", clock := Clock())
    monkeypatch.setattr(workspace.torch, "save", lambda *_: setattr(clock, "now", writing))
    (tmp_path / ".stage.pt.99.partial").touch()
    (checkpoint := Checkpoint(tmp_path / "stage.pt")).write({})
    assert [path.name for path in tmp_path.iterdir()] == ["stage.pt"]
    clock.now = writing + 0.999 * pause
    assert not checkpoint.due
    clock.now = writing + 1.001 * pause
    assert checkpoint.due


def test_a_full_disk_leaves_the_checkpoint_before(tmp_path):
    (checkpoint := Checkpoint(tmp_path / "stage.pt")).write({"step": 3})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**16, limits[1]))
    try:
        with refuses("Cannot write .*stage.pt", OSError):
            checkpoint.write({"step": 4, "average": torch.zeros(2**16)})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert checkpoint.read() == {"step": 3}


@pytest.mark.parametrize("kept", [0, 10, 600])
def test_a_damaged_checkpoint_is_named(tmp_path, kept):
    (checkpoint := Checkpoint(tmp_path / "stage.pt")).write({"step": 3})
    checkpoint.path.write_bytes(checkpoint.path.read_bytes()[:kept])
    with refuses("stage.pt.*Delete it"):
        checkpoint.read()
