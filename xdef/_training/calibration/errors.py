"""Measures a forecaster's one-step errors, and splits them into a systematic part and noise.

An error here is the truth less the forecast from the truth one step before. The errors are kept on
the forecaster's grid if they fit in `MAX_VALUES`. Otherwise they are kept on a coarser grid, and
only the spectrum of their finer scales is kept.

The systematic part is a mean and a daily cycle at each point. A few weeks of weather can pass for
either, so each is scaled down by how far separate parts of the days disagree about it.
"""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from xdef._conventions.times import HOUR
from xdef._core.grid import Grid
from xdef._core.remap import Regridding
from xdef._models.config import ErrorSample
from xdef._models.error_sequences import ErrorSequences, as_stored, daily_basis
from xdef._models.noise import Spectra
from xdef._models.parts import ModelParts, Statistics
from xdef._models.spatial import TensorRegridding, smoothing
from xdef._training.calibration.spectra import SpectrumSums, ratio, spectrum_of
from xdef._training.calibration.trials import Arrays, Trials

MAX_VALUES = 2**25  # of all errors together. Each takes a byte in the model's folder
_ERRORS_PER_FILE = 8  # a fit that is killed repeats at most this many steps
# A false mean adds up over a forecast, so a mean is corrected only if its square is over this many
# times its sampling variance. A false daily cycle cancels within a day, and needs no such margin.
_CLEAR_MEAN = 4
_MOST_PARTS = 12


def with_measured_errors(trials: Trials, runs: Sequence[range]) -> ModelParts:
    """Return the model of ``trials`` with the errors that start at the positions ``runs``."""
    days, model = trials.days, trials.model
    positions, fields = [position for run in runs for position in run], len(days.channels)
    grid = error_grid(days.grid, len(positions) * fields)
    errors, sums = _measure(trials, runs, grid)
    spectra, subgrid_correlation = Spectra(fields, days.grid), ()
    for name, spectrum in (("total", spectra.total), ("subgrid", spectra.subgrid)):
        if name in sums:
            spectrum.load_state_dict(spectrum_of(sums[name], days.grid))
    if "subgrid" in sums:
        lagged = sums["subgrid"]["lagged"]
        subgrid_correlation = tuple(ratio(*lagged).clip(-0.99, 0.99).round(3).tolist())
    harmonics = min(2, int(12 * HOUR / days.step))
    sample = ErrorSample(grid, tuple(map(len, runs)), harmonics, subgrid_correlation)
    sequences = ErrorSequences(fields, sample)
    basis = torch.from_numpy(daily_basis(days.cached.phase[0, positions], harmonics))
    deviation = torch.empty(sequences.shape)
    for index, field in enumerate(days.fields):
        if not field.intermittent:  # correcting the mean of rain would wet its dry areas
            sequences.systematic[:, index] = remove_systematic_part(errors[:, index], basis, grid)
        deviation[index] = _local_deviation(errors[:, index], grid)
    sequences.set_residuals(errors, deviation)
    model = replace(model.with_calibration(errors=sample), errors=sequences, spectra=spectra)
    model = replace(model, statistics=_statistics(model, errors))
    for module in model.freeze().modules.values():
        module.to(trials.model.device)
    return model


def error_grid(grid: Grid, planes: int) -> Grid:
    """The finest grid, up to ``grid``, on which a number of ``planes`` fit in `MAX_VALUES`."""
    excess = math.sqrt(planes * math.prod(grid.shape) / MAX_VALUES)
    if excess <= 1:
        return grid
    rows, columns = (max(2, int(size / excess)) for size in grid.shape)
    return grid.resized(columns, rows)


# Measuring


def _measure(
    trials: Trials, runs: Sequence[range], grid: Grid
) -> tuple[Tensor, dict[str, dict[str, np.ndarray]]]:
    """The errors on ``grid`` over ``(error, field, latitude, longitude)``, and spectra's sums."""
    size = _ERRORS_PER_FILE
    pieces = [list(run[first : first + size]) for run in runs for first in range(0, len(run), size)]
    measurement = _Measurement(trials, grid)
    errors, sums = [], collections.defaultdict[str, dict[str, np.ndarray]](dict)
    for arrays in trials.each(("errors", grid.shape), pieces, len, measurement):
        errors.append(torch.from_numpy(arrays["errors"]))
        for key in arrays.keys() - {"errors"}:
            spectrum, name = key.split(".")
            sums[spectrum][name] = sums[spectrum].get(name, 0) + arrays[key].astype(float)
    return torch.cat(errors), sums


@dataclass
class _Measurement:
    """Measures the errors from some consecutive positions, on the forecaster's device."""

    trials: Trials
    grid: Grid

    def __post_init__(self) -> None:
        days, device = self.trials.days, self.trials.scorer.device
        self.ensemble = self.trials.ensemble()
        self.spectra = ["total"] if any(field.intermittent for field in days.fields) else []
        self.refined = self.coarsened = TensorRegridding(None, device)
        if not self.grid.matches(days.grid):
            self.spectra.append("subgrid")
            # The least-squares fit, and not the mean over each cell. What it leaves is then
            # uncorrelated with its interpolation, so that their variances add up to the whole.
            linear = Regridding.linear(self.grid, days.grid)
            inverse = Regridding(np.linalg.pinv(linear.rows), np.linalg.pinv(linear.columns))
            self.refined, self.coarsened = (TensorRegridding(m, device) for m in (linear, inverse))

    def __call__(self, positions: Sequence[int]) -> Arrays:
        days, scorer = self.trials.days, self.trials.scorer
        fields, device = len(days.channels), scorer.device
        sums = {name: SpectrumSums(fields, days.grid, device) for name in self.spectra}
        errors = torch.empty(len(positions), fields, *self.grid.shape, device=device)
        lagged, previous = torch.zeros(2, fields, device=device), None
        for coarse, position in zip(errors, positions, strict=True):
            (batch,) = self.trials.batches(self.ensemble, position, 1)
            *_, state = self.ensemble.trajectory(batch, 1)
            truth = scorer.upload(days.truth(position + 1))
            for chunk, excess in zip(scorer.chunks, scorer.errors([state], truth), strict=True):
                valid = excess[0].isfinite()
                error = excess[0].neg_().nan_to_num_(0, 0, 0)
                coarse[chunk] = self.coarsened(error)
                if "total" in sums:
                    sums["total"].add(chunk, error, valid)
                if "subgrid" in sums:
                    subgrid = error.sub_(self.refined(coarse[chunk])) * valid
                    sums["subgrid"].add(chunk, subgrid, valid)
            if "subgrid" in sums:
                sample = sums["subgrid"].sample.clone()
                if previous is not None:
                    products = sample * previous, (sample**2 + previous**2) / 2
                    lagged += torch.stack(products).sum(-1)
                previous = sample
        tensors = {f"{name}.{key}": v for name in sums for key, v in sums[name].sums.items()}
        if "subgrid" in sums:
            tensors["subgrid.lagged"] = lagged
        return {key: value.cpu().numpy() for key, value in (tensors | {"errors": errors}).items()}


# Splitting


def remove_systematic_part(errors: Tensor, basis: Tensor, grid: Grid) -> Tensor:
    """Fit one field's systematic error, and leave only the residuals in ``errors``.

    Args:
        errors: Over ``(error, latitude, longitude)``, in order of time.
        basis: The terms of `daily_basis` at each error's time, over ``(error, term)``.

    Returns:
        The coefficient of each term, over ``(term, latitude, longitude)``.
    """
    count, terms = basis.shape
    if (most := min(_MOST_PARTS, count // (2 * terms))) < 2:  # too few to tell what is systematic
        return errors.new_zeros(terms, *grid.shape)

    def fitted(times: slice | Tensor) -> Tensor:
        return torch.tensordot(torch.linalg.pinv(basis[times], rtol=1e-3), errors[times], 1)

    def power(coefficients: Tensor) -> Tensor:
        return coefficients.double().square().sum(-1) @ torch.from_numpy(grid.weights)

    def sampling_variance(parts: int) -> Tensor:
        each = torch.stack([fitted(times) for times in torch.arange(count).tensor_split(parts)])
        return power(each - each.mean(0)).sum(0) / (parts * (parts - 1))

    whole = fitted(slice(None))
    # Two halves show slow changes in the weather. Many parts are less likely to agree by chance.
    signal, chance = power(whole), (sampling_variance(2), sampling_variance(most))
    for term, is_mean in ((slice(1), True), (slice(1, None), False)):
        noise = max(each[term].sum() for each in chance)
        noise_share = float((noise / signal[term].sum()).nan_to_num(1).clamp(max=1))
        clarity = max(0, 1 - (_CLEAR_MEAN * noise_share) ** 4) if is_mean else 1
        whole[term] *= (1 - noise_share) * clarity
    coefficients = as_stored(whole)
    errors.sub_(torch.tensordot(basis, coefficients, 1))
    return coefficients


def _local_deviation(residuals: Tensor, grid: Grid) -> Tensor:
    """The standard deviation that one field's noise should have at each point.

    On a periodic grid the noise is shifted east and west, which would even out the contrast between
    land and sea. That contrast is put back, as far as the two halves of the days agree on it.
    """
    squares = residuals.double().square()
    variance = squares.mean(0)
    if not grid.periodic:
        return variance.sqrt().float()
    valid = (variance > 0).double()  # and not masked
    zonal = (variance.sum(-1, keepdim=True) / valid.sum(-1, keepdim=True)).nan_to_num(0)
    along = smoothing(grid.shape[1], wraps=True).double()
    first, second = (
        (((half.mean(0) / zonal - 1) * valid).nan_to_num(0) @ along) * valid
        for half in (squares[: len(squares) // 2], squares[len(squares) // 2 :])
    )
    contrast, area = (first + second) / 2, variance.new_tensor(grid.weights)[:, None]
    agreement = ((first * second * area).sum() / (contrast**2 * area).sum()).nan_to_num(0)
    return (zonal * (1 + agreement.clamp(0, 1) * contrast).clamp(min=0) * valid).sqrt().float()


def _statistics(model: ModelParts, residuals: Tensor) -> Statistics:
    """The model's statistics with the size of the ``residuals`` on its own channels and grid."""
    assert model.errors is not None
    config, cpu = model.config, torch.device("cpu")
    regridded = TensorRegridding.between(model.errors.sample.grid, config.grid, cpu)
    statistics = Statistics(config)
    statistics.ranges, statistics.constants = model.statistics.ranges, model.statistics.constants
    for profile, index in zip(statistics.noise.profile, config.scored_positions, strict=True):
        variance = regridded(residuals[:, index]).double().square().mean(0)
        points = (variance > 0).sum(-1, keepdim=True).clamp(min=1)
        profile.copy_((variance.sum(-1, keepdim=True) / points).sqrt())
    return statistics
