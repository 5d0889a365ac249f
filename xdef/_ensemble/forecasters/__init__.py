"""Forecasters, as users hand them over and as the rollout loop calls them."""
