"""Natural Earth's coastlines (public domain), as ``tools/make_coastlines.py`` packs them."""

import functools
from pathlib import Path

import numpy as np

# The 1:110m lines look like polygons on a map of fewer degrees, and 1:50m a smudge on a wider one.
_WIDEST_FINE_MAP = 130


def coastlines(degrees_across: float) -> np.ndarray:
    """Rows of longitude and latitude that suit such a map, with NaN after each line."""
    return _read("50m" if degrees_across <= _WIDEST_FINE_MAP else "110m")


@functools.cache
def _read(scale: str) -> np.ndarray:
    with np.load(Path(__file__).with_name("coastlines.npz")) as packed:
        return np.insert(packed[f"hundredths_{scale}"] / 100, packed[f"ends_{scale}"], np.nan, 0)
