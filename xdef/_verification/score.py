"""Scores a forecast: sums are taken piece by piece, and roots and ratios last."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import xarray as xr

from xdef._conventions import post_processing
from xdef._core.errors import InputError
from xdef._io.forecasts import Openable
from xdef._verification import streaming, sums
from xdef._verification.bootstrap import Bootstrap
from xdef._verification.definitions import METRICS, Metric, Statistics
from xdef._verification.metrics import Dims
from xdef._verification.regions import Regions, Weighting
from xdef._verification.thresholds import Thresholds
from xdef._verification.verification import Options, Trial


def score(
    forecast: xr.Dataset,
    truth: Openable,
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
    options = Options(region, weights, climatology, above, below)
    chosen = options.metrics(metrics, default=METRICS)
    trial = Trial.of(forecast, truth, options, chosen)
    dims, members = trial.reduced(dim), trial.forecast.sizes["member"]
    trial, bootstrap = trial.where_observed(dims), None
    if confidence is not None:
        if "init" not in dims:
            raise InputError("Intervals are over the initial times, so dim must include init.")
        bootstrap = Bootstrap.over(np.sort(trial.forecast["init"].values), confidence)
    summed = [dim for dim in dims if bootstrap is None or dim != "init"]
    total = streaming.tally(trial, chosen, summed)

    def scores(means: list[Statistics]) -> xr.DataArray:
        return sums.stacked([metric.finish(means[0], members) for metric in chosen])

    values = sums.finished(total, scores, trial.forecast["init"].values, bootstrap)
    for name, array in values.items():
        array.attrs = _described(trial.forecast[name].attrs, chosen)
    result = trial.labelled(values, sums.count(total, dims))
    return result.assign_coords(metric=[metric.name for metric in chosen])


def _described(
    attrs: post_processing.Attributes, metrics: Sequence[Metric]
) -> dict[Hashable, object]:
    """One variable holds all of the metrics, so it has ``units`` only where they agree."""
    kept: dict[Hashable, object] = {key: attrs[key] for key in ["long_name"] if key in attrs}
    ratios = [metric.name for metric in metrics if metric.dimensionless]
    if len(ratios) == len(metrics):
        return kept | {"units": "1"}
    if "units" in attrs:
        kept["field_units" if ratios else "units"] = attrs["units"]
    return kept | ({"dimensionless_metrics": " ".join(ratios)} if ratios else {})
