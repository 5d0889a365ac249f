"""Finds the running totals that go on after a newer forecast has replaced their earlier ones.

They could no longer be cut into steps, so each gives way to its difference from the one before.
"""

from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

Values = TypeVar("Values", np.ndarray, xr.Variable)


def orphans(totals: pd.DataFrame) -> list[tuple[int, int]]:
    """The index of each such row of ``totals``, and that of the row before it.

    The columns are ``start``, ``end``, whether a total is ``used``, and any that tell one
    forecast's field from another's.
    """
    keys = [key for key in totals if key not in ("end", "used")]
    totals = totals[totals["end"] > totals["start"]].sort_values([*keys, "end", "used"])
    totals = totals.drop_duplicates([*keys, "end"], keep="last")
    lost = (~totals["used"]).groupby([totals[key] for key in keys]).cummax()
    found = np.flatnonzero(totals["used"] & lost)
    return list(zip(totals.index[found], totals.index[found - 1], strict=True))


def difference(total: Values, earlier: Values, share: float, mean: bool) -> Values:
    """What ``total`` adds to ``earlier``, which covers the first ``share`` of its interval."""
    return (total - share * earlier) / (1 - share) if mean else total - earlier
