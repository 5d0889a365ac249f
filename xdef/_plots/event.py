"""An event: a field above or below a threshold."""

from dataclasses import dataclass
from typing import Any, Literal

import xarray as xr

from xdef._core.errors import InputError, finite_number
from xdef._plots.conventions import Display


@dataclass(frozen=True)
class Event:
    side: Literal["above", "below"]
    threshold: float | xr.DataArray  # in the data's units

    @classmethod
    def of(cls, above: Any, below: Any) -> "Event":
        if (above is None) == (below is None):
            raise InputError("Give the event's threshold as either above or below.")
        side: Literal["above", "below"] = "below" if above is None else "above"
        threshold = below if above is None else above
        is_field = isinstance(threshold, xr.DataArray) and threshold.ndim > 0
        return cls(side, threshold if is_field else finite_number(side, threshold))

    @property
    def keyword(self) -> dict[str, Any]:
        return {self.side: self.threshold}

    def amount(self, display: Display) -> str:
        if isinstance(self.threshold, xr.DataArray):
            return "the local threshold"
        return display.amount(self.threshold)

    def in_words(self, display: Display) -> str:
        return f"{self.side} {self.amount(display)}"
