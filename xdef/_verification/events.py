"""The probability of an event, and its verification by reliability diagrams and ROC curves.

Both diagrams come from one contingency table, which is summed as any score is: for each possible
probability, the share of all cases that had it with the event, and the share without.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xdef._conventions.forecasts import Forecast
from xdef._conventions.regions import Regions
from xdef._core.errors import whole_number
from xdef._io.forecasts import Openable
from xdef._verification.definitions import METRICS
from xdef._verification.metrics import Dims
from xdef._verification.streaming import SumKey, accumulate, weighted_mean
from xdef._verification.thresholds import Event, Thresholds
from xdef._verification.truth import Observations
from xdef._verification.verification import (
    ScoreOptions,
    Verification,
    Weighting,
    with_cf_metadata,
    with_members,
)


def probability(
    forecast: xr.Dataset | Forecast,
    variable: str,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    level: float | None = None,
) -> xr.DataArray:
    """Implement ``fc.defens.probability``, which documents the arguments."""
    forecast = with_members(Forecast.of(forecast).one_variable(variable, level)).streamed()
    ((name, members),) = forecast.ds.items()
    thresholds = Event.parse(above, below).for_forecast(forecast)
    share = thresholds.at_times(name, forecast.ds).probability(xr.DataArray(members.variable))
    share = share.transpose(..., *(dim for dim in members.dims if dim != "member"))
    attrs = {"long_name": f"probability of {variable} {thresholds.description}", "units": "1"}
    coords = forecast.result_coords(share.dims) | thresholds.coords
    return xr.DataArray(share.data, coords, share.dims, "probability", attrs)


def reliability(
    forecast: xr.Dataset | Forecast,
    variable: str,
    truth: Openable | Observations,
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
    """Implement ``fc.defens.reliability``. Figures set ``pool_leads`` to reduce ``lead`` too."""
    bins = bins if bins is None else whole_number("bins", bins)
    options = ScoreOptions(region, weights, None, above, below)
    forecast = Forecast.of(forecast).one_variable(variable, level)
    table = _contingency_table(forecast, truth, options, dim, pool_leads)
    share = table["events"] + table["non_events"]
    sums = xr.Dataset(
        {"share": share, "events": table["events"], "predicted": share * share["probability"]}
    )
    if bins is not None:
        sums = _binned(sums, bins)
    nonzero_share = sums["share"].where(sums["share"] > 0)
    results = {
        "forecast_probability": sums["predicted"] / nonzero_share,
        "observed_frequency": sums["events"] / nonzero_share,
        "share": sums["share"],
        "base_rate": table["events"].sum("probability", skipna=False),
    }
    return _to_dataset(results, table, "Reliability diagram")


def roc(
    forecast: xr.Dataset | Forecast,
    variable: str,
    truth: Openable | Observations,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    level: float | None = None,
    dim: Dims = None,
    region: Regions = None,
    weights: Weighting = True,
    pool_leads: bool = False,
) -> xr.Dataset:
    """Implement ``fc.defens.roc``. Figures set ``pool_leads`` to reduce ``lead`` too."""
    options = ScoreOptions(region, weights, None, above, below)
    forecast = Forecast.of(forecast).one_variable(variable, level)
    table = _contingency_table(forecast, truth, options, dim, pool_leads)
    means = {str(name): array for name, array in table.items()}
    area = METRICS["roc_area"].from_means(means, table.attrs["members"])
    # An infinite probability adds the curve's last point, at which no warning is ever issued.
    padded = table.reindex(probability=[*table["probability"].values, np.inf], fill_value=0)
    backward = {"probability": slice(None, None, -1)}
    warned = padded.isel(backward).cumsum("probability", skipna=False).isel(backward)
    warned = warned.assign_coords(probability=padded["probability"])
    rates = warned / warned.isel(probability=0, drop=True).where(lambda total: total > 0)
    results = {"hit_rate": rates["events"], "false_alarm_rate": rates["non_events"], "area": area}
    return _to_dataset(results, table, "ROC curve")


def _contingency_table(
    forecast: Forecast,
    truth: Openable | Observations,
    options: ScoreOptions,
    dim: Dims,
    pool_leads: bool,
) -> xr.Dataset:
    """Return the weighted shares of ``events`` and ``non_events``, over ``probability``."""
    metrics = options.choose_metrics("roc_area")
    verification = Verification.prepare(forecast, truth, options, metrics)
    dims = verification.reduced_dims(dim)
    if pool_leads and "lead" not in dims:
        dims = [*dims, "lead"]
    verification = verification.where_observed(dims)
    total, (name,) = accumulate(verification, metrics, dims), verification.ds
    shares: dict[Hashable, xr.DataArray] = {
        statistic: weighted_mean(xr.DataArray(total.sums[SumKey(0, name, statistic)]))
        for statistic in ("events", "non_events")
    }
    members = verification.ds.sizes["member"]
    table = verification.to_dataset(shares, total.count(dims), total.coverage)
    return table.assign_coords(probability=np.arange(members + 1) / members)


def _binned(sums: xr.Dataset, bins: int) -> xr.Dataset:
    """Add up the sums of the possible probabilities in equal bins, labelled by their centres."""
    members = sums.sizes["probability"] - 1
    # Integer arithmetic puts 3 members of 10 in the bin that starts at 0.3, where floats may not.
    bin_of = (np.arange(members + 1) * bins // members).clip(max=bins - 1)
    parts = [sums.isel(probability=bin_of == each).sum("probability") for each in range(bins)]
    binned = xr.concat(parts, "probability").transpose(..., "probability")
    return binned.assign_coords(probability=(np.arange(bins) + 0.5) / bins)


def _to_dataset(results: dict[str, xr.DataArray], table: xr.Dataset, title: str) -> xr.Dataset:
    """Collect results in a Dataset with the table's attributes, and give each the units 1."""
    ds = xr.Dataset(results, attrs=table.attrs)
    for array in ds.values():
        array.attrs = {"units": "1"}
    return with_cf_metadata(ds, title)
