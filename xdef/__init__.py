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
    from xdef._data.reading.catalogs import catalog
    from xdef._data.reading.sources import open_dataset
    from xdef._ensemble.forecasters.forecaster import Forecaster
    from xdef._model import Model, load_model
    from xdef._models.perturbers.protocol import Perturber, PerturberContext
    from xdef._sweep import sweep
    from xdef._training.fit import fit
    from xdef._verification.forecasts.foreign import open_forecast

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
    "set_options",
    "sweep",
]

# Imported on first use, since torch alone takes seconds.
_HOMES = {
    "Forecaster": "_ensemble.forecasters.forecaster",
    "Model": "_model",
    "Perturber": "_models.perturbers.protocol",
    "PerturberContext": "_models.perturbers.protocol",
    "catalog": "_data.reading.catalogs",
    "fit": "_training.fit",
    "load_model": "_model",
    "open_dataset": "_data.reading.sources",
    "open_forecast": "_verification.forecasts.foreign",
    "sweep": "_sweep",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"xdef.{_HOMES[name]}"), name)
    if name in ("adapters", "metrics"):
        return importlib.import_module(f"xdef.{name}")
    raise AttributeError(f"module 'xdef' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
