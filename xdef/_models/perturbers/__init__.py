"""The built-in perturbers, by the names that ``perturber=`` takes."""

from xdef._models.parts import ModelParts
from xdef._models.perturbers.baselines import Bred, Gaussian, Lagged, Singular, Spectral
from xdef._models.perturbers.diffusion import Diffusion, Paper
from xdef._models.perturbers.protocol import Perturber
from xdef._models.perturbers.tuned import Tuned

TUNED: dict[str, type[Tuned]] = {
    "diffusion": Diffusion,
    "spectral": Spectral,
    "gaussian": Gaussian,
    "bred": Bred,
    "lagged": Lagged,
    "singular": Singular,
}
NAMES = (*TUNED, "paper", "none")


def reads_earlier_states(perturber: str | Perturber) -> bool:
    """Whether the perturber may call ``context.lagged``."""
    kind: object = TUNED.get(perturber) if isinstance(perturber, str) else perturber
    return getattr(kind, "reads_earlier_states", False)


def build(name: str, model: ModelParts, noise_follows_steps: bool = False) -> Perturber | None:
    """Build a perturber with the model's calibration, or with its defaults if there is none."""
    if name not in TUNED:
        return Paper(model) if name == "paper" else None
    tunings = model.config.calibration.tunings if model.config.calibration else {}
    return TUNED[name](model, tunings.get(name, TUNED[name].default(model)), noise_follows_steps)
