"""CRC-32C of chunks and of JSON objects, and the error for an object that fails its check."""

import json
from collections.abc import Mapping
from typing import Any

from numcodecs.checksum32 import CRC32C

from ..errors import ArchiveError
from .folder import Folder, to_json

CHECKSUM_KEY = "lidararray_checksum"
CHECKSUM_BYTES = 4
CURE = "Run `lidararray verify ARCHIVE --repair`."
_LABEL = f'"{CHECKSUM_KEY}":"'.encode()
_UNSET = "0" * 2 * CHECKSUM_BYTES


class DamageError(ArchiveError):
    """An object is lost, or is not what was written. A store that does not answer raises a plain `ArchiveError`."""

    @classmethod
    def of(cls, folder: Folder, key: str, cure: str = CURE) -> "DamageError":
        return cls(f"{folder.url}/{key} is missing or damaged. {cure}")


def crc(content: bytes) -> bytes:
    """The four bytes that Zarr's `crc32c` codec appends."""
    return int(CRC32C.checksum(content)).to_bytes(CHECKSUM_BYTES, "little")


def without_crc(content: bytes | memoryview) -> bytes:
    """What stands before the checksum. Raises ValueError if the two disagree."""
    body = bytes(content[:-CHECKSUM_BYTES])
    if not body or crc(body) != content[-CHECKSUM_BYTES:]:
        raise ValueError("the checksum is wrong")
    return body


def checked_json(value: Mapping[str, Any]) -> bytes:
    """JSON with a checksum of its own bytes. Zarr allows no other place for it than a group's attributes."""
    if "zarr_format" in value:
        content = to_json({**value, "attributes": {**value["attributes"], CHECKSUM_KEY: _UNSET}})
    else:
        content = to_json({**value, CHECKSUM_KEY: _UNSET})
    return content.replace(_LABEL + _UNSET.encode(), _LABEL + crc(content).hex().encode(), 1)


def has_checksum(content: bytes) -> bool:
    return _LABEL in content


def parse_checked(content: bytes | None, *, optional: bool = False) -> dict[str, Any] | None:
    """The value of `checked_json`, or None if the content is missing or damaged.

    With `optional`, an object without any checksum passes too, as format version 1 wrote it.
    """
    before, label, after = (content or b"").partition(_LABEL)
    if label:
        if crc(before + label + _UNSET.encode() + after[len(_UNSET) :]).hex().encode() != after[: len(_UNSET)]:
            return None
    elif not optional:
        return None
    try:
        value = json.loads(content or b"")
    except ValueError:
        return None
    if not isinstance(value, dict):
        return None
    if label:
        (value["attributes"] if "zarr_format" in value else value).pop(CHECKSUM_KEY)
    return value


def read_note(folder: Folder, key: str) -> dict[str, Any]:
    """A JSON object that can be made again. One that is lost or damaged is empty, and stops nothing."""
    return parse_checked(folder.read(key), optional=True) or {}
