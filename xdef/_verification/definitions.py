"""The definition of each metric that `score` and `compare` offer.

A `Metric` works in two steps, so that a forecast can be scored block by block. `Metric.statistics`
gives the quantities to average, such as the squared error. `Metric.from_means` turns their means
over the whole forecast into the score, for example by taking a root. To add a metric, subclass
`Metric` in this module.

In the equations, ``x`` and ``x'`` are any of the ``M`` members and ``y`` is the observation. ``p``
is the share of the members that forecast an event, and ``o`` is 1 if it happened and otherwise 0.
"""

import abc
from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
import xarray as xr

from xdef._core.errors import InputError, listing
from xdef._verification.statistics import (
    Sample,
    energy_score,
    pointwise_crps,
    spread_correlation,
    sum_over_thresholds,
)

# Statistics by name. Metrics that use the same name share the statistic, which is summed once.
Statistics = Mapping[str, xr.DataArray]


class Metric(abc.ABC):
    """A score that is a function of the means of some statistics."""

    name: ClassVar[str]
    title: ClassVar[str]  # for figures
    dimensionless: ClassVar[bool] = False  # if False, the score has the field's units
    better: ClassVar[Literal["lower", "higher"] | None] = "lower"
    needs: ClassVar[Literal["climatology", "event"] | None] = None
    is_norm: ClassVar[bool] = False  # whether its statistics are already reduced over space
    accepts_directions: ClassVar[bool] = False  # whether it has a meaning for angles
    is_ranked: ClassVar[bool] = False  # whether it needs thresholds in increasing order

    @abc.abstractmethod
    def statistics(self, sample: Sample) -> Statistics:
        """Return the quantities that are averaged over the points and the initial times."""

    def from_means(self, means: Statistics, members: int) -> xr.DataArray:
        """Return the score, given the means of the statistics and the ensemble's size."""
        return means[self.name]


class Crps(Metric):
    """``mean |x - y| - sum |x - x'| / (2 M^2)`` (Gneiting and Raftery, 2007)."""

    name = "crps"
    title = "CRPS"
    accepts_directions = True

    def statistics(self, sample: Sample) -> Statistics:
        return {"crps": sample.crps}


class FairCrps(Metric):
    """``mean |x - y| - sum |x - x'| / (2 M (M - 1))`` (Ferro, 2014).

    Unlike the CRPS, it does not reward a larger ensemble.
    """

    name = "fair_crps"
    title = "Fair CRPS"
    accepts_directions = True

    def statistics(self, sample: Sample) -> Statistics:
        return {"crps": sample.crps, "absolute_error": sample.absolute_error}

    def from_means(self, means: Statistics, members: int) -> xr.DataArray:
        # The sum over pairs follows from the CRPS and the absolute error, with no second sort.
        pair_term = means["absolute_error"] - means["crps"]
        return means["crps"] - pair_term * (1 / (members - 1) if members > 1 else np.nan)


class EnergyScore(Metric):
    """``mean ||x - y|| - sum ||x - x'|| / (2 M^2)`` (Gneiting and Raftery, 2007).

    The norm is Euclidean, over the field.
    """

    name = "energy"
    title = "Energy score"
    is_norm = True

    def statistics(self, sample: Sample) -> Statistics:
        return {"energy": energy_score(sample)}


class Rmse(Metric):
    """``sqrt(mean (mean x - y)^2)``, with the root taken last (Rasp et al., 2024)."""

    name = "rmse"
    title = "RMSE"
    accepts_directions = True

    def statistics(self, sample: Sample) -> Statistics:
        return {"squared_error": sample.squared_error}

    def from_means(self, means: Statistics, members: int) -> xr.DataArray:
        return means["squared_error"] ** 0.5


class Bias(Metric):
    """``mean (mean x - y)``, which is positive if the forecast is too high (Rasp et al., 2024)."""

    name = "bias"
    title = "Bias"
    accepts_directions = True
    better = None

    def statistics(self, sample: Sample) -> Statistics:
        return {"bias": sample.error}


class Spread(Metric):
    """``sqrt(mean variance)``, where the variance divides by ``M - 1`` (Fortin et al., 2014)."""

    name = "spread"
    title = "Spread"
    accepts_directions = True
    better = None

    def statistics(self, sample: Sample) -> Statistics:
        return {"variance": sample.variance()}

    def from_means(self, means: Statistics, members: int) -> xr.DataArray:
        return means["variance"] ** 0.5


class SpreadSkill(Metric):
    """``sqrt(variance / (MSE - variance / M))``, as in WeatherBench-X (see Fortin et al., 2014).

    It is 1 for a calibrated ensemble of any size, and less for one that is too confident.
    """

    name = "spread_skill"
    title = "Spread/skill"
    accepts_directions = True
    dimensionless = True
    better = None

    def statistics(self, sample: Sample) -> Statistics:
        return {"variance": sample.variance(), "squared_error": sample.squared_error}

    def from_means(self, means: Statistics, members: int) -> xr.DataArray:
        unbiased_mse = means["squared_error"] - means["variance"] / members
        return _ratio(means["variance"], unbiased_mse) ** 0.5


class SpreadCorrelation(Metric):
    """``|| |mean x - y| - std x ||``, with the norm over the field (Millard et al., DEF)."""

    name = "sc"
    title = "SC"
    accepts_directions = True
    is_norm = True

    def statistics(self, sample: Sample) -> Statistics:
        return {"sc": spread_correlation(sample)}


class AnomalyCorrelation(Metric):
    """``mean (f a) / sqrt(mean f^2 mean a^2)``, which is uncentred (Rasp et al., 2024).

    ``f`` and ``a`` are the ensemble mean and the observation, each minus the climatology.
    """

    name = "acc"
    title = "ACC"
    dimensionless = True
    better = "higher"
    needs = "climatology"

    def statistics(self, sample: Sample) -> Statistics:
        predicted = sample.ensemble_mean - sample.climatology
        observed = sample.observed - sample.climatology
        product = predicted * observed
        return {
            "anomaly_product": product,
            "predicted_power": (predicted**2).where(product.notnull()),
            "observed_power": (observed**2).where(product.notnull()),
        }

    def from_means(self, means: Statistics, members: int) -> xr.DataArray:
        powers = means["predicted_power"] * means["observed_power"]
        return _ratio(means["anomaly_product"], powers**0.5)


class Brier(Metric):
    """``mean (p - o)^2`` (Brier, 1950)."""

    name = "brier"
    title = "Brier score"
    dimensionless = True
    needs = "event"

    def statistics(self, sample: Sample) -> Statistics:
        return {"brier": sample.brier}


class BrierSkill(Metric):
    """``1 - brier / (b (1 - b))``, where ``b = mean o`` is the base rate (Murphy, 1973).

    It is 0 for always forecasting that rate, and NaN if the event always or never happened.
    """

    name = "brier_skill"
    title = "Brier skill score"
    dimensionless = True
    better = "higher"
    needs = "event"

    def statistics(self, sample: Sample) -> Statistics:
        return {"brier": sample.brier, "outcome": sample.outcome}

    def from_means(self, means: Statistics, members: int) -> xr.DataArray:
        return 1 - _ratio(means["brier"], _uncertainty(means["outcome"]))


class ThresholdWeightedCrps(Metric):
    """The CRPS of ``max(x, t)`` for ``max(y, t)``, or of the minima for an event below ``t``.

    That is the Brier score integrated over all thresholds beyond ``t`` (Allen et al., 2023).
    """

    name = "twcrps"
    title = "Threshold-weighted CRPS"
    needs = "event"

    def statistics(self, sample: Sample) -> Statistics:
        assert sample.threshold is not None
        observed, members = map(sample.threshold.censor, (sample.observed, sample.members))
        return {"twcrps": pointwise_crps(observed, members, sample.member_dim)}


class RocArea(Metric):
    """The area under the curve of hit rates against false alarm rates (Mason, 1982).

    It equals ``P(p_event > p_non_event) + P(p_event = p_non_event) / 2``: the chance that a case
    with the event had a higher probability than a case without it.
    """

    name = "roc_area"
    title = "ROC area"
    dimensionless = True
    better = "higher"
    needs = "event"

    def statistics(self, sample: Sample) -> Statistics:
        events = sample.probability_category * sample.outcome.astype("float32")
        return {"events": events, "non_events": sample.probability_category - events}

    def from_means(self, means: Statistics, members: int) -> xr.DataArray:
        events, non_events = (
            _ratio(means[name], means[name].sum("probability")) for name in ("events", "non_events")
        )
        ranked_lower = non_events.cumsum("probability", skipna=False) - non_events / 2
        return (events * ranked_lower).sum("probability", skipna=False)


class RankedProbabilityScore(Metric):
    """``mean sum_k (p_k - o_k)^2``, summed over increasing thresholds ``k`` (Epstein, 1969).

    That is the sum of their Brier scores. It is not divided by the number of thresholds.
    """

    name = "rps"
    title = "RPS"
    dimensionless = True
    needs = "event"
    is_ranked = True

    def statistics(self, sample: Sample) -> Statistics:
        return {"rps": sample.ranked_probability_score}


class RankedProbabilitySkill(Metric):
    """``1 - rps / sum_k b_k (1 - b_k)``, where ``b_k = mean o_k`` (Wilks, 2019).

    The denominator is the score of always forecasting each threshold's observed base rate.
    """

    name = "rps_skill"
    title = "RPS skill score"
    dimensionless = True
    better = "higher"
    needs = "event"
    is_ranked = True

    def statistics(self, sample: Sample) -> Statistics:
        rps = sample.ranked_probability_score
        return {"rps": rps, "ranked_outcome": sample.outcome.where(rps.notnull())}

    def from_means(self, means: Statistics, members: int) -> xr.DataArray:
        return 1 - _ratio(means["rps"], sum_over_thresholds(_uncertainty(means["ranked_outcome"])))


_CLASSES: list[type[Metric]] = Metric.__subclasses__()  # those above, in their order
METRICS = {each.name: each() for each in _CLASSES}


def require_meaning_for_direction(metric: str, variable: object) -> None:
    """Refuse a metric that treats a direction as a plain number."""
    allowed = [name for name, each in METRICS.items() if each.accepts_directions]
    if metric not in allowed:
        raise InputError(
            f"{variable} is a direction, and {metric} has no meaning for angles. Leave that "
            f"variable out, or choose from {listing(allowed)}."
        )


def _ratio(numerator: xr.DataArray, denominator: xr.DataArray) -> xr.DataArray:
    """Divide, with NaN where the denominator is not positive."""
    return numerator / denominator.where(denominator > 0)


def _uncertainty(base_rate: xr.DataArray) -> xr.DataArray:
    """Return the Brier score of always forecasting the base rate."""
    rate = base_rate.round(12)  # a weighted mean of ones is 1 only to rounding
    return rate * (1 - rate)
