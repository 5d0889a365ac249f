"""A forecast made ready to score: where it meets the truth, and what it is scored with."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xdef._conventions import times
from xdef._conventions.forecast_variables import forecast_fields, labels_of
from xdef._conventions.places import Space, Stations, space_of
from xdef._core.errors import InputError, listed, listing, unknown, warn
from xdef._io.forecasts import Openable, as_forecast, over_init_and_lead
from xdef._packing.regrid import streamed
from xdef._verification import truth as opening
from xdef._verification.climatology import Climatology
from xdef._verification.definitions import METRICS, Metric
from xdef._verification.metrics import Dims, named_dims
from xdef._verification.regions import Regions, Weighting, point_weights
from xdef._verification.thresholds import Event, EventThresholds, Thresholds
from xdef._verification.truth import Reader

TIMES = ("init", "lead")
_ASK_FOR = {"climatology": "a climatology", "event": "a threshold, as above= or below="}


@dataclass(frozen=True)
class Options:
    """What `score`, `compare` and the tables of events all take."""

    region: Regions = None
    weights: Weighting = True
    climatology: Openable | None = None
    above: Thresholds = None
    below: Thresholds = None

    @property
    def has_event(self) -> bool:
        return self.above is not None or self.below is not None

    def metrics(self, names: str | Iterable[str] | None, default: Iterable[str]) -> list[Metric]:
        """Those named, or those of ``default`` that have what they need."""
        given = {None: True, "climatology": self.climatology is not None, "event": self.has_event}
        if names is None:
            return [METRICS[name] for name in default if given[METRICS[name].needs]]
        chosen = list(dict.fromkeys(listed(names)))
        for name in chosen or [""]:
            if name not in METRICS:
                raise unknown("metric", name, METRICS)
            if (needs := METRICS[name].needs) and not given[needs]:
                raise InputError(f"The metric {name} needs {_ASK_FOR[needs]}.")
        if self.has_event and all(METRICS[name].needs != "event" for name in chosen):
            of_events = [name for name in METRICS if METRICS[name].needs == "event"]
            raise InputError(f"A threshold is only for the metrics {listing(of_events)}.")
        return [METRICS[name] for name in chosen]


@dataclass(frozen=True)
class Trial:
    forecast: xr.Dataset  # over init, member and lead, on the points that are scored
    scalars: list[Hashable]  # those of init and lead that were no dimensions
    space: Space
    area: xr.DataArray
    truth: Reader
    climatology: Climatology | None
    events: EventThresholds | None

    @classmethod
    def of(
        cls,
        forecast: xr.Dataset,
        truth: Openable,
        options: Options,
        metrics: Sequence[Metric],
        other: xr.Dataset | None = None,
    ) -> "Trial":
        """``other`` is a forecast that has a say in the grid."""
        forecast, truth = as_forecast(forecast), opening.open_truth(truth)
        forecast = forecast[list(forecast_fields(forecast))]
        _warn_of_unknown_members(forecast)
        origin, scalars = space_of(forecast), [dim for dim in TIMES if dim not in forecast.dims]
        moved = opening.on_common_grid(forecast, truth, other)
        space = origin if moved is forecast else space_of(moved)
        forecast = with_members(over_init_and_lead(moved))
        reader = opening.truth_reader(forecast, truth)
        forecast, events = forecast[list(reader.sources)], None
        if options.has_event:
            events = Event.parse(options.above, options.below).for_forecast(forecast, origin)
        area = point_weights(space, options.weights, options.region, origin)
        trial = cls(forecast, [*scalars], space, area, reader, None, events)
        if options.climatology is not None and any(m.needs == "climatology" for m in metrics):
            return replace(trial, climatology=trial.usual(options.climatology))
        return trial

    def where_observed(self, dims: Sequence[Hashable]) -> "Trial":
        """Less the leads that have no truth, and such initial times if ``dims`` reduces those."""
        has = self.truth.has(self.forecast["valid_time"].variable)
        kept = {"lead": has.any(0), "init": has.any(1) | ("init" not in dims)}
        cuts = {dim: which for dim, which in kept.items() if not which.all()}
        return replace(self, forecast=self.forecast.isel(cuts))

    def usual(self, source: Openable) -> Climatology:
        """A climatology, which must have every time that the truth has."""
        valid, climatology = (
            self.forecast["valid_time"].variable,
            Climatology.open(self.forecast, source),
        )
        climatology.require(xr.Variable("time", valid.values[self.truth.has(valid)]))
        return climatology

    def reduced(self, dim: Dims) -> list[Hashable]:
        """The dimensions that ``dim`` names, or by default the initial times and the points."""
        if dim is None:
            return ["init", *self.space.dims]
        return named_dims(dim, [name for name in self.forecast.dims if name != "member"])

    def labelled(self, values: Mapping[Hashable, xr.DataArray], count: xr.DataArray) -> xr.Dataset:
        """Results with coordinates, in the forecast's order, at the leads that were scored."""
        inner = [dim for dim in ("region", "threshold") if dim not in self.forecast.dims]
        last = ["probability"]
        ds = xr.Dataset(
            {
                name: array.transpose(..., *inner, *self._order(name), *last, missing_dims="ignore")
                for name, array in values.items()
            },
            attrs=self.forecast.attrs,
        )
        ds = ds.assign_coords(count=count.assign_attrs(long_name="initial times scored"))
        coords = labels_of(self.forecast, {*ds.dims, *self.scalars})
        if "region" in self.area.dims:
            coords["region"] = self.area["region"].variable
        if self.events is not None:
            coords |= self.events.coords if "threshold" in ds.dims else {}
            ds.attrs["event"] = self.events.description
        if isinstance(self.space, Stations):
            ds.attrs["stations"] = len(self.space.names)
        ds = ds.assign_coords(coords)
        if "lead" in count.dims:
            ds = ds.isel(lead=count.values > 0)
        ds = ds.squeeze([dim for dim in self.scalars if dim in ds.dims])
        return ds.assign_attrs(members=self.forecast.sizes["member"])

    def _order(self, name: Hashable) -> tuple[Hashable, ...]:
        return self.forecast.get(name, next(iter(self.forecast.values()))).dims


def with_members(forecast: xr.Dataset) -> xr.Dataset:
    """A single run is an ensemble of one, and a variable with no members is that of all."""
    if "member" not in forecast.dims:
        return streamed(forecast).drop_vars("member", errors="ignore").expand_dims("member")
    lacking = [name for name, array in forecast.items() if "member" not in array.dims]
    size = forecast.sizes["member"]
    return forecast.assign(
        {name: forecast[name].expand_dims(member=size).variable for name in lacking}
    )


def warn_of_training_days(forecast: xr.Dataset, scored: np.ndarray, whose: str = "The") -> None:
    periods = [each.split("/") for each in str(forecast.attrs.get("training_periods", "")).split()]
    index = times.as_index(np.unique(scored))
    if periods and (trained := times.in_periods(index, periods)).any():
        warn(
            f"{whose} model was trained on some of these days ({times.extent(index[trained])}), "
            "so it will look better than it is."
        )


def _warn_of_unknown_members(forecast: xr.Dataset) -> None:
    levels = {own[0].level_name for own in forecast_fields(forecast).values()}
    known = {*TIMES, *space_of(forecast).dims, *levels}
    shared = set.intersection(*(set(array.dims) for array in forecast.values())) - known
    others = [dim for dim, size in forecast.sizes.items() if dim in shared and size > 1]
    if others and "member" not in forecast.dims:
        warn(
            f"Each entry of {listing(others)} is scored as a forecast of its own. "
            "If they are the members of an ensemble, rename that dimension to 'member'."
        )
