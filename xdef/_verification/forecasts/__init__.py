"""Forecasts in one layout, the places that they are for, and how they were made."""
