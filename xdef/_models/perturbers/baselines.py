"""Classical perturbers of the initial state: random sums of a few chosen directions.

The baselines that add calibrated noise before each step.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from xdef._core.errors import InputError
from xdef._models.config import Tuning
from xdef._models.noise import keyed_normal
from xdef._models.perturbers.protocol import LAGS, PerturberContext
from xdef._models.perturbers.tuned import Tuned
from xdef._models.spatial import unit_size


class Gaussian(Tuned):
    """Noise that is white in space, with the errors' size by channel and latitude."""

    start = Tuning(initial=2.0, amplitude=2.0)

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        return torch.addcmul(state, self.correlated(context), self.size(context))


class Spectral(Tuned):
    """Noise with the errors' spectrum, zonal profile and correlation between channels."""

    def __call__(self, state: Tensor, context: PerturberContext) -> Tensor:
        fields = self.noise(self.correlated(context, self.noise.latent_shape))
        return torch.addcmul(state, fields, self.size(context))


class Bred(Tuned):
    """Bred vectors: each member's last perturbation as the forecaster grew it, rescaled.

    ``correlation`` is their share, and spectral noise supplies the rest. The first vectors are
    bred on the initial state itself, so no earlier data is needed.
    """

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
            memory["grown"] = unit_size((state - memory["unperturbed"]) / self.unit)
            memory["unperturbed"] = context.advance(state)
        fresh = self.noise(context.noise(self.noise.latent_shape))
        fields = share * memory["grown"] + (1 - share**2) ** 0.5 * fresh
        return torch.addcmul(state, fields, self.size(context))

    def _bred(self, state: Tensor, unperturbed: Tensor, context: PerturberContext) -> Tensor:
        grown = self.noise(context.noise(self.noise.latent_shape, stream=1))
        for _ in range(self.CYCLES):
            advanced = context.advance(state + grown * self.unit)
            grown = unit_size((advanced - unperturbed) / self.unit)
        return grown


class Subspace(Tuned):
    knobs = ()
    start = Tuning(initial=3.0)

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
    """Scaled lagged forecasts: how those from earlier times miss the initial state."""

    reads_earlier_states = True

    @classmethod
    def member_steps(cls, members: int, steps: int) -> int:
        return members * steps + sum(LAGS)

    def directions(self, state: Tensor, context: PerturberContext) -> Tensor:
        return (context.lagged() - state) / self.unit


class Singular(Subspace):
    """The perturbations that the linearised forecaster grows most over four steps."""

    VECTORS, STEPS, ITERATIONS = 8, 4, 3

    @classmethod
    def member_steps(cls, members: int, steps: int) -> int:
        """Each iteration takes two runs for the tangent and one for the adjoint."""
        return members * steps + 3 * cls.VECTORS * cls.STEPS * cls.ITERATIONS

    def directions(self, state: Tensor, context: PerturberContext) -> Tensor:
        area = self.unit.new_tensor(self.model.config.grid.weights).sqrt()[:, None]

        def propagate(vectors: Tensor) -> Tensor:
            """In coordinates where the plain norm is the area-weighted one in units of error."""
            moved = state + vectors * self.unit / area
            for ahead in range(self.STEPS):
                moved = context.advance(moved, ahead)
            return moved * area / self.unit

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
