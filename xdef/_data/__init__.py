"""Holds only the intake driver `catalog.Source`, since saved catalogs name it by this path."""
