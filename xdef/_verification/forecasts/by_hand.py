"""Tells a forecast that the user summed or averaged over leads, where it can be told."""

import datetime
import re

import pandas as pd
import xarray as xr

from xdef._core.errors import InputError
from xdef._data.recognition import times
from xdef._data.recognition.precipitation import PERIOD_ATTRIBUTE
from xdef._verification.forecasts import recipe
from xdef._verification.forecasts.selection import is_duration

ADVICE = "Use fc.defens.aggregate('24h', 'sum') and the like, so that the truth is treated alike."
_OVER_LEADS = re.compile(r"\blead: (sum|mean|minimum|maximum)")


def require_plain_leads(ds: xr.Dataset) -> None:
    """Refuse a rollout that shows the marks of xarray's ``sum``, ``resample`` or ``coarsen``."""
    if "init" not in ds.coords or "time" in ds.coords:
        return
    if "xdef_version" in ds.attrs and not {"lead", "valid_time"} & set(ds.coords):
        raise InputError(f"The forecast has lost its leads, as a sum over them does. {ADVICE}")
    for name, array in ds.items():
        stated = _OVER_LEADS.search(str(array.attrs.get("cell_methods", "")))
        if stated and recipe.ATTRIBUTE not in array.attrs and not _spans_the_gaps(array):
            raise InputError(f"{name} is a {stated[1]} over leads that are not known. {ADVICE}")
        if skipped_totals(array) > 1:
            leads = pd.TimedeltaIndex(ds["lead"].values)
            # resample drops the valid times, and coarsen puts each lead in its window's middle.
            if "valid_time" not in ds.coords or any(leads % _period(array) != pd.Timedelta(0)):
                raise InputError(
                    f"{name} says that it holds {array.attrs[PERIOD_ATTRIBUTE]} totals, but its "
                    f"leads look resampled. {ADVICE} If you have summed it already, set its "
                    f"attribute {PERIOD_ATTRIBUTE}, and label each window by its end."
                )
    if "xdef_version" in ds.attrs and "valid_time" not in ds.coords and _has_long_steps(ds):
        raise InputError(
            f"The forecast has lost its valid_time, as resampling its leads does. {ADVICE} If its "
            "values are those of instants, assign init + lead as valid_time."
        )


def _has_long_steps(ds: xr.Dataset) -> bool:
    if ds["lead"].dtype.kind != "m":
        return False
    spacing = times.spacing(pd.TimedeltaIndex(ds["lead"].values.ravel()))
    return spacing is None or spacing > 6 * times.HOUR


def skipped_totals(array: xr.DataArray) -> float:
    """How many of its totals fit between two leads, or 0 if it is no total over leads."""
    period = _period(array)
    if period is None or "lead" not in array.dims or array["lead"].dtype.kind != "m":
        return 0
    leads = pd.TimedeltaIndex(array["lead"].values)
    return (times.spacing(leads) or datetime.timedelta(0)) / period


def _spans_the_gaps(array: xr.DataArray) -> bool:
    return skipped_totals(array) == 1


def _period(array: xr.DataArray) -> datetime.timedelta | None:
    stated = array.attrs.get(PERIOD_ATTRIBUTE)
    return times.duration(stated, PERIOD_ATTRIBUTE) if is_duration(stated) else None
