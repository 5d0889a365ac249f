"""Scores of ensembles, as functions with xskillscore's signature.

Each takes ``(observations, forecasts, member_dim="member", dim=None, weights=None)``, as Datasets
or DataArrays, in memory or on dask. The two must already share their coordinates and units, as a
forecast and ``fc.defens.align(truth)`` do. To match and score in one call, use ``fc.defens.score``.

A variable whose name or ``standard_name`` makes it a direction is scored as an angle. `acc`,
`brier_score`, `energy_score` and `rank_histogram` have no meaning for angles, and refuse it.
"""

from xdef._verification.metrics import (
    acc,
    bias,
    brier_score,
    crps,
    energy_score,
    rank_histogram,
    rmse,
    spread,
    spread_correlation,
    spread_skill,
)

__all__ = [
    "acc",
    "bias",
    "brier_score",
    "crps",
    "energy_score",
    "rank_histogram",
    "rmse",
    "spread",
    "spread_correlation",
    "spread_skill",
]
