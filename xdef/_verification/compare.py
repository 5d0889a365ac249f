"""Compares a forecast with another or with a baseline, as ratios of scores with paired intervals.

Both are scored in one pass, on exactly the variables, times and points that they share.
"""

import difflib
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, times
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.forecasts import Forecast
from xdef._conventions.regions import Regions
from xdef._conventions.times import Duration
from xdef._core.errors import InputError, XdefError, unknown
from xdef._io.forecasts import Openable, read_forecast
from xdef._verification import baselines
from xdef._verification.bootstrap import Bootstrap
from xdef._verification.definitions import METRICS, Metric, Statistics
from xdef._verification.sanity_checks import warn_of_training_days
from xdef._verification.score import evaluate, stack_metrics
from xdef._verification.streaming import BaselineReader, accumulate
from xdef._verification.thresholds import Thresholds, reference_tolerances
from xdef._verification.truth import Observations
from xdef._verification.verification import ScoreOptions, Verification, Weighting, with_cf_metadata

BASELINES = ("persistence", "climatology")
_DEFAULT_METRICS = ("fair_crps", "rmse", "brier")


def compare(
    forecast: xr.Dataset | Forecast,
    other: Openable,
    truth: Openable | Observations,
    *,
    metrics: str | Iterable[str] | None = None,
    region: Regions = None,
    weights: Weighting = True,
    climatology: Openable | None = None,
    above: Thresholds = None,
    below: Thresholds = None,
    confidence: float = 0.9,
    block: Duration | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Implement ``fc.defens.compare``, which documents the arguments."""
    options = ScoreOptions(region, weights, climatology, above, below)
    chosen = options.choose_metrics(metrics, _DEFAULT_METRICS)
    forecast, second = Forecast.of(forecast), None
    if isinstance(other, str) and other in BASELINES:
        verification = Verification.prepare(forecast, truth, options, chosen)
        baseline, baseline_members = _named_baseline(other, verification, climatology)
    else:
        forecast, second = _shared_cases(forecast, _open_other(other))
        observations = Observations.open(truth, forecast)
        verification = Verification.prepare(forecast, observations, options, chosen, second)
        space = verification.forecast.space
        if isinstance(space, Horizontal) and isinstance(second.space, Horizontal):
            second = observations.coarsened(second, space.grid)
        reader = baselines.OtherForecast(verification.forecast, second)
        baseline, baseline_members = reader.read, second.ds.sizes.get("member", 1)
        verification = replace(verification, baseline_tolerances=reference_tolerances(reader))
    verification.require_meaning_for_directions(chosen)
    verification = verification.where_observed(["init"])
    ds = verification.ds
    inits, sizes = ds["init"].values, (ds.sizes["member"], baseline_members)

    Bootstrap.over(inits, confidence, block, seed)  # refuses wrong arguments before the long part
    total = accumulate(verification, chosen, verification.forecast.space.dims, baseline)
    if second is not None:
        valid_times = ds["valid_time"].values[total.scored.values]
        warn_of_training_days(second.ds, valid_times, "The other forecast's")
    scored = total.scored.any("lead").values
    bootstrap = Bootstrap.over(np.sort(inits[scored]), confidence, block, seed)

    def ratios(means: list[Statistics]) -> xr.DataArray:
        numerator, denominator = (
            stack_metrics([_for_size(metric, size).from_means(each, size) for metric in chosen])
            for each, size in zip(means, sizes, strict=True)
        )
        return numerator / denominator.where(denominator != 0)

    results = evaluate(total.select_inits(scored), ratios, inits[scored], bootstrap)
    for name, array in results.items():
        array.attrs = {k: v for k, v in ds[name].attrs.items() if k == "long_name"} | {"units": "1"}
    result = verification.to_dataset(results, total.count([]), total.coverage).assign_coords(
        statistic=["ratio", "lower", "upper"], metric=[metric.name for metric in chosen]
    )
    result = _without_empty_levels(result).assign_attrs(
        other=_describe_other(other, second),
        other_members=baseline_members,
        confidence=bootstrap.confidence,
        blocks=bootstrap.blocks,
    )
    return with_cf_metadata(result, "Ratios of scores")


def _named_baseline(
    name: str, verification: Verification, climatology: Openable | None
) -> tuple[BaselineReader, int]:
    """Return the reader of persistence or of climatology, and its number of members."""
    truth = verification.truth
    if name == "persistence":
        return lambda batch: baselines.persistence(truth, batch), 1
    if climatology is not None:
        return (verification.climatology or verification.open_climatology(climatology)).read, 1
    ensemble = baselines.SampleClimatology(truth, verification.ds["valid_time"].variable)
    return ensemble.read, ensemble.members


def _open_other(other: Openable) -> Forecast:
    """Open the other forecast, and tell a misspelt baseline from a missing file."""
    try:
        return read_forecast(other)
    except XdefError:
        if isinstance(other, str) and difflib.get_close_matches(other, BASELINES, cutoff=0.9):
            raise unknown("baseline", other, BASELINES) from None
        raise


def _shared_cases(forecast: Forecast, other: Forecast) -> tuple[Forecast, Forecast]:
    """Cut both forecasts to shared initial times, and the first to shared leads and fields."""
    other = other.over_init_and_lead()
    inits, other_inits = (
        times.as_index(each.over_init_and_lead().ds["init"].values) for each in (forecast, other)
    )
    position_of = {label: position for position, label in enumerate(times.labels(other_inits))}
    positions = np.array([position_of.get(label, -1) for label in times.labels(inits)])
    shared = positions >= 0
    if not shared.any():
        raise InputError(
            f"The two forecasts share no initial time: this one has {times.extent(inits)}, and the "
            f"other {times.extent(other_inits)}."
        )
    ds, other = forecast.ds, other.with_data(other.ds.isel(init=positions[shared]))
    if "init" in ds.dims and not shared.all():
        ds = ds.isel(init=shared)
    if "lead" in ds.dims and (in_both := ds["lead"].isin(other.ds["lead"].values)).any():
        ds = ds if in_both.all() else ds.isel(lead=in_both.values)
    forecast = forecast.with_data(ds)
    return forecast.only(baselines.shared_variables(forecast, other)), other


def _for_size(metric: Metric, members: int) -> Metric:
    """Replace the fair CRPS of a single run, which is undefined, with its absolute error."""
    return METRICS["crps"] if metric.name == "fair_crps" and members == 1 else metric


def _without_empty_levels(result: xr.Dataset) -> xr.Dataset:
    """Drop the pressure levels at which nothing was compared."""
    levels = {axis[0] for array in result.values() if (axis := coordinates.pressure_axis(array))}
    for dim in levels & set(result.dims):
        kept = result.dropna(dim, how="all")
        result = kept if kept.sizes[dim] else result
    return result


def _describe_other(other: Openable, opened: Forecast | None) -> str:
    """Name the baseline or the other forecast, for tables and figures."""
    if isinstance(other, str | os.PathLike):
        return Path(other).name
    attrs = {} if opened is None else opened.ds.attrs
    if "model" in attrs and "perturber" in attrs:
        return f"{attrs['model']} with the perturber {attrs['perturber']}"
    return "the other forecast"
