import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from tests.verification import made_up
from tests.verification.made_up import assert_close, crps, observed

TRUTH = made_up.weather(["t2m", "tp", "u", "v"])
FC = made_up.forecast(TRUTH)
NAMES, NORTH, EAST = ["Berlin", "Lima", "Dakar"], [52.5, -12.0, 14.7], [13.4, -77.0, -17.5]


def bilinear(ds):
    """By scipy, with the first meridian repeated at the end."""
    closed = ds.isel(longitude=[*range(12), 0]).assign_coords(longitude=np.arange(0.0, 361, 30))
    places = {"latitude": NORTH, "longitude": np.mod(EAST, 360)}
    return closed.interp({k: xr.DataArray(v, {"station": NAMES}) for k, v in places.items()})


STATIONS = bilinear(TRUTH[["t2m"]]).assign_coords(longitude=("station", EAST))
STATIONS["t2m"][2, 1] = STATIONS["t2m"][5, 0] = np.nan
POINTS = crps(bilinear(FC)["t2m"], observed(STATIONS, FC)["t2m"])
EXPECTED = POINTS.mean(["init", "station"])


def test_values_at_places_in_any_orientation():
    turned = FC.isel(latitude=slice(None, None, -1)).roll(longitude=6, roll_coords=True)
    turned = turned.assign_coords(longitude=(turned["longitude"] + 180) % 360 - 180)
    for fc in (FC, turned, turned.chunk(longitude=5)):
        found = fc.defens.at(NORTH, EAST, names=NAMES)
        assert found["u"].dims == ("init", "member", "lead", "level", "station")
        np.testing.assert_allclose(found["u"], bilinear(FC)["u"], atol=1e-5)
    assert found["station"].values.tolist() == NAMES and found["longitude"].values.tolist() == EAST
    nearest = FC.defens.at(latitude=[52.5, 89], longitude=[-10, 100], method="nearest")["t2m"]
    assert_close(nearest[..., 0], FC["t2m"].sel(latitude=45, longitude=0))
    assert_close(nearest[..., 1], FC["t2m"].sel(latitude=75, longitude=90))


def test_a_forecast_at_places_takes_a_gridded_truth_there():
    at = FC.defens.at(NORTH, EAST)
    assert_close(at.defens.align(TRUTH)["tp"], observed(bilinear(TRUTH), FC)["tp"])
    nearest = FC.defens.at(52.5, 13.4, method="nearest").defens.align(TRUTH)
    assert_close(nearest["t2m"], observed(TRUTH, FC)["t2m"].sel(latitude=45, longitude=0))
    seen = observed(TRUTH, FC)
    before = FC.defens.derive("wind_speed").defens.at(NORTH, EAST).defens.align(TRUTH)
    assert_close(before["wind_speed"], bilinear(np.hypot(seen["u"], seen["v"])))
    after = at.defens.derive("wind_speed").defens.align(TRUTH)
    assert_close(after["wind_speed"], np.hypot(bilinear(seen["u"]), bilinear(seen["v"])))


def test_stations_with_gaps_in_any_spelling():
    celsius = (STATIONS["t2m"] - 273.15).assign_attrs(units="degC").rename("2m_temperature")
    other = celsius.to_dataset().rename(station="id", latitude="lat", longitude="lon")
    for fc in (FC, FC.defens.at(NORTH[::-1], EAST[::-1])):
        for stations in (STATIONS, other.reset_coords().transpose("id", ...)):
            scores = fc.defens.score(stations, metrics="crps")
            assert list(scores) == ["t2m"]
            assert_close(scores["t2m"], EXPECTED)
    each = FC.defens.score(STATIONS, metrics="crps", dim="init")["t2m"]
    assert_close(each.sel(station=NAMES), POINTS.mean("init"))
    lima = POINTS.sel(station="Lima").mean("init")
    assert_close(FC.defens.score(STATIONS.sel(station="Lima"), metrics="crps")["t2m"], lima)
    assert_close(FC.defens.score(STATIONS, metrics="crps", region="europe")["t2m"], each[..., 0])
    assert_close(FC.defens.align(STATIONS)["t2m"], observed(STATIONS, FC)["t2m"])


def test_thresholds_of_each_station_or_of_the_grid():
    for threshold, there in (
        (STATIONS["t2m"].mean("time"),) * 2,
        (TRUTH["t2m"][0], bilinear(TRUTH)["t2m"][0]),
    ):
        seen, there = observed(STATIONS, FC)["t2m"], there.reset_coords(drop=True)
        errors = ((bilinear(FC)["t2m"] > there).mean("member") - (seen > there)).where(
            seen.notnull()
        )
        found = FC.defens.score(STATIONS, metrics="brier", above=threshold)
        assert_close(found["t2m"], (errors**2).mean(["init", "station"]))


def test_stations_outside_the_grid_are_left_out():
    north = FC.isel(latitude=slice(3, None), longitude=[10, 11, 0, 1])
    with pytest.warns(xdef.XdefWarning, match=r"1 of 3 stations lie outside .*Lima \(-12, -77\)"):
        scores = north.defens.score(STATIONS, metrics="crps", dim="init")
    assert scores["station"].values.tolist() == ["Berlin", "Dakar"]
    assert_close(scores["t2m"].sel(station="Berlin"), POINTS.sel(station="Berlin").mean("init"))
    with refuses(r"Station 0 \(-12, -77\) is outside the grid"):
        north.defens.at(-12, -77)
    with refuses("No station of the truth lies within"):
        north.defens.score(STATIONS.sel(station=["Lima"]))


def test_mistakes():
    with refuses("one entry for each place"):
        FC.defens.at([1, 2], [3])
    with refuses("t2m.* Check its units"):
        FC.defens.score((STATIONS - 273.15).drop_attrs())
    with refuses("t2m reaches -99 K .* make it NaN"):
        FC.defens.score(STATIONS.fillna(-99))


ROWS = STATIONS.to_dataframe().reset_index().dropna().round({"t2m": 5})
ROWS = ROWS[["station", "time", "latitude", "longitude", "t2m"]]


def text(rows=ROWS, **options):
    return rows.to_csv(**{"index": False} | options)


CELSIUS = ROWS.assign(t2m=ROWS["t2m"] - 273.15).rename(
    columns={"t2m": "T2M (°C)", "latitude": "Lat"}
)
WITH_A_19TH = pd.concat([ROWS, ROWS[:1].assign(time=pd.Timestamp("2021-03-19"))])
LOCAL_TIME = ROWS["time"].dt.tz_localize("UTC").dt.tz_convert("Etc/GMT-2")
GAPS = "Lima,2021-03-01 12:00,-12,-77,-9999\nBerlin,2021-03-02 06:00,52.5N,13.4 E,NA\n"
SAVED = {
    "plain": text().encode(),
    "with an index, shuffled": text(ROWS.sample(frac=1, random_state=0), index=True).encode(),
    "without names": text(ROWS.drop(columns="station")).encode(),
    "German": text(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M").encode("utf-8-sig"),
    "UTF-16 under a title": ("Stations\r\n\r\n" + text(sep="\t")).encode("utf-16"),
    "Celsius": text(CELSIUS).encode("cp1252"),
    "day first": text(WITH_A_19TH, date_format="%d/%m/%Y %H:%M").encode(),
    "local time": text(ROWS.assign(time=LOCAL_TIME)).encode(),
    "date and hour": text(
        ROWS.assign(date=ROWS["time"].dt.date, time=ROWS["time"].dt.hour)
    ).encode(),
    "a row of units": text().replace("\n", "\n,UTC,degrees,degrees,K\n", 1).encode(),
    "marked gaps": (text() + GAPS).encode(),
}


@pytest.mark.parametrize("saved", SAVED)
def test_csv_files_as_people_save_them(saved, tmp_path):
    (path := tmp_path / "stations.csv").write_bytes(SAVED[saved])
    assert_close(FC.defens.score(path, metrics="crps")["t2m"], EXPECTED, rtol=1e-3)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("A,01/03/2021 06:00,1,2,280", "Line 3 .* could have the day or the month first"),
        ("A,yesterday,1,2,280", "Line 3 .*'yesterday', under time, is not a time"),
        ("A,2021-03-01 12:00,1,2,28O", "Line 3 .*'28O', under t2m, is not a number"),
        ("A,2021-03-01 12:00,1,2,280,5", "Line 3 .* more cells than the header"),
        ("A,2021-03-01 06:00,1,2,281", "Station A has rows that disagree"),
        ("A,2021-03-01 12:00,1,3,280", "Station A has more than one position"),
        ("B,2021-03-01 12:00,120,3,280", "'120', under lat, is no latitude"),
    ],
)
def test_a_csv_that_cannot_be_trusted_names_its_line(row, message, tmp_path):
    path = tmp_path / "stations.csv"
    path.write_text(f"id,time,lat,lon,t2m\nA,2021-03-01 06:00,1,2,280\n{row}\n")
    with refuses(message):
        FC.defens.score(path)


def test_spellings_of_one_name_are_one_station(tmp_path):
    mixed = text().replace("Lima", "Limá", 1).replace("Lima", "LIMA.", 1).encode()
    (path := tmp_path / "stations.csv").write_bytes(mixed + b"# caf\xe9\n")
    assert FC.defens.align(path)["station"].values.tolist() == ["Berlin", "Limá", "Dakar"]


def test_a_climatology_may_be_the_stations_own():
    usual = STATIONS.mean("time", keep_attrs=True)
    made = (
        FC[["t2m"]].defens.at(NORTH, EAST, names=NAMES).defens.derive("anomaly", climatology=usual)
    )
    expected = (observed(STATIONS, FC) - usual)["t2m"]
    np.testing.assert_allclose(made.defens.align(STATIONS)["t2m"], expected, atol=1e-4)


def test_daily_rain_at_stations(tmp_path):
    totals = 1000 * observed(bilinear(TRUTH), FC)["tp"].sum("lead")
    rows = totals.rename("precipitation [mm]").to_dataframe().reset_index()
    rows["time"] = rows.pop("init") + pd.Timedelta("24h")
    rows.to_csv(path := tmp_path / "rain.csv", date_format="%Y-%m-%dT%H:%M")
    made = FC.defens.aggregate("24h", "sum")
    assert_close(made.defens.align(path)["tp"], totals / 1000)
    rows.to_csv(path)
    with pytest.warns(xdef.XdefWarning, match="dates with no time of day"):
        made.defens.align(path)
