"""Compares fields that claim the same place."""

import numpy as np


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
