"""Sharing a run's passes among the workers of a Dask cluster."""
