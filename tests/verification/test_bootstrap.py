import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

import xdef
from tests.helpers import refuses
from xdef._verification.bootstrap import Bootstrap, enough_blocks


def days(count, spacing="1D"):
    return pd.date_range("2020", periods=count, freq=spacing)


def errors(rng, count, trials, correlation):
    """Absolute errors of one forecast system, which last from one initial time to the next."""
    noise = rng.normal(size=(count + 50, trials))
    series = signal.lfilter([1], [1, -correlation], noise, axis=0)[50:]
    return xr.DataArray(abs(series), dims=("init", "trial"))


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
@pytest.mark.parametrize("count", [30, 90, 365])
def test_nine_intervals_in_ten_cover_the_ratio_of_equal_skills(count, correlation):
    rng = np.random.default_rng(0)
    ours, theirs = (errors(rng, count, 1000, correlation) for _ in range(2))
    _, lower, upper = Bootstrap.over(days(count)).interval(np.divide, ours, theirs)
    assert 0.85 <= ((lower <= 1) & (upper >= 1)).mean() <= 0.95


@pytest.mark.parametrize("confidence", [0.5, 0.9])
def test_the_mean_of_independent_values_gets_students_interval(confidence):
    values = np.random.default_rng(1).normal(size=(400, 100))
    value, lower, upper = Bootstrap.over(days(400), confidence).interval(
        lambda mean: mean, xr.DataArray(values, dims=("init", "trial"))
    )
    np.testing.assert_allclose(value, values.mean(0), atol=1e-12)
    expected = stats.sem(values) * stats.t.ppf((1 + confidence) / 2, 399)
    for reach in (upper - value, value - lower):
        assert float((reach / expected).mean()) == pytest.approx(1, abs=0.07)


def test_draws_are_paired_and_seeded():
    theirs = errors(np.random.default_rng(2), 40, 1, 0.5)
    np.testing.assert_allclose(
        Bootstrap.over(days(40)).interval(np.divide, theirs / 2, theirs), 0.5
    )
    first, again, other = (
        Bootstrap.over(days(40), seed=seed).interval(np.sqrt, theirs) for seed in (0, 0, 1)
    )
    assert first.equals(again) and not first.equals(other)


def test_blocks_span_three_days_and_too_few_warn():
    assert Bootstrap.over(days(60, "6h")).block == 12
    assert Bootstrap.over(days(100)).block == 10
    assert Bootstrap.over(days(100), block="4D").block == 4
    assert enough_blocks(days(60, "6h")) and not enough_blocks(days(59, "6h"))
    with pytest.warns(xdef.XdefWarning, match="too few blocks .* 8 initial time.* 2 of 3"):
        Bootstrap.over(days(8)).warn_if_few()


def test_fewer_than_three_times_have_no_interval():
    found = Bootstrap.over(days(2)).interval(abs, xr.DataArray([1.0, 3.0], dims="init"))
    np.testing.assert_array_equal(found, [2, np.nan, np.nan])
    values, counts = errors(np.random.default_rng(3), 30, 2, 0), xr.DataArray([30, 2], dims="trial")
    found = Bootstrap.over(days(30)).interval(abs, values, counts=counts)
    assert found.sel(statistic="upper").notnull().values.tolist() == [True, False]


def test_mistakes():
    with refuses("confidence must lie between 0 and 1"):
        Bootstrap.over(days(9), 90)
    with refuses("block must be a duration"):
        Bootstrap.over(days(9), block=3)
