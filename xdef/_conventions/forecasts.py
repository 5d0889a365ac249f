"""Puts anyone's forecast over initial time and lead, and its rain over one period."""

import datetime
from collections.abc import Hashable

import pandas as pd
import xarray as xr

from xdef._conventions import accumulation, coordinates, intervals, times
from xdef._conventions.fields import recognise
from xdef._conventions.time_axis import with_clock
from xdef._conventions.time_coordinates import Clock, as_timedelta, hours_between, later
from xdef._conventions.variables import PRECIPITATION
from xdef._core.errors import InputError


def by_lead(ds: xr.Dataset) -> xr.Dataset:
    """A forecast with the dimensions ``init`` and ``lead``, both sorted, and their ``valid_time``.

    Members, levels, names and units stay as they are spelled.
    """
    ds, clock = with_clock(ds)
    if clock is None or (reference := _reference(clock)) is None:
        raise InputError(
            "The forecast does not say when it began. Give it a coordinate "
            "forecast_reference_time, or a step or lead beside its time."
        )
    lead = as_timedelta(hours_between(reference, clock.valid))
    labels = {"init": _narrowed(reference), "lead": _narrowed(lead)}
    spanned = {*clock.valid.dims, *reference.dims}
    ds = ds.drop_vars({*clock.spellings, *spanned}, errors="ignore")
    own = {axis.dims[0]: name for name, axis in labels.items() if axis.ndim == 1}
    spare = [dim for dim in spanned if dim not in own]
    if len(own) < sum(axis.ndim for axis in labels.values()) or any(ds.sizes[d] > 1 for d in spare):
        ds = _unstacked(ds, labels, sorted(spanned, key=str))
    else:
        ds = ds.squeeze([dim for dim in spare if dim in ds.dims])
        ds = ds.rename_dims({old: new for old, new in own.items() if old != new and old in ds.dims})
        ds = ds.assign_coords({n: ((n,) * axis.ndim, axis.values) for n, axis in labels.items()})
        for name in ("lead", "init"):
            ds = ds if name in ds.dims else ds.expand_dims(name)
    for name in labels:
        ds = ds if ds.indexes[name].is_monotonic_increasing else ds.sortby(name)
    return with_valid_time(ds)


def with_valid_time(ds: xr.Dataset) -> xr.Dataset:
    return ds.assign_coords(valid_time=later(ds["init"].variable, ds["lead"].variable))


def _reference(clock: Clock) -> xr.Variable | None:
    return clock.reference if clock.offsets is None else later(clock.valid, -clock.offsets)


def _narrowed(axis: xr.Variable) -> xr.Variable:
    """``axis`` over only the dimensions that it varies along."""
    axis = axis.to_base_variable()
    for dim in axis.dims:
        if (axis == axis.isel({dim: 0})).all():
            axis = axis.isel({dim: 0})
    return axis


def _unstacked(ds: xr.Dataset, labels: dict[str, xr.Variable], dims: list[Hashable]) -> xr.Dataset:
    """Forecasts that are listed one field after another."""
    sizes = {dim: ds.sizes[dim] for dim in dims}
    columns = [axis.set_dims(sizes).values.ravel() for axis in labels.values()]
    pairs = pd.MultiIndex.from_arrays(columns, names=list(labels))
    if not pairs.is_unique:
        raise InputError("The forecast holds a lead of one initial time twice. Drop one of them.")
    ds = ds.stack(_field=dims, create_index=False)
    ds = ds.assign_coords(xr.Coordinates.from_pandas_multiindex(pairs, "_field"))
    return ds.unstack("_field").transpose("init", "lead", ...)


def totals_between_leads(ds: xr.Dataset, period: datetime.timedelta | None = None) -> xr.Dataset:
    """A forecast from `by_lead`, with its precipitation over the ``period`` up to each lead.

    It is NaN where the running totals or buckets do not add up to that. The default is the period
    that they give at the most leads.
    """
    for field in recognise(ds, coordinates.Horizontal.find(ds)):
        name = field.name
        if field.channel.variable != PRECIPITATION or "lead" not in ds[name].dims:
            continue
        totals, over = accumulation.over_leads(ds[name], field, period)
        attrs = {
            **intervals.without_intervals(ds[name].attrs),
            intervals.PERIOD: f"{over / times.HOUR:g}h",
        }
        variable = xr.Variable(totals.dims, totals.data, attrs).transpose(*ds[name].dims)
        ds = ds.drop_vars(intervals.interval_coordinates(ds[name])).assign({name: variable})
    return ds
