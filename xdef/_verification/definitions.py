"""Every metric: the statistics that it averages, its last step, its units and its equation.

In the equations ``x`` and ``x'`` are any of ``M`` members, ``y`` is the observation, ``p`` is the
share of the members that forecast an event, and ``o`` is 1 where it happened and else 0.
"""

import abc
from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
import xarray as xr

from xdef._verification import statistics
from xdef._verification.statistics import Sample, pointwise_crps

# By name. Metrics that give one name mean one statistic, which is then computed once.
Statistics = Mapping[str, xr.DataArray]


class Metric(abc.ABC):
    name: ClassVar[str]
    title: ClassVar[str]
    dimensionless: ClassVar[bool] = False  # and otherwise in the field's units
    better: ClassVar[Literal["lower", "higher"] | None] = "lower"
    needs: ClassVar[Literal["climatology", "event"] | None] = None
    is_norm: ClassVar[bool] = False  # whether its statistics are of whole fields, and not of points

    @abc.abstractmethod
    def statistics(self, sample: Sample) -> Statistics:
        """What is averaged over the points and the cases, piece by piece."""

    def finish(self, means: Statistics, members: int) -> xr.DataArray:
        """The last step, from the averages of everything."""
        return means[self.name]


class Crps(Metric):
    """``mean |x - y| - sum |x - x'| / (2 M^2)`` (Gneiting and Raftery, 2007), by properscoring."""

    name, title = "crps", "CRPS"

    def statistics(self, sample: Sample) -> Statistics:
        return {"crps": sample.crps}


class FairCrps(Metric):
    """``mean |x - y| - sum |x - x'| / (2 M (M - 1))`` (Ferro, 2014).

    Unlike the CRPS, it does not reward a larger ensemble.
    """

    name, title = "fair_crps", "Fair CRPS"

    def statistics(self, sample: Sample) -> Statistics:
        return {"crps": sample.crps, "absolute_error": sample.absolute_error}

    def finish(self, means: Statistics, members: int) -> xr.DataArray:
        # The pair term is the members' absolute error less the CRPS, so it needs no second sort.
        pairs = means["absolute_error"] - means["crps"]
        return means["crps"] - pairs * (1 / (members - 1) if members > 1 else np.nan)


class Energy(Metric):
    """``mean ||x - y|| - sum ||x - x'|| / (2 M^2)`` (Gneiting and Raftery, 2007).

    The norm is Euclidean, over the field.
    """

    name, title, is_norm = "energy", "Energy score", True

    def statistics(self, sample: Sample) -> Statistics:
        return {"energy": statistics.energy(sample)}


class Rmse(Metric):
    """``sqrt(mean (mean x - y)^2)``, with the root taken last, as in WeatherBench 2."""

    name, title = "rmse", "RMSE"

    def statistics(self, sample: Sample) -> Statistics:
        return {"squared_error": sample.squared_error}

    def finish(self, means: Statistics, members: int) -> xr.DataArray:
        return means["squared_error"] ** 0.5


class Bias(Metric):
    """``mean (mean x - y)``: positive where the forecast is too high."""

    name, title, better = "bias", "Bias", None

    def statistics(self, sample: Sample) -> Statistics:
        return {"bias": sample.error}


class Spread(Metric):
    """``sqrt(mean variance)``, where the variance divides by ``M - 1`` (Fortin et al., 2014)."""

    name, title, better = "spread", "Spread", None

    def statistics(self, sample: Sample) -> Statistics:
        return {"variance": sample.variance}

    def finish(self, means: Statistics, members: int) -> xr.DataArray:
        return means["variance"] ** 0.5


class SpreadSkill(Metric):
    """``sqrt(variance / (MSE - variance / M))``, as in WeatherBench-X.

    It is 1 for a calibrated ensemble of any size, and less for one that is too confident.
    """

    name, title, dimensionless, better = "spread_skill", "Spread/skill", True, None

    def statistics(self, sample: Sample) -> Statistics:
        return {"variance": sample.variance, "squared_error": sample.squared_error}

    def finish(self, means: Statistics, members: int) -> xr.DataArray:
        unbiased = means["squared_error"] - means["variance"] / members
        return _over(means["variance"], unbiased) ** 0.5


class SpreadCorrelation(Metric):
    """``|| |mean x - y| - std x ||``, over the field (Millard et al., DEF)."""

    name, title, is_norm = "sc", "SC", True

    def statistics(self, sample: Sample) -> Statistics:
        return {"sc": statistics.spread_correlation(sample)}


class Acc(Metric):
    """``mean (f a) / sqrt(mean f^2 mean a^2)``: uncentred, as in WeatherBench 2.

    ``f`` and ``a`` are the ensemble mean and the observation, less the climatology.
    """

    name, title, dimensionless, better, needs = "acc", "ACC", True, "higher", "climatology"

    def statistics(self, sample: Sample) -> Statistics:
        predicted, observed = sample.mean - sample.climatology, sample.observed - sample.climatology
        product = predicted * observed
        return {
            "anomaly_product": product,
            "predicted_power": (predicted**2).where(product.notnull()),
            "observed_power": (observed**2).where(product.notnull()),
        }

    def finish(self, means: Statistics, members: int) -> xr.DataArray:
        powers = means["predicted_power"] * means["observed_power"]
        return _over(means["anomaly_product"], powers**0.5)


class Brier(Metric):
    """``mean (p - o)^2`` (Brier, 1950)."""

    name, title, dimensionless, needs = "brier", "Brier score", True, "event"

    def statistics(self, sample: Sample) -> Statistics:
        return {"brier": sample.brier}


class BrierSkill(Metric):
    """``1 - brier / (b (1 - b))``, where ``b = mean o`` is the base rate (Murphy, 1973).

    It is 0 for always forecasting that rate, and NaN if the event always or never happened.
    """

    name, title = "brier_skill", "Brier skill score"
    dimensionless, better, needs = True, "higher", "event"

    def statistics(self, sample: Sample) -> Statistics:
        return {"brier": sample.brier, "outcome": sample.outcome}

    def finish(self, means: Statistics, members: int) -> xr.DataArray:
        rate = means["outcome"].round(12)  # a weighted mean of ones is 1 only to rounding
        return 1 - _over(means["brier"], rate * (1 - rate))


class ThresholdWeightedCrps(Metric):
    """The CRPS of ``max(x, t)`` for ``max(y, t)``, or of the minima for an event below ``t``.

    That is the Brier score integrated over all thresholds beyond ``t`` (Allen et al., 2023).
    """

    name, title, needs = "twcrps", "Threshold-weighted CRPS", "event"

    def statistics(self, sample: Sample) -> Statistics:
        assert sample.event is not None
        observed, members = map(sample.event.censor, (sample.observed, sample.members))
        return {"twcrps": pointwise_crps(observed, members, sample.member_dim)}


class RocArea(Metric):
    """The area under the curve of hit rates over false alarm rates (Mason, 1982).

    It is the chance that an event had a higher ``p`` than a non-event, with ties counted half.
    """

    name, title, dimensionless, better, needs = "roc_area", "ROC area", True, "higher", "event"

    def statistics(self, sample: Sample) -> Statistics:
        hits = sample.votes * sample.outcome.astype("float32")
        return {"events": hits, "non_events": sample.votes - hits}

    def finish(self, means: Statistics, members: int) -> xr.DataArray:
        events, others = (_shares(means[name]) for name in ("events", "non_events"))
        lower = others.cumsum("probability", skipna=False) - others / 2
        return (events * lower).sum("probability", skipna=False)


_DEFINED: list[type[Metric]] = Metric.__subclasses__()  # those above, in their order
METRICS = {each.name: each() for each in _DEFINED}


def _over(numerator: xr.DataArray, denominator: xr.DataArray) -> xr.DataArray:
    return numerator / denominator.where(denominator > 0)


def _shares(counts: xr.DataArray) -> xr.DataArray:
    return _over(counts, counts.sum("probability"))
