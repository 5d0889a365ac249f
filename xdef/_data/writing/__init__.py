"""Writes stores and files that a kill cannot leave looking whole."""
