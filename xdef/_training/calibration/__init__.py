"""Tunes the perturbers by trial forecasts, with no gradients."""
