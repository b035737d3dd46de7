"""Tiny Licel files, and copies of them with other headers or values."""

import re
from datetime import datetime, timedelta

import xarray as xr

import lidararray
from lidararray.archive.folder import Folder
from lidararray.archive.lock import writing
from lidararray.ingest.mend import check_raw, mend_raw
from lidararray.pipeline.workers import Workers
from lidararray.simulate import Lidar
from tests import archives

DAYS = ("2020-02-28", "2020-03-01", "2020-03-02")
LIDAR = Lidar.of("355", bins=256, profile_seconds=300)
HERE = b"Hillside", b"0011.200 046.500"
STAMP = re.compile(rb"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d")


def simulation(starts=tuple(f"{day}T01:00" for day in DAYS), minutes=30):
    return archives.simulation(starts, minutes, LIDAR)


def write(folder, *arguments):
    simulation(*arguments).write_raw(folder)
    return sorted(path for path in folder.rglob("*") if path.is_file())


def copies(files, folder, *, seconds=0, header=(), other_values=False):
    """The files under their names in another folder. `header` has pairs of old and new bytes."""

    def shifted(match):
        stamp = datetime.strptime(match[0].decode(), "%d/%m/%Y %H:%M:%S") + timedelta(seconds=seconds)
        return stamp.strftime("%d/%m/%Y %H:%M:%S").encode()

    folder.mkdir(parents=True, exist_ok=True)
    for path in files:
        text, end, sums = path.read_bytes().partition(b"\r\n\r\n")
        for old, new in header:
            assert old in text, text
            text = text.replace(old, new)
        sums = bytes([sums[0] ^ other_values]) + sums[1:]
        (folder / path.name).write_bytes(STAMP.sub(shifted, text) + end + sums)
    return [folder / path.name for path in files]


def at_site(name, longitude, latitude):
    """The `header` of files that state another site."""
    return list(zip(HERE, (name.encode(), b"%08.3f %07.3f" % (longitude, latitude)), strict=True))


def stored(archive):
    return lidararray.open_archive(archive).raw().compute(scheduler="synchronous")


def by_day(archive):
    """For each of the days, the set-up, time and signals of its profiles."""
    opened, found = lidararray.open_archive(archive), {day: set() for day in DAYS}
    for key in opened.setups:
        raw = opened.raw(key).compute(scheduler="synchronous")
        for time, signal in zip(raw["time"].values, raw["raw_signal"].values, strict=True):
            found[str(time.astype("M8[D]"))].add((key, time, signal.tobytes()))
    return found


def assert_holds(archive, expected):
    """The archive has these profiles, or those of these files, and nothing else lies in its raw store."""
    xr.testing.assert_equal(
        stored(archive), expected if isinstance(expected, xr.Dataset) else lidararray.read(expected)
    )
    assert not check(archive)


def check(archive):
    return check_raw(Folder.at(archive), Workers(0)).messages


def mend(archive, originals=()):
    """What is still damaged afterwards."""
    with writing(Folder.at(archive), "verify") as claim:
        return mend_raw(claim, Workers(0), check_raw(claim.root, Workers(0)), originals).messages


def objects(archive):
    return {path: path.read_bytes() for path in sorted((archive / "raw.zarr").rglob("*")) if path.is_file()}
