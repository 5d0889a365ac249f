"""Wind directions, which wrap around at north."""

import numpy as np
import pytest

from tests.helpers import refuses
from tests.plots.drawn import as_truth, cell, curve, forecast


def wind(degrees, units="degrees", members=3):
    scale = np.pi / 180 if units == "radians" else 1

    def direction(member, step, *_):
        return scale * (degrees(member, step) % 360)

    return forecast("10m_wind_direction", units, direction, members=members)


@pytest.fixture
def veering():
    """Members at 340, 350 and 0 degrees, and then at 355, 5 and 15. The truth is 5, then 350."""
    fc = wind(lambda member, step: 325 + 10 * member + 15 * step)
    return fc, as_truth(wind(lambda member, step: 20 - 15 * step))


def test_the_summary_takes_the_shorter_way_round(veering):
    fc, truth = veering
    panels = fc.defens.plot.summary(truth=truth).axes[:4]
    assert [cell(axes, 0, 15) for axes in panels] == pytest.approx([5, 350, 15, 10], abs=1e-3)


def test_radians_wrap_too():
    fc = wind(lambda member, step: 355 + 10 * member, "radians")
    panels = fc.defens.plot.summary().axes[:2]
    assert [cell(axes, 0, 15) for axes in panels] == pytest.approx(np.deg2rad([5, 10]))


def test_a_plume_passes_north_without_a_jump(veering):
    fc, truth = veering
    axes = fc.defens.plot.plume(latitude=0, longitude=0, truth=truth).axes[0]
    np.testing.assert_allclose(curve(axes, "Ensemble mean"), [350, 365], atol=1e-3)
    np.testing.assert_allclose(curve(axes, "Truth"), [365, 350], atol=1e-3)
    np.testing.assert_allclose(axes.lines[2].get_ydata(), [360, 375], atol=1e-3)
    assert axes.yaxis.get_major_formatter()(370) == "10"


def test_errors_by_lead(veering):
    fc, truth = veering
    axes = fc.defens.plot.member_rmse(truth=truth).axes[0]
    np.testing.assert_allclose(curve(axes, "Ensemble mean"), [15, 15], atol=1e-3)
    np.testing.assert_allclose(curve(axes, "Each member"), [25, 5], atol=1e-3)
    rmse = curve(fc.defens.plot.scores(truth=truth).axes[0], "RMSE")
    np.testing.assert_allclose(rmse, [15, 15], atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("spaghetti", {}),
        ("quantiles", {}),
        ("domain_average", {}),
        ("probability", {"above": 180}),
        ("stamps", {"contours": True}),
    ],
)
def test_figures_that_need_ordered_values_refuse(veering, kind, options):
    with refuses("is a direction"):
        getattr(veering[0].defens.plot, kind)(**options)
