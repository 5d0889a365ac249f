"""Sums, means and extremes of any variable are read over the interval that is asked for."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.files import HOUR, HOURLY, START, T850, at, by_cfgrib, fallen, put, series, span, totals
from tests.helpers import refuses
from xdef._conventions import accumulation, intervals
from xdef._conventions.contents import Contents
from xdef._conventions.time_axis import standardise_times, with_time_coordinates
from xdef._packing.checks import plausible_range

DAY = [6, 12, 18, 24]
WARMTH = 280 + HOURLY  # WARMTH[h - 1] belongs to the hour that ends at h
SSRD, EVAPORATION, SNOWFALL, RUNOFF = ({"paramId": number} for number in (169, 182, 144, 205))


def read(ds, ends, hours, method, units=None, name=None):
    """The statistic of the first variable, or of ``name``, over the ``hours`` up to each end."""
    ds = standardise_times(ds)
    contents = Contents.of(ds)
    channel = contents.fields[0].channel
    if name is not None:
        channel = Contents.of(series(0, [0], name)).fields[0].channel
    channel = type(channel)(**vars(channel) | {"units": units or contents.fields[0].units})
    match = contents.match([channel], hours * HOUR, method=method)
    return match.read(ds, at(ends)).isel(channel=0).values


def warns(match):
    return pytest.warns(xdef.XdefWarning, match=match)


def with_bounds(ds, edges):
    ds["time"].attrs["bounds"] = "time_bnds"
    return ds.assign(time_bnds=(("time", "bnds"), np.stack([at(pair) for pair in edges])))


@pytest.mark.parametrize(
    ("name", "attrs", "method"),
    [
        ("t2m", {}, "point"),
        ("ssrd", {"units": "J m**-2", "GRIB_stepType": "instant"}, "sum"),
        ("ssrd", {"units": "W m-2"}, "mean"),
        ("dswrf", {"units": "W m-2", "GRIB_stepType": "instant"}, "point"),
        ("e", {"units": "m of water equivalent"}, "sum"),
        ("e", {"units": "K"}, "point"),
        ("e", {"units": "hPa"}, "point"),
        ("mx2t", {"GRIB_stepType": "instant"}, "maximum"),
        ("mine", {"GRIB_stepType": "min"}, "minimum"),
        ("mine", {"accumulation_period": "running", "units": "s"}, "sum"),
        ("ewss", {"accumulation_period": "running", "units": "N m**-2 s"}, "sum"),
        ("tas", {"cell_methods": "area: time: mean"}, "mean"),
        ("tas", {"cell_methods": "area: mean time: point"}, "point"),
        ("tas", {"cell_methods": "time: median"}, "other"),
        ("tas", {"cell_methods": "time: minimum within days time: mean over days"}, "other"),
    ],
)
def test_the_method_comes_from_the_metadata_or_the_table(name, attrs, method):
    assert intervals.method_of(name, attrs) == method


@pytest.mark.parametrize("opened", [xdef.open_dataset, by_cfgrib])
@pytest.mark.parametrize(
    ("parameter", "sign"), [(SSRD, 1), (SNOWFALL, 1), (RUNOFF, 1), (EVAPORATION, -1)]
)
def test_running_totals_of_any_variable_are_de_accumulated(tmp_path, parameter, sign, opened):
    for end in range(3, 25, 3):
        path = put(
            tmp_path / "a.grib2", sign * fallen(0, end), {"centre": 98}, parameter, span(0, end)
        )
    np.testing.assert_allclose(read(opened(path), DAY, 6, "sum"), sign * totals(DAY), atol=1e-4)


def test_a_signed_total_whose_file_is_gone_runs_from_the_start_with_a_warning(tmp_path):
    signed = HOURLY - 0.5
    for end in DAY:
        path = put(
            tmp_path / "a.grib2", signed[:end].sum(0), {"centre": 98}, EVAPORATION, span(0, end)
        )
    ds = by_cfgrib(path).load()
    path.unlink()
    with warns("running total since its forecast began"):
        np.testing.assert_allclose(read(ds, DAY, 6, "sum"), totals(DAY) - 3, atol=1e-4)


def test_radiation_converts_between_energy_and_power():
    energy = series(3600 * HOURLY[:24], range(1, 25), "ssrd", units="J m-2")
    np.testing.assert_allclose(read(energy, DAY, 6, "mean", "W m-2"), totals(DAY) / 6, rtol=1e-5)
    power = series(HOURLY[:24], range(1, 25), "ssrd", units="W m-2")
    np.testing.assert_allclose(read(power, DAY, 6, "sum", "J m-2"), 3600 * totals(DAY), rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "method"), [("avg", "mean"), ("max", "maximum"), ("min", "minimum")]
)
@pytest.mark.parametrize("opened", [xdef.open_dataset, by_cfgrib])
def test_statistics_over_buckets_give_those_of_a_day(tmp_path, kind, method, opened):
    reduce = {"avg": np.mean, "max": np.max, "min": np.min}[kind]
    for end in range(3, 25, 3):
        start = (end - 1) // 6 * 6
        values = reduce(WARMTH[start:end], 0)
        path = put(tmp_path / "a.grib2", values, T850, span(start, end, kind))
    found = read(opened(path), [24], 24, method)
    np.testing.assert_allclose(found[0], reduce(WARMTH[:24], 0), atol=1e-3)


def test_maxima_that_share_a_start_are_not_subtracted():
    ds = series([WARMTH[:3].max(0), WARMTH[:6].max(0)], [3, 6], "tmax")
    with warns("do not make up the 3 h periods"):
        found = read(with_bounds(ds, [(0, 3), (0, 6)]), [3, 6], 3, "maximum")
    np.testing.assert_allclose(found[0], WARMTH[:3].max(0))
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize("stamp", [0, 0.5, 1])
def test_means_are_weighted_by_their_bounds_wherever_they_are_stamped(stamp):
    edges = [(0, 3), (3, 6), (6, 12), (12, 24)]
    means = [WARMTH[start:end].mean(0) for start, end in edges]
    hours = [start + stamp * (end - start) for start, end in edges]
    ds = with_bounds(series(means, hours, "tas", cell_methods="time: mean"), edges)
    np.testing.assert_allclose(read(ds, [24], 24, "mean")[0], WARMTH[:24].mean(0), rtol=1e-6)


def test_a_flux_keeps_its_interval_when_the_times_move_to_those_of_precipitation():
    edges = [(end - 6, end) for end in DAY]
    ds = series(totals(DAY) / 6, [3, 9, 15, 21], "rsds", units="W m-2", cell_methods="time: mean")
    ds["pr"] = ds["rsds"].assign_attrs(units="mm h-1")
    found = read(with_bounds(ds, edges), [12, 24], 12, "mean")
    np.testing.assert_allclose(found, totals([12, 24], 12) / 12, rtol=1e-5)


def test_instants_give_a_mean_only_where_none_is_missing():
    hours = [hour for hour in range(1, 49) if hour != 30]
    found = read(series(WARMTH[np.array(hours) - 1], hours, "t2m"), [24, 48], 24, "mean")
    np.testing.assert_allclose(found[0], WARMTH[:24].mean(0), rtol=1e-6)
    assert np.isnan(found[1]).all()


def test_a_maximum_is_found_under_its_own_name_or_sampled_from_instants():
    instants = series(WARMTH[:24], range(1, 25), "t2m")
    with warns("maximum over 24 h is that of only 24"):
        sampled = read(instants, [24], 24, "maximum", name="mx2t")
    np.testing.assert_allclose(sampled[0], WARMTH[:24].max(0))
    both = instants.assign(
        mx2t=(instants["t2m"] + 1).assign_attrs(units="K", accumulation_period="1h")
    )
    np.testing.assert_allclose(read(both, [24], 24, "maximum")[0], WARMTH[:24].max(0) + 1)


def test_of_maxima_over_several_periods_the_one_that_fits_is_read():
    ds = series(300, DAY, "mx2t6", accumulation_period="6h").merge(
        series(290, DAY, "mx2t3", accumulation_period="3h")
    )
    np.testing.assert_allclose(read(ds, [24], 24, "maximum", name="mx2t"), 300)


def test_a_maximum_does_not_pass_for_the_instant_in_silence():
    maxima = series(300, [0], "tasmax", standard_name="air_temperature").assign_coords(height=2)
    instant = Contents.of(series(290, [0], "t2m")).fields[0].channel
    with warns("lacks t2m, so tasmax is taken in its place"):
        Contents.of(maxima).match([instant], 6 * HOUR)
    assert Contents.of(maxima).missing([instant], "point") == [instant]


def test_a_mean_is_not_made_from_maxima():
    maxima = series(WARMTH[:4], DAY, "t2m", cell_methods="time: maximum")
    with refuses("holds maxima over time, from which means cannot be made"):
        read(maxima, [24], 24, "mean")


def test_a_mean_with_no_stated_length_says_what_is_assumed():
    means = series(WARMTH[:4], DAY, "t2m", cell_methods="time: mean")
    with warns("mean over the 6 h up to its time"):
        np.testing.assert_allclose(read(means, [24], 24, "mean")[0], WARMTH[:4].mean(0), rtol=1e-6)


def test_a_period_with_no_statistic_is_told():
    with warns("states a period but no statistic"):
        Contents.of(series(280, DAY, "t2m", accumulation_period="6h"))


def test_directions_are_averaged_on_the_circle():
    winds = series(np.reshape([350, 20, 340, 10], (4, 1, 1)), DAY, "wdir10", units="degree")
    np.testing.assert_allclose(np.cos(np.radians(read(winds, [24], 24, "mean"))), 1)


def test_aliases_in_other_units_match_only_where_the_units_are_known():
    power = Contents.of(series(100, DAY, "rsds", units="W m-2"))
    joules, unknown = (
        Contents.of(series(1e6, DAY, "ssrd", units=units)).fields[0].channel
        for units in ("J m-2", "")
    )
    assert power.missing([joules, unknown], "sum") == [unknown]


def test_the_thickness_of_snow_is_not_taken_for_its_water():
    thickness = series(0.3, [0], "sd", units="m", standard_name="surface_snow_thickness")
    with refuses("lacks sd"):
        read(thickness, [0], 6, "point", "kg m-2", name="sd")


def gauges(reports):
    """Stations that each report the rain since their report before, at their own hours."""
    values = np.full((96, len(reports)), np.nan)
    for station, (period, hours) in enumerate(reports):
        values[np.array(hours) - 1, station] = totals(hours, period)[:, 0, 0]
    positions = dict.fromkeys(["latitude", "longitude"], ("station", np.arange(len(reports))))
    coords = {"time": at(range(1, 97)), "station": np.arange(len(reports)), **positions}
    return xr.Dataset({"tp": (("time", "station"), values, {"units": "mm"})}, coords)


def test_each_gauge_has_the_period_of_its_own_reports():
    ds = gauges([(period, range(period, 97, period)) for period in (1, 24, 6, 12, 6)])
    with warns("its own reports: 1 or 6 or 12 or 24 h"):
        found = read(ds, [24, 48], 24, "sum")
    np.testing.assert_allclose(found, totals([24, 48], 24)[:, 0, :1].repeat(5, 1), rtol=1e-5)


def test_a_daily_gauge_is_not_scaled_to_six_hours():
    with warns("24 h totals, which do not make up the 6 h periods"):
        assert np.isnan(read(gauges([(24, [24, 48, 72])]), DAY, 6, "sum")).all()


def test_missing_reports_do_not_lengthen_a_gauges_period():
    found = read(gauges([(6, [6, 12, 18, 24, 30, 42, 54])]), [24, 42, 54], 12, "sum")
    np.testing.assert_allclose(found[:, 0], [fallen(12, 24)[0, 0], np.nan, np.nan], rtol=1e-5)


def test_a_stated_period_holds_beside_gauges_that_state_none():
    ds = gauges([(6, [24, 48, 72]), (6, range(6, 97, 6))])
    hours = xr.Variable(("time", "station"), np.where(ds["tp"].notnull(), [6, 0], np.nan))
    basis = xr.Variable("station", [intervals.Basis.STATED, intervals.Basis.UNSTATED])
    stated = intervals.Intervals(hours, xr.Variable((), 0.0), basis)
    found = read(intervals.write_intervals(ds["tp"], stated).to_dataset(), [24], 6, "sum")
    np.testing.assert_allclose(found, fallen(18, 24)[0, 0], rtol=1e-5)


def by_lead(values, hours, name, **attrs):
    ds = series(values, hours, name, **attrs).rename(time="lead")
    return ds.assign_coords(lead=pd.to_timedelta(hours, "h"), init=START)


def test_a_window_weights_steps_that_lengthen():
    hours = [3, 6, 9, 12, 18, 24, 30, 36]
    ds = by_lead(WARMTH[:8], hours, "t2m")
    ends, (field,) = pd.to_timedelta([24, 48], "h"), Contents.of(ds).fields
    means, covered = accumulation.over_windows(ds["t2m"], field, ends, 24 * HOUR, "mean")
    np.testing.assert_allclose(means[0], np.average(WARMTH[:6], 0, [3, 3, 3, 3, 6, 6]))
    assert covered.tolist() == [True, False]


@pytest.mark.parametrize("decoded", [True, False])
def test_the_bounds_of_a_lead_give_its_interval(decoded):
    ds = by_lead(WARMTH[:2], [12, 48], "t2m", cell_methods="lead: mean")
    edges = np.array([[0, 24], [24, 72]])
    if not decoded:
        ds = ds.assign_coords(lead=("lead", [12, 48], {"units": "hours"}))
    ds["lead_bnds"] = ("lead", "bnds"), edges.astype("m8[h]").astype("m8[ns]") if decoded else edges
    ds, _ = with_time_coordinates(ds)
    ds = ds.assign_coords(lead=pd.to_timedelta([12, 48], "h"))
    after, lengths = accumulation.intervals_by_lead(ds["t2m"], Contents.of(ds).fields[0])
    assert (list(after / HOUR), list(lengths / HOUR)) == ([12, 24], [24, 48])


def test_a_model_takes_other_totals_as_stored_and_its_forecast_keeps_their_period():
    ds = series(HOURLY[:2], [0, 6], "ssrd", units="J m-2")
    ds = with_bounds(ds, [(-1, 0), (5, 6)])
    forecast = ds.defens.rollout(1, 1, forecaster=lambda state: state, perturber="none")
    np.testing.assert_allclose(forecast["ssrd"].squeeze(), HOURLY[1], rtol=1e-6)
    assert forecast["ssrd"].attrs["accumulation_period"] == "1h"


@pytest.mark.parametrize(
    ("name", "units", "right", "wrong"),
    [
        ("t2m", "K", 278, 5),
        ("sst", "degC", 15, 288),
        ("mx2t", "degF", 70, 294),
        ("msl", "Pa", 101300, 1013),
        ("z500", "m2 s-2", 54000, 5500),
        ("tp", "m", 0.002, 2),
    ],
)
def test_the_plausible_range_is_in_a_fields_own_units(name, units, right, wrong):
    low, high = plausible_range(Contents.of(series(right, [6], name, units=units)).fields[0])
    assert low < right < high
    assert not low < wrong < high


def test_gfs_labels_a_maximum_as_an_instant_and_still_gives_its_steps(shared_data):
    path = shared_data / "formats" / "gfs_forecast.grib2"
    ds = standardise_times(by_cfgrib(path, filter_by_keys={"shortName": "tmax"}))
    (field,) = Contents.of(ds).fields
    assert (field.method, field.period) == ("maximum", 6 * HOUR)
