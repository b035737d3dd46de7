"""Reading many files at once."""

import os
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from ...errors import InputError, ReadError, choices
from ..search import Paths, find_names
from ..source import Source, sources
from . import licel, plugins
from .formats import read_source
from .layout import setup_key
from .licel_header import Header, LicelChannel

Part = tuple[xr.Dataset, list[str]]  # profiles, and the path that each came from
# Files whose positions agree to this many decimals of a degree are read as of one site. Derived: a kilometre is more
# than the jitter of a GPS receiver.
POSITION_DECIMALS = 2


def read(paths: Paths, *, setup: str | None = None) -> xr.Dataset:
    """Read raw lidar files into memory, sorted by the recorder's time.

    A profile given twice counts once. A file that cannot be read is named in a warning and skipped.

    Parameters
    ----------
    paths
        Files, folders or globs. The format of each file is recognised by its content.
    setup
        The key of one set-up of channels and bins. If the files hold several and none is given, the error lists
        their keys.

    Returns
    -------
    `raw_signal` on (`time`, `channel`, `bin`), as it was recorded, with the `shots` of each profile and the
    `wavelength` (nm), `detection` and `bin_width` (m) of each channel.

    Examples
    --------
    The first hour of the demo has a profile every 150 s:

    >>> import lidararray
    >>> raw = lidararray.read("demo/raw/2024-09-14/s2491400.*")
    >>> dict(raw.raw_signal.sizes)
    {'time': 24, 'channel': 11, 'bin': 3000}
    >>> raw.wavelength.sel(channel="BT0").item()
    355.0
    """
    parts, errors = read_files(find_names(paths))
    listed = "\n".join(str(error) for error in errors[:10])
    if len(errors) > 10:
        listed += f"\n... and {len(errors) - 10} more"
    if not parts:
        raise ReadError(listed)
    if errors:
        warnings.warn(f"Skipped:\n{listed}", stacklevel=2)
    return _in_order(parts[0][0] if setup is None and len(parts) == 1 else _choose(parts, setup))


def read_file(path: str | os.PathLike[str]) -> list[xr.Dataset]:
    """Read one file, as one Dataset for each set-up in it."""
    parts, errors = read_files([path])
    if errors:
        raise errors[0]
    return [dataset for dataset, _ in parts]


def read_files(paths: Iterable[str | os.PathLike[str]]) -> tuple[list[Part], list[ReadError]]:
    """Read files into one Dataset a set-up, duplicates included. Each error's message starts with its file's path."""
    parts: list[Part] = []
    errors: list[ReadError] = []
    licel_files: dict[tuple[LicelChannel, ...], list[Header]] = {}
    for path in [os.fspath(given) for given in paths]:
        for source in sources(path):
            result = source if isinstance(source, ReadError) else _read_or_scan(source)
            if isinstance(result, Header):
                licel_files.setdefault(result.channels.setup, []).append(result)
            elif isinstance(result, ReadError):
                errors.append(result)
            else:
                parts += [(dataset, [path] * dataset.sizes["time"]) for dataset in result]
    for headers in licel_files.values():
        headers.sort(key=lambda header: sum(header.bounds))  # so that `read` need not copy to sort
        if part := licel.load(headers, errors):
            parts.append(part)
    return _joined(parts), errors


def read_in_parts(paths: Iterable[str], most_bytes: int, errors: list[ReadError]) -> Iterator[Part]:
    """Read files a few at a time, so that about `most_bytes` of them are unpacked at once, or else one file.

    Each part is of one set-up and one site. Files that fail are added to `errors`.
    """
    waiting: dict[tuple[object, ...], list[Header]] = {}
    size = 0

    def loaded() -> Iterator[Part]:
        while waiting:
            if part := licel.load(waiting.pop(next(iter(waiting))), errors):
                yield part

    for path in paths:
        for source in sources(path):
            result = source if isinstance(source, ReadError) else _read_or_scan(source)
            if isinstance(result, Header):
                position = (result.place.latitude, result.place.longitude)
                site = (result.site, *(f"{degrees:.{POSITION_DECIMALS}f}" for degrees in position))
                waiting.setdefault((result.channels.setup, site), []).append(result)
                size += max(result.channels.padded_bytes, result.source.size)
            elif isinstance(result, ReadError):
                errors.append(result)
            else:
                yield from ((dataset, [path] * dataset.sizes["time"]) for dataset in result)
            if size >= most_bytes:
                yield from loaded()
                size = 0
    yield from loaded()


def _read_or_scan(source: Source) -> Header | list[xr.Dataset] | ReadError:
    try:
        try:
            return licel.scan(source) or read_source(source)
        except ReadError as refusal:
            return plugins.read(source, refusal)
    except ReadError as error:
        return ReadError(str(error))  # without the frames, which would keep the file's arrays alive


def _joined(parts: list[Part]) -> list[Part]:
    if len(parts) < 2:
        return parts
    groups: dict[str, list[Part]] = {}
    for part in parts:
        groups.setdefault(setup_key(part[0]), []).append(part)
    return [
        (_concatenate([dataset for dataset, _ in group]), [path for _, paths in group for path in paths])
        for group in groups.values()
    ]


def _concatenate(datasets: list[xr.Dataset]) -> xr.Dataset:
    if len(datasets) == 1:
        return datasets[0]
    return xr.concat(datasets, "time", data_vars="minimal", coords="minimal", compat="override", join="override")


def _choose(parts: list[Part], setup: str | None) -> xr.Dataset:
    by_key = {setup_key(dataset): (dataset, paths) for dataset, paths in parts}
    if setup in by_key:
        return by_key[setup][0]
    if setup is not None:
        raise InputError(f'The files hold no set-up "{setup}". {choices(setup, by_key, "Set-ups")}')
    lines = [
        f'  setup="{key}": {dataset.sizes["time"]} profiles of {dataset.sizes["bin"]} bins, '
        f"channels {' '.join(dataset.channel.values)}, as in {paths[0]}"
        for key, (dataset, paths) in by_key.items()
    ]
    raise InputError("\n".join([f"The files hold {len(lines)} set-ups, which fit no one array. Choose one:", *lines]))


def _in_order(dataset: xr.Dataset) -> xr.Dataset:
    time, signal = dataset.variables["time"].values, dataset.variables["raw_signal"].values
    if (time[1:] > time[:-1]).all():
        return dataset
    kept: list[int] = []
    simultaneous: list[int] = []
    for index in np.argsort(time, kind="stable"):
        # Stamps are whole seconds, so two fast profiles can share one: only equal values make a duplicate.
        simultaneous = [other for other in simultaneous if time[other] == time[index]]
        if not any(signal[other].tobytes() == signal[index].tobytes() for other in simultaneous):
            simultaneous.append(index)
            kept.append(index)
    return dataset.isel(time=kept)
