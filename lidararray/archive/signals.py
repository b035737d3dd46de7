"""`.signals`: the pre-processed signals, in one object a day. Any of them can be made again from the raw data."""

import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from numcodecs import blosc

from .arrays import compress
from .checksums import crc, without_crc
from .folder import Folder
from .products import store_name
from .raw import day_name

SIGNALS = ".signals"
_LENGTH_BYTES = 4


def pack(tree: Any) -> bytes:
    """JSON values, arrays and bytes, nested in lists and dictionaries, as one JSON header and its binary parts."""
    parts: list[bytes] = []

    def set_apart(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, bytes):
            parts.append(value)
            return {"$": len(parts) - 1}
        if value.dtype.kind in "OU":
            return {"$": None, "dtype": "U", "shape": value.shape, "texts": value.ravel().tolist()}
        numbers = np.ascontiguousarray(value.view(np.int64) if value.dtype.kind == "M" else value)
        parts.append(compress(numbers) if value.size else b"")
        return {"$": len(parts) - 1, "dtype": value.dtype.str, "shape": value.shape}

    text = json.dumps(tree, default=set_apart, sort_keys=True)
    header = json.dumps([[len(part) for part in parts], text]).encode()
    return b"".join([len(header).to_bytes(_LENGTH_BYTES, "little"), header, *parts])


def unpack(content: bytes) -> Any:
    end = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")
    lengths, text = json.loads(content[_LENGTH_BYTES:end])
    edges = end + np.cumsum([0, *lengths])

    def put_back(entry: dict[str, Any]) -> Any:
        if "$" not in entry:
            return entry
        if "texts" in entry:
            return np.array(entry["texts"], str).reshape(entry["shape"])
        part = content[edges[entry["$"]] : edges[entry["$"] + 1]]
        if "dtype" not in entry:
            return part
        values = np.empty(entry["shape"], entry["dtype"])
        if values.size:
            blosc.decompress(part, values.reshape(-1).view(np.uint8))
        return values

    return json.loads(text, object_hook=put_back)


class SignalStore:
    """Those of the main settings, or of a variant. A variant stores only what the main settings do not give."""

    def __init__(self, root: Folder, variant: str | None = None) -> None:
        self.folder = root / SIGNALS / store_name(variant).removesuffix(".zarr")

    def days(self) -> list[str]:
        return [name for name in self.folder.names() if not name.startswith(".")]

    def read(self, day: str) -> dict[str, Any] | None:
        """None if the day is missing or damaged."""
        content = self.folder.read(day) or b""
        with suppress(ValueError):
            return dict(unpack(without_crc(content)))
        return None

    def write(self, day: str, tree: dict[str, Any]) -> None:
        content = pack(tree)
        self.folder.write(day, content + crc(content))

    def keep_only(self, days: Iterable[int]) -> None:
        self.folder.delete(sorted(set(self.days()) - set(map(day_name, days))))
