"""Flips, cuts, deletes or swaps one object of an archive, and checks what is then read and repaired.

The suite tries one object of each kind. To try every object: python -m tests.archive.damage SCRATCH
"""

import os
import random
import re
import shutil
import sys
import traceback
import warnings
from collections import Counter
from itertools import cycle, islice
from pathlib import Path
from types import SimpleNamespace

import xarray as xr

import lidararray
from lidararray.archive.folder import Folder
from lidararray.archive.products import ProductStore
from lidararray.simulate import Lidar
from lidararray.station.site import Grid
from tests import archives

HARMS = ("flip", "cut", "empty", "delete", "swap")
# Caches and notes: their loss changes nothing, and `verify` need not name it.
NOTES = re.compile(r"\.cache/|\.signals/|\.ledger/(finished|refused\.json|seen/|files/)")


def simulation(starts):
    lidar = Lidar.of("355", bins=1024, bin_width=15, profile_seconds=600)
    return archives.simulation(starts, 30, lidar, grid=Grid(step_m=240, top_m=12000))


def build(folder):
    """Two nights in two months. `earlier` is the archive of an earlier run, with fewer profiles and other settings."""
    archive, raw = folder / "archive", folder / "raw"
    made = simulation(["2020-02-29T01:00", "2020-03-02T01:00"])
    made.write_raw(raw)
    made.write_station(archive)
    text, paths = (archive / "station.toml").read_text(), sorted(path for path in raw.rglob("*") if path.is_file())
    archives.append(archive, "[[periods]]\nstart = 2000-01-01\nproducts.klett_355.lidar_ratio_sr = 30")
    archives.update(archive, paths[1:-1])
    earlier = shutil.copytree(archive, folder / "earlier")
    (archive / "station.toml").write_text(text)
    archives.update(archive, raw)
    named = "".join(path.read_text() for path in archive.glob("products.zarr/.ledger/20*.json"))
    for path in archive.glob("products.zarr/.ledger/shared/*"):
        if path.stem not in named:  # the earlier run's settings, which nothing needs
            path.unlink()
    return SimpleNamespace(archive=archive, raw=raw, earlier=earlier, contents=contents(archive), files=files(archive))


def files(archive):
    found = (path for path in Path(archive).rglob("*") if path.is_file())
    return {path.relative_to(archive).as_posix(): path.read_bytes() for path in found}


def objects(station):
    """All that lidararray wrote. The station file and the soundings are the user's."""
    return sorted(key for key in station.files if not key.startswith(("station.toml", "soundings/", "photometer")))


def kind(key):
    """The same for objects that play the same part."""
    own = "time|time_bounds|status|quality_flag|source|altitude|raw_signal|digest|bin_width|file_name"
    key = re.sub(r"^(raw|products)\.zarr/\w+/", r"\1/GROUP/", key)
    key = re.sub(r"GROUP/\w+/zarr.json", "GROUP/ARRAY/zarr.json", key)
    key = re.sub(rf"GROUP/(?!({own})/)\w+/c", "GROUP/ARRAY/c", key)
    return re.sub(r"/(c[.\d]*|[-\da-f]+)(\.json)?$", "/*", key)


def harm(station, archive, key, how, rng):
    """Returns False if there is no other object to put in its place. Files are replaced, since copies share them."""
    content = bytearray(station.files[key])
    if how == "flip":
        content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    elif how == "swap":
        folder, name = key.rpartition("/")[::2]
        others = [
            station.files[one] for one in station.files if one.rpartition("/")[0] == folder and kind(one) == kind(key)
        ]
        if (station.earlier / key).exists() and (name == "zarr.json" or not name.startswith("c") or rng.random() < 0.5):
            others = [(station.earlier / key).read_bytes()] * 9 + others
        if not (others := [one for one in others if one != content]):
            return False
        content = rng.choice(others)
    else:
        content = content[: rng.randrange(1, len(content)) if how == "cut" else 0]
    (archive / key).unlink()
    if how != "delete":
        (archive / key).write_bytes(content)
    return True


def readings(archive):
    """Each way to read through lidararray, as a function."""

    def days(name):
        group = ProductStore(Folder.at(archive)).stored(name)
        return group.read(range(group.layout.first_day, group.layout.first_day + group.layout.days))

    def network():
        return lidararray.open_network(archive / "catalog.yaml").open("klett_355")[["backscatter", "status"]]

    def provenance():
        return xr.Dataset(attrs={"said": str(lidararray.open_archive(archive).provenance("klett_355", "2020-03-02"))})

    ways = {"raw": lambda: lidararray.open_archive(archive).raw(), "network": network, "provenance": provenance}
    ways["groups"] = lambda: xr.Dataset(attrs={"groups": lidararray.open_archive(archive).groups})
    ways["klett_355 lazily"] = lambda: lidararray.open_archive(archive).product("klett_355")
    return ways | {name: lambda name=name: days(name) for name in ("clouds", "klett_355", "layers", "quicklook")}


def contents(archive):
    return {name: read().compute(scheduler="synchronous") for name, read in readings(archive).items()}


def linked_copy(station, path):
    return shutil.copytree(station.archive, path, copy_function=os.link)


def assert_nothing_wrong_is_read(station, archive, key):
    """Returns whether a reading was refused. Of the groups, only the one that holds the object is read."""
    refusals, part = [], key.split("/")[1:2]
    for name, read in readings(archive).items():
        if part and part[0] in station.contents and not name.startswith(part[0]) and name != "groups":
            continue
        try:
            xr.testing.assert_identical(read().compute(scheduler="synchronous"), station.contents[name])
        except lidararray.LidarArrayError as error:
            refusals.append(str(error))
    assert all(str(archive) in one and re.search("`lidararray (verify|process)", one) for one in refusals), refusals
    assert not (refusals and NOTES.search(key))
    return bool(refusals)


def assert_found(archive, key, how):
    found = lidararray.verify(archive, workers=0).failures
    # Of two objects that disagree, the one from an earlier run cannot always be told.
    assert NOTES.search(key) or any(how == "swap" or key in message for message in found), found
    return found


def assert_repaired(station, archive):
    """Byte for byte, unless raw profiles have moved to other blocks."""
    repair = lidararray.verify(archive, station.raw, repair=True, workers=0)
    assert not repair.failures
    now, before = stored(files(archive)), stored(station.files)
    if now != before:
        assert all(key.startswith("raw.zarr") for key in now.keys() | before.keys() if now.get(key) != before.get(key))
        assert not lidararray.verify(archive, workers=0).failures
        xr.testing.assert_identical(readings(archive)["raw"]().compute(), station.contents["raw"])
    return repair.repaired


def check(station, key, how, scratch):
    """Returns whether a reading was refused, or None if this harm cannot be done."""
    archive = linked_copy(station, scratch)
    if not harm(station, archive, key, how, random.Random(f"{key} {how}")):
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(missing or damaged|out of date)")
        refused = assert_nothing_wrong_is_read(station, archive, key)
        found = assert_found(archive, key, how)
        if NOTES.search(key):
            archives.update(archive, station.raw)
        assert assert_repaired(station, archive) == found
    return refused


def stored(found):
    return {key: content for key, content in found.items() if not NOTES.search(key)}


def trials(station):
    """Each object is harmed at least once, and each kind of object in every way."""
    kinds = {}
    for key in objects(station):
        kinds.setdefault(kind(key), []).append(key)
    for keys in sorted(kinds.values(), key=len):
        yield from islice(zip(cycle(keys), cycle(HARMS)), max(len(keys), len(HARMS)))


if __name__ == "__main__":
    folder, counts = Path(sys.argv[1]), Counter()
    shutil.rmtree(folder, ignore_errors=True)
    station = build(folder)
    for key, how in trials(station):
        try:
            refused = check(station, key, how, folder / "harmed")
            if refused is None:
                shutil.rmtree(folder / "harmed")
                refused = check(station, key, "flip", folder / "harmed")
            result = "refused" if refused else "read right"
        except Exception:
            result = "FAILED"
            traceback.print_exc(-2)
        counts[result] += 1
        print(key, how, result, flush=True)
        shutil.rmtree(folder / "harmed")
    print(len(objects(station)), "objects:", dict(counts))
    sys.exit(bool(counts["FAILED"]))
