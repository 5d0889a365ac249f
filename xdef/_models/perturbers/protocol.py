"""What a perturber is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from xdef._models.noise import keyed_normal

LAGS = range(1, 9)  # how many steps back the forecasts of `lagged` may start


@dataclass(frozen=True, kw_only=True)
class PerturberContext:
    """Where in a rollout a perturber is called. xdef makes it, and perturbers read it.

    Attributes:
        members: The member number of each state in the batch.
        channels: The flat name of each channel, such as ``"z500"``.
        step: The number of steps taken so far: 0 for the initial state.
        walk: Which of the ``walks`` applications to this state it is, from 0.
        guidance: The user's guidance. 1 should perturb nothing.
        memory: A dict that lasts through this batch's rollout, for correlated noise.
        advance: The forecaster, as ``advance(state, ahead=0)`` for states that are valid
            ``ahead`` steps from now.
        phase: How much of the day and of the year has passed, as two fractions.
        lagged: Called with no arguments, it gives forecasts of the initial state from each of up
            to eight steps before. A perturber that calls it has the attribute
            ``reads_earlier_states = True``.
        shared: A dict that all batches from one initial state share within a process, for what is
            costly to compute.
    """

    members: Sequence[int]
    channels: tuple[str, ...]
    step: int
    walk: int
    guidance: float
    memory: dict[Any, Any]
    advance: Callable[..., Tensor]
    phase: np.ndarray
    lagged: Callable[[], Tensor]
    shared: dict[Any, Any]
    _key: tuple[int, int]  # the seed and the initial time
    _state: Tensor

    def noise(self, shape: Sequence[int] | None = None, stream: int = 0) -> Tensor:
        """Unit normal values over ``(member, *shape)``, by default in the state's shape.

        They are keyed on the seed, initial time, member, step and walk, so a member gets the same
        in any batch. A second call gives the same again, unless it names another ``stream``.
        """
        keys = [(*self._key, member, self.step, self.walk, stream) for member in self.members]
        shape = self._state.shape[1:] if shape is None else shape
        return keyed_normal(keys, shape).to(self._state.device)


@runtime_checkable
class Perturber(Protocol):
    """Anything that maps a batch of states to perturbed ones. Pass it as ``perturber=``.

    Examples:
        >>> def jitter(state, context):
        ...     return state * (1 + 1e-3 * (1 - context.guidance) * context.noise())
        >>> ds = xdef.open_dataset("era5-sample")
        >>> ds.defens.perturb(members=3, perturber=jitter, model="starter").sizes["member"]
        3
    """

    def __call__(self, state: Tensor, context: PerturberContext, /) -> Tensor:
        """Perturb ``state``, which is over ``(member, channel, latitude, longitude)``.

        It is in the model's units and on its grid, with latitude ascending.
        """
