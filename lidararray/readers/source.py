"""A file's bytes, on disk or unpacked from a zip or gzip file."""

import gzip
import io
import os
import stat
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from ..errors import ReadError
from . import limits
from .search import is_clutter

HEAD_BYTES = 4096
UNPACKING_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)


@dataclass(slots=True)
class Source:
    """`path` is the file on disk; `name` adds the member of a zip file, whose bytes are `content`."""

    path: str
    name: str
    size: int
    head: bytes
    content: bytes | None = None

    @classmethod
    def on_disk(cls, path: str) -> "Source":
        try:
            status = os.stat(path)
            if stat.S_ISDIR(status.st_mode):
                os.scandir(path).close()
            if not stat.S_ISREG(status.st_mode):  # opening a pipe would wait forever
                raise ReadError(f"{path}: is not a regular file.")
            limits.check(path, "bytes", status.st_size, limits.FILE_BYTES)
            with open(path, "rb", buffering=0) as file:
                return cls(path, path, status.st_size, file.read(HEAD_BYTES))
        except OSError as error:
            raise unreadable(path, error) from None

    def open(self) -> io.FileIO | io.BytesIO:
        return io.FileIO(self.path) if self.content is None else io.BytesIO(self.content)

    def read(self, count: int = -1) -> bytes:
        try:
            with self.open() as file:
                return file.read(count)
        except OSError as error:
            raise unreadable(self.name, error) from None

    def error(self, cause: str) -> ReadError:
        return ReadError(f"{self.name}: {cause}")


def unreadable(name: str, error: OSError) -> ReadError:
    return ReadError(f"{name}: cannot be opened ({error.strerror or error}). Check the path and its permissions.")


def sources(path: str) -> Iterator[Source | ReadError]:
    """The file itself, or the files packed in it. Nothing is written to disk, so a member's path is only a name."""
    try:
        yield from _Unpacker().unpack(Source.on_disk(path), limits.NESTING)
    except ReadError as error:
        yield error


class _Unpacker:
    """Counts what one file on disk has unpacked to, whatever sizes it declares."""

    def __init__(self) -> None:
        self.unpacked = 0

    def unpack(self, source: Source, depth: int) -> Iterator[Source | ReadError]:
        is_gzip = source.head.startswith(b"\x1f\x8b")
        if not is_gzip and not source.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield source
        elif depth == 0:
            yield source.error(f"is packed more than {limits.NESTING} times over. Unpack it first.")
        else:
            try:
                with source.open() as file:
                    if is_gzip:
                        yield from self.unpack(self._take(source, source.name, gzip.open(file)), depth - 1)
                    else:
                        yield from self._members(source, zipfile.ZipFile(file), depth - 1)
            except UNPACKING_ERRORS as error:
                yield _not_unpacked(source.name, error)

    def _members(self, source: Source, archive: zipfile.ZipFile, depth: int) -> Iterator[Source | ReadError]:
        members = [
            member
            for member in archive.infolist()
            if not member.filename.endswith("/")
            and not any(is_clutter(part) for part in member.filename.split("/") if part not in (".", ".."))
        ]
        if not members:
            yield source.error("is a zip file without files.")
        limits.check(source.name, "members", len(members), limits.MEMBERS)
        limits.check(source.name, "bytes when unpacked", sum(m.file_size for m in members), limits.FILE_BYTES)
        for member in members:
            name = f"{source.name}:{''.join(filter(str.isprintable, member.filename))[:200]}"
            try:
                # Python bounds the output of deflate only: one small block of another method could fill memory.
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("packed with another method than deflate")
                with archive.open(member) as stream:
                    unpacked = self._take(source, name, stream)
            except UNPACKING_ERRORS as error:
                yield _not_unpacked(name, error)
            else:
                yield from self.unpack(unpacked, depth)

    def _take(self, parent: Source, name: str, stream: IO[bytes] | gzip.GzipFile) -> Source:
        buffer = io.BytesIO()
        while piece := stream.read(2**20):
            self.unpacked += buffer.write(piece)
            limits.check(parent.path, "bytes or more when unpacked", self.unpacked, limits.FILE_BYTES)
        content = buffer.getvalue()
        return Source(parent.path, name, len(content), content[:HEAD_BYTES], content)


def _not_unpacked(name: str, error: Exception) -> ReadError:
    return ReadError(f"{name}: cannot be unpacked ({str(error)[:120]}). Copy it again, or unpack it first.")
