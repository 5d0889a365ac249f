"""Runs ensembles: one loop, and the eager, lazy and streamed ways of driving it."""
