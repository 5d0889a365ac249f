"""Where a figure is drawn: on a new matplotlib figure, or on the user's axes.

The words on a figure. Names and units come from users' files, so none is read as markup.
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
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from xdef._conventions import times
from xdef._core.errors import InputError, unknown

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_DEGREES = {"degC": "°C", "degF": "°F", "degK": "K"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
# A digit is a power only where that is certain: the 2 of CO2 and of PM2.5 is not.
_POWER = re.compile(
    r"(?<=[a-zA-Z)])(?:\*\*|\^)(?P<marked>-?\d+)(?!\.?\d)"
    r"|(?<![a-zA-Z])(?P<unit>[kcm]?m|dam|s|k?g|K|h?Pa)(?P<of_unit>-?\d)(?![\dA-Z]|\.\d)"
    r"|(?<![a-zA-Z])(?P<divisor>(?!e-)[a-z]+|[WJNL])(?P<negative>-\d)(?!\.?\d)"
)


def typeset(units: str) -> str:
    """``units`` with their powers raised.

    Examples:
        >>> typeset("kg CO2 m-2 s**-1")
        'kg CO2 m⁻² s⁻¹'
    """

    def raised(match: re.Match[str]) -> str:
        power = match["marked"] or match["of_unit"] or match["negative"]
        return (match["unit"] or match["divisor"] or "") + power.translate(_SUPERSCRIPTS)

    return _POWER.sub(raised, _DEGREES.get(units, units))


def number(value: float) -> str:
    """Up to five digits, with a true minus sign."""
    return f"{float(f'{value:.5g}') + 0:g}".replace("-", "\N{MINUS SIGN}")


def degrees(value: float, sides: str) -> str:
    """A longitude with ``sides`` "WE", or a latitude with "SN"."""
    value = (value + 180) % 360 - 180
    return f"{abs(value):.5g}°" + ("" if value in (0, -180) else sides[int(value > 0)])


def place(latitude: float, longitude: float) -> str:
    return f"{degrees(round(latitude, 2), 'SN')} {degrees(round(longitude, 2), 'WE')}"


def region_in_words(region: object) -> str:
    """The end of a title, which says that not the whole grid was used."""
    if region is None:
        return ""
    return f", {region.replace('_', ' ').title()}" if isinstance(region, str) else ", in a region"


def utc(time: times.Time) -> str:
    return times.label(time).replace("T", " ") + " UTC"


def fit(text: Text, inches: float) -> None:
    """Make ``text`` literal, and break its lines to ``inches``.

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
    text.set(text="\n".join(lines), **LITERAL)


Keywords = dict[str, Any]  # for matplotlib

TITLE_SIZE, LABEL_SIZE, TICK_SIZE = 11, 10, 8.5


@dataclass(frozen=True)
class Style:
    """The keywords that every figure takes, and those that go on to matplotlib."""

    ax: Axes | Iterable[Axes] | None = None
    figsize: tuple[float, float] | None = None
    dpi: float | None = None
    title: str | None = None
    passed: Keywords = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any], artist: type[Artist], also: Iterable[str] = ()) -> Self:
        """Any option that is not a field must be a property of ``artist``, or be in ``also``."""
        own = [each.name for each in fields(cls) if each.name != "passed"]
        passed = {name: value for name, value in options.items() if name not in own}
        for name in passed:
            if name not in also and not hasattr(artist, f"set_{name}"):
                raise unknown("option of this figure", name, [*own, *also, "matplotlib's keywords"])
        chosen = {name: value for name, value in options.items() if name in own}
        return cls(**chosen, passed=normalize_kwargs(passed, artist))

    def given_axes(self, count: int) -> list[Axes] | None:
        if self.ax is None:
            return None
        given = list(np.ravel(np.array(self.ax, dtype=object)))
        if not all(isinstance(axes, Axes) for axes in given):
            raise InputError(f"ax must be matplotlib axes, not {self.ax!r:.60}.")
        if len(given) != count:
            raise InputError(f"This figure has {count} panel(s), but ax holds {len(given)}.")
        if self.figsize is not None or self.dpi is not None:
            raise InputError("figsize and dpi are for a new figure, so they do not go with ax.")
        return given


class Page:
    """``count`` panels. Text is wrapped to the ``share`` of its cell that a panel will fill."""

    def __init__(
        self,
        style: Style,
        count: int,
        columns: int,
        size: tuple[float, float],
        share: float = 0.85,
        **subplots: Any,
    ) -> None:
        self.style, self.columns, self.share = style, min(columns, count), share
        self.rows = math.ceil(count / self.columns)
        given = style.given_axes(count)
        self.is_ours = given is None
        if given is not None:
            self.panels = given
            root = given[0].figure.figure  # through a subfigure too
            assert isinstance(root, Figure)
            self.figure = root
            return
        self.figure = plt.figure(figsize=style.figsize or size, dpi=style.dpi)
        self.figure.set_layout_engine("compressed", w_pad=0.07, h_pad=0.06)
        table = self.figure.subplots(self.rows, self.columns, squeeze=False, **subplots)
        for axes in table.flat[count:]:
            axes.remove()
        self.panels = list(table.flat[:count])

    def inches(self, axes: Axes) -> tuple[float, float]:
        """About the width and height that ``axes`` will have."""
        if not self.is_ours:
            return axes.bbox.width / self.figure.dpi, axes.bbox.height / self.figure.dpi
        width, height = self.figure.get_size_inches()
        return self.share * width / self.columns, 0.75 * height / self.rows

    def caption(self, axes: Axes, words: str) -> None:
        fit(axes.set_title(words, fontsize=LABEL_SIZE), self.inches(axes)[0])

    def heading(self, words: str) -> None:
        """The figure's title. The user's own figure is left alone, but for a single panel."""
        words = words if self.style.title is None else self.style.title
        if self.is_ours and (len(self.panels) > 1 or self.panels[0].get_title()):
            fit(self.figure.suptitle(words, fontsize=12), self.figure.get_figwidth() - 0.4)
        elif len(self.panels) == 1:
            caption = self.panels[0].get_title() if self.style.title is None else ""
            text = self.panels[0].set_title(f"{words}\n{caption}".strip(), fontsize=TITLE_SIZE)
            beside = self.figure.get_figwidth() - 1.4 if self.is_ours else 0  # of a narrow map
            fit(text, max(self.inches(self.panels[0])[0], beside))
        elif self.style.title:
            fit(self.panels[0].figure.suptitle(words), self.figure.get_figwidth() - 0.4)
