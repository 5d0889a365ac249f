"""Lists what the messages of a GRIB file hold, and reads their values on demand.

cfgrib's own ``open_datasets`` reads the file again for each parameter, which takes a minute for
an ordinary GFS file. Here the messages are listed once.
"""

import functools
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from xdef._core.errors import require
from xdef._core.grid import TOLERANCE
from xdef._data.recognition import reduced
from xdef._data.recognition.units import is_rate
from xdef._data.recognition.variables import PRECIPITATION, identify

if TYPE_CHECKING:
    import cfgrib

_LOCK = threading.Lock()  # ecCodes keeps its multi-field switch in a global
_ISOBARIC = {"isobaricInhPa": 1.0, "isobaricInPa": 0.01}
# The seconds in a unit of steps, by ecCodes' number for it.
_STEP_UNITS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1, 14: 900, 15: 1800}
_ENSEMBLE_PRODUCTS = {"em": "mean", "es": "spread", "ep": "probability"}
_ERA5_LAND = "l5"

Offset = int | tuple[int, int]


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where a message's values lie on a regular grid, with latitude descending."""

    latitude: np.ndarray
    longitude: np.ndarray
    order: np.ndarray | reduced.Rows

    def arrange(self, values: np.ndarray) -> np.ndarray:
        if isinstance(self.order, reduced.Rows):
            return self.order.fill(values)
        return values[self.order]

    def on_axes_of(self, other: "Geometry") -> "Geometry | None":
        """This in the order of ``other``'s longitudes, if they are one grid."""
        if (len(self.latitude), len(self.longitude)) != (len(other.latitude), len(other.longitude)):
            return None
        turn = np.abs((self.longitude - other.longitude[0] + 180) % 360 - 180).argmin()
        shift = (np.roll(self.longitude, -turn) - other.longitude + 180) % 360 - 180
        if max(np.abs(shift).max(), np.abs(self.latitude - other.latitude).max()) > TOLERANCE:
            return None
        if isinstance(self.order, reduced.Rows):
            return None if turn else self
        return Geometry(other.latitude, other.longitude, np.roll(self.order, -turn, axis=1))


@dataclass(frozen=True)
class Quantity:
    """What the messages of one variable share."""

    name: str
    level_type: str
    step_type: str
    product: str  # a statistic of an ensemble, or nothing


@dataclass(frozen=True)
class Message:
    """One field. Times are in seconds since 1970."""

    offset: Offset
    quantity: Quantity
    parameter: int
    grid: str
    reference: int
    valid: int
    length: int  # of the interval that ends at the valid time
    level: float
    layer_base: float
    member: int | None


@dataclass(frozen=True)
class Listing:
    stream: "cfgrib.FileStream"
    messages: list[Message]
    attrs: dict[Quantity, dict[str, str]]
    geometries: dict[str, Geometry]  # of the grids that can be read

    @classmethod
    def of(cls, path: Path) -> "Listing":
        purpose = f"Reading the GRIB file {path.name}"
        library = require("cfgrib", purpose, "xdef with its 'grib' extra")
        listing = cls(library.FileStream(str(path), errors="raise"), [], {}, {})
        seen: set[str] = set()
        with _LOCK:
            for offset, keys in listing.stream.items():
                listing.messages.append(message := _describe(offset, keys))
                if message.quantity not in listing.attrs:
                    listing.attrs[message.quantity] = _attributes(keys, message.quantity)
                if message.grid not in seen and (geometry := _geometry(keys)) is not None:
                    listing.geometries[message.grid] = geometry
                seen.add(message.grid)
        return listing


def read(
    stream: "cfgrib.FileStream",
    fields: Sequence[tuple[Offset, str] | None],
    geometries: dict[str, Geometry],
) -> np.ndarray:
    """The plane of each offset and grid, or NaN for None."""
    grid = next(iter(geometries.values()))
    planes = np.full((len(fields), len(grid.latitude), len(grid.longitude)), np.nan, "float32")
    for plane, field in zip(planes, fields, strict=True):
        if field is not None:
            with _LOCK:
                keys = stream[field[0]]
                keys["missingValue"] = missing = float(np.finfo("float32").max)
                values = np.atleast_1d(keys["values"])
            plane[:] = geometries[field[1]].arrange(np.where(values == missing, np.nan, values))
    return planes


def interval_hours(path: Path, parameter: object, step_type: str) -> dict[tuple[int, int], float]:
    """By initial and valid time, the interval of the message that cfgrib takes: the first.

    It is empty where ``path`` is no GRIB file, or where members differ in their intervals.
    """
    try:
        with path.open("rb") as file:
            is_grib = file.read(4) == b"GRIB"
        messages = _messages(path.resolve(), path.stat().st_mtime_ns) if is_grib else []
    except OSError:
        return {}
    kinds = {step_type, "accum"} if step_type == "instant" else {step_type}
    lengths = {
        (each.reference, each.valid, each.member): each.length / 3600
        for each in reversed(messages)
        if each.parameter == parameter and each.quantity.step_type in kinds
    }
    hours = {key[:2]: length for key, length in lengths.items()}
    return hours if all(hours[key[:2]] == length for key, length in lengths.items()) else {}


@functools.lru_cache(maxsize=4)
def _messages(path: Path, modified: int) -> list[Message]:
    return Listing.of(path).messages


def _describe(offset: Offset, keys: "cfgrib.Message") -> Message:
    level_type, name, step_type = str(keys["typeOfLevel"]), _name(keys), str(keys["stepType"])
    level = keys.message_get("level", float) * _ISOBARIC.get(level_type, 1)
    reference = _seconds(keys["dataDate"], keys["dataTime"])
    valid = _seconds(keys["validityDate"], keys["validityTime"])
    length = 0
    if step_type != "instant":
        steps = keys.get("endStep:int", 0) - keys.get("startStep:int", 0)
        length = steps * _STEP_UNITS.get(keys.get("stepUnits:int", 1), 0)
    # GRIB 1 labels ECMWF's running totals as instants, and ERA5-Land's are running totals too.
    if step_type == "instant" and _is_rainfall(name, str(keys["units"])):
        step_type, length = "accum", valid - reference
    elif step_type == "accum" and keys.get("marsClass") == _ERA5_LAND:
        length = valid - reference
    level_type = "isobaricInhPa" if level_type in _ISOBARIC else level_type
    # ECMWF's GRIB 1 numbers a lone forecast 0 of 0.
    number = keys.get("number")
    if not number and keys["edition"] == 1 and not keys.get("totalNumber"):
        number = 0 if keys.get("dataType") == "cf" else None
    return Message(
        offset,
        Quantity(name, level_type, step_type, _product(keys)),
        keys["paramId"],
        keys["md5GridSection"],
        reference,
        valid,
        length,
        level,
        keys.get("bottomLevel:float", level) if level_type.endswith("Layer") else level,
        number,
    )


@functools.cache
def _is_rainfall(name: str, units: str) -> bool:
    variable, _ = identify(name, {}, False)
    return variable is not None and variable.name == PRECIPITATION and not is_rate(units)


def _seconds(date: int, clock: int) -> int:
    day = np.datetime64(f"{date // 10000:04}-{date // 100 % 100:02}-{date % 100:02}", "s")
    return int(day.astype("int64")) + clock // 100 * 3600 + clock % 100 * 60


def _name(keys: "cfgrib.Message") -> str:
    name = keys.get("cfVarName", "unknown")
    if name not in ("unknown", "~"):
        return str(name)
    numbers = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
    codes = [str(code) for code in map(keys.get, numbers) if code is not None]
    return "_".join(["parameter", *codes])


def _product(keys: "cfgrib.Message") -> str:
    """An ensemble's mean and spread lie beside its members, and are none of them."""
    if (derived := keys.get("derivedForecast:int")) is not None:
        return "mean" if derived in (0, 1, 6) else "spread" if derived <= 4 else f"derived{derived}"
    return _ENSEMBLE_PRODUCTS.get(keys.get("dataType"), "")


def _attributes(keys: "cfgrib.Message", quantity: Quantity) -> dict[str, str]:
    attrs = {
        "long_name": keys["name"],
        "units": keys["units"],
        "standard_name": keys.get("cfName", "unknown"),
        "GRIB_typeOfLevel": quantity.level_type,
        "GRIB_stepType": quantity.step_type,
        "GRIB_product": quantity.product,
    }
    return {key: str(value) for key, value in attrs.items() if value not in ("unknown", "")}


def _geometry(keys: "cfgrib.Message") -> Geometry | None:
    if keys["gridType"] not in ("regular_ll", "regular_gg", *reduced.GRID_TYPES):
        return None
    north, east = (np.round(np.atleast_1d(keys[key]), 6) for key in ("latitudes", "longitudes"))
    if keys["gridType"] in reduced.GRID_TYPES:
        rows = reduced.Rows.of(north, east)
        return Geometry(rows.latitude, rows.longitude, rows)
    latitude, longitude = np.unique(north)[::-1], np.unique(east)
    if keys.get("alternativeRowScanning"):
        # ecCodes lists the points as if every row ran the way of the first.
        count = len(longitude if keys.get("jPointsAreConsecutive") else latitude)
        for axis in (north.reshape(count, -1), east.reshape(count, -1)):
            if count > 1 and (np.diff(axis[0]) * np.diff(axis[1]) > 0).any():
                axis[1::2] = axis[1::2, ::-1]
    order = np.lexsort((east, -north)).reshape(len(latitude), len(longitude))
    return Geometry(latitude, longitude, order)
