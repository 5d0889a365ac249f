"""How often `compare`'s 90% interval holds 1, for generated forecasts of equal skill."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import xdef  # noqa: F401  (registers .defens)
from benchmarks.publish import publish, table

TRIALS = 1000
COUNTS, CORRELATIONS = (15, 30, 60, 120, 365), (0, 0.5, 0.7, 0.8, 0.9)
GRID = {"latitude": [-45.0, 45.0], "longitude": [0.0, 180.0]}
SPIN_UP = 100


def forecast(rng, inits, correlation):
    """Four members about an error that lasts from day to day. Each lead is a trial of its own."""
    noise = rng.normal(size=(SPIN_UP + len(inits), 1, TRIALS, 2, 2))
    error = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)
    members = error[SPIN_UP:] + 0.3 * rng.normal(size=(len(inits), 4, TRIALS, 2, 2))
    coords = {"init": inits, "member": range(4), "lead": pd.to_timedelta(range(TRIALS), "D")} | GRID
    return xr.DataArray(members, coords).to_dataset(name="tracer")


def coverage(count, correlation):
    rng, time = np.random.default_rng(0), pd.date_range("2000", periods=count + TRIALS)
    truth = xr.DataArray(np.zeros((len(time), 2, 2)), {"time": time} | GRID).to_dataset(
        name="tracer"
    )
    ours, theirs = (forecast(rng, time[:count], correlation) for _ in range(2))
    _, lower, upper = ours.defens.compare(theirs, truth, metrics="fair_crps")["tracer"]
    return float(((lower <= 1) & (upper >= 1)).mean())


if __name__ == "__main__":
    header = ["Initial times", *(f"Correlation {each:g}" for each in CORRELATIONS)]
    rows = [[count, *(f"{coverage(count, each):.0%}" for each in CORRELATIONS)] for count in COUNTS]
    publish("coverage.md", "coverage", table(header, rows))
