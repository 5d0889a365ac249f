"""What the tests and the doctests share."""

import matplotlib
import pytest
import xarray as xr

import xdef

matplotlib.use("Agg")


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
