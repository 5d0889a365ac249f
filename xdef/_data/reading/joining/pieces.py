"""Cuts each file's Dataset into its variables, with their axes spelled one way."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xdef._core.errors import InputError
from xdef._data.recognition import axes
from xdef._data.recognition.clock import REFERENCE
from xdef._data.recognition.fields import Field, recognise
from xdef._data.recognition.intervals import record
from xdef._data.recognition.units import is_rate
from xdef._data.recognition.variables import PRECIPITATION, VARIABLES

TIMES = ("time", "init", "lead")


@dataclass(frozen=True)
class Piece:
    """One file's share of a variable."""

    origin: str
    order: tuple[int, int]  # the rank of its source, and then its own position
    array: xr.DataArray  # with the coordinates of its dimensions, intervals and initial times
    scalars: dict[Hashable, xr.Variable]  # that might tell it from another piece
    field: Field | None
    aloft: bool = False  # whether it is along the pressure levels
    lifted: "Piece | None" = None  # itself aloft, if a scalar pressure may or may not be its own

    @property
    def meaning(self) -> str | None:
        return None if self.field is None else self.field.channel.variable

    @property
    def is_constant(self) -> bool:
        return self.field is not None and self.field.is_constant

    @property
    def is_fixed(self) -> bool:
        """Vegetation and albedo count as constants too, but they follow the seasons."""
        return self.meaning in ("orography", "land_sea_mask")

    @property
    def is_precipitation(self) -> bool:
        return self.meaning == PRECIPITATION

    @property
    def is_total(self) -> bool:
        return self.field is not None and self.is_precipitation and not is_rate(self.field.units)

    def along(self, name: Hashable, label: xr.Variable) -> "Piece":
        """With the scalar ``label`` as a dimension."""
        coords = {name: ((name,), label.values[None], label.attrs)}
        return replace(self, array=self.array.expand_dims([name]).assign_coords(coords))


def level_dimension(level_type: str, name: Hashable) -> str:
    """The name of a GRIB variable's own levels, where they are not pressures."""
    return f"{level_type}_of_{name}"


class Speller:
    """Spells the grid, the pressure levels and the members as the first file to have each."""

    def __init__(self, origin: str, ds: xr.Dataset) -> None:
        self.origin, self.horizontal = origin, axes.Horizontal.find(ds)
        self.level: xr.DataArray | None = None
        self.member: Hashable | None = None

    def pieces(self, origin: str, order: tuple[int, int], ds: xr.Dataset) -> Iterator[Piece]:
        ds = self._on_members(self._on_grid(ds, origin))
        fields = {field.name: field for field in recognise(ds, self.horizontal)}
        for name, array in ds.items():
            if not set(self.horizontal.dims) <= set(array.dims):
                continue
            field = fields.get(name)
            piece = Piece(origin, order, array, {}, field, bool(field and field.level_name))
            on_pressure = str(array.attrs.get("GRIB_typeOfLevel", "isobaric")).startswith(
                "isobaric"
            )
            unknown = piece.meaning not in VARIABLES
            if unknown and not piece.aloft and on_pressure and axes.pressure_axis(array):
                piece = replace(piece, lifted=self._stripped(replace(piece, aloft=True)))
            yield self._stripped(piece)

    def _stripped(self, piece: Piece) -> Piece:
        array = piece.array
        if piece.aloft:
            array = self._on_levels(array)
        elif (height := axes.height_above_ground(array)) is not None:
            array = array.assign_attrs(level_desc=f"{height:g} m")
        if piece.is_constant:
            outer = {self.member, *(TIMES if piece.is_fixed else ())}
            array = array.squeeze([d for d in array.dims if d in outer and array.sizes[d] == 1])
        recorded = record.coordinates(array)
        scalars = {
            name: coord.variable.compute()
            for name, coord in array.coords.items()
            if not coord.ndim and coord.dtype.kind in "iufUS" and name not in (*recorded, "expver")
        }
        if piece.is_constant:
            scalars = {}
        elif self.member in scalars and array.attrs.get("GRIB_totalNumber") == 0:
            # cfgrib numbers a lone analysis 0, as it does an ensemble's control.
            scalars = {n: v for n, v in scalars.items() if n != self.member or v.values != 0}
        kept = (*array.dims, *recorded, REFERENCE)
        array = array.drop_vars([name for name in array.coords if name not in kept])
        return replace(piece, array=array.assign_coords(self.horizontal.coords), scalars=scalars)

    def _on_grid(self, ds: xr.Dataset, origin: str) -> xr.Dataset:
        own, first = axes.Horizontal.find(ds), self.horizontal
        if not own.grid.matches(first.grid):
            raise InputError(
                f"{origin} is on the grid {own.grid}, but {self.origin} on {first.grid}."
            )
        takes = (own.rows[first.user_rows], own.columns[first.user_columns])
        for dim, take in zip(own.dims, takes, strict=True):
            if not np.array_equal(take, np.arange(ds.sizes[dim])):
                ds = ds.isel({dim: take})
        ds = ds.drop_vars([own.latitude.name, own.longitude.name])
        renames = {old: new for old, new in zip(own.dims, first.dims, strict=True) if old != new}
        return ds.rename_dims(renames).assign_coords(first.coords)

    def _on_members(self, ds: xr.Dataset) -> xr.Dataset:
        labels = xr.Dataset(
            coords={n: ((n,), [0], c.attrs) for n, c in ds.variables.items() if not c.ndim}
        )
        name = axes.member_dimension(ds) or axes.member_dimension(labels)
        if name is None:
            # CMIP numbers its members in an attribute.
            number = ds.attrs.get("realization_index", ds.attrs.get("realization"))
            if not isinstance(number, int | np.integer) or set(TIMES).isdisjoint(ds.dims):
                return ds
            ds = ds.assign_coords({(name := "realization"): number})
        ds = ds.set_coords([name]) if name in ds.data_vars else ds
        self.member = self.member or name
        if name == self.member:
            return ds
        return ds.drop_vars([self.member], errors="ignore").rename({name: self.member})

    def _on_levels(self, array: xr.DataArray) -> xr.DataArray:
        pressure = axes.pressure_axis(array)
        assert pressure is not None
        name, hpa = pressure
        if name not in array.dims:
            array = array.expand_dims([name])
        if self.level is None:
            self.level = array[name].reset_coords(drop=True)
        level, reference = self.level, axes.pressure_axis(self.level)
        assert reference is not None
        values = (hpa * (level.values[0] / reference[1][0])).round(3)
        values = values.astype(level.dtype) if (values == values.round()).all() else values
        array = array.rename({name: level.name}) if name != level.name else array
        return array.assign_coords({level.name: (level.name, values, level.attrs)})
