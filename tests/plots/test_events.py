import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from tests.plots.drawn import cell, contours, curve, texts, trial


@pytest.fixture(scope="module")
def frost():
    """A forecast and its truth, with each case's members below 278 K and whether the truth was."""
    fc, truth = trial(inits=6, noise=3)
    counts = (fc["t2m"] < 278).sum("member").values
    return fc, truth, counts, truth["t2m"].sel(time=fc["valid_time"]).values < 278


def test_the_reliability_diagram(frost):
    fc, truth, counts, happened = frost
    counts, happened = counts[:, 1], happened[:, 1]
    axes = fc.defens.plot.reliability("t2m", truth, below=278, lead="48h").axes[0]
    expected = [(count / 4, happened[counts == count].mean()) for count in range(5)]
    np.testing.assert_allclose(axes.lines[0].get_xydata(), expected, atol=1e-6)
    np.testing.assert_allclose(curve(axes, "Base rate"), happened.mean(), rtol=1e-6)
    np.testing.assert_allclose(curve(axes, "No skill"), (happened.mean() + np.r_[0, 1]) / 2, 1e-6)
    shares = [bar.get_height() for bar in axes.child_axes[0].patches]
    np.testing.assert_allclose(shares, 100 * np.bincount(counts.ravel()) / counts.size, rtol=1e-6)
    assert "below 4.85 °C" in axes.get_title() and "lead 48 h" in axes.get_title()


def test_the_roc(frost):
    fc, truth, counts, happened = frost
    figure = fc.defens.plot.roc("t2m", truth, below=278)
    rates = [
        [(counts[which] >= least).mean() for which in (~happened, happened)] for least in range(6)
    ]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), rates, atol=1e-6)
    ahead = np.sign(counts[happened][:, None] - counts[~happened])
    assert f"area {(ahead.mean() + 1) / 2:.3f}" in texts(figure)


@pytest.mark.parametrize("kind", ["reliability", "roc"])
def test_an_event_that_never_happens_warns(frost, kind):
    fc, truth, *_ = frost
    with pytest.warns(xdef.XdefWarning, match=r"never, or always, below .* data's units \(K\)"):
        getattr(fc.defens.plot, kind)("t2m", truth, below=0)


@pytest.mark.parametrize("kind", ["probability", "exceedance", "spaghetti", "reliability", "roc"])
def test_a_thresholds_units_count(frost, kind):
    fc, truth, *_ = frost
    keyword = "threshold" if kind in ("exceedance", "spaghetti") else "above"
    stated, plain = (
        getattr(fc.defens.plot, kind)("t2m", truth=truth, **{keyword: threshold}).axes[0]
        for threshold in (xr.DataArray(41, attrs={"units": "degF"}), 278.15)
    )
    assert " 5 °C" in stated.get_title() and stated.get_title() == plain.get_title()

    def drawn(axes):
        paths = [path for each in axes.collections for path in each.get_paths()]
        return np.concatenate([each.vertices for each in [*paths, axes.lines[0].get_path()]])

    np.testing.assert_allclose(drawn(stated), drawn(plain), atol=1e-6)


def test_a_figure_shows_one_event(frost):
    with refuses("above must be one threshold"):
        frost[0].defens.plot.probability(above=[278, 280])


@pytest.mark.parametrize("kind", ["reliability", "roc"])
def test_nothing_covers_the_points(frost, kind):
    fc, truth, *_ = frost
    figure = getattr(fc.defens.plot, kind)("t2m", truth, below=278)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    for artist in [axes.get_legend(), *axes.child_axes]:
        box = artist.get_tightbbox()
        assert not box.overlaps(axes.bbox) and not box.overlaps(axes.xaxis.label.get_tightbbox())
        assert figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1)


def test_a_threshold_may_be_a_field(frost):
    fc, truth, *_ = frost
    usual = truth["t2m"].mean("time")
    axes = fc.defens.plot.probability(above=usual, truth=truth, cells=True).axes[0]
    expected = (fc["t2m"].isel(init=0, lead=-1) > usual).mean("member").sel(latitude=45)
    drawn = [cell(axes, east, 45) for east in range(0, 180, 30)]
    np.testing.assert_allclose(drawn, 100 * expected[:6])
    assert "above the local threshold" in axes.get_title() and len(contours(axes)) == 1
