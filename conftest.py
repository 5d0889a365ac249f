"""What the tests and the doctests share."""

import os

import matplotlib
import pytest
import xarray as xr

import xdef

matplotlib.use("Agg")


def pytest_configure(config):
    """Give each parallel worker one thread, since the workers already fill the cores."""
    if config.getoption("numprocesses", None):
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
            os.environ[name] = "1"


@pytest.fixture(autouse=True)
def _clean_slate(doctest_namespace, monkeypatch):
    doctest_namespace.update(xdef=xdef, xr=xr)
    for name in ("XDEF_MODEL", "XDEF_CATALOGS"):
        monkeypatch.delenv(name, raising=False)
    # No slip in a test may reach a real bucket.
    for name in ("XDEF_WEATHERBENCH2", "XDEF_ARCO_ERA5"):
        monkeypatch.setenv(name, "no-such-folder")
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
