"""Registers ``ds.defens``, the accessor through which a Dataset reaches xdef.

Its methods are grouped by topic in the modules of this package. Each method imports its
implementation when it is called, so that ``import xdef`` stays quick.
"""

import xarray as xr

from xdef._accessor.ensembles import EnsembleMethods
from xdef._accessor.exports import ExportMethods
from xdef._accessor.forecasts import ForecastMethods
from xdef._accessor.verification import VerificationMethods


@xr.register_dataset_accessor("defens")
class Accessor(EnsembleMethods, VerificationMethods, ForecastMethods, ExportMethods):
    """``ds.defens``: make ensembles from a Dataset of weather, and score and draw forecasts.

    Args:
        ds: The Dataset, which xarray passes when you write ``ds.defens``.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds
