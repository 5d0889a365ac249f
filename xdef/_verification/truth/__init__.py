"""Reads observations, climatologies and other forecasts as one forecast was made."""
