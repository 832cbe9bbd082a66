"""One supervised map over items, on this machine or on Dask."""
