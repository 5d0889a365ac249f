"""The probability of an event, and the tables that tell how good such probabilities are."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xdef._conventions.forecast_variables import labels_of, one_variable
from xdef._core.errors import whole_number
from xdef._io.forecasts import Openable, as_forecast
from xdef._packing.regrid import streamed
from xdef._verification import streaming
from xdef._verification import sums as results
from xdef._verification.definitions import METRICS
from xdef._verification.metrics import Dims
from xdef._verification.regions import Regions, Weighting
from xdef._verification.sums import Key, mean
from xdef._verification.thresholds import Event, Thresholds
from xdef._verification.verification import Options, Trial, with_members


def probability(
    forecast: xr.Dataset,
    variable: str,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    level: float | None = None,
) -> xr.DataArray:
    forecast = streamed(with_members(one_variable(as_forecast(forecast), variable, level)))
    ((name, array),) = forecast.items()
    events = Event.parse(above, below).for_forecast(forecast)
    found = events.at_times(name, forecast).probability(xr.DataArray(array.variable))
    found = found.transpose(..., *(dim for dim in array.dims if dim != "member"))
    attrs = {"long_name": f"probability of {variable} {events.description}", "units": "1"}
    coords = labels_of(forecast, found.dims) | events.coords
    return xr.DataArray(found.data, coords, found.dims, "probability", attrs)


def reliability(
    forecast: xr.Dataset,
    variable: str,
    truth: Openable,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    level: float | None = None,
    bins: int | None = None,
    dim: Dims = None,
    region: Regions = None,
    weights: Weighting = True,
    pool_leads: bool = False,
) -> xr.Dataset:
    bins = bins if bins is None else whole_number("bins", bins)
    options = Options(region, weights, None, above, below)
    table = _contingency(
        one_variable(as_forecast(forecast), variable, level), truth, options, dim, pool_leads
    )
    share = table["events"] + table["non_events"]
    sums = xr.Dataset(
        {"share": share, "events": table["events"], "said": share * share["probability"]}
    )
    if bins is not None:
        members = sums.sizes["probability"] - 1
        # In whole numbers, so that 3 members of 10 are in the bin that starts at 0.3.
        own = xr.DataArray(
            (np.arange(members + 1) * bins // members).clip(max=bins - 1), dims="probability"
        )
        parts = [sums.isel(probability=own == each).sum("probability") for each in range(bins)]
        sums = xr.concat(parts, "probability").transpose(..., "probability")
        sums = sums.assign_coords(probability=(np.arange(bins) + 0.5) / bins)
    used = sums["share"].where(sums["share"] > 0)
    found = {
        "forecast_probability": sums["said"] / used,
        "observed_frequency": sums["events"] / used,
        "share": sums["share"],
        "base_rate": table["events"].sum("probability", skipna=False),
    }
    return _dimensionless(found, table)


def roc(
    forecast: xr.Dataset,
    variable: str,
    truth: Openable,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    level: float | None = None,
    dim: Dims = None,
    region: Regions = None,
    weights: Weighting = True,
    pool_leads: bool = False,
) -> xr.Dataset:
    options = Options(region, weights, None, above, below)
    table = _contingency(
        one_variable(as_forecast(forecast), variable, level), truth, options, dim, pool_leads
    )
    area = METRICS["roc_area"].finish({str(k): v for k, v in table.items()}, table.attrs["members"])
    # The last point is that of never warning.
    padded = table.reindex(probability=[*table["probability"].values, np.inf], fill_value=0)
    backward = {"probability": slice(None, None, -1)}
    warned = padded.isel(backward).cumsum("probability", skipna=False).isel(backward)
    warned = warned.assign_coords(probability=padded["probability"])
    rates = warned / warned.isel(probability=0, drop=True).where(lambda total: total > 0)
    found = {"hit_rate": rates["events"], "false_alarm_rate": rates["non_events"], "area": area}
    return _dimensionless(found, table)


def _contingency(
    forecast: xr.Dataset, truth: Openable, options: Options, dim: Dims, pool_leads: bool
) -> xr.Dataset:
    """The weighted share of the cases that had each probability, with and without the event."""
    metrics = options.metrics("roc_area", ())
    trial = Trial.of(forecast, truth, options, metrics)
    dims: list[Hashable] = list(dict.fromkeys([*trial.reduced(dim), *["lead"] * pool_leads]))
    trial = trial.where_observed(dims)
    total, (name,) = streaming.tally(trial, metrics, dims), trial.forecast
    shares: dict[Hashable, xr.DataArray] = {
        key: mean(xr.DataArray(total.sums[Key(0, name, key)])) for key in ("events", "non_events")
    }
    table = trial.labelled(shares, results.count(total, dims))
    members = trial.forecast.sizes["member"]
    return table.assign_coords(probability=np.arange(members + 1) / members)


def _dimensionless(arrays: dict[str, xr.DataArray], table: xr.Dataset) -> xr.Dataset:
    described = {
        name: array.drop_attrs(deep=False).assign_attrs(units="1") for name, array in arrays.items()
    }
    return xr.Dataset(described, attrs=table.attrs)
