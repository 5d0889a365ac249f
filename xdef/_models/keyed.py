"""Random numbers that depend on a key alone, and on no generator's state."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def keyed_normal(keys: Sequence[Sequence[int]], shape: Sequence[int]) -> Tensor:
    """Unit normal values over ``(key, *shape)``. Each row depends on its key alone."""
    values = np.empty((len(keys), *shape), "float32")
    for row, key in zip(values, keys, strict=True):
        # Fixed-width words, or SeedSequence would take (1, 0) and (1,) for the same key.
        words = np.array(key, "uint64").view("uint32")
        np.random.default_rng(words).standard_normal(dtype="float32", out=row.reshape(-1))
    return torch.from_numpy(values)
