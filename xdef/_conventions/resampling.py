"""Checks for a forecast that was summed or averaged over its leads with xarray's own methods.

``fc.resample(lead="24h").sum()`` keeps the attribute that says "6 h totals", so the result would be
scored against 6 h totals of the truth. Such operations leave traces, for instance a missing
``valid_time``, and a forecast that shows one is refused with the advice to use `aggregate`.
"""

import datetime
import re

import pandas as pd
import xarray as xr

from xdef._conventions import intervals, post_processing, times
from xdef._core.errors import InputError

ADVICE = "Use fc.defens.aggregate('24h', 'sum') and the like, so that the truth is treated alike."
_METHOD_OVER_LEADS = re.compile(r"\blead: (sum|mean|minimum|maximum)")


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
