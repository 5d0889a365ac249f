"""Real wrappers around toy cores, against earth2studio's own iterator: `make test-earth2studio`."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from earth2studio.grids import LatLonGrid
from earth2studio.models import px
from earth2studio.utils.coords import coord_array

import xdef
from tests.adapters import toy_wrappers as toys
from tests.adapters.toy_wrappers import INIT
from tests.contract import stepper_of
from tests.helpers import GRAVITY, refuses
from xdef.adapters import from_earth2studio

HOUR = np.timedelta64(1, "h")


@pytest.fixture
def small(monkeypatch):
    toys.shrink(monkeypatch)


def data_for(model, **grid):
    declared = model.input_coords()
    return toys.fields(declared["variable"].values, declared["lead_time"].values / HOUR, **grid)


def at(fields, declared, leads):
    """``fields`` as earth2studio's data sources would give them."""
    picked = fields.sel(time=INIT + leads, variable=declared["variable"].values)
    picked = picked.sel(lat=declared["lat"].values).rename(time="lead_time")
    attrs = {key: value for key, value in declared.attrs.items() if "statistics" in key}
    extra = {n: c.variable for n, c in declared.coords.items() if c.dims == ("variable",)}
    picked = picked.assign_coords(lead_time=leads, **extra).assign_attrs(attrs)
    return picked.expand_dims(ensemble=[0], time=[INIT]).copy(deep=True)


def own_forecast(model, fields, calls, forcings=None):
    taken, forced = model.input_coords(), model.forcing_coords()
    arrays = [at(fields, taken, taken["lead_time"].values)]
    if forced is not None:
        arrays.append(at(forcings, forced, forced["lead_time"].values))
    iterator = model.create_iterator(*arrays)
    found = [next(iterator)]
    while len(found) < calls:
        if forced is None:
            found.append(next(iterator))
        else:
            leads = forced["lead_time"].values[-1] + found[-1]["lead_time"].values
            found.append(iterator.send(at(forcings, forced, leads)))
    return xr.concat(found, "lead_time").squeeze(["ensemble", "time"])


def dataset(fields):
    """With latitude ascending and longitude from -180, as no wrapper has them."""
    ds = fields.to_dataset("variable").isel(lat=slice(None, None, -1))
    for name in ds:
        ds[name].attrs = {"units": "kg kg-1"} if name[0] == "q" and name[1:].isdigit() else {}
    return ds.assign_coords(lon=(ds["lon"] + 180) % 360 - 180).sortby("lon")


def assert_equals_own(fc, expected):
    assert set(fc) == set(expected["variable"].values)
    np.testing.assert_array_equal(fc["lead"], expected["lead_time"])
    fc = fc.assign_coords(lon=fc["lon"] % 360).sel(lat=expected["lat"], lon=expected["lon"])
    for name in fc:
        for member in fc[name]:
            np.testing.assert_array_equal(member, expected.sel(variable=name), name)


@pytest.mark.parametrize(
    ("build", "calls"),
    [
        (toys.pangu6, 9),  # the 24 h network, twice
        (toys.pangu3, 10),
        (toys.fuxi, 42),  # all three networks
        (toys.fengwu, 3),
        (toys.fuxi_s2s, 3),  # daily means
        (toys.fcn, 3),  # no south pole
        (toys.ucast, 3),  # a native state
        (toys.aurora1p5, 3),  # six leads a call, from states six leads apart
        (toys.aurora1p5_6h, 3),  # fields that it does not take
        (toys.wind_speed, 2),  # a diagnostic model
        (toys.camulator, 3),  # forcings
        (toys.replay, 3),  # forcings at the end of the step
    ],
)
def test_an_unperturbed_rollout_is_the_models_own(small, build, calls, tmp_path):
    model = build(tmp_path)
    fields, forced, forcings = data_for(model), model.forcing_coords(), None
    if forced is not None:
        step = 12 if build is toys.replay else 6
        hours = forced["lead_time"].values[-1] / HOUR + step * np.arange(calls)
        forcings = toys.fields(forced["variable"].values, hours) * np.float32(0.9)
    expected = own_forecast(model, fields, calls, forcings)
    fc = dataset(fields).defens.rollout(
        expected.sizes["lead_time"],
        2,
        forecaster=from_earth2studio(model),
        perturber="none",
        forcings=None if forcings is None else dataset(forcings),
    )
    assert_equals_own(fc, expected)


def test_pangu_at_a_quarter_degree_with_nothing_swapped(tmp_path):
    model = toys.pangu6(tmp_path, full_size=True)
    grid = {"latitude": np.linspace(90, -90, 721), "longitude": np.arange(1440) / 4}
    ds = dataset(data_for(model, **grid))
    fc = ds.defens.rollout(
        4, 1, forecaster=from_earth2studio(model), perturber="none", variables=["t2m"]
    )
    warming = (fc["t2m"][0] - ds["t2m"][0]).mean(["lat", "lon"])
    np.testing.assert_allclose(warming, [1.01, 2.02, 3.03, 1.1], atol=1e-3)


def nudge(state, context):
    return state + torch.tensor(context.members)[:, None, None, None] * (context.step + 1)


def perturbed(ds, model, steps, members=3, **options):
    options |= {"forecaster": from_earth2studio(model), "model": "starter", "perturber": nudge}
    return ds.defens.rollout(steps, members, **options)


@pytest.mark.parametrize(("build", "calls"), [(toys.pangu6, 6), (toys.aurora1p5, 2)])
def test_each_member_is_handed_its_perturbed_fields(small, build, calls, tmp_path):
    model, leads = build(tmp_path), 6 if build is toys.aurora1p5 else 1
    fields = data_for(model)
    fc = perturbed(dataset(fields), model, calls * leads, batch_size=2)
    moved, steps = fields["variable"].isin(["z500", "t850"]), iter(range(leads, 99, leads))

    def hook(y):
        last = (y["lead_time"] == y["lead_time"][-1]) * y["variable"].isin(["z500", "t850"])
        return y.copy(data=(y + 2 * (next(steps) + 1) * last).values.astype("float32"))

    model.front_hook = hook
    start = (fields + 2 * moved * (fields["time"] == INIT)).astype("float32")
    expected = own_forecast(model, start, calls)
    found = fc["t850"].sel(member=2).assign_coords(lon=fc["lon"] % 360)
    found = found.sel(lat=expected["lat"], lon=expected["lon"])
    np.testing.assert_allclose(found, expected.sel(variable="t850"), rtol=1e-6)


def test_the_models_hooks_apply(small, tmp_path):
    model = toys.fcn(tmp_path)
    model.front_hook = lambda y: y.copy(data=y.values + 1)
    model.rear_hook = lambda y: y.copy(data=y.values * np.float32(1.01))
    fields = data_for(model)
    fc = dataset(fields).defens.rollout(3, 1, forecaster=from_earth2studio(model), perturber="none")
    assert_equals_own(fc, own_forecast(model, fields, 3))
    np.testing.assert_array_equal(fc["t2m"].sel(lat=-90), fc["t2m"].sel(lat=-67.5))


def test_negative_humidity_is_clipped_in_the_result_alone(small, tmp_path):
    model = toys.fcn(tmp_path)
    model.model = toys.Core(lambda x: -x)
    ds = dataset(data_for(model))
    fc = ds.defens.rollout(2, 1, forecaster=from_earth2studio(model), perturber="none")
    np.testing.assert_array_equal(fc["r500"][0, :, 1:], [0 * ds["r500"][0, 1:], ds["r500"][0, 1:]])


def test_a_models_own_noise_follows_the_seed_and_the_member(small, tmp_path):
    model = toys.ucast(tmp_path, stochastic=True)
    ds, options = dataset(data_for(model)), {"perturber": "none", "variables": ["t2m"]}

    def run(members, seed, **more):
        forecaster = from_earth2studio(model)
        return ds.defens.rollout(2, members, forecaster=forecaster, seed=seed, **options, **more)

    whole = run(3, 1)["t2m"]
    assert (whole.std("member") > 0).all()
    np.testing.assert_array_equal(run([2], 1, batch_size=1)["t2m"][0], whole[2])
    assert (run(3, 2)["t2m"] != whole).all()


def test_weatherbench2s_humidity_and_rain_reach_fuxi_in_its_units(small, tmp_path):
    model = toys.fuxi(tmp_path)
    ds, seen = dataset(data_for(model)), []
    levels = [int(name[1:]) for name in ds if name[0] == "r"]
    humidity = xr.concat([ds[f"r{n}"] / 100 for n in levels], xr.Variable("level", levels))
    theirs = ds.drop_vars(f"r{n}" for n in levels).rename(tp06="total_precipitation_6hr")
    initialize = model.initialize
    model.initialize = lambda x: seen.append(x) or initialize(x)
    from_earth2studio(model)(theirs.assign(relative_humidity=humidity))
    for name in ("r50", "r850", "tp06"):
        found = seen[0].sel(variable=name, lat=ds["lat"], lon=ds["lon"] % 360).squeeze()
        np.testing.assert_allclose(found, ds[name], rtol=1e-6)


def test_an_hours_rain_in_a_longer_step_says_so(small, tmp_path):
    model = toys.aurora1p5_6h(tmp_path)
    rain = from_earth2studio(model)(dataset(data_for(model)))["tp1h"]
    assert (rain.units, rain.accumulation_period) == ("m", "1h")


def test_an_input_that_is_prescribed_is_handed_on_at_each_call(small):
    model = px.Persistence(["t850", "sst"], toys.GRID)
    seen, fields = [], toys.fields(["t850", "sst"], [0, 6, 12])
    model.rear_hook = lambda y: seen.append(float(y.sel(variable="sst").mean())) or y
    ds = dataset(fields)
    options = {"forecaster": from_earth2studio(model), "perturber": "none", "init": INIT}
    fc = ds[["t850"]].defens.rollout(3, 1, forcings=ds["sst"], **options)
    assert list(fc) == ["t850"]
    np.testing.assert_allclose(seen, ds["sst"].mean(["lat", "lon"]), rtol=1e-6)


class Latent(px.Persistence):
    """Like WeatherMesh: it has a second input on cell centres, and reads its inputs only once."""

    def input_coords(self):
        grid = LatLonGrid(np.arange(78.75, -90, -22.5), toys.LONGITUDE + 11.25)
        coords = {"lead_time": [0 * HOUR], "variable": ["sst"]}
        dims = ("batch", "lead_time", "variable", "lat", "lon")
        return self._input_coords, coord_array(dims, coords, ("batch",), grid=grid)

    def output_coords(self, x, sst):
        return x.assign_coords(lead_time=x["lead_time"] + 6 * HOUR)

    def initialize(self, x, sst):
        self.sea = sst
        return self.step(x, state=x.values.copy())

    def step(self, y, state):
        return self.output_coords(y.copy(data=state), None), state


def test_a_second_input_and_a_model_that_ignores_what_it_is_handed():
    ds, model = (
        dataset(toys.fields(["z500", "t850", "sst"], [0])),
        Latent(["z500", "t850"], toys.GRID),
    )
    ds["sst"] = (0 * ds["sst"] + 280 + ds["lon"] / 22.5).where(ds["lon"] >= 0).astype("float32")
    with pytest.warns(xdef.XdefWarning, match="discards the perturbation after its first step"):
        fc = perturbed(ds, model, 3)
    assert list(fc) == ["z500", "t850"]
    np.testing.assert_allclose(model.sea[0, 0, 0, 0, 0, [0, 7, 8]], [280.5, 287, np.nan])


def test_earth2studios_silencing_of_all_warnings_spares_ours():
    with warnings.catch_warnings(record=True) as seen:
        warnings.resetwarnings()
        warnings.filterwarnings("ignore")  # as importing its models does
        from_earth2studio(px.Persistence("t850", toys.GRID))
        warnings.warn("ours", xdef.XdefWarning, stacklevel=1)
        warnings.warn("theirs", stacklevel=1)
    assert [str(each.message) for each in seen] == ["ours"]


def test_a_model_that_can_only_be_called_is_called_afresh():
    class Trend:
        def __init__(self):
            declared = px.Persistence("t850", toys.GRID, history=2)
            self.input_coords, self.output_coords = declared.input_coords, declared.output_coords

        def __call__(self, x):
            return x.isel(lead_time=[1]) + x.diff("lead_time")

    ds = dataset(toys.fields(["t850"], [-6, 0]))
    fc = ds.defens.rollout(3, 1, forecaster=from_earth2studio(Trend()), perturber="none")
    older, newer = ds["t850"]
    np.testing.assert_allclose(fc["t850"][0, -1], newer + 3 * (newer - older), rtol=1e-5)


def test_a_model_goes_to_the_gpu_of_the_process_that_steps_it():
    """With a mock, since no GPU is at hand."""
    model, ds = px.Persistence("t850", toys.GRID), dataset(toys.fields(["t850"], [0]))
    model.to = lambda device: setattr(model, "device", device)
    forecaster, first = from_earth2studio(model), torch.device("cuda", 0)
    stepper = stepper_of(forecaster, ds)
    assert stepper.place(torch.device("mps")).type == "cpu" and not hasattr(model, "device")
    assert stepper.place(first) == model.device == first
    assert stepper.place(torch.device("cuda", 1)) == model.device == first


def test_the_manual_lists_every_model():
    page = (Path(__file__).parents[2] / "docs/reference/earth2studio.md").read_text()
    kinds = {name for name, each in vars(px).items() if isinstance(each, type)}
    assert set(re.findall(r"^\| (\w+) \|", page, re.M)) - {"Model"} == kinds - {"PrognosticModel"}


def test_the_units_that_ace_keeps_are_converted():
    class ACE2ERA5(px.Persistence):
        pass

    ds, seen = dataset(toys.fields(["z500"], [0])), []
    model = ACE2ERA5(["z500"], toys.GRID)
    model.rear_hook = lambda y: seen.append(float(y.mean())) or y
    fc = ds.defens.rollout(2, 1, forecaster=from_earth2studio(model), perturber="none")
    np.testing.assert_allclose(seen, float(ds["z500"].mean()) / GRAVITY, rtol=1e-6)
    np.testing.assert_allclose(fc["z500"][0, -1], ds["z500"][0], rtol=1e-6)


def test_what_cannot_run_is_refused_by_name(small, tmp_path):
    with refuses("Persistence runs on a HEALPixGrid.*latitude-longitude grids only"):
        from_earth2studio(px.Persistence("t850", "healpix-l6-nested"))
    with refuses("takes tp12, and xdef sums precipitation over one step, which is 6 h"):
        from_earth2studio(px.Persistence("tp12", toys.GRID))
    model = toys.camulator(tmp_path)
    with refuses("needs mtdwswrf, sst, sic, global_mean_co2 through the forecast"):
        from_earth2studio(model)(dataset(data_for(model)))
    wind = dataset(toys.fields(["u100"], [0]))
    wind["u100"].attrs["long_name"] = "100 metre U wind component"
    with refuses("takes u100, which the data lacks"):
        from_earth2studio(px.Persistence("u100", toys.GRID))(wind)
    with refuses("takes t2m:mean:-1h:23h, which the data lacks"):
        daily = px.Persistence("t2m:mean:-1h:23h", toys.GRID)
        from_earth2studio(daily)(dataset(toys.fields(["t2m"], [0])))
