"""Polarisation calibrations: finding them, measuring them, and the gain ratio of each slot."""

from functools import partial

import numpy as np
import xarray as xr

from ..adapter.arguments import checked_keys
from ..adapter.days import Times, map_days, times_of
from ..adapter.signal import Signal, as_signal, lidar_altitude
from ..errors import InputError
from ..kernels.calibration.gain_ratio import Gain, PolarizationPair, bracket, find_runs, interpolate, mean_level
from ..kernels.compiled import Floats, Integers
from ..preprocess.slots import slot_groups
from ..retrieve.lidar_constant import in_own_unit
from ..station.polarization import (
    DELTA90_GAIN_TOLERANCE,
    SINGLE_GAIN_TOLERANCE,
    STATED_GAIN_TOLERANCE,
    PolarizationKeys,
)
from ..station.site import Grid
from ..variables import VARIABLES
from ..variables.detection import GainSource
from ..variables.flags import Measurement, Status
from ..variables.signals import SignalSource
from .series import DAY_S, Estimates, Fitted, SeriesFit, check_dimensions, on_time, seconds

KEYS, GRID = PolarizationKeys(), Grid()
POSITIONS = {"plus45": Measurement.PLUS45, "minus45": Measurement.MINUS45}
MEASURED = [f"gain_ratio_{position}{suffix}" for position in POSITIONS for suffix in ("", "_uncertainty")]
GAIN = ("gain_ratio", "gain_ratio_uncertainty", "gain_ratio_systematic_uncertainty", "gain_ratio_source")
SIGNAL = ("signal", "signal_uncertainty", "signal_source", "measurement")


def gain_ratio(
    cross: Signal,
    parallel: Signal | None = None,
    *,
    total: Signal | None = None,
    slot_minutes: int = GRID.slot_minutes,
    calibration_m: tuple[float, float] = KEYS.calibration_m,
    find_calibrations: bool = KEYS.find_calibrations,
    gain_ratio_age_days: float = KEYS.gain_ratio_age_days,
    gain_ratio_tolerance: float | None = KEYS.gain_ratio_tolerance,
) -> xr.Dataset:
    """The gain ratio of two polarisation channels in each slot, from calibrations at ±45° (Freudenthaler 2016).

        η* = √(η(+45°) η(−45°)),    η = cross / other

    A calibration at one position alone serves too, with a wider tolerance. Between calibrations the ratio is
    interpolated.

    Parameters
    ----------
    cross
        The cross-polarised signal's single profiles on (time, altitude), with `signal_uncertainty`, as
        `preprocess.signal` gives them. They may be lazy. Their `measurement` marks the calibrations that are known.
    parallel, total
        One of these, on the same times and altitudes.
    slot_minutes
        The length of the result's slots.
    calibration_m
        The heights above the lidar over which a calibration is averaged.
    find_calibrations
        Whether calibrations that are not marked are recognised in the data.
    gain_ratio_age_days
        A calibration serves for this long before and after it.
    gain_ratio_tolerance
        The relative systematic uncertainty. By default it depends on the kind of calibration.

    Returns
    -------
    For each slot that holds profiles: `gain_ratio` with its uncertainties, as `retrieve.volume_depolarization` takes
    it; `gain_ratio_source`; the slot's own `gain_ratio_plus45` and `gain_ratio_minus45`; and `status`.

    Examples
    --------
    >>> import lidararray
    >>> raw = lidararray.read("demo/raw").sel(time=slice("2024-09-14T18:30", "2024-09-14T19:29"))
    >>> cross, parallel = (lidararray.preprocess.signal(raw, channel, zero_bin=5) for channel in ("BT3", "BT2"))
    >>> lidararray.calibrate.gain_ratio(cross, parallel).gain_ratio.values.round(1).tolist()
    [2.5, 2.5]
    """
    other = total if parallel is None else parallel
    if other is None or (parallel is not None and total is not None):
        raise InputError("A gain ratio needs either a parallel or a total signal beside the cross signal.")
    keys = checked_keys(
        PolarizationKeys,
        calibration_m=calibration_m,
        find_calibrations=find_calibrations,
        gain_ratio_age_days=gain_ratio_age_days,
        gain_ratio_tolerance=gain_ratio_tolerance,
    )
    minutes = checked_keys(Grid, slot_minutes=slot_minutes).slot_minutes
    signals = [_profiles(cross, "cross"), _profiles(other, "The other signal")]
    if not all(np.array_equal(signals[0][dim], signals[1][dim]) for dim in ("time", "altitude")):
        raise InputError("A gain ratio needs both signals on the same times and altitudes.")
    times = slot_groups(times_of(signals[0], "cross"), minutes)[1]
    measure = partial(_measured_day, keys, minutes, total is None)
    measured = map_days(measure, signals, times, dict.fromkeys(MEASURED, ()), {})
    outputs = dict.fromkeys((*GAIN, *MEASURED, "status"), ())
    return map_days(partial(_fitted, keys), [measured], times, outputs, {}, all_at_once=True)


def _profiles(signal: Signal, name: str) -> xr.Dataset:
    signal = as_signal(signal, name)
    check_dimensions(signal["signal"], name, "time", "altitude")
    if "signal_uncertainty" not in signal:
        raise InputError(f"{name} has no signal_uncertainty. Give the whole Dataset from preprocess.signal.")
    return signal[[key for key in SIGNAL if key in signal]].transpose("time", "altitude")


def _measured_day(
    keys: PolarizationKeys, minutes: int, parallel: bool, cross: xr.Dataset, other: xr.Dataset
) -> xr.Dataset:
    time, pair = cross["time"].values, as_pair(cross, other)
    measurement = cross["measurement"].values if "measurement" in cross else np.zeros(len(time), np.int8)
    if keys.find_calibrations:
        found = unmarked_calibrations(pair, time, measurement, parallel=parallel)
        measurement = np.where(measurement == Measurement.SKY, found, measurement)
    groups, slots = slot_groups(time, minutes)
    measured: Fitted = {}
    for position in POSITIONS:
        measured |= measure_position(pair, measurement, position, groups, len(slots), keys.calibration_m)
    return on_time(measured, slots)


def _fitted(keys: PolarizationKeys, measured: xr.Dataset) -> xr.Dataset:
    plus, minus = (position_fit(keys).over(measured, f"gain_ratio_{position}") for position in POSITIONS)
    gain = interpolated_gain(plus, minus, measured["time"].values, keys.gain_ratio_tolerance)
    return measured.assign(gain.data_vars).assign(status=("time", gain_status(gain["gain_ratio"].values)))


def as_pair(cross: xr.Dataset, other: xr.Dataset) -> PolarizationPair:
    """Two signals on (time, altitude), as the kernels take them."""
    values = [signal[name].values for signal in (cross, other) for name in ("signal", "signal_uncertainty")]
    comparable = (in_own_unit(cross) & in_own_unit(other)).values
    if not comparable.all():
        values[0] = np.where(comparable[:, None], values[0], np.nan)
    height = other["altitude"].values - lidar_altitude(other)
    return PolarizationPair(values[0], values[1], values[2], values[3], height)


def unmarked_calibrations(pair: PolarizationPair, time: Times, measurement: Integers, *, parallel: bool) -> Integers:
    """The calibrator's position in those profiles that are marked as sky; `Measurement.SKY` in all others."""
    rows, found = np.flatnonzero(measurement == Measurement.SKY), np.full(len(time), Measurement.SKY, np.int8)
    sky = PolarizationPair(pair[0][rows], pair[1][rows], pair[2][rows], pair[3][rows], pair.height)
    found[rows] = find_runs(sky, seconds(time[rows]), parallel=parallel)
    return found


def measure_position(
    pair: PolarizationPair | None,
    measurement: Integers,
    position: str,
    groups: Integers,
    count: int,
    heights: tuple[float, float],
) -> Fitted:
    """Each slot's mean ratio at one position of the calibrator. `groups` gives each profile's slot."""
    chosen, level = measurement == POSITIONS[position], np.full((2, count), np.nan)
    if pair is not None and chosen.any():
        logarithm, error, _ = pair.ratio(*heights)
        for slot in np.unique(groups[chosen]):
            members = chosen & (groups == slot)
            level[:, slot] = mean_level(logarithm[members], error[members])
    value = np.exp(level[0])
    return {f"gain_ratio_{position}": value, f"gain_ratio_{position}_uncertainty": value * level[1]}


def position_fit(keys: PolarizationKeys) -> SeriesFit:
    """It gives each slot the calibrations at one position before and after it."""
    days = keys.gain_ratio_age_days
    return SeriesFit(partial(_bracket, days=days), days + 1)


def _bracket(estimates: Estimates, slots: Floats, days: float) -> Fitted:
    return bracket(*estimates, slots, days * DAY_S)


def interpolated_gain(plus: Fitted, minus: Fitted, time: Times, tolerance: float | None) -> xr.Dataset:
    """From what `position_fit` gives for +45° and for −45°."""
    gain = interpolate(plus, minus, seconds(time))
    usual = DELTA90_GAIN_TOLERANCE + gain.single * (SINGLE_GAIN_TOLERANCE - DELTA90_GAIN_TOLERANCE)
    source = np.select([gain.single <= 0.5, gain.single > 0.5], [GainSource.DELTA90, GainSource.SINGLE_45], 0)
    return _labelled(gain, usual if tolerance is None else tolerance, source, time)


def stated_gain(value: float, time: Times, tolerance: float | None) -> xr.Dataset:
    zeros = np.zeros(len(time))
    gain, source = Gain(value + zeros, zeros, zeros, zeros), np.full(len(time), GainSource.STATED)
    return _labelled(gain, STATED_GAIN_TOLERANCE if tolerance is None else tolerance, source, time)


def _labelled(gain: Gain, tolerance: Floats | float, source: Integers, time: Times) -> xr.Dataset:
    values = (gain.value, gain.uncertainty, gain.value * np.hypot(tolerance, gain.drift), source.astype(np.int8))
    return on_time(dict(zip(GAIN, values, strict=True)), time)


def gain_status(value: Floats) -> Integers:
    return np.where(np.isfinite(value), Status.GOOD, Status.NO_GAIN_RATIO).astype(np.int8)


def gain_for(gain: xr.Dataset, cross: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    """The nearest slot's gain ratio at each time of two signals; none where either is dead or has lost its unit."""
    nearest = np.abs(other["time"].values[:, None] - gain["time"].values).argmin(axis=1)
    usable = (in_own_unit(cross) & in_own_unit(other)).values & (cross["signal_source"].values != SignalSource.NONE)
    arrays = {name: np.where(usable, gain[name].values[nearest], VARIABLES[name].fill_value) for name in GAIN}
    return on_time(arrays, other["time"].values)


def relative_error(gain: xr.Dataset) -> xr.DataArray:
    """A calibration's own noise is the same in every slot that uses it, so to them it is systematic."""
    error = np.hypot(gain["gain_ratio_uncertainty"].values, gain["gain_ratio_systematic_uncertainty"].values)
    return gain["gain_ratio"].copy(data=error / gain["gain_ratio"].values)
