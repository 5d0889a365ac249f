"""Notices precipitation that cannot be what it says it is, by how much of it there is."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xdef._core.errors import warn
from xdef._data.recognition.axes import Horizontal
from xdef._data.recognition.intervals.conventions import is_precipitation
from xdef._verification.forecasts import by_hand, recipe
from xdef._verification.forecasts.space import Space
from xdef._verification.scoring.definitions import Metric, Statistics
from xdef._verification.scoring.sample import Sample
from xdef._verification.scoring.sums import Key, Tally

# Over the whole globe, models and observations agree on the amount to far better than this factor.
_GLOBAL_FACTOR = 3


@dataclass(frozen=True)
class Amounts(Metric):
    """The mean of the forecast and that of the truth. A small area can be very wrong by chance."""

    skipped: Mapping[Hashable, float]  # by variable, its totals that fit between two leads
    whole_globe: bool

    @classmethod
    def of(cls, forecast: xr.Dataset, space: Space, area: xr.DataArray) -> "Amounts":
        if not isinstance(space, Horizontal):
            return cls({}, False)
        grid, everywhere = space.grid, (area > 0).mean() > 0.9
        whole_globe = bool(grid.periodic and np.ptp(grid.latitude) > 120 and everywhere)
        skipped = {
            name: 0 if recipe.steps_of(array.attrs) else by_hand.skipped_totals(array)
            for name, array in forecast.items()
            if is_precipitation(array) and not recipe.is_anomaly(array.attrs)
        }
        return cls({name: n for name, n in skipped.items() if n > 1 or whole_globe}, whole_globe)

    def statistics(self, sample: Sample) -> Statistics:
        if sample.members.name not in self.skipped:
            return {}
        observed = sample.observed.broadcast_like(sample.mean)
        return {"predicted": sample.mean.where(observed.notnull()), "observed": observed}

    def warn_if_wrong(self, total: Tally) -> None:
        for side, name, ratio in self._ratios(total):
            found = f"The {'other ' * side}forecast's {name} is"
            if self.skipped[name] > 1 and 0.75 < ratio / self.skipped[name] < 1.5:
                warn(
                    f"{found} {ratio:.1f} times the truth's, as sums between its leads would be, "
                    f"though it says that it holds shorter totals. {by_hand.ADVICE}"
                )
            elif self.whole_globe and max(ratio, 1 / ratio) > _GLOBAL_FACTOR:
                warn(
                    f"{found} {ratio:.3g} times the truth's over the globe. Check the units of "
                    f"both, and whether either was summed by hand. {by_hand.ADVICE}"
                )

    def _ratios(self, total: Tally) -> Iterator[tuple[int, Hashable, float]]:
        for key, sums in total.sums.items():
            if key.variable in self.skipped and key.statistic == "predicted":
                observed = float(total.sums[Key(key.side, key.variable, "observed")][0].sum())
                if observed > 0 and (predicted := float(sums[0].sum())) > 0:
                    yield key.side, key.variable, predicted / observed
