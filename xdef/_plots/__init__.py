"""``fc.defens.plot``."""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from xdef._core.errors import finite_number, whole_number
from xdef._plots import maps, plumes, scorecard, skill
from xdef._plots.charts import line_style
from xdef._plots.field import Event, ForecastField
from xdef._plots.map_page import MapStyle
from xdef._plots.page import Style


class Plots:
    """``fc.defens.plot``: each method draws a forecast, and returns the matplotlib figure.

    They share these arguments:

    - ``variable``: any spelling, such as ``"z500"`` or ``"geopotential"``. By default, the first.
    - ``level``: in hPa, where the variable has several.
    - ``lead``: such as ``"120h"``, or a number of hours. By default, the last.
    - ``init``: one of several initial times. By default, the first.
    - ``truth``: a Dataset, or whatever `xdef.open_dataset` opens.
    - ``units``: to draw in. By default hPa, dam, °C, mm or g/kg, and otherwise the data's.
      Thresholds are always in the data's units.
    - ``region``: a name such as ``"europe"``, a dict of slices or a mask, as in `score`.

    ``style`` takes ``ax`` (one axes for each panel), ``figsize``, ``dpi`` and ``title``. Maps also
    take ``region``, ``projection``, ``cmap``, ``levels``, ``vmin``, ``vmax``, ``norm``, ``extend``,
    ``contours``, ``cells`` and ``add_colorbar``. Other keywords go to matplotlib, for the fill or
    the main curve.

    Examples:
        >>> fc = xdef.open_dataset("era5-sample").defens.rollout(2, 4, model="starter")
        >>> figure = fc.defens.plot.summary("z500", lead="12h")
        >>> figure.get_suptitle()
        'Geopotential height at 500 hPa, valid 1959-01-02 12:00 UTC (+12 h)'
    """

    def __init__(self, forecast: xr.Dataset) -> None:
        self._forecast = forecast

    def _field(
        self, variable: str | None, level: float | None, units: str | None = None
    ) -> ForecastField:
        return ForecastField.of(self._forecast, variable, level, units)

    def summary(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
        units: str | None = None,
        panels: str | Iterable[str] | None = None,
        **style: Any,
    ) -> Figure:
        """Maps of the ensemble's mean and spread, and with a truth, of that and the error.

        ``panels`` picks from ``"mean"``, ``"truth"``, ``"error"`` and ``"spread"``. ``cmap`` and
        the levels apply to the mean and the truth, or to the others where those are left out.
        """
        field = self._field(variable, level, units).started(init).at(lead)
        return maps.summary(field, truth, panels, MapStyle.of_fill(style))

    def snapshots(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        lead: Any = None,
        member: int | None = None,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """Maps of one member, or of a deterministic run, at four leads or a list of them."""
        field = self._field(variable, level, units).started(init)
        return maps.snapshots(field, lead, member, MapStyle.of_fill(style))

    def stamps(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        lead: Any = None,
        members: int = 16,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """Postage stamps of the first ``members``."""
        field = self._field(variable, level, units).started(init).at(lead)
        return maps.stamps(field, whole_number("members", members), MapStyle.of_fill(style))

    def spaghetti(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        threshold: float | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """Each member's contour of ``threshold``, which by default is near the field's median."""
        field = self._field(variable, level, units).started(init).at(lead)
        return maps.spaghetti(field, threshold, truth, MapStyle.of_lines(style))

    def probability(
        self,
        variable: str | None = None,
        *,
        above: float | xr.DataArray | None = None,
        below: float | xr.DataArray | None = None,
        level: float | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """A map of the share of members ``above`` or ``below`` a number or a field."""
        field = self._field(variable, level, units).started(init).at(lead)
        return maps.probability(field, Event.of(above, below), truth, MapStyle.of_fill(style))

    def exceedance(
        self,
        variable: str | None = None,
        *,
        threshold: float,
        level: float | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """`probability` above ``threshold``."""
        above = finite_number("threshold", threshold)
        return self.probability(
            variable,
            above=above,
            level=level,
            truth=truth,
            lead=lead,
            init=init,
            units=units,
            **style,
        )

    def animation(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        truth: Any = None,
        init: Any = None,
        units: str | None = None,
        panels: str | Iterable[str] | None = None,
        **style: Any,
    ) -> FuncAnimation:
        """`summary` through every lead, as a matplotlib animation: ``.save("forecast.gif")``."""
        field = self._field(variable, level, units).started(init)
        return maps.animation(field, truth, panels, MapStyle.of_fill(style))

    def plume(
        self,
        variable: str | None = None,
        *,
        latitude: float,
        longitude: float,
        level: float | None = None,
        truth: Any = None,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """The members and their quantiles through time, at the grid point nearest to a place."""
        field = self._field(variable, level, units).started(init)
        return plumes.plume(field, latitude, longitude, truth, line_style(style))

    def meteogram(
        self,
        variables: str | Iterable[str] | None = None,
        *,
        latitude: float,
        longitude: float,
        level: float | None = None,
        truth: Any = None,
        init: Any = None,
        units: Mapping[str, str] | None = None,
        **style: Any,
    ) -> Figure:
        """The `plume` of several fields, one above the other. By default, of the first six.

        ``units`` is by variable, as in ``{"t2m": "degF"}``.
        """
        several = ForecastField.several(self._forecast, variables, level, units)
        started = [field.started(init) for field in several]
        return plumes.meteogram(started, latitude, longitude, truth, line_style(style))

    def domain_average(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        truth: Any = None,
        init: Any = None,
        units: str | None = None,
        region: Any = None,
        **style: Any,
    ) -> Figure:
        """The members' area averages and their quantiles through time."""
        field = self._field(variable, level, units).started(init)
        return plumes.domain_average(field, truth, region, line_style(style))

    def member_rmse(
        self,
        variable: str | None = None,
        *,
        truth: Any,
        level: float | None = None,
        init: Any = None,
        units: str | None = None,
        region: Any = None,
        **style: Any,
    ) -> Figure:
        """Each member's RMSE through time, against the ensemble mean's."""
        field = self._field(variable, level, units).started(init)
        return skill.member_rmse(field, truth, region, line_style(style))

    def scores(
        self,
        variable: str | None = None,
        *,
        truth: Any,
        level: float | None = None,
        units: str | None = None,
        region: Any = None,
        confidence: float | None = 0.9,
        **style: Any,
    ) -> Figure:
        """RMSE, spread and CRPS by lead, over all initial times.

        Bands are block-bootstrap intervals at this ``confidence``, given three initial times.
        The spread is adjusted for the ensemble's size, so that over the RMSE it is `spread_skill`.
        """
        field = self._field(variable, level, units)
        return skill.scores(field, truth, region, confidence, line_style(style))

    def spread_skill(
        self,
        variable: str | None = None,
        *,
        truth: Any,
        level: float | None = None,
        region: Any = None,
        confidence: float | None = 0.9,
        **style: Any,
    ) -> Figure:
        """Spread/skill by lead, over all initial times, with a band as in `scores`."""
        field = self._field(variable, level)
        return skill.spread_skill(field, truth, region, confidence, line_style(style))

    def rank_histogram(
        self,
        variable: str | None = None,
        *,
        truth: Any,
        level: float | None = None,
        lead: Any = None,
        region: Any = None,
        **style: Any,
    ) -> Figure:
        """The truth's rank among the members, at one lead, several or by default all."""
        field = self._field(variable, level).over(lead)
        return skill.rank_histogram(field, truth, region, Style.of(style, Rectangle))

    def reliability(
        self,
        variable: str | None,
        truth: Any,
        *,
        above: float | xr.DataArray | None = None,
        below: float | xr.DataArray | None = None,
        level: float | None = None,
        lead: Any = None,
        bins: int | None = None,
        units: str | None = None,
        region: Any = None,
        **style: Any,
    ) -> Figure:
        """How often an event happened at each forecast probability, and how often each was given.

        It pools the initial times and the leads, by default all. With over ten members, the
        probabilities fall into ten ``bins``.
        """
        field, event = self._field(variable, level, units).over(lead), Event.of(above, below)
        return skill.reliability(field, event, truth, bins, region, line_style(style))

    def roc(
        self,
        variable: str | None,
        truth: Any,
        *,
        above: float | xr.DataArray | None = None,
        below: float | xr.DataArray | None = None,
        level: float | None = None,
        lead: Any = None,
        units: str | None = None,
        region: Any = None,
        **style: Any,
    ) -> Figure:
        """Hits against false alarms, of warning at each probability. It pools as `reliability`."""
        field, event = self._field(variable, level, units).over(lead), Event.of(above, below)
        return skill.roc(field, event, truth, region, line_style(style))

    def scorecard(
        self,
        other: Any,
        truth: Any,
        *,
        variables: str | Iterable[str] | None = None,
        metrics: str | Iterable[str] | None = None,
        lead: Any = None,
        region: Any = None,
        **options: Any,
    ) -> Figure:
        """By how much this forecast beats ``other``, for each metric, field and lead.

        ``options`` are the other arguments of `compare`, and the style. ``vmax`` is the change,
        in percent, that gets the strongest colour.
        """
        comparing = {name: options.pop(name) for name in scorecard.OF_COMPARE if name in options}
        style = Style.of(options, QuadMesh, ["vmax"])
        comparing |= {"metrics": metrics, "region": region}
        return scorecard.scorecard(self._forecast, variables, lead, other, truth, comparing, style)


KINDS = tuple(name for name in vars(Plots) if not name.startswith("_"))
