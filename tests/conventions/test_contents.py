"""A Dataset is matched with channels whether or not it has a grid and a time axis."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import refuses
from xdef._conventions.contents import Contents
from xdef._conventions.times import HOUR
from xdef._conventions.variables import TABLE, VARIABLES, resolve

CELSIUS = np.arange(6.0).reshape(3, 2)
T2M = VARIABLES["2m_temperature"].channel(None)


@pytest.fixture
def monthly_stations():
    positions = {"latitude": ("station", [50.0, 51]), "longitude": ("station", [7.0, 8])}
    values = {"tas": (("month", "station"), CELSIUS, {"units": "degC"})}
    return xr.Dataset(values, {"station": ["A", "B"], "month": [1, 2, 3], **positions})


def test_a_climatology_at_stations_is_read_in_a_channels_units(monthly_stations):
    match = Contents.of(monthly_stations).match([T2M], 6 * HOUR)
    values = match.read(monthly_stations, keep=["month"])
    assert values.dims == ("month", "channel", "station")
    np.testing.assert_allclose(values[:, 0], CELSIUS + 273.15)


def test_stations_are_refused_where_a_grid_is_needed(monthly_stations):
    with refuses("not a grid"):
        Contents.on_grid(monthly_stations)


def test_every_name_in_the_table_resolves_to_its_own_row():
    for row in TABLE:
        for name in row.names:
            assert resolve(name).variable is row, name
