"""The page that a figure is drawn on, and the text that goes on it.

A `Page` is a set of panels, either on a new matplotlib figure or on axes that the user passed. It
places titles and wraps them to fit. `Chart` adds curves, bands and legends to a page, and
`map_page.MapPage` adds maps. `Style` holds the user's options for the look of a page.

Names and units come from users' files, so no text is ever parsed as TeX.
"""

import bisect
import itertools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator, MultipleLocator, ScalarFormatter

from xdef._conventions import times
from xdef._core.errors import InputError, unknown

Keywords = dict[str, Any]  # keyword arguments for matplotlib

PLAIN_TEXT: Keywords = {"parse_math": False, "usetex": False}
# A white outline, which keeps a label legible on any colour of a map.
TEXT_HALO: Keywords = {"path_effects": [withStroke(linewidth=2, foreground="white", alpha=0.85)]}
TITLE_SIZE, LABEL_SIZE, TICK_SIZE = 11, 10, 8.5

_TICK_SPACINGS_IN_HOURS = (1, 3, 6, 12, 24, 48, 120, 240)
_TEMPERATURE_SYMBOLS = {"degC": "°C", "degF": "°F", "degK": "K"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# Matches only digits that are certainly exponents, and so not the 2 of CO2 or of PM2.5.
_EXPONENT = re.compile(
    r"(?<=[a-zA-Z)])(?:\*\*|\^)(?P<marked>-?\d+)(?!\.?\d)"
    r"|(?<![a-zA-Z])(?P<unit>[kcm]?m|dam|s|k?g|K|h?Pa)(?P<of_unit>-?\d)(?![\dA-Z]|\.\d)"
    r"|(?<![a-zA-Z])(?P<divisor>(?!e-)[a-z]+|[WJNL])(?P<negative>-\d)(?!\.?\d)"
)


def format_units(units: str) -> str:
    """Write units with superscript exponents and degree signs.

    Examples:
        >>> format_units("kg CO2 m-2 s**-1")
        'kg CO2 m⁻² s⁻¹'
    """

    def superscript(match: re.Match[str]) -> str:
        exponent = match["marked"] or match["of_unit"] or match["negative"]
        return (match["unit"] or match["divisor"] or "") + exponent.translate(_SUPERSCRIPTS)

    return _EXPONENT.sub(superscript, _TEMPERATURE_SYMBOLS.get(units, units))


def format_number(value: float) -> str:
    """Write a number with up to five significant digits and a typographic minus sign."""
    return f"{float(f'{value:.5g}') + 0:g}".replace("-", "\N{MINUS SIGN}")


def format_degrees(value: float, hemispheres: str) -> str:
    """Write a longitude if ``hemispheres`` is ``"WE"``, or a latitude if it is ``"SN"``.

    Examples:
        >>> format_degrees(350, "WE")
        '10°W'
    """
    value = (value + 180) % 360 - 180
    return f"{abs(value):.5g}°" + ("" if value in (0, -180) else hemispheres[int(value > 0)])


def format_position(latitude: float, longitude: float) -> str:
    """Write a position to a hundredth of a degree, such as ``51.5°N 0.12°W``."""
    return f"{format_degrees(round(latitude, 2), 'SN')} {format_degrees(round(longitude, 2), 'WE')}"


def format_time(time: times.Time) -> str:
    """Write a time of any calendar, such as ``2020-01-01 06:00 UTC``."""
    return times.label(time).replace("T", " ") + " UTC"


def format_quantile(fraction: float) -> str:
    """Name a quantile, such as ``90% quantile`` for 0.9."""
    special = {0.0: "minimum", 0.5: "median", 1.0: "maximum"}
    return special.get(fraction, f"{100 * fraction:g}% quantile")


def capitalise(text: str) -> str:
    """Put the first letter in upper case, and leave the others as they are."""
    return text[:1].upper() + text[1:]


def region_suffix(region: object) -> str:
    """Return the end of a title that names the region, such as ``", Europe"``."""
    if region is None:
        return ""
    return f", {region.replace('_', ' ').title()}" if isinstance(region, str) else ", in a region"


def wrap(text: Text, inches: float) -> None:
    """Break ``text`` into lines of at most ``inches``, and turn off TeX for it.

    matplotlib's own wrapping parses dollar signs, and its layout leaves no room for the new lines.
    """
    font = text.get_fontproperties()

    def overflows(line: str) -> bool:
        points = text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]
        return len(line) > 1 and points > 72 * inches

    lines = []
    for rest in text.get_text().split("\n"):
        while overflows(rest):
            end = bisect.bisect(list(itertools.accumulate(rest)), False, key=overflows)
            space = rest.rfind(" ", 1, end + 1)
            end = space if space > 0 else end
            lines.append(rest[:end])
            rest = rest[end:].lstrip()
        lines.append(rest)
    text.set(text="\n".join(lines), **PLAIN_TEXT)


def disable_tex(legend: Legend) -> None:
    """Make a legend show its labels exactly as they are written."""
    for text in legend.get_texts():
        text.set(**PLAIN_TEXT)


@dataclass(frozen=True)
class Style:
    """The options that every figure takes. ``keywords`` holds those that go on to matplotlib."""

    ax: Axes | Iterable[Axes] | None = None
    figsize: tuple[float, float] | None = None
    dpi: float | None = None
    title: str | None = None
    keywords: Keywords = field(default_factory=dict)

    @classmethod
    def parse(
        cls, options: Mapping[str, Any], artist: type[Artist] = Line2D, extra: Iterable[str] = ()
    ) -> Self:
        """Split the user's options into the fields of this class and matplotlib's keywords.

        A keyword must be a property of ``artist``, or be listed in ``extra``.
        """
        names = [each.name for each in fields(cls) if each.name != "keywords"]
        keywords = {name: value for name, value in options.items() if name not in names}
        for name in keywords:
            if name not in extra and not hasattr(artist, f"set_{name}"):
                valid = [*names, *extra, "matplotlib's keywords"]
                raise unknown("option of this figure", name, valid)
        values = {name: value for name, value in options.items() if name in names}
        return cls(**values, keywords=normalize_kwargs(keywords, artist))

    def user_axes(self, count: int) -> list[Axes] | None:
        """Return the ``count`` axes that the user passed as ``ax``, or None if there are none."""
        if self.ax is None:
            return None
        panels = list(np.ravel(np.array(self.ax, dtype=object)))
        if not all(isinstance(axes, Axes) for axes in panels):
            raise InputError(f"ax must be matplotlib axes, not {self.ax!r:.60}.")
        if len(panels) != count:
            raise InputError(f"This figure has {count} panel(s), but ax holds {len(panels)}.")
        if self.figsize is not None or self.dpi is not None:
            raise InputError("figsize and dpi apply to a new figure, and cannot be used with ax.")
        return panels


class Page:
    """A table of panels, on a new figure or on the user's axes.

    Args:
        style: The user's options.
        count: The number of panels.
        columns: The most panels in one row.
        size: The default width and height of a new figure, in inches.
        panel_fraction: The part of its column's width that a panel will fill. Text is wrapped to
            that width, because the layout is not known until the figure is drawn.
        **subplots: Passed to `matplotlib.figure.Figure.subplots`.
    """

    def __init__(
        self,
        style: Style,
        count: int,
        columns: int,
        size: tuple[float, float],
        panel_fraction: float = 0.85,
        **subplots: Any,
    ) -> None:
        self.style, self.columns, self.panel_fraction = style, min(columns, count), panel_fraction
        self.rows = math.ceil(count / self.columns)
        user_axes = style.user_axes(count)
        self.is_new_figure = user_axes is None
        if user_axes is not None:
            self.panels = user_axes
            root = user_axes[0].figure.figure  # the axes may be on a subfigure
            assert isinstance(root, Figure)
            self.figure = root
            return
        self.figure = plt.figure(figsize=style.figsize or size, dpi=style.dpi)
        self.figure.set_layout_engine("compressed", w_pad=0.07, h_pad=0.06)
        table = self.figure.subplots(self.rows, self.columns, squeeze=False, **subplots)
        for axes in table.flat[count:]:
            axes.remove()
        self.panels = list(table.flat[:count])

    def panel_size(self, axes: Axes) -> tuple[float, float]:
        """Estimate the width and height that a panel will have, in inches."""
        if not self.is_new_figure:
            return axes.bbox.width / self.figure.dpi, axes.bbox.height / self.figure.dpi
        width, height = self.figure.get_size_inches()
        return self.panel_fraction * width / self.columns, 0.75 * height / self.rows

    def caption(self, axes: Axes, text: str) -> None:
        """Write the title of one panel."""
        wrap(axes.set_title(text, fontsize=LABEL_SIZE), self.panel_size(axes)[0])

    def title(self, default: str) -> None:
        """Write the user's title, or else ``default``.

        On the user's axes, a single panel takes the title. Several panels get a title above them
        only if the user asked for one, because the figure may hold other panels too.
        """
        text = default if self.style.title is None else self.style.title
        first, page_width = self.panels[0], self.figure.get_figwidth()
        if self.is_new_figure and (len(self.panels) > 1 or first.get_title()):
            wrap(self.figure.suptitle(text, fontsize=12), page_width - 0.4)
        elif len(self.panels) == 1:
            caption = first.get_title() if self.style.title is None else ""
            title = first.set_title(f"{text}\n{caption}".strip(), fontsize=TITLE_SIZE)
            # The title of a narrow map may be wider than the map.
            available = page_width - 1.4 if self.is_new_figure else 0
            wrap(title, max(self.panel_size(first)[0], available))
        elif self.style.title:
            wrap(first.figure.suptitle(text), page_width - 0.4)


class Chart(Page):
    """A page whose panels hold curves or bars."""

    def __init__(
        self, style: Style, count: int = 1, columns: int = 1, size: tuple[float, float] = (7, 4)
    ) -> None:
        super().__init__(style, count, columns, size)
        for axes in self.panels:
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="y", color="0.92")
            axes.set_axisbelow(True)
            axes.tick_params(labelsize=TICK_SIZE)

    def label_axes(self, axes: Axes, x: str = "", y: str = "") -> None:
        """Label both axes of a panel."""
        width, height = self.panel_size(axes)
        wrap(axes.set_xlabel(x, fontsize=LABEL_SIZE), width)
        wrap(axes.set_ylabel(y, fontsize=LABEL_SIZE), height)
        if isinstance(axes.yaxis.get_major_formatter(), ScalarFormatter):
            axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6), useMathText=True)

    def curve(self, axes: Axes, x: Any, y: Any, label: str, **keywords: Any) -> Line2D:
        """Draw a line for each column of ``y``, under one label, and return the first line.

        Rows of ``y`` that are entirely NaN are skipped, so the lines continue across them.
        """
        x, y = np.asarray(x), np.asarray(y)
        present = ~np.isnan(y.reshape(len(x), -1)).all(axis=1)
        keywords = {"linewidth": 2.0, "marker": "o" if present.sum() < 3 else None} | keywords
        keywords["label"] = label
        first, *others = axes.plot(x[present], y[present], **keywords)
        for line in others:
            line.set_label("_nolegend_")
        return first

    def main_curve(self, axes: Axes, x: Any, y: Any, label: str, **defaults: Any) -> Line2D:
        """Draw the curve that the user's matplotlib keywords apply to."""
        keywords = dict(self.style.keywords)
        return self.curve(axes, x, y, keywords.pop("label", label), **defaults | keywords)

    def band(self, axes: Axes, x: np.ndarray, low: Any, high: Any, **keywords: Any) -> None:
        """Shade the range from ``low`` to ``high``. A single point gets a thick vertical bar."""
        if len(x) > 1:
            axes.fill_between(x, low, high, linewidth=0, **keywords)
        else:
            axes.vlines(x, low, high, linewidth=14, **keywords)

    def legend(self, axes: Axes, **keywords: Any) -> None:
        """Add a legend to a panel."""
        disable_tex(axes.legend(**{"edgecolor": "none", "fontsize": 9} | keywords))


def lead_axis_label(in_days: bool) -> str:
    """Return the label of an axis of leads. Values over several days are labelled in days."""
    return "Lead time at the end of the period (days)" if in_days else "Lead time (h)"


def set_hour_ticks(axes: Axes, max_ticks: int = 11) -> None:
    """Put the ticks of an x axis in hours at fractions or multiples of a day."""
    span = np.ptp(axes.get_xlim())
    spacing = next((each for each in _TICK_SPACINGS_IN_HOURS if span < max_ticks * each), None)
    axes.xaxis.set_major_locator(MultipleLocator(spacing) if spacing else MaxNLocator(max_ticks))
