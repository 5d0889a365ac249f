"""The methods of ``ds.defens`` that write a forecast for the field's own tools."""

import os
from pathlib import Path

import xarray as xr


class ExportMethods:
    _ds: xr.Dataset

    def to_cdo(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        progress: bool | None = None,
    ) -> list[Path]:
        """Write a netCDF file for each initial time and member, which is how cdo takes ensembles.

        Each is over ``(time, [level,] latitude, longitude)``, where ``time`` is the valid time.

        Args:
            folder: Gets files such as ``2002-10-01T0000_member003.nc``, whose paths are returned.
            overwrite: Replace an earlier export in it. Other files are left alone.
            progress: Show a progress bar. By default, on a terminal or in a notebook.
        """
        from xdef._data.writing import cdo

        return cdo.export(self._ds, Path(folder).expanduser(), overwrite, progress)

    def to_grib(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        progress: bool | None = None,
    ) -> None:
        """Write GRIB 2 ensemble messages, in the units of WMO's tables and with no rounding.

        Args:
            path: The file.
            overwrite: Replace a GRIB file that xdef wrote. Nothing else is ever removed.
            progress: Show a progress bar. By default, on a terminal or in a notebook.
        """
        from xdef._data.writing import grib

        grib.export(self._ds, Path(path).expanduser(), overwrite, progress)
