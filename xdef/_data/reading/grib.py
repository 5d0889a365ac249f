"""Reads a GRIB 1 or 2 file of any mix of levels, times and members, writing no index beside it.

cfgrib's own ``open_datasets`` reads the file again for each parameter, which takes a minute for
an ordinary GFS file. Here its messages are listed once, and their values read on demand.
"""

import collections
import re
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from xdef._core.errors import InputError, require
from xdef._data.recognition.precipitation import PERIOD_ATTRIBUTE

_LOCK = threading.Lock()  # ecCodes keeps its multi-field switch in a global
_ISOBARIC = {"isobaricInhPa": 1.0, "isobaricInPa": 0.01}
# Where a name is used on several level types, these keep it and the others get a suffix.
_PLAIN = ("isobaricInhPa", "surface", "meanSea", "heightAboveGround")


@dataclass(frozen=True)
class _Message:
    offset: Any
    time: np.datetime64
    level: float
    member: int
    lead: int
    hours: float  # that an accumulation or average spans


def open_grib(path: Path) -> xr.Dataset:
    """Every field of the file's main grid, lazily, over time, member and level as they vary."""
    cfgrib = require("cfgrib", f"Reading the GRIB file {path.name}", "xdef with its 'grib' extra")
    stream = cfgrib.FileStream(str(path), errors="raise")
    groups: dict[tuple[str, ...], list[_Message]] = collections.defaultdict(list)
    attrs: dict[tuple[str, ...], dict[str, str]] = {}
    grids: dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}
    with _LOCK:
        for offset, message in stream.items():
            level_type, grid = str(message["typeOfLevel"]), message["md5GridSection"]
            level = message.message_get("level", float) * _ISOBARIC.get(level_type, 1)
            level_type = "isobaricInhPa" if level_type in _ISOBARIC else level_type
            key: tuple[str, ...] = (grid, _name(message), level_type, message["stepType"])
            groups[key].append(_describe(offset, message, level))
            if key not in attrs:
                attrs[key] = _attributes(message, level_type)
            if grid not in grids and message["gridType"] in ("regular_ll", "regular_gg"):
                grids[grid] = _axes(message)
    if not grids:
        raise InputError(
            f"{path} has no field on a regular latitude-longitude or Gaussian grid. "
            "Remap it to one first."
        )
    main = max(grids, key=lambda grid: sum(len(groups[key]) for key in groups if key[0] == grid))
    latitude, longitude, order = grids[main]
    arrays: dict[str, xr.DataArray] = {}
    for key in sorted((key for key in groups if key[0] == main), key=_precedence):
        _, name, level_type, step_type = key
        name = next(n for n in (name, f"{name}_{level_type}", "_".join(key[1:])) if n not in arrays)
        arrays[name] = _stack(stream, groups[key], order, level_type, name).assign_attrs(attrs[key])
        if step_type == "accum":
            arrays[name] = _with_period(arrays[name], groups[key])
    ds = xr.Dataset(dict(zip(arrays, xr.align(*arrays.values(), join="outer"), strict=True)))
    if "isobaricInhPa" in ds.coords:
        ds["isobaricInhPa"].attrs = {"units": "hPa", "standard_name": "air_pressure"}
    return ds.assign_coords(
        latitude=("latitude", latitude, {"units": "degrees_north"}),
        longitude=("longitude", longitude, {"units": "degrees_east"}),
    )


def _name(message: Any) -> str:
    name = message.get("cfVarName", "unknown")
    if name not in ("unknown", "~"):
        return str(name)
    keys = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
    codes = [str(code) for code in map(message.get, keys) if code is not None]
    return "_".join(["parameter", *codes])


def _describe(offset: Any, message: Any, level: float) -> _Message:
    date, clock = f"{message['validityDate']:08}", f"{message['validityTime']:04}"
    time = np.datetime64(f"{date[:4]}-{date[4:6]}-{date[6:]}T{clock[:2]}:{clock[2:]}", "ns")
    span = re.fullmatch(r"(\d+)-(\d+)", str(message.get("stepRange", "")))
    hours = float(span[2]) - float(span[1]) if span else 0.0
    member, lead = (int(message.get(key, 0) or 0) for key in ("number", "endStep:int"))
    return _Message(offset, time, level, member, lead, hours)


def _attributes(message: Any, level_type: str) -> dict[str, str]:
    attrs = {
        "long_name": message["name"],
        "units": message["units"],
        "standard_name": message.get("cfName", "unknown"),
        "GRIB_typeOfLevel": level_type,
        "GRIB_stepType": message["stepType"],
    }
    return {key: str(value) for key, value in attrs.items() if value != "unknown"}


def _axes(message: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Latitudes, longitudes, and where each point lies among the values, in any scanning mode."""
    north, east = (np.round(message[key], 6) for key in ("latitudes", "longitudes"))
    latitude, longitude = np.unique(north)[::-1], np.unique(east)
    return latitude, longitude, np.lexsort((east, -north)).reshape(len(latitude), len(longitude))


def _precedence(key: tuple[str, ...]) -> tuple[int, bool]:
    return (*_PLAIN, key[2]).index(key[2]), key[3] != "instant"


def _read(stream: Any, offsets: list[Any], order: np.ndarray) -> np.ndarray:
    planes = np.full((len(offsets), *order.shape), np.nan, "float32")
    with _LOCK:
        for plane, offset in zip(planes, offsets, strict=True):
            if offset is not None:
                message = stream[offset]
                message["missingValue"] = missing = float(np.finfo("float32").max)
                values = np.asarray(message["values"])[order]
                plane[:] = np.where(values == missing, np.nan, values)
    return planes


def _stack(
    stream: Any, messages: list[_Message], order: np.ndarray, level_type: str, name: str
) -> xr.DataArray:
    # Of fields that are valid together, take the newest forecast, and then the shortest total.
    ranked = sorted(messages, key=lambda message: (message.lead, message.hours))
    offsets = {(m.time, m.member, m.level): m.offset for m in reversed(ranked)}
    times, members, levels = (sorted(set(axis)) for axis in zip(*offsets, strict=True))
    blocks = [
        dask.array.from_delayed(
            dask.delayed(_read)(stream, [offsets.get((time, member, z)) for z in levels], order),
            (len(levels), *order.shape),
            "float32",
        )
        for time in times
        for member in members
    ]
    data = dask.array.stack(blocks).reshape(len(times), len(members), len(levels), *order.shape)
    vertical = level_type if level_type == "isobaricInhPa" else f"{level_type}_of_{name}"
    array = xr.DataArray(
        data,
        {"time": times, "number": members, vertical: levels},
        ("time", "number", vertical, "latitude", "longitude"),
    )
    if len(levels) == 1 and vertical != level_type:
        array = array.squeeze(vertical, drop=True)
        if level_type == "heightAboveGround":
            array.attrs["level_desc"] = f"{levels[0]:g} m"
    return array if members != [0] else array.squeeze("number", drop=True)


def _with_period(array: xr.DataArray, messages: list[_Message]) -> xr.DataArray:
    shortest = {m.time: m.hours for m in sorted(messages, key=lambda message: -message.hours)}
    periods = set(shortest.values()) - {0.0}
    if len(periods) > 1:
        return array.assign_attrs({PERIOD_ATTRIBUTE: "varying"})
    return array.assign_attrs({PERIOD_ATTRIBUTE: f"{periods.pop():g}h"} if periods else {})
