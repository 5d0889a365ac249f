"""Small files of the kinds that forecast centres publish, and how xdef reads their rain."""

import eccodes
import numpy as np
import pandas as pd
import xarray as xr

import xdef
from xdef._conventions.time_axis import standardise_times
from xdef._packing.layout import Layout

LATITUDE, LONGITUDE = 75.0 - 30 * np.arange(6), 30.0 * np.arange(12)
START = pd.Timestamp("2002-10-01")
HOUR = pd.Timedelta(hours=1)
# Millimetres in each hour after START, at different places each hour, as real rain falls.
HOURLY = np.random.default_rng(0).gamma(0.5, 1, (96, 6, 12))
PATTERN = np.arange(72.0).reshape(6, 12)

RAIN = {"paramId": 228228}
RAIN_RATE = {"centre": 7, "discipline": 0, "parameterCategory": 1, "parameterNumber": 7}
T850 = {"typeOfLevel": "isobaricInhPa", "level": 850, "shortName": "t"}


def fallen(start, end):
    return HOURLY[start:end].sum(0)


def totals(ends, step=6):
    return np.stack([fallen(end - step, end) for end in ends])


def at(hours):
    return pd.DatetimeIndex([START + each * HOUR for each in hours])


def run(hours):
    start = START + hours * HOUR
    return {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour}


def span(start, end, kind="accum", number=None):
    ensemble = {} if number is None else {"perturbationNumber": number}
    template = {"productDefinitionTemplateNumber": 11 if ensemble else 8}
    return template | ensemble | {"stepType": kind, "stepRange": f"{start}-{end}"}


def member(number):
    return {"productDefinitionTemplateNumber": 1, "perturbationNumber": number}


def put(path, values, *keys, sample="regular_ll_sfc_grib2", **more):
    """Append a GRIB message. Later keys override earlier ones."""
    settings = run(0) | {"bitsPerValue": 24}
    if sample.startswith("regular_ll"):
        values = np.broadcast_to(values, (6, 12)) if np.ndim(values) != 1 else values
        settings |= {"Ni": 12, "Nj": 6}
        for axis, name, letter in ((LATITUDE, "latitude", "j"), (LONGITUDE, "longitude", "i")):
            settings[f"{name}OfFirstGridPointInDegrees"] = axis[0]
            settings[f"{name}OfLastGridPointInDegrees"] = axis[-1]
            settings[f"{letter}DirectionIncrementInDegrees"] = 30.0
    for each in (*keys, more):
        settings |= each
    handle = eccodes.codes_grib_new_from_samples(sample)
    for key, value in settings.items():
        (eccodes.codes_set_array if np.ndim(value) else eccodes.codes_set)(handle, key, value)
    eccodes.codes_set_values(handle, np.ravel(values).astype(float))
    with path.open("ab") as file:
        eccodes.codes_write(handle, file)
    eccodes.codes_release(handle)
    return path


def keys_of(path, *names):
    """The values of some keys in each message of a GRIB file."""
    rows = []
    with path.open("rb") as file:
        while handle := eccodes.codes_grib_new_from_file(file):
            rows.append(tuple(eccodes.codes_get(handle, name) for name in names))
            eccodes.codes_release(handle)
    return rows


def by_cfgrib(path, **options):
    return xr.open_dataset(path, engine="cfgrib", indexpath="", **options)


def series(values, hours, name="tp", **attrs):
    coords = {"time": at(hours), "latitude": LATITUDE, "longitude": LONGITUDE}
    values = np.broadcast_to(values, (len(hours), 6, 12)).copy()
    attrs = {"units": "mm" if name == "tp" else "K"} | attrs
    return xr.Dataset({name: (tuple(coords), values, attrs)}, coords)


def bounded(edges, stamp, rate=False):
    """CF totals or mean rates over ``edges``, stamped at the fraction ``stamp`` of each."""
    values = [fallen(*pair) / (3600 * np.ptp(pair) if rate else 1) for pair in edges]
    ds = series(
        values,
        [start + stamp * (end - start) for start, end in edges],
        units="kg m-2 s-1" if rate else "kg m-2",
        cell_methods="area: time: mean" if rate else "time: sum",
    )
    ds["time_bnds"] = ("time", "bnds"), np.stack([at(pair) for pair in edges])
    ds["time"].attrs["bounds"] = "time_bnds"
    for name in ("time", "time_bnds"):
        ds[name].encoding = {"units": "days since 1850-01-01", "dtype": "float64"}
    return ds


def rain(source, ends, step=6):
    """The millimetres that ``source`` is read to hold in the ``step`` hours up to each end."""
    ds = standardise_times(source if isinstance(source, xr.Dataset) else xdef.open_dataset(source))
    packed = Layout.infer(ds, step * HOUR, ["total_precipitation"]).pack(ds, at(ends))
    return 1000 * packed.values[..., 0, ::-1, :]


def assert_rain(source, ends, step=6):
    np.testing.assert_allclose(rain(source, ends, step), totals(ends, step), atol=2e-3)
