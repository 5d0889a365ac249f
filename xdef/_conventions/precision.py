"""How far the packing of a file may have moved a value, which matters at a threshold.

Packed as 16-bit integers, ERA5's zero precipitation comes back as a tiny amount of either sign, and
would count as "above 0".
"""

import math

import numpy as np
import xarray as xr


def packing_error(array: xr.DataArray | xr.Variable) -> float:
    """Return the most that packing moved a value of ``array``, in the array's own units.

    It is zero for floating-point data. It is also zero for a scale that is a power of ten, or that
    has one digit and no offset: a step such as 0.1 mm or 0.05 K is the data's own resolution.
    """
    encoding = array.encoding
    if "packing_error" in encoding:  # set by the GRIB reader, and where files are merged
        return float(encoding["packing_error"])
    scale = abs(float(encoding.get("scale_factor", 0)))
    if not scale or np.dtype(encoding.get("dtype", "float32")).kind not in "iu":
        return 0.0
    is_decimal = math.isclose(scale, 10.0 ** round(math.log10(scale)), rel_tol=1e-6)
    has_one_digit = math.isclose(scale, float(f"{scale:.0e}"), rel_tol=1e-6)
    return 0.0 if is_decimal or (has_one_digit and not encoding.get("add_offset")) else scale / 2
