"""Reads a table's cells as numbers, however a service or a spreadsheet has saved them.

A `Table` is a header and rows of cells, from a text file or a DataFrame. It knows nothing of the
weather. It finds the encoding, the delimiter, the header line and the decimal mark, and refuses a
cell that it cannot read with the line that the cell is on.
"""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from xdef._core.errors import InputError, NotFoundError, one_line
from xdef._core.resources import max_unpacked_bytes

_SPACES = " "  # as a delimiter, it stands for any run of white space
_DELIMITERS = (",", ";", "\t", "|", _SPACES)
_MAX_PREAMBLE_LINES = 200
_GAPS = {
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "nat",
    "null",
    "none",
    "missing",
    "m",
    "mm",
    "-",
    "--",
    ".",
}
# -999 and -9999.9, the slashes of a SYNOP report, and a spreadsheet's errors such as #DIV/0!
_FILL_VALUE = r"-9{3,}([.,]9*0*)?|/+|\*+|#[a-z/0]+[!?]"
# A number with a decimal point, and with a decimal comma. Each may group its thousands.
_NUMBERS = {
    mark: rf"[+-]?(([1-9]\d{{0,2}}([{group} ']\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
    for mark, group in (".,", ",.")
}
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_HEMISPHERES = {"latitude": "ns", "longitude": "ew"}


@dataclass
class Table:
    """A header and its rows.

    Attributes:
        name: The file's path, or what else messages call the table.
        header: The title of each column.
        cells: The columns by position. The index holds the line numbers. A file's cells are all
            text, and a DataFrame's keep their types.
        preamble: The text above the header.
        row_word: What messages call a row.
    """

    name: str
    header: list[str]
    cells: pd.DataFrame
    preamble: str = ""
    row_word: str = "Line"

    @classmethod
    def from_lines(
        cls, name: str, lines: list[str], rate_header: Callable[[Sequence[str]], int]
    ) -> "Table | None":
        """Read the rows below the header, or return None if there is no header.

        ``rate_header`` counts the columns that it recognises in a line, and the line with the most
        is the header. Empty rows, comments and repeats of the header are skipped.
        """
        if (found := _find_header(lines, rate_header)) is None:
            return None
        start, delimiter, header = found
        rows = {}
        try:
            for offset, cells in _split(lines[start + 1 :], delimiter):
                line = start + 1 + offset
                if cells == header or _is_remark(cells):
                    continue
                # Where spaces separate the cells, a name at the end may be several words.
                if any(cells[len(header) :]) and delimiter != _SPACES:
                    raise InputError(f"Line {line} of {name} has more cells than the header.")
                if len(cells) < len(header) and delimiter == _SPACES and cells[-1][-1].isdigit():
                    raise InputError(f"Line {line} of {name} has fewer cells than the header.")
                rows[line] = (cells + [""] * len(header))[: len(header)]
        except csv.Error as error:
            raise InputError(f"Cannot read {name} as a table: {one_line(error)}.") from error
        # A remark below the table, such as its source, fills one cell.
        while len(rows) > 1 and sum(map(bool, rows[last := next(reversed(rows))])) == 1:
            del rows[last]
        frame = pd.DataFrame(list(rows.values()), list(rows), range(len(header)), dtype=object)
        return cls(name, header, frame, "".join(lines[:start]))

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, name: str) -> "Table":
        """Wrap a DataFrame. A named index, or an index of times, counts as columns."""
        if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
            frame = frame.rename_axis("time")
        levels = [level for level in frame.index.names if level and level not in frame.columns]
        frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
        header = [str(title).strip() for title in frame.columns]
        return cls(name, header, frame.set_axis(range(len(header)), axis=1), row_word="Row")

    def above_header(self, title: str) -> "Table | None":
        """Return the table that stands above this one, if there is one with a column ``title``."""
        lines = self.preamble.splitlines(keepends=True)
        return Table.from_lines(self.name, lines, lambda cells: 3 * (title in cells))

    def add_column(self, title: str, cells: pd.Series) -> None:
        self.cells[len(self.header)] = cells
        self.header.append(title)

    def texts(self, column: int) -> pd.Series:
        """Return a column as text, with "" for a gap. The number 260.0 gives "260"."""
        cells = self.cells[column]
        codes, distinct = pd.factorize(cells)
        whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in distinct)
        texts = np.array([*(str(x).strip() for x in whole), ""], object)
        return pd.Series(texts[codes], cells.index, dtype=object)

    def holds_numbers(self, column: int) -> bool:
        """Return whether at least half of the cells that are not gaps are numbers."""
        if self.cells[column].dtype.kind in "iufMmb":
            return self.cells[column].dtype.kind in "iuf"
        texts = self._without_gaps(column)
        return bool(2 * texts.str.fullmatch("|".join(_NUMBERS.values())).sum() >= len(texts))

    def numbers(
        self, column: int, zero: str = "", gaps: Sequence[str] = (), units: str = ""
    ) -> pd.Series:
        """Return a column as floats, with NaN for a gap.

        Cells that match the pattern ``zero`` count as 0, and the texts in ``gaps`` are gaps too.
        A cell may repeat the column's ``units``.
        """
        cells = self.cells[column]
        if cells.dtype.kind in "iuf":
            values = pd.Series(cells.to_numpy(float, na_value=np.nan), cells.index)
            fills = [x for x in values[values <= -999].unique() if _is_fill_value(x)]
            return values.mask(values.isin(fills))
        texts = self._without_gaps(column)
        texts = texts[~texts.isin([gap.lower() for gap in gaps])]
        texts = texts.str.removesuffix(units.lower()).str.strip() if units else texts
        return self._parse(column, texts.mask(texts.str.fullmatch(zero), "0") if zero else texts)

    def degrees(self, column: int, axis: str) -> pd.Series:
        """Return latitudes or longitudes that have a sign, or the letter of a hemisphere."""
        texts, letters = self._without_gaps(column), _HEMISPHERES[axis]
        values = self._parse(column, texts.str.replace(rf"\s*°?\s*[{letters}]?$", "", regex=True))
        return values.mask(self.texts(column).str.lower().str.endswith(letters[1]), -values.abs())

    def refuse(self, column: int, wrong: pd.Series, reason: str) -> None:
        """Raise an error that quotes the first cell which is flagged as ``wrong``, if any is."""
        if wrong.any():
            line = wrong.idxmax()
            raise InputError(
                f"{self.row_word} {line} of {self.name}: {str(self.cells[column][line])!r}, under "
                f"{self.header[column]}, {reason}."
            )

    def _without_gaps(self, column: int) -> pd.Series:
        """Return each distinct text of a column in lower case, under the first line that has it."""
        texts = self.texts(column).drop_duplicates()
        texts = texts.str.lower().str.replace("\N{MINUS SIGN}", "-").str.replace("\u2019", "'")
        texts = texts.str.normalize("NFKC")  # full-width digits, and no-break or thin spaces
        return texts[~(texts.isin(_GAPS) | texts.str.fullmatch(_FILL_VALUE))]

    def _parse(self, column: int, texts: pd.Series) -> pd.Series:
        """Parse the distinct ``texts`` of a column, and return the number in every row."""
        fits = {mark: texts.str.fullmatch(pattern) for mark, pattern in _NUMBERS.items()}
        marks = [mark for mark in fits if fits[mark].all()]
        if not marks:
            self.refuse(column, ~max(fits.values(), key=pd.Series.sum), "is not a number")
        mark = marks[0] if len(marks) == 1 else self._decimal_mark(column, texts)
        plain = texts.str.replace(f"[^\\de+{mark}-]", "", regex=True).str.replace(",", ".")
        cells = self.texts(column)
        return cells.map(dict(zip(cells[texts.index], plain.astype(float), strict=True))).astype(
            float
        )

    def _decimal_mark(self, column: int, texts: pd.Series) -> str:
        """Where every cell is like 1,234 or 1.234, let the rest of the table decide."""
        if not texts.str.contains("[.,]").any():
            return "."
        everything = pd.concat([self._without_gaps(each) for each in self.cells])
        point, comma = (everything.str.fullmatch(pattern) for pattern in _NUMBERS.values())
        if (comma & ~point).any() != (point & ~comma).any():
            return "," if (comma & ~point).any() else "."
        doubt = "could have a decimal mark or a mark of thousands"
        self.refuse(column, texts.str.contains(","), f"{doubt}. Write it with a decimal point")
        return "."


def read_lines(path: Path) -> list[str]:
    """Read a text file, which may be gzipped, in UTF-8, UTF-16 or Windows-1252."""
    if not path.is_file():
        raise NotFoundError(f"{path} does not exist.")
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        data = _gunzip(path, data)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    else:
        # What is not UTF-8 is taken as Windows' code page. At worst that misspells a name.
        text = data.decode("utf-8-sig", "surrogateescape").replace("\0", "")
        text = _NOT_UTF8.sub(
            lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text
        )
    return io.StringIO(text.replace("\ufeff", "").rstrip("\x1a"), newline=None).readlines()


def _gunzip(path: Path, data: bytes) -> bytes:
    limit = max_unpacked_bytes(len(data))
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged or cut short ({one_line(error)}).") from error
    if len(unpacked) > limit:
        raise InputError(f"{path} unpacks to over {limit:,} bytes. Unpack it yourself first.")
    return unpacked


def _find_header(
    lines: list[str], rate_header: Callable[[Sequence[str]], int]
) -> tuple[int, str, list[str]] | None:
    """Return the position, the delimiter and the cells of the line that is most like a header."""
    best: tuple[int, str, list[str]] | None = None
    best_rating = 0
    for start, line in enumerate(lines[:_MAX_PREAMBLE_LINES]):
        if best_rating > 2 and not line.startswith("#"):  # the data has begun
            break
        delimiters = [each for each in _DELIMITERS if each in line]
        # Spaces separate the cells only if nothing else does.
        for delimiter in delimiters[:-1] if delimiters[1:] and _SPACES in line else delimiters:
            try:
                ((_, cells),) = _split([line.lstrip("# ")], delimiter)
            except csv.Error:
                continue
            # A comment with a cell under each title, such as a buoy's "#yr mo dy", gives units.
            if best and best[:2] == (start - 1, delimiter) and line.startswith("#"):
                titles = best[2]
                if len(cells) == len(titles) and rate_header(cells) < rate_header(titles):
                    continue
            # A sentence can hold the words "time" and "station" too, so a later line wins a tie.
            if (rating := rate_header(cells)) and rating >= best_rating:
                best, best_rating = (start, delimiter, cells), rating
                best_rating = min(rating, 2) if delimiter == _SPACES else rating
    return best


def _split(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Return the number of each row's line, from 1, and the row's cells."""
    if delimiter == _SPACES:
        return list(enumerate(map(str.split, lines), 1))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]


def _is_remark(cells: list[str]) -> bool:
    """Return whether a row is empty, a comment, or a rule of dashes under the header."""
    return not any(cells) or cells[0].startswith("#") or not "".join(cells).strip("-=")


def _is_fill_value(value: float) -> bool:
    return bool(re.fullmatch(_FILL_VALUE, f"{value:.7g}"))
