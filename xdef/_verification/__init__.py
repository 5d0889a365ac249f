"""Verification: matches forecasts with the truth, and computes scores and probabilities.

`score` shows the whole path. `verification` prepares a forecast and its truth, `streaming` sums
the `statistics` of the metrics in `definitions` block by block, and `bootstrap` adds intervals.
"""
