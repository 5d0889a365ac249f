"""Measures a forecaster's one-step errors, which give every kind of noise its shape."""

from collections.abc import Sequence

import numpy as np
import torch

from xdef._conventions.variables import PRECIPITATION, VARIABLES
from xdef._core.channel import Channel
from xdef._core.grid import Grid
from xdef._models.config import ScoredField
from xdef._models.noise import Spectra
from xdef._training.calibration.covariance import Covariance
from xdef._training.calibration.ledger import Arrays
from xdef._training.calibration.spectra import SpectrumSums
from xdef._training.calibration.trials import Case, Trials

_DESCRIBED_STATES = 8  # of the truth, which show the bounds of a field
_NEGLIGIBLE = 1e-3  # of a field's mean or range. Packed files hold no exact zero
_CLOSE = 0.05  # of its mean, for the least value of a field like humidity
_PILED = 0.01  # the share of the area at one extreme that makes it a bound
_OFTEN = 0.1  # the share of the area at zero that makes a field intermittent


def measure_errors(trials: Trials, most: int) -> tuple[Spectra, tuple[ScoredField, ...]]:
    """Fit the model's noise. Returns the spectra, and what each scored field is like."""
    truth, grid = trials.truth, trials.scorer.grid
    positions = np.random.default_rng(0).permutation(truth.usable())[:most].tolist()
    trials.ledger.charge("errors", len(positions))
    with trials.share(1).limit():
        arrays = trials.ledger.kept(("errors", positions), lambda: _summed(trials, positions))
    tensors = {name: torch.from_numpy(array).float() for name, array in arrays.items()}
    noise, spectra = trials.model.statistics.noise, Spectra(len(truth.channels), grid)
    noise.load_state_dict({name: tensors.pop(name) for name in ("modes", "profile")})
    spectra.load_state_dict(tensors)
    extremes = [_extremes(truth.state(each + 1), grid) for each in positions[:_DESCRIBED_STATES]]
    by_field = np.array(extremes).transpose(1, 2, 0)
    return spectra, tuple(map(_described, truth.channels, by_field))


def _summed(trials: Trials, positions: Sequence[int]) -> Arrays:
    truth, scorer, config = trials.truth, trials.scorer, trials.model.config
    covariance = Covariance(len(config.channels), config.grid, len(positions))
    sums = {name: SpectrumSums(len(truth.channels), scorer.grid) for name in ("whole", "missing")}
    for position in positions:
        ((_, batches),) = trials.states("none", Case(position, 1), 1)
        seen = torch.empty(len(truth.channels), *config.grid.shape)
        for part in scorer.split(batches, truth.state(position + 1)):
            # Noise falls on a row's valid points alone, and must have their size.
            share = scorer.scales.coarsened(part.valid.float()).mean(-1, keepdim=True)
            seen[part.fields] = part.seen[0] / share.clamp(min=1e-3).sqrt()
            sums["whole"].add(part.fields, part.whole[0].cpu(), part.valid.cpu())
            sums["missing"].add(part.fields, scorer.missed(part)[0].cpu(), part.valid.cpu())
        covariance.add(-seen[truth.known])
    spectra = {f"{name}.{key}": v for name in sums for key, v in sums[name].arrays().items()}
    return {"modes": covariance.modes().numpy(), "profile": covariance.profile.numpy(), **spectra}


def _extremes(state: np.ndarray, grid: Grid) -> list[tuple[float, ...]]:
    """Each field's mean, least and greatest value, and the shares of its area at those two."""
    rows: list[tuple[float, ...]] = []
    for plane in state:
        valid = np.isfinite(plane)
        values, area = plane[valid], np.broadcast_to(grid.weights[:, None], plane.shape)[valid]
        if not len(values):
            rows.append((np.nan,) * 5)
            continue
        mean, low, high = np.average(values, weights=area), values.min(), values.max()
        piled = (
            values <= low + _NEGLIGIBLE * (mean - low),
            values >= high - _NEGLIGIBLE * (high - mean),
        )
        rows.append((mean, low, high, *(np.average(each, weights=area) for each in piled)))
    return rows


def _described(channel: Channel, extremes: np.ndarray) -> ScoredField:
    """``extremes`` is over what `_extremes` gives, and then over the states."""
    means, lows, highs, at_low, at_high = extremes[:, np.isfinite(extremes[0])]
    if not len(means):
        return ScoredField(channel)
    slack = _NEGLIGIBLE * (highs.max() - lows.min())

    def bound(values: np.ndarray, shares: np.ndarray) -> float | None:
        """A value that every state stops at, as cloud cover does at 1."""
        is_bound = np.ptp(values) < slack and np.median(shares) > _PILED
        return float(np.median(values)) if is_bound else None

    low, high = bound(lows, at_low), bound(highs, at_high)
    near_zero = abs(lows).max() <= _NEGLIGIBLE * means.mean()
    # A field that only happens to be positive on these days is seldom so close to zero.
    stops_at_zero = channel.variable not in VARIABLES and 0 <= lows.min() < _CLOSE * means.mean()
    if channel.non_negative or near_zero or (low is None and stops_at_zero):
        low = 0.0
    often_zero = near_zero and means.mean() > 0 and np.median(at_low) > _OFTEN
    return ScoredField(channel, low, high, bool(often_zero or channel.variable == PRECIPITATION))
