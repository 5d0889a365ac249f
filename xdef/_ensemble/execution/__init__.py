"""The ways of running a job: at once, as a dask graph, or into a store."""
