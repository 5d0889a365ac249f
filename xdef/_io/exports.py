"""Converts any forecast to the layouts that other tools take: cdo, climpred and WeatherBench 2.

cdo has no dimension for members and needs time first, so it gets a netCDF file for each initial
time and member. The other two get a Dataset. GRIB is written by `grib_export`, which shares the
first functions here.
"""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from xdef._conventions import intervals, post_processing, times
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import Forecast
from xdef._conventions.intervals import Basis, Intervals
from xdef._conventions.places import STATION
from xdef._conventions.time_coordinates import as_timedelta, later
from xdef._conventions.variables import PRECIPITATION
from xdef._core.errors import ExistsError, InputError, listing, warn
from xdef._core.options import progress_bar
from xdef._core.resources import require_disk
from xdef._io import cf, stores
from xdef._packing.layout import Layout

SELECT_LESS = "Select fewer variables, members or leads."

_LOADED_BYTES = 2**28
_CDO_FILE_NAME = re.compile(r"\d{4}-\d\d-\d\dT\d{4}_(member\d+|deterministic)\.nc")
_WEATHERBENCH_DIMS = ("time", "prediction_timedelta", "level", "latitude", "longitude")


def over_all_axes(data: xr.Dataset | Forecast, numbered: bool = False) -> Forecast:
    """Put a forecast over ``(init, [member,] lead, ...)``, with a distinct label for each member.

    Args:
        data: Any forecast that `score` takes.
        numbered: Whether the format needs whole numbers from 0 up as the members' labels.
    """
    forecast = Forecast.of(data)
    forecast = forecast.with_data(cf.without_bounds(forecast.ds)).over_init_and_lead()
    ds = forecast.ds.copy()
    ds.attrs.pop(stores.REQUEST, None)  # or an export would pass for the result of a rollout
    for dim in ("init", "lead"):
        if not ds.indexes[dim].is_unique:
            raise InputError(
                f"The forecast holds the same {dim} twice. Drop one of the two, or join two "
                "ensembles with xdef.pool."
            )
    if "member" in ds.coords and "member" not in ds.dims:
        ds = ds.expand_dims("member")
    if "member" in ds.dims:
        ds = ds if "member" in ds.coords else ds.assign_coords(member=ds["member"].values)
        ds = _with_numbered_members(ds) if numbered else ds
    dims = ("init", "member", "lead", ..., *forecast.space.dims)
    return forecast.with_data(ds.transpose(*dims, missing_dims="ignore"))


def _with_numbered_members(ds: xr.Dataset) -> xr.Dataset:
    """Replace the members' labels by numbers from 0, unless they are whole numbers already."""
    labels = ds["member"].values.tolist()
    if all(isinstance(n, int | float) and n % 1 == 0 and 0 <= n < 2**31 for n in labels):
        return ds
    warn(
        f"The members are labelled {listing(labels)}, and the format needs whole numbers, so "
        "they are numbered from 0 in that order."
    )
    levels = [name for name in ds.indexes["member"].names if name]  # those of a stacked index
    return ds.drop_vars({"member", *levels}).assign_coords(member=np.arange(len(labels)))


def member_numbers(ds: xr.Dataset) -> list[int]:
    """Return the numbers of the members, which are none for a deterministic forecast."""
    return ds["member"].values.astype(int).tolist() if "member" in ds.dims else []


def loaded_if_small(forecast: Forecast) -> Forecast:
    """Compute a small forecast at once. Each read of one lazy member would rerun them all."""
    is_small = forecast.ds.nbytes <= _LOADED_BYTES
    return forecast.with_data(forecast.ds.compute()) if is_small else forecast


def export_cdo(ds: xr.Dataset, folder: Path, overwrite: bool, progress: bool | None) -> list[Path]:
    """Write a netCDF file for each initial time and member, and return their paths."""
    if stores.format_named(folder) != "zarr" or folder.is_file():
        raise InputError(f"cdo takes a file for each member, so name a folder, not {folder}.")
    forecast = over_all_axes(ds, numbered=True)
    # A glob over the folder would mix an earlier forecast's members with these.
    earlier = sorted(path for path in folder.glob("*.nc") if _CDO_FILE_NAME.fullmatch(path.name))
    if earlier and not overwrite:
        raise ExistsError(
            f"{folder} holds {listing((path.name for path in earlier), 2)}. "
            "Choose another folder, or use overwrite."
        )
    require_disk(folder, forecast.ds.nbytes, SELECT_LESS)
    forecast = loaded_if_small(forecast)
    numbers = member_numbers(forecast.ds)
    width = max(3, len(str(max(numbers, default=0))))
    names = [f"member{number:0{width}}" for number in numbers] or ["deterministic"]
    inits, written = times.as_index(forecast.ds["init"].values), []
    with progress_bar(progress, len(inits) * len(names), "export", "file") as bar:
        for init, member in np.ndindex(len(inits), len(names)):
            run = forecast.ds.isel(init=init, member=member, missing_dims="ignore")
            path = folder / f"{times.label(inits[init]).replace(':', '')}_{names[member]}.nc"
            cf.write_netcdf(_over_valid_times(forecast.with_data(run)), path, ["time"])
            written.append(path)
            bar.update()
    for path in set(earlier) - set(written):
        path.unlink()
    return written


def _over_valid_times(forecast: Forecast) -> xr.Dataset:
    """Put one run over its valid times. Scalars become attributes, since cdo warns of them."""
    run = forecast.ds.copy().drop_encoding()
    init, valid = run["init"].variable, run["valid_time"].values
    kept = {field.level_name for field in forecast.fields}
    kept |= {name for array in run.values() for name in intervals.interval_coordinates(array)}
    scalars = [name for name in run.coords if not run[name].ndim and name not in kept]
    labels = {name: run[name].item() for name in scalars if run[name].dtype.kind in "iufUO"}
    attrs = {name: label for name, label in labels.items() if isinstance(label, int | float | str)}
    if "member" in attrs:
        attrs["realization"] = int(attrs.pop("member"))
    attrs["forecast_reference_time"] = times.label(times.as_index(init.values)[0])
    run = run.drop_vars([*scalars, "lead", "valid_time"]).rename_dims(lead="time")
    run = run.assign_coords(time=("time", valid, {"standard_name": "time", "axis": "T"}))
    for variable in run.variables.values():
        if "cell_methods" in variable.attrs:
            variable.attrs["cell_methods"] = variable.attrs["cell_methods"].replace(
                "lead:", "time:"
            )
    for name in {field.level_name for field in forecast.fields} - {None}:
        run.variables[name].attrs["axis"] = "Z"  # without it, cdo ignores a scalar level
    windows = [post_processing.windows_of(field.attrs) for field in forecast.fields]
    if all(windows) and len(hours := {steps[-1].hours for steps in windows}) == 1:
        edges = later(run["time"].variable, as_timedelta(xr.Variable("bounds", [-hours.pop(), 0])))
        run = run.assign_coords(time_bounds=edges)
        run.variables["time"].encoding["bounds"] = "time_bounds"
    return cf.with_metadata(forecast.with_data(run.assign_attrs(attrs)))


def to_climpred(ds: xr.Dataset) -> xr.Dataset:
    """Give the leads as numbers with units, as climpred needs."""
    ds = _with_own_members(over_all_axes(ds).ds, ds)
    ds = ds.drop_vars("valid_time")  # climpred makes its own valid_time
    minutes = ds["lead"].values // np.timedelta64(1, "m")
    lead, units = (minutes, "minutes") if (minutes % 60).any() else (minutes // 60, "hours")
    attrs = {"units": units, "standard_name": "forecast_period"}
    return ds.assign_coords(lead=("lead", lead, attrs))


def _with_own_members(ds: xr.Dataset, original: xr.Dataset) -> xr.Dataset:
    """Keep a member that the user selected as a scalar, since these layouts allow that."""
    is_scalar = "member" in original.coords and not original["member"].ndim
    return ds.squeeze("member") if is_scalar and ds.sizes["member"] == 1 else ds


def to_weatherbench(ds: xr.Dataset, member_dim: str = "realization") -> xr.Dataset:
    """Convert to WeatherBench 2's names, units and order of dimensions."""
    if not isinstance(member_dim, str) or member_dim in ("", *_WEATHERBENCH_DIMS):
        raise InputError(f"member_dim must be a free name, such as 'number', not {member_dim!r}.")
    forecast = over_all_axes(ds)
    forecast = forecast.with_data(ds := _with_own_members(forecast.ds, ds))
    if any(post_processing.is_anomaly(array.attrs) for array in ds.values()):
        raise InputError("WeatherBench 2 would take anomalies for the fields. Convert those.")
    if STATION in ds.dims:
        raise InputError("WeatherBench 2's layout is for grids, and this forecast is at stations.")
    # A layout holds precipitation once, and WeatherBench 2 has it over both 6 and 24 hours.
    totals = [field.name for field in forecast.fields if field.channel.variable == PRECIPITATION]
    selections = [[name for name in ds if name not in totals[1:]], *([n] for n in totals[1:])]
    parts = [_in_weatherbench_names(forecast.only(names), member_dim) for names in selections]
    result = xr.merge(parts, join="exact", compat="override")
    if "level" in result.coords and (result["level"] % 1 == 0).all():
        result = result.assign_coords(level=result["level"].astype(int))
    result.attrs = dict(ds.attrs)
    return result.transpose("time", ..., "longitude", "latitude")


def _in_weatherbench_names(forecast: Forecast, member_dim: str) -> xr.Dataset:
    ds, layout = forecast.ds, Layout.infer(forecast, forecast.precipitation_period)
    packed = layout.pack(ds, keep=("init", "lead"))
    plain = Layout.plain(layout.channels, layout.grid, layout.step)
    renames = {"member": member_dim, "init": "time", "lead": "prediction_timedelta"}
    dims = [renames[str(dim)] for dim in packed.dims[:-3]]
    coords = {new: ds[old].values for old, new in renames.items() if new in dims}
    groups = plain.groups("stack")
    result = plain.unpack(packed.data, groups, dims, coords)
    for group in groups:
        field = layout.fields[next(at for at in group.positions if at is not None)]
        result[group.name] = _with_statistic(result[group.name], field, ds[field.name], renames)
    return result


def _with_statistic(
    array: xr.DataArray, field: Field, source: xr.DataArray, renames: dict[str, str]
) -> xr.DataArray:
    """Carry over what ``source`` says of its intervals, so that a maximum remains a maximum."""
    array = array.assign_attrs(post_processing.history(field.attrs))
    if field.method == "point" or intervals.PERIOD in array.attrs:
        return array
    if intervals.cell_method(array.attrs) is None and field.method != "other":
        methods = f"time: {field.method} {array.attrs.get('cell_methods', '')}"
        array = array.assign_attrs(cell_methods=methods.strip())
    stated = intervals.read(source)
    if (stated.basis == Basis.UNSTATED).any():
        return array
    if field.period and stated.hours.notnull().all() and not stated.after.values.any():
        return array.assign_attrs(intervals.with_period(array.attrs, field.period))
    parts = [xr.Variable([renames[str(dim)] for dim in p.dims], p.values) for p in stated.parts]
    return intervals.write_intervals(array, Intervals(*parts))
