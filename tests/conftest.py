"""Fixtures that the whole suite shares: the packaged data, and a tiny trained model."""

import os
import shutil
from pathlib import Path

import filelock
import pytest

import xdef
from tests.helpers import flat


@pytest.fixture(scope="session")
def sim():
    """A simulated month of twelve channels."""
    return xdef.open_dataset("speedy-sample").load()


@pytest.fixture(scope="session")
def pair(sim):
    """The z500 and t850 of that month."""
    return flat(sim)


@pytest.fixture(scope="session")
def era5():
    return xdef.open_dataset("era5-sample").load()


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """``made_once(name, write)`` returns a path that ``write(path)`` has filled.

    It is written once for all parallel workers, so a test must copy it before changing it.
    """
    root = tmp_path_factory.getbasetemp()
    root = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "made-once"
    root.mkdir(exist_ok=True)

    def make(name, write):
        path, done = root / name, root / f"{name}.done"
        with filelock.FileLock(root / f"{name}.lock"):
            if not done.exists():
                shutil.rmtree(path, ignore_errors=True)  # what another worker's failure left
                write(path)
                done.touch()
        return path

    return make


@pytest.fixture(scope="session")
def tiny_folder(pair, made_once):
    """A model of z500 and t850 that trained on the first three weeks."""
    return made_once("tiny", lambda out: xdef.fit(pair, out=out, preset="tiny", progress=False))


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
