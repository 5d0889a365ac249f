"""One truth and one ensemble score the same, however each of them is written.

Both are random hourly weather on a small grid. Each seed writes the truth as a grid or as stations,
and the ensemble as some centre would, with random units, time zones, periods, steps, gaps and
layouts of members. The expected scores come straight from the hourly arrays.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xdef
from tests.files import HOUR, LATITUDE, LONGITUDE, START, at, member, put, run, span

HOURS, LAST_LEAD, INITS, MEMBERS = 120, 48, [24, 48], 3
GRID = {"latitude": LATITUDE, "longitude": LONGITUDE}
SHAPE = (len(LATITUDE), len(LONGITUDE))
METRICS = ["bias", "rmse", "crps"]
# The scale and offset from kelvin, millimetres and joules per square metre.
UNITS = {
    "t2m": {"K": (1, 0), "degC": (1, -273.15), "degF": (1.8, -459.67), "0.1 degC": (10, -2731.5)},
    "tp": {"mm": (1, 0), "m": (1e-3, 0), "kg m-2": (1, 0), "inch": (1 / 25.4, 0)},
    "ssrd": {"J m-2": (1, 0), "kJ m-2": (1e-3, 0)},
}
RATES = {"tp": "kg m-2 s-1", "ssrd": "W m-2"}
STEPS = [
    list(range(6, 49, 6)),
    list(range(0, 49, 3)),
    [*range(0, 25, 3), *range(30, 49, 6)],
    [*range(1, 13), *range(15, 49, 3)],
]
# Each quantity's variable and its statistic over a day.
QUANTITIES = {
    "temperature": ("t2m", "point"),
    "mean temperature": ("t2m", "mean"),
    "maximum temperature": ("t2m", "maximum"),
    "precipitation": ("tp", "sum"),
    "radiation": ("ssrd", "sum"),
}
# What xdef rightly says of such data. Any other warning fails the test.
EXPECTED_WARNINGS = "spacing of its own reports|renumbered|numbered|never scored|left out"


def weather(rng, name, shape):
    """Hourly values. The one at index ``h`` is for the hour that ends at ``h``."""
    if name == "t2m":
        return 285 + 3 * rng.normal(size=shape)
    return rng.gamma(0.5, 1, shape) * (1 if name == "tp" else 1e6)


def over(hourly, start, end, method):
    """The statistic of the hours after ``start`` and up to ``end``, along the third last axis."""
    if method == "point":
        return hourly[..., end, :, :]
    if start == end:
        return np.zeros_like(hourly[..., 0, :, :])
    reduce = {"sum": np.sum, "mean": np.mean, "maximum": np.max}[method]
    return reduce(hourly[..., start + 1 : end + 1, :, :], axis=-3)


class Case:
    """The weather of one seed, and the random choices of how to write it."""

    def __init__(self, quantity, seed, folder):
        self.name, self.method = QUANTITIES[quantity]
        self.rng, self.folder = np.random.default_rng([seed, len(quantity)]), folder
        self.truth = weather(self.rng, self.name, (HOURS + 1, *SHAPE))
        self.members = weather(self.rng, self.name, (len(INITS), MEMBERS, LAST_LEAD + 1, *SHAPE))
        # For each point, the hour of one midnight report that is missing, or 0.
        self.gaps = self.rng.choice([0, 0, 0, 48, 72, 96], SHAPE)
        self.choices = []

    def pick(self, *options):
        self.choices.append(options[self.rng.integers(len(options))])
        return self.choices[-1]

    def expected(self):
        """The scores over ``(metric, day)``."""
        scores = []
        for lead in (24, 48):
            members = over(self.members, lead - 24, lead, self.method).swapaxes(0, 1)
            truth = np.stack([self.observed(init + lead - 24, init + lead) for init in INITS])
            error = members.mean(0) - truth
            spread = abs(members[:, None] - members).mean((0, 1))
            crps = abs(members - truth).mean(0) - spread / 2
            scores.append([np.nanmean(error), np.sqrt(np.nanmean(error**2)), np.nanmean(crps)])
        return np.transpose(scores)

    def observed(self, start, end):
        return np.where(self.gaps == end, np.nan, over(self.truth, start, end, self.method))

    def in_any_units(self, values):
        units = self.pick(*UNITS[self.name])
        scale, offset = UNITS[self.name][units]
        return values * scale + offset, units

    def gridded_truth(self):
        period = self.pick(1, 3, 6, 24)
        ends = np.arange(period, HOURS + 1, period)
        styles = {"point": ["plain"], "sum": ["bounds", "attribute", "running", "rate"]}
        style = self.pick(*styles.get(self.method, ["bounds", "attribute"]))
        starts = (ends - 1) // 24 * 24 if style == "running" else ends - period
        values = np.stack([self.observed(*edges) for edges in zip(starts, ends, strict=True)])
        if style == "rate":
            values, units = values / (3600 * period), RATES[self.name]
        else:
            values, units = self.in_any_units(values)
        attrs = {
            "units": units,
            "cell_methods": f"time: {'mean' if style == 'rate' else self.method}",
        }
        if style in ("attribute", "running"):
            attrs["accumulation_period"] = "running 24h" if style == "running" else f"{period}h"
        has_bounds = style in ("bounds", "rate")
        stamps = ends - period * (self.pick(0, 0.5, 1) if has_bounds else 0)
        ds = xr.Dataset({self.name: (("time", *GRID), values, attrs)}, {"time": at(stamps), **GRID})
        if has_bounds:
            ds["time_bnds"] = ("time", "bnds"), np.stack([at(starts), at(ends)], 1)
        return ds.isel(time=self.rng.permutation(len(ends)), latitude=slice(None, None, -1))

    def station_truth(self):
        """A table with a station on each grid point, and a period for each station."""
        periods = self.rng.choice([3, 6, 12, 24], SHAPE)
        if self.method in ("mean", "maximum"):
            periods[:] = 24
        reports = {
            (period, end): self.observed(end - period, end)
            for period in np.unique(periods)
            for end in range(period, HOURS + 1, period)
        }
        table = pd.DataFrame(
            [
                (f"S{row}-{column}", LATITUDE[row], LONGITUDE[column], end, values[row, column])
                for (period, end), values in reports.items()
                for row, column in np.argwhere(periods == period)
            ],
            columns=["station", "lat", "lon", "time", "value"],
        )
        table["value"], units = self.in_any_units(table["value"])
        options, gap = {}, self.pick("no row", "empty", "code")
        if gap == "code":
            table["value"], options["missing"] = table["value"].fillna(-77.7), [-77.7]
        table = (table.dropna() if gap == "no row" else table).sample(frac=1, random_state=self.rng)
        minutes = self.pick(0, 0, -7, 10) if self.method == "point" else 0
        utc = pd.DatetimeIndex(START + (table["time"] + minutes / 60) * HOUR, tz="UTC").round("min")
        zone, style = self.pick(-9, -5, 2, 5.5), self.pick("utc", "cell", "header", "argument")
        local = (utc + zone * HOUR).strftime("%Y-%m-%d %H:%M")
        offset = f"{int(zone):+03}:{int(zone % 1 * 60):02}"
        table["time"] = {"utc": utc, "cell": local + f" UTC{offset}", "header": local}.get(
            style, ""
        )
        if style == "argument":
            options["timezone"] = self.pick("Asia/Kolkata", "America/Chicago", "Europe/Berlin")
            table["time"] = utc.tz_convert(options["timezone"]).tz_localize(None)
        # A total's period is that of its station's reports. Any other statistic states its own.
        statistic = {"mean": ", mean 24h", "maximum": ", max 24h"}.get(self.method, "")
        headers = {"value": f"{self.name} ({units}{statistic})"}
        if style == "header":
            headers["time"] = f"time (UTC{offset})"
        table = table.rename(columns=headers)
        if self.pick("file", "frame") == "file":
            table.to_csv(path := self.folder / "stations.csv", index=False, sep=self.pick(",", ";"))
            table = path
        return xdef.open_stations(table, **options)

    def forecast(self):
        """The ensemble, and the scale from the standard units to its own."""
        ends = np.array(self.pick(*STEPS))
        ends = ends if self.method in ("point", "sum") else ends[ends > 0]
        style = self.pick("steps", "buckets", *["running"] * (self.method != "maximum"))
        starts = {
            "steps": np.r_[0, ends[:-1]],
            "buckets": np.maximum(ends - 1, 0) // 6 * 6,
            "running": 0 * ends,
        }[style]
        edges = list(zip(starts.tolist(), ends.tolist(), strict=True))
        values = np.stack([over(self.members, *pair, self.method) for pair in edges], 2)
        if self.pick("grib", "dataset", "dataset") == "grib":
            return xdef.open_forecast(self.as_grib(values, edges)), 1
        values, units = self.in_any_units(values)
        attrs = {"units": units, "cell_methods": f"time: {self.method}"}
        numbers = self.pick([0, 1, 2], [7, 3, 5], [0, 0, 1], ["a", "b", "c"])
        init, number, lead = self.pick(
            ("init", "member", "lead"),
            ("time", "number", "prediction_timedelta"),
            ("forecast_reference_time", "realization", "step"),
        )
        coords = {init: at(INITS), number: numbers, lead: pd.to_timedelta(ends, "h"), **GRID}
        ds = xr.Dataset({self.name: (tuple(coords), values, attrs)}, coords)
        if self.method == "sum" and style == "running" and init == "init":
            ds[self.name].attrs["accumulation_period"] = "running"
        elif self.method != "point":
            ds[f"{lead}_bnds"] = (lead, "bnds"), np.array(edges).astype("m8[h]").astype("m8[ns]")
        ds = ds.transpose(*self.rng.permutation(list(ds.dims)))
        return xdef.open_forecast(ds), UNITS[self.name][units][0]

    def as_grib(self, values, edges):
        parameter = {
            "t2m": {"shortName": "2t"},
            "tp": {"paramId": 228228},
            "ssrd": {"paramId": 169},
        }
        kind = {"sum": "accum", "mean": "avg", "maximum": "max"}.get(self.method)
        messages = list(np.ndindex(values.shape[:3]))
        for index in self.rng.permutation(len(messages)):
            init, number, step = messages[index]
            if self.method == "point":
                keys = (member(number), parameter[self.name], {"step": edges[step][1]})
            else:
                keys = (parameter[self.name], span(*edges[step], kind, number))
            path = put(self.folder / "fc.grib2", values[messages[index]], run(INITS[init]), *keys)
        return path


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("truth", ["gridded_truth", "station_truth"])
@pytest.mark.parametrize("quantity", QUANTITIES)
def test_one_truth_always_scores_the_same(quantity, truth, seed, tmp_path):
    case = Case(quantity, 2 * seed + (truth == "station_truth"), tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*({EXPECTED_WARNINGS})", xdef.XdefWarning)
        forecast, scale = case.forecast()
        if case.method != "point":
            forecast = forecast.defens.aggregate("24h", case.method.removesuffix("imum"))
        days = forecast.sel(lead=pd.to_timedelta([24, 48], "h"))
        (scores,) = days.defens.score(
            getattr(case, truth)(), metrics=METRICS, weights=False
        ).values()
    found, expected = scores.transpose("metric", "lead").values / scale, case.expected()
    np.testing.assert_allclose(
        found, expected, atol=2e-4 * expected.max(), err_msg=str(case.choices)
    )
