"""The methods of ``ds.defens`` that write a forecast for the field's own tools."""

import os
from pathlib import Path
from typing import Literal

import xarray as xr

from xdef._core.files import local_path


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
        A forecast at stations has ``station`` in place of the grid.

        Args:
            folder: The local folder for the files. It is made if it does not exist.
            overwrite: Replace an earlier export in the folder. Other files are left alone.
            progress: Show a progress bar. By default it shows on a terminal or in a notebook.

        Returns:
            The paths of the files, with names such as ``2002-10-01T0000_member003.nc``, or
            ``2002-10-01T0000_deterministic.nc`` for a forecast without members.
        """
        from xdef._io import exports

        return exports.export_cdo(self._ds, local_path(folder, "folder"), overwrite, progress)

    def to_grib(
        self,
        path: str | os.PathLike[str],
        *,
        packing: Literal["simple", "ieee"] = "simple",
        overwrite: bool = False,
        progress: bool | None = None,
    ) -> None:
        """Write this forecast as GRIB 2, with the codes and units of WMO's tables.

        Sums, means, maxima and minima are written with their intervals. A variable that those
        tables cannot describe is refused by name, as is a forecast at stations.

        Args:
            path: The local file to write.
            packing: ``"simple"``, which every reader knows, rounds each field to 24 bits of its
                range. ``"ieee"`` keeps every bit of a float32, but Panoply cannot read it.
            overwrite: Replace a GRIB file that xdef wrote. No other file is ever replaced.
            progress: Show a progress bar. By default it shows on a terminal or in a notebook.

        Returns:
            Nothing. The file appears at ``path`` once it is complete.
        """
        from xdef._io import grib_export

        grib_export.export(self._ds, local_path(path, "path"), packing, overwrite, progress)

    def to_climpred(self) -> xr.Dataset:
        """Convert this forecast to the layout that climpred's ``HindcastEnsemble`` takes.

        Returns:
            A Dataset with the dimensions ``init`` and ``lead``. The leads are whole hours, or
            minutes where hours do not suffice, with that unit in their attribute ``units``.
        """
        from xdef._io.exports import to_climpred

        return to_climpred(self._ds)

    def to_weatherbench(self, member_dim: str = "realization") -> xr.Dataset:
        """Convert this forecast to WeatherBench 2's names, units and orientation.

        Args:
            member_dim: The name of the member dimension. WeatherBench's own evaluation looks for
                ``"number"`` by default.

        Returns:
            A Dataset over ``(time, realization, prediction_timedelta, [level,] longitude,
            latitude)``, where ``time`` is the initial time.

        Examples:
            >>> state = xdef.open_dataset("speedy-sample").isel(time=0)
            >>> fc = state.defens.rollout(steps=1, members=2, model="starter")
            >>> fc.defens.to_weatherbench("number")["geopotential"].dims
            ('time', 'number', 'prediction_timedelta', 'level', 'longitude', 'latitude')
        """
        from xdef._io.exports import to_weatherbench

        return to_weatherbench(self._ds, member_dim)
