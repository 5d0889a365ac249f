"""Plain types that the data and model layers share. They know neither xarray nor torch."""
