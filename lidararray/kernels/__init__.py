"""Numerics on plain arrays in SI units: no xarray, no files."""
