"""Turns recognised fields into a model's arrays, and back."""
