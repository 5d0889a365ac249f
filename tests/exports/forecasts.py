"""A small forecast of constant fields, for the tests of the exports."""

import numpy as np
import xarray as xr

from tests.files import LATITUDE, LONGITUDE, START


def constant(hours=(6, 12), members=(0, 1), **variables):
    """Each variable is given as ``(value, units)`` or ``(value, units, other attributes)``."""
    coords = {
        "init": [START.to_datetime64().astype("M8[ns]")],
        "member": list(members),
        "lead": np.array(hours, "m8[h]").astype("m8[ns]"),
        "latitude": LATITUDE[::-1],
        "longitude": LONGITUDE,
    }
    shape = [len(labels) for labels in coords.values()]
    ds = xr.Dataset(coords=coords)
    for name, (value, units, *more) in variables.items():
        attrs = ({"units": units} if units else {}) | dict(*more)
        ds[name] = tuple(coords), np.full(shape, value, "float32"), attrs
    return ds.assign_coords(valid_time=ds["init"] + ds["lead"])
