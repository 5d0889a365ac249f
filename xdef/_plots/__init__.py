"""``fc.defens.plot``."""

from typing import Any

import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.figure import Figure

from xdef._core.errors import whole_number
from xdef._plots import curves, maps
from xdef._plots.subject import Subject


class Plots:
    """``fc.defens.plot``: each method draws one field of a forecast, and returns the figure.

    They share these arguments:

    - ``variable``: any spelling, such as ``"z500"`` or ``"geopotential"``. By default, the first.
    - ``level``: in hPa, where the variable has several.
    - ``lead``: such as ``"120h"``, or a number of hours. By default, the last.
    - ``init``: one of several initial times. By default, the first.
    - ``truth``: a Dataset, or whatever `xdef.open_dataset` opens.

    Examples:
        >>> fc = xdef.open_dataset("era5-sample").defens.rollout(2, 4, model="starter")
        >>> figure = fc.defens.plot.summary("z500", lead="12h")
        >>> figure.get_suptitle()
        'Geopotential at 500 hPa, valid 1959-01-02 12:00 UTC (+12 h)'
    """

    def __init__(self, forecast: xr.Dataset) -> None:
        self._forecast = forecast

    def _one(self, variable: str | None, level: float | None, init: Any) -> Subject:
        return Subject.of(self._forecast, variable, level, init)

    def summary(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
    ) -> Figure:
        """Maps of the ensemble's mean and spread, and with a truth, of that and the error."""
        return maps.summary(self._one(variable, level, init).at(lead), truth)

    def snapshots(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        lead: Any = None,
        member: int | None = None,
        init: Any = None,
    ) -> Figure:
        """Maps of one member, or of a deterministic run, at four leads or a list of them."""
        return maps.snapshots(self._one(variable, level, init), lead, member)

    def stamps(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        lead: Any = None,
        members: int = 16,
        init: Any = None,
    ) -> Figure:
        """Postage stamps of the first ``members``."""
        subject = self._one(variable, level, init).at(lead)
        return maps.stamps(subject, whole_number("members", members))

    def spaghetti(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        threshold: float | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
    ) -> Figure:
        """Each member's contour of ``threshold``, which by default is near the field's median."""
        return maps.spaghetti(self._one(variable, level, init).at(lead), threshold, truth)

    def exceedance(
        self,
        variable: str | None = None,
        *,
        threshold: float,
        level: float | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
    ) -> Figure:
        """A map of the probability of exceeding ``threshold``, in the variable's units."""
        return maps.exceedance(self._one(variable, level, init).at(lead), threshold, truth)

    def animation(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        truth: Any = None,
        init: Any = None,
    ) -> FuncAnimation:
        """`summary` through every lead, as a matplotlib animation: ``.save("forecast.gif")``."""
        return maps.animation(self._one(variable, level, init), truth)

    def plume(
        self,
        variable: str | None = None,
        *,
        latitude: float,
        longitude: float,
        level: float | None = None,
        truth: Any = None,
        init: Any = None,
    ) -> Figure:
        """Every member through time, at the grid point nearest to a place."""
        return curves.plume(self._one(variable, level, init), latitude, longitude, truth)

    def domain_average(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        truth: Any = None,
        init: Any = None,
    ) -> Figure:
        """Every member's area average through time."""
        return curves.domain_average(self._one(variable, level, init), truth)

    def member_rmse(
        self,
        variable: str | None = None,
        *,
        truth: Any,
        level: float | None = None,
        init: Any = None,
    ) -> Figure:
        """Each member's RMSE through time, against the ensemble mean's."""
        return curves.member_rmse(self._one(variable, level, init), truth)

    def scores(
        self, variable: str | None = None, *, truth: Any, level: float | None = None
    ) -> Figure:
        """RMSE, spread and CRPS by lead, over all initial times."""
        return curves.scores(Subject.of(self._forecast, variable, level), truth)

    def spread_skill(
        self, variable: str | None = None, *, truth: Any, level: float | None = None
    ) -> Figure:
        """Spread/skill by lead, over all initial times."""
        return curves.spread_skill(Subject.of(self._forecast, variable, level), truth)

    def rank_histogram(
        self,
        variable: str | None = None,
        *,
        truth: Any,
        level: float | None = None,
        lead: Any = None,
    ) -> Figure:
        """The truth's rank among the members, at one lead, several or by default all."""
        subject = Subject.of(self._forecast, variable, level)
        return curves.rank_histogram(subject if lead is None else subject.over(lead), truth)


KINDS = tuple(name for name in vars(Plots) if not name.startswith("_"))
