"""Reads a GRIB 1 or 2 file of any mix of levels, times and members, writing no index beside it.

Lists what the messages of a GRIB file hold, and reads their values on demand.

cfgrib's own ``open_datasets`` reads the file again for each parameter, which takes a minute for
an ordinary GFS file. Here the messages are listed once.
"""

import collections
import functools
import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, reduced_grids
from xdef._conventions.forecasts import with_valid_time
from xdef._conventions.intervals import LOCK, Basis, Intervals, Step
from xdef._conventions.time_coordinates import REFERENCE
from xdef._core.errors import InputError, listing, require, warn
from xdef._core.files import reading
from xdef._core.grid import TOLERANCE
from xdef._io import file_variables, precedence
from xdef._io.file_variables import level_dimension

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
    order: np.ndarray | reduced_grids.Rows

    def arrange(self, values: np.ndarray) -> np.ndarray:
        if isinstance(self.order, reduced_grids.Rows):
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
        if isinstance(self.order, reduced_grids.Rows):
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


def read_message(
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
            plane[:] = precedence.difference(
                plane, read_message(stream, [earlier], geometries)[0], share, mean
            )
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
    if keys["gridType"] not in ("regular_ll", "regular_gg", *reduced_grids.GRID_TYPES):
        return None
    north, east = (np.round(np.atleast_1d(keys[key]), 6) for key in ("latitudes", "longitudes"))
    if keys["gridType"] in reduced_grids.GRID_TYPES:
        rows = reduced_grids.Rows.of(north, east)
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


_PRESSURE = "isobaricInhPa"
# A field's place: its valid time, or its initial time and lead, then its member and its level.
Slot = tuple[float, ...]


def open_grib(path: Path, forecast: bool = False) -> xr.Dataset:
    """Every field of the file's main grid, lazily, over time, member and level as they vary.

    Of forecasts for one time the newest is taken. With ``forecast`` all are kept, over ``init``
    and ``lead``.
    """
    held = Listing.of(path)
    geometries = _main_grid(held, path)
    groups: dict[Quantity, list[Message]] = collections.defaultdict(list)
    for message in held.messages:
        if message.grid in geometries:
            groups[message.quantity].append(message)
    kept = [message for messages in groups.values() for message in messages]
    if lost := {message.quantity for message in held.messages if message.grid not in geometries}:
        names = listing(sorted({quantity.name for quantity in lost}))
        warn(f"Fields of {names} in {path.name} are not on its main grid, and are left out.")
    ensemble = any(message.member for message in kept)
    reader = _Reader(held, geometries, forecast, ensemble)
    arrays: dict[str, xr.DataArray] = {}
    for quantity in sorted(groups, key=lambda quantity: file_variables.rank(*quantity.kind)):
        options = file_variables.names(quantity.name, *quantity.kind)
        name = next(each for each in options if each not in arrays)
        arrays[name] = reader.variable(name, groups[quantity])
    reader.warn_of_repeats(path, kept)
    ds = xr.merge(arrays.values(), join="outer", compat="override", combine_attrs="override")
    ds.attrs = {}
    if _PRESSURE in ds.coords:
        ds[_PRESSURE].attrs = {"units": "hPa", "standard_name": "air_pressure"}
    if not ensemble and any(message.member == 0 for message in kept):
        ds = ds.assign_coords(number=0)
    grid = next(iter(geometries.values()))
    ds = ds.assign_coords(
        latitude=("latitude", grid.latitude, {"units": "degrees_north"}),
        longitude=("longitude", grid.longitude, {"units": "degrees_east"}),
    )
    if forecast:
        return with_valid_time(ds)
    newest = {each.valid: each.reference for each in sorted(kept, key=lambda m: m.reference)}
    starts = [newest[time] for time in sorted(newest)]
    return ds.assign_coords({REFERENCE: ("time", _dates(starts))})


def _main_grid(held: Listing, path: Path) -> dict[str, Geometry]:
    """The grid of the most fields, in each of the ways that the file spells it."""
    if not held.geometries:
        raise InputError(
            f"{path} has no field on a latitude-longitude or Gaussian grid. Remap it to one first."
        )
    counts = collections.Counter(message.grid for message in held.messages)
    families = [
        {
            grid: turned
            for grid, geometry in {first: main, **held.geometries}.items()
            if (turned := geometry.on_axes_of(main)) is not None
        }
        for first, main in held.geometries.items()
    ]
    return max(families, key=lambda family: sum(counts[grid] for grid in family))


@dataclass(frozen=True)
class _Reader:
    held: Listing
    geometries: dict[str, Geometry]
    forecast: bool
    ensemble: bool

    def variable(self, name: str, messages: list[Message]) -> xr.DataArray:
        quantity, chosen = messages[0].quantity, self._chosen(messages)
        *outer, levels = (sorted(set(axis)) for axis in zip(*chosen, strict=True))
        rows = [[chosen.get((*at, z)) for z in levels] for at in itertools.product(*outer)]
        shape = [len(axis) for axis in outer]
        data = dask.array.stack([self._lazily(row) for row in rows])
        coords: dict[str, np.ndarray] = {"time": _dates(outer[0])}
        if self.forecast:
            coords = {"init": coords["time"], "lead": np.array(outer[1], "m8[s]").astype("m8[ns]")}
        aloft = quantity.level_type == _PRESSURE
        vertical = _PRESSURE if aloft else level_dimension(quantity.level_type, name)
        coords |= {"number": np.array(outer[-1]), vertical: np.array(levels)}
        array = xr.DataArray(
            data.reshape(*shape, *data.shape[1:]),
            coords,
            (*coords, "latitude", "longitude"),
            name,
            self.held.attrs[quantity],
        )
        if len(levels) == 1 and not aloft:
            array = array.squeeze(vertical, drop=True).assign_attrs(GRIB_level=levels[0])
            if quantity.level_type == "heightAboveGround":
                array.attrs["level_desc"] = f"{levels[0]:g} m"
        if quantity.step_type == "accum" or intervals.is_precipitation(array):
            lengths = [next((m.length for m in row if m), np.nan) for row in rows]
            hours = xr.Variable(tuple(coords)[:-1], np.reshape(lengths, shape) / 3600)
            array = intervals.write_intervals(
                array, _intervals(hours, quantity), quantity.step_type == "accum"
            )
        # A field that is no member's, or a constant that only the control has, holds for all.
        shared = all(m.member is None for m in messages) or file_variables.is_constant(array)
        alone = outer[-1] == [0] and (shared or not self.ensemble)
        return array.squeeze("number").drop_vars("number") if alone else array

    def _slot(self, message: Message) -> Slot:
        lead = message.valid - message.reference
        when = (message.reference, lead) if self.forecast else (message.valid,)
        return *when, message.member or 0, message.level

    def _chosen(self, messages: list[Message]) -> dict[Slot, Message]:
        """The newest forecast for each place, but a total over no time only for want of another."""
        ends, lengths = np.array([(message.valid, message.length) for message in messages]).T
        references = np.array([message.reference for message in messages])
        order = np.lexsort((intervals.preference(ends, lengths), -references, lengths == 0))
        chosen = {self._slot(messages[index]): messages[index] for index in order[::-1]}
        if len(chosen) == len(messages) or messages[0].quantity.step_type not in ("accum", "avg"):
            return chosen
        table = pd.DataFrame([self._slot(each)[-2:] for each in messages], columns=["member", "z"])
        used = [chosen[self._slot(each)] is each for each in messages]
        table = table.assign(run=references, start=ends - lengths, end=ends, used=used)
        for total, earlier in ((messages[i], messages[j]) for i, j in precedence.orphans(table)):
            rest = total.length - earlier.length
            chosen[self._slot(total)] = replace(total, length=rest, less=earlier)
        return chosen

    def _reading(self, row: Sequence[Message | None]) -> Callable[[], np.ndarray]:
        return functools.partial(read_message, self.held.stream, row, self.geometries)

    def _lazily(self, row: list[Message | None]) -> dask.array.Array:
        grid = next(iter(self.geometries.values()))
        planes = dask.delayed(self._reading(row), name=f"grib-{uuid.uuid4().hex}", traverse=False)()
        shape = (len(row), len(grid.latitude), len(grid.longitude))
        return dask.array.from_delayed(planes, shape, "float32")

    def warn_of_repeats(self, path: Path, messages: list[Message]) -> None:
        """Say so if messages that are labelled alike differ."""
        first: dict[object, Message] = {}
        repeats = []
        for message in messages:
            label = (message.quantity, message.reference, message.length, message.layer_base)
            earlier = first.setdefault((*label, *self._slot(message)), message)
            if earlier is not message:
                repeats.append([earlier, message])
        for index in precedence.sample(len(repeats)):
            if precedence.disagree(*self._reading(repeats[index])()):
                name = repeats[index][0].quantity.name
                warn(f"Messages of {name} in {path.name} overlap and disagree. The first is used.")
                return


def _intervals(hours: xr.Variable, quantity: Quantity) -> Intervals:
    first = hours.isel(number=0)
    hours = first if first.broadcast_equals(hours) else hours
    if quantity.step_type in intervals.MONTHLY:
        return Intervals.ending_at_stamps(hours * 0 + intervals.MONTHLY[quantity.step_type])
    stated = quantity.step_type != "instant"
    return Intervals.ending_at_stamps(hours, Basis.STATED if stated else Basis.UNSTATED)


def _dates(seconds: Sequence[float]) -> np.ndarray:
    return np.array(seconds, "M8[s]").astype("M8[ns]")
