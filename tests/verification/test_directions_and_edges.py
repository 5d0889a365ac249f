"""Directions are moved and averaged as angles, and rounding moves nothing over an edge."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import refuses
from tests.verification import made_up

TRUTH = made_up.weather()
FC = made_up.forecast(TRUTH)


def northerly(ds, dim, turn=360):
    """Directions that alternate along ``dim`` between 10 degrees west and east of north."""
    angles = xr.DataArray(np.resize([350, 10], ds.sizes[dim]) * turn / 360, dims=dim)
    about = {"standard_name": "wind_from_direction", "units": "degree" if turn == 360 else "rad"}
    return (0 * ds["t2m"] + angles).drop_attrs().assign_attrs(about).to_dataset(name="dd")


def assert_north(angles, turn=360):
    assert angles.size and float(angles.min()) >= 0
    np.testing.assert_allclose(np.cos(angles * 2 * np.pi / turn), 1, atol=1e-6)


@pytest.mark.parametrize("turn", [360, 2 * np.pi])
def test_directions_at_places_and_on_a_coarser_grid(turn):
    fc, truth = (northerly(ds, "longitude", turn) for ds in (FC, TRUTH))
    at = fc.defens.at([45, 20], [15, 345])
    assert_north(at["dd"], turn)
    assert_north(at.defens.align(truth)["dd"], turn)
    coarse = fc.coarsen(longitude=2).mean(keep_attrs=True)
    assert_north(coarse.defens.align(truth)["dd"], turn)


def test_a_mean_direction_over_time():
    fc, truth = northerly(FC, "lead"), northerly(TRUTH, "time")
    for daily in (fc.defens.aggregate("24h", "mean"), fc.chunk().defens.aggregate("24h", "mean")):
        assert_north(daily["dd"])
        assert_north(daily.defens.align(truth)["dd"])
    with refuses("dd is a direction, which has a mean but no maximum"):
        fc.defens.aggregate("24h", "max")


def test_the_anomaly_of_a_direction_is_the_short_way_round():
    fc, truth = northerly(FC, "lead"), northerly(TRUTH, "time")
    anomalies = fc.defens.derive("anomaly", climatology=truth.isel(time=1))
    np.testing.assert_allclose(anomalies["dd"][0, 0, :, 0, 0], [-20, 0, -20, 0], atol=1e-4)
    at = anomalies.defens.at(20, 15)
    np.testing.assert_allclose(at["dd"][0, 0, :, 0], [-20, 0, -20, 0], atol=1e-4)
    np.testing.assert_allclose(at.defens.align(truth)["dd"][0, :, 0], [0, -20, 0, -20], atol=1e-4)


def test_a_station_at_a_coast_takes_the_points_at_sea():
    sea = FC.rename(t2m="sst").where(FC["longitude"] > 0)
    np.testing.assert_allclose(
        sea.defens.at(45, 1)["sst"][..., 0], sea["sst"].sel(latitude=45, longitude=30), rtol=1e-6
    )
    assert FC.where(FC["longitude"] > 0).defens.at(45, 1)["t2m"].isnull().all()


def test_single_precision_axes_keep_stations_on_their_points_and_edges():
    axes = {"latitude": 45.1 + np.arange(6) / 10, "longitude": 300.1 + np.arange(12) / 10}
    fc = FC.assign_coords({name: axis.astype("float32") for name, axis in axes.items()})
    for latitude, longitude in ((45.05, 300.05), (45.65, 301.25), (45.05, 301.25)):
        corner = fc["t2m"].sel(latitude=latitude, longitude=longitude, method="nearest")
        np.testing.assert_array_equal(fc.defens.at(latitude, longitude)["t2m"][..., 0], corner)
    alone = fc.where(fc["t2m"] == fc["t2m"][..., 2, 2])
    np.testing.assert_array_equal(alone.defens.at(45.3, 300.3)["t2m"][..., 0], fc["t2m"][..., 2, 2])


@pytest.mark.parametrize("units", ["kg m-2", "cm"])
def test_whole_millimetres_are_not_rounded_by_the_conversion(units):
    rain = made_up.weather(["tp"])
    millimetres = (rain * 1e4).round().astype(float)
    millimetres["tp"].attrs = {"units": "mm", "accumulation_period": "6h"}
    fc = made_up.forecast(rain)
    fc["tp"].attrs["units"] = units
    expected = made_up.observed(millimetres, fc)["tp"] / (10 if units == "cm" else 1)
    np.testing.assert_array_equal(fc.defens.align(millimetres)["tp"], expected.astype("float32"))
