"""Gives a forecast of any layout the coordinates ``init``, ``lead`` and ``valid_time``.

Libraries state two of the three, under many names and along any dimensions. `by_lead` finds them
and makes ``init`` and ``lead`` dimensions. A hindcast that is dated by its model version gets its
true initial times first. This is the part of `Forecast.of` that deals with time.

It also notices a forecast that was summed or averaged over its leads with xarray's own methods.
``fc.resample(lead="24h").sum()`` keeps the attribute that says "6 h totals", so it would be scored
against 6 h totals of the truth. Such operations leave traces, such as a missing ``valid_time``.
"""

import datetime
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, post_processing, times
from xdef._conventions.time_axis import with_time_coordinates
from xdef._conventions.time_coordinates import (
    REFERENCE,
    TimeCoordinates,
    as_timedelta,
    hours_between,
    later,
    leads,
)
from xdef._core.errors import InputError

TIME_DIMS = ("init", "lead")
# The key of a Dataset's encoding under which a reader lists the pairs of initial time (in seconds
# since 1970) and member that its file holds. Without it, every member has every initial time.
RUNS = "runs"
# ECMWF's name for the initial date of a hindcast. Its "date" is that of the model version.
_HINDCAST_DATE = "hdate"
ADVICE = "Use fc.defens.aggregate('24h', 'sum') and the like, so that the truth is treated alike."
_METHOD_OVER_LEADS = re.compile(r"\blead: (sum|mean|minimum|maximum)")


def has_standard_times(ds: xr.Dataset) -> bool:
    """Whether the times of ``ds`` are named and arranged as those of a rollout."""
    if "valid_time" not in ds.coords or "time" in ds.coords or set(TIME_DIMS).isdisjoint(ds.coords):
        return False
    lead_is_duration = "lead" not in ds.coords or ds["lead"].dtype.kind == "m"
    return lead_is_duration and set(ds["valid_time"].dims) == set(TIME_DIMS) & set(ds.dims)


def by_lead(ds: xr.Dataset) -> xr.Dataset:
    """Give a forecast the sorted dimensions ``init`` and ``lead``, and their ``valid_time``.

    This is the part of `Forecast.of` that each file needs before files are merged. Members, levels,
    names and units are left as they are.
    """
    ds, time = with_time_coordinates(with_hindcast_dates(ds))
    if time is None or (init := initial_times(time)) is None:
        raise InputError(
            "This Dataset is not a forecast: it does not say when it began. Give it an init and a "
            "lead, a step beside its time, or a forecast_reference_time."
        )
    lead = as_timedelta(hours_between(init, time.valid))
    labels = {"init": _without_constant_dims(init), "lead": _without_constant_dims(lead)}
    time_dims = {*time.valid.dims, *init.dims}
    ds = ds.drop_vars({*time.spellings, *time_dims}, errors="ignore")
    new_names = {axis.dims[0]: name for name, axis in labels.items() if axis.ndim == 1}
    unused = [dim for dim in time_dims if dim not in new_names]
    has_own_dims = len(new_names) == sum(axis.ndim for axis in labels.values())
    if not has_own_dims or any(ds.sizes[dim] > 1 for dim in unused):
        ds = _unstacked(ds, labels, sorted(time_dims, key=str))
    else:
        ds = ds.squeeze([dim for dim in unused if dim in ds.dims])
        ds = ds.rename_dims({a: b for a, b in new_names.items() if a != b and a in ds.dims})
        ds = ds.assign_coords({n: ((n,) * axis.ndim, axis.values) for n, axis in labels.items()})
        for name in ("lead", "init"):
            ds = ds if name in ds.dims else ds.expand_dims(name)
    for name in labels:
        ds = ds if ds.indexes[name].is_monotonic_increasing else ds.sortby(name)
    return with_valid_time(ds)


def with_valid_time(ds: xr.Dataset) -> xr.Dataset:
    """Assign ``init + lead`` as the coordinate ``valid_time``."""
    return ds.assign_coords(valid_time=later(ds["init"].variable, ds["lead"].variable))


def with_single_init_as_scalar(ds: xr.Dataset) -> xr.Dataset:
    return ds.squeeze("init") if ds.sizes.get("init") == 1 else ds


def initial_times(time: TimeCoordinates) -> xr.Variable | None:
    return time.reference if time.offsets is None else later(time.valid, -time.offsets)


def _without_constant_dims(axis: xr.Variable) -> xr.Variable:
    """Reduce ``axis`` to the dimensions that it varies along."""
    axis = axis.to_base_variable()
    for dim in axis.dims:
        if (axis == axis.isel({dim: 0})).all():
            axis = axis.isel({dim: 0})
    return axis


def _unstacked(ds: xr.Dataset, labels: dict[str, xr.Variable], dims: list[Hashable]) -> xr.Dataset:
    """Arrange by ``init`` and ``lead`` the fields that are listed one by one along ``dims``."""
    sizes = {dim: ds.sizes[dim] for dim in dims}
    columns = [axis.set_dims(sizes).values.ravel() for axis in labels.values()]
    pairs = pd.MultiIndex.from_arrays(columns, names=list(labels))
    if not pairs.is_unique:
        raise InputError(
            "The forecast holds a lead of one initial time twice. Drop one of them, or join "
            "several forecasts into one ensemble with xdef.pool."
        )
    ds = ds.stack(_field=dims, create_index=False)
    ds = ds.assign_coords(xr.Coordinates.from_pandas_multiindex(pairs, "_field"))
    return ds.unstack("_field").transpose("init", "lead", ...)


def moved_to_later_init(ds: xr.Dataset, lag: np.timedelta64) -> xr.Dataset:
    """Count the leads of an older run from an initial time ``lag`` later. Valid times are kept."""
    bounds = [name for name in ds.variables if str(name).endswith(("_bounds", "_bnds"))]
    init = later(ds["init"].variable, xr.Variable((), lag))
    return ds.drop_vars([name for name in bounds if "lead" in ds[name].dims]).assign_coords(
        init=(init.dims, init.values, ds["init"].attrs),
        lead=("lead", ds["lead"].values - lag, ds["lead"].attrs),
    )


# Hindcasts


def with_hindcast_dates(ds: xr.Dataset) -> xr.Dataset:
    """Start each hindcast at its ``hdate``, at the time of day of the reference time.

    Where ``hdate`` holds years, or serves several reference dates at once, it gives only the year.
    """
    if _HINDCAST_DATE not in ds.variables:
        return ds
    hdate, ds = ds[_HINDCAST_DATE].variable.to_base_variable(), ds.drop_vars(_HINDCAST_DATE)
    if not (stated := _date_numbers(hdate)).any():  # as in real-time forecasts
        return ds
    steps = leads(ds)
    if len(steps) == 1 and not {"time", "init"}.isdisjoint(ds.coords):
        ds = ds.drop_vars("valid_time", errors="ignore")  # it may be in either year
    ds, time = with_time_coordinates(ds)
    if time is None and len(steps) == 1:  # with no reference time, each hindcast starts at 00 UTC
        reference, (lead,) = xr.Variable((), np.datetime64(0, "ns")), steps.values()
    elif time is not None and (found := initial_times(time)) is not None:
        reference, lead = found, as_timedelta(hours_between(found, time.valid))
        ds = ds.drop_vars(time.spellings)
    else:
        return ds
    init = _hindcast_starts(stated, _without_constant_dims(reference), time is not None)
    return ds.assign_coords({REFERENCE: init, "valid_time": later(init, lead)})


def _date_numbers(hdate: xr.Variable) -> xr.Variable:
    """Return dates as numbers such as 20010601. Years stay years, and a missing date is 0."""
    if hdate.dtype.kind == "M" or hasattr(hdate.values.flat[0], "calendar"):
        date = xr.DataArray(hdate).dt
        return (10000 * date.year + 100 * date.month + date.day).variable.fillna(0).astype(int)
    text = pd.Series(hdate.values.ravel()).astype(str).str.replace(r"(?<=\d)-", "", regex=True)
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(float)
    if hdate.dtype.kind not in "iuf" and np.isnan(numbers).any():
        raise _unreadable_hdate(hdate.values.ravel()[np.isnan(numbers)][0])
    return xr.Variable(hdate.dims, np.nan_to_num(numbers).clip(min=0).reshape(hdate.shape))


def _hindcast_starts(hdate: xr.Variable, reference: xr.Variable, is_dated: bool) -> xr.Variable:
    """Combine `_date_numbers` with the reference time. ``is_dated`` says that there is one."""
    shared_by_references = not set(reference.dims) <= set(hdate.dims)

    def start(number: float, stated: pd.Timestamp) -> np.datetime64:
        is_year = number < 10000
        year, month_and_day = (int(number), 0) if is_year else divmod(int(number), 10000)
        try:
            if number % 1 or year < 1000 or (is_year and not is_dated):
                raise ValueError
            if is_year or shared_by_references:  # 29 February becomes the 28th
                return (stated + pd.DateOffset(years=year - stated.year)).to_datetime64()
            return stated.replace(year, *divmod(month_and_day, 100)).to_datetime64()
        except ValueError:
            raise _unreadable_hdate(f"{number:.10g}") from None

    sizes = {**hdate.sizes, **reference.sizes}
    numbers, references = (each.set_dims(sizes).values.ravel() for each in (hdate, reference))
    stamps = (pd.Timestamp(str(each)) for each in references)
    starts = np.array(list(map(start, numbers.tolist(), stamps)), "M8[ns]")
    return xr.Variable(tuple(sizes), starts.reshape(tuple(sizes.values())))


def _unreadable_hdate(value: object) -> InputError:
    return InputError(
        f"The hindcast date (hdate) {value} cannot be read. Give dates, or numbers such as "
        "20010601, or years beside a reference time."
    )


# Leads that were resampled


def require_not_resampled(ds: xr.Dataset) -> None:
    """Refuse a rollout that shows traces of xarray's ``sum``, ``resample`` or ``coarsen``."""
    if "init" not in ds.coords or "time" in ds.coords:
        return
    is_rollout = "xdef_version" in ds.attrs
    if is_rollout and not {"lead", "valid_time"} & set(ds.coords):
        raise InputError(f"The forecast has lost its leads, as a sum over them does. {ADVICE}")
    for name, array in ds.items():
        method = _METHOD_OVER_LEADS.search(str(array.attrs.get("cell_methods", "")))
        totals = totals_per_lead_step(array)
        is_described = post_processing.ATTRIBUTE in array.attrs or _has_bounds(ds, array)
        if method and not is_described and totals != 1:
            raise InputError(f"{name} is a {method[1]} over leads that are not known. {ADVICE}")
        if totals > 1 and _has_resampled_leads(ds, array):
            raise InputError(
                f"{name} says that it holds {array.attrs[intervals.PERIOD]} totals, but its "
                f"leads look resampled. {ADVICE} If you have summed it already, set its "
                f"attribute {intervals.PERIOD}, and label each window by its end."
            )
    if is_rollout and "valid_time" not in ds.coords and _has_long_steps(ds):
        raise InputError(
            f"The forecast has lost its valid_time, as resampling its leads does. {ADVICE} If its "
            "values are those of instants, assign init + lead as valid_time."
        )


def totals_per_lead_step(array: xr.DataArray) -> float:
    """How many accumulation periods fit between two leads: 4 for 6 h totals at daily leads.

    It is 0 for a variable that states no period, or that has no dimension ``lead``.
    """
    period = _period(array)
    if period is None or "lead" not in array.dims or array["lead"].dtype.kind != "m":
        return 0
    leads = pd.TimedeltaIndex(array["lead"].values)
    return (times.spacing(leads) or datetime.timedelta(0)) / period


def _has_bounds(ds: xr.Dataset, array: xr.DataArray) -> bool:
    """Whether CF's bounds of the leads, or coordinates, say what each value is over."""
    lead = ds.variables.get("lead", xr.Variable((), 0))
    names = {lead.attrs.get("bounds"), lead.encoding.get("bounds"), "lead_bounds", "lead_bnds"}
    return bool(names & ds.variables.keys() or intervals.interval_coordinates(array))


def _has_resampled_leads(ds: xr.Dataset, array: xr.DataArray) -> bool:
    """``resample`` drops the valid times, and ``coarsen`` puts each lead in its window's middle."""
    leads = pd.TimedeltaIndex(ds["lead"].values)
    return "valid_time" not in ds.coords or any(leads % _period(array) != pd.Timedelta(0))


def _has_long_steps(ds: xr.Dataset) -> bool:
    if ds["lead"].dtype.kind != "m":
        return False
    spacing = times.spacing(pd.TimedeltaIndex(ds["lead"].values.ravel()))
    return spacing is None or spacing > 6 * times.HOUR


def _period(array: xr.DataArray) -> datetime.timedelta | None:
    is_stated = intervals.PERIOD in array.attrs
    return intervals.period_of(array.name, array.attrs) if is_stated else None
