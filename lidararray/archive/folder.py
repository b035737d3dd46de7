"""Whole objects under one root, on a disk or in an object store. Every write appears at once or not at all."""

import hashlib
import json
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from ..errors import ArchiveError, MissingExtraError
from ..station.files import locate

PARTIAL = ".partial-"
# On Windows a file cannot be replaced or deleted while a reader or a virus scanner has it open.
# Tuned: by judgement, to wait some three seconds in all.
BUSY_WAITS_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 1)
# Published: the most keys that S3 deletes in one request.
KEYS_A_DELETE = 1000
Location = str | os.PathLike[str]


def to_json(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), default=_plain).encode()


def digest(*values: Any) -> str:
    """A short hash of JSON values, pydantic models and arrays."""
    return hashlib.sha256(to_json(values)).hexdigest()[:16]


def _plain(value: Any) -> Any:
    if hasattr(value, "model_dump"):
        # Defaults are left out, so that a key added by a later release does not make old results due.
        return value.model_dump(mode="json", exclude_defaults=True)
    if getattr(getattr(value, "dtype", None), "kind", "M") != "M":
        return value.tolist()
    return sorted(value) if isinstance(value, set | frozenset) else str(value)


class Folder:
    """An object store. Keys are relative paths with "/"."""

    def __init__(self, url: str, filesystem: Any, path: str) -> None:
        self.url, self._fs, self._path = url, filesystem, path

    @staticmethod
    def at(location: Location) -> "Folder":
        try:
            filesystem, path = locate(location)
        except (ImportError, ValueError) as error:
            if str(location).startswith("s3://"):
                raise MissingExtraError.of("An archive on S3", "s3") from error
            raise ArchiveError(f"{location}: {error}") from error
        if isinstance(filesystem, LocalFileSystem):
            return LocalFolder(path, filesystem, path)
        return Folder(str(location).rstrip("/"), filesystem, path)

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return Folder.at, (self.url,)

    def __truediv__(self, name: str) -> "Folder":
        return type(self)(f"{self.url}/{name}", self._fs, f"{self._path}/{name}")

    def read(self, key: str) -> bytes | None:
        with self._naming(key, "read"), suppress(FileNotFoundError):
            return bytes(self._fs.cat_file(f"{self._path}/{key}"))
        return None

    def read_all(self, keys: Sequence[str]) -> list[bytes | None]:
        if not getattr(self._fs, "async_impl", False):
            return [self.read(key) for key in keys]
        found = self._fs.cat_ranges([f"{self._path}/{key}" for key in keys], None, None, on_error="return")
        contents: list[bytes | None] = []
        for key, content in zip(keys, found, strict=True):
            if isinstance(content, FileNotFoundError):
                contents.append(None)
            else:  # one that failed is tried again, alone
                contents.append(content if isinstance(content, bytes) else self.read(key))
        return contents

    def read_part(self, key: str, offset: int, length: int) -> bytes:
        """A negative offset counts from the end."""
        with self._naming(key, "read"), suppress(FileNotFoundError):
            return bytes(self._fs.cat_file(f"{self._path}/{key}", offset, offset + length or None))
        return b""

    def read_json(self, key: str) -> Any:
        return self.parse(key, self.read(key))

    def parse(self, key: str, content: bytes | None) -> Any:
        try:
            return None if content is None else json.loads(content)
        except ValueError as error:
            raise ArchiveError(f"{self.url}/{key} is damaged. Restore it from a backup.") from error

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        """A durable write also survives a power cut."""
        with self._naming(key, "written"):
            self._fs.pipe_file(f"{self._path}/{key}", content)

    def write_all(self, objects: Mapping[str, bytes], *, durable: bool = False) -> None:
        if objects:
            with self._naming(next(iter(objects)), "written"):
                self._fs.pipe({f"{self._path}/{key}": content for key, content in objects.items()})

    def update(self, key: str, content: bytes, *, durable: bool = False) -> None:
        """Write an object only if its content differs."""
        if self.read(key) != content:
            self.write(key, content, durable=durable)

    def delete(self, keys: Iterable[str]) -> None:
        keys = list(keys)
        if "s3" in self._fs.protocol:
            for first in range(0, len(keys), KEYS_A_DELETE):
                self._delete_on_s3(keys[first : first + KEYS_A_DELETE])
            return
        for key in keys:
            with self._naming(key, "deleted"), suppress(FileNotFoundError):
                self._fs.rm_file(f"{self._path}/{key}")

    def _delete_on_s3(self, keys: list[str]) -> None:
        """In one request, which ignores missing objects. It succeeds even if single keys fail, and s3fs drops those."""
        bucket = self._path.partition("/")[0]
        names = {f"{self._path}/{key}".partition("/")[2]: key for key in keys}
        with self._naming(keys[0], "deleted"):
            objects = {"Objects": [{"Key": name} for name in names], "Quiet": True}
            answer = self._fs.call_s3("delete_objects", Bucket=bucket, Delete=objects)
        for error in answer.get("Errors", ()):
            if error.get("Code") != "NoSuchKey":
                cause = OSError(error.get("Message") or error.get("Code"))
                raise self._failure(names.get(error.get("Key"), keys[0]), "deleted", cause)

    def delete_tree(self, key: str) -> None:
        if "s3" in self._fs.protocol:
            self.delete([f"{key}/{name}" for name in (self / key).all_keys()])
            return
        with self._naming(key, "deleted"), suppress(FileNotFoundError):
            self._fs.rm(f"{self._path}/{key}", recursive=True)

    def all_keys(self) -> list[str]:
        """The keys of all objects, at any depth."""
        with self._naming("", "listed"), suppress(FileNotFoundError):
            return sorted(path.removeprefix(f"{self._path}/") for path in self._fs.find(self._path))
        return []

    def rename(self, key: str, new_key: str) -> None:
        with self._naming(key, "moved"):
            self._fs.cp_file(f"{self._path}/{key}", f"{self._path}/{new_key}")
        self.delete([key])

    def names(self, key: str = "") -> list[str]:
        """The names of the objects and folders directly under a key."""
        with self._naming(key, "listed"), suppress(FileNotFoundError):
            paths = self._fs.ls(f"{self._path}/{key}".rstrip("/"), detail=False)
            return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)
        return []

    def modified(self, key: str) -> float | None:
        """When an object was written, in seconds on the store's own clock. None if it is missing or that is unknown."""
        with self._naming(key, "read"), suppress(FileNotFoundError, NotImplementedError):
            return float(self._fs.modified(f"{self._path}/{key}").timestamp())
        return None

    def sweep(self) -> None:
        """Remove what killed writers left half written."""

    @contextmanager
    def _naming(self, key: str, verb: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # each object store has exceptions of its own
            raise self._failure(key, verb, error) from error

    def _failure(self, key: str, verb: str, error: Exception) -> ArchiveError:
        return ArchiveError(f"{self.url}/{key} cannot be {verb}: {getattr(error, 'strerror', None) or error}.")


class LocalFolder(Folder):
    """A directory. A day touches hundreds of small files, so the system is called directly."""

    def read(self, key: str) -> bytes | None:
        try:
            with open(f"{self._path}/{key}", "rb", buffering=0) as file:
                return file.readall()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise self._failure(key, "read", error) from error

    def read_part(self, key: str, offset: int, length: int) -> bytes:
        try:
            with open(f"{self._path}/{key}", "rb") as file:
                file.seek(offset if offset >= 0 else max(0, os.fstat(file.fileno()).st_size + offset))
                return file.read(length)
        except FileNotFoundError:
            return b""
        except OSError as error:
            raise self._failure(key, "read", error) from error

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        path = f"{self._path}/{key}"
        directory = path.rpartition("/")[0]
        partial = f"{directory}/{PARTIAL}{secrets.token_hex(8)}"
        try:
            if not os.path.isdir(directory):
                os.makedirs(directory, exist_ok=True)
            with open(partial, "wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            _when_free(os.replace, partial, path)
            if durable:
                _sync_directory(directory)
        except OSError as error:
            with suppress(OSError):
                os.unlink(partial)
            raise self._failure(key, "written", error) from error

    def write_all(self, objects: Mapping[str, bytes], *, durable: bool = False) -> None:
        for key, content in objects.items():
            self.write(key, content, durable=durable)

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            try:
                _when_free(os.unlink, f"{self._path}/{key}")
            except (FileNotFoundError, NotADirectoryError):
                pass
            except OSError as error:
                raise self._failure(key, "deleted", error) from error

    def delete_tree(self, key: str) -> None:
        with self._naming(key, "deleted"), suppress(FileNotFoundError):
            shutil.rmtree(f"{self._path}/{key}")

    def rename(self, key: str, new_key: str) -> None:
        with self._naming(key, "moved"):
            _when_free(os.replace, f"{self._path}/{key}", f"{self._path}/{new_key}")

    def names(self, key: str = "") -> list[str]:
        with self._naming(key, "listed"), suppress(FileNotFoundError, NotADirectoryError):
            return sorted(os.listdir(f"{self._path}/{key}"))
        return []

    def sweep(self) -> None:
        for directory, _, names in os.walk(self._path):
            for name in names:
                if name.startswith(PARTIAL):
                    with suppress(FileNotFoundError):
                        os.unlink(os.path.join(directory, name))


def _when_free(change: Callable[..., None], *paths: str) -> None:
    for wait in BUSY_WAITS_S:
        try:
            return change(*paths)
        except PermissionError as error:
            if getattr(error, "winerror", None) is None:
                raise
            time.sleep(wait)
    return change(*paths)


def _sync_directory(directory: str) -> None:
    with suppress(OSError):  # Windows and some network disks cannot
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
