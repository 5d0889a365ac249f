"""The losses of a model's training, and the CSV file that holds them."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from xdef._core.errors import InputError, one_line
from xdef._core.files import read_text, replacing, writing

FILE = "history.csv"


class Record(NamedTuple):
    """One row of ``history.csv``."""

    run: int  # from 1, and one more for each fine-tuning
    stage: str
    step: int  # the steps done in this stage
    training_loss: float  # the mean since the previous record
    validation_loss: float  # NaN where it was not measured


_HEADER = ",".join(Record._fields)


def is_history(path: Path) -> bool:
    """Return whether xdef wrote the file. Other tools also write a ``history.csv``."""
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return _HEADER.encode() in file.readline(200)


def read(path: Path) -> tuple[Record, ...]:
    """Read the records in ``path``. There are none if it is absent, or another tool's file."""
    if not is_history(path):
        return ()
    # What follows the last line end is a row that is still being written.
    rows = csv.reader(read_text(path).split("\n")[1:-1])
    try:
        return tuple(
            Record(int(run), stage, int(step), float(training), float(validation or "nan"))
            for run, stage, step, training, validation in filter(None, rows)
        )
    except (ValueError, csv.Error) as error:
        raise InputError(
            f"{path} is damaged at line {rows.line_num + 1} ({one_line(error)})."
        ) from error


def write(path: Path, records: Iterable[Record]) -> None:
    with replacing(path) as scratch:
        scratch.write_text("".join([f"{_HEADER}\n", *map(_csv_row, records)]), encoding="utf-8")


def append(path: Path, record: Record) -> None:
    with writing(path), path.open("a", encoding="utf-8") as file:
        file.write(_csv_row(record))


def _csv_row(record: Record) -> str:
    *cells, validation = record
    return ",".join(map(str, [*cells, "" if math.isnan(validation) else validation])) + "\n"
