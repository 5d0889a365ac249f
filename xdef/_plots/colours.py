"""The colours of lines, and the colour map and range that fit a field."""

from typing import Any

import numpy as np
import xarray as xr

from xdef._plots.subject import Subject

MEMBER, MEAN, TRUTH, OTHER = "0.7", "#0072B2", "#D55E00", "#009E73"  # safe for colour blindness
_SIGNED = ("component_of_wind", "vorticity", "vertical_velocity")


def field_colours(subject: Subject, *arrays: xr.DataArray) -> dict[str, Any]:
    if subject.channel.non_negative:
        return size_colours(*arrays) | {"cmap": "YlGnBu"}
    if subject.channel.variable.endswith(_SIGNED):
        return error_colours(*arrays) | {"cmap": "PuOr_r"}
    low, high = _reach(*arrays)
    cmap = "RdYlBu_r" if subject.channel.variable.endswith("temperature") else "viridis"
    return {"cmap": cmap, "vmin": low, "vmax": high, "center": False, "extend": "both"}


def error_colours(*arrays: xr.DataArray) -> dict[str, Any]:
    size = np.abs(_reach(*arrays)).max() or 1.0
    return {"cmap": "RdBu_r", "vmin": -size, "vmax": size, "extend": "both"}


def size_colours(*arrays: xr.DataArray) -> dict[str, Any]:
    return {"cmap": "YlOrBr", "vmin": 0, "vmax": _reach(*arrays)[1] or 1.0, "extend": "max"}


def _reach(*arrays: xr.DataArray) -> np.ndarray:
    """The range of all but the rarest values, which would wash the rest out."""
    return np.nanpercentile(np.concatenate([array.values.ravel() for array in arrays]), [0.2, 99.8])
