"""What a forecast is, and the standard layout that every forecast is put in.

Scores, figures, products and exports all begin with `Forecast.of`. It takes a rollout, or a
forecast in the layout of cfgrib, WeatherBench 2, climpred, earth2studio or CF, and returns it

- over ``([init,] [member,] lead, ..., latitude, longitude)``, or with ``station`` last,
- with ``valid_time`` as a coordinate,
- with a distinct label for each member, and members of earlier runs aligned by valid time, and
- with running totals de-accumulated to one period.

Variables keep their names and units, and the grid keeps its order. The grid and the fields are
recognised once, and the `Forecast` is passed on with them.
"""

import datetime
import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from xdef._conventions import accumulation, coordinates, intervals, post_processing, times
from xdef._conventions.contents import Contents
from xdef._conventions.fields import Field, recognise
from xdef._conventions.forecast_times import (
    RUNS,
    TIME_DIMS,
    by_lead,
    has_standard_times,
    initial_times,
    moved_to_later_init,
    require_not_resampled,
    with_hindcast_dates,
    with_single_init_as_scalar,
)
from xdef._conventions.places import Space, space_of, with_stations
from xdef._conventions.time_axis import with_time_coordinates
from xdef._conventions.time_coordinates import TimeCoordinates, holds_times, later, leads, seconds
from xdef._conventions.variables import PRECIPITATION, accumulation_hours
from xdef._core.channel import Channel
from xdef._core.errors import InputError, finite_number, listed, listing, warn

LAG = "lag_hours"  # the coordinate that says how much earlier than init each member started
# The period of a total that states none: the step of most models.
DEFAULT_PERIOD = datetime.timedelta(hours=6)
# A forecast larger than this is put on dask, so that it is not read whole.
_STREAMED_BYTES = 2**27
# climpred's units of lead that CF does not have.
_DAYS_IN = {"pentads": 5, "weeks": 7}
_OF_NO_FIXED_LENGTH = ("months", "seasons", "years")


@dataclass(frozen=True, eq=False)
class Forecast(Contents):
    """A forecast in the standard layout, with its grid or stations and its fields."""

    @classmethod
    def of(cls, ds: "xr.Dataset | Forecast", space: Space | None = None) -> "Forecast":
        """Put anyone's forecast in the standard layout, or refuse a Dataset that is no forecast.

        A `Forecast` is returned as it is. Give ``space`` if the grid is known already.
        """
        if isinstance(ds, Forecast):
            return ds
        require_not_resampled(ds)
        ds = with_stations(_with_member(_with_plain_variables(ds)))
        ds = _with_distinct_members(_with_periods_from_names(_with_windows_along_lead(ds)))
        keeps_init = "init" in ds.dims
        ds = with_hindcast_dates(ds)
        if len(runs := _runs_of_members(ds)) > 1:
            return _lagged_ensemble(runs, keeps_init)
        ds = runs[0][1]
        if has_standard_times(ds) and any(map(_has_unrecorded_intervals, ds.values())):
            ds, _ = with_time_coordinates(ds)
        running = [name for name, array in ds.items() if _needs_deaccumulation(array, ds)]
        if running or not has_standard_times(ds):
            ds = by_lead(ds)
        space = space or space_of(ds)
        fields = recognise(ds, space)
        ds = totals_between_leads(ds, fields=[field for field in fields if field.name in running])
        ds = ds if keeps_init else with_single_init_as_scalar(ds)
        ds = ds.transpose("init", "member", "lead", ..., *space.dims, missing_dims="ignore")
        return cls(ds, space, tuple(fields)).with_data(ds)

    @cached_property
    def variables(self) -> dict[Hashable, list[Field]]:
        """The fields of each variable that is forecast, one for each level. No constant is."""
        time_dims = set(self.ds["valid_time"].dims)
        variables = {
            name: fields
            for name, fields in self.by_variable.items()
            if not fields[0].is_constant and time_dims <= set(self.ds[name].dims)
        }
        if not variables:
            raise InputError("The forecast has no variable over its times, latitude and longitude.")
        return variables

    @property
    def precipitation_period(self) -> datetime.timedelta:
        """The period of the first total of precipitation that states one, or else six hours."""
        totals = (field for field in self.fields if field.channel.variable == PRECIPITATION)
        return next((field.period for field in totals if field.period), DEFAULT_PERIOD)

    def with_data(self, ds: xr.Dataset) -> Self:
        """Return the forecast with other times, members, values or attributes, or fewer variables.

        Nothing is recognised again, so the points and the levels must be unchanged.
        """
        fields = []
        for field in (field for field in self.fields if field.name in ds.data_vars):
            attrs = dict(ds.variables[field.name].attrs)
            period = None if field.method == "point" else intervals.recorded_period(ds[field.name])
            fields.append(replace(field, attrs=attrs, recorded_period=period))
        return replace(self, ds=ds, fields=tuple(fields))

    def without_constants(self) -> Self:
        """Return only the `variables` that are forecast."""
        return self.only(self.variables)

    def select(self, variables: str | Iterable[str]) -> Self:
        """Return the variables that hold the named fields, with all of their levels."""
        return self.only(field.name for field in self.choose(variables))

    def one_variable(self, variable: str, level: float | None = None) -> Self:
        """Return one variable: at the level that its name or ``level`` gives, or else at all."""
        fields = self._at_level(variable, level)
        if len({field.name for field in fields}) > 1:
            raise _choose_a_level(variable, fields)
        return self._alone(fields[0]) if len(fields) == 1 else self.only([fields[0].name])

    def one_field(self, variable: str | None, level: float | None = None) -> tuple[Self, Channel]:
        """Return one variable at one level, and its channel. With no ``variable``, the first."""
        fields = self._at_level(variable, level)
        if len(fields) > 1 and variable is not None:
            raise _choose_a_level(variable, fields)
        return self._alone(fields[0]), fields[0].channel

    def _at_level(self, variable: str | None, level: float | None) -> list[Field]:
        named = self.fields if variable is None else self.choose([variable])
        if not (fields := [field for field in named if level in (None, field.channel.level)]):
            raise _choose_a_level(variable, named)
        return fields

    def _alone(self, field: Field) -> Self:
        ds = field.read(self.ds).to_dataset().assign_attrs(self.ds.attrs)
        return replace(self, ds=ds, fields=tuple(recognise(ds, self.space)))

    def over_init_and_lead(self) -> Self:
        """Return the forecast with ``init`` and ``lead`` as dimensions, of ``valid_time`` too.

        A perturbed state, which has no lead, is at lead zero.
        """
        ds, valid = self.ds, self.ds["valid_time"].variable
        if "lead" not in ds.coords:
            ds = ds.assign_coords(lead=np.timedelta64(0, "ns"))
        if "init" not in ds.coords:
            starts = later(valid, -ds["lead"].variable.to_base_variable())
            ds = ds.assign_coords(init=starts.isel(lead=0, missing_dims="ignore"))
        ds = ds.expand_dims([dim for dim in TIME_DIMS if dim not in ds.dims])
        sizes = {dim: ds.sizes[dim] for dim in TIME_DIMS}
        return self.with_data(ds.assign_coords(valid_time=valid.compute().set_dims(sizes)))

    def at_leads(self, leads: object) -> Self:
        """Select one lead or several, as durations or in hours, and keep the dimension.

        None selects every lead.
        """
        if leads is None:
            return self
        available, positions = self.ds["lead"].values / np.timedelta64(1, "h"), []
        for lead in listed(leads):
            if np.asarray(lead).dtype.kind in "iuf":
                hours = finite_number("lead", lead)
            else:
                hours = times.duration(lead, "lead") / times.HOUR
            if not (matches := np.flatnonzero(np.isclose(available, hours))).size:
                choices = listing(f"{each:g}h" for each in available)
                raise InputError(f"The forecast has no lead {hours:g}h, only {choices}.")
            positions.append(int(matches[0]))
        if not positions:
            raise InputError("lead is an empty list.")
        return self.with_data(self.ds.isel(lead=positions))

    def streamed(self) -> Self:
        """Return the forecast on dask if it is large, with one initial time in each chunk."""
        return self.with_data(streamed(self.ds))

    def result_coords(self, dims: Iterable[Hashable]) -> dict[Hashable, xr.Variable]:
        """Return the coordinates for a score or a truth over ``dims``.

        The members' labels and the climatology of an anomaly are left out.
        """
        dropped = {post_processing.climatology_coordinate(each.attrs) for each in self.ds.values()}
        return {
            name: coord.variable
            for name, coord in self.ds.coords.items()
            if set(coord.dims) <= set(dims) and name not in {"member", *dropped}
        }


def _choose_a_level(variable: str | None, fields: Sequence[Field]) -> InputError:
    choices = listing(field.channel.name for field in fields)
    return InputError(f"Choose a level of {variable or 'a variable'}: the forecast has {choices}.")


def streamed(ds: xr.Dataset) -> xr.Dataset:
    """Put a large forecast on dask. One that was opened without dask would be read whole."""
    is_lazy = any(array.chunks for array in ds.values())
    is_large = ds.sizes.get("init", 1) > 1 and ds.nbytes > _STREAMED_BYTES
    return ds.chunk(init=1) if is_large and not is_lazy else ds


def is_forecast(ds: xr.Dataset) -> bool:
    """Whether ``ds`` has leads, in any layout. Analyses and observations have only valid times."""
    return has_standard_times(ds) or any(
        coord.dtype.kind == "m" or name == "lead" for name, coord in ds.coords.items()
    )


def is_by_lead(ds: xr.Dataset) -> bool:
    """Whether ``ds`` already has an ``init`` and the dimension ``lead``, as a rollout has."""
    return "lead" in ds.dims and "init" in ds.coords


# Variables, members and leads as other libraries store them


def for_merging(ds: xr.Dataset) -> xr.Dataset:
    """Prepare one of several files. Running totals are kept, since they need the other files."""
    ds = _with_windows_along_lead(_with_plain_variables(ds))
    return Forecast.of(ds).ds if len(_runs_of_members(_with_member(ds))) > 1 else ds


def _with_plain_variables(ds: xr.Dataset) -> xr.Dataset:
    """Split stacked variables, widen float16, and give climpred's leads units that CF knows."""
    return _with_lead_in_days(_split_by_variable(_in_single_precision(ds)))


def _in_single_precision(ds: xr.Dataset) -> xr.Dataset:
    """In half precision, the sum of two geopotentials overflows."""
    halves = [name for name, array in ds.items() if array.dtype == "float16"]
    return ds.assign({name: ds[name].astype("float32") for name in halves}) if halves else ds


def _split_by_variable(ds: xr.Dataset) -> xr.Dataset:
    """earth2studio stacks its variables along the dimension ``variable``."""
    if len(ds) != 1 or "variable" not in ds.dims:
        return ds
    (stacked,) = ds.values()
    stacked = stacked.copy(deep=False)
    stacked.attrs = {}  # they describe the stack, and no one variable
    split = stacked.to_dataset("variable")
    return split.rename({name: str(name) for name in split}).assign_attrs(ds.attrs)


def _with_lead_in_days(ds: xr.Dataset) -> xr.Dataset:
    if "lead" not in ds.coords or ds["lead"].dtype.kind == "m":
        return ds
    units = str(ds["lead"].attrs.get("units", "")).lower()
    if not units or units in _OF_NO_FIXED_LENGTH:
        raise InputError(
            f"The lead is in {units or 'no stated units'}. Give it as timedeltas, or with the "
            "attribute units set to hours or days."
        )
    if units not in _DAYS_IN:
        return ds
    return ds.assign_coords(lead=(ds["lead"] * _DAYS_IN[units]).assign_attrs(units="days"))


def _with_member(ds: xr.Dataset) -> xr.Dataset:
    """Rename the dimension of ensemble members to ``member``. GenCast calls it ``sample``."""
    if "member" in ds.dims:
        return ds
    dim = coordinates.member_dimension(ds) or ("sample" if "sample" in ds.dims else None)
    return ds if dim is None else ds.drop_vars("member", errors="ignore").rename({dim: "member"})


def _with_windows_along_lead(ds: xr.Dataset) -> xr.Dataset:
    """Undo what files do to the windows of `aggregate`.

    Their bounds come back as a data variable, and in files for cdo their methods name ``time``.
    """
    ds = ds.set_coords("lead_bounds") if "lead_bounds" in ds.data_vars else ds
    restored = {}
    for name, array in ds.items():
        methods = str(array.attrs.get("cell_methods", ""))
        if "lead:" not in methods and (windows := post_processing.windows_of(array.attrs)):
            along_lead = "lead:".join(methods.rsplit("time:", len(windows)))
            restored[name] = array.assign_attrs(cell_methods=along_lead)
    return ds.assign(restored) if restored else ds


# Members


def _with_distinct_members(ds: xr.Dataset) -> xr.Dataset:
    """Renumber members whose labels repeat, as they do after ``xr.concat``. None is lost."""
    if "member" not in ds.indexes or (labels := ds.indexes["member"]).is_unique:
        return ds
    warn(
        f"The member {listing(labels[labels.duplicated()].unique(), 5)} comes more than once, so "
        f"all {len(labels)} members are numbered again from 0. To join ensembles, use xdef.pool."
    )
    return ds.assign_coords(member=("member", np.arange(len(labels)), ds["member"].attrs))


def _runs_of_members(ds: xr.Dataset) -> list[tuple[np.ndarray, xr.Dataset]]:
    """Split members by their reference times. Each run comes with its members' indices."""
    by_member = [name for name, coord in ds.coords.items() if "member" in coord.dims]
    timed = [name for name in by_member if holds_times(ds[name]) or name in leads(ds)]
    time = TimeCoordinates.find(ds) if timed and "member" not in timed else None
    if time is None or (init := initial_times(time)) is None:
        return [(np.arange(ds.sizes.get("member", 1)), ds)]
    size = ds.sizes["member"]
    starts = init.to_base_variable().set_dims({"member": size, **init.sizes}).values
    groups = np.unique(seconds(starts).reshape(size, -1), axis=0, return_inverse=True)[1].ravel()
    runs = []
    for group in range(groups.max() + 1):
        indices = np.flatnonzero(groups == group)
        run = ds.isel(member=indices)
        shared = {name: run[name].variable.isel(member=0) for name in timed}
        runs.append((indices, run.assign_coords(shared)))
    return runs


def of_files(files: Sequence[xr.Dataset], merged: xr.Dataset) -> Forecast:
    """Return the forecast in some files, given their ``merged`` Dataset.

    If each member occurs at only one of several overlapping initial times, the files hold one
    lagged ensemble, and ``merged`` is NaN at the other initial times.
    """
    ds = _with_member(merged)
    if not ({"init", "member", "lead"} <= ds.indexes.keys() and has_standard_times(ds)):
        return Forecast.of(merged)
    starts, labels = seconds(ds["init"].values), ds.indexes["member"]
    overlap = 0 < np.ptp(starts) <= np.ptp(seconds(ds["lead"].values))
    pairs = {pair for file in files for pair in _runs_in(file)} if overlap else set()
    init_of = {member: init for init, member in pairs}
    are_all_listed = set(init_of) == set(labels) and set(init_of.values()) == set(starts)
    if not are_all_listed or len(init_of) < len(pairs):
        return Forecast.of(merged)
    runs = []
    for index in starts.argsort():
        members = np.flatnonzero([init_of[label] == starts[index] for label in labels])
        runs.append((members, ds.isel(init=index, member=members)))
    return _lagged_ensemble(runs, keeps_init=False)


def _runs_in(file: xr.Dataset) -> Iterable[tuple[int, Hashable]]:
    """List the pairs of initial time and member that one file holds."""
    if RUNS in file.encoding:
        return list(file.encoding[RUNS])
    scalar = next((n for n in ("member", "number", "realization") if n in file.coords), None)
    member, time = coordinates.member_dimension(file) or scalar, TimeCoordinates.find(file)
    if member is None or time is None or (init := initial_times(time)) is None:
        return []
    inits = np.unique(seconds(init.values)).tolist()
    return itertools.product(inits, np.ravel(file[member].values).tolist())


def _lagged_ensemble(runs: list[tuple[np.ndarray, xr.Dataset]], keeps_init: bool) -> Forecast:
    """Join runs, oldest first, at the valid times that all have. Leads count from the newest."""
    forecasts = [Forecast.of(ds).over_init_and_lead() for _, ds in runs]
    newest, parts = forecasts[-1], []
    for forecast in forecasts:
        starts, newest_starts = (seconds(each.ds["init"].values) for each in (forecast, newest))
        if starts.shape != newest_starts.shape or np.ptp(lags := newest_starts - starts):
            raise InputError(
                "The members of this lagged ensemble trail each other by times that vary. Join "
                "its runs with xdef.pool."
            )
        for field, newest_field in zip(forecast.fields, newest.fields, strict=True):
            if field.is_accumulated and field.period != newest_field.period:
                raise InputError(
                    f"The members of this lagged ensemble hold {field.name} over different "
                    "periods. Keep their earlier leads, or select the other variables."
                )
        ds = moved_to_later_init(forecast.ds, np.timedelta64(int(lags[0]), "s"))
        parts.append(ds.assign_coords({LAG: ("member", [lags[0] / 3600] * ds.sizes["member"])}))
    ds = xr.concat(parts, "member", "minimal", "different", "equals", join="inner")
    if not (begun := ds["lead"].values >= np.timedelta64(0)).any():
        raise InputError("The members of this lagged ensemble share no valid time.")
    ds = ds.isel(lead=begun, member=np.concatenate([indices for indices, _ in runs]).argsort())
    return newest.with_data(ds if keeps_init else with_single_init_as_scalar(ds))


# De-accumulation


def totals_between_leads(
    ds: xr.Dataset,
    period: datetime.timedelta | None = None,
    fields: Sequence[Field] | None = None,
) -> xr.Dataset:
    """De-accumulate a forecast, so that each value is the total over ``period`` up to its lead.

    Args:
        ds: A forecast from `by_lead`.
        period: By default, the shortest of the periods that can be made at the most leads.
        fields: The fields to convert. By default, all accumulated ones.

    Returns:
        The forecast, with NaN at each lead whose total the data does not determine.
    """
    fields = Contents.of(ds).fields if fields is None else fields
    for field in {field.name: field for field in fields}.values():
        array = ds[field.name]
        if not field.is_accumulated or "lead" not in array.dims:
            continue
        totals, length = accumulation.over_leads(array, field, period)
        attrs = intervals.with_period(intervals.without_intervals(array.attrs), length)
        variable = xr.Variable(totals.dims, totals.data, attrs).transpose(*array.dims)
        ds = ds.drop_vars(intervals.interval_coordinates(array)).assign({field.name: variable})
    return ds


def _with_periods_from_names(ds: xr.Dataset) -> xr.Dataset:
    """State the period of totals such as ``total_precipitation_6hr`` in their attributes.

    WeatherBench 2 keeps a running ``total_precipitation`` beside such totals, and it is dropped.
    """
    totals = [name for name, array in ds.items() if intervals.is_precipitation(array)]
    hours = {name: length for name in totals if (length := accumulation_hours(str(name)))}
    unstated = [name for name in totals if intervals.PERIOD not in ds[name].attrs]
    if not hours or not unstated:
        return ds
    ds = ds.drop_vars([name for name in unstated if name == "total_precipitation"])
    stated = {name: {intervals.PERIOD: f"{hours[name]}h"} for name in unstated if name in hours}
    return ds.assign({name: ds[name].assign_attrs(attrs) for name, attrs in stated.items()})


def _has_unrecorded_intervals(array: xr.DataArray) -> bool:
    is_recorded = intervals.PERIOD in array.attrs or intervals.interval_coordinates(array)
    return not is_recorded and intervals.has_intervals(array)


def _needs_deaccumulation(array: xr.DataArray, ds: xr.Dataset) -> bool:
    if not intervals.is_total(array.name, array.attrs):
        return False
    if intervals.interval_coordinates(array):
        return True
    if intervals.PERIOD in array.attrs:
        return intervals.period_of("", array.attrs) is None
    return intervals.is_precipitation(array) or not is_as_stored(array, ds)


def is_as_stored(array: xr.DataArray, ds: xr.Dataset) -> bool:
    """Whether a variable that states no interval is compared with the truth value by value.

    That holds for a rollout, whose model took the variable as its training data stored it, and for
    a flux that is not said to be a mean. Otherwise the interval is the spacing of the leads.
    """
    is_flux = intervals.method_of(array.name, array.attrs) == "mean"
    return (
        "xdef_version" in ds.attrs
        or post_processing.ATTRIBUTE in array.attrs
        or (is_flux and intervals.stated_method(array.attrs) is None)
    )
