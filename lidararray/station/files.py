"""The files that a station file names, on a disk or in an object store."""

import glob
import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from ..errors import ReadError
from ..version import __version__

MEMORY_KEY = ".cache/files.json"


def locate(root: str | os.PathLike[str]) -> tuple[Any, str]:
    """The file system and the absolute path of a directory or an fsspec URL."""
    text = os.fspath(root)
    if "://" not in text:
        return LocalFileSystem(), Path(text).expanduser().absolute().as_posix()
    # To fetch an object in parallel parts, s3fs would first ask for its size, which doubles the requests.
    options = {"max_concurrency": 1} if text.startswith(("s3://", "s3a://")) else {}
    filesystem, path = fsspec.core.url_to_fs(text, use_listings_cache=False, **options)
    return filesystem, path.rstrip("/")


def is_pattern(name: str) -> bool:
    return glob.has_magic(name)


@cache
def _downloads() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="lidararray-")


class Files:
    """Names are relative to the archive. One instance sees each file as it was when first asked."""

    def __init__(self, root: str | os.PathLike[str]) -> None:
        self._fs, self._path = locate(root)
        self._is_local = isinstance(self._fs, LocalFileSystem)
        self.root = self._path if self._is_local else os.fspath(root)
        self.learned = False
        self._stamps: dict[str, str] = {}
        self._matches: dict[str, list[str]] = {}

    def __reduce__(self) -> tuple[type["Files"], tuple[str]]:
        return Files, (self.root,)

    def glob(self, pattern: str) -> list[str]:
        """The sorted names of the files that match."""
        if pattern not in self._matches:
            self._matches[pattern] = sorted(self._match(pattern))
        return self._matches[pattern]

    def local(self, name: str) -> Path:
        """A path on this machine with the file's content and name."""
        stamp = self._stamp(name)
        if self._is_local:
            return Path(self._path, name)
        folder = hashlib.sha256(f"{self.root}/{name}/{stamp}".encode()).hexdigest()[:16]
        path = Path(_downloads().name, folder, Path(name).name)
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as partial:
                partial.write(self._fs.cat_file(f"{self._path}/{name}"))
            os.replace(partial.name, path)
        return path

    def digest(self, name: str) -> str:
        """A hash of the content, which a copy of the archive shares."""
        return str(self.cached(name, "digest", _hash_file))

    def cached(self, name: str, kind: str, function: Callable[[Path], Any]) -> Any:
        """`function(path)`, a JSON value, remembered across runs until the file or the software changes."""
        stamp = f"{self._stamp(name)}/{__version__}"
        entry = self._memory.get(name)
        if entry is None or entry["stamp"] != stamp:
            entry = self._memory[name] = {"stamp": stamp, "kinds": {}}
        if kind not in entry["kinds"]:
            entry["kinds"][kind] = json.loads(json.dumps(function(self.local(name))))
            self.learned = True
        return entry["kinds"][kind]

    def remembered(self, name: str, kind: str) -> Any:
        """What `cached` last gave, also for a file that is gone; None if that is not known."""
        return self._memory.get(name, {}).get("kinds", {}).get(kind)

    def memory(self) -> bytes:
        """What `cached` knows, for the writer of the archive to store under `MEMORY_KEY`."""
        return json.dumps({"files": self._memory, "checksum": _hash_json(self._memory)}, sort_keys=True).encode()

    @cached_property
    def _memory(self) -> dict[str, Any]:
        try:
            stored = json.loads(self._fs.cat_file(f"{self._path}/{MEMORY_KEY}"))
            return dict(stored["files"]) if stored["checksum"] == _hash_json(stored["files"]) else {}
        except (OSError, ValueError, KeyError, TypeError):
            return {}

    def _match(self, pattern: str) -> list[str]:
        if self._is_local:
            if Path(self._path, pattern).is_file():
                return [pattern]
            names = glob.glob(pattern, root_dir=self._path, recursive=True)
            return [name.replace(os.sep, "/") for name in names if os.path.isfile(os.path.join(self._path, name))]
        found = self._fs.glob(f"{self._path}/{pattern}", detail=True)
        stamps = {
            path.removeprefix(f"{self._path}/"): _remote_stamp(info)
            for path, info in found.items()
            if info["type"] == "file"
        }
        self._stamps |= stamps
        return list(stamps)

    def _stamp(self, name: str) -> str:
        if name not in self._stamps:
            try:
                if self._is_local:
                    stat = os.stat(os.path.join(self._path, name))
                    self._stamps[name] = f"{stat.st_size}/{stat.st_mtime_ns}"
                else:
                    self._stamps[name] = _remote_stamp(self._fs.info(f"{self._path}/{name}"))
            except OSError as error:
                cause = error.strerror or "no such file"
                raise ReadError(f"{name}: {cause}. Paths in station.toml are relative to {self.root}.") from error
        return self._stamps[name]


def _remote_stamp(info: dict[str, Any]) -> str:
    return f"{info['size']}/{info.get('ETag') or info.get('mtime') or info.get('created')}"


def _hash_json(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _hash_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
