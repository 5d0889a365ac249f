"""Reads and writes files: netCDF, zarr, GRIB, archives, catalogs, stores and exports."""
