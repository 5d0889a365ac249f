"""Joins several forecasts into one ensemble: `xdef.pool`.

The first forecast sets the initial times, the names and the units. Every forecast then adds the
members of one run for each of those initial times, aligned by valid time. Those members are read
as `compare` reads a second forecast, so any names, units, grids and intervals are converted, and
nothing is computed until it is needed.
"""

import datetime
import functools
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import post_processing, times
from xdef._conventions.coordinates import descriptive
from xdef._conventions.fields import recognise
from xdef._conventions.forecast_times import moved_to_later_init, with_single_init_as_scalar
from xdef._conventions.forecasts import LAG, Forecast, totals_between_leads
from xdef._conventions.places import STATION, Stations
from xdef._conventions.time_coordinates import seconds
from xdef._core.errors import InputError, listed, listing, warn
from xdef._io import stores
from xdef._io.forecasts import Openable, read_forecast
from xdef._packing import regrid
from xdef._verification.baselines import OtherForecast
from xdef._verification.products import as_product
from xdef._verification.variable_match import input_channels


def pool(
    forecasts: Sequence[Openable] | Mapping[str, Openable] | Openable,
    *,
    lags: Iterable[times.Duration] | None = None,
) -> xr.Dataset:
    """Join forecasts into one multi-model or time-lagged ensemble.

    The first forecast gives the initial times. Each of the others adds its newest run that starts
    no later, aligned by valid time. An initial time for which some forecast has no such run is
    left out. The result is lazy where the forecasts are.

    Args:
        forecasts: A list of anything that `xdef.open_forecast` opens, or a dict of them by name.
            They may differ in names, units, grids and steps, and a deterministic run is one member.
        lags: For a time-lagged ensemble from one set of hindcasts, how much earlier than the
            initial time each of its runs starts at least, such as ``["0h", "12h"]``.

    Returns:
        A forecast with the fields and leads that all have, in the names and units of the first, on
        the coarsest grid. Members are numbered from 0 in the order given. The coordinate ``source``
        holds the position or the name of each member's forecast, or the position of its lag. If
        some runs are older, ``lag_hours`` says by how much.

    Examples:
        >>> sim = xdef.open_dataset("speedy-sample")
        >>> fc = sim.defens.rollout(4, 2, model="starter", init=sim["time"].values[:3])
        >>> lagged = xdef.pool(fc, lags=["0h", "6h"])
        >>> lagged.sizes["init"], lagged.sizes["lead"], lagged["source"].values.tolist()
        (2, 3, [0, 0, 1, 1])
    """
    opened = _open_all(forecasts)
    first = next(iter(opened.values()))
    keeps_init = "init" in first.ds.dims
    opened = {label: _prepared(forecast) for label, forecast in opened.items()}
    template = _template(list(opened.values()))
    contributions = _contributions(opened, template, lags)
    inits, leads = _shared_times(template, contributions, is_lagged=lags is not None)
    template = template.with_data(template.ds.isel(init=inits, lead=leads))
    ds = _joined(template, [each.at_inits(inits) for each in contributions])
    ds.attrs = _shared_attributes([forecast.ds.attrs for forecast in opened.values()])
    ds = ds if keeps_init else with_single_init_as_scalar(ds)
    pooled = _without_partial_levels(template.with_data(ds), list(opened.values()))
    return as_product(pooled, "Pooled ensemble")


def _open_all(
    forecasts: Sequence[Openable] | Mapping[str, Openable] | Openable,
) -> dict[Hashable, Forecast]:
    """Open each forecast under its label: its name, or else its position."""
    if isinstance(forecasts, xr.Dataset | xr.DataArray | str | os.PathLike):
        forecasts = [forecasts]
    if not isinstance(forecasts, Iterable):
        raise InputError(f"pool takes a list of forecasts, not {type(forecasts).__name__}.")
    items = forecasts.items() if isinstance(forecasts, Mapping) else enumerate(forecasts)
    if not (opened := {label: read_forecast(source) for label, source in items}):
        raise InputError("pool needs at least one forecast, and the list is empty.")
    return {**opened}


def _prepared(forecast: Forecast) -> Forecast:
    forecast = forecast.without_constants().streamed().over_init_and_lead()
    ds = forecast.ds
    for dim in ("init", "lead"):
        if not ds.indexes[dim].is_unique:
            raise InputError(f"A forecast to pool holds the same {dim} twice. Drop one of the two.")
    return forecast.with_data(
        ds if ds.indexes["lead"].is_monotonic_increasing else ds.sortby("lead")
    )


# Fields and places


def _template(forecasts: list[Forecast]) -> Forecast:
    """Return the first forecast with the fields, the periods and the points that all can give."""
    first = _shared_fields(forecasts)
    for name, (field, *_) in first.variables.items():
        if not field.period:
            continue
        channel = [field.channel]
        found = (
            other.find(channel, "forecast", field.period / times.HOUR, field.method)[0]
            for other in forecasts[1:]
            if not other.missing(channel, field.method)
        )
        longest = max([field.period, *(each.period for each in found if each.period)])
        if longest == field.period:
            continue
        if not field.is_accumulated or post_processing.steps_of(field.attrs):
            raise InputError(
                f"{name} is over {field.period / times.HOUR:g} h in the first forecast, and over "
                f"{longest / times.HOUR:g} h in another. Aggregate them to one period first."
            )
        first = first.with_data(totals_between_leads(first.ds, longest, [field]))
    return _on_shared_points(first, forecasts[1:])


def _shared_levels(first: Forecast, forecasts: list[Forecast]) -> dict[Hashable, np.ndarray]:
    """Say for each level of each variable of ``first`` whether all ``forecasts`` have it."""
    return {
        name: np.all([list(map(bool, input_channels(first, name, each))) for each in forecasts], 0)
        for name in first.variables
    }


def _shared_fields(forecasts: list[Forecast]) -> Forecast:
    """Select the variables and levels of the first forecast that all have."""
    first = forecasts[0]
    shared = {name: has for name, has in _shared_levels(first, forecasts).items() if has.any()}
    if not shared:
        held = "; ".join(listing(f.channel.name for f in each.fields) for each in forecasts)
        raise InputError(f"The forecasts share no field. In turn, they have: {held}.")
    # Variables have one axis of levels, so a level is kept if it is shared for any of them.
    kept: dict[Hashable, np.ndarray] = {}
    for name, has in shared.items():
        if (field := first.variables[name][0]).level_index is not None:
            kept[field.level_name] = kept.get(field.level_name, has) | has
    if all(has.all() for has in kept.values()):
        return first.only(shared)
    ds = first.ds[list(shared)].isel(kept)
    return replace(first, ds=ds, fields=tuple(recognise(ds, first.space)))


def _without_partial_levels(pooled: Forecast, forecasts: list[Forecast]) -> Forecast:
    """Make a variable NaN for all members at a level where some forecast lacks it."""
    ds = pooled.ds.copy()
    for name, has in _shared_levels(pooled, forecasts).items():
        if not has.all():
            ds[name] = ds[name].where(
                xr.DataArray(has, dims=[pooled.variables[name][0].level_name])
            )
    return pooled.with_data(ds)


def _on_shared_points(first: Forecast, others: list[Forecast]) -> Forecast:
    """Move ``first`` to the coarsest grid or, if any has stations, to those that all reach."""
    spaces = [forecast.space for forecast in (first, *others)]
    stations = next((space for space in spaces if isinstance(space, Stations)), None)
    if stations is None:
        grids = (forecast.horizontal.grid for forecast in (first, *others))
        return regrid.to_grid(first, functools.reduce(regrid.common_grid, grids))
    reached = np.ones(len(stations.names), bool)
    for space in spaces:
        if isinstance(space, Stations):
            reached &= stations.indices_in(space) >= 0
        else:
            reached &= regrid.inside(space.grid, stations)
    if not reached.any():
        raise InputError("The forecasts share no station.")
    if not reached.all():
        warn(f"Stations that some forecast lacks are left out: {stations.take(~reached)}.")
    if not isinstance(first.space, Stations):
        return regrid.to_stations(first, stations.take(reached))
    return replace(first, ds=first.ds.isel({STATION: reached}), space=stations.take(reached))


# Initial times and leads


@dataclass(frozen=True)
class _Contribution:
    """The run that one forecast adds at each initial time of the pooled ensemble.

    Attributes:
        label: The value of ``source`` for its members.
        forecast: The forecast.
        runs: The index of the run among the forecast's initial times, or -1 if it has none.
        lags: How many seconds before the pooled initial time that run starts.
    """

    label: Hashable
    forecast: Forecast
    runs: np.ndarray
    lags: np.ndarray

    @classmethod
    def of(
        cls, label: Hashable, forecast: Forecast, inits: np.ndarray, least_lag: float
    ) -> "_Contribution":
        """Choose the newest run that starts at least ``least_lag`` seconds before each time."""
        starts = seconds(forecast.ds["init"].values)
        order = starts.argsort()
        newest = np.searchsorted(starts[order], inits - least_lag, side="right") - 1
        return cls(
            label, forecast, np.where(newest < 0, -1, order[newest]), inits - starts[order[newest]]
        )

    @property
    def size(self) -> int:
        """The number of members that it adds."""
        return self.forecast.ds.sizes.get("member", 1)

    @property
    def lag_hours(self) -> np.ndarray:
        """How much older each member is, over ``(init, member)``, with any lag of its own."""
        ds = self.forecast.ds
        within = ds.variables.get(LAG, xr.Variable((), 0.0))
        within = within.set_dims({"init": ds.sizes["init"], "member": self.size})
        return within.values[self.runs] + self.lags[:, None] / 3600

    def at_inits(self, which: np.ndarray) -> "_Contribution":
        return replace(self, runs=self.runs[which], lags=self.lags[which])

    def covers(self, leads: np.ndarray) -> np.ndarray:
        """Return whether its run has each pooled lead, over ``(init, lead)``."""
        own = seconds(self.forecast.ds["lead"].values)
        return np.isin(leads + self.lags[:, None], own) & (self.runs >= 0)[:, None]

    def members(self, template: Forecast) -> dict[Hashable, xr.Variable]:
        """Read its members as the variables of ``template``. Runs of one lag are read together."""
        parts, positions = [], []
        for lag in np.unique(self.lags).tolist():
            positions.append(inits := np.flatnonzero(self.lags == lag))
            runs = self.forecast.ds.isel(init=self.runs[inits])
            runs = moved_to_later_init(runs, np.timedelta64(lag, "s"))
            cases = template.with_data(template.ds.isel(init=inits))
            parts.append(OtherForecast(cases, self.forecast.with_data(runs)).read(cases.ds))
        order, members = np.concatenate(positions).argsort(), {}
        for name in template.variables:
            values = xr.Variable.concat([part[name].variable for part in parts], "init")
            values = values.isel(init=order) if len(parts) > 1 else values
            members[name] = values.set_dims({"member": self.size, **values.sizes})
        return members


def _contributions(
    forecasts: dict[Hashable, Forecast], template: Forecast, lags: Iterable[times.Duration] | None
) -> list[_Contribution]:
    inits = seconds(template.ds["init"].values)
    calendars = {
        getattr(times.as_index(f.ds["init"].values)[0], "calendar", "") for f in forecasts.values()
    }
    if len({"" if name.endswith(("gregorian", "standard")) else name for name in calendars}) > 1:
        raise InputError("The forecasts are in different calendars. Convert them to one first.")
    if lags is None:
        return [_Contribution.of(label, each, inits, 0) for label, each in forecasts.items()]
    if len(forecasts) > 1:
        raise InputError(
            "lags is for one set of hindcasts. Pool each with its lags, and then those."
        )
    (forecast,), lengths = forecasts.values(), [_lag(lag) for lag in listed(lags)]
    if not lengths or len(set(lengths)) < len(lengths):
        raise InputError(
            f"lags must list different durations, such as ['0h', '12h'], not {lags!r}."
        )
    return [
        _Contribution.of(i, forecast, inits, lag.total_seconds()) for i, lag in enumerate(lengths)
    ]


def _lag(lag: times.Duration) -> datetime.timedelta:
    if (length := times.duration(lag, "A lag")) < datetime.timedelta(0):
        raise InputError(f"A lag says how much earlier a run starts, so it cannot be {lag!r}.")
    return length


def _shared_times(
    template: Forecast, contributions: list[_Contribution], is_lagged: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the initial times that can be pooled, and of their common leads."""
    inits = times.as_index(template.ds["init"].values)
    runs = np.array([each.runs for each in contributions])
    covered = np.all(
        [each.covers(seconds(template.ds["lead"].values)) for each in contributions], 0
    )
    # Where hindcasts are further apart than their lags, two lags would add the same members twice.
    repeats = np.array([is_lagged and len(set(column)) < len(column) for column in runs.T.tolist()])
    usable = covered.any(1) & ~repeats
    leads = covered[usable].all(0)
    if not usable.any() or not leads.any():
        raise _nothing_shared(contributions, is_lagged, bool((covered.any(1) & repeats).any()))
    # The first initial times of a set of hindcasts have no earlier run, which needs no warning.
    if (left_out := ~usable & ~(is_lagged & (runs < 0).any(0))).any():
        warn(
            f"{left_out.sum()} of {len(inits)} initial times are left out, since not every "
            f"{'lag' if is_lagged else 'forecast'} has a run of its own that reaches their valid "
            f"times: {listing(times.labels(inits[left_out]), 4)}."
        )
    if 2 * leads.sum() < (most := covered[usable].sum(1).max()):
        worst = inits[usable][covered[usable].sum(1).argmin()]
        warn(
            f"The pooled ensemble has only {leads.sum()} of {most} leads, since the newest run of "
            f"some forecast is old at {times.label(worst)}. Leave out such initial times."
        )
    return np.flatnonzero(usable), np.flatnonzero(leads)


def _nothing_shared(
    contributions: list[_Contribution], is_lagged: bool, repeats: bool
) -> InputError:
    def described(forecast: Forecast) -> str:
        hours = pd.TimedeltaIndex(forecast.ds["lead"].values) / times.HOUR
        starts = times.extent(times.as_index(forecast.ds["init"].values))
        return f"starts {starts}, with leads of {hours[0]:g} to {hours[-1]:g} h"

    if is_lagged:
        cause = "Two lags give the same run" if repeats else "The lagged runs share no valid time"
        return InputError(f"{cause}: the forecast {described(contributions[0].forecast)}.")
    each = "; ".join(f"{part.label} {described(part.forecast)}" for part in contributions)
    return InputError(
        f"The forecasts share no valid time: forecast {each}. The first gives the initial times, "
        "and the others must start no later, so put the newest first."
    )


# The result


def _joined(template: Forecast, contributions: list[_Contribution]) -> xr.Dataset:
    """Concatenate the members, and label them."""
    members = [each.members(template) for each in contributions]
    ds = template.ds.drop_vars([*template.ds.data_vars, "member", "source", LAG], errors="ignore")
    ds = ds.drop_vars([name for name in ds.coords if "member" in ds[name].dims])
    for name, (field, *_) in template.variables.items():
        dims = [dim for dim in template.ds[name].dims if dim not in ("init", "member", "lead")]
        parts = [each[name].transpose("init", "member", "lead", *dims) for each in members]
        values = xr.Variable.concat(parts, "member")
        # xskillscore, for one, needs all members in one chunk.
        values = values.chunk({"member": -1}) if values.chunks else values
        ds[name] = (
            values.dims,
            values.data,
            descriptive(field.attrs) | post_processing.inherited(field),
        )
    sizes = [each.size for each in contributions]
    labels = np.repeat([each.label for each in contributions], sizes)
    ds = ds.assign_coords(member=np.arange(sum(sizes)), source=("member", labels))
    hours = np.concatenate([each.lag_hours for each in contributions], axis=1)
    if hours.any():
        is_constant = (hours == hours[0]).all()
        ds.coords[LAG] = ("member", hours[0]) if is_constant else (("init", "member"), hours)
    return ds


def _shared_attributes(all_attrs: list[dict[Hashable, Any]]) -> dict[Hashable, Any]:
    """Keep the attributes that hold for all forecasts, and every period that one was trained on."""
    first, *others = all_attrs
    attrs = {
        key: value
        for key, value in first.items()
        if key != stores.REQUEST
        and all(np.array_equal(value, each.get(key, ())) for each in others)
    }
    periods = [
        period for each in all_attrs for period in str(each.get("training_periods", "")).split()
    ]
    return attrs | ({"training_periods": " ".join(dict.fromkeys(periods))} if periods else {})
