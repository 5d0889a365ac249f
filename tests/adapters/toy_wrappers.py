"""earth2studio's real wrappers around toy cores, on a small grid. No published weights are used."""

import importlib
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import torch
import xarray as xr
from earth2studio.grids import LatLonGrid
from earth2studio.models import dx, px
from earth2studio.utils.coords import coord_array
from earth2studio.utils.imports import OptionalDependencyFailure

from tests.adapters import graphs
from xdef._conventions.times import HOUR
from xdef._conventions.variables import plausible_mean
from xdef.adapters._earth2studio import model_field

INIT = np.datetime64("2002-10-01T00", "ns")
LATITUDE, LONGITUDE = np.linspace(90, -90, 9), np.arange(16) * 22.5
GRID = LatLonGrid(LATITUDE, LONGITUDE)


def shrink(monkeypatch):
    """Swaps the wrappers' grids for a small one, and lets them do without their libraries."""

    def small(dims, coords=None, grid=None, **options):
        if isinstance(grid, str) or "lat" in (coords or ()):
            rows = LATITUDE[:-1] if "south-pole-excluded" in str(grid) else LATITUDE
            grid = LatLonGrid(rows, LONGITUDE)
            coords = {name: each for name, each in coords.items() if name not in ("lat", "lon")}
        return coord_array(dims, coords, grid=grid, **options)

    for name in ("pangu", "fuxi", "fuxi_s2s", "fengwu", "fcn", "ucast", "aurora1p5", "camulator"):
        monkeypatch.setattr(f"earth2studio.models.px.{name}.coord_array", small)
    monkeypatch.setattr(OptionalDependencyFailure, "failures", {})
    module = importlib.import_module("earth2studio.models.px.aurora1p5")
    monkeypatch.setattr(module, "Batch", SimpleNamespace)
    monkeypatch.setattr(module, "Metadata", SimpleNamespace)
    monkeypatch.setattr(module, "aurora_insolation", lambda *_, **__: np.zeros((2, 8, 16)))


def typical_value(label):
    channel = model_field(label.partition(":")[0], 6 * HOUR).as_output().channel
    low, high = plausible_mean(channel) or (1, 2)
    tiny = channel.variable in ("specific_humidity", "total_precipitation")
    return np.float32(1e-3 if tiny else (max(low, 0) + high) / 2)


def fields(labels, hours, latitude=LATITUDE, longitude=LONGITUDE):
    """Random, positive values of the right size, over time and variable."""
    rng, typical = np.random.default_rng(0), [typical_value(label) for label in labels]
    noise = rng.random((len(hours), len(labels), len(latitude), len(longitude)), "float32")
    noise *= 0.1
    noise += 0.95
    noise *= np.float32(typical)[:, None, None]
    coords = {"time": INIT + pd.to_timedelta(hours, "h").values, "variable": list(labels)}
    return xr.DataArray(noise, coords | {"lat": latitude, "lon": longitude})


def _pangu(kind, folder, gains, full_size=False):
    model = kind(*(graphs.like_pangu(folder / f"{gain}.onnx", gain) for gain in gains))
    if not full_size:
        model.pressure_shape = (5, 13, *GRID.shape)
    return model


def pangu6(folder, full_size=False):
    return _pangu(px.Pangu6, folder, (1.1, 1.01), full_size)


def pangu3(folder):
    return _pangu(px.Pangu3, folder, (1.1, 1.01, 1.002))


def _both_states(path, gain, **more):
    """Mixes the two states and the sum of each input in ``more``, so that all of them matter."""
    nodes = [("Gather", "input turned", "other", {"axis": 1}), ("Add", "input other", "sum")]
    nodes += [("ReduceSum", name, "clock", {"keepdims": 0}) for name in more]
    nodes += [("Mul", "clock small", "push"), ("Add", "push gain", "factor")]
    nodes += [("Mul", "sum factor", "output")]
    shape = (1, 2, "variable", "lat", "lon")
    constants = {"turned": [1, 0], "gain": np.float32(gain / 2), "small": np.float32(1e-4)}
    return graphs.save(path, nodes, {"input": shape, **more}, {"output": shape}, **constants)


def fuxi(folder):
    gains = (1.001, 0.99, 1.02)
    return px.FuXi(*(_both_states(folder / f"{gain}.onnx", gain, temb=(1, 12)) for gain in gains))


def fuxi_s2s(folder):
    return px.FuXiS2S(_both_states(folder / "s2s.onnx", 1.01, step=(1,)))


def fengwu(folder):
    shape, mixed = ("batch", 138, "lat", "lon"), np.roll(np.arange(138), 69)
    nodes = [("Gather", "input mixed", "other", {"axis": 1}), ("Mean", "input other", "output")]
    path = graphs.save(folder / "f.onnx", nodes, {"input": shape}, {"output": shape}, mixed=mixed)
    return px.FengWu(path, torch.zeros(69), torch.ones(69))


class Core(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def fcn(folder):
    core = Core(lambda x: 0.9 * x + 0.1 * x.roll((1, 1), (-2, -1)))
    return px.FCN(core, torch.zeros(26, 1, 1), torch.ones(26, 1, 1))


def ucast(folder, stochastic=False):
    count = len(sys.modules[px.UCast.__module__].VARIABLES)

    def tendency(x, dynamical_condition, static_condition):
        noise = torch.rand(len(x), 1, 1, 1) * stochastic
        return 0.01 * x[:, :count].roll(1, -1) * (2 + dynamical_condition[:, :1] + noise)

    ones, static = torch.ones(count), torch.zeros(2, *GRID.shape)
    return px.UCast(Core(tendency), 0 * ones, ones, ones, static, 271.0, stochastic)


def aurora1p5(folder, kind=px.Aurora1p5):
    def ahead(batch, lead_times):
        gain = 1 + 0.001 * lead_times[0] * (1 + batch.metadata.rollout_step)
        surface, aloft = (
            {name: gain * (0.3 * x[:, :1] + 0.7 * x[:, 1:]) for name, x in group.items()}
            for group in (batch.surf_vars, batch.atmos_vars)
        )
        made = sys.modules[kind.__module__]._OUTPUT_ONLY_SURF_VARS
        surface |= {name: surface["2t"] * 1e-6 * n for n, (_, name) in enumerate(made, 1)}
        return SimpleNamespace(surf_vars=surface, atmos_vars=aloft)

    return kind(Core(ahead), {})


def aurora1p5_6h(folder):
    return aurora1p5(folder, px.Aurora1p5_6h)


def camulator(folder):
    def core(x):
        pushed = x[:, :130] + 1e-3 * x[:, 132:].sum(1, keepdim=True).sin()
        return torch.cat([pushed, 1e-3 * pushed[:, :17]], 1)

    ones = torch.ones(147, *GRID.shape)
    model = px.CAMulator(
        Core(core),
        *(0 * ones, ones, torch.zeros(4), torch.ones(4), torch.zeros(1), torch.ones(1)),
        *(ones[:2], torch.ones(33), torch.ones(33), ones[0], ones[0]),
        forcing_data_source=object(),
    )
    model._postprocess = lambda given, output: output  # its fixers need real weather
    return model


def replay(folder):
    return px.DataReplay(None, ["t850", "z500"], GRID, np.timedelta64(12, "h"))


def wind_speed(folder):
    persistence = px.Persistence(["u10", "v10", "u10m", "u100", "u100m"], GRID, history=2)
    return px.DiagnosticWrapper(persistence, dx.DerivedWS([10], GRID))
