"""Converts values over one set of intervals to values over another.

Hourly totals are summed to a six-hour total, and running totals are de-accumulated, which is to
subtract two totals that share a start. Means and rates are averaged, each weighted by the length
of its interval, and the extremes of parts give that of the whole. Instants count as samples of the
time since the one before. A result is NaN unless its whole interval is covered.

`over_step` does this for analyses and observations, and `over_leads` and `over_windows` along the
leads of a forecast. All are lazy where the data is. Times and lengths are in whole seconds.
"""

import datetime
import functools
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals
from xdef._conventions.fields import Field
from xdef._conventions.interval_inference import ADVICE, HOUR, IntervalInference, in_words
from xdef._conventions.intervals import Basis, Intervals, IntervalSeries, Method, Terms
from xdef._conventions.places import STATION
from xdef._conventions.post_processing import as_vectors
from xdef._conventions.time_coordinates import seconds
from xdef._conventions.units import is_rate
from xdef._core.errors import InputError, warn

# The position and the weight of each value that goes into a result. With none, the result is NaN.
Weights = list[tuple[int, float]]
_EXTREMES = {"maximum": np.maximum, "minimum": np.minimum}
_REPEATS_IN_OBSERVATIONS = 4  # fewer long gaps in a row are missing reports, not a new schedule
_PLURALS = {
    "point": "instants",
    "sum": "totals",
    "mean": "means",
    "maximum": "maxima",
    "minimum": "minima",
    "other": "a statistic of its own",
}


def over_step(
    array: xr.DataArray,
    field: Field,
    ends: pd.Index,
    step: datetime.timedelta,
    dim: str = "time",
    method: Method | None = None,
) -> xr.DataArray:
    """Return a statistic of a variable over the ``step`` that ends at each of ``ends``.

    Totals stay totals and rates stay rates, since a conversion of units turns one into the other.
    Gridded totals that do not add up to ``step`` are scaled as a steady rate, with a warning.

    Args:
        array: The variable, with the coordinates of its intervals.
        field: One of its fields.
        ends: Dates, or durations for leads. They need not be among the variable's own.
        step: The length of the intervals of the result.
        dim: The dimension of times or leads.
        method: The statistic to make. By default it is the variable's own.
    """
    statistic = _Statistic.of(field, method)
    span, end_times = round(step.total_seconds()), seconds(ends).tolist()
    may_scale = statistic.is_total and STATION not in array.dims

    def convert(part: xr.DataArray, stated: Intervals) -> xr.Variable:
        stamps = seconds(part[dim].values)
        series, guessed = statistic.series(part, stated, dim, stamps, max(end_times), span)
        weights = [statistic.weights(series, end, span) for end in end_times]
        unfit: set[int] = set()
        for index, end in enumerate(end_times):
            if not weights[index] and (nearest := _nearest(series, stamps, end, span)):
                unfit.add(nearest[0])
                weights[index] = statistic.scaled(series, *nearest, span) if may_scale else []
            elif not (weights[index] or may_scale) and series.is_within_an_interval(end):
                unfit.add(int(series.lengths[np.searchsorted(series.ends, end)]))
        if unfit and not may_scale:
            _warn_of_unfit(part.name, statistic, unfit, span)
        elif unfit and not (statistic.source == "mean" and guessed):
            over = f"{min(unfit) / HOUR:g}" + f" to {max(unfit) / HOUR:g}" * (len(unfit) > 1)
            warn(
                f"{part.name} holds {over} h {_PLURALS[statistic.source]}, which cannot be summed "
                f"to {span / HOUR:g} h ones, so they are scaled as a steady rate. {ADVICE}"
            )
        _warn_of_sampling(part.name, statistic, weights, span)
        return statistic.combine(part.variable, dim, weights)

    stated = statistic.intervals_of(array)
    if dim == "time" and STATION in array.dims:
        return xr.DataArray(_by_station(array, stated, statistic, convert))
    return xr.DataArray(_by_series(array, stated, dim, convert))


def _nearest(
    series: IntervalSeries, stamps: np.ndarray, end: int, span: int
) -> tuple[int, Terms] | None:
    """Return the length and the terms of the interval that is nearest to one that cannot be made.

    The result is None if it would have been made but for a gap in the data.
    """
    found = series.shortest_ending_at(end)
    if found is None:
        # Daily data may be stamped at noon, beside states that are means of the same day.
        covers = (stamps[series.positions] == end) & (series.ends - series.lengths <= end - span)
        same_stamp = series.take(covers & (series.ends > end))
        if not same_stamp.ends.size:
            return None
        found = int(same_stamp.lengths[0]), [(int(same_stamp.positions[0]), 1)]
    length = found[0]
    is_gap = length < span and not span % length and (series.spacing or span) <= length
    return None if is_gap else found


def _warn_of_unfit(name: Hashable, statistic: "_Statistic", lengths: set[int], span: int) -> None:
    over = in_words(np.array(list(lengths)))
    held = (
        f"instants {over} apart" if statistic.is_sampled else f"{over} {_PLURALS[statistic.source]}"
    )
    warn(
        f"{name} holds {held}, which do not make up the {span / HOUR:g} h periods that are needed, "
        "so those are left out. Aggregate the forecast to periods that the data has."
    )


def _warn_of_sampling(
    name: Hashable, statistic: "_Statistic", weights: list[Weights], span: int
) -> None:
    """Warn where a few samples stand in for a statistic of the continuous weather."""
    counts = [len(terms) for terms in weights if terms]
    if not statistic.is_sampled or not counts:
        return
    if statistic.method in _EXTREMES or max(counts) == 1:
        warn(
            f"{name} holds {_PLURALS[statistic.source]}, so its {statistic.method} over "
            f"{span / HOUR:g} h is that of only {max(counts)} of them, and misses the rest."
        )


def over_leads(
    array: xr.DataArray, field: Field, period: datetime.timedelta | None
) -> tuple[xr.Variable, datetime.timedelta]:
    """De-accumulate a forecast.

    Args:
        array: A total or a mean rate, over ``init`` and ``lead``.
        field: One of its fields.
        period: The period of the result. By default it is the shortest that the most leads have.

    Returns:
        The total or the mean rate over the period up to each lead, and that period.
    """
    statistic, leads = _Statistic.of(field), seconds(array["lead"].values)
    span = round(period.total_seconds()) if period else 0

    def convert(part: xr.DataArray, stated: Intervals) -> xr.Variable:
        nonlocal span
        stamps = seconds(part["init"].values).item() + leads
        series, _ = statistic.series(part, stated, "lead", stamps, stamps.max(), span or 6 * HOUR)
        span = span or _fullest_period(series, stamps)
        weights = [statistic.weights(series, end, span) for end in stamps.tolist()]
        return statistic.combine(part.variable, "lead", weights)

    totals = _by_series(array, intervals.read(array), "lead", convert, apart=("init",))
    return totals, datetime.timedelta(seconds=span)


def _fullest_period(series: IntervalSeries, ends: np.ndarray) -> int:
    """Return the shortest period for which the most ``ends`` have a total."""
    shortest = (series.shortest_ending_at(end) for end in ends.tolist())
    spans = sorted({found[0] for found in shortest if found}) or [6 * HOUR]
    return max(spans, key=lambda span: sum(bool(series.terms_for(e - span, e)) for e in ends))


def over_windows(
    array: xr.DataArray, field: Field, ends: pd.Index, period: datetime.timedelta, method: Method
) -> tuple[xr.Variable, np.ndarray]:
    """Return a forecast's statistic over the ``period`` up to each of the leads ``ends``.

    The steps of the forecast may change with the lead. The second result says whether each window
    is covered. One that is not is NaN.
    """
    statistic, leads = _Statistic.of(field, method), seconds(array["lead"].values)
    span, covered = round(period.total_seconds()), np.zeros(len(ends), bool)

    def convert(part: xr.DataArray, stated: Intervals) -> xr.Variable:
        series, _ = statistic.series(part, stated, "lead", leads, leads.max(), span)
        weights = [statistic.weights(series, end, span) for end in seconds(ends).tolist()]
        covered[[bool(terms) for terms in weights]] = True
        return statistic.combine(part.variable, "lead", weights)

    return _by_series(array, statistic.intervals_of(array), "lead", convert), covered


def intervals_by_lead(
    array: xr.DataArray, field: Field
) -> tuple[pd.TimedeltaIndex, pd.TimedeltaIndex]:
    """Return how long after each lead its interval ends, and the length of that interval.

    Both are NaT at a lead with no value, or with a value over no time.
    """
    statistic, leads = _Statistic.of(field), seconds(np.atleast_1d(array["lead"].values))
    array = array if "lead" in array.dims else array.expand_dims("lead")
    found = np.full((2, len(leads)), np.nan)

    def note(part: xr.DataArray, stated: Intervals) -> xr.Variable:
        series, _ = statistic.series(part, stated, "lead", leads, leads.max(), 6 * HOUR)
        series = series.take(series.lengths > 0)
        own = np.array([series.ends - leads[series.positions], series.lengths])
        if (np.nan_to_num(found[:, series.positions] - own) != 0).any():
            raise InputError(
                f"The members or initial times of {array.name} are over different intervals at "
                "one lead. Select those that agree."
            )
        found[:, series.positions] = own
        return part.variable.isel(lead=slice(0))

    _by_series(array, intervals.read(array), "lead", note)
    return pd.to_timedelta(found[0], "s"), pd.to_timedelta(found[1], "s")


@dataclass(frozen=True)
class _Statistic:
    """How to make the statistic ``method`` of a field whose own values are of ``source``."""

    field: Field
    source: Method
    method: Method

    @classmethod
    def of(cls, field: Field, method: Method | None = None) -> "_Statistic":
        """Refuse a statistic that the field's values cannot give, such as a mean from maxima."""
        source, method = field.method, method or field.method
        if method == "sum" and source in ("point", "mean"):
            # The other data states that the variable is accumulated, and its units tell the rest.
            source = "mean" if is_rate(field.units) else "sum"
        if method in ("sum", "mean") and source in ("sum", "mean"):
            return cls(field, source, source)
        if method != source and (source not in ("point", "mean") or method == "point"):
            raise InputError(
                f"{field.name} holds {_PLURALS[source]} over time, from which "
                f"{_PLURALS[method]} cannot be made."
            )
        return cls(field, source, method)

    @property
    def is_total(self) -> bool:
        return self.method == "sum" or (self.method == "mean" and self.field.is_accumulated)

    @property
    def is_sampled(self) -> bool:
        """Whether the result is a statistic of samples, which may miss what lies between them."""
        return self.source != self.method

    @property
    def non_negative(self) -> bool:
        return self.field.variable is not None and self.field.variable.non_negative

    def intervals_of(self, array: xr.DataArray) -> Intervals:
        is_instant = self.source == "point"
        return (
            Intervals.ending_at_stamps(0.0, Basis.UNSTATED) if is_instant else intervals.read(array)
        )

    def series(
        self,
        array: xr.DataArray,
        stated: Intervals,
        axis: str,
        stamps: np.ndarray,
        until: int,
        step: int,
    ) -> tuple[IntervalSeries, bool]:
        """Return the settled intervals along ``axis``, and whether all of them are guesses.

        No value after ``until`` is read. ``step`` is the length to assume for a single time.
        """
        hours, after, basis = (
            np.broadcast_to(part.isel(dict.fromkeys(set(part.dims) - {axis}, 0)).data, len(stamps))
            for part in stated.parts
        )
        present = np.flatnonzero(np.isfinite(hours))
        ends = stamps[present] + np.round(after[present] * HOUR).astype("int64")
        lengths = np.round(hours[present] * HOUR).astype("int64")
        order = ends.argsort(kind="stable")
        is_linear = self.method not in _EXTREMES and not self.field.is_direction
        is_observed = axis == "time" and (STATION in array.dims or self.source == "point")
        repeats = _REPEATS_IN_OBSERVATIONS if is_observed else IntervalSeries.repeats_at_ends
        series = IntervalSeries(present, ends, lengths, is_linear, repeats).take(order)
        basis = basis[present][order]
        if not present.size:
            return series, False
        if self.source == "point":
            return series.with_lengths(series.lengths_by_spacing(step)), True
        if not lengths.any() and not basis.any():
            warn(
                f"{array.name} is over no time, as at a forecast's start, "
                "and is taken as it stands."
            )
            return series.with_lengths(lengths + step), True
        inference = IntervalInference(
            array, axis, self.source, self.is_total, self.non_negative, int(until)
        )
        return inference.settled(series, basis, step), bool((basis == Basis.UNSTATED).all())

    def weights(self, series: IntervalSeries, end: int, span: int) -> Weights:
        """Return the weights that give the value over exactly the ``span`` up to ``end``."""
        return self.scaled(series, span, series.terms_for(end - span, end) or [], span)

    def scaled(self, series: IntervalSeries, length: int, terms: Terms, span: int) -> Weights:
        """Return weights that turn ``terms``, which cover ``length``, into a value for ``span``."""
        if self.method == "sum":
            return [(position, sign * span / length) for position, sign in terms]
        return [(position, sign * series.length_at[position] / length) for position, sign in terms]

    def combine(self, values: xr.Variable, axis: str, weights: list[Weights]) -> xr.Variable:
        """Return one result along ``axis`` for each list of weights."""
        if self.method in _EXTREMES:
            return _extreme(values, axis, weights, _EXTREMES[self.method])
        if (turn := self.field.full_turn) is not None and self.method == "mean":
            return as_vectors(lambda part: _weighted_sum(part, axis, weights), values, turn)
        total = _weighted_sum(values, axis, weights)
        # Packing leaves the differences of running totals a little below zero.
        subtracts = any(weight < 0 for terms in weights for _, weight in terms)
        return total.clip(min=0) if subtracts and self.non_negative else total


def _weighted_sum(values: xr.Variable, axis: str, weights: list[Weights]) -> xr.Variable:
    # The newest value comes first and the scale last. Another order would round differently, and
    # an unfinished store resumes only from the very same initial state.
    rows = [sorted(terms, reverse=True) or [(0, np.nan)] for terms in weights]
    dtype = np.result_type(values.dtype, "float32")
    scale = np.array([row[0][1] for row in rows])
    total = values.isel({axis: [row[0][0] for row in rows]}).astype(dtype)
    for term in range(1, max(map(len, rows))):
        # A short sum is padded with its own first value, which reads nothing more.
        picked = [row[term] if term < len(row) else (row[0][0], 0.0) for row in rows]
        positions, factors = zip(*picked, strict=True)
        relative = xr.Variable(axis, (np.array(factors) / scale).astype(dtype))
        total = total + values.isel({axis: list(positions)}) * relative
    return total * xr.Variable(axis, scale.astype(dtype))


def _extreme(values: xr.Variable, axis: str, weights: list[Weights], join: np.ufunc) -> xr.Variable:
    rows = [[position for position, _ in terms] or [0] for terms in weights]
    # A short row is padded with its own last value, which changes no extreme.
    columns = ([row[min(at, len(row) - 1)] for row in rows] for at in range(max(map(len, rows))))
    extreme = functools.reduce(join, (values.isel({axis: column}) for column in columns))
    return extreme * xr.Variable(
        axis, np.array([1 if terms else np.nan for terms in weights], "f4")
    )


_Convert = Callable[[xr.DataArray, Intervals], xr.Variable]


def _by_series(
    array: xr.DataArray,
    stated: Intervals,
    axis: str,
    convert: _Convert,
    apart: tuple[Hashable, ...] = (),
) -> xr.Variable:
    """Call ``convert`` once if all members and initial times share their intervals, or on each.

    The entries of the dimensions ``apart`` are always converted one by one.
    """
    for dim in [dim for dim in array.dims if dim != axis and array.sizes[dim] > 1]:
        spanning = [part.fillna(-1) for part in stated.parts if dim in part.dims]
        if dim in apart or any((part != part.isel({dim: 0})).any() for part in spanning):
            entries = [{dim: [index]} for index in range(array.sizes[dim])]
            converted = [
                _by_series(array.isel(entry), stated.isel(entry), axis, convert, apart)
                for entry in entries
            ]
            return xr.Variable.concat(converted, dim)
    return convert(array, stated)


def _by_station(
    array: xr.DataArray, stated: Intervals, statistic: _Statistic, convert: _Convert
) -> xr.Variable:
    """Call ``convert`` on each group of stations that report on the same schedule.

    Stations share a time axis, but each has its own period. If that is not stated, it is the
    spacing of the station's own reports. Grouping keeps thousands of stations quick.
    """
    sizes = {dim: array.sizes[dim] for dim in (STATION, "time")}
    spanned = {dim for part in stated.parts for dim in part.dims}
    any_unstated = bool((stated.basis == Basis.UNSTATED).any())
    if not spanned <= set(sizes) or not (any_unstated or STATION in spanned):
        return _by_series(array, stated, "time", convert)
    parts = np.array([part.set_dims(sizes).values for part in stated.parts], float)
    reported, unstated = np.isfinite(parts[0]), parts[2] == Basis.UNSTATED
    if any_unstated:
        has_value = array.variable.notnull().transpose(*sizes, ...).values
        reported &= ~unstated | has_value.reshape(*reported.shape, -1).any(-1)
    parts, stamps = np.where(reported, parts, np.nan), seconds(array["time"].values)
    groups: dict[Hashable, list[int]] = defaultdict(list)
    spacings = set()
    for station, at in enumerate(reported):
        schedule: Hashable = _one_interval(parts[:, station, at])
        if unstated[station, at].any():
            regular = _regular_spacing(stamps[at])
            spacings |= {regular[0]} if regular else set()
            schedule = schedule and regular and (schedule, regular)
        groups[schedule or parts[:, station].tobytes()].append(station)
    if statistic.source != "point" and len(spacings) > 1:
        warn(
            f"{array.name} states no period, so each station's is taken from the spacing of its "
            f"own reports: {in_words(np.array(list(spacings)))}. {ADVICE}"
        )
    converted = []
    for stations in groups.values():
        shared = (xr.Variable("time", part) for part in np.fmax.reduce(parts[:, stations], 1))
        converted.append(convert(array.isel({STATION: stations}), Intervals(*shared)))
    order = np.argsort(np.concatenate(list(groups.values())))
    return xr.Variable.concat(converted, STATION).isel({STATION: order})


def _regular_spacing(stamps: np.ndarray) -> tuple[int, int] | None:
    """Return the spacing and the phase of times that are regular but for some missing reports."""
    positions, lengths = np.arange(len(stamps)), np.zeros_like(stamps)
    series = IntervalSeries(positions, stamps, lengths, repeats_at_ends=_REPEATS_IN_OBSERVATIONS)
    if (spacing := series.spacing) is None or (np.diff(stamps) % spacing).any():
        return None
    changes_schedule = np.ptp(series.lengths_by_spacing(spacing)) > 0
    return None if changes_schedule else (spacing, int(stamps[0] % spacing))


def _one_interval(parts: np.ndarray) -> tuple[float, ...] | None:
    """Return the length, offset and basis that all of a station's reports share, if they do."""
    return tuple(parts[:, 0]) if parts.size and (parts == parts[:, :1]).all() else None
