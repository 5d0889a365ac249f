"""Arithmetic on compass directions, for which 350 and 10 degrees are 20 degrees apart."""

from collections.abc import Callable
from typing import Any

import numpy as np


def as_vectors(
    average: Callable[[Any], Any], angles: Any, turn: float, signed: bool = False
) -> Any:
    """Average or interpolate directions as unit vectors: between 350 and 10 degrees lies north.

    Args:
        average: Any linear operation on an array.
        angles: A numpy array, or an xarray Variable.
        turn: A whole turn in the units of ``angles``.
        signed: Whether the angles are differences, which lie within half a turn of zero.
    """
    radians = angles.astype(float) * (2 * np.pi / turn)
    mean = np.arctan2(average(np.sin(radians)), average(np.cos(radians))) * (turn / (2 * np.pi))
    # Without rounding, north could come out as a tiny negative angle, and so as a whole turn.
    mean = mean.round(9)
    return (mean if signed else mean % turn).astype(np.result_type(angles.dtype, "float32"))


def difference(first: Any, second: Any, turn: float | None) -> Any:
    """Return ``first - second``, the short way round if ``turn`` says that they are directions."""
    return first - second if turn is None else (first - second + turn / 2) % turn - turn / 2
