"""Aerosol lidar archives as xarray datasets."""

__version__ = "0.1.0"
