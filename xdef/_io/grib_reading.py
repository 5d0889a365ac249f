"""Reads a GRIB 1 or 2 file with any mix of levels, times and members as a lazy Dataset.

The file is scanned once into a `GribIndex`, which holds the keys of each message and is kept in
memory, so nothing is written beside the file. Values are decoded only when they are used.
cfgrib's own ``open_datasets`` scans the file again for each parameter, which takes a minute for an
ordinary GFS file, and it drops the start of each message's interval.
"""

import collections
import functools
import itertools
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import intervals, reduced_grids
from xdef._conventions.forecast_times import RUNS, with_valid_time
from xdef._conventions.interval_metadata import GRIB_LOCK, MONTHLY, GribStep
from xdef._conventions.intervals import Basis, Intervals
from xdef._conventions.time_coordinates import REFERENCE
from xdef._core.errors import InputError, listing, require, warn
from xdef._core.files import reading
from xdef._core.grid import TOLERANCE
from xdef._io import file_variables, precedence
from xdef._io.file_variables import PACKING_ERROR, PRESSURE_LEVELS, GribKind, level_dimension

if TYPE_CHECKING:
    import cfgrib

_HPA_PER_UNIT = {"isobaricInhPa": 1.0, "isobaricInPa": 0.01}
# The step types whose step range is their interval. NCEP labels some extremes as instants.
_WITH_STEP_RANGE = ("accum", "avg", "max", "min", "instant")
_ENSEMBLE_PRODUCTS = {"em": "mean", "es": "spread", "ep": "probability"}  # by ECMWF's dataType

# A message's byte offset, with the field's number if the message holds several.
Offset = int | tuple[int, int]
# A field's coordinates: its valid time, or its initial time and lead, then its member and level.
FieldLabels = tuple[float, ...]


def open_grib(path: Path, forecast: bool = False) -> xr.Dataset:
    """Open every field on the file's main grid lazily.

    Args:
        path: The file.
        forecast: Keep all forecasts, over ``init`` and ``lead``. Otherwise the result is over
            ``time``, and the newest forecast is used for each time.

    Returns:
        A Dataset with ecCodes' names and units. The dimension ``number`` holds any members.
    """
    index = GribIndex.scan(path)
    grids = _main_grid(index, path)
    messages = [message for message in index.messages if message.grid in grids]
    if dropped := {
        message.parameter.name for message in index.messages if message.grid not in grids
    }:
        warn(
            f"Fields of {listing(sorted(dropped))} in {path.name} are not on its main grid, and "
            "are left out."
        )
    messages = _rename_extremes(_resolve_duplicates(messages, index, grids, path), index)
    by_parameter: dict[GribParameter, list[Message]] = collections.defaultdict(list)
    for message in messages:
        by_parameter[message.parameter].append(message)
    is_ensemble = any(message.member for message in messages)
    builder = _VariableBuilder(index, grids, forecast, is_ensemble)
    arrays: dict[str, xr.DataArray] = {}
    errors: dict[str, float] = {}
    for parameter in sorted(by_parameter, key=lambda parameter: parameter.kind.priority):
        names = itertools.chain([parameter.name], parameter.kind.suffixed_names(parameter.name))
        name = next(name for name in names if name not in arrays)
        arrays[name] = builder.build(name, by_parameter[parameter])
        errors[name] = max(message.packing_error for message in by_parameter[parameter])

    ds = xr.merge(arrays.values(), join="outer", compat="override", combine_attrs="override")
    ds.attrs = {}
    for name, error in errors.items():
        ds.variables[name].encoding[PACKING_ERROR] = error
    if PRESSURE_LEVELS in ds.coords:
        ds[PRESSURE_LEVELS].attrs = {"units": "hPa", "standard_name": "air_pressure"}
    if not is_ensemble and any(message.member == 0 for message in messages):
        ds = ds.assign_coords(number=0)
    grid = next(iter(grids.values()))
    ds = ds.assign_coords(
        latitude=("latitude", grid.latitude, {"units": "degrees_north"}),
        longitude=("longitude", grid.longitude, {"units": "degrees_east"}),
    )
    if forecast:
        ds = with_valid_time(ds)
        ds.encoding[RUNS] = {(m.init, m.member) for m in messages if m.member is not None}
        return ds
    newest_init = {m.valid: m.init for m in sorted(messages, key=lambda message: message.init)}
    inits = [newest_init[time] for time in sorted(newest_init)]
    return ds.assign_coords({REFERENCE: ("time", _dates(inits))})


@dataclass(frozen=True)
class GribParameter:
    """What all messages of one variable share."""

    name: str
    kind: GribKind

    @classmethod
    def from_keys(cls, keys: "cfgrib.Message", level_type: str, step_type: str) -> "GribParameter":
        name = keys.get("cfVarName", "unknown")
        if name in ("unknown", "~"):
            numbers = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
            codes = [str(code) for code in map(keys.get, numbers) if code is not None]
            name = "_".join(["parameter", *codes])
        return cls(str(name), GribKind(level_type, step_type, _ensemble_product(keys)))

    def attributes(self, keys: "cfgrib.Message") -> dict[str, str]:
        """Return the variable's attributes, from the keys of one of its messages."""
        attrs = {
            "long_name": keys["name"],
            "units": keys["units"],
            "standard_name": keys.get("cfName", "unknown"),
            "GRIB_typeOfLevel": self.kind.level_type,
            "GRIB_stepType": self.kind.step_type,
            "GRIB_product": self.kind.product,
        }
        return {key: str(value) for key, value in attrs.items() if value not in ("unknown", "")}


def _ensemble_product(keys: "cfgrib.Message") -> str:
    """Name the ensemble statistic that a message holds, so that it is not taken as a member."""
    if (derived := keys.get("derivedForecast:int")) is not None:  # code table 4.7
        return "mean" if derived in (0, 1, 6) else "spread" if derived <= 4 else f"derived{derived}"
    return _ENSEMBLE_PRODUCTS.get(keys.get("dataType"), "")


@dataclass(frozen=True)
class Message:
    """The keys of one field. Times are in seconds since 1970."""

    offset: Offset
    parameter: GribParameter
    grid: str  # a checksum of the grid's definition
    init: int
    valid: int
    length: int  # of the interval that ends at the valid time, in seconds
    level: float
    layer_bottom: float
    member: int | None
    packing_error: float
    previous_total: "Message | None" = None  # to be subtracted, which de-accumulates this one

    @classmethod
    def from_keys(cls, offset: Offset, keys: "cfgrib.Message") -> "Message":
        level_type, step = str(keys["typeOfLevel"]), GribStep.of(keys)
        level = keys.message_get("level", float) * _HPA_PER_UNIT.get(level_type, 1)
        level_type = PRESSURE_LEVELS if level_type in _HPA_PER_UNIT else level_type
        # ECMWF's GRIB 1 calls a deterministic forecast member 0 of 0.
        number = keys.get("number")
        if not number and keys["edition"] == 1 and not keys.get("totalNumber"):
            number = 0 if keys.get("dataType") == "cf" else None
        return cls(
            offset,
            GribParameter.from_keys(keys, level_type, step.kind),
            keys["md5GridSection"],
            step.reference,
            step.valid,
            step.length,
            level,
            keys.get("bottomLevel:float", level) if level_type.endswith("Layer") else level,
            number,
            keys.get("packingError:float", 0.0),
        )


@dataclass(frozen=True, eq=False)
class GribGrid:
    """A regular grid with latitude descending, and where a message's values lie on it.

    ``order`` holds the index of the value at each grid point, or the rows of a reduced grid.
    """

    latitude: np.ndarray
    longitude: np.ndarray
    order: np.ndarray | reduced_grids.RowInterpolation

    @classmethod
    def from_keys(cls, keys: "cfgrib.Message") -> "GribGrid | None":
        """Read a message's grid. The result is None for a type of grid that xdef cannot read."""
        if keys["gridType"] not in ("regular_ll", "regular_gg", *reduced_grids.GRID_TYPES):
            return None
        north, east = (np.round(np.atleast_1d(keys[key]), 6) for key in ("latitudes", "longitudes"))
        if keys["gridType"] in reduced_grids.GRID_TYPES:
            rows = reduced_grids.RowInterpolation.of(north, east)
            return cls(rows.latitude, rows.longitude, rows)
        latitude, longitude = np.unique(north)[::-1], np.unique(east)
        if keys.get("alternativeRowScanning"):
            # ecCodes lists the points as if every row ran in the direction of the first.
            count = len(longitude if keys.get("jPointsAreConsecutive") else latitude)
            for axis in (north.reshape(count, -1), east.reshape(count, -1)):
                if count > 1 and (np.diff(axis[0]) * np.diff(axis[1]) > 0).any():
                    axis[1::2] = axis[1::2, ::-1]
        order = np.lexsort((east, -north)).reshape(len(latitude), len(longitude))
        return cls(latitude, longitude, order)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.latitude), len(self.longitude)

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Turn a message's list of values into a ``(latitude, longitude)`` array."""
        if isinstance(self.order, reduced_grids.RowInterpolation):
            return self.order.fill(values)
        return values[self.order]

    def aligned_with(self, other: "GribGrid") -> "GribGrid | None":
        """Start this grid at ``other``'s first longitude, or return None if their points differ."""
        if self.shape != other.shape:
            return None
        start = np.abs((self.longitude - other.longitude[0] + 180) % 360 - 180).argmin()
        shift = (np.roll(self.longitude, -start) - other.longitude + 180) % 360 - 180
        if max(np.abs(shift).max(), np.abs(self.latitude - other.latitude).max()) > TOLERANCE:
            return None
        if isinstance(self.order, reduced_grids.RowInterpolation):
            return None if start else self
        return GribGrid(other.latitude, other.longitude, np.roll(self.order, -start, axis=1))


@dataclass(frozen=True)
class GribIndex:
    """All messages of a file, the attributes of its variables, and its readable grids."""

    stream: "cfgrib.FileStream"
    messages: list[Message]
    attrs: dict[GribParameter, dict[str, str]]
    grids: dict[str, GribGrid]

    @classmethod
    def scan(cls, path: Path) -> "GribIndex":
        purpose = f"Reading the GRIB file {path.name}"
        library = require("cfgrib", purpose, "xdef with its 'grib' extra")
        index = cls(library.FileStream(str(path), errors="raise"), [], {}, {})
        seen_grids: set[str] = set()
        with GRIB_LOCK:
            for offset, keys in index.stream.items():
                index.messages.append(message := Message.from_keys(offset, keys))
                if message.parameter not in index.attrs:
                    index.attrs[message.parameter] = message.parameter.attributes(keys)
                if message.grid not in seen_grids and (grid := GribGrid.from_keys(keys)):
                    index.grids[message.grid] = grid
                seen_grids.add(message.grid)
        return index


def _main_grid(index: GribIndex, path: Path) -> dict[str, GribGrid]:
    """Find the grid with the most fields, in each scanning order that the file uses for it."""
    if not index.grids:
        raise InputError(
            f"{path} has no field on a latitude-longitude or Gaussian grid. Remap it to one first."
        )
    counts = collections.Counter(message.grid for message in index.messages)
    equivalent_grids = [
        {
            checksum: aligned
            for checksum, grid in {first: main, **index.grids}.items()
            if (aligned := grid.aligned_with(main)) is not None
        }
        for first, main in index.grids.items()
    ]
    return max(equivalent_grids, key=lambda grids: sum(counts[checksum] for checksum in grids))


def _resolve_duplicates(
    messages: list[Message], index: GribIndex, grids: dict[str, GribGrid], path: Path
) -> list[Message]:
    """Warn if messages with the same keys hold different values, in a sample of them.

    If member numbers repeat at every time, the file holds several ensembles, as when two centres'
    files are concatenated. Each repeat then becomes a further member.
    """
    by_keys: dict[object, list[Message]] = collections.defaultdict(list)
    for m in messages:
        times = (m.init, m.valid, m.length)
        by_keys[m.parameter, times, m.member or 0, m.level, m.layer_bottom].append(m)
    pairs = [(first, repeat) for first, *repeats in by_keys.values() for repeat in repeats]
    sample = (pairs[i] for i in precedence.evenly_sampled(len(pairs)))
    differing = (p for p in sample if precedence.fields_differ(*_decode(index.stream, p, grids)))
    if (pair := next(differing, None)) is None:
        return messages
    parameter = pair[0].parameter
    all_times = {(m.init, m.valid) for m in messages if m.parameter == parameter}
    repeated_times = {(m.init, m.valid) for _, m in pairs if m.parameter == parameter}
    numbers = [message.member for message in messages if message.member is not None]
    if pair[1].member is None or not any(numbers) or repeated_times != all_times:
        warn(
            f"Messages of {parameter.name} in {path.name} overlap and disagree. The first is used."
        )
        return messages
    warn(
        f"{path.name} holds different members under the same numbers. All are kept, and the "
        "repeats get higher numbers. To join ensembles, use xdef.pool."
    )
    stride = max(numbers) - min(numbers) + 1
    return [
        m if m.member is None else replace(m, member=m.member + repeat * stride)
        for same_keys in by_keys.values()
        for repeat, m in enumerate(same_keys)
    ]


def _rename_extremes(messages: list[Message], index: GribIndex) -> list[Message]:
    """Give one parameter to an extreme that ecCodes names after its period, and index that."""
    times: dict[str, set[object]] = collections.defaultdict(set)
    for message in messages:
        times[message.parameter.name].add((message.init, message.valid))
    rows, renamed = file_variables.common_names_of_extremes(times), {}
    for parameter, attrs in list(index.attrs.items()):
        if row := rows.get(parameter.name):
            renamed[parameter] = replace(parameter, name=row.short)
            index.attrs[renamed[parameter]] = attrs | {"long_name": row.name.replace("_", " ")}
    return [
        replace(m, parameter=renamed[m.parameter]) if m.parameter in renamed else m
        for m in messages
    ]


@dataclass(frozen=True)
class _VariableBuilder:
    """Arranges the messages of one parameter as a lazy DataArray."""

    index: GribIndex
    grids: dict[str, GribGrid]
    forecast: bool
    is_ensemble: bool

    def build(self, name: str, messages: list[Message]) -> xr.DataArray:
        parameter, selected = messages[0].parameter, self._select(messages)
        level_type, step_type, _ = parameter.kind
        *outer, levels = (sorted(set(axis)) for axis in zip(*selected, strict=True))
        # One dask chunk holds all levels of one time and member.
        chunks = [[selected.get((*at, z)) for z in levels] for at in itertools.product(*outer)]
        shape = [len(axis) for axis in outer]
        data = dask.array.stack([self._lazy_chunk(chunk) for chunk in chunks])
        coords: dict[str, np.ndarray] = {"time": _dates(outer[0])}
        if self.forecast:
            coords = {"init": coords["time"], "lead": np.array(outer[1], "m8[s]").astype("m8[ns]")}
        on_pressure_levels = level_type == PRESSURE_LEVELS
        vertical = PRESSURE_LEVELS if on_pressure_levels else level_dimension(level_type, name)
        coords |= {"number": np.array(outer[-1]), vertical: np.array(levels)}
        array = xr.DataArray(
            data.reshape(*shape, *data.shape[1:]),
            coords,
            (*coords, "latitude", "longitude"),
            name,
            self.index.attrs[parameter],
        )
        if len(levels) == 1 and not on_pressure_levels:
            array = array.squeeze(vertical, drop=True).assign_attrs(GRIB_level=levels[0])
            if level_type == "heightAboveGround":
                array.attrs["level_desc"] = f"{levels[0]:g} m"
        lengths = [next((m.length for m in chunk if m), np.nan) for chunk in chunks]
        is_statistic = step_type in _WITH_STEP_RANGE and intervals.has_intervals(array)
        if (is_statistic and np.nanmax(lengths) > 0) or intervals.is_total(name, array.attrs):
            hours = xr.Variable(tuple(coords)[:-1], np.reshape(lengths, shape) / 3600)
            array = intervals.write_intervals(
                array, _intervals(hours, step_type), step_type == "accum"
            )
        # A field with no member number applies to all members, as does the control's constant.
        is_shared = all(m.member is None for m in messages) or file_variables.is_constant(array)
        has_no_members = outer[-1] == [0] and (is_shared or not self.is_ensemble)
        return array.squeeze("number").drop_vars("number") if has_no_members else array

    def _labels(self, message: Message) -> FieldLabels:
        times = (message.init, message.valid - message.init) if self.forecast else (message.valid,)
        return *times, message.member or 0, message.level

    def _select(self, messages: list[Message]) -> dict[FieldLabels, Message]:
        """Choose one message for each field, by the rules in `precedence`."""
        ends, lengths, inits = np.array([(m.valid, m.length, m.init) for m in messages]).T
        best_first = np.lexsort((intervals.preference(ends, lengths), -inits, lengths == 0))
        selected = {self._labels(messages[i]): messages[i] for i in best_first[::-1]}
        step_type = messages[0].parameter.kind.step_type
        if len(selected) == len(messages) or step_type not in ("accum", "avg"):
            return selected
        totals = pd.DataFrame([self._labels(m)[-2:] for m in messages], columns=["member", "level"])
        used = [selected[self._labels(message)] is message for message in messages]
        totals = totals.assign(run=inits, start=ends - lengths, end=ends, used=used)
        for row, previous_row in precedence.interrupted_totals(totals):
            total, previous = messages[row], messages[previous_row]
            length = total.length - previous.length
            selected[self._labels(total)] = replace(total, length=length, previous_total=previous)
        return selected

    def _lazy_chunk(self, messages: list[Message | None]) -> dask.array.Array:
        decode = functools.partial(_decode, self.index.stream, messages, self.grids)
        fields = dask.delayed(decode, name=f"grib-{uuid.uuid4().hex}", traverse=False)()
        shape = (len(messages), *next(iter(self.grids.values())).shape)
        return dask.array.from_delayed(fields, shape, "float32")


def _decode(
    stream: "cfgrib.FileStream", messages: Sequence[Message | None], grids: dict[str, GribGrid]
) -> np.ndarray:
    """Read messages into a ``(message, latitude, longitude)`` array, with NaN for each None."""
    fields = np.full((len(messages), *next(iter(grids.values())).shape), np.nan, "float32")
    for field, message in zip(fields, messages, strict=True):
        if message is None:
            continue
        with reading(f"a message of {stream.path}"), GRIB_LOCK:
            keys = stream[message.offset]
            keys["missingValue"] = missing = float(np.finfo("float32").max)
            values = np.atleast_1d(keys["values"])
            field[:] = grids[message.grid].arrange(np.where(values == missing, np.nan, values))
        if previous := message.previous_total:
            fraction = previous.length / (previous.length + message.length)
            is_mean = message.parameter.kind.step_type == "avg"
            (previous_field,) = _decode(stream, [previous], grids)
            field[:] = precedence.deaccumulate(field, previous_field, fraction, is_mean)
    return fields


def _intervals(hours: xr.Variable, step_type: str) -> Intervals:
    """Make intervals of the given lengths, without a member dimension if all members agree."""
    first_member = hours.isel(number=0)
    hours = first_member if first_member.broadcast_equals(hours) else hours
    if step_type in MONTHLY:
        return Intervals.ending_at_stamps(hours * 0 + MONTHLY[step_type])
    is_stated = step_type != "instant" or (hours > 0).any()
    return Intervals.ending_at_stamps(hours, Basis.STATED if is_stated else Basis.UNSTATED)


def _dates(seconds: Sequence[float]) -> np.ndarray:
    return np.array(seconds, "M8[s]").astype("M8[ns]")
