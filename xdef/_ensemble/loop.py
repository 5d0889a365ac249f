"""The one rollout loop: perturb, forecast, repeat."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xdef._core.errors import InputError, listing
from xdef._data.packing.forcings import phases
from xdef._data.recognition.times import Time, label
from xdef._ensemble.bridge import Bridge
from xdef._ensemble.forecasters.stepper import NetworkStepper, Stepper
from xdef._ensemble.starts import Start
from xdef._models import perturbers
from xdef._models.model import Model
from xdef._models.perturbers.protocol import Perturber, PerturberContext


class DivergedError(InputError):
    """A member stopped being finite."""


@dataclass(frozen=True)
class Ensemble:
    """A forecaster and a perturber, with the settings that decide what a member is."""

    model: Model
    stepper: Stepper
    perturber: str | Perturber
    seed: int
    guidance: float = 0.5
    walks: int = 1
    when: str = "every"
    control: bool = False
    clip: bool = True

    def on(self, device: torch.device) -> "Ensemble":
        model, stepper = self.model._on(device), self.stepper
        if isinstance(stepper, NetworkStepper):
            stepper = NetworkStepper(model, stepper.forcings)
        return replace(self, model=model, stepper=stepper)

    def trajectory(self, start: Start, members: Sequence[int], steps: int) -> Iterator[Tensor]:
        """Yields the members' states at lead zero, and after each of ``steps`` steps."""
        window, memory = self.initial(start, members), dict[Any, Any]()
        yield window[:, -1]
        for step in range(steps):
            if step == 0 or self.when == "every":
                window = self.perturbed(window, start, members, step, memory)
            window = self.advanced(window, start, members, step)
            yield window[:, -1]

    def initial(self, start: Start, members: Sequence[int]) -> Tensor:
        return self._clipped(start.of(start.windows, members).to(self.device))

    @torch.no_grad()
    def perturbed(
        self, window: Tensor, start: Start, members: Sequence[int], step: int, memory: dict
    ) -> Tensor:
        """``window`` with its latest state perturbed."""
        if self._perturb is None:
            return window
        latest = window[:, -1]
        state = seen = self.bridge.project(latest)

        def advance(states: Tensor, ahead: int = 0) -> Tensor:
            whole = window if len(states) == len(window) else window[:1]
            whole = _ending_in(whole, self.bridge.lift(whole[:, -1], seen[: len(whole)], states))
            numbers = members if len(states) == len(members) else range(len(states))
            advanced = self.stepper(whole, self._time(start, step + ahead), numbers)
            return self.bridge.project(advanced)

        for walk in range(self.walks):
            context = PerturberContext(
                members=members,
                channels=self.model.channels,
                step=step,
                walk=walk,
                guidance=self.guidance,
                memory=memory,
                advance=advance,
                _key=(self.seed, start.key),
                _phase=phases([self._time(start, step)]),
                _state=seen,
                _lagged=lambda: self._lagged(start, members[:1]),
                _shared={} if start.rows else start.shared,
            )
            state = self._checked(self._perturb(state.clone(), context), seen, members, step)
        moved = self._clipped(self.bridge.lift(latest, seen, state))
        if self.control and 0 in members:
            moved[members.index(0)] = latest[members.index(0)]
        return _ending_in(window, moved)

    @torch.no_grad()
    def advanced(self, window: Tensor, start: Start, members: Sequence[int], step: int) -> Tensor:
        """``window`` one step on."""
        where = f"at step {step + 1} from {label(start.time)}"
        try:
            state = self.stepper(window, self._time(start, step), members)
        except InputError as error:
            raise InputError(
                f"The forecaster failed {where}, for member {listing(members)}: {error}"
            ) from error
        if not _finite(state):
            # What came in as NaN, like sea temperature over land, may go out so.
            bad = (~state.isfinite() & window[:, -1].isfinite()).flatten(2).any(2).nonzero()
            if len(bad):
                row, channel = bad[0].tolist()
                raise DivergedError(
                    f"The forecaster gave NaN or infinite {self.stepper.channels[channel].name} "
                    f"{where}, for member {members[row]}."
                )
        state = self._clipped(state)[:, None]
        return state if window.shape[1] == 1 else torch.cat([window[:, 1:], state], 1)

    @property
    def device(self) -> torch.device:
        return self.model._statistics.ranges.device

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self.stepper.channels, self.stepper.grid, self.model._config, self.device)

    @cached_property
    def _perturb(self) -> Perturber | None:
        named = self.perturber
        return perturbers.build(named, self.model) if isinstance(named, str) else named

    @cached_property
    def _floor(self) -> Tensor | None:
        floors = [0.0 if channel.non_negative else -np.inf for channel in self.stepper.channels]
        needed = self.clip and 0 in floors
        return torch.tensor(floors, device=self.device)[:, None, None] if needed else None

    def _clipped(self, state: Tensor) -> Tensor:
        return state if self._floor is None else torch.maximum(state, self._floor)

    def _time(self, start: Start, step: int) -> Time:
        return start.time + step * self.stepper.step

    def _checked(self, state: Any, like: Tensor, members: Sequence[int], step: int) -> Tensor:
        where = f"before step {step + 1}, for member {listing(members)}"
        if not isinstance(state, Tensor) or state.shape != like.shape:
            found = tuple(state.shape) if isinstance(state, Tensor) else type(state).__name__
            raise InputError(
                f"The perturber gave {found} {where}, not a tensor {tuple(like.shape)}."
            )
        if not _finite(state):
            raise DivergedError(f"The perturber gave NaN or infinite values {where}.")
        return state.to(like.dtype)

    def _lagged(self, start: Start, members: Sequence[int]) -> Tensor:
        forecasts = []
        for lag, windows in start.earlier.items():
            window = start.of(windows, members).to(self.device)
            for step in range(-lag, 0):
                window = self.advanced(window, start, members, step)
            forecasts.append(window[:, -1])
        return self.bridge.project(torch.cat(forecasts))


def _ending_in(window: Tensor, latest: Tensor) -> Tensor:
    earlier = window[:, :-1].expand(len(latest), -1, -1, -1, -1)
    return torch.cat([earlier, latest[:, None]], 1) if earlier.shape[1] else latest[:, None]


def _finite(state: Tensor) -> bool:
    """One sum is cheaper than a test of each value."""
    return state.is_meta or bool(state.sum().isfinite())
