"""Lines forecasts up with the truth, scores them, and hands them to other tools."""
