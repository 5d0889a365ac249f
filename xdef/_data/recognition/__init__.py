"""Says what a Dataset holds: its axes, times, fields and units."""
