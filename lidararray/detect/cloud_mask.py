"""The cloud mask of single, uncalibrated profiles."""

from functools import partial

import numpy as np
import xarray as xr

from ..adapter.arguments import Parameter, checked_keys
from ..adapter.days import map_days, times_of
from ..adapter.signal import Signal, as_signal, lidar_altitude
from ..atmosphere import molecular
from ..errors import InputError
from ..kernels.air.molecular_signal import clean_air_signal
from ..kernels.compiled import Booleans, Floats, Integers
from ..kernels.spans import Spans, reduce_groups
from ..preprocess.signal import REPORTED
from ..preprocess.slots import profile_status, slot_groups
from ..station.detection import CloudKeys
from ..station.site import LEAST_CELLS, Grid, Site
from ..variables.flags import Cloud, Measurement, Quality, Status
from .cloud_kinds import dimmed, flags, with_neighbours
from .dense_cloud import dense_cloud
from .faint_cloud import faint_cloud
from .ratio_profiles import LEAST_RELATIVE_NOISE, RatioProfiles, background_noise, with_saturated_cells
from .weak_cloud import fringes, reported_cloud

KEYS, GRID, LATITUDE = CloudKeys(), Grid(), Parameter.of(Site, "latitude", "°")
SIGNAL = ("signal", "signal_uncertainty", "quality_flag", "saturation", "zenith_angle", "measurement")
AIR = ["molecular_backscatter", "molecular_extinction", "temperature"]
OUTPUTS: dict[str, tuple[str, ...]] = {"cloud_mask": ("altitude",), "screening": ()}

# A layer that starts above the tropopause is aerosol. This is its altitude (m) at the poles, with room for
# overshooting tops, and how much higher it lies at the equator. Tuned: by judgement.
POLAR_TROPOPAUSE_M, TROPICAL_RISE_M = 12_500, 6_500
# A profile is blinded if more than this share of its cells is saturated. Tuned: by judgement.
BLINDED_SHARE = 0.5
# Saturation below the first height (m) with nothing above it is fog; so is fog or rain below the second.
# Tuned: by judgement.
SATURATING_FOG_M, FOG_M = 300, 150
# The laser's return is sought up to this height (m), and must stand this many standard errors above zero.
# Tuned: by judgement.
RETURN_DEPTH_M, RETURN_SIGMAS = 6000, 4
# A profile shares a layer of its slot's mean if it lies within the first number of standard errors of that layer,
# and the layer is fainter than the second. Tuned: by judgement.
CONSISTENT_SIGMAS, TOO_FAINT_SIGMAS = 3, 8


def cloud_mask(
    signal: Signal,
    air: xr.Dataset,
    *,
    latitude: float | None = None,
    slot_minutes: int = GRID.slot_minutes,
    backscatter_per_m_sr: float = KEYS.backscatter_per_m_sr,
    cirrus_temperature_c: float = KEYS.cirrus_temperature_c,
    cirrus_base_m: float = KEYS.cirrus_base_m,
) -> xr.Dataset:
    """Find cloud, fog and rain in single profiles of an elastic signal, which needs no calibration.

    The rules read the signal over the molecular signal, and compare a profile with its neighbours of the same day. The
    manual's page on clouds gives them.

    Parameters
    ----------
    signal
        Range-corrected, on `altitude` and perhaps `time`, such as `preprocess.signal` gives. It may be lazy. Profiles
        without dates are judged each by itself. Its `instrument_cloud_base`, in m above the lidar, counts as evidence.
    air
        From `molecular`, at the signal's wavelength and altitudes. If it varies in time, each slot takes the nearest.
    latitude
        In degrees, for the height of the tropopause. By default the signal's attribute, or else the equator.
    slot_minutes
        Clouds that are too faint for one profile are sought in the means of slots of this length.
    backscatter_per_m_sr
        Any layer that backscatters more is cloud; a sheet under 200 m needs a fifth of it.
    cirrus_temperature_c
        A colder layer is cirrus however faint, unless it attenuates like smoke.
    cirrus_base_m
        A cloud that starts lower above the lidar is a low cloud, however cold.

    Returns
    -------
    `cloud_mask`, with the bits of `Cloud` for each cell, and `screening`, a `Status` for each profile: good if the
    profile is fit to average, or else why not.

    Examples
    --------
    >>> import lidararray
    >>> raw = lidararray.read("demo/raw").sel(time=slice("2024-09-14T13", "2024-09-14T13"))
    >>> profiles = lidararray.preprocess.signal(raw, "BT0", zero_bin=5)
    >>> mask = lidararray.detect.cloud_mask(profiles, lidararray.molecular(profiles.altitude, 354.7))
    >>> sorted({lidararray.Status(code).name for code in mask.screening.values})
    ['GOOD', 'LOW_CLOUD']
    """
    given, signal = signal, as_signal(signal, "The signal")
    dims = signal["signal"].dims
    if set(dims) - {"time"} != {"altitude"}:
        raise InputError(f"The cloud mask needs a signal on time and altitude, but this one is on {dims}.")
    if given["altitude"].values[0] != signal["altitude"].values[0]:
        raise InputError("The cloud mask needs altitudes that ascend in equal steps. Sort the signal by altitude.")
    keys = checked_keys(
        CloudKeys,
        backscatter_per_m_sr=backscatter_per_m_sr,
        cirrus_temperature_c=cirrus_temperature_c,
        cirrus_base_m=cirrus_base_m,
    )
    minutes = checked_keys(Grid, slot_minutes=slot_minutes).slot_minutes
    latitude = LATITUDE.check("latitude", signal.attrs.get("latitude", 0.0) if latitude is None else latitude)
    if not isinstance(air, xr.Dataset) or not set(AIR) <= set(air) or air.sizes["altitude"] != signal.sizes["altitude"]:
        raise InputError("The air is not on the signal's altitudes and times. Make it with lidararray.molecular.")

    profiles, air = _dated(signal[[name for name in (*SIGNAL, REPORTED) if name in signal]], air[AIR])
    times = times_of(profiles, "The signal")
    middles = slot_groups(times, minutes)[1]
    if "time" in air.dims and not np.array_equal(air["time"].values, middles):
        air = air.sel(time=middles, method="nearest").assign_coords(time=middles)
    function = partial(_day, keys, latitude, minutes)
    mask = map_days(function, [profiles, air], times, OUTPUTS, {"altitude": signal["altitude"].values})
    if profiles["time"].variable.equals(signal.variables.get("time")):
        return mask
    mask = mask.drop_vars("time") if "time" in dims else mask.isel(time=0, drop=True)
    return mask.assign_coords(signal["signal"].coords)


def _dated(signal: xr.Dataset, air: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Profiles without dates get days of their own, so that none is another's neighbour."""
    if "time" in signal.dims and signal["time"].dtype.kind == "M":
        return signal, air
    if "time" not in signal.dims:
        signal = signal.drop_vars("time", errors="ignore").expand_dims("time")
    days = np.arange(signal.sizes["time"]).astype("M8[D]").astype("M8[ns]")
    if air.sizes.get("time", len(days)) != len(days):
        raise InputError("The air is not on the signal's altitudes and times. Make it with lidararray.molecular.")
    return signal.assign_coords(time=days), air.assign_coords(time=days) if "time" in air.dims else air


def _day(keys: CloudKeys, latitude: float, minutes: int, signal: xr.Dataset, air: xr.Dataset) -> xr.Dataset:
    """Only profiles of the sky are judged."""
    count = signal.sizes["time"]
    measurement = signal["measurement"].values if "measurement" in signal else np.full(count, Measurement.SKY)
    mask, screening = np.zeros((count, signal.sizes["altitude"]), np.int8), profile_status(measurement)
    rows, slots = np.flatnonzero(measurement == Measurement.SKY), slot_groups(signal["time"].values, minutes)[0]
    if len(rows):
        signal = signal if len(rows) == count else signal.isel(time=rows)
        sky, saturated = _ratio_profiles(signal, air, slots[rows])
        highest = POLAR_TROPOPAUSE_M + TROPICAL_RISE_M * np.cos(np.radians(latitude)) ** 2 - sky.ground
        mask[rows], screening[rows] = _mask(sky, saturated, _reported_bases(signal), slots[rows], keys, highest)
    return xr.Dataset({"cloud_mask": (("time", "altitude"), mask), "screening": ("time", screening)})


def _rows(dataset: xr.Dataset, name: str) -> np.ndarray:
    return np.atleast_2d(dataset.variables[name].transpose(..., "altitude").values)


def _reported_bases(signal: xr.Dataset) -> Floats:
    """The instrument's own cloud bases on (profile, layer)."""
    count = signal.sizes["time"]
    if REPORTED not in signal:
        return np.empty((count, 0))
    bases = signal[REPORTED].broadcast_like(signal["time"]).transpose("time", ...)
    return np.asarray(bases.values, float).reshape(count, -1)


def _ratio_profiles(signal: xr.Dataset, air: xr.Dataset, slots: Integers) -> tuple[RatioProfiles, Booleans]:
    """The profiles as the rules read them, and their saturated cells."""
    altitude = signal["altitude"].values.astype(float)
    values = _rows(signal, "signal").astype(float, copy=False)
    step, ground = float(np.diff(altitude).mean()), lidar_altitude(signal)
    height = np.maximum(altitude - ground, step / 4)
    zenith = np.nan_to_num(np.median(signal["zenith_angle"].values)) if "zenith_angle" in signal else 0.0
    path = step / float(np.cos(np.radians(zenith)))

    wavelength = float(air.attrs.get("wavelength") or signal.attrs.get("wavelength", 532))
    if not np.isfinite(air["molecular_backscatter"].values).all():
        # Clouds need no sounding, so the standard atmosphere serves where there is none.
        air = air.fillna(molecular(air["altitude"], wavelength)[AIR])
    backscatter, extinction = _rows(air, "molecular_backscatter"), _rows(air, "molecular_extinction")
    air_row = slots if "time" in air.dims else np.zeros(len(values), int)
    attenuated = clean_air_signal(backscatter, extinction, extinction, path)

    quality = _rows(signal, "quality_flag") if "quality_flag" in signal else np.zeros((1, len(altitude)), np.int16)
    saturated = np.broadcast_to((quality & np.int16(Quality.SATURATED)) != 0, values.shape)
    incomplete = np.flatnonzero(quality[0] & np.int16(Quality.INCOMPLETE_OVERLAP))
    noise = np.maximum(background_noise(values / height**2) * height**2, LEAST_RELATIVE_NOISE * np.abs(values))
    if "signal_uncertainty" in signal:
        noise = np.fmax(noise, _rows(signal, "signal_uncertainty"))
    noise += np.finfo(np.float32).tiny
    noise[saturated | ~np.isfinite(values)] = np.inf
    ceiling = np.full(len(values), np.nan)
    if "saturation" in signal:
        ceiling[:] = signal["saturation"].values * (path / step) ** 2

    scale = (1 / attenuated)[air_row]
    sky = RatioProfiles(
        ratio=np.ascontiguousarray(with_saturated_cells(values, saturated, height, ceiling) * scale),
        noise=np.ascontiguousarray(noise * scale),
        molecular=np.ascontiguousarray(backscatter[air_row], float),
        temperature=np.broadcast_to(_rows(air, "temperature"), backscatter.shape),
        shape=attenuated / height**2,
        air_row=air_row,
        seconds=signal["time"].values.astype("datetime64[ms]").astype(float) / 1e3,
        ground=ground,
        height=height,
        step=step,
        path=path,
        overlap=int(incomplete[-1]) + 1 if len(incomplete) else 0,
        constant=1.0 if signal.attrs.get("calibrated") else np.inf,
        wavelength=wavelength,
    )
    return sky, saturated


def _mask(
    sky: RatioProfiles, saturated: Booleans, reported: Floats, slots: Integers, settings: CloudKeys, highest: float
) -> tuple[Integers, Integers]:
    count = int(slots.max(initial=0)) + 1
    dense = dense_cloud(sky, settings)
    cloud = dense | faint_cloud(sky, dense, settings, highest).cloud
    dense |= reported_cloud(sky, reported, cloud)
    dense |= fringes(sky, dense)
    cloud |= dense
    cloudy = cloud.any(axis=1)
    dark, blinded = ~cloudy & ~_has_return(sky), saturated.mean(axis=1) > BLINDED_SHARE
    # Fog below the lidar's view dims the profile, or saturates its lowest cells and leaves nothing above them.
    # It may also leave nothing at all. Only the instrument's report tells that from a dead channel.
    at_ground = saturated[:, : sky.cells(SATURATING_FOG_M)].any(axis=1) | (reported < SATURATING_FOG_M).any(axis=1)
    recorded = saturated.any(axis=1) | (np.abs(sky.ratio) > 0).any(axis=1)
    hidden = dimmed(sky, slots, count, ~cloudy & ~dark) | (dark & ~blinded & recorded & at_ground)

    low = cloud[:, : sky.cells(settings.cirrus_base_m)].any(axis=1)
    groups = np.where(low | hidden | dark, -1, slots)
    mean = sky.averaged(groups, count)
    faint = faint_cloud(mean, np.zeros(mean.ratio.shape, bool), settings, highest)
    cloud &= dense | ~faint.smoke[slots]
    _mark_in_profiles(sky, mean, Spans.of(faint.cloud), groups, cloud)

    mask = flags(sky, cloud, settings)
    # One profile may show nothing above a cirrus through which the slot's mean sees well.
    unseen = flags(mean, faint.cloud, settings)[:, -1] & np.int8(Cloud.BEAM_EXTINGUISHED) != 0
    only_cirrus = (groups >= 0) & ~(mask & np.int8(Cloud.CLOUD)).any(axis=1)
    mask[only_cirrus & (faint.cloud.any(axis=1) & ~unseen)[slots]] &= ~np.int8(Cloud.BEAM_EXTINGUISHED)
    mask[hidden, 0] |= np.int8(Cloud.CLOUD | Cloud.FOG_OR_RAIN)

    screening = np.select(
        [
            (mask[:, : sky.cells(FOG_M)] & np.int8(Cloud.FOG_OR_RAIN)).any(axis=1),
            (mask & np.int8(Cloud.CLOUD)).any(axis=1),
            dark & blinded,
            dark,
        ],
        [Status.FOG_OR_RAIN, Status.LOW_CLOUD, Status.SATURATED, Status.NO_SIGNAL],
        Status.GOOD,
    )
    return with_neighbours(mask), screening.astype(np.int8)


def _has_return(sky: RatioProfiles) -> Booleans:
    """Whether any light of the laser came back."""
    low = slice(sky.cells(RETURN_DEPTH_M, LEAST_CELLS))
    score = np.nan_to_num(sky.ratio[:, low] / sky.noise[:, low])
    found = np.zeros(len(score), bool)
    # Cells below full overlap may lie far below zero, and must not hide the return from above them.
    for part in (score, score[:, sky.overlap :]):
        found |= (np.cumsum(part, axis=1) > RETURN_SIGMAS * np.sqrt(np.arange(1, part.shape[1] + 1))).any(axis=1)
    return found


def _mark_in_profiles(sky: RatioProfiles, mean: RatioProfiles, found: Spans, groups: Integers, cloud: Booleans) -> None:
    """Mark the layers of a slot's mean in those of its profiles that could hold them but are too noisy to tell."""
    if not len(found):
        return
    inside, _ = mean.mean(found)
    excess = inside - mean.level[found.row, found.start]
    layer, row = np.nonzero(found.row[:, None] == groups)
    own = found[layer].moved(row)
    value, error = sky.mean(own)
    surplus = value - mean.level[found.row, found.start][layer]
    plausible = (surplus > excess[layer] - CONSISTENT_SIGMAS * error) & (excess[layer] < TOO_FAINT_SIGMAS * error)
    own[plausible | ((surplus > excess[layer] / 2) & (own.sum(own.take(cloud)) == 0))].paint(cloud)
    # Fringes that only the mean shows go to all profiles that hold the layer.
    holders = own[own.sum(own.take(cloud)) > 0]
    marked = reduce_groups(np.logical_or, cloud, groups, len(mean.ratio))
    holders.paint(cloud, ~holders.moved(groups[holders.row]).take(marked))
