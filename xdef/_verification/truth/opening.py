"""Opens a truth, and finds where it and a forecast can meet."""

import os

import xarray as xr

from xdef._core.errors import InputError, warn
from xdef._core.grid import Grid
from xdef._data.reading.sources import open_dataset
from xdef._data.recognition.axes import Horizontal
from xdef._data.recognition.tidy import tidy
from xdef._verification.forecasts import regrid
from xdef._verification.forecasts.foreign import Openable
from xdef._verification.forecasts.places import interpolated
from xdef._verification.forecasts.space import STATION, Stations, described, space_of, with_stations
from xdef._verification.truth import station_tables
from xdef._verification.truth.reader import Reader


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
