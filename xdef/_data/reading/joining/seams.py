"""Finds the running totals that go on after a newer forecast has replaced their earlier ones.

They could no longer be cut into steps, so each gives way to its difference from the one before.
"""

import math
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xdef._data.reading.joining.claims import Claims
from xdef._data.recognition.intervals import record
from xdef._data.recognition.intervals.record import Intervals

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


def mended(claims: Claims) -> Claims:
    """``claims`` with a piece more for each running total that has lost an earlier one."""
    ranked = claims.ranked
    if claims.intervals is None or "time" not in claims.labels or ranked["place"].is_unique:
        return claims
    table = pd.DataFrame(
        {
            "field": ranked["place"] % math.prod(claims.shape[1:]),
            "run": (ranked["end"] - ranked["age"]).where(ranked["dated"], ranked["piece"]),
            "start": ranked["end"] - (ranked["hours"] * 3600).round(),
            "end": ranked["end"],
            "used": ~ranked["place"].duplicated(),
        }
    )
    table = table[(ranked["basis"] == record.Basis.STATED) & ~ranked["shared"]]
    pieces, intervals = list(claims.pieces), list(claims.intervals)
    for pair in orphans(table):
        total, earlier = ranked.loc[list(pair)].itertuples()
        array, before = (
            claims.pieces[each.piece].array.isel(claims.select(each.piece, np.array([each.place])))
            for each in (total, earlier)
        )
        piece = claims.pieces[total.piece]
        mean = piece.is_precipitation and not piece.is_total
        rest = difference(array.variable, before.variable, earlier.hours / total.hours, mean)
        array = array.copy(data=rest.transpose(*array.dims).data)
        pieces.append(replace(piece, array=array, order=(-1, 0)))  # ahead of every source
        parts = (total.hours - earlier.hours, total.after, 0)
        intervals.append(Intervals(*(xr.Variable((), part) for part in parts)))
    return replace(claims, pieces=pieces, intervals=intervals)
