"""The last step of scoring: from the sums of a whole forecast to values and their intervals."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import xarray as xr

from xdef._verification.bootstrap import Bootstrap
from xdef._verification.scoring.definitions import Statistics
from xdef._verification.scoring.sums import Key, Tally, mean

# Sums that are resampled at once. Each becomes as many values as there are draws.
_SUMS_AT_ONCE = 2**13


def finished(
    total: Tally,
    function: Callable[[list[Statistics]], xr.DataArray],
    inits: np.ndarray,
    bootstrap: Bootstrap | None,
) -> dict[Hashable, xr.DataArray]:
    """For each variable, ``function`` of the means of each side's statistics.

    For intervals, the sums must still be over ``init``.
    """
    if bootstrap is not None:
        bootstrap.warn_if_few()
    by_variable: dict[Hashable, dict[Key, xr.DataArray]] = {}
    for key, sums in total.sums.items():
        by_variable.setdefault(key.variable, {})[key] = xr.DataArray(sums)

    def of(sums: dict[Key, xr.DataArray]) -> xr.DataArray:
        def statistic(*arrays: xr.DataArray) -> xr.DataArray:
            sides: list[dict[str, xr.DataArray]] = [{}, {}]
            for key, array in zip(sums, arrays, strict=True):
                sides[key.side][key.statistic] = mean(array)
            return function([*sides])

        if bootstrap is None:
            return statistic(*sums.values())
        ordered = [array.isel(init=inits.argsort(kind="stable")) for array in sums.values()]
        return _intervals(bootstrap, statistic, ordered, xr.DataArray(total.scored))

    return {name: of(sums) for name, sums in by_variable.items()}


def _intervals(
    bootstrap: Bootstrap,
    statistic: Callable[..., xr.DataArray],
    arrays: list[xr.DataArray],
    scored: xr.DataArray,
) -> xr.DataArray:
    if "lead" not in arrays[0].dims:
        return bootstrap.interval(statistic, *arrays, counts=scored.any("lead").sum())
    one_lead = sum(array.size for array in arrays) // scored.size
    size, counts = max(1, _SUMS_AT_ONCE // one_lead), scored.sum("init")
    cuts = [slice(first, first + size) for first in range(0, len(counts), size)]
    parts = [
        bootstrap.interval(statistic, *(each.isel(lead=cut) for each in arrays), counts=counts[cut])
        for cut in cuts
    ]
    return xr.concat(parts, "lead")


def stacked(metrics: Sequence[xr.DataArray]) -> xr.DataArray:
    """Along ``metric``. One that needs no threshold is repeated for each."""
    return xr.concat(xr.broadcast(*metrics), "metric")


def count(total: Tally, dims: Sequence[Hashable]) -> xr.DataArray:
    """The initial times that were scored at each lead, or at all leads where those are pooled."""
    return xr.DataArray(total.scored.sum(["init", "lead"] if "lead" in dims else "init"))
