"""The optical depth of a retrieved profile, down to the ground, and the lidar constant that follows from it."""

from functools import partial

import xarray as xr

from ..adapter.arguments import check_number
from ..adapter.profiles import PROFILE, Fields, ProfileInputs
from ..adapter.signal import Signal, as_signal, lidar_altitude
from ..errors import InputError
from .column_profiles import CONSTANT, DEPTH, TERMS, VERDICT, ColumnIntegrals, ColumnRules
from .parameters import EXTRAPOLATION_TOLERANCE, LOWEST_ALTITUDE, MAX_EXTRAPOLATION, SCALE_HEIGHT

__all__ = ["optical_depth"]

PRODUCT = [
    *(name + suffix for name in ("extinction", "backscatter") for suffix in ("", "_uncertainty", "_resolution")),
    *("extinction_systematic_terms", "backscatter_systematic_terms"),
    *("quality_flag", "cloud_flag", "reference_bottom", "reference_top", "status", "extinction_estimator"),
]
SIGNAL = ("signal", "signal_uncertainty", "background_uncertainty", "zenith_angle")


def optical_depth(
    product: xr.Dataset,
    *,
    elastic: Signal | None = None,
    raman: Signal | None = None,
    air: xr.Dataset | None = None,
    station_altitude: float | None = None,
    scale_height: float | None = None,
    max_extrapolation: float = MAX_EXTRAPOLATION.default,
    extrapolation_tolerance: float = EXTRAPOLATION_TOLERANCE.default,
) -> xr.Dataset:
    """Aerosol optical depth from the ground up, τ = ∫ α dz, with its extrapolated part and the column's top.

    Below the lowest cell of complete overlap, z₀, extinction is constant, or rises towards the ground with the scale
    height H (LAS Eq. 9, applied to the particles):

        α(z) = α(z₀) exp((z₀ − z) / H)

    The column ends at the reference window, or above a lofted layer; it ends lower where only noise is left. Cloud
    cells add nothing. There is no value across a gap or a layer flagged as instrumental, where more than
    `max_extrapolation` metres are missing, or where the profile ends in the aerosol.

    Parameters
    ----------
    product
        The whole Dataset of a retrieval, with `extinction` in 1/m. It may be lazy.
    elastic, raman
        The signals that the product was made from. Their noise is then propagated with its correlations. Without them,
        the random uncertainty is the integral of the cells' (LAS Eq. 60), which is an upper bound.
    air
        The molecular scattering that the product was made with. It is needed with `elastic`.
    station_altitude
        Of the lidar, in metres above sea level. By default the attribute of that name, or else the bottom of the lowest
        cell.
    scale_height
        H, in metres. Without it, extinction is constant below z₀.
    max_extrapolation
        The greatest height of z₀ above the lidar, in metres.
    extrapolation_tolerance
        The relative uncertainty of the extrapolated part.

    Returns
    -------
    For each profile, `optical_depth` with its uncertainties, `optical_depth_extrapolated`, and `optical_depth_top` in
    metres above sea level. Where there is none, `optical_depth_verdict` says why. With `elastic` and `air`, also the
    `lidar_constant`, in the signal's unit times m sr.

    Examples
    --------
    An extinction of 1e-4 1/m up to 2 km, of which the lowest 500 m are not measured:

    >>> import numpy as np
    >>> import xarray as xr
    >>> from lidararray import retrieve
    >>> altitude = np.arange(550.0, 8000, 100)
    >>> product = xr.Dataset({"extinction": ("altitude", 1e-4 * (altitude < 2000))}, {"altitude": altitude})
    >>> column = retrieve.optical_depth(product, station_altitude=0)
    >>> round(column.optical_depth.item(), 3), round(column.optical_depth_extrapolated.item(), 3)
    (0.2, 0.05)
    """
    if not isinstance(product, xr.Dataset) or "extinction" not in product:
        raise InputError("optical_depth needs a retrieval's whole Dataset, with the variable extinction.")
    if elastic is not None and (air is None or "backscatter" not in product):
        raise InputError("With elastic, optical_depth also needs air, and backscatter in the product.")
    grid = as_signal(product["extinction"], "The product's extinction")
    altitude = grid.variables["altitude"].values.astype(float)
    if station_altitude is None:
        station_altitude = lidar_altitude(grid.assign_attrs(product.attrs | getattr(elastic, "attrs", {})))
    method = ColumnRules(
        altitude,
        check_number("station_altitude", station_altitude, LOWEST_ALTITUDE, altitude[-1], "m"),
        None if scale_height is None else SCALE_HEIGHT.check("scale_height", scale_height),
        MAX_EXTRAPOLATION.check("max_extrapolation", max_extrapolation),
        EXTRAPOLATION_TOLERANCE.check("extrapolation_tolerance", extrapolation_tolerance),
    )

    inputs = ProfileInputs(grid)
    sources = [str(source) for source in product["source"].values] if "extinction_systematic_terms" in product else []
    inputs.add_from("product", product, [name for name in PRODUCT if sources or not name.endswith("_terms")])
    if "smoothing" in sources:
        # Smoothing moves extinction between cells, but does not change its integral.
        kept = xr.Variable("source", [float(source != "smoothing") for source in sources])
        inputs.add("extinction_systematic_terms", inputs.variables["extinction_systematic_terms"] * kept)
    if raman is not None:
        inputs.add_from("raman", as_signal(raman, "raman"), SIGNAL, "raman_")
    if elastic is not None and air is not None:
        elastic = inputs.add_from("elastic", as_signal(elastic, "elastic"), SIGNAL)
        inputs.add_from("air", air, ("molecular_backscatter", "molecular_extinction"))
        own = list(elastic["source"].values) if "signal_systematic_terms" in elastic else []
        if sources and own:
            rows = [own.index(source) if source in own else 0 for source in sources]
            present = xr.Variable("source", [float(source in own) for source in sources])
            inputs.add(
                "signal_systematic_terms", elastic.variables["signal_systematic_terms"].isel(source=rows) * present
            )

    # A forward retrieval already has a systematic term for extrapolation. The column's term is added to that one.
    place = sources.index("extrapolation") if "extrapolation" in sources else len(sources)
    names = DEPTH if elastic is None else DEPTH + CONSTANT
    outputs = dict.fromkeys((*names, VERDICT), PROFILE) | {TERMS: ("source",)}
    result = inputs.apply(
        partial(_columns, method, place), outputs, sources=(*sources[:place], "extrapolation", *sources[place + 1 :])
    )
    return result.drop_vars("altitude")


def _columns(method: ColumnRules, place: int, fields: Fields) -> Fields:
    return ColumnIntegrals(method, fields).results(place)
