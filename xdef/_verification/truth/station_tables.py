"""Reads observations from CSV files that have a row for each station and time."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError, listing, warn
from xdef._data.recognition.intervals.conventions import is_precipitation
from xdef._verification.forecasts.space import SAME_PLACE, STATION, Stations, degrees_apart
from xdef._verification.truth.cells import Table

_SUFFIXES = (".csv", ".tsv", ".txt")
_ROLES = {
    "latitude": r"(station_)?lat(itude)?(_deg(rees)?)?",
    "longitude": r"(station_)?lon(g|gitude)?(_deg(rees)?)?|lng",
    "time": r"(valid|obs)?_?(date)?_?time(stamp)?(_utc)?|valid",
    "date": r"date|day",
    "hour": r"hour(_utc)?",
    STATION: r"(station|stn|site|wmo)_?(id|code|number)?|id|icao",
    "name": r"(station_|site_)?name|city|location|place",
}
_UNITS = re.compile(r"(.*?)[\s_]*[(\[](.*)[)\]]")


def is_table(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in _SUFFIXES


def read(paths: Sequence[str | os.PathLike[str]]) -> xr.Dataset:
    """A Dataset over ``(time, station)``, which is NaN where a row or a cell is missing."""
    frames, units = zip(*(_rows(Path(path).expanduser()) for path in paths), strict=True)
    stated = {name: unit for each in units for name, unit in each.items()}
    if clashes := {name for each in units for name in each if each[name] != stated[name]}:
        raise InputError(f"The files give {listing(sorted(clashes))} in different units.")
    rows = pd.concat(frames, ignore_index=True)
    rows[STATION] = _spelled_alike(rows)
    stations = _stations(rows)
    grouped = rows.groupby(["time", STATION])[list(stated)]
    values = grouped.first()
    if (differ := (grouped.max() > grouped.min()).any(axis=1)).any():
        time, station = differ.idxmax()
        raise InputError(f"Station {station} has rows that disagree at {time}. Keep one of them.")
    ds = values.to_xarray().reindex({STATION: stations.names}).assign_coords(stations.coords)
    for name, unit in stated.items():
        ds[name].attrs = {"units": unit} if unit else {}
    return ds


def _rows(path: Path) -> tuple[pd.DataFrame, dict[str, str]]:
    """The columns time, station, latitude, longitude and the variables, and the units of those."""
    table = Table.open(path, _is_header)
    columns = _columns(table.header)
    if not {"time", "date"} & set(columns):
        raise InputError(f"{path} needs a column time, and has {listing(table.header)}.")
    when = [columns[role] for role in ("date", "time", "hour") if role in columns]
    below = table.take_units([when[0], columns["latitude"]])
    rows = pd.DataFrame({"time": table.times(when)})
    for role in ("latitude", "longitude"):
        rows[role] = table.degrees(columns[role], role)
    places = rows["latitude"].map("{:g}".format) + " " + rows["longitude"].map("{:g}".format)
    label = columns.get(STATION, columns.get("name"))
    rows[STATION] = places if label is None else table.texts(label).replace("", None).fillna(places)
    units = {}
    for column in (at for at, title in enumerate(table.header) if at not in columns.values()):
        name, unit = _name_and_units(table.header[column])
        if name and (values := table.numbers(column)) is not None:
            if name in rows:
                raise InputError(f"{path} has two columns called {name}.")
            rows[name], units[name] = values, unit or below.get(column, "")
    if not units:
        raise InputError(f"{path} has no column of numbers beside the positions.")
    totals = [name for name in units if is_precipitation(xr.DataArray(0, name=name))]
    if totals and not table.has_clock(when):
        warn(
            f"{path.name} has dates with no time of day, so {listing(totals)} is taken to end at "
            "00:00 UTC of each. If it is that day's rain, write the time at which the day ends."
        )
    return rows, units


def _name_and_units(title: str) -> tuple[str, str]:
    match = _UNITS.fullmatch(title)
    return (match[1], match[2].strip()) if match else (title, "")


def _columns(header: Sequence[str]) -> dict[str, int]:
    """The position of the first column of each role."""
    names = [re.sub(r"[\s.-]+", "_", _name_and_units(title)[0].lower()) for title in header]
    return {
        role: position
        for position, name in reversed(list(enumerate(names)))
        for role, pattern in _ROLES.items()
        if re.fullmatch(pattern, name)
    }


def _is_header(cells: Sequence[str]) -> bool:
    return {"latitude", "longitude"} <= set(_columns(cells))


def _spelled_alike(rows: pd.DataFrame) -> pd.Series:
    """At one place, names that differ only in case, accents or punctuation are one station's."""
    plain = rows[STATION].str.normalize("NFKD").str.casefold().str.replace(r"\W", "", regex=True)
    alike = rows.groupby([plain.rename("plain"), "latitude", "longitude"], dropna=False)
    return alike[STATION].transform("first")


def _stations(rows: pd.DataFrame) -> Stations:
    """In the order that they first appear. A position need be given in only one row of each."""
    places = rows.groupby(STATION, sort=False)[["latitude", "longitude"]]
    usual = places.transform("first")
    north = (rows["latitude"] - usual["latitude"]).abs().to_numpy()
    east = degrees_apart(rows["longitude"].to_numpy(), usual["longitude"].to_numpy())
    if (moved := np.maximum(north, east) > SAME_PLACE).any():
        raise InputError(
            f"Station {rows[STATION][moved].iloc[0]} has more than one position. "
            "Give each place a name of its own."
        )
    first = places.first()
    latitude, longitude = first.to_numpy().T
    return Stations.of(latitude, longitude, first.index.to_numpy(str))
