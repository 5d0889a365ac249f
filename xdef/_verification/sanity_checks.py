"""Tells the user when a score may not mean what they think, and what it rests on.

The functions warn before or after scoring. A `MeanCheck` and a `StationCoverage` collect what they
need while the forecast is streamed, so that no value is read twice.
"""

import abc
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from xdef._conventions import forecast_times, post_processing, times
from xdef._conventions.coordinates import Horizontal
from xdef._conventions.forecasts import DEFAULT_PERIOD, Forecast
from xdef._conventions.intervals import is_precipitation
from xdef._conventions.places import STATION, Stations
from xdef._core.errors import listing, warn
from xdef._packing.checks import plausible_range
from xdef._verification.definitions import Metric, Statistics
from xdef._verification.matching import ReferenceReader
from xdef._verification.statistics import Sample
from xdef._verification.thresholds import EventThresholds

# Models and observations agree on the global mean precipitation to far better than this factor.
_GLOBAL_FACTOR = 3


def warn_of_unnamed_members(forecast: Forecast) -> None:
    """Warn if a forecast has no members, but has an unknown dimension that could hold them."""
    ds = forecast.ds
    levels = {fields[0].level_name for fields in forecast.variables.values()}
    known = {"init", "lead", *forecast.space.dims, *levels}
    shared = set.intersection(*(set(array.dims) for array in ds.values())) - known
    candidates = [dim for dim, size in ds.sizes.items() if dim in shared and size > 1]
    if candidates and "member" not in ds.dims:
        warn(
            f"Each entry of {listing(candidates)} is scored as a forecast of its own. "
            "If they are the members of an ensemble, rename that dimension to 'member'."
        )


def warn_of_training_days(
    forecast: xr.Dataset, valid_times: np.ndarray, whose: str = "The"
) -> None:
    """Warn if the forecast's model was trained on some of the valid times that were scored."""
    periods = [each.split("/") for each in str(forecast.attrs.get("training_periods", "")).split()]
    index = times.as_index(np.unique(valid_times))
    if periods and (trained := times.in_periods(index, periods)).any():
        warn(
            f"{whose} model was trained on some of these days ({times.extent(index[trained])}), "
            "so it will look better than it is."
        )


def warn_of_unitless_thresholds(
    thresholds: EventThresholds, forecast: Forecast, truth: ReferenceReader
) -> None:
    """Warn if a field of thresholds has no units, and the forecast and the truth differ in theirs.

    Such a field is usually a quantile of the truth that lost its attributes.
    """
    for name in thresholds.by_variable:
        if name not in thresholds.unitless_fields:
            continue
        field, observed = forecast.variables[name][0], truth.matches[name].inputs.fields[0]
        if observed.channel.variable != field.channel.variable:  # the input of a derived variable
            continue
        conversion = field.conversion(observed.units, field.units, field.period or DEFAULT_PERIOD)
        if not np.allclose(conversion, (1, 0)):
            warn(
                f"The threshold of {name} states no units, and is taken to be in the forecast's "
                f"({field.units}). If it was made from the truth, which is in {observed.units}, "
                "set its attribute units."
            )


class MeanCheck(Metric):
    """A check of a variable's overall mean. As a `Metric`, it needs no pass of its own."""

    statistic_names: ClassVar[tuple[str, ...]]

    @abc.abstractmethod
    def warn_if_wrong(self, whose: str, name: Hashable, *means: float) -> None:
        """Warn if the means of the statistics, in their order, are suspicious."""


@dataclass(frozen=True)
class UnitsCheck(MeanCheck):
    """Catches a forecast whose values cannot be in the units that it states.

    Amounts such as humidity or cloud cover may be near zero, so a fraction that is labelled as a
    percentage is within their bounds. On a grid, they are also compared with the truth.
    """

    statistic_names = ("first_member", "truth")
    bounds: Mapping[Hashable, tuple[float, float]]  # of a plausible mean, in the variable's units
    units: Mapping[Hashable, str]
    amounts: Collection[Hashable]

    @classmethod
    def of(cls, forecast: Forecast, precipitation: "PrecipitationCheck") -> "UnitsCheck":
        """Choose the variables that have known bounds. The truth may lack any of their levels."""
        bounds, units = {}, {}
        for name, fields in forecast.variables.items():
            if ranges := [each for field in fields if (each := plausible_range(field))]:
                bounds[name] = min(low for low, _ in ranges), max(high for _, high in ranges)
                units[name] = fields[0].units
        amounts = {name for name, (low, high) in bounds.items() if -high / 2 < low <= 0}
        if precipitation.whole_globe:  # that check is the stricter
            amounts -= precipitation.totals_per_step.keys()
        return cls(bounds, units, amounts if isinstance(forecast.space, Horizontal) else ())

    def statistics(self, sample: Sample) -> Statistics:
        if sample.members.name not in self.bounds:
            return {}
        first = sample.members.isel({sample.member_dim: 0})
        statistics = {"first_member": first.where(sample.observed.notnull())}
        if sample.members.name in self.amounts:
            statistics["truth"] = sample.observed.where(first.notnull())
        return statistics

    def warn_if_wrong(self, whose: str, name: Hashable, *means: float) -> None:
        (mean, *truth), (low, high) = means, self.bounds[name]
        if not low <= mean <= high:
            amount = f"{mean:.4g} {self.units[name]}".strip()
            warn(
                f"{whose} {name} averages {amount}, which no weather does. If its values were "
                "converted, as from kelvin to Celsius, set its attribute units to match."
            )
        elif truth and min(mean, *truth) > 0 and _is_unit_factor(ratio := mean / truth[0]):
            warn(
                f"{whose} {name} is {ratio:.3g} times the truth's. If the values of either were "
                "converted, as from percent to a fraction, set its attribute units to match."
            )


def _is_unit_factor(ratio: float) -> bool:
    """Whether two means are about 100 or 1,000 times apart, as % and 1, or mm and m, are."""
    return any(0.5 < max(ratio, 1 / ratio) / factor < 2 for factor in (100, 1000))


@dataclass(frozen=True)
class PrecipitationCheck(MeanCheck):
    """Compares the mean precipitation of a forecast with the truth's, to catch mislabelled totals.

    Over a small area the two means can differ greatly by chance, so a wrong ratio is reported only
    over the whole globe, or if it is the ratio that summing over leads by hand would give.
    """

    statistic_names = ("predicted", "observed")
    # For each variable that is checked, how many of its stated periods fit between two leads.
    totals_per_step: Mapping[Hashable, float]
    whole_globe: bool

    @classmethod
    def of(cls, forecast: Forecast, weights: xr.DataArray) -> "PrecipitationCheck":
        """Choose the variables to check. At stations, none is."""
        if not isinstance(forecast.space, Horizontal):
            return cls({}, False)
        grid, everywhere = forecast.space.grid, (weights > 0).mean() > 0.9
        whole_globe = bool(grid.periodic and np.ptp(grid.latitude) > 120 and everywhere)
        totals_per_step = {}
        for name, array in forecast.ds.items():
            if is_precipitation(array) and not post_processing.is_anomaly(array.attrs):
                processed = post_processing.steps_of(array.attrs)
                count = 0 if processed else forecast_times.totals_per_lead_step(array)
                if count > 1 or whole_globe:
                    totals_per_step[name] = count
        return cls(totals_per_step, whole_globe)

    def statistics(self, sample: Sample) -> Statistics:
        if sample.members.name not in self.totals_per_step:
            return {}
        observed = sample.observed.broadcast_like(sample.ensemble_mean)
        return {"predicted": sample.ensemble_mean.where(observed.notnull()), "observed": observed}

    def warn_if_wrong(self, whose: str, name: Hashable, *means: float) -> None:
        predicted, observed = means
        if predicted <= 0 or observed <= 0:
            return
        ratio, count = predicted / observed, self.totals_per_step[name]
        if count > 1 and 0.75 < ratio / count < 1.5:
            warn(
                f"{whose} {name} is {ratio:.1f} times the truth's, as sums between its leads would "
                f"be, though it says that it holds shorter totals. {forecast_times.ADVICE}"
            )
        elif self.whole_globe and max(ratio, 1 / ratio) > _GLOBAL_FACTOR:
            warn(
                f"{whose} {name} is {ratio:.3g} times the truth's over the globe. Check the units "
                f"of both, and whether either was summed by hand. {forecast_times.ADVICE}"
            )


class StationCoverage:
    """Collects which stations had a report, and which were scored, as a forecast is streamed.

    A *report* is what one station observed at one valid time. It counts once, however many
    variables it holds and however many forecasts it verifies.

    Args:
        stations: The stations that the forecast has values at.
        weights: Their weights. A station with none, as outside the region, is not missed.
        outside_grid: The number of the truth's other stations, which the forecast does not reach.
    """

    def __init__(self, stations: Stations, weights: xr.DataArray, outside_grid: int) -> None:
        self._stations, self._outside_grid = stations, outside_grid
        self._has_weight = (weights > 0).any(set(weights.dims) - {STATION}).values

        def masks() -> dict[Hashable, np.ndarray]:
            return defaultdict(lambda: np.zeros(len(stations.names), bool))

        self._reported_by_variable, self._scored_by_variable = masks(), masks()
        self._reported_by_time, self._scored_by_time = masks(), masks()

    def add(
        self, valid_time: xr.Variable, observed: xr.Dataset, scored: Mapping[Hashable, xr.Variable]
    ) -> None:
        """Record some initial times. ``scored`` holds masks over ``(init, lead, station)``."""
        dims = (*valid_time.dims, STATION)
        for name, was_scored in scored.items():
            reported = observed[name].variable.notnull()
            reported = reported.any([dim for dim in reported.dims if dim not in dims])
            for mask, by_variable, by_time in (
                (reported, self._reported_by_variable, self._reported_by_time),
                (was_scored, self._scored_by_variable, self._scored_by_time),
            ):
                rows = mask.transpose(*dims).values.reshape(valid_time.size, -1) & self._has_weight
                by_variable[name] |= rows.any(0)
                for time, row in zip(valid_time.values.flat, rows, strict=True):
                    by_time[time] |= row

    def stations_scored(self, name: Hashable | None = None) -> int:
        """Count the stations at which one variable was scored, or any variable."""
        masks = self._scored_by_variable
        return int(np.any([masks[name]] if name in masks else list(masks.values()), 0).sum())

    def attributes(self) -> dict[str, object]:
        """Return ``stations`` and ``reports``, and ``left_out`` if anything was."""
        reported, scored = (
            sum(int(row.sum()) for row in by_time.values())
            for by_time in (self._reported_by_time, self._scored_by_time)
        )
        counts = {
            "station(s) outside the grid": self._outside_grid,
            "station(s) outside the region or with no weight": (~self._has_weight).sum(),
            **{f"station(s) {why}": mask.sum() for why, mask in self._missed().items()},
            "report(s) for which the forecast or the baseline is NaN": reported - scored,
        }
        left_out = "; ".join(f"{count} {what}" for what, count in counts.items() if count)
        attrs: dict[str, object] = {"stations": self.stations_scored(), "reports": scored}
        return attrs | ({"left_out": left_out} if left_out else {})

    def warn_of_missed_stations(self) -> None:
        """Warn of the stations that were to be scored and never were."""
        for why, mask in self._missed().items():
            warn(
                f"{mask.sum()} of {self._has_weight.sum()} stations, {why}, are left out: "
                f"{self._stations.take(mask)}."
            )

    def _missed(self) -> dict[str, np.ndarray]:
        """Return a mask of the stations that were never scored, for each reason that applies."""
        silent = self._has_weight & ~np.any(list(self._reported_by_variable.values()), 0)
        missed = {"with no usable report at the forecast's valid times": silent}
        for name, reported in self._reported_by_variable.items():
            why = f"where the forecast's {name} is NaN at every report"
            missed[why] = reported & ~self._scored_by_variable[name]
        return {why: mask for why, mask in missed.items() if mask.any()}
