"""Computes one block of a forecast, wherever it is sent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from xdef._data.packing.layout import Layout
from xdef._data.packing.levels import Group
from xdef._ensemble.cores import Share
from xdef._ensemble.loop import Ensemble
from xdef._ensemble.starts import Start
from xdef._models.devices import choose_device

_WRITE_BYTES = 2**20  # of each variable, gathered before a write


@dataclass(frozen=True)
class Runner:
    """It holds the weights and no data, and goes to each worker once."""

    ensemble: Ensemble
    layout: Layout  # of the output
    positions: list[int]  # of the output's channels in the state
    groups: list[Group]
    saved: range | None  # the steps that are kept, or None for the first perturbed state
    device: Any
    _placed: dict[torch.device, Ensemble] = field(default_factory=dict)

    def shapes(self, *leading: int) -> list[tuple[int, ...]]:
        """The shape of each output variable after some ``leading`` sizes."""
        leads = () if self.saved is None else (len(self.saved),)
        grid = self.layout.output.latitude.size, self.layout.output.longitude.size
        return [(*leading, *leads, *group.sizes.values(), *grid) for group in self.groups]

    def leads_per_write(self, members: int) -> int:
        """A power of two, so that the last chunk of a typical rollout is not mostly empty."""
        assert self.saved is not None
        size = 4 * max(map(math.prod, self.shapes(members))) // len(self.saved)
        return min(len(self.saved), 8, 2 ** int(math.log2(max(_WRITE_BYTES // size, 1))))

    def fill(
        self,
        start: Start,
        members: Sequence[int],
        arrays: Sequence[Any],
        where: tuple[Any, ...],
        share: Share,
        leads_per_write: int = 1,
        advanced: Callable[[int], object] = int,
    ) -> None:
        """Compute a block into ``array[*where]`` of each array, a few leads at a time."""
        device = choose_device(self.device)
        if device not in self._placed:
            self._placed[device] = self.ensemble.on(device)
        ensemble = self._placed[device]

        def write(states: torch.Tensor, *leads: slice) -> None:
            values = states.cpu().numpy()[..., self.positions, :, :]
            for array, group in zip(arrays, self.groups, strict=True):
                array[(*where, *leads)] = self.layout.values(values, group)

        with share.limit():
            if self.saved is None:
                window = ensemble.perturbed(ensemble.initial(start, members), start, members, 0, {})
                write(window[:, -1])
                advanced(len(members))
                return
            held: list[torch.Tensor] = []
            for step, state in enumerate(ensemble.trajectory(start, members, self.saved[-1])):
                advanced(len(members) if step else 0)
                if step in self.saved:
                    held.append(state)
                if len(held) == leads_per_write or step == self.saved[-1]:
                    stop = self.saved.index(step) + 1
                    write(torch.stack(held, 1), slice(stop - len(held), stop))
                    held = []
