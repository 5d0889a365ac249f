import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from tests.helpers import refuses
from xdef._plots import KINDS


@pytest.fixture(scope="module")
def fc(sim):
    return sim.defens.rollout(3, 3, model="speedy", init=["2002-10-01", "2002-10-05"], seed=0)


def texts(figure):
    figure.draw_without_rendering()
    return " ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "animation"])
def test_each_figure_names_its_field_time_and_units(fc, sim, kind):
    options = {"plume": {"latitude": 50, "longitude": -5}, "exceedance": {"threshold": 280}}.get(
        kind, {}
    )
    options |= {} if kind in ("snapshots", "stamps") else {"truth": sim}
    figure = getattr(fc.defens.plot, kind)("temperature", level=850, **options)
    assert isinstance(figure, Figure)
    written = texts(figure)
    assert "Temperature at 850 hPa" in written and "2002-10-01" in written
    assert "K" in written or kind in ("spread_skill", "rank_histogram")


def test_the_summary_shows_the_right_values_with_errors_centred(fc, sim):
    figure = fc.defens.plot.summary("z850", truth=sim, lead="12h", init="2002-10-05")
    mean, _, error, spread = (axes.findobj(QuadMesh)[0] for axes in figure.axes[:4])
    members = fc["geopotential"].sel(level=850, init="2002-10-05", lead="12h")
    greenwich = np.abs(mean.get_coordinates()[0, :-1, 0] + 5.625 / 2).argmin()
    np.testing.assert_allclose(
        mean.get_array()[:, greenwich], members.mean("member")[:, 0], rtol=1e-6
    )
    assert error.norm.vmin == -error.norm.vmax and spread.norm.vmin == 0
    assert "valid 2002-10-05 12:00 UTC (+12 h)" in texts(figure) and "m² s⁻²" in texts(figure)


@pytest.mark.parametrize(("threshold", "end"), [(0, 1.0), (1000, 0.0)])
def test_certainty_takes_an_end_of_the_colour_map(fc, threshold, end):
    mesh = fc.defens.plot.exceedance("t850", threshold=threshold).axes[0].findobj(QuadMesh)[0]
    assert (mesh.to_rgba(mesh.get_array()) == colormaps["PuBu"](end)).all()


def test_the_plume_is_at_the_nearest_point(fc):
    line = fc.defens.plot.plume("sp", latitude=50, longitude=-5).axes[0].lines[0]
    expected = fc["surface_pressure"].sel(latitude=47.8125, longitude=354.375)[0, 0]
    np.testing.assert_array_equal(line.get_ydata(), expected)


def test_the_animation_has_a_frame_for_each_lead(fc, tmp_path):
    fc.defens.plot.animation("tp").save(tmp_path / "rain.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "rain.gif") as image:
        assert image.n_frames == 3


def test_perturbed_states_and_regions_are_drawn(sim):
    perturbed = sim.defens.perturb(2, model="speedy").sel(
        latitude=slice(30, 70), longitude=slice(0, 60)
    )
    assert perturbed.defens.plot.summary("u500").axes[0].get_xlim() == (-2.8125, 59.0625)


def test_leads_in_any_spelling(fc):
    for leads in (fc["lead"][::2], np.array([6, 18]), ["6h", np.timedelta64(18, "h")]):
        titles = [axes.get_title() for axes in fc.defens.plot.snapshots("sp", lead=leads).axes[:2]]
        assert titles == ["Valid 2002-10-01 06:00 UTC (+6 h)", "Valid 2002-10-01 18:00 UTC (+18 h)"]
    assert "(+12 h)" in fc.defens.plot.summary("sp", lead=fc["lead"][1]).get_suptitle()


def test_one_member_and_an_aligned_truth_will_do(fc, sim):
    assert "member 2" in fc.sel(member=2).defens.plot.snapshots("sp").get_suptitle()
    assert "Spread" not in texts(fc.mean("member").defens.plot.summary("sp"))
    rain = [fc.defens.plot.scores("tp", truth=truth) for truth in (sim, fc.defens.align(sim))]
    np.testing.assert_array_equal(*(figure.axes[0].lines[0].get_ydata() for figure in rain))


def test_mistakes(fc):
    with refuses("Choose a level of temperature: the forecast has t500, t850"):
        fc.defens.plot.summary("temperature")
    with refuses("no lead 7h, only 6h, 12h, 18h"):
        fc.defens.plot.stamps("t850", lead="7h")
    with refuses("outside the grid"):
        fc.defens.plot.plume("t850", latitude=99, longitude=0)
    with refuses("lead must be one finite number"):
        fc.defens.plot.summary("t850", lead=[6, 12])
    with refuses("threshold must be one finite number, not 'high'"):
        fc.defens.plot.exceedance("t850", threshold="high")
