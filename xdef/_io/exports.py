"""Converts a forecast to the layouts that other tools take: cdo, climpred and WeatherBench 2.

cdo has no dimension for members and needs time first, so it gets a netCDF file for each initial
time and member. The other two get a Dataset. GRIB is written by `grib_export`.
"""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, post_processing, times
from xdef._conventions.forecasts import Forecast
from xdef._conventions.places import STATION
from xdef._core.errors import ExistsError, InputError, listing
from xdef._core.options import progress_bar
from xdef._core.resources import require_disk
from xdef._io import cf, stores
from xdef._io.stores import REQUEST
from xdef._packing.layout import Layout

AXES = ("init", "member", "lead")
_LOADED_BYTES = 2**28


def over_all_axes(ds: xr.Dataset) -> xr.Dataset:
    """Make ``init``, ``member`` and ``lead`` the leading dimensions, even where one is a scalar."""
    forecast = Forecast.of(ds).over_init_and_lead()
    if "member" not in forecast.ds.coords:
        raise InputError(
            "This Dataset has no member, so it is not an ensemble forecast. "
            "A statistic of the members is saved with to_netcdf."
        )
    ds = forecast.ds.drop_vars("valid_time")
    ds.attrs = {key: value for key, value in ds.attrs.items() if key != REQUEST}
    ds = ds if "member" in ds.dims else ds.expand_dims("member")
    return ds.transpose(*AXES, ..., *forecast.horizontal.dims)


def loaded_if_small(forecast: xr.Dataset) -> xr.Dataset:
    """Compute a small forecast at once. Each read of one lazy member would rerun them all."""
    return forecast.compute() if forecast.nbytes <= _LOADED_BYTES else forecast


_CDO_FILE_NAME = re.compile(r"\d{4}-\d\d-\d\dT\d{4}_member\d+\.nc")


def export_cdo(
    forecast: xr.Dataset, folder: Path, overwrite: bool, progress: bool | None
) -> list[Path]:
    """Write a netCDF file for each initial time and member, and return their paths."""
    if stores.format_named(folder) != "zarr" or folder.is_file():
        raise InputError(f"cdo takes a file for each member, so name a folder, not {folder}.")
    forecast = over_all_axes(forecast)
    # A glob over the folder would mix an earlier forecast's members with these.
    earlier = sorted(path for path in folder.glob("*.nc") if _CDO_FILE_NAME.fullmatch(path.name))
    if earlier and not overwrite:
        raise ExistsError(
            f"{folder} holds {listing((path.name for path in earlier), 2)}. "
            "Choose another folder, or use overwrite."
        )
    require_disk(folder, forecast.nbytes, "Select fewer variables, members or leads.")
    forecast, written = loaded_if_small(forecast), []
    inits, members = times.as_index(forecast["init"].values), forecast["member"].values.tolist()
    width = max(3, len(str(max(members))))
    with progress_bar(progress, len(inits) * len(members), "export", "file") as bar:
        for init, member in np.ndindex(len(inits), len(members)):
            start = times.label(inits[init]).replace(":", "")
            path = folder / f"{start}_member{members[member]:0{width}}.nc"
            cf.write_netcdf(
                _over_valid_times(forecast.isel(init=init, member=member)), path, ["time"]
            )
            written.append(path)
            bar.update()
    for path in set(earlier) - set(written):
        path.unlink()
    return written


def _over_valid_times(run: xr.Dataset) -> xr.Dataset:
    """Put one member over its valid times. Scalars become attributes, since cdo warns of them."""
    (init,), leads = times.as_index(run["init"].values), run.indexes["lead"]
    attrs = {"forecast_reference_time": times.label(init), "realization": run["member"].item()}
    levels = {axis[0] for array in run.values() if (axis := coordinates.pressure_axis(array))}
    fields = {}
    for name, array in run.items():
        fields[name] = array = array.copy(deep=False)
        if "cell_methods" in array.attrs:
            array.attrs["cell_methods"] = array.attrs["cell_methods"].replace("lead:", "time:")
    run = run.assign(fields)
    scalars = [name for name in run.coords if run[name].ndim == 0 and name not in levels]
    valid = times.as_index([init + lead for lead in leads.to_pytimedelta()])
    run = run.drop_vars([*scalars, "lead"]).rename_dims(lead="time")
    run = run.assign_coords(time=("time", valid, {"standard_name": "time", "axis": "T"}))
    return cf.for_file(run.assign_attrs(attrs))


_WEATHERBENCH_DIMS = ("", "time", "prediction_timedelta", "level", "latitude", "longitude")


def to_climpred(forecast: xr.Dataset) -> xr.Dataset:
    """Give the leads as numbers with units, as climpred needs."""
    # climpred makes its own valid_time.
    forecast = Forecast.of(forecast).over_init_and_lead().ds.drop_vars("valid_time")
    minutes = forecast["lead"].values // np.timedelta64(1, "m")
    lead, units = (minutes, "minutes") if (minutes % 60).any() else (minutes // 60, "hours")
    attrs = {"units": units, "standard_name": "forecast_period"}
    return forecast.assign_coords(lead=("lead", lead, attrs))


def to_weatherbench(forecast: xr.Dataset, member_dim: str = "realization") -> xr.Dataset:
    """Convert to WeatherBench 2's names, units and order of dimensions."""
    if not isinstance(member_dim, str) or member_dim in _WEATHERBENCH_DIMS:
        raise InputError(f"member_dim must be a free name, such as 'number', not {member_dim!r}.")
    recognised = Forecast.of(forecast).over_init_and_lead()
    forecast = recognised.ds
    if any(post_processing.is_anomaly(array.attrs) for array in forecast.values()):
        raise InputError("WeatherBench 2 would take anomalies for the fields. Convert those.")
    if STATION in forecast.dims:
        raise InputError("WeatherBench 2's layout is for grids, and this forecast is at stations.")
    layout = Layout.infer(recognised, recognised.precipitation_period)
    packed = layout.pack(forecast, keep=("init", "lead"))
    plain = Layout.plain(layout.channels, layout.grid, layout.step)
    names = {"member": member_dim, "init": "time", "lead": "prediction_timedelta"}
    dims = [names[str(dim)] for dim in packed.dims[:-3]]
    coords = {new: forecast[old].values for old, new in names.items() if new in dims}
    groups = plain.groups("stack")
    ds = plain.unpack(packed.data, groups, dims, coords)
    for group in groups:  # a daily maximum must still say that it is one
        attrs = layout.fields[next(at for at in group.positions if at is not None)].attrs
        ds[group.name].attrs |= post_processing.history(attrs)
    if "level" in ds.coords and (ds["level"] % 1 == 0).all():
        ds = ds.assign_coords(level=ds["level"].astype(int))
    return ds.transpose("time", ..., "longitude", "latitude").assign_attrs(forecast.attrs)
