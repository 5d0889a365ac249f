"""A page of charts, and the curves, axes and legends that go on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, MultipleLocator, ScalarFormatter

from xdef._plots.page import LABEL_SIZE, LITERAL, TICK_SIZE, Page, Style, fit

_TICK_HOURS = (1, 3, 6, 12, 24, 48, 120, 240)


def line_style(options: Mapping[str, Any]) -> Style:
    return Style.of(options, Line2D)


class Chart(Page):
    def __init__(
        self, style: Style, count: int = 1, columns: int = 1, size: tuple[float, float] = (7, 4)
    ) -> None:
        super().__init__(style, count, columns, size)
        for axes in self.panels:
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="y", color="0.92")
            axes.set_axisbelow(True)
            axes.tick_params(labelsize=TICK_SIZE)

    def label(self, axes: Axes, x: str = "", y: str = "") -> None:
        width, height = self.inches(axes)
        fit(axes.set_xlabel(x, fontsize=LABEL_SIZE), width)
        fit(axes.set_ylabel(y, fontsize=LABEL_SIZE), height)
        if isinstance(axes.yaxis.get_major_formatter(), ScalarFormatter):
            axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6), useMathText=True)

    def curve(self, axes: Axes, x: Any, y: Any, label: str, **look: Any) -> Line2D:
        """One line, or one for each column under a single label. Gaps are bridged."""
        x, y = np.asarray(x), np.asarray(y)
        known = ~np.isnan(y.reshape(len(x), -1)).all(axis=1)
        look = {"linewidth": 2.0, "marker": "o" if known.sum() < 3 else None} | look
        look["label"] = label
        first, *others = axes.plot(x[known], y[known], **look)
        for line in others:
            line.set_label("_nolegend_")
        return first

    def main_curve(self, axes: Axes, x: Any, y: Any, label: str, **look: Any) -> Line2D:
        """A curve that takes the user's keywords."""
        passed = dict(self.style.passed)
        return self.curve(axes, x, y, passed.pop("label", label), **look | passed)

    def band(self, axes: Axes, x: np.ndarray, low: Any, high: Any, **look: Any) -> None:
        if len(x) > 1:
            axes.fill_between(x, low, high, linewidth=0, **look)
        else:
            axes.vlines(x, low, high, linewidth=14, **look)

    def legend(self, axes: Axes, **place: Any) -> None:
        legend = axes.legend(**{"edgecolor": "none", "fontsize": 9} | place)
        for text in legend.get_texts():
            text.set(**LITERAL)


def mark_hours(axes: Axes, most: int = 11) -> None:
    """Put the ticks at parts or multiples of a day."""
    span = np.ptp(axes.get_xlim())
    spacing = next((each for each in _TICK_HOURS if span < most * each), None)
    locator = MultipleLocator(spacing) if spacing else MaxNLocator(most)
    axes.xaxis.set_major_locator(locator)
