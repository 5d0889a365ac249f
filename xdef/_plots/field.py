"""The field of a forecast that a figure shows.

Every figure starts by picking one variable at one level from anyone's forecast, as a
`ForecastField`. That object selects initial times and leads, finds the matching truth, and knows
the units and the words for the figure's titles.
"""

import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xdef._conventions import fields, times
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.forecasts import Forecast
from xdef._conventions.places import Space
from xdef._conventions.post_processing import is_anomaly, steps_of, windows_of
from xdef._conventions.regions import Region
from xdef._conventions.units import is_rate
from xdef._conventions.variables import PRECIPITATION
from xdef._core.channel import Channel
from xdef._core.errors import InputError, finite_number
from xdef._plots.display import Display, looks_like_a_difference, units_of_data
from xdef._plots.page import capitalise, format_quantile, format_time
from xdef._verification.thresholds import Event
from xdef._verification.truth import Observations, align
from xdef._verification.verification import point_weights

_METEOGRAM_PANELS = 6  # as many as fit on a page
_WEEK_HOURS = 168


@dataclass(frozen=True)
class ForecastField:
    """One variable of a forecast at one level, over ``([init,] member, [lead,] ...places)``."""

    forecast: Forecast  # holds this field only
    channel: Channel
    requested_units: str | None = None
    original_space: Space | None = None  # the forecast's grid, if it was moved to the truth's
    init_note: str = ""  # which of several initial times was selected, such as "1 of 4"

    @classmethod
    def pick(
        cls, forecast: Forecast, variable: str | None, level: float | None, units: str | None
    ) -> "ForecastField":
        """Pick one field of a forecast, with all its members, initial times and leads."""
        forecast, channel = forecast.without_constants().one_field(variable, level)
        ds = forecast.over_init_and_lead().ds
        if "member" in ds.dims:
            ds = ds.assign_coords(member=ds["member"])  # numbers members that have no labels
        else:  # a selected member keeps its number, and a mean or a quantile gets none
            ds = ds.expand_dims("member")
        array = only_variable(ds)
        other_dims = set(array.dims) - {"init", "member", "lead", *forecast.space.dims}
        if unselected := sorted(str(dim) for dim in other_dims if array.sizes[dim] > 1):
            raise InputError(f"{array.name} has several {unselected[0]}. Choose one with sel.")
        return cls(forecast.with_data(ds.squeeze(other_dims)), channel, units)

    @classmethod
    def pick_several(
        cls,
        forecast: Forecast,
        variables: str | Iterable[str] | None,
        level: float | None,
        units: Mapping[str, str] | None,
    ) -> list["ForecastField"]:
        """Pick every level of ``variables``, or by default the first few fields.

        ``level`` keeps the fields at that pressure and those at the surface.
        """
        if not isinstance(units, Mapping | None):
            raise InputError(f"units must be by variable, as in {{'t2m': 'degF'}}, not {units!r}.")
        units_of = {
            field.channel: unit
            for name, unit in (units or {}).items()
            for field in select_fields(forecast, name)
        }
        selected = [
            field
            for field in select_fields(forecast, variables)
            if level is None or field.channel.level in (None, level)
        ]
        if not selected:
            raise InputError(f"The forecast has none of those fields at {level} hPa.")
        return [
            cls.pick(
                forecast.only([field.name]), None, field.channel.level, units_of.get(field.channel)
            )
            for field in selected[: _METEOGRAM_PANELS if variables is None else None]
        ]

    # Selecting times

    def at_init(self, init: Any) -> "ForecastField":
        """Select one initial time, by default the first."""
        index = times.as_index(self.ds["init"].values)
        time = index[0] if init is None else times.select(index, init, "init")[0]
        position = int(np.flatnonzero(index == time)[0])
        note = f"{position + 1} of {len(index)}" if len(index) > 1 else ""
        return replace(self.with_data(self.ds.isel(init=position)), init_note=note)

    def at_lead(self, lead: Any) -> "ForecastField":
        """Select one lead, given as a duration or in hours. The default is the last lead."""
        if np.ndim(lead):
            raise InputError(f"lead must be one finite number or duration, not {lead!r:.60}.")
        return self.with_data(self.at_leads(lead).ds.isel(lead=-1))

    def at_leads(self, leads: Any) -> "ForecastField":
        """Select one lead or several, and keep the dimension. The default is every lead."""
        return replace(self, forecast=self.forecast.at_leads(leads))

    def with_data(self, ds: xr.Dataset) -> "ForecastField":
        """Return this field for a selection of its times or members."""
        return replace(self, forecast=self.forecast.with_data(ds))

    @property
    def lead_hours(self) -> np.ndarray:
        return lead_hours(self.ds)

    # Values and places

    @property
    def ds(self) -> xr.Dataset:
        return self.forecast.ds

    @property
    def array(self) -> xr.DataArray:
        """The members in the units of the data. They are lazy if the forecast is."""
        return only_variable(self.ds)

    @functools.cached_property
    def members(self) -> xr.DataArray:
        """The members in the units of the data, loaded into memory."""
        return self.array.compute()

    @property
    def member_count(self) -> int:
        return self.ds.sizes["member"]

    def aligned_truth(self, truth: Observations) -> xr.DataArray:
        """Return the truth at this field's places and valid times, in the units of the data."""
        observed = only_variable(align(self.forecast, truth))
        if not set(self.space.dims) <= set(observed.dims):
            raise InputError("The truth is at stations, and a map needs one on a grid.")
        return observed

    def on_scoring_grid(self, truth: Observations | None) -> "ForecastField":
        """Move the field to the truth's stations or to its coarser grid, as `score` does."""
        if truth is None:
            return self
        moved = truth.at_common_points(self.forecast)
        return replace(self, forecast=moved, original_space=self.space)

    @property
    def space(self) -> Space:
        """The grid or the stations that the field is on."""
        return self.forecast.space

    @property
    def horizontal(self) -> Horizontal:
        """The grid, for a map. A forecast at stations is refused."""
        if not isinstance(self.space, Horizontal):
            raise InputError("The forecast is at stations, and a map needs one on a grid.")
        return self.space

    def area_weights(self, region: Region | None) -> xr.DataArray:
        """Return the area of each point, and 0 outside ``region``. Several regions are refused."""
        weights = point_weights(self.space, True, region, self.original_space)
        if "region" in weights.dims:
            raise InputError(
                "This figure shows one region. Draw each region on its own axes, with ax=."
            )
        return weights

    def require_no_direction(self, purpose: str) -> None:
        """Refuse a direction for a figure that would treat its angles as ordinary numbers."""
        if self._field.is_direction:
            raise InputError(
                f"{self.array.name} is a direction, in which 359 and 1 degrees are neighbours, so "
                f"it has no {purpose}. Draw the components instead, or use summary or plume."
            )

    # Units

    @functools.cached_property
    def data_units(self) -> str:
        """The units of the data, or an empty string if they are not known."""
        return units_of_data(self._field, self._sample)

    @functools.cached_property
    def display(self) -> Display:
        """The conversion from the units of the data to those of the figure."""
        seconds = 3600 * self._precipitation_hours
        display = Display.choose(self.channel, self.data_units, self.requested_units, seconds)
        is_difference = is_anomaly(self.array.attrs) or looks_like_a_difference(
            self.channel, self.data_units, self._sample
        )
        if is_difference:
            return replace(display, offset=0.0, is_anomaly=True)
        full_turn = self._field.full_turn
        return (
            display if full_turn is None else replace(display, full_turn=full_turn * display.scale)
        )

    @functools.cached_property
    def _field(self) -> fields.Field:
        return replace(self.forecast.fields[0], channel=self.channel)

    @functools.cached_property
    def _sample(self) -> np.ndarray:
        """The finite values of one member at the first lead, or at the last if there are none."""
        first = self.array.isel(init=0, member=0, missing_dims="ignore")
        for lead in (0, -1):  # an accumulated field may be NaN at the first lead
            values = first.isel(lead=lead, missing_dims="ignore").values
            if (finite := values[np.isfinite(values)]).size:
                break
        return finite

    @property
    def _precipitation_hours(self) -> float:
        """The length of the interval of a precipitation total or mean rate, and otherwise 0."""
        period = self._field.period if self.channel.variable == PRECIPITATION else None
        return period / times.HOUR if period else 0

    # Text for titles and labels

    @property
    def quantity(self) -> str:
        """The name of the variable, such as ``Temperature``."""
        variable, long_name = self.channel.variable, str(self.array.attrs.get("long_name") or "")
        is_standard_name = self._field.variable and self._field.variable.name == variable
        if not is_standard_name and not steps_of(self.array.attrs):
            return long_name or variable  # the user's own name is shown unchanged
        name = long_name or re.sub(r"^(\d+)m", r"\1 m", variable).replace("_", " ")
        if variable == PRECIPITATION and is_rate(self.data_units) != is_rate(self.display.units):
            return "Precipitation"
        if variable == "geopotential" and self.display.units:
            is_energy = re.search(r"s\W*2|kg", self.display.units)
            correct = "geopotential" if is_energy else "geopotential height"
            name = re.sub(r"(?i)^geopotential( height)?", correct, name)
        return capitalise(name)

    @property
    def name(self) -> str:
        """The variable with its level or interval, such as ``Temperature at 850 hPa``."""
        name, hours, level = self.quantity, interval_hours(self._field), self.channel.level
        in_hours, days = f"{hours:g} h", f"{hours / 24:g}"
        if in_hours in name:  # `aggregate` has described the interval
            name = name.replace(in_hours, f"{days}-day") if self.spans_days else name
        elif hours and (self._field.method == "sum" or self._precipitation_hours):
            name += f" in {days} days" if self.spans_days else f" in {in_hours}"
        elif hours and self._field.method != "other":
            name += f", {f'{days}-day' if self.spans_days else in_hours} {self._field.method}"
        return f"{name} at {level:g} hPa" if level and "hPa" not in name else name

    @property
    def spans_days(self) -> bool:
        return spans_days(self._field)

    @property
    def member_labels(self) -> list[str]:
        """What each member is, such as ``member 3``. The label is empty if that is not known.

        A forecast that has no number, such as an ensemble mean, is not called a member.
        """
        coords, count = self.ds.coords, self.member_count
        if "member" not in coords:
            is_quantile = "quantile" in coords and coords["quantile"].dtype.kind == "f"
            return [format_quantile(coords["quantile"].item()) if is_quantile else ""]
        numbers = coords["original_member" if "original_member" in coords else "member"]
        labels = [f"member {number}" for number in np.broadcast_to(numbers, count)]
        # `pool` adds the coordinate source, and `scenarios` the coordinate share.
        for name, pattern in (("source", "{} (source {})"), ("share", "{}: {:.0%}")):
            if name in coords and set(coords[name].dims) <= {"member"}:
                values = np.broadcast_to(coords[name], count)
                labels = [pattern.format(*pair) for pair in zip(labels, values, strict=True)]
        return labels

    @property
    def ensemble_mean_label(self) -> str:
        """What the mean over the members is. Of a single run or a quantile, it is that itself."""
        if self.member_count > 1:
            return f"Mean of {self.member_count} members"
        is_quantile = "member" not in self.ds.coords and self.member_labels[0]
        return capitalise(self.member_labels[0]) if is_quantile else "Forecast"

    @property
    def init_label(self) -> str:
        """The initial times, such as ``from 2020-01-01 00:00 UTC (1 of 4 initial times)``."""
        inits = times.as_index(self.ds["init"].values)
        label = f"from {format_time(inits[0])}"
        if len(inits) > 1:
            return f"{len(inits)} forecasts {label}"
        return f"{label} ({self.init_note} initial times)" if self.init_note else label

    @property
    def valid_label(self) -> str:
        """The valid time and the lead, of a field at one initial time and one lead."""
        (valid,) = times.as_index(self.ds["valid_time"].values)
        hours, length = float(self.lead_hours), interval_hours(self._field)
        if not self.spans_days or hours % 24 or hours < length:
            return f"valid {format_time(valid)} (+{hours:g} h)"
        days = f"days {(hours - length) / 24 + 1:g} to {hours / 24:g}"
        is_week = length == _WEEK_HOURS and hours % _WEEK_HOURS == 0
        period = f"week {hours / _WEEK_HOURS:g} ({days})" if is_week else days
        return f"{period}, ending {format_time(valid)}"

    @property
    def leads_label(self) -> str:
        """The range of the leads, such as ``leads 6 to 48 h``."""
        leads, unit = (self.lead_hours / 24, "days") if self.spans_days else (self.lead_hours, "h")
        first, last = leads.min(), leads.max()
        return f"lead {first:g} {unit}" if first == last else f"leads {first:g} to {last:g} {unit}"

    def map_title(self, subject: str = "") -> str:
        """Title a map. A second line gives the initial time, if the forecast had several."""
        title = subject or f"{self.name}, {self.valid_label}"
        return f"{title}\n{capitalise(self.init_label)}" if self.init_note else title

    # Events

    def threshold_of(self, event: Event) -> float | None:
        """Return the event's threshold in the units of the data, or None if it is a field."""
        if "threshold" in event.for_forecast(self.forecast).coords:
            raise InputError(f"A figure shows one event, so {event.side} must be one threshold.")
        value = event.single_value(self.forecast)
        return None if value is None else finite_number(event.side, value)

    def threshold_label(self, event: Event) -> str:
        """Write the event's threshold in the units of the figure, such as ``0 °C``."""
        value = self.threshold_of(event)
        return "the local threshold" if value is None else self.display.format_value(value)

    def event_label(self, event: Event) -> str:
        """Write the event for a title, such as ``below 0 °C``."""
        return f"{event.side} {self.threshold_label(event)}"


def select_fields(forecast: Forecast, variables: str | Iterable[str] | None) -> list[fields.Field]:
    """Return the fields that ``variables`` name, or by default every forecast field."""
    forecast = forecast.without_constants()
    return list(forecast.fields) if variables is None else forecast.choose(variables)


def interval_hours(field: fields.Field) -> float:
    """Return the length of the interval that each value is a total, mean or extreme over, or 0."""
    if windows := windows_of(field.attrs):
        return windows[-1].hours
    return field.period / times.HOUR if field.period and field.method != "point" else 0


def spans_days(field: fields.Field) -> bool:
    """Tell whether each value is over several whole days, so that its leads are given in days."""
    hours = interval_hours(field)
    return hours > 24 and hours % 24 == 0


def lead_hours(data: xr.Dataset | xr.DataArray) -> np.ndarray:
    """Return the coordinate ``lead`` in hours."""
    return data["lead"].values / np.timedelta64(1, "h")


def only_variable(ds: xr.Dataset) -> xr.DataArray:
    """Return the variable of a Dataset that has exactly one."""
    (array,) = ds.values()
    return array
