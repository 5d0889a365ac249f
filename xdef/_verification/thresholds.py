"""Events such as "rain above 5 mm": what ``above=`` and ``below=`` mean for a forecast.

Scores, probabilities and figures all read a threshold in the same three steps:

1. An `Event` is the argument as the user gave it, with its side.
2. `EventThresholds` fits it to one forecast: each variable gets its thresholds in its own units,
   on its own levels and at the points that are scored.
3. A `Threshold` is that of one variable at some valid times, and is compared with the values.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, fields, units
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import Forecast
from xdef._conventions.places import Space
from xdef._core.errors import InputError, listing
from xdef._packing.regrid import on_points
from xdef._verification.climatology import CYCLES, at_dates

Side = Literal["above", "below"]
ThresholdValues = float | Sequence[float] | np.ndarray | xr.DataArray
Thresholds = ThresholdValues | Mapping[Hashable, ThresholdValues] | None

_TIME_DIMS = {"init", "lead", "time", *CYCLES}


@dataclass(frozen=True)
class Threshold:
    """One variable's threshold. The event is a value strictly above it, or strictly below it."""

    values: xr.DataArray  # several thresholds lie along the dimension "threshold"
    side: Side

    def is_passed_by(self, values: xr.DataArray) -> xr.DataArray:
        """Return whether each value is an event."""
        threshold = self._in_precision_of(values)
        return values > threshold if self.side == "above" else values < threshold

    def probability(self, members: xr.DataArray, member_dim: str = "member") -> xr.DataArray:
        """Return the share of the members that forecast the event, or NaN if one is missing."""
        known = members.notnull().all(member_dim) & self.values.notnull()
        return self.is_passed_by(members).mean(member_dim).where(known)

    def censor(self, values: xr.DataArray) -> xr.DataArray:
        """Replace the values that are not events with the threshold."""
        limit = np.maximum if self.side == "above" else np.minimum
        return xr.apply_ufunc(limit, values, self._in_precision_of(values), dask="allowed")

    def _in_precision_of(self, values: xr.DataArray) -> xr.DataArray:
        # 0.1 in float32 is greater than 0.1 in float64, and would count as above it.
        return self.values.astype(values.dtype if values.dtype.kind == "f" else float)


@dataclass(frozen=True)
class EventThresholds:
    """An event's thresholds for each variable of one forecast that it applies to."""

    by_variable: dict[Hashable, xr.DataArray]
    side: Side
    coords: dict[Hashable, xr.Variable]  # the coordinate "threshold", if there are several
    description: str  # as in "above 0.005"

    def at_times(self, name: Hashable, forecast: xr.Dataset) -> Threshold:
        """Return one variable's threshold at the valid times of a selection of the forecast.

        It has no coordinates, and is NaN for a variable that the event does not apply to.
        """
        threshold = self.by_variable.get(name, xr.DataArray(np.nan)).to_dataset(name="values")
        valid_time = forecast["valid_time"].variable
        threshold = at_dates(threshold, valid_time, "threshold")
        labels = {dim: forecast[dim].variable for dim in ("init", "lead") if dim in forecast.coords}
        for dim, label in {"time": valid_time, **labels}.items():
            if dim not in threshold.indexes:
                continue
            positions = threshold.indexes[dim].get_indexer(label.values.ravel())
            if (positions < 0).any():
                raise InputError(f"The threshold lacks a {dim} that the forecast has.")
            indexer = xr.Variable(label.dims, positions.reshape(label.shape))
            threshold = threshold.drop_vars([dim]).isel({dim: indexer})
        (array,) = threshold.values()
        return Threshold(xr.DataArray(array.data, dims=array.dims), self.side)


@dataclass(frozen=True)
class Event:
    """The argument ``above=`` or ``below=``, before it meets a forecast."""

    side: Side
    thresholds: Thresholds

    @classmethod
    def parse(cls, above: Thresholds, below: Thresholds) -> "Event":
        """Take the one of the two arguments that was given."""
        if (above is None) == (below is None):
            raise InputError("An event needs a threshold, as either above= or below=.")
        return cls("below", below) if above is None else cls("above", above)

    @property
    def keyword(self) -> dict[str, Any]:
        """The keyword argument that passes this event to another call."""
        return {self.side: self.thresholds}

    def for_forecast(self, forecast: Forecast, origin: Space | None = None) -> EventThresholds:
        """Fit the thresholds to a forecast's variables, units, levels and points.

        ``origin`` is the forecast's own grid, if it has been regridded or interpolated since.
        """
        space = forecast.space
        by_variable = {
            name: on_points(array, self.side, origin or space, space)
            for name, array in self._by_variable(forecast).items()
        }
        by_variable = {
            name: _with_threshold_dim(array, forecast.ds[name], self.side)
            for name, array in by_variable.items()
        }
        coords = _threshold_coordinate(list(by_variable.values()))
        return EventThresholds(by_variable, self.side, coords, self._description())

    def single_value(self, forecast: Forecast) -> float | None:
        """Return the threshold of a one-field forecast in its units, or None if it is no scalar."""
        (array,) = self._by_variable(forecast).values()
        return None if array.ndim else float(array)

    def _by_variable(self, forecast: Forecast) -> dict[Hashable, xr.DataArray]:
        """Return the thresholds of each variable, in its units and on its levels."""
        variables = forecast.variables
        requested: Mapping[Hashable, object] = dict.fromkeys(variables, self.thresholds)
        if isinstance(self.thresholds, Mapping):
            every_field = [field for levels in variables.values() for field in levels]
            requested = {
                field.name: values
                for name, values in self.thresholds.items()
                if name in variables or not isinstance(self.thresholds, xr.Dataset)
                for field in fields.choose(every_field, [str(name)])
            }
        by_variable = {}
        for name, values in requested.items():
            array = _in_units_of(_as_array(values, self.side), variables[name][0])
            if array is not None:
                array = _on_levels_of(array, variables[name], forecast.ds[name])
            if array is not None:
                by_variable[name] = array
        if not by_variable:
            raise InputError(
                f"{self.side} has the units and levels of no variable: {listing(variables)}."
            )
        return by_variable

    def _description(self) -> str:
        stated = self.thresholds
        entries = stated.values() if isinstance(stated, Mapping) else [stated]
        first, *others = (_as_array(each, self.side) for each in entries)
        if first.ndim or not all(first.equals(each) for each in others):
            return f"{self.side} the threshold"
        return f"{self.side} {float(first):g}"


def _as_array(values: object, side: Side) -> xr.DataArray:
    """Turn a number or a list of numbers into a DataArray, and refuse what is neither."""
    if isinstance(values, xr.DataArray) and values.dtype.kind in "iuf":
        return values
    array = np.asarray(values)
    if array.ndim > 1 or not array.size or array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise InputError(f"{side} must be a number, several or a DataArray, not {values!r:.60}.")
    return xr.DataArray(array, {"threshold": array} if array.ndim else None)


def _in_units_of(threshold: xr.DataArray, field: Field) -> xr.DataArray | None:
    """Convert a threshold to a field's units. Return None if it is of another quantity."""
    stated = str(threshold.attrs.get("units", ""))
    if stated in ("degrees_north", "degrees_east"):  # left by arithmetic on a coordinate
        return threshold
    try:
        scale, offset = units.conversion("", stated, field.units)
    except InputError:
        return None
    return threshold if (scale, offset) == (1, 0) else threshold * scale + offset


def _on_levels_of(
    threshold: xr.DataArray, levels: list[Field], variable: xr.DataArray
) -> xr.DataArray | None:
    """Put a threshold on a variable's levels, with NaN where it has none.

    Return None if it has none of them.
    """
    pressure = coordinates.pressure_axis(threshold)
    if pressure is None or pressure[0] not in threshold.dims:
        return threshold
    dim, threshold_hpa = pressure
    axis = coordinates.pressure_axis(variable)
    hpa = [field.channel.level or (axis[1][0] if axis else np.nan) for field in levels]
    if not np.isin(hpa, threshold_hpa).any():
        return None
    selected = threshold.assign_coords({dim: threshold_hpa}).reindex({dim: hpa}).drop_vars([dim])
    if levels[0].level_index is None:
        return selected.squeeze([dim])
    return selected.rename({dim: levels[0].level_name})


def _with_threshold_dim(
    threshold: xr.DataArray, variable: xr.DataArray, side: Side
) -> xr.DataArray:
    """Rename the dimension that the forecast lacks, such as ``quantile``, to ``threshold``."""
    extra = [
        dim for dim in threshold.dims if dim not in _TIME_DIMS | set(variable.dims) - {"member"}
    ]
    if len(extra) > 1 or "member" in extra:
        raise InputError(
            f"{side} varies along {listing(extra)}. One dimension may list thresholds."
        )
    return threshold.rename({dim: "threshold" for dim in extra if dim != "threshold"})


def _threshold_coordinate(thresholds: list[xr.DataArray]) -> dict[Hashable, xr.Variable]:
    """Label several thresholds as the user did, or by position if the variables' labels differ."""
    labels = [each["threshold"].variable for each in thresholds if "threshold" in each.dims]
    if len({each.size for each in labels}) > 1:
        raise InputError("Give each variable as many thresholds as the others.")
    if not labels:
        return {}
    alike = all(labels[0].equals(each) for each in labels)
    return {"threshold": labels[0] if alike else xr.Variable("threshold", range(labels[0].size))}
