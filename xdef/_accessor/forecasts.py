"""The methods of ``ds.defens`` that score, draw and convert a forecast."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from xdef._plots import Plots


class ForecastMethods:
    _ds: xr.Dataset

    def align(self, truth: Any) -> xr.Dataset:
        """``truth`` in this forecast's names, units, grid and leads, and NaN where it has none.

        It is a Dataset or whatever `xdef.open_dataset` opens. The result is in memory if the
        forecast is.
        """
        from xdef._data.reading.sources import reading
        from xdef._verification.align import align

        aligned = align(self._ds, truth)
        if any(array.chunks for array in self._ds.values()):
            return aligned
        with reading("the truth"):
            return aligned.compute()

    def score(
        self,
        truth: Any,
        *,
        metrics: str | Iterable[str] | None = None,
        dim: str | Iterable[Hashable] | None = None,
        region: Any = None,
        weights: bool | xr.DataArray | None = True,
        climatology: Any = None,
    ) -> xr.Dataset:
        """Score this forecast, over ``(metric, lead[, level])``, at the leads that have a truth.

        The coordinate ``count`` gives the number of initial times at each lead.

        Args:
            truth: A Dataset, or whatever `xdef.open_dataset` opens.
            metrics: Some of ``crps``, ``fair_crps``, ``energy``, ``rmse``, ``bias``, ``spread``,
                ``spread_skill``, ``sc`` and ``acc``. By default all, and ``acc`` if it can be.
            dim: The dimensions to reduce. By default, ``init``, latitude and longitude. ``energy``
                and ``sc`` are norms over space, averaged over the times.
            region: ``"tropics"``, ``"northern_extratropics"``, ``"southern_extratropics"``, a dict
                of slices for ``latitude`` and ``longitude`` (west to east), or a boolean mask.
            weights: True for `weights`, False or None for none, or a DataArray.
            climatology: For ``acc``: over ``hour``, ``dayofyear`` or ``month``, or constant.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> fc = sim.isel(time=0).defens.rollout(steps=2, members=4, model="speedy")
            >>> fc.defens.score(sim, metrics=["crps", "rmse"])["temperature"].dims
            ('metric', 'lead', 'level')
        """
        from xdef._verification.score import score

        return score(self._ds, truth, metrics, dim, region, weights, climatology)

    @property
    def weights(self) -> xr.DataArray:
        """The area of each grid cell, with mean 1."""
        from xdef._data.recognition.axes import Horizontal

        return Horizontal.find(self._ds).weights

    @property
    def plot(self) -> "Plots":
        """The figures of this forecast."""
        from xdef._plots import Plots

        return Plots(self._ds)

    def to_climpred(self) -> xr.Dataset:
        """This forecast for climpred: ``init`` is a dimension, and ``lead`` is in hours."""
        from xdef._verification.exchange import to_climpred

        return to_climpred(self._ds)

    def to_weatherbench(self) -> xr.Dataset:
        """This forecast in WeatherBench 2's names, units and orientation.

        It is over ``(time, realization, prediction_timedelta, [level,] longitude, latitude)``.
        """
        from xdef._verification.exchange import to_weatherbench

        return to_weatherbench(self._ds)
