"""Works out what each column of a table of station reports holds.

A column either has a *role*, such as the station's name or the hour, or holds a variable. Its
meaning comes from the first of these that knows it:

1. the user's ``columns=``;
2. the layout of a weather service, which is recognised by the titles in the header;
3. the title itself: a name in xdef's table of variables, or one that stations commonly use.

All three are written as a title is: ``NAME (UNITS, STATISTIC PERIOD ending HH:MM)``, where all but
the name may be left out. Examples are ``t2m (0.1 degC)``, ``tp (mm, 6h)`` and
``t2m (degF, max 24h ending 24:00)``. Units are never guessed from the values.
"""

import datetime
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from xdef._conventions import times, units, variables
from xdef._conventions.variables import Variable
from xdef._core.errors import InputError
from xdef._io.station_services import SERVICES, Service
from xdef._io.time_zones import split_zone_from_name

# The names of each role, after `normalise`.
_ROLES = {
    "latitude": r"(station_)?lat(itude)?(_deg(rees)?|_dd|_n)?|geo_?(gr_)?breite",
    "longitude": r"(station_)?lon(g|gitude)?(_deg(rees)?|_dd|_e)?|lng|geo_?(gr_)?laenge",
    "time": r"(valid|obs?|observation|report|reference)?_?(date)?_?time(stamp)?|valid|date|datum|"
    r"zeit|uhrzeit|mess_datum|yyyymmdd(hh(mm)?)?|time_hour|observed(_at)?",
    "start": r"((period|interval|ob)_)?(start|begin)(_?(date)?_?(time)?)|time_start|(valid_)?from",
    "end": r"((period|interval|ob)_)?end(_?(date)?_?(time)?)|time_end|(valid_)?(to|until)",
    "epoch": r"epoch|unix_?time(stamp)?",
    "year": r"year|yr|yy|yyyy|jahr",
    "month": r"month|mon?|monat",
    "day": r"day|dy|tag",
    "day_of_year": r"doy|day_of_year",
    "hour": r"hour|hr|hh|hhmm|stunde",
    "minute": r"minutes?|mi|mn",
    "timezone": r"time_?zone|tz|utc_offset",
    "period": r"(accumulation_|precip(itation)?_|tp_|rain_)?period(_h|_hours)?|tp_hours|"
    r"period_over_which_rainfall_was_measured",
    "station": r"(stations?|stn|site|wmo|climate)_?(id|code|number|no|nr)?|id|stid|icao|usaf|"
    r"location_id",
    "name": r"(stations?_?|site_)?name|city|location|place",
    "variable": r"variable|parameter|element",
    "value": r"value",
    "units": r"units?",
    "level": r"level|plev|pressure_level",
}
TIME_ROLES = ("time", "end", "epoch", "year", "month", "day", "day_of_year", "hour", "minute")
_NEXT_DATE_PART = {
    ("year", "mm"): "month",
    ("month", "dd"): "day",
    ("hour", "mm"): "minute",
    ("hour", "min"): "minute",
}
_ZONE_IN_NAME = re.compile(r"(?:(utc|gmt|local|lst)_)?(.*?)(?:_(utc|gmt|local|lst|z))?")
# Columns that describe a report, and that nobody expects to be scored.
_METADATA = re.compile(
    r"|unnamed_\d+|index|row|eor|elev(ation)?(_m)?|alt(itude)?|height|stationshoehe|wban|qn(_\d+)?|"
    r"(.*_)?(flags?|qc|quality|source|attributes)"
)

# What stations call the variables near the ground. Such a name says nothing of the units.
_STATION_NAMES = {
    "t2m": r"(air_?|dry_?bulb_?)?temp(erature|eratur)?(_2m)?|t_?air|t_2m|t|ta|tt|lufttemperatur",
    "d2m": r"dew_?point(_?temp(erature)?)?(_2m)?|dew(pt?)?|dwpt|td|taupunkt",
    "msl": r"(mean_)?sea_?level_pres(s|sure)?|pressure_msl|msl_pressure|pmsl|qff",
    "sp": r"(station|stn)_(level_)?pres(s|sure)?|qfe",
    "si10": r"wind_?(speed|spd)(_10m)?|wspd|wdsp|ws|ff",
    "r2": r"rel(ative)?_?hum(idity)?(_2m)?|rh|rhum|relh",
    "wdir10": r"wind_?(from_)?dir(ection)?(_10m)?|wdir|wddir|wd|dd",
    "tp": r"(total_)?(precip(itation)?|prcp)(_amount|_sum|_total)?|prec|ppt|rr|niederschlag",
    # Rain leaves out snow, so it counts only where the table has no other precipitation.
    "rain": r"(total_)?rain(fall)?(_amount|_sum)?",
}
_CF_NAMES = {"air_temperature", "dew_point_temperature"}  # SI by default
_DAILY_NAMES = {
    "max": r"t_?max|max(imum)?_(air_)?temp(erature)?|temp(erature)?(_2m)?_max",
    "min": r"t_?min|min(imum)?_(air_)?temp(erature)?|temp(erature)?(_2m)?_min",
    "mean": r"t_?(avg|mean)|(mean|avg)_(air_)?temp(erature)?|temp(erature)?(_2m)?_(mean|avg)",
}
_EXTREMES = {("t2m", "max"): "mx2t", ("t2m", "min"): "mn2t"}
_CELL_METHODS = {"max": "maximum", "min": "minimum", "mean": "mean"}
_EXAMPLE_UNITS = {"t2m": "degC", "d2m": "degC", "tp": "mm", "msl": "hPa", "sp": "hPa"}
_UNITS_IN_NAME = {
    "c|deg_?c|celsius": "degC",
    "f|deg_?f|fahrenheit": "degF",
    "k|kelvin": "K",
    "hpa|mb|mbar": "hPa",
    "pa": "Pa",
    "kpa": "kPa",
    "mm": "mm",
    "in|inch|inches": "inch",
    "ms|m_s|mps": "m s-1",
    "kts?|knots?": "knot",
    "kmh|km_h|kph": "km/h",
    "mph": "mph",
    "deg|degrees": "degree",
}
# A header in capitals, or with each word capitalised, spoils the case that units depend on.
_UNITS_IN_CAPITALS = {each.upper(): each for each in ("mm", "hPa", "kPa", "m/s", "km/h", "mm/h")}
_PERIOD_IN_NAME = re.compile(r"(.*?[a-z])_?(\d{1,2})_?(?:h|hr|hours?)?")

_TITLE = re.compile(r"(.*?)[\s_]*[(\[](.*)[)\]]")
_INTERVAL = re.compile(
    r"(?:^|\s*[,;/]\s*|\s+(?:in |per )?)(?:(max|min|mean|sum)\w* )?(\d+ ?(?:h|hr|hours?|min))"
    r"(?: ending (\d\d?):(\d\d))?$"
)
_SCALED_UNITS = {
    r"(?:0?[.,]1|1/10|tenths?(?: of)?(?: an?)?)\s*\*?\s*(\D.*)|(.*?)\s*(?:[*x]\s*10|/\s*10)": 10,
    r"(?:0?[.,]01|1/100|hundredths?(?: of)?(?: an?)?)\s*\*?\s*(\D.*)|(.*?)\s*[*x/]\s*100": 100,
    r"(?:10'?s?|tens)(?: of)?\s+(.*)()": 0.1,
}
DAY = 24 * times.HOUR


@dataclass(frozen=True)
class Column:
    """The meaning of one column.

    Attributes:
        position: Its position in the table.
        title: Its title there.
        name: Its role, or the name of the variable that it holds.
        is_role: Whether ``name`` is a role.
        units: The units of a variable, or the time zone of a time.
        variable: The variable's row in xdef's table, if it has one.
        divisor: What the cells are divided by to give ``units``: 10 for tenths.
        statistic: "max", "min" or "mean", where the values are that over a period.
        period: The length of each value's interval, if it is stated.
        ending: How long after the midnight that starts its date an interval ends, if it is stated.
        rank: Of two columns that hold one variable, the one of lower rank is read.
        left_out: Why the column cannot be used, if it cannot.
    """

    position: int
    title: str
    name: str
    is_role: bool = False
    units: str = ""
    variable: Variable | None = None
    divisor: float = 1
    statistic: str = ""
    period: datetime.timedelta | None = None
    ending: datetime.timedelta | None = None
    rank: int = 1
    left_out: str = ""

    @property
    def is_total(self) -> bool:
        """Whether the values are amounts that accumulate over an interval, as rain does."""
        return bool(self.variable and self.variable.accumulated) and not units.is_rate(self.units)

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes of the variable that the column becomes."""
        attrs = {"units": self.units} if self.units else {}
        if self.statistic:
            attrs["cell_methods"] = f"time: {_CELL_METHODS[self.statistic]}"
        return attrs

    def as_day_ending(self, clock: str) -> str:
        """Return the entry of ``columns`` that reads this column as daily values, for messages."""
        units = self.units if self.divisor == 1 else f"{1 / self.divisor:g} {self.units}"
        interval = f"{self.statistic} 24h ending {clock}".strip()
        return f"{self.name} ({', '.join(filter(None, (units, interval)))})"

    @property
    def is_metadata(self) -> bool:
        return bool(_METADATA.fullmatch(normalise(self.name)))


def service_of(header: Sequence[str]) -> Service | None:
    """Return the service whose layout has these titles, if there is one."""
    names = [normalise(split_title(title)[0]) for title in header]
    for service in SERVICES:
        if all(any(re.fullmatch(each, name) for name in names) for each in service.signature):
            return service
    return None


def normalise(name: str) -> str:
    """Return a name in lower case, without accents, and with underscores between its words."""
    plain = unicodedata.normalize("NFKD", name.casefold())
    return re.sub(r"\W+", "_", re.sub("[\u0300-\u036f]", "", plain)).strip("_")


def split_title(title: str) -> tuple[str, str]:
    """Split ``"t2m (degC)"`` into the name and what is in the brackets."""
    match = _TITLE.fullmatch(title.strip())
    return (match[1], match[2].strip()) if match else (title.strip(), "")


def role_of(title: str, renames: Mapping[str, str] | None = None) -> str | None:
    """Return the role of the column with this title, or None if it may hold a variable."""
    role = _as_role(0, title, *split_title(renamed(title, renames or {}) or title))
    return role.name if role else None


def renamed(title: str, renames: Mapping[str, str]) -> str | None:
    """Look up a title in the user's ``columns``, with or without its units, in any case."""
    for key in (title, split_title(title)[0]):
        if key in renames:
            return renames[key]
    folded = {key.strip().casefold(): value for key, value in renames.items()}
    return folded.get(title.casefold(), folded.get(split_title(title)[0].casefold()))


def interpret(
    header: Sequence[str],
    renames: Mapping[str, str],
    service: Service | None = None,
    own_names: Collection[str] = (),
) -> list[Column]:
    """Return the meaning of each column.

    Args:
        header: The titles.
        renames: The user's ``columns``.
        service: The service that published the table, if it is known.
        own_names: The names of the forecast's variables. One that xdef does not know is matched by
            that name alone, even if stations use it for something else.
    """
    columns = []
    is_upper_air = any(role_of(title, renames) == "level" for title in header)
    for position, title in enumerate(header):
        name, note = split_title(title)
        explicit = renamed(title, renames)
        published = service.columns.get(normalise(name)) if service else None
        if meaning := explicit or published:
            name, default_note = split_title(meaning)
            note = (default_note or note) if explicit else (note or default_note)
        if role := _as_role(position, title, name, note):
            # A bare "id" may only number the rows, so any other identifier comes first.
            columns.append(replace(role, rank=0 if explicit else 1 + (normalise(name) == "id")))
            continue
        is_own = name in own_names and variables.resolve(name).variable is None
        column = _as_variable(position, title, name, note, not (is_upper_air or is_own))
        column = column if explicit else _as_snow(column, name)
        if column.variable and column.variable.kind == "surface" and not explicit:
            column = replace(column, name=column.variable.short)  # alike in all files
        # What the user or the title leaves unsaid, the service or the original title may say.
        original = split_title(published or title)
        if meaning and (default := _as_variable(position, title, *original, True)).variable:
            column = _completed(column, default)
        is_unlisted = service is not None and not (meaning or is_own)
        if service and is_unlisted and (column.variable is None or (service.complete and not note)):
            column = Column(position, title, name, left_out=f"not read from {service.name}")
        columns.append(replace(column, rank=0) if explicit else column)
    return _with_date_parts(columns)


def by_role(columns: Sequence[Column]) -> dict[str, Column]:
    """Return the first column of each role, or the one that the user named."""
    ordered = sorted((column for column in columns if column.is_role), key=lambda c: c.rank)
    return {column.name: column for column in reversed(ordered)}


def _with_date_parts(columns: list[Column]) -> list[Column]:
    """Read MM, DD, mm and min as parts of the time where they follow the part before them."""
    for position in range(1, len(columns)):
        before, column = columns[position - 1], columns[position]
        role = _NEXT_DATE_PART.get((before.name, normalise(column.title)))
        if role and before.is_role and column.rank:
            columns[position] = Column(position, column.title, role, is_role=True)
    return columns


def _completed(column: Column, default: Column) -> Column:
    """Fill in the units and the interval of ``column`` from another reading of the same column."""
    if default.variable is not column.variable:
        return column
    if not column.units and default.units:
        column = replace(column, units=default.units, divisor=default.divisor, left_out="")
    if column.period is None:
        statistic = column.statistic or default.statistic
        column = replace(column, statistic=statistic, period=default.period, ending=default.ending)
    return column


def _as_role(position: int, title: str, name: str, note: str) -> Column | None:
    match = _ZONE_IN_NAME.fullmatch(normalise(name))
    assert match is not None
    for role, pattern in _ROLES.items():
        if re.fullmatch(pattern, normalise(name)):
            return Column(position, title, role, True, note)
        if role in (*TIME_ROLES, "start") and re.fullmatch(pattern, match[2]):
            return Column(position, title, role, True, note or match[1] or match[3])
    if normalise(name) in ("utc", "gmt"):
        return Column(position, title, "time", True, "UTC")
    name, zone = split_zone_from_name(name)
    column = _as_role(position, title, name, note or zone) if zone else None
    return column if column and column.name in (*TIME_ROLES, "start") else None


def _as_variable(position: int, title: str, name: str, note: str, station_names: bool) -> Column:
    """Read a title as a variable. With ``station_names``, names such as ``temp`` are known too."""
    column = _with_note(Column(position, title, name), note)
    variable, level = variables.resolve(name, on_pressure_levels=False)
    is_daily = any(re.fullmatch(pattern, normalise(name)) for pattern in _DAILY_NAMES.values())
    if variable is None or (variable.kind == "upper" and level is None) or is_daily:
        return _by_station_name(column) if station_names else column
    column = replace(column, variable=variable, units=column.units or variables.implied_units(name))
    if hours := variables.accumulation_hours(name):
        return replace(column, name=variable.short, period=column.period or hours * times.HOUR)
    return _as_extreme(column)


def _as_snow(column: Column, name: str) -> Column:
    """Stations measure snow as it lies, and ECMWF's variables of these names are melted water."""
    is_depth, is_fall = (normalise(name) == each for each in ("snow_depth", "snowfall"))
    is_length = bool(column.units) and units.is_convertible(column.units, "m")
    if not ((is_depth or is_fall) and is_length) or "water" in column.units:
        return column
    if is_depth and variables.is_snow_thickness(name, {"units": column.units}):
        return replace(column, variable=variables.resolve(variables.SNOW_THICKNESS).variable)
    water = {column.title: f"{'sd' if is_depth else 'sf'} ({column.units})"}
    remedy = f"If it is water, pass columns={water}" + ", and else name it sde" * is_depth
    return replace(column, left_out=f"it may be a depth of snow or of melted water. {remedy}")


def _as_extreme(column: Column) -> Column:
    """Give the highest or lowest temperature of a period the name that forecasts have for it."""
    if column.variable and (name := _EXTREMES.get((column.variable.short, column.statistic))):
        return replace(column, name=name, variable=variables.resolve(name).variable)
    for (_, statistic), name in _EXTREMES.items():
        if column.variable and column.variable.short == name:
            return replace(column, statistic=statistic)
    return column


def _by_station_name(column: Column) -> Column:
    """Recognise names such as ``temp``, ``tmax``, ``precip_6h`` and ``wind_speed_kt``."""
    name, found = normalise(column.name), column
    for pattern, implied in _UNITS_IN_NAME.items():
        if match := re.fullmatch(rf"(.+?)_(?:{pattern})", name):
            name, found = match[1], replace(found, units=found.units or implied)
            break
    for statistic, pattern in _DAILY_NAMES.items():
        if re.fullmatch(pattern, name):
            name, found = "t2m", replace(found, statistic=statistic)
    if (match := _PERIOD_IN_NAME.fullmatch(name)) and _short_name(match[1]) in ("tp", "rain"):
        name, found = match[1], replace(found, period=found.period or int(match[2]) * times.HOUR)
    if (short := _short_name(name)) is None:
        return column
    variable = variables.resolve("tp" if short == "rain" else short).variable
    assert variable is not None
    found = replace(found, name=variable.short, variable=variable, rank=2 + (short == "rain"))
    found = _as_extreme(found)
    if not found.units and (name in _CF_NAMES or short == "wdir10"):
        return replace(found, units=variable.units)
    if not found.units:
        example = f"{found.name} ({_EXAMPLE_UNITS.get(variable.short, variable.units)})"
        remedy = f"give them as in columns={{{column.title!r}: {example!r}}}"
        return replace(found, left_out=f"no units are stated, so {remedy}")
    try:
        units.conversion(name, found.units, variable.units, variable.bridge, 1)
    except InputError:  # such as "T (s)", which is the period of waves
        return column
    return found


def _short_name(name: str) -> str | None:
    """Return xdef's name for a variable near the ground that stations call ``name``."""
    for short, pattern in _STATION_NAMES.items():
        if re.fullmatch(pattern, name):
            return short
    variable = variables.resolve(name, on_pressure_levels=False).variable
    return variable.short if variable and variable.kind == "surface" else None


def _with_note(column: Column, note: str) -> Column:
    """Add what a title's brackets say: the units, their scale, and the interval."""
    if interval := _INTERVAL.search(note):
        note, hours, minutes = note[: interval.start()], interval[3], interval[4]
        column = replace(
            column,
            statistic=(interval[1] or "").replace("sum", ""),
            period=times.duration(interval[2], f"The period of {column.title}") or None,
            ending=datetime.timedelta(hours=int(hours), minutes=int(minutes)) if hours else None,
        )
    note = _UNITS_IN_CAPITALS.get(note.upper().replace(" ", ""), note)
    for pattern, divisor in _SCALED_UNITS.items():
        if match := re.fullmatch(pattern, note, re.IGNORECASE):
            return replace(column, units=match[1] or match[2], divisor=divisor)
    return replace(column, units=note)
