"""The public methods of ``fc.defens.plot``, one for each kind of figure.

Each method selects the field, initial time and lead, and leaves the drawing to another module.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from xdef._conventions.forecasts import Forecast
from xdef._core.errors import whole_number
from xdef._plots import maps, plumes, scorecard, skill
from xdef._plots.field import ForecastField
from xdef._plots.map_page import MapStyle
from xdef._plots.page import Style
from xdef._verification.thresholds import Event
from xdef._verification.truth import Observations


class Plots:
    """The figures of a forecast, as ``fc.defens.plot``. Each method returns a matplotlib figure.

    The forecast may be in any layout that `xdef.open_forecast` reads. Fields are drawn in their
    customary units, such as hPa, dam, °C, mm or g/kg, but thresholds are in the units of the data.
    A threshold that is a DataArray may state other units, in its attribute ``units``.

    Every figure takes these options as ``**style``:

    - ``ax``: existing axes to draw on, one for each panel.
    - ``figsize`` and ``dpi``: the size and resolution of a new figure.
    - ``title``: replaces the default title.
    - Any other keyword goes to matplotlib, for the fill of a map or the main curve of a chart.

    Maps also take these:

    - ``region``: a name such as ``"europe"``, a dict of slices or a mask, as in `score`.
    - ``projection``: a cartopy projection, or the name of one.
    - ``cmap``, ``colors``, ``levels``, ``vmin``, ``vmax``, ``norm`` and ``extend``: as in
      matplotlib, and in the units of the figure.
    - ``contours``: turns the labelled contour lines on or off.
    - ``cells``: if true, fills the grid cells instead of smooth contours.
    - ``add_colorbar``: if false, leaves out the colour bar.

    Args:
        forecast: The forecast to draw.
    """

    def __init__(self, forecast: xr.Dataset) -> None:
        self._ds = forecast

    @property
    def _forecast(self) -> Forecast:
        return Forecast.of(self._ds)

    def _field(
        self, variable: str | None, level: float | None, units: str | None = None
    ) -> ForecastField:
        return ForecastField.pick(self._forecast, variable, level, units)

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
        """Draw maps of the ensemble mean and spread, and of the truth and the error if given.

        The options for colours and levels apply to the mean and the truth. If neither is shown,
        they apply to the error and the spread.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            level: The pressure level in hPa, if the variable has several.
            truth: Gridded analyses, which add the panels of the truth and the error.
            lead: The lead, such as ``"120h"`` or a number of hours. By default, the last.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            panels: Some of ``"mean"``, ``"truth"``, ``"error"`` and ``"spread"``. By default, all
                that the data allows.
            **style: The options of maps, as listed under `Plots`.

        Returns:
            A figure with a map for each panel.

        Examples:
            >>> fc = xdef.open_dataset("era5-sample").defens.rollout(2, 4, model="starter")
            >>> fc.defens.plot.summary("z500", lead="12h", region="europe").get_suptitle()
            'Geopotential height at 500 hPa, valid 1959-01-02 12:00 UTC (+12 h)'
        """
        field = self._field(variable, level, units).at_init(init).at_lead(lead)
        return maps.summary(
            field, _open_if_given(truth, field.forecast), panels, MapStyle.for_fill(style, field)
        )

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
        """Draw maps of one member, or of a deterministic run, at several leads.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            level: The pressure level in hPa, if the variable has several.
            lead: A lead such as ``"120h"``, or a list. By default, four evenly spaced leads.
            member: The number of the member. By default, the first.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            **style: The options of maps, as listed under `Plots`.

        Returns:
            A figure with a map for each lead, on one colour scale.
        """
        field = self._field(variable, level, units).at_init(init)
        return maps.snapshots(field, lead, member, MapStyle.for_fill(style, field))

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
        """Draw postage stamps: a small map of each member.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            level: The pressure level in hPa, if the variable has several.
            lead: The lead, such as ``"120h"`` or a number of hours. By default, the last.
            members: The most members to draw, counted from the first.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            **style: The options of maps, as listed under `Plots`.

        Returns:
            A figure with a map for each member, on one colour scale.
        """
        field = self._field(variable, level, units).at_init(init).at_lead(lead)
        return maps.stamps(field, whole_number("members", members), MapStyle.for_fill(style, field))

    def scenarios(
        self,
        n: int,
        variable: str | None = None,
        *,
        level: float | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """Draw maps of ``n`` real members that stand for the ensemble, each with its share.

        They are the members that ``fc.defens.scenarios`` gives for the same arguments. The option
        ``region`` sets both the area of the maps and the area in which the members are compared.

        Args:
            n: The number of scenarios.
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            level: The pressure level in hPa, if the variable has several.
            truth: Gridded analyses, which are drawn as a last map.
            lead: The lead to cluster at and to draw. Of a list of leads, the last is drawn. By
                default, whole trajectories are clustered and the last lead is drawn.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            **style: The options of maps, as listed under `Plots`.

        Returns:
            A figure with a map for each scenario, largest share first, on one colour scale.

        Examples:
            >>> fc = xdef.open_dataset("era5-sample").defens.rollout(2, 4, model="starter")
            >>> figure = fc.defens.plot.scenarios(2, "z500", lead="12h", region="europe")
            >>> figure.get_suptitle().splitlines()[-1]
            '2 scenarios of 4 members, clustered at lead 12 h, Europe'
        """
        field = self._field(variable, level, units).at_init(init)
        options = MapStyle.for_fill(style, field)
        return maps.scenarios(field, n, lead, _open_if_given(truth, field.forecast), options)

    def quantiles(
        self,
        variable: str | None = None,
        quantiles: float | Iterable[float] = (0.1, 0.5, 0.9),
        *,
        level: float | None = None,
        lead: Any = None,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """Draw maps of quantiles of the members.

        Each grid point is treated separately, with linear interpolation between the sorted members,
        as in `numpy.quantile`. A map is therefore not a state that any member has.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            quantiles: One fraction from 0 to 1, or several.
            level: The pressure level in hPa, if the variable has several.
            lead: The lead, such as ``"120h"`` or a number of hours. By default, the last.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            **style: The options of maps, as listed under `Plots`.

        Returns:
            A figure with a map for each quantile, on one colour scale.

        Examples:
            >>> fc = xdef.open_dataset("era5-sample").defens.rollout(2, 4, model="starter")
            >>> figure = fc.defens.plot.quantiles("t850", [0.1, 0.5, 0.9], lead="12h")
            >>> [axes.get_title() for axes in figure.axes[:3]]
            ['10% quantile', 'Median', '90% quantile']
        """
        field = self._field(variable, level, units).at_init(init).at_lead(lead)
        return maps.quantiles(field, quantiles, MapStyle.for_fill(style, field))

    def spaghetti(
        self,
        variable: str | None = None,
        *,
        level: float | None = None,
        threshold: float | xr.DataArray | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """Draw one contour of every member, and of their mean, on one map.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            level: The pressure level in hPa, if the variable has several.
            threshold: The value to contour, in the units of the data. By default, a round value
                near the median of the field.
            truth: Gridded analyses, whose contour is drawn too.
            lead: The lead, such as ``"120h"`` or a number of hours. By default, the last.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            **style: The options of maps, as listed under `Plots`.

        Returns:
            A figure with one map.
        """
        field = self._field(variable, level, units).at_init(init).at_lead(lead)
        return maps.spaghetti(
            field, threshold, _open_if_given(truth, field.forecast), MapStyle.for_lines(style)
        )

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
        """Draw a map of the percentage of members above or below a threshold.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            above: The event is a value above this threshold, which is a number in the units of the
                data, or a field.
            below: The event is a value below this threshold. Give either ``above`` or ``below``.
            level: The pressure level in hPa, if the variable has several.
            truth: Gridded analyses. The area in which they have the event is outlined.
            lead: The lead, such as ``"120h"`` or a number of hours. By default, the last.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units that the title gives the threshold in.
            **style: The options of maps, as listed under `Plots`.

        Returns:
            A figure with one map.

        Examples:
            >>> fc = xdef.open_dataset("era5-sample").defens.rollout(2, 4, model="starter")
            >>> figure = fc.defens.plot.probability("t850", below=273.15)
            >>> figure.axes[0].get_title().splitlines()[-1]
            'Share of 4 members below 0 °C'
        """
        field = self._field(variable, level, units).at_init(init).at_lead(lead)
        return maps.probability(
            field,
            Event.parse(above, below),
            _open_if_given(truth, field.forecast),
            MapStyle.for_fill(style, field),
        )

    def exceedance(
        self,
        variable: str | None = None,
        *,
        threshold: float | xr.DataArray,
        level: float | None = None,
        truth: Any = None,
        lead: Any = None,
        init: Any = None,
        units: str | None = None,
        **style: Any,
    ) -> Figure:
        """Draw the `probability` of a value above ``threshold``.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            threshold: A number in the units of the data, or a DataArray that states its units.
            level: The pressure level in hPa, if the variable has several.
            truth: Gridded analyses. The area in which they have the event is outlined.
            lead: The lead, such as ``"120h"`` or a number of hours. By default, the last.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units that the title gives the threshold in.
            **style: The options of maps, as listed under `Plots`.

        Returns:
            A figure with one map.
        """
        above = maps.single_threshold(threshold)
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
        """Animate `summary` through every lead, with fixed colour scales.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            level: The pressure level in hPa, if the variable has several.
            truth: Gridded analyses, which add the panels of the truth and the error.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            panels: Some of ``"mean"``, ``"truth"``, ``"error"`` and ``"spread"``. By default, all
                that the data allows.
            **style: The options of maps, as listed under `Plots`, except ``ax``.

        Returns:
            A matplotlib animation, which ``.save("forecast.gif")`` writes to a file.
        """
        field = self._field(variable, level, units).at_init(init)
        return maps.animation(
            field, _open_if_given(truth, field.forecast), panels, MapStyle.for_fill(style, field)
        )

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
        """Draw the members and their quantiles through time, at one place.

        The place is the nearest grid point, or the nearest station if the forecast or the truth is
        at stations.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            latitude: The latitude of the place, in degrees north.
            longitude: The longitude of the place, in degrees east.
            level: The pressure level in hPa, if the variable has several.
            truth: Analyses or station reports, which are drawn as another curve.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            **style: The options of every figure, as listed under `Plots`.

        Returns:
            A figure with the members, their mean, and their 10 to 90% and 25 to 75% ranges.

        Examples:
            >>> fc = xdef.open_dataset("era5-sample").defens.rollout(2, 4, model="starter")
            >>> figure = fc.defens.plot.plume("t850", latitude=52.5, longitude=13.4)
            >>> figure.axes[0].get_ylabel()
            'Temperature (°C)'
        """
        field = self._field(variable, level, units).at_init(init)
        return plumes.plume(
            field, latitude, longitude, _open_if_given(truth, field.forecast), Style.parse(style)
        )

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
        """Draw the `plume` of several fields at one place, one above the other.

        Args:
            variables: The variables, each with all its levels. By default, the first six fields.
            latitude: The latitude of the place, in degrees north.
            longitude: The longitude of the place, in degrees east.
            level: The only pressure level to draw, in hPa. Surface fields are drawn too.
            truth: Analyses or station reports, which are drawn as another curve.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw each variable in, such as ``{"t2m": "degF"}``.
            **style: The options of every figure, as listed under `Plots`.

        Returns:
            A figure with a panel for each field.
        """
        forecast = self._forecast
        fields = ForecastField.pick_several(forecast, variables, level, units)
        observed = _open_if_given(truth, forecast.only(field.array.name for field in fields))
        fields = [field.at_init(init) for field in fields]
        return plumes.meteogram(fields, latitude, longitude, observed, Style.parse(style))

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
        """Draw the area average of each member through time, with quantiles as in `plume`.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            level: The pressure level in hPa, if the variable has several.
            truth: Analyses or station reports, which are drawn as another curve.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            region: A name such as ``"europe"``, a dict of slices or a mask, as in `score`.
            **style: The options of every figure, as listed under `Plots`.

        Returns:
            A figure with one panel.
        """
        field = self._field(variable, level, units).at_init(init)
        return plumes.domain_average(
            field, _open_if_given(truth, field.forecast), region, Style.parse(style)
        )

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
        """Draw the RMSE of each member and of the ensemble mean by lead, for one forecast.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            truth: The analyses or station reports to verify against, as in `score`.
            level: The pressure level in hPa, if the variable has several.
            init: The initial time, if the forecast has several. By default, the first.
            units: The units to draw in. By default, the customary ones for the variable.
            region: A name such as ``"europe"``, a dict of slices or a mask, as in `score`.
            **style: The options of every figure, as listed under `Plots`.

        Returns:
            A figure with one panel.
        """
        field = self._field(variable, level, units).at_init(init)
        return skill.member_rmse(
            field, Observations.open(truth, field.forecast), region, Style.parse(style)
        )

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
        """Draw the RMSE, the spread and the CRPS by lead, over all initial times.

        The bands are block-bootstrap confidence intervals, and need at least three initial times.
        The spread is adjusted for the number of members, so that its ratio to the RMSE is
        `spread_skill`.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            truth: The analyses or station reports to verify against, as in `score`.
            level: The pressure level in hPa, if the variable has several.
            units: The units to draw in. By default, the customary ones for the variable.
            region: A name such as ``"europe"``, a dict of slices or a mask, as in `score`.
            confidence: The confidence level of the bands, or None for no bands.
            **style: The options of every figure, as listed under `Plots`.

        Returns:
            A figure with one panel.

        Examples:
            >>> sim = xdef.open_dataset("speedy-sample")  # simulated
            >>> fc = sim.isel(time=0).defens.rollout(2, 4, model="speedy")
            >>> fc.defens.plot.scores("z500", truth=sim).axes[0].get_ylabel()
            'Score (dam)'
        """
        field = self._field(variable, level, units)
        return skill.scores(
            field, Observations.open(truth, field.forecast), region, confidence, Style.parse(style)
        )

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
        """Draw spread/skill by lead, over all initial times, with a band as in `scores`.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            truth: The analyses or station reports to verify against, as in `score`.
            level: The pressure level in hPa, if the variable has several.
            region: A name such as ``"europe"``, a dict of slices or a mask, as in `score`.
            confidence: The confidence level of the bands, or None for no bands.
            **style: The options of every figure, as listed under `Plots`.

        Returns:
            A figure with one panel. A calibrated ensemble is near 1.
        """
        field = self._field(variable, level)
        return skill.spread_skill(
            field, Observations.open(truth, field.forecast), region, confidence, Style.parse(style)
        )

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
        """Draw how often the truth has each rank among the members, over all initial times.

        Args:
            variable: The variable, such as ``"z500"`` or ``"geopotential"``. By default, the first.
            truth: The analyses or station reports to verify against, as in `score`.
            level: The pressure level in hPa, if the variable has several.
            lead: The lead or leads to pool. By default, all.
            region: A name such as ``"europe"``, a dict of slices or a mask, as in `score`.
            **style: The options of every figure, as listed under `Plots`.

        Returns:
            A figure with one panel. The histogram of a calibrated ensemble is flat.
        """
        field = self._field(variable, level).at_leads(lead)
        return skill.rank_histogram(
            field, Observations.open(truth, field.forecast), region, Style.parse(style, Rectangle)
        )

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
        """Draw the observed frequency of an event against its forecast probability.

        All initial times are pooled. A histogram shows how often each probability was forecast.

        Args:
            variable: The variable, such as ``"t2m"``, or None for the first.
            truth: The analyses or station reports to verify against, as in `score`.
            above: The event is a value above this threshold, which is a number in the units of the
                data, or a field.
            below: The event is a value below this threshold. Give either ``above`` or ``below``.
            level: The pressure level in hPa, if the variable has several.
            lead: The lead or leads to pool. By default, all.
            bins: The number of bins of probability. By default, each possible probability has a
                bin, or there are ten bins if there are more than ten members.
            units: The units that the title gives the threshold in.
            region: A name such as ``"europe"``, a dict of slices or a mask, as in `score`.
            **style: The options of every figure, as listed under `Plots`.

        Returns:
            A figure with the reliability diagram.
        """
        field, event = (
            self._field(variable, level, units).at_leads(lead),
            Event.parse(above, below),
        )
        return skill.reliability(
            field, event, Observations.open(truth, field.forecast), bins, region, Style.parse(style)
        )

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
        """Draw the hit rate against the false alarm rate of warnings of an event.

        Each point is for a warning that is issued when enough members have the event. All initial
        times are pooled.

        Args:
            variable: The variable, such as ``"t2m"``, or None for the first.
            truth: The analyses or station reports to verify against, as in `score`.
            above: The event is a value above this threshold, which is a number in the units of the
                data, or a field.
            below: The event is a value below this threshold. Give either ``above`` or ``below``.
            level: The pressure level in hPa, if the variable has several.
            lead: The lead or leads to pool. By default, all.
            units: The units that the title gives the threshold in.
            region: A name such as ``"europe"``, a dict of slices or a mask, as in `score`.
            **style: The options of every figure, as listed under `Plots`.

        Returns:
            A figure with the ROC curve. Its legend gives the area under the curve.
        """
        field, event = (
            self._field(variable, level, units).at_leads(lead),
            Event.parse(above, below),
        )
        return skill.roc(
            field, event, Observations.open(truth, field.forecast), region, Style.parse(style)
        )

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
        """Draw a table of how much this forecast improves on another, by metric, field and lead.

        Args:
            other: Another forecast, ``"persistence"`` or ``"climatology"``, as in `compare`.
            truth: The analyses or station reports to verify against, as in `score`.
            variables: The variables to show. By default, all that both forecasts have.
            metrics: The metrics to show. By default, those of `compare`.
            lead: The lead or leads to show. By default, all.
            region: One region or several, as in `score`.
            **options: The other arguments of `compare`, and the options of every figure. ``vmax``
                is the improvement, in percent, that gets the strongest colour.

        Returns:
            A figure with the table. Blue is better, and a triangle marks a difference that is
            beyond its confidence interval.
        """
        for_compare = {
            name: options.pop(name) for name in scorecard.COMPARE_OPTIONS if name in options
        }
        style = Style.parse(options, QuadMesh, ["vmax"])
        for_compare |= {"metrics": metrics, "region": region}
        return scorecard.scorecard(
            self._forecast, variables, lead, other, truth, for_compare, style
        )


def _open_if_given(truth: Any, forecast: Forecast) -> Observations | None:
    return None if truth is None else Observations.open(truth, forecast)


KINDS = tuple(name for name in vars(Plots) if not name.startswith("_"))
