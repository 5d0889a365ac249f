import pickle
import random

import numpy as np
import pytest
import torch
import xarray as xr
import xskillscore as xs

import xdef
from tests.helpers import assert_same, refuses
from xdef._model import parts_of
from xdef._rollout.planning import Request, plan

PERTURBERS = ["diffusion", "paper", "gaussian", "spectral", "bred", "lagged", "singular"]
INIT = "2002-10-24T06"


@pytest.fixture
def run(pair, tiny):
    def rollout(steps=3, members=4, *arguments, ds=pair, **options):
        return ds.defens.rollout(
            steps, members, *arguments, **({"model": tiny, "seed": 7, "init": INIT} | options)
        )

    return rollout


def spread(forecast):
    return float(forecast["z500"].isel(lead=-1).std("member").mean())


def test_a_forecast_is_labelled(run, pair, tiny):
    fc = run()
    assert fc["z500"].dims == ("member", "lead", "latitude", "longitude")
    assert fc["lead"].values.tolist() == [step * 6 * 3600 * 10**9 for step in (1, 2, 3)]
    assert fc["init"] == np.datetime64(INIT) and "time" not in fc.variables
    assert pair.sel(time=fc.valid_time)["z500"].dims == ("lead", "latitude", "longitude")
    names = [fc[name].attrs["standard_name"] for name in ("init", "lead", "member")]
    assert names == ["forecast_reference_time", "forecast_period", "realization"]
    recorded = {
        "model": "tiny",
        "model_hash": tiny.weights_hash,
        "perturber": "diffusion",
        "seed": 7,
    }
    assert (
        fc.attrs.items()
        >= (recorded | {"guidance": 0.5, "walks": 1, "xdef_version": xdef.__version__}).items()
    )
    assert fc["z500"].attrs["units"] == "m2 s-2"


@pytest.mark.parametrize(
    "init", [[INIT, "2002-10-24T12"], slice(INIT, "2002-10-24T12"), f"{INIT}/2002-10-24T12"]
)
def test_several_initial_times_are_a_dimension(run, init):
    fc = run(init=init)
    assert fc["valid_time"].dims == ("init", "lead") and fc.sizes["init"] == 2
    xr.testing.assert_equal(fc.isel(init=0), run())


@pytest.mark.parametrize("perturber", ["diffusion", "singular"])
def test_the_number_of_cores_changes_no_bit(run, perturber):
    cores, forecasts = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            forecasts.append(run(perturber=perturber))
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(cores)
    xr.testing.assert_identical(*forecasts)


def test_the_default_initial_time_is_the_last(run, pair):
    assert run(init=None)["init"] == pair["time"][-1]


@pytest.mark.parametrize("perturber", PERTURBERS)
def test_nothing_after_the_initial_time_is_read_and_the_input_is_kept(run, pair, perturber):
    before = pair.copy(deep=True)
    spoilt = pair.where(pair["time"] <= np.datetime64(INIT), -1e9)
    xr.testing.assert_identical(run(ds=spoilt, perturber=perturber), run(perturber=perturber))
    xr.testing.assert_identical(pair, before)


@pytest.mark.parametrize("perturber", PERTURBERS)
def test_member_three_does_not_depend_on_the_others(run, perturber):
    expected = run(members=[3], perturber=perturber, walks=2)
    for members, batch_size in ((4, None), (9, 2), ([7, 3], 1)):
        found = run(members=members, batch_size=batch_size, perturber=perturber, walks=2)
        assert_same(found.sel(member=[3]), expected)


@pytest.mark.parametrize("perturber", PERTURBERS)
def test_lower_guidance_and_more_walks_give_more_spread(run, perturber):
    by_guidance = [spread(run(2, 6, guidance, perturber=perturber)) for guidance in (0.3, 0.5, 0.7)]
    assert by_guidance[0] > by_guidance[1] > by_guidance[2] > 0
    assert spread(run(2, 6, perturber=perturber, walks=3)) > by_guidance[1]
    assert_same(run(2, 2, 1.0, perturber=perturber), run(2, 2, perturber="none"))


def test_seeds(run):
    states = random.getstate(), pickle.dumps(np.random.get_state()), torch.get_rng_state()
    drawn = run(seed=None)
    assert 0 <= drawn.attrs["seed"] < 2**63
    xr.testing.assert_identical(run(seed=drawn.attrs["seed"]), drawn)
    assert not drawn.equals(run(seed=None))
    assert (random.getstate(), pickle.dumps(np.random.get_state())) == states[:2]
    assert torch.equal(torch.get_rng_state(), states[2])


def test_perturb_gives_the_initial_states_of_an_ensemble_that_is_perturbed_only_then(
    run, pair, tiny
):
    perturbed = pair.defens.perturb(4, model=tiny, seed=7, init=INIT)
    assert perturbed["z500"].dims == ("member", "latitude", "longitude")
    continued = perturbed.defens.rollout(3, model=tiny, perturber="none")
    assert_same(continued, run(when="initial"))
    widths = [spread(each.isel(lead=[0])) for each in (continued, run())]
    assert widths[0] == pytest.approx(widths[1], rel=0.3)  # each has one step's error
    assert spread(run(when="initial")) < spread(run())


def test_control_initial_state_and_thinning(run, pair):
    full = run(6, control=True, include_initial=True)
    assert_same(full.isel(member=[0], lead=slice(1, None)), run(6, 1, perturber="none"))
    assert_same(full.isel(member=[2], lead=slice(1, None)), run(6, [2]))
    np.testing.assert_array_equal(full["t850"][2, 0], pair["t850"].sel(time=INIT))
    thin = run(7, control=True, save_every=3, variables=["temperature"])
    xr.testing.assert_equal(thin, full[["t850"]].isel(lead=[3, 6]))


def test_an_ensemble_input_is_continued_by_member_number(run, tiny):
    last = run(members=[4, 9]).isel(lead=-1)
    assert_same(
        last.defens.rollout(1, [9], model=tiny, seed=1),
        last.defens.rollout(1, model=tiny, seed=1).sel(member=[9]),
    )
    with refuses("has no member 5"):
        last.defens.rollout(1, [5], model=tiny)


def test_humidity_and_precipitation_are_never_negative(sim):
    state = sim.isel(time=0)
    for result in (
        state.defens.rollout(3, 2, 0.0, model="speedy", include_initial=True),
        state.defens.rollout(1, 2, model="speedy", perturber="paper"),
        state.defens.perturb(2, model="speedy"),
    ):
        assert result["specific_humidity"].min() >= 0
        assert result["total_precipitation_6hr"].min() == 0


def test_a_perturber_of_ones_own(run, pair, tiny):
    calls = []

    def warm(state, context):
        calls.append((list(context.members), context.step, context.walk))
        state[:, context.channels.index("t850")] += 1  # in place, which must not compound
        return state

    assert isinstance(warm, xdef.Perturber)
    perturbed = pair.defens.perturb([2, 5], model=tiny, perturber=warm, walks=2, init=INIT)
    np.testing.assert_allclose(perturbed["t850"] - pair["t850"].sel(time=INIT), 2, atol=1e-4)
    assert calls == [([2, 5], 0, 0), ([2, 5], 0, 1)]
    with refuses(r"perturber gave \(4, 32, 64\) before step 1"):
        run(perturber=lambda state, context: state[:, 0])


def test_the_default_evaluates_the_denoiser_once_a_step_and_the_paper_ten_times(run, tiny):
    calls = []
    with parts_of(tiny).denoiser.register_forward_hook(lambda *_: calls.append(1)):
        run(3, 2)
        assert len(calls) == 3
        run(1, 2, perturber="paper")
        assert len(calls) == 13


def test_the_default_model(pair, sim, tiny_folder, monkeypatch):
    def name(ds=pair):
        return ds.defens.perturb(1).attrs["model"]

    assert name() == "starter"
    with pytest.warns(xdef.XdefWarning, match="forecasts only z500 and t850") as caught:
        name(sim)
    assert len(caught) == 1 and caught[0].filename == __file__
    monkeypatch.setenv("XDEF_MODEL", str(tiny_folder))
    assert name(sim) == "tiny"
    with xdef.set_options(model="speedy"):
        assert name(sim) == "speedy"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 0}, "members must be a whole number of at least 1"),
        ({"members": None}, "members is needed"),
        ({"members": [1, 1]}, "distinct"),
        ({"members": 2.5}, "members must be"),
        ({"steps": 0}, "steps must be"),
        ({"guidance": 1.5}, "guidance must be"),
        ({"walks": 0}, "walks must be"),
        ({"seed": -1}, "seed must be"),
        ({"save_every": 9}, "save_every must be at most 3"),
        (
            {"init": "2031-01-01"},
            "2031-01-01T00:00 is not a time of the data, which has 2002-10-01",
        ),
        ({"init": "soon"}, "init must be a time"),
        ({"init": slice("2031", None)}, "holds no time"),
        ({"perturber": "difusion"}, "Did you mean 'diffusion'"),
        ({"perturber": "lagged", "init": "2002-10-01"}, "needs states from the 8 steps before"),
        ({"when": "often"}, "Unknown when"),
        ({"levels": "tall"}, "Unknown levels"),
        ({"variables": ["q850"]}, "Unknown variable 'q850'"),
        ({"device": "abacus"}, "Cannot use the device"),
        ({"members": 10**9}, r"takes 44\.7\d TiB.*store="),
    ],
)
def test_bad_arguments_name_the_cause(run, options, message):
    with refuses(message):
        run(**options)


def test_bad_states_name_the_cause(run, pair):
    with refuses(r"lacks t850 \(temperature at 850 hPa\)"):
        run(ds=pair[["z500"]])
    with refuses(
        "z500 is NaN or infinite at 3.1% of the points of the initial state of 2002-10-24T06"
    ):
        run(ds=pair.where(pair["latitude"] < 85))


def test_xskillscore_takes_a_forecast_as_it_is(run, pair):
    fc = run()
    theirs = xs.crps_ensemble(
        fc.defens.align(pair), fc, dim=["latitude", "longitude"], weights=fc.defens.weights
    )
    np.testing.assert_allclose(
        fc.defens.score(pair)["z500"].sel(metric="crps"), theirs["z500"], rtol=1e-6
    )


@pytest.mark.parametrize("perturber", ["diffusion", "paper", "gaussian", "spectral", "bred"])
def test_every_tensor_follows_the_device(sim, perturber):
    """The meta device holds no values, but refuses a tensor that was left on the CPU."""
    job = plan(sim, Request(2, 2, model="speedy", perturber=perturber, control=True))
    ensemble = job.runner.ensemble.on(torch.device("meta"))
    batch = ensemble.begin(job.initial_conditions(0), range(2))
    assert all(state.is_meta for state in ensemble.trajectory(batch, 2))
    assert job.runner.ensemble.device.type == "cpu"
