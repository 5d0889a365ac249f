# Opens with intake.open_catalog wherever xdef is installed, which brings the driver "xdef".
# The XDEF_* variables point an entry at a mirror or a local folder.
metadata:
  version: 1

sources:
  era5-sample:
    description: >-
      One real ERA5 state, 2 January 1959: z, t, u, v and q at 500 and 850 hPa on a 64x32
      Gaussian grid. Contains modified Copernicus Climate Change Service information.
    driver: xdef
    args:
      urlpath: "{{ CATALOG_DIR }}/samples/era5-sample.nc"

  speedy-sample:
    description: >-
      Simulated, not observed: October 2002 from the SPEEDY model, twelve channels, 64x32,
      six-hourly.
    driver: xdef
    args:
      urlpath: "{{ CATALOG_DIR }}/samples/speedy-sample.nc"

  weatherbench2-era5:
    description: The paper's data. ERA5 from 1959 to 2023, 64x32, six-hourly (Copernicus C3S).
    driver: xdef
    args:
      urlpath: "{{ env('XDEF_WEATHERBENCH2') or 'gs://weatherbench2/datasets' }}/era5/1959-2023_01_10-6h-64x32_equiangular_conservative.zarr"

  weatherbench2-climatology:
    description: ERA5's 1990-2019 mean by hour and day of year, 64x32 (Copernicus C3S).
    driver: xdef
    args:
      urlpath: "{{ env('XDEF_WEATHERBENCH2') or 'gs://weatherbench2/datasets' }}/era5-hourly-climatology/1990-2019_6h_64x32_equiangular_conservative.zarr"

  weatherbench2-hres:
    description: ECMWF's IFS HRES forecasts from 2016 to 2022, 64x32.
    driver: xdef
    args:
      urlpath: "{{ env('XDEF_WEATHERBENCH2') or 'gs://weatherbench2/datasets' }}/hres/2016-2022-0012-64x32_equiangular_conservative.zarr"

  weatherbench2-ens:
    description: ECMWF's IFS ensemble forecasts from 2018 to 2022, 64x32. For research use.
    driver: xdef
    args:
      urlpath: "{{ env('XDEF_WEATHERBENCH2') or 'gs://weatherbench2/datasets' }}/ifs_ens/2018-2022-64x32_equiangular_conservative.zarr"

  arco-era5:
    description: ERA5, hourly at 0.25 degrees on 37 levels (Copernicus C3S).
    driver: xdef
    args:
      urlpath: "{{ env('XDEF_ARCO_ERA5') or 'gs://gcp-public-data-arco-era5' }}/ar/full_37-1h-0p25deg-chunk-1.zarr-v3"
      chunks: null  # a dask graph of a million hours would take minutes to build

  weatherbench1:
    description: A local copy of WeatherBench 1, hourly at 5.625 degrees, in $XDEF_WEATHERBENCH1.
    driver: xdef
    args:
      urlpath: "{{ env('XDEF_WEATHERBENCH1') or 'weatherbench' }}/5.625deg/*/*.nc"
