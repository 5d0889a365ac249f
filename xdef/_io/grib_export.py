"""Writes a forecast as GRIB 2 messages, and reads such a file back in the forecast's layout.

Messages are ordered by initial time, lead, member and field, since cdo reads in the order of time.
Only WMO's own codes are used, which every reader knows, and the centre is left missing. The first
message carries the forecast's attributes, as JSON in its section for local use.
"""

import contextlib
import datetime
import itertools
import json
import math
import re
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from xdef._conventions import times, units
from xdef._conventions.contents import Contents
from xdef._conventions.fields import Field
from xdef._conventions.variables import PRECIPITATION, of_channel
from xdef._core.errors import ExistsError, InputError, listing, require
from xdef._core.files import reading, replacing
from xdef._core.grid import TOLERANCE, Grid
from xdef._core.options import progress_bar
from xdef._core.resources import require_disk
from xdef._io import exports
from xdef._packing.layout import Layout

Keys = dict[str, int | str]
_ISOBARIC, _ABOVE_GROUND = 100, 103  # code table 4.5


def field_keys(field: Field) -> Keys | None:
    """Return the keys of a field's parameter and level, or None if WMO's tables lack it."""
    variable, level = of_channel(field.channel)
    if variable is None or not variable.grib or (variable.kind == "upper" and level is None):
        return None
    keys: Keys = {"shortName": "gh" if _is_height(field) else variable.grib}
    if level is not None:
        return keys | _surface(_ISOBARIC, 100 * level)
    return keys | _surface(_ABOVE_GROUND, 100) if variable.name.startswith("100m_") else keys


def _is_height(field: Field) -> bool:
    if field.channel.variable != "geopotential" or not field.units:
        return False
    try:
        units.conversion(str(field.name), field.units, "m")
    except InputError:
        return False
    return True


def _surface(kind: int, value: float) -> Keys:
    decimals = next((n for n in range(3) if abs(value - round(value, n)) < 1e-6), 3)
    return {
        "typeOfFirstFixedSurface": kind,
        "scaleFactorOfFirstFixedSurface": decimals,
        "scaledValueOfFirstFixedSurface": round(value * 10**decimals),
    }


def grid_keys(grid: Grid) -> Keys:
    """Rows run from north to south, and each from west to east."""
    north, east = np.array(grid.latitude), np.array(grid.longitude)
    if not _is_even(east):
        raise InputError(f"GRIB needs evenly spaced longitudes, which the grid {grid} lacks.")
    keys: Keys = {
        "Ni": len(east),
        "Nj": len(north),
        "latitudeOfFirstGridPoint": _microdegrees(north[-1]),
        "latitudeOfLastGridPoint": _microdegrees(north[0]),
        "longitudeOfFirstGridPoint": _microdegrees(east[0]) % 360_000_000,
        "longitudeOfLastGridPoint": _microdegrees(east[-1]) % 360_000_000,
        "iDirectionIncrement": _microdegrees(np.diff(east).mean()),
    }
    if _is_even(north):
        spacing = _microdegrees(np.diff(north).mean())
        return {"gridType": "regular_ll", **keys, "jDirectionIncrement": spacing}
    gaussian = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(len(north))[0]))
    if len(north) % 2 or not np.allclose(north, gaussian, rtol=0, atol=TOLERANCE):
        raise InputError(
            f"GRIB needs evenly spaced or global Gaussian latitudes, which the grid {grid} lacks."
        )
    ends = {"latitudeOfFirstGridPoint": gaussian[-1], "latitudeOfLastGridPoint": gaussian[0]}
    exact = {key: _microdegrees(value) for key, value in ends.items()}
    return {"gridType": "regular_gg", "N": len(north) // 2, **keys, **exact}


def _is_even(axis: np.ndarray) -> bool:
    return bool(
        np.allclose(axis, np.linspace(axis[0], axis[-1], len(axis)), rtol=0, atol=TOLERANCE)
    )


def _microdegrees(degrees: float) -> int:
    return round(float(degrees) * 1e6)


_HEADER: Keys = {
    "centre": 65535,  # missing
    "tablesVersion": 32,
    "significanceOfReferenceTime": 1,  # the start of a forecast
    "productionStatusOfProcessedData": 2,  # research
    "typeOfProcessedData": 5,  # control and perturbed members: cfgrib wants one type in a file
    "typeOfGeneratingProcess": 4,  # an ensemble forecast
    "generatingProcessIdentifier": 255,
}
# Product templates by (a large ensemble, a total). The usual ones count members in one byte.
_TEMPLATES = {(False, False): 1, (False, True): 11, (True, False): 117, (True, True): 118}
_UNPERTURBED, _PERTURBED = 5, 6  # code table 4.6
_MINUTE = datetime.timedelta(minutes=1)
_MISSING = float(np.finfo("float32").max)
_SECTION_2, _MARK = 37, b"\x02\xff\xffxdef"  # its place, then its number and no local template
_BLOCK_BYTES = 2**27


def export(forecast: xr.Dataset, path: Path, overwrite: bool, progress: bool | None) -> None:
    if path.exists() and not (overwrite and read_attributes(path) is not None):
        remedy = "Choose another path, or use overwrite, which replaces only xdef's own GRIB."
        raise ExistsError(f"{path} exists. {remedy}")
    require_disk(path, forecast.nbytes, "Select fewer variables, members or leads.")
    GribForecast(forecast).write(path, progress)


def read_attributes(path: Path) -> dict[str, Any] | None:
    """Those of the forecast in a file that `GribForecast` wrote, or None for any other file."""
    try:
        with path.open("rb") as file:
            head = file.read(_SECTION_2 + 4 + len(_MARK))
            if not (head.startswith(b"GRIB") and head.endswith(_MARK)):
                return None
            size = int.from_bytes(head[_SECTION_2 : _SECTION_2 + 4]) - 4 - len(_MARK)
            return dict(json.loads(file.read(size)))
    except (OSError, ValueError, TypeError):
        return None


class GribForecast:
    """A forecast as GRIB. What GRIB cannot hold is refused here, before any value is read."""

    def __init__(self, forecast: xr.Dataset) -> None:
        self._original, self._forecast = forecast, exports.over_all_axes(forecast)
        self._inits = times.as_index(self._forecast["init"].values)
        self._leads = self._forecast.indexes["lead"].to_pytimedelta().tolist()
        self._members = self._forecast["member"].values.tolist()
        calendar = getattr(self._inits, "calendar", "standard")
        if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
            raise InputError(f"GRIB has no {calendar} calendar. Write netCDF or zarr.")
        if not all(isinstance(number, int) and 0 <= number < 2**31 for number in self._members):
            raise InputError(f"GRIB cannot number the members {listing(self._members)}.")
        contents = Contents.on_grid(self._forecast)
        # Sorted, so that `read` finds each field whatever order a store lists them in.
        fields = sorted(
            contents.fields,
            key=lambda field: (field.channel.variable, field.channel.level or 0),
        )
        keys = _keys_of(fields, self._forecast)
        self._period = _period_of(fields)
        self._unit = _unit_of([*self._leads, self._period])
        self._prototypes = [
            self._prototype(grid_keys(contents.horizontal.grid), each) for each in keys
        ]
        channels = []
        for field, prototype in zip(fields, self._prototypes, strict=True):
            with _handle(prototype) as handle:
                channels.append(replace(field.channel, units=_eccodes().codes_get(handle, "units")))
        self._layout = Layout.match(contents, channels, None, self._period, "forecast")

    def write(self, path: Path, progress: bool | None = None) -> None:
        total = len(self._inits) * len(self._leads) * len(self._members)
        with (
            replacing(path) as scratch,
            scratch.open("wb") as file,
            progress_bar(progress, total, "GRIB", "state") as bar,
        ):
            for start, lead, number, state in self._states():
                for message in self._messages_of_state(start, lead, number, state):
                    if not file.tell():
                        message = _with_attributes(message, self._original.attrs)
                    file.write(message)
                bar.update()

    def read(self, path: Path) -> xr.Dataset:
        """The file that `write` made of a forecast like this one, lazily and in its layout."""
        shape = (len(self._inits), len(self._leads), len(self._members), len(self._prototypes))
        if len(spans := _message_spans(path)) != math.prod(shape):
            raise InputError(f"{path} is truncated, or was changed. Use overwrite.")
        grid, leads = self._layout.grid.shape, max(1, self._states_at_once // len(self._members))
        places = dask.array.from_array(spans.reshape(*shape, 2, 1), (1, leads, -1, 1, -1, -1))
        states = places.map_blocks(
            _decode,
            path,
            grid,
            chunks=(*places.chunks[:4], *grid),
            meta=np.empty((0,) * 6, "float32"),
            name=f"xdef-grib-{uuid.uuid4().hex}",  # a path may be written anew
        )
        found = self._layout.unpack(states, self._layout.groups(), ("init", "lead", "member"))
        found = found.squeeze([dim for dim in exports.AXES if dim not in self._original.dims])
        values = {name: found[name].transpose(*self._original[name].dims).data for name in found}
        return self._original.copy(data=values)

    @property
    def _states_at_once(self) -> int:
        return max(
            1, _BLOCK_BYTES // (4 * len(self._prototypes) * math.prod(self._layout.grid.shape))
        )

    def _states(self) -> Iterator[tuple[times.Time, datetime.timedelta, int, np.ndarray]]:
        """Each with its initial time, lead and member, in the order of the file."""
        forecast, members = exports.loaded_if_small(self._forecast), self._states_at_once
        leads = max(1, members // len(self._members))  # more than one only if all members fit
        for init, lead, member in itertools.product(
            range(len(self._inits)),
            range(0, len(self._leads), leads),
            range(0, len(self._members), members),
        ):
            piece = forecast.isel(
                init=init, lead=slice(lead, lead + leads), member=slice(member, member + members)
            )
            states = self._layout.pack(piece.compute(), keep=("lead",)).values.swapaxes(0, 1)
            for i, j in np.ndindex(states.shape[:2]):
                yield (
                    self._inits[init],
                    self._leads[lead + i],
                    self._members[member + j],
                    states[i, j],
                )

    def _prototype(self, grid: Keys, field: Keys) -> bytes:
        """A message of one field, which lacks only its times, its member and its values."""
        codes, is_total = _eccodes(), field["shortName"] == "tp"
        count = len(self._members)
        template = _TEMPLATES[max(count, *self._members) >= 255, is_total]
        product: Keys = {"productDefinitionTemplateNumber": template}
        # IEEE packing keeps every bit, where the usual kinds round to a share of the field's range.
        last: Keys = {
            "numberOfForecastsInEnsemble": count,
            "packingType": "grid_ieee",
            "precision": 1,
        }
        with _handle(None) as handle:
            for key, value in (_HEADER | grid | product | field | last).items():
                codes.codes_set(handle, key, value)
            return bytes(codes.codes_get_message(handle))

    def _messages_of_state(
        self, start: times.Time, lead: datetime.timedelta, number: int, state: np.ndarray
    ) -> Iterator[bytes]:
        attrs = self._original.attrs
        unperturbed = attrs.get("perturber") == "none" or (attrs.get("control") and number == 0)
        keys: Keys = {
            "dataDate": start.year * 10000 + start.month * 100 + start.day,
            "dataTime": start.hour * 100 + start.minute,
            "perturbationNumber": number,
            "typeOfEnsembleForecast": _UNPERTURBED if unperturbed else _PERTURBED,
        }
        for prototype, channel, plane in zip(
            self._prototypes, self._layout.channels, state, strict=True
        ):
            is_total = channel.variable == PRECIPITATION
            yield _encode(prototype, keys | self._time_keys(start, lead, is_total), plane)

    def _time_keys(self, start: times.Time, lead: datetime.timedelta, is_total: bool) -> Keys:
        code = int(self._unit == times.HOUR)  # code table 4.4
        keys: Keys = {"indicatorOfUnitOfTimeRange": code, "forecastTime": lead // self._unit}
        if not is_total:
            return keys
        parts = ("year", "month", "day", "hour", "minute")
        return keys | {
            "forecastTime": (lead - self._period) // self._unit,
            "indicatorOfUnitForTimeRange": code,
            "lengthOfTimeRange": self._period // self._unit,
            **{f"{part}OfEndOfOverallTimeInterval": getattr(start + lead, part) for part in parts},
        }


def _keys_of(fields: list[Field], forecast: xr.Dataset) -> list[Keys]:
    keys = [None if _is_processed(field) else field_keys(field) for field in fields]
    unknown = {field.name for field, each in zip(fields, keys, strict=True) if each is None}
    unknown |= set(forecast) - {field.name for field in fields}
    if unknown:
        raise InputError(
            f"xdef knows no GRIB 2 code for {listing(sorted(map(str, unknown)))}, as the forecast "
            "has it. Keep only the other variables, or write netCDF or zarr."
        )
    if len({field.channel.key for field in fields}) < len(fields):
        raise InputError("Two variables hold the same field, which GRIB could not tell apart.")
    return [each for each in keys if each is not None]


def _is_processed(field: Field) -> bool:
    """A daily mean or an anomaly would pass for the field itself."""
    methods = set(re.findall(r"lead: (\w+)", str(field.attrs.get("cell_methods", "")))) - {"point"}
    anomaly = "anomaly" in " ".join(map(str, field.attrs.values())).lower()
    return anomaly or bool(methods - {"sum"} if field.method == "sum" else methods)


def _period_of(fields: list[Field]) -> datetime.timedelta:
    """Return the period of the accumulated field. Without such a field, the result is not used."""
    for field in fields:
        if field.is_accumulated:
            if field.period is None:
                raise InputError(f"{field.name} does not state the period of its totals.")
            return field.period
    return times.HOUR


def _unit_of(spans: list[datetime.timedelta]) -> datetime.timedelta:
    for unit in (times.HOUR, _MINUTE):
        if not any(span % unit for span in spans):
            return unit
    raise InputError("GRIB is written only for leads of whole minutes. Write netCDF or zarr.")


def _eccodes() -> ModuleType:
    return require("eccodes", "A GRIB forecast", "xdef with its 'grib' extra")


@contextlib.contextmanager
def _handle(message: bytes | None) -> Iterator[int]:
    codes = _eccodes()
    if message is None:
        handle = codes.codes_grib_new_from_samples("GRIB2")
    else:
        handle = codes.codes_new_from_message(message)
    try:
        yield handle
    finally:
        codes.codes_release(handle)


def _encode(prototype: bytes, keys: Keys, plane: np.ndarray) -> bytes:
    codes, values = _eccodes(), plane[::-1].astype(float).ravel()
    with _handle(prototype) as handle:
        for key, value in keys.items():
            codes.codes_set(handle, key, value)
        if (missing := ~np.isfinite(values)).any():
            codes.codes_set(handle, "missingValue", _MISSING)
            codes.codes_set(handle, "bitmapPresent", 1)
            values[missing] = _MISSING
        codes.codes_set_values(handle, values)
        return bytes(codes.codes_get_message(handle))


def _with_attributes(message: bytes, attrs: Mapping[Any, Any]) -> bytes:
    """ecCodes writes that section only from a centre's own templates, so it is spliced in."""
    text = json.dumps(attrs, default=lambda value: np.asarray(value).tolist())
    content = _MARK + text.encode()
    section = (4 + len(content)).to_bytes(4) + content
    length = (len(message) + len(section)).to_bytes(8)
    return message[:8] + length + message[16:_SECTION_2] + section + message[_SECTION_2:]


def _message_spans(path: Path) -> np.ndarray:
    """The offset and length of each whole message."""
    spans, offset = [], 0
    with reading(str(path)), path.open("rb", buffering=0) as file:
        size = path.stat().st_size
        while (head := file.read(16)).startswith(b"GRIB"):
            if not 16 < (length := int.from_bytes(head[8:])) <= size - offset:
                break
            spans.append((offset, length))
            offset = file.seek(offset + length)
    return np.array(spans)


def _decode(spans: np.ndarray, path: Path, grid: tuple[int, int]) -> np.ndarray:
    codes, planes = _eccodes(), np.empty((*spans.shape[:-2], *grid), "float32")
    with reading(str(path)), path.open("rb") as file:
        for plane, (offset, length) in zip(
            planes.reshape(-1, *grid), spans.reshape(-1, 2), strict=True
        ):
            file.seek(offset)
            with _handle(file.read(length)) as handle:
                codes.codes_set(handle, "missingValue", _MISSING)
                values = codes.codes_get_values(handle).reshape(grid)[::-1]
            plane[:] = np.where(values == _MISSING, np.nan, values)
    return planes
