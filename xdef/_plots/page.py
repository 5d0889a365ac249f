"""Where a figure is drawn: on a new matplotlib figure, or on the user's axes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure

from xdef._core.errors import InputError, unknown
from xdef._plots.text import fit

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
