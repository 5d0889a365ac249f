"""Small forecasts of known values, and ways to read back what a figure shows."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.collections import QuadMesh
from matplotlib.contour import ContourSet
from matplotlib.text import Text

INIT = pd.Timestamp("2020-01-01")
LATITUDE, LONGITUDE = np.arange(-75.0, 76, 30), np.arange(0.0, 360, 30)


def forecast(name, units, values, latitude=LATITUDE, longitude=LONGITUDE, members=3, **attrs):
    """Two leads of ``values(member, step, latitude, longitude)``."""
    coords = {
        "member": np.arange(members),
        "lead": pd.to_timedelta([6, 12], "h"),
        "latitude": latitude,
        "longitude": longitude,
    }
    mesh = np.meshgrid(coords["member"], [1, 2], latitude, longitude, indexing="ij")
    data = values(*mesh) + np.zeros(mesh[0].shape)
    attrs |= {"units": units} if units else {}
    ds = xr.Dataset({name: (list(coords), data, attrs)}, coords | {"init": INIT})
    return ds.assign_coords(valid_time=ds["init"] + ds["lead"])


def trial(inits=20, members=4, noise=1.0, seed=0):
    """Random forecasts of t2m, four days apart, and their truth, which ``seed`` leaves alone."""
    starts, lead = pd.date_range(INIT, periods=inits, freq="4D"), pd.to_timedelta([1, 2], "D")
    time = pd.date_range(INIT, periods=4 * inits)
    grid = {"latitude": [-45.0, 45.0], "longitude": LONGITUDE}  # of equal areas
    values = np.random.default_rng(99).normal(280, 3, (len(time), 2, len(LONGITUDE)))
    truth = xr.DataArray(values, {"time": time} | grid, attrs={"units": "K"})
    coords = {"init": starts, "member": np.arange(members), "lead": lead} | grid
    shape = [len(each) for each in coords.values()]
    fc = xr.DataArray(np.random.default_rng(seed).normal(0, noise, shape), coords)
    valid = fc["init"] + fc["lead"]
    fc = (fc + truth.sel(time=valid).drop_vars("time")).assign_coords(valid_time=valid)
    return fc.assign_attrs(units="K").to_dataset(name="t2m"), truth.to_dataset(name="t2m")


def as_truth(fc, member=0):
    one = fc.isel(member=member, drop=True).copy(deep=True).swap_dims(lead="valid_time")
    return one.drop_vars(["init", "lead"]).rename(valid_time="time")


def texts(figure):
    figure.draw_without_rendering()
    return " | ".join(text.get_text() for text in figure.findobj(Text) if text.get_visible())


def fill(axes):
    return next(each for each in axes.collections if getattr(each, "filled", True))


def contours(axes):
    return [each for each in axes.collections if isinstance(each, ContourSet) and not each.filled]


def cell(axes, longitude, latitude):
    """The value of the cell that is drawn at a place."""
    (mesh,) = axes.findobj(QuadMesh)
    corners = mesh.get_coordinates()
    row = np.searchsorted(corners[:, 0, 1], latitude) - 1
    return mesh.get_array()[row, np.searchsorted(corners[0, :, 0], longitude) - 1]


def colour(axes, x, y):
    """The pixel at a place, as red, green and blue from 0 to 1."""
    if axes.figure.stale:
        axes.figure.canvas.draw()
        axes.figure.set_layout_engine("none")  # the layout is slow, and once is enough
    image = np.asarray(axes.figure.canvas.buffer_rgba())
    column, row = axes.transData.transform(np.stack(np.broadcast_arrays(x, y), -1)).astype(int).T
    return image[len(image) - 1 - row, column, :3] / 255


def reads(axes, x, y):
    """The bounds that a reader finds by matching the colour at a place to the scale."""
    for artist in [*axes.lines, *axes.artists, *axes.texts, *axes.spines.values(), *contours(axes)]:
        artist.set_visible(False)
    seen, drawn = colour(axes, x, y), fill(axes)
    levels = drawn.norm.boundaries
    samples = np.r_[levels[0] - 1, (levels[1:] + levels[:-1]) / 2, levels[-1] + 1]
    matches = np.flatnonzero(np.abs(drawn.to_rgba(samples)[:, :3] - seen).max(axis=1) < 0.005)
    bounds = np.r_[-np.inf, levels, np.inf]
    return bounds[matches[0]], bounds[matches[-1] + 1]


def curve(axes, label):
    (line,) = [line for line in axes.lines if line.get_label().startswith(label)]
    return np.asarray(line.get_ydata())


def band(collection):
    """The lower and upper edges of a filled band, from left to right."""
    x, y = collection.get_paths()[0].vertices.T
    return np.array([[y[x == each].min(), y[x == each].max()] for each in np.unique(x)]).T
