"""A simulated truth for `speedy_model.forecaster`: one long run of SPEEDY with other physics.

`python -m benchmarks.skill.speedy_truth` simulates it, and prints the forecaster's errors.
"""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

import xdef
from benchmarks.publish import WORK, table
from benchmarks.skill import speedy_model
from benchmarks.skill.speedy_model import STEP, Speedy
from xdef._core.files import digest_json

# Each is followed by the forecaster's value.
SETTINGS = {
    "convection": {"trcnv": 4.0, "rhbl": 0.8, "entmax": 0.3},  # 6, 0.9, 0.5
    "condensation": {"trlsc": 3.0, "rhlsc": 0.85},  # 4, 0.9
    "shortwave_radiation": {"albcl": 0.5, "absaer": 0.045, "ablwv1": 0.9},  # 0.43, 0.033, 0.7
    "surface_flux": {"cdl": 3.4e-3, "cds": 1.4e-3, "chs": 1.2e-3},  # 2.4e-3, 1e-3, 0.9e-3
    "vertical_diffusion": {"trshc": 4.0, "trvdi": 16.0},  # 6, 24
}
SPIN_UP = pd.Timedelta("60D")  # from an atmosphere at rest
TIMES = pd.date_range("2001-01-01", "2001-04-30T18", freq=STEP)
PERIODS = {"train": "2001-01-01/2001-03-16", "calibrate": "2001-03-17/2001-03-31"}
# The test days are April's. These starts take each hour in turn, and leave room for 120 h.
INITS = pd.date_range("2001-04-01", "2001-04-25", freq="54h")


def simulate():
    model, unused = Speedy(SETTINGS), SPIN_UP // STEP - 1
    states = itertools.islice(model.run(TIMES[0] - SPIN_UP), unused, unused + len(TIMES))
    return model.label(np.stack(list(states)), time=TIMES).assign_attrs(
        source="Simulated with SPEEDY T31 (jcm 3.0.0) under altered physics; not observations",
        physics_settings=repr(SETTINGS),
    )


def path():
    """The truth's file, which is simulated if there is none for these settings."""
    identity = digest_json([speedy_model.UNITS, SETTINGS, str(SPIN_UP), str(TIMES[0]), len(TIMES)])
    file = WORK / f"speedy-truth-{identity[:8]}.nc"
    if not file.exists():
        WORK.mkdir(parents=True, exist_ok=True)
        simulate().to_netcdf(partial := file.with_suffix(".partial"))
        partial.replace(file)
    return file


def errors(truth, inits, hours=(6, 24, 72)):
    """A table of each field's RMSE: the forecaster's, then that of persistence."""
    leads = pd.to_timedelta(hours, "h")
    forecast = truth.defens.rollout(
        leads[-1] // STEP,
        1,
        init=inits,
        forecaster=speedy_model.forecaster,
        perturber="none",
        include_initial=True,
    )
    start = forecast.isel(lead=0, drop=True).drop_vars("valid_time", errors="ignore")
    forecast = forecast.sel(lead=leads)
    persistence = (xr.zeros_like(forecast) + start).assign_attrs(forecast.attrs)
    ours, theirs = (
        each.defens.score(truth, metrics=["rmse"]).sel(metric="rmse")
        for each in (forecast, persistence)
    )
    rows = [
        [name, *(f"{a:.3g} / {b:.3g}" for a, b in zip(ours[name], theirs[name], strict=True))]
        for name in speedy_model.UNITS
    ]
    return table(["RMSE: SPEEDY / persistence", *(f"{hour} h" for hour in hours)], rows)


if __name__ == "__main__":
    print(errors(xdef.open_dataset(path()).load(), INITS))
