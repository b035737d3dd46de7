"""The column and the lidar constant of a station's product."""

from typing import TYPE_CHECKING

import xarray as xr

from ...retrieve.column import optical_depth
from ...station.elda import Elastic, Raman
from ...station.las import Layered

if TYPE_CHECKING:
    from ..scene import Scene


def column(
    scene: "Scene", keys: Elastic | Raman | Layered, product: xr.Dataset, signal: xr.Dataset | None = None
) -> xr.Dataset:
    """The optical depth and the lidar constant, on time alone. `signal` is the elastic one, if not the screened."""
    if "cloud_flag" not in product:
        product = product.assign(cloud_flag=scene.clouds().cloud_flag.variable)
    raman = keys.raman if isinstance(keys, Raman) else None
    result = optical_depth(
        product,
        elastic=scene.signal(keys.elastic) if signal is None else signal,
        raman=scene.signal(raman) if raman else None,
        air=scene.air(keys.elastic, raman),
        station_altitude=scene.settings.station.altitude_m,
        **keys.column_options(),
    )
    # The extrapolation's term would need a `source` of its own; it is its tolerance times the stored part.
    return result.isel(source=slice(-1)) if result.sizes["source"] > 1 else result.drop_dims("source")
