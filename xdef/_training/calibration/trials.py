"""Trial forecasts on the calibration days."""

import dataclasses
import datetime
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from xdef._conventions import times
from xdef._models.config import Tuning
from xdef._models.parts import ModelParts
from xdef._models.perturbers import TUNED, reads_earlier_states
from xdef._models.perturbers.protocol import Perturber
from xdef._rollout.loop import Batch, Ensemble
from xdef._rollout.perturbation_check import PerturbationCheck
from xdef._rollout.runner import CoreShare, default_batch_size
from xdef._training.calibration.ledger import Arrays, Ledger
from xdef._training.calibration.scores import Moments, Scorer, Scores, mean_over_cases, window
from xdef._training.calibration.truth import Truth

_POINTS = 2**15  # of an intermittent field around one lead, over a trial's cases


class Case(NamedTuple):
    position: int  # among the calibration days
    steps: int


@dataclass(frozen=True)
class Trials:
    model: ModelParts
    truth: Truth
    ledger: Ledger
    seed: int
    batch_size: int | None
    perturbation_check: PerturbationCheck | None = None
    identity: object = None  # whatever else decides a trial's result

    def cases(self, name: str, steps: int, horizon: datetime.timedelta) -> list[Case]:
        """About ``steps`` steps in all, spread over the days.

        A quarter go to trials that reach the ``horizon``, as far as the days allow, and the rest
        to those of half its length, where scores are cheaper to get.
        """
        usable = self.truth.usable(before=int(reads_earlier_states(name)))
        reach, step = self.truth.series.steps_ahead[usable], self.truth.step
        # Not quite as far as the days allow, or all the longest would start together.
        longest = max(1, min(horizon // step, int(0.8 * reach.max()), steps // 2))
        shorter = min(longest, max(1, horizon // (2 * step)))
        chosen: list[Case] = []
        for length, share in ((longest, 0.25), (shorter, 0.75)):
            fitting = usable[reach >= length]
            count = min(len(fitting), max(1, round(share * steps / length)))
            # Golden-ratio picks do not lock onto one time of day, as even ones may.
            picks = (np.arange(count) + np.arange(1, count + 1) * 0.618 % 1) * len(fitting) / count
            chosen += [Case(int(position), length) for position in fitting[picks.astype(int)]]
        return list(dict.fromkeys(chosen))

    @cached_property
    def scorer(self) -> Scorer:
        return Scorer(self.truth, self.model.config.grid, self.ensemble("none").device)

    def ensemble(self, perturber: Perturber | str) -> Ensemble:
        stepper = self.truth.inputs.stepper
        return Ensemble(self.model, stepper, perturber, self.seed, max_trial_states=self.batch_size)

    def begin(self, ensemble: Ensemble, case: Case, members: int) -> list[Batch]:
        """The members of a case at lead zero, in batches."""
        initial = self.truth.start(case.position, reads_earlier_states(ensemble.perturber))
        size = self.batch_size or default_batch_size(ensemble.description.grid, self.model.device)
        # Cases of two lengths may share a start, and should not share their noise.
        numbers = range(members * case.steps, members * (case.steps + 1))
        return [
            ensemble.begin(initial, numbers[first : first + size], self.perturbation_check)
            for first in range(0, members, size)
        ]

    def states(
        self, perturber: Perturber | str, case: Case, members: int
    ) -> Iterator[tuple[int, Sequence[Tensor]]]:
        """Each lead from the first, with its states in batches that go forward side by side."""
        ensemble = self.ensemble(perturber)
        batches = self.begin(ensemble, case, members)
        together = zip(*(ensemble.trajectory(each, case.steps) for each in batches), strict=True)
        next(together)
        return enumerate(together, 1)

    def share(self, cases: int) -> CoreShare:
        return CoreShare.of(self.truth.inputs.stepper, self.model.device, cases)

    def each(
        self,
        kind: object,
        cases: Sequence[Case],
        cost: Callable[[Case], int],
        run: Callable[[Case], Arrays],
    ) -> list[Arrays]:
        """``run`` of each case, at its ``cost`` in member steps, unless it has been run before."""
        share = self.share(len(cases))

        def one(case: Case) -> Arrays:
            with share.limit():
                return self.ledger.kept((self.identity, kind, case), lambda: run(case))

        for case in cases:
            self.ledger.charge((self.identity, kind, case), cost(case))
        if share.workers == 1:
            return [one(case) for case in cases]
        with ThreadPoolExecutor(share.workers) as pool:
            return list(pool.map(one, cases))

    def unperturbed_errors(self, cases: Sequence[Case]) -> list[np.ndarray]:
        """The forecaster's mean squared error, over ``(lead, field)``."""

        def run(case: Case) -> Arrays:
            moments = [
                self.scorer.moments(batches, self.truth.state(case.position + lead))
                for lead, batches in self.states("none", case, 1)
            ]
            return {"errors": np.array(moments)[:, 0, 2]}

        return [each["errors"] for each in self.each("none", cases, lambda case: case.steps, run)]

    def scores(self, name: str, tuning: Tuning, cases: Sequence[Case], members: int) -> Scores:
        kind, calibration = TUNED[name], self.model.config.calibration
        assert calibration is not None and calibration.coverage is not None
        perturber, step = kind(self.model, tuning), self.truth.step / times.HOUR
        fields = [i for i, field in enumerate(calibration.coverage.fields) if field.intermittent]
        sized = [round(hours / step) for hours in calibration.lead_hours] if fields else []
        windows = [window(lead, max(case.steps for case in cases)) for lead in sized]
        sampled = {lead: max(1, _POINTS // (len(cases) * len(w))) for w in windows for lead in w}

        def run(case: Case) -> Arrays:
            moments, points = [], {}
            for lead, batches in self.states(perturber, case, members):
                truth = self.truth.state(case.position + lead)
                moments.append(self.scorer.moments(batches, truth))
                if lead in sampled:
                    points[str(lead)] = self._points(
                        batches, truth, fields, sampled[lead], (*case, lead)
                    )
            return {"moments": np.array(moments), **points}

        described = (name, dataclasses.asdict(tuning), members, sampled)
        results = self.each(described, cases, lambda c: kind.member_steps(members, c.steps), run)
        by_scale = mean_over_cases([each["moments"] for each in results]).transpose(1, 2, 0, 3)
        whole, seen = (Moments(*each) for each in by_scale)
        leads = np.arange(1, by_scale.shape[2] + 1)
        # A lead counts by its trials, less within the first day, and less as errors grow few.
        trials, days = (leads <= np.array(cases)[:, 1:]).sum(0), leads * step / 24
        points = {
            lead: np.concatenate([each[str(lead)] for each in results if str(lead) in each], -1)
            for lead in sampled
        }
        climate = self.model.denoiser.scale.flatten().cpu().numpy() ** 2
        weights = trials * np.minimum(days, days**-0.5)
        known = self.truth.known
        return Scores(
            whole, seen.of(known), known, climate, np.isin(known, fields), trials, weights, points
        )

    def _points(
        self,
        batches: Sequence[Tensor],
        truth: np.ndarray,
        fields: list[int],
        count: int,
        key: tuple[int, ...],
    ) -> np.ndarray:
        """The truth and the members at points that are drawn by area."""
        grid, rng = self.scorer.grid, np.random.default_rng(key)
        count = min(count, 2 * truth[0].size)
        rows = rng.choice(grid.shape[0], count, p=grid.weights / grid.weights.sum())
        columns = rng.integers(grid.shape[1], size=count)
        positions = [self.truth.positions[field] for field in fields]
        planes = [truth[None, fields], *(batch[:, positions].cpu().numpy() for batch in batches)]
        return np.concatenate([each[..., rows, columns] for each in planes])
