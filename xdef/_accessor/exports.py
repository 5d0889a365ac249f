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
        from xdef._io import exports

        return exports.export_cdo(self._ds, Path(folder).expanduser(), overwrite, progress)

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
        from xdef._io import grib_export

        grib_export.export(self._ds, Path(path).expanduser(), overwrite, progress)

    def to_climpred(self) -> xr.Dataset:
        """This forecast for climpred: ``init`` is a dimension, and ``lead`` is in hours."""
        from xdef._io.exports import to_climpred

        return to_climpred(self._ds)

    def to_weatherbench(self, member_dim: str = "realization") -> xr.Dataset:
        """This forecast in WeatherBench 2's names, units and orientation.

        It is over ``(time, realization, prediction_timedelta, [level,] longitude, latitude)``.
        WeatherBench's own evaluation looks by default for ``member_dim="number"``.
        """
        from xdef._io.exports import to_weatherbench

        return to_weatherbench(self._ds, member_dim)
