"""The methods of ``ds.defens`` that derive products and figures from a forecast.

Each takes a forecast in any layout that `xdef.open_forecast` reads.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from xdef._conventions.regions import Region
    from xdef._conventions.times import Duration
    from xdef._io.forecasts import Openable
    from xdef._plots import Plots


class ForecastMethods:
    """The part of the accessor that makes products from a forecast."""

    _ds: xr.Dataset

    def aggregate(self, period: Duration, method: str) -> xr.Dataset:
        """Sum or average each member, or take its extremes, over windows of lead time.

        Windows are counted from the initial time and labelled by their ends: the first daily one
        holds the leads after 0 h, up to and including 24 h. A window that lacks a lead is left
        out with a warning. Where the step lengthens, a mean weights each value by its step.
        `score`, `align` and the figures then aggregate the truth in the same way.

        Args:
            period: The length of the windows, such as ``"24h"`` or ``"7D"``.
            method: ``"sum"``, ``"mean"``, ``"min"`` or ``"max"``.

        Returns:
            A forecast with one lead for each window.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> fc = sim.isel(time=0).defens.rollout(steps=4, members=2, model="speedy")
            >>> daily = fc[["total_precipitation_6hr"]].defens.aggregate("24h", "sum")
            >>> daily["total_precipitation_6hr"].attrs["accumulation_period"]
            '24h'
        """
        from xdef._verification.products import aggregate

        return aggregate(self._ds, period, method)

    def derive(
        self,
        quantity: str | Iterable[str],
        *,
        levels: Sequence[float] | None = None,
        climatology: Openable | None = None,
    ) -> xr.Dataset:
        """Derive wind speed, thickness or anomalies, member by member.

        `score`, `align` and the figures then derive the same quantity from the truth.

        Args:
            quantity: ``"wind_speed"``, ``"thickness"`` or ``"anomaly"``, or a list of them. In a
                list, ``"anomaly"`` gives the anomalies of the other quantities.
            levels: The two pressures of a thickness, in hPa. By default 1000 and 500 hPa, or the
                only two levels that the forecast has.
            climatology: What an anomaly departs from, in any form that `score` takes.

        Returns:
            A forecast of the derived variables alone. There is a speed in m s-1 for each pair of
            wind components, and a thickness is in metres. An anomaly keeps its variable's name.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> fc = sim.isel(time=0).defens.rollout(steps=1, members=2, model="speedy")
            >>> list(fc.defens.derive(["wind_speed", "thickness"]))
            ['wind_speed', 'thickness']
        """
        from xdef._verification.products import derive

        return derive(self._ds, quantity, levels, climatology)

    def at(
        self,
        latitude: ArrayLike,
        longitude: ArrayLike,
        *,
        method: str = "linear",
        names: Sequence[str] | None = None,
    ) -> xr.Dataset:
        """Interpolate a forecast, or any gridded Dataset, to some places.

        Nothing is corrected for the height of a place. A place outside the grid's cells is refused.

        Args:
            latitude: Degrees north of one place, or of each of several.
            longitude: Degrees east, in either convention.
            method: ``"linear"`` for bilinear interpolation, or ``"nearest"``.
            names: A label for each place. By default they are numbered from 0.

        Returns:
            The Dataset with the dimension ``station`` in place of latitude and longitude.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")
            >>> cities = sim.defens.at([59.9, -33.9], [10.8, 151.2], names=["Oslo", "Sydney"])
            >>> cities["surface_pressure"].dims
            ('time', 'station')
        """
        from xdef._conventions.contents import Contents
        from xdef._conventions.forecasts import Forecast, is_forecast
        from xdef._conventions.places import with_stations
        from xdef._io import cf
        from xdef._packing.regrid import at
        from xdef._verification.products import as_product

        if is_forecast(self._ds):
            return as_product(at(Forecast.of(self._ds), latitude, longitude, method, names))
        values = at(Contents.of(with_stations(self._ds)), latitude, longitude, method, names)
        return cf.with_metadata(values, self._ds.attrs.get("title", "Values at places"))

    def scenarios(
        self,
        n: int,
        variable: str | None = None,
        *,
        level: float | None = None,
        lead: Duration | float | Sequence[Duration | float] | None = None,
        region: Region | None = None,
    ) -> xr.Dataset:
        """Choose ``n`` real members that stand for the ensemble, each with its share of it.

        The members are clustered by k-medoids, on the area-weighted root-mean-square difference of
        one field. Each scenario is the member with the least mean distance from the others in its
        cluster, so ``scenarios(1)`` is the most central member. Nothing is random.

        Args:
            n: The number of scenarios, at most the number of members.
            variable: The field to cluster by, such as ``"z500"``. By default, the first.
            level: The pressure level in hPa, if the variable has several.
            lead: The lead to cluster at, such as ``"120h"``, or a list of leads. By default, whole
                trajectories are clustered.
            region: Where the members are compared: a name, a box or a mask, as in `score`.

        Returns:
            A forecast of ``n`` members with every field, lead and point, lazy if this one is. The
            coordinate ``share`` is the fraction of the ensemble in each cluster, largest first,
            and ``original_member`` is each scenario's number in the ensemble. With one initial
            time, ``member`` keeps that number too. With several, each is clustered separately,
            ``member`` counts from 0, and the two coordinates are over ``(init, member)``.

        Examples:
            >>> fc = xdef.open_dataset("era5-sample").defens.rollout(2, 8, model="starter")
            >>> three = fc.defens.scenarios(3, "z500", lead="12h", region="europe")
            >>> three.sizes["member"], float(three["share"].sum())
            (3, 1.0)
        """
        from xdef._verification.scenarios import scenarios

        return scenarios(self._ds, n, variable, level=level, lead=lead, region=region)

    @property
    def plot(self) -> Plots:
        """The figures of this forecast, as in ``fc.defens.plot.summary("z500")``."""
        from xdef._plots import Plots

        return Plots(self._ds)
