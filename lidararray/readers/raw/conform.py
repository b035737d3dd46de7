"""Checks a user's own Dataset of raw profiles, from any instrument, and completes it to the readers' layout."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...errors import InputError, choices
from ...variables.flags import Measurement
from ...variables.raw import DETECTIONS, POLARIZATIONS
from .. import limits
from .layout import CHANNEL_DEFAULTS, OTHER_DIMENSIONS, PER_CHANNEL, intervals, raw_dataset

DIMENSIONS = ("time", "channel", "bin")
# A shorter wavelength (nm) is refused, since it must be in another unit. Tuned: by judgement.
MIN_WAVELENGTH_NM = 100
NEEDED = {
    "wavelength": "the detected wavelength in nm",
    "detection": f"what raw_signal holds, one of {', '.join(DETECTIONS)}",
    "bin_width": "the length of a bin along the beam, in m",
}
ON_CHANNEL = (
    *NEEDED,
    *CHANNEL_DEFAULTS,
    *("bins", "bin_shift", "emitted_wavelength", "dead_time_ns", "full_overlap", "telescope"),
    *("stated_gain_ratio", "crosstalk_g", "crosstalk_h"),
)
TEXTS = {"detection": DETECTIONS, "polarization": POLARIZATIONS, "telescope": ("near", "far", "")}
ON_TIME = (
    *PER_CHANNEL,
    *OTHER_DIMENSIONS,
    "zenith_angle",
    "measurement",
    "surface_pressure",
    "surface_temperature",
    "instrument_vertical_visibility",
)
# The lowest and the highest value that is accepted, the unit, and whether NaN may stand for "unknown".
# Tuned: by judgement.
RANGES = {
    "wavelength": (0, 100_000, "nm", False),
    "emitted_wavelength": (0, 100_000, "nm", True),
    "bin_width": (0.01, 3000, "m", True),
    "zero_bin": (-limits.BINS, limits.BINS, "bins", False),
    "adc_bits": (0, 32, "bits", False),
    "dead_time_ns": (0, 1000, "ns", True),
    "full_overlap": (0, 50_000, "m", True),
    "shots": (0, 2**31 - 1, "shots", False),
    "zenith_angle": (0, 180, "degrees", False),
    "measurement": (min(Measurement), max(Measurement), "(sky, dark, +45°, -45°, telecover)", False),
    "surface_pressure": (30_000, 110_000, "Pa", True),
    "surface_temperature": (180, 345, "K", True),
}


def conform(dataset: xr.Dataset) -> xr.Dataset:
    """Check a Dataset of raw profiles and fill in what it leaves out.

    It needs `raw_signal(time, channel, bin)`, the coordinates `time` and `channel`, and for each channel
    `wavelength`, `detection` and `bin_width`; counting and analog channels also need `shots`.
    """
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"Raw profiles must be an xarray Dataset, not a {type(dataset).__name__}.")
    _check_signal(dataset)
    for name in map(str, dataset.variables):
        if name not in (*ON_CHANNEL, *ON_TIME, *DIMENSIONS, "raw_signal", "time_bounds", "bounds"):
            known = choices(name, (*ON_CHANNEL, *ON_TIME, "time_bounds"), "Known variables")
            raise InputError(f'The raw Dataset has "{name}", which would be ignored: drop or rename it. {known}')
    for name, meaning in NEEDED.items():
        if name not in dataset.variables:
            raise InputError(f'The raw Dataset lacks "{name}": {meaning}. Add it with assign_coords.')
    channels = {name: _values(dataset, name, ("channel",)) for name in ON_CHANNEL if name in dataset.variables}
    channels["channel"] = np.array(_ids(dataset))
    profiles = {
        name: _values(
            dataset, name, ("time", "channel") if name in PER_CHANNEL else OTHER_DIMENSIONS.get(name, ("time",))
        )
        for name in ON_TIME
        if name in dataset.variables
    }
    if "shots" not in profiles and np.isin(channels["detection"], ("analog", "counting")).any():
        raise InputError(
            'The raw Dataset lacks "shots": the laser shots that raw_signal is summed over (1 for a mean).'
        )
    _check_values(channels | profiles, dataset.sizes["bin"])
    signal = dataset.variables["raw_signal"].transpose(*DIMENSIONS).values
    return raw_dataset(_storable(signal), _bounds(dataset), channels, {"shots": 1} | profiles, _attrs(dataset))


def check_dataset(dataset: xr.Dataset) -> None:
    """Check the values of a Dataset that has the layout already."""
    _ids(dataset)
    _check_values({str(name): variable.values for name, variable in dataset.variables.items()}, dataset.sizes["bin"])


def _check_values(values: dict[str, NDArray[Any]], bins: int) -> None:
    """Refuse what no instrument can have recorded, such as metres given for nanometres."""
    for name, (low, high, unit, may_lack) in (RANGES | {"bins": (0, bins, "bins", False)}).items():
        if name in values:
            array = values[name]
            wrong = ~((array >= low) & (array <= high)) & ~(may_lack & np.isnan(array))
            if name == "wavelength":  # recorders write 0 for "not set"; metres and micrometres are a mistake
                wrong, low = wrong | ((array > 0) & (array < MIN_WAVELENGTH_NM)), MIN_WAVELENGTH_NM
            if wrong.any():
                raise InputError(f'"{name}" is {array[wrong].flat[0]:g}, and must be from {low:g} to {high:g} {unit}.')
    for name, known in TEXTS.items():
        for value in values.get(name, ()):
            if value not in known:
                raise InputError(f'"{name}" cannot be "{value}". {choices(str(value), known, "It can be")}')


def _check_signal(dataset: xr.Dataset) -> None:
    if "raw_signal" not in dataset.variables:
        raise InputError(f'The raw Dataset lacks "raw_signal". {choices("raw_signal", map(str, dataset), "It has")}')
    signal = dataset.variables["raw_signal"]
    if set(signal.dims) != set(DIMENSIONS):
        raise InputError(
            f'"raw_signal" has the dimensions {signal.dims}, and needs {DIMENSIONS}. Rename or expand them.'
        )
    if signal.dtype.kind not in "iuf" or not signal.size:
        raise InputError(f'"raw_signal" must hold numbers, and has {signal.size} values of type {signal.dtype}.')
    for dim, limit in (("channel", limits.CHANNELS), ("bin", limits.BINS)):
        if signal.sizes[dim] > limit:
            raise InputError(f'"raw_signal" has {signal.sizes[dim]:,} {dim}s, and the limit is {limit:,}.')
    if "bin" in dataset.variables and not np.array_equal(
        np.diff(dataset["bin"].values), np.ones(signal.sizes["bin"] - 1)
    ):
        raise InputError('The coordinate "bin" would be ignored: drop it, and give "bin_width" and "zero_bin".')


def _values(dataset: xr.Dataset, name: str, dims: tuple[str, ...]) -> NDArray[Any]:
    variable = dataset.variables[name]
    if not set(variable.dims) <= set(dims):
        raise InputError(f'"{name}" has the dimensions {variable.dims}, and can only have {dims}.')
    values = variable.set_dims({dim: dataset.sizes.get(dim, 1) for dim in dims}).transpose(*dims).values
    if name in TEXTS:
        return np.array(values.tolist(), str)
    if values.dtype.kind not in "iuf":
        raise InputError(f'"{name}" must hold numbers, not values of type {values.dtype}.')
    return values


def _ids(dataset: xr.Dataset) -> list[str]:
    if "channel" not in dataset.coords:
        raise InputError('The raw Dataset lacks the coordinate "channel": an id for each. Add it with assign_coords.')
    ids = [str(name) for name in dataset["channel"].values]
    if len(set(ids)) < len(ids) or not all(name and name.isprintable() for name in ids):
        raise InputError(f'Each "channel" needs a printable id of its own. They are: {ids}.')
    return ids


def _storable(signal: NDArray[Any]) -> NDArray[Any]:
    if signal.dtype.kind == "f":
        return signal.astype("f4" if signal.dtype.itemsize <= 4 else "f8", copy=False)
    # Decided by the type alone where possible, since the type is part of the set-up.
    fits = np.can_cast(signal.dtype, np.int32) or (signal.min() >= -(2**31) and signal.max() < 2**31)
    return signal.astype("i4" if fits else "f8", copy=False)


def _bounds(dataset: xr.Dataset) -> NDArray[np.datetime64]:
    name = "time_bounds" if "time_bounds" in dataset.variables else "time"
    variable = dataset[name]
    if variable.dtype.kind != "M" or not isinstance(variable.dtype, np.dtype):
        raise InputError(f'"{name}" must hold datetime64 values without a time zone, not {variable.dtype}.')
    if name == "time_bounds" and (
        variable.ndim != 2 or "time" not in variable.dims or variable.size != 2 * dataset.sizes["time"]
    ):
        raise InputError('"time_bounds" needs the dimensions ("time", "bounds"), with start and stop.')
    times = variable.transpose("time", ...).values
    if not ((times >= np.datetime64("1970")) & (times < np.datetime64("2200"))).all():
        raise InputError(
            f'"{name}" has values that are missing, or outside the years 1970 to 2199. Drop those profiles.'
        )
    if name == "time":
        return intervals(times, "middle")
    if (times[:, 1] < times[:, 0]).any():
        raise InputError('"time_bounds" has a profile that stops before it starts.')
    return times


def _attrs(dataset: xr.Dataset) -> dict[str, Any]:
    attrs: dict[str, Any] = {
        "format": str(dataset.attrs.get("format", "dataset")),
        "site": str(dataset.attrs.get("site", "")),
    }
    for name, (low, high) in {
        "latitude": (-90, 90),
        "longitude": (-180, 360),
        "altitude": (-500, 9000),
        "utc": (0, 1),
    }.items():
        if name in dataset.attrs:
            value = dataset.attrs[name]
            if not isinstance(value, int | float | np.integer | np.floating) or not low <= value <= high:
                raise InputError(f'The attribute "{name}" is {value!r}, and must be a number from {low} to {high}.')
            attrs[name] = int(value) if name == "utc" else float(value)
    return attrs
