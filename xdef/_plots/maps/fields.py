"""Maps of the field itself: its mean, spread and error, and single members."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from xdef._core.errors import InputError, listed, listing, unknown
from xdef._plots.field import ForecastField
from xdef._plots.maps import scales
from xdef._plots.maps.scales import Scale
from xdef._plots.maps.sheet import MapStyle, Sheet
from xdef._plots.maps.view import View

PANELS = ("mean", "truth", "error", "spread")


@dataclass(frozen=True)
class Layer:
    """What one panel of a summary shows, in the figure's units."""

    caption: str
    array: xr.DataArray
    scale: Scale
    lines: tuple[xr.DataArray, Scale] | None  # the field whose contours lie over it


def snapshots(field: ForecastField, leads: Any, member: int | None, style: MapStyle) -> Figure:
    numbers = field.forecast["member"].values.tolist()
    member = numbers[0] if member is None else member
    if member not in numbers:
        raise InputError(f"The forecast has no member {member}, only {listing(numbers)}.")
    if leads is None:
        evenly = np.linspace(0, len(field.hours) - 1, 4).round().astype(int)
        leads = field.hours[np.unique(evenly)]
    moments = [field.at(hours) for hours in field.over(leads).hours]
    arrays = {
        each.when.replace("valid", "Valid"): each.array.sel(member=member).compute()
        for each in moments
    }
    unperturbed = field.forecast.attrs.get("perturber") == "none"
    which = "deterministic run" if unperturbed else f"member {member}"
    return _small_multiples(field, arrays, f"{field.name}, {which}", 2, 4.6, style)


def stamps(field: ForecastField, count: int, style: MapStyle) -> Figure:
    shown = field.array.isel(member=slice(count)).compute()
    arrays = {f"Member {number}": shown.sel(member=number) for number in shown["member"].values}
    return _small_multiples(field, arrays, field.title, 4, 2.7, style)


def _small_multiples(
    field: ForecastField,
    arrays: dict[str, xr.DataArray],
    title: str,
    columns: int,
    width: float,
    style: MapStyle,
) -> Figure:
    view = style.view(field)
    arrays = {caption: field.display.value(array) for caption, array in arrays.items()}
    values = _visible(view, arrays.values())
    scale = style.choices.applied(scales.of_field(field.display, values), values)
    sheet = Sheet(style, view, len(arrays), columns, width)
    for axes, (caption, array) in zip(sheet.panels, arrays.items(), strict=True):
        fill = sheet.fill(axes, array, scale)
        sheet.isolines(axes, array, scale)
        sheet.caption(axes, caption)
    sheet.colour_bar(fill, sheet.panels, scale, field.display.symbol)
    sheet.heading(title)
    return sheet.figure


def _visible(view: View, arrays: Iterable[xr.DataArray]) -> np.ndarray:
    return np.concatenate([view.visible(array).ravel() for array in arrays])


def _chosen_panels(panels: str | Iterable[str] | None, has_truth: bool, size: int) -> list[str]:
    lacks = {} if has_truth else dict.fromkeys(("truth", "error"), "a truth")
    lacks |= {} if size > 1 else {"spread": "at least two members"}
    if panels is None:
        return [name for name in PANELS if name not in lacks]
    for name in listed(panels) or [""]:
        if name not in PANELS:
            raise unknown("panel", name, PANELS)
        if name in lacks:
            raise InputError(f"The panel {name} needs {lacks[name]}.")
    return listed(panels)


def _layers(
    field: ForecastField, truth: Any, panels: Any, view: View, style: MapStyle
) -> list[Layer]:
    names, display = _chosen_panels(panels, truth is not None, field.size), field.display
    members = display.value(field.members)
    mean = members.mean("member", skipna=False)
    observed = mean if truth is None else display.value(field.observed(truth).compute())
    values = _visible(view, [mean, observed])
    usual = scales.of_field(display, values)
    # The user's scale is for the field itself, unless no panel shows that.
    is_shown = bool({"mean", "truth"} & set(names))
    own = style.choices.applied(usual, values) if is_shown else usual

    def layer(name: str) -> Layer:
        if name == "mean":
            caption = f"Mean of {field.size} members" if field.size > 1 else "Forecast"
            return Layer(caption, mean, own, (mean, own))
        if name == "truth":
            return Layer("Truth", observed, own, (observed, own))
        if name == "error":
            caption, array, lines = "Error (forecast minus truth)", mean - observed, None
            scale = scales.about_zero(view.visible(array))
        else:
            caption, lines = "Spread (standard deviation)", (mean, own)
            array = members.std("member", ddof=1, skipna=False)
            scale = scales.from_zero(view.visible(array))
        scale = scale if is_shown else style.choices.applied(scale, view.visible(array))
        return Layer(caption, array, scale, lines)

    return [layer(name) for name in names]


def _paint(sheet: Sheet, layers: list[Layer], **lead: int) -> list[Any]:
    """The fills, one for each layer, and then the contours."""
    fills: list[Any] = []
    lines: list[Any] = []
    for axes, layer in zip(sheet.panels, layers, strict=True):
        fills.append(sheet.fill(axes, layer.array.isel(lead), layer.scale))
        if layer.lines is not None:
            lines += sheet.isolines(axes, layer.lines[0].isel(lead), layer.lines[1])
    return fills + lines


def _summary(
    field: ForecastField, layers: list[Layer], view: View, style: MapStyle, **lead: int
) -> tuple[Sheet, list[Artist]]:
    columns = 3 if len(layers) == 3 else 2
    sheet = Sheet(style, view, len(layers), columns, 7.5 if len(layers) == 1 else 4.8, columns)
    painted = _paint(sheet, layers, **lead)
    for index, (axes, layer) in enumerate(zip(sheet.panels, layers, strict=True)):
        letter = f"({chr(ord('a') + index)}) " if len(layers) > 1 else ""
        sheet.caption(axes, letter + layer.caption)
        sheet.colour_bar(painted[index], [axes], layer.scale, field.display.symbol)
    return sheet, painted


def summary(field: ForecastField, truth: Any, panels: Any, style: MapStyle) -> Figure:
    view = style.view(field)
    sheet, _ = _summary(field, _layers(field, truth, panels, view, style), view, style)
    sheet.heading(field.title)
    return sheet.figure


def animation(field: ForecastField, truth: Any, panels: Any, style: MapStyle) -> FuncAnimation:
    if style.ax is not None:
        raise InputError("An animation makes its own figure, so it takes no ax.")
    view = style.view(field)
    layers = _layers(field, truth, panels, view, style)  # of every lead, so colours hold still
    moments = [field.at(hours) for hours in field.hours.tolist()]
    sheet, painted = _summary(field, layers, view, replace(style, title=None), lead=0)

    def head(frame: int) -> None:
        name = field.name if style.title is None else style.title
        sheet.heading(f"{name}, {moments[frame].when}")

    def show(frame: int) -> list[Artist]:
        for artist in painted:
            artist.remove()
        painted[:] = _paint(sheet, layers, lead=frame)
        head(frame)
        return painted

    head(0)
    sheet.figure.draw_without_rendering()
    sheet.figure.set_layout_engine("none")
    return FuncAnimation(sheet.figure, show, len(moments), interval=250)
