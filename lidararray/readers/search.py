"""From files, folders and globs to a list of files."""

import glob
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import InputError

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]

SYSTEM_FILES = frozenset({"Thumbs.db", "desktop.ini", "__MACOSX", "@eaDir"})


def find_files(paths: Paths) -> list[Path]:
    """The files that paths, folders (searched to any depth) and globs name, sorted, each once."""
    return [Path(name) for name in find_names(paths)]


def find_names(paths: Paths) -> list[str]:
    """As `find_files`, but as strings, which are cheaper for millions of files."""
    found: dict[str, str] = {}
    here = os.getcwd()
    for name in each_name(paths):
        found.setdefault(os.path.normpath(os.path.join(here, name)), name)
    return sorted(found.values())


def each_name(paths: Paths) -> Iterator[str]:
    """The same files without holding them, so in no order, and as often as they are named."""
    empty = True
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
        empty = False
        yield from _expand(os.path.expanduser(given))
    if empty:
        raise InputError("No raw files were given. Name files, folders or globs.")


def is_clutter(name: str) -> bool:
    """Whether a file or folder is hidden, the operating system's, or a Zarr store."""
    return name.startswith(".") or name in SYSTEM_FILES or name.endswith(".zarr")


def _expand(given: str) -> Iterator[str]:
    if os.path.isfile(given):
        yield given
        return
    if "://" in given:
        raise InputError(f"{given}: raw files are read from a disk. Copy or mount them first.")
    matched = has_files = False
    visited: set[str] = set()
    for match in [given] if os.path.exists(given) else glob.iglob(given, recursive=True):
        matched = True
        if os.path.isfile(match):
            has_files = True
            yield match
        elif os.path.isdir(match):
            for name in _walk(match, visited):
                has_files = True
                yield name
    if not matched:
        cause = "no file matches this pattern" if glob.escape(given) != given else "there is no such file or folder"
        raise InputError(f"{given}: {cause}. Check the path.")
    if not has_files:
        raise InputError(f"{given}: holds no files. Check the path.")


def _walk(folder: str, visited: set[str]) -> Iterator[str]:
    real = os.path.realpath(folder)
    if real in visited:  # links can form a loop
        return
    visited.add(real)
    folders = []
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if is_clutter(entry.name):
                    continue
                if os.path.isdir(entry) if entry.is_symlink() else entry.is_dir():
                    folders.append(entry.path)
                elif entry.is_symlink() or entry.is_file():
                    yield entry.path
    except OSError:
        yield folder  # reading it fails by name, and the rest goes on
    for inner in folders:
        yield from _walk(inner, visited)
