"""Writes a forecast as GRIB 2 messages, and reads such a file back in the forecast's own layout.

Messages are ordered by initial time, lead, member and field, since cdo reads in the order of time.
Values are converted to the units of WMO's tables. The first message carries the forecast's
attributes, as JSON in its section for local use. `grib_keys` says how each field is described.
"""

import contextlib
import datetime
import itertools
import json
import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xdef._conventions import times
from xdef._conventions.contents import with_assumed_units
from xdef._conventions.forecasts import Forecast
from xdef._conventions.places import STATION
from xdef._core.errors import ExistsError, InputError, listing, require, unknown, warn
from xdef._core.files import reading, replacing
from xdef._core.options import progress_bar
from xdef._core.resources import require_disk
from xdef._io import exports, stores
from xdef._io.grib_keys import GribField, Keys, NoGribCode, grid_keys
from xdef._packing.layout import Layout

PACKINGS: dict[str, Keys] = {
    "simple": {"packingType": "grid_simple", "bitsPerValue": 24},
    "ieee": {"packingType": "grid_ieee", "precision": 1},
}
_HEADER: Keys = {
    "centre": 65535,  # missing
    "tablesVersion": 34,  # the first with the entries of code table 4.6 that are used below
    "significanceOfReferenceTime": 1,  # the start of a forecast
    "productionStatusOfProcessedData": 2,  # research
    "generatingProcessIdentifier": 255,  # missing
}
_DETERMINISTIC: Keys = {"typeOfProcessedData": 1, "typeOfGeneratingProcess": 2}
# Type 5 covers the control and the perturbed members, since cfgrib needs one type in a file.
_ENSEMBLE: Keys = {"typeOfProcessedData": 5, "typeOfGeneratingProcess": 4}
# The product templates for an instant and for an interval.
_TEMPLATES = {"deterministic": (0, 8), "ensemble": (1, 11), "large ensemble": (117, 118)}
_LARGE_ENSEMBLE = 255  # the usual templates count members in one byte, in which 255 means missing
_UNPERTURBED, _PERTURBED, _UNKNOWN_MEMBER_TYPE = 5, 6, 255  # code table 4.6
_TIME_UNIT_CODES = {3600: 1, 60: 0}  # code table 4.4, by the unit's length in seconds
_MISSING_VALUE = float(np.finfo("float32").max)

# The section for local use starts at this byte. Ours has the number 2, no template, and our name.
_LOCAL_SECTION_OFFSET, _LOCAL_SECTION_MARK = 37, b"\x02\xff\xffxdef"
_ASSUMED_UNITS = "xdef_assumed_units"  # in that section, for the variables that stated no units
_BLOCK_BYTES = 2**27  # how much of a forecast is read at once


def export(
    ds: xr.Dataset, path: Path, packing: str, overwrite: bool, progress: bool | None
) -> None:
    """Write any gridded forecast to a GRIB 2 file."""
    if not isinstance(packing, str) or packing not in PACKINGS:
        raise unknown("packing", packing, PACKINGS)
    if path.exists() and not (overwrite and read_attributes(path) is not None):
        remedy = "Choose another path, or use overwrite, which replaces only xdef's own GRIB."
        raise ExistsError(f"{path} exists. {remedy}")
    forecast = Forecast.of(ds)
    if constants := [name for name in forecast.by_variable if name not in forecast.variables]:
        warn(f"The GRIB file leaves out the constants: {listing(constants)}.")
    forecast = forecast.with_data(forecast.ds[list(forecast.variables)].copy())
    forecast.ds.attrs.pop(stores.REQUEST, None)  # or it would pass for the result of a rollout
    require_disk(path, forecast.ds.nbytes, exports.SELECT_LESS)
    GribForecast(forecast).write(path, progress, packing)


def read_attributes(path: Path) -> dict[str, Any] | None:
    """Return the attributes of the forecast in a GRIB file that xdef wrote, or else None."""
    if (record := _read_local_section(path)) is not None:
        record.pop(_ASSUMED_UNITS, None)
    return record


class GribForecast:
    """A forecast as GRIB messages. What GRIB cannot hold is refused before any value is read."""

    def __init__(self, ds: xr.Dataset | Forecast) -> None:
        original = Forecast.of(ds)
        if STATION in original.space.dims:
            raise InputError("GRIB is for grids, and this forecast is at stations. Write netCDF.")
        if "quantile" in original.ds.coords:
            raise InputError("GRIB would pass a quantile off as a forecast run. Write netCDF.")
        self._original = original.ds
        self._forecast = forecast = exports.over_all_axes(original, numbered=True)
        self._inits = times.as_index(forecast.ds["init"].values)
        calendar = getattr(self._inits, "calendar", "standard")
        if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
            raise InputError(f"GRIB has no {calendar} calendar. Write netCDF or zarr.")
        self._members = exports.member_numbers(forecast.ds)
        self._sizes = {dim: forecast.ds.sizes.get(dim, 1) for dim in ("init", "lead", "member")}
        self._fields = _describe_fields(forecast)
        self._intervals = [self._intervals_in_seconds(field) for field in self._fields]
        self._time_unit = _time_unit(self._intervals)
        grid = grid_keys(forecast.horizontal.grid)
        self._prototypes, self._grib_units = zip(
            *(self._prototype(grid, field) for field in self._fields), strict=True
        )
        self._layout(self._table_units()).conversions  # noqa: B018  (refuses wrong units)

    def write(self, path: Path, progress: bool | None = None, packing: str = "simple") -> None:
        """Write the file, which appears at ``path`` once it is complete."""
        self._warn_of_readers(packing)
        forecast = exports.loaded_if_small(self._forecast)
        assumed = self._table_units() | _units_from_values(forecast)
        record = {**self._original.attrs, _ASSUMED_UNITS: assumed}
        with (
            replacing(path) as scratch,
            scratch.open("wb") as file,
            progress_bar(progress, math.prod(self._sizes.values()), "GRIB", "state") as bar,
        ):
            for position, state in self._states(forecast.ds, self._layout(assumed)):
                for message in self._messages(position, state, PACKINGS[packing]):
                    file.write(message if file.tell() else _with_local_section(message, record))
                bar.update()

    def read(self, path: Path) -> xr.Dataset:
        """Open lazily a file that `write` made of a rollout like this one, in that layout."""
        shape = (*self._sizes.values(), len(self._fields))
        if len(spans := _message_spans(path)) != math.prod(shape):
            raise InputError(f"{path} is truncated, or was changed. Use overwrite.")
        layout = self._layout(self._units_assumed_in(path))
        leads_at_once = max(1, self._states_at_once // self._sizes["member"])
        # The last two axes of the spans become the grid.
        chunked = dask.array.from_array(
            spans.reshape(*shape, 2, 1), (1, leads_at_once, -1, 1, -1, -1)
        )
        states = chunked.map_blocks(
            _decode,
            path,
            layout.grid.shape,
            chunks=(*chunked.chunks[:4], *layout.grid.shape),
            meta=np.empty((0,) * 6, "float32"),
            name=f"xdef-grib-{uuid.uuid4().hex}",  # not from the path, which may be rewritten
        )
        if any(field.is_rate for field in self._fields):
            states = states / self._rate_factors((0, 0, 0))
        ds = layout.unpack(states, layout.groups(), tuple(self._sizes))
        ds = ds.squeeze([dim for dim in self._sizes if dim not in self._original.dims])
        values = {name: ds[name].transpose(*self._original[name].dims).data for name in ds}
        return self._original.copy(data=values)

    # Units

    def _table_units(self) -> dict[str, str]:
        """Return the units in the table of variables, for each variable that states none."""
        return {str(f.field.name): f.variable.units for f in self._fields if not f.field.units}

    def _units_assumed_in(self, path: Path) -> dict[str, str]:
        """Return the units that a file was written from, for each variable that states none."""
        if (assumed := (_read_local_section(path) or {}).get(_ASSUMED_UNITS)) is not None:
            return dict(assumed)
        # Release 1.1 recorded none. It took most such variables to be in GRIB's units already.
        scales = self._layout(self._table_units()).conversions[0]
        pairs = zip((described.field for described in self._fields), scales, strict=True)
        if doubtful := {
            str(field.name) for field, scale in pairs if scale != 1 and not field.units
        }:
            warn(
                f"{listing(sorted(doubtful))} stated no units when an earlier xdef wrote {path}, "
                "and may be in the wrong units there. Write it again, with overwrite."
            )
        return {}

    def _layout(self, assumed_units: Mapping[str, str]) -> Layout:
        """Return the conversion to GRIB's units, in which a rate is the total for each hour."""
        channels = [
            replace(described.field.channel, units=units + " hour-1" * described.is_rate)
            for described, units in zip(self._fields, self._grib_units, strict=True)
        ]
        fields = [
            replace(described.field, assumed=assumed_units.get(str(described.field.name), ""))
            for described in self._fields
        ]
        horizontal = self._forecast.horizontal
        return Layout(tuple(channels), tuple(fields), horizontal, times.HOUR, horizontal.grid)

    def _rate_factors(self, position: tuple[int, int, int]) -> np.ndarray:
        """Return, over ``(field, 1, 1)``, the hours of each rate's interval, and 1 for the rest."""
        hours = [
            (end[position] - start[position]) / 3600 if field.is_rate else 1
            for field, (start, end) in zip(self._fields, self._intervals, strict=True)
        ]
        return np.array(hours, "float32")[:, None, None]

    # Messages

    @property
    def _kind(self) -> str:
        if not self._members:
            return "deterministic"
        is_large = max(len(self._members), *self._members) >= _LARGE_ENSEMBLE
        return "large ensemble" if is_large else "ensemble"

    def _warn_of_readers(self, packing: str) -> None:
        if packing == "ieee":
            warn(
                "netCDF-Java, which Panoply and THREDDS use, cannot read GRIB's IEEE packing. "
                "Every reader knows the packing 'simple'."
            )
        if self._kind == "large ensemble":
            warn(
                f"Member numbers or counts from {_LARGE_ENSEMBLE} need GRIB templates that cdo "
                "2.1, GDAL and older ecCodes cannot read. For those, export fewer members at a "
                "time, numbered from 0, or write netCDF."
            )

    def _intervals_in_seconds(self, field: GribField) -> tuple[np.ndarray, np.ndarray]:
        """Return the leads at which intervals start and end, over ``(init, lead, member)``.

        The start is NaN where the variable has no value, as at a lead that only others have.
        """
        end = start = self._forecast.ds["lead"].variable.to_base_variable() / np.timedelta64(1, "s")
        if field.intervals is not None:
            end = end + 3600 * field.intervals.after.fillna(0)
            start = end - 3600 * field.intervals.hours
        if extra := set(start.dims) - set(self._sizes):
            raise InputError(f"The intervals of {field.field.name} vary along {listing(extra)}.")
        return start.round().set_dims(self._sizes).values, end.round().set_dims(self._sizes).values

    def _prototype(self, grid: Keys, field: GribField) -> tuple[bytes, str]:
        """Make a message that lacks only its times, member and values, and find its units."""
        eccodes, template = _eccodes(), _TEMPLATES[self._kind][bool(field.statistic)]
        with _handle(None) as handle:
            _set(handle, _HEADER | grid | field.parameter)
            # Read first, since ecCodes has no name or units for many statistics of a parameter.
            units = eccodes.codes_get(handle, "units")
            _set(handle, {"productDefinitionTemplateNumber": template, **field.statistic})
            if self._members:
                _set(handle, {**_ENSEMBLE, "numberOfForecastsInEnsemble": len(self._members)})
            else:
                _set(handle, _DETERMINISTIC)
            return bytes(eccodes.codes_get_message(handle)), units

    @property
    def _states_at_once(self) -> int:
        state_bytes = 4 * len(self._fields) * math.prod(self._forecast.horizontal.grid.shape)
        return max(1, _BLOCK_BYTES // state_bytes)

    def _states(
        self, ds: xr.Dataset, layout: Layout
    ) -> Iterator[tuple[tuple[int, int, int], np.ndarray]]:
        """Yield each state in the order of the file, after its ``(init, lead, member)`` index."""
        ds, members = ds if self._members else ds.expand_dims("member"), self._states_at_once
        leads = max(1, members // self._sizes["member"])  # several only if all members fit
        for init, lead, member in itertools.product(
            range(self._sizes["init"]),
            range(0, self._sizes["lead"], leads),
            range(0, self._sizes["member"], members),
        ):
            block = ds.isel(
                init=init, lead=slice(lead, lead + leads), member=slice(member, member + members)
            )
            states = layout.pack(block.compute(), keep=("lead",)).values.swapaxes(0, 1)
            for i, j in np.ndindex(states.shape[:2]):
                yield (init, lead + i, member + j), states[i, j]

    def _messages(
        self, position: tuple[int, int, int], state: np.ndarray, packing: Keys
    ) -> Iterator[bytes]:
        """Encode each field of one state that has a value."""
        init = self._inits[position[0]]
        keys = _date_keys(init) | self._member_keys(position[2]) | packing
        for index, values in enumerate(state * self._rate_factors(position)):
            if np.isnan(self._intervals[index][0][position]):
                continue
            start, end = (int(edge[position]) for edge in self._intervals[index])
            unit, code = self._time_unit, _TIME_UNIT_CODES[self._time_unit]
            step: Keys = {"indicatorOfUnitOfTimeRange": code, "forecastTime": start // unit}
            if self._fields[index].statistic:
                step["indicatorOfUnitForTimeRange"] = code
                step["lengthOfTimeRange"] = (end - start) // unit
                last = init + datetime.timedelta(seconds=end)
                step |= _date_keys(last, "OfEndOfOverallTimeInterval")
            yield _encode(self._prototypes[index], keys | step, values)

    def _member_keys(self, index: int) -> Keys:
        if not self._members:
            return {}
        attrs, number = self._original.attrs, self._members[index]
        member_type = _PERTURBED if "perturber" in attrs else _UNKNOWN_MEMBER_TYPE
        if attrs.get("perturber") == "none" or (attrs.get("control") and number == 0):
            member_type = _UNPERTURBED
        return {"perturbationNumber": number, "typeOfEnsembleForecast": member_type}


def _describe_fields(forecast: Forecast) -> list[GribField]:
    """Describe every field, or refuse those that GRIB cannot describe, each with its reason."""
    described, refused = [], {}
    # Sorted, so that `GribForecast.read` does not depend on the order of a store's variables.
    fields = sorted(
        forecast.fields, key=lambda f: (f.channel.variable, f.channel.level or 0, str(f.name))
    )
    for field in fields:
        try:
            described.append(GribField.of(field, forecast.ds[field.name]))
        except NoGribCode as reason:
            refused[field.name] = f"{field.name}, which is {reason}"
    if refused:
        raise InputError(
            f"xdef knows no GRIB 2 code for {'; '.join(refused.values())}. Keep only the other "
            "variables, or write netCDF or zarr."
        )
    _require_distinct(described)
    return described


def _require_distinct(fields: Sequence[GribField]) -> None:
    first_with: dict[str, GribField] = {}
    for field in fields:
        hours = None if field.intervals is None else np.unique(field.intervals.hours).tolist()
        key = str((field.parameter, field.statistic.get("typeOfStatisticalProcessing"), hours))
        if (first := first_with.setdefault(key, field)) is not field:
            raise InputError(
                f"{first.field.name} and {field.field.name} hold the same field, and GRIB could "
                "not tell them apart. Drop one of them."
            )


def _units_from_values(forecast: Forecast) -> dict[str, str]:
    """Tell fractions from percentages and Celsius from kelvin, as `score` does."""
    channels = [field.channel for field in forecast.fields]
    fields = with_assumed_units(forecast.ds, forecast.space, forecast.fields, channels)
    return {str(field.name): field.assumed for field in fields if field.assumed}


def _time_unit(intervals: Sequence[tuple[np.ndarray, np.ndarray]]) -> int:
    """Return the seconds in an hour or a minute: the longer one that divides every lead."""
    for unit in _TIME_UNIT_CODES:
        if not any(np.nan_to_num(edge % unit).any() for edges in intervals for edge in edges):
            return unit
    raise InputError("GRIB is written only for leads of whole minutes. Write netCDF or zarr.")


def _date_keys(date: times.Time, suffix: str = "") -> Keys:
    parts = ("year", "month", "day", "hour", "minute", "second")
    return {part + suffix: getattr(date, part) for part in parts}


# Encoding and decoding


def _eccodes() -> ModuleType:
    return require("eccodes", "A GRIB forecast", "xdef with its 'grib' extra")


@contextlib.contextmanager
def _handle(message: bytes | None) -> Iterator[int]:
    """Yield an ecCodes handle for a copy of ``message``, or for a new message."""
    eccodes = _eccodes()
    if message is None:
        handle = eccodes.codes_grib_new_from_samples("GRIB2")
    else:
        handle = eccodes.codes_new_from_message(message)
    try:
        yield handle
    finally:
        eccodes.codes_release(handle)


def _set(handle: int, keys: Mapping[str, int | float | str]) -> None:
    eccodes = _eccodes()
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)


def _encode(prototype: bytes, keys: Keys, field: np.ndarray) -> bytes:
    """Make a message of a field whose latitudes ascend. NaN is marked missing in a bitmap."""
    eccodes, values = _eccodes(), field[::-1].astype(float).ravel()
    with _handle(prototype) as handle:
        _set(handle, keys)
        if (is_missing := ~np.isfinite(values)).any():
            _set(handle, {"missingValue": _MISSING_VALUE, "bitmapPresent": 1})
            values[is_missing] = _MISSING_VALUE
        eccodes.codes_set_values(handle, values)
        return bytes(eccodes.codes_get_message(handle))


def _decode(spans: np.ndarray, path: Path, grid: tuple[int, int]) -> np.ndarray:
    """Read the messages at ``spans``, whatever their packing, with latitudes ascending."""
    eccodes, fields = _eccodes(), np.empty((*spans.shape[:-2], *grid), "float32")
    with reading(str(path)), path.open("rb") as file:
        for field, (offset, length) in zip(
            fields.reshape(-1, *grid), spans.reshape(-1, 2), strict=True
        ):
            file.seek(offset)
            with _handle(file.read(length)) as handle:
                eccodes.codes_set(handle, "missingValue", _MISSING_VALUE)
                values = eccodes.codes_get_values(handle).reshape(grid)[::-1]
            field[:] = np.where(values == _MISSING_VALUE, np.nan, values)
    return fields


def _message_spans(path: Path) -> np.ndarray:
    """Return the offset and the length in bytes of each complete message."""
    spans, offset = [], 0
    with reading(str(path)), path.open("rb", buffering=0) as file:
        size = path.stat().st_size
        while (header := file.read(16)).startswith(b"GRIB"):
            if not 16 < (length := int.from_bytes(header[8:])) <= size - offset:
                break
            spans.append((offset, length))
            offset = file.seek(offset + length)
    return np.array(spans)


def _with_local_section(message: bytes, record: Mapping[Any, Any]) -> bytes:
    """Splice JSON into a message. ecCodes writes that section only from a centre's templates."""
    text = json.dumps(record, default=_plain_value)
    content = _LOCAL_SECTION_MARK + text.encode()
    section = (4 + len(content)).to_bytes(4) + content
    total_length = (len(message) + len(section)).to_bytes(8)
    before, after = message[16:_LOCAL_SECTION_OFFSET], message[_LOCAL_SECTION_OFFSET:]
    return message[:8] + total_length + before + section + after


def _plain_value(value: object) -> object:
    """Turn an attribute into what JSON can hold: a number, a list, or else its text."""
    array = np.asarray(value)
    return array.tolist() if array.dtype.kind in "biufU" else str(value)


def _read_local_section(path: Path) -> dict[str, Any] | None:
    mark_size = len(_LOCAL_SECTION_MARK)
    try:
        with path.open("rb") as file:
            header = file.read(_LOCAL_SECTION_OFFSET + 4 + mark_size)
            if not (header.startswith(b"GRIB") and header.endswith(_LOCAL_SECTION_MARK)):
                return None
            section_size = int.from_bytes(header[_LOCAL_SECTION_OFFSET:-mark_size])
            return dict(json.loads(file.read(section_size - 4 - mark_size)))
    except (OSError, ValueError, TypeError):
        return None
