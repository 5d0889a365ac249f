"""Holds only `catalog.Source`, which saved intake catalogs name by this path."""
