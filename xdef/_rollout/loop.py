"""The one rollout loop: perturb, forecast, repeat.

A state can be hundreds of megabytes, so the loop changes it in place.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from xdef._conventions.times import HOUR, Time, label
from xdef._core.errors import InputError, listing
from xdef._models import perturbers
from xdef._models.additive_noise import Key, Supplement
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import Perturber, PerturberContext
from xdef._models.perturbers.tuned import Tuned, strength
from xdef._packing.forcings import phases
from xdef._rollout.initial_conditions import Start
from xdef._rollout.perturbation_check import Passage
from xdef._rollout.projection import Bridge
from xdef._rollout.stepper import Call, NetworkStepper, Stepper


class DivergedError(InputError):
    """A member stopped being finite."""


@dataclass(frozen=True)
class Course:
    """A batch of members on their way, with what is remembered of them between steps."""

    start: Start
    members: Sequence[int]
    memory: dict[Any, Any] = field(default_factory=dict)  # the perturber's
    carried: dict[str, Any] = field(default_factory=dict)  # the forecaster's


@dataclass(frozen=True)
class Ensemble:
    """A forecaster and a perturber, with the settings that decide what a member is."""

    model: ModelParts
    stepper: Stepper
    perturber: str | Perturber
    seed: int
    guidance: float = 0.5
    walks: int = 1
    when: str = "every"
    control: bool = False
    clip: bool = True
    most_at_once: int | None = None  # of the states that a perturber tries on the forecaster

    def on(self, device: torch.device) -> "Ensemble":
        model, stepper = self.model.on(device), self.stepper
        if isinstance(stepper, NetworkStepper):
            stepper = NetworkStepper(model, stepper.forcings)
        return replace(self, model=model, stepper=stepper)

    def trajectory(self, start: Start, members: Sequence[int], steps: int) -> Iterator[Tensor]:
        """Yields the members' states at lead zero, and after each of ``steps`` steps.

        Each is overwritten once the next is asked for. After lead zero, the forecaster's outputs
        follow its channels.
        """
        course, window = Course(start, members), self.initial(start, members)
        yield window[:, -1]
        for step in range(steps):
            if self._perturbs_before(step):
                self.perturb(window, course, step)
            handed = self._seen(window[:, -1]) if self._is_watched(start, step) else None
            window, state = self._advanced(window, course, step)
            if handed is not None:
                self._watch(course, step, list(map(Passage, handed, self._seen(state))))
            if self._supplement is not None:
                self._supplemented(state, course, step + 1, self._supplement.add_missing)
                if window.shape[1] > 1:
                    window[:, -1] = state[:, : window.shape[2]]
            yield state

    def finished(self, state: Tensor, start: Start, members: Sequence[int], step: int) -> Tensor:
        """The ``state`` after ``step`` steps as the user gets it, and the forecaster does not."""
        if self._supplement is None:
            return state
        return self._supplemented(state, Course(start, members), step, self._supplement.finished)

    def initial(self, start: Start, members: Sequence[int]) -> Tensor:
        """The window of states that the forecaster starts from."""
        return self._clipped(start.of(start.windows, members).to(self.device))

    @torch.no_grad()
    def perturb(self, window: Tensor, course: Course, step: int) -> None:
        """Perturb the latest state of ``window``, in place."""
        if self._perturber is None:
            return
        start, members, latest = course.start, course.members, window[:, -1]
        state = seen = self.bridge.project(latest)

        def advance(states: Tensor, ahead: int = 0) -> Tensor:
            if len(states) > (most := self.most_at_once or len(states)):
                return torch.cat([advance(part, ahead) for part in states.split(most)])
            own = len(states) == len(members)
            rows = slice(None if own else 1)
            tried = window[rows].expand(len(states), -1, -1, -1, -1).clone()
            self.bridge.lift(tried[:, -1], seen[rows], states)
            carried = copy.deepcopy(course.carried) if own and not ahead else {}
            aside = Course(start, members if own else range(len(states)), carried=carried)
            return self.bridge.project(self._stepped(tried, aside, step + ahead))

        for walk in range(self.walks):
            context = PerturberContext(
                members=members,
                channels=self.model.channel_names,
                step=step,
                walk=walk,
                guidance=self.guidance,
                memory=course.memory,
                advance=advance,
                phase=phases([self._time(start, step)])[:, 0],
                lagged=lambda: self._lagged(start, members[:1]),
                shared={} if start.rows else start.shared,
                _key=(self.seed, start.key),
                _state=seen,
            )
            state = _checked(self._perturber(state.clone(), context), seen, members, step)
        if self.control and 0 in members:
            state = state.clone()
            state[members.index(0)] = seen[members.index(0)]
        self.bridge.lift(latest, seen, state)
        self._clipped(latest, self.bridge.positions)

    @cached_property
    def device(self) -> torch.device:
        """Where the states stay between steps."""
        return self.stepper.place(self.model.device)

    @cached_property
    def bridge(self) -> Bridge:
        return Bridge(self.stepper.channels, self.stepper.grid, self.model, self.device)

    @cached_property
    def _perturber(self) -> Perturber | None:
        named = self.perturber
        return perturbers.build(named, self.model) if isinstance(named, str) else named

    @cached_property
    def _supplement(self) -> Supplement | None:
        """Known once the forecaster has taken a step."""
        perturber, size = self._perturber, strength(self.guidance)
        if not (isinstance(perturber, Tuned) and size and self.when == "every"):
            return None
        if not Supplement.applies(self.model, perturber.tuning, self.stepper.grid):
            return None
        return Supplement(
            self.model, perturber.tuning, self.stepper.result_channels, size, self.device
        )

    def _supplemented(
        self,
        state: Tensor,
        course: Course,
        step: int,
        treat: Callable[[Tensor, Sequence[Key], float], Tensor],
    ) -> Tensor:
        members = course.members
        control = members.index(0) if self.control and 0 in members else None
        unperturbed = None if control is None else state[control].clone()
        keys = [(self.seed, course.start.key, member, step) for member in members]
        state = treat(state, keys, step * self.stepper.step / HOUR)
        if unperturbed is not None:
            state[control] = unperturbed
        return state

    def _perturbs_before(self, step: int) -> bool:
        return step == 0 or (self.when == "every" and step % self.stepper.leads_per_call == 0)

    @torch.no_grad()
    def _advanced(self, window: Tensor, course: Course, step: int) -> tuple[Tensor, Tensor]:
        """The window one step on, and its latest state with the outputs, which it shares."""
        where = f"at step {step + 1} from {label(course.start.time)}"
        count, following = window.shape[2], None
        if window.shape[1] > 1:  # before the forecaster can overwrite them
            following = torch.empty_like(window)
            following[:, :-1] = window[:, 1:]
        try:
            state = self._stepped(window, course, step)
        except InputError as error:
            raise InputError(
                f"The forecaster failed {where}, for member {listing(course.members)}: {error}"
            ) from error
        self._require_finite(state[:, :count], course, where)
        self._clipped(state)
        if following is None:
            return state[:, None, :count], state
        following[:, -1] = state[:, :count]
        return following, state

    def _stepped(self, window: Tensor, course: Course, step: int) -> Tensor:
        start, forced = course.start, self.stepper.forcing_steps(range(step, step + 1))
        prescribed = start.prescribed_at([self._time(start, each) for each in forced])
        placed = None if prescribed is None else prescribed.to(window.device)
        call = Call(
            self._time(start, step), course.members, course.carried, placed, (self.seed, start.key)
        )
        with self.stepper.lock:
            return self.stepper(window, call)

    def _require_finite(self, state: Tensor, course: Course, where: str) -> None:
        """What began as NaN, like sea temperature over land, may stay so."""
        if _finite(state):
            return
        start = course.start
        for row, channel in state.sum((2, 3)).isfinite().logical_not().nonzero().tolist():
            member = course.members[row]
            began = start.of(start.windows[:, -1, channel], [member])[0].to(state.device)
            if (began.isfinite() & ~state[row, channel].isfinite()).any():
                raise DivergedError(
                    f"The forecaster gave NaN or infinite {self.stepper.channels[channel].name} "
                    f"{where}, for member {member}."
                )

    def _clipped(self, states: Tensor, among: Iterable[int] | None = None) -> Tensor:
        """``states``, with the fields that cannot be negative raised to zero in place."""
        channels = self.stepper.result_channels
        for index in range(states.shape[-3]) if among is None else among:
            if self.clip and channels[index].non_negative:
                states[..., index, :, :].clamp_(min=0)
        return states

    def _time(self, start: Start, step: int) -> Time:
        return start.time + step * self.stepper.step

    def _lagged(self, start: Start, members: Sequence[int]) -> Tensor:
        if not start.earlier:
            raise InputError("context.lagged needs a perturber with reads_earlier_states = True.")
        forecasts = []
        for lag, windows in start.earlier.items():
            course, window = Course(start, members), start.of(windows, members).to(self.device)
            for step in range(-lag, 0):
                window, _ = self._advanced(window, course, step)
            forecasts.append(self.bridge.project(window[:, -1]))
        return torch.cat(forecasts)

    def _is_watched(self, start: Start, step: int) -> bool:
        if start.watch is None or self._perturber is None or not self._perturbs_before(step):
            return False
        if step == 0:
            return not start.watch.first_step_seen
        second_call = step == self.stepper.leads_per_call
        return second_call and self.stepper.carries_state and not start.watch.later_step_seen

    def _watch(self, course: Course, step: int, passages: list[Passage]) -> None:
        start = course.start
        assert start.watch is not None
        if step == 0:
            start.watch.see_first_step(passages)
            return
        twin = Course(start, course.members[-1:])
        window = self.initial(start, twin.members)
        self.perturb(window, twin, 0)
        for each in range(step + 1):
            handed = self._seen(window[:, -1])
            window, state = self._advanced(window, twin, each)
        start.watch.see_later_step(passages[-1], Passage(handed[0], self._seen(state)[0]))

    def _seen(self, state: Tensor) -> Tensor:
        return self.bridge.project(state).clone()


def _checked(state: object, like: Tensor, members: Sequence[int], step: int) -> Tensor:
    """What a perturber returned, if it is a state."""
    where = f"before step {step + 1}, for member {listing(members)}"
    if not isinstance(state, Tensor) or state.shape != like.shape:
        found = tuple(state.shape) if isinstance(state, Tensor) else type(state).__name__
        raise InputError(f"The perturber gave {found} {where}, not a tensor {tuple(like.shape)}.")
    if not _finite(state):
        raise DivergedError(f"The perturber gave NaN or infinite values {where}.")
    return state.to(like.dtype)


def _finite(state: Tensor) -> bool:
    """One sum is cheaper than a test of each value."""
    return state.is_meta or bool(state.sum().isfinite())
