"""The ratios of two forecasts' scores on the cases that both have, with paired intervals."""

import difflib
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, times
from xdef._conventions.places import STATION
from xdef._core.errors import InputError, XdefError, unknown
from xdef._io.forecasts import Openable, as_forecast, open_forecast, over_init_and_lead
from xdef._verification import baselines, streaming, sums
from xdef._verification import truth as opening
from xdef._verification.bootstrap import Bootstrap, Duration
from xdef._verification.definitions import METRICS, Metric, Statistics
from xdef._verification.regions import Regions, Weighting
from xdef._verification.thresholds import Thresholds
from xdef._verification.verification import Options, Trial, warn_of_training_days

BASELINES = ("persistence", "climatology")
_DEFAULT_METRICS = ("fair_crps", "rmse", "brier")


def compare(
    forecast: xr.Dataset,
    other: Openable,
    truth: Openable,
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
    options = Options(region, weights, climatology, above, below)
    chosen, forecast = options.metrics(metrics, _DEFAULT_METRICS), as_forecast(forecast)
    truth, theirs = opening.open_truth(truth), None
    if isinstance(other, str) and other in BASELINES:
        trial = Trial.of(forecast, truth, options, chosen)
        rival, their_members = _baseline(other, trial, climatology)
    else:
        forecast, theirs = _shared(forecast, _opened(other))
        trial = Trial.of(forecast, truth, options, chosen, theirs)
        if isinstance(trial.space, coordinates.Horizontal) and STATION not in theirs.dims:
            theirs = opening.averaged(theirs, trial.space.grid, truth)
        reader = baselines.OtherForecast(trial.forecast, theirs)
        rival, their_members = reader.read, theirs.sizes.get("member", 1)
    trial = trial.where_observed(["init"])
    inits, members = trial.forecast["init"].values, (trial.forecast.sizes["member"], their_members)
    Bootstrap.over(inits, confidence, block, seed)  # refuses wrong arguments before the work
    total = streaming.tally(trial, chosen, trial.space.dims, rival)
    if theirs is not None:
        scored = trial.forecast["valid_time"].values[total.scored.values]
        warn_of_training_days(theirs, scored, "The other forecast's")
    used = total.scored.any("lead").values
    bootstrap = Bootstrap.over(np.sort(inits[used]), confidence, block, seed)

    def ratios(means: list[Statistics]) -> xr.DataArray:
        ours, others = (
            sums.stacked([_for_size(metric, size).finish(side, size) for metric in chosen])
            for side, size in zip(means, members, strict=True)
        )
        return ours / others.where(others != 0)

    values = sums.finished(total.of_inits(used), ratios, inits[used], bootstrap)
    for name, array in values.items():
        attrs = trial.forecast[name].attrs
        array.attrs = {key: attrs[key] for key in ["long_name"] if key in attrs} | {"units": "1"}
    result = trial.labelled(values, sums.count(total, []))
    result = result.assign_coords(
        statistic=["ratio", "lower", "upper"], metric=[metric.name for metric in chosen]
    )
    return _without_empty_levels(result).assign_attrs(
        other=_name(other, theirs),
        other_members=their_members,
        confidence=bootstrap.confidence,
        blocks=bootstrap.blocks,
    )


def _opened(other: Openable) -> xr.Dataset:
    try:
        return open_forecast(other)
    except XdefError:
        if isinstance(other, str) and difflib.get_close_matches(other, BASELINES, cutoff=0.9):
            raise unknown("baseline", other, BASELINES) from None
        raise


def _for_size(metric: Metric, members: int) -> Metric:
    """The CRPS of a single run is its absolute error, which is what a fair one is held against."""
    return METRICS["crps"] if metric.name == "fair_crps" and members == 1 else metric


def _baseline(name: str, trial: Trial, climatology: Openable | None) -> tuple[streaming.Rival, int]:
    """With the number of its members."""
    if name == "persistence":
        return lambda cases: baselines.persistence(trial.truth, cases), 1
    if climatology is not None:
        return (trial.climatology or trial.usual(climatology)).read, 1
    climate = baselines.SampleClimate(trial.truth, trial.forecast["valid_time"].variable)
    return climate.read, climate.members


def _shared(forecast: xr.Dataset, other: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Both at the initial times that they share, and ours with the variables and leads of both."""
    other = over_init_and_lead(other)
    ours, theirs = (
        times.as_index(over_init_and_lead(ds)["init"].values) for ds in (forecast, other)
    )
    positions = {label: position for position, label in enumerate(times.labels(theirs))}
    found = np.array([positions.get(label, -1) for label in times.labels(ours)])
    if (found < 0).all():
        raise InputError(
            f"The two forecasts share no initial time: this one has {times.extent(ours)}, and the "
            f"other {times.extent(theirs)}."
        )
    other = other.isel(init=found[found >= 0])
    if "init" in forecast.dims and (found < 0).any():
        forecast = forecast.isel(init=found >= 0)
    if "lead" in forecast.dims and (both := forecast["lead"].isin(other["lead"].values)).any():
        forecast = forecast if both.all() else forecast.isel(lead=both.values)
    return forecast[baselines.shared_variables(forecast, other)], other


def _without_empty_levels(result: xr.Dataset) -> xr.Dataset:
    levels = {axis[0] for array in result.values() if (axis := coordinates.pressure_axis(array))}
    for dim in levels & set(result.dims):
        kept = result.dropna(dim, how="all")
        result = kept if kept.sizes[dim] else result
    return result


def _name(other: Openable, theirs: xr.Dataset | None) -> str:
    if isinstance(other, str | os.PathLike):
        return Path(other).name
    attrs = {} if theirs is None else theirs.attrs
    if "model" in attrs and "perturber" in attrs:
        return f"{attrs['model']} with the perturber {attrs['perturber']}"
    return "the other forecast"
