"""Scores of ensembles, with xskillscore's signature.

Each takes ``(observations, forecasts, member_dim="member", dim=None, weights=None)``, as Datasets
or DataArrays, in memory or on dask. ``dim=None`` reduces every dimension. Points where the
observation is NaN are left out.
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
