"""Trains and calibrates models."""
