"""The metrics, and the sums that they are made from."""
