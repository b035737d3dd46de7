"""The Zarr stores, the record of what is done, and the catalog."""
