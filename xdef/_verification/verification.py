"""Prepares a forecast for scoring, and labels the results.

A `Verification` holds everything that `score`, `compare`, `reliability` and `roc` need before any
value is read: the forecast at the points where it meets the truth, readers for the truth and the
climatology, the weight of each point, and the event's thresholds.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import xarray as xr

from xdef._conventions.forecasts import Forecast
from xdef._conventions.places import STATION, Space, Stations
from xdef._conventions.regions import Box, Region, Regions, labelled_regions
from xdef._core.errors import InputError, listed, listing, unknown
from xdef._io import cf
from xdef._io.forecasts import Openable
from xdef._packing.regrid import on_points
from xdef._verification.climatology import Climatology
from xdef._verification.definitions import METRICS, Metric, require_meaning_for_direction
from xdef._verification.matching import ReferenceReader
from xdef._verification.metrics import Dims, named_dims
from xdef._verification.sanity_checks import (
    StationCoverage,
    warn_of_unitless_thresholds,
    warn_of_unnamed_members,
)
from xdef._verification.thresholds import (
    Event,
    EventThresholds,
    Thresholds,
    Tolerance,
    Tolerances,
    reference_tolerances,
)
from xdef._verification.truth import Observations

Weighting = bool | xr.DataArray | None

TIME_DIMS = ("init", "lead")
_ARGUMENT_FOR = {"climatology": "a climatology", "event": "a threshold, as above= or below="}


@dataclass(frozen=True)
class ScoreOptions:
    """The arguments that `score`, `compare`, `reliability` and `roc` have in common."""

    region: Regions = None
    weights: Weighting = True
    climatology: Openable | None = None
    above: Thresholds = None
    below: Thresholds = None

    @property
    def has_event(self) -> bool:
        return self.above is not None or self.below is not None

    def choose_metrics(
        self, names: str | Iterable[str] | None, default: Iterable[str] = ()
    ) -> list[Metric]:
        """Return the named metrics, or else the default ones that these options make possible."""
        has = {None: True, "climatology": self.climatology is not None, "event": self.has_event}
        if names is None:
            return [METRICS[name] for name in default if has[METRICS[name].needs]]
        chosen = list(dict.fromkeys(listed(names)))
        for name in chosen or [""]:
            if name not in METRICS:
                raise unknown("metric", name, METRICS)
            if (needs := METRICS[name].needs) and not has[needs]:
                raise InputError(f"The metric {name} needs {_ARGUMENT_FOR[needs]}.")
        if self.has_event and all(METRICS[name].needs != "event" for name in chosen):
            event_metrics = [name for name in METRICS if METRICS[name].needs == "event"]
            raise InputError(f"A threshold is only for the metrics {listing(event_metrics)}.")
        return [METRICS[name] for name in chosen]


@dataclass(frozen=True)
class Verification:
    """A forecast that is ready to score, with what it is scored against."""

    forecast: Forecast  # over init, member and lead, at the points that are scored
    scalar_dims: list[Hashable]  # those of init and lead that the user's forecast had as scalars
    weights: xr.DataArray  # over the points, and over "region" if there are several
    truth: ReferenceReader
    thresholds: EventThresholds | None
    stations_outside_grid: int  # how many of the truth's stations the forecast does not reach
    # How the values of each variable were rounded. Persistence and climatology come from the truth.
    forecast_tolerances: Tolerances
    truth_tolerances: Tolerances
    baseline_tolerances: Tolerances
    climatology: Climatology | None = None

    @classmethod
    def prepare(
        cls,
        forecast: xr.Dataset | Forecast,
        truth: Openable | Observations,
        options: ScoreOptions,
        metrics: Sequence[Metric],
        other: Forecast | None = None,
    ) -> "Verification":
        """Bring a forecast to the truth's stations or to the coarsest grid, and match the two.

        ``other`` is the second forecast of a comparison, whose grid may be the coarsest.
        """
        forecast = Forecast.of(forecast).without_constants()
        observations = Observations.open(truth, forecast)
        warn_of_unnamed_members(forecast)
        origin, stored = forecast.space, forecast.ds
        scalar_dims: list[Hashable] = [dim for dim in TIME_DIMS if dim not in forecast.ds.dims]
        forecast = with_members(observations.at_common_points(forecast, other).over_init_and_lead())
        reader = observations.reader(forecast)
        forecast, thresholds = forecast.only(reader.variables), None
        if options.has_event:
            thresholds = Event.parse(options.above, options.below).for_forecast(forecast, origin)
            warn_of_unitless_thresholds(thresholds, forecast, reader)
            if any(metric.is_ranked for metric in metrics):
                thresholds.require_increasing()
        weights = point_weights(forecast.space, options.weights, options.region, origin)
        outside_grid = 0
        if isinstance(observations.space, Stations) and not isinstance(origin, Stations):
            outside_grid = observations.ds.sizes[STATION] - forecast.ds.sizes[STATION]
        # Interpolation drops the encoding that says how the forecast was packed.
        of_forecast = {name: Tolerance.of(stored[name]) for name in reader.variables}
        of_truth = reference_tolerances(reader)
        verification = cls(
            forecast,
            scalar_dims,
            weights,
            reader,
            thresholds,
            outside_grid,
            of_forecast,
            of_truth,
            of_truth,
        )
        if options.climatology is None or all(each.needs != "climatology" for each in metrics):
            return verification
        return replace(verification, climatology=verification.open_climatology(options.climatology))

    @property
    def ds(self) -> xr.Dataset:
        """The forecast's Dataset."""
        return self.forecast.ds

    def require_meaning_for_directions(self, metrics: Sequence[Metric]) -> None:
        """Refuse the metrics that have no meaning for a direction, if the forecast has one.

        The metrics of an event are exempt, because no threshold is ever given to a direction.
        """
        for name, fields in self.forecast.variables.items():
            for metric in metrics if fields[0].is_direction else ():
                if metric.needs != "event":
                    require_meaning_for_direction(metric.name, name)

    def open_climatology(self, source: Openable) -> Climatology:
        """Open a climatology, and refuse it if it lacks a valid time that the truth has."""
        climatology, valid_time = Climatology.open(self.forecast, source), self.ds["valid_time"]
        observed = valid_time.values[self.truth.has(valid_time.variable)]
        climatology.require(xr.Variable("time", observed))
        return climatology

    def reduced_dims(self, dim: Dims) -> list[Hashable]:
        """Return the dimensions that ``dim`` names, or by default ``init`` and those of space."""
        if dim is None:
            return ["init", *self.forecast.space.dims]
        return named_dims(dim, [name for name in self.ds.dims if name != "member"])

    def where_observed(self, reduced_dims: Sequence[Hashable]) -> "Verification":
        """Drop the leads that have no truth, and such initial times too if ``init`` is reduced."""
        observed = self.truth.has(self.ds["valid_time"].variable)
        kept = {"lead": observed.any(0), "init": observed.any(1) | ("init" not in reduced_dims)}
        selection = {dim: mask for dim, mask in kept.items() if not mask.all()}
        return replace(self, forecast=self.forecast.with_data(self.ds.isel(selection)))

    def to_dataset(
        self,
        results: Mapping[Hashable, xr.DataArray],
        count: xr.DataArray,
        coverage: StationCoverage | None,
    ) -> xr.Dataset:
        """Give results their coordinates and attributes, and drop the leads that were not scored.

        ``count`` is the number of initial times that were scored, and ``coverage`` counts the
        stations and reports.
        """
        ds = xr.Dataset(
            {name: self._in_forecast_order(name, array) for name, array in results.items()},
            attrs=self.ds.attrs,
        )
        ds = ds.assign_coords(count=count.assign_attrs(long_name="initial times scored"))
        coords = self.forecast.result_coords({*ds.dims, *self.scalar_dims})
        if "region" in self.weights.dims:
            coords["region"] = self.weights["region"].variable
        if self.thresholds is not None:
            coords |= self.thresholds.coords if "threshold" in ds.dims else {}
            ds.attrs["event"] = self.thresholds.description
        if coverage is not None:
            ds.attrs |= coverage.attributes()
            for name in set(ds) & set(self.ds):
                ds[name].attrs["stations"] = coverage.stations_scored(name)
        if left_out := self.truth.reference.ds.attrs.get("left_out"):
            ds.attrs["left_out_on_reading"] = left_out
        ds = ds.assign_coords(coords)
        if "lead" in count.dims:
            ds = ds.isel(lead=count.values > 0)
        ds = ds.squeeze([dim for dim in self.scalar_dims if dim in ds.dims])
        return ds.assign_attrs(members=self.ds.sizes["member"])

    def _in_forecast_order(self, name: Hashable, result: xr.DataArray) -> xr.DataArray:
        """Order a result's dimensions as the variable of that name has them, or else the first."""
        added = [dim for dim in ("region", "threshold") if dim not in self.ds.dims]
        variable = self.ds.get(name, next(iter(self.ds.values())))
        return result.transpose(..., *added, *variable.dims, "probability", missing_dims="ignore")


def with_cf_metadata(result: xr.Dataset, title: str) -> xr.Dataset:
    """Make a result follow the CF conventions, if it has inherited that claim from its forecast."""
    return cf.with_metadata(result, title) if "Conventions" in result.attrs else result


def with_members(forecast: Forecast) -> Forecast:
    """Give every variable of a forecast the dimension ``member``."""
    if "member" not in forecast.ds.dims:
        forecast = forecast.streamed()  # expand_dims would load a file's variables whole
    return forecast.with_data(expand_members(forecast.ds))


def expand_members(ds: xr.Dataset) -> xr.Dataset:
    """Make a single run an ensemble of one, and repeat a variable that has no members for each."""
    if "member" not in ds.dims:
        return ds.drop_vars("member", errors="ignore").expand_dims("member")
    size = ds.sizes["member"]
    lacking = [name for name, array in ds.items() if "member" not in array.dims]
    return ds.assign({name: ds[name].expand_dims(member=size).variable for name in lacking})


def point_weights(
    space: Space, weights: Weighting, region: Regions, origin: Space | None = None
) -> xr.DataArray:
    """Return the weight of each point, which is 0 outside the region.

    Args:
        space: The grid or the stations that are scored.
        weights: True for cell areas, False or None for equal weights, or the user's own field.
        region: One region, or several. Several add the dimension ``region``.
        origin: The forecast's own grid, if it was regridded or interpolated to ``space``. The
            user's weights and masks may be on either.
    """
    origin, everywhere = origin or space, space.weights
    if weights is None or weights is False:
        everywhere = xr.ones_like(everywhere)
    elif weights is not True:
        everywhere = xr.ones_like(everywhere) * _user_field(weights, "weights", origin, space)
        if (everywhere < 0).any():
            raise InputError("A weight is negative.")

    def within(one_region: Region | Regions, label: str) -> xr.DataArray:
        masked = everywhere if one_region is None else everywhere * _mask(one_region, origin, space)
        if not (masked > 0).any():
            points = "station" if isinstance(space, Stations) else f"point of the grid {space.grid}"
            raise InputError(f"No {points} is in {label} and has a weight.")
        return masked

    if not (regions := labelled_regions(region)):
        return within(region, "the region")
    by_region = [within(each, label) for label, each in regions.items()]
    return xr.concat(by_region, "region").assign_coords(region=list(regions))


def _mask(region: object, origin: Space, space: Space) -> xr.DataArray:
    if isinstance(region, str | Mapping):
        return Box.parse(region, space).contains(space)
    flags = region.fillna(0) != 0 if isinstance(region, xr.DataArray) else region
    # A mask that was regridded holds fractions. A cell counts if at least half of it is inside.
    return _user_field(flags, "region", origin, space) >= 0.5


def _user_field(values: object, argument: str, origin: Space, space: Space) -> xr.DataArray:
    """Return the user's weights or mask at the points of ``space``, with 0 for NaN."""
    if isinstance(values, xr.DataArray):
        field = on_points(values.astype(float).fillna(0), argument, origin, space)
        if set(field.dims) <= set(space.dims):
            return field.reset_coords(drop=True).compute()
    raise InputError(f"{argument} must be a DataArray over {' and '.join(map(str, space.dims))}.")
