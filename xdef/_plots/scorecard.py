"""A table of how much better or worse one forecast's scores are than another's."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xdef._conventions.coordinates import pressure_axis
from xdef._conventions.fields import Field
from xdef._core.errors import InputError, finite_number, listed
from xdef._io.forecasts import as_forecast, over_init_and_lead
from xdef._plots.charts import Chart
from xdef._plots.field import chosen_fields, hours_of, over_leads
from xdef._plots.page import LITERAL, TICK_SIZE, Keywords, Style, fit, number, region_in_words
from xdef._plots.styles import palette
from xdef._verification.compare import compare
from xdef._verification.definitions import METRICS

OF_COMPARE = ("weights", "climatology", "above", "below", "confidence", "block", "seed")
_MOST_NUMBERED_LEADS = 20  # more would not fit across a page
_GAIN, _LOSS = "\N{BLACK UP-POINTING TRIANGLE}", "\N{BLACK DOWN-POINTING TRIANGLE}"


class Row(NamedTuple):
    group: str  # the metric, and the region and threshold where there are several
    field: str
    gain: np.ndarray  # in percent, by lead
    is_clear: np.ndarray  # whether the interval leaves out 1


def scorecard(
    forecast: xr.Dataset,
    variables: str | Iterable[str] | None,
    leads: Any,
    other: Any,
    truth: Any,
    comparing: dict[str, Any],
    style: Style,
) -> Figure:
    for name in [] if comparing["metrics"] is None else listed(comparing["metrics"]):
        # A skill score is often negative, and then its ratio says nothing of which is better.
        if name in METRICS and (METRICS[name].better is None or name.endswith("_skill")):
            raise InputError(
                f"A scorecard cannot show {name}: its ratio does not say which is better."
            )
    forecast = over_leads(over_init_and_lead(as_forecast(forecast)), leads)
    fields = chosen_fields(forecast, variables)
    forecast = forecast[list(dict.fromkeys(field.name for field in fields))]
    ratios = compare(forecast, other, truth, **comparing)
    rows, hours = list(_rows(ratios, fields)), hours_of(ratios)
    if not rows:
        raise InputError("No ratio is defined: the other forecast's scores are all zero or NaN.")
    gains = np.array([row.gain for row in rows])
    passed = dict(style.passed)
    usual = max(5, 5 * np.ceil(np.nanpercentile(np.abs(gains), 90) / 5))
    if (reach := finite_number("vmax", passed.pop("vmax", min(usual, 100)))) <= 0:
        raise InputError(f"vmax must be a positive change in percent, not {reach:g}.")

    is_numbered = len(hours) <= _MOST_NUMBERED_LEADS
    width = max(6.0, 3.2 + min(len(hours) * (0.52 if is_numbered else 0.2), 11))
    chart = Chart(style, size=(width, 2.3 + 0.27 * len(rows)))
    (axes,) = chart.panels
    look: Keywords = {
        "cmap": palette("difference").reversed(),
        "edgecolor": "white",
        "linewidth": 1,
    }
    mesh = axes.pcolormesh(gains, vmin=-reach, vmax=reach, **look | passed)
    for (y, row), x in itertools.product(enumerate(rows), range(len(hours))):
        if np.isfinite(gain := row.gain[x]):
            mark = (_GAIN if gain > 0 else _LOSS) * bool(row.is_clear[x])
            amount = number(round(gain, 1 if abs(gain) < 9.95 else 0)) * is_numbered
            ink = "white" if np.dot(mesh.to_rgba(gain)[:3], (0.3, 0.59, 0.11)) < 0.5 else "black"
            axes.text(x + 0.5, y + 0.5, mark + amount, ha="center", va="center", size=7.5, c=ink)
    _label_table(axes, rows, hours)
    bar = axes.figure.colorbar(mesh, ax=axes, pad=0.02, extend="both", aspect=8 + len(rows))
    bar.set_label("Improvement (%)", fontsize=9)
    bar.ax.tick_params(labelsize=TICK_SIZE)
    level = f"{100 * ratios.attrs['confidence']:g}%"
    has_bounds = ratios.sel(statistic="lower").to_dataarray().notnull().any()
    key = f"{_GAIN} better or {_LOSS} worse, beyond the {level} interval"
    chart.label(
        axes, f"Lead time (h)\n{key if has_bounds else 'Too few initial times for intervals'}"
    )
    where = "" if "region" in ratios.dims else region_in_words(comparing["region"])
    count = int(ratios["count"].max())
    chart.heading(
        f"Against {ratios.attrs['other']}{where}\n{count} initial time{'s' * (count > 1)}"
    )
    return chart.figure


def _rows(ratios: xr.Dataset, fields: list[Field]) -> Iterator[Row]:
    dims = [dim for dim in ("metric", "region", "threshold") if dim in ratios.dims]
    for labels in itertools.product(*(ratios[dim].values for dim in dims)):
        group = dict(zip(dims, labels, strict=True))
        metric = METRICS[group["metric"]]
        words = [metric.title]
        if "region" in group:
            words.append(region_in_words(str(group["region"])).lstrip(", "))
        if "threshold" in group and metric.needs == "event":
            words.append(f"threshold {number(group['threshold'])}")
        elif "threshold" in group and group["threshold"] != ratios["threshold"][0]:
            continue  # the same at every threshold
        for field in fields:
            found = _of_field(ratios.sel(group), field)
            if found is not None and found.notnull().any():
                ratio, lower, upper = found.transpose("statistic", "lead").values
                gain = 100 * (1 - ratio if metric.better == "lower" else ratio - 1)
                yield Row("\n".join(words), field.channel.name, gain, (lower > 1) | (upper < 1))


def _of_field(ratios: xr.Dataset, field: Field) -> xr.DataArray | None:
    """None for a field that the other forecast lacks."""
    if field.name not in ratios:
        return None
    array = ratios[field.name]
    axis = pressure_axis(array)
    if axis is None or axis[0] not in array.dims:
        return array
    found = np.flatnonzero(axis[1] == field.channel.level)
    return array.isel({axis[0]: found[0]}) if found.size else None


def _label_table(axes: Axes, rows: list[Row], hours: np.ndarray) -> None:
    axes.grid(False)
    axes.spines[:].set_visible(False)
    axes.set_ylim(len(rows), 0)
    shown = np.arange(len(hours))[::-1][:: -(-len(hours) // _MOST_NUMBERED_LEADS)]
    axes.set_xticks(shown + 0.5, [f"{each:g}" for each in hours[shown]])
    axes.set_yticks(np.arange(len(rows)) + 0.5, [row.field for row in rows], **LITERAL)
    axes.tick_params(length=0)
    starts = [y for y, row in enumerate(rows) if y == 0 or row.group != rows[y - 1].group]
    for start in starts[1:]:
        axes.axhline(start, color="0.2", linewidth=1)
    indent = 10 + 0.65 * TICK_SIZE * max(len(row.field) for row in rows)  # points
    for start, stop in itertools.pairwise([*starts, len(rows)]):
        place: Keywords = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
        look: Keywords = {"ha": "right", "va": "center", "size": 9, "weight": "bold"}
        fit(
            axes.annotate(rows[start].group, (0, (start + stop) / 2), (-indent, 0), **place | look),
            1.4,
        )
