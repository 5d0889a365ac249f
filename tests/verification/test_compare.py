import tracemalloc

import dask
import numpy as np
import pytest
import xarray as xr

import xdef
from tests.helpers import refuses
from tests.verification import made_up
from tests.verification.made_up import assert_close, crps, mean, observed
from xdef._commands import main

TRUTH = made_up.weather(["t2m", "z"], days=32)
INITS = range(4, 4 * 31, 4)
FC = made_up.forecast(TRUTH, INITS)
OTHER = made_up.forecast(TRUTH, INITS, members=3, error=1, seed=2)
SEEN = observed(TRUTH, FC)


def fair(fc, name="t2m", seen=SEEN):
    return mean(crps(fc[name], seen[name], fair=True))


def ratio(*arguments, fc=FC, **options):
    return fc.defens.compare(*arguments, **options).sel(statistic="ratio")


def test_the_ratio_of_two_forecasts_and_its_interval():
    found = FC.defens.compare(OTHER, TRUTH)
    assert found["z"].dims == ("statistic", "metric", "lead", "level")
    assert found["statistic"].values.tolist() == ["ratio", "lower", "upper"]
    assert found["z"].attrs["units"] == "1"
    for name in FC:
        value, lower, upper = found[name]
        errors = [mean((fc.mean("member") - SEEN)[name] ** 2) ** 0.5 for fc in (FC, OTHER)]
        assert_close(value, [fair(FC, name) / fair(OTHER, name), errors[0] / errors[1]])
        assert ((lower < value) & (value < upper) & (upper < 0.7)).all()
    back = OTHER.defens.compare(FC, TRUTH)["t2m"]
    assert_close(1 / back.sel(statistic="upper"), found["t2m"].sel(statistic="lower"), rtol=1e-3)
    assert_close(FC.defens.compare(FC, TRUTH)["t2m"], np.ones((3, 2, 4)))


def test_only_the_cases_that_both_have_are_scored():
    hole = (OTHER["longitude"] > 100) | (OTHER["init"] > OTHER["init"][9])
    theirs = OTHER[["z"]].where(hole).isel(init=slice(None, 2, -1), lead=[1, 3], level=[1])
    theirs["z"].attrs["units"] = "m2 s-2"
    found = ratio(theirs.defens.to_weatherbench("number").chunk(time=4), TRUTH, metrics="fair_crps")
    assert list(found) == ["z"] and found["level"].values.tolist() == [850]
    assert found["count"].values.tolist() == [27, 27]
    cut = {"init": slice(3, None), "lead": [1, 3], "level": 1}
    ours, others, seen = (ds.isel(cut) for ds in (FC, OTHER, SEEN.where(hole)))
    assert_close(found["z"], fair(ours, "z", seen) / fair(others, "z", seen))


def test_a_single_run_counts_by_its_absolute_error():
    run = OTHER.isel(member=0)
    expected = fair(FC) / mean(abs(run - SEEN)["t2m"])
    assert_close(ratio(run, TRUTH, metrics="fair_crps")["t2m"], expected)
    assert_close(ratio(FC, TRUTH, fc=run, metrics="fair_crps")["t2m"], 1 / expected)


def test_persistence_and_climatology():
    start, usual = TRUTH.sel(time=FC["init"]).drop_vars("time"), TRUTH.mean("time", keep_attrs=True)
    found = ratio("persistence", TRUTH, metrics="fair_crps")["t2m"]
    assert_close(found, fair(FC) / mean(abs(SEEN - start)["t2m"]))
    found = ratio("climatology", TRUTH, metrics="fair_crps", climatology=usual)["t2m"]
    assert_close(found, fair(FC) / mean(abs(SEEN - usual)["t2m"]))
    # The fair CRPS of draws from the truth's own normal distribution is its deviation over root pi.
    found = ratio("climatology", TRUTH, metrics="fair_crps")["t2m"]
    assert_close(found, fair(FC) / (4 / np.pi**0.5), rtol=0.05)


def test_the_other_forecast_is_treated_as_this_one_was():
    def highs(ds):
        return ds[["t2m"]].max("lead")

    expected = fair(highs(FC), seen=highs(SEEN)) / fair(highs(OTHER), seen=highs(SEEN))
    ours, theirs = (fc.defens.aggregate("24h", "max") for fc in (FC, OTHER))
    for other in (OTHER, theirs):
        assert_close(ratio(other, TRUTH, fc=ours, metrics="fair_crps")["t2m"], expected)
    with refuses("24 h max of values 6 h apart in the other forecast"):
        FC.defens.compare(theirs, TRUTH)


def test_both_are_scored_on_the_coarser_grid_or_at_stations():
    def halved(ds):
        return ds.coarsen(longitude=2).mean(keep_attrs=True)

    expected = fair(halved(FC), seen=halved(SEEN)) / fair(halved(OTHER), seen=halved(SEEN))
    assert_close(ratio(halved(OTHER), TRUTH, metrics="fair_crps")["t2m"], expected)
    assert_close(ratio(OTHER, TRUTH, fc=halved(FC), metrics="fair_crps")["t2m"], expected)
    stations = TRUTH.defens.at([50, 10], [10, 200])
    ours, theirs = (fc.defens.score(stations, metrics="brier", below=278) for fc in (FC, OTHER))
    assert_close(ratio(OTHER, stations, metrics="brier", below=278)["t2m"], (ours / theirs)["t2m"])


def test_a_climatology_at_stations_with_gaps_keeps_its_cases():
    stations = TRUTH[["t2m"]].defens.at([50], [10])
    stations["t2m"][::7] = np.nan
    expected = FC.defens.score(stations)["count"]
    assert_close(FC.defens.compare("climatology", stations)["count"], expected)


def test_scores_have_intervals_too():
    found = FC.defens.score(TRUTH, metrics=["rmse", "bias"], confidence=0.9)["t2m"]
    assert_close(
        found.sel(statistic="value"), FC.defens.score(TRUTH, metrics=["rmse", "bias"])["t2m"]
    )
    each = FC.defens.score(TRUTH, metrics="bias", dim=made_up.SPACE)["t2m"]
    _, lower, upper = found.sel(metric="bias")
    usual_width = 2 * 1.7 * each.std("init", ddof=1) / 30**0.5
    assert float(((upper - lower) / usual_width).mean()) == pytest.approx(1.1, abs=0.3)


def test_few_initial_times_warn_and_one_has_no_interval():
    with pytest.warns(xdef.XdefWarning, match="too few blocks"):
        found = FC.isel(init=0).defens.compare(OTHER, TRUTH)["t2m"]
    assert found[0].notnull().all() and found[1:].isnull().all()
    with refuses("share no initial time"):
        FC.isel(init=0).defens.compare(OTHER.isel(init=1), TRUTH)
    with refuses("no lead in common"):
        FC.isel(lead=[0]).defens.compare(OTHER.isel(lead=[1]), TRUTH)
    with refuses("Did you mean 'persistence'"):
        FC.defens.compare("persistance", TRUTH)
    with refuses("share no variable"):
        FC[["z"]].defens.compare(OTHER[["t2m"]], TRUTH)


def test_the_commands(tmp_path, monkeypatch, capsys):
    def run(line):
        assert main(line.split()) == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    TRUTH.to_netcdf("truth.nc")
    FC.to_netcdf("ours.nc")
    OTHER.defens.to_weatherbench("number").to_netcdf("theirs.nc")
    printed = run("compare ours.nc theirs.nc --truth truth.nc --variables t2m --out ratios.nc")
    assert f"{float((fair(FC) / fair(OTHER))[0]):.3f} (" in printed and "90% interval" in printed
    assert_close(xr.load_dataset("ratios.nc")["t2m"][0, 0], fair(FC) / fair(OTHER))
    printed = run("score theirs.nc --truth truth.nc --region tropics arctic --above 280")
    titles = [line for line in printed.splitlines() if "region" in line]
    assert len(titles) == 6 and titles[0] == "2m_temperature, region tropics (K)"
    assert "geopotential at 850 hPa, region arctic (m2 s-2)" in titles
    printed = run(
        "score --region global ours.nc --truth truth.nc --derive thickness --aggregate 24h mean"
    )
    assert printed.startswith("thickness (m)") and "24 h" in printed and "18 h" not in printed


def test_memory_is_flat_at_ten_times_the_initial_times():
    grid = {"latitude": np.arange(-89.0, 90, 2), "longitude": np.arange(0.0, 360, 2)}
    truth = made_up.weather(days=6, **grid)
    run = made_up.forecast(truth, [0], steps=2, members=16).drop_vars(["valid_time", "init"])

    in_use = []

    def read(values):
        """Copy a chunk, as reading it would, and note the size of all arrays that are alive.

        Only numpy's memory is counted, since the interpreter's own tables grow at any time.
        """
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        values = values.copy()
        traces = tracemalloc.take_snapshot().filter_traces([arrays]).traces
        in_use.append(sum(trace.size for trace in traces))
        return values

    def peak(count):
        """Compare lazy forecasts, whose 2 MB for each initial time exist only while in use."""
        fc = xr.concat([run.chunk()] * count, "init")
        fc = fc.assign_coords(init=truth["time"].values[:count])
        fc["t2m"].data = fc["t2m"].data.map_blocks(read, meta=np.array((), "float32"))
        highs = fc.defens.aggregate("12h", "max")
        in_use.clear()
        tracemalloc.start()
        try:
            with pytest.warns(xdef.XdefWarning, match="too few blocks"):
                highs.defens.compare(fc, truth, metrics="rmse")
        finally:
            tracemalloc.stop()
        assert len(in_use) >= count
        return max(in_use)

    with dask.config.set(scheduler="synchronous"):  # threads overlap by chance
        one, ten = peak(1), peak(10)
    assert run["t2m"].nbytes <= one and ten < 1.3 * one


def test_intervals_do_not_depend_on_the_order_of_the_initial_times():
    shuffled = FC[["t2m"]].isel(init=np.random.default_rng(0).permutation(30))
    found, expected = (fc.defens.compare(OTHER, TRUTH)["t2m"] for fc in (shuffled, FC[["t2m"]]))
    assert_close(found, expected)


def test_a_climatology_of_the_truth_is_of_the_same_hour_on_unrelated_days():
    time = TRUTH["time"]
    warm = (time >= np.datetime64("2021-03-13")) & (time < np.datetime64("2021-03-19"))
    truth = xr.zeros_like(TRUTH[["t2m"]]) + 270 + time.dt.hour + 10 * warm
    fc = made_up.forecast(truth, [4 * 14], members=1, error=0) + 1
    with pytest.warns(xdef.XdefWarning, match="too few blocks"):
        found = ratio("climatology", truth, fc=fc.isel(lead=[2, 3]), metrics="crps")
    assert_close(found["t2m"], [0.1, 0.1])
