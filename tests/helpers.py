import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr

import xdef

GRAVITY = 9.80665
# Training that only has to run.
QUICK = {
    "preset": "tiny",
    "forecaster": {"steps": 6},
    "denoiser": {"steps": 3},
    "calibration": {"perturbers": ["diffusion"]},
}


def flat(ds):
    return xr.Dataset(
        {
            "z500": ds["geopotential"].sel(level=500, drop=True),
            "t850": ds["temperature"].sel(level=850, drop=True),
        }
    )


def refuses(match, kind=ValueError):
    """Expects an XdefError of one line that is also the built-in ``kind``."""

    def check(error):
        return isinstance(error, kind) and "\n" not in str(error)

    return pytest.raises(xdef.XdefError, match=match, check=check)


def assert_same(actual, expected):
    """Equal but for the rounding of float32 networks, which batches change."""
    assert set(actual) == set(expected)
    for name in expected:
        assert actual[name].dims == expected[name].dims
        tolerance = 2e-4 * float(expected[name].std())
        np.testing.assert_allclose(actual[name], expected[name], atol=tolerance, rtol=1e-6)


def start(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)


def wait_until(condition, process=None, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, process.stdout.read().decode()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def drift_east(ds):
    """A foreign forecaster that workers and commands can import."""
    return ds.roll(longitude=1)
