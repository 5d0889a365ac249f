"""Works out how one variable of a forecast is made from reference data, such as the truth.

The reference must become the same quantity as the forecast's value: over the same interval, by the
same statistic, through the same post-processing steps, and in the same units and places. A
`VariableMatch` holds that plan. What cannot be made alike is refused by name.

===================================  ==========================================================
The forecast's value                 is made from
===================================  ==========================================================
An instant                           The reference at the valid time
A total, or a mean rate              Hourly, daily or running totals, or rates
A stated mean or extreme             The same statistic of shorter intervals, or else instants
A window of `aggregate` on instants  The instants at the same leads, or else that statistic
===================================  ==========================================================
"""

import datetime
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from xdef._conventions import accumulation, coordinates, intervals, post_processing
from xdef._conventions.contents import ChannelMatch, Contents
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import DEFAULT_PERIOD, Forecast, is_as_stored
from xdef._conventions.intervals import Basis, Method
from xdef._conventions.places import STATION
from xdef._conventions.post_processing import Anomaly, Derivation, Interpolated, Step, Window
from xdef._conventions.times import HOUR
from xdef._conventions.variables import PRECIPITATION
from xdef._core.channel import Channel
from xdef._core.errors import InputError
from xdef._packing.regrid import PointMap, StationInterpolation, take_or_nan


@dataclass(frozen=True)
class LeadIntervals:
    """The interval of a variable at each of ``leads``: its length, and when it ends.

    ``after`` counts from the valid time. Both are NaT at a lead that has no value.
    """

    leads: pd.Index
    after: pd.TimedeltaIndex
    lengths: pd.TimedeltaIndex

    def at(self, lead: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
        """Return ``after`` and ``lengths`` over the dimensions of ``lead``."""
        indices = self.leads.get_indexer(lead.values.ravel()).reshape(lead.shape)
        after = self.after.fillna(pd.Timedelta(0)).values[indices]
        return xr.Variable(lead.dims, after), xr.Variable(lead.dims, self.lengths.values[indices])


@dataclass(frozen=True)
class VariableMatch:
    """How one variable of a forecast is made from reference data.

    Attributes:
        field: The first of the variable's own fields.
        inputs: The reference's fields that are read, one for each level or two for a derivation.
            It converts them to the forecast's units, and to a statistic if it has a ``method``.
        by_lead: The intervals of that statistic, if they are not ``inputs.step`` up to each lead.
        standard: The inputs as stored and in standard units, if they can be checked as weather.
        steps: The post-processing steps that remain to be applied.
        levels: For each level of the variable, its index among the levels made, or -1.
        points: Moves the reference to the forecast's points.
    """

    field: Field
    inputs: ChannelMatch
    by_lead: LeadIntervals | None
    standard: ChannelMatch | None
    steps: list[Step]
    levels: np.ndarray
    points: PointMap

    @classmethod
    def of(
        cls, forecast: Forecast, name: Hashable, reference: Contents, points: PointMap, role: str
    ) -> "VariableMatch | None":
        """Match the variable ``name``, or return None if the reference has no level of it."""
        field, by_level = forecast.variables[name][0], input_channels(forecast, name, reference)
        if not (channels := [channel for level in by_level for channel in level]):
            return None
        is_derived = any(len(level) > 1 for level in by_level)
        steps, period = _open_steps(field, is_derived), field.period or DEFAULT_PERIOD
        method = _method_sought(field, channels, reference)
        found = reference.find(channels, role, period / HOUR, method)[0]
        _require_same_sense(field, found, role)
        applied = post_processing.without_interpolation(_open_steps(found, is_derived))
        by_lead, read_as = None, None
        if field.method == "point":
            if method == found.method and not applied:  # the reference states the window itself
                steps.remove(window := next(step for step in steps if isinstance(step, Window)))
                read_as, period = method, window.hours * HOUR
        elif _needs_own_intervals(forecast, field, found, role):
            read_as, by_lead = field.method, _intervals_by_lead(forecast, field)
        standard = replace(reference.match(channels, period, role, method), method=read_as)
        inputs = standard if is_derived else _in_units_of(forecast, name, standard, by_level)
        if applied and inputs.conversions[1].any():
            raise InputError(f"Give {name} the same units in the {role}.")
        is_checked = not applied and (
            field.channel.variable == PRECIPITATION or not field.is_accumulated
        )
        is_present = np.array([bool(level) for level in by_level])
        return cls(
            field=field,
            inputs=inputs,
            by_lead=by_lead,
            standard=replace(standard, method=None) if is_checked else None,
            steps=_remaining_steps(name, steps, applied, role),
            levels=np.where(is_present, is_present.cumsum() - 1, -1),
            points=points,
        )

    @property
    def names(self) -> list[Hashable]:
        """The reference's variables that are read."""
        return list(dict.fromkeys(field.name for field in self.inputs.fields))

    def make(
        self, values: xr.Variable, shares: dict[int, xr.Variable], cases: xr.Dataset
    ) -> xr.Variable:
        """Make the variable from its inputs at the `sample_times`, along ``channel``.

        ``cases`` is the part of the forecast in question, which holds an anomaly's climatology.
        """
        if not isinstance(self.points, StationInterpolation):
            values = self.points.apply(values, self.inputs.fields[0])
        for index, step in enumerate(self.steps):
            if isinstance(step, Window):
                dim = f"window {index}"
                samples = [values.isel({dim: at}) for at in range(values.sizes[dim])]
                values = step.reduce(samples, shares[index], dim, self.field)
            elif isinstance(step, Derivation):
                values = step.combine(*(values.isel(channel=slice(at, None, 2)) for at in (0, 1)))
            elif isinstance(step, Interpolated):
                values = self._interpolated(values, step.method)
        values = self._on_levels(self._interpolated(values, "linear"))
        if self.steps and isinstance(last := self.steps[-1], Anomaly):
            climatology = cases[last.coordinate].variable
            values = post_processing.difference(values, climatology, self.field.full_turn)
        return values

    def _interpolated(self, values: xr.Variable, method: str) -> xr.Variable:
        """Interpolate at the same stage as the forecast was, since a maximum depends on that."""
        if STATION in values.dims or not isinstance(self.points, StationInterpolation):
            return values
        return replace(self.points, method=method).apply(values, self.field)

    def _on_levels(self, values: xr.Variable) -> xr.Variable:
        """Turn the dimension ``channel`` into the variable's own levels."""
        values = take_or_nan(values, "channel", self.levels)
        if self.field.level_index is None:
            return values.isel(channel=0)
        dims = [self.field.level_name if dim == "channel" else dim for dim in values.dims]
        return xr.Variable(dims, values.data)


# Fields and units


def input_channels(
    forecast: Forecast, name: Hashable, reference: Contents
) -> list[Sequence[Channel]]:
    """List, for each level of a forecast's variable, the channels of the reference that make it.

    A wind speed or a thickness takes two channels where the reference has both. Otherwise a level
    takes its own channel, or none if the reference lacks it.
    """
    fields = forecast.variables[name]

    def lacks(channels: Sequence[Channel]) -> bool:
        return bool(reference.missing(channels, _method_sought(fields[0], channels, reference)))

    pressure = coordinates.pressure_axis(forecast.ds[name])
    levels = pressure[1].tolist() if pressure else [None]
    for step in post_processing.steps_of(fields[0].attrs):
        if isinstance(step, Derivation):
            pairs = [step.inputs(level) for level in levels]
            complete = [() if lacks(pair) else pair for pair in pairs]
            if any(complete):
                return [*complete]
    channels = [field.channel for field in fields]
    if pressure and channels[0].level is None and lacks(channels):
        # The variable is unknown to xdef, and the user has selected one level of it.
        channels = [replace(channels[0], level=levels[0])]
    return [[] if lacks([channel]) else [channel] for channel in channels]


def _require_same_sense(field: Field, found: Field, role: str) -> None:
    """Refuse to compare where a wind or a wave comes from with where it goes to."""
    pair = {"forecast": field, role: found}
    names = {whose: str(each.attrs.get("standard_name")) for whose, each in pair.items()}
    towards = [whose for whose, name in names.items() if name.endswith("_to_direction")]
    # The directions in the table of variables all say where from.
    says_from = field.variable or any(name.endswith("_from_direction") for name in names.values())
    if len(towards) == 1 and says_from:
        raise InputError(
            f"{field.name} is a {names[towards[0]]} in the {towards[0]}, and in the other data it "
            "says where the flow comes from. Add half a turn to one, and correct its standard_name."
        )


def _in_units_of(
    forecast: Forecast, name: Hashable, standard: ChannelMatch, by_level: list[Sequence[Channel]]
) -> ChannelMatch:
    """Convert straight to the forecast's units.

    A detour through standard units would round twice, and could move a value off a threshold that
    it equals. A field that states no units is taken to be in the standard ones.
    """
    fields = [
        field for field, level in zip(forecast.variables[name], by_level, strict=True) if level
    ]
    own = forecast.only([name]).match([field.channel for field in fields], standard.step)
    pairs = zip(standard.channels, own.fields, standard.fields, strict=True)
    channels, inputs = [], []
    for channel, field, source in pairs:
        channels.append(replace(channel, units=field.units or channel.units))
        inputs.append(replace(source, assumed=source.units or channel.units))
    return replace(standard, channels=tuple(channels), fields=tuple(inputs))


# Intervals


def _method_sought(field: Field, channels: Sequence[Channel], reference: Contents) -> Method | None:
    """Return the statistic by which to look for ``channels``, so that mx2t can meet t2m."""
    if field.method != "point":
        return field.method
    steps = post_processing.without_interpolation(post_processing.steps_of(field.attrs))
    if len(channels) == 1 or not any(isinstance(step, Derivation) for step in steps):
        steps = [step for step in steps if not isinstance(step, Derivation)]
    if not steps or not isinstance(steps[0], Window) or steps[0].method == "sum":
        return None
    has_instants = not reference.missing(channels[:1]) and (
        reference.find(channels[:1], "")[0].method == "point"
    )
    return None if has_instants else steps[0].statistic


def _needs_own_intervals(forecast: Forecast, field: Field, found: Field, role: str) -> bool:
    """Whether the reference must be made over the intervals of ``field``, or is read as stored."""
    if "other" in (field.method, found.method):
        if field.method != found.method or field.period != found.period:
            methods = [each.attrs.get("cell_methods", each.method) for each in (field, found)]
            raise InputError(
                f"{field.name} is {methods[0]!r} in the forecast and {methods[1]!r} in the {role}, "
                "and xdef cannot make one from the other."
            )
        return False
    array = forecast.ds[field.name]
    if "lead" not in array.coords:
        return False
    if not (intervals.read(array).basis == Basis.UNSTATED).all():
        return True
    if found.method == field.method and found.period is None:
        return False
    if not is_as_stored(array, forecast.ds):
        return True  # each interval is then the step that ends at its lead
    if found.method != field.method and not field.is_accumulated:
        raise InputError(
            f"{field.name} is a {field.method} over a period that the forecast does not state, so "
            f"it cannot be made from the {role}'s {found.name}. Set its attribute "
            f"{intervals.PERIOD}, for instance to '6h'."
        )
    return False


def _intervals_by_lead(forecast: Forecast, field: Field) -> LeadIntervals | None:
    array = forecast.ds[field.name]
    if field.period and not intervals.read(array).after.values.any():
        return None
    leads = pd.Index(np.atleast_1d(array["lead"].values))
    return LeadIntervals(leads, *accumulation.intervals_by_lead(array, field))


# Post-processing steps


def _open_steps(field: Field, is_derived: bool) -> list[Step]:
    """Return the steps of ``field`` that reading it over its own period does not already cover.

    A daily total is read from any totals that make up the day, whatever the forecast was summed
    from. A derivation is left out if the reference holds the speed or the thickness itself.
    """

    def is_open(step: Step) -> bool:
        if isinstance(step, Window) and step.statistic == field.method:
            return step.hours * HOUR > (field.period or datetime.timedelta(0))
        return is_derived or not isinstance(step, Derivation)

    return [step for step in post_processing.steps_of(field.attrs) if is_open(step)]


def _remaining_steps(
    name: Hashable, steps: list[Step], applied: list[Step], role: str
) -> list[Step]:
    """Return the forecast's ``steps``, less those that were ``applied`` to the reference."""
    steps, expected = list(steps), post_processing.without_interpolation(steps)
    if len(applied) > len(expected) or not all(map(_is_same_step, expected, applied)):
        raise InputError(
            f"{name} holds {post_processing.in_words(applied)} in the {role}, but "
            f"{post_processing.in_words(expected)} in the forecast."
        )
    for step in expected[: len(applied)]:
        steps.remove(step)
    return steps


def _is_same_step(first: Step, second: Step) -> bool:
    return first == second or (isinstance(first, Anomaly) and isinstance(second, Anomaly))
