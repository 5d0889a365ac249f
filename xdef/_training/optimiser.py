"""Updates a network's weights from their gradients, and keeps their running average.

The default optimiser is Muon (Jordan et al., 2024): momentum in which the update of each weight
matrix is orthogonalised. It is written here because PyTorch's own takes no convolution kernels, and
computes in bfloat16, which most CPUs lack.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from xdef._training.settings import NetworkSettings

_ADAM_TO_MUON_RATE = 0.12  # the ratio of their learning rates, where both are used


class AveragingOptimiser:
    """A network's optimisers, with a running average of its weights that the model will keep."""

    def __init__(self, network: nn.Module, settings: NetworkSettings) -> None:
        self.network, self.weights = network.requires_grad_(True), list(network.parameters())
        self.optimisers = _optimisers(network, settings)
        self.average = [weight.detach().clone() for weight in self.weights]
        self.steps = 0

    def update(self, rate_factor: float) -> None:
        """Take one step along the gradients, at ``rate_factor`` times the learning rate."""
        for optimiser in self.optimisers:
            for group in optimiser.param_groups:
                group["lr"] = optimiser.defaults["lr"] * rate_factor
            optimiser.step()
        self.network.zero_grad()
        self.steps += 1
        weight_of_newest = min(1, 20 / self.steps)  # averages over about the last 5% of the steps
        for mean, weight in zip(self.average, self.weights, strict=True):
            mean.lerp_(weight.detach(), weight_of_newest)

    def finish(self) -> None:
        """Replace the network's weights with their running average, and freeze them."""
        self.network.requires_grad_(False)
        for mean, weight in zip(self.average, self.weights, strict=True):
            weight.copy_(mean)

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint must hold for `restore`."""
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
    """Return AdamW alone, or Muon for the hidden weight matrices and AdamW for the rest."""
    named, rate = dict(network.named_parameters()), settings.learning_rate
    if settings.optimiser == "adamw":
        return [torch.optim.AdamW(named.values(), rate, weight_decay=settings.weight_decay)]
    hidden = [name for name, weight in named.items() if weight.ndim > 1 and ".head." not in name]
    matrices = [named.pop(name) for name in hidden]
    return [
        Muon(matrices, rate, settings.weight_decay),
        torch.optim.AdamW(named.values(), rate * _ADAM_TO_MUON_RATE, (0.9, 0.99), foreach=True),
    ]


class Muon(torch.optim.Optimizer):
    """Nesterov momentum with orthogonalised updates. A kernel is flattened into a matrix."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                if "momentum" not in self.state[weight]:
                    self.state[weight]["momentum"] = torch.zeros_like(weight)
                momentum = self.state[weight]["momentum"].lerp_(weight.grad, 0.1)
                update = orthogonalised(weight.grad.lerp(momentum, 0.9).flatten(1))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(update.reshape(weight.shape), alpha=group["lr"])


def orthogonalised(matrix: Tensor) -> Tensor:
    """Return ``matrix`` with its singular values brought near 1, by five Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T * (matrix.shape[0] / matrix.shape[1]) ** 0.5
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        polynomial = gram.addmm(gram, gram, beta=-4.775, alpha=2.0315)
        matrix = matrix.addmm(polynomial, matrix, beta=3.4445)
    return matrix
