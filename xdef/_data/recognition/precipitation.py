"""Turns rates and totals over any period into the total over one model step."""

import datetime

import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError, warn
from xdef._data.recognition import times
from xdef._data.recognition.fields import Field
from xdef._data.recognition.units import is_rate
from xdef._data.recognition.variables import accumulation_hours

PERIOD_ATTRIBUTE = "accumulation_period"


def stated_period(field: Field) -> datetime.timedelta | None:
    """The period that each value stands for, where an attribute or the name says."""
    if field.attrs.get(PERIOD_ATTRIBUTE) == "varying":
        raise InputError(
            f"{field.name} holds running totals over periods that vary. Take their differences, "
            f"and set the attribute {PERIOD_ATTRIBUTE} to the period of those."
        )
    if PERIOD_ATTRIBUTE in field.attrs:
        return times.duration(field.attrs[PERIOD_ATTRIBUTE], f"{field.name}'s {PERIOD_ATTRIBUTE}")
    hours = accumulation_hours(str(field.name))
    return hours * times.HOUR if hours else None


def over_step(
    array: xr.DataArray, field: Field, wanted: pd.Index, step: datetime.timedelta
) -> xr.DataArray:
    """The total, or the mean rate, over the ``step`` that ends at each ``wanted`` time."""
    index = times.as_index(array["time"].values)
    gap, rate = times.spacing(index), is_rate(field.units)
    period = stated_period(field) or gap or step
    advice = f"If that is wrong, set its attribute {PERIOD_ATTRIBUTE}, for instance to '1h'."
    hours = period / times.HOUR
    # The Copernicus service gives one-hour totals, however far apart the times asked for.
    doubtful = gap is None or (gap > times.HOUR and "GRIB_stepType" in field.attrs)
    if not rate and doubtful and stated_period(field) is None:
        warn(f"{field.name} states no period, so it is taken as a {hours:g} h total. {advice}")

    parts = step // period if period < step and not step % period and gap == period else 1
    if not rate and parts * period != step:
        warn(
            f"{field.name} holds {hours:g} h totals, which cannot be summed to "
            f"{step / times.HOUR:g} h ones, so they are scaled as a steady rate. {advice}"
        )
    total: xr.DataArray | float = 0.0
    for back in range(parts):
        positions = index.get_indexer(wanted - back * period)
        known = xr.DataArray(np.where(positions < 0, np.nan, 1).astype("float32"), dims="time")
        total = total + array.drop_vars("time").isel(time=positions.clip(min=0)) * known
    assert isinstance(total, xr.DataArray)
    return total * ((1.0 if rate else step / period) / parts)
