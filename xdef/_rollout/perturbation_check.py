"""Notices a forecaster that throws the perturbation away."""

import sys
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from xdef._core.errors import XdefWarning, warn

# Forecasters that smooth hard still keep a fifth of white noise, in one field at least.
_LEAST_KEPT = 0.1


class Passage(NamedTuple):
    """One member before and after a step, as the perturber sees it."""

    handed: Tensor
    returned: Tensor


@dataclass
class Watch:
    """Compares two members at the first step, and so needs no step of its own for that.

    A forecaster that carries a state may read its input only once, so a later step of one member
    is also compared with what it would have been unperturbed.
    """

    forecaster: str
    first: Passage | None = None
    first_step_seen: bool = False
    later_step_seen: bool = False

    def see_first_step(self, passages: list[Passage]) -> None:
        for passage in passages:
            if self.first is None:
                self.first = passage
            elif not self.first_step_seen:
                self.first_step_seen = True
                self._compare(self.first, passage, "")

    def see_later_step(self, perturbed: Passage, unperturbed: Passage) -> None:
        self.later_step_seen = True
        self._compare(perturbed, unperturbed, " after its first step")

    def _compare(self, one: Passage, other: Passage, when: str) -> None:
        before, after = ((a - b).square().mean((1, 2)) for a, b in zip(one, other, strict=True))
        kept = (after / before)[before > 0].sqrt()
        if len(kept) and kept.max() < _LEAST_KEPT:
            self.later_step_seen = True
            _tell_the_user(
                f"The forecaster {self.forecaster} discards the perturbation{when}: at most "
                f"{float(kept.max()):.0%} of it survives a step. It may ignore the fields that it "
                "is handed, or rebuild them from others, so the spread does not follow the weather."
            )


def _tell_the_user(message: str) -> None:
    """A dask worker's own warnings reach only its log."""
    if distributed := sys.modules.get("distributed"):
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            distributed.warn(message, XdefWarning)
            return
    warn(message)
