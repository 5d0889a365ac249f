"""`xdef.open_stations`: observations at stations, from CSV files, a DataFrame or a Dataset.

Every source becomes a Dataset over ``(time, station)``, with times in UTC. Tables are read by
`station_tables`. A Dataset that is already over times and stations keeps its variables, and
stays lazy where its times need no moving. `stations_for` is the entry for scoring, which knows what
variables and times the forecast has.
"""

import datetime
import functools
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, station_reports, times, variables
from xdef._conventions.places import STATION, is_at_stations, position_names, with_stations
from xdef._conventions.time_axis import standardise_times
from xdef._core.errors import (
    InputError,
    NotFoundError,
    finite_number,
    listed,
    listing,
    unknown,
    warn,
)
from xdef._io import cf
from xdef._io.sources import expand_glob, open_dataset
from xdef._io.station_columns import TIME_ROLES, interpret, renamed, role_of
from xdef._io.station_places import read_places
from xdef._io.station_services import with_header
from xdef._io.station_tables import ReadingOptions, ReportCollector
from xdef._io.station_times import LocalTimes
from xdef._io.text_tables import Table, read_lines
from xdef._io.time_zones import parse_zone

PathLike: TypeAlias = str | os.PathLike[str]
StationSource: TypeAlias = PathLike | Sequence[PathLike] | pd.DataFrame | xr.Dataset

_SUFFIXES = (".csv", ".tsv", ".txt", ".psv")
_DEFAULT_TOLERANCE = "15min"


def open_stations(
    source: StationSource,
    *,
    columns: Mapping[str, str] | None = None,
    stations: StationSource | None = None,
    timezone: str | datetime.tzinfo | None = None,
    missing: float | str | Sequence[float | str] = (),
    tolerance: str | datetime.timedelta | np.timedelta64 = _DEFAULT_TOLERANCE,
) -> xr.Dataset:
    """Open observations at stations, to score a forecast against.

    ``score`` and the other methods that take a truth call this with its defaults, so you need it
    only to pass an argument or to look at what is read. The layouts of the Iowa Environmental
    Mesonet, Meteostat, Open-Meteo, NOAA, DWD, KNMI and Environment Canada are recognised.

    Args:
        source: A CSV file, a glob or a list of them, a DataFrame, or a Dataset. A table has a row
            for each station and time.
        columns: What your columns hold, such as ``{"TT": "t2m (degC)", "Ort": "station"}``. Each
            value is a role (``station``, ``time``, ``latitude``, ...) or a variable. The brackets
            give the units, and may go on to give the period: ``"tp (0.1 mm, 6h)"``.
        stations: A separate table of places, with the columns ``station``, ``latitude`` and
            ``longitude``. It is a CSV file, a DataFrame or a Dataset.
        timezone: The zone of times that do not state one, such as ``"Europe/Berlin"`` or
            ``"UTC+2"``, which is two hours ahead of UTC. The default is UTC.
        missing: More numbers or texts that mark a missing value, as they are written in the table.
        tolerance: How far a report may be from a forecast's time and still be scored against it.
            Each report goes to the nearest forecast time, and the nearest report wins.

    Returns:
        A Dataset over ``(time, station)``, with the coordinates ``latitude`` and ``longitude``.
        Times are in UTC, and a total is labelled by the end of its interval. The attribute
        ``left_out`` says how many stations, rows, values and columns were left out, and why.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"Ort": ["Berlin"], "Zeit": ["2021-04-19 07:53"], "TT": [41]})
        >>> obs = xdef.open_stations(
        ...     table,
        ...     columns={"Ort": "station", "TT": "t2m (0.1 degC)"},
        ...     stations=pd.DataFrame({"station": ["Berlin"], "lat": [52.5], "lon": [13.4]}),
        ...     timezone="Europe/Berlin",
        ... )
        >>> float(obs["t2m"].sel(station="Berlin", time="2021-04-19T06:00"))
        4.1
    """
    options = _check_options(columns, stations, timezone, missing, tolerance)
    ds, _ = _open(source, options)
    return cf.with_metadata(ds, ds.attrs.get("title", "Station reports"))


def holds_station_reports(source: object) -> bool:
    """Return whether ``source`` is CSV files, a DataFrame, or a Dataset made from such a table."""
    if isinstance(source, xr.Dataset):
        return bool(position_names(source)) and _is_table_like(source)
    items = source if isinstance(source, list | tuple) else [source]
    return bool(items) and all(isinstance(x, pd.DataFrame) or _is_table_path(x) for x in items)


def stations_for(source: StationSource, names: Collection[str], targets: pd.Index) -> xr.Dataset:
    """Open stations as the truth for a forecast.

    Only the columns that the forecast needs are read, so no other column can cause a refusal.

    Args:
        source: Anything that `open_stations` takes, or its result.
        names: The forecast's variables, and those that they are derived from.
        targets: The times that will be read. Each gets the nearest report within the tolerance.
    """
    attrs = source.attrs if isinstance(source, xr.Dataset) else {}
    options = _check_options(None, None, None, (), attrs.get("tolerance", _DEFAULT_TOLERANCE))
    ds, unrecognised = _open(source, replace(options, needed=list(names)))
    observed = {variables.resolve(str(name)).variable or name for name in ds}
    unobserved = [n for n in names if (variables.resolve(n).variable or n) not in observed]
    if unrecognised and unobserved:
        warn(
            f"The stations' {listing(unrecognised)} is not recognised as a variable, and is not "
            f"scored. If it is one of {listing(unobserved)}, say so as in "
            f"xdef.open_stations(..., columns={{{unrecognised[0]!r}: 'NAME (UNITS)'}})."
        )
    if not (isinstance(targets, pd.DatetimeIndex) and _has_dates(ds)):
        return ds
    return _moved_to_times(ds, targets.unique().sort_values().as_unit("ns"), options.tolerance)


def _check_options(
    columns: Any, stations: Any, timezone: Any, missing: Any, tolerance: Any
) -> ReadingOptions:
    columns = {} if columns is None else columns
    if not (isinstance(columns, Mapping) and all(isinstance(x, str) for x in columns.values())):
        raise InputError(
            f"columns must map your names to xdef's, as {{'TT': 't2m (degC)'}} does, not be "
            f"{columns!r:.60}."
        )
    renames = {str(title): meaning for title, meaning in columns.items()}
    zone = None if timezone is None else parse_zone(timezone)
    if timezone is not None and zone is None:
        raise InputError(
            f"timezone must be a name such as 'Europe/Berlin' or an offset such as 'UTC+2', not "
            f"{timezone!r}."
        )
    codes = [_missing_code(code) for code in ([] if missing is None else listed(missing))]
    if (reach := times.duration(tolerance, "tolerance")) < datetime.timedelta(0):
        raise InputError(f"tolerance must not be negative, and is {tolerance!r}.")
    places = None
    if stations is not None:
        tables = _tables(stations, renames, ("latitude",), "the table of places")
        places = pd.concat([read_places(table, renames) for table in tables], ignore_index=True)
    return ReadingOptions(renames, places, zone, codes, reach)


def _missing_code(code: Any) -> float | str:
    """Return a code as a number where it is one, since "-99.90" is -99.9 too."""
    try:
        return float(code)
    except (TypeError, ValueError):
        return code if isinstance(code, str) else finite_number("Each entry of missing", code)


def _open(source: Any, options: ReadingOptions) -> tuple[xr.Dataset, list[str]]:
    """Return the Dataset, and the titles of the unused columns that xdef does not recognise."""
    if isinstance(source, xr.DataArray) and source.name is not None:
        source = source.to_dataset()
    if isinstance(source, str | os.PathLike) and _is_dataset_path(source):
        source = open_dataset(source)
    if isinstance(source, xr.Dataset) and options.places is None:
        ds = _with_roles_renamed(source, options.columns)
        if is_at_stations(ds) and not _is_table_like(ds):
            return _from_dataset(ds, options)
        if position_names(ds) and not _is_table_like(ds):
            raise InputError("The Dataset is on a grid, and not at stations. Pass it as it is.")
    collector, titles = ReportCollector(options), []
    for table in _tables(source, options.columns, TIME_ROLES, "the table"):
        titles += table.header
        collector.add(table)
    _require_columns_exist(options, titles)
    ds = collector.finish()
    return _described(ds, options), list(collector.unrecognised)


def _described(ds: xr.Dataset, options: ReadingOptions) -> xr.Dataset:
    return ds.assign_attrs(tolerance=f"{options.tolerance / datetime.timedelta(minutes=1):g}min")


def _require_columns_exist(options: ReadingOptions, titles: Sequence[str]) -> None:
    """Refuse a misspelt key of ``columns``. One that names a role may be for the places."""
    for key, meaning in options.columns.items():
        is_for_places = options.places is not None and role_of(meaning)
        if not is_for_places and not any(renamed(title, {key: meaning}) for title in titles):
            raise unknown("column", key, dict.fromkeys(titles))


def _is_table_path(item: object) -> bool:
    is_path = isinstance(item, str | os.PathLike)
    return is_path and str(item).lower().removesuffix(".gz").endswith(_SUFFIXES)


def _is_dataset_path(path: PathLike) -> bool:
    return Path(path).suffix.lower() in (".nc", ".nc4", ".cdf", ".zarr")


def _tables(
    source: Any, renames: Mapping[str, str], required: Collection[str], name: str
) -> Iterator[Table]:
    """Yield each table of a source. Its header must have a column with a ``required`` role."""

    def rate_header(cells: Sequence[str]) -> int:
        if not any(role_of(cell, renames) in required for cell in cells):
            return 0
        return sum(each.is_role or each.variable is not None for each in interpret(cells, renames))

    items = source if isinstance(source, list | tuple) else [source]
    if not items:
        raise InputError("The list of station files is empty.")
    for item in items:
        if isinstance(item, xr.Dataset):
            item = _as_frame(item)
        if isinstance(item, pd.DataFrame):
            yield Table.from_frame(item, name)
            continue
        for path in _paths(item):
            table = Table.from_lines(str(path), with_header(read_lines(path)), rate_header)
            if table is None:
                needs = (
                    "latitude and longitude" if "latitude" in required else "time and the variables"
                )
                raise InputError(
                    f"{path} needs a header that names its columns, with {needs}, separated by "
                    "commas, semicolons or tabs. If it has other names for them, map those with "
                    "xdef.open_stations(..., columns=...)."
                )
            yield table


def _paths(item: object) -> list[Path]:
    """Return the files of a path or a glob."""
    if not isinstance(item, str | os.PathLike):
        raise InputError(
            f"Stations must be CSV files, a DataFrame or a Dataset, not {type(item).__name__}."
        )
    if "://" in str(item):
        raise InputError(f"{item} is a URL. Download it, or pass pandas.read_csv of it.")
    path = Path(item).expanduser()
    if path.is_dir():
        files = sorted(file for file in path.glob("[!.]*") if _is_table_path(file))
    else:
        files = (
            [path]
            if path.exists() or not set(str(path)) & set("*?[")
            else sorted(expand_glob(path))
        )
    if not files:
        raise NotFoundError(f"{path} holds or matches no table of stations.")
    return files


def _is_table_like(ds: xr.Dataset) -> bool:
    """Return whether each time has a position of its own, as after `DataFrame.to_xarray`."""
    if "latitude" not in (names := position_names(ds)):
        return False
    latitude = ds[names["latitude"]]
    time_dims = [
        set(variable.dims)
        for name, variable in ds.variables.items()
        # A station's end date is metadata: it says when the station closed.
        if variable.ndim and role_of(str(name)) in set(TIME_ROLES) - {"end"}
    ]
    return any(dims <= set(latitude.dims) for dims in time_dims) and latitude.ndim <= 2


def _as_frame(ds: xr.Dataset) -> pd.DataFrame:
    """Return a Dataset as a table, with each variable's units and period in its title."""
    titles = {}
    for name in {*ds.data_vars, *position_names(ds).values()}:
        array = ds[name]
        notes = [str(array.attrs.get("units", ""))]
        if period := intervals.period_of(name, array.attrs):
            notes.append(f"{period // datetime.timedelta(minutes=1)}min")
        if any(notes):
            titles[name] = f"{name} ({', '.join(notes)})"
    frame = (ds if ds.dims else ds.expand_dims("row")).to_dataframe()
    return frame.dropna(how="all", subset=list(ds) or None).rename(columns=titles)


def _with_roles_renamed(ds: xr.Dataset, renames: Mapping[str, str]) -> xr.Dataset:
    names = {name: role_of(str(name), renames) for name in {*ds.variables, *ds.dims}}
    return ds.rename({n: role for n, role in names.items() if role and renamed(str(n), renames)})


def _from_dataset(ds: xr.Dataset, options: ReadingOptions) -> tuple[xr.Dataset, list[str]]:
    """Apply the options to a Dataset that is already over times and stations."""
    variables_only = {key: to for key, to in options.columns.items() if not role_of(to)}
    _require_columns_exist(replace(options, columns=variables_only), list(map(str, ds.variables)))
    ds, unrecognised = with_stations(ds), []
    codes = [code for code in options.missing if not isinstance(code, str)]
    for name in [name for name in ds if ds[name].dtype.kind in "iuf" and STATION in ds[name].dims]:
        array, stated = ds[name], str(ds[name].attrs.get("units", ""))
        array = station_reports.without_codes(array, codes)
        title = f"{name} ({stated})" if stated else str(name)
        (column,) = interpret([title], options.columns, None, options.needed or ())
        is_known = variables.resolve(str(name), array.attrs).variable is not None
        is_alias = column.rank > 1 and not column.left_out and column.name not in ds
        # With a level or a height, "temperature" is not the temperature near the ground.
        is_plain = array.ndim <= 2 and all(coord.ndim for coord in array.coords.values())
        if not column.rank or (is_alias and is_plain):
            attrs = array.attrs | column.attrs
            attrs = intervals.with_period(attrs, column.period) if column.period else attrs
            array = array / column.divisor if column.divisor != 1 else array
            ds, name, array = ds.drop_vars([name]), column.name, array.assign_attrs(attrs)
        elif not (is_known or column.is_role or column.is_metadata or options.needs(column)):
            unrecognised += [str(name)] if "time" in array.dims else []
        ds = ds.assign({name: array})
    if options.timezone is not None:
        ds = _in_utc(ds, options.timezone)
    ds = standardise_times(ds)
    if _has_dates(ds) and "tolerance" not in ds.attrs:
        index = ds.indexes["time"]
        if (index != index.floor("h")).any():
            move = functools.partial(station_reports.move_to_hours, tolerance=options.tolerance)
            ds = _with_reports(ds, move)
    return _described(ds, options), unrecognised


def _in_utc(ds: xr.Dataset, timezone: datetime.tzinfo) -> xr.Dataset:
    if not _has_dates(ds):
        raise InputError("timezone needs a Dataset with a dimension time, in the usual calendar.")
    written = pd.Series(ds["time"].values)
    nothing = pd.Series("", written.index)
    utc = LocalTimes(written, nothing).to_utc(nothing, timezone)
    if unclear := int(utc.isna().sum()):
        warn(f"{unclear} local times are skipped or repeated by daylight saving, and are left out.")
    return ds.assign_coords(time=utc.to_numpy()).isel(time=utc.notna().to_numpy())


def _has_dates(ds: xr.Dataset) -> bool:
    return isinstance(ds.indexes.get("time"), pd.DatetimeIndex)


def _moved_to_times(
    ds: xr.Dataset, targets: pd.DatetimeIndex, tolerance: datetime.timedelta
) -> xr.Dataset:
    index = ds.indexes["time"]
    distance = abs(index - station_reports.nearest_of(targets, index))
    is_near = (distance <= tolerance) | (distance < times.HOUR)
    if index[is_near].isin(targets).all():
        return ds
    near_misses = []

    def move(reports: pd.DataFrame, has_intervals: bool) -> pd.DataFrame:
        moved, count = station_reports.move_to_times(reports, has_intervals, targets, tolerance)
        near_misses.append(count)
        return moved

    ds = _with_reports(ds, move)
    if count := max(near_misses, default=0):
        text = (
            f"{count:,} station report{'s' * (count > 1)}: within an hour of a forecast time, but "
            f"not within the tolerance of {ds.attrs['tolerance']}"
        )
        warn(f"Left out {text}. To score them, use xdef.open_stations(..., tolerance=...).")
        ds.attrs["left_out"] = "; ".join(filter(None, [ds.attrs.get("left_out"), text]))
    return ds


def _with_reports(
    ds: xr.Dataset, change: Callable[[pd.DataFrame, bool], pd.DataFrame]
) -> xr.Dataset:
    """Apply ``change(reports, has_intervals)`` to each variable over just times and stations."""
    arrays, replaced = [], []
    for name, array in ds.items():
        if set(array.dims) != {"time", STATION} or array.dtype.kind not in "iuf":
            continue
        has_intervals = intervals.has_intervals(array)
        if has_intervals and (intervals.read(array).after != 0).any():
            continue  # its times are not the ends of its intervals
        reports = change(station_reports.from_array(array), has_intervals)
        attrs = intervals.without_intervals(array.attrs) if has_intervals else array.attrs
        arrays.append(station_reports.to_array(reports, ds.sizes[STATION], name, attrs))
        replaced += [name, *intervals.interval_coordinates(array)]
    rest = ds.drop_vars(replaced)
    if not any("time" in array.dims for array in rest.values()):
        rest = rest.drop_dims("time")
    return xr.merge([rest, *arrays], join="outer", compat="no_conflicts").assign_attrs(ds.attrs)
