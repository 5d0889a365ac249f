"""The scorecard: a coloured table of how much one forecast improves on another.

The table has a row for each metric and field, and a column for each lead. Its numbers are the
ratios of `compare`, written as improvements in percent.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure

from xdef._conventions.coordinates import pressure_axis
from xdef._conventions.fields import Field
from xdef._conventions.forecasts import Forecast
from xdef._core.errors import InputError, finite_number, listed
from xdef._plots.display import palette
from xdef._plots.field import lead_hours, select_fields, spans_days
from xdef._plots.page import (
    PLAIN_TEXT,
    TICK_SIZE,
    Chart,
    Keywords,
    Style,
    format_number,
    format_units,
    lead_axis_label,
    region_suffix,
    wrap,
)
from xdef._verification.bootstrap import FEWEST_BLOCKS
from xdef._verification.compare import compare
from xdef._verification.definitions import METRICS
from xdef._verification.thresholds import Event

COMPARE_OPTIONS = ("weights", "climatology", "above", "below", "confidence", "block", "seed")

_MAX_NUMBERED_LEADS = 20  # the numbers of more columns would not fit across a page
_BETTER, _WORSE = "\N{BLACK UP-POINTING TRIANGLE}", "\N{BLACK DOWN-POINTING TRIANGLE}"
_LUMINANCE_WEIGHTS = (0.3, 0.59, 0.11)  # of red, green and blue


class _ScorecardRow(NamedTuple):
    group: str  # the metric, with its event, and its region if there are several
    field: str
    improvement: np.ndarray  # in percent, by lead
    is_significant: np.ndarray  # by lead: the confidence interval of the ratio excludes 1


def scorecard(
    forecast: Forecast,
    variables: str | Iterable[str] | None,
    leads: Any,
    other: Any,
    truth: Any,
    compare_options: dict[str, Any],
    style: Style,
) -> Figure:
    """Compare ``forecast`` with ``other``, and draw the table."""
    for name in [] if compare_options["metrics"] is None else listed(compare_options["metrics"]):
        # A skill score can be negative, and a ratio of negative scores has the wrong sense.
        if name in METRICS and (METRICS[name].better is None or name.endswith("_skill")):
            raise InputError(
                f"A scorecard cannot show {name}: its ratio does not say which is better."
            )
    forecast = forecast.over_init_and_lead()
    fields = select_fields(forecast, variables)
    forecast = forecast.at_leads(leads).only(f.name for f in fields)
    ratios = compare(forecast, other, truth, **compare_options)
    rows, hours = (
        list(_rows(ratios, fields, _event_labels(ratios, compare_options))),
        lead_hours(ratios),
    )
    if not rows:
        raise InputError("No ratio is defined: the other forecast's scores are all zero or NaN.")
    improvements = np.array([row.improvement for row in rows])
    keywords = dict(style.keywords)
    default_limit = max(5, 5 * np.ceil(np.nanpercentile(np.abs(improvements), 90) / 5))
    if (limit := finite_number("vmax", keywords.pop("vmax", min(default_limit, 100)))) <= 0:
        raise InputError(f"vmax must be a positive change in percent, not {limit:g}.")

    has_numbers = len(hours) <= _MAX_NUMBERED_LEADS
    width = max(6.0, 3.2 + min(len(hours) * (0.52 if has_numbers else 0.2), 11))
    chart = Chart(style, size=(width, 2.3 + 0.27 * len(rows)))
    (axes,) = chart.panels
    cells: Keywords = {"cmap": palette("difference").reversed(), "edgecolor": "white"}
    cells |= {"linewidth": 1} | keywords
    mesh = axes.pcolormesh(improvements, vmin=-limit, vmax=limit, **cells)
    _write_cells(axes, mesh, rows, has_numbers)
    in_days = all(map(spans_days, fields))
    _label_table(axes, rows, hours / 24 if in_days else hours)
    bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02, extend="both", aspect=8 + len(rows))
    bar.set_label("Improvement (%)", fontsize=9)
    bar.ax.tick_params(labelsize=TICK_SIZE)
    chart.label_axes(axes, f"{lead_axis_label(in_days)}\n{_explain_marks(ratios)}")
    region = "" if "region" in ratios.dims else region_suffix(compare_options["region"])
    count = int(ratios["count"].max())
    chart.title(f"Against {ratios.attrs['other']}{region}\n{count} initial time{'s' * (count > 1)}")
    return chart.figure


def _event_labels(ratios: xr.Dataset, compare_options: dict[str, Any]) -> list[str]:
    """Describe each event, such as ``above 5 °C``, with the units that its threshold states.

    A threshold that differs between places or variables has only its label in ``ratios``.
    """
    if compare_options.get("above") is None and compare_options.get("below") is None:
        return []
    event = Event.parse(compare_options.get("above"), compare_options.get("below"))
    thresholds: Any = event.thresholds
    has_several = "threshold" in ratios.dims
    if isinstance(thresholds, Mapping) or np.ndim(thresholds) != has_several:
        if not has_several:
            return [f"{event.side} threshold"]
        return [
            f"{event.side} threshold {format_number(each)}" for each in ratios["threshold"].values
        ]
    units = format_units(getattr(thresholds, "attrs", {}).get("units", ""))
    return [f"{event.side} {format_number(each)} {units}".strip() for each in np.ravel(thresholds)]


def _rows(ratios: xr.Dataset, fields: list[Field], events: list[str]) -> Iterator[_ScorecardRow]:
    """Yield a row for each metric, region, threshold and field that has a ratio."""
    dims = [dim for dim in ("metric", "region", "threshold") if dim in ratios.dims]
    for positions in itertools.product(*(range(ratios.sizes[dim]) for dim in dims)):
        index = dict(zip(dims, positions, strict=True))
        group = ratios.isel(index)
        metric = METRICS[group["metric"].item()]
        heading = [metric.title]
        if "region" in index:
            heading.append(region_suffix(str(group["region"].item())).lstrip(", "))
        if metric.needs == "event" and not metric.is_ranked:
            heading.append(events[index.get("threshold", 0)])
        elif index.get("threshold"):
            continue  # this metric is the same at every threshold
        for field in fields:
            values = _ratios_of_field(group, field)
            if values is not None and values.notnull().any():
                ratio, lower, upper = values.transpose("statistic", "lead").values
                percent = 100 * (1 - ratio if metric.better == "lower" else ratio - 1)
                is_significant = (lower > 1) | (upper < 1)
                yield _ScorecardRow("\n".join(heading), field.channel.name, percent, is_significant)


def _ratios_of_field(ratios: xr.Dataset, field: Field) -> xr.DataArray | None:
    """Select one field's ratios, or return None if the other forecast lacks that field."""
    if field.name not in ratios:
        return None
    array = ratios[field.name]
    axis = pressure_axis(array)
    if axis is None or axis[0] not in array.dims:
        return array
    matches = np.flatnonzero(axis[1] == field.channel.level)
    return array.isel({axis[0]: matches[0]}) if matches.size else None


def _write_cells(axes: Axes, mesh: QuadMesh, rows: list[_ScorecardRow], has_numbers: bool) -> None:
    """Write each cell's number, and a triangle if the difference is significant."""
    for y, row in enumerate(rows):
        for x in np.flatnonzero(np.isfinite(row.improvement)):
            percent = row.improvement[x]
            mark = (_BETTER if percent > 0 else _WORSE) * bool(row.is_significant[x])
            number = format_number(round(percent, 1 if abs(percent) < 9.95 else 0)) * has_numbers
            is_dark = np.dot(mesh.to_rgba(percent)[:3], _LUMINANCE_WEIGHTS) < 0.5
            font: Keywords = {"size": 7.5, "color": "white" if is_dark else "black"}
            axes.text(x + 0.5, y + 0.5, mark + number, ha="center", va="center", **font)


def _explain_marks(ratios: xr.Dataset) -> str:
    if ratios.sel(statistic="lower").to_dataarray().isnull().all():
        return "Too few initial times for intervals"
    level = f"{100 * ratios.attrs['confidence']:g}%"
    key = f"{_BETTER} better or {_WORSE} worse, beyond the {level} interval"
    if ratios.attrs["blocks"] >= FEWEST_BLOCKS:
        return key
    return f"{key}\nThe marks are rough: too few independent initial times to trust them"


def _label_table(axes: Axes, rows: list[_ScorecardRow], leads: np.ndarray) -> None:
    """Label the leads, the fields and each group of rows, and rule a line between the groups."""
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.set_ylim(len(rows), 0)
    labelled = np.arange(len(leads))[::-1][:: math.ceil(len(leads) / _MAX_NUMBERED_LEADS)]
    axes.set_xticks(labelled + 0.5, [f"{each:g}" for each in leads[labelled]])
    axes.set_yticks(np.arange(len(rows)) + 0.5, [row.field for row in rows], **PLAIN_TEXT)
    axes.tick_params(length=0)
    starts = [y for y, row in enumerate(rows) if y == 0 or row.group != rows[y - 1].group]
    for start in starts[1:]:
        axes.axhline(start, color="0.2", linewidth=1)
    indent = 10 + 0.65 * TICK_SIZE * max(len(row.field) for row in rows)  # in points
    text: Keywords = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
    text |= {"ha": "right", "va": "center", "size": 9, "weight": "bold"}
    for start, stop in itertools.pairwise([*starts, len(rows)]):
        wrap(axes.annotate(rows[start].group, (0, (start + stop) / 2), (-indent, 0), **text), 1.4)
