"""Turns rates and totals over any intervals into the total over one model step."""

import datetime
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError, warn
from xdef._data.recognition.clock import seconds
from xdef._data.recognition.fields import Field
from xdef._data.recognition.intervals import record
from xdef._data.recognition.intervals.evidence import ADVICE, HOUR, Evidence
from xdef._data.recognition.intervals.record import Basis, Intervals
from xdef._data.recognition.intervals.series import Series, Terms
from xdef._data.recognition.units import is_rate
from xdef._data.recognition.variables import accumulation_hours

PERIOD_ATTRIBUTE = record.PERIOD
# The position and weight of each value that goes into a result. With none, it is NaN.
Weights = list[tuple[int, float]]


def in_words(array: xr.DataArray) -> str:
    """What the values of a total are known to span."""
    intervals = intervals_of(array)
    if (intervals.basis == Basis.UNSTATED).any():
        return "a total over a period that is not stated"
    if np.isin(intervals.basis.values, [Basis.RUN, Basis.BUCKETS]).any():
        return "totals that run through the forecast, or through parts of it"
    lengths = intervals.hours.values[intervals.hours.values > 0]
    if not lengths.size or lengths.min() == lengths.max():
        return f"a total over {lengths.max(initial=0):g} h"
    return f"totals over {lengths.min():g} to {lengths.max():g} h"


def intervals_of(array: xr.DataArray) -> Intervals:
    """Those that are recorded or that the name states, or else unstated ones."""
    if (intervals := record.read(array)) is not None:
        return intervals
    if array.attrs.get(PERIOD_ATTRIBUTE) == record.VARYING:
        raise InputError(
            f"{array.name} holds running totals over periods that vary, and has lost its "
            f"coordinate {array.name}_hours. Keep that, or take their differences and set the "
            f"attribute {PERIOD_ATTRIBUTE} to the period of those."
        )
    hours = accumulation_hours(str(array.name))
    return Intervals.ending_at_stamps(float(hours or 0), Basis.STATED if hours else Basis.UNSTATED)


def over_step(
    array: xr.DataArray, field: Field, wanted: pd.Index, step: datetime.timedelta
) -> xr.DataArray:
    """The total, or the mean rate, over the ``step`` that ends at each ``wanted`` time."""
    span, ends, rate = round(step.total_seconds()), seconds(wanted), is_rate(field.units)

    def derive(part: xr.DataArray) -> xr.Variable:
        stamps = seconds(part["time"].values)
        series, guessed = _series(part, "time", stamps, int(ends.max()), span, rate)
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
        return _combined(part.variable, "time", weights)

    return xr.DataArray(_each_series(array, "time", derive))


def over_leads(
    array: xr.DataArray, field: Field, period: datetime.timedelta | None
) -> tuple[xr.Variable, datetime.timedelta]:
    """A forecast's total, or mean rate, over the period up to each lead, and that period."""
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
    """``derive`` at once for all members whose intervals agree, and otherwise for each."""
    parts = intervals_of(array).parts
    for dim in [dim for dim in array.dims if dim != axis and array.sizes[dim] > 1]:
        spanning = [part.fillna(-1) for part in parts if dim in part.dims]
        if dim in apart or any((part != part.isel({dim: 0})).any() for part in spanning):
            each = [array.isel({dim: [index]}) for index in range(array.sizes[dim])]
            return xr.Variable.concat([_each_series(e, axis, derive, apart) for e in each], dim)
    return derive(array)


def _series(
    array: xr.DataArray, axis: str, stamps: np.ndarray, until: int, step: int, rate: bool
) -> tuple[Series, bool]:
    """The intervals of the values along ``axis``, and whether all of them are guesses."""
    hours, after, basis = (
        np.broadcast_to(part.isel(dict.fromkeys(set(part.dims) - {axis}, 0)).values, stamps.shape)
        for part in intervals_of(array).parts
    )
    held = np.flatnonzero(np.isfinite(hours))
    ends = stamps[held] + np.round(after[held] * HOUR).astype("int64")
    lengths, order = np.round(hours[held] * HOUR).astype("int64"), ends.argsort(kind="stable")
    series, basis = Series(held, ends, lengths).take(order), basis[held][order]
    if held.size and not lengths.any() and not basis.any():
        warn(f"{array.name} is over no time, as at a forecast's start, and is taken as it stands.")
        return series.with_lengths(lengths + step), True
    evidence = Evidence(array, axis, rate, until)
    return evidence.settled(series, basis, step), bool((basis == Basis.UNSTATED).all())


def _fullest_period(series: Series, ends: np.ndarray) -> int:
    """The shortest of the periods that can be made up at the most ``ends``."""
    finest = (series.finest(end) for end in ends.tolist())
    spans = sorted({found[0] for found in finest if found}) or [6 * HOUR]
    return max(spans, key=lambda span: sum(bool(series.making_up(e - span, e)) for e in ends))


def _exact(series: Series, end: int, span: int, rate: bool) -> Weights:
    return _weights(series, series.making_up(end - span, end) or [], span, span, rate)


def _estimate(
    series: Series, stamps: np.ndarray, end: int, span: int, rate: bool, scaled: set[int]
) -> Weights:
    """The nearest total as a steady rate, with its length put in ``scaled``. A gap stays one."""
    found = series.finest(end)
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


def _weights(series: Series, terms: Terms, length: int, span: int, rate: bool) -> Weights:
    """Weights that turn ``terms``, which make up ``length``, into a value for ``span``."""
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
