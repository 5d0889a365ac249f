"""Dates and periods as people type them. Each has one meaning, or is refused.

A date is kept as ISO text, as far as it was spelled. So ``"2002-09"`` stays a month, and
30 February, which some calendars have, can be named.
"""

import calendar
import datetime
import re

import cftime
from dateutil import parser

from xdef._core.errors import InputError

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
_PLACES = ("{:04}", "-{:02}", "-{:02}", "T{:02}", ":{:02}")


def parts(text: str) -> list[str]:
    """One date, or the start, the end and perhaps the stride of a period.

    Examples:
        >>> parts("2002/2003/7D"), parts("2002/10/01"), parts("/2002-10")
        (['2002', '2003', '7D'], ['2002/10/01'], ['', '2002-10'])
    """
    found = [part.strip() for part in _PART.findall(text.removeprefix("/"))]
    return ["", *found] if text.startswith("/") else found


def iso(text: str, name: str, calendar_name: str = "proleptic_gregorian") -> str:
    """``text`` as ISO text in UTC. Its day must be in the usual calendar, or in the one named.

    Examples:
        >>> iso("1988-6", "init"), iso("1988060112", "init"), iso("1 June 1988", "init")
        ('1988-06', '1988-06-01T12', '1988-06-01')
    """
    try:
        numbers = _numbers(text.strip(), name)
    except (ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise not_a_time(name, text) from error
    if not (_exists(numbers, "proleptic_gregorian") or _exists(numbers, calendar_name)):
        raise InputError(
            f"{name} is {text!r}, and there is no such date. "
            "The form is year-month-day, as in '2021-04-19T06:00'."
        )
    return _written(numbers)


def not_a_time(name: str, value: object) -> InputError:
    return InputError(f"{name} must be a time such as '2021-04-19T06:00', not {value!r}.")


def first_moment(numbers: list[int]) -> tuple[int, int, int, int, int]:
    """The year, month, day, hour and minute at which a date of any precision begins."""
    year, month, day, hour, minute = (*numbers, *(1, 1, 1, 0, 0)[len(numbers) :])
    return year, month, day, hour, minute


def _written(numbers: list[int]) -> str:
    return "".join(place.format(number) for place, number in zip(_PLACES, numbers, strict=False))


def _exists(numbers: list[int], calendar_name: str) -> bool:
    try:
        cftime.datetime(*first_moment(numbers), calendar=calendar_name, has_year_zero=True)
    except ValueError:
        return False
    return True


def _numbers(text: str, name: str) -> list[int]:
    """The year, month, day, hour and minute, as far as ``text`` gives them."""
    for pattern in _YEAR_FIRST:
        if match := pattern.fullmatch(text):
            given = match.groupdict()
            date = [int(given[key]) for key in ("year", "month", "day") if given.get(key)]
            return _with_clock(date, given.get("clock"))
    if match := _YEAR_LAST.fullmatch(text):
        (month, day), year = sorted((int(match[1]), int(match[3]))), int(match[4])
        if 0 < month < day <= 12:
            raise InputError(
                f"{name} {text!r} could be {month} {calendar.month_name[day]} or "
                f"{day} {calendar.month_name[month]}. Write it as "
                f"{_written([year, day, month])} or {_written([year, month, day])}."
            )
        return _with_clock([year, month, day], match["clock"])
    return _in_words(text)


def _with_clock(date: list[int], clock: str | None) -> list[int]:
    if clock is None:
        return date
    match = _TIME_OF_DAY.fullmatch(clock)
    if match is None or (match["half"] and int(match["hour"]) > 12):
        raise ValueError("no time of day")
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    ahead = datetime.timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    if ahead:
        local = datetime.datetime(*first_moment([*date, hour, minute]))
        return list((local - ahead if match["sign"] == "+" else local + ahead).timetuple()[:5])
    return [*date, hour, minute] if match["minute"] else [*date, hour]


def _in_words(text: str) -> list[int]:
    """A date with its month's name and its whole year, such as ``1 Oct 2002 06:00``."""
    if text in ("now", "today"):
        return list(datetime.datetime.now(datetime.UTC).timetuple()[:5])
    months = "|".join(names[0] for names in parser.parserinfo.MONTHS)
    if not (re.search(months, text, re.I) and re.search(r"(?<![\d+])\d{4}(?!\d)", text)):
        raise ValueError("no month's name and year")
    # dateutil fills what is not stated from a default, so two defaults show what was.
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
    """Names of time zones are refused: CST alone is three of them."""
    if zone not in (None, "UTC"):
        raise ValueError("a time zone's name")
    return seconds
