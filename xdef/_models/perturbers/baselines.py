"""The classical perturbers, which the default is compared with.

`Spectral`, `Gaussian` and `Bred` act at every step. `Lagged` and `Singular` perturb only the
initial state, with a random sum of a few chosen directions. All get the same correction of the
systematic error as the default, and the same noise for the fields and scales that they miss.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from xdef._core.errors import InputError
from xdef._models.config import Tuning
from xdef._models.parts import ModelParts
from xdef._models.perturbers.protocol import LAGS, PerturberContext
from xdef._models.perturbers.tuned import Tuned
from xdef._models.random import keyed_normal
from xdef._models.spatial import unit_size


class Spectral(Tuned):
    """The default perturber without the denoiser: noise like the forecaster's errors, alone."""

    uses_sequences = True

    @classmethod
    def default(cls, model: ModelParts) -> Tuning:
        return cls.uncalibrated if model.errors is None else Tuning()

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        if not self.adds_noise(context.step):
            return state
        return torch.addcmul(state, self.error_noise(context), self.size(context))


class Gaussian(Tuned):
    """Noise that is white in space, with the errors' size by channel and latitude."""

    searched = ("correlation",)
    uncalibrated = Tuning(initial=2.0, amplitude=2.0)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        return torch.addcmul(state, self.correlated(context), self.size(context))


class Bred(Tuned):
    """Bred vectors: each member's last perturbation as the forecaster grew it, rescaled.

    ``correlation`` is their share, and noise like the errors supplies the rest. The first
    vectors are bred on the initial state itself, so no earlier data is needed.
    """

    searched = ("correlation",)
    CYCLES = 2

    @classmethod
    def member_steps(cls, members: int, steps: int) -> int:
        return members * (2 * steps + cls.CYCLES)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        memory, share = context.memory, self.tuning.correlation
        if context.step == 0:
            unperturbed = context.advance(state)
            memory["grown"] = self._bred(state, unperturbed, context)
            memory.setdefault("unperturbed", unperturbed)  # the first walk's
        elif context.walk == 0:
            memory["grown"] = unit_size((state - memory["unperturbed"]) / self.one_step_error)
            memory["unperturbed"] = context.advance(state)
        fresh = self.independent_error_noise(context)
        fields = share * memory["grown"] + (1 - share**2) ** 0.5 * fresh
        return torch.addcmul(state, fields, self.size(context))

    def _bred(self, state: Tensor, unperturbed: Tensor, context: PerturberContext) -> Tensor:
        grown = self.independent_error_noise(context, stream=1)
        for _ in range(self.CYCLES):
            advanced = context.advance(state + grown * self.one_step_error)
            grown = unit_size((advanced - unperturbed) / self.one_step_error)
        return grown


class Subspace(Tuned):
    """Perturbs the initial state by a random sum of the `directions` that a subclass gives."""

    searched = ("initial",)
    initial_only = True
    uncalibrated = Tuning(initial=3.0)

    def directions(self, state: Tensor, context: PerturberContext) -> Tensor:
        """Fields around one ``state``, in units of the forecaster's error."""
        raise NotImplementedError

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        if context.step:
            return state
        if (name := type(self).__name__) not in context.shared:
            context.shared[name] = unit_size(self.directions(state[:1], context))
        directions = context.shared[name]
        weights = context.noise([len(directions)]) / len(directions) ** 0.5
        return torch.addcmul(state, torch.tensordot(weights, directions, 1), self.size(context))


class Lagged(Subspace):
    """Scaled lagged forecasts: the errors, now, of forecasts from earlier initial times."""

    reads_earlier_states = True

    @classmethod
    def member_steps(cls, members: int, steps: int) -> int:
        return members * steps + sum(LAGS)

    def directions(self, state: Tensor, context: PerturberContext) -> Tensor:
        return (context.lagged() - state) / self.one_step_error


class Singular(Subspace):
    """The perturbations that the linearised forecaster grows most over four steps."""

    VECTORS, STEPS, ITERATIONS = 8, 4, 3

    @classmethod
    def member_steps(cls, members: int, steps: int) -> int:
        """Each iteration takes two runs for the tangent and one for the adjoint."""
        return members * steps + 3 * cls.VECTORS * cls.STEPS * cls.ITERATIONS

    def directions(self, state: Tensor, context: PerturberContext) -> Tensor:
        area = self.one_step_error.new_tensor(self.model.config.grid.weights).sqrt()[:, None]

        def propagate(vectors: Tensor) -> Tensor:
            """In coordinates where the plain norm is the area-weighted one in units of error."""
            moved = state + vectors * self.one_step_error / area
            for ahead in range(self.STEPS):
                moved = context.advance(moved, ahead)
            return moved * area / self.one_step_error

        start = keyed_normal([(index,) for index in range(self.VECTORS)], state.shape[1:])
        return leading_singular_vectors(propagate, start.to(state.device), self.ITERATIONS) / area


def leading_singular_vectors(
    function: Callable[[Tensor], Tensor], start: Tensor, iterations: int
) -> Tensor:
    """The leading right singular vectors of a batched ``function``'s Jacobian at zero.

    This is subspace iteration from ``start``. The adjoint is autograd's. The tangent is a central
    difference, since fused attention has no forward-mode derivative.
    """
    vectors = start
    for _ in range(iterations):
        nudge = unit_size(vectors) * 0.05
        with torch.no_grad():
            tangent = function(nudge) - function(-nudge)
        with torch.enable_grad():
            origin = torch.zeros_like(vectors, requires_grad=True)
            if not (output := function(origin)).requires_grad:
                raise InputError(
                    'perturber="singular" needs gradients of the forecaster, which a function of '
                    "Datasets does not give. Wrap its network with xdef.adapters.from_torch."
                )
            (adjoint,) = torch.autograd.grad(output, origin, tangent)
        basis = torch.linalg.svd(adjoint.flatten(1), full_matrices=False).Vh
        # An SVD's signs are arbitrary, and members must not depend on them.
        signs = (basis * start.flatten(1)).sum(1, keepdim=True).sign()
        vectors = (basis * signs).view_as(start)
    return vectors
