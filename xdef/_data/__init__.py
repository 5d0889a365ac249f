"""Finding, recognising, remapping and packing weather data. Knows xarray and no torch."""
