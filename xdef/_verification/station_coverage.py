"""Counts the stations and reports that a score rests on, and explains those that were left out.

A *report* is what one station observed at one valid time. It counts once, however many variables
it holds and however many forecasts it verifies.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xdef._conventions.places import STATION, Stations
from xdef._core.errors import warn


class StationCoverage:
    """Collects which stations had a report, and which were scored, as a forecast is streamed.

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
