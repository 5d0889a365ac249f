"""Products of a forecast: ``fc.defens.aggregate`` and ``fc.defens.derive``.

`derive` computes wind speed, thickness or anomalies, member by member. `aggregate` takes totals,
means or extremes over windows that are counted from the initial time and labelled by their ends. It
reduces a variable in one of two ways:

- If its values already are that statistic over shorter intervals, as 6 h totals are for a sum, the
  intervals are joined. The result states the window as its period.
- Otherwise the values at the leads within the window are reduced. Where the step of the forecast
  lengthens, a mean weights each value by the step that ends at it.

Both record what they did as a post-processing step, so that the truth is treated alike.
"""

import datetime
import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import accumulation, intervals, post_processing, times
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import DEFAULT_PERIOD, Forecast, is_as_stored
from xdef._conventions.intervals import Basis
from xdef._conventions.post_processing import Derivation, Interpolated, Window
from xdef._conventions.time_coordinates import later
from xdef._conventions.times import HOUR
from xdef._core.errors import InputError, finite_number, listed, listing, unknown, warn
from xdef._io import cf
from xdef._io.forecasts import Openable
from xdef._verification.climatology import Climatology

_QUANTITIES = ("wind_speed", "thickness", "anomaly")
_DEFAULT_LAYER = [500.0, 1000.0]


@dataclass(frozen=True)
class _Reduced:
    """One variable over all windows, with any climatology of it, and which windows are whole."""

    variables: dict[Hashable, xr.Variable]
    is_whole: np.ndarray


def aggregate(ds: xr.Dataset, period: times.Duration, method: str) -> xr.Dataset:
    """Reduce each member over windows of length ``period``."""
    if method not in post_processing.METHODS:
        raise unknown("method", method, post_processing.METHODS)
    forecast = Forecast.of(ds)
    if "lead" not in forecast.ds.dims:
        raise InputError("The forecast has one lead, so there is nothing to aggregate.")
    forecast = forecast.without_constants().streamed()
    if not forecast.ds.indexes["lead"].is_monotonic_increasing:
        forecast = forecast.with_data(forecast.ds.sortby("lead"))
    leads = pd.TimedeltaIndex(forecast.ds["lead"].values)
    length = times.duration(period, "period")
    window = _window(leads, length, method)
    # One more window than the leads reach, which values that are stamped at noon may complete.
    ends = pd.to_timedelta([length * count for count in range(1, leads[-1] // length + 2)])
    reduced = [_reduce(forecast, fields[0], window, ends) for fields in forecast.variables.values()]
    is_whole = np.all([each.is_whole for each in reduced], axis=0)
    _report_gaps(leads, ends, is_whole, window)
    result = _coordinates(forecast.ds, ends[is_whole])
    for name, variable in (item for each in reduced for item in each.variables.items()):
        result[name] = variable.isel(lead=np.flatnonzero(is_whole))
    result = result.set_coords([name for name in result if name in forecast.ds.coords])
    return as_product(forecast.with_data(result))


def as_product(forecast: Forecast, title: str | None = None) -> xr.Dataset:
    """Return a forecast with CF's metadata, and with the bounds of any windows that it is over."""
    windows = [post_processing.windows_of(field.attrs) for field in forecast.fields]
    lengths = {each[-1].hours if each else None for each in windows}
    if len(lengths) == 1 and (hours := lengths.pop()):
        forecast = forecast.with_data(cf.with_lead_bounds(forecast.ds, hours * HOUR))
    return cf.with_metadata(forecast, title)


def _window(leads: pd.TimedeltaIndex, period: datetime.timedelta, method: str) -> Window:
    """Find the forecast's step, and the leads after which it lengthens.

    A gap is a step if it comes at least twice in a row and no shorter step follows it. Any other
    gap is a missing lead.
    """
    steps: list[tuple[float, float]] = []
    hours, start = (leads / HOUR).to_numpy(), 0
    for gap, run in itertools.groupby(np.diff(hours).round(6).tolist()):
        if (count := len(list(run))) > 1:
            steps = [step for step in steps if step[1] <= gap]
            steps += [] if steps and steps[-1][1] == gap else [(float(hours[start]), gap)]
        start += count
    every = steps[0][1] * HOUR if steps else times.spacing(leads) or leads[0].to_pytimedelta()
    if not every or period < every or period % every:
        raise InputError(
            f"period must be a whole number of the forecast's steps of {every / HOUR:g} h, "
            f"not {period / HOUR:g} h."
        )
    return Window(method, period / HOUR, every / HOUR, tuple(steps[1:]))


def _reduce(forecast: Forecast, field: Field, window: Window, ends: pd.Index) -> _Reduced:
    """Reduce one variable, and the climatology of an anomaly, in the way that suits its values."""
    _require_meaningful(field, window)
    ds, array, period = forecast.ds, forecast.ds[field.name], field.period
    names = [field.name, *filter(None, [post_processing.climatology_coordinate(field.attrs)])]
    is_stated = not (intervals.read(array).basis == Basis.UNSTATED).all()
    is_statistic = field.method not in ("point", "other")
    has_intervals = is_statistic and (is_stated or not is_as_stored(array, ds))
    if has_intervals and _joins_intervals(field, window):
        reduced = _join_intervals(ds, names, field, window, ends)
        window = replace(window, every=period / HOUR if period else window.every, changes=())
        period = window.hours * HOUR
    else:
        if has_intervals:
            period = _one_period(array, field, window)
            window = _without_overlaps(window, period)
        reduced = _reduce_leads(ds, names, field, window, ends)
    reduced.variables[field.name].attrs = _attributes(field, window, period)
    for name in names[1:]:
        reduced.variables[name].attrs = ds[name].attrs
    return reduced


def _require_meaningful(field: Field, window: Window) -> None:
    if post_processing.is_anomaly(field.attrs) and window.method in ("min", "max"):
        raise InputError(
            f"{field.name} is an anomaly. Take the {window.method} first, and then its anomaly."
        )
    if field.is_direction and window.method != "mean":
        raise InputError(
            f"{field.name} is a direction, which has a mean but no {window.statistic}. "
            "Select the other variables."
        )


def _joins_intervals(field: Field, window: Window) -> bool:
    """Whether the result is the variable's own statistic over the whole window.

    The mean of the speeds of daily mean winds is not the speed of the weekly mean wind, so an
    earlier step that is not linear prevents this.
    """
    if field.method != window.statistic:
        return False
    own_hours = field.period / HOUR if field.period else 0
    for step in post_processing.steps_of(field.attrs):
        if isinstance(step, Derivation) or (isinstance(step, Window) and step.hours > own_hours):
            return False
        if isinstance(step, Interpolated) and window.method in ("min", "max") and own_hours:
            return False
    return True


def _join_intervals(
    ds: xr.Dataset, names: list[Hashable], field: Field, window: Window, ends: pd.Index
) -> _Reduced:
    """Join the variable's own intervals to windows, in whatever way they fill those."""
    array, variables = ds[field.name], {}
    for name in names:
        # An anomaly's climatology has no members, and is over the anomaly's intervals.
        values = array.isel({dim: 0 for dim in array.dims if dim not in ds[name].dims})
        values = values.copy(data=ds[name].variable.transpose(*values.dims).data)
        variables[name], is_whole = accumulation.over_windows(
            values, field, ends, window.hours * HOUR, window.statistic
        )
    if not is_whole.any() and field.period and (hours := field.period / HOUR) < window.every:
        raise InputError(
            f"{field.name} holds {hours:g} h {'totals' if field.method == 'sum' else 'values'} at "
            f"leads {window.every:g} h apart, so they give no {window.hours:g} h "
            f"{window.statistic}. Keep a lead for each {hours:g} h."
        )
    return _Reduced(variables, is_whole)


def _one_period(array: xr.DataArray, field: Field, window: Window) -> datetime.timedelta:
    """Return the length of the variable's intervals, and refuse intervals that are not alike."""
    after, lengths = (part.dropna() for part in accumulation.intervals_by_lead(array, field))
    if lengths.nunique() != 1 or (after != pd.Timedelta(0)).any():
        raise InputError(
            f"The intervals of {field.name} differ in length or do not end at its leads, so their "
            f"{window.statistic} is not defined. Aggregate it by its own statistic, the "
            f"{field.method}, first."
        )
    return lengths[0].to_pytimedelta()


def _without_overlaps(window: Window, period: datetime.timedelta) -> Window:
    """Count no hour twice in a sum or a mean, as the IFS's 6 h totals at every third hour would."""
    hours = period / HOUR
    steps = [window.every, *(step for _, step in window.changes)]
    tiles = not window.hours % hours and not any(hours % step for step in steps)
    if tiles and window.method in ("sum", "mean"):
        return replace(window, every=hours, changes=())
    return window


def _reduce_leads(
    ds: xr.Dataset, names: list[Hashable], field: Field, window: Window, ends: pd.Index
) -> _Reduced:
    """Reduce the values at the leads within each window."""
    if window.method == "sum" and window.changes:
        raise InputError(
            f"{field.name} holds no totals, and the step of the forecast changes, so its sums "
            "would not be comparable. Take the mean, or select the totals."
        )
    lead = xr.Variable("lead", ends.values)
    offsets, shares = window.samples(lead, "sample")
    sought = later(lead, -offsets).transpose("lead", "sample").values
    indices = ds.indexes["lead"].get_indexer(sought.ravel()).reshape(sought.shape)
    is_whole = (indices >= 0).all(1) & np.isclose(shares.sum("sample"), 1)
    variables = {}
    for name in names:
        samples = [ds[name].variable.isel(lead=column) for column in indices.clip(min=0).T]
        variables[name] = window.reduce(samples, shares, "sample", field)
    return _Reduced(variables, is_whole)


def _attributes(
    field: Field, window: Window, period: datetime.timedelta | None
) -> dict[Hashable, object]:
    """Describe the result. ``period`` is that of the variable's own statistic, if it has one."""
    attrs = intervals.without_intervals(field.attrs)
    attrs = intervals.with_period(attrs, period) if period else attrs
    if not field.method == window.method == "sum":
        name = attrs.get("long_name", field.channel.variable.replace("_", " "))
        attrs["long_name"] = f"{name}, {window.hours:g} h {window.statistic}"
    spacing = "" if window.changes else f" (interval: {window.every:g} hours)"
    method = f"lead: {window.statistic}{spacing}"
    attrs["cell_methods"] = f"{attrs.get('cell_methods', '')} {method}".strip()
    return post_processing.with_step(attrs, window)


def _report_gaps(
    leads: pd.TimedeltaIndex, ends: pd.Index, is_whole: np.ndarray, window: Window
) -> None:
    """Refuse if no window is whole, and name those that are left out between the leads."""
    if not is_whole.any():
        raise InputError(
            f"The leads, {leads[0] / HOUR:g} to {leads[-1] / HOUR:g} h, fill no window of "
            f"{window.hours:g} h. Windows are counted from the initial time."
        )
    if len(gaps := ends[~is_whole & (ends >= leads[0]) & (ends <= leads[-1])]):
        warn(
            f"The {window.hours:g} h windows that end at the leads "
            f"{listing((f'{end / HOUR:g}' for end in gaps), 6)} h lack a lead, and are left out."
        )


def _coordinates(ds: xr.Dataset, ends: pd.Index) -> xr.Dataset:
    """Return the coordinates of ``ds`` at the leads ``ends``, less those of the old intervals."""
    spent = {name for array in ds.values() for name in intervals.interval_coordinates(array)}
    spent |= {post_processing.climatology_coordinate(array.attrs) or "" for array in ds.values()}
    coords = cf.without_bounds(ds).drop_vars([*ds.data_vars, *spent], errors="ignore")
    valid = ds["valid_time"].variable
    lead = xr.Variable("lead", ends.values.astype(ds["lead"].dtype), ds["lead"].attrs)
    times_at_ends = later(valid.isel(lead=0), lead.to_base_variable() - ds["lead"].values[0])
    return (
        coords.drop_vars("valid_time")
        .reindex(lead=lead.values)
        .assign_coords(
            valid_time=(valid.dims, times_at_ends.transpose(*valid.dims).values, valid.attrs)
        )
    )


# Derived fields


def derive(
    ds: xr.Dataset,
    quantity: str | Iterable[str],
    levels: Sequence[float] | None = None,
    climatology: Openable | None = None,
) -> xr.Dataset:
    """Derive one quantity or several. Among several, "anomaly" is the anomaly of the others."""
    quantities = listed(quantity)
    for name in quantities or [""]:
        if name not in _QUANTITIES:
            raise unknown("quantity", name, _QUANTITIES)
    if ("anomaly" in quantities) != (climatology is not None):
        raise InputError("An anomaly needs a climatology, and nothing else takes one.")
    if levels is not None and "thickness" not in quantities:
        raise InputError("levels are the two of a thickness. Choose other levels with sel.")
    forecast = Forecast.of(ds).without_constants().streamed()
    if any(post_processing.is_anomaly(field.attrs) for field in forecast.fields):
        raise InputError("The forecast holds anomalies. Take those last.")
    derived = [*_wind_speeds(forecast)] if "wind_speed" in quantities else []
    if "thickness" in quantities:
        derived.append(_thickness(forecast, levels))
    if derived:
        ds = xr.Dataset({array.name: array for array in derived}, attrs=forecast.ds.attrs)
        forecast = Forecast.of(ds, forecast.space)
    if climatology is not None:
        forecast = forecast.with_data(_anomalies(forecast, climatology))
    return as_product(forecast)


def _wind_speeds(forecast: Forecast) -> Iterator[xr.DataArray]:
    """Yield a speed for each pair of wind components, named as WeatherBench 2 names them."""
    done: set[Hashable] = set()
    for east in forecast.fields:
        if not east.channel.variable.endswith("u_component_of_wind") or east.name in done:
            continue
        has_level_dim, level = east.level_index is not None, east.channel.level
        step = post_processing.WindSpeed(east.channel.variable, None if has_level_dim else level)
        if forecast.missing(step.inputs(level)):
            continue
        done.add(east.name)
        _, north = forecast.find(step.inputs(level), "forecast")
        height = east.channel.variable.removesuffix("u_component_of_wind")  # such as "10m_"
        hpa = "" if level is None or east.level_axis is not None else f"{level:g}"
        title = f"{height.replace('m_', ' m ')}wind speed" + (f" at {hpa} hPa" if hpa else "")
        components = [(field, forecast.ds[field.name]) for field in (east, north)]
        speed = _combine(forecast, step, components).assign_attrs(long_name=title)
        yield speed.rename(f"{height}wind_speed{hpa}")
    if not done:
        raise InputError(
            "Wind speed needs both components of the wind at one level, and the forecast has "
            f"{listing(field.channel.name for field in forecast.fields)}."
        )


def _thickness(forecast: Forecast, levels: Sequence[float] | None) -> xr.DataArray:
    channels = (field.channel for field in forecast.fields)
    available = sorted({each.level or 0 for each in channels if each.variable == "geopotential"})
    if levels is None:
        levels = _DEFAULT_LAYER if set(_DEFAULT_LAYER) <= set(available) else available
    layer = sorted({finite_number("A level", level) for level in listed(levels)})
    if len(layer) != 2 or not set(layer) <= set(available):
        raise InputError(
            "A thickness needs two levels of geopotential, as in levels=(1000, 500). "
            f"The forecast has it at: {listing(f'{level:g} hPa' for level in available)}."
        )
    step = post_processing.Thickness(*layer)
    surfaces = [
        (field, field.read(forecast.ds).drop_vars([field.level_name], errors="ignore"))
        for field in forecast.find(step.inputs(None), "forecast")
    ]
    title = f"thickness from {step.bottom:g} to {step.top:g} hPa"
    return _combine(forecast, step, surfaces).assign_attrs(long_name=title).rename("thickness")


def _combine(
    forecast: Forecast, step: post_processing.Derivation, inputs: list[tuple[Field, xr.DataArray]]
) -> xr.DataArray:
    """Apply ``step`` to its two inputs, each converted to standard units."""
    (first_field, first), (_, second) = inputs
    made_as = [(post_processing.steps_of(f.attrs), f.method, f.period) for f, _ in inputs]
    if made_as[0] != made_as[1] or first.dims != second.dims:
        raise InputError(
            f"{first.name} and {second.name} differ in their dimensions, their intervals or their "
            "post-processing, so they cannot be combined."
        )
    converted = []
    for field, array in inputs:
        match = forecast.only([field.name]).match([field.channel], DEFAULT_PERIOD)
        converted.append(match.in_channel_units(array.variable, 0))
    attrs = post_processing.inherited(first_field) | {"units": step.units}
    attrs = post_processing.with_step(attrs, step)
    return xr.DataArray(step.combine(*converted).data, first.coords, first.dims, attrs=attrs)


def _anomalies(forecast: Forecast, source: Openable) -> xr.Dataset:
    """Subtract the climatology, and keep it as a coordinate to be subtracted from the truth too."""
    ds = forecast.ds
    reader = Climatology.open(forecast, source, lazy=any(array.chunks for array in ds.values()))
    reader.require(ds["valid_time"].variable)
    result = ds.copy()
    for name, climatology in reader.read(ds).items():
        field, step = forecast.variables[name][0], post_processing.Anomaly(f"{name}_climatology")
        title = field.attrs.get("long_name", field.channel.variable.replace("_", " "))
        anomaly = post_processing.difference(
            ds[name].variable, climatology.variable, field.full_turn
        )
        attrs = {**field.attrs, "long_name": f"{title} anomaly"}
        anomaly.attrs = post_processing.with_step(attrs, step)
        result[name] = anomaly
        about = {"long_name": f"climatology of {title}"}
        result.coords[step.coordinate] = climatology.dims, climatology.data, about
    return result
