"""The files that `ingest` is given, and those among them that the archive has not dealt with yet."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import groupby, islice

import numpy as np
from numpy.typing import NDArray

from ..archive.arrivals import Arrival, Arrivals, arrival, directory_of
from ..pipeline.contents import ArchiveContents
from ..readers.search import Paths, each_name, find_names
from ..station.checks import absences, sections
from ..station.file import parse_station, refuse

OWN_FILES = ("station.toml", "station-*.toml", "catalog.yaml", "report/*")
# The files that are looked up at one time. Of those that are known, only the notes stay in memory.
FILES_AT_ONCE = 20_000


@dataclass
class Listing:
    """Of the `known` files, some were `removed` from the archive."""

    unseen: list[Arrival] = field(default_factory=list)
    known: int = 0
    removed: int = 0


def list_files(contents: ArchiveContents, raw: Paths | None, dark: Paths = (), *, afresh: bool = False) -> Listing:
    """With `afresh`, every file counts as unseen."""
    arrivals, is_own = Arrivals(contents.raw.folder), _own_files(contents)
    unseen: dict[str, Arrival] = {}
    known: dict[str, list[NDArray[np.void]]] = {}
    directory, notes, held = None, None, contents.raw.profile_counter()
    files = (arrival(path, declared_dark=is_dark) for path, is_dark in _paths(raw, dark) if not is_own(path))
    while some := sorted(islice(files, FILES_AT_ONCE), key=_directory):
        for name, group in groupby(some, _directory):
            batch = list(group)
            if notes is None or name != directory:
                directory, notes = name, arrivals.known(name)
                noted = np.ascontiguousarray(notes["mark"])
            marks = np.array([file.mark for file in batch])
            seen = np.zeros(len(batch), bool)
            if len(notes) and not afresh:
                places = np.minimum(np.searchsorted(noted, marks), len(notes) - 1)
                found = notes[places]
                seen = (found["mark"] == marks) & (held(found["first_day"], found["last_day"]) >= found["held"])
                known.setdefault(name, []).append(found[seen])
            unseen |= {file.path: file for file, is_seen in zip(batch, seen, strict=True) if not is_seen}
    listing = Listing(sorted(unseen.values()))
    for parts in known.values():  # a file may have been named twice
        listing.known += len(np.unique(np.concatenate([part["mark"] for part in parts])))
        listing.removed += len(np.unique(np.concatenate([part["mark"][part["removed"]] for part in parts])))
    return listing


def raw_files(contents: ArchiveContents, paths: Paths) -> list[str]:
    """The files named, without the archive's own, which may lie among them. A wrong station file is refused here."""
    is_own = _own_files(contents)
    return [path for path in find_names(paths) if not is_own(os.path.abspath(path))]


def _directory(file: Arrival) -> str:
    return directory_of(file.path)


def _paths(raw: Paths | None, dark: Paths) -> Iterator[tuple[str, bool]]:
    """Each path, and whether it was declared dark. They are absolute, since workers may have another directory."""
    declared = set(_absolute(dark)) if dark else set()
    yield from ((path, True) for path in declared)
    if raw is not None:
        yield from ((path, False) for path in _absolute(raw) if path not in declared)


def _absolute(paths: Paths) -> Iterator[str]:
    """Each directory is made absolute once, and not for each of its files."""
    given = absolute = None
    for path in each_name(paths):
        directory, separator, name = path.rpartition(os.sep)
        if not separator or name in ("", ".", "..") or (os.altsep and os.altsep in name):
            yield os.path.abspath(path)
            continue
        if directory != given:
            given, absolute = directory, os.path.join(os.path.abspath(directory + separator), "")
        yield f"{absolute}{name}"


def _own_files(contents: ArchiveContents) -> Callable[[str], bool]:
    named: set[str] = set()
    if contents.station_text is not None:
        settings = parse_station(contents.station_text).base
        refuse(absences(settings, (), contents.files))
        patterns = [name for _, section in sections(settings) for name in section.named_files().values()]
        named = {
            os.path.abspath(os.path.join(contents.root.url, name))
            for one in patterns
            for name in contents.files.glob(one)
        }
    inside = os.path.join(os.path.abspath(contents.root.url), "")

    def is_own(path: str) -> bool:
        return path in named or (
            path.startswith(inside) and any(fnmatchcase(path[len(inside) :], name) for name in OWN_FILES)
        )

    return is_own
