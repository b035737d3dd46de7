"""`init`: a station file from a sample of the raw files."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr

from .. import readers
from ..archive.folder import Location
from ..archive.lock import writing
from ..errors import ReadError, StationError
from ..ingest.listing import raw_files
from ..ingest.scan import credible, measurements
from ..ingest.sectors import sector_of
from ..ingest.sites import StatedSite, commonest
from ..pipeline.contents import ArchiveContents
from ..pipeline.simultaneous import join_simultaneous
from ..readers.search import Paths
from ..station.file import parse_station
from ..station.spelling import FILE_NAME
from ..variables.flags import Measurement
from . import propose
from .site import keeps_utc
from .sky_light import around_twilights

# The sample is this many runs of consecutive files, spread over all files, so that some are likely to be of a clear
# night. Tuned: by judgement.
RUNS = 12
# A run ends after this many files, or this many bytes. Tuned: by judgement.
FILES_A_RUN, BYTES_A_RUN = 15, 24 << 20
# The number of consecutive profiles that a run takes from one file or Dataset. Tuned: by judgement.
PROFILES_A_RUN = 20


def init(archive: Location, raw: Paths | xr.Dataset) -> str:
    """Write a commented `station.toml` from a sample of the raw data.

    It pairs the analog and photon-counting channels, proposes products, finds the clock's time zone where the files
    hold a sunrise or sunset, and marks each value that it estimated. An existing station file is never replaced.

    Parameters
    ----------
    archive
        The archive to start: a directory or an fsspec URL.
    raw
        Raw files, folders or globs, or a Dataset like that of `read`.

    Returns
    -------
    The text of the station file.

    Examples
    --------
    The demo's simulated analog channels lag by 5 bins:

    >>> import tomllib
    >>> import lidararray
    >>> station = tomllib.loads(lidararray.init("hillside", "demo/raw/2024-09-14/s2491400.*"))
    >>> station["signals"]["355"]["channels"]
    ['BT0', 'BC0']
    >>> station["channels"]["BT0"]
    {'zero_bin': 5}
    """
    contents = ArchiveContents(archive)
    contents.check_formats()
    if contents.station_text is not None:
        raise StationError(f"{contents.root.url}/{FILE_NAME} exists already. Edit it, or move it away to start again.")
    text = _of_dataset(raw) if isinstance(raw, xr.Dataset) else _of_files(raw_files(contents, raw))
    parse_station(text)
    with writing(contents.root, "init"):
        if contents.root.read(FILE_NAME) is None:
            contents.root.write(FILE_NAME, text.encode(), durable=True)
    return text


def _of_dataset(given: xr.Dataset) -> str:
    raw = readers.conform(given).sortby("time")
    count = raw.sizes["time"]

    def read(piece: int) -> list[xr.Dataset]:
        return [raw.isel(time=slice(piece * PROFILES_A_RUN, (piece + 1) * PROFILES_A_RUN)).load()]

    sample = [_with_darks_marked(raw.isel(time=_runs(np.arange(count), RUNS)).load())]
    return propose(sample, [] if keeps_utc(sample) else around_twilights(read, -(-count // PROFILES_A_RUN)))


def _of_files(given: Sequence[str]) -> str:
    # A telecover's sectors have other overlaps than the whole telescope.
    paths = [path for path in given if sector_of(path) == Measurement.SKY] or given

    def read(index: int) -> list[xr.Dataset]:
        return [raw for raw, _ in readers.read_files([paths[index]])[0]]

    sample = _sample(paths)
    return propose(sample, [] if keeps_utc(sample) else around_twilights(read, len(paths)))


def _sample(paths: Sequence[str]) -> list[xr.Dataset]:
    found: dict[str, list[xr.Dataset]] = {}
    errors: list[ReadError] = []
    stretches = np.array_split(np.array(paths, object), min(RUNS, -(-len(paths) // FILES_A_RUN)) or 1)
    for stretch in stretches:
        files = size = 0
        for path in stretch:
            parts, faults = readers.read_files([path])
            errors += faults
            for raw, _ in parts:
                rows = np.flatnonzero(credible(*raw["time_bounds"].values.T))
                if len(rows):
                    kept = raw.isel(time=_runs(rows, max(1, RUNS // len(paths)))).copy(deep=True)
                    found.setdefault(readers.setup_key(raw), []).append(kept)
                    files, size = files + 1, size + kept.nbytes
                else:
                    errors.append(ReadError(f"{path}: its clock says {raw['time'].values[0].astype('M8[s]')}."))
            if files >= FILES_A_RUN or size > BYTES_A_RUN:
                break
    if not found:
        raise ReadError("\n".join(["None of the files holds raw profiles that can be used.", *map(str, errors[:10])]))
    setups = {key: _in_order(parts) for key, parts in _of_one_site(found).items()}
    return [_with_darks_marked(raw.load()) for raw in join_simultaneous(setups).values()]


def _of_one_site(found: dict[str, list[xr.Dataset]]) -> dict[str, list[xr.Dataset]]:
    """Without a stranger's files among the station's, which `ingest` will name."""
    files = [raw for parts in found.values() for raw in parts]
    # Without a majority one site must still be chosen: the channels of several stations make no station file.
    largest = max(files, key=lambda raw: (StatedSite.of(raw.attrs).position is not None, raw.nbytes))
    usual = commonest(Counter(StatedSite.of(raw.attrs) for raw in files)) or StatedSite.of(largest.attrs)
    if usual.position is None:
        return found

    def is_ours(raw: xr.Dataset) -> bool:
        site = StatedSite.of(raw.attrs)
        return site.position is None or site.is_near(usual)

    return {key: ours for key, parts in found.items() if (ours := list(filter(is_ours, parts)))}


def _runs(rows: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([part[:PROFILES_A_RUN] for part in np.array_split(rows, count)])


def _in_order(parts: list[xr.Dataset]) -> xr.Dataset:
    raw = xr.concat(parts, "time", data_vars="minimal", coords="minimal", compat="override", join="override")
    return raw.isel(time=np.unique(raw["time"].values, return_index=True)[1])


def _with_darks_marked(raw: xr.Dataset) -> xr.Dataset:
    return raw.assign(measurement=("time", measurements(raw)))
