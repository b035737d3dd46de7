"""What a raw file may hold at most: far above real use, low enough that a damaged one cannot exhaust memory."""

from ..errors import ReadError

FILE_BYTES = 2**31  # a file on disk, and all that one zip or gzip file unpacks to
ARRAY_BYTES = 2**31  # the signals of one file in memory
HEADER_BYTES = 2**16
CHANNELS = 256
BINS = 2**20
MEMBERS = 100_000  # files in a zip file
NESTING = 2  # gzip files in a zip file, but no deeper


def check(name: str, what: str, count: int, limit: int) -> None:
    """Refuse a count above its limit."""
    if count > limit:
        raise ReadError(f"{name}: has {count:,} {what}, and the limit is {limit:,}. It is damaged, or must be split.")
