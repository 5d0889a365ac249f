"""Measures a classic netCDF file, whose lost end the netCDF library would read as zeros."""

import math
import os
import struct
from pathlib import Path
from typing import BinaryIO

from xdef._core.errors import InputError

# The bytes of a value, by the number of its type.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def require_whole(path: Path) -> None:
    with path.open("rb") as file:
        stated, size = _stated_size(file), path.stat().st_size
    if size < stated:
        raise InputError(f"{path} is truncated: it has {size} of its {stated} bytes.")


def _stated_size(file: BinaryIO) -> int:
    """Where the header says that the last variable ends."""
    file.seek(3)
    version = file.read(1)[0]

    def number(wide: bool = version == 5) -> int:
        return int(struct.unpack(">q" if wide else ">i", file.read(8 if wide else 4))[0])

    def skip(size: int) -> None:
        file.seek(size + -size % 4, os.SEEK_CUR)

    def entries() -> range:
        number(wide=False)
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_WIDTHS[number(wide=False)] * number())

    records, lengths = number(), []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    end, record_size, record_end = 0, 0, 0
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _WIDTHS[number(wide=False)] * math.prod(length or 1 for length in shape)
        number()
        start = number(wide=version > 1)
        if 0 in shape:
            record_size, record_end = record_size + size, max(record_end, start + size)
        else:
            end = max(end, start + size)
    return max(end, record_end + (records - 1) * record_size) if records > 0 else end
