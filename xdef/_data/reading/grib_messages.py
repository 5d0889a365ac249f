"""Lists what the messages of a GRIB file hold, and reads their values on demand.

cfgrib's own ``open_datasets`` reads the file again for each parameter, which takes a minute for
an ordinary GFS file. Here the messages are listed once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from xdef._core.errors import require
from xdef._core.files import reading
from xdef._core.grid import TOLERANCE
from xdef._data.reading.joining import seams
from xdef._data.recognition import reduced
from xdef._data.recognition.intervals.grib_steps import LOCK, Step

if TYPE_CHECKING:
    import cfgrib

_ISOBARIC = {"isobaricInhPa": 1.0, "isobaricInPa": 0.01}
_ENSEMBLE_PRODUCTS = {"em": "mean", "es": "spread", "ep": "probability"}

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

    @property
    def kind(self) -> tuple[str, str, str]:
        return self.level_type, self.step_type, self.product


@dataclass(frozen=True)
class Message:
    """One field. Times are in seconds since 1970."""

    offset: Offset
    quantity: Quantity
    grid: str
    reference: int
    valid: int
    length: int  # of the interval that ends at the valid time
    level: float
    layer_base: float
    member: int | None
    less: "Message | None" = None  # an earlier total of the same start, to be taken from it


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
        with LOCK:
            for offset, keys in listing.stream.items():
                listing.messages.append(message := _describe(offset, keys))
                if message.quantity not in listing.attrs:
                    listing.attrs[message.quantity] = _attributes(keys, message.quantity)
                if message.grid not in seen and (geometry := _geometry(keys)) is not None:
                    listing.geometries[message.grid] = geometry
                seen.add(message.grid)
        return listing


def read(
    stream: "cfgrib.FileStream", row: Sequence[Message | None], geometries: dict[str, Geometry]
) -> np.ndarray:
    """The plane of each message, or NaN for None."""
    grid = next(iter(geometries.values()))
    planes = np.full((len(row), len(grid.latitude), len(grid.longitude)), np.nan, "float32")
    for plane, message in zip(planes, row, strict=True):
        if message is None:
            continue
        with reading(f"a message of {stream.path}"), LOCK:
            keys = stream[message.offset]
            keys["missingValue"] = missing = float(np.finfo("float32").max)
            values = np.atleast_1d(keys["values"])
            plane[:] = geometries[message.grid].arrange(np.where(values == missing, np.nan, values))
        if earlier := message.less:
            share = earlier.length / (earlier.length + message.length)
            mean = message.quantity.step_type == "avg"
            plane[:] = seams.difference(plane, read(stream, [earlier], geometries)[0], share, mean)
    return planes


def _describe(offset: Offset, keys: "cfgrib.Message") -> Message:
    level_type, step = str(keys["typeOfLevel"]), Step.of(keys)
    level = keys.message_get("level", float) * _ISOBARIC.get(level_type, 1)
    level_type = "isobaricInhPa" if level_type in _ISOBARIC else level_type
    # ECMWF's GRIB 1 numbers a lone forecast 0 of 0.
    number = keys.get("number")
    if not number and keys["edition"] == 1 and not keys.get("totalNumber"):
        number = 0 if keys.get("dataType") == "cf" else None
    return Message(
        offset,
        Quantity(_name(keys), level_type, step.kind, _product(keys)),
        keys["md5GridSection"],
        step.reference,
        step.valid,
        step.length,
        level,
        keys.get("bottomLevel:float", level) if level_type.endswith("Layer") else level,
        number,
    )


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
