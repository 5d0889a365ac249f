"""``xdef plot``, of a forecast and of a model."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xdef
from tests.plots.drawn import cell, curve, fill, texts, trial
from xdef._commands import main
from xdef._model import parts_of
from xdef._plots import KINDS
from xdef._plots.page import Style
from xdef._plots.skill import training


@pytest.fixture
def plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        assert main(["plot", *line.split(), "--out", "figure.PNG", "--dpi", "20"]) == 0
        assert (tmp_path / "figure.PNG").read_bytes().startswith(b"\x89PNG")
        return plt.gcf()

    return run


def test_the_flags_of_a_map(plot, warm):
    warm.defens.to_weatherbench().to_netcdf("theirs.nc")
    flags = "--panels mean --box -40 40 0 60 --units K --levels 270 280 290 --cells --title $5"
    figure = plot(f"theirs.nc --lead 6h {flags}")
    axes = figure.axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == ((-40, 40), (0, 60))
    assert cell(axes, 0, 15) == pytest.approx(279.15) and figure.get_suptitle() == "$5"
    assert fill(axes).norm.boundaries.tolist() == [270, 280, 290]


def test_the_figures_that_judge_a_forecast(plot):
    for name, ds in zip(("fc.nc", "truth.nc"), trial(30), strict=True):
        ds.to_netcdf(name)
    assert "below 4.85 °C" in texts(plot("fc.nc --kind roc --truth truth.nc --below 278"))
    card = plot("fc.nc --kind scorecard --other persistence --truth truth.nc --variable t2m")
    assert (fill(card.axes[0]).get_array() > 50).all()


def test_the_flags_of_scenarios_and_quantiles(plot, warm):
    warm.to_netcdf("fc.nc")
    assert plot("fc.nc --kind scenarios --scenarios 1").axes[0].get_title() == "Member 1: 100%"
    axes = plot("fc.nc --kind quantiles --quantiles 0.25 --cells").axes[0]
    assert axes.get_title() == "25% quantile" and cell(axes, 0, 15) == pytest.approx(6)


def test_the_help_names_every_kind(capsys):
    with pytest.raises(SystemExit):
        main(["plot", "--help"])
    assert set(KINDS) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_flags_that_do_not_fit_are_one_message(plot, warm, capsys):
    warm.to_netcdf("fc.nc")
    for line, message in [("fc.nc --latitude 5", "'latitude'"), ("starter --lead 6h", "no --lead")]:
        assert main(["plot", *line.split(), "--out", "a.png"]) == 1
        assert message in capsys.readouterr().err


def test_a_packaged_model_has_its_calibration_drawn(plot):
    calibration = parts_of("starter").config.calibration
    axes = next(each for each in plot("starter").axes if "perturber" in each.get_title())
    by_field = list(calibration.coverage.spread_skill["lagged"].values())
    np.testing.assert_allclose(curve(axes, "lagged"), np.median(by_field, 0))
    np.testing.assert_allclose(axes.lines[0].get_xdata(), calibration.lead_hours)


def test_a_trained_model_has_its_losses_drawn(plot, tiny_folder):
    model = xdef.load_model(tiny_folder)
    history = model.history
    panels = {axes.get_title(): axes for axes in plot(str(tiny_folder)).axes}
    drawn = curve(panels["Each field, with diffusion"], "t850")
    np.testing.assert_allclose(drawn, model.spread_skill.sel(perturber="diffusion", field="t850"))
    for stage in ("forecaster", "denoiser"):
        own, axes = history.isel(record=history["stage"].values == stage), panels[stage.title()]
        np.testing.assert_array_equal(curve(axes, "Training"), own["training_loss"])
        validation = own["validation_loss"].dropna("record")
        np.testing.assert_array_equal(curve(axes, "Validation"), validation)


def test_a_fine_tuning_goes_on_from_the_run_before():
    columns = {"run": [1, 1, 2, 2], "stage": ["denoiser"] * 4, "step": [5, 10, 2, 4]}
    columns |= {"training_loss": [4.0, 3, 2, 1], "validation_loss": [np.nan, 5, np.nan, 6]}
    history = xr.Dataset({name: ("record", values) for name, values in columns.items()})
    coords = {"perturber": ["diffusion", "bred"], "field": ["z500", "t850"]}
    coords["lead"] = np.array([6, 12], "m8[h]")
    ratios = xr.DataArray([[[0.8, 0.9], [1.2, 1.1]], [[1, 2], [3, 4]]], coords)
    losses, perturbers, fields = training("mine", history, ratios, Style()).axes
    assert losses.lines[-1].get_xydata().tolist() == [[10, 5], [14, 6]]
    assert curve(fields, "t850").tolist() == [1.2, 1.1]
    assert curve(perturbers, "bred").tolist() == [2, 3]


def test_a_model_that_is_still_training_has_its_losses_drawn(plot, tmp_path):
    (tmp_path / "running" / ".training").mkdir(parents=True)
    rows = [
        "run,stage,step,training_loss,validation_loss",
        "1,denoiser,5,0.5,nan",
        "1,denoiser,9,0.25,nan",
    ]
    (tmp_path / "running" / "history.csv").write_text("\n".join(rows) + "\n")
    (axes,) = plot("running").axes
    assert axes.lines[0].get_xydata().tolist() == [[5, 0.5], [9, 0.25]]
