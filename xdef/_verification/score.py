"""Scores a forecast against the truth, with confidence intervals if they are asked for."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from xdef._conventions.forecasts import Forecast
from xdef._conventions.regions import Regions
from xdef._core.errors import InputError
from xdef._io.forecasts import Openable
from xdef._verification.bootstrap import Bootstrap
from xdef._verification.definitions import METRICS, Metric, Statistics
from xdef._verification.metrics import Dims
from xdef._verification.streaming import (
    AggregationState,
    SumKey,
    accumulate,
    slices,
    weighted_mean,
)
from xdef._verification.thresholds import Thresholds
from xdef._verification.truth import Observations
from xdef._verification.verification import ScoreOptions, Verification, Weighting, with_cf_metadata

# The number of sums that are resampled at once. Each becomes one value for every bootstrap draw.
_SUMS_AT_ONCE = 2**13
# A list of thresholds need not be ordered categories, so ranked scores must be asked for by name.
_DEFAULT_METRICS = [name for name, metric in METRICS.items() if not metric.is_ranked]


def score(
    forecast: xr.Dataset | Forecast,
    truth: Openable | Observations,
    metrics: str | Iterable[str] | None = None,
    dim: Dims = None,
    region: Regions = None,
    weights: Weighting = True,
    climatology: Openable | None = None,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    confidence: float | None = None,
) -> xr.Dataset:
    """Implement ``fc.defens.score``, which documents the arguments."""
    options = ScoreOptions(region, weights, climatology, above, below)
    chosen = options.choose_metrics(metrics, _DEFAULT_METRICS)
    verification = Verification.prepare(forecast, truth, options, chosen)
    if metrics is not None:  # of the default metrics, those with no meaning for angles are NaN
        verification.require_meaning_for_directions(chosen)
    dims = verification.reduced_dims(dim)
    verification = verification.where_observed(dims)
    inits, members = verification.ds["init"].values, verification.ds.sizes["member"]

    bootstrap = None
    if confidence is not None:
        if "init" not in dims:
            raise InputError("Intervals are over the initial times, so dim must include init.")
        bootstrap = Bootstrap.over(np.sort(inits), confidence)
    # The bootstrap resamples the initial times, so it needs the sums of each.
    total = accumulate(verification, chosen, [d for d in dims if bootstrap is None or d != "init"])

    def scores(means: list[Statistics]) -> xr.DataArray:
        return stack_metrics([metric.from_means(means[0], members) for metric in chosen])

    results = evaluate(total, scores, inits, bootstrap)
    for name, array in results.items():
        array.attrs = score_attributes(verification.ds[name].attrs, chosen)
    result = verification.to_dataset(results, total.count(dims), total.coverage)
    result = result.assign_coords(metric=[metric.name for metric in chosen])
    return with_cf_metadata(result, "Scores")


def stack_metrics(scores: Sequence[xr.DataArray]) -> xr.DataArray:
    """Join scores along ``metric``. A score that needs no threshold is repeated for each one."""
    return xr.concat(xr.broadcast(*scores), "metric")


def score_attributes(
    field_attrs: Mapping[Hashable, object], metrics: Sequence[Metric]
) -> dict[Hashable, object]:
    """Describe the variable that holds all of a field's scores.

    It has ``units`` only if the metrics agree on them. Otherwise it has ``field_units``, and
    ``dimensionless_metrics`` lists the metrics that those do not apply to.
    """
    attrs: dict[Hashable, object] = {k: v for k, v in field_attrs.items() if k == "long_name"}
    dimensionless = [metric.name for metric in metrics if metric.dimensionless]
    if len(dimensionless) == len(metrics):
        return attrs | {"units": "1"}
    if "units" in field_attrs:
        attrs["field_units" if dimensionless else "units"] = field_attrs["units"]
    return attrs | ({"dimensionless_metrics": " ".join(dimensionless)} if dimensionless else {})


def evaluate(
    total: AggregationState,
    function: Callable[[list[Statistics]], xr.DataArray],
    inits: np.ndarray,
    bootstrap: Bootstrap | None,
) -> dict[Hashable, xr.DataArray]:
    """Turn the sums of a whole forecast into a result for each variable.

    Args:
        total: The sums. With a ``bootstrap``, they must still be over ``init``.
        function: Computes a result from the means of the forecast's and the baseline's statistics.
        inits: The initial times of the sums, in any order.
        bootstrap: If given, each result gains its interval, along the dimension ``statistic``.
    """
    if bootstrap is not None:
        bootstrap.warn_if_few()
    by_variable: dict[Hashable, dict[SumKey, xr.DataArray]] = {}
    for key, sums in total.sums.items():
        by_variable.setdefault(key.variable, {})[key] = xr.DataArray(sums)

    def evaluate_variable(sums: dict[SumKey, xr.DataArray]) -> xr.DataArray:
        def from_sums(*arrays: xr.DataArray) -> xr.DataArray:
            means: list[dict[str, xr.DataArray]] = [{}, {}]
            for key, array in zip(sums, arrays, strict=True):
                means[key.forecast][key.statistic] = weighted_mean(array)
            return function([*means])

        if bootstrap is None:
            return from_sums(*sums.values())
        in_time_order = [array.isel(init=inits.argsort(kind="stable")) for array in sums.values()]
        return _with_intervals(bootstrap, from_sums, in_time_order, xr.DataArray(total.scored))

    return {name: evaluate_variable(sums) for name, sums in by_variable.items()}


def _with_intervals(
    bootstrap: Bootstrap,
    from_sums: Callable[..., xr.DataArray],
    sums: list[xr.DataArray],
    scored: xr.DataArray,
) -> xr.DataArray:
    """Resample a few leads at a time, to bound the memory that the draws take."""
    if "lead" not in sums[0].dims:
        return bootstrap.interval(from_sums, *sums, counts=scored.any("lead").sum())
    sums_per_lead, counts = sum(each.size for each in sums) // scored.size, scored.sum("init")
    parts = [
        bootstrap.interval(from_sums, *(each.isel(lead=part) for each in sums), counts=counts[part])
        for part in slices(len(counts), _SUMS_AT_ONCE // sums_per_lead)
    ]
    return xr.concat(parts, "lead")
