"""Reads a GRIB 1 or 2 file of any mix of levels, times and members, writing no index beside it."""

import collections
import functools
import itertools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import dask
import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xdef._core.errors import InputError, listing, warn
from xdef._data.reading.grib_messages import Geometry, Listing, Message, Quantity, read
from xdef._data.reading.joining import namesakes, overlaps, seams
from xdef._data.reading.joining.pieces import level_dimension
from xdef._data.recognition.clock import REFERENCE
from xdef._data.recognition.forecasts import with_valid_time
from xdef._data.recognition.intervals import conventions, record
from xdef._data.recognition.intervals.record import Basis, Intervals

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
    for quantity in sorted(groups, key=lambda quantity: namesakes.rank(*quantity.kind)):
        options = namesakes.names(quantity.name, *quantity.kind)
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
        if quantity.step_type == "accum" or conventions.is_precipitation(array):
            lengths = [next((m.length for m in row if m), np.nan) for row in rows]
            hours = xr.Variable(tuple(coords)[:-1], np.reshape(lengths, shape) / 3600)
            array = record.write(array, _intervals(hours, quantity), quantity.step_type == "accum")
        # A field that is no member's, or a constant that only the control has, holds for all.
        shared = all(m.member is None for m in messages) or namesakes.is_constant(array)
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
        order = np.lexsort((record.preference(ends, lengths), -references, lengths == 0))
        chosen = {self._slot(messages[index]): messages[index] for index in order[::-1]}
        if len(chosen) == len(messages) or messages[0].quantity.step_type not in ("accum", "avg"):
            return chosen
        table = pd.DataFrame([self._slot(each)[-2:] for each in messages], columns=["member", "z"])
        used = [chosen[self._slot(each)] is each for each in messages]
        table = table.assign(run=references, start=ends - lengths, end=ends, used=used)
        for total, earlier in ((messages[i], messages[j]) for i, j in seams.orphans(table)):
            rest = total.length - earlier.length
            chosen[self._slot(total)] = replace(total, length=rest, less=earlier)
        return chosen

    def _reading(self, row: Sequence[Message | None]) -> Callable[[], np.ndarray]:
        return functools.partial(read, self.held.stream, row, self.geometries)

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
        for index in overlaps.sample(len(repeats)):
            if overlaps.disagree(*self._reading(repeats[index])()):
                name = repeats[index][0].quantity.name
                warn(f"Messages of {name} in {path.name} overlap and disagree. The first is used.")
                return


def _intervals(hours: xr.Variable, quantity: Quantity) -> Intervals:
    first = hours.isel(number=0)
    hours = first if first.broadcast_equals(hours) else hours
    if quantity.step_type in conventions.MONTHLY:
        return Intervals.ending_at_stamps(hours * 0 + conventions.MONTHLY[quantity.step_type])
    stated = quantity.step_type != "instant"
    return Intervals.ending_at_stamps(hours, Basis.STATED if stated else Basis.UNSTATED)


def _dates(seconds: Sequence[float]) -> np.ndarray:
    return np.array(seconds, "M8[s]").astype("M8[ns]")
