"""Which raw profiles may be averaged together: those with the same beam angle and detector settings."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ..kernels.compiled import Floats
from .voltage import nominal_voltages

Rows = NDArray[np.intp]

# The profiles that are binned at a time, which bounds the memory. Derived: just over a day of 30 s profiles.
MOST_PROFILES = 2900
# The slots times the cells that are retrieved at a time. Derived: each takes 3.3 kB, so these take under 0.5 GB.
MOST_VALUES = 1 << 17
# Beams whose heights differ by less than this share are averaged together. Tuned: by judgement.
SAME_TILT = 0.003
# A profile without a duration weighs as much as one of this many seconds. Tuned: by judgement.
LEAST_SECONDS = 1e-3


def instrument_states(raw: xr.Dataset, rows: Rows, stated_angles: Floats) -> Floats:
    """For each of the `rows`, numbers that are equal where profiles may be averaged. NaN states no zenith angle."""
    angles = np.where(np.isnan(stated_angles), raw["zenith_angle"].values[rows], stated_angles)
    voltages = [nominal_voltages(readings) for readings in raw["voltage"].values[rows].T]
    return np.nan_to_num(np.column_stack([tilt_classes(angles), *voltages, raw["input_range"].values[rows]]), nan=-1)


def tilt_classes(angles: Floats) -> Rows:
    cosines = np.cos(np.radians(np.nan_to_num(angles)))
    leaders: list[float] = []
    for cosine in np.unique(cosines):
        if not leaders or cosine - leaders[-1] > SAME_TILT * abs(cosine):
            leaders.append(cosine)
    return np.searchsorted(leaders, cosines, side="right")


def durations(raw: xr.Dataset) -> Floats:
    """Of each profile, in seconds."""
    return np.maximum(np.diff(raw["time_bounds"].values)[:, 0] / np.timedelta64(1, "s"), LEAST_SECONDS)


def pieces(slots: Rows, slots_a_day: int, cells: int) -> list[Rows]:
    """The profiles of aligned blocks of slots, which are as long as the memory allows."""

    def is_too_long(block: int) -> bool:
        most_profiles, most_slots = (np.bincount(each // block).max() for each in (slots, np.unique(slots)))
        return bool(most_profiles > MOST_PROFILES or most_slots * cells > MOST_VALUES)

    block = 1 << slots_a_day.bit_length()
    while block > 1 and len(slots) and is_too_long(block):
        block //= 2
    return [np.flatnonzero(slots // block == index) for index in np.unique(slots // block)]


def at_one_angle(raw: xr.Dataset, stated: float | None) -> xr.Dataset:
    """With the stated zenith angle, or else the median of the recorded ones."""
    angle = np.median(raw["zenith_angle"].values) if stated is None else stated
    return raw.assign(zenith_angle=("time", np.full(raw.sizes["time"], angle, np.float32)))


def suitable_darks(darks: xr.Dataset, raw: xr.Dataset) -> xr.Dataset | None:
    """The dark profiles that were recorded with the input ranges of `raw`."""
    same = (np.nan_to_num(darks["input_range"].values) == np.nan_to_num(raw["input_range"].values[0])).all(axis=1)
    return darks.isel(time=np.flatnonzero(same)) if same.any() else None
