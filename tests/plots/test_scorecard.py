import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from tests.plots.drawn import colour, fill, texts, trial


def rmse(fc, truth):
    error = fc["t2m"].mean("member") - truth["t2m"].sel(time=fc["valid_time"])
    return np.sqrt((error**2).mean(["init", "latitude", "longitude"])).values


def test_better_is_blue_and_marked_and_a_tie_is_not_marked():
    (ours, truth), (theirs, _) = trial(30), trial(30, noise=2, seed=1)
    theirs["t2m"][:, :, 1] = ours["t2m"][:, :, 1]
    axes = ours.defens.plot.scorecard(theirs, truth, metrics="rmse").axes[0]
    gain = 100 * (1 - rmse(ours, truth) / rmse(theirs, truth))
    np.testing.assert_allclose(fill(axes).get_array(), [gain], atol=1e-3)
    assert [text.get_text() for text in axes.texts[:2]] == [f"▲{gain[0]:.0f}", "0"]
    assert "rough" not in axes.get_xlabel()
    red, _, blue = colour(axes, 0.1, 0.2)
    assert blue > red + 0.2
    reverse = theirs.defens.plot.scorecard(ours, truth, metrics="rmse", lead=24).axes[0]
    assert reverse.texts[0].get_text().startswith("▼") and fill(reverse).get_array().shape == (1, 1)


@pytest.mark.parametrize(("inits", "options"), [(4, {}), (30, {"block": "40D"})])
def test_marks_from_too_few_blocks_are_called_rough(inits, options):
    (ours, truth), (theirs, _) = trial(inits), trial(inits, noise=4, seed=1)
    with pytest.warns(xdef.XdefWarning, match="too few blocks"):
        axes = ours.defens.plot.scorecard(theirs, truth, metrics="rmse", **options).axes[0]
    assert axes.texts[0].get_text().startswith("▲") and "marks are rough" in axes.get_xlabel()


def test_a_score_that_is_better_when_higher():
    (ours, truth), (theirs, _) = trial(30), trial(30, noise=9, seed=1)
    axes = ours.defens.plot.scorecard(theirs, truth, metrics="roc_area", above=280).axes[0]
    assert (fill(axes).get_array() > 5).all()
    with refuses("cannot show bias"):
        ours.defens.plot.scorecard(theirs, truth, metrics=["rmse", "bias"])


def test_rows_name_their_event_and_the_rps_has_one_row():
    (ours, truth), (theirs, _) = trial(2), trial(2, noise=3, seed=1)
    celsius = xr.DataArray([5, 8], dims="threshold", attrs={"units": "degC"})
    for metrics, above, expected in [
        (["rps", "brier"], celsius, ["RPS", "Brier score\nabove 5 °C", "Brier score\nabove 8 °C"]),
        ("brier", 280, ["Brier score\nabove 280"]),
        ("brier", truth["t2m"].mean("time"), ["Brier score\nabove threshold"]),
    ]:
        with pytest.warns(xdef.XdefWarning, match="too few blocks"):
            axes = ours.defens.plot.scorecard(theirs, truth, metrics=metrics, above=above).axes[0]
        assert [text.get_text() for text in axes.texts[-len(expected) :]] == expected
        assert len(fill(axes).get_array()) == len(expected)


def test_each_row_is_the_field_metric_and_region_that_it_names(fc, sim):
    options = {"metrics": ["crps", "rmse"], "region": ["tropics", "europe"]}
    with pytest.warns(xdef.XdefWarning, match="too few blocks"):
        figure = fc.defens.plot.scorecard("persistence", sim, variables=["t850", "z"], **options)
        ratios = fc[["temperature", "geopotential"]].defens.compare("persistence", sim, **options)
    axes = figure.axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["t850", "z500", "z850"] * 4
    groups = [text.get_text() for text in axes.texts[-4:]]
    assert groups == ["CRPS\nTropics", "CRPS\nEurope", "RMSE\nTropics", "RMSE\nEurope"]
    ratio = ratios["geopotential"].sel(
        statistic="ratio", metric="rmse", region="tropics", level=850
    )
    np.testing.assert_allclose(fill(axes).get_array()[8], 100 * (1 - ratio), rtol=1e-5)
    assert "Against persistence" in texts(figure) and "Too few initial times" in texts(figure)
