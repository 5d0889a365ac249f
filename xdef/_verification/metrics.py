"""The functions of `xdef.metrics`, which score arrays that are already aligned.

They use the same `definitions` as ``score``, but do no matching of names, units, grids or times,
and stay lazy on dask arrays. In the equations, ``x_i`` is one of ``M`` members and ``y`` is the
observation.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np
import xarray as xr

from xdef._conventions import post_processing, units, variables
from xdef._core.errors import InputError, finite_number, listed, listing
from xdef._verification import statistics
from xdef._verification.definitions import METRICS, Metric, require_meaning_for_direction
from xdef._verification.statistics import Sample
from xdef._verification.thresholds import Threshold, Tolerance, stated_units

Array = TypeVar("Array", xr.Dataset, xr.DataArray)
Dims = str | Iterable[Hashable] | None
Weights = xr.DataArray | None


def crps(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    fair: bool = False,
) -> Array:
    """Compute the continuous ranked probability score (CRPS). Lower is better.

    ``CRPS = mean |x_i - y| - sum |x_i - x_j| / (2 M^2)``, for ``M`` members ``x_i`` and the
    observation ``y``. It is computed with properscoring, in ``M log M`` time.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions to average over. By default, all of them.
        weights: The weight of each point, such as ``fc.defens.weights``. By default all are equal.
        fair: Divide by ``2 M (M - 1)`` instead, so that a larger ensemble gains nothing.

    Returns:
        The score over the remaining dimensions, in the field's units.

    References:
        Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation.
        Journal of the American Statistical Association, 102, 359-378.

        Ferro (2014), Fair scores for ensemble forecasts. Quarterly Journal of the Royal
        Meteorological Society, 140, 1917-1923.

    Examples:
        >>> members = xr.DataArray([1.0, 3.0], dims="member")
        >>> float(xdef.metrics.crps(xr.DataArray(2.0), members))
        0.5
        >>> float(xdef.metrics.crps(xr.DataArray(2.0), members, fair=True))
        0.0
    """
    metric = "fair_crps" if fair else "crps"
    return _apply(metric, observations, forecasts, member_dim, dim, weights)


def rmse(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """Compute the root mean squared error of the ensemble mean. Lower is better.

    ``RMSE = sqrt(mean (m - y)^2)``, for the ensemble mean ``m`` and the observation ``y``. The
    root is taken after all of the averaging.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions to average over. By default, all of them.
        weights: The weight of each point, such as ``fc.defens.weights``. By default all are equal.

    Returns:
        The score over the remaining dimensions, in the field's units.

    References:
        Rasp et al. (2024), WeatherBench 2: A benchmark for the next generation of data-driven
        global weather models. Journal of Advances in Modeling Earth Systems, 16.

    Examples:
        >>> members = xr.DataArray([1.0, 3.0], dims="member")
        >>> float(xdef.metrics.rmse(xr.DataArray(5.0), members))
        3.0
    """
    return _apply("rmse", observations, forecasts, member_dim, dim, weights)


def bias(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """Compute the mean error, which is positive if the forecast is too high.

    ``bias = mean (m - y)``, for the ensemble mean ``m`` and the observation ``y``.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions to average over. By default, all of them.
        weights: The weight of each point, such as ``fc.defens.weights``. By default all are equal.

    Returns:
        The score over the remaining dimensions, in the field's units.

    References:
        Rasp et al. (2024), WeatherBench 2: A benchmark for the next generation of data-driven
        global weather models. Journal of Advances in Modeling Earth Systems, 16.
    """
    return _apply("bias", observations, forecasts, member_dim, dim, weights)


def spread(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """Compute the ensemble's spread, at the points that have an observation.

    ``spread = sqrt(mean (sum (x_i - m)^2 / (M - 1)))``, for ``M`` members ``x_i`` with mean ``m``.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions to average over. By default, all of them.
        weights: The weight of each point, such as ``fc.defens.weights``. By default all are equal.

    Returns:
        The spread over the remaining dimensions, in the field's units. It is NaN for one member.

    References:
        Fortin et al. (2014), Why should ensemble spread match the RMSE of the ensemble mean?
        Journal of Hydrometeorology, 15, 1708-1713.
    """
    return _apply("spread", observations, forecasts, member_dim, dim, weights)


def spread_skill(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """Compute the ratio of spread to error, which is 1 for a calibrated ensemble of any size.

    ``ratio = sqrt(spread^2 / (RMSE^2 - spread^2 / M))`` for ``M`` members, as in WeatherBench-X.
    A ratio below 1 means that the ensemble is too confident.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions to average over. By default, all of them.
        weights: The weight of each point, such as ``fc.defens.weights``. By default all are equal.

    Returns:
        The ratio over the remaining dimensions. It is NaN if the denominator is not positive.

    References:
        Fortin et al. (2014), Why should ensemble spread match the RMSE of the ensemble mean?
        Journal of Hydrometeorology, 15, 1708-1713.
    """
    return _apply("spread_skill", observations, forecasts, member_dim, dim, weights)


def acc(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    climatology: Array,
) -> Array:
    """Compute the uncentred anomaly correlation coefficient (ACC). Higher is better.

    ``ACC = mean (f a) / sqrt(mean f^2 mean a^2)``, where ``f`` is the ensemble mean minus the
    climatology, and ``a`` is the observation minus the climatology.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions to average over. By default, all of them.
        weights: The weight of each point, such as ``fc.defens.weights``. By default all are equal.
        climatology: The climatological mean, which must broadcast against ``observations``.

    Returns:
        The correlation, from -1 to 1, over the remaining dimensions.

    References:
        Rasp et al. (2024), WeatherBench 2: A benchmark for the next generation of data-driven
        global weather models. Journal of Advances in Modeling Earth Systems, 16.
    """
    return _apply("acc", observations, forecasts, member_dim, dim, weights, climatology)


def brier_score(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    threshold: float | xr.DataArray,
) -> Array:
    """Compute the Brier score of exceeding a threshold. Lower is better.

    ``BS = mean (p - o)^2``, where ``p`` is the share of the members above the threshold, and ``o``
    is 1 if the observation is above it and otherwise 0.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions to average over. By default, all of them.
        weights: The weight of each point, such as ``fc.defens.weights``. By default all are equal.
        threshold: A number in the field's units, or a scalar DataArray with its own ``units``. A
            value equal to it does not exceed it.

    Returns:
        The score, from 0 to 1, over the remaining dimensions.

    References:
        Brier (1950), Verification of forecasts expressed in terms of probability. Monthly Weather
        Review, 78, 1-3.

    Examples:
        >>> members = xr.DataArray([1.0, 3.0], dims="member")
        >>> float(xdef.metrics.brier_score(xr.DataArray(2.5), members, threshold=2))
        0.25
    """
    finite_number("threshold", threshold)
    return _apply(
        "brier",
        observations,
        forecasts,
        member_dim,
        dim,
        weights,
        threshold=xr.DataArray(threshold),
    )


def energy_score(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """Compute the energy score, which extends the CRPS to whole fields. Lower is better.

    ``ES = mean ||x_i - y|| - sum ||x_i - x_j|| / (2 M^2)``, for ``M`` members ``x_i`` and the
    observation ``y``, with the Euclidean norm over ``dim``.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions of the norm. By default, all of them.
        weights: Weights for the squares in the norm. They are scaled to a mean of 1.

    Returns:
        The score over the remaining dimensions, in the field's units.

    References:
        Gneiting and Raftery (2007), Strictly proper scoring rules, prediction, and estimation.
        Journal of the American Statistical Association, 102, 359-378.
    """
    return _apply(
        "energy", observations, forecasts, member_dim, dim, weights, norm=statistics.energy_score
    )


def spread_correlation(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
    *,
    signed: bool = False,
    ddof: int = 0,
) -> Array:
    """Compute the spread correlation (SC) of the DEF paper. Lower is better.

    ``SC = || |m - y| - s ||``, for the ensemble mean ``m``, its standard deviation ``s`` and the
    observation ``y``, with the Euclidean norm over ``dim``. It is the root of a sum, so it grows
    with the number of points.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions of the norm. By default, all of them.
        weights: Weights for the squares in the norm. They are scaled to a mean of 1.
        signed: Use ``m - y`` without its absolute value, as the paper's equation does.
        ddof: The variance divides by ``M - ddof`` for ``M`` members. The paper's tables use 1.

    Returns:
        The score over the remaining dimensions, in the field's units.

    References:
        Millard, Carr, Gaudreault and Baheri, DEF: Diffusion-augmented Ensemble Forecasting.
    """
    norm = functools.partial(statistics.spread_correlation, signed=signed, ddof=ddof)
    return _apply("sc", observations, forecasts, member_dim, dim, weights, norm=norm)


def rank_histogram(
    observations: Array,
    forecasts: Array,
    member_dim: str = "member",
    dim: Dims = None,
    weights: Weights = None,
) -> Array:
    """Count how often the observation has each rank among the members.

    ``rank = 1 + (the number of members below the observation)``. A calibrated ensemble has a flat
    histogram. A tie is shared evenly among its ranks, whereas xskillscore breaks it at random.

    Args:
        observations: The truth, with the coordinates of ``forecasts`` but no members, as
            ``fc.defens.align(truth)`` gives it. Points where it is NaN are left out.
        forecasts: The ensemble. Both are Datasets, or both are DataArrays.
        member_dim: The dimension of the members.
        dim: The dimensions to count over. By default, all of them.
        weights: The weight of each point, such as ``fc.defens.weights``. By default all are equal.

    Returns:
        The weighted counts, with a last dimension ``rank`` from 1 to ``M + 1`` for ``M`` members.

    References:
        Hamill (2001), Interpretation of rank histograms for verifying ensemble forecasts. Monthly
        Weather Review, 129, 550-560.

    Examples:
        >>> members = xr.DataArray([1.0, 3.0], dims="member")
        >>> xdef.metrics.rank_histogram(xr.DataArray(2.0), members).values.tolist()
        [0.0, 1.0, 0.0]
    """
    observations, forecasts, dims = _checked(observations, forecasts, member_dim, dim)
    ranks = np.arange(1, forecasts.sizes[member_dim] + 2)

    def histogram(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        if _full_turn(observed, members) is not None:
            require_meaning_for_direction("rank_histogram", members.name)
        lowest = (members < observed).sum(member_dim) + 1
        ties = (members == observed).sum(member_dim)
        valid = observed.notnull() & members.notnull().all(member_dim)
        share = valid * (1.0 if weights is None else weights) / (ties + 1)
        summed = [name for name in dims if name in share.dims]
        counts = [(share * ((lowest <= k) & (k <= lowest + ties))).sum(summed) for k in ranks]
        return xr.concat(counts, "rank").assign_coords(rank=ranks).transpose(..., "rank")

    return _map_variables(histogram, observations, forecasts)


def named_dims(dim: str | Iterable[Hashable], choices: list[Hashable]) -> list[Hashable]:
    """Return the argument ``dim`` as a list, and refuse a name that is not among ``choices``."""
    dims = listed(dim)
    if absent := [name for name in dims if name not in choices]:
        raise InputError(f"dim names {listing(absent)}, and the choices are {listing(choices)}.")
    return dims


def _apply(
    metric: str,
    observations: Array,
    forecasts: Array,
    member_dim: str,
    dim: Dims,
    weights: Weights,
    climatology: xr.Dataset | xr.DataArray | float = np.nan,
    threshold: xr.DataArray | None = None,
    norm: Callable[[Sample], xr.DataArray] | None = None,
) -> Array:
    """Check the arguments of a public function, and score the `Sample` of each variable.

    A metric that is a ``norm`` over ``dim`` is computed by that function, and is not averaged.
    """
    observations, forecasts, dims = _checked(observations, forecasts, member_dim, dim)

    def score_variable(observed: xr.DataArray, members: xr.DataArray) -> xr.DataArray:
        if (full_turn := _full_turn(observed, members)) is not None:
            require_meaning_for_direction(metric, members.name)
        mean = climatology[members.name] if isinstance(climatology, xr.Dataset) else climatology
        above = None if threshold is None else _threshold_for(members, threshold)
        sample = Sample(observed, members, member_dim, mean, above, dims, weights, full_turn)
        result = _mean_score(METRICS[metric], sample) if norm is None else norm(sample)
        result.attrs = {}  # the field's units are not those of every score
        return result

    return _map_variables(score_variable, observations, forecasts)


def _mean_score(metric: Metric, sample: Sample) -> xr.DataArray:
    """Average a metric's statistics over a sample, and return its score."""
    means = {}
    for key, field in metric.statistics(sample).items():
        dims = [dim for dim in sample.reduced_dims if dim in field.dims]
        means[key] = (field if sample.weights is None else field.weighted(sample.weights)).mean(
            dims
        )
    return metric.from_means(means, sample.ensemble_size)


def _full_turn(observed: xr.DataArray, members: xr.DataArray) -> float | None:
    """Return the size of a full turn if either array's name or attributes make it a direction."""
    turns = (variables.full_turn(str(each.name), each.attrs) for each in (members, observed))
    return next(filter(None, turns), None)


def _threshold_for(members: xr.DataArray, threshold: xr.DataArray) -> Threshold:
    """Convert a scalar threshold to the members' units, if both state theirs."""
    source, target = stated_units(threshold), str(members.attrs.get("units", ""))
    scale, offset = units.conversion("The threshold", source, target)
    offset = 0 if post_processing.is_anomaly(members.attrs) else offset
    tolerance = Tolerance.of(
        members, is_converted=threshold.dtype == "float32" and source != target
    )
    return Threshold(xr.DataArray(float(threshold) * scale + offset), "above", tolerance)


def _map_variables(
    function: Callable[[xr.DataArray, xr.DataArray], xr.DataArray],
    observations: Array,
    forecasts: Array,
) -> Array:
    """Apply a function to each shared variable alone, so that none gains another's levels."""
    if isinstance(forecasts, xr.DataArray):
        return function(observations, forecasts)
    shared = [name for name in forecasts if name in observations]
    return xr.Dataset({name: function(observations[name], forecasts[name]) for name in shared})


def _checked(
    observations: Array, forecasts: Array, member_dim: str, dim: Dims
) -> tuple[Array, Array, list[Hashable]]:
    """Return both arguments, with the members in one chunk, and the dimensions to reduce."""
    _require_comparable(observations, forecasts)
    if member_dim not in forecasts.dims:
        raise InputError(
            f"The forecasts have no dimension {member_dim!r}, only {listing(forecasts.dims)}."
        )
    all_dims = dict.fromkeys([*forecasts.dims, *observations.dims])
    reducible = [name for name in all_dims if name != member_dim]
    dims = reducible if dim is None else named_dims(dim, reducible)
    try:
        observations, forecasts = xr.align(observations, forecasts, join="exact", copy=False)
    except ValueError as error:
        raise InputError(
            "The observations and forecasts have different coordinates: use fc.defens.align(truth)."
        ) from error
    return observations, _with_members_in_one_chunk(forecasts, member_dim), dims


def _with_members_in_one_chunk(forecasts: Array, member_dim: str) -> Array:
    """Rechunk each lazy variable alone, since a store's coordinates have chunks of their own."""

    def rechunked(variable: xr.Variable) -> xr.Variable:
        is_split = variable.chunks and member_dim in variable.dims
        return variable.chunk({member_dim: -1}) if is_split else variable

    if isinstance(forecasts, xr.DataArray):
        return forecasts.copy(deep=False, data=rechunked(forecasts.variable).data)
    return forecasts.assign({name: rechunked(array.variable) for name, array in forecasts.items()})


def _require_comparable(observations: Array, forecasts: Array) -> None:
    """Refuse arguments that would broadcast into a plausible but wrong score, or an empty one."""
    kind = xr.Dataset if isinstance(forecasts, xr.Dataset) else xr.DataArray
    if not (isinstance(observations, kind) and isinstance(forecasts, kind)):
        raise InputError(
            "The observations and forecasts must be two Datasets or two DataArrays, "
            f"not {type(observations).__name__} and {type(forecasts).__name__}."
        )
    if "time" in observations.dims and "time" not in forecasts.dims and "lead" in forecasts.coords:
        raise InputError("The observations are over time, not lead: use fc.defens.align(truth).")
    if isinstance(forecasts, xr.Dataset) and set(observations).isdisjoint(forecasts):
        raise InputError(
            f"The observations ({listing(observations)}) and the forecasts ({listing(forecasts)}) "
            "share no variable: use fc.defens.align(truth)."
        )
