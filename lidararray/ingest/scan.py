"""Ingest, first step: what profiles the files hold. Only their times and hashes come back to the client."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from .. import readers
from ..archive.arrivals import Arrival
from ..errors import ReadError
from ..preprocess.dark import is_dark
from ..variables.flags import Measurement
from .profiles import Profiles, along_time, digests, table
from .sectors import sector_of

# Clocks that have lost their time fall back to 1970 or 1980.
EARLIEST = np.datetime64("1985-01-01")
# A clock may be this far in the future, which is more than any time zone explains.
AHEAD = np.timedelta64(2, "D")
# The unpacked bytes that a worker reads at one time. Tuned: by judgement.
BYTES_A_PART = 32 << 20


class Found(NamedTuple):
    """Profiles of one set-up, from files with the same attributes."""

    key: str
    attrs: dict[str, Any]
    profiles: Profiles


@dataclass
class Scan:
    """`setups` has a Dataset without profiles for each key."""

    setups: dict[str, xr.Dataset] = field(default_factory=dict)
    found: list[Found] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)

    def add(self, other: "Scan") -> None:
        self.setups = other.setups | self.setups
        self.found += other.found
        self.refused |= other.refused


def scan_files(files: Sequence[Arrival]) -> Scan:
    paths, errors = [file.path for file in files], list[ReadError]()
    parts = readers.read_in_parts(paths, BYTES_A_PART, errors)
    scan = scan_parts(parts, {file.path for file in files if file.declared_dark})
    for error in errors:
        path = _path_named_in(error, paths)
        scan.refused[path] = f"{scan.refused[path]}\n{error}" if path in scan.refused else str(error)
    return scan


def scan_parts(parts: Iterable[tuple[xr.Dataset, list[str]]], declared_dark: set[str]) -> Scan:
    scan = Scan()
    for raw, paths in parts:
        kinds = np.where([path in declared_dark for path in paths], Measurement.DARK, measurements(raw))
        kinds = np.where(kinds == Measurement.SKY, [sector_of(path) for path in paths], kinds)
        found = table(raw.variables["time_bounds"].values, digests(along_time(raw)), kinds, path=paths)
        believed = credible(found["start"], found["stop"])
        for profile in found[~believed]:
            said = profile["start"].astype("M8[s]")
            scan.refused[profile["path"]] = (
                f"{profile['path']}: its clock says {said}, which is before {EARLIEST} or in the future. "
                "Set aside; mend the time in a copy and ingest that."
            )
        if believed.any():
            key = readers.setup_key(raw)
            if key not in scan.setups:
                scan.setups[key] = raw.isel(time=slice(0)).copy(deep=True)
            scan.found.append(Found(key, dict(raw.attrs), found[believed]))
    return scan


def credible(start: NDArray[np.datetime64], stop: NDArray[np.datetime64]) -> NDArray[np.bool_]:
    return np.asarray((start >= EARLIEST) & (stop <= np.datetime64("now") + AHEAD))


def measurements(raw: xr.Dataset) -> NDArray[np.int8]:
    """Each profile's kind of measurement: as the file states it, but dark where there is no return signal."""
    stated = raw.variables["measurement"].values
    return np.where((stated == Measurement.SKY) & is_dark(raw), Measurement.DARK, stated).astype(np.int8)


def _path_named_in(error: ReadError, paths: Sequence[str]) -> str:
    return max(paths, key=lambda path: len(path) * str(error).startswith(os.fspath(path)))
