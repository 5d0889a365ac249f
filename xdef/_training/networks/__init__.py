"""Trains the forecaster and the denoiser by gradient descent."""
