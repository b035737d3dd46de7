"""Which reader a file belongs to, by its content."""

import xarray as xr

from .source import Source


def read_source(source: Source) -> list[xr.Dataset]:
    """Read any format but binary Licel."""
    raise source.error("is empty." if not source.size else "is in no raw lidar format that is known.")
