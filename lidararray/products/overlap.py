"""The groups of a fitted overlap: each slot's estimates, and `overlap_SIGNAL`, which is fitted to those of a span."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr

from ..archive.folder import digest
from ..calibrate.full_overlap import near_range, rise_alike, usual_half_range, without_correction
from ..calibrate.overlap import fitted, serving, slot_estimates, unfitted
from ..quality.faults import with_distortion_flagged
from ..quality.signals import elastic_faults, raman_faults
from ..station.products.raman import RamanKeys
from ..station.settings import Settings
from ..station.shared_overlap import SharedOverlap, shared_overlaps
from ..variables.flags import Status
from ..variables.overlap import OverlapSource
from .arguments import reference_arguments, with_cloud_flag
from .keys import Key
from .lookups import overlap_lookup
from .observation import Observation
from .step import Step, Steps

VERSION = 1
PRIOR = (Key("calibration", "overlap_lidar_ratio_sr"), Key("calibration", "overlap_lidar_ratio_tolerance_sr"))
# The keys of the Raman product that the estimates read.
PRODUCT_KEYS = (
    *("elastic", "raman", "angstrom", "reference_m"),
    *("reference_search", "reference_search_m", "reference_width_m", "reference_max_error"),
)


def estimates(observation: Observation, shared: SharedOverlap) -> xr.Dataset:
    """What each slot's signals show of their overlap, as they were recorded."""
    settings, keys = observation.settings, _raman_keys(observation.settings, shared)
    if keys:
        observation = observation.together(keys.elastic, keys.raman)
    elastic, site = with_cloud_flag(observation, shared.elastic), settings.station
    faults = elastic_faults(elastic, observation.air(shared.elastic))
    result = near_range(elastic, faults)
    if keys:
        raman, air = with_cloud_flag(observation, keys.raman), observation.air(keys.elastic, keys.raman)
        raman = with_distortion_flagged(raman, raman_faults(elastic, raman, air, faults))
        elastic = with_distortion_flagged(elastic, faults).assign_attrs(
            latitude=site.latitude, longitude=site.longitude
        )
        reference = reference_arguments(observation, keys)["reference"]
        result.update(slot_estimates(elastic, raman, air, settings.calibration, reference, keys.angstrom))
    status = np.where(np.isfinite(result["first_peak_range"].values), Status.GOOD, Status.NO_SIGNAL).astype(np.int8)
    alignment = np.full(len(status), _alignment(settings, shared), np.int32)
    return result.assign(status=("time", status), alignment=("time", alignment), zenith_angle=elastic["zenith_angle"])


def overlap(observation: Observation, shared: SharedOverlap, others: tuple[str, ...]) -> xr.Dataset:
    """From the Raman nights; else from one of the `others` of the same telescope; else only a range of full overlap."""
    settings, times, site = observation.settings, observation.time, observation.settings.station
    span = observation.other_days(overlap_lookup(settings, shared))
    if span is not None:
        span = serving(span, _alignment(settings, shared), float(observation.profiles.zenith_angle), times[0])
    if span is None or not span.sizes["time"]:
        return unfitted(times, observation.altitude).assign(status=("time", np.full(len(times), Status.NO_SIGNAL)))
    span = span.assign_coords(altitude=observation.altitude)
    span = span.assign_attrs(latitude=site.latitude, longitude=site.longitude, station_altitude=site.altitude_m)
    result, half = fitted(span, times, settings.calibration), usual_half_range(span)
    for other in map(observation.group, others):
        if result["overlap_source"].any() or (other["overlap_source"] != OverlapSource.RAMAN_NIGHTS).any():
            continue
        if rise_alike(half, other["half_overlap_range"].values[0], settings.grid.step_m):
            result = other[list(result)].assign(
                overlap_source=xr.full_like(other["status"], OverlapSource.OTHER_WAVELENGTH)
            )
    if not result["overlap_source"].any():
        result = without_correction(span, times, settings.signals[shared.elastic])
    return result.assign(half_overlap_range=("time", np.full(len(times), half)))


def steps(settings: Settings) -> Steps:
    made, with_raman = {}, tuple[str, ...]()
    step = partial(Step, version=VERSION, as_recorded=True)
    for shared in shared_overlaps(settings):
        keys = _raman_keys(settings, shared)
        read = (PRIOR[0], tuple(Key("products", shared.product or "", key) for key in PRODUCT_KEYS)) if keys else None
        signals = (keys.elastic, keys.raman) if keys else (shared.elastic,)
        made[shared.estimates_group] = step(partial(estimates, shared=shared), keys=read, signals=signals)
        made[shared.group] = step(
            partial(overlap, shared=shared, others=with_raman),
            keys=(PRIOR, Key("signals", shared.elastic), _alignment(settings, shared)),
            groups=with_raman,
            lookups=(overlap_lookup(settings, shared),),
        )
        for name in shared.asking[1:]:
            made[f"overlap_{name}"] = step(partial(_same_as, group=shared.group), groups=(shared.group,))
        if keys:
            with_raman += (shared.group,)
    return made


def overlap_groups(settings: Settings, signals: Iterable[str]) -> tuple[str, ...]:
    """Those that correct any of these signals."""
    return tuple(shared.group for shared in shared_overlaps(settings) if set(signals) & set(shared.signals))


def _same_as(observation: Observation, group: str) -> xr.Dataset:
    return observation.group(group)


def _raman_keys(settings: Settings, shared: SharedOverlap) -> RamanKeys | None:
    keys = settings.products.get(shared.product or "")
    return keys if isinstance(keys, RamanKeys) else None


def _alignment(settings: Settings, shared: SharedOverlap) -> int:
    """Changes with the instrument's label, with the channels, and with their zero bins, which move the signals."""
    channels = [channel for name in shared.signals for channel in settings.signals[name].channels]
    return int(digest(settings.station.instrument, [(one, settings.channel(one).zero_bin) for one in channels])[:7], 16)
