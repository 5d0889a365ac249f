"""The methods of ``ds.defens`` that derive products and figures from a forecast.

Each takes a forecast in any layout that `xdef.open_forecast` reads.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from xdef._conventions.times import Duration
    from xdef._io.forecasts import Openable
    from xdef._plots import Plots


class ForecastMethods:
    _ds: xr.Dataset

    def aggregate(self, period: Duration, method: str) -> xr.Dataset:
        """Each member's ``sum``, ``mean``, ``min`` or ``max`` over windows such as ``"24h"``.

        Windows are counted from the initial time and labelled by their ends: the first daily one
        holds the leads after 0 h up to 24 h. One that lacks a lead is dropped. `score`, `align`
        and the figures then treat the truth alike.
        """
        from xdef._verification.aggregate import aggregate

        return aggregate(self._ds, period, method)

    def derive(
        self,
        quantity: str | Iterable[str],
        *,
        levels: Sequence[float] | None = None,
        climatology: Openable | None = None,
    ) -> xr.Dataset:
        """A forecast of ``"wind_speed"``, ``"thickness"`` or ``"anomaly"``, member by member.

        Speeds are in m s-1, for each pair of components. An anomaly keeps its variable's name.
        `score`, `align` and the figures then treat the truth alike.

        Args:
            quantity: One, or several. Beside others, the anomaly is of those.
            levels: The two pressures of a thickness, which is in metres. By default 1000 and
                500 hPa, or the only two that the forecast has.
            climatology: What an anomaly departs from, as for `score`.
        """
        from xdef._verification.derive import derive

        return derive(self._ds, quantity, levels, climatology)

    def at(
        self,
        latitude: ArrayLike,
        longitude: ArrayLike,
        *,
        method: str = "linear",
        names: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """The values at some places, over the dimension ``station``, which ``names`` label.

        ``method`` is ``"linear"`` in both directions, or ``"nearest"``. Nothing is corrected for a
        place's height. A place outside the grid's cells is an error.
        """
        from xdef._conventions.contents import Contents
        from xdef._conventions.forecasts import Forecast, is_forecast
        from xdef._conventions.places import with_stations
        from xdef._packing.regrid import at

        ds = self._ds
        data = Forecast.of(ds) if is_forecast(ds) else Contents.of(with_stations(ds))
        return at(data, latitude, longitude, method, names)

    @property
    def plot(self) -> Plots:
        """The figures of this forecast."""
        from xdef._plots import Plots

        return Plots(self._ds)
