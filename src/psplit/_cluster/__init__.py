"""One problem whose rows are in Dask arrays, and stay there."""
