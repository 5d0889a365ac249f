"""Compares fields that claim the same place."""

import math

import numpy as np
import xarray as xr

from xdef._data.reading.joining.claims import Claims

_COMPARED_BYTES = 2**26  # of a variable's overlaps, so that opening stays quick


def sample(count: int, most: int = 64) -> np.ndarray:
    """Up to ``most`` of ``count`` positions, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, max(most, 1))).round().astype(int))


def disagree(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether any two planes differ by more than packing explains, where both have values."""
    if first.dtype.kind not in "iuf":
        return not np.array_equal(first, second)
    first, second = (each.astype(float).reshape(*each.shape[:-2], -1) for each in (first, second))
    high, low = np.fmax.reduce(first, axis=-1), np.fmin.reduce(first, axis=-1)
    slack = 5e-4 * (high - low) + 1e-6 * np.fmax(np.abs(high), np.abs(low))
    return bool((np.abs(first - second) > slack[..., None]).any())


def disagreement(claims: Claims) -> tuple[str, str] | None:
    """The origins of two pieces that overlap and differ, unless one is a newer forecast."""
    own = claims.usable[~claims.usable["shared"]]
    rivals = own[own["turn"] > 0].merge(own[own["turn"] == 0], on="place", suffixes=("", "_used"))
    superseded = rivals["dated"] & rivals["dated_used"] & (rivals["age"] > rivals["age_used"])
    pairs = list(rivals[~superseded].groupby(["piece_used", "piece"])["place"])
    planes = _COMPARED_BYTES // (4 * math.prod(claims.grid_sizes.values()))
    chosen = sample(len(pairs), min(256, planes))
    for numbers, places in (pairs[index] for index in chosen):
        used, rival = (claims.pieces[number] for number in numbers)
        some = places.to_numpy()[sample(len(places), planes // len(chosen))]
        if used.order != rival.order and disagree(*(_planes(claims, n, some) for n in numbers)):
            return used.origin, rival.origin
    return None


def _planes(claims: Claims, number: int, places: np.ndarray) -> np.ndarray:
    picks = {dim: xr.Variable("place", at) for dim, at in claims.select(number, places).items()}
    variable = claims.pieces[number].array.variable
    return variable.isel(picks).transpose(..., *claims.horizontal).values
