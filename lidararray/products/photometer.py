"""The sun photometer's optical depth in each slot, and the days that its files touch."""

import hashlib
from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr

from ..calibrate.photometer import beside_product, slot_optical_depth
from ..calibrate.series import DAY_S, seconds
from ..errors import ReadError
from ..kernels.compiled import Floats
from ..readers.photometers import at_wavelength, read_photometer
from ..station.calibration import PhotometerKeys
from ..station.files import Files
from ..station.settings import Settings
from .keys import Key
from .observation import Observation

MEAN_KEYS = {key: Key("photometer", key) for key in ("max_gap_minutes", "optical_depth_tolerance")}


class Index(NamedTuple):
    """For each day (since 1970) the files that reach it, with a digest of what they hold for it."""

    days: dict[int, dict[str, str]]
    problems: list[str]


_indices: WeakKeyDictionary[Files, dict[PhotometerKeys, Index]] = WeakKeyDictionary()


@lru_cache(maxsize=16)
def _read(path: Path, name: str, digest: str) -> xr.Dataset:
    return read_photometer(path, name)


def _whole_seconds(times: np.ndarray) -> Floats:
    return times.astype("datetime64[s]").astype(float)


def _days_of(path: Path, name: str, reach: float) -> dict[str, Any]:
    try:
        table = read_photometer(path, name)
    except ReadError as error:
        return {"problem": str(error)}
    time, depth = _whole_seconds(table["time"].values), table["optical_depth"].values
    rows = np.column_stack([time, depth, table["angstrom_exponent"].values])
    days = np.unique(np.concatenate([(time + shift) // DAY_S for shift in (-reach, 0, reach)])).astype(int)
    digests = {}
    for day, start, stop in zip(
        days, *np.searchsorted(time, [days * DAY_S - reach, (days + 1) * DAY_S + reach]), strict=True
    ):
        # A channel that appears only on other days changes nothing on this one.
        used = np.isfinite(rows[start:stop]).any(0)
        content = rows[start:stop, used].tobytes() + table["wavelength"].values[used[1:-1]].tobytes()
        digests[str(day)] = hashlib.sha256(content).hexdigest()[:12]
    return {"days": digests}


def _index(files: Files, keys: PhotometerKeys) -> Index:
    known = _indices.setdefault(files, {})
    if keys not in known:
        index, reach = Index({}, []), keys.max_gap_minutes * 60
        for name in sorted({name for pattern in keys.files for name in files.glob(pattern)}):
            found = files.cached(name, f"photometer {reach:g}", partial(_days_of, name=name, reach=reach))
            index.problems.extend([found["problem"]] if "problem" in found else [])
            for day, digest in found.get("days", {}).items():
                index.days.setdefault(int(day), {})[name] = digest
        known[keys] = index
    return known[keys]


def problems(files: Files, settings: Settings) -> list[str]:
    """The patterns that match nothing, and why files were left out."""
    keys = settings.photometer
    waiting = [f'photometer.files: no file matches "{pattern}".' for pattern in keys.files if not files.glob(pattern)]
    return waiting + _index(files, keys).problems


def files_of_day(files: Files, keys: PhotometerKeys, day: int) -> list[str]:
    """Those with a measurement that can serve a day."""
    return list(_index(files, keys).days.get(day, ()))


def _day_key(files: Files, day: np.datetime64, keys: PhotometerKeys) -> list[str]:
    """Changes exactly when the measurements that can serve this day do."""
    return sorted(set(_index(files, keys).days.get(int(day.astype("datetime64[D]").astype(int)), {}).values()))


def photometer_day_key(settings: Settings) -> Callable[[Files, np.datetime64], list[str]] | None:
    """The `day_key` of a step that reads the photometer, if the station has one."""
    return partial(_day_key, keys=settings.photometer) if settings.photometer.files else None


def with_photometer_keys(settings: Settings, keys: Any) -> Any:
    """A step's keys, and those that `with_photometer` reads."""
    return (keys, *MEAN_KEYS.values()) if settings.photometer.files else keys


def photometer_depth(observation: Observation, signal: str) -> xr.Dataset:
    """The photometer's optical depth in each slot, at the wavelength of a signal."""
    keys, files, slots = observation.settings.photometer, observation.files, observation.slots
    middles = seconds(slots.middles)
    first, last = middles[0] - slots.seconds / 2, middles[-1] + slots.seconds / 2
    days, gap = _index(files, keys).days, keys.max_gap_minutes * 60
    names = {name for day in range(int(first // DAY_S), int((last - 1) // DAY_S) + 1) for name in days.get(day, ())}
    parts = [np.empty((2, 0))]
    for name in sorted(names):
        table = _read(files.local(name), name, files.digest(name))
        time = _whole_seconds(table["time"].values)
        near = np.abs(time - middles[0]) < max(2 * DAY_S, slots.seconds + gap)
        parts.append(
            np.array([time[near], at_wavelength(table.isel(time=near), observation.wavelength(signal)).values])
        )
    time, depth = np.concatenate(parts, axis=1)
    return slot_optical_depth(time, depth, slots.middles, slots.seconds, gap)


def with_photometer(observation: Observation, product: xr.Dataset, signal: str) -> xr.Dataset:
    """A product with the photometer's optical depth beside its own, if the station has one."""
    keys = observation.settings.photometer
    if not keys.files:
        return product
    return product.assign(beside_product(photometer_depth(observation, signal), keys.optical_depth_tolerance))
