"""The layouts in which weather services publish station reports.

Each `Service` gives the titles that identify its files, and what each of its columns holds. A
column's meaning is written as a title is, as `station_columns` describes: ``t2m (0.1 degC)``.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import pandas as pd

from xdef._io.text_tables import Table


@dataclass(frozen=True)
class Service:
    """The layout in which a weather service publishes its reports.

    Attributes:
        name: The name for messages.
        signature: A pattern for each title that the header must have.
        columns: The meaning of the service's titles, after `normalise`.
        complete: Whether other titles mean nothing. KNMI's ``SP`` is sunshine, and no pressure.
        daily: Whether a row's date is the day that its values cover.
        prepare: Rewrites cells that are in a code of the service's own.
    """

    name: str
    signature: tuple[str, ...]
    columns: Mapping[str, str]
    complete: bool = False
    daily: bool = False
    prepare: Callable[[Table], None] | None = None


def _decode_isd(table: Table) -> None:
    """Add plain columns for ISD's coded ones, whose cells are like "+0155,1": value, quality."""

    def parts(title: str, *wanted: int) -> list[pd.Series]:
        """Return some parts of each cell. The last is the quality code, which blanks bad values."""
        split = table.texts(table.header.index(title)).str.split(",", expand=True)
        *values, quality = (split.reindex(columns=range(5))[part] for part in wanted)
        return [value.where(~quality.isin(list("2367"))) for value in values]

    for title, meaning, missing, *wanted in (
        ("TMP", "t2m (0.1 degC)", "+9999", 0, 1),
        ("DEW", "d2m (0.1 degC)", "+9999", 0, 1),
        ("SLP", "msl (0.1 hPa)", "99999", 0, 1),
        ("WND", "wdir10 (degree)", "999", 0, 1),
        ("WND", "si10 (0.1 m s-1)", "9999", 3, 4),
    ):
        if title in table.header:
            (cells,) = parts(title, *map(int, wanted))
            table.add_column(meaning, cells.where(cells != missing))
    for title in {"AA1", "AA2", "AA3", "AA4"}.intersection(table.header):
        hours, depth = parts(title, 0, 1, 3)
        for period in sorted(set(hours.dropna()) - {"", "00", "99"}):
            table.add_column(
                f"tp (0.1 mm, {period}h)", depth[(hours == period) & (depth != "9999")]
            )


def _blank_partial_gsod_rain(table: Table) -> None:
    """Keep only whole days of precipitation. GSOD writes 0.00 for a day with no report, too."""
    if {"PRCP", "PRCP_ATTRIBUTES"} <= set(table.header):
        whole_day = table.texts(table.header.index("PRCP_ATTRIBUTES")).isin(list("DFG"))
        rain = table.header.index("PRCP")
        table.cells[rain] = table.cells[rain].where(whole_day)


def _blank_failed_ghcn_values(table: Table) -> None:
    """Blank values whose quality flag, the second of their attributes, says that a check failed."""
    for position, title in enumerate(table.header):
        if f"{title}_ATTRIBUTES" in table.header:
            flags = table.texts(table.header.index(f"{title}_ATTRIBUTES"))
            table.cells[position] = table.cells[position].mask(flags.str.match(r"[^,]*,[A-Z]"))


_UTC_DAY = "24h ending 24:00"
# fmt: off
SERVICES = (
    Service("Iowa Environmental Mesonet", ("tmp[fc]|dwp[fc]|sknt|sped|drct|p01[im]",), {
        "tmpf": "t2m (degF)", "tmpc": "t2m (degC)", "dwpf": "d2m (degF)", "dwpc": "d2m (degC)",
        "sknt": "si10 (knot)", "sped": "si10 (mph)", "drct": "wdir10 (degree)",
        "relh": "r2 (%)", "mslp": "msl (hPa)", "p01i": "tp (inch, 1h)", "p01m": "tp (mm, 1h)",
    }),
    Service("NOAA GSOD", ("date", "frshtt|temp_attributes"), {
        "temp": f"t2m (degF, mean {_UTC_DAY})", "dewp": f"d2m (degF, mean {_UTC_DAY})",
        "slp": f"msl (hPa, mean {_UTC_DAY})", "wdsp": f"si10 (knot, mean {_UTC_DAY})",
        "max": "t2m (degF, max 24h)", "min": "t2m (degF, min 24h)", "prcp": "tp (inch, 24h)",
    }, complete=True, daily=True, prepare=_blank_partial_gsod_rain),
    # It comes in tenths, in metric units or in US units, under the same titles.
    Service("NOAA GHCN-Daily", ("date", "(prcp|tmax|tmin|tavg)_attributes"), {},
            daily=True, prepare=_blank_failed_ghcn_values),
    Service("NOAA ISD", ("date", "report_type", "tmp|wnd"), {}, complete=True, prepare=_decode_isd),
    Service("Meteostat", ("temp|tavg", "dwpt|rhum|wspd", "pres|prcp|wpgt|coco"), {
        "temp": "t2m (degC)", "dwpt": "d2m (degC)", "pres": "msl (hPa)", "prcp": "tp (mm)",
        "rhum": "r2 (%)", "wspd": "si10 (km/h)", "wdir": "wdir10 (degree)",
        "tavg": "t2m (degC, mean 24h)", "tmax": "t2m (degC, max 24h)",
        "tmin": "t2m (degC, min 24h)",
    }),
    Service("NOAA NDBC", ("yy|yyyy", "wspd", "atmp"), {
        "atmp": "t2m (degC)", "dewp": "d2m (degC)", "wtmp": "sst (degC)", "wspd": "si10 (m s-1)",
        **dict.fromkeys(("wdir", "wd"), "wdir10 (degree)"),
        **dict.fromkeys(("pres", "bar"), "msl (hPa)"),
    }, complete=True),
    Service("DWD", ("stations_id", "mess_datum"), {
        **dict.fromkeys(("tt", "tt_tu", "tt_10", "tt_std"), "t2m (degC)"),
        **dict.fromkeys(("td", "td_10", "td_std"), "d2m (degC)"),
        **dict.fromkeys(("p0", "pp_10", "p_std"), "sp (hPa)"),
        **dict.fromkeys(("f", "ff", "ff_10"), "si10 (m s-1)"),
        **dict.fromkeys(("d", "dd", "dd_10"), "wdir10 (degree)"),
        **dict.fromkeys(("rsk", "rs"), "tp (mm, 24h ending 29:50)"),
        "p": "msl (hPa)", "r1": "tp (mm, 1h)", "rws_10": "tp (mm, 10min)",
        "tmk": f"t2m (degC, mean {_UTC_DAY})", "txk": f"t2m (degC, max {_UTC_DAY})",
        "tnk": f"t2m (degC, min {_UTC_DAY})",
    }, complete=True),
    Service("KNMI", ("stn", "yyyymmdd", "hh?"), {
        "h": "hour", "t": "t2m (0.1 degC)", "td": "d2m (0.1 degC)", "p": "msl (0.1 hPa)",
        "ff": "si10 (0.1 m s-1)", "dd": "wdir10 (degree)", "rh": "tp (0.1 mm, 1h)",
    }, complete=True),
    Service("KNMI", ("stn", "yyyymmdd"), {
        "tg": f"t2m (0.1 degC, mean {_UTC_DAY})", "tx": f"t2m (0.1 degC, max {_UTC_DAY})",
        "tn": f"t2m (0.1 degC, min {_UTC_DAY})", "pg": f"msl (0.1 hPa, mean {_UTC_DAY})",
        "fg": f"si10 (0.1 m s-1, mean {_UTC_DAY})", "rh": f"tp (0.1 mm, {_UTC_DAY})",
    }, complete=True),
)
# fmt: on

# NOAA's ISD-Lite files have no header, and always these twelve columns.
_ISD_LITE_ROW = re.compile(r"\d{4}( \d\d){3}( +-?\d+){8}\s*")
_ISD_LITE_HEADER = (
    "year,month,day,hour,t2m (0.1 degC),d2m (0.1 degC),msl (0.1 hPa),wdir10 (degree),"
    'si10 (0.1 m s-1),sky_flag,"tp (0.1 mm, 1h)","tp (0.1 mm, 6h)"'
)


def with_header(lines: list[str]) -> list[str]:
    """Return the lines of an ISD-Lite file as CSV with a header, and any others unchanged."""
    if lines and _ISD_LITE_ROW.fullmatch(lines[0]):
        return [_ISD_LITE_HEADER, *(",".join(line.split()) for line in lines)]
    return lines
