"""Runs ensembles: one loop, driven in memory, as a dask graph or into a store."""
