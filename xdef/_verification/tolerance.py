"""Decides which values equal a threshold, so that rounding does not make them events.

Observations are often exactly equal to a threshold, as 5.0 mm or 0 degC are. After a conversion of
units or packing into integers they are slightly above or below it. A `Tolerance` allows for the
rounding that a variable is known to have been through. Other values are compared exactly.
"""

from collections.abc import Hashable, Mapping
from dataclasses import astuple, dataclass

import numpy as np
import xarray as xr

from xdef._conventions import intervals, units
from xdef._conventions.precision import packing_error
from xdef._verification.matching import ReferenceReader

# The relative error of converting a threshold in float64, after which 32 degF is not quite 0 degC.
_LEAST_ERROR = 1e-12
# The relative error of a float32 value whose units were converted, or that was unpacked.
_CONVERSION_ERROR = 2 * float(np.finfo("float32").eps)
# The relative error of a total, which may be a sum of many values or a difference of larger ones.
_TOTAL_ERROR = 4e-6


@dataclass(frozen=True)
class Tolerance:
    """How far rounding may have moved a value of one variable, in the forecast's units."""

    relative: float = _LEAST_ERROR
    zero_point: float = 0.0  # 273.15 for degC, whose values may have been rounded as kelvin
    packing: float = 0.0  # the largest error of packing the values into integers

    @classmethod
    def of(cls, array: xr.DataArray, is_converted: bool = False) -> "Tolerance":
        """Find the tolerance of a variable. ``is_converted`` applies to it or to its threshold."""
        is_rounded = is_converted or "scale_factor" in array.encoding
        relative = _CONVERSION_ERROR if is_rounded else _LEAST_ERROR
        if intervals.method_of(array.name, array.attrs) == "sum":
            relative = _TOTAL_ERROR
        stated = str(array.attrs.get("units", ""))
        zero_point = (
            units.conversion("", "K", stated)[1] if units.is_convertible("K", stated) else 0
        )
        return cls(relative, abs(zero_point), packing_error(array))

    def __or__(self, other: "Tolerance") -> "Tolerance":
        """Return a tolerance that allows for the rounding of both."""
        return Tolerance(*map(max, astuple(self), astuple(other)))

    def equal_range(self, threshold: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
        """Return the lowest and the highest value that count as equal to each threshold."""
        exact = threshold.astype(float)
        magnitude = abs(exact).where(np.isfinite(exact), 0) + self.zero_point
        # A threshold halfway between two packed values is equal to neither.
        margin = (self.relative * magnitude).clip(min=0.999 * self.packing)
        # Values in float64 may have been stored in float32, where 0.1 is 0.10000000149.
        single = exact.astype("float32")
        return (exact - margin).clip(max=single), (exact + margin).clip(min=single)


Tolerances = Mapping[Hashable, Tolerance]  # by the forecast's names for its variables


def reference_tolerances(reader: ReferenceReader) -> Tolerances:
    """Find the tolerances of the values that are read from the truth or from another forecast."""
    tolerances = {}
    for name, match in reader.matches.items():
        is_converted = bool((match.inputs.conversions.T != (1, 0)).any())
        stored = Tolerance.of(reader.reference.ds[match.inputs.fields[0].name], is_converted)
        tolerances[name] = Tolerance(stored.relative, packing=reader.packing_error(name))
    return tolerances
