"""Splits the Datasets of several files into variables, and finds which of those belong together.

This is the first stage of `merging.merge`. A `FileVariable` is one variable of one file.
`CommonAxes` gives all of them the same names and order for their grid, pressure levels and
members. `group_by_variable` then collects those that hold the same quantity, and resolves name
conflicts: ERA5's ``z`` is both geopotential and orography, and NCEP's ``air`` is both the 2 m
temperature and the temperature on pressure levels.

Files are often split by member or by level, which each file then gives as a scalar coordinate. The
``expand_*`` functions turn such scalars into dimensions, along which the files are then joined.
"""

import collections
import itertools
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import coordinates, intervals
from xdef._conventions.fields import Field, recognise
from xdef._conventions.precision import packing_error
from xdef._conventions.time_coordinates import REFERENCE
from xdef._conventions.variables import PRECIPITATION, VARIABLES, Variable, resolve
from xdef._core.errors import InputError, warn

PACKING_ERROR = "packing_error"  # in a variable's encoding, so that scores can tell ties
TIME_DIMS = ("time", "init", "lead")
PRESSURE_LEVELS = "isobaricInhPa"  # ecCodes' name for that level type

# If a name is used on several level types, the first of these keeps it. The others get a suffix.
_PREFERRED_LEVEL_TYPES = (PRESSURE_LEVELS, "surface", "meanSea", "heightAboveGround")
_VERTICAL_COORDINATE = re.compile(
    r"lev|pres|isobaric|height|depth|hybrid|sigma|theta|layer|altitude|_of_", re.IGNORECASE
)


class GribKind(NamedTuple):
    """The GRIB keys that tell apart variables of the same name."""

    level_type: str
    step_type: str
    product: str  # a statistic of an ensemble, such as "mean", or "" for a member

    @property
    def priority(self) -> tuple[bool, int, bool]:
        """A sort key. Among variables of one name, the lowest keeps the name without a suffix."""
        level_rank = (*_PREFERRED_LEVEL_TYPES, self.level_type).index(self.level_type)
        return bool(self.product), level_rank, self.step_type != "instant"

    def suffixed_names(self, name: str) -> Iterator[str]:
        """Yield longer and longer names, such as ``t_hybrid`` and ``t_hybrid_instant``."""
        yield f"{name}_{self.product or self.level_type}"
        full = "_".join(filter(None, (name, self.product, self.level_type, self.step_type)))
        yield full
        yield from (f"{full}_{count}" for count in itertools.count(2))


def level_dimension(level_type: str, name: Hashable) -> str:
    """Name the vertical dimension of a GRIB variable whose levels are not pressures."""
    return f"{level_type}_of_{name}"


def is_constant(array: xr.DataArray) -> bool:
    """Return whether a GRIB variable is a constant of the surface, such as the orography."""
    variable = resolve(str(array.name), array.attrs, PRESSURE_LEVELS in array.dims).variable
    return variable is not None and variable.kind == "constant"


def common_names_of_extremes(times: Mapping[str, Set[object]]) -> dict[str, Variable]:
    """Find the names that are one maximum or minimum, over periods of different lengths.

    ecCodes names an extreme after its period, so the IFS has ``mx2t3`` up to 144 h and ``mx2t6``
    after that. Such names are joined unless two of them have a value at the same time.

    Args:
        times: The times at which each name has a value.

    Returns:
        The row of the table of variables for each name that is to take the row's short name.
    """
    by_row: dict[Variable, list[str]] = collections.defaultdict(list)
    for name in times:
        if (row := resolve(name).variable) is not None and row.statistic:
            by_row[row].append(name)
    joined: dict[str, Variable] = {}
    for row, names in by_row.items():
        all_times = [time for name in names for time in times[name]]
        if len(names) > 1 and len(set(all_times)) == len(all_times):
            joined |= dict.fromkeys(names, row)
    return joined


@dataclass(frozen=True)
class FileVariable:
    """One variable of one file.

    Attributes:
        origin: The file's name, for messages.
        order: The rank of the file's source, and then the file's position among all files.
        array: The values. Of the coordinates, only dimensions, intervals and initial times remain.
        scalars: The scalar coordinates that may tell this file's part from another file's.
        field: What the variable was recognised as, or None if it is not numeric.
        on_pressure_levels: Whether ``array`` has the pressure dimension.
        packing_error: The most that packing has changed a value by, or 0 if that is not known.
        alternative: The same variable on the pressure dimension. It is set for an unknown variable
            beside a scalar pressure coordinate, which may or may not apply to it.
    """

    origin: str
    order: tuple[int, int]
    array: xr.DataArray
    scalars: dict[Hashable, xr.Variable]
    field: Field | None
    on_pressure_levels: bool = False
    packing_error: float = 0.0
    alternative: "FileVariable | None" = None

    @property
    def quantity(self) -> str | None:
        """The name in xdef's table of variables, or the file's own name for an unknown variable."""
        return None if self.field is None else self.field.channel.variable

    @property
    def is_known(self) -> bool:
        return self.quantity in VARIABLES

    @property
    def is_constant(self) -> bool:
        return self.field is not None and self.field.is_constant

    @property
    def is_time_invariant(self) -> bool:
        """Whether it never changes. Vegetation and albedo are constants that follow the seasons."""
        return self.quantity in ("orography", "land_sea_mask")

    @property
    def is_precipitation(self) -> bool:
        return self.quantity == PRECIPITATION

    @property
    def method(self) -> intervals.Method:
        """The statistic that each value is over its interval."""
        return "point" if self.field is None else self.field.method

    @property
    def grib_kind(self) -> GribKind:
        """The kind that its attributes state. A variable that is not from GRIB gets defaults."""
        attrs = self.array.attrs
        return GribKind(
            PRESSURE_LEVELS
            if self.on_pressure_levels
            else attrs.get("GRIB_typeOfLevel", "surface"),
            attrs.get("GRIB_stepType", "instant"),
            attrs.get("GRIB_product", ""),
        )

    def with_dimension(self, name: Hashable, label: xr.Variable) -> "FileVariable":
        """Add a dimension of length one, whose coordinate is the scalar ``label``."""
        coords = {name: ((name,), label.values[None], label.attrs)}
        return replace(self, array=self.array.expand_dims([name]).assign_coords(coords))


class CommonAxes:
    """The grid, pressure and member axes of a merged Dataset.

    Each axis takes its name, order and units from the first file that has it.
    """

    def __init__(self, origin: str, ds: xr.Dataset) -> None:
        self.origin, self.horizontal = origin, coordinates.Horizontal.find(ds)
        self.level: xr.DataArray | None = None
        self.member: Hashable | None = None

    def split(self, origin: str, order: tuple[int, int], ds: xr.Dataset) -> Iterator[FileVariable]:
        """Yield each gridded variable of a file's Dataset, on the common axes."""
        ds = self._rename_members(self._align_grid(ds, origin), origin)
        fields = {field.name: field for field in recognise(ds, self.horizontal)}
        for name, array in ds.items():
            if not set(self.horizontal.dims) <= set(array.dims):
                continue
            field = fields.get(name)
            has_levels = bool(field and field.level_name)
            part = FileVariable(origin, order, array, {}, field, has_levels, packing_error(array))
            may_be_isobaric = str(array.attrs.get("GRIB_typeOfLevel", "isobaric")).startswith(
                "isobaric"
            )
            level_is_unclear = may_be_isobaric and not (part.is_known or part.on_pressure_levels)
            if level_is_unclear and coordinates.pressure_axis(array):
                alternative = self._standardise(replace(part, on_pressure_levels=True))
                part = replace(part, alternative=alternative)
            yield self._standardise(part)

    def _standardise(self, part: FileVariable) -> FileVariable:
        """Put a variable on the common levels, and move its scalar coordinates to ``scalars``."""
        array = part.array
        if part.on_pressure_levels:
            array = self._align_levels(array)
        elif (height := coordinates.height_above_ground(array)) is not None:
            array = array.assign_attrs(level_desc=f"{height:g} m")
        if part.is_constant:
            needless = {self.member, *(TIME_DIMS if part.is_time_invariant else ())}
            array = array.squeeze([d for d in array.dims if d in needless and array.sizes[d] == 1])
        interval_names = intervals.interval_coordinates(array)
        scalars = {
            name: coord.variable.compute()
            for name, coord in array.coords.items()
            if not coord.ndim
            and coord.dtype.kind in "iufUS"
            and name not in (*interval_names, "expver")
        }
        if part.is_constant:
            scalars = {}
        elif self.member in scalars and array.attrs.get("GRIB_totalNumber") == 0:
            # cfgrib gives a single analysis the number 0, as it does an ensemble's control.
            scalars = {n: v for n, v in scalars.items() if n != self.member or v.values != 0}
        kept = (*array.dims, *interval_names, REFERENCE)
        array = array.drop_vars([name for name in array.coords if name not in kept])
        return replace(part, array=array.assign_coords(self.horizontal.coords), scalars=scalars)

    def _align_grid(self, ds: xr.Dataset, origin: str) -> xr.Dataset:
        """Give ``ds`` the first file's names and order of latitudes and longitudes."""
        current, first = coordinates.Horizontal.find(ds), self.horizontal
        if not current.grid.matches(first.grid):
            raise InputError(
                f"{origin} is on the grid {current.grid}, but {self.origin} on {first.grid}."
            )
        ds = ds.isel(current.to_grid_order.then(first.to_user_order).indexers(current.dims))
        ds = ds.drop_vars([current.latitude.name, current.longitude.name])
        pairs = zip(current.dims, first.dims, strict=True)
        renames = {old: new for old, new in pairs if old != new}
        return ds.rename_dims(renames).assign_coords(first.coords)

    def _rename_members(self, ds: xr.Dataset, origin: str) -> xr.Dataset:
        """Give the member dimension, or the scalar member number, the common name."""
        scalars_as_dims = xr.Dataset(
            coords={n: ((n,), [0], c.attrs) for n, c in ds.variables.items() if not c.ndim}
        )
        name = coordinates.member_dimension(ds) or coordinates.member_dimension(scalars_as_dims)
        if name is None:
            # CMIP gives the member's number in a global attribute.
            number = ds.attrs.get("realization_index", ds.attrs.get("realization"))
            if not isinstance(number, int | np.integer) or set(TIME_DIMS).isdisjoint(ds.dims):
                return ds
            ds = ds.assign_coords({(name := "realization"): number})
        ds = ds.set_coords([name]) if name in ds.data_vars else ds
        if name in ds.indexes and not ds.indexes[name].is_unique:
            warn(
                f"{origin} repeats member numbers, so its members are numbered from 0 in their "
                "order. To join ensembles, use xdef.pool."
            )
            ds = ds.assign_coords({name: (name, np.arange(ds.sizes[name]), ds[name].attrs)})
        self.member = self.member or name
        if name == self.member:
            return ds
        return ds.drop_vars([self.member], errors="ignore").rename({name: self.member})

    def _align_levels(self, array: xr.DataArray) -> xr.DataArray:
        """Give ``array`` a pressure dimension with the common name and units."""
        pressure = coordinates.pressure_axis(array)
        assert pressure is not None
        name, hpa = pressure
        if name not in array.dims:
            array = array.expand_dims([name])
        if self.level is None:
            self.level = array[name].reset_coords(drop=True)
        level, common_pressure = self.level, coordinates.pressure_axis(self.level)
        assert common_pressure is not None
        units_per_hpa = level.values[0] / common_pressure[1][0]
        values = (hpa * units_per_hpa).round(3)
        values = values.astype(level.dtype) if (values == values.round()).all() else values
        array = array.rename({name: level.name}) if name != level.name else array
        return array.assign_coords({level.name: (level.name, values, level.attrs)})


def rename_extremes(parts: list[FileVariable]) -> list[FileVariable]:
    """Give one name to an extreme that the files name after its period."""
    times: dict[str, set[object]] = collections.defaultdict(set)
    for part in parts:
        if part.method in ("maximum", "minimum"):
            indexes = [part.array.get_index(dim) for dim in TIME_DIMS if dim in part.array.dims]
            times[str(part.array.name)].update(itertools.product(*indexes))
    rows = common_names_of_extremes(times)
    return [
        replace(
            part,
            array=part.array.rename(row.short).assign_attrs(long_name=row.name.replace("_", " ")),
        )
        if (row := rows.get(str(part.array.name)))
        else part
        for part in parts
    ]


def group_by_variable(parts: Sequence[FileVariable]) -> dict[Hashable, list[FileVariable]]:
    """Group the parts that hold the same quantity, under a name that no other group has.

    A group keeps its own name if that is free. Otherwise it takes its name in the table of
    variables, or else a suffix such as its level type.
    """
    by_base_name: dict[str, list[FileVariable]] = collections.defaultdict(list)
    for part in parts:
        by_base_name[_base_name(part)].append(part)
    groups: dict[Hashable, list[FileVariable]] = {}
    for base_name, same_name in by_base_name.items():
        for group in _split_name_conflicts(same_name):
            first = group[0]
            candidates = itertools.chain(
                sorted((part.array.name for part in group), key=lambda name: len(str(name))),
                [first.quantity] if first.is_known and not first.on_pressure_levels else [],
                first.grib_kind.suffixed_names(base_name),
            )
            groups[next(name for name in candidates if name not in groups)] = group
    return groups


def _base_name(part: FileVariable) -> str:
    """Remove the suffix that a GRIB variable got because of a name conflict within its file."""
    name, attrs = str(part.array.name), part.array.attrs
    suffix = attrs.get("GRIB_product") or attrs.get("GRIB_typeOfLevel")
    return name.partition(f"_{suffix}")[0] if suffix else name


def _split_name_conflicts(parts: list[FileVariable]) -> list[list[FileVariable]]:
    """Split parts of one name into a group for each quantity. A missing trait matches any value."""
    groups: list[tuple[list[object], list[FileVariable]]] = []
    for part in sorted(parts, key=lambda part: part.grib_kind.priority):
        traits = _traits(part)
        for group_traits, group in groups:
            pairs = list(zip(group_traits, traits, strict=True))
            if all(a is None or b is None or a == b for a, b in pairs):
                group_traits[:] = [b if a is None else a for a, b in pairs]
                group.append(part)
                break
        else:
            groups.append((traits, [part]))
    return [sorted(group, key=lambda part: part.order) for _, group in groups]


def _traits(part: FileVariable) -> list[object]:
    """List what two parts of one variable must agree in, with None for what is not stated."""
    attrs = part.array.attrs
    step_type = attrs.get("GRIB_stepType")
    if step_type == "instant" and part.method == "sum":  # as in ECMWF's GRIB 1
        step_type = "accum"
    return [
        part.on_pressure_levels,
        part.quantity if part.is_known else "" if "level_desc" in attrs else None,
        None if part.is_known or part.on_pressure_levels else attrs.get("GRIB_typeOfLevel"),
        step_type,
        attrs.get("GRIB_product", ""),
    ]


def expand_pressures(parts: list[FileVariable]) -> list[FileVariable]:
    """Put an unknown variable at its file's scalar pressure, if other files have other levels."""
    multilevel = {part.array.name for part in parts if part.on_pressure_levels}
    first_pressure: dict[Hashable, float] = {}
    for array in (part.alternative.array for part in parts if part.alternative):
        pressure = coordinates.pressure_axis(array)
        if pressure and first_pressure.setdefault(array.name, pressure[1][0]) != pressure[1][0]:
            multilevel.add(array.name)
    return [
        part.alternative if part.alternative and part.array.name in multilevel else part
        for part in parts
    ]


def expand_members(parts: list[FileVariable], member: Hashable) -> list[FileVariable]:
    """Turn the scalar member numbers of one variable's parts into the dimension ``member``.

    A part without a number is the control, member 0, if numbered members exist at its times.
    Otherwise all members share it, as they do an analysis.
    """
    parts = [
        part.with_dimension(member, part.scalars[member]) if member in part.scalars else part
        for part in parts
    ]
    numbered = [part for part in parts if member in part.array.dims]
    unnumbered = [part for part in parts if member not in part.array.dims]
    ensemble_times = {time for part in numbered for time in _times(part)}
    if ensemble_times.isdisjoint(time for part in unnumbered for time in _times(part)):
        return parts
    control = xr.Variable((), 0)
    return [p if member in p.array.dims else p.with_dimension(member, control) for p in parts]


def _times(part: FileVariable) -> Sequence[object]:
    index = part.array.indexes.get("time", part.array.indexes.get("init"))
    return [None] if index is None else list(index)


def expand_other_scalars(parts: list[FileVariable], name: Hashable) -> list[FileVariable]:
    """Turn each scalar that tells the parts of the variable ``name`` apart into a dimension.

    Examples are a soil depth, a model level or a scenario.
    """
    parts = [_rename_grib_levels(part, name) for part in parts]
    for scalar in dict.fromkeys(scalar for part in parts for scalar in part.scalars):
        labelled = [p for p in parts if scalar in p.scalars and scalar not in p.array.dims]
        is_dimension = any(scalar in part.array.dims for part in parts)
        differs = len({str(part.scalars[scalar].values) for part in labelled}) > 1
        # xarray attaches a scalar coordinate to every variable of a file, so it may not apply to
        # this one. It may also only restate the time, as the hour of a forecast cycle does.
        if _VERTICAL_COORDINATE.search(str(scalar)):
            applies = differs and not parts[0].is_known
        else:
            applies = differs and _overlap_without(labelled, scalar)
        if is_dimension or applies:
            ids = set(map(id, labelled))
            parts = [
                part.with_dimension(scalar, part.scalars[scalar]) if id(part) in ids else part
                for part in parts
            ]
    return parts


def _rename_grib_levels(part: FileVariable, name: Hashable) -> FileVariable:
    """Name GRIB levels that are not pressures after the variable's name in the merged Dataset."""
    array, level_type = part.array, part.array.attrs.get("GRIB_typeOfLevel", "")
    old, new = level_dimension(level_type, array.name), level_dimension(level_type, name)
    if old in array.dims and old != new:
        return replace(part, array=array.rename({old: new}))
    if "GRIB_level" in array.attrs and level_type not in (*part.scalars, *array.dims):
        level = xr.Variable((), array.attrs["GRIB_level"])
        return replace(part, scalars={**part.scalars, new: level})
    return part


def _overlap_without(parts: list[FileVariable], scalar: Hashable) -> bool:
    """Return whether two parts that differ in ``scalar`` start at the same coordinates."""
    value_at: dict[object, str] = {}
    for part in parts:
        start = sorted((str(dim), str(index[0])) for dim, index in part.array.indexes.items())
        value = str(part.scalars[scalar].values)
        if value_at.setdefault(tuple(start), value) != value:
            return True
    return False


def split_repeated_times(part: FileVariable) -> Iterator[FileVariable]:
    """Split a part so that no result holds a time twice. Missing times (NaT) are dropped."""
    index = part.array.indexes.get("time")
    if index is None or (index.is_unique and not index.hasnans):
        yield part
        return
    occurrence = pd.Series(index).groupby(np.asarray(index)).cumcount().to_numpy()
    for number in np.unique(occurrence[~index.isna()]):
        yield replace(part, array=part.array.isel(time=np.flatnonzero(occurrence == number)))
