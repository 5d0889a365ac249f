import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import xdef
from tests.helpers import refuses
from tests.training.small import STEPS, before_steps, fit, weights
from xdef._model import history_of, parts_of
from xdef._models import history
from xdef._training import stages
from xdef._training.stages import Stage
from xdef._training.training_loop import LossLog, StageTrainer

VERSION_1 = Path(__file__).parents[1] / "formats" / "v1" / "model"
BRIEF = {"forecaster": {"steps": 2, "rollout_share": 0.0}, "denoiser": {"steps": 1}}


def test_the_file_and_the_dataset_hold_every_stage(unbroken_folder, tmp_path):
    recorded = xdef.load_model(unbroken_folder).history
    table = pd.read_csv(unbroken_folder / "history.csv")
    assert list(table) == ["run", "stage", "step", "training_loss", "validation_loss"]
    for name in table:
        assert recorded[name].values.tolist() == pytest.approx(list(table[name]), nan_ok=True)
    expected = [(1, name, step + 1) for name, steps in STEPS.items() for step in range(steps)]
    assert list(zip(table["run"], table["stage"], table["step"], strict=True)) == expected
    assert list(table.dropna()["step"]) == [10, 20, 21, 3, 10, 12]
    assert (table["training_loss"] > 0).all()
    recorded.to_netcdf(tmp_path / "history.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "history.nc"), recorded)


def test_the_last_validation_is_the_models_loss_on_the_calibration_days(pair):
    # Two states of calibration make one window, so the loss can be computed from a forecast.
    ds = pair.coarsen(latitude=4, longitude=4).mean(keep_attrs=True)
    config = {"grid": None, "forecaster": {"steps": 60, "rollout_share": 0.0}}
    days = {"train": "/2002-10-20", "calibrate": "2002-10-25T00/2002-10-25T06"}
    with pytest.warns(xdef.XdefWarning, match="to calibrate on"):
        model = fit(ds, config | {"denoiser": {"steps": 0}}, **days)
    fc = ds.defens.rollout(1, 1, model=model, perturber="none", init="2002-10-25T00")
    error = (fc - fc.defens.align(ds))[list(model.channels)].isel(lead=-1).to_dataarray()
    scale = xr.DataArray(parts_of(model).forecaster.increment.flatten(), dims="variable")
    expected = ((error / scale) ** 2).weighted(fc.defens.weights).mean()
    assert set(model.history["stage"].values) == {"forecaster"}
    assert float(model.history["validation_loss"][-1]) == pytest.approx(float(expected), rel=1e-3)


def test_validation_has_fixed_noise_and_changes_no_weight(pair, unbroken_folder, monkeypatch):
    repeats, validate = [], StageTrainer.validate

    def twice(self, loader):
        repeats.append((validate(self, loader), validate(self, loader)))
        return repeats[-1][0]

    monkeypatch.setattr(StageTrainer, "validate", twice)
    monkeypatch.setattr(stages, "_STEPS_PER_VALIDATION_BATCH", 7)
    assert fit(pair).weights_hash == xdef.load_model(unbroken_folder).weights_hash
    assert len(repeats) == 6 and all(first == second for first, second in repeats)


@pytest.mark.parametrize("steps", [36, 199, 250, 3000, 71_234, 534_000])
def test_validation_takes_a_small_share_of_any_stage(steps):
    stage = Stage("forecaster", steps, 8, 1, (1, 0))
    validated = [done for done in range(1, steps + 1) if stage.validates_after(done)]
    assert all(map(stage.records_after, validated)) and validated[-1] == steps
    assert len(validated) >= min(20, steps // 10)
    assert 0 < (len(validated) - 1) * stage.validation_batches <= steps / 10


def test_a_record_is_the_mean_since_the_last_and_the_bar_is_smooth(tmp_path):
    first = LossLog(None, (), 1, "denoiser")
    for loss in (1.0, 2.0, 6.0):
        first.add(loss)
    first.record(3, 0.5)
    first.add(7.0)
    assert first.summary == "loss 4.00, validation 0.500"
    resumed = LossLog(tmp_path / "history.csv", (), 1, "denoiser")
    resumed.restore(first.state())
    resumed.begin()
    resumed.add(9.0)
    resumed.record(5, np.nan)
    rows = (tmp_path / "history.csv").read_text().splitlines()[1:]
    assert rows == ["1,denoiser,3,3.0,0.5", "1,denoiser,5,8.0,"]


def test_the_file_grows_during_the_run(pair, tmp_path, monkeypatch, capsys):
    sizes = []
    before_steps(monkeypatch, lambda *_: sizes.append(history_of(tmp_path).sizes["record"]))
    fit(pair, BRIEF, out=tmp_path, progress=True)
    assert sizes == [0, 1, 2]
    validation = float(history_of(tmp_path)["validation_loss"][-1])
    assert f"validation {validation:#.3g}]" in capsys.readouterr().err


def test_saving_and_calibrating_keep_it_and_fine_tuning_extends_it(pair, unbroken_folder, tmp_path):
    base = xdef.load_model(unbroken_folder)
    base.save(tmp_path)
    xr.testing.assert_identical(xdef.load_model(tmp_path).history, base.history)
    xr.testing.assert_identical(
        fit(pair, start_from=base, calibrate_only=True).history, base.history
    )
    tuned = fit(pair, BRIEF, start_from=base).history
    xr.testing.assert_identical(tuned.isel(record=slice(-3)), base.history)
    assert tuned["run"].values[-4:].tolist() == [1, 2, 2, 2]
    assert tuned["step"].values[-3:].tolist() == [1, 2, 1]

    old = xdef.load_model(VERSION_1)
    assert old.history.sizes == {"record": 0}
    assert old.history.dtypes == base.history.dtypes
    old.save(tmp_path, overwrite=True)
    assert xdef.load_model(tmp_path).history.sizes == {"record": 0}


def test_a_model_keeps_its_history_until_it_is_replaced(
    pair, unbroken_folder, tmp_path, monkeypatch
):
    folder = shutil.copytree(unbroken_folder, tmp_path / "model")
    sizes, before = [], sum(STEPS.values())
    before_steps(monkeypatch, lambda *_: sizes.append(history_of(folder).sizes["record"]))
    tuned = fit(pair, BRIEF, start_from=folder, out=folder, overwrite=True)
    assert (sizes, tuned.history.sizes["record"]) == ([before] * 3, before + 3)


def test_a_damaged_history_does_not_cost_the_model(unbroken_folder, tmp_path):
    folder = shutil.copytree(unbroken_folder, tmp_path / "model")
    whole, text = xdef.load_model(folder), (folder / "history.csv").read_text()
    (folder / "history.csv").write_text(text + "1,denoiser,13,0.")  # as it is being written
    xr.testing.assert_identical(xdef.load_model(folder).history, whole.history)
    (folder / "history.csv").write_text(text.replace("1,forecaster,3,", "1,forecaster,"))
    with pytest.warns(xdef.XdefWarning, match="history.csv is damaged at line 4"):
        model = xdef.load_model(folder)
    assert model.weights_hash == whole.weights_hash and model.history.sizes == {"record": 0}
    assert torch.equal(weights(model), weights(whole))


def test_another_tools_history_is_neither_read_nor_replaced(pair, tmp_path):
    (tmp_path / "history.csv").write_text("epoch,loss\n0,1.5\n")
    assert history.read(tmp_path / "history.csv") == ()
    with refuses("history.csv that is no xdef model's", FileExistsError):
        fit(pair, out=tmp_path, overwrite=True)
    assert (tmp_path / "history.csv").read_text() == "epoch,loss\n0,1.5\n"
