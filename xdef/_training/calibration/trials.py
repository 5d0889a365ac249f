"""Runs forecasts on the calibration days through the rollout loop, and scores them.

Each forecast is charged to the `StepBudget`, and its scores are kept in the `TrialCache`. A fit
that was killed finds them there, is charged for them again, and so makes the same choices.

Scores are computed on the forecaster's device and its grid, a few fields at a time. They are read
back once for each forecast.
"""

import dataclasses
import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from xdef._core.files import digest_json, replacing
from xdef._models.config import Tuning
from xdef._models.devices import device_index
from xdef._models.noise import chunks
from xdef._models.parts import ModelParts
from xdef._models.perturbers import TUNED, reads_earlier_states
from xdef._rollout.loop import Batch, Ensemble
from xdef._rollout.perturbation_check import PerturbationCheck
from xdef._rollout.runner import CoreShare, default_batch_size
from xdef._training.calibration.days import CalibrationDays
from xdef._training.calibration.schedule import Forecasts, checked_leads

Arrays = Mapping[str, np.ndarray]
Item = TypeVar("Item")
Errors = TypeVar("Errors", Tensor, np.ndarray)
_RAIN_POINTS = 2**15  # of an intermittent field at one lead, over all forecasts of a trial


class StepBudget:
    """Counts member steps. A piece of work is charged once, however often it is asked for."""

    def __init__(self, limit: int | None) -> None:
        self.limit = math.inf if limit is None else limit
        self._charges: dict[str, int] = {}

    @property
    def spent(self) -> int:
        return sum(self._charges.values())

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def charge(self, work: object, member_steps: int) -> None:
        self._charges[digest_json(work)] = member_steps
        assert self.left >= 0


@dataclass(frozen=True)
class TrialCache:
    """Finished pieces of work, each in a file of ``folder`` that is named by its description."""

    folder: Path

    def get(self, work: object, run: Callable[[], Arrays]) -> Arrays:
        """The result of ``work``, from its file or else from ``run``."""
        path = self.folder / f"{digest_json(work)}.npz"
        if path.exists():
            with np.load(path) as saved:
                return dict(saved)
        arrays: Any = run()
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)
        return arrays

    def clear_unless(self, signature: np.ndarray) -> None:
        """Drop the work of a forecaster that has since been changed under the same name."""
        path = self.folder.with_suffix(".signature.npy")
        earlier = np.load(path) if path.exists() else signature
        # Loose enough for a GPU, which does not repeat itself to the bit.
        same = earlier.shape == signature.shape
        if not (same and np.allclose(earlier, signature, rtol=1e-3, atol=0, equal_nan=True)):
            shutil.rmtree(self.folder, ignore_errors=True)
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.save(file, signature)


@dataclass(frozen=True)
class Scores:
    """Area means of some forecasts' scores, each over ``(forecast, lead, field)``.

    Attributes:
        crps: The fair CRPS, which for a single member is its absolute error.
        variance: That of the members.
        squared_error: That of the members' mean.
        bias: The error of the members' mean.
        rain: The truth and the members at some points of the intermittent fields, over
            ``(lead, truth and members, field, point)``.
    """

    forecasts: Forecasts
    crps: np.ndarray
    variance: np.ndarray
    squared_error: np.ndarray
    bias: np.ndarray
    rain: np.ndarray

    @property
    def is_finite(self) -> bool:
        """False if a score overflowed. NaN only means that there was no truth."""
        return not np.isinf([self.variance, self.squared_error]).any()


@dataclass(frozen=True)
class Trials:
    """Runs work on the calibration days, within a budget and through a cache.

    ``context`` is whatever else decides the results, such as the errors that the model has.
    """

    model: ModelParts
    days: CalibrationDays
    budget: StepBudget
    cache: TrialCache
    seed: int
    batch_size: int | None
    perturbation_check: PerturbationCheck | None = None
    context: object = None

    def ensemble(self, perturber: str = "none", tuning: Tuning | None = None) -> Ensemble:
        """The ensemble that a user would get from the model with this ``tuning``."""
        model = self.model.with_calibration(tunings={perturber: tuning}) if tuning else self.model
        stepper, limit = self.days.inputs.stepper, self.batch_size
        return Ensemble(
            model, stepper, perturber, self.seed, max_trial_states=limit, corrects_bias=True
        )

    def batches(self, ensemble: Ensemble, position: int, members: int) -> Iterator[Batch]:
        """The members of one forecast at lead zero. Each batch is made when it is asked for."""
        initial = self.days.initial_conditions(position, reads_earlier_states(ensemble.perturber))
        initial = dataclasses.replace(initial)  # or the cached one would keep its uploads
        size = self.batch_size or default_batch_size(self.days.grid, self.model.device)
        for first in range(0, members, size):
            yield ensemble.begin(
                initial, range(members)[first : first + size], self.perturbation_check
            )

    def each(
        self,
        work: object,
        items: Sequence[Item],
        cost: Callable[[Item], int],
        run: Callable[[Item], Arrays],
    ) -> Iterator[Arrays]:
        """``run`` of each item, at its ``cost`` in member steps, unless it has been run before."""
        share = CoreShare.of(self.days.inputs.stepper, self.model.device, len(items))

        def one(item: Item) -> Arrays:
            with share.limit():
                return self.cache.get((self.context, work, item), lambda: run(item))

        for item in items:
            self.budget.charge((self.context, work, item), cost(item))
        if share.workers == 1:
            yield from map(one, items)
            return
        with ThreadPoolExecutor(share.workers) as pool:
            yield from pool.map(one, items)

    def scores(self, perturber: str, tuning: Tuning | None, forecasts: Forecasts) -> Scores:
        """Run and score ``forecasts``. With ``perturber="none"`` they have one member."""
        ensemble, members = self.ensemble(perturber, tuning), forecasts.members
        leads = checked_leads(forecasts.steps, self.days.step)
        points = max(1, _RAIN_POINTS // len(forecasts.positions))
        cost = TUNED[perturber].member_steps(members, leads[-1]) if tuning else leads[-1]
        work = (perturber, tuning and dataclasses.asdict(tuning), members, leads, points)
        results = list(
            self.each(
                work,
                forecasts.positions,
                lambda _: cost,
                lambda position: self._scored_forecast(ensemble, position, members, leads, points),
            )
        )
        crps, variance, squared_error, bias = np.stack([each["scores"] for each in results], 1)
        rain = np.concatenate([each["rain"] for each in results], -1)
        return Scores(forecasts, crps, variance, squared_error, bias, rain)

    def _scored_forecast(
        self, ensemble: Ensemble, position: int, members: int, leads: Sequence[int], points: int
    ) -> Arrays:
        """Batches run one after another. The scored states of all but the last wait on the CPU."""
        waiting: dict[int, list[Tensor]] = {lead: [] for lead in leads}
        scores, rain = [], []
        for batch in self.batches(ensemble, position, members):
            for _ in ensemble.trajectory(batch, leads[-1]):
                if batch.step not in waiting:
                    continue
                state = ensemble.output(batch)
                if batch.members[-1] < members - 1:
                    waiting[batch.step].append(state.to("cpu", copy=True))
                    continue
                states = [*waiting.pop(batch.step), state]
                truth = self.scorer.upload(self.days.truth(position + batch.step))
                scores.append(self.scorer.scores(states, truth))
                rain.append(self.scorer.rain(states, truth, points, (position, batch.step)))
        return {
            "scores": torch.stack(scores, 1).cpu().numpy(),
            "rain": torch.stack(rain).cpu().numpy(),
        }

    @cached_property
    def scorer(self) -> "Scorer":
        return Scorer(self.days, self.ensemble().device)

    def persistence_errors(self, forecasts: Forecasts) -> np.ndarray:
        """The mean squared error of persistence, over ``(forecast, lead, field)``."""
        leads, scorer = checked_leads(forecasts.steps, self.days.step), self.scorer

        def run(position: int) -> Arrays:
            first = scorer.upload(self.days.truth(position))[None]
            later = (scorer.upload(self.days.truth(position + lead)) for lead in leads)
            errors = [scorer.error_scores(scorer.in_chunks(first - each))[2] for each in later]
            return {"errors": torch.stack(errors).cpu().numpy()}

        results = self.each(("persistence", leads), forecasts.positions, lambda _: 0, run)
        return np.stack([each["errors"] for each in results])


def fair_crps(errors: Errors) -> Errors:
    """The fair CRPS at each point, from the errors of a few members along the first axis."""
    members = len(errors)
    apart = sum(abs(errors[shift:] - errors[:-shift]).sum(0) for shift in range(1, members))
    return abs(errors).mean(0) - apart / max(members * (members - 1), 1)


class Scorer:
    """Scores states on their own ``device``, without a copy of the whole ensemble."""

    def __init__(self, days: CalibrationDays, device: torch.device) -> None:
        self.days, self.device, self.grid = days, device, days.grid
        self.weights = torch.tensor(self.grid.weights, dtype=torch.float32, device=device)
        positions = days.result_positions
        # Room for eight members, so that the chunks are the same for any ensemble.
        self.chunks = list(chunks(len(positions), 8 * math.prod(self.grid.shape)))
        self._indices = {
            each: [device_index(positions[fields], each) for fields in self.chunks]
            for each in {device, torch.device("cpu")}
        }

    def upload(self, truth: np.ndarray) -> Tensor:
        return torch.from_numpy(np.require(truth, requirements=["C", "W"])).to(self.device)

    def in_chunks(self, fields: Tensor) -> Iterator[Tensor]:
        return (fields[:, each] for each in self.chunks)

    def errors(self, states: Sequence[Tensor], truth: Tensor) -> Iterator[Tensor]:
        """The batches ``states`` less the truth, over all members and a few fields at a time."""
        for number, fields in enumerate(self.chunks):
            parts = [each[:, self._indices[each.device][number]].to(self.device) for each in states]
            yield torch.cat(parts).sub_(truth[fields])

    def scores(self, states: Sequence[Tensor], truth: Tensor) -> Tensor:
        """The four scores of `Scores`, over ``(score, field)``."""
        return self.error_scores(self.errors(states, truth))

    def error_scores(self, chunks_of_errors: Iterator[Tensor]) -> Tensor:
        return torch.cat([self._scores(errors) for errors in chunks_of_errors], 1)

    def _scores(self, errors: Tensor) -> Tensor:
        members, mean, crps = len(errors), errors.mean(0), fair_crps(errors)
        variance = (errors - mean).square().sum(0) / max(members - 1, 1)
        area = (~mean.isnan()).sum(-1).to(mean) @ self.weights
        sums = [each.nansum(-1) @ self.weights for each in (crps, variance, mean.square(), mean)]
        return torch.stack(sums) / area

    def rain(
        self, states: Sequence[Tensor], truth: Tensor, count: int, key: tuple[int, ...]
    ) -> Tensor:
        """The truth and the members of the intermittent fields, at points drawn by area."""
        fields = [index for index, field in enumerate(self.days.fields) if field.intermittent]
        if not fields:
            return truth.new_empty(1 + sum(map(len, states)), 0, 0)
        points = torch.from_numpy(self.grid.random_points(count, key)).to(self.device)
        positions = self.days.result_positions
        planes = [
            torch.cat([truth[None, i], *(each[:, positions[i]].to(self.device) for each in states)])
            for i in fields
        ]
        return torch.stack([each.flatten(1)[:, points] for each in planes], 1)
