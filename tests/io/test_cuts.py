"""One truth, cut at random into files, members, buckets and stamps, always reads back the same."""

import itertools

import numpy as np
import pytest

import xdef
from tests import files
from tests.files import RAIN, RAIN_RATE, T850, at, bounded, fallen, member, put, run, span

ENDS = [6, 12, 18, 24]


def pick(rng, *options):
    return options[rng.integers(len(options))]


def buckets(rng):
    """Intervals that make up each six hours of a day, and the start of the run of each."""
    ends = sorted({*ENDS, *rng.integers(1, 24, rng.integers(6)).tolist()})
    restarts = [0, *(end for end in ends if rng.random() < pick(rng, 0, 0.4, 1))]
    runs = [0, *(each for each in restarts if rng.random() < 0.3)]
    starts = [max(each for each in restarts if each < end) for end in ends]
    return [(max(r for r in runs if r <= a), a, b) for a, b in zip(starts, ends, strict=True)]


@pytest.mark.parametrize("seed", range(12))
def test_rain_in_grib(tmp_path, seed):
    rng = np.random.default_rng(seed)
    numbers, rate = pick(rng, [None], [0, 1], [0, 1, 4]), rng.random() < 0.4
    fields = [(number, *each) for number in numbers for each in buckets(rng)]
    count = pick(rng, 1, 2, 5)
    for index in rng.permutation(len(fields)):
        number, start, first, last = fields[index]
        values = fallen(first, last) * (1 + (number or 0)) / (3600 * (last - first) if rate else 1)
        keys = span(first - start, last - start, "avg" if rate else "accum", number)
        path = tmp_path / f"{rng.integers(count)}.grib2"
        put(path, values, RAIN_RATE if rate else RAIN, keys, run(start))
    expected = [files.totals(ENDS) * (1 + (number or 0)) for number in numbers]
    np.testing.assert_allclose(files.rain(tmp_path, ENDS), np.squeeze(expected), atol=2e-3)


@pytest.mark.parametrize("seed", range(12))
def test_rain_in_netcdf(tmp_path, seed):
    rng = np.random.default_rng(seed)
    numbers, rate = pick(rng, [0], [0, 1]), rng.random() < 0.5
    for number in numbers:
        edges = [each[1:] for each in buckets(rng)]
        shares = rng.integers(pick(rng, 1, 3), size=len(edges))
        for share in np.unique(shares):
            ds = bounded(np.array(edges)[shares == share].tolist(), pick(rng, 0, 0.5, 1), rate)
            ds["tp"].values *= 1 + number
            ds.assign_coords(realization=number).to_netcdf(tmp_path / f"{share}-{number}.nc")
    expected = [files.totals(ENDS) * (1 + number) for number in numbers]
    np.testing.assert_allclose(files.rain(tmp_path, ENDS), np.squeeze(expected), atol=2e-3)


def blocks(rng, labels):
    """A random partition of the product of ``labels`` into smaller products."""
    axis = rng.integers(len(labels))
    if len(labels[axis]) == 1 or rng.random() < 0.1:
        return [labels]
    halves = np.split(rng.permutation(labels[axis]), [rng.integers(1, len(labels[axis]))])
    parts = ([*labels[:axis], half.tolist(), *labels[axis + 1 :]] for half in halves)
    return [block for part in parts for block in blocks(rng, part)]


@pytest.mark.parametrize("seed", range(12))
def test_states_in_any_format(tmp_path, seed):
    rng = np.random.default_rng(seed)
    hours, numbers, levels = [0, 6, 12], [0, 1, 2], [500, 850]
    truth = files.series(0.0, hours, "t").expand_dims(number=numbers, level=levels)["t"]
    truth = truth.copy(data=rng.normal(270, 9, truth.shape)).transpose("time", ...)
    cut = [block for half in ([0], [1, 2]) for block in blocks(rng, [hours, half, levels])]
    for name, block in zip(rng.permutation(len(cut)), cut, strict=True):
        part = truth.sel(time=at(block[0]), number=block[1], level=block[2])
        if (suffix := pick(rng, "grib2", "nc", "zarr")) == "grib2":
            for hour, number, level in itertools.product(*block):
                field, step = part.sel(time=at([hour])[0], number=number, level=level), 6 * name
                keys = (member(number), T850, run(hour - int(step)), {"level": level})
                put(tmp_path / f"{name}.grib2", field.values, *keys, step=int(step))
            continue
        ds = part.to_dataset().squeeze() if rng.random() < 0.7 else part.to_dataset()
        ds = ds.rename(number=pick(rng, "number", "member", "realization"))
        ds = ds.isel(latitude=slice(None, None, pick(rng, 1, -1)))
        ds = ds.transpose(*rng.permutation(list(ds.dims)))
        if rng.random() < 0.5:
            ds = ds.assign_coords(level=ds["level"] * 100).rename(level="plev")
        if rng.random() < 0.5:
            ds = ds.assign_coords(time=ds["time"] - 6 * files.HOUR, step=6 * files.HOUR)
        path = tmp_path / f"{name}.{suffix}"
        ds.to_netcdf(path) if suffix == "nc" else ds.to_zarr(path, zarr_format=2)
    read = xdef.open_dataset(tmp_path)["t"].sortby("latitude", ascending=False)
    order = [next(d for d in read.dims if d in names) for names in SPELLINGS]
    read = read.sortby(order).transpose("time", *order, "latitude", "longitude")
    np.testing.assert_array_equal(read["time"], at(hours))
    np.testing.assert_allclose(read, truth, atol=1e-3)


SPELLINGS = [("number", "member", "realization"), ("level", "plev", "isobaricInhPa")]
