"""The version of xdef. The build reads it from this file."""

__version__ = "1.2.0"
