"""Finds the station of each row of a table, and the station's position.

A position is in the row itself, in another row of the same station, or in a separate table of
places. That table is held as a DataFrame with the columns ``latitude``, ``longitude`` and ``zone``,
and a column ``id TITLE`` for each of its columns that identifies a station.
"""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from xdef._conventions.places import SAME_PLACE, STATION, degrees_apart, in_degrees
from xdef._conventions.station_reports import is_nines
from xdef._core.errors import InputError, listing
from xdef._io.station_columns import Column, by_role, interpret
from xdef._io.text_tables import Table

_POSITION = ["latitude", "longitude"]
_LEADING_ZEROS = r"^0+(?=\d+$)"
# KNMI lists its stations above the header: number, longitude, latitude.
_KNMI_PLACE = re.compile(r"^#? *(\d+):? +(-?\d+\.\d+) +(-?\d+\.\d+)", re.MULTILINE)


def read_places(table: Table, renames: Mapping[str, str]) -> pd.DataFrame:
    """Read a table of places."""
    columns = interpret(table.header, renames)
    roles = by_role(columns)
    if not set(_POSITION) <= roles.keys():
        raise _no_positions(table)
    places = pd.DataFrame({axis: _degrees(table, roles[axis]) for axis in _POSITION})
    places["zone"] = table.texts(roles["timezone"].position) if "timezone" in roles else ""
    for column in sorted(columns, key=lambda each: each.rank):
        if column.is_role and column.name in (STATION, "name"):
            places[f"id {column.title}"] = table.texts(column.position)
    return places


def locate_rows(
    table: Table, roles: Mapping[str, Column], places: pd.DataFrame | None
) -> pd.DataFrame:
    """Return the ``station``, ``latitude``, ``longitude`` and ``zone`` of each row.

    The table of places takes precedence over a row's own position. A row without a station's name
    is named after its position.
    """
    label, has_positions = roles.get(STATION, roles.get("name")), set(_POSITION) <= roles.keys()
    if places is None and not has_positions:
        places = _places_above_header(table)
    names = table.texts(label.position) if label else ""
    rows = pd.DataFrame({STATION: names, "zone": ""}, table.cells.index)
    for axis in _POSITION:
        rows[axis] = _degrees(table, roles[axis]) if has_positions else np.nan
    if places is not None and label is None and not has_positions:
        rows[STATION] = _only_station(table.name, places)
    if places is not None and (label or not has_positions):
        listed = _look_up(rows[STATION], places, label.title if label else "")
        rows[_POSITION] = listed[_POSITION].fillna(rows[_POSITION])
        rows["zone"] = listed["zone"].fillna("")
    if (unnamed := rows[STATION] == "").any():
        north, east = (rows[axis][unnamed].map("{:g}".format) for axis in _POSITION)
        rows.loc[unnamed, STATION] = north + " " + east
    return rows


def list_stations(rows: pd.DataFrame) -> tuple[pd.Index, pd.DataFrame]:
    """List the stations of the ``rows`` of `locate_rows`, in their order of appearance.

    Returns:
        The name of each row's station, and a table by name of ``latitude``, ``longitude`` and
        ``moves``, which flags a station that has more than one position.
    """
    columns = [STATION, *_POSITION]
    distinct_of_row = rows.groupby(columns, dropna=False, sort=False).ngroup().to_numpy()
    rows = rows[columns].groupby(distinct_of_row).first()
    # At one place, names that differ only in case, accents or punctuation are one station's.
    plain = _comparable(rows[STATION]).str.normalize("NFKD").str.replace(r"\W", "", regex=True)
    alike = rows.groupby([plain.rename("plain"), *_POSITION], dropna=False)
    names = alike[STATION].transform("first")
    first = rows.groupby(names)[_POSITION].transform("first")
    north = (rows["latitude"] - first["latitude"]).abs().to_numpy()
    east = degrees_apart(rows["longitude"].to_numpy(), first["longitude"].to_numpy())
    first["moves"] = np.maximum(north, east) > SAME_PLACE
    return pd.Index(names)[distinct_of_row], first.groupby(names, sort=False).max()


def _degrees(table: Table, column: Column) -> pd.Series:
    """Return a column of latitudes or longitudes in degrees north or east, and NaN for a code."""
    axis, written = column.name, table.degrees(column.position, column.name)
    values = pd.Series(in_degrees(written.values, axis, column.units, column.title), written.index)
    is_beyond = values.abs() > (90 if axis == "latitude" else 360)
    table.refuse(column.position, is_beyond & ~is_nines(written), f"is no {axis}")
    return values.mask(is_beyond)


def _look_up(names: pd.Series, places: pd.DataFrame, title: str) -> pd.DataFrame:
    """Return the row of ``places`` for each name, or NaN. ``00044`` and ``44`` are one station.

    The names are looked up in the column that has their own ``title``, or else in the one that has
    the most of them.
    """
    distinct = names.drop_duplicates()
    keys, candidates = _comparable(distinct), _identifiers(places)
    if not candidates:
        if len(places) > 1 or len(distinct) > 1:
            raise InputError("The table of places needs a column station, with each one's name.")
        return places.iloc[[0] * len(names)].set_axis(names.index)
    matches = {column: keys.isin(_comparable(places[column])).sum() for column in candidates}
    best = max(candidates, key=lambda c: (matches[c] > 0 and c == f"id {title}", matches[c]))
    listed = places.set_index(_comparable(places[best]))[[*_POSITION, "zone"]]
    listed = listed[listed.index.isin(keys[keys != ""])].dropna()
    positions = listed[_POSITION].groupby(level=0)
    if (spans := (positions.max() - positions.min()).max(axis=1)).gt(SAME_PLACE).any():
        raise InputError(
            f"Station {spans.idxmax()} has more than one position in the table of places. Keep the "
            "row that holds for these reports."
        )
    listed = listed[~listed.index.duplicated()].reindex(keys).set_axis(distinct)
    return listed.reindex(names).set_axis(names.index)


def _only_station(table_name: str, places: pd.DataFrame) -> str:
    """Return the station of a table that names none: the only place, or that in the file's name."""
    identifiers = places[_identifiers(places)].dropna(axis=1, how="all")
    if len(places) == 1:
        return str(identifiers.iloc[0, 0]) if identifiers.size else ""
    file = Path(table_name).name.casefold()
    found = [
        name
        for name in set(identifiers.fillna("").to_numpy().ravel()) - {""}
        if name.casefold() in file
        and re.search(rf"(?<![^\W_])0*{re.escape(name.casefold())}(?![^\W_])", file)
    ]
    # A name such as 725300-94846-2021 starts with the station, and goes on with other numbers.
    if len(found := [name for name in found if file.startswith(name.casefold())] or found) != 1:
        raise InputError(
            f"There is no column station in {table_name}, and no one station of the table of "
            "places is in its name. Add the column, or pass only that station's place."
        )
    return str(found[0])


def _places_above_header(table: Table) -> pd.DataFrame:
    """Return the places that KNMI or Open-Meteo list there, and refuse a table with none."""
    above = table.above_header("latitude")
    if above is not None and "longitude" in above.header and len(above.cells):
        return read_places(above, {}).assign(zone="")
    found = _KNMI_PLACE.findall(table.preamble) if "LON(east)" in table.preamble else []
    if not found:
        remedy = " If another table has them, pass it as xdef.open_stations(..., stations=...)."
        raise _no_positions(table, remedy)
    places = pd.DataFrame(found, columns=["id STN", "longitude", "latitude"])
    return places.astype(dict.fromkeys(_POSITION, float)).assign(zone="")


def _no_positions(table: Table, remedy: str = "") -> InputError:
    return InputError(
        f"The columns latitude and longitude are not in {table.name}, which has "
        f"{listing(table.header)}.{remedy}"
    )


def _identifiers(places: pd.DataFrame) -> list[str]:
    return [column for column in places.columns if column.startswith("id ")]


def _comparable(names: pd.Series) -> pd.Series:
    return names.fillna("").astype(str).str.casefold().str.replace(_LEADING_ZEROS, "", regex=True)
