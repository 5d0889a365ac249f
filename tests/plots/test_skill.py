import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.helpers import refuses
from tests.plots.drawn import as_truth, band, curve, texts, trial
from xdef._plots import KINDS


@pytest.fixture(scope="module")
def errors(fc, sim):
    """Of t850, over (init, member, lead, latitude, longitude), and the mean that weighs by area."""
    members = fc["temperature"].sel(level=850).astype(float)
    truth = sim["temperature"].sel(level=850, time=fc["valid_time"])
    area = np.cos(np.deg2rad(fc["latitude"].values))[:, None]
    values = (members - truth).transpose("init", "member", "lead", ...).values
    return values, lambda field: (field * area).mean((-2, -1)) / area.mean()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("animation", "scorecard")])
def test_each_figure_names_its_field_time_and_units(fc, sim, kind):
    place, event = {"latitude": 50, "longitude": -5}, {"above": 280}
    options = {"plume": place, "meteogram": place, "exceedance": {"threshold": 280}}
    options = (options | dict.fromkeys(["probability", "reliability", "roc"], event)).get(kind, {})
    options = options | ({} if kind in ("snapshots", "stamps", "quantiles") else {"truth": sim})
    count = [2] if kind == "scenarios" else []
    figure = getattr(fc.defens.plot, kind)(*count, "temperature", level=850, **options)
    assert isinstance(figure, Figure)
    written = texts(figure)
    assert "Temperature at 850 hPa" in written and "2002-10-01" in written
    assert "(1 of 2 initial times)" in written or "2 forecasts from" in written
    assert "°C" in written or kind in ("spread_skill", "rank_histogram")


def test_scores_are_those_of_numpy_and_agree_with_spread_skill(fc, sim, errors):
    error, mean = errors
    squared = mean(error.mean(1) ** 2).mean(0)
    variance = mean(error.var(1, ddof=1)).mean(0)
    pairs = np.abs(error[:, None] - error[:, :, None]).mean((1, 2))
    crps = mean(np.abs(error).mean(1) - pairs / 2).mean(0)
    ratio = np.sqrt(variance / (squared - variance / 3))

    axes = fc.defens.plot.scores("t850", truth=sim).axes[0]
    np.testing.assert_array_equal(axes.lines[0].get_xdata(), [6, 12, 18])
    np.testing.assert_allclose(curve(axes, "RMSE"), np.sqrt(squared), rtol=1e-4)
    np.testing.assert_allclose(curve(axes, "CRPS"), crps, rtol=1e-4)
    np.testing.assert_allclose(curve(axes, "Spread") / curve(axes, "RMSE"), ratio, rtol=1e-4)
    drawn = curve(fc.defens.plot.spread_skill("t850", truth=sim).axes[0], "Ensemble")
    np.testing.assert_allclose(drawn, ratio, rtol=1e-4)


def test_each_members_rmse(fc, sim, errors):
    error, mean = errors[0][1], errors[1]
    axes = fc.defens.plot.member_rmse("t850", truth=sim, init="2002-10-05").axes[0]
    each = np.sqrt(mean(error**2))
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines[:3]], each, rtol=1e-4)
    np.testing.assert_allclose(curve(axes, "Average"), each.mean(0), rtol=1e-4)
    of_mean = np.sqrt(mean(error.mean(0) ** 2))
    np.testing.assert_allclose(curve(axes, "Ensemble mean"), of_mean, rtol=1e-4)


def test_a_truth_below_the_members_has_the_first_rank(warm):
    truth = as_truth(warm)
    truth["t2m"].values += np.where(truth["latitude"] > 30, 3, -1)[:, None]  # a quarter of the area

    def bars(**options):
        patches = warm.defens.plot.rank_histogram(truth=truth, **options).axes[0].patches
        return {round(bar.get_center()[0]): bar.get_height() for bar in patches}

    assert bars() == pytest.approx({1: 75, 2: 0, 3: 25, 4: 0})
    assert bars(region="tropics") == pytest.approx({1: 100, 2: 0, 3: 0, 4: 0})


def test_an_aligned_truth_will_do(fc, sim):
    rain = [fc.defens.plot.scores("tp", truth=truth) for truth in (sim, fc.defens.align(sim))]
    np.testing.assert_array_equal(*(curve(figure.axes[0], "RMSE") for figure in rain))


def test_score_curves_have_the_bands_that_score_gives():
    fc, truth = trial(inits=30)
    expected = fc.defens.score(truth, metrics=["rmse", "crps"], confidence=0.8)["t2m"]
    figure = fc.defens.plot.scores(truth=truth, confidence=0.8, units="degF")
    rmse, _, crps = (band(each) for each in figure.axes[0].collections)
    bounds = expected.sel(statistic=["lower", "upper"]).transpose("metric", ...)
    np.testing.assert_allclose([rmse, crps], 1.8 * bounds)
    assert "80% interval" in texts(figure) and "rough" not in texts(figure)
    assert not fc.defens.plot.scores(truth=truth, confidence=None).axes[0].collections


def test_bands_from_few_initial_times_say_so(fc, sim):
    few, truth = trial(inits=4)
    assert "rough: few initial times" in texts(few.defens.plot.scores(truth=truth))
    assert "interval" not in texts(fc.defens.plot.spread_skill("t850", truth=sim))


def test_a_figure_is_of_one_region(warm):
    for kind in ("scores", "summary", "rank_histogram"):
        with refuses("one region"):
            getattr(warm.defens.plot, kind)(truth=as_truth(warm), region=["tropics", "arctic"])
