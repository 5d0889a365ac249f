"""Times in any calendar: parsing, selecting and comparing them."""

import datetime
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError, listing, warn
from xdef._data.recognition import typed

# A pandas Timestamp or a cftime datetime. Both have the same fields and add timedeltas.
Time = Any
HOUR = datetime.timedelta(hours=1)
_SECOND = datetime.timedelta(seconds=1)
# pandas takes a bare number for nanoseconds, "1,5h" for 15 hours and "P1M" for a minute.
_MISREAD_DURATION = re.compile(r"^[^a-zA-Z:]*$|\d[, ]\d|^P[^T]*M")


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
        if isinstance(value, str):
            if _MISREAD_DURATION.search(value):
                raise ValueError("no plain number and unit")
        elif not isinstance(value, datetime.timedelta | np.timedelta64):
            raise ValueError("no unit")
        return pd.Timedelta(value).to_pytimedelta()
    except (ValueError, AttributeError, OverflowError) as error:
        raise InputError(f"{name} must be a duration such as '6h', not {value!r}.") from error


def spacing(times: pd.Index) -> datetime.timedelta | None:
    """The most common gap between distinct times, or None for a single time."""
    ordered = times.unique().sort_values()
    if len(ordered) < 2:
        return None
    return pd.Series(ordered[1:] - ordered[:-1]).mode()[0].to_pytimedelta()


def select(times: pd.Index, wanted: Any, name: str) -> list[Time]:
    """The times that ``wanted`` picks from sorted ``times``.

    It is one time, a slice, ``"START/END"``, ``"START/END/STRIDE"``, or a list of those.
    """
    by_label = dict(zip(labels(times), times, strict=True))
    found = []
    for item in [wanted] if isinstance(wanted, str | slice) or is_single(wanted) else wanted:
        if isinstance(item, str | slice) and not is_single(item):
            found += _in_span(times, item if isinstance(item, slice) else _span(item, name), name)
            continue
        text = prefix(item, name, times)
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
    """Those of ``times`` in ``"START/END"`` with any stride, or in one year, month or day."""
    if period is None:
        return times
    span = slice(period, period) if is_single(period) else _span(period, name)
    return as_index(_in_span(times, span, name))


def _span(period: str, name: str) -> slice:
    parts = typed.parts(period)
    if len(parts) > 3:
        raise InputError(
            f"{name} must be START/END or START/END/STRIDE, such as '2021-04-01/2021-06-30/7D', "
            f"not {period!r}."
        )
    return slice(*(part or None for part in parts))


def _in_span(times: pd.Index, span: slice, name: str) -> list[Time]:
    """Both ends count, each as far as it is spelled."""
    start, stop = (
        "" if end is None else prefix(end, name, times) for end in (span.start, span.stop)
    )
    if start[: len(stop)] > stop:
        raise InputError(f"{name} ends on {stop}, before it starts on {start}.")
    found = list(times[[start <= each and each[: len(stop)] <= stop for each in labels(times)]])
    if isinstance(span.step, int | np.integer) and not isinstance(span.step, np.timedelta64):
        if span.step == 0:
            raise InputError(f"The step of the {name} slice must not be 0.")
        found = found[:: span.step]
    elif span.step is not None and found:
        found = _strided(found, start, _stride(span.step, times, name), name)
    if not found:
        every = "" if span.step is None else f", every {span.step},"
        raise InputError(
            f"{name} from {start or 'the start'} to {stop or 'the end'}{every} "
            f"holds no time of the data, which has {extent(times)}."
        )
    return found


def _stride(step: Any, times: pd.Index, name: str) -> datetime.timedelta:
    stride = duration(step, f"The stride of {name}")
    grain = math.gcd(*((times[1:] - times[:-1]) // _SECOND)) * _SECOND
    if stride < _SECOND or (grain and stride % grain):
        raise InputError(
            f"The stride of {name} is {stride / HOUR:g} h, and must be a positive multiple of "
            f"the {grain / HOUR:g} h between the data's times."
        )
    return stride


def _strided(times: list[Time], start: str, stride: datetime.timedelta, name: str) -> list[Time]:
    """Those a whole number of strides after ``start``, so that a gap shifts none of the rest."""
    origin = first = times[0]
    if start:
        numbers = [int(number) for number in re.findall(r"\d+", start)]
        year, month, day, hour, minute = typed.first_moment(numbers)
        if len(numbers) <= 3:  # a bare day starts with the data's day, which may be at noon
            hour, minute = min((time.hour, time.minute) for time in times)
        try:
            origin = first.replace(year=year, month=month, day=day, hour=hour, minute=minute)
            origin += -((origin - first) // stride) * stride
        except (ValueError, OverflowError) as error:
            raise InputError(f"{name} cannot start on {start} in the data's calendar.") from error
    held = set(times)
    wanted = [origin + count * stride for count in range((times[-1] - origin) // stride + 1)]
    found = [time for time in wanted if time in held]
    if found and (absent := [label(time) for time in wanted if time not in held]):
        warn(f"The data lacks {listing(absent)}, so {name} goes without.")
    return found


def in_periods(times: Iterable[Time], periods: Sequence[Sequence[str]]) -> np.ndarray:
    """Whether each time lies in one of ``periods``, which are pairs of labels."""
    inside = [any(first <= each <= last for first, last in periods) for each in labels(times)]
    return np.array(inside, bool)


def is_single(wanted: Any) -> bool:
    """Whether ``wanted`` is one time, and not a list, slice or range of them."""
    if isinstance(wanted, str):
        return len(typed.parts(wanted)) == 1
    return not isinstance(wanted, slice) and np.ndim(wanted) == 0


def prefix(value: Any, name: str, times: pd.Index | None = None) -> str:
    """The label of a time, as far as the user spelled it: ``"2002-09"`` stays a month.

    A day that only another calendar has, such as 30 February, must be in that of ``times``.
    """
    if isinstance(value, xr.DataArray | np.ndarray):
        value = np.asarray(value)[()]
    if isinstance(value, str):
        calendar = "360_day" if times is None else getattr(times, "calendar", None)
        return typed.iso(value, name, calendar or "proleptic_gregorian")
    if not hasattr(value, "calendar"):
        if not isinstance(value, datetime.date | np.datetime64) or pd.isna(value):
            raise typed.not_a_time(name, value)
        value = pd.Timestamp(value)
        value = value.tz_convert(None) if value.tzinfo else value
    return label(value + _SECOND / 2)  # a time that was stored as a float may fall just short
