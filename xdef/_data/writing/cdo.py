"""Writes a forecast as cdo takes an ensemble: a netCDF file for each member, with time first."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from xdef._core.errors import ExistsError, InputError, listing
from xdef._core.progress import progress_bar
from xdef._core.resources import require_disk
from xdef._data.recognition import axes, times
from xdef._data.writing import cf, exports, targets

_OURS = re.compile(r"\d{4}-\d\d-\d\dT\d{4}_member\d+\.nc")


def export(
    forecast: xr.Dataset, folder: Path, overwrite: bool, progress: bool | None
) -> list[Path]:
    if targets.format_named(folder) != "zarr" or folder.is_file():
        raise InputError(f"cdo takes a file for each member, so name a folder, not {folder}.")
    forecast = exports.over_all_axes(forecast)
    # A glob over the folder would mix an earlier forecast's members with these.
    earlier = sorted(path for path in folder.glob("*.nc") if _OURS.fullmatch(path.name))
    if earlier and not overwrite:
        raise ExistsError(
            f"{folder} holds {listing((path.name for path in earlier), 2)}. "
            "Choose another folder, or use overwrite."
        )
    require_disk(folder, forecast.nbytes, "Select fewer variables, members or leads.")
    forecast, written = exports.loaded_if_small(forecast), []
    inits, members = times.as_index(forecast["init"].values), forecast["member"].values.tolist()
    width = max(3, len(str(max(members))))
    with progress_bar(progress, len(inits) * len(members), "export", "file") as bar:
        for init, member in np.ndindex(len(inits), len(members)):
            start = times.label(inits[init]).replace(":", "")
            path = folder / f"{start}_member{members[member]:0{width}}.nc"
            cf.write_netcdf(_over_time(forecast.isel(init=init, member=member)), path, ["time"])
            written.append(path)
            bar.update()
    for path in set(earlier) - set(written):
        path.unlink()
    return written


def _over_time(run: xr.Dataset) -> xr.Dataset:
    """One member over its valid times. cdo warns of scalar coordinates, so they are attributes."""
    (init,), leads = times.as_index(run["init"].values), run.indexes["lead"]
    attrs = {"forecast_reference_time": times.label(init), "realization": run["member"].item()}
    levels = {axis[0] for array in run.values() if (axis := axes.pressure_axis(array))}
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
