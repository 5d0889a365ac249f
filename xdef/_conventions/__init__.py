"""Recognises what a Dataset holds: its variables, units, coordinates, times and intervals."""
