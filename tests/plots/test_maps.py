"""The values that maps show, and where they show them."""

import numpy as np
import pytest
from PIL import Image

import xdef
from tests.helpers import refuses
from tests.plots.drawn import as_truth, cell, colour, contours, fill, forecast, reads, texts


def test_the_summary_shows_the_mean_truth_error_and_spread(fc, sim):
    figure = fc.defens.plot.summary("t850", truth=sim, lead="12h", init="2002-10-05", cells=True)
    point = {"level": 850, "latitude": 47.8125, "longitude": 337.5}
    members = fc["temperature"].sel(init="2002-10-05", lead="12h", **point).values.astype(float)
    truth = float(sim["temperature"].sel(time="2002-10-05T12", **point))
    expected = [
        members.mean() - 273.15,
        truth - 273.15,
        members.mean() - truth,
        members.std(ddof=1),
    ]
    drawn = [cell(axes, -22.5, 47.8) for axes in figure.axes[:4]]
    np.testing.assert_allclose(drawn, expected, atol=1e-4)
    error, spread = (fill(axes).norm for axes in figure.axes[2:4])
    assert error.vmin == -error.vmax and spread.vmin == 0
    assert "valid 2002-10-05 12:00 UTC (+12 h)" in texts(figure)


def test_a_forecast_that_is_too_warm_has_a_red_error(warm):
    axes = warm.defens.plot.summary(truth=as_truth(warm), panels="error").axes[0]
    low, high = reads(axes, 20, 10)
    red, _, blue = colour(axes, 20, 10)
    assert low <= 2.001 and high >= 1.999 and low > 1 and red > blue


@pytest.mark.parametrize(
    "respell",
    [
        lambda ds: ds,
        lambda ds: ds.sortby("latitude", ascending=False).transpose("longitude", ...),
        lambda ds: ds.assign_coords(longitude=(ds.longitude + 180) % 360 - 180).sortby("longitude"),
    ],
)
def test_contours_put_each_value_at_its_place(warm, respell):
    axes = respell(warm).defens.plot.summary(panels="mean", levels=range(-30, 31)).axes[0]
    for east, north in [(-90, 43), (90, -43), (-5, 12), (175, 14)]:
        low, high = reads(axes, east, north)
        assert low <= 4 + north / 5 + 8 * np.sin(np.deg2rad(east)) <= high == low + 1


def test_stamps_and_snapshots_show_the_member_and_lead_that_they_name(warm):
    stamps = warm.defens.plot.stamps(lead=6, cells=True).axes[:3]
    drawn = {axes.get_title(): cell(axes, 0, 15) for axes in stamps}
    assert drawn == pytest.approx({"Member 0": 4, "Member 1": 6, "Member 2": 8})
    snapshots = warm.defens.plot.snapshots(member=1, cells=True).axes[:2]
    drawn = {axes.get_title()[-7:]: cell(axes, 0, 15) for axes in snapshots}
    assert drawn == pytest.approx({" (+6 h)": 6, "(+12 h)": 7})


def test_smoothing_makes_no_rain_beyond_the_data():
    shower = forecast("tp", "m", lambda m, s, north, east: 0.004 * ((north == 15) & (east == 30)))
    drawn = fill(shower.defens.plot.summary(panels="mean").axes[0])
    assert (drawn.zmin, drawn.zmax) == pytest.approx((0, 4))


def test_a_pole_has_one_value(warm):
    axes = warm.defens.plot.summary(panels="mean", levels=range(-40, 41, 4)).axes[0]
    assert reads(axes, -90, 89) == reads(axes, 90, 89) == (16, 20)  # the mean at 75°N is 19 °C
    assert reads(axes, -90, -89) == reads(axes, 90, -89) == (-12, -8)


def test_missing_values_are_grey_and_not_dry():
    rain = forecast(
        "tp", "m", lambda m, s, north, east: np.where((north < 0) & (m == 0), np.nan, 0)
    )
    axes = rain.defens.plot.summary(panels="mean").axes[0]
    assert colour(axes, -150, 30).min() == 1 and colour(axes, -130, -40).max() < 0.9


SHORES = {"Cape Agulhas": (20.0, -34.83), "Cape Farewell": (-43.9, 59.8), "Dakar": (-17.5, 14.7)}


def distance_to_coast(axes, place):
    (coast,) = [line for line in axes.lines if line.get_gid() == "coast"]
    return np.nanmin(np.hypot(*(coast.get_xydata() - place).T))


def test_coastlines_pass_known_capes(warm):
    axes = warm.defens.plot.summary(panels="mean").axes[0]
    assert max(distance_to_coast(axes, place) for place in SHORES.values()) < 0.7
    assert distance_to_coast(axes, (-30, 30)) > 5
    assert np.nanmax(np.abs(np.diff(axes.lines[0].get_xdata()))) < 15  # no leap at the date line


def test_coastlines_of_europe_have_its_small_islands(pressure):
    axes = pressure.defens.plot.summary(panels="mean").axes[0]
    for malta_man_bornholm in [(14.45, 35.9), (-4.55, 54.2), (14.9, 55.1)]:
        assert distance_to_coast(axes, malta_man_bornholm) < 0.2


@pytest.mark.parametrize("background", ["black", "white", "0.1"])
def test_coastlines_show_on_any_fill(pressure, background):
    axes = pressure.defens.plot.summary(panels="mean", colors=[background], contours=False).axes[0]
    across_portugal = colour(axes, np.arange(-9.1, -8.3, 0.1), 41).mean(axis=1)
    assert np.ptp(across_portugal) > 0.15


def test_isobars_over_the_spread_differ_from_the_coastlines(pressure):
    mean, spread = pressure.defens.plot.summary().axes[:2]
    (isobars,), (coast,) = contours(spread), spread.lines
    red, _, blue, _ = isobars.get_edgecolor()[0]
    assert blue > red + 0.5 and isobars.get_linewidth()[0] > coast.get_linewidth()
    assert "the mean in blue" in spread.get_title() and "blue" not in mean.get_title()


def test_quantiles_are_those_of_numpy():
    values = np.random.default_rng(0).normal(280, 3, (9, 2, 6, 12))
    fc = forecast("t2m", "K", lambda *_: values, members=9)
    panels = fc.defens.plot.quantiles("t2m", [0.1, 0.5, 1], lead=6, cells=True).axes[:3]
    assert [axes.get_title() for axes in panels] == ["10% quantile", "Median", "Maximum"]
    expected = np.quantile(values[:, 0, 3, 1], [0.1, 0.5, 1]) - 273.15
    assert [cell(axes, 30, 15) for axes in panels] == pytest.approx(expected)
    assert len({tuple(fill(axes).norm.boundaries) for axes in panels}) == 1
    with refuses("fractions from 0 to 1"):
        fc.defens.plot.quantiles("t2m", [10, 90])
    with refuses("at least two members"):
        fc.isel(member=0).defens.plot.quantiles()


def test_scenarios_are_clustered_in_the_region_that_is_drawn():
    tropical, polar = np.array([0, 1, 2, 9, 10, 11, 1]), np.array([0, 50, 0, 50, 0, 50, 60])

    def celsius(member, step, north, east):
        return step + np.where(abs(north) < 20, tropical[member], polar[member])

    fc = forecast("t2m", "degC", celsius, members=7)
    options = {"lead": "6h", "region": "tropics"}
    figure = fc.defens.plot.scenarios(2, truth=as_truth(fc, 2), cells=True, **options)
    drawn = {axes.get_title(): cell(axes, 0, 15) for axes in figure.axes[:3]}
    assert drawn == pytest.approx({"Member 1: 57%": 2, "Member 4: 43%": 11, "Truth": 3})
    assert fc.defens.scenarios(2, **options)["member"].values.tolist() == [1, 4]
    title = fc.defens.plot.scenarios(2).get_suptitle()
    assert "(+12 h)" in title and "clustered at leads 6 to 12 h" in title


def test_spaghetti_draws_each_member_the_mean_and_the_truth():
    tilted = forecast("t2m", "K", lambda member, step, north, east: 280 - north / 5 + member**2)
    axes = tilted.defens.plot.spaghetti(threshold=279, truth=as_truth(tilted, 1)).axes[0]
    latitudes = [lines.get_paths()[0].vertices[:, 1].mean() for lines in contours(axes)]
    np.testing.assert_allclose(latitudes, [5, 10, 25, 40 / 3, 10], atol=1e-6)
    assert "The 5.85 °C contour" in axes.get_title()


def test_the_usual_spaghetti_is_a_round_contour_near_the_median():
    fc = forecast("z500", "m", lambda member, step, north, east: 5530 - 5 * north)
    axes = fc.defens.plot.spaghetti().axes[0]
    assert "The 552 dam contour" in axes.get_title()
    np.testing.assert_allclose(contours(axes)[0].get_paths()[0].vertices[:, 1], 2)


def test_probabilities_count_the_members(warm):
    plot = warm.defens.plot  # at 15°N 0°, the members are at 5, 7 and 9 °C
    above = plot.exceedance(threshold=273.15 + 8, cells=True).axes[0]
    below = plot.probability(below=273.15 + 8, cells=True).axes[0]
    assert (cell(above, 0, 15), cell(below, 0, 15)) == pytest.approx((100 / 3, 200 / 3))
    assert "above 8 °C" in above.get_title() and "below 8 °C" in below.get_title()


@pytest.mark.parametrize("cells", [False, True])
def test_certainty_takes_an_end_of_the_colour_map(warm, cells):
    axes = warm.defens.plot.exceedance(threshold=277, cells=cells).axes[0]
    assert reads(axes, 90, 45)[0] == 90 and reads(axes, -90, -45)[0] == -np.inf
    assert colour(axes, -90, -45).min() == 1


@pytest.mark.parametrize("kind", ["spaghetti", "exceedance"])
@pytest.mark.parametrize("threshold", [1000, 2e5])
def test_a_threshold_that_no_value_reaches_warns(pressure, kind, threshold):
    with pytest.warns(xdef.XdefWarning, match="from 99000 to 103000 Pa.*the data's units"):
        figure = getattr(pressure.defens.plot, kind)(threshold=threshold)
    assert f"No value reaches {threshold:g} Pa" in texts(figure)


def test_the_animation_has_a_frame_for_each_lead(warm, tmp_path):
    animation = warm.defens.plot.animation(panels="mean", cells=True, contours=True)
    animation.save(tmp_path / "warm.gif", writer="pillow", dpi=30)
    with Image.open(tmp_path / "warm.gif") as image:
        assert image.n_frames == 2
    axes = animation._fig.axes[0]
    assert cell(axes, 0, 15) == pytest.approx(7) and len(contours(axes)) == 1
    assert "(+12 h)" in animation._fig.get_suptitle()


def test_perturbed_states_and_regional_grids_are_drawn(sim):
    perturbed = sim.defens.perturb(2, model="speedy")
    plot = perturbed.sel(latitude=slice(30, 70), longitude=slice(0, 60)).defens.plot
    assert plot.summary("u500", cells=True).axes[0].get_xlim() == (-2.8125, 59.0625)
    assert plot.summary("u500").axes[0].get_xlim() == (0, 56.25)


def test_leads_in_any_spelling(fc):
    for leads in (fc["lead"][::2], np.array([6, 18]), ["6h", np.timedelta64(18, "h")]):
        titles = [axes.get_title() for axes in fc.defens.plot.snapshots("sp", lead=leads).axes[:2]]
        assert titles == ["Valid 2002-10-01 06:00 UTC (+6 h)", "Valid 2002-10-01 18:00 UTC (+18 h)"]
    assert "(+12 h)" in fc.defens.plot.summary("sp", lead=fc["lead"][1]).get_suptitle()


def test_one_member_will_do(fc):
    assert "member 2" in fc.sel(member=2).defens.plot.snapshots("sp", lead=6).get_suptitle()
    assert "Spread" not in texts(fc.mean("member").defens.plot.summary("sp"))


def test_mistakes(fc):
    with refuses("Choose a level of temperature: the forecast has t500, t850"):
        fc.defens.plot.summary("temperature")
    with refuses("no lead 7h, only 6h, 12h, 18h"):
        fc.defens.plot.stamps("t850", lead="7h")
    with refuses("lead must be one finite number"):
        fc.defens.plot.summary("t850", lead=[6, 12])
    with refuses("threshold must be one finite number, not 'high'"):
        fc.defens.plot.exceedance("t850", threshold="high")
    with refuses("temperature has several depth"):
        fc.expand_dims(depth=[1, 2]).defens.plot.summary("t850")
    with refuses("either above= or below="):
        fc.defens.plot.probability("t850")
    with refuses("The panel error needs a truth"):
        fc.defens.plot.summary("t850", panels="error")
