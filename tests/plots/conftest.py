import numpy as np
import pytest

from tests.plots.drawn import forecast


@pytest.fixture(scope="session")
def fc(sim):
    return sim.defens.rollout(3, 3, model="speedy", init=["2002-10-01", "2002-10-05"], seed=0)


@pytest.fixture
def warm():
    """A temperature that differs along every dimension."""

    def kelvin(member, step, north, east):
        return 273.15 + 2 * member + step + north / 5 + 8 * np.sin(np.deg2rad(east))

    return forecast("t2m", "K", kelvin)


@pytest.fixture
def pressure():
    """A regional pressure that rises by 1 hPa a degree northward, from 990 hPa."""
    grid = {"latitude": np.arange(70.0, 29, -5), "longitude": np.arange(-20.0, 41, 5)}
    return forecast("msl", "Pa", lambda member, step, north, east: 96000 + 100 * north, **grid)
