"""The overlap function from many nights of an elastic and a Raman signal."""

from functools import partial

import numpy as np
import xarray as xr

from ..adapter.arguments import Number, checked_keys
from ..adapter.days import Times, map_days, times_of
from ..adapter.signal import Signal, as_signal, lidar_altitude
from ..atmosphere.standard import STANDARD_TOLERANCES
from ..errors import InputError
from ..kernels.air.sun import is_day
from ..kernels.compiled import Booleans, Floats
from ..kernels.overlap.fit import FittedOverlap, fit_overlap
from ..kernels.overlap.layers import Layers
from ..kernels.overlap.night import Prior, SlotEstimates, remembered_night
from ..kernels.quality.signal_shape import DRIFT, DRIFT_A_KELVIN
from ..preprocess.overlap import TRUSTED
from ..preprocess.stretches import SAME_TILT
from ..quality.limits import EXTINCTION_BOUND
from ..retrieve.arguments import Reference
from ..retrieve.overlap import ESTIMATES, overlap_estimates
from ..retrieve.parameters import ANGSTROM
from ..station.calibration import CalibrationKeys
from ..variables.overlap import OverlapSource
from ..variables.signals import SignalSource
from .series import DAY_S, check_dimensions, seconds

KEYS = CalibrationKeys()
ON_CELLS = ("overlap", "overlap_uncertainty", "overlap_systematic_uncertainty", "overlap_prior_share")
ON_SLOTS = ("lowest_usable_range", "overlap_source", "overlap_nights", "overlap_realigned")
OUTPUTS = dict.fromkeys(ON_CELLS, ("altitude",)) | dict.fromkeys(ON_SLOTS, ())
# A correction is not trusted where ln O is more uncertain than this. Derived: EARLINET's bound for backscatter.
MOST_UNCERTAINTY = 0.2
# Nor where its slope (1/m) is. Derived: EARLINET's absolute bound for extinction, out and back.
MOST_SLOPE_UNCERTAINTY = 2 * EXTINCTION_BOUND
# A function this near 1 corrects nothing, so its uncertainty is that of any lidar's signal. Tuned: by judgement.
CORRECTED = 0.9
# The days that one task fits. Tuned: by judgement.
DAYS_A_TASK = 30


def overlap(
    elastic: Signal,
    raman: Signal,
    air: xr.Dataset,
    reference: Reference = None,
    *,
    angstrom: Number = ANGSTROM.default,
    days: float = KEYS.overlap_days,
    lidar_ratio: float = KEYS.overlap_lidar_ratio_sr,
    lidar_ratio_tolerance: float = KEYS.overlap_lidar_ratio_tolerance_sr,
) -> xr.Dataset:
    """Fit the overlap O in range and time to the nights of an elastic and a Raman signal.

    With q the Raman signal over the molecular one, and the Raman backscatter β, in which the overlap cancels,

        ln q(t, r) = ln O(r) + (1 + (λ₀ / λ_R)^angstrom) ∫ S β(t, r') dr',   from r up to the clean air.

    The overlap stays while β changes, so the slots give both O and the lidar ratio S. The fit follows a slow drift and
    finds realignments. Where the load changes too little, it leans on a wide prior for S, and says so.

    Parameters
    ----------
    elastic, raman
        The means of slots on `time` and `altitude`, at one zenith angle and without an overlap correction. They may be
        lazy. If `elastic` has the attributes `latitude` and `longitude`, days serve only where no night does.
    air
        From `lidararray.molecular` with `raman_wavelength`.
    reference
        A window (bottom, top) of clean air, in metres above sea level. By default it is found in each slot.
    angstrom
        The Ångström exponent of particle extinction between the two wavelengths.
    days
        A UTC day's overlap is fitted to the slots within this many days of it.
    lidar_ratio, lidar_ratio_tolerance
        The prior of the mean lidar ratio over those days, in sr.

    Returns
    -------
    On the signals' times and altitudes: `overlap` and `overlap_uncertainty`; `overlap_systematic_uncertainty`, the
    change that enters the products' budgets; and `overlap_prior_share`, the share of a retrieved lidar ratio that is
    assumed. For each slot: `lowest_usable_range` in m, `overlap_nights`, `overlap_realigned` and `overlap_source`,
    which is 0 where no night is near enough. `preprocess.signal` takes the result as its `overlap`.

    Examples
    --------
    An overlap that is 0.8 at 1500 m, under a load that doubles, with a lidar ratio of 70 sr that the fit is not told:

    >>> import numpy as np, xarray as xr
    >>> import lidararray
    >>> air = lidararray.molecular(np.arange(30.0, 9000, 60), 355, raman_wavelength=387)
    >>> time = np.arange("2024-06-15T00", "2024-06-15T06", dtype="datetime64[h]").astype("datetime64[ns]")
    >>> extinction = xr.DataArray(np.linspace(1e-4, 2e-4, 6), {"time": time}) * (air.altitude < 2400)
    >>> up = 60 * ((air.molecular_extinction + extinction).cumsum("altitude") - extinction / 2)
    >>> down = 60 * ((air.molecular_extinction_raman + extinction * 355 / 387).cumsum("altitude") - extinction / 2)
    >>> true = 1 - np.exp(-air.altitude / 930)
    >>> nitrogen = air.number_density * np.exp(-up - down) * true
    >>> elastic = (air.molecular_backscatter + extinction / 70) * np.exp(-2 * up) * true
    >>> found = lidararray.calibrate.overlap(elastic, nitrogen, air, (7000, 9000))
    >>> round(found.overlap.isel(time=0).interp(altitude=1500).item(), 1)
    0.8
    """
    keys = checked_keys(
        CalibrationKeys,
        overlap_days=days,
        overlap_lidar_ratio_sr=lidar_ratio,
        overlap_lidar_ratio_tolerance_sr=lidar_ratio_tolerance,
    )
    signal = as_signal(elastic, "The elastic signal")
    check_dimensions(signal["signal"], "The elastic signal", "time", "altitude")
    times = times_of(signal, "The elastic signal")
    estimates = slot_estimates(signal, raman, air, keys, reference, angstrom)
    dates, parts = times.astype("M8[D]").astype(np.int64), []
    for block in np.unique(dates // DAYS_A_TASK):
        own = dates // DAYS_A_TASK == block
        near = (dates >= dates[own][0] - np.ceil(days)) & (dates <= dates[own][-1] + np.ceil(days))
        function, axes = partial(_day_by_day, times[own], keys), {"altitude": estimates["altitude"].values}
        parts.append(map_days(function, [estimates.isel(time=near)], times[own], OUTPUTS, axes, all_at_once=True))
    return xr.concat(parts, "time").assign_attrs(station_altitude=lidar_altitude(signal))


def slot_estimates(
    elastic: xr.Dataset,
    raman: Signal,
    air: xr.Dataset,
    keys: CalibrationKeys,
    reference: Reference,
    angstrom: Number,
) -> xr.Dataset:
    """What `fitted` needs of each slot."""
    estimates = overlap_estimates(elastic, raman, air, keys.overlap_lidar_ratio_sr, reference, angstrom)
    place = {key: elastic.attrs[key] for key in ("latitude", "longitude") if key in elastic.attrs}
    estimates.attrs |= place
    if "signal_source" in getattr(raman, "data_vars", ()):
        # The sky's light distorts an analog baseline, and that would pass for overlap.
        analog = raman["signal_source"].sel(time=estimates["time"]).variable == SignalSource.ANALOG
        estimates = estimates.where(~(analog & xr.Variable("time", _by_day(estimates))))
    each = xr.Variable("time", np.zeros(estimates.sizes["time"]))
    if "temperature_tolerance" in air:
        tolerance = air["temperature_tolerance"].broadcast_like(estimates["time"]).sel(time=estimates["time"]).variable
    else:
        tolerance = each + STANDARD_TOLERANCES[1]
    angle = each + elastic.variables.get("zenith_angle", elastic.attrs.get("zenith_angle", 0.0))
    return estimates.assign(temperature_tolerance=tolerance, zenith_angle=angle)


def used(estimates: xr.Dataset) -> xr.Dataset:
    """The slots that have an estimate: those of the night, if there are any."""
    known = np.isfinite(estimates["reference_ratio_uncertainty"].values)
    by_night = known & ~_by_day(estimates)
    return estimates.isel(time=by_night if by_night.any() else known)


def _by_day(estimates: xr.Dataset) -> Booleans:
    if not {"latitude", "longitude"} <= estimates.attrs.keys():
        return np.zeros(estimates.sizes["time"], bool)
    return is_day(estimates["time"].values, estimates.attrs["latitude"], estimates.attrs["longitude"])


def _day_by_day(times: Times, keys: CalibrationKeys, estimates: xr.Dataset) -> xr.Dataset:
    angles = estimates["zenith_angle"].values[np.isfinite(estimates["reference_ratio_uncertainty"].values)]
    if angles.size and np.ptp(np.cos(np.radians(angles))) > SAME_TILT:
        raise InputError("The slots have different zenith angles. Fit the overlap to those of one angle.")
    dates, own, parts = estimates["time"].values.astype("M8[D]"), times.astype("M8[D]"), []
    for date in np.unique(own):
        near = np.abs((dates - date).astype(np.int64)) <= np.ceil(keys.overlap_days)
        parts.append(fitted(estimates.isel(time=near), times[own == date], keys))
    return xr.concat(parts, "time")


def serving(estimates: xr.Dataset, alignment: int, zenith_angle: float, time: np.datetime64) -> xr.Dataset:
    """The estimates at this angle that no declared change parts from this time."""
    times, changed = estimates["time"].values, estimates["alignment"].values != alignment
    cosines = np.cos(np.radians([zenith_angle, *estimates["zenith_angle"].values]))
    unbroken = np.cumsum(changed) == (changed & (times < time)).sum()
    return estimates.isel(time=unbroken & ~changed & (np.abs(cosines[1:] - cosines[0]) <= SAME_TILT))


def fitted(estimates: xr.Dataset, times: Times, keys: CalibrationKeys) -> xr.Dataset:
    """The overlap at these times, from all the estimates, which are in memory and at one zenith angle."""
    altitude = estimates["altitude"].values
    found = _fit(estimates, times, keys)
    if found is None:
        return unfitted(times, altitude)
    fit, ranges, nights = found
    slope = -np.gradient(fit.tolerance, ranges, axis=1)
    doubtful = (fit.uncertainty > MOST_UNCERTAINTY) | (slope > MOST_SLOPE_UNCERTAINTY)
    poor = ~(fit.overlap >= TRUSTED) | (doubtful & (fit.overlap < CORRECTED))
    lowest = np.where(poor, ranges, -ranges[0]).max(axis=1) + ranges[0]
    profiles = [fit.overlap, fit.overlap * fit.uncertainty, fit.overlap * fit.tolerance, fit.prior_share]
    slots = (lowest, np.int8(OverlapSource.RAMAN_NIGHTS), np.int16(nights), fit.realigned.astype(np.int8))
    return _labelled(times, altitude, profiles, slots)


def unfitted(times: Times, altitude: Floats) -> xr.Dataset:
    nothing = list(np.full((len(ON_CELLS), len(times), len(altitude)), np.nan))
    return _labelled(times, altitude, nothing, (np.nan, np.int8(0), np.int16(0), np.int8(0)))


def _fit(estimates: xr.Dataset, times: Times, keys: CalibrationKeys) -> tuple[FittedOverlap, Floats, int] | None:
    """With the cells' ranges and the number of nights."""
    if "overlap_estimate" not in estimates:
        return None
    estimates = used(estimates)
    if not estimates.sizes["time"]:
        return None
    altitude, cosine = estimates["altitude"].values, np.cos(np.radians(estimates["zenith_angle"].values[0]))
    step = altitude[1] - altitude[0]
    if abs(altitude[0] - step / 2 - lidar_altitude(estimates)) > step / 2:
        raise InputError("The overlap needs signals whose lowest cell starts at the lidar.")
    layers = Layers(len(altitude), float(step / cosine))
    own = (estimates.variables[name].transpose("time", ...).values.astype(float) for name in ESTIMATES)
    slots = SlotEstimates._make([*own, cosine * (DRIFT + DRIFT_A_KELVIN * estimates["temperature_tolerance"].values)])
    days = seconds(estimates["time"].values) / DAY_S
    # A night lasts from one local noon to the next.
    numbers = np.floor(days + estimates.attrs.get("longitude", 0) / 360 + 0.5)
    members = [numbers == number for number in np.unique(numbers)]
    prior = Prior(keys.overlap_lidar_ratio_sr, keys.overlap_lidar_ratio_tolerance_sr)
    nights = [
        (night, days[one][[0, -1]]) for one in members if (night := remembered_night(slots.of(one), layers, prior))
    ]
    if not nights:
        return None
    spans = np.array([span for _, span in nights])
    fit = fit_overlap([night for night, _ in nights], spans, seconds(times) / DAY_S, layers, prior.tolerance)
    return fit, (np.arange(len(altitude)) + 0.5) * layers.length, len(nights)


def _labelled(times: Times, altitude: Floats, profiles: list[Floats], slots: tuple[object, ...]) -> xr.Dataset:
    on_cells = {name: (("time", "altitude"), values) for name, values in zip(ON_CELLS, profiles, strict=True)}
    on_slots = {name: ("time", np.full(len(times), values)) for name, values in zip(ON_SLOTS, slots, strict=True)}
    return xr.Dataset(on_cells | on_slots, {"time": times, "altitude": altitude})
