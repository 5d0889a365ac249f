"""Times in any calendar: parsing, selecting and comparing them."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError

# A pandas Timestamp or a cftime datetime. Both have the same fields and add timedeltas.
Time = Any
HOUR = datetime.timedelta(hours=1)
# Read as text, since 30 February is a day of some calendars.
_ISO = re.compile(r"\d{4}(-\d\d(-\d\d([T ]\d\d(:\d\d(:00)?)?)?)?)?")


def as_index(values: Any) -> pd.Index:
    """Times as a DatetimeIndex, or as a CFTimeIndex for the other calendars."""
    values = np.atleast_1d(np.asarray(values))
    if values.size and hasattr(values[0], "calendar"):
        return xr.CFTimeIndex(values)
    return pd.DatetimeIndex(values)


def label(time: Time) -> str:
    """``time`` as ISO text. Equal labels are the same date, whatever the calendar."""
    return f"{time.year:04}-{time.month:02}-{time.day:02}T{time.hour:02}:{time.minute:02}"


def labels(times: Iterable[Time]) -> list[str]:
    return [label(time) for time in times]


def extent(times: pd.Index) -> str:
    if len(times) == 0:
        return "no time"
    first, last = label(times.min()), label(times.max())
    return first if first == last else f"{first} to {last}"


def duration(value: Any, name: str) -> datetime.timedelta:
    """Text such as ``"6h"``, or any kind of timedelta."""
    try:
        if isinstance(value, xr.DataArray):
            value = value.values[()]
        if not isinstance(value, str | datetime.timedelta | np.timedelta64) or str(value).isdigit():
            raise ValueError("no unit")
        return pd.Timedelta(value).to_pytimedelta()
    except (ValueError, AttributeError) as error:
        raise InputError(f"{name} must be a duration such as '6h', not {value!r}.") from error


def spacing(times: pd.Index) -> datetime.timedelta | None:
    """The most common gap between distinct times, or None for a single time."""
    ordered = times.unique().sort_values()
    if len(ordered) < 2:
        return None
    return pd.Series(ordered[1:] - ordered[:-1]).mode()[0].to_pytimedelta()


def select(times: pd.Index, wanted: Any, name: str) -> list[Time]:
    """The times that one time, a list, a slice or ``"START/END"`` picks from sorted ``times``."""
    if isinstance(wanted, str) and "/" in wanted:
        start, _, stop = wanted.partition("/")
        wanted = slice(start or None, stop or None)
    if isinstance(wanted, slice):
        if wanted.step is not None and not isinstance(wanted.step, int):
            raise InputError(f"The step of the {name} slice must be a whole number.")
        written = np.array(labels(times))
        keep = np.ones(len(times), bool)
        if wanted.start is not None:
            keep &= written >= prefix(wanted.start, name)
        if wanted.stop is not None:
            stop = prefix(wanted.stop, name)
            keep &= written.astype(f"U{len(stop)}") <= stop
        if not keep.any():
            raise InputError(
                f"{name} from {wanted.start or 'the start'} to {wanted.stop or 'the end'} "
                f"holds no time of the data, which has {extent(times)}."
            )
        return list(times[keep][:: wanted.step])
    by_label = dict(zip(labels(times), times, strict=True))
    found = []
    for item in [wanted] if is_single(wanted) else wanted:
        text = prefix(item, name)
        exact = text + "0000-01-01T00:00"[len(text) :]
        # A bare day means its midnight, or its only time: daily data is stamped at noon.
        within = [exact] if exact in by_label else [key for key in by_label if key.startswith(text)]
        if len(within) != 1:
            raise InputError(
                f"{name} {exact} is not a time of the data, which has {extent(times)}."
            )
        found.append(by_label[within[0]])
    if not found:
        raise InputError(f"{name} is an empty list.")
    return found


def within(times: pd.Index, period: str | None, name: str) -> pd.Index:
    """Those of ``times`` in ``"START/END"``, or in one year, month or day."""
    if period is None:
        return times
    return as_index(select(times, period if "/" in period else f"{period}/{period}", name))


def in_periods(times: Iterable[Time], periods: Sequence[Sequence[str]]) -> np.ndarray:
    """Whether each time lies in one of ``periods``, which are pairs of labels."""
    inside = [any(first <= each <= last for first, last in periods) for each in labels(times)]
    return np.array(inside, bool)


def is_single(wanted: Any) -> bool:
    """Whether ``wanted`` is one time, and not a list, slice or range of them."""
    if isinstance(wanted, str):
        return "/" not in wanted
    return not isinstance(wanted, slice) and np.ndim(wanted) == 0


def prefix(value: Any, name: str) -> str:
    """The label of a time, as far as the user spelled it: ``"2002-09"`` stays a month."""
    if isinstance(value, xr.DataArray | np.ndarray):
        value = np.asarray(value)[()]
    if hasattr(value, "calendar"):
        return label(value)
    if isinstance(value, str) and _ISO.fullmatch(value.strip()):
        return value.strip().replace(" ", "T")[:16]
    try:
        if isinstance(value, int | float | np.integer):
            raise ValueError("a number")
        stamp = pd.Timestamp(value)
        text = label(stamp.tz_convert(None) if stamp.tzinfo else stamp)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} must be a time such as '2021-04-19T06:00', not {value!r}."
        ) from error
    whole_day = isinstance(value, str) and text.endswith("T00:00") and ":" not in value
    return text[:10] if whole_day else text
