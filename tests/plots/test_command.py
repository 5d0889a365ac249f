"""``xdef plot``, of a forecast and of a model."""

import matplotlib.pyplot as plt
import pytest

from tests.plots.drawn import cell, fill, texts, trial
from xdef._commands import main
from xdef._plots import KINDS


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


def test_the_help_names_every_kind(capsys):
    with pytest.raises(SystemExit):
        main(["plot", "--help"])
    assert set(KINDS) <= set(capsys.readouterr().out.replace(",", " ").split())
