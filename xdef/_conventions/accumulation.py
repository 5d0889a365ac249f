"""Converts values over one set of intervals to values over another.

Hourly totals are summed to a six-hour total, rates are averaged, and running totals are
de-accumulated, which is to subtract two totals that share a start. `over_step` does this along the
time axis of analyses or observations, and `over_leads` along the leads of a forecast. Both are lazy
where the data is.

Times and lengths are in whole seconds.
"""

import datetime
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals
from xdef._conventions.fields import Field
from xdef._conventions.interval_inference import ADVICE, HOUR, IntervalInference
from xdef._conventions.intervals import Basis, IntervalSeries, Terms
from xdef._conventions.time_coordinates import seconds
from xdef._conventions.units import is_rate
from xdef._core.errors import warn

# The position and weight of each value that goes into a result. With none, it is NaN.
Weights = list[tuple[int, float]]


def over_step(
    array: xr.DataArray, field: Field, wanted: pd.Index, step: datetime.timedelta, dim: str = "time"
) -> xr.DataArray:
    """Return the total, or the mean rate, over the ``step`` that ends at each ``wanted`` time."""
    span, ends, rate = round(step.total_seconds()), seconds(wanted), is_rate(field.units)

    def derive(part: xr.DataArray) -> xr.Variable:
        stamps = seconds(part[dim].values)
        series, guessed = _series(part, dim, stamps, int(ends.max()), span, rate)
        scaled: set[int] = set()
        weights = [
            _exact(series, end, span, rate) or _estimate(series, stamps, end, span, rate, scaled)
            for end in ends.tolist()
        ]
        if scaled and not (rate and guessed):
            over = f"{min(scaled) / HOUR:g}" + f" to {max(scaled) / HOUR:g}" * (len(scaled) > 1)
            warn(
                f"{part.name} holds {over} h {'means' if rate else 'totals'}, which cannot be "
                f"summed to {span / HOUR:g} h ones, so they are scaled as a steady rate. {ADVICE}"
            )
        return _combined(part.variable, dim, weights)

    return xr.DataArray(_each_series(array, dim, derive))


def over_leads(
    array: xr.DataArray, field: Field, period: datetime.timedelta | None
) -> tuple[xr.Variable, datetime.timedelta]:
    """Return a forecast's total, or mean rate, over a period up to each lead, and the period."""
    leads, rate = array["lead"].values.astype("m8[s]").astype("int64"), is_rate(field.units)
    span = round(period.total_seconds()) if period else 0

    def derive(part: xr.DataArray) -> xr.Variable:
        nonlocal span
        stamps = seconds(part["init"].values).item() + leads
        series, _ = _series(part, "lead", stamps, int(stamps.max()), span or 6 * HOUR, rate)
        span = span or _fullest_period(series, stamps)
        weights = [_exact(series, end, span, rate) for end in stamps.tolist()]
        return _combined(part.variable, "lead", weights)

    totals = _each_series(array, "lead", derive, apart=("init",))
    return totals, datetime.timedelta(seconds=span)


def _each_series(
    array: xr.DataArray,
    axis: str,
    derive: Callable[[xr.DataArray], xr.Variable],
    apart: tuple[Hashable, ...] = (),
) -> xr.Variable:
    """Call ``derive`` once if all members or stations share their intervals, or else for each."""
    parts = intervals.read(array).parts
    for dim in [dim for dim in array.dims if dim != axis and array.sizes[dim] > 1]:
        spanning = [part.fillna(-1) for part in parts if dim in part.dims]
        if dim in apart or any((part != part.isel({dim: 0})).any() for part in spanning):
            each = [array.isel({dim: [index]}) for index in range(array.sizes[dim])]
            return xr.Variable.concat([_each_series(e, axis, derive, apart) for e in each], dim)
    return derive(array)


def _series(
    array: xr.DataArray, axis: str, stamps: np.ndarray, until: int, step: int, rate: bool
) -> tuple[IntervalSeries, bool]:
    """Return the intervals along ``axis``, and whether all of them are guesses."""
    hours, after, basis = (
        np.broadcast_to(part.isel(dict.fromkeys(set(part.dims) - {axis}, 0)).values, stamps.shape)
        for part in intervals.read(array).parts
    )
    present = np.flatnonzero(np.isfinite(hours))
    ends = stamps[present] + np.round(after[present] * HOUR).astype("int64")
    lengths, order = np.round(hours[present] * HOUR).astype("int64"), ends.argsort(kind="stable")
    series, basis = IntervalSeries(present, ends, lengths).take(order), basis[present][order]
    if present.size and not lengths.any() and not basis.any():
        warn(f"{array.name} is over no time, as at a forecast's start, and is taken as it stands.")
        return series.with_lengths(lengths + step), True
    evidence = IntervalInference(array, axis, rate, until)
    return evidence.settled(series, basis, step), bool((basis == Basis.UNSTATED).all())


def _fullest_period(series: IntervalSeries, ends: np.ndarray) -> int:
    """Return the shortest period for which the most ``ends`` have a total."""
    shortest_ending_at = (series.shortest_ending_at(end) for end in ends.tolist())
    spans = sorted({found[0] for found in shortest_ending_at if found}) or [6 * HOUR]
    return max(spans, key=lambda span: sum(bool(series.terms_for(e - span, e)) for e in ends))


def _exact(series: IntervalSeries, end: int, span: int, rate: bool) -> Weights:
    return _weights(series, series.terms_for(end - span, end) or [], span, span, rate)


def _estimate(
    series: IntervalSeries, stamps: np.ndarray, end: int, span: int, rate: bool, scaled: set[int]
) -> Weights:
    """Scale the nearest total as a steady rate, and note its length. A gap stays NaN."""
    found = series.shortest_ending_at(end)
    if found is None:
        # Daily data is stamped at noon, where its states are means of the same day.
        covers = (stamps[series.positions] == end) & (series.ends - series.lengths <= end - span)
        own = series.take(covers & (series.ends > end))
        if not own.ends.size:
            return []
        found = int(own.lengths[0]), [(int(own.positions[0]), 1)]
    length, terms = found
    if length < span and not span % length and (series.spacing or span) <= length:
        return []
    scaled.add(length)
    return _weights(series, terms, length, span, rate)


def _weights(series: IntervalSeries, terms: Terms, length: int, span: int, rate: bool) -> Weights:
    """Return weights that turn ``terms``, which cover ``length``, into a value for ``span``."""
    if not rate:
        return [(position, sign * span / length) for position, sign in terms]
    return [(position, sign * series.length_at[position] / length) for position, sign in terms]


def _combined(values: xr.Variable, axis: str, weights: list[Weights]) -> xr.Variable:
    # The newest first, and scaled last: a store resumes only from the very same initial state.
    rows = [sorted(each, reverse=True) or [(0, np.nan)] for each in weights]
    kind = np.result_type(values.dtype, "float32")
    scale = np.array([row[0][1] for row in rows])
    total = values.isel({axis: [row[0][0] for row in rows]}).astype(kind)
    for term in range(1, max(map(len, rows))):
        # A short sum is padded with its own first value, which reads nothing more.
        picked = [row[term] if term < len(row) else (row[0][0], 0.0) for row in rows]
        positions, factors = zip(*picked, strict=True)
        relative = xr.Variable(axis, (np.array(factors) / scale).astype(kind))
        total = total + values.isel({axis: list(positions)}) * relative
    total = total * xr.Variable(axis, scale.astype(kind))
    # Packing leaves the differences of running totals a little below zero.
    subtracts = any(weight < 0 for row in rows for _, weight in row)
    return total.clip(min=0) if subtracts else total
