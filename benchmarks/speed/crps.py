"""The CRPS of one field of 50 members at 0.25 degrees, beside xskillscore's and that of scores."""

import numpy as np
import scores.probability
import xarray as xr
import xskillscore

import xdef
from benchmarks.speed.timing import fastest

MEMBERS = 50
SPACE = ["latitude", "longitude"]


def arrays():
    """A truth and an ensemble of random temperatures, in float32."""
    rng, start, lead = (
        np.random.default_rng(0),
        np.datetime64("2021-01-01", "ns"),
        np.timedelta64(6, "h"),
    )
    grid = {"latitude": np.linspace(90, -90, 721), "longitude": np.arange(0, 360, 0.25)}
    values = 280 + 5 * rng.standard_normal((MEMBERS + 1, 721, 1440), "float32")
    truth = xr.Dataset({"t2m": (SPACE, values[0], {"units": "K"})}, grid)
    forecast = xr.Dataset({"t2m": (["member", *SPACE], values[1:], {"units": "K"})}, grid)
    times = {"init": start, "lead": lead, "valid_time": start + lead}
    return truth, forecast.assign_coords(times), start + lead


def crps():
    """Rows of a figure, the ratio, and the two times. Each mean is weighted by area."""
    truth, forecast, valid = arrays()
    observed, members, weights = truth["t2m"], forecast["t2m"], forecast.defens.weights
    dated = truth.assign_coords(time=valid)
    ours = {
        "`xdef.metrics.crps`": lambda: xdef.metrics.crps(observed, members, weights=weights),
        "`score`": lambda: forecast.defens.score(dated, metrics="crps")["t2m"].squeeze(),
    }
    theirs = {
        "xskillscore": lambda: xskillscore.crps_ensemble(observed, members, weights=weights),
        "scores": lambda: scores.probability.crps_for_ensemble(
            members, observed, "member", weights=weights
        ),
    }
    values = [float(run()) for run in (ours | theirs).values()]  # which also warms each up
    np.testing.assert_allclose(values, values[0], rtol=1e-4)
    times = fastest(ours | theirs)
    best = min(theirs, key=times.get)
    return [
        [
            f"CRPS of {MEMBERS} members at 0.25°: {name} over {best}, the faster peer",
            f"**{times[name] / times[best]:.2f}**",
            f"{times[name]:.3g} s / {times[best]:.3g} s",
        ]
        for name in ours
    ]


if __name__ == "__main__":
    for row in crps():
        print(" | ".join(row))
