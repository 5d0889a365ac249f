"""The only rollout loop: perturb the state, step the forecaster, add noise, and repeat.

An `Ensemble` is a forecaster and a perturber, with the settings that define a member. A `Batch` is
some of its members on their way from one initial time. Forecasts and calibration both run::

    batch = ensemble.begin(initial_conditions, members)
    for state in ensemble.trajectory(batch, steps):
        ...

A state can take hundreds of megabytes, so the loop changes it in place. It stays on the
forecaster's device, and no step copies anything to or from that device.
"""

import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

from xdef._conventions.fields import Field
from xdef._conventions.times import HOUR, Time, label
from xdef._core.channel import Channel
from xdef._core.errors import InputError, listing
from xdef._models import perturbers
from xdef._models.additive_noise import AdditiveNoise, NoisyStep
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import Perturber, PerturberContext
from xdef._models.perturbers.tuned import Tuned, strength
from xdef._models.random import DeviceRandom, HostRandom
from xdef._packing.forcings import phases
from xdef._rollout.finite_check import FiniteCheck
from xdef._rollout.initial_conditions import InitialConditions
from xdef._rollout.projection import Projection
from xdef._rollout.stepper import ForecasterDescription, StepContext, Stepper, UNetStepper

# A context that is entered when a batch is handed to the forecaster, and left when it comes back.
Observer: TypeAlias = Callable[["Ensemble", "Batch"], contextlib.AbstractContextManager[object]]
StepFunction: TypeAlias = Callable[[Tensor, StepContext], Tensor]


@dataclass
class Batch:
    """Members that are stepped together, and all that is remembered of them between steps.

    Attributes:
        initial: The initial conditions that they started from.
        members: Their member numbers.
        window: The forecaster's next input, over ``(member, history, channel, latitude,
            longitude)``.
        step: The number of steps taken since the initial time.
        observer: Something outside the loop that watches each step of the forecaster.
        perturber_memory: What the perturber and the additive noise keep between steps.
        carried: What the forecaster keeps between steps.
        finite: Its check for NaN and infinite values.
        generators: Its sources of random numbers, by device.
        state: The latest state. After a step, the output-only fields follow its channels.
    """

    initial: InitialConditions
    members: Sequence[int]
    window: Tensor
    step: int = 0
    observer: Observer | None = None
    perturber_memory: dict[Any, Any] = field(default_factory=dict)
    carried: dict[str, Any] = field(default_factory=dict)
    finite: FiniteCheck = field(default_factory=FiniteCheck)
    generators: dict[torch.device, HostRandom] = field(default_factory=dict)
    state: Tensor = field(init=False)

    def __post_init__(self) -> None:
        self.state = self.window[:, -1]


@dataclass(frozen=True)
class Ensemble:
    """A forecaster and a perturber, with the settings that define a member.

    ``guidance``, ``walks``, ``when`` and ``control`` are the arguments of ``rollout``.

    Attributes:
        clip: Whether fields that cannot be negative, such as humidity, are clipped at zero.
        corrects_bias: Whether the model's systematic error was measured on this forecaster.
        max_trial_states: The most states that a perturber may send to the forecaster in one call.
    """

    model: ModelParts
    stepper: Stepper
    perturber: str | Perturber
    seed: int
    guidance: float = 0.5
    walks: int = 1
    when: str = "every"
    control: bool = False
    clip: bool = True
    max_trial_states: int | None = None
    corrects_bias: bool = False

    @property
    def description(self) -> ForecasterDescription:
        return self.stepper.description

    @cached_property
    def device(self) -> torch.device:
        """The device on which the states stay between steps."""
        return self.stepper.place(self.model.device)

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.description.channels, self.description.grid, self.model, self.device)

    def on(self, device: torch.device) -> "Ensemble":
        """Return this ensemble with its model on ``device``."""
        model, stepper = self.model.on(device), self.stepper
        if isinstance(stepper, UNetStepper):
            stepper = UNetStepper(model, stepper.forcings)
        return replace(self, model=model, stepper=stepper)

    def with_outputs(self, outputs: tuple[Field, ...]) -> "Ensemble":
        """Return this ensemble with a forecaster that returns the output-only ``outputs``."""
        return replace(self, stepper=self.stepper.with_outputs(outputs))

    # The loop

    def begin(
        self, initial: InitialConditions, members: Sequence[int], observer: Observer | None = None
    ) -> Batch:
        """Return a batch of ``members`` at lead zero, before any perturbation."""
        window = initial.for_members(initial.windows, members)
        finite, window = FiniteCheck(window[:, -1]), window.to(self.device)
        self._clip(window)
        return Batch(initial, members, window, observer=observer, finite=finite)

    def trajectory(self, batch: Batch, steps: int) -> Iterator[Tensor]:
        """Yield the batch's present state, and its state after each step up to step ``steps``.

        Each state is overwritten when the next one is asked for.
        """
        yield batch.state
        while batch.step < steps:
            self.advance(batch)
            if batch.step == steps:
                batch.finite.verify()
            yield batch.state

    def advance(self, batch: Batch) -> None:
        """Take one step."""
        self._perturb_and_forecast(batch, self.stepper)
        self.after_step(batch)

    def advance_and_find_outputs(self, batch: Batch) -> tuple[Field, ...]:
        """Take one step, and return the output-only fields that the forecaster gave.

        The step is not wasted: ``self.with_outputs(outputs)`` can carry ``batch`` on from it.
        """
        outputs: list[Field] = []

        def step_function(window: Tensor, context: StepContext) -> Tensor:
            state, outputs[:] = self.stepper.step_and_find_outputs(window, context)
            return state

        self._perturb_and_forecast(batch, step_function)
        self.with_outputs(tuple(outputs)).after_step(batch)
        return tuple(outputs)

    def perturbs_before(self, step: int) -> bool:
        """Say whether the state is perturbed once ``step`` steps have been taken."""
        reads_input = step % self.description.leads_per_call == 0
        is_due = step == 0 or (self.when == "every" and reads_input)
        return is_due and self._perturber is not None

    def _perturb_and_forecast(self, batch: Batch, step_function: StepFunction) -> None:
        if self.perturbs_before(batch.step):
            self._perturb(batch, self._perturber)
        if self.description.outputs_known and self._additive_noise is not None:
            self._additive_noise.before_step(self._noisy_step(batch, batch.step + 1))
        with batch.observer(self, batch) if batch.observer else contextlib.nullcontext():
            self._forecast(batch, step_function)

    # Before a step

    @cached_property
    def _perturber(self) -> Perturber | None:
        return self._built(noise_follows_steps=self.when == "every")

    def _built(self, noise_follows_steps: bool) -> Perturber | None:
        if isinstance(self.perturber, str):
            return perturbers.build(self.perturber, self.model, noise_follows_steps)
        return self.perturber

    def perturb(self, batch: Batch) -> None:
        """Perturb the batch's latest state in place, for a caller who will step it elsewhere.

        No noise will follow that step, so the perturber adds all of it now.
        """
        self._perturb(batch, self._built(noise_follows_steps=False))
        batch.finite.verify()

    @torch.no_grad()
    def _perturb(self, batch: Batch, perturber: Perturber | None) -> None:
        if perturber is None:
            return
        initial, members, latest = batch.initial, batch.members, batch.window[:, -1]
        perturbed = projected = self.projection.project(latest)
        for walk in range(self.walks):
            context = PerturberContext(
                members=members,
                channels=self.model.channel_names,
                step=batch.step,
                walk=walk,
                guidance=self.guidance,
                memory=batch.perturber_memory,
                advance=partial(self._trial_step, batch, projected),
                phase=phases([self._valid_time(initial, batch.step)])[:, 0],
                lagged=partial(self._lagged_forecasts, initial, members[:1]),
                shared={} if initial.member_rows else initial.shared,
                _random=self._random(batch, projected.device),
                _shape=projected.shape[1:],
            )
            result = perturber(perturbed.clone(), context)
            perturbed = _checked_perturbation(result, projected, batch)
        if isinstance(perturber, Tuned) and not perturber.changes_state(batch.step):
            return
        if (control := self._control_row(batch)) is not None:
            perturbed = perturbed.clone()
            perturbed[control] = projected[control]
        self.projection.apply_change(latest, projected, perturbed)
        self._clip(latest, self.projection.positions)

    def _trial_step(
        self, batch: Batch, projected: Tensor, states: Tensor, ahead: int = 0
    ) -> Tensor:
        """Forecast a perturber's trial ``states`` by one step, leaving the batch as it is.

        This is `PerturberContext.advance`. ``projected`` is the projection of the batch's state.
        """
        if len(states) > (limit := self.max_trial_states or len(states)):
            parts = states.split(limit)
            return torch.cat([self._trial_step(batch, projected, part, ahead) for part in parts])
        one_per_member = len(states) == len(batch.members)
        rows = slice(None if one_per_member else 1)
        window = batch.window[rows].expand(len(states), -1, -1, -1, -1).clone()
        self.projection.apply_change(window[:, -1], projected[rows], states)
        trial = Batch(
            batch.initial,
            batch.members if one_per_member else range(len(states)),
            window,
            step=batch.step + ahead,
            carried=copy.deepcopy(batch.carried) if one_per_member and not ahead else {},
        )
        return self.projection.project(self._call_forecaster(trial, self.stepper))

    def _lagged_forecasts(self, initial: InitialConditions, members: Sequence[int]) -> Tensor:
        """Forecast the initial state from each earlier time. This is `PerturberContext.lagged`."""
        if not initial.earlier:
            raise InputError("context.lagged needs a perturber with reads_earlier_states = True.")
        forecasts = []
        for lag, windows in initial.earlier.items():
            window = initial.for_members(windows, members)
            finite = FiniteCheck(window[:, -1])
            batch = Batch(initial, members, window.to(self.device), step=-lag, finite=finite)
            while batch.step < 0:
                self._forecast(batch, self.stepper)
                self.after_step(batch)
            finite.verify()
            forecasts.append(self.projection.project(batch.state))
        return torch.cat(forecasts)

    # The step

    @torch.no_grad()
    def _forecast(self, batch: Batch, step_function: StepFunction) -> None:
        """Step the forecaster, and check its result. `after_step` completes the next window."""
        where = f"at step {batch.step + 1} from {label(batch.initial.time)}"
        next_window = None
        if batch.window.shape[1] > 1:  # copy the past states before the forecaster overwrites them
            next_window = torch.empty_like(batch.window)
            next_window[:, :-1] = batch.window[:, 1:]
        try:
            result = self._call_forecaster(batch, step_function)
        except InputError as error:
            raise InputError(
                f"The forecaster failed {where}, for member {listing(batch.members)}: {error}"
            ) from error
        state = result[:, : len(self.description.channels)]
        message = partial(_diverged_step, self.description.channels, batch.members, where)
        batch.finite.note(state, message, masked=True)
        batch.window = state[:, None] if next_window is None else next_window
        batch.state, batch.step = result, batch.step + 1

    def _call_forecaster(self, batch: Batch, step_function: StepFunction) -> Tensor:
        initial = batch.initial
        forcing_steps = self.description.forcing_steps(range(batch.step, batch.step + 1))
        forcing_times = [self._valid_time(initial, step) for step in forcing_steps]
        context = StepContext(
            self._valid_time(initial, batch.step),
            batch.members,
            batch.carried,
            initial.forcings_at(forcing_times, batch.window.device),
            (self.seed, initial.noise_key),
        )
        with self.stepper.lock:
            return step_function(batch.window, context)

    # After a step

    @torch.no_grad()
    def after_step(self, batch: Batch) -> None:
        """Apply, in place, all that follows a step and that the next step sees."""
        self._clip(batch.state)
        # The forecasts of the lagged perturber end at step 0, and get no noise.
        if self._additive_noise is not None and batch.step > 0:
            self._with_noise(batch, self._additive_noise.after_step)
        if batch.window.shape[1] > 1:  # otherwise the window is a view of the state
            batch.window[:, -1] = batch.state[:, : len(self.description.channels)]

    def output(self, batch: Batch) -> Tensor:
        """Return the batch's state as the user gets it, with noise that no later step sees."""
        if self._additive_noise is None or self._additive_noise.output is None:
            return batch.state
        return self._with_noise(batch, self._additive_noise.at_output)

    @cached_property
    def _additive_noise(self) -> AdditiveNoise | None:
        perturber, size = self._perturber, strength(self.guidance)
        if not (isinstance(perturber, Tuned) and size and self.when == "every"):
            return None
        if self.model.errors is None and self.model.spectra is None:
            return None
        channels, grid = self.description.result_channels, self.description.grid
        return AdditiveNoise(
            perturber, channels, grid, self.device, size, self.walks, self.corrects_bias
        )

    def _with_noise(self, batch: Batch, add_noise: Callable[[Tensor, NoisyStep], Tensor]) -> Tensor:
        """Return ``add_noise`` of the batch's state, with the control member left as it was."""
        control = self._control_row(batch)
        control_state = None if control is None else batch.state[control].clone()
        state = add_noise(batch.state, self._noisy_step(batch, batch.step))
        if control_state is not None:
            state[control] = control_state
        return state

    def _noisy_step(self, batch: Batch, number: int) -> NoisyStep:
        return NoisyStep(
            number=number,
            lead_hours=number * self.description.step / HOUR,
            day_fraction=float(phases([self._valid_time(batch.initial, number - 1)])[0, 0]),
            read_its_input=(number - 1) % self.description.leads_per_call == 0,
            memory=batch.perturber_memory,
            random=partial(self._random, batch),
        )

    def _random(self, batch: Batch, device: torch.device) -> HostRandom:
        """Return the batch's generator. Noise that was released as numpy's stays numpy's."""
        if device not in batch.generators:
            on_device = isinstance(self._perturber, Tuned) and self.model.errors is not None
            kind, key = (
                DeviceRandom if on_device else HostRandom,
                (self.seed, batch.initial.noise_key),
            )
            batch.generators[device] = kind(key, batch.members, device)
        return batch.generators[device]

    def _clip(self, states: Tensor, positions: Iterable[int] | None = None) -> None:
        """Raise the fields that cannot be negative to zero: those at ``positions``, or all."""
        channels = self.description.result_channels
        for position in range(states.shape[-3]) if positions is None else positions:
            if self.clip and channels[position].non_negative:
                states[..., position, :, :].clamp_(min=0)

    def _control_row(self, batch: Batch) -> int | None:
        return batch.members.index(0) if self.control and 0 in batch.members else None

    def _valid_time(self, initial: InitialConditions, step: int) -> Time:
        return initial.time + step * self.description.step


def _checked_perturbation(result: object, state: Tensor, batch: Batch) -> Tensor:
    """Return a perturber's ``result``, unless it is not a finite tensor shaped like ``state``."""
    where = f"before step {batch.step + 1}, for member {listing(batch.members)}"
    if not isinstance(result, Tensor) or result.shape != state.shape:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise InputError(f"The perturber gave {found} {where}, not a tensor {tuple(state.shape)}.")
    message = f"The perturber gave NaN or infinite values {where}."
    batch.finite.note(result, lambda row, channel: message, masked=False)
    return result.to(state.dtype)


def _diverged_step(
    channels: Sequence[Channel], members: Sequence[int], where: str, row: int, channel: int
) -> str:
    name, member = channels[channel].name, members[row]
    return f"The forecaster gave NaN or infinite {name} {where}, for member {member}."
