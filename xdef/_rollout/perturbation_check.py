"""Warns of a forecaster that discards the perturbation.

Some forecasters ignore a field that they are given, or rebuild it from others, as NeuralGCM does
with geopotential. Their ensembles have a spread that does not follow the weather. The check
observes the rollout loop from outside. It compares the difference between two members before a
step with their difference after it, and so needs no extra step.

A forecaster that carries a state may read its input only at the first call. Its second call is
therefore checked too, against a rerun of one member that is perturbed only at the initial time.
"""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from xdef._conventions.times import Time
from xdef._core.errors import XdefWarning, warn
from xdef._rollout.loop import Batch, Ensemble

# Even a forecaster that smooths strongly keeps a fifth of white noise, in at least one field.
_MIN_SURVIVING_FRACTION = 0.1


class MemberStep(NamedTuple):
    """One member before and after a step, on the perturbation model's channels and grid."""

    before: Tensor
    after: Tensor


@dataclass
class PerturbationCheck:
    """An observer of the loop that warns at most once. Pass it to `Ensemble.begin`.

    Attributes:
        forecaster: The forecaster's label, for the warning.
        initial_time: If it is given, forecasts from other initial times are not checked.
    """

    forecaster: str
    initial_time: Time | None = None
    _first_member: MemberStep | None = None
    _first_call_checked: bool = False
    _second_call_checked: bool = False

    @contextlib.contextmanager
    def __call__(self, ensemble: Ensemble, batch: Batch) -> Iterator[None]:
        if not self._is_due(ensemble, batch):
            yield
            return
        step, recorder = batch.step, _StepRecorder()
        with recorder(ensemble, batch):
            yield
        if step == 0:
            self._check_first_call(recorder.members)
        else:
            self._second_call_checked = True
            rerun = _rerun_last_member(ensemble, batch)
            self._compare(recorder.members[-1], rerun, " after its first step")

    def _is_due(self, ensemble: Ensemble, batch: Batch) -> bool:
        if self.initial_time is not None and self.initial_time != batch.initial.time:
            return False
        if not ensemble.perturbs_before(batch.step):
            return False
        if batch.step == 0:
            return not self._first_call_checked
        description = ensemble.description
        is_second_call = batch.step == description.leads_per_call
        return is_second_call and description.carries_state and not self._second_call_checked

    def _check_first_call(self, members: list[MemberStep]) -> None:
        """Compare the first two members that are seen, which may come in different batches."""
        for member in members:
            if self._first_member is None:
                self._first_member = member
            elif not self._first_call_checked:
                self._first_call_checked = True
                self._compare(self._first_member, member, "")

    def _compare(self, one: MemberStep, other: MemberStep, when: str) -> None:
        before, after = ((a - b).square().mean((1, 2)) for a, b in zip(one, other, strict=True))
        surviving = (after / before)[before > 0].sqrt()
        if len(surviving) and surviving.max() < _MIN_SURVIVING_FRACTION:
            self._second_call_checked = True
            warn_from_any_process(
                f"The forecaster {self.forecaster} discards the perturbation{when}: at most "
                f"{float(surviving.max()):.0%} of it survives a step. The forecaster may ignore "
                "the fields that it is given, or rebuild them from others. The ensemble's spread "
                "will not follow the weather."
            )


class _StepRecorder:
    """An observer of the loop that keeps each member's latest step."""

    def __init__(self) -> None:
        self.members: list[MemberStep] = []

    @contextlib.contextmanager
    def __call__(self, ensemble: Ensemble, batch: Batch) -> Iterator[None]:
        before = ensemble.projection.project(batch.window[:, -1]).clone()
        yield
        after = ensemble.projection.project(batch.state).clone()
        self.members = list(map(MemberStep, before, after))


def _rerun_last_member(ensemble: Ensemble, batch: Batch) -> MemberStep:
    """Return the last member's latest step as it would be with only the initial perturbation."""
    perturbed_once, recorder = replace(ensemble, when="initial"), _StepRecorder()
    rerun = perturbed_once.begin(batch.initial, batch.members[-1:], recorder)
    while rerun.step < batch.step:
        perturbed_once.advance(rerun)
    return recorder.members[0]


def warn_from_any_process(message: str) -> None:
    """Warn the user, even from a dask worker, whose own warnings reach only its log."""
    if distributed := sys.modules.get("distributed"):
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            distributed.warn(message, XdefWarning)
            return
    warn(message)
