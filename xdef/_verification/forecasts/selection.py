"""Picks the variables of a forecast, by any of their names."""

import datetime
from collections.abc import Hashable, Iterable

import xarray as xr

from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing
from xdef._data.recognition import fields, times
from xdef._data.recognition.fields import Field
from xdef._data.recognition.intervals import record
from xdef._data.recognition.variables import PRECIPITATION, accumulation_hours
from xdef._verification.forecasts import recipe
from xdef._verification.forecasts.space import held_fields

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
    steps = (step for array in forecast.values() for step in recipe.steps_of(array.attrs))
    dropped = {"member", *(step.coordinate for step in steps if isinstance(step, recipe.Anomaly))}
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
    period = field.attrs.get(record.PERIOD)
    if is_duration(period):
        return times.duration(period, f"{field.name}'s {record.PERIOD}")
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
