"""Collects the reports in tables that have a row for each station and time.

`ReportCollector.add` takes one table after another. `station_columns` says what each column holds,
and `station_times` when each row is for. The collector finds each row's station, removes what is
not weather, and keeps count of all that it leaves out in a `LeftOut`. `finish` joins the tables
into a Dataset over ``(time, station)``.
"""

import collections
import datetime
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, station_reports, times, units, variables
from xdef._conventions.places import STATION, Stations
from xdef._core.errors import InputError, listing, warn
from xdef._io.station_columns import (
    DAY,
    TIME_ROLES,
    Column,
    by_role,
    interpret,
    service_of,
)
from xdef._io.station_places import list_stations, locate_rows
from xdef._io.station_services import Service
from xdef._io.station_times import LocalTimes, read_times
from xdef._io.text_tables import Table

_TRACE = r"t|tr|trace|spur|< ?0?[.,]\d+"  # precipitation that is too little to measure
_COMPASS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_COMPASS_DEGREES = {point: f"{22.5 * index:g}" for index, point in enumerate(_COMPASS.split())}
_NO_DIRECTION = ("vrb", "var", "variable", "calm")


@dataclass(frozen=True)
class ReadingOptions:
    """The arguments of `open_stations`, checked, and what a forecast needs of the stations.

    Attributes:
        columns: The user's name for a column, mapped to xdef's.
        places: A table of positions, with a column of text for each way to identify a station.
        timezone: The zone of times that state none.
        missing: Numbers and texts that mark a gap.
        tolerance: How far a report may be from the time that it is used for.
        needed: The names of a forecast's variables, or None to read every column.
    """

    columns: Mapping[str, str]
    places: pd.DataFrame | None
    timezone: datetime.tzinfo | None
    missing: Sequence[float | str]
    tolerance: datetime.timedelta
    needed: Collection[str] | None = None

    def needs(self, column: Column) -> bool:
        if self.needed is None or column.name in self.needed:
            return True
        rows = (variables.resolve(name).variable for name in self.needed)
        return column.variable is not None and column.variable in rows


@dataclass
class LeftOut:
    """Counts the stations, rows, values and columns that reading leaves out, by reason."""

    counts: collections.Counter[tuple[str, str]] = field(default_factory=collections.Counter)
    names: dict[tuple[str, str], dict[str, None]] = field(default_factory=dict)
    doubtful: set[tuple[str, str]] = field(default_factory=set)

    def count(self, count: int, kind: str, reason: str, doubtful: bool = True) -> None:
        """Add ``count`` things of a ``kind``. Only ``doubtful`` losses are worth a warning."""
        if count:
            self.counts[kind, reason] += int(count)
            self.doubtful |= {(kind, reason)} if doubtful else set()

    def name(self, names: Collection[str], kind: str, reason: str, doubtful: bool = True) -> None:
        """Add stations or columns by name. Each counts once, however many tables have it."""
        known = self.names.setdefault((kind, reason), {})
        self.count(len(set(names) - known.keys()), kind, reason, doubtful)
        known |= dict.fromkeys(names)

    def describe(self, only_doubtful: bool = False) -> str:
        """Return text such as "2 stations (A, B): no position; 1 row: no time"."""
        parts = []
        for key, count in self.counts.items():
            if key in self.doubtful or not only_doubtful:
                (kind, reason), names = key, self.names.get(key)
                which = f" ({listing(names, 6)})" if names else ""
                parts.append(f"{count:,} {kind}{'s' * (count != 1)}{which}: {reason}")
        return "; ".join(parts)


class ReportCollector:
    """Gathers the reports of each variable from several tables."""

    def __init__(self, options: ReadingOptions) -> None:
        self.options, self.left_out = options, LeftOut()
        self.unrecognised: dict[str, None] = {}  # the titles of columns that might be weather
        self._rows: list[pd.DataFrame] = []  # the station and the position of each row
        self._row_count = 0
        self._reports: dict[str, list[tuple[Column, pd.DataFrame]]] = {}
        self._cautions: dict[str, None] = {}
        self._is_published = False

    def add(self, table: Table) -> None:
        """Read one table."""
        if table.cells.empty:
            self.left_out.name([table.name], "table", "no row below the header")
            return
        service = service_of(table.header)
        self._is_published |= service is not None
        columns = self._interpret(table, service)
        roles = by_role(columns)
        local = read_times(table, [c for c in columns if c.is_role], roles.get("timezone"))
        self.left_out.count(local.written.isna().sum(), "row", "no time")
        if local.written.isna().any():  # such a row may hold anything, such as the columns' sums
            timed = local.written.notna()
            table.cells = table.cells[timed]
            local = replace(local, written=local.written[timed], zones=local.zones[timed])
            if table.cells.empty:
                return
        rows = locate_rows(table, roles, self.options.places)
        local = self._with_zones_of_places(local, rows, service)
        utc = local.to_utc(rows[STATION], self.options.timezone)
        reason = "a local time that daylight saving skips or repeats"
        self.left_out.count(utc.isna().sum(), "row", reason)

        self._add_values(table, columns, service, local, utc, rows[STATION])
        self._rows.append(rows)

    def _add_values(
        self,
        table: Table,
        columns: Sequence[Column],
        service: Service | None,
        local: LocalTimes,
        utc: pd.Series,
        stations: pd.Series,
    ) -> None:
        """Keep the reports in each column. Their rows are numbered through all the tables."""
        ends: dict[datetime.timedelta | None, pd.Series] = {None: utc}
        row = self._row_count + np.arange(len(utc))
        self._row_count += len(utc)
        found: dict[Column, pd.DataFrame] = {}
        roles = by_role(columns)
        since_start = cache(partial(self._since_start, table, roles, local, utc, stations))
        is_daily = _is_daily(columns, local, service)
        for column in self._choose(table, columns):
            column = self._with_interval_end(column, local, is_daily)
            if column.ending is not None and column.ending not in ends:
                days = replace(local, written=local.written.dt.normalize())
                ends[column.ending] = days.to_utc(stations, self.options.timezone, column.ending)
            try:
                values = self._values(table, column, is_published=service is not None)
                hours = _hours(table, column, roles.get("period"), since_start)
            except InputError as error:
                self._reject(column, error)
                continue
            reports = {"time": ends[column.ending], "row": row, "value": values, "hours": hours}
            found[column] = pd.DataFrame(reports)
        # A calm has no direction. Services write 0 for it, which would count as north.
        speed = next(
            (each["value"] for column, each in found.items() if column.name == "si10"), None
        )
        for column, frame in found.items():
            is_direction = speed is not None and column.name == "wdir10"
            frame = frame[speed != 0] if is_direction else frame
            self._reports.setdefault(column.name, []).append((column, frame))

    def _since_start(
        self,
        table: Table,
        roles: Mapping[str, Column],
        ends: LocalTimes,
        utc: pd.Series,
        stations: pd.Series,
    ) -> pd.Series | float:
        """Return the hours of each interval, or NaN unless the table has its start and its end."""
        # Beside a plain time, a start may be that of the station's record.
        if "start" not in roles or not (ends.is_end or roles["start"].rank == 0):
            return np.nan
        start = read_times(table, [replace(roles["start"], name="time")], roles.get("timezone"))
        start = replace(start, zones=start.zones.where(start.zones != "", ends.zones))
        hours = (utc - start.to_utc(stations, self.options.timezone)) / times.HOUR
        table.refuse(roles["start"].position, hours <= 0, "is not before the end of its interval")
        return hours

    def _interpret(self, table: Table, service: Service | None) -> list[Column]:
        """Find the meaning of each column, after bringing the table to one column a variable."""
        options = self.options
        if service and service.prepare:
            service.prepare(table)
        roles = by_role(interpret(table.header, options.columns, service))
        if {"variable", "value"} <= roles.keys():
            _spread_variables(table, roles)
        columns = interpret(table.header, options.columns, service, options.needed or ())
        return _with_row_of_units(table, columns, options, service)

    def _with_zones_of_places(
        self, local: LocalTimes, rows: pd.DataFrame, service: Service | None
    ) -> LocalTimes:
        """Use the zones in the table of places for local times, and note any zone in doubt."""
        if self.options.timezone is not None:
            return local
        if civil := local.civil_zone():
            self._caution(
                f"The times are in {local.zones.iloc[0]}, which is taken as one offset from UTC "
                f"all year. If they follow daylight saving, pass timezone={civil!r}, and if not, "
                "timezone= with that offset."
            )
        if (
            service is None
            and (local.zones == "").any()
            and not rows["zone"].isin(["", "UTC"]).all()
        ):
            self._caution(
                "The table of places has time zones, but the times do not say that they are local, "
                "so they are taken as UTC. Pass timezone='UTC' if they are, and otherwise "
                "columns={...: 'time (local)'}."
            )
        is_local = local.zones.str.lower().isin(["local", "local time"]) & (rows["zone"] != "")
        return replace(local, zones=rows["zone"].where(is_local, local.zones))

    def _choose(self, table: Table, columns: Sequence[Column]) -> list[Column]:
        """Return the columns to read, and account for the others."""
        chosen: dict[object, Column] = {}
        for column in sorted(columns, key=lambda each: (bool(each.left_out), each.rank)):
            if column.is_role or (column.is_metadata and column.rank):
                continue
            is_known = column.variable is not None or not column.rank
            level = variables.resolve(column.name).level
            key = (column.variable or column.name, level, column.statistic, column.period)
            first = chosen.get(key)
            needed = self.options.needs(column)
            if column.left_out and not is_known:
                self.left_out.name([column.title], "column", column.left_out, doubtful=False)
            elif not (is_known or table.holds_numbers(column.position)):
                self.left_out.name([column.title], "column", "not numbers", doubtful=False)
            elif not needed:
                self.left_out.name([column.title], "column", "not in the forecast", doubtful=False)
                self.unrecognised |= {} if is_known else {column.title: None}
            elif first is not None and first.title == column.title:
                del chosen[key]
                self._reject(column, InputError(f"{table.name} has two columns {column.title}."))
            elif first is not None:
                doubtful = first.rank == column.rank and first.units == column.units
                self.left_out.name([column.title], "column", f"{first.title} is read", doubtful)
            elif column.left_out:
                self.left_out.name([column.title], "column", column.left_out)
            else:
                chosen[key] = column
        return sorted(chosen.values(), key=lambda each: each.position)

    def _reject(self, column: Column, error: InputError) -> None:
        """Refuse a column that cannot be read if it is known to be used, and else leave it out."""
        if self.options.needed is not None or not column.rank:
            raise error
        reason = str(error).rstrip(".")
        self.left_out.name([column.title], "column", reason, doubtful=column.variable is not None)

    def _with_interval_end(self, column: Column, local: LocalTimes, is_daily: bool) -> Column:
        """Decide when a total or a statistic ends, where only a date is given, and say so.

        In a table of daily values each covers the day of its date, and a wind or a pressure is
        that day's mean. Any other total ends at its time, which for a bare date is 00:00.
        """
        if column.ending is not None:
            return column
        if not (column.is_total or column.statistic):
            if not (is_daily and column.variable and column.rank):
                if local.is_dates and not re.search("time|valid", local.title, re.IGNORECASE):
                    mean = {column.title: replace(column, statistic="mean").as_day_ending("24:00")}
                    self._caution(
                        f"The table has dates with no time of day, so {column.title} is taken as "
                        f"the value at 00:00. If it is the day's mean, pass columns={mean} to "
                        "open_stations."
                    )
                return column
            column = replace(column, statistic="mean")
        example = {column.title: column.as_day_ending("31:00")}
        remedy = (
            "If the day ends at another hour, such as 07:00 on the next day, pass "
            f"columns={example} to open_stations."
        )
        if is_daily:
            zone = local.zones.iloc[0] or self.options.timezone or "UTC"
            self._caution(
                f"{column.title} is taken to cover the day of its date, from 00:00 to 24:00 "
                f"{zone}. {remedy}"
            )
            return replace(column, period=column.period or DAY, ending=DAY)
        if local.is_dates:
            self._caution(
                f"The table has dates with no time of day, so {column.title} is taken to end at "
                f"00:00 of each. {remedy}"
            )
        return column

    def _caution(self, message: str) -> None:
        """Keep a warning for `finish`, so that it is given once for all tables."""
        self._cautions[message] = None

    def _values(self, table: Table, column: Column, is_published: bool) -> pd.Series:
        """Return a column's values, with NaN for gaps, codes and impossible values."""
        variable, missing = column.variable, self.options.missing
        is_rain = variable is not None and variable.name == variables.PRECIPITATION
        texts = [code for code in missing if isinstance(code, str)]
        if variable is not None and variable.direction:
            texts += _NO_DIRECTION
            _read_compass_points(table, column)
        written = table.numbers(column.position, _TRACE if is_rain else "", texts, column.units)
        codes = [code for code in missing if not isinstance(code, str)]
        if is_rain and column.divisor == 10:  # KNMI and NOAA write a trace as -1 tenth
            written = written.mask((written == -1) & (-1 not in codes), 0)
        written = station_reports.without_codes(written.mask(np.isinf(written)), codes)
        values = written / column.divisor
        if variable is None or (limits := station_reports.physical_limits(variable)) is None:
            return values
        # A rate is held to the limits of the total that it gives in an hour.
        scale, offset = units.conversion(
            column.title, column.units, variable.units, variable.bridge, 3600
        )
        standard = (values * scale + offset).round(9)
        is_code = station_reports.is_missing_code(written, standard, variable)
        for code, count in written[is_code].value_counts().items():
            reason = f"{code:g} under {column.title} is a code for a missing value"
            self.left_out.count(count, "value", reason, doubtful=not is_published)
        impossible = values.notna() & ~is_code & ~standard.between(*limits)
        # Dry days and calms are 0 in any units, so they say nothing of whether those are right.
        informative = values.notna() & ~is_code & (values != 0)
        if 2 * (impossible & (values > 0 if is_rain else True)).sum() > informative.sum():
            raise InputError(
                f"{column.title} in {table.name} holds values such as "
                f"{values[impossible].iloc[0]:g} {column.units or variable.units}, which no "
                "weather has. Check its units, and state them in its title or in columns=."
            )
        reason = f"no weather has such a value of {column.title}, so it is taken as missing"
        self.left_out.count(impossible.sum(), "value", reason)
        suspect = written[station_reports.is_nines(written) & ~is_code & ~impossible]
        if len(suspect) and variable.short in ("tp", "si10", "fg10") and suspect.iloc[0] != 99:
            self._caution(
                f"{column.title} holds {suspect.iloc[0]:g}, which is read as weather. If it is a "
                f"code for a missing value, pass missing=[{suspect.iloc[0]:g}] to open_stations."
            )
        return values.mask(is_code | impossible)

    def finish(self) -> xr.Dataset:
        """Return the Dataset, and warn of what was left out or is in doubt."""
        if not self._rows:
            raise InputError(f"There is no report to read: {self.left_out.describe()}.")
        station_of_row, stations = self._stations()
        arrays = []
        for name, parts in self._reports.items():
            try:
                column, reports = self._join(parts, station_of_row, stations)
            except InputError as error:
                self._reject(parts[0][0], error)
                continue
            attrs = column.attrs
            has_intervals = intervals.method_of(name, attrs) != "point"
            moved = station_reports.move_to_hours(reports, has_intervals, self.options.tolerance)
            reason = f"another report of {name} is nearer to the hour, or is the routine one"
            self.left_out.count(len(reports) - len(moved), "value", reason, doubtful=False)
            if len(moved):
                arrays.append(station_reports.to_array(moved, len(stations.names), name, attrs))
        if not arrays:
            wanted = f" of {listing(self.options.needed)}" if self.options.needed else ""
            raise InputError(
                f"The stations have no values{wanted}. Left out: "
                f"{self.left_out.describe() or 'nothing'}. To say what a column holds, use "
                "xdef.open_stations(..., columns={'TT': 't2m (degC)'})."
            )
        for caution in self._cautions:
            warn(caution)
        if doubtful := self.left_out.describe(only_doubtful=True):
            warn(f"Left out of the station reports: {doubtful}.")
        ds = xr.merge(arrays, join="outer", compat="no_conflicts").assign_coords(stations.coords)
        ds.attrs = {"left_out": text} if (text := self.left_out.describe()) else {}
        return ds

    def _stations(self) -> tuple[np.ndarray, Stations]:
        """Return the number of each row's station, or -1 if it is left out, and the stations."""
        names, places = list_stations(pd.concat(self._rows, ignore_index=True))
        moving = places.index[places["moves"]]
        if len(moving) and not self._is_published:
            raise InputError(
                f"Station {moving[0]} has more than one position. Give each place a name of its "
                "own, or give the one position in xdef.open_stations(..., stations=...)."
            )
        self.left_out.name(moving, STATION, "more than one position, so give one in stations=")
        self.left_out.name(places.index[places.isna().any(axis=1)], STATION, "no position")
        if (places := places.drop(moving).dropna()).empty:
            raise InputError(f"No station has a position. Left out: {self.left_out.describe()}.")
        north, east = places["latitude"].to_numpy(), places["longitude"].to_numpy()
        return places.index.get_indexer(names), Stations.of(north, east, places.index.to_numpy(str))

    def _join(
        self,
        parts: list[tuple[Column, pd.DataFrame]],
        station_of_row: np.ndarray,
        stations: Stations,
    ) -> tuple[Column, pd.DataFrame]:
        """Join the columns of one variable, in the units of the first, with one value a time."""
        first = min((column for column, _ in parts), key=lambda column: bool(column.statistic))
        frames = []
        for column, reports in parts:
            if column.statistic != first.statistic:
                self.left_out.name([column.title], "column", f"{first.title} is read")
                continue
            reports = reports.assign(station=station_of_row[reports["row"]])
            if column.units != first.units:
                reports["value"] = _converted(reports["value"], column, first)
            frames.append(reports.dropna(subset=["time", "value"]))
        reports = pd.concat(frames, ignore_index=True).drop(columns="row")
        reports = reports[reports["station"] >= 0]
        key = ["station", "time", "hours"]
        repeated = reports[reports.duplicated(key, keep=False)].groupby(key, dropna=False)["value"]
        low, high = repeated.transform("min"), repeated.transform("max")
        disagree = reports.loc[low.index[~np.isclose(low, high, rtol=1e-6, atol=0)]]
        if len(disagree) and not self._is_published:
            station, time = stations.names[disagree["station"].iloc[0]], disagree["time"].iloc[0]
            raise InputError(
                f"Station {station} has rows that disagree on {first.title} at {time}. Keep one "
                "of them. If the times are local, name their zone with timezone=."
            )
        self.left_out.count(len(disagree), "value", f"rows disagree on {first.title} at one time")
        # Of totals that end together, six hours is a forecast's usual step, and short ones add up.
        order = reports["hours"].replace(6, 0).drop(disagree.index).sort_values(kind="stable")
        return first, reports.loc[order.index].drop_duplicates(["station", "time"])


def _read_compass_points(table: Table, column: Column) -> None:
    """Write directions such as NNW in degrees. A column in other units is left as it is."""
    degrees = table.texts(column.position).str.lower().map(_COMPASS_DEGREES)
    if degrees.notna().any() and column.divisor == 1 and units.full_turn(column.units) == 360:
        table.cells[column.position] = degrees.fillna(table.texts(column.position))


def _spread_variables(table: Table, roles: Mapping[str, Column]) -> None:
    """Add a column for each variable, to a table that has one row for each value."""
    titles = table.texts(roles["variable"].position)
    if "units" in roles:
        titles = titles + " (" + table.texts(roles["units"].position) + ")"
    for title in titles.unique():
        table.add_column(title, table.cells[roles["value"].position].where(titles == title))


def _with_row_of_units(
    table: Table, columns: list[Column], options: ReadingOptions, service: Service | None
) -> list[Column]:
    """If the first row gives units and no time, remove it and add the units to the titles."""
    if len(table.cells) < 2:
        return columns
    first = ["" if pd.isna(cell) else str(cell) for cell in table.cells.iloc[0]]
    when = [first[c.position] for c in columns if c.is_role and c.name in (*TIME_ROLES, "latitude")]
    if any(re.search(r"\d", re.sub(r"(UTC|GMT) ?[+-][\d:]+", "", cell)) for cell in when):
        return columns
    table.cells = table.cells.iloc[1:]
    for position, cell in enumerate(first):
        note = re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).strip("- ")
        if note and table.header[position] and table.header[position][-1] not in ")]":
            table.header[position] += f" ({note})"
    return interpret(table.header, options.columns, service, options.needed or ())


def _is_daily(columns: Sequence[Column], local: LocalTimes, service: Service | None) -> bool:
    """Return whether a table has a row for each day, with values such as that day's maximum."""
    written = local.written.dropna()
    if (written != written.dt.normalize()).any():
        return False
    statistics = [column for column in columns if column.statistic]
    if service is not None or local.is_dates:
        return bool(statistics) or (service is not None and service.daily)
    # A title such as "tmax" implies a day. "max 24h" at the time 00:00 ends then, as any does.
    return any(column.period is None for column in statistics)


def _hours(
    table: Table,
    column: Column,
    periods: Column | None,
    since_start: Callable[[], pd.Series | float],
) -> pd.Series | float:
    """Return the length of each value's interval, from its title, its period or its start."""
    if column.period is not None:
        return column.period / times.HOUR
    if not (column.is_total or column.statistic):
        return np.nan
    if periods is None:
        return since_start()
    if table.holds_numbers(periods.position):
        scale, _ = units.conversion(periods.title, periods.units, "hour")
        hours = table.numbers(periods.position) * scale
    else:
        texts = table.texts(periods.position)
        hours = texts.map(
            {x: times.duration(x, periods.title) / times.HOUR for x in set(texts) if x}
        )
    return hours.where(hours > 0).astype(float)


def _converted(values: pd.Series, column: Column, target: Column) -> pd.Series:
    """Convert one table's column to the units that another table has for the same variable."""
    default, bridge = (
        (target.variable.units, target.variable.bridge) if target.variable else ("", "")
    )
    source, goal = column.units or default, target.units or default
    if not (source and goal):
        raise InputError(f"The files give {target.name} in different units.")
    scale, offset = units.conversion(column.title, source, goal, bridge)
    return values * scale + offset
