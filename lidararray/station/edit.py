"""Decisions added to a station file as periods. What the file holds stays as it is, comments included."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tomlkit

# A key's path, such as ("products", "klett_355", "lidar_ratio_sr"), with its value.
Changes = Mapping[tuple[str, ...], Any]
WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


def period_text(start: np.datetime64, end: np.datetime64, changes: Changes, comment: str = "") -> str:
    entries: dict[tuple[str, ...], Any] = {
        ("start",): start.astype("M8[s]").item(),
        ("end",): end.astype("M8[s]").item(),
    }
    if comment:
        entries["comment",] = comment
    entries |= sorted(changes.items())
    lines = [f"{tomlkit.key(list(path)).as_string()} = {_inline(value).as_string()}" for path, value in entries.items()]
    return "\n".join(["[[periods]]", *lines, ""])


def with_period(text: str, start: np.datetime64, end: np.datetime64, changes: Changes, comment: str = "") -> str:
    """The new period comes last, so it wins over the others."""
    newline = "\r\n" if "\r\n" in text else "\n"
    gap = newline if text.endswith("\n") else 2 * newline
    return text + gap + period_text(start, end, changes, comment).replace("\n", newline)


def file_with_period(content: bytes, start: np.datetime64, end: np.datetime64, changes: Changes, comment: str) -> bytes:
    """Every byte that the file held stays, whatever its encoding."""
    encoding = next((name for name in WIDE_ENCODINGS if content.startswith("\ufeff".encode(name))), "utf-8")
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    return with_period(content.decode(encoding, errors), start, end, changes, comment).encode(encoding, errors)


def _inline(value: Any) -> Any:
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({key: _inline(item) for key, item in value.items() if item is not None})
        return table
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return tomlkit.item(int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e9 else value)
