"""The peak memory of verifying a store, at ten times the initial times."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

import xdef

INITS = 10
GRID = {"latitude": np.linspace(-89, 89, 90), "longitude": np.arange(0, 360, 2.0)}
LEADS = pd.timedelta_range("6h", periods=8, freq="6h")


def wind(coords, chunks):
    shape = [len(values) for values in coords.values()]
    rng = dask.array.random.default_rng(0)
    values = (rng.standard_normal(shape, chunks=chunks, dtype="float32") for _ in range(2))
    fields = zip(("u10", "v10"), values, strict=True)
    return xr.Dataset(
        {name: (list(coords), each, {"units": "m s-1"}) for name, each in fields}, coords
    )


def write(folder, inits):
    """Random winds: 16 members and 8 leads make 17 MB for each initial time."""
    time = pd.date_range("2021", periods=4 * inits + len(LEADS), freq="6h")
    runs = {"init": time[: 4 * inits : 4], "member": range(16), "lead": LEADS}
    wind({"time": time} | GRID, (8, -1, -1)).to_zarr(folder / "truth.zarr", zarr_format=2)
    wind(runs | GRID, (1, -1, 4, -1, -1)).to_zarr(folder / "fc.zarr", zarr_format=2)


def anomalies(fc, truth):
    usual = truth.isel(time=slice(4)).groupby("time.hour").mean().compute()
    return fc.defens.derive("anomaly", climatology=usual).defens.score(truth, metrics="crps")


def daily_gales(fc, truth):
    highs = fc.defens.derive("wind_speed").defens.aggregate("24h", "max")
    return highs.defens.reliability("10m_wind_speed", truth, above=2)


JOBS = {
    "`score`": lambda fc, truth: fc.defens.score(truth, above=1, region=["tropics", "europe"]),
    "`compare`": lambda fc, truth: fc.defens.compare(fc.isel(member=slice(8)), truth),
    "`derive`, `aggregate` and `reliability`": daily_gales,
    "anomalies": anomalies,
    "stations": lambda fc, truth: fc.defens.score(truth.defens.at([50, 10], [10, 200]).compute()),
}


def peak(folder, job):
    """In MB, of a process of its own."""
    command = [sys.executable, "-m", __spec__.name, str(folder), job]
    return float(subprocess.check_output(command).splitlines()[-1])


def scoring_memory():
    """Rows of a figure, the ratio, and the two peaks."""
    peaks = []
    for inits in (INITS, 10 * INITS):
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder), inits)
            peaks.append({job: peak(folder, job) for job in JOBS})
    few, many = peaks
    return [
        [
            f"Peak memory at ten times the initial times: {job}",
            f"**{many[job] / few[job]:.2f}**",
            f"{many[job]:.0f} MB / {few[job]:.0f} MB",
        ]
        for job in JOBS
    ]


def run(folder, job):
    warnings.simplefilter("ignore", xdef.XdefWarning)  # of too few blocks
    JOBS[job](xdef.open_forecast(folder / "fc.zarr"), xdef.open_dataset(folder / "truth.zarr"))
    # Not getrusage, whose peak a process inherits from its parent.
    status = Path("/proc/self/status").read_text().splitlines()
    print(int(next(line for line in status if "VmHWM" in line).split()[1]) / 1024)


if __name__ == "__main__":
    if sys.argv[1:]:
        run(Path(sys.argv[1]), sys.argv[2])
    else:
        for row in scoring_memory():
            print(" | ".join(row))
