"""Turns recognised Datasets into arrays and back, and moves fields between grids."""
