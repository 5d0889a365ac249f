"""Times in any calendar, and the one parser of the dates, periods and durations that users type.

A time's *label* is its ISO text to the minute. Labels sort as times do and ignore the calendar, so
times are selected and compared by their labels.

A typed date becomes ISO text too, but only as precise as it was typed. So ``"2002-09"`` stays a
whole month, and 30 February, which some calendars have, can be named. Text that could be read in
two ways, such as ``"01/10/2002"``, is refused.
"""

import calendar
import datetime
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from dateutil import parser

from xdef._core.errors import InputError, listing, warn

# A pandas Timestamp or a cftime datetime. Both have the same fields and add timedeltas.
Time = Any
Duration = str | datetime.timedelta | np.timedelta64
HOUR = datetime.timedelta(hours=1)
_SECOND = datetime.timedelta(seconds=1)
# pandas takes a bare number for nanoseconds, "1,5h" for 15 hours and "P1M" for a minute.
_MISREAD_DURATION = re.compile(r"^[^a-zA-Z:]*$|\d[, ]\d|^P[^T]*M")
_CLOCK = r"(?:(?:[T_-]|,? +)(?P<clock>\d.*))?"
_YEAR_FIRST = (
    re.compile(rf"(?P<year>\d{{4}})([-/. ])(?P<month>\d\d?)\2(?P<day>\d\d?){_CLOCK}", re.I),
    re.compile(r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)[T _]?(?P<clock>\d\d.*)?", re.I),
    re.compile(r"(?P<year>\d{4})(?:-(?P<month>\d\d?))?"),
)
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}){_CLOCK}", re.I)
_TIME_OF_DAY = re.compile(
    r"(?P<hour>\d\d?(?!\d)|\d\d)(?::?(?P<minute>\d\d)(?::?[0-5]\d(?:\.\d+)?)?)? ?(?P<half>[ap]m)? ?"
    r"(?:Z|UTC|GMT|(?P<sign>[+-])(?P<hours>[01]\d):?(?P<minutes>[0-5]\d)?)?",
    re.I,
)
# A part of a period runs to the next slash, unless that slash is within a date.
_PART = re.compile(r"(?:^|/)(\s*(?:\d{4}/\d\d?/\d\d?(?![\d-])|\d\d?/\d\d?/\d{4})?[^/]*)")
_ISO_PARTS = ("{:04}", "-{:02}", "-{:02}", "T{:02}", ":{:02}")


def as_index(values: Any) -> pd.Index:
    """Return times as a DatetimeIndex, or as a CFTimeIndex for the other calendars."""
    values = np.atleast_1d(np.asarray(values))
    if values.size and hasattr(values[0], "calendar"):
        return xr.CFTimeIndex(values)
    return pd.DatetimeIndex(values)


def label(time: Time) -> str:
    """Return ``time`` as ISO text to the minute, such as ``2002-10-01T06:00``."""
    return f"{time.year:04}-{time.month:02}-{time.day:02}T{time.hour:02}:{time.minute:02}"


def labels(times: Iterable[Time]) -> list[str]:
    return [label(time) for time in times]


def extent(times: pd.Index) -> str:
    """Describe the first and the last of ``times``, for a message."""
    if len(times) == 0:
        return "no time"
    first, last = label(times.min()), label(times.max())
    return first if first == last else f"{first} to {last}"


def spacing(times: pd.Index) -> datetime.timedelta | None:
    """Return the most common gap between distinct times, or None for a single time."""
    ordered = times.unique().sort_values()
    if len(ordered) < 2:
        return None
    return pd.Series(ordered[1:] - ordered[:-1]).mode()[0].to_pytimedelta()


def duration(value: Any, name: str) -> datetime.timedelta:
    """Parse text such as ``"6h"``, or any kind of timedelta. Messages call the value ``name``."""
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


def select(times: pd.Index, request: Any, name: str) -> list[Time]:
    """Return those of the sorted ``times`` that a user asks for.

    Args:
        times: The times of the data.
        request: One time, a slice, ``"START/END"``, ``"START/END/STRIDE"``, or a list of those.
        name: What messages call the request, such as ``"init"``.
    """
    by_label = dict(zip(labels(times), times, strict=True))
    found = []
    for item in [request] if isinstance(request, str | slice) or is_single(request) else request:
        if isinstance(item, str | slice) and not is_single(item):
            found += _in_span(times, item if isinstance(item, slice) else _span(item, name), name)
            continue
        text = parse_date(item, name, times)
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
    """Return the times in ``"START/END"`` with any stride, or in one year, month or day."""
    if period is None:
        return times
    span = slice(period, period) if is_single(period) else _span(period, name)
    return as_index(_in_span(times, span, name))


def _span(period: str, name: str) -> slice:
    parts = date_parts(period)
    if len(parts) > 3:
        raise InputError(
            f"{name} must be START/END or START/END/STRIDE, such as '2021-04-01/2021-06-30/7D', "
            f"not {period!r}."
        )
    return slice(*(part or None for part in parts))


def _in_span(times: pd.Index, span: slice, name: str) -> list[Time]:
    """Return the times in a span with both ends. An end such as ``2002-10`` includes its month."""
    start, stop = (
        "" if end is None else parse_date(end, name, times) for end in (span.start, span.stop)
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
    resolution = math.gcd(*((times[1:] - times[:-1]) // _SECOND)) * _SECOND
    if stride < _SECOND or (resolution and stride % resolution):
        raise InputError(
            f"The stride of {name} is {stride / HOUR:g} h, and must be a positive multiple of "
            f"the {resolution / HOUR:g} h between the data's times."
        )
    return stride


def _strided(times: list[Time], start: str, stride: datetime.timedelta, name: str) -> list[Time]:
    """Return the times that are whole strides after ``start``, so that a gap shifts no others."""
    origin = first = times[0]
    if start:
        numbers = [int(number) for number in re.findall(r"\d+", start)]
        year, month, day, hour, minute = _first_moment(numbers)
        if len(numbers) <= 3:  # a bare day starts with the data's day, which may be at noon
            hour, minute = min((time.hour, time.minute) for time in times)
        try:
            origin = first.replace(year=year, month=month, day=day, hour=hour, minute=minute)
            origin += -((origin - first) // stride) * stride
        except (ValueError, OverflowError) as error:
            raise InputError(f"{name} cannot start on {start} in the data's calendar.") from error
    available = set(times)
    regular = [origin + count * stride for count in range((times[-1] - origin) // stride + 1)]
    found = [time for time in regular if time in available]
    if found and (absent := [label(time) for time in regular if time not in available]):
        warn(f"The data lacks {listing(absent)}, so {name} goes without.")
    return found


def in_periods(times: Iterable[Time], periods: Sequence[Sequence[str]]) -> np.ndarray:
    """Whether each time lies in one of ``periods``, which are pairs of labels."""
    inside = [any(first <= each <= last for first, last in periods) for each in labels(times)]
    return np.array(inside, bool)


def is_single(request: Any) -> bool:
    """Whether ``request`` is one time, and not a list, slice or range of them."""
    if isinstance(request, str):
        return len(date_parts(request)) == 1
    return not isinstance(request, slice) and np.ndim(request) == 0


def parse_date(value: Any, name: str, times: pd.Index | None = None) -> str:
    """Return the label of a time, as precise as the user gave it: ``"2002-09"`` stays a month.

    A day that only another calendar has, such as 30 February, must be in the calendar of
    ``times``.
    """
    if isinstance(value, xr.DataArray | np.ndarray):
        value = np.asarray(value)[()]
    if isinstance(value, str):
        calendar_name = "360_day" if times is None else getattr(times, "calendar", None)
        return iso(value, name, calendar_name or "proleptic_gregorian")
    if not hasattr(value, "calendar"):
        if not isinstance(value, datetime.date | np.datetime64) or pd.isna(value):
            raise _not_a_time(name, value)
        value = pd.Timestamp(value)
        value = value.tz_convert(None) if value.tzinfo else value
    return label(value + _SECOND / 2)  # a time that was stored as a float may fall just short


def date_like(value: Any, name: str, times: pd.Index) -> Time:
    """Return the moment at which a typed date begins, in the calendar of ``times``."""
    numbers = [int(number) for number in re.findall(r"\d+", parse_date(value, name, times))]
    year, month, day, hour, minute = _first_moment(numbers)
    return times[0].replace(year=year, month=month, day=day, hour=hour, minute=minute)


def date_parts(text: str) -> list[str]:
    """Split a typed period into its start, its end and any stride. One date stays whole.

    Examples:
        >>> date_parts("2002/2003/7D"), date_parts("2002/10/01"), date_parts("/2002-10")
        (['2002', '2003', '7D'], ['2002/10/01'], ['', '2002-10'])
    """
    found = [part.strip() for part in _PART.findall(text.removeprefix("/"))]
    return ["", *found] if text.startswith("/") else found


def iso(text: str, name: str, calendar_name: str = "proleptic_gregorian") -> str:
    """Convert a typed date to ISO text in UTC. It must exist in the usual or the named calendar.

    Examples:
        >>> iso("1988-6", "init"), iso("1988060112", "init"), iso("1 June 1988", "init")
        ('1988-06', '1988-06-01T12', '1988-06-01')
    """
    try:
        numbers = _parse_numbers(text.strip(), name)
    except (ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise _not_a_time(name, text) from error
    if not (_exists(numbers, "proleptic_gregorian") or _exists(numbers, calendar_name)):
        raise InputError(
            f"{name} is {text!r}, and there is no such date. "
            "The form is year-month-day, as in '2021-04-19T06:00'."
        )
    return _as_iso(numbers)


def _not_a_time(name: str, value: object) -> InputError:
    return InputError(f"{name} must be a time such as '2021-04-19T06:00', not {value!r}.")


def _first_moment(numbers: list[int]) -> tuple[int, int, int, int, int]:
    """Return the year, month, day, hour and minute at which a date of any precision begins."""
    year, month, day, hour, minute = (*numbers, *(1, 1, 1, 0, 0)[len(numbers) :])
    return year, month, day, hour, minute


def _as_iso(numbers: list[int]) -> str:
    return "".join(place.format(number) for place, number in zip(_ISO_PARTS, numbers, strict=False))


def _exists(numbers: list[int], calendar_name: str) -> bool:
    try:
        cftime.datetime(*_first_moment(numbers), calendar=calendar_name, has_year_zero=True)
    except ValueError:
        return False
    return True


def _parse_numbers(text: str, name: str) -> list[int]:
    """Parse the year, month, day, hour and minute, as far as ``text`` gives them."""
    for pattern in _YEAR_FIRST:
        if match := pattern.fullmatch(text):
            groups = match.groupdict()
            date = [int(groups[key]) for key in ("year", "month", "day") if groups.get(key)]
            return _with_time_of_day(date, groups.get("clock"))
    if match := _YEAR_LAST.fullmatch(text):
        (month, day), year = sorted((int(match[1]), int(match[3]))), int(match[4])
        if 0 < month < day <= 12:
            raise InputError(
                f"{name} {text!r} could be {month} {calendar.month_name[day]} or "
                f"{day} {calendar.month_name[month]}. Write it as "
                f"{_as_iso([year, day, month])} or {_as_iso([year, month, day])}."
            )
        return _with_time_of_day([year, month, day], match["clock"])
    return _parse_words(text)


def _with_time_of_day(date: list[int], clock: str | None) -> list[int]:
    """Append the hour and any minute of a time of day to ``date``, converted to UTC."""
    if clock is None:
        return date
    match = _TIME_OF_DAY.fullmatch(clock)
    if match is None or (match["half"] and int(match["hour"]) > 12):
        raise ValueError("no time of day")
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    utc_offset = datetime.timedelta(
        hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0)
    )
    if utc_offset:
        local = datetime.datetime(*_first_moment([*date, hour, minute]))
        return list(
            (local - utc_offset if match["sign"] == "+" else local + utc_offset).timetuple()[:5]
        )
    return [*date, hour, minute] if match["minute"] else [*date, hour]


def _parse_words(text: str) -> list[int]:
    """Parse a date with a month's name and a year of four digits: ``1 Oct 2002 06:00``."""
    if text in ("now", "today"):
        return list(datetime.datetime.now(datetime.UTC).timetuple()[:5])
    months = "|".join(names[0] for names in parser.parserinfo.MONTHS)
    if not (re.search(months, text, re.I) and re.search(r"(?<![\d+])\d{4}(?!\d)", text)):
        raise ValueError("no month's name and year")
    # dateutil fills what is not stated from a default, so two defaults reveal which parts are.
    one, other = (
        parser.parse(text, default=datetime.datetime(2000 + 4 * n, n, n, n, n), tzinfos=_offset)
        for n in (1, 3)
    )
    stated = [a == b for a, b in zip(one.timetuple()[:5], other.timetuple()[:5], strict=True)]
    if stated != sorted(stated, reverse=True):
        raise ValueError("a part is left out")
    if one.utcoffset():
        return list(one.utctimetuple()[:5])
    return list(one.timetuple()[: sum(stated)])


def _offset(zone: str | None, seconds: int | None) -> int | None:
    """Refuse the names of time zones, which are ambiguous: CST alone stands for three."""
    if zone not in (None, "UTC"):
        raise ValueError("a time zone's name")
    return seconds
