"""Licel's binary files. Headers are read first, so that the signals can be read straight into one array."""

import re

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ...errors import ReadError
from .. import limits
from ..source import Source, unreadable
from .licel_header import START, Header, licel_dataset, parse_header

_EMPTY_LINE = re.compile(rb"\n\r?\n")


def scan(source: Source) -> Header | None:
    """The checked header, with `end` at the first sum; None if this is no binary Licel file."""
    text = source.head
    if not START.match(text):
        return None
    empty_line = _EMPTY_LINE.search(text)
    if empty_line is None:
        text = source.read(limits.HEADER_BYTES)
        empty_line = _EMPTY_LINE.search(text)
    if empty_line is None or (b"\0" not in text[empty_line.end() :] and _is_text(source)):
        return None
    header = parse_header(source, text[: empty_line.start() + 1])
    header.end = empty_line.end()
    needed = header.end + header.channels.data_bytes
    if source.size < needed:
        raise source.error(
            f"is cut short: its Licel header describes {needed + 2:,} bytes, and it has {source.size:,}. "
            "Copy it again, or wait until it is written."
        )
    if source.size > needed + 2 and START.match(source.read(needed + limits.HEADER_BYTES), needed + 2):
        raise source.error("holds several Licel files joined together. Give them singly, or in a zip file.")
    most_bytes = min(limits.ARRAY_BYTES, limits.PADDING_RATIO * needed)
    limits.check(source.name, "bytes of padded channels", header.channels.padded_bytes, most_bytes)
    source.head = b""
    return header


def _is_text(source: Source) -> bool:
    return b"\0" not in source.read(limits.HEADER_BYTES)


def load(headers: list[Header], errors: list[ReadError]) -> tuple[xr.Dataset, list[str]] | None:
    """The profiles of files that share a set-up, and each one's path. Files that fail are added to `errors`."""
    bins = [channel.bins for channel in headers[0].channels.setup]
    allocate = np.empty if min(bins) == max(bins) else np.zeros
    signal = allocate((len(headers), len(bins), max(bins)), "<i4")
    loaded: list[Header] = []
    for header in headers:
        try:
            _read_sums(header, bins, signal[len(loaded)])
            loaded.append(header)
        except ReadError as error:
            errors.append(ReadError(str(error)))
        header.source.content = None  # an unpacked file is not held twice
    if not loaded:
        return None
    return licel_dataset(loaded, signal[: len(loaded)], "licel"), [header.source.path for header in loaded]


def _read_sums(header: Header, bins: list[int], profile: NDArray[np.int32]) -> None:
    try:
        with header.source.open() as file:
            file.seek(header.end)
            for index, count in enumerate(bins):
                if file.readinto(profile[index, :count].data) != 4 * count:
                    raise header.source.error("was cut short while it was read. Try again.")
                # The line end shows that no byte was lost or added. Some converters leave out the last one.
                end = file.read(2)
                if end != b"\r\n" and (end or profile[index, :count].tobytes().endswith(b"\r\n")):
                    raise header.source.error(
                        f"channel {header.channels.setup[index].channel} does not end where the Licel header "
                        "says. Copy the file again, in binary mode."
                    )
    except OSError as error:
        raise unreadable(header.source.name, error) from None
