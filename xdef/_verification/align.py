"""Puts the truth, or a climatology, into a forecast's own layout."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xdef._core.errors import InputError, listing
from xdef._data.packing import checks
from xdef._data.packing.layout import Layout
from xdef._data.reading.sources import open_dataset, reading
from xdef._data.recognition import axes, fields, precipitation, times
from xdef._data.recognition.tidy import tidy, time_index


def require_forecast(forecast: xr.Dataset) -> None:
    if "valid_time" not in forecast.coords:
        raise InputError("This Dataset has no valid_time, so it is not a forecast from rollout.")


def forecast_layout(forecast: xr.Dataset) -> Layout:
    require_forecast(forecast)
    stated = [array.attrs.get(precipitation.PERIOD_ATTRIBUTE) for array in forecast.values()]
    period = times.duration(next(filter(None, stated), "6h"), precipitation.PERIOD_ATTRIBUTE)
    return Layout.infer(forecast, period)


def align(forecast: xr.Dataset, truth: Any, role: str = "truth") -> xr.Dataset:
    """Lazy where ``truth`` is."""
    truth, layout = tidy(_over_time(open_dataset(truth))), forecast_layout(forecast)
    index, valid = time_index(truth), forecast["valid_time"]
    wanted = times.as_index(valid.values.ravel())
    # Only those years, which spares labelling decades of hours.
    near = index[np.isin(index.year, np.unique(wanted.year))]
    by_label = {label: position for position, label in enumerate(times.labels(near))}
    found = np.array([by_label.get(label, -1) for label in times.labels(wanted)])
    if (found < 0).all():
        raise InputError(
            f"The {role} has {times.extent(index)}, and none of the forecast's valid times, "
            f"{times.extent(wanted)}."
        )
    needed = np.unique(found[found >= 0])
    source, present = _truth_layout(forecast, layout, truth, role)
    packed = source.pack(truth, near[needed])
    if packed.sizes.get("member", 1) > 1:
        raise InputError(f"The {role} is an ensemble. Select one member of it first.")
    states = packed.isel(member=0, missing_dims="ignore").data
    with reading(f"the {role}"):
        checks.require_plausible(np.asarray(states[:1]), source, f"the {role}")

    rows = np.searchsorted(needed, found.clip(min=needed[0]))
    columns = np.searchsorted(present, range(len(layout.channels))).clip(max=len(present) - 1)
    observed = np.outer(found >= 0, np.isin(range(len(layout.channels)), present))
    blanks = np.where(observed, 1, np.nan).astype("float32")
    states = states[rows][:, columns] * blanks[..., None, None]
    states = states.reshape(*valid.shape, *states.shape[1:])
    aligned = layout.unpack(states, layout.groups(), list(map(str, valid.dims)))
    coords = {
        name: coord.variable
        for name, coord in forecast.coords.items()
        if set(coord.dims) <= set(aligned.dims)
    }
    coords.pop("member", None)
    ordered = {
        name: array.variable.transpose(*forecast[name].dims, missing_dims="ignore")
        for name, array in aligned.items()
    }
    return xr.Dataset(ordered, coords)


def _over_time(truth: xr.Dataset) -> xr.Dataset:
    """A truth that `align` gave for several initial times, back on one axis."""
    if "valid_time" not in truth.coords or set(truth["valid_time"].dims) != {"init", "lead"}:
        return truth
    return truth.stack(time=["init", "lead"], create_index=False).drop_vars(["init", "lead"])


def _truth_layout(
    forecast: xr.Dataset, layout: Layout, truth: xr.Dataset, role: str
) -> tuple[Layout, list[int]]:
    """The truth's layout of those channels that it has, and their positions in the forecast's."""
    held = fields.recognise(truth, axes.Horizontal.find(truth))
    channels = list(layout.channels)
    for position, (channel, field) in enumerate(zip(layout.channels, layout.fields, strict=True)):
        # An unknown variable, of which the user selected one level.
        pressure = axes.pressure_axis(forecast[field.name])
        if pressure and channel.level is None and fields.lacking(held, [channel]):
            channels[position] = replace(channel, level=float(pressure[1][0]))
    absent = fields.lacking(held, channels)
    present = [position for position, channel in enumerate(channels) if channel not in absent]
    names = {field.name for field in layout.fields}
    if unseen := names - {layout.fields[position].name for position in present}:
        raise InputError(
            f"The {role} lacks {listing(sorted(map(str, unseen)))}. It has "
            f"{listing(field.channel.name for field in held)}. Select the variables that both have."
        )
    shared = [channels[position] for position in present]
    return Layout.match(truth, shared, layout.grid, layout.step, role), present


def align_climatology(forecast: xr.Dataset, climatology: Any) -> xr.Dataset:
    """A climatology over ``hour``, ``dayofyear`` or ``month``, over time, or a constant one."""
    climatology = open_dataset(climatology)
    if "time" in climatology.dims:
        return align(forecast, climatology, "climatology")
    wanted = times.as_index(forecast["valid_time"].values.ravel())
    valid = xr.DataArray(wanted.unique(), dims="time")
    cycles = [dim for dim in ("hour", "dayofyear", "month") if dim in climatology.dims]
    climatology = climatology.drop_vars(["time", "valid_time"], errors="ignore")
    if cycles:
        picks = {dim: getattr(valid.dt, dim).variable for dim in cycles}
        climatology = climatology.sel(picks, method="nearest")
    else:
        climatology = climatology.expand_dims(time=len(valid))
    return align(forecast, climatology.assign_coords(time=valid.values), "climatology")
