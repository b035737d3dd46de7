"""Clouds and aerosol layers."""

from .cloud_layers import cloud_layers
from .clouds import cloud_mask
from .layers import aerosol_layers

__all__ = ["aerosol_layers", "cloud_layers", "cloud_mask"]
