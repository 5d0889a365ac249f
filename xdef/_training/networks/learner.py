"""The weights of a network as it trains: their updates and their running average."""

from typing import Any

import torch
from torch import nn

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

    def state(self) -> dict[str, Any]:
        return {
            "step": self.steps,
            "network": self.network.state_dict(),
            "average": self.average,
            "optimisers": [optimiser.state_dict() for optimiser in self.optimisers],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.steps = state["step"]
        for mean, saved in zip(self.average, state["average"], strict=True):
            mean.copy_(saved)
        self.network.load_state_dict(state["network"])
        for optimiser, saved in zip(self.optimisers, state["optimisers"], strict=True):
            optimiser.load_state_dict(saved)


def _optimisers(network: nn.Module, settings: NetworkSettings) -> list[torch.optim.Optimizer]:
    named, rate = dict(network.named_parameters()), settings.learning_rate
    if settings.optimiser == "adamw":
        return [torch.optim.AdamW(named.values(), rate, weight_decay=settings.weight_decay)]
    hidden = [name for name, weight in named.items() if weight.ndim > 1 and ".head." not in name]
    matrices = [named.pop(name) for name in hidden]
    return [
        Muon(matrices, rate, settings.weight_decay),
        torch.optim.AdamW(named.values(), rate * _ADAM_BESIDE_MUON, (0.9, 0.99), foreach=True),
    ]
