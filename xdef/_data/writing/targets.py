"""Which format the name of an output asks for."""

from pathlib import Path
from typing import Literal

from xdef._core.errors import InputError
from xdef._data.writing.store import Store

REQUEST = "xdef_request"  # the attribute of a single file that says which request made it
Format = Literal["zarr", "netcdf", "grib"]
_FORMATS: dict[str, Format] = {
    **dict.fromkeys((".nc", ".nc4", ".netcdf", ".cdf"), "netcdf"),
    **dict.fromkeys((".grib2", ".grb2", ".grib", ".grb"), "grib"),
}
_NOT_WRITTEN = (".grib1", ".grb1", ".nc3", ".h5", ".hdf5", ".zip", ".gz", ".bz2", ".xz", ".csv")


def format_named(path: Path) -> Format:
    """By the suffix, in any letter case. Any other name is a folder's."""
    if Store(path).record() is not None:  # release 1.0 made a store under any name but .nc
        return "zarr"
    if (suffix := path.suffix.lower()) in _NOT_WRITTEN:
        raise InputError(f"xdef writes no {suffix} files. End the name in .zarr, .nc or .grib2.")
    return _FORMATS.get(suffix, "zarr")
