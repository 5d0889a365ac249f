"""Rewrites the tables of docs/reference/earth2studio.md: `make earth2studio-table`.

Each prognostic class of earth2studio is built with no weights and handed to the adapter. One that
is accepted takes a step at its full size, with a stand-in for `initialize` that has the wrapper
check the arrays. What a checkpoint would decide is filled in below.
"""

import sys
from types import SimpleNamespace

import numpy as np
import torch
import xarray as xr
from earth2studio.grids import resolve_grid
from earth2studio.lexicon.samudrace import SamudrACELexicon
from earth2studio.models import dx, px
from earth2studio.utils.cupy import from_torch

import xdef
from benchmarks.publish import publish
from tests.adapters.toy_wrappers import INIT, typical_value
from xdef._core.errors import listing
from xdef.adapters._earth2studio import PrognosticSignature, fields_of

PAGE = "reference/earth2studio.md"
HOUR = np.timedelta64(1, "h")
TOTALS = ("tp06", "cp06", "ro06", "sf06", "ssrd06", "strd06")
# Whose fields come from a checkpoint, a wrapped model or an argument, so that ours are examples.
OPEN_FIELDS = (
    "ACE",
    "AIFS",
    "Samudr",
    "WeatherMesh",
    "Interp",
    "Persistence",
    "Data",
    "Diagnostic",
)


def bare(kind, **attributes):
    model = kind.__new__(kind)
    torch.nn.Module.__init__(model)
    vars(model).update(attributes)
    return model


def aifs(kind):
    names = getattr(kind, "VARIABLES", None) or sys.modules[kind.__module__].VARIABLES
    made = {*kind.VARIABLE_INVARIANTS, *kind.VARIABLE_FORCINGS}
    outputs = [index for index, name in enumerate(names) if name not in made]
    inputs = [index for index in outputs if names[index] not in TOTALS]
    if kind is not px.AIFSENS:
        return bare(kind, input_ids=inputs, output_ids=outputs, preload_invariants=True)
    lists = {"input_variables": inputs, "output_variables": outputs}
    fixed = {key: [names[index] for index in indexes] for key, indexes in lists.items()}
    return bare(type(kind.__name__, (kind,), fixed))


def coupled(kind):
    """ACE2 and SamudrACE, with a few fields of each sort."""
    grid, state = resolve_grid("gaussian-f90").coords(), ["sp", "skt", "t0k", "qtot7k"]
    forcings, made = ["mtdwswrf", "z"], ["tp", "z500"]
    if kind is px.ACE2ERA5:
        lists = {"_prog_vars_e2s": state, "_all_out_variables_e2s": state + made}
        return bare(kind, **lists, _forcing_vars_e2s=[*forcings, "skt"], _dt=6 * HOUR)
    state += ["sst", "siconc", "vo10m"]
    return bare(
        kind,
        **{"_in_vars_e2s": state, "_out_vars_e2s": state + made, "_ocean_forcing_vars": []},
        **{"_n_inner_steps": 20, "_dt": 6 * HOUR, "_dt_ocean": 120 * HOUR},
        _atmos_forcing_vars=[SamudrACELexicon.VOCAB[name] for name in forcings],
        lat=np.array(grid["lat"]),
        lon=np.array(grid["lon"]),
    )


def weathermesh(kind):
    latitude, longitude = np.linspace(90, -89.75, 720), np.arange(1440) / 4
    axes = {"latitudes": latitude, "longitudes": longitude}
    grids = {f"{side}_{name}": axes[name] for side in ("input", "output") for name in axes}
    runtime = SimpleNamespace(input_variables=("z500", "t2m"), **grids)
    return bare(kind, _runtime=runtime, variables=("z500", "t2m", "tcc"))


def interpolator(kind):
    variables = np.array(sys.modules[kind.__module__].VARIABLES)
    inner, options = bare(px.SFNO, variables=variables), {"num_interp_steps": 6}
    if kind is px.InterpModAFNO:
        return bare(kind, px_model=inner, variables=variables, **options)
    grid = resolve_grid("latlon-0.25deg-south-pole-excluded")
    methods = {"_check_grid": lambda x: None, "_out_grid": lambda: grid}
    return bare(kind, px_model=inner, present_variables=variables, **options, **methods)


def without_weights(kind):
    name, module, small = kind.__name__, sys.modules[kind.__module__], "latlon-1.5deg"
    builders = {"AIFS": aifs, "ACE": coupled, "Samudr": coupled, "WeatherMesh": weathermesh}
    for start, build in (builders | {"Interp": interpolator}).items():
        if name.startswith(start):
            return build(kind)
    if kind is px.Persistence:
        return kind("t850", small)
    if kind is px.DataReplay:
        return kind(None, "t850", small)
    if kind is px.DiagnosticWrapper:
        return kind(px.Persistence(["u850", "v850"], small), dx.DerivedWS([850], small))
    if kind is px.UCast:
        ones = torch.ones(len(module.VARIABLES))
        return kind(torch.nn.Identity(), ones, ones, ones, torch.ones(2, 121, 240), 271.0)
    rows = 181 if name.endswith(("Mini", "Small")) else 721
    hours = {"Pangu3": 3, "Pangu24": 24, "FuXiS2S": 24}.get(name, 6)
    y, x, now = np.arange(2), np.arange(3), np.array([0 * HOUR])
    north, east = np.meshgrid(y, x, indexing="ij")
    return bare(
        kind,
        **{"_time_step": hours * HOUR, "_dt": hours * HOUR, "_time_length": 12, "lat_lon": True},
        **{"nside": 64, "use_ttr": False, "atmos_variables": ["z500"], "ocean_variables": ["sst"]},
        **{"full_input_times": now, "input_times": now, "y": y, "x": x},
        **{"_lat_cpu_copy": north, "_lon_cpu_copy": east},
        **({"_signature": None} if kind is px.StormScopeMeteosatEU else {}),
        grid=resolve_grid("hrrr") if name.startswith("Storm") else None,
        variables=np.array(getattr(module, "VARIABLES", ["z500"])),
        land_sea_mask=np.ones((rows, 2 * rows - 2)),
    )


def constant_weather(arrays, signature, axes):
    leads = sorted({lead for array in arrays for lead in array.leads or [0]})
    times = INIT + np.array([np.timedelta64(lead * signature.step) for lead in leads])
    shape = (len(times), axes.latitude.size, axes.longitude.size)
    variables = {
        field.label: (("time", *axes.dims), np.broadcast_to(typical_value(field.label), shape))
        for field in fields_of(arrays)
    }
    return xr.Dataset(variables, {"time": times, **axes.coords})


def take_a_step(model, signature):
    def initialize(*arrays):
        declared = model.output_coords(*arrays[: len(signature.inputs)])
        return from_torch(torch.ones(()).expand(declared.shape), declared), None

    vars(model).update(initialize=initialize, set_rng=lambda seed, reset: None)
    axes = signature.inputs[0].axes
    forcings = signature.forcings and constant_weather(signature.forcings, signature, axes)
    forecast = constant_weather(signature.inputs, signature, axes).defens.rollout(
        1,
        1,
        forecaster=xdef.adapters.from_earth2studio(model),
        perturber="none",
        forcings=forcings or None,
        progress=False,
    )
    assert len(forecast) == len(signature.output.fields), "a field was lost"


def row(name, model, signature):
    taken = [field.label for field in fields_of(signature.inputs)]
    made = [field.label for field in signature.output.fields if field.label not in taken]
    forcings = [field.label for field in fields_of(signature.forcings)]
    fields = len(taken), listing(made, 4) if made else "", ", ".join(forcings)
    if name.startswith(OPEN_FIELDS):
        fields = "varies", "varies", "varies" if forcings else ""
    rows, columns = signature.inputs[0].axes.grid.shape
    step = f"{np.timedelta64(signature.step) / HOUR:g} h"
    if signature.leads_per_call > 1:
        step += f", {signature.leads_per_call} a call"
    noise = "yes" if getattr(model, "stochastic", False) else ""
    return name, f"{columns}x{rows}", step, signature.history, *fields, noise


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in lines)


def main():
    running, refused = [], []
    for name, kind in sorted(vars(px).items()):
        if not (isinstance(kind, type) and issubclass(kind, torch.nn.Module)):
            continue
        model = without_weights(kind)
        try:
            signature = PrognosticSignature.of(model)
            take_a_step(model, signature)
            running.append(row(name, model, signature))
        except xdef.XdefError as error:
            refused.append((name, str(error)))
        print(name, flush=True)
    header = ["Model", "Grid", "Step", "States", "Fields", "Also gives", "Forcings", "Own noise"]
    publish(PAGE, "models that run", table(header, running))
    publish(PAGE, "models that are refused", table(["Model", "Message"], refused))


if __name__ == "__main__":
    main()
