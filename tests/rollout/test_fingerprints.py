"""A store does not pass for another forecaster's, and its own forecaster still resumes it."""

import functools
import textwrap

import numpy as np
import pytest
import torch
import xarray as xr
import zarr

import xdef
from tests.helpers import refuses, start
from tests.rollout.kills import marks
from xdef._rollout.definition import definitions_differ
from xdef._rollout.forecaster import calibration_fingerprint, coefficients_of

INIT = np.datetime64("2002-10-09", "ns")


@pytest.fixture
def run(pair, tmp_path):
    def rollout(forecaster, name="fc.zarr", **options):
        defaults = {"perturber": "none", "model": "starter", "seed": 0, "batch_size": 1}
        store = name and tmp_path / name
        return pair.defens.rollout(
            3, 2, forecaster=forecaster, init=INIT, store=store, **(defaults | options)
        )

    return rollout


def adding(ds, amount):
    return ds + amount


def closure(amount):
    return lambda ds: ds + amount


def from_the_last_step(amount):
    def late(ds):
        return ds + amount * (ds["time"] > INIT + np.timedelta64(6, "h"))

    return late


class Adder:
    def __init__(self, amount):
        self.settings = {"amount": amount}

    def __call__(self, ds):
        return ds + self.settings["amount"]


def redefined(amount):
    names = {}
    exec(f"def model(ds): return ds + {amount}", names)
    return names["model"]


def with_global(amount):
    names = {"AMOUNT": amount}
    exec("def model(ds): return ds + AMOUNT", names)
    return names["model"]


def network(amount):
    module = torch.nn.Conv2d(1, 1, 1)
    torch.nn.init.ones_(module.weight)
    torch.nn.init.constant_(module.bias, amount)
    return xdef.adapters.from_torch(module, ["t850"])


FAMILIES = {
    "lambdas": lambda amount: (lambda ds: ds + 1) if amount == 1 else (lambda ds: ds - 1),
    "closures": closure,
    "partials": lambda amount: functools.partial(adding, amount=np.array(amount)),
    "objects": Adder,
    "methods": lambda amount: Adder(amount).__call__,
    "redefined functions": redefined,
    "globals": with_global,
    "later steps": from_the_last_step,
    "weights": network,
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_forecasters_of_one_label_do_not_share_a_store(run, family):
    first = run(family(1)).load()
    assert run(family(1.001), None).attrs["forecaster"] == first.attrs["forecaster"]
    with refuses("same name as this one, but other code", FileExistsError):
        run(family(1.001))
    xr.testing.assert_identical(run(family(1)), first)


@pytest.mark.parametrize("name", ["fc.nc", "fc.grib2"])
def test_nor_do_they_share_a_file(run, name):
    run(from_the_last_step(1), name).close()
    for other in (
        from_the_last_step(2),
        xdef.Forecaster(closure(1), name="from_the_last_step.<locals>.late"),
    ):
        with refuses("same name as this one", FileExistsError):
            run(other, name)
    with run(from_the_last_step(1.0), name) as again:  # another definition, with the same results
        assert "xdef_request" not in again.attrs


def test_onnx_graphs_of_one_name_do_not_share_a_store(run, tmp_path):
    from onnx import TensorProto, helper, save

    def graph(amount):
        x, y = (helper.make_tensor_value_info(n, TensorProto.FLOAT, [1, 32, 64]) for n in "xy")
        weight = helper.make_tensor("w", TensorProto.FLOAT, [], [amount])
        add = helper.make_graph(
            [helper.make_node("Add", ["x", "w"], ["y"])], "g", [x], [y], [weight]
        )
        model = helper.make_model(add, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
        save(model, tmp_path / "model.onnx")
        return xdef.adapters.from_onnx(tmp_path / "model.onnx", ["t850"])

    first = run(graph(1)).load()
    xr.testing.assert_identical(run(graph(1)), first)
    with refuses("same name as this one", FileExistsError):
        run(graph(1.001))


def test_weights_that_the_function_loads_for_itself_count(run, monkeypatch):
    def model(ds):
        import os

        return ds + float(os.environ["AMOUNT"])

    monkeypatch.setenv("AMOUNT", "1")
    run(model)
    monkeypatch.setenv("AMOUNT", "2")
    with refuses("same name as this one", FileExistsError):
        run(model)


def test_perturbers_of_one_name_do_not_share_a_store(run):
    def perturber(size):
        return lambda state, context: state + size * context.step * context.noise()

    first = run(None, perturber=perturber(1)).load()
    xr.testing.assert_identical(run(None, perturber=perturber(1)), first)
    with refuses("same name as this one", FileExistsError):
        run(None, perturber=perturber(2))


class Counting:
    """Fails once, when it has been called ``limit`` times."""

    def __init__(self, limit):
        self.calls, self.limit = 0, limit

    def __call__(self, ds):
        self.calls += 1
        if self.calls == self.limit:
            raise ZeroDivisionError
        return ds + 1


def test_a_counter_does_not_make_it_another_forecaster(run, tmp_path):
    forecaster = Counting(limit=1 + 3 + 2)
    with pytest.raises(ZeroDivisionError):
        run(forecaster)
    assert len(marks(tmp_path / "fc.zarr")) == 1 and forecaster.calls == 6
    resumed = run(forecaster)
    assert forecaster.calls == 6 + 1 + 3
    xr.testing.assert_equal(resumed, run(Counting(0), None))


@pytest.mark.parametrize(("limit", "calls"), [(6, 1 + 3 + 3), (3, 1 + 3 + 3)])
def test_a_mended_forecaster_resumes_if_it_gives_the_stored_values(run, limit, calls):
    """It computes one finished block again, or starts anew if none was finished."""
    with pytest.raises(ZeroDivisionError):
        run(Counting(limit))
    resumed = run(mended := Counting(0))
    assert mended.calls == calls
    xr.testing.assert_equal(resumed, run(Counting(0), None))


def test_a_forecaster_with_unseeded_noise_resumes(run):
    def noisy(ds):
        return ds + np.random.default_rng().normal(size=(32, 64)) * xr.ones_like(ds["t850"])

    xr.testing.assert_identical(run(noisy).load(), run(noisy))


def test_a_new_process_resumes_with_no_step_but_the_first(tmp_path):
    (tmp_path / "script.py").write_text(
        textwrap.dedent("""
            import torch, xdef
            from xdef._rollout.forecaster import calibration_fingerprint
            ds = xdef.open_dataset("era5-sample").load()
            torch.manual_seed(0)
            network, names, calls = torch.nn.Linear(1, 1), {"a", "b", "c"}, []
            def model(state):
                calls.append(len(names))
                return 0.5 * (state + ds.isel(time=0, drop=True)) + 0 * network.bias.item()
            ds.defens.rollout(2, 2, forecaster=model, perturber="none", store="fc.zarr")
            print(len(calls), calibration_fingerprint(xdef.Forecaster(model)))
        """)
    )
    first, second = (start("script.py", cwd=tmp_path).communicate()[0].split() for _ in range(2))
    assert first[0] > b"1" and second == [b"1", first[1]], first


@pytest.mark.parametrize("name", ["lambdas", "closures", "redefined functions", "weights"])
def test_a_calibration_tells_forecasters_of_one_label_apart(name):
    def fingerprint(amount, **options):
        made = FAMILIES[name](amount)
        is_wrapped = isinstance(made, xdef.Forecaster) and not options
        return calibration_fingerprint(made if is_wrapped else xdef.Forecaster(made, **options))

    assert definitions_differ(fingerprint(1), fingerprint(2))
    assert not definitions_differ(fingerprint(1), fingerprint(1))
    assert not definitions_differ(fingerprint(1), fingerprint(2, name="chosen"))


def linear(amount):
    module = torch.nn.Linear(40, 40)
    torch.nn.init.eye_(module.weight)
    torch.nn.init.constant_(module.bias, amount)
    return module


@pytest.mark.parametrize("name", ["partials", "objects", "methods", "globals"])
@pytest.mark.parametrize(
    "held", [float, lambda x: np.full((3, 900), x), lambda x: xr.DataArray([x, 1]), linear]
)
def test_a_calibration_tells_forecasters_apart_by_the_numbers_that_they_hold(name, held):
    def coefficients(amount, **options):
        family = FAMILIES[name] if name != "partials" else lambda x: functools.partial(adding, x)
        return coefficients_of(xdef.Forecaster(family(held(amount)), **options))

    recorded = coefficients(1.0).unchanged_since(coefficients(1.0))
    assert coefficients(1.02).contradict(recorded) and coefficients(-1.0).contradict(recorded)
    assert not coefficients(1.00001).contradict(recorded)
    assert not coefficients(2.0, name="chosen").contradict(recorded)


def test_a_large_array_that_the_forecaster_holds_on_disk_is_not_read(run, tmp_path):
    archive = zarr.create_array(tmp_path / "archive", shape=(10**6, 10**6), dtype="float32")

    def model(ds):
        return ds + archive[0, 0]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zarr.Array, "__array__", lambda *_, **__: pytest.fail("It was read whole."))
        assert not coefficients_of(xdef.Forecaster(model)).contradict({})
        xr.testing.assert_identical(run(model).load(), run(model))


def test_a_calibration_ignores_counters_and_caches(pair):
    count, cache = 0, {}

    def model(ds):
        nonlocal count
        count += 1
        return cache.setdefault(count, ds)

    for forecaster in map(xdef.Forecaster, (model, Counting(0))):
        before = calibration_fingerprint(forecaster)
        forecaster(pair)
        assert calibration_fingerprint(forecaster) == before
