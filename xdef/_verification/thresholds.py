"""Events such as "rain above 5 mm": what ``above=`` and ``below=`` mean for a forecast.

Scores, probabilities and figures all read a threshold in the same three steps:

1. An `Event` is the argument as the user gave it, with its side.
2. `EventThresholds` fits it to one forecast: each variable gets its thresholds in its own units,
   on its own levels and at the points that are scored.
3. A `Threshold` is that of one variable at some valid times, and is compared with the values.

Observations are often exactly equal to a threshold, as 5.0 mm or 0 degC are. After a conversion of
units or packing into integers they are slightly above or below it. A `Tolerance` allows for the
rounding that a variable is known to have been through. Other values are compared exactly.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import reduce
from typing import Any, Literal

import numpy as np
import xarray as xr

from xdef._conventions import coordinates, fields, intervals, post_processing, units, variables
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import DEFAULT_PERIOD, Forecast
from xdef._conventions.places import Space
from xdef._conventions.precision import packing_error
from xdef._core.errors import InputError, listing, warn
from xdef._packing.regrid import on_points
from xdef._verification.climatology import CYCLES, at_dates
from xdef._verification.matching import ReferenceReader

Side = Literal["above", "below"]
ThresholdValues = float | Sequence[float] | np.ndarray | xr.DataArray
Thresholds = ThresholdValues | Mapping[Hashable, ThresholdValues] | None

_TIME_DIMS = {"init", "lead", "time", *CYCLES}
# Lazy thresholds up to this size are loaded once, so that no quantile is computed for every block.
_LOADED_BYTES = 2**28


# The relative error of converting a threshold in float64, after which 32 degF is not quite 0 degC.
_LEAST_ERROR = 1e-12
# The relative error of a float32 value whose units were converted, or that was unpacked.
_CONVERSION_ERROR = 2 * float(np.finfo("float32").eps)
# The relative error of a total, which may be a sum of many values or a difference of larger ones.
_TOTAL_ERROR = 4e-6


@dataclass(frozen=True)
class Tolerance:
    """How far rounding may have moved a value of one variable, in the forecast's units."""

    relative: float = _LEAST_ERROR
    zero_point: float = 0.0  # 273.15 for degC, whose values may have been rounded as kelvin
    packing: float = 0.0  # the largest error of packing the values into integers

    @classmethod
    def of(cls, array: xr.DataArray, is_converted: bool = False) -> "Tolerance":
        """Find the tolerance of a variable. ``is_converted`` applies to it or to its threshold."""
        is_rounded = is_converted or "scale_factor" in array.encoding
        relative = _CONVERSION_ERROR if is_rounded else _LEAST_ERROR
        if intervals.method_of(array.name, array.attrs) == "sum":
            relative = _TOTAL_ERROR
        stated = str(array.attrs.get("units", ""))
        zero_point = (
            units.conversion("", "K", stated)[1] if units.is_convertible("K", stated) else 0
        )
        return cls(relative, abs(zero_point), packing_error(array))

    def __or__(self, other: "Tolerance") -> "Tolerance":
        """Return a tolerance that allows for the rounding of both."""
        return Tolerance(*map(max, astuple(self), astuple(other)))

    def equal_range(self, threshold: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the lowest and the highest value that count as equal to each threshold."""
        exact = threshold.astype(float)
        magnitude = abs(exact).where(np.isfinite(exact), 0) + self.zero_point
        # A threshold halfway between two packed values is equal to neither.
        margin = (self.relative * magnitude).clip(min=0.999 * self.packing)
        # Values in float64 may have been stored in float32, where 0.1 is 0.10000000149.
        single = exact.astype("float32")
        return (exact - margin).clip(max=single), (exact + margin).clip(min=single)


Tolerances = Mapping[Hashable, Tolerance]  # by the forecast's names for its variables


def reference_tolerances(reader: ReferenceReader) -> Tolerances:
    """Find the tolerances of the values that are read from the truth or from another forecast."""
    tolerances = {}
    for name, match in reader.matches.items():
        is_converted = bool((match.inputs.conversions.T != (1, 0)).any())
        stored = Tolerance.of(reader.reference.ds[match.inputs.fields[0].name], is_converted)
        tolerances[name] = Tolerance(stored.relative, packing=reader.packing_error(name))
    return tolerances


@dataclass(frozen=True)
class Threshold:
    """One variable's threshold. The event is a value strictly above it, or strictly below it."""

    values: xr.DataArray  # several thresholds lie along the dimension "threshold"
    side: Side
    tolerance: Tolerance

    def is_passed_by(self, values: xr.DataArray) -> xr.DataArray:
        """Return whether each value is an event."""
        if self.values.dtype == "float32":  # its 0.1 stands for the 0.1 of float64 too
            values = values.astype("float32", copy=False)
        lowest, highest = self.tolerance.equal_range(self.values)
        if self.side == "above":
            return values > _in_precision_of(values, highest)
        return values < _in_precision_of(values, lowest)

    def probability(self, members: xr.DataArray, member_dim: str = "member") -> xr.DataArray:
        """Return the share of the members that forecast the event, or NaN if one is missing."""
        known = members.notnull().all(member_dim) & self.values.notnull()
        return self.is_passed_by(members).mean(member_dim).where(known)

    def censor(self, values: xr.DataArray) -> xr.DataArray:
        """Replace the values that are not events with the threshold."""
        limit = np.maximum if self.side == "above" else np.minimum
        return xr.apply_ufunc(limit, values, _in_precision_of(values, self.values), dask="allowed")

    def for_values_with(self, tolerance: Tolerance) -> "Threshold":
        """Return the threshold for values that were stored in another way, such as the truth's."""
        return replace(self, tolerance=replace(self.tolerance, packing=0.0) | tolerance)

    def compute(self) -> "Threshold":
        """Load a lazy threshold."""
        return replace(self, values=self.values.compute())


def _in_precision_of(values: xr.DataArray, threshold: xr.DataArray) -> xr.DataArray:
    """Cast the threshold, so that a float32 ensemble is not copied to float64 to meet it."""
    return threshold.astype(values.dtype if values.dtype.kind == "f" else float)


@dataclass(frozen=True)
class EventThresholds:
    """An event's thresholds for each variable of one forecast that it applies to."""

    by_variable: dict[Hashable, xr.DataArray]
    tolerances: dict[Hashable, Tolerance]
    side: Side
    coords: dict[Hashable, xr.Variable]  # the coordinate "threshold", if there are several
    description: str  # as in "above 0.005"
    unitless_fields: frozenset[Hashable]  # the variables whose threshold is a field with no units

    def require_increasing(self) -> None:
        """Refuse thresholds that do not divide the values into ordered categories.

        Fields of thresholds may be equal in places, as the terciles of rain in a desert are.
        """
        labels = self.coords["threshold"].values if self.coords else np.array([])
        if len(np.unique(labels)) < len(labels):
            raise InputError(
                f"{self.side} repeats a threshold: {listing(labels)}. A ranked probability score "
                "needs distinct thresholds in increasing order."
            )
        for name, array in self.by_variable.items():
            if "threshold" not in array.dims:
                continue
            lower, upper = array.isel(threshold=slice(-1)), array.isel(threshold=slice(1, None))
            if (upper < self.tolerances[name].equal_range(lower)[0]).any():
                raise InputError(
                    f"The thresholds of {name} are out of order. A ranked probability score needs "
                    "them in increasing order at every point, with above= as with below=."
                )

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
        tolerance = self.tolerances.get(name, Tolerance())
        return Threshold(xr.DataArray(array.data, dims=array.dims), self.side, tolerance)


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
        entries, space = self._entries(forecast), forecast.space
        by_variable, labels = {}, []
        for name, parts in self._convert(entries, forecast).items():
            placed = (on_points(part, self.side, origin or space, space) for part in parts)
            parts = [_with_threshold_dim(part, forecast.ds[name], self.side) for part in placed]
            labels += [part["threshold"].variable for part in parts if "threshold" in part.dims]
            _require_equal_lengths(labels)
            by_variable[name] = _merge_levels(parts)
        converted = {f.name for each in entries for f in each.fields if each.is_rounded_for(f)}
        tolerances = {
            name: Tolerance.of(forecast.ds[name], is_converted=name in converted)
            for name in by_variable
        }
        unitless = (each for each in entries if each.is_field and not each.units)
        return EventThresholds(
            by_variable,
            tolerances,
            self.side,
            _threshold_coordinate(labels),
            _describe(self.side, entries),
            frozenset(field.name for each in unitless for field in each.fields),
        )

    def single_value(self, forecast: Forecast) -> float | None:
        """Return the threshold of a one-field forecast in its units, or None if it is no scalar."""
        ((array,),) = self._convert(self._entries(forecast), forecast).values()
        return None if array.ndim else float(array)

    def _entries(self, forecast: Forecast) -> list["_Entry"]:
        """Pair each threshold that the user gave with the fields that it is meant for."""
        every_field = [field for levels in forecast.variables.values() for field in levels]
        if isinstance(self.thresholds, xr.Dataset) or not isinstance(self.thresholds, Mapping):
            # Only a dict singles a direction out. Beside other variables, it is skipped.
            every_field = [field for field in every_field if not field.is_direction] or every_field
        if not isinstance(self.thresholds, Mapping):
            entries = [_Entry(_as_array(self.thresholds, self.side), every_field, is_named=False)]
        else:
            entries = [
                _Entry(_as_array(self.thresholds[key], self.side), its_fields, is_named=True)
                for key, its_fields in _fields_by_key(self.thresholds, every_field).items()
            ]
        if directions := [f.name for each in entries for f in each.fields if f.is_direction]:
            raise InputError(
                f"{directions[0]} is a direction, and an angle is neither above nor below a "
                "threshold. Use the wind's speed or its components."
            )
        return entries

    def _convert(
        self, entries: list["_Entry"], forecast: Forecast
    ) -> dict[Hashable, list[xr.DataArray]]:
        """List each variable's thresholds, in its units and on its levels.

        A threshold in metres for no variable by name is more likely a depth of rain than the height
        of a geopotential. It is taken as a height only if no variable accepts it otherwise.
        """
        for as_height in (False, True):
            by_variable: dict[Hashable, list[xr.DataArray]] = {}
            for entry in entries:
                for name in dict.fromkeys(field.name for field in entry.fields):
                    if (array := entry.for_variable(forecast, name, as_height)) is not None:
                        by_variable.setdefault(name, []).append(array)
            if by_variable:
                return by_variable
        every_field = (field for levels in forecast.variables.values() for field in levels)
        raise InputError(
            f"{self.side} has the name, units and levels of no variable. The forecast has "
            f"{listing(field.channel.name for field in every_field)}."
        )


@dataclass(frozen=True)
class _Entry:
    """One entry of a dict or a Dataset of thresholds, or a threshold for all variables."""

    values: xr.DataArray
    fields: list[Field]  # the fields of the forecast that it is meant for
    is_named: bool  # whether the user chose those fields

    @property
    def units(self) -> str:
        return stated_units(self.values)

    @property
    def is_field(self) -> bool:
        """Whether it is more than a number or a list of numbers."""
        return bool(set(self.values.dims) - {"threshold"})

    def is_rounded_for(self, field: Field) -> bool:
        """Whether it is float32 in other units than a field's. Conversions of float64 are exact."""
        return self.values.dtype == "float32" and self.units not in ("", field.units)

    def for_variable(
        self, forecast: Forecast, name: Hashable, as_height: bool
    ) -> xr.DataArray | None:
        """Convert it to a variable's units and levels, or return None if it does not apply."""
        array = self._on_levels(forecast.variables[name], forecast.ds[name])
        if array is None or not self.units:
            return array
        field = _with_units(forecast, name)
        try:
            if variables.bridge(field.channel) == "gravity" and not (self.is_named or as_height):
                scale, offset = units.conversion(str(name), self.units, field.units)
            else:
                period = field.period or DEFAULT_PERIOD
                scale, offset = field.conversion(self.units, field.units, period)
        except InputError as error:
            if not self.is_named:
                return None
            raise InputError(
                f"The threshold of {name} is in {self.units!r}, which cannot be converted to that "
                f"variable's {field.units!r}."
            ) from error
        if post_processing.is_anomaly(field.attrs):
            offset = 0  # an anomaly of 2 degC is one of 2 K
        return array if (scale, offset) == (1, 0) else array.astype(float) * scale + offset

    def _on_levels(self, levels: list[Field], variable: xr.DataArray) -> xr.DataArray | None:
        """Put it on a variable's levels, with NaN at those that it is not for."""
        array, pressure = self.values, coordinates.pressure_axis(self.values)
        applies = np.array([any(field is each for each in self.fields) for field in levels])
        level_dim = None if levels[0].level_index is None else levels[0].level_name
        if pressure is not None and pressure[0] in array.dims:
            dim, axis = pressure[0], coordinates.pressure_axis(variable)
            hpa = [field.channel.level or (axis[1][0] if axis else np.nan) for field in levels]
            applies &= np.isin(hpa, pressure[1])
            array = array.assign_coords({dim: pressure[1]}).reindex({dim: hpa}).drop_vars([dim])
            array = array.squeeze([dim]) if level_dim is None else array.rename({dim: level_dim})
        elif (level := self._single_level(levels[0])) is not None:
            applies &= [field.channel.level in (None, level) for field in levels]
        elif self.is_field and applies.sum() > 1 and fields.named(levels, str(array.name)):
            warn(
                f"The threshold {array.name} states no level, and is applied to all levels of "
                f"{variable.name}. If it is for one level, name that, as in above="
                f"{{{levels[0].channel.name!r}: threshold}}. If it is for all, remove its name."
            )
        if pressure is not None:
            array = array.drop_vars([pressure[0]], errors="ignore")
        if not applies.any():
            return None
        return array if applies.all() else array.where(xr.DataArray(applies, dims=[level_dim]))

    def _single_level(self, field: Field) -> float | None:
        """Return the one level that a name such as ``t850`` or a scalar coordinate states."""
        variable, level = variables.resolve(str(self.values.name))
        if level is not None and variable is field.variable:
            # Such a name outranks a scalar coordinate, which sticks to every variable of a Dataset.
            return level
        pressure = coordinates.pressure_axis(self.values)
        return None if pressure is None else float(pressure[1][0])


def stated_units(threshold: xr.DataArray) -> str:
    """Return a threshold's units, ignoring those that arithmetic on a coordinate left on it."""
    stated = str(threshold.attrs.get("units", "")).strip()
    return "" if stated in ("degrees_north", "degrees_east") else stated


def _as_array(values: Any, side: Side) -> xr.DataArray:
    """Turn one threshold or a list of them into a DataArray that keeps their units."""
    if hasattr(values, "magnitude") and hasattr(values, "units"):  # a quantity of pint or MetPy
        return _as_array(values.magnitude, side).assign_attrs(units=str(values.units))
    if isinstance(values, xr.DataArray) and values.dtype.kind in "iuf":
        return values
    if isinstance(values, list | tuple) and any(_has_metadata(each) for each in values):
        return _stack([_as_array(each, side) for each in values], side)
    array = np.asarray(values)
    if array.ndim > 1 or not array.size or array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise InputError(f"{side} must be a number, several or a DataArray, not {values!r:.60}.")
    return xr.DataArray(array, {"threshold": array} if array.ndim else None)


def _has_metadata(value: object) -> bool:
    return isinstance(value, xr.DataArray) or hasattr(value, "magnitude")


def _stack(thresholds: list[xr.DataArray], side: Side) -> xr.DataArray:
    """Join a list of DataArrays along ``threshold``. Scalars are their own labels."""
    if len({stated_units(each) for each in thresholds}) > 1:
        raise InputError(f"Give all of the thresholds in {side} the same units.")
    try:
        stacked = xr.concat(
            thresholds, "threshold", coords="minimal", compat="override", join="exact"
        )
    except ValueError as error:
        raise InputError(f"The thresholds in {side} have different coordinates.") from error
    return stacked.assign_coords(threshold=stacked.values) if stacked.ndim == 1 else stacked


def _fields_by_key(
    thresholds: Mapping[Any, object], every_field: list[Field]
) -> dict[Hashable, list[Field]]:
    """Give each field to the key that names it most exactly, so ``t850`` overrides ``t``.

    A dict's keys must all name a field. A Dataset may hold other variables too.
    """
    if isinstance(thresholds, xr.Dataset):
        selected = {
            key: [f for f in fields.named(every_field, str(key)) if _has_period_of(f, str(key))]
            for key in thresholds
        }
    else:
        selected = {key: fields.choose(every_field, [str(key)]) for key in thresholds}
    by_key: dict[Hashable, list[Field]] = {}
    for field in every_field:
        ranks = {
            key: (len(its_fields), key != field.name)
            for key, its_fields in selected.items()
            if any(field is each for each in its_fields)
        }
        best = [key for key, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            raise InputError(f"{listing(best)} each give a threshold for {field.channel.name}.")
        if best:
            by_key.setdefault(best[0], []).append(field)
    return by_key


def _has_period_of(field: Field, name: str) -> bool:
    """Whether a name such as ``total_precipitation_24hr`` can mean this field."""
    return name == field.name or intervals.period_of(name, {}) in (None, field.period)


def _with_units(forecast: Forecast, name: Hashable) -> Field:
    """Return a variable's first field, with the units that scoring assumes if it states none."""
    field = forecast.variables[name][0]
    if not field.units:
        (field,) = forecast.only([name]).match([field.channel], DEFAULT_PERIOD).fields
    return field if field.units else replace(field, assumed=field.channel.units)


def _with_threshold_dim(
    threshold: xr.DataArray, variable: xr.DataArray, side: Side
) -> xr.DataArray:
    """Rename the dimension that the forecast lacks, such as ``quantile``, to ``threshold``."""
    known = _TIME_DIMS | set(variable.dims) - {"member"}
    extra = [dim for dim in threshold.dims if dim not in known]
    if len(extra) > 1 or "member" in extra:
        raise InputError(
            f"{side} varies along {listing(extra)}. One dimension may list thresholds."
        )
    return threshold.rename({dim: "threshold" for dim in extra if dim != "threshold"})


def _require_equal_lengths(labels: list[xr.Variable]) -> None:
    if len({each.size for each in labels}) > 1:
        raise InputError("Give each variable and level as many thresholds as the others.")


def _merge_levels(parts: list[xr.DataArray]) -> xr.DataArray:
    """Combine thresholds that are each NaN at the others' levels, and drop their labels."""
    if len({"threshold" in part.dims for part in parts}) > 1:
        raise InputError("Give each level of a variable as many thresholds as the others.")
    unlabelled = (part.drop_vars("threshold", errors="ignore") for part in parts)
    merged = reduce(xr.DataArray.combine_first, unlabelled)
    return merged.compute() if merged.nbytes <= _LOADED_BYTES else merged


def _threshold_coordinate(labels: list[xr.Variable]) -> dict[Hashable, xr.Variable]:
    """Label several thresholds as the user did, or by position if the variables' labels differ."""
    if not labels:
        return {}
    alike = all(labels[0].equals(each) for each in labels)
    values = labels[0].values if alike else np.arange(labels[0].size)
    return {"threshold": xr.Variable("threshold", values, {"long_name": "threshold"})}


def _describe(side: Side, entries: list[_Entry]) -> str:
    """Put an event in words, with its threshold if that is one number for all variables."""
    amounts = {
        "the threshold" if each.values.ndim else f"{float(each.values):g} {each.units}".strip()
        for each in entries
    }
    return f"{side} {amounts.pop() if len(amounts) == 1 else 'the threshold'}"
