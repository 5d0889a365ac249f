"""The interface between the rollout loop and a perturber, which users may implement too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from xdef._models.random import HostRandom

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
    _random: HostRandom
    _shape: Sequence[int]  # of one state

    def noise(self, shape: Sequence[int] | None = None, stream: int = 0) -> Tensor:
        """Draw unit normal noise for each member.

        The values depend on the seed, initial time, member, step and walk, so a member gets the
        same noise in any batch.

        Args:
            shape: The shape of each member's noise. The default is that of its state.
            stream: A second call gives the same values again, unless it names another stream.

        Returns:
            A tensor over ``(member, *shape)``, on the state's device.
        """
        shape = self._shape if shape is None else shape
        return self._random.normal((self.step, self.walk, stream), shape)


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
        """Perturb a batch of states.

        Args:
            state: A tensor over ``(member, channel, latitude, longitude)``, in the model's units
                and on its grid, with latitude ascending. It may be changed in place.
            context: Where in the rollout the call is made.

        Returns:
            The perturbed states, in the same shape.
        """
