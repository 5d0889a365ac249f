"""The reports of one variable at stations: which values can be weather, and which time each is for.

Reports are held as a DataFrame with a row for each value:

- ``time``: when it was observed, or when its interval ends, in UTC;
- ``station``: the position of its station in a list of stations;
- ``value``;
- ``hours``: the length of its interval, or NaN if it has none or none is stated.

Stations report at their own minutes, such as 05:53 for 06:00. `move_to_hours` and `move_to_times`
give each time the nearest report within a tolerance. `to_array` makes the array over
``(time, station)`` that is scored, and `from_array` is its inverse.
"""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals
from xdef._conventions.intervals import Basis, Intervals
from xdef._conventions.places import STATION
from xdef._conventions.variables import Variable
from xdef._core.resources import require_memory

Values = TypeVar("Values", pd.Series, xr.DataArray)

_HOUR = pd.Timedelta(hours=1)
# What no single observation exceeds, in the units of the table of variables: the world's records,
# with a margin. The third number is where a run of nines, such as 999.9 mm, becomes a code.
_AIR = (178.0, 338.0, 338.0)
_LIMITS = {
    "t2m": _AIR,
    "mx2t": _AIR,
    "mn2t": _AIR,
    "d2m": (170.0, 318.0, 318.0),
    "sst": (268.0, 318.0, 318.0),
    "msl": (85e3, 110e3, 110e3),
    "sp": (30e3, 115e3, 115e3),
    "u10m": (-120.0, 120.0, 75.0),
    "v10m": (-120.0, 120.0, 75.0),
    "si10": (0.0, 120.0, 75.0),
    "fg10": (0.0, 140.0, 75.0),
    "wdir10": (-180.0, 360.0, 360.0),
    "r2": (0.0, 110.0, 110.0),
    "tp": (-1e-5, 2.0, 0.5),
}


def physical_limits(variable: Variable | None) -> tuple[float, float] | None:
    """Return the bounds of any single observation, in the variable's units, if they are known."""
    if variable is None:
        return None
    return _LIMITS[variable.short][:2] if variable.short in _LIMITS else variable.plausible


def without_codes(values: Values, codes: Sequence[float]) -> Values:
    """Replace each of ``codes`` with NaN, even where float32 has rounded it."""
    for code in codes:
        values = values.where(abs(values - code) > 1e-7 * abs(code))
    return values


def is_nines(values: pd.Series) -> pd.Series:
    """Flag the values that are written as codes for "missing" are: -99, 99.99, 999.9, 9999."""
    large = values[values.abs() >= 99].unique()
    nines = [x for x in large if set(f"{abs(x):.7g}") <= {"9", "."}]
    return values.isin(nines)


def is_missing_code(written: pd.Series, standard: pd.Series, variable: Variable) -> pd.Series:
    """Flag the runs of nines that cannot be weather. 999.9 hPa can, and 999.9 mm cannot.

    Args:
        written: The values as the table has them.
        standard: The same in the units of ``variable``.
        variable: What they are values of.
    """
    if (limits := physical_limits(variable)) is None:
        return pd.Series(False, written.index)
    high = _LIMITS[variable.short][2] if variable.short in _LIMITS else limits[1]
    # -99.9 degF is within the limits, but is far more often a code.
    negative = written.isin([-99, -99.9, -99.99]) & (variable.short in _LIMITS)
    variable_wind = (written == 990) & (variable.short == "wdir10")  # it has no one direction
    return variable_wind | (is_nines(written) & (negative | ~standard.between(limits[0], high)))


def move_to_hours(
    reports: pd.DataFrame, has_intervals: bool, tolerance: datetime.timedelta
) -> pd.DataFrame:
    """Move the report that is nearest to each whole hour onto that hour, within ``tolerance``.

    Forecasts are for whole hours, so this is most of the matching, and is done on reading. It
    keeps the time axis short, though each station reports at minutes of its own. It also lets
    hourly totals that end at 53 minutes past add up to a forecast's six hours.

    Extra reports at odd minutes, for an hour that has a nearer report, are dropped.
    """
    if has_intervals:
        reports = _without_partial_totals(reports)
    nearest = reports["time"].add(_HOUR / 2 - pd.Timedelta(1)).dt.floor("h")
    reach = _reach(reports, tolerance, has_intervals)
    if tolerance >= _HOUR / 2:
        # The nearest hour may not be a forecast time though a farther one is, so reports keep
        # their times until `move_to_times`. Only short totals move now, so that they add up.
        reach = reach.where(has_intervals & (_lengths(reports) < 6 * _HOUR), pd.Timedelta(0))
    moved = _move(reports, nearest, reach)
    if tolerance >= _HOUR / 2:
        return moved
    covered = (moved["time"] == nearest).groupby([moved["station"], nearest]).transform("any")
    # A total of unstated length is needed all the same, since the next one starts where it ends.
    is_extra = covered & (moved["time"].dt.minute % 5 != 0)
    return moved[~(is_extra & (moved["hours"].notna() | (not has_intervals)))]


def move_to_times(
    reports: pd.DataFrame,
    has_intervals: bool,
    targets: pd.DatetimeIndex,
    tolerance: datetime.timedelta,
) -> tuple[pd.DataFrame, int]:
    """Move the report that is nearest to each of the sorted ``targets`` onto it.

    Returns:
        The reports, and how often a station has none within ``tolerance`` of a target though it
        has one within an hour.
    """
    nearest = pd.Series(nearest_of(targets, pd.DatetimeIndex(reports["time"])), reports.index)
    distance = (reports["time"] - nearest).abs().groupby([reports["station"], nearest]).min()
    near_misses = int(((distance > tolerance) & (distance < _HOUR)).sum())
    return _move(reports, nearest, _reach(reports, tolerance, has_intervals)), near_misses


def nearest_of(targets: pd.DatetimeIndex, index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the nearest of the sorted ``targets`` to each time of ``index``."""
    return targets[targets.get_indexer(index, method="nearest")]


def _move(reports: pd.DataFrame, nearest: pd.Series, reach: pd.Series) -> pd.DataFrame:
    """Give each station's closest report the time ``nearest``. In a tie, the earlier wins."""
    candidates = reports.assign(target=nearest, distance=(reports["time"] - nearest).abs())
    candidates = candidates[candidates["distance"] <= reach].sort_values(["distance", "time"])
    winners = candidates.drop_duplicates(["station", "target"]).index
    return reports.assign(time=nearest.where(reports.index.isin(winners), reports["time"]))


def _reach(reports: pd.DataFrame, tolerance: datetime.timedelta, has_intervals: bool) -> pd.Series:
    """Return how far each report may move. A total must still cover most of its own interval."""
    if not has_intervals:
        return pd.Series(pd.Timedelta(tolerance), reports.index)
    half = _lengths(reports) / 2 - pd.Timedelta(seconds=1)
    return half.where(half < tolerance, tolerance)


def _lengths(reports: pd.DataFrame) -> pd.Series:
    """Return each interval's stated length, or else the usual gap between its station's times."""
    ordered = reports.sort_values("time").groupby("station")["time"]
    usual = ordered.diff().groupby(reports["station"]).transform("median")
    return pd.to_timedelta(reports["hours"], "h").fillna(usual)


def _without_partial_totals(reports: pd.DataFrame) -> pd.DataFrame:
    """Drop the hourly totals of special reports, where a station has a usual minute to report at.

    An airport's report between two routine ones gives the rain since the last routine one, so it
    covers less than the hour that its column states.
    """
    hourly = reports[reports["hours"] == 1]
    stations, minute = hourly["station"], hourly["time"].dt.minute
    count = minute.groupby([stations, minute]).transform("size")
    most = count.groupby(stations).transform("max")
    hours = hourly["time"].dt.round("h").groupby(stations).transform("nunique")
    return reports.drop(hourly.index[(2 * count <= most) & (2 * most > hours)])


def to_array(
    reports: pd.DataFrame, station_count: int, name: Hashable, attrs: Mapping[Any, Any]
) -> xr.DataArray:
    """Return the reports over ``(time, station)``, with NaN where there is none."""
    rows, index = pd.factorize(reports["time"], sort=True)
    remedy = "Read fewer stations or days at a time."
    require_memory(16 * len(index) * station_count, f"The reports of {name} need", remedy)

    def spread_out(values: Any) -> np.ndarray:
        dense = np.full((len(index), station_count), np.nan)
        dense[rows, reports["station"]] = values
        return dense

    dims, coords = ("time", STATION), {"time": index.as_unit("ns").to_numpy()}
    array = xr.DataArray(spread_out(reports["value"]), coords, dims, name, dict(attrs))
    lengths = reports["hours"].unique()
    if np.isnan(lengths).all():
        return array
    if len(lengths) == 1:
        array.attrs = intervals.with_period(attrs, datetime.timedelta(hours=lengths[0]))
        return array
    basis = np.where(reports["hours"].isna(), Basis.UNSTATED, Basis.STATED)
    each = Intervals(
        xr.Variable(dims, spread_out(reports["hours"].fillna(0))),
        xr.Variable((), 0.0),
        xr.Variable(dims, np.nan_to_num(spread_out(basis))),
    )
    return intervals.write_intervals(array, each, summarise=True)


def from_array(array: xr.DataArray) -> pd.DataFrame:
    """Return the reports in an array over ``(time, station)``."""
    array = array.transpose("time", STATION).compute()
    rows, stations = np.nonzero(array.notnull().values)
    hours = np.full(len(rows), np.nan)
    if intervals.has_intervals(array):
        each = intervals.read(array)
        stated = each.hours.where(each.basis == Basis.STATED)
        hours = stated.set_dims(array.sizes).transpose(*array.dims).values[rows, stations]
    columns = {"time": array["time"].values[rows], "station": stations, "hours": hours}
    return pd.DataFrame(columns | {"value": array.values[rows, stations]})
