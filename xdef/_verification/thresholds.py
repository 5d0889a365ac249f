"""The thresholds of an event, as the user gives them, for each variable and valid time."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, fields, units
from xdef._conventions.fields import Field
from xdef._conventions.forecast_variables import forecast_fields
from xdef._conventions.places import Space, space_of
from xdef._core.errors import InputError, listing
from xdef._packing.regrid import placed
from xdef._verification.climatology import CYCLES, at_dates
from xdef._verification.statistics import Event

Threshold = float | Sequence[float] | np.ndarray | xr.DataArray
Thresholds = Threshold | Mapping[Hashable, Threshold] | None

_TIMES = {"init", "lead", "time", *CYCLES}


@dataclass(frozen=True)
class Events:
    """One for each variable that has a threshold. Several thresholds lie along ``threshold``."""

    thresholds: dict[Hashable, xr.DataArray]
    above: bool
    coords: dict[Hashable, xr.Variable]  # the labels of several thresholds
    attrs: dict[str, str]

    @classmethod
    def of(
        cls, above: Thresholds, below: Thresholds, forecast: xr.Dataset, origin: Space | None = None
    ) -> "Events":
        """``origin`` is the forecast's own grid, if it has been moved from there."""
        if (above is None) == (below is None):
            raise InputError("An event needs a threshold, as either above= or below=.")
        side, given = ("below", below) if above is None else ("above", above)
        held, space = forecast_fields(forecast), space_of(forecast)
        by_name: Mapping[Hashable, object] = dict.fromkeys(held, given)
        if isinstance(given, Mapping):
            every = [field for own in held.values() for field in own]
            names = [name for name in given if name in held or not isinstance(given, xr.Dataset)]
            by_name = {f.name: given[n] for n in names for f in fields.choose(every, [str(n)])}
        arrays = {name: _as_array(each, side) for name, each in by_name.items()}
        thresholds = {}
        for name, array in arrays.items():
            fitted = _in_units_of(array, held[name][0])
            fitted = None if fitted is None else _on_levels_of(fitted, held[name], forecast[name])
            if fitted is not None:
                fitted = placed(fitted, side, origin or space, space)
                thresholds[name] = _with_threshold_dim(fitted, forecast[name], side)
        if not thresholds:
            raise InputError(f"{side} has the units and levels of no variable: {listing(held)}.")
        first = next(iter(arrays.values()))
        same = not first.ndim and all(first.equals(each) for each in arrays.values())
        attrs = {"event": f"{side} {float(first):g}" if same else f"{side} the threshold"}
        return cls(thresholds, side == "above", _labels(list(thresholds.values())), attrs)

    def event(self, name: Hashable, cases: xr.Dataset) -> Event:
        """For one variable at the times of ``cases``, with no coordinates."""
        threshold = self.thresholds.get(name, xr.DataArray(np.nan)).to_dataset(name="values")
        valid = cases["valid_time"].variable
        threshold = at_dates(threshold, valid, "threshold")
        labels = {
            "time": valid,
            **{d: cases[d].variable for d in ("init", "lead") if d in cases.coords},
        }
        for dim in (dim for dim in labels if dim in threshold.indexes):
            found = threshold.indexes[dim].get_indexer(labels[dim].values.ravel())
            if (found < 0).any():
                raise InputError(f"The threshold lacks a {dim} that the forecast has.")
            picks = xr.Variable(labels[dim].dims, found.reshape(labels[dim].shape))
            threshold = threshold.drop_vars([dim]).isel({dim: picks})
        (array,) = threshold.values()
        return Event(xr.DataArray(array.data, dims=array.dims), self.above)


def _as_array(given: object, side: str) -> xr.DataArray:
    if isinstance(given, xr.DataArray) and given.dtype.kind in "iuf":
        return given
    values = np.asarray(given)
    if (
        values.ndim > 1
        or not values.size
        or values.dtype.kind not in "iuf"
        or np.isnan(values).any()
    ):
        raise InputError(f"{side} must be a number, several or a DataArray, not {given!r:.60}.")
    return xr.DataArray(values, {"threshold": values} if values.ndim else None)


def _in_units_of(threshold: xr.DataArray, field: Field) -> xr.DataArray | None:
    """None if it states the units of another quantity."""
    stated = str(threshold.attrs.get("units", ""))
    if stated in ("degrees_north", "degrees_east"):  # left by arithmetic on a coordinate
        return threshold
    try:
        scale, offset = units.conversion("", stated, field.units)
    except InputError:
        return None
    return threshold if (scale, offset) == (1, 0) else threshold * scale + offset


def _on_levels_of(
    threshold: xr.DataArray, own: list[Field], array: xr.DataArray
) -> xr.DataArray | None:
    """NaN at the levels that it lacks, and None if that is all."""
    pressure = coordinates.pressure_axis(threshold)
    if pressure is None or pressure[0] not in threshold.dims:
        return threshold
    ours = coordinates.pressure_axis(array)
    levels = [field.channel.level or (ours[1][0] if ours else np.nan) for field in own]
    if not np.isin(levels, pressure[1]).any():
        return None
    dim = pressure[0]
    picked = threshold.assign_coords({dim: pressure[1]}).reindex({dim: levels}).drop_vars([dim])
    return (
        picked.squeeze([dim])
        if own[0].level_index is None
        else picked.rename({dim: own[0].level_name})
    )


def _with_threshold_dim(threshold: xr.DataArray, array: xr.DataArray, side: str) -> xr.DataArray:
    """A dimension that the forecast lacks, such as ``quantile``, lists several thresholds."""
    own = [dim for dim in threshold.dims if dim not in _TIMES | set(array.dims) - {"member"}]
    if len(own) > 1 or "member" in own:
        raise InputError(f"{side} varies along {listing(own)}. One dimension may list thresholds.")
    return threshold.rename({dim: "threshold" for dim in own if dim != "threshold"})


def _labels(thresholds: list[xr.DataArray]) -> dict[Hashable, xr.Variable]:
    labels = [each["threshold"].variable for each in thresholds if "threshold" in each.dims]
    if len({each.size for each in labels}) > 1:
        raise InputError("Give each variable as many thresholds as the others.")
    if not labels:
        return {}
    alike = all(labels[0].equals(each) for each in labels)
    return {"threshold": labels[0] if alike else xr.Variable("threshold", range(labels[0].size))}
