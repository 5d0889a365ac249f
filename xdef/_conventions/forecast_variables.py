# TRANSITIONAL: the whole module. Use xdef._conventions.forecasts.Forecast.
# mypy: ignore-errors
from xdef._conventions.forecasts import DEFAULT_PERIOD, Forecast
from xdef._conventions.places import space_of
from xdef._conventions.resampling import ADVICE as ADVICE
from xdef._conventions.resampling import totals_per_lead_step

skipped_totals = totals_per_lead_step


def as_it_is(ds):
    from xdef._conventions.fields import recognise

    space = space_of(ds)
    return Forecast(ds, space, tuple(recognise(ds, space)))


def forecast_fields(ds):
    return as_it_is(ds).variables


def labels_of(ds, dims):
    return Forecast(ds, None, ()).result_coords(dims)


def stated_period(field):
    return field.period


def period_of(fields):
    return next((f.period for f in fields if f.is_accumulated and f.period), DEFAULT_PERIOD)


def with_variables(ds, variables):
    return as_it_is(ds).select(variables).ds


def one_variable(ds, variable, level=None):
    return as_it_is(ds).one_variable(variable, level).ds


def one_field(ds, variable, level=None):
    forecast, channel = as_it_is(ds).one_field(variable, level)
    return forecast.ds, channel
