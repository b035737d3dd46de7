"""Files for others: CF NetCDF and Zarr, EARLINET and GEOMS."""

from .products import Exported, export

__all__ = ["Exported", "export"]
