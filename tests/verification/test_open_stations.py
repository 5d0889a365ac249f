"""`open_stations`, on tables as services publish them and as people save them.

The layouts are the services' own, and the values are made up.
"""

import ast
import gzip
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses

HEAD = "station,time,lat,lon,"
PLACE = pd.DataFrame({"station": ["A"], "lat": [52.0], "lon": [13.0]})


@pytest.fixture
def read(tmp_path):
    def read_text(text, name="obs.csv", **options):
        (path := tmp_path / name).write_text(text, encoding="utf-8")
        return xdef.open_stations(path, **options)

    return read_text


def values(array):
    """Return one station's values by time, as ``{"04-19 06:00": 4.1}``."""
    series = array.squeeze("station").to_series().dropna()
    return {f"{time:%m-%d %H:%M}": round(value, 6) for time, value in series.items()}


def summary(obs):
    """Return each variable's units, stated period and values."""
    return {
        name: (array.attrs.get("units"), array.attrs.get("accumulation_period"), values(array))
        for name, array in obs.items()
    }


def forecast(hours=(6, 12, 18, 24), **fields):
    """Two equal members from 2021-04-19, uniform over Europe. A field is (value, units)."""
    coords = {
        "member": [0, 1],
        "lead": pd.to_timedelta(list(hours), "h"),
        "latitude": np.arange(40.0, 61, 10),
        "longitude": np.arange(0.0, 21, 10),
    }
    shape = [len(each) for each in coords.values()]
    fields = fields or {"t2m": (278.15, "K")}
    fc = xr.Dataset(
        {n: (list(coords), np.full(shape, x), {"units": u}) for n, (x, u) in fields.items()}, coords
    ).assign_coords(init=np.datetime64("2021-04-19", "ns"))
    if "tp" in fc:
        fc["tp"].attrs["accumulation_period"] = "6h"
    return fc.assign_coords(valid_time=fc["init"] + fc["lead"])


def bias(fc, obs, name="t2m"):
    return fc.defens.score(obs, metrics="bias")[name].values.ravel()


# Services


def test_iowa_asos_reports_at_minute_53_with_specials_and_traces(read, tmp_path):
    rows = ["station,valid,lon,lat,tmpf,drct,sknt,p01i,mslp,skyc1,vsby"]
    rain = ["0.10", "T", "0.00", "0.02", "0.03", "0.05"]
    for hour, inches in enumerate(rain):
        rows.append(f"A,2021-04-19 0{hour}:53,13,52,39.2,0.00,0.00,{inches},1010.0,OVC,10.00")
    rows.append("A,2021-04-19 05:58,13,52,41.0,270.00,10.00,0.01,M,OVC,M")
    rows.append("A,2021-04-19 02:21,13,52,50.0,M,M,0.00,M,OVC,M")
    obs = read("#DEBUG: Format Typ -> comma\n" + "\n".join(rows))
    assert values(obs["t2m"]) == {f"04-19 0{h}:00": 39.2 for h in range(1, 6)} | {"04-19 06:00": 41}
    assert values(obs["wdir10"]) == {"04-19 06:00": 270}
    assert list(values(obs["tp"]).values()) == [0.1, 0, 0, 0.02, 0.03, 0.05]
    assert "2 columns (skyc1, vsby): not read from Iowa" in obs.attrs["left_out"]
    fc = forecast([6], t2m=(279.15, "K"), tp=(0.006, "m"), msl=(101200, "Pa"), si10=(6, "m s-1"))
    scores = fc.defens.score(tmp_path / "obs.csv", metrics="bias")
    expected = {"t2m": 1, "tp": 0.006 - 0.2 * 0.0254, "msl": 200, "si10": 6 - 18520 / 3600}
    assert {name: scores[name].item() for name in fc} == pytest.approx(expected, rel=1e-3)


def test_meteostat_files_are_named_after_their_station(tmp_path):
    head = "year,month,day,hour,temp,temp_source,rhum,prcp,wspd,pres\n"
    for name, temperature in (("10382", 4.5), ("06260", 7.0)):
        text = f"{head}2021,4,19,6,{temperature},metar,80,0.2,18,1010.5\n"
        (tmp_path / f"{name}.csv.gz").write_bytes(gzip.compress(text.encode()))
    places = pd.DataFrame(
        {"latitude": [52.6, 52.1], "longitude": [13.3, 5.2], "timezone": "Europe/Berlin"},
        pd.Index(["10382", "06260"], name="id"),
    )
    obs = xdef.open_stations(tmp_path / "*.gz", stations=places)
    assert obs["latitude"].to_series().to_dict() == {"06260": 52.1, "10382": 52.6}
    found = summary(obs.sel(station=["10382"]))
    assert found["t2m"] == ("degC", None, {"04-19 06:00": 4.5})
    assert (found["si10"][0], found["msl"][0], found["tp"][0]) == ("km/h", "hPa", "mm")


def test_isd_lite_has_no_header_and_two_periods_of_rain(read):
    text = (
        "2021 04 19 05    38    10 10101   270    31     4    -1 -9999\n"
        "2021 04 19 06    40 -9999 10102     0     0     4     3    25\n"
    )
    obs = read(text, "103820-99999-2021", stations=PLACE)
    assert values(obs["t2m"]) == {"04-19 05:00": 3.8, "04-19 06:00": 4}
    assert values(obs["tp"]) == {"04-19 05:00": 0, "04-19 06:00": 2.5}
    assert obs["tp_hours"].values.ravel().tolist() == [1, 6]
    assert values(obs["msl"])["04-19 06:00"] == 1010.2
    assert bias(forecast([6], tp=(0.003, "m")), obs, "tp") == pytest.approx(0.0005, rel=1e-4)


def test_isd_cells_hold_a_value_and_its_quality(read):
    obs = read(
        '"STATION","DATE","LATITUDE","LONGITUDE","NAME","REPORT_TYPE","WND","TMP","SLP","AA1"\n'
        '"1","2021-04-19T06:00:00","52","13","A, GM","FM-12","100,1,N,0090,1","+0155,1","99999,9",'
        '"12,0004,9,1"\n'
        '"1","2021-04-19T07:00:00","52","13","A, GM","FM-12","999,9,V,0010,1","+0555,3","10182,1",'
    )
    assert summary(obs) == {
        "t2m": ("degC", None, {"04-19 06:00": 15.5}),
        "msl": ("hPa", None, {"04-19 07:00": 1018.2}),
        "wdir10": ("degree", None, {"04-19 06:00": 100}),
        "si10": ("m s-1", None, {"04-19 06:00": 9, "04-19 07:00": 1}),
        "tp": ("mm", "12h", {"04-19 06:00": 0.4}),
    }


def test_gsod_days_end_at_the_next_midnight(read):
    with pytest.warns(xdef.XdefWarning, match="is taken to cover the day of its date"):
        obs = read(
            "STATION,DATE,LATITUDE,LONGITUDE,TEMP,TEMP_ATTRIBUTES,SLP,STP,MAX,PRCP,PRCP_ATTRIBUTES\n"
            "1,2021-04-19,52,13,  41.0,24,9999.9,007.8,  50.0, 0.10,G\n"
            "1,2021-04-20,52,13,  42.0,24,1010.0,999.9,9999.9, 0.00,I\n"
            "1,2021-04-21,52,13,  43.0,24,1011.0,999.9,9999.9,99.99, \n"
        )
    assert values(obs["t2m"]) == {"04-20 00:00": 41, "04-21 00:00": 42, "04-22 00:00": 43}
    assert obs["t2m"].attrs["cell_methods"] == "time: mean" and "sp" not in obs
    assert summary(obs)["mx2t"] == ("degF", "24h", {"04-20 00:00": 50})
    assert summary(obs)["tp"] == ("inch", "24h", {"04-20 00:00": 0.1})
    for method, celsius in (("mean", 5), ("max", 10)):
        daily = forecast().defens.aggregate("24h", method)
        assert bias(daily, obs) == pytest.approx(5 - celsius, abs=1e-3)


def test_ghcn_does_not_say_its_units(read):
    text = (
        "STATION,DATE,LATITUDE,LONGITUDE,PRCP,PRCP_ATTRIBUTES,TMAX,TMAX_ATTRIBUTES\n"
        'A,2021-04-19,52,13,25,",,E",250,",,E"\nA,2021-04-20,52,13,900,",O,E",251,",,E"\n'
    )
    with refuses("PRCP.*no units are stated.*TMAX.*no units are stated"):
        read(text)
    columns = {"PRCP": "tp (0.1 mm, 24h ending 07:00)", "TMAX": "t2m (0.1 C, max 24h ending 24:00)"}
    obs = read(text, columns=columns, timezone="Europe/Berlin")
    assert values(obs["tp"]) == {"04-19 05:00": 2.5}
    assert values(obs["mx2t"]) == {"04-19 22:00": 25, "04-20 22:00": 25.1}


def test_dwd_products_and_their_list_of_stations(tmp_path):
    files = {
        "produkt_tu.txt": "STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor\n"
        "         44;2021041906;    3;   4.1;  80.0;eor\n 44;2021041907; 3;-999;-999;eor",
        "produkt_nieder.txt": "STATIONS_ID;MESS_DATUM;QN_6; RS; RSF;eor\n44;20210418;3;2.5;6;eor",
        "list": "Stations_id von_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland\n"
        "----------- --------- ------------- --------- --------- ------------ ----------\n"
        "00003 19500401    202     50.7827    6.0941 Aachen      Nordrhein-Westfalen\n"
        "00044 20070401     44     52.9336    8.2370 Groß Kneten, Ort   Niedersachsen\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_bytes(text.encode("cp1252"))
    obs = xdef.open_stations(tmp_path / "produkt_*.txt", stations=tmp_path / "list")
    assert (obs["latitude"].item(), obs["longitude"].item()) == (52.9336, 8.237)
    assert summary(obs) == {
        "t2m": ("degC", None, {"04-19 06:00": 4.1}),
        "tp": ("mm", "24h", {"04-19 06:00": 2.5}),
    }


KNMI = """# SOURCE: ROYAL NETHERLANDS METEOROLOGICAL INSTITUTE (KNMI)
# STN         LON(east)   LAT(north)  ALT(m)      NAME
# 260         5.180       52.100      1.90        De Bilt
# HH        : time (hour), by station and date
"""


def test_knmi_counts_hours_to_24_in_tenths(read):
    hourly = read(
        KNMI + "# STN,YYYYMMDD,   HH,   DD,    T,   RH,    U\n\n"
        "  260,20210418,   23,  990,   41,   -1,   80\n  260,20210418,   24,  270,   -5,   12,   80"
    )
    assert hourly["longitude"].item() == 5.18
    assert summary(hourly) == {
        "wdir10": ("degree", None, {"04-19 00:00": 270}),
        "t2m": ("degC", None, {"04-18 23:00": 4.1, "04-19 00:00": -0.5}),
        "tp": ("mm", "1h", {"04-18 23:00": 0, "04-19 00:00": 1.2}),
    }
    daily = read(KNMI + "# STN,YYYYMMDD,   TN,   SP,   RH\n  260,20210418,   12,   55,   31")
    assert summary(daily) == {
        "mn2t": ("degC", "24h", {"04-19 00:00": 1.2}),
        "tp": ("mm", "24h", {"04-19 00:00": 3.1}),
    }


def test_environment_canada_keeps_standard_time_in_summer(read):
    text = (
        '"Longitude (x)","Latitude (y)","Station Name","Climate ID","Date/Time (LST)","Year",'
        '"Month","Day","Time (LST)","Temp (°C)","Temp Flag","Wind Dir (10s deg)",'
        '"Stn Press (kPa)"\n'
        '"-79.6","43.7","TORONTO","6158731","2021-07-01 01:00","2021","07","01","01:00","18.5","",'
        '"27","99.1"'
    )
    with refuses("'LST'.*timezone="):
        read(text)
    obs = read(text, timezone="America/Toronto")
    assert values(obs["t2m"]) == {"07-01 06:00": 18.5}
    assert (obs["wdir10"].item(), obs["sp"].item(), obs["station"].item()) == (270, 99.1, "6158731")


def test_open_meteo_has_its_place_and_its_offset_above_the_header(read):
    obs = read(
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "52.5,13.4,38.0,7200,Europe/Berlin,GMT+2\n\n"
        "time,temperature_2m (°C),wind_speed_10m (km/h)\n2021-04-19T08:00,4.1,18\n"
    )
    assert (obs["latitude"].item(), obs["longitude"].item()) == (52.5, 13.4)
    assert values(obs["t2m"]) == {"04-19 06:00": 4.1}
    assert values(obs["si10"]) == {"04-19 06:00": 18}


def test_a_buoy_has_its_units_in_a_comment_and_nines_for_gaps(read):
    text = (
        "#YY  MM DD hh mm WDIR WSPD  WVHT   PRES  ATMP  WTMP\n"
        "#yr  mo dy hr mn degT  m/s     m    hPa  degC  degC\n"
        "2021 04 19 05 50  230  5.0 99.00 1012.0  10.1   9.0\n"
        "2021 04 19 11 50  999 99.0 99.00 9999.0 999.0 999.0\n"
    )
    found = {name: values(array) for name, array in read(text, stations=PLACE).items()}
    expected = {"wdir10": 230, "si10": 5, "msl": 1012, "t2m": 10.1, "sst": 9}
    assert found == {name: {"04-19 06:00": value} for name, value in expected.items()}


# Positions


@pytest.mark.parametrize(
    ("north", "east", "cells"),
    [
        ("°S", "°W", "30,60"),
        ("ºS", "¡ãW", "30,60"),  # an ordinal sign, and a degree sign that was saved in GBK
        ("degS", "degrees_west", "30,60"),
        ("N/S", "E/W", "-30,-60"),
        ("degs", "west negative", "-30,-60"),
        ("y", "x", "-30,-60"),
        ("0.01 deg S", "0.1 degrees", "3000,-600"),
        ("rad", "radians", f"{-np.pi / 6},{-np.pi / 3}"),
    ],
)
def test_the_units_of_a_position_count(read, north, east, cells):
    table = read(f"station,time,lat ({north}),lon ({east}),t2m\nA,2021-04-19 06:00,{cells},280\n")
    dataset = table.assign_coords(
        latitude=("station", [float(cells.split(",")[0])], {"units": north}),
        longitude=("station", [float(cells.split(",")[1])], {"units": east}),
    )
    reports = pd.DataFrame({"station": ["A"], "time": ["2021-04-19 06:00"], "t2m": [280]})
    places = xdef.open_stations(reports, stations=dataset.drop_dims("time"))
    for obs in (table, xdef.open_stations(dataset), places):
        assert (obs["latitude"].item(), obs["longitude"].item()) == pytest.approx((-30, -60))


def test_positions_that_are_in_doubt(read):
    row = "A,2021-04-19 06:00,52,-13,280\n"
    with refuses("already give the hemisphere"):
        read("station,time,lat,lon (W),t2m\n" + row)
    with refuses("degrees and minutes"):
        read("station,time,lat (DDMM),lon,t2m\n" + row)
    with pytest.warns(xdef.XdefWarning, match=r"1 station \(B\): no position"):
        obs = read(f"{HEAD}t2m\n{row}B,2021-04-19 06:00,-99.9,-99.9,280\n")
    assert obs["station"].values.tolist() == ["A"]


# Times


@pytest.mark.parametrize(
    ("titles", "cells", "timezone"),
    [
        ("time", "2021-04-19 08:00 UTC+2", None),
        ("time", "2021-04-19 01:00 GMT-5", None),
        ("time", "2021-04-19T11:30:00+05:30", "Europe/Berlin"),
        ("time", "2021-04-19 11:30 UTC+5.5", None),
        ("time", "2021-04-19T08+02", None),
        ("time", "2021-04-19 08:00 CEST", None),
        ("time", "2021-04-19 07:00 BST", "Europe/London"),
        ("time", "2021-04-19 08:00 Europe/Berlin", None),
        ("time", "2021-04-19 08:00", "UTC+2"),
        ("time", "19 Apr 2021 8:00 AM", "Europe/Berlin"),
        ("time", "4/19/2021 1:00 AM CDT", None),
        ("time", "202104190600", None),
        ("time", "2021-04-18 24:00 UTC-6", None),
        ("time", "2021-04-19 05:59:59.9", None),
        ("time (UTC-5)", "2021-04-19 01:00", None),
        ("Time [GMT+08:00]", "2021-04-19 14:00", None),
        ("valid(America/Chicago)", "2021-04-19 01:00", None),
        ("time (CET)", "2021-04-19 08:00", "Europe/Berlin"),
        ("time (YYYY-MM-DD hh:mm)", "2021-04-19 06:00", None),
        ("local_time", "2021-04-19 08:00", "Europe/Berlin"),
        ("time,time_utc", "2021-04-19 01:00,2021-04-19 06:00", None),
        ("time,timezone", "2021-04-19 15:00,Asia/Tokyo", None),
        ("time,utc_offset", "2021-04-19 02:30,-3.5", None),
        ("date,time", "19.04.2021,0600", None),
        ("date,time (UTC+2)", "2021-04-19,8:00", None),
        ("date,time", "2021-04-18,11:00 PM MST", None),
        ("date,hour", "2021-04-19 00:00:00,6", None),
        ("year,month,day,hour,minute", "2021,4,19,5,53", None),
        ("YYYY,MM,DD,hh,mm", "2021,04,19,05,53", None),
        ("year,doy,hhmm", "2021,109,600", None),
        ("epoch", "1618812000", "Europe/Berlin"),
        ("epoch (ms)", "1618812000000", None),
        ("Time UTC+2", "2021-04-19 08:00", None),
        ("time_cest", "2021-04-19 08:00", None),
        ("time Asia/Tokyo", "2021-04-19 15:00", None),
        ('"Date Time, GMT-05:00"', "04/19/2021 01:00:00 AM", None),
        ("ob_time", "2021-04-19 06:00", None),
    ],
)
def test_every_spelling_of_six_utc(read, titles, cells, timezone):
    obs = read(f"station,{titles},lat,lon,t2m\nA,{cells},52,13,280\n", timezone=timezone)
    assert values(obs["t2m"]) == {"04-19 06:00": 280}


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "t2m\n,UTC+2,,,K\nA,2021-04-19 08:00,52,13,280",
        "# Time zone: Europe/Berlin\n" + HEAD + "t2m\nA,2021-04-19 08:00,52,13,280\nSource: us",
    ],
)
def test_a_zone_above_or_below_the_header(read, text):
    assert values(read(text)["t2m"]) == {"04-19 06:00": 280}


@pytest.mark.parametrize(
    ("lines", "hour"),
    [
        ("All times are UTC+2", 8),
        ("Times are in local time (UTC-5)", 1),
        ("Zeitangaben in MESZ", 8),
        ("Dates and times: America/Chicago", 1),
        ("Download time: 2021-05-01 10:00 CEST", 6),
        ("KEY WEST, all dates", 6),
        ("Station time from start to end", 6),
        ("HH = time (12 UT=13 CET, 14 CEST)", 6),
    ],
)
def test_a_sentence_above_the_header_may_state_the_zone(read, lines, hour):
    obs = read(f"# {lines}\n{HEAD}t2m\nA,2021-04-19 0{hour}:00,52,13,280\n")
    assert values(obs["t2m"]) == {"04-19 06:00": 280}


@pytest.mark.parametrize(
    "lines",
    [
        "Dates (month/day/year): 04/19/2021 through 04/19/2021 in LST",
        "All times are specified in Local Standard Time (LST). Add 1 hour in summer",
        "Times are in UTC\n# Daily values are for local time",
    ],
)
def test_a_sentence_that_leaves_the_zone_open_needs_the_argument(read, lines):
    text = f"# {lines}\n{HEAD}t2m\nA,2021-04-19 01:00,52,13,280\n"
    with refuses("does not say how far that is from UTC"):
        read(text)
    assert values(read(text, timezone="UTC-5")["t2m"]) == {"04-19 06:00": 280}


def test_an_epoch_in_milliseconds_must_say_so(read):
    with refuses("is no time in seconds"):
        read("station,epoch,lat,lon,t2m\nA,1618812000000,52,13,280\n")


def test_a_start_and_an_end_give_each_total_its_period(read):
    rows = ["station,start_time,end_time,lat,lon,rain (mm)"]
    for start, end, amount in ((2, 8, 1), (8, 11, 2), (11, 14, 3), (14, 23, 9)):
        rows.append(f"A,2021-04-19 {start:02}:00,2021-04-19 {end:02}:00,52,13,{amount}")
    obs = read("\n".join(rows), timezone="UTC+2")
    assert obs["tp_hours"].values.ravel().tolist() == [6, 3, 3, 9]
    assert bias(forecast([6, 12], tp=(0.006, "m")), obs, "tp") == pytest.approx([0.005, 0.001])


def test_the_start_of_a_stations_record_is_no_start_of_an_interval(read):
    rows = [f"A,2021-04-19 {hour}:00,52,13,1950-01-01,2022-01-01,1" for hour in ("06", "12")]
    obs = read("\n".join([HEAD + "start,end,tp (mm)", *rows]))
    assert summary(obs) == {"tp": ("mm", None, {"04-19 06:00": 1, "04-19 12:00": 1})}
    dataset = obs.chunk().assign_coords(end_date=("station", pd.to_datetime(["2022"])))
    assert xdef.open_stations(dataset)["tp"].chunks


def test_zones_that_are_unclear(read):
    for titles, cell in (("time", "2021-04-19 08:00 IST"), ("time (local)", "2021-04-19 08:00")):
        with refuses("does not say how far that is from UTC"):
            read(f"station,{titles},lat,lon,t2m\nA,{cell},52,13,280\n")
    with pytest.warns(xdef.XdefWarning, match="daylight saving, pass timezone='Europe/Berlin'"):
        obs = read("station,time (CET),lat,lon,t2m\nA,2021-04-19 07:00,52,13,280\n")
    assert values(obs["t2m"]) == {"04-19 06:00": 280}
    text, places = "station,time,t2m\nA,2021-04-19 08:00,280\n", PLACE.assign(tz="Europe/Berlin")
    with pytest.warns(xdef.XdefWarning, match="taken as UTC"):
        read(text, stations=places)
    obs = read(text, stations=places, columns={"time": "time (local)"})
    assert values(obs["t2m"]) == {"04-19 06:00": 280}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("every", ["1h", "30min"])
def test_the_hour_that_daylight_saving_repeats(order, every):
    utc = pd.date_range("2021-10-30 22:00", "2021-10-31 04:00", freq=every, tz="UTC")
    local = utc.tz_convert("Europe/Berlin").tz_localize(None)
    table = pd.DataFrame({"time": local, "t2m": 270.0 + np.arange(len(utc))})[::order]
    obs = xdef.open_stations(table, stations=PLACE, timezone="Europe/Berlin")
    assert obs.indexes["time"].equals(utc.tz_localize(None))
    assert obs["t2m"].values.ravel().tolist() == sorted(table["t2m"])


def test_a_local_time_that_cannot_be_placed_is_left_out(read):
    stamps = ("2021-03-28 02:00", "2021-10-31 02:00", "2021-10-31 03:00")
    text = HEAD + "t2m\n" + "".join(f"A,{stamp},52,13,280\n" for stamp in stamps)
    with pytest.warns(xdef.XdefWarning, match="2 rows: a local time that daylight saving"):
        assert values(read(text, timezone="Europe/Berlin")["t2m"]) == {"10-31 02:00": 280}


def test_each_report_goes_to_the_nearest_forecast_time_within_the_tolerance():
    clocks = ["05:46", "06:10", "11:20", "18:16", "23:45"]
    table = pd.DataFrame({"time": [f"2021-04-19 {x}" for x in clocks], "t2m (degC)": range(5)})
    with pytest.warns(xdef.XdefWarning, match="2 station reports.* tolerance of 15min"):
        found = bias(forecast(), xdef.open_stations(table, stations=PLACE))
    np.testing.assert_allclose(found, [4, 1], atol=1e-3)
    wide = xdef.open_stations(table, stations=PLACE, tolerance="45min")
    np.testing.assert_allclose(bias(forecast(), wide), [4, 3, 2, 1], atol=1e-3)


def test_a_missing_short_total_is_not_replaced_with_its_neighbour():
    stamps = pd.date_range("2021-04-19 00:10", "2021-04-19 12:00", freq="10min")
    table = pd.DataFrame({"tp (mm)": 0.1}, stamps).drop(pd.Timestamp("2021-04-19 12:00"))
    obs = xdef.open_stations(table, stations=PLACE)
    assert obs.indexes["time"].equals(table.index)


def test_stations_with_minutes_of_their_own_share_one_short_time_axis():
    hours = pd.date_range("2021-04-19 01:00", periods=24, freq="h")
    table = pd.concat(
        pd.DataFrame({"station": n, "time": hours - pd.Timedelta(minutes=n), "lat": 40 + n})
        for n in range(15)
    ).assign(lon=10, t2m=280.0)
    assert xdef.open_stations(table)["t2m"].count("time").values.tolist() == [24] * 15
    assert xdef.open_stations(table).sizes["time"] == 24


# Values


@pytest.mark.parametrize(
    ("title", "cell", "expected"),
    [
        ("temp (°C)", "4", ("t2m", "°C", None, 4)),
        ("air_temperature", "277", ("t2m", "K", None, 277)),
        ("Temperature_F", "39.2", ("t2m", "degF", None, 39.2)),
        ("t2m (tenths of degC)", "41", ("t2m", "degC", None, 4.1)),
        ("t2m [°C x 10]", "41", ("t2m", "°C", None, 4.1)),
        ("wind_speed_kt", "10", ("si10", "knot", None, 10)),
        ("Sea level pressure (hPa)", "999.9", ("msl", "hPa", None, 999.9)),
        ("precip_6h (0.01 inch)", "12", ("tp", "inch", "6h", 0.12)),
        ("rain (mm/24h)", "Trace", ("tp", "mm", "24h", 0)),
        ("tp06 (mm)", "<0.1", ("tp", "mm", "6h", 0)),
        ("TP (MM)", "1.5 mm", ("tp", "mm", None, 1.5)),
        ("msl (H Pa)", "\uff11\uff10\uff11\uff10", ("msl", "hPa", None, 1010)),
        ("tp (mm 6h)", "2", ("tp", "mm", "6h", 2)),
        ("wind_dir (deg)", "NNW", ("wdir10", "deg", None, 337.5)),
        ("Snow depth (cm)", "30", ("sde", "cm", None, 30)),
        ("snow_depth (kg m-2)", "30", ("sd", "kg m-2", None, 30)),
        ("tracer (ppm)", "-99.9", ("tracer", "ppm", None, -99.9)),
    ],
)
def test_titles(read, title, cell, expected):
    name, units, period, value = expected
    obs = read(f"{HEAD}{title}\nA,2021-04-19 06:00,52,13,{cell}\n")
    assert summary(obs) == {name: (units, period, {"04-19 06:00": value})}


@pytest.mark.parametrize(
    ("title", "usual", "code"),
    [
        ("tp (inch)", 0.1, "99.99"),
        ("tp (mm)", 0, "999.9"),
        ("tp (mm)", 0, "-9.9"),
        ("tp (0.1 mm)", 3, "9999"),
        ("si10 (m/s)", 5, "99.9"),
        ("t2m (degC)", 15, "-99.9"),
        ("t2m (degF)", 50, "-99.9"),
        ("t2m (degC)", 15, "99.9"),
        ("t2m (degC)", 15, "6999"),
        ("msl (hPa)", 1010, "9999.9"),
        ("msl (hPa)", 1010, "0"),
    ],
)
def test_codes_and_impossible_values_are_counted_and_not_read(read, title, usual, code):
    cells = zip(("00", "06", "12"), (usual, code, usual), strict=True)
    text = f"{HEAD}{title}\n" + "".join(f"A,2021-04-19 {h}:00,52,13,{x}\n" for h, x in cells)
    with pytest.warns(xdef.XdefWarning, match="1 value: .*missing"):
        (array,) = read(text).values()
    assert list(values(array)) == ["04-19 00:00", "04-19 12:00"]
    (array,) = read(text, missing=[float(code)]).values()
    assert array.count() == 2


@pytest.mark.parametrize(("title", "name"), [("snowfall (mm)", "sf"), ("snow_depth (mm)", "sd")])
def test_snow_is_not_taken_for_melted_water_unless_the_user_says_so(read, title, name):
    text = f"{HEAD}t2m,{title}\nA,2021-04-19 06:00,52,13,280,30\n"
    with pytest.warns(xdef.XdefWarning, match="a depth of snow or of melted water"):
        assert list(read(text)) == ["t2m"]
    assert values(read(text, columns={title: f"{name} (mm)"})[name]) == {"04-19 06:00": 30}


def test_a_code_that_could_be_weather_needs_the_argument(read):
    text = f"{HEAD}tp (mm)\nA,2021-04-19 06:00,52,13,99.99\nA,2021-04-19 12:00,52,13,1\n"
    with pytest.warns(xdef.XdefWarning, match=r"missing=\[99.99\]"):
        assert read(text)["tp"].count() == 2
    assert (
        read(text + "A,2021-04-19 18:00,52,13,kaputt", missing=[99.99, "kaputt"])["tp"].count() == 1
    )


def test_a_column_of_periods_and_a_row_for_each_value(read):
    obs = read(f"{HEAD}tp (mm),period\nA,2021-04-19 06:00,52,13,1,6\nB,2021-04-19 06:00,53,13,4,24")
    assert obs["tp_hours"].values.tolist() == [[6, 24]]
    obs = read(
        f"{HEAD}parameter,value,unit\n"
        "A,2021-04-19 06:00,52,13,temperature,4,degC\nA,2021-04-19 06:00,52,13,msl,1010,hPa\n"
    )
    assert (obs["t2m"].item(), obs["msl"].item()) == (4, 1010)


def test_a_spreadsheets_row_numbers_errors_and_sums(read):
    rows = [
        "1,A,2021-04-19 06:00,52,13,280",
        "2,A,2021-04-19 12:00,52,13,#DIV/0!",
        ",Sum,,104,26,280",
    ]
    with pytest.warns(xdef.XdefWarning, match="1 row: no time"):
        obs = read("\n".join([f"id,{HEAD}t2m", *rows]))
    assert obs["station"].item() == "A" and values(obs["t2m"]) == {"04-19 06:00": 280}


def test_values_with_a_date_alone_are_not_taken_for_midnight_in_silence(read):
    daily = pd.DataFrame({"tavg": 4, "wspd": 18, "prcp": 2}, pd.to_datetime(["2021-04-19"]))
    with pytest.warns(xdef.XdefWarning, match="is taken to cover the day of its date"):
        obs = xdef.open_stations(daily, stations=PLACE, timezone="UTC+2")
    assert {name: list(values(array)) for name, array in obs.items()} == {
        name: ["04-19 22:00"] for name in ("t2m", "si10", "tp")
    }
    assert obs["si10"].attrs["cell_methods"] == "time: mean"
    with pytest.warns(xdef.XdefWarning, match="taken as the value at 00:00"):
        read("date,lat,lon,t2m\n2021-04-19,52,13,280\n")


def test_a_stated_period_ends_at_a_stated_midnight_and_advice_keeps_the_scale(read):
    text = HEAD + '"t2m (0.1 degC, max 24h)"\nA,2021-04-19{},52,13,41'
    assert values(read(text.format(" 00:00+00:00"))["mx2t"]) == {"04-19 00:00": 4.1}
    with pytest.warns(xdef.XdefWarning, match="day of its date") as caught:
        read(text.format(""))
    advice = ast.literal_eval(re.search(r"columns=({.*})", str(caught[0].message))[1])
    assert values(read(text.format(""), columns=advice)["mx2t"]) == {"04-20 07:00": 4.1}


def test_files_in_different_units_are_joined(tmp_path):
    (tmp_path / "a.csv").write_text(f"{HEAD}t2m (degC)\nA,2021-04-19 06:00,52,13,4\n")
    (tmp_path / "b.csv").write_text(f"{HEAD}temp (degF)\nB,2021-04-19 06:00,53,13,41\n")
    np.testing.assert_allclose(xdef.open_stations(tmp_path)["t2m"], [[4, 5]])
    assert bias(forecast([6]), str(tmp_path / "*.csv")) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("titles", "first", "second"),
    [
        ("msl (hPa)", "1010", "1O10"),
        ("msl (furlongs)", "1010", "1010"),
        ("msl", "1010", "1010"),
        ("msl,msl", "101000,101000", "101000,101000"),
        ("tp (mm)", "1", "2"),
        ("tp (mm)", "99.99", "-99.9"),
        ("prcp", "1", "1"),
        ("tmax (degC)", "x", "3"),
        ("remark,remark", "a,1", "b,2"),
    ],
)
def test_an_unused_column_causes_no_refusal(tmp_path, titles, first, second):
    rows = [f"A,2021-04-19 06:00,52,13,4,{cells}" for cells in (first, second)]
    (path := tmp_path / "obs.csv").write_text("\n".join([f"{HEAD}t2m (degC),{titles}", *rows]))
    assert bias(forecast([6]), path) == pytest.approx(1, abs=1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xdef.XdefWarning)
        assert xdef.open_stations(path)["t2m"].item() == 4


def test_what_is_left_out_is_counted_with_its_reason():
    table = pd.DataFrame(
        {
            "station": ["A", "A", "B", "C"],
            "time": ["2021-04-19 06:00", None, "2021-04-19 06:00", "2021-04-19 06:00"],
            "t2m": 277.15,
            "pmsl": 1010,
            "TT (degC)": 4,
            "note": "fine",
        }
    )
    with pytest.warns(xdef.XdefWarning, match=r"2 stations \(B, C\): no position") as caught:
        obs = xdef.open_stations(table, stations=PLACE)
    assert len(caught) == 1 and obs["station"].values.tolist() == ["A"]
    for part in ("1 row: no time", "(pmsl): no units", "(note): not numbers", "t2m is read"):
        assert part in obs.attrs["left_out"]


def test_a_column_that_might_be_a_forecast_variable_is_named():
    table = PLACE.assign(time="2021-04-19 06:00", msl=101000.0, elevation=30, **{"X1 (degC)": 4})
    fc = forecast([6], t2m=(278.15, "K"), msl=(101200, "Pa"))
    for obs in (table, xdef.open_stations(table)):
        with pytest.warns(xdef.XdefWarning, match="stations' X1.* is not recognised"):
            assert bias(fc, obs, "msl") == pytest.approx(200)
    assert bias(fc, xdef.open_stations(table, columns={"X1": "t2m"})) == pytest.approx(1, abs=1e-3)


def test_the_temperature_on_a_pressure_level_is_not_that_at_two_metres():
    table = PLACE.assign(time="2021-04-19 06:00", level=850, **{"temp (K)": 270.0})
    assert list(xdef.open_stations(table)) == ["temp"]


# pandas and xarray


def test_frames_and_datasets_give_the_same():
    stamps = pd.to_datetime(["2021-04-19 07:53", "2021-04-19 13:53"] * 2)
    table = pd.DataFrame(
        {"station": [1, 1, 2, 2], "time": stamps, "lat": [50, 50, 52, 52], "lon": 13.0}
    ).assign(TT=np.array([41, -99.9, 52, 53], "float32"))
    indexed = table.set_index(["station", "time"])
    dataset = indexed[["TT"]].to_xarray()
    dataset = dataset.assign_coords(lat=("station", [50, 52]), lon=("station", [13, 13]))
    aware = table.assign(time=stamps.tz_localize("Europe/Berlin"))
    options = {"columns": {"TT": "t2m (0.1 degC)"}, "missing": -99.9, "timezone": "Europe/Berlin"}
    sources = [table, table.convert_dtypes(), table.astype(str), aware, indexed, dataset]
    for source in [*sources, indexed.to_xarray(), table.to_xarray(), [table[:1], table[1:]]]:
        obs = xdef.open_stations(source, **options)
        np.testing.assert_allclose(obs["t2m"], [[4.1, 5.2], [np.nan, 5.3]], rtol=1e-6)
        np.testing.assert_allclose(bias(forecast([6, 12]), obs), [0.35, -0.3], atol=1e-3)


def test_a_dataset_on_the_hour_stays_lazy_and_keeps_its_attributes():
    coords = {"time": pd.date_range("2021-04-19", periods=3, freq="6h"), "station": ["A"]}
    ds = xr.DataArray(np.full((3, 1), 280.0), coords, attrs={"long_name": "air"}).to_dataset(
        name="t2m"
    )
    obs = xdef.open_stations(ds.assign_coords(lat=("station", [52]), lon=("station", [13])).chunk())
    assert obs["t2m"].chunks and obs["t2m"].attrs == {"long_name": "air"}
    assert xdef.open_stations(ds, stations=PLACE)["latitude"].item() == 52


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"t2": "t2m"}}, "Unknown column 't2'. Did you mean 't2m'"),
        ({"columns": ["t2m"]}, "columns must map"),
        ({"columns": {"t2m": "t2m (degC)"}}, "280 degC, which no weather has. Check its units"),
        ({"timezone": "Berlin"}, "timezone must be a name"),
        ({"tolerance": 15}, "tolerance must be a duration"),
        ({"tolerance": "-5min"}, "must not be negative"),
        ({"missing": [None]}, "missing must be one finite number"),
        ({"stations": None}, "latitude and longitude are not in.*stations="),
        ({"stations": PLACE.assign(station="B")}, "No station has a position"),
        ({"stations": pd.concat([PLACE, PLACE.assign(lat=50)])}, "more than one position"),
        ({"stations": 3}, "must be CSV files, a DataFrame or a Dataset"),
    ],
)
def test_bad_arguments_name_the_cause(read, options, message):
    with refuses(message):
        read("station,time,t2m\nA,2021-04-19 06:00,280\n", **({"stations": PLACE} | options))


def test_bad_files_name_the_cause(read, tmp_path):
    for text, message in {
        "": "needs a header",
        HEAD + "t2m\n": "no row below the header",
        HEAD + "t2m\nA,44305.25,52,13,280": "'44305.25', under time, is not a time",
        "year,month,day,lat,lon,t2m\n2021,2,30,52,13,280": "'30', under day, is no day",
        "date,hour,lat,lon,t2m\n2021-04-19,25,52,13,280": "'25', under hour, is not a time of day",
    }.items():
        with refuses(message):
            read(text)
    with refuses("matches no table", FileNotFoundError):
        xdef.open_stations(tmp_path / "none*.csv")
    (path := tmp_path / "cut.csv.gz").write_bytes(gzip.compress(b"time,t2m\n" * 99)[:-12])
    with refuses("cut.csv.gz is damaged"):
        xdef.open_stations(path)


def test_a_saved_file_scores_as_its_table_does(read, tmp_path):
    rows = [f"A,2021-04-19 0{hour}:00,52,13,1,1" for hour in range(1, 7)]
    obs = read(
        "\n".join([f"{HEAD}tp (mm),period", *rows, "B,2021-04-19 06:20,53,13,2,6"]),
        tolerance="30min",
    )
    obs.to_netcdf(path := tmp_path / "obs.nc")
    for truth in (obs, path, xdef.open_stations(path, tolerance="30min")):
        scores = forecast([6], tp=(0.007, "m")).defens.score(truth, metrics="bias", dim="init")
        np.testing.assert_allclose(scores["tp"].values.ravel(), [0.001, 0.005], rtol=1e-4)
