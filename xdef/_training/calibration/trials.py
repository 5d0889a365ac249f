"""Trial forecasts on the calibration days, and their scores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from xdef._core.errors import InputError
from xdef._data.recognition import times
from xdef._ensemble.cores import CoreShare
from xdef._ensemble.forecasters.stepper import NetworkStepper
from xdef._ensemble.loop import Ensemble
from xdef._ensemble.starts import LAGS, Inputs, Start
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import Perturber
from xdef._training.cache import Series

T = TypeVar("T")
Case = tuple[int, int]  # a position in the series, and the steps to run from it
HORIZON = 240 * times.HOUR
_KEPT_BYTES = 2**26  # of initial states, which also keep their singular vectors


@dataclass(frozen=True)
class Scores:
    """Area means over the cases, each ``(lead, channel)``."""

    crps: np.ndarray  # fair
    variance: np.ndarray
    squared_error: np.ndarray  # of the mean of an endless ensemble
    climate: np.ndarray  # each channel's variance about the mean field
    weights: np.ndarray  # of each lead

    @property
    def finite(self) -> bool:
        return bool(np.isfinite([self.crps, self.variance, self.squared_error]).all())

    @property
    def log_ratio(self) -> np.ndarray:
        """The log of spread/skill. A field with neither counts as calibrated."""
        error = np.maximum(self.squared_error, 1e-2 * self.variance + 1e-60)
        return 0.5 * np.log((self.variance + 1e-60) / error).clip(-5, 5)


@dataclass(frozen=True)
class Trials:
    model: ModelParts
    inputs: Inputs
    truth: Series
    seed: int
    _starts: dict[tuple[int, bool], Start] = field(default_factory=dict)

    def usable(self, before: int = 0) -> np.ndarray:
        """The positions that can start a forecast, with ``before`` more states to spare."""
        stepper = self.inputs.stepper
        back, reach = (stepper.history - 1) * stepper.history_stride + before, self.truth.reach
        positions = np.flatnonzero(reach > 0)
        positions = positions[positions >= back]
        positions = positions[reach[positions - back] > back]
        if not len(positions):
            raise InputError(f"The calibration days hold no {back + 2} states in a row.")
        return positions

    def cases(self, steps: int, before: int = 0) -> list[Case]:
        """About ``steps`` steps in all, spread over the days. Most are short, where scores are
        cheap to get, and they reach ten days as far as the days allow."""
        usable = self.usable(before)
        reach = self.truth.reach[usable]
        longest = max(1, min(HORIZON // self.truth.step, int(0.8 * reach.max()), steps // 2))
        shorter = min(longest, max(1, HORIZON // (2 * self.truth.step)))
        chosen: list[Case] = []
        for length, share in ((longest, 0.25), (shorter, 0.75)):
            fitting = usable[reach >= length]
            count = min(len(fitting), max(1, round(share * steps / length)))
            # Golden-ratio picks do not lock onto one time of day, as even ones may.
            picks = (np.arange(count) + np.arange(1, count + 1) * 0.618 % 1) * len(fitting) / count
            chosen += [(int(position), length) for position in fitting[picks.astype(int)]]
        return list(dict.fromkeys(chosen))

    def start(self, position: int, lagged: bool = False) -> Start:
        if (position, lagged) in self._starts:
            return self._starts[position, lagged]
        truth = self.truth
        if isinstance(self.inputs.stepper, NetworkStepper):  # the cache holds all that it takes
            lags = [lag for lag in LAGS[:position] if lagged and truth.reach[position - lag] >= lag]
            earlier = {lag: truth.read(position - lag)[None] for lag in lags}
            start = Start(truth.times[position], truth.read(position)[None], None, earlier)
        else:
            start = self.inputs.start(truth.times[position], HORIZON // truth.step, lagged=lagged)
            start = replace(start, windows=start.windows[:1])
        if len(self._starts) * start.windows.nbytes < _KEPT_BYTES:
            self._starts[position, lagged] = start
        return start

    def run(
        self,
        perturber: Perturber | str,
        cases: list[Case],
        members: int,
        measure: Callable[[Tensor, Tensor, Tensor], T],
        lagged: bool = False,
    ) -> list[list[T]]:
        """``measure(forecast, truth, initial)`` for each case and lead, as the model sees them."""
        ensemble = Ensemble(self.model, self.inputs.stepper, perturber, self.seed)
        share = CoreShare.of(ensemble.stepper, ensemble.device, len(cases))

        def one(case: Case) -> list[T]:
            position, steps = case
            truth = torch.from_numpy(self.truth.read(position, steps + 1)).to(ensemble.device)
            # Cases of two lengths may share a start, and should not share their noise.
            numbers = range(members * steps, members * (steps + 1))
            with share.limit():
                states = ensemble.trajectory(self.start(position, lagged), numbers, steps)
                seen = enumerate(map(ensemble.bridge.project, states))
                return [measure(state, truth[lead], truth[0]) for lead, state in seen if lead]

        if share.workers == 1:
            return [one(case) for case in cases]
        with ThreadPoolExecutor(share.workers) as pool:
            return list(pool.map(one, cases))

    def area_mean(self, fields: Tensor) -> np.ndarray:
        return fields.mean(-1).cpu().numpy() @ self.model.config.grid.weights / fields.shape[-2]

    def scores(
        self, perturber: Perturber | str, cases: list[Case], members: int, lagged: bool = False
    ) -> Scores:
        def measure(forecast: Tensor, truth: Tensor, _: Tensor) -> np.ndarray:
            errors = forecast - truth
            bias, pairs = errors.mean(0), max(members * (members - 1), 1)
            shifts = range(1, members)
            apart = sum((errors[shift:] - errors[:-shift]).abs().sum(0) for shift in shifts)
            variance = (errors - bias).square().sum(0) / max(members - 1, 1)
            crps = errors.abs().mean(0) - apart / pairs
            return self.area_mean(torch.stack([crps, variance, bias.square() - variance / members]))

        results = self.run(perturber, cases, members, measure, lagged)
        totals = np.zeros((max(map(len, results)), 4, len(self.model.channel_names)))
        for result in results:
            totals[: len(result), :3] += result
            totals[: len(result), 3] += 1
        crps, variance, squared_error, count = totals.transpose(1, 0, 2)
        climate = self.model.denoiser.scale.flatten().cpu().numpy() ** 2
        # A lead counts by its trials, less within the first day, and less as errors grow few.
        days = np.arange(1, len(count) + 1) * (self.truth.step / times.HOUR / 24)
        weights = count[:, 0] * np.minimum(days, days**-0.5)
        return Scores(crps / count, variance / count, squared_error / count, climate, weights)

    def one_step_errors(self, most: int) -> Tensor:
        positions = np.random.default_rng(0).permutation(self.usable())[:most]
        cases = [(int(position), 1) for position in positions]
        errors = self.run("none", cases, 1, lambda forecast, truth, _: truth - forecast[0])
        return torch.stack([error[0] for error in errors])

    def against_persistence(self, most: int = 64) -> dict[str, dict[str, float]]:
        """The forecaster's RMSE over persistence's after one step, one day and three days."""
        usable, step = self.usable(), self.truth.step
        reach = self.truth.reach[usable]
        leads = sorted({1, *(max(1, hours * times.HOUR // step) for hours in (24, 72))})
        leads = [lead for lead in leads if lead <= reach.max()]
        positions = np.random.default_rng(0).permutation(usable[reach >= leads[-1]])[:most]

        def measure(forecast: Tensor, truth: Tensor, initial: Tensor) -> np.ndarray:
            return self.area_mean((torch.stack([forecast[0], initial]) - truth).square())

        errors = np.mean(self.run("none", [(int(p), leads[-1]) for p in positions], 1, measure), 0)
        ratios = np.sqrt(errors[:, 0] / errors[:, 1].clip(min=1e-300)).round(3)
        return {
            f"{lead * step / times.HOUR:g}h": dict(
                zip(self.model.channel_names, ratios[lead - 1].tolist(), strict=True)
            )
            for lead in leads
        }
