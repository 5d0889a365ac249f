"""Reads the time of each row of a station table, and converts it to UTC.

The time may be in one column, in a date and a time of day, or in a column each for the year, the
month, the day, the hour and the minute. Its zone is the first of these that is stated:

1. in the cell, as in ``2021-04-19 08:00 UTC+2``;
2. in a column of zones;
3. in the column's title, in a row of units below it, or in the lines above the header;
4. in the ``timezone`` argument.

Otherwise it is UTC. A time that says it is local, but not where, is refused.
"""

import datetime
import functools
import re
import zoneinfo
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from xdef._conventions import times, units
from xdef._core.errors import InputError, listing
from xdef._io.station_columns import Column
from xdef._io.text_tables import Table
from xdef._io.time_zones import CIVIL_ZONES, LOCAL, parse_zone, zone_in_note, zone_in_text

_YEAR_LAST = r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d\d)(?!\d)"
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?"
_HAS_DATE = r"\d{4}\D+\d|\d\D+\d{4}|^\d{8}|^\d{1,2}([./-])\d{1,2}\1\d\d"
_HAS_CLOCK = r":|\d[T ]\d\d?(?:\d\d)?(?:$|[^\d-])|\d{10}"
_CLOCK = r"^(\d\d?)(?:[:.h]?(\d\d)(?::?\d\d(?:\.\d+)?)?)? ?([ap]m)?$"
# What follows the time of day. A bare offset is one only there, as "-19" may be a day.
_ZONE_IN_CELL = re.compile(
    r"(.*(?::\d\d(?:\.\d+)?|\d[T ]\d\d(?:\d\d){0,2}|^\d{1,4}|^\d{10,14})(?: ?[AaPp][Mm])?)\s*"
    r"[(\[]?((?:UTC?|GMT)? ?[+-] ?\d\d?(?::?\d\d|\.\d+)?|"
    r"(?![AP]M)[A-Z]{1,5}|[A-Z]\w+/[\w/+-]+)[)\]]?"
)


@dataclass(frozen=True)
class LocalTimes:
    """The time of each row as it is written, and the zone that it is in.

    Attributes:
        written: The times, with NaT for a row that has none.
        zones: The text that states each row's zone, or "".
        title: That of the column of dates.
        is_dates: Whether the table has dates with no time of day.
        zone_in_title: Whether the zone is stated once for the whole table.
        is_end: Whether the title says that each time is the end of an interval.
    """

    written: pd.Series
    zones: pd.Series
    title: str = "time"
    is_dates: bool = False
    zone_in_title: bool = False
    is_end: bool = False

    def to_utc(
        self,
        stations: pd.Series,
        timezone: datetime.tzinfo | None,
        later: datetime.timedelta = datetime.timedelta(0),
    ) -> pd.Series:
        """Convert to UTC. A time that the change to or from daylight saving leaves unclear is NaT.

        Args:
            stations: The station of each row, whose order of rows settles a repeated hour.
            timezone: The zone of the times that state none, or that state only "local".
            later: What to add to the local times first.
        """
        local = (self.written + later).dropna()
        utc = pd.Series(pd.NaT, self.written.index, "M8[ns]")
        for text, part in local.groupby(self.zones):
            utc[part.index] = self._convert(part, str(text), stations[part.index], timezone)
        return utc.dt.round("min")

    def _convert(
        self, local: pd.Series, text: str, stations: pd.Series, timezone: datetime.tzinfo | None
    ) -> pd.Series:
        is_doubtful = self.zone_in_title and text.upper() in CIVIL_ZONES
        zone = None if is_doubtful and timezone else parse_zone(text)
        if zone is None and timezone is None:
            if text:
                raise InputError(
                    f"The times are in {text!r}, which does not say how far that is from UTC. Name "
                    "the zone, as in xdef.open_stations(..., timezone='America/Chicago')."
                )
            return local
        zone = zone or timezone
        assert zone is not None
        if (match := LOCAL.fullmatch(text)) and match[2]:  # standard time all year
            return local - local.dt.normalize().map(functools.cache(lambda d: _standard(zone, d)))
        summer, winter = (_localised(local, zone, is_dst) for is_dst in (True, False))
        if (repeated := summer < winter).any():
            if text.isalpha() and not match:  # an abbreviation, such as BST, tells the two apart
                in_summer = (
                    summer.dt.tz_localize("UTC").dt.tz_convert(zone).dt.strftime("%Z") == text
                )
                if not self.zone_in_title:
                    return summer.where(in_summer, winter)
            is_first = _first_of_repeated_hour(local, stations, repeated)
            return summer.where(~repeated | (is_first == 1), winter.where(is_first == 0))
        return summer

    def civil_zone(self) -> str | None:
        """Return the zone that a title's "CET" or "EST" may mean, if that would change a time."""
        name = CIVIL_ZONES.get(self.zones.iloc[0].upper()) if self.zone_in_title else None
        days = self.written.dropna().dt.normalize().unique() if name else []
        return name if any(zoneinfo.ZoneInfo(str(name)).dst(day) for day in days) else None


def _localised(local: pd.Series, zone: datetime.tzinfo, is_dst: bool) -> pd.Series:
    flags = np.full(len(local), is_dst)
    return local.dt.tz_localize(zone, flags, nonexistent="NaT").dt.tz_convert(None)


def _standard(zone: datetime.tzinfo, day: pd.Timestamp) -> datetime.timedelta:
    """Return the offset of standard time, which is the smaller of January's and July's."""
    noons = (pd.Timestamp(day.year, month, 1, 12).tz_localize(zone) for month in (1, 7))
    return min(noon.utcoffset() or datetime.timedelta(0) for noon in noons)


def _first_of_repeated_hour(
    local: pd.Series, stations: pd.Series, repeated: pd.Series
) -> pd.Series:
    """Tell the two passes of the hour that is repeated when clocks go back.

    That is possible if a station's rows are in order of time, and step back once within that hour.

    Returns:
        1 for a row of the first pass, 0 for the second, and NaN where it cannot be told.
    """
    is_first = pd.Series(np.nan, local.index)
    for _, series in local.groupby(stations):
        steps = series[~repeated[series.index]].diff().dropna()
        zero = pd.Timedelta(0)
        if not (steps >= zero).all():
            if not (steps <= zero).all():
                continue
            series = series[::-1]
        twice = series[repeated[series.index]]
        for _, night in twice.groupby(twice.dt.year):
            if (back := night.diff() <= zero).sum() == 1:
                is_first[night.index] = 1.0 - back.cumsum()
    return is_first


def read_times(table: Table, columns: Sequence[Column], zone_column: Column | None) -> LocalTimes:
    """Find the columns that give each row's time, and read them.

    Of several complete times, one that the user named is preferred, and then one in UTC.
    """
    by_role = {column.name: column for column in sorted(columns, key=_preference, reverse=True)}
    candidates = [column for column in columns if column.name in ("time", "day")]
    if not by_role.keys() & {"time", "day", "day_of_year", "epoch"}:
        candidates = [column for column in columns if column.name == "end"]
    dated = [column for column in candidates if _contains(table, column, _HAS_DATE)]
    clocks = [c for c in columns if c.name in ("time", "hour") and c not in dated]
    dated.sort(key=lambda c: (*_preference(c), not _contains(table, c, _HAS_CLOCK)))
    if dated:
        used, (written, zones) = [dated[0]], _parse_dates(table, dated[0].position)
        has_clock = _contains(table, dated[0], _HAS_CLOCK)
    elif "epoch" in by_role:
        written = _parse_epoch(table, by_role["epoch"])
        return LocalTimes(written, pd.Series("UTC", written.index))
    elif "year" in by_role and ({"month", "day"} <= by_role.keys() or "day_of_year" in by_role):
        used, has_clock = [by_role["year"]], False
        written, zones = _assemble_dates(table, by_role), pd.Series("", table.cells.index)
    else:
        for column in candidates:
            _refuse_time(table, column.position, table.texts(column.position) != "")
        raise InputError(f"{table.name} needs a column time, and has {listing(table.header)}.")

    # A column of dates may have been saved with a time of 00:00 in every cell.
    if clocks and (not has_clock or _is_midnight_beside_clock(table, written, used[0], clocks)):
        # The time of day must be in the zone of the date.
        clock = min(clocks, key=lambda c: (c.rank, _is_utc(c) != _is_utc(used[0])))
        since_midnight, clock_zones = _parse_clock(table, clock, by_role.get("minute"))
        written, zones = written + since_midnight, clock_zones.where(clock_zones != "", zones)
        used, has_clock = [clock, *used], True

    if zone_column and not any(map(_is_utc, used)):
        zones = zones.where(zones != "", table.texts(zone_column.position))
    in_titles = (zone_in_note(column.units) for column in used)
    stated = next(filter(None, in_titles), "") or _zone_above_header(table)
    in_title = bool(stated) and bool((zones == "").all())
    zones, date = zones.where(zones != "", stated), used[-1]
    return LocalTimes(written, zones, date.title, not has_clock, in_title, date.name == "end")


def _zone_above_header(table: Table) -> str:
    """Open-Meteo has a small table there, with one offset for all of a place's times."""
    above = table.above_header("utc_offset_seconds")
    if above is None:
        return zone_in_text(table.preamble)
    offsets = above.numbers(above.header.index("utc_offset_seconds")).unique()
    return " or ".join(f"UTC{offset / 3600:+g}" for offset in offsets)


def _parse_epoch(table: Table, column: Column) -> pd.Series:
    """Read seconds since 1970, or the other units of time that the title states."""
    stated = column.units if units.is_convertible(column.units, "s") else ""
    seconds = table.numbers(column.position) * units.conversion(column.title, stated, "s")[0]
    remedy = "If it is in milliseconds, name the column 'epoch (ms)'"
    table.refuse(column.position, seconds.abs() > 9e9, f"is no time in seconds. {remedy}")
    return pd.to_datetime(seconds, unit="s").astype("M8[ns]")


def _preference(column: Column) -> tuple[int, bool]:
    return column.rank, not _is_utc(column)


def _is_utc(column: Column) -> bool:
    return parse_zone(column.units) == datetime.UTC


def _contains(table: Table, column: Column, pattern: str) -> bool:
    """Return whether any cell of a column has a date, or a time of day."""
    if table.cells[column.position].dtype.kind == "M":
        return True
    regex, texts = re.compile(pattern), table.texts(column.position).unique()
    if pattern is _HAS_DATE:  # "0600 UTC+2" has digits enough for a date
        texts = [_split_zone(text)[0] for text in texts[:100]]
    return any(regex.search(text) for text in texts)


def _is_midnight_beside_clock(
    table: Table, written: pd.Series, date: Column, clocks: Sequence[Column]
) -> bool:
    same_zone = any(_is_utc(clock) or not _is_utc(date) for clock in clocks)
    return same_zone and bool((written.dropna().dt.normalize() == written.dropna()).all())


def _split_zone(text: str) -> tuple[str, str]:
    match = _ZONE_IN_CELL.fullmatch(text)
    is_date = re.fullmatch(r"\d{4}-\d\d?", text)
    return (match[1], match[2].strip()) if match and not is_date else (text, "")


def _without_zones(table: Table, column: int) -> tuple[pd.Series, pd.Series]:
    """Return the cells of a column without their zones, and the zones."""
    texts = table.texts(column)
    # Each time recurs for every station, and is taken apart once.
    split = {text: _split_zone(" ".join(text.split())) for text in texts.unique()}
    stamps, zones = ({text: parts[side] for text, parts in split.items()} for side in (0, 1))
    return texts.map(stamps).astype(object), texts.map(zones).astype(object)


def _parse_dates(table: Table, column: int) -> tuple[pd.Series, pd.Series]:
    """Return the times in a column that has dates, and the zone that each cell states."""
    cells = table.cells[column]
    if cells.dtype.kind == "M":
        zone = "" if cells.dt.tz is None else "UTC"
        naive = cells.dt.tz_convert(None) if zone else cells
        return naive.astype("M8[ns]"), pd.Series(zone, cells.index)
    texts, zones = _without_zones(table, column)
    distinct = texts[(texts != "") & (texts.str.lower() != "nat")].drop_duplicates()
    stamps = _year_first(table, column, distinct)
    # Hourly reports are often numbered 1 to 24.
    end_of_day = r"((?:[T ]|^\d{8}))24((?::?00){0,2})$"
    next_day = stamps.str.contains(end_of_day.replace("((?:", "(?:(?:"))
    stamps = stamps.str.replace(end_of_day, r"\g<1>00\2", regex=True)
    stamps = stamps.where(stamps.str.fullmatch(_ISO), stamps.map(_iso_or_blank))
    parsed = pd.to_datetime(stamps, format="ISO8601", errors="coerce")
    _refuse_time(table, column, ~parsed.between(pd.Timestamp.min, pd.Timestamp.max))
    parsed = parsed.astype("M8[ns]") + pd.to_timedelta(next_day.astype(int), "D")
    return pd.Series(parsed.set_axis(distinct).reindex(texts).to_numpy(), texts.index), zones


def _iso_or_blank(text: str) -> str:
    if re.fullmatch(_ISO, text) or re.fullmatch(r"\d{1,7}([.,]\d*)?", text):
        return ""  # the first needs no parsing, and the second is a spreadsheet's serial number
    try:
        return times.iso(text, "time")
    except InputError:
        return ""


def _year_first(table: Table, column: int, texts: pd.Series) -> pd.Series:
    """Rewrite dates such as 19/04/2021 as 2021-04-19, if some show whether the day is first."""
    parts = texts.str.extract(_YEAR_LAST).dropna()
    if parts.empty:
        return texts
    first, second = parts[0].astype(int), parts[2].astype(int)
    table.refuse(column, parts[3].str.len() < 4, "has no century. Write it as 2021-04-19")
    day_first = (first > 12).any() or (parts[1] == ".").all()
    if not day_first and not (second > 12).any():
        doubt = "could have the day or the month first. Write it as 2021-04-19"
        table.refuse(column, first != second, doubt)
    return texts.str.replace(_YEAR_LAST, r"\4-\3-\1" if day_first else r"\4-\1-\3", regex=True)


def _assemble_dates(table: Table, by_role: dict[str, Column]) -> pd.Series:
    """Return the dates from columns of the year, month and day, or the year and its day."""
    roles = (
        ("year", "month", "day") if {"month", "day"} <= by_role.keys() else ("year", "day_of_year")
    )
    parts = pd.DataFrame({role: table.numbers(by_role[role].position) for role in roles}).dropna()
    table.refuse(by_role["year"].position, ~parts["year"].between(1678, 2261), "is no whole year")
    if "day_of_year" in parts:
        dates = pd.to_datetime(parts[["year"]].assign(month=1, day=1))
        dates += pd.to_timedelta(parts["day_of_year"].clip(0, 367) - 1, "D")
        dates = dates.where(dates.dt.year == parts["year"])
    else:
        dates = pd.to_datetime(parts, errors="coerce")
    table.refuse(by_role[roles[-1]].position, dates.isna(), "is no day of that month and year")
    return dates.astype("M8[ns]").reindex(table.cells.index)


def _parse_clock(table: Table, clock: Column, minute: Column | None) -> tuple[pd.Series, pd.Series]:
    """Return the time since midnight, from cells like 6, 06:00, 0600 or 6:00 PM, and the zone."""
    texts, zones = _without_zones(table, clock.position)
    texts = texts[texts != ""].str.lower()
    if texts.str.fullmatch(r"\d{3,4}").any():  # among times such as 600, 53 is 00:53
        texts = texts.where(~texts.str.fullmatch(r"\d+"), texts.str.zfill(4))
    parts = texts.str.extract(_CLOCK)
    hours, minutes = parts[0].astype(float), parts[1].astype(float)
    hours = hours.where(parts[2].isna(), hours.where(hours <= 12) % 12 + 12 * (parts[2] == "pm"))
    if minute is not None and minutes.isna().all():
        minutes = table.numbers(minute.position)[texts.index]
    total = 60 * hours + minutes.fillna(0)
    wrong = ~total.between(0, 24 * 60) | (minutes >= 60)
    table.refuse(clock.position, wrong, "is not a time of day such as 06:00")
    return pd.to_timedelta(total, "min").reindex(table.cells.index), zones


def _refuse_time(table: Table, column: int, wrong: pd.Series) -> None:
    table.refuse(column, wrong, "is not a time such as 2021-04-19T06:00")
