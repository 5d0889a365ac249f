"""Scores a trial on the forecaster's grid, and apart on the perturber's scales and the rest."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xdef._core.grid import Grid
from xdef._models.noise import chunks
from xdef._models.spatial import Scales
from xdef._training.calibration.truth import Truth

_WINDOW = 1.4  # leads within this factor of a calibrated one count towards it


def window(lead: int, reach: int) -> list[int]:
    """The steps that stand for ``lead`` in a trial that ``reach``es so far.

    A few cases at one lead would give sizes that follow their chance.
    """
    lead = min(lead, reach)
    return [step for step in range(1, reach + 1) if lead / _WINDOW <= step <= lead * _WINDOW]


@dataclass(frozen=True)
class Moments:
    """Area means over the cases, each ``(lead, field)``. NaN where there was no truth."""

    crps: np.ndarray  # fair
    variance: np.ndarray
    squared_error: np.ndarray  # of the mean of an endless ensemble

    @property
    def log_ratio(self) -> np.ndarray:
        """The log of spread/skill. A field with neither counts as calibrated."""
        # The error is a difference of estimates, and may come out below zero.
        error = np.maximum(self.squared_error, 1e-2 * self.variance + 1e-60)
        return np.nan_to_num(0.5 * np.log((self.variance + 1e-60) / error).clip(-5, 5))

    def of(self, fields: Sequence[int]) -> "Moments":
        return Moments(*(each[:, fields] for each in vars(self).values()))

    def around(self, leads: Sequence[int], cases: np.ndarray) -> "Moments":
        """Pooled over each lead's `window`, by the number of ``cases`` at each step."""
        pooling = np.zeros((len(leads), len(cases)))
        for row, lead in zip(pooling, leads, strict=True):
            steps = np.subtract(window(lead, len(cases)), 1)
            row[steps] = cases[steps] / cases[steps].sum()
        return Moments(*(pooling @ np.nan_to_num(each) for each in vars(self).values()))


@dataclass(frozen=True)
class Scores:
    whole: Moments  # every field, as the user gets it
    seen: Moments  # the model's channels on its own grid
    known: list[int]  # where those are among the fields
    climate: np.ndarray  # each of the model's channels' variance about the mean field
    intermittent: np.ndarray  # which of them are, and so are widened at the output
    cases: np.ndarray  # how many reach each lead
    weights: np.ndarray  # of each lead
    # By step: some points of the intermittent fields, over (truth and members, field, point).
    points: dict[int, np.ndarray]

    @property
    def missed(self) -> Moments:
        """Of every field, less what the perturber sees: the variance within its grid's cells."""
        rest = [each.copy() for each in vars(self.whole).values()]
        for total, seen in zip(rest, vars(self.seen).values(), strict=True):
            total[:, self.known] = (total[:, self.known] - seen).clip(min=0)
        return Moments(*rest)

    @property
    def finite(self) -> bool:
        overflowed = np.isinf(list(vars(self.whole).values())).any()
        return bool(np.isfinite(list(vars(self.seen).values())).all() and not overflowed)


class Split(NamedTuple):
    """The errors of some fields, each ``(member, field, latitude, longitude)`` and 0 if unknown."""

    fields: slice
    valid: Tensor  # with no member
    whole: Tensor
    seen: Tensor  # on the model's grid


class Scorer:
    """It takes a few fields at a time, so that no copy of the ensemble is made."""

    def __init__(self, truth: Truth, model_grid: Grid, device: torch.device) -> None:
        self.grid, self.model_grid = truth.inputs.layout.grid, model_grid
        self.positions, self.scales = truth.positions, Scales(self.grid, model_grid, device)
        self.is_known = np.isin(np.arange(len(self.positions)), truth.known)

    def split(self, batches: Sequence[Tensor], truth: np.ndarray) -> Iterator[Split]:
        members = sum(map(len, batches))
        for fields in chunks(len(self.positions), members * math.prod(self.grid.shape)):
            whole = torch.cat([batch[:, self.positions[fields]] for batch in batches])
            whole -= torch.tensor(truth[fields], device=whole.device)
            valid = whole.sum(0).isnan().logical_not()
            whole = whole if valid.all() else whole.where(valid, 0)
            yield Split(fields, valid, whole, self.scales.coarsened(whole))

    def missed(self, part: Split) -> Tensor:
        """The errors, less what the perturber could make of them."""
        known = part.whole.new_tensor(self.is_known[part.fields].tolist())[:, None, None]
        return part.whole - self.scales.refined(part.seen) * known * part.valid

    def moments(self, batches: Sequence[Tensor], truth: np.ndarray) -> np.ndarray:
        """Over ``((whole, seen), (crps, variance, squared error), field)``."""
        found = np.zeros((2, 3, len(self.positions)))
        for part in self.split(batches, truth):
            found[:, :, part.fields] = _moments(part.whole, self.grid)
            if not self.scales.same:
                found[1, :, part.fields] = _moments(part.seen, self.model_grid)
            share = area_mean(part.valid.float(), self.grid)
            found[..., part.fields] /= np.where(share > 0, share, np.nan)
        return found


def area_mean(fields: Tensor, grid: Grid) -> np.ndarray:
    return fields.mean(-1).cpu().numpy() @ grid.weights / fields.shape[-2]


def _moments(errors: Tensor, grid: Grid) -> np.ndarray:
    members = len(errors)
    bias, pairs = errors.mean(0), max(members * (members - 1), 1)
    apart = sum((errors[shift:] - errors[:-shift]).abs().sum(0) for shift in range(1, members))
    variance = (errors - bias).square().sum(0) / max(members - 1, 1)
    crps = errors.abs().mean(0) - apart / pairs
    return area_mean(torch.stack([crps, variance, bias.square() - variance / members]), grid)


def mean_over_cases(values: Sequence[np.ndarray]) -> np.ndarray:
    """Of arrays that start with the lead, and may end at different ones."""
    padded = np.full((len(values), max(map(len, values)), *values[0].shape[1:]), np.nan)
    for row, each in zip(padded, values, strict=True):
        row[: len(each)] = each
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmean(padded, 0)
