"""Errors, files and plain types that every layer shares. They use neither xarray nor torch."""
