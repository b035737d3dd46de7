"""Means of a signal in time, with the uncertainties of a mean."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..adapter.arguments import checked_keys
from ..adapter.days import map_days, times_of
from ..adapter.masked import unmasked_codes
from ..adapter.signal import Signal, as_signal
from ..errors import InputError
from ..kernels.compiled import Floats, Integers
from ..kernels.spans import reduce_groups
from ..station.site import Grid
from ..variables import VARIABLES
from ..variables.flags import Quality, Status
from ..variables.signals import SignalSource
from .slots import MOST_SHOTS, Times, commonest_reason, slot_groups, time_span
from .stretches import tilt_classes
from .voltage import nominal_voltages

TERMS = "signal_systematic_terms"
# Errors that are independent from profile to profile. Every other number is averaged as the signal is.
INDEPENDENT = ("signal_uncertainty", "background_uncertainty")
FLAGS = ("quality_flag", "cloud_flag")
SPAN = ("measurement_start", "measurement_stop")
# These describe a single profile or slot, and have no meaningful mean.
NOT_AVERAGED = ("instrument_cloud_base", "measurement", "saturation", "share_kept", "time_bounds")


def average(
    signal: Signal,
    start: Any = None,
    end: Any = None,
    *,
    slot_minutes: int | None = None,
    mask: xr.Dataset | None = None,
) -> xr.Dataset:
    """Average a signal in time, over one interval or in slots.

    Each profile has the weight w of its laser shots. Random errors are independent from profile to profile, so they
    shrink. Systematic terms are common to the profiles, so they do not:

        X = Σ w X / Σ w,    σ = √(Σ w² σ²) / Σ w,    term = Σ w term / Σ w

    `signal.mean("time")` would give the mean the random uncertainty of a single profile. A mean has every flag of its
    members (Mattis et al. 2016, Sect. 4.4), and no value in a cell that was saturated in any of them. If the signal has
    a `voltage` that changes by more than a header's jitter, the part with most shots serves.

    Parameters
    ----------
    signal
        Range-corrected, on `time` and `altitude`, from `preprocess.signal` or `archive.signal`. It may be lazy.
        Profiles whose `status` is not good are left out.
    start, end
        The interval, in UTC: a profile counts if its middle is at or after `start` and before `end`. By default all do.
    slot_minutes
        Gives one mean for each slot of this length that holds profiles. By default there is one mean of all.
    mask
        What `detect.cloud_mask` gives for these profiles. Those that it rejects are left out.

    Returns
    -------
    The signal's variables on `time`, which is the middle of each slot, or midway between the first profile and the
    last. `profile_count` says how many raw profiles went in, and `status` why there is no mean.

    Examples
    --------
    >>> import lidararray
    >>> slots = lidararray.open_archive("demo").signal("355").sel(time=slice("2024-09-14T00", "2024-09-14T01"))
    >>> mean = lidararray.preprocess.average(slots.load())
    >>> slots.sizes["time"], mean.profile_count.item()
    (4, 48)
    >>> round(float((mean.signal_uncertainty[0] / slots.signal_uncertainty[0]).median()), 1)
    0.5
    """
    signal = as_signal(signal, "The signal")
    if set(signal["signal"].dims) != {"time", "altitude"}:
        raise InputError(f"An average needs a signal on time and altitude, but this one is on {signal['signal'].dims}.")
    times_of(signal, "The signal")
    signal = _with_bookkeeping(between(signal, start, end), mask)
    outputs = {
        str(name): tuple(dim for dim in ("source", "altitude") if dim in variable.dims)
        for name, variable in signal.data_vars.items()
    }
    axes = {dim: signal[dim].values for dim in ("source", "altitude") if dim in signal.dims}
    times = signal["time"].values.astype("M8[ns]")
    if slot_minutes is not None:
        minutes = checked_keys(Grid, slot_minutes=slot_minutes).slot_minutes
        mean = map_days(partial(_slot_means, minutes), [signal], slot_groups(times, minutes)[1], outputs, axes)
    else:
        # Day by day first, so that no more than a day of profiles is ever in memory.
        minutes = 24 * 60
        days = map_days(partial(_slot_means, minutes), [signal], slot_groups(times, minutes)[1], outputs, axes)
        middle = times[:1] + (times[-1] - times[0]) // 2
        mean = map_days(partial(_one_mean, middle), [days], middle, outputs, axes, all_at_once=True)
    return labelled_signal(mean, signal.attrs)


def labelled_signal(signal: xr.Dataset, attrs: dict[Any, Any]) -> xr.Dataset:
    """With its attributes, its unit on each variable that has it, and the sources in front of the terms."""
    signal = signal.assign_attrs(attrs)
    if TERMS in signal:
        signal[TERMS] = signal[TERMS].transpose("source", ...)
    for name in ("signal", *INDEPENDENT, TERMS):
        if name in signal and "units" in attrs:
            signal[name].attrs["units"] = attrs["units"]
    return signal


def as_time(value: Any, name: str) -> np.datetime64:
    try:
        time = np.datetime64(str(value).strip().removesuffix("Z").removesuffix("+00:00"))
    except ValueError:
        time = np.datetime64("NaT")
    if np.isnat(time) or not np.datetime64("1900") <= time.astype("M8[Y]") <= np.datetime64("2200"):
        raise InputError(f'{name} is "{value}". Write a time in UTC with the year first, such as 2021-10-04T20:30.')
    return time.astype("M8[ns]")


def between(signal: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
    """The profiles from `start` up to, but without, `end`."""
    times = signal["time"].values
    first = 0 if start is None else int(np.searchsorted(times, as_time(start, "start")))
    last = len(times) if end is None else int(np.searchsorted(times, as_time(end, "end")))
    if first >= last:
        span = " to ".join(str(time.astype("M8[m]")) for time in times[[0, -1]])
        raise InputError(f"No profile has its middle between {start} and {end}. The signal runs from {span}.")
    return signal.isel(time=slice(first, last))


def mask_at(mask: xr.Dataset, time: Times, altitude: Floats) -> xr.Dataset:
    """A cloud mask, checked to be that of these profiles."""
    if not isinstance(mask, xr.Dataset) or not {"cloud_mask", "screening"} <= set(mask):
        raise InputError("mask must be the whole Dataset that detect.cloud_mask returns.")
    mask = unmasked_codes(mask[["cloud_mask", "screening"]]).transpose(..., "altitude")
    try:
        if not np.array_equal(mask["time"].values, time):
            mask = mask.sel(time=time)
        return mask.sel(altitude=altitude)
    except KeyError:
        raise InputError("mask lacks some of these times or altitudes. Make it from the same profiles.") from None


def _with_bookkeeping(signal: xr.Dataset, mask: xr.Dataset | None) -> xr.Dataset:
    """Only what can be averaged, with a status and a count for each profile."""
    averaged = [
        name
        for name, variable in signal.data_vars.items()
        if name in VARIABLES and name not in NOT_AVERAGED and "time" in variable.dims and "layer" not in variable.dims
    ]
    signal = signal[averaged].reset_coords(drop=True)
    defaults = {"status": np.int8(Status.GOOD), "profile_count": np.int32(1)}
    count = signal.sizes["time"]
    signal = signal.assign(
        {name: ("time", np.full(count, one)) for name, one in defaults.items() if name not in signal}
    )
    if mask is None:
        return signal
    mask = mask_at(mask, signal["time"].values, signal["altitude"].values)
    status = signal.variables["status"]
    screened = status.where(status != Status.GOOD, mask.variables["screening"])
    return signal.assign(status=screened, cloud_flag=mask.variables["cloud_mask"])


def _slot_means(minutes: int, signal: xr.Dataset) -> xr.Dataset:
    return group_means(signal, *slot_groups(signal["time"].values, minutes))


def _one_mean(middle: Times, signal: xr.Dataset) -> xr.Dataset:
    return group_means(signal, np.zeros(signal.sizes["time"], int), middle)


def group_means(signal: xr.Dataset, groups: Integers, times: Times) -> xr.Dataset:
    """The means of a signal in memory, whose profiles each have a `status`. `groups` indexes `times`."""
    signal = signal.transpose("time", ...)
    arrays, count = {str(name): variable.values for name, variable in signal.data_vars.variables.items()}, len(times)
    known = np.isfinite(arrays["signal"])
    status = np.where((arrays["status"] == Status.GOOD) & ~known.any(-1), Status.NO_SIGNAL, arrays["status"])
    used = np.where(status == Status.GOOD, groups, -1)
    shots = arrays.get("shots", arrays["profile_count"]).astype(float)
    weight = np.where(shots > 0, shots, 1.0)
    if "voltage" in arrays:
        used = _at_one_voltage(arrays["voltage"], weight, used, count)
    _check_angles(arrays.get("zenith_angle"), used)
    _check_units(arrays.get("signal_source"), used)

    # A slot without a mean still says what is known of all its profiles.
    members = np.where(np.isin(groups, used), used, groups)

    def total(values: Floats, rows: Integers = used) -> Floats:
        flat = reduce_groups(np.add, values.reshape(len(values), -1).astype(float), rows, count)
        return flat.reshape(count, *values.shape[1:])

    def mean(values: Floats, rows: Integers = used, power: int = 1) -> Floats:
        weights = weight.reshape(-1, *[1] * (values.ndim - 1)) * np.isfinite(values)
        with np.errstate(invalid="ignore", divide="ignore"):
            summed = total((weights * np.nan_to_num(values)) ** power, rows)
            return (np.sqrt(summed) if power == 2 else summed) / total(weights, rows)

    means: dict[str, Any] = {}
    for name, values in arrays.items():
        if name in FLAGS:
            means[name] = reduce_groups(np.bitwise_or, values, members, count)
        elif name == "zenith_angle":
            means[name] = mean(values, members)
        elif name in ("shots", "profile_count"):
            means[name] = np.minimum(total(values), MOST_SHOTS).astype(np.int32)
        elif name == TERMS:
            # A source that does not apply to a profile changes it by nothing.
            means[name] = mean(np.where(known[:, None], np.nan_to_num(values), np.nan))
        elif values.dtype.kind == "f":
            means[name] = mean(values, power=2 if name in INDEPENDENT else 1)
        elif values.dtype.kind in "iu":
            means[name] = reduce_groups(np.maximum, values[:, None], members, count)[:, 0]
    if SPAN[0] in arrays:
        means |= dict(zip(SPAN, time_span(arrays[SPAN[0]], arrays[SPAN[1]], used, count), strict=True))
    if "quality_flag" in means:
        # The mean of the other profiles would be too low.
        saturated = means["quality_flag"] & np.int16(Quality.SATURATED) != 0
        for name in {"signal", *INDEPENDENT, TERMS} & set(means):
            means[name] = np.where(saturated[:, None] if name == TERMS else saturated, np.nan, means[name])
    has_mean = np.isfinite(means["signal"]).any(-1)
    means["status"] = np.where(has_mean, np.int8(Status.GOOD), commonest_reason(status, groups, count))
    variables = {name: (signal.variables[name].dims, values) for name, values in means.items()}
    coords = {dim: signal.variables[dim] for dim in ("source", "altitude") if dim in signal.variables}
    return xr.Dataset(variables, coords | {"time": xr.Variable("time", times)}, signal.attrs)


def _at_one_voltage(voltages: Floats, weight: Floats, groups: Integers, count: int) -> Integers:
    """Where the detector's voltage changes within a group, the part with most shots serves."""
    used = groups >= 0
    settings = np.unique(nominal_voltages(voltages), return_inverse=True)[1]
    shots = np.zeros((count, settings.max() + 1))
    np.add.at(shots, (groups[used], settings[used]), weight[used])
    return np.where(settings == shots.argmax(axis=1)[groups], groups, -1)


def _check_angles(angles: Floats | None, groups: Integers) -> None:
    if angles is None:
        return
    used = groups >= 0
    beams = np.unique(np.column_stack([groups[used], tilt_classes(angles[used])]), axis=0)
    if len(beams) > len(np.unique(groups[used])):
        raise InputError(
            f"The profiles have zenith angles from {angles[used].min():g} to {angles[used].max():g}°, and their mean "
            "would fit none of them. Average each angle by itself."
        )


def _check_units(sources: Integers | None, groups: Integers) -> None:
    if sources is None:
        return
    counts = sources == SignalSource.UNSCALED_COUNTING
    if (np.intersect1d(groups[counts], groups[~counts]) >= 0).any():
        raise InputError(
            "Some profiles are counts that nothing scales to the analog unit of the others: their signal_source is "
            "unscaled_counting. Average each kind by itself."
        )
