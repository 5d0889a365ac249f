"""Refuses data with gaps, wrong units or fill values, which would spoil a result in silence.

Each check takes ``states`` over ``(..., channel, latitude, longitude)`` in the channels' units, the
match that they were read with, and ``where``, which is what a message calls the data.
"""

import datetime

import numpy as np

from xdef._conventions import post_processing
from xdef._conventions.contents import ChannelMatch, likelier_units
from xdef._conventions.fields import Field
from xdef._conventions.units import conversion, is_convertible
from xdef._conventions.variables import PRECIPITATION, plausible_mean, underlying
from xdef._core.channel import Channel
from xdef._core.errors import InputError, warn

_DAY = datetime.timedelta(days=1)
_ECMWF_TOTALS = ("tp", PRECIPITATION)


def require_finite(states: np.ndarray, match: ChannelMatch, where: str) -> None:
    """Refuse NaN and infinite values."""
    for index, channel in enumerate(match.channels):
        finite = np.isfinite(states[..., index, :, :])
        if not finite.all():
            bad = ~finite
            lacks_a_step = bad.all() and channel.variable == PRECIPITATION
            raise InputError(
                f"{_field_name(match, index)} is NaN or infinite at {bad.mean():.1%} of the points "
                f"of {where}. "
                + (
                    "Its total needs every value of the step that ends then. "
                    if lacks_a_step
                    else ""
                )
                + "Fill the gaps or choose another time."
            )


def require_plausible(states: np.ndarray, match: ChannelMatch, where: str) -> None:
    """Refuse a field whose mean no weather has, as wrong units cause. NaN is ignored."""
    for index, channel in enumerate(match.channels):
        if bounds := plausible_mean(channel):
            means = _means(states[..., index, :, :])
            if (wrong := means[(means < bounds[0]) | (means > bounds[1])]).size:
                raise _out_of_range(match, index, where, f"averages {wrong[0]:.4g}", bounds)
    _require_likely_units(states, match, where)


def _require_likely_units(states: np.ndarray, match: ChannelMatch, where: str) -> None:
    """Refuse a variable that states no units and seems to be in others than the standard ones.

    It is judged at the level where its values are largest, since a mistake shows best there.
    """
    unstated: dict[str, list[int]] = {}
    for index, (channel, field) in enumerate(zip(match.channels, match.fields, strict=True)):
        if not field.stated_units and not field.assumed:
            unstated.setdefault(channel.variable, []).append(index)
    for variable, indexes in unstated.items():
        pick = min if variable == "geopotential" else max
        index = pick(indexes, key=lambda index: match.channels[index].level or 0)
        channel, field = match.channels[index], match.fields[index]
        no_units = f"{_field_name(match, index)} states no units"
        if not field.units and (other := likelier_units(channel, states[..., index, :, :])):
            raise InputError(
                f"{no_units}, and in {where} it looks like {other!r} rather than "
                f"{channel.units!r}. Set its attribute units."
            )
        # A rate in kg m-2 s-1 is about as large as a total in metres.
        in_metres = not field.units and str(field.name).lower().startswith(_ECMWF_TOTALS)
        if variable == PRECIPITATION and not in_metres:
            warn(f"{no_units}, and is taken as {field.units or channel.units}. Set that attribute.")


def plausible_range(field: Field) -> tuple[float, float] | None:
    """Return the bounds of a field's mean in its own units, which 5 K or 1013 Pa are outside.

    There are none for a field with no units, an anomaly, or a sum of instants.
    """
    row, level = underlying(field.channel)
    if row is None or not field.units or field.method == "other":
        return None
    steps = post_processing.steps_of(field.attrs)
    is_summed = any(isinstance(s, post_processing.Window) and s.method == "sum" for s in steps)
    is_sum_of_instants = (is_summed or field.method == "sum") and not row.accumulated
    if is_sum_of_instants or post_processing.is_anomaly(field.attrs):
        return None
    bounds = plausible_mean(Channel(row.short, row.name, level, row.units))
    if bounds is None or not is_convertible(row.units, field.units, row.bridge):
        return None
    scale, offset = conversion(row.short, row.units, field.units, row.bridge)
    if row.accumulated:  # the table's bounds are those of a day
        scale *= max(1, (field.period or _DAY) / _DAY)
    return bounds[0] * scale + offset, bounds[1] * scale + offset


def require_in_range(
    states: np.ndarray, match: ChannelMatch, ranges: np.ndarray, where: str
) -> None:
    """Refuse fields far outside ``ranges``, the extremes of the training data."""
    for index, (low, high) in enumerate(ranges.T.tolist()):
        values, span = states[..., index, :, :], (high - low) or abs(high) or 1.0
        ends = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
        for verb, found, slack in (("averages", _means(values), 1), ("reaches", ends, 10)):
            if (wrong := found[(found < low - slack * span) | (found > high + slack * span)]).size:
                raise _out_of_range(match, index, where, f"{verb} {wrong[0]:.4g}", (low, high))


def _means(planes: np.ndarray) -> np.ndarray:
    """Return the mean of each plane's finite points, or NaN where it has none."""
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.atleast_1d(planes.mean((-2, -1)))
        if np.isfinite(means).all():
            return means
        finite = np.isfinite(planes)
        total = np.where(finite, planes, 0).sum((-2, -1), dtype=float)
        return np.atleast_1d(total / finite.sum((-2, -1)))


def _field_name(match: ChannelMatch, index: int) -> str:
    name, channel = match.fields[index].name, match.channels[index]
    return channel.name if name == channel.name else f"{name} ({channel.name})"


def _out_of_range(
    match: ChannelMatch, index: int, where: str, finding: str, bounds: tuple[float, float]
) -> InputError:
    stated = match.fields[index].stated_units
    return InputError(
        f"{_field_name(match, index)} {finding} {match.channels[index].units} in {where}, "
        f"far outside the range {bounds[0]:.4g} to {bounds[1]:.4g}. Check its units, "
        f"which are {repr(stated) if stated else 'not stated'}, and its fill values."
    )
