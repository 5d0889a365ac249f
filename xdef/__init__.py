"""xdef turns any deterministic neural weather model into a calibrated ensemble.

Importing it gives every xarray Dataset the accessor ``.defens``. The names below, and those in
`xdef.metrics` and `xdef.adapters`, are the public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from xdef import _accessor  # noqa: F401  (registers .defens)
from xdef._core.errors import XdefError, XdefWarning
from xdef._core.options import set_options
from xdef._core.version import __version__

if TYPE_CHECKING:
    from xdef import adapters, metrics
    from xdef._io.catalogs import catalog
    from xdef._io.forecasts import open_forecast
    from xdef._io.sources import open_dataset
    from xdef._io.stations import open_stations
    from xdef._model import Model, load_model
    from xdef._models.perturbers.protocol import Perturber, PerturberContext
    from xdef._rollout.forecaster import Forecaster
    from xdef._sweep import sweep
    from xdef._training.fit import fit
    from xdef._verification.pooling import pool

__all__ = [
    "Forecaster",
    "Model",
    "Perturber",
    "PerturberContext",
    "XdefError",
    "XdefWarning",
    "__version__",
    "adapters",
    "catalog",
    "fit",
    "load_model",
    "metrics",
    "open_dataset",
    "open_forecast",
    "open_stations",
    "pool",
    "set_options",
    "sweep",
]

# The module of each name. It is imported on first use, since importing torch takes seconds.
_LAZY_MODULES = {
    "Forecaster": "_rollout.forecaster",
    "Model": "_model",
    "Perturber": "_models.perturbers.protocol",
    "PerturberContext": "_models.perturbers.protocol",
    "catalog": "_io.catalogs",
    "fit": "_training.fit",
    "load_model": "_model",
    "open_dataset": "_io.sources",
    "open_forecast": "_io.forecasts",
    "open_stations": "_io.stations",
    "pool": "_verification.pooling",
    "sweep": "_sweep",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return getattr(importlib.import_module(f"xdef.{_LAZY_MODULES[name]}"), name)
    if name in ("adapters", "metrics"):
        return importlib.import_module(f"xdef.{name}")
    raise AttributeError(f"module 'xdef' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
