"""One Klett retrieval of each slot, and the lidar ratio that it assumes."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from .. import calibrate, retrieve
from ..adapter.signal import SAME_LINE
from ..calibrate.lidar_ratio import KLETT_KEYS, as_assumption, first_available, night_ratio, no_ratio, stated_ratio
from ..errors import StationError
from ..readers.tables import read_lidar_ratio
from ..retrieve.borrowed_reference import borrowed_reference, flag_borrowed
from ..retrieve.error_limits import flag_outside
from ..station.products.klett import PHOTOMETER, KlettKeys
from .arguments import error_limits, reference_arguments, tolerances, uncertainty, with_cloud_flag
from .lookups import night_lookup
from .observation import Observation
from .photometer import photometer_depth
from .screening import with_verdicts


def retrieve_klett(
    observation: Observation,
    keys: KlettKeys,
    lidar_ratio: tuple[Any, Any],
    signal: xr.Dataset | None = None,
    **reference: Any,
) -> xr.Dataset:
    """One retrieval of each slot. `lidar_ratio` comes with its tolerance; other arguments replace the keys'."""
    product = retrieve.klett(
        with_cloud_flag(observation, keys.elastic) if signal is None else signal,
        observation.air(keys.elastic),
        lidar_ratio[0],
        method=keys.method,
        window=error_limits(keys) if keys.window_m is None else keys.window_m,
        uncertainty=uncertainty(keys, draw_lidar_ratio=keys.monte_carlo_lidar_ratio),
        tolerances=tolerances(keys, lidar_ratio=lidar_ratio[1]),
        **reference or reference_arguments(observation, keys),
    )
    return flag_outside(product, "quality_flag", keys.min_height_m, keys.max_height_m)


def lent_window(observation: Observation, keys: KlettKeys, lender: str) -> xr.Dataset:
    """The reference windows that the signal `lender` finds, with the product's keys of the search."""
    search = reference_arguments(observation, keys)["reference"]
    return retrieve.find_reference(with_cloud_flag(observation, lender), observation.air(lender), search)


def retrieve_borrowed(
    observation: Observation, keys: KlettKeys, lidar_ratio: tuple[Any, Any], lender: str, found: xr.Dataset
) -> xr.Dataset:
    """One retrieval of each slot, in the clean air that `lent_window` has `found`."""
    own = with_cloud_flag(observation, keys.elastic), observation.air(keys.elastic)
    other = observation.signal(lender), observation.air(lender)
    borrowed = borrowed_reference(*own, *other, found, keys.reference_max_error)
    if keys.reference_tolerance_per_m_sr is None:
        keys = keys.model_copy(update={"reference_tolerance_per_m_sr": borrowed.tolerance})
    reference = reference_arguments(observation, keys) | {"reference": borrowed.window}
    return flag_borrowed(retrieve_klett(observation, keys, lidar_ratio, borrowed.signal, **reference), borrowed.status)


def assumed_lidar_ratio(observation: Observation, keys: KlettKeys, ratios: xr.Dataset | None) -> tuple[Any, Any]:
    """The lidar ratio and its tolerance: those of `slot_lidar_ratios`, or without them the stated ones."""
    stated: float | xr.DataArray = keys.lidar_ratio_sr
    if name := keys.lidar_ratio_file:
        ground, altitude = observation.settings.station.altitude_m, observation.altitude
        path = observation.files.local(name)
        table = read_lidar_ratio(path, column=keys.lidar_ratio_column, station_altitude=ground, name=name)
        stated = xr.DataArray(np.interp(altitude, *table), {"altitude": altitude}, "altitude")
    return (stated, keys.lidar_ratio_tolerance_sr) if ratios is None else as_assumption(ratios, stated)


def slot_lidar_ratios(observation: Observation, keys: KlettKeys) -> xr.Dataset:
    """Each slot's lidar ratio from the first of `lidar_ratio_from` that has one, with its source."""
    sources = [
        _from_photometer(observation, keys) if source == PHOTOMETER else _from_night(observation, keys, source)
        for source in keys.lidar_ratio_from
    ]
    if sources and keys.lidar_ratio_required:
        return first_available(sources, no_ratio(observation.time))
    stated = np.nan if keys.lidar_ratio_file else keys.lidar_ratio_sr
    return first_available(sources, stated_ratio(stated, keys.lidar_ratio_tolerance_sr, observation.time))


def _from_photometer(observation: Observation, keys: KlettKeys) -> xr.Dataset:
    depth = photometer_depth(observation, keys.elastic)
    if depth["optical_depth"].isnull().all():
        return no_ratio(observation.time)
    quick = keys.model_copy(update={"uncertainty": "propagation"})
    trial = retrieve_klett(observation, quick, assumed_lidar_ratio(observation, keys, None))
    return calibrate.lidar_ratio(
        with_verdicts(observation, trial, keys.elastic),
        depth,
        signal=observation.signal(keys.elastic),
        air=observation.air(keys.elastic),
        optical_depth_tolerance=observation.settings.photometer.optical_depth_tolerance,
        **keys.model_dump(include=KLETT_KEYS),
    )


def _from_night(observation: Observation, keys: KlettKeys, raman: str) -> xr.Dataset:
    own = other = observation.wavelength(keys.elastic)
    # This day's set-up may lack the Raman product's channels, and the station file their wavelength.
    with suppress(StationError):
        other = observation.wavelength(observation.settings.products[raman].elastic_signal or keys.elastic)
    if abs(other - own) > SAME_LINE:
        raise StationError(
            f'station.toml: lidar_ratio_from names "{raman}", which is at {other:.0f} nm, but the '
            f"signal {keys.elastic} is at {own:.0f} nm. Name one of that wavelength."
        )
    return night_ratio(observation.lookup(night_lookup(keys, raman)), observation.time, keys)
