"""The stores in ``formats/stores-1.1`` were written by release 1.1, with the requests below.

Each ``unfinished.zarr`` was interrupted before its second member was written.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import xdef

FORMATS = Path(__file__).parents[1] / "formats"


def rollout(case, store, **options):
    """The initial states are on each model's own grid, since remapping may differ in a last bit."""
    request = {"steps": 2, "members": 2, "save_every": 2, "batch_size": 1, "store": store}
    if case == "starter":
        ds = xr.load_dataset(FORMATS / "stores-1.1" / "starter" / "state.nc")
        return ds.defens.rollout(model="starter", variables=["t850"], **request, **options)
    ds = xdef.open_dataset("speedy-sample").isel(time=0)
    request |= {
        "speedy": {"model": "speedy", "variables": ["tp"]},
        "lambda": {
            "model": FORMATS / "v1" / "model",
            "forecaster": lambda ds: ds.assign(double=2 * ds["surface_pressure"]),
            "perturber": "none",
            "variables": ["double"],
        },
        "torch": {
            "model": FORMATS / "v1" / "model",
            "forecaster": xdef.adapters.from_torch(torch.nn.Identity(), ["t850"]),
            "perturber": "none",
        },
    }[case]
    return ds.defens.rollout(**request, **options)


@pytest.mark.parametrize("name", ["unfinished.zarr", "finished.zarr", "forecast.nc"])
@pytest.mark.parametrize("case", ["starter", "speedy", "lambda", "torch"])
def test_a_store_of_release_1_1_opens_and_resumes(case, name, tmp_path):
    written = shutil.copytree(FORMATS / "stores-1.1" / case, tmp_path / case)
    (expected,) = xdef.open_dataset(written / "finished.zarr").load().values()
    found = rollout(case, written / name)
    assert found.attrs["seed"] == 1 and found.attrs["xdef_version"].startswith("1.1")
    np.testing.assert_allclose(found[expected.name], expected, atol=2e-4 * float(expected.std()))
