"""The truth that a forecast is scored against: analyses on a grid, or reports from stations.

`Observations.open` opens and recognises the truth once. The forecast is then moved to the points
where the two can be compared, which are the truth's stations or the coarser of the two grids. The
truth is never spread over a finer grid for a score, since the detail that it lacks would count as
the forecast's error. Finally `Observations.reader` reads the truth for those points.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import post_processing, times, variables
from xdef._conventions.contents import Contents
from xdef._conventions.coordinates import Horizontal, descriptive
from xdef._conventions.forecasts import Forecast
from xdef._conventions.places import Stations, is_at_stations
from xdef._conventions.post_processing import Derivation, Window
from xdef._conventions.time_axis import standardise_times
from xdef._core.errors import InputError, warn
from xdef._core.grid import Grid
from xdef._io import cf
from xdef._io.forecasts import Openable
from xdef._io.sources import open_dataset
from xdef._io.stations import holds_station_reports, stations_for
from xdef._packing import regrid
from xdef._verification.matching import ReferenceReader


@dataclass(frozen=True, eq=False)
class Observations(Contents):
    """The truth, with sorted and unique times, and with its grid or stations and its fields."""

    @classmethod
    def open(cls, source: "Openable | Observations", forecast: Forecast) -> "Observations":
        """Open the truth for ``forecast``. `Observations` are returned as they are.

        Of a table of stations, only the columns that the forecast needs are read. Each report goes
        to the nearest time that the forecast needs, within the tolerance of `open_stations`.
        """
        if isinstance(source, Observations):
            return source
        if not holds_station_reports(source):
            if isinstance(source, xr.DataArray) and source.name is not None:
                source = source.to_dataset()
            source = open_dataset(_on_one_time_axis(source))
            if not is_at_stations(source):
                return cls.of(standardise_times(source))
        return cls.of(stations_for(source, _names_needed(forecast), _times_needed(forecast)))

    def reader(self, forecast: Forecast) -> ReferenceReader:
        """Return a reader of this truth for ``forecast``.

        Stations observe few of a forecast's variables, so only gridded truth must have them all.
        """
        at_stations = isinstance(self.space, Stations)
        reader = ReferenceReader.checked(forecast, self, "truth", partial=at_stations)
        reader.warn_of_statistics(forecast)
        return reader

    def at_common_points(self, forecast: Forecast, other: Forecast | None = None) -> Forecast:
        """Move ``forecast`` to the stations, or to the coarsest grid of the truth and ``other``.

        A change of grid is noted in the attribute ``scored_on``. If the forecast needs no moving,
        the same object is returned.
        """
        forecast = self.at_stations(forecast)
        if isinstance(forecast.space, Stations) or isinstance(self.space, Stations):
            return forecast
        grid = original = forecast.space.grid
        if other is not None and isinstance(other.space, Horizontal):
            grid = regrid.common_grid(grid, other.space.grid)
        if regrid.is_coarser(self.space.grid, grid):
            grid = regrid.common_grid(grid, self.space.grid)
        if grid.matches(original):
            return forecast
        note = f"{grid}, the coarsest grid that all of the data has. The forecast is {original}."
        coarse = self.coarsened(forecast, grid)
        return coarse.with_data(coarse.ds.assign_attrs(scored_on=note))

    def at_stations(self, forecast: Forecast) -> Forecast:
        """Interpolate a gridded forecast to the truth's stations, if the truth has stations."""
        if not (isinstance(forecast.space, Horizontal) and isinstance(self.space, Stations)):
            return forecast
        grid, stations = forecast.space.grid, self.space
        inside = regrid.inside(grid, stations)
        if not inside.any():
            raise InputError(f"No station of the truth lies within the grid {grid}.")
        if not inside.all():
            warn(
                f"{(~inside).sum()} of {len(inside)} stations lie outside the grid or have no "
                f"position, and are left out: {stations.take(~inside)}."
            )
        return regrid.to_stations(forecast, stations.take(inside))

    def coarsened(self, forecast: Forecast, grid: Grid) -> Forecast:
        """Average ``forecast`` onto a coarser ``grid`` in the way that the truth probably was.

        A truth whose cells are whole blocks of the forecast's is taken to come from xarray's
        ``coarsen`` or the like, unless it states that it holds means by area. Over mountains, the
        two kinds of mean differ by more than a short forecast's error.
        """
        by_area = any("area: mean" in str(f.attrs.get("cell_methods")) for f in self.fields)
        is_truth_grid = not regrid.is_coarser(grid, self.horizontal.grid)
        return regrid.to_grid(forecast, grid, by_blocks=is_truth_grid and not by_area)


def _names_needed(forecast: Forecast) -> list[str]:
    """Name the forecast's variables, their inputs, and related ones such as mx2t for t2m."""
    names = []
    for name, (field, *_) in forecast.variables.items():
        row = variables.underlying(field.channel).variable
        steps = post_processing.steps_of(field.attrs)
        names.append(str(name) if field.variable is None else field.channel.name)
        names += [row.short] if row and row is not field.variable else []
        for step in steps:
            if isinstance(step, Derivation):
                names += [channel.name for channel in step.inputs(field.channel.level)]
        methods = {field.method, *(step.statistic for step in steps if isinstance(step, Window))}
        extremes = {(method, row.short) for method in methods} if row else set()
        names += [each.short for each in variables.TABLE if each.statistic in extremes]
    return list(dict.fromkeys(names))


def _times_needed(forecast: Forecast) -> pd.Index:
    """List the valid times, the times within windows, and the initial times for persistence."""
    ds = forecast.over_init_and_lead().ds
    valid, lead = ds["valid_time"].variable, ds["lead"].variable.to_base_variable()
    needed = [ds["init"].values]
    for field, *_ in forecast.variables.values():
        steps = post_processing.steps_of(field.attrs)
        samples, _ = post_processing.sample_times(steps, valid, lead)
        needed.append(samples.values.ravel())
    return times.as_index(np.unique(np.concatenate(needed)))


def _on_one_time_axis(truth: Openable) -> Openable:
    """Undo the layout of `align`, which is over ``init`` and ``lead``."""
    if not isinstance(truth, xr.Dataset) or "valid_time" not in truth.coords:
        return truth
    dims = [dim for dim in ("init", "lead") if dim in truth["valid_time"].dims]
    if not dims:
        return truth
    truth = truth.stack(time=dims, create_index=False).drop_vars(["init", "lead"], errors="ignore")
    return truth.assign_coords(time=truth["valid_time"].variable).drop_vars("valid_time")


def align(forecast: xr.Dataset | Forecast, truth: Openable | Observations) -> xr.Dataset:
    """Return the truth in the forecast's layout, lazily. This is ``fc.defens.align``."""
    forecast = Forecast.of(forecast)
    truth = Observations.open(truth, forecast)
    forecast = truth.at_stations(forecast)
    reader = truth.reader(forecast)
    if (
        isinstance(forecast.space, Horizontal)
        and isinstance(truth.space, Horizontal)
        and regrid.is_coarser(truth.space.grid, forecast.space.grid)
    ):
        warn(
            f"The truth is {truth.space.grid}, which is coarser than the forecast, "
            f"{forecast.space.grid}. The detail that it lacks will count as error. score works on "
            "the coarser grid instead."
        )
    aligned = reader.read(forecast.ds)
    for name, array in aligned.items():
        field = forecast.variables[name][0]
        array.attrs = descriptive(field.attrs) | post_processing.inherited(field)
    aligned = aligned.assign_coords(forecast.result_coords(aligned.dims))
    return cf.with_metadata(forecast.with_data(aligned), "Truth")
