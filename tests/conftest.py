import os
from pathlib import Path

import pytest

import xdef
from tests.helpers import flat


@pytest.fixture(scope="session")
def sim():
    """A simulated month of twelve channels."""
    return xdef.open_dataset("speedy-sample").load()


@pytest.fixture(scope="session")
def pair(sim):
    """Its z500 and t850."""
    return flat(sim)


@pytest.fixture(scope="session")
def era5():
    return xdef.open_dataset("era5-sample").load()


@pytest.fixture(scope="session")
def tiny_folder(pair, tmp_path_factory):
    """A model of z500 and t850 that trained on the first three weeks."""
    folder = tmp_path_factory.mktemp("models") / "tiny"
    xdef.fit(pair, out=folder, preset="tiny", progress=False)
    return folder


@pytest.fixture(scope="session")
def tiny(tiny_folder):
    return xdef.load_model(tiny_folder)


@pytest.fixture(scope="session")
def shared_data():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("XDEF_TEST_DATA", default))
    if not (folder / "gfs-2021.nc").exists():
        pytest.skip("the real weather data is absent: XDEF_TEST_DATA names its folder")
    return folder
