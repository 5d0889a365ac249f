"""Trains and calibrates models. `fit.py` is the entry point, and lists the modules in order."""
