"""``ds.defens``. Each method imports its layer when it is called, to keep ``import xdef`` quick."""

import xarray as xr

from xdef._accessor.ensembles import EnsembleMethods
from xdef._accessor.exports import ExportMethods
from xdef._accessor.forecasts import ForecastMethods
from xdef._accessor.verification import VerificationMethods


@xr.register_dataset_accessor("defens")
class Accessor(EnsembleMethods, VerificationMethods, ForecastMethods, ExportMethods):
    """``ds.defens``: make ensembles from a Dataset of weather, and score and draw forecasts."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds
