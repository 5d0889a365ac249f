"""Tells a forecast that the user summed or averaged over leads, where it can be told.

Picks the variables of a forecast, by any of their names.
"""

import datetime
import re
from collections.abc import Hashable, Iterable

import pandas as pd
import xarray as xr

from xdef._conventions import fields, intervals, post_processing, times
from xdef._conventions.accumulation import PERIOD_ATTRIBUTE
from xdef._conventions.fields import Field
from xdef._conventions.places import held_fields
from xdef._conventions.variables import PRECIPITATION, accumulation_hours
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing

_USUAL_STEP = datetime.timedelta(hours=6)


def forecast_fields(forecast: xr.Dataset) -> dict[Hashable, list[Field]]:
    """Each variable that is forecast, with a field for each level. Constants are left out."""
    timed, found = set(forecast["valid_time"].dims), dict[Hashable, list[Field]]()
    for field in held_fields(forecast):
        if not field.is_constant and timed <= set(forecast[field.name].dims):
            found.setdefault(field.name, []).append(field)
    if not found:
        raise InputError("The forecast has no variable over its times, latitude and longitude.")
    return found


def labels_of(forecast: xr.Dataset, dims: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
    """The coordinates that a result over ``dims`` keeps: no member, and no climatology."""
    steps = (step for array in forecast.values() for step in post_processing.steps_of(array.attrs))
    dropped = {
        "member",
        *(step.coordinate for step in steps if isinstance(step, post_processing.Anomaly)),
    }
    return {
        name: coord.variable
        for name, coord in forecast.coords.items()
        if set(coord.dims) <= set(dims) and name not in dropped
    }


def is_duration(period: object) -> bool:
    """Whether a total's attribute is a period, and not a word such as ``running``."""
    return str(period)[:1].isdigit()


def stated_period(field: Field) -> datetime.timedelta | None:
    """The one period that every value stands for, where an attribute or the name says."""
    period = field.attrs.get(intervals.PERIOD)
    if is_duration(period):
        return times.duration(period, f"{field.name}'s {intervals.PERIOD}")
    hours = accumulation_hours(str(field.name))
    return hours * times.HOUR if hours else None


def period_of(held: Iterable[Field]) -> datetime.timedelta:
    """The period of the first total of precipitation among some fields."""
    totals = (field for field in held if field.channel.variable == PRECIPITATION)
    return next(filter(None, map(stated_period, totals)), _USUAL_STEP)


def with_variables(forecast: xr.Dataset, variables: str | Iterable[str]) -> xr.Dataset:
    """The variables that hold the named fields, with all of their levels."""
    chosen = fields.choose(held_fields(forecast), variables)
    return forecast[list(dict.fromkeys(field.name for field in chosen))]


def one_variable(forecast: xr.Dataset, variable: str, level: float | None = None) -> xr.Dataset:
    """One variable, at the level that its name or ``level`` gives, or else at all of them."""
    matching = _matching(forecast, variable, level)
    if len({field.name for field in matching}) > 1:
        raise _choose_a_level(variable, matching)
    return _alone(forecast, matching[0]) if len(matching) == 1 else forecast[[matching[0].name]]


def one_field(
    forecast: xr.Dataset, variable: str | None, level: float | None = None
) -> tuple[xr.Dataset, Channel]:
    """One variable at one level. With no ``variable``, the first."""
    matching = _matching(forecast, variable, level)
    if len(matching) > 1 and variable is not None:
        raise _choose_a_level(variable, matching)
    return _alone(forecast, matching[0]), matching[0].channel


def _matching(forecast: xr.Dataset, variable: str | None, level: float | None) -> list[Field]:
    held = held_fields(forecast)
    chosen = held if variable is None else fields.choose(held, [variable])
    if not (matching := [each for each in chosen if level in (None, each.channel.level)]):
        raise _choose_a_level(variable, chosen)
    return matching


def _alone(forecast: xr.Dataset, field: Field) -> xr.Dataset:
    return field.read(forecast).to_dataset().assign_attrs(forecast.attrs)


def _choose_a_level(variable: str | None, held: list[Field]) -> InputError:
    choices = listing(field.channel.name for field in held)
    return InputError(f"Choose a level of {variable or 'a variable'}: the forecast has {choices}.")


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
        if stated and post_processing.ATTRIBUTE not in array.attrs and not _spans_the_gaps(array):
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
