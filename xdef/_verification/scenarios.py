"""A few real members that stand for a whole ensemble: ``fc.defens.scenarios``.

The distance between two members is the area-weighted root-mean-square difference of one field.
The members are clustered by k-medoids, so each cluster is represented by its *medoid*: the member
with the least mean distance from the others. Unlike a cluster's mean, a medoid is a state that
the model produced, with its fronts and extremes intact.

Distances are summed over blocks of leads, as scores are, so memory does not grow with the leads.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr

from xdef._conventions import times
from xdef._conventions.forecasts import Forecast
from xdef._conventions.regions import Region
from xdef._core.errors import InputError, warn, whole_number
from xdef._io import cf
from xdef._verification import streaming
from xdef._verification.statistics import wrap
from xdef._verification.verification import point_weights

# Distances are rounded to this many steps. Sums of integers are exact, so a tie is a tie whatever
# the order in which it was summed.
_DISTANCE_STEPS = 2**32


def scenarios(
    ds: xr.Dataset | Forecast,
    n: int,
    variable: str | None = None,
    *,
    level: float | None = None,
    lead: Any = None,
    region: Region | None = None,
) -> xr.Dataset:
    """Implement ``fc.defens.scenarios``, which documents the arguments."""
    forecast, n = Forecast.of(ds), whole_number("n", n)
    field, _ = forecast.without_constants().one_field(variable, level)
    field = field.over_init_and_lead().at_leads(lead)
    (array,) = field.ds.values()
    _require_enough_members(array, n)
    other_dims = set(array.dims) - {"init", "member", "lead", *field.space.dims}
    if unselected := sorted(str(dim) for dim in other_dims if array.sizes[dim] > 1):
        raise InputError(f"{array.name} has several {unselected[0]}. Choose one with sel.")
    weights = point_weights(field.space, True, region)
    if "region" in weights.dims:
        raise InputError("Scenarios are for one region. Ask for those of each region separately.")

    array = array.squeeze(other_dims).transpose("init", "member", "lead", *weights.dims)
    clusterings = []
    for init in range(array.sizes["init"]):
        distances = _distances(array.isel(init=init), weights, field.fields[0].full_turn)
        positions, sizes = k_medoids(distances, n)
        if np.count_nonzero(distances[np.ix_(positions, positions)]) < n * (n - 1):
            warn(
                f"Fewer than {n} members differ in {array.name} at these leads and in this region, "
                "so the choice among equal members is arbitrary."
            )
        clusterings.append((positions, sizes / sizes.sum()))
    return cf.with_metadata(_select(forecast, clusterings))


def _require_enough_members(array: xr.DataArray, n: int) -> None:
    if "member" not in array.dims:
        raise InputError(f"Scenarios need an ensemble, but {array.name} has no dimension member.")
    if n > array.sizes["member"]:
        raise InputError(
            f"There cannot be more scenarios than members: n is {n}, and the forecast has "
            f"{array.sizes['member']} member(s)."
        )


def _select(forecast: Forecast, clusterings: list[tuple[np.ndarray, np.ndarray]]) -> xr.Dataset:
    """Select the members at each initial time's positions, and label them with their shares."""
    ds, parts = forecast.streamed().ds, []
    numbers = ds["member"].values
    for positions, shares in clusterings:
        part = ds.isel(member=positions).assign_coords(
            member=ds["member"].variable[positions],
            share=("member", shares, {"long_name": "share of the ensemble", "units": "1"}),
            original_member=("member", numbers[positions], {"long_name": "member of the ensemble"}),
        )
        parts.append(part)
    if len(parts) == 1:
        return parts[0]
    # Each initial time has other members, so only their rank can label the dimension.
    parts = [part.isel(init=[init]).drop_vars("member") for init, part in enumerate(parts)]
    joined = xr.concat(
        parts,
        "init",
        data_vars=[name for name, array in parts[0].items() if "member" in array.dims],
        coords=[name for name, array in parts[0].coords.items() if "member" in array.dims],
        compat="override",
    )
    return joined.assign_coords(member=np.arange(joined.sizes["member"]))


# Distances between members


class _SquaredDifferences(NamedTuple):
    """The sums over one block of leads."""

    by_pair: np.ndarray  # (member, member): the weighted sum of squared differences
    weight: float  # the sum of the weights of the points that every member has
    is_incomplete: bool  # some point is missing in some members, but not in all


def _distances(array: xr.DataArray, weights: xr.DataArray, full_turn: float | None) -> np.ndarray:
    """Return the RMS difference of each pair of members, from ``(member, lead, ...places)``.

    All blocks are in one dask graph, so that a lazy rollout runs only once.
    """
    leads, variable = array.sizes["lead"], array.variable
    function = functools.partial(_sum_block, weights.values.ravel(), full_turn)
    tasks = [
        streaming.block_task(function, [{array.name: variable.isel(lead=block)}])
        for block in streaming.slices(leads, streaming.BLOCK_BYTES // (array.nbytes // leads))
    ]
    blocks = dask.compute(*tasks, traverse=False)
    if not (weight := sum(block.weight for block in blocks)):
        (init,) = times.labels(times.as_index(array["init"].values))
        raise InputError(
            f"In the forecast from {init}, no point has {array.name} in every member at these "
            "leads and in this region. Drop any member that is missing."
        )
    if any(block.is_incomplete for block in blocks):
        warn(
            f"Some members of {array.name} are NaN where others are not, so those points and "
            "leads are left out of the clustering. Drop the members that are missing."
        )
    return np.sqrt(sum(block.by_pair for block in blocks) / weight)


def _sum_block(
    weights: np.ndarray, full_turn: float | None, loaded: Sequence[streaming.Arrays]
) -> _SquaredDifferences:
    """Sum one block in memory. ``full_turn`` is that of a direction, and otherwise None."""
    (array,) = loaded[0].values()
    members = array.sizes["member"]
    by_pair, weight, is_incomplete = np.zeros((members, members)), 0.0, False
    for planes in np.moveaxis(array.values, 1, 0):  # one lead at a time
        values = planes.reshape(members, -1)[:, weights > 0]
        is_finite = np.isfinite(values)
        complete = is_finite.all(axis=0)
        is_incomplete |= bool((is_finite.any(axis=0) & ~complete).any())
        values, areas = values[:, complete].astype(float), weights[weights > 0][complete]
        weight += areas.sum()
        for member in range(1, members):
            differences = wrap(values[:member] - values[member], full_turn)
            by_pair[member, :member] += differences**2 @ areas
    return _SquaredDifferences(by_pair + by_pair.T, weight, is_incomplete)


# Clustering


def k_medoids(distances: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose ``n`` members such that the others are close to their nearest one, in total.

    This is Kaufman and Rousseeuw's "partitioning around medoids". Medoids are added greedily, and
    then swapped for other members until no swap lowers the total distance. A tie goes to the
    member that is more central in the whole ensemble.

    Args:
        distances: The symmetric matrix of the distances between the members.
        n: The number of clusters.

    Returns:
        The positions of the medoids, and the number of members in each cluster, largest first.

    Examples:
        >>> import numpy as np
        >>> values = np.array([10, 0, 1, 2, 12])
        >>> k_medoids(abs(values - values[:, None]), 2)
        (array([2, 0]), array([3, 2]))
    """
    steps = np.rint(distances / (distances.max() or 1) * _DISTANCE_STEPS).astype("int64")
    by_centrality = np.argsort(steps.sum(axis=1), kind="stable")
    steps = steps[np.ix_(by_centrality, by_centrality)]

    def best_addition(kept: list[int]) -> tuple[int, list[int]]:
        """Return the least total distance that one more medoid gives, and all those medoids."""
        nearest = steps[kept].min(axis=0, initial=_DISTANCE_STEPS)
        totals = np.minimum(steps, nearest).sum(axis=1)
        totals[kept] = np.iinfo("int64").max
        return int(totals.min()), sorted([*kept, int(totals.argmin())])

    medoids: list[int] = []
    for _ in range(n):
        total, medoids = best_addition(medoids)
    while True:
        swap = min(best_addition([each for each in medoids if each != out]) for out in medoids)
        if swap >= (total, medoids):
            break
        total, medoids = swap

    clusters = steps[medoids].argmin(axis=0)
    clusters[medoids] = np.arange(n)  # a medoid that equals another is still in its own cluster
    sizes = np.bincount(clusters)
    largest_first = np.argsort(-sizes, kind="stable")
    return by_centrality[medoids][largest_first], sizes[largest_first]
