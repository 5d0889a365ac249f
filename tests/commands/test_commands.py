import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import xdef
from xdef._commands import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


def test_forecast_score_plot_and_info(command, sim, tmp_path):
    assert "member 3, lead 2" in command(
        "forecast speedy-sample --model speedy --init 2002-10-03 --steps 2 --members 3 "
        "--out fc.zarr"
    )
    table = command("score fc.zarr --truth speedy-sample --variables t850 --out scores.nc")
    expected = xr.open_zarr("fc.zarr").defens.score(sim)["temperature"]
    assert "temperature at 850 hPa (K)" in table
    assert f"{float(expected.sel(metric='rmse', level=850)[1]):#.3g}" in table
    np.testing.assert_allclose(xr.load_dataset("scores.nc")["temperature"], expected)
    command("plot fc.zarr --variable z500 --truth speedy-sample --out map.png")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "missing a required argument: 'truth'" in command(
        "plot fc.zarr --kind scores --out a.png", 1
    )
    assert "perturber: diffusion" in command("info fc.zarr")
    assert "none of the forecast's valid times" in command(
        "score fc.zarr --truth era5-sample --variables t850", 1
    )


def test_info(command):
    assert "weatherbench2-era5" in command("info")
    assert "forcings left out: leaf_area_index" in command("info starter")
    printed = command("info era5-sample --model speedy")
    assert "geopotential: geopotential at 500, 850 hPa, in m**2 s**-2" in printed
    assert "cannot forecast from it: it lacks sp, tp" in printed


def test_sweep_gives_the_papers_rows(command, pair, tiny, tiny_folder):
    printed = command(
        f"sweep speedy-sample --model {tiny_folder} --members 3 --leads 6h 18h "
        "--init 2002-10-24 2002-10-27 --out sweep.nc"
    )
    table = xr.load_dataset("sweep.nc", decode_timedelta=True)
    settings = ["0.3, 1", "0.5, 1", "0.7, 1", "1.0, 1", "0.5, 3", "0.5, 7"]
    assert table["ensemble"].values.tolist() == [
        "Deterministic",
        *(f"Diffusion[{each}]" for each in settings),
    ]
    assert all(
        text in printed for text in ("Energy", "CRPS", "RMSE", "SC", "18 h", "Diffusion[0.5, 7]")
    )
    direct = pair.defens.rollout(
        3, 3, walks=3, model=tiny, init=["2002-10-24", "2002-10-27"], seed=0
    )
    expected = direct.defens.score(pair)["z500"].isel(lead=[0, 2])
    np.testing.assert_allclose(
        table["z500"].sel(ensemble="Diffusion[0.5, 3]"), expected, rtol=1e-3, atol=0.01
    )


def test_sweep_chooses_days_that_the_model_has_not_seen(pair, tiny):
    table = xdef.sweep(pair, model=tiny, members=2, guidance=0.5, walks=[], leads="6h")
    assert table["count"].values.tolist() == [8]  # and no warning of training days


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast nothing*.nc --out fc.zarr", "No file matches"),
        ("forecast era5-sample --model starter --out fc.zarr --members 0", "members must be"),
        ("forecast era5-sample --model speedy --out fc.zarr", "lacks sp"),
        ("train --data speedy-sample", "needs --out"),
        ("train --data speedy-sample --out model --config absent.toml", "does not exist"),
        ("score absent.zarr --truth era5-sample", "does not exist"),
    ],
)
def test_a_mistake_ends_in_one_line(command, tmp_path, line, message):
    (printed,) = command(line, status=1).splitlines()
    assert printed.startswith("xdef: error: ") and message in printed
    assert not list(tmp_path.iterdir())


def test_the_modules_run_and_refuse_in_one_line():
    for module, flags, status in (("xdef", ["--version"], 0), ("xdef.train", ["--bogus"], 2)):
        result = subprocess.run(
            [sys.executable, "-m", module, *flags], capture_output=True, text=True
        )
        assert result.returncode == status
        assert len((result.stdout + result.stderr).splitlines()) == 1


def test_importing_xdef_loads_nothing_heavy():
    heavy = {"torch", "matplotlib", "intake", "numba", "pint"}
    script = f"import sys, xdef; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


@pytest.mark.parametrize(("arguments", "unbuffered"), [(["info"], "1"), (["--help"], "")])
def test_a_closed_pipe_gives_no_message(arguments, unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    ended = subprocess.run(
        [sys.executable, "-m", "xdef", *arguments],
        stdout=writing,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
    )
    os.close(writing)
    assert (ended.returncode, ended.stderr) == (141, b"")


def test_a_broken_connection_is_not_taken_for_a_closed_pipe(command, monkeypatch):
    def lost():
        raise BrokenPipeError("the server hung up")

    monkeypatch.setattr("xdef._io.catalogs.catalog", lost)
    assert command("info", 1) == "xdef: error: the server hung up\n"
