"""Reads station observations from CSV files that have a row for each station and time.

`Table` turns the cells of a text file into numbers and times, however a spreadsheet has saved them.
`read` finds the role of each column, and returns a Dataset over ``(time, station)``.
"""

import codecs
import csv
import io
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions.intervals import is_precipitation
from xdef._conventions.places import SAME_PLACE, STATION, Stations, degrees_apart
from xdef._core.errors import InputError, NotFoundError, listing, one_line, warn

_DELIMITERS = (",", ";", "\t", "|")
_LINES_OF_PREAMBLE = 100
_GAPS = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "missing", "m", "-", "--", "."}
_FILL_VALUE = r"-9{3,}([.,]9*0*)?"  # -999, -9999.9 and their kin
# A number with a decimal point, and with a decimal comma. Each may group its thousands.
_NUMBERS = {
    mark: rf"[+-]?(([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
    for mark, group in (".,", ",.")
}
_YEAR_LAST = r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d\d)(?!\d)"
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_HEMISPHERES = {"latitude": "ns", "longitude": "ew"}


@dataclass
class Table:
    path: Path
    header: list[str]
    cells: pd.DataFrame  # text, with the numbers of the lines as its index

    @classmethod
    def open(cls, path: Path, is_header: Callable[[Sequence[str]], bool]) -> "Table":
        """What is above the header, empty rows and comments are passed over."""
        lines = io.StringIO(_text(path), newline=None).readlines()
        start, delimiter, header = _header(path, lines, is_header)
        reader = csv.reader(lines[start + 1 :], delimiter=delimiter, skipinitialspace=True)
        rows = {}
        try:
            for row in reader:
                cells, line = [cell.strip() for cell in row], start + 1 + reader.line_num
                if not any(cells) or cells[0].startswith("#") or cells == header:
                    continue
                if any(cells[len(header) :]):
                    raise InputError(f"Line {line} of {path} has more cells than the header.")
                rows[line] = (cells + [""] * len(header))[: len(header)]
        except csv.Error as error:
            raise InputError(f"Cannot read {path} as a table: {one_line(error)}.") from error
        if not rows:
            raise InputError(f"{path} has no row below its header.")
        return cls(path, header, pd.DataFrame(list(rows.values()), list(rows)))

    def take_units(self, numeric_columns: Sequence[int]) -> dict[int, str]:
        """Remove and return a first row of units, which has no digit in these columns."""
        first = self.cells.iloc[0]
        if len(self.cells) < 2 or first[numeric_columns].str.contains(r"\d").any():
            return {}
        self.cells = self.cells.iloc[1:]
        return {column: text.strip("[]()- ") for column, text in enumerate(first)}

    def texts(self, column: int) -> pd.Series:
        return self.cells[column]

    def numbers(self, column: int) -> pd.Series | None:
        """NaN for a gap. None for a column of words, such as names or flags."""
        texts = self._without_gaps(column)
        numeric = texts.str.fullmatch("|".join(_NUMBERS.values()))
        return None if numeric.sum() * 2 < len(texts) else self._parsed(column, texts)

    def degrees(self, column: int, axis: str) -> pd.Series:
        """With a sign, or with the letter of a hemisphere."""
        texts, letters = self._without_gaps(column), _HEMISPHERES[axis]
        values = self._parsed(column, texts.str.replace(rf"\s*°?\s*[{letters}]?$", "", regex=True))
        values = values.mask(self.cells[column].str.lower().str.endswith(letters[1]), -values.abs())
        self._refuse(column, values.abs() > (90 if axis == "latitude" else 360), f"is no {axis}")
        return values

    def _without_gaps(self, column: int) -> pd.Series:
        texts = self.cells[column].str.lower().str.replace("\N{MINUS SIGN}", "-")
        texts = texts.str.replace("[\xa0\u202f\u2009]", " ", regex=True).str.replace("\u2019", "'")
        return texts[~(texts.isin(_GAPS) | texts.str.fullmatch(_FILL_VALUE))]

    def _parsed(self, column: int, texts: pd.Series) -> pd.Series:
        fits = {mark: texts.str.fullmatch(pattern) for mark, pattern in _NUMBERS.items()}
        marks = [mark for mark in fits if fits[mark].all()]
        if not marks:
            self._refuse(column, ~max(fits.values(), key=pd.Series.sum), "is not a number")
        mark = marks[0] if len(marks) == 1 else self._decimal_mark(column, texts)
        plain = texts.str.replace(f"[^\\de+{mark}-]", "", regex=True).str.replace(",", ".")
        return plain.astype(float).reindex(self.cells.index)

    def _decimal_mark(self, column: int, texts: pd.Series) -> str:
        """Where every cell is like 1,234 or 1.234, the rest of the table decides."""
        if not texts.str.contains("[.,]").any():
            return "."
        everything = self.cells.stack()
        point, comma = (everything.str.fullmatch(pattern) for pattern in _NUMBERS.values())
        if (comma & ~point).any() != (point & ~comma).any():
            return "," if (comma & ~point).any() else "."
        doubt = "could have a decimal mark or a mark of thousands"
        self._refuse(column, texts.str.contains(","), f"{doubt}. Write it with a decimal point")
        return "."

    def has_clock(self, columns: Sequence[int]) -> bool:
        return len(columns) > 1 or self.cells[columns[0]].str.contains(r":|\d[T ]\d|\d{10}").any()

    def times(self, columns: Sequence[int]) -> pd.Series:
        """In UTC, from one column, or from a date's and a time of day's."""
        texts = self._year_first(columns[0])
        if len(columns) > 1:
            clock = self.cells[columns[1]].str.replace(r"^(\d{1,2})$", r"\1:00", regex=True)
            texts = texts + " " + clock.str.replace(r"^(\d{1,2})(\d\d)$", r"\1:\2", regex=True)
        texts = texts.str.replace(r"^(\d{8})(\d\d)$", r"\1 \2:00", regex=True)
        dated = texts.str.contains(r"\d{4}") & ~texts.str.fullmatch(r"\d{1,7}([.,]\d*)?")
        # Each time recurs for every station, and is parsed once.
        distinct = pd.Series(texts[dated].unique())
        parsed = pd.to_datetime(distinct, format="mixed", utc=True, errors="coerce")
        found = texts.map(dict(zip(distinct, parsed, strict=True)))
        self._refuse(columns[0], found.isna(), "is not a time such as 2021-04-19T06:00")
        return found.dt.tz_localize(None).astype("M8[ns]")

    def _year_first(self, column: int) -> pd.Series:
        """Dates such as 19/04/2021 as 2021-04-19, if they show whether day or month is first."""
        texts = self.cells[column]
        parts = texts.str.extract(_YEAR_LAST).dropna()
        if parts.empty:
            return texts
        first, second = parts[0].astype(int), parts[2].astype(int)
        self._refuse(column, parts[3].str.len() < 4, "has no century. Write it as 2021-04-19")
        day_first = (first > 12).any() or (parts[1] == ".").all()
        if not day_first and not (second > 12).any():
            doubt = "could have the day or the month first. Write it as 2021-04-19"
            self._refuse(column, first != second, doubt)
        return texts.str.replace(_YEAR_LAST, r"\4-\3-\1" if day_first else r"\4-\1-\3", regex=True)

    def _refuse(self, column: int, wrong: pd.Series, reason: str) -> None:
        if wrong.any():
            line = wrong.idxmax()
            raise InputError(
                f"Line {line} of {self.path}: {self.cells[column][line]!r}, under "
                f"{self.header[column]}, {reason}."
            )


def _text(path: Path) -> str:
    if not path.is_file():
        raise NotFoundError(f"{path} does not exist.")
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    # What is not UTF-8 is taken as Windows' code page. At worst that misspells a station's name.
    text = data.decode("utf-8-sig", "surrogateescape").replace("\0", "")
    return _NOT_UTF8.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def _header(
    path: Path, lines: list[str], is_header: Callable[[Sequence[str]], bool]
) -> tuple[int, str, list[str]]:
    for start, line in enumerate(lines[:_LINES_OF_PREAMBLE]):
        for delimiter in (each for each in _DELIMITERS if each in line):
            (row,) = csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True)
            if is_header(cells := [cell.strip() for cell in row]):
                return start, delimiter, cells
    raise InputError(
        f"{path} needs a header with the columns time, latitude and longitude, and one for each "
        "variable, separated by commas, semicolons or tabs."
    )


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
