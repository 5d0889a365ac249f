"""Axes, regions, scales, projections and matplotlib's keywords."""

import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.colors import LogNorm

import xdef
from tests.helpers import refuses
from tests.plots.drawn import as_truth, cell, fill, reads, texts
from tests.plots.test_maps import SHORES, distance_to_coast


def test_figures_go_on_the_users_axes(warm):
    figure, (left, middle, right) = plt.subplots(1, 3)
    figure.suptitle("Mine")
    plot = warm.defens.plot
    assert plot.summary(panels="spread", ax=left, cells=True, vmax=7) is figure
    plot.plume(latitude=15, longitude=0, ax=middle, title="Here", c="red", lw=5)
    plot.rank_histogram(truth=as_truth(warm), ax=right, facecolor="black")
    assert plt.get_fignums() == [figure.number] and figure.get_suptitle() == "Mine"
    assert cell(left, 0, 15) == pytest.approx(2) and fill(left).norm.vmax == 7
    assert middle.get_title() == "Here"
    assert (middle.lines[-1].get_color(), middle.lines[-1].get_linewidth()) == ("red", 5)
    assert right.patches[0].get_facecolor() == (0, 0, 0, 1)


def test_several_panels_take_as_many_axes(warm):
    _, panels = plt.subplots(3, 1)
    warm.defens.plot.stamps(ax=panels, cells=True, add_colorbar=False)
    assert [cell(axes, 0, 15) for axes in panels[0].figure.axes] == pytest.approx([5, 7, 9])
    with refuses("2 panel.*ax holds 1"):
        warm.defens.plot.summary(ax=panels[0])


def test_the_users_scale_is_for_the_field_and_not_its_spread(warm):
    options = {"cmap": "viridis", "vmin": -7, "vmax": 13, "alpha": 0.5, "figsize": (5, 2)}
    figure = warm.defens.plot.summary(**options)
    mean, spread = (fill(axes) for axes in figure.axes[:2])
    assert mean.levels[[0, 1, -1]].tolist() == [-7, -6, 13] and spread.levels[0] == 0
    np.testing.assert_allclose(mean.cmap.get_over(), colormaps["viridis"](1.0))
    assert mean.get_alpha() == 0.5 and figure.get_size_inches().tolist() == [5, 2]


@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ({"levels": [0, 1, 10]}, [0, 1, 10]),
        ({"levels": 3, "vmin": 0, "vmax": 5}, [0, 2.5, 5]),
        ({"levels": 3, "norm": LogNorm(0.1, 10)}, [0.1, 1, 10]),
    ],
)
def test_levels(warm, options, levels):
    axes = warm.defens.plot.summary(panels="mean", **options).axes[0]
    np.testing.assert_allclose(fill(axes).levels, levels)
    assert reads(axes, 90, 60) == (pytest.approx(levels[-1]), np.inf)
    assert reads(axes, -90, -60) == (-np.inf, pytest.approx(levels[0]))


@pytest.mark.parametrize(
    ("region", "longitudes", "latitudes"),
    [
        ("tropics", (-180, 180), (-20, 20)),
        ({"latitude": slice(60, 10), "longitude": slice(320, 40)}, (-40, 40), (10, 60)),
        ({"longitude": (140, -120)}, (140, 240), (-90, 90)),
        (lambda ds: (ds.latitude > 0) & (abs(ds.longitude - 180) > 140), (-45, 45), (0, 90)),
    ],
)
def test_a_region_sets_the_extent(warm, region, longitudes, latitudes):
    region = region(warm) if callable(region) else region
    axes = warm.defens.plot.summary(panels="mean", region=region, cells=True).axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == (longitudes, latitudes)
    east = 30 * (longitudes[1] // 30 - 1)
    assert cell(axes, east, 15) == pytest.approx(7 + 8 * np.sin(np.deg2rad(east)))


def test_a_region_sets_the_colours_and_ends_with_the_grid(pressure):
    region = {"latitude": slice(60, 85), "longitude": slice(300, 10)}
    axes = pressure.defens.plot.summary(panels="mean", region=region).axes[0]
    assert (axes.get_xlim(), axes.get_ylim()) == ((-20, 10), (60, 70))
    assert fill(axes).levels[[0, -1]].tolist() == [1020, 1030]


@pytest.mark.parametrize("cells", [False, True])
@pytest.mark.parametrize("projection", ["Robinson", "north_polar_stereo", "given"])
def test_projections_keep_values_and_coasts_in_place(warm, projection, cells, monkeypatch):
    crs = pytest.importorskip("cartopy.crs")
    monkeypatch.delattr("cartopy.io.Downloader.acquire_resource")
    options = {"projection": projection}
    if projection == "given":
        options = {"ax": plt.axes(projection=crs.Orthographic(-40, 40))}
    levels = np.arange(-30.5, 31, 2)
    axes = warm.defens.plot.summary(panels="mean", levels=levels, cells=cells, **options).axes[0]

    def projected(*place):
        return axes.projection.transform_point(*place, crs.PlateCarree())

    assert distance_to_coast(axes, projected(*SHORES["Cape Farewell"])) < 1e5
    assert reads(axes, *projected(-90, 45)) == (3.5, 5.5)
    assert reads(axes, *projected(30, 45)) == (15.5, 17.5)


def test_a_projected_region_shows_nothing_beyond_the_grid(pressure):
    crs = pytest.importorskip("cartopy.crs")
    axes = pressure.defens.plot.summary(panels="mean", projection="LambertConformal").axes[0]
    assert reads(axes, *axes.projection.transform_point(11, 50.7, crs.PlateCarree())) == (
        1008,
        1012,
    )
    corner = np.array([axes.get_xlim()[0], axes.get_ylim()[1]]) * 0.95
    assert not any(path.contains_point(corner) for path in fill(axes).get_paths())


@pytest.mark.parametrize(
    "projection", ["LambertConformal", "Robinson", "NorthPolarStereo", "Orthographic"]
)
def test_projected_maps_label_latitudes_and_longitudes(warm, pressure, projection):
    pytest.importorskip("cartopy.crs")
    fc = pressure if projection == "LambertConformal" else warm
    figure = fc.defens.plot.summary(panels="mean", projection=projection, cells=True)
    written, (gridlines,) = texts(figure), figure.axes[0].artists
    written += " ".join(each.get_text() for each in gridlines.label_artists if each.get_visible())
    assert len(set(re.findall(r"\d+°[NS]", written))) > 1
    assert ("20°E" if projection == "LambertConformal" else "60°W") in written


def test_a_projection_says_which_extra_it_needs(warm, monkeypatch):
    monkeypatch.setitem(sys.modules, "cartopy.crs", None)
    with pytest.raises(xdef.XdefError, match=r"xdef\[maps\]"):
        warm.defens.plot.summary(projection="Robinson")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cmap": "virdis"}, "Did you mean 'viridis'"),
        ({"levels": [3, 2]}, "increasing"),
        ({"vmin": 280}, r"vmin \(280\) must be less than vmax .* in the map's units"),
        ({"regoin": "tropics"}, "Did you mean 'region'"),
        ({"region": "atlantis"}, "Unknown region"),
        ({"ax": "left"}, "ax must be matplotlib axes"),
    ],
)
def test_mistakes_leave_no_figure_open(warm, options, message):
    with refuses(message):
        warm.defens.plot.summary(**options)
    assert not plt.get_fignums()
