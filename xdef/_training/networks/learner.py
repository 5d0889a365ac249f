"""The weights of a network as it trains: their updates, running average and checkpoints."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from xdef._core.files import replacing
from xdef._training.networks.muon import Muon
from xdef._training.settings import NetworkSettings

_ADAM_BESIDE_MUON = 0.12  # the ratio of their learning rates


class Learner:
    def __init__(self, network: nn.Module, settings: NetworkSettings) -> None:
        self.network, self.weights = network.requires_grad_(True), list(network.parameters())
        self.optimisers = _optimisers(network, settings)
        self.average = [weight.detach().clone() for weight in self.weights]
        self.steps = 0

    def update(self, rate: float) -> None:
        """Follow the gradients, at the share ``rate`` of the learning rate."""
        for optimiser in self.optimisers:
            for group in optimiser.param_groups:
                group["lr"] = optimiser.defaults["lr"] * rate
            optimiser.step()
        self.network.zero_grad()
        self.steps += 1
        newest = min(1, 20 / self.steps)  # averages over the last twentieth or so
        for mean, weight in zip(self.average, self.weights, strict=True):
            mean.lerp_(weight.detach(), newest)

    def finish(self) -> None:
        """Leave the average in the network."""
        self.network.requires_grad_(False)
        for mean, weight in zip(self.average, self.weights, strict=True):
            weight.copy_(mean)

    def save(self, path: Path) -> None:
        state = {
            "step": self.steps,
            "network": self.network.state_dict(),
            "average": self.average,
            "optimisers": [optimiser.state_dict() for optimiser in self.optimisers],
        }
        with replacing(path) as scratch, scratch.open("wb") as file:
            torch.save(state, file)

    def load(self, path: Path) -> None:
        state = torch.load(path, self.weights[0].device, weights_only=True)
        self.steps, self.average = state["step"], state["average"]
        self.network.load_state_dict(state["network"])
        for optimiser, saved in zip(self.optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)


def _optimisers(network: nn.Module, settings: NetworkSettings) -> list[Any]:
    named, rate = dict(network.named_parameters()), settings.learning_rate
    if settings.optimiser == "adamw":
        return [torch.optim.AdamW(named.values(), rate, weight_decay=settings.weight_decay)]
    hidden = [name for name, weight in named.items() if weight.ndim > 1 and ".head." not in name]
    matrices = [named.pop(name) for name in hidden]
    return [
        Muon(matrices, rate, settings.weight_decay),
        torch.optim.AdamW(named.values(), rate * _ADAM_BESIDE_MUON, (0.9, 0.99), foreach=True),
    ]
