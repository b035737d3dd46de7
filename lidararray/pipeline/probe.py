"""What a run needs of a cluster, and how a scheduler or a worker is found to lack it."""

import os
import pkgutil
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module

from .. import products
from ..archive.arrays import FORMAT
from ..archive.folder import PARTIAL, Folder, digest
from ..errors import ArchiveError, LidarArrayError
from ..station.checks import sections
from ..station.file import Station
from ..station.files import Files
from ..version import __version__

# Of the folders that hold raw files, this many are tried on each worker. Tuned: by judgement.
MOST_FOLDERS = 200
# For each thing that is needed, in words for a message, a text that is the same wherever the thing is.
Sight = dict[str, str | None]


@dataclass(frozen=True)
class Needs:
    """What the workers of a run must see as the client does."""

    # A folder that they write to. A copy of it under the same path will not do.
    written: Folder | None = None
    # Stores that they only read, each with the keys of some objects that tell it from any other.
    read: tuple[tuple[Folder, tuple[str, ...]], ...] = ()
    # The files that a station file names.
    files: Files | None = None
    patterns: tuple[str, ...] = ()
    # Absolute paths of other files.
    paths: tuple[str, ...] = ()

    @classmethod
    def of_station(cls, root: Folder, station: Station) -> "Needs":
        """To write an archive with the soundings and tables that its station file names."""
        return cls(root, files=Files(root.url), patterns=named_patterns(station))

    @classmethod
    def of_raw(cls, root: Folder, paths: Sequence[str]) -> "Needs":
        """To write an archive from raw files. One file stands for its folder."""
        folders = list({os.path.dirname(path): path for path in paths}.values())
        return cls(root, paths=(*folders[:: len(folders) // MOST_FOLDERS + 1], *folders[-1:]))

    @contextmanager
    def marked(self) -> Iterator[str]:
        """Leave a mark in the written folder for a moment, and give its key."""
        key = f"{PARTIAL}probe-{secrets.token_hex(8)}"
        if self.written is not None:
            self.written.write(key, key.encode())
        try:
            yield key
        finally:
            if self.written is not None:
                self.written.delete([key])

    def sight(self, mark: str) -> Sight:
        looks: dict[str, Callable[[], str | None]] = {}
        if self.written is not None:
            looks[f"see {self.written.url} itself"] = partial(_contents, self.written, (mark,))
            looks[f"write to {self.written.url}"] = partial(_try_writing, self.written, mark)
        for folder, keys in self.read:
            looks[f"see {folder.url} as it is here"] = partial(_contents, folder, keys)
        if self.files is not None:
            files = Files(self.files.root)  # a new one, which has not yet looked
            looks |= {f'see the files "{one}" as they are here': partial(_matches, files, one) for one in self.patterns}
        looks |= {f"read {path}": partial(_try_reading, path) for path in self.paths}
        return {what: _or_none(look) for what, look in looks.items()}


def named_patterns(station: Station) -> tuple[str, ...]:
    settings = {id(one): one for one in (station.base, *(span.settings for span in station.spans))}.values()
    named = (name for one in settings for _, section in sections(one) for name in section.named_files().values())
    return tuple(dict.fromkeys(named))


@cache
def software() -> dict[str, str]:
    """The versions on which stored results depend. They can differ between two builds of one release."""
    versions = {"lidararray": __version__, "the archive format": str(FORMAT)}
    for module in pkgutil.iter_modules(products.__path__):
        for name, value in vars(import_module(f"{products.__name__}.{module.name}")).items():
            if name.endswith("VERSION"):
                versions[f"{module.name}.{name}"] = str(value)
    return versions


def software_fault(expected: Mapping[str, str]) -> str | None:
    """On a scheduler or a worker: how its lidararray differs from the client's."""
    own = software()
    for name in (*expected, *own):
        if own.get(name) != expected.get(name):
            return (
                f"has another lidararray: {name} is {own.get(name, 'missing')} there and "
                f"{expected.get(name, 'missing')} here. Install the same on both"
            )
    return None


def sight_fault(needs: Needs, mark: str, expected: Sight) -> str | None:
    """On a worker: the first thing that the client sees and it does not."""
    own = needs.sight(mark)
    for what, seen in expected.items():
        if seen is not None and own[what] != seen:
            return f"cannot {what}. It needs the same files under the same paths, with the same rights or credentials"
    return None


def _or_none(look: Callable[[], str | None]) -> str | None:
    with suppress(OSError, LidarArrayError):
        return look()
    return None


def _contents(folder: Folder, keys: Sequence[str]) -> str:
    return digest([content and content.hex() for content in folder.read_all(keys)])


def _try_writing(folder: Folder, mark: str) -> str:
    if folder.read(mark) is None:
        raise ArchiveError(f"{folder.url} is another folder here, so nothing is written to it.")
    key = f"{mark}-{secrets.token_hex(8)}"
    folder.write(key, b"")
    folder.delete([key])
    return "written"


def _matches(files: Files, pattern: str) -> str:
    """All the names, and the content of the first and the last file."""
    names = files.glob(pattern)
    return digest(names, [_or_none(partial(files.digest, name)) for name in names[:1] + names[-1:]])


def _try_reading(path: str) -> str:
    with open(path, "rb") as file:
        return file.read(64).hex()
