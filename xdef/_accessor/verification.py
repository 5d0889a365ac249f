"""The methods of ``ds.defens`` that verify a forecast against the truth.

Each takes a forecast in any layout that `xdef.open_forecast` reads.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from xdef._conventions.regions import Regions
    from xdef._conventions.times import Duration
    from xdef._io.forecasts import Openable
    from xdef._verification.thresholds import Thresholds


class VerificationMethods:
    """The part of ``ds.defens`` that scores forecasts and computes probabilities."""

    _ds: xr.Dataset

    def align(self, truth: Openable) -> xr.Dataset:
        """Put the truth into this forecast's names, units, grid and leads.

        The truth is aggregated and derived as the forecast was. Use this to compute your own
        scores, or those of `xdef.metrics` or of another package.

        Args:
            truth: Anything that `score` takes. Stations stay stations. A truth on a coarser grid
                is spread over the forecast's cells, with a warning.

        Returns:
            A Dataset with the forecast's dimensions except ``member``, and NaN where the truth has
            no value. It is in memory if the forecast is.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> fc = sim.isel(time=0).defens.rollout(steps=2, members=4, model="speedy")
            >>> fc.defens.align(sim)["temperature"].dims
            ('lead', 'level', 'latitude', 'longitude')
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
        """Score this forecast against the truth.

        A point counts where the truth and every member have a value. If the truth is on a coarser
        grid, the forecast is averaged to that grid. The manual's reference on scores gives the
        equation of each metric. Directions are scored as angles.

        Args:
            truth: A Dataset on a grid or at stations, anything that `xdef.open_dataset` opens, or
                CSV files of station reports.
            metrics: One or more of ``crps``, ``fair_crps``, ``energy``, ``rmse``, ``bias``,
                ``spread``, ``spread_skill`` and ``sc``; ``acc`` with a climatology; and ``brier``,
                ``brier_skill``, ``twcrps`` and ``roc_area`` with a threshold. The default is all
                of these that the other arguments allow. ``rps`` and ``rps_skill`` take several
                thresholds in increasing order, and are computed only if they are named.
            dim: The dimensions to reduce. The default is ``init`` and the grid or the stations.
                ``energy`` and ``sc`` are norms over space, which are then averaged over time.
            region: A name such as ``"europe"``, a dict of slices for ``latitude`` and
                ``longitude`` (from west to east), or a boolean mask. A list of regions, or a dict
                of them under your own labels, adds the dimension ``region``.
            weights: True to weight by cell area, False or None for equal weights, or a DataArray.
            climatology: The mean that ``acc`` takes anomalies from. It may be constant, or vary
                over ``hour``, ``dayofyear``, ``month``, ``season`` or ``time``.
            above: The threshold that an event exceeds, as for `probability`. A dict or a Dataset
                gives each variable or level its own, as ``{"t500": 250, "t850": 273}`` does.
            below: The threshold that an event falls below, in place of ``above``.
            confidence: A level such as 0.9, to add bootstrap intervals over the initial times.

        Returns:
            A Dataset with the forecast's variables over ``(metric, lead[, level])``, at the leads
            that have a truth. The coordinate ``count`` is the number of initial times scored. With
            ``confidence``, a first dimension ``statistic`` holds ``value``, ``lower`` and
            ``upper``. If the forecast was regridded, the attribute ``scored_on`` names the grid.
            At stations, ``stations`` and ``reports`` count those that were scored, and
            ``left_out`` says how many were not, and why.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> fc = sim.isel(time=0).defens.rollout(steps=2, members=4, model="speedy")
            >>> fc.defens.score(sim, metrics=["crps", "rmse"])["temperature"].dims
            ('metric', 'lead', 'level')
            >>> terciles = sim.quantile([1 / 3, 2 / 3], "time")
            >>> fc.defens.score(sim, metrics="rps", below=terciles)["surface_pressure"].dims
            ('metric', 'lead')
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
        """Divide this forecast's scores by those of another forecast or of a baseline.

        Only the variables, times and points that both have are scored. The intervals come from a
        paired block bootstrap over the initial times. The ``fair_crps`` of a single run is taken
        to be its absolute error.

        Args:
            other: Anything that `xdef.open_forecast` opens, ``"persistence"`` or
                ``"climatology"``. The last is the argument ``climatology`` if that is given, and
                otherwise an ensemble of the truth's states on other days of the season.
            truth: The truth, as for `score`.
            metrics: Metrics, as for `score`. The default is ``fair_crps`` and ``rmse``, and
                ``brier`` if there is a threshold.
            region: One region or several, as for `score`.
            weights: The weights of the points, as for `score`.
            climatology: A climatological mean, for ``acc`` or as the baseline.
            above: The threshold that an event exceeds, as for `score`.
            below: The threshold that an event falls below, in place of ``above``.
            confidence: The level of the intervals.
            block: How long errors stay correlated, such as ``"5D"``. The default is three days, or
                as many initial times as the square root of their number if that is longer. Fewer
                than five blocks give a warning.
            seed: The seed of the bootstrap's draws.

        Returns:
            A Dataset over ``(statistic, metric, lead[, level])``. ``statistic`` holds the ``ratio``
            and the ``lower`` and ``upper`` ends of its interval. For an error such as the CRPS, a
            ratio below 1 means that this forecast is the better one.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> fc = sim.defens.rollout(1, 2, model="speedy", init="2002-10-01/2002-10-29/2D",
            ...                         perturber="spectral", variables=["z500"])
            >>> fc.defens.compare("persistence", sim, block="4D")["statistic"].values.tolist()
            ['ratio', 'lower', 'upper']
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
        """Compute the share of the members that are strictly above, or below, a threshold.

        A value that differs from the threshold only by rounding or packing is equal to it.

        Args:
            variable: A variable under any of its names, such as ``"t2m"`` or ``"t850"``.
            above: The threshold: a number, a list of numbers, or a DataArray such as a field of
                percentiles, which may vary by ``hour``, ``dayofyear`` or ``month``. It is in the
                variable's units, unless it is a DataArray with the attribute ``units``.
            below: The threshold that an event falls below, in place of ``above``.
            level: A pressure level in hPa. The default is the level in the name, or all levels.

        Returns:
            Probabilities from 0 to 1, over the variable's dimensions except ``member``. Several
            thresholds add the dimension ``threshold``. The result is lazy if the forecast is.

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
        """Compute a reliability diagram: how often an event followed each probability.

        Args:
            variable: A variable under any of its names, such as ``"t2m"`` or ``"t850"``.
            truth: The truth, as for `score`.
            above: The threshold that an event exceeds, as for `probability`.
            below: The threshold that an event falls below, in place of ``above``.
            level: A pressure level in hPa. The default is the level in the name, or all levels.
            bins: A number of equal bins of probability. By default, each possible share of the
                members is a bin.
            dim: The dimensions to reduce. The default is ``init`` and the grid or the stations.
            region: One region or several, as for `score`.
            weights: The weights of the points, as for `score`.

        Returns:
            A Dataset over ``(lead, probability)``. Each bin has its mean ``forecast_probability``,
            the ``observed_frequency`` of the event, and its ``share`` of all cases. ``base_rate``
            is the frequency of the event in all cases.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> fc = sim.isel(time=0).defens.rollout(steps=2, members=4, model="speedy")
            >>> fc.defens.reliability("t850", sim, below=273.15, bins=2)["share"].dims
            ('lead', 'probability')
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
        """Compute the relative operating characteristic (ROC) curve of an event.

        Args:
            variable: A variable under any of its names, such as ``"t2m"`` or ``"t850"``.
            truth: The truth, as for `score`.
            above: The threshold that an event exceeds, as for `probability`.
            below: The threshold that an event falls below, in place of ``above``.
            level: A pressure level in hPa. The default is the level in the name, or all levels.
            dim: The dimensions to reduce. The default is ``init`` and the grid or the stations.
            region: One region or several, as for `score`.
            weights: The weights of the points, as for `score`.

        Returns:
            A Dataset over ``(lead, probability)``, with the ``hit_rate`` and ``false_alarm_rate``
            of issuing a warning at that probability or more. The last probability is infinite, for
            never warning. ``area`` is the area under the curve.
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
        """The weights that `score` gives the points by default.

        Returns:
            The area of each grid cell, scaled to a mean of 1. At stations, every weight is 1.
        """
        from xdef._conventions.places import space_of, with_stations

        return space_of(with_stations(self._ds)).weights
