"""The cells of a text table, as numbers and times, however a spreadsheet has saved them."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from xdef._core.errors import InputError, NotFoundError, one_line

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
