"""The methods of ``ds.defens`` that verify a forecast against the truth.

Each takes a forecast in any layout that `xdef.open_forecast` reads.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from xdef._io.forecasts import Openable
    from xdef._verification.bootstrap import Duration
    from xdef._verification.regions import Regions
    from xdef._verification.thresholds import Thresholds


class VerificationMethods:
    _ds: xr.Dataset

    def align(self, truth: Openable) -> xr.Dataset:
        """``truth`` in this forecast's names, units, grid and leads, and NaN where it has none.

        It is whatever `score` takes, and is aggregated and derived as the forecast was. Stations
        stay stations. A coarser truth is spread over the forecast's cells, with a warning. The
        result is in memory if the forecast is.
        """
        from xdef._core.files import reading
        from xdef._verification.truth import align

        aligned = align(self._ds, truth)
        if any(array.chunks for array in self._ds.values()):
            return aligned
        with reading("the truth"):
            return aligned.compute()

    def score(
        self,
        truth: Openable,
        *,
        metrics: str | Iterable[str] | None = None,
        dim: str | Iterable[Hashable] | None = None,
        region: Regions = None,
        weights: bool | xr.DataArray | None = True,
        climatology: Openable | None = None,
        above: Thresholds = None,
        below: Thresholds = None,
        confidence: float | None = None,
    ) -> xr.Dataset:
        """Score this forecast, over ``(metric, lead[, level])``, at the leads that have a truth.

        The coordinate ``count`` gives the number of initial times at each lead. Against a coarser
        truth the forecast is averaged to its grid, and the attribute ``scored_on`` says so.

        Args:
            truth: A Dataset on a grid or at stations, whatever `xdef.open_dataset` opens, or a
                CSV file of stations.
            metrics: Some of ``crps``, ``fair_crps``, ``energy``, ``rmse``, ``bias``, ``spread``,
                ``spread_skill``, ``sc`` and ``acc``, and for an event ``brier``, ``brier_skill``,
                ``twcrps`` and ``roc_area``. By default, all that have what they need.
            dim: The dimensions to reduce. By default ``init``, and the grid or the stations.
                ``energy`` and ``sc`` are norms over space, averaged over the times.
            region: A name such as ``"europe"``, a dict of slices for ``latitude`` and
                ``longitude`` (west to east), or a boolean mask. A list of those, or a dict of
                them by your own labels, adds the dimension ``region``.
            weights: True for `weights`, False or None for none, or a DataArray.
            climatology: For ``acc``: over ``hour``, ``dayofyear``, ``month`` or ``season``, over
                time, or constant.
            above: The event's threshold, as for `probability`. A dict gives each variable its own.
            below: The same, for an event below it.
            confidence: A level such as 0.9, for bootstrap intervals over the initial times. They
                add the dimension ``statistic``, of ``value``, ``lower`` and ``upper``.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> fc = sim.isel(time=0).defens.rollout(steps=2, members=4, model="speedy")
            >>> fc.defens.score(sim, metrics=["crps", "rmse"])["temperature"].dims
            ('metric', 'lead', 'level')
        """
        from xdef._verification.score import score

        arguments = (truth, metrics, dim, region, weights, climatology)
        return score(self._ds, *arguments, above=above, below=below, confidence=confidence)

    def compare(
        self,
        other: Openable,
        truth: Openable,
        *,
        metrics: str | Iterable[str] | None = None,
        region: Regions = None,
        weights: bool | xr.DataArray | None = True,
        climatology: Openable | None = None,
        above: Thresholds = None,
        below: Thresholds = None,
        confidence: float = 0.9,
        block: Duration | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """This forecast's scores over another's, over ``(statistic, metric, lead[, level])``.

        ``statistic`` holds the ``ratio``, and the ``lower`` and ``upper`` ends of its interval,
        from a paired block bootstrap over the initial times. Only the variables, times and points
        that both have are scored. A single run's ``fair_crps`` is its absolute error.

        Args:
            other: Whatever `xdef.open_forecast` opens, ``"persistence"`` or ``"climatology"``.
                The last is ``climatology`` if that is given, and otherwise an ensemble of the
                truth's own states on other days of the season.
            metrics: By default ``fair_crps`` and ``rmse``, and ``brier`` for an event.
            confidence: The level of the interval.
            block: How long errors stay alike, such as ``"5D"``. By default three days, or the
                root of the number of initial times if that is longer. Under five blocks warn.
            seed: Of the bootstrap's draws.

        The other arguments are those of `score`.
        """
        from xdef._verification.compare import compare

        return compare(
            self._ds,
            other,
            truth,
            metrics=metrics,
            region=region,
            weights=weights,
            climatology=climatology,
            above=above,
            below=below,
            confidence=confidence,
            block=block,
            seed=seed,
        )

    def probability(
        self,
        variable: str,
        *,
        above: Thresholds = None,
        below: Thresholds = None,
        level: float | None = None,
    ) -> xr.DataArray:
        """The share of the members that are strictly ``above``, or ``below``, a threshold.

        The threshold is in the variable's units: a number, several, or a DataArray such as a
        percentile field, which may vary by ``hour``, ``dayofyear`` or ``month``. Several lie along
        the dimension ``threshold``. The result is lazy if the forecast is.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> fc = sim.isel(time=0).defens.rollout(steps=2, members=4, model="speedy")
            >>> fc.defens.at(52.5, 13.4).defens.probability("t850", below=[268, 273]).dims
            ('threshold', 'lead', 'station')
        """
        from xdef._verification.events import probability

        return probability(self._ds, variable, above=above, below=below, level=level)

    def reliability(
        self,
        variable: str,
        truth: Openable,
        *,
        above: Thresholds = None,
        below: Thresholds = None,
        level: float | None = None,
        bins: int | None = None,
        dim: str | Iterable[Hashable] | None = None,
        region: Regions = None,
        weights: bool | xr.DataArray | None = True,
    ) -> xr.Dataset:
        """The numbers of a reliability diagram, over ``(lead, probability)``.

        For each share of the members, or each of ``bins`` equal bins, it has the mean
        ``forecast_probability``, the ``observed_frequency`` of the event, and the ``share`` of the
        cases. ``base_rate`` is the event's frequency in all. The rest is as for `score`.
        """
        from xdef._verification.events import reliability

        return reliability(
            self._ds,
            variable,
            truth,
            above=above,
            below=below,
            level=level,
            bins=bins,
            dim=dim,
            region=region,
            weights=weights,
        )

    def roc(
        self,
        variable: str,
        truth: Openable,
        *,
        above: Thresholds = None,
        below: Thresholds = None,
        level: float | None = None,
        dim: str | Iterable[Hashable] | None = None,
        region: Regions = None,
        weights: bool | xr.DataArray | None = True,
    ) -> xr.Dataset:
        """The numbers of a ROC curve, over ``(lead, probability)``.

        It has the ``hit_rate`` and ``false_alarm_rate`` of warning at each probability or more,
        from always to never, and the ``area`` under that curve. The rest is as for `score`.
        """
        from xdef._verification.events import roc

        return roc(
            self._ds,
            variable,
            truth,
            above=above,
            below=below,
            level=level,
            dim=dim,
            region=region,
            weights=weights,
        )

    @property
    def weights(self) -> xr.DataArray:
        """The area of each grid cell, with mean 1. Stations count alike."""
        from xdef._conventions.places import space_of, with_stations

        return space_of(with_stations(self._ds)).weights
