"""Puts the truth into a forecast's own layout.

Opens a truth, and finds where it and a forecast can meet.

Reads a series in time at the valid times of a forecast, a piece at a time.
"""

import datetime
import os
from collections.abc import Hashable, Mapping
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import coordinates, post_processing, times
from xdef._conventions.coordinates import Horizontal, descriptive
from xdef._conventions.forecast_variables import forecast_fields, labels_of
from xdef._conventions.places import STATION, Stations, described, space_of, with_stations
from xdef._conventions.time_axis import tidy, time_index
from xdef._conventions.variables import PRECIPITATION, plausible_mean
from xdef._core.errors import InputError, listing, warn
from xdef._core.files import reading
from xdef._core.grid import Grid
from xdef._io import station_tables
from xdef._io.forecasts import Openable, as_forecast
from xdef._io.sources import open_dataset
from xdef._packing import checks, regrid
from xdef._packing.layout import Layout
from xdef._packing.regrid import interpolated, is_coarser
from xdef._verification.matching import Matcher, Source

_DAY = datetime.timedelta(days=1)
_CHECKED_TIMES = 1000  # of stations, where one time says little


class Reader:
    """Tidy ``data`` in the names, units and places of ``forecast``, and made as that was.

    It is refused if it lacks a variable, unless it may be ``partial``.
    """

    def __init__(
        self, forecast: xr.Dataset, data: xr.Dataset, role: str, partial: bool = False
    ) -> None:
        matcher = Matcher(data, space_of(forecast), role)
        self.data, self.role, self.index = matcher.data, role, time_index(data)
        self._keys = _keys(self.index)
        held = forecast_fields(forecast)
        found = {name: matcher.source(forecast[name], own) for name, own in held.items()}
        self.sources = {name: source for name, source in found.items() if source is not None}
        absent = sorted(str(name) for name in held if name not in self.sources)
        if absent and not (partial and self.sources):
            raise InputError(
                f"The {role} lacks {listing(absent)}. It has "
                f"{listing(field.channel.name for field in matcher.held)}. "
                "Select the variables that both have."
            )

    def has(self, valid: xr.Variable) -> np.ndarray:
        """Whether the data has each of these times."""
        return _positions(self._keys, valid.values) >= 0

    @classmethod
    def of_one_series(
        cls, forecast: xr.Dataset, data: xr.Dataset, role: str, partial: bool = False
    ) -> Self:
        """It refuses data of other times, of several members, or in wrong units."""
        index, valid = time_index(data), forecast["valid_time"].values
        found = _positions(_keys(index), valid)
        if (found < 0).all():
            raise InputError(
                f"The {role} has {times.extent(index)}, and none of the forecast's valid times, "
                f"{times.extent(times.as_index(valid.ravel()))}."
            )
        reader = cls(forecast, data, role, partial)
        for source in reader.sources.values():
            own = reader.data[source.names]
            if own.sizes.get(coordinates.member_dimension(own), 1) > 1:
                raise InputError(f"The {role} is an ensemble. Select one member of it first.")
            reader.require_plausible(source, own, index[np.unique(found[found >= 0])])
        return reader

    def require_plausible(self, source: Source, data: xr.Dataset, when: pd.Index) -> None:
        if (layout := source.checked) is None:
            return
        where, count = f"the {self.role}", 1 if source.stations is None else _CHECKED_TIMES
        with reading(where):
            states = layout.pack(data, when[:count]).isel(member=0, missing_dims="ignore").values
        if layout.channels[0].variable == PRECIPITATION:  # its bounds are those of a day
            states = states * min(1, _DAY / layout.step)
        if source.stations is not None:
            states = states[:, :, 0].swapaxes(0, 1)[None]  # as one plane, over time and station
        checks.require_plausible(states, layout, where)
        if source.stations is not None:
            _require_no_fill_values(states[0], layout, where)

    def read(self, cases: xr.Dataset, valid: xr.Variable | None = None) -> xr.Dataset:
        """At the valid times of ``cases``, which is a selection of the forecast, or at ``valid``.

        It has no coordinates, is NaN where the data has nothing, and is lazy where the data is.
        """
        valid = cases["valid_time"].variable if valid is None else valid
        made = {}
        for name, source in self.sources.items():
            wanted = source.sampled(valid)
            values = source.made(self._packed(source, cases, wanted), cases)
            order = dict.fromkeys(["member", *cases[name].dims])
            made[name] = values.transpose(..., *order, missing_dims="ignore")
        return xr.Dataset(made)

    def series(self, source: Source, cases: xr.Dataset, wanted: xr.Variable) -> xr.Dataset:
        """The data to read the times ``wanted`` from."""
        return self.data

    def _packed(self, source: Source, cases: xr.Dataset, wanted: xr.Variable) -> xr.Variable:
        data = self.series(source, cases, wanted)
        index = self.index if data is self.data else time_index(data)
        found = _positions(self._keys if data is self.data else _keys(index), wanted.values).ravel()
        needed = np.unique(found[found >= 0]) if (found >= 0).any() else np.array([0])
        packed = source.layout.pack(data[source.names], index[needed], ("init", "time")).variable
        if packed.sizes.get("member") == 1:
            packed = packed.isel(member=0)
        rows = np.searchsorted(needed, found).clip(max=len(needed) - 1)
        if not np.array_equal(rows, np.arange(len(needed))):
            packed = packed.isel(time=rows)
        if (found < 0).any():
            packed = packed * xr.Variable("time", np.where(found < 0, np.nan, 1).astype("float32"))
        return _unravelled(packed, wanted.sizes)


def _unravelled(packed: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable:
    at = packed.dims.index("time")
    dims = (*packed.dims[:at], *sizes, *packed.dims[at + 1 :])
    shape = (*packed.shape[:at], *sizes.values(), *packed.shape[at + 1 :])
    return xr.Variable(dims, packed.data.reshape(shape))


def _keys(index: pd.Index) -> np.ndarray:
    """Times as numbers in their order, which are equal for the same date in any calendar."""
    keys = np.zeros(len(index), "int64")
    for part in ("year", "month", "day", "hour", "minute"):
        keys = 100 * keys + np.asarray(getattr(index, part), "int64")
    return keys


def _positions(keys: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    own = _keys(times.as_index(wanted.ravel())).reshape(wanted.shape)
    nearest = np.searchsorted(keys, own).clip(max=len(keys) - 1)
    return np.where(keys[nearest] == own, nearest, -1)


def _require_no_fill_values(states: np.ndarray, layout: Layout, where: str) -> None:
    """One -9999 among many observations spoils a score, and hardly moves their mean."""
    for values, channel, field in zip(states, layout.channels, layout.fields, strict=True):
        low, high = plausible_mean(channel) or (-np.inf, np.inf)
        high = np.inf if channel.variable == PRECIPITATION else high
        if (wrong := values[(values < low) | (values > high)]).size:
            raise InputError(
                f"{field.name} reaches {wrong[0]:.5g} {channel.units} in {where}, which no weather "
                "does. If that marks a gap, make it NaN."
            )


def open_truth(source: Openable) -> xr.Dataset:
    """A tidy Dataset, on a grid or at stations."""
    items = source if isinstance(source, list | tuple) else [source]
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    if items and len(paths) == len(items) and all(map(station_tables.is_table, paths)):
        return station_tables.read(paths)
    if isinstance(source, xr.DataArray) and source.name is not None:
        source = source.to_dataset()
    return tidy(with_stations(open_dataset(_over_time(source))))


def _over_time(truth: Openable) -> Openable:
    """A truth that `align` gave for several initial times, back on one axis."""
    if not isinstance(truth, xr.Dataset) or "valid_time" not in truth.coords:
        return truth
    dims = [dim for dim in ("init", "lead") if dim in truth["valid_time"].dims]
    if not dims:
        return truth
    truth = truth.stack(time=dims, create_index=False).drop_vars(["init", "lead"], errors="ignore")
    return truth.assign_coords(time=truth["valid_time"].variable).drop_vars("valid_time")


def truth_reader(forecast: xr.Dataset, truth: xr.Dataset) -> Reader:
    """Stations observe few of a forecast's variables, so theirs are all that is asked of them."""
    return Reader.of_one_series(forecast, truth, "truth", partial=STATION in truth.dims)


def at_its_stations(forecast: xr.Dataset, truth: xr.Dataset) -> xr.Dataset:
    """A gridded forecast at those of the truth's stations that it reaches."""
    ours, stations = space_of(forecast), space_of(truth)
    if not (isinstance(ours, Horizontal) and isinstance(stations, Stations)):
        return forecast
    reached = regrid.inside(ours.grid, stations)
    if not reached.any():
        raise InputError(f"No station of the truth lies within the grid {ours.grid}.")
    if not reached.all():
        warn(
            f"{(~reached).sum()} of {len(reached)} stations lie outside the grid or have no "
            f"position, and are left out: {described(stations.take(~reached))}."
        )
    return interpolated(forecast, stations.take(reached))


def on_common_grid(
    forecast: xr.Dataset, truth: xr.Dataset, other: xr.Dataset | None = None
) -> xr.Dataset:
    """``forecast`` at the truth's stations, or on the coarsest grid, which an attribute then says.

    A truth that is spread over finer cells lacks their detail, which would count as error.
    """
    forecast = at_its_stations(forecast, truth)
    ours, observed = space_of(forecast), space_of(truth)
    if isinstance(ours, Stations) or isinstance(observed, Stations):
        return forecast
    grid = ours.grid
    if other is not None and isinstance(theirs := space_of(other), Horizontal):
        grid = regrid.common_grid(grid, theirs.grid)
    if regrid.is_coarser(observed.grid, grid):
        grid = regrid.common_grid(grid, observed.grid)
    if grid.matches(ours.grid):
        return forecast
    note = f"{grid}, the coarsest grid that all of the data has. The forecast is {ours.grid}."
    return averaged(forecast, grid, truth).assign_attrs(scored_on=note)


def averaged(forecast: xr.Dataset, grid: Grid, truth: xr.Dataset) -> xr.Dataset:
    """``forecast`` on a coarser ``grid``, averaged as the truth is likely to have been.

    A truth whose cells are whole blocks of the forecast's comes from xarray's ``coarsen`` or the
    like, unless it says that it holds means by area. Over mountains the two kinds of mean differ
    by more than a short forecast's error.
    """
    by_area = any("area: mean" in str(each.attrs.get("cell_methods")) for each in truth.values())
    is_the_truths = not regrid.is_coarser(grid, Horizontal.find(truth).grid)
    return regrid.to_grid(forecast, grid, by_blocks=is_the_truths and not by_area)


def align(forecast: xr.Dataset, truth: Openable) -> xr.Dataset:
    """Lazy where ``truth`` is."""
    forecast, truth = as_forecast(forecast), open_truth(truth)
    forecast = at_its_stations(forecast, truth)
    ours, theirs = space_of(forecast), space_of(truth)
    reader = truth_reader(forecast, truth)
    if (
        isinstance(ours, Horizontal)
        and isinstance(theirs, Horizontal)
        and is_coarser(theirs.grid, ours.grid)
    ):
        warn(
            f"The truth is {theirs.grid}, which is coarser than the forecast, {ours.grid}. The "
            "detail that it lacks will count as error. score works on the coarser grid instead."
        )
    aligned = reader.read(forecast)
    for name, array in aligned.items():
        attrs = forecast[name].attrs
        array.attrs = descriptive(attrs) | post_processing.history(attrs)
    return aligned.assign_coords(labels_of(forecast, aligned.dims))


def aligned_on_common_grid(forecast: xr.Dataset, truth: Openable) -> xr.Dataset:
    """``forecast`` where `score` would score it: at the truth's stations, or the coarser grid."""
    return on_common_grid(as_forecast(forecast), open_truth(truth))
